"""The default NTRLevyCopula's error against Kaplan-Meier's, and its bands' coverage.

Four groups come from one law, stretched by a scale each. Censoring is exponential,
with three times a group's mean lifetime as its mean. The error is the squared distance
from the true curve, averaged over 50 even steps up to the group's 95% quantile, over
the groups and over the data sets.
"""

import argparse
import itertools

import numpy as np
from lifelines import KaplanMeierFitter
from scipy import optimize, stats

from skcopula import NTRLevyCopula, make_pairs

# Each law is an equal mixture of its parts.
LAWS = {
    "Weibull": [stats.weibull_min(3)],
    "log-normal": [stats.lognorm(1.0)],
    "two-humped": [stats.lognorm(0.2, scale=1), stats.lognorm(0.15, scale=4)],
}
SCALES = {
    (1, 1, 1, 1): "at most 0.5",
    (1, 1.1, 1.25, 1.5): "at most 1.5",
    (1, 2, 4, 8): "at most 1.5",
}
SIZES = (15, 150)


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


def coverage(name, scales, n_per_group, n_runs, **parameters):
    """How often 95% intervals hold the truth, at survivals of 0.9, 0.7, ..., 0.1."""
    shares = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    T = one_group_at_a_time(np.array([quantile(LAWS[name], p) for p in shares]), scales)
    truth, covered = np.tile(1 - shares, len(scales)), []
    for X, rng in data_sets(name, scales, n_per_group, n_runs):
        model = NTRLevyCopula(**parameters).fit(X)
        lower, upper = model.predict_interval(T, n_draws=400, random_state=rng)
        covered.append((lower <= truth) & (truth <= upper))
    return np.mean(covered)


def designs(quick):
    everything = list(itertools.product(LAWS, SCALES, SIZES))
    return everything[::8] if quick else everything


def describe(name, scales, n_per_group):
    return f"{name}, scales {', '.join(map(str, scales))}, {n_per_group} per group"


def measure(quick):
    """Rows of (description, ratio, target)."""
    return [
        (
            f"NTR squared error / Kaplan-Meier's: {describe(*design)}",
            error_ratio(*design, n_runs=2 if quick else 100),
            SCALES[design[1]],
        )
        for design in designs(quick)
    ]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small runs")
    parser.add_argument("--coverage", action="store_true", help="measure the bands")
    options = parser.parse_args(argv)
    if not options.coverage:
        for description, ratio, target in measure(options.quick):
            print(f"{description:<88}{ratio:5.2f}  ({target})")
        return
    n_runs = 1 if options.quick else 50
    for design in designs(options.quick):
        default = coverage(*design, n_runs)
        apart = coverage(*design, n_runs, sigma=0.01, theta=0)
        print(
            f"{describe(*design):<55} default {default:4.0%}, "
            f"sigma=0.01 and theta=0 {apart:4.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
