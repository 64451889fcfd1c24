"""The default NTRLevyCopula's error against Kaplan-Meier's, and its bands' coverage.

Four groups come from one law, stretched by a scale each. Censoring is exponential,
with three times a group's mean lifetime as its mean. The error is the squared distance
from the true curve, averaged over 50 even steps up to the group's 95% quantile, over
the groups and over the data sets.

--coverage measures the bands on those data, and --prior on data from the model's prior.
--groups runs the wider designs of ntr_groups.py, with an odd group among others.
--case-mix runs those of ntr_case_mix.py, where the groups' patients differ.
"""

import argparse
import itertools

import numpy as np
from lifelines import KaplanMeierFitter
from scipy import optimize, special, stats

from skcopula import NTRLevyCopula, make_pairs

# Each law is an equal mixture of its parts.
LAWS = {
    "Weibull": [stats.weibull_min(3)],
    "log-normal": [stats.lognorm(1.0)],
    "two-humped": [stats.lognorm(0.2, scale=1), stats.lognorm(0.15, scale=4)],
}
SCALES = {
    (1, 1, 1, 1): "under 0.4",
    (1, 1.1, 1.25, 1.5): "at most 1.0",
    (1, 2, 4, 8): "at most 1.0",
}
SIZES = (15, 150)
PRIORS = [(0.1, "1/sigma"), (0.4, "1/sigma"), (0.4, 0.7), (0.4, 6.0), (0.95, "1/sigma")]


def survival(law, times):
    return np.mean([part.sf(times) for part in law], axis=0)


def quantile(law, share):
    return optimize.brentq(lambda time: 1 - survival(law, time) - share, 0, 100)


def simulate(law, scales, n_per_group, rng):
    shape = n_per_group, len(scales)
    parts = [part.rvs(shape, random_state=rng) for part in law]
    lifetime = np.choose(rng.integers(len(law), size=shape), parts)
    limit = rng.exponential(3 * np.mean([part.mean() for part in law]), shape)
    return np.asarray(
        make_pairs(np.minimum(lifetime, limit) * scales, lifetime <= limit)
    )


def one_group_at_a_time(times, scales):
    """Queries for each group's own curve, at the times stretched by its scale."""
    return np.kron(np.diag(scales), times[:, None])


def data_sets(name, scales, n_per_group, n_runs):
    design = list(LAWS).index(name), list(SCALES).index(scales), n_per_group
    for run in range(n_runs):
        rng = np.random.default_rng([*design, run])
        yield simulate(LAWS[name], scales, n_per_group, rng), rng


def error_ratio(name, scales, n_per_group, n_runs):
    times = np.linspace(0, quantile(LAWS[name], 0.95), 51)[1:]
    truth = np.tile(survival(LAWS[name], times), len(scales))
    ours = theirs = 0.0
    for X, _ in data_sets(name, scales, n_per_group, n_runs):
        curves = (
            NTRLevyCopula().fit(X).predict_survival(one_group_at_a_time(times, scales))
        )
        steps = [
            KaplanMeierFitter().fit(*pairs.T).survival_function_at_times(scale * times)
            for pairs, scale in zip(np.hsplit(X, len(scales)), scales, strict=True)
        ]
        ours += ((curves - truth) ** 2).mean()
        theirs += ((np.concatenate(steps) - truth) ** 2).mean()
    return ours / theirs


def coverage(name, scales, n_per_group, n_runs, refit=True):
    """How often 95% intervals hold the truth, at survivals of 0.9, 0.7, ..., 0.1."""
    shares = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    T = one_group_at_a_time(np.array([quantile(LAWS[name], p) for p in shares]), scales)
    truth, covered = np.tile(1 - shares, len(scales)), []
    for X, rng in data_sets(name, scales, n_per_group, n_runs):
        model = NTRLevyCopula(random_state=rng).fit(X)
        lower, upper = model.predict_interval(T, n_draws=400, refit=refit)
        covered.append((lower <= truth) & (truth <= upper))
    return np.reshape(covered, (-1, len(shares))).mean(axis=0)


def simulate_prior(sigma, theta, shape, times, rng):
    """Data from random curves with A = 1, and those curves at the times.

    It uses none of the package's samplers. A jump is a scale z, from a Poisson process,
    times a Weibull variable for each group. All but the 4,000 largest scales are
    replaced by their mean. Follow-up ends at time 2.
    """
    end, n_jumps = 2.0, 4000
    theta = 1 / sigma if theta == "1/sigma" else theta
    rate = end / (special.gamma(1 - sigma) * special.gamma(1 + 1 / theta))
    z = (rng.standard_exponential(n_jumps).cumsum() / rate) ** (-1 / sigma)
    jumps = rng.permutation(z)[:, None] * rng.weibull(
        sigma * theta, (n_jumps, shape[1])
    )
    drift = rate / end * sigma / (1 - sigma) * z[-1] ** (1 - sigma)
    drift *= special.gamma(1 + 1 / (sigma * theta))
    # Each curve is a broken line through both ends of every jump.
    corners = np.r_[0, np.sort(rng.uniform(0, end, n_jumps)).repeat(2), end]
    heights = np.vstack([0 * jumps[0], jumps.cumsum(axis=0)]).repeat(2, axis=0)
    curves = heights.T + drift * corners
    lifetime = np.transpose(
        [np.interp(rng.standard_exponential(shape[0]), own, corners) for own in curves]
    )
    limit = np.minimum(rng.exponential(3.7, shape), end)
    X = np.asarray(make_pairs(np.minimum(lifetime, limit), lifetime < limit))
    return X, np.exp([-np.interp(times, corners, own) for own in curves]).ravel()


def prior_coverage(sigma, theta, n_runs, n_draws=1000):
    """How often 95% intervals hold the truth, for three groups of 20 from the prior."""
    times, covered = np.array([0.2, 0.5, 1.0, 1.5]), []
    model = NTRLevyCopula(sigma, 1.0, theta, baseline="linear")
    for run in range(n_runs):
        rng = np.random.default_rng(run)
        X, truth = simulate_prior(sigma, theta, (20, 3), times, rng)
        lower, upper = model.fit(X).predict_interval(
            one_group_at_a_time(times, np.ones(3)), n_draws=n_draws, random_state=rng
        )
        covered.append((lower <= truth) & (truth <= upper))
    return np.mean(covered)


def designs(quick):
    everything = list(itertools.product(LAWS, SCALES, SIZES))
    return everything[::8] if quick else everything


def describe(name, scales, n_per_group):
    return f"{name}, scales {', '.join(map(str, scales))}, {n_per_group} per group"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small runs")
    parser.add_argument("--coverage", action="store_true", help="measure the bands")
    parser.add_argument("--prior", action="store_true", help="bands, under the prior")
    parser.add_argument("--groups", action="store_true", help="groups that differ")
    parser.add_argument("--case-mix", action="store_true", help="with covariates")
    options = parser.parse_args(argv)
    if options.case_mix:
        from ntr_case_mix import main as measure_case_mix

        measure_case_mix(["--quick"] if options.quick else [])
        return
    if options.groups:
        from ntr_groups import main as measure_groups

        measure_groups(["--quick"] if options.quick else [])
        return
    if options.prior:
        for sigma, theta in PRIORS:
            share = prior_coverage(sigma, theta, 2 if options.quick else 500)
            print(
                f"sigma {sigma}, theta {theta}: {share:.1%}  (92% to 98%)", flush=True
            )
        return
    if not options.coverage:
        for design in designs(options.quick):
            label = f"NTR squared error / Kaplan-Meier's: {describe(*design)}"
            ratio = error_ratio(*design, n_runs=2 if options.quick else 100)
            print(f"{label:<88}{ratio:5.2f}  ({SCALES[design[1]]})", flush=True)
        return
    n_runs = 1 if options.quick else 50
    for design in designs(options.quick):
        default = coverage(*design, n_runs)
        plain = coverage(*design, n_runs, refit=False)
        print(
            f"{describe(*design):<55} {default.mean():4.0%} (at the worst time "
            f"{default.min():.0%}); with refit=False {plain.mean():.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
