"""NTRLevyCopula's time against one lifelines KaplanMeierFitter per group.

Beside Kaplan-Meier, an NTR timing is a fit and 100 joint predictions on four groups.
Times are CPU times, the best of several.
"""

import argparse

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from ntr_case_mix import BASELINES, FORMULA
from ntr_case_mix import simulate as simulate_centres
from timing import best_time, peak_memory, print_ratios

from skcopula import ClusteredSurvivalModel, NTRLevyCopula, make_pairs

N_GROUPS = 4
MODELS = {
    "fixed sigma, A and theta": {"sigma": 0.4, "A": 1.0, "theta": "1/sigma"},
    "group effects, fixed sigma and A": {"sigma": 0.4, "A": 1.0},
    "the paper's posterior": {"sigma": None, "theta": "1/sigma", "baseline": "linear"},
    "defaults": {},
}
QUERIES = np.random.default_rng(1).uniform(0, 2, (100, N_GROUPS))


def simulate(n_per_group, n_groups=N_GROUPS):
    rng = np.random.default_rng(0)
    lifetime, limit = rng.exponential([[[1.0]], [[3.7]]], (2, n_per_group, n_groups))
    return np.asarray(make_pairs(np.minimum(lifetime, limit), lifetime <= limit))


def run_ntr(name, X):
    NTRLevyCopula(**MODELS[name]).fit(X).predict_survival(QUERIES)


def run_kaplan_meier(X):
    for group in range(N_GROUPS):
        KaplanMeierFitter().fit(X[:, 2 * group], X[:, 2 * group + 1])


def time_ratio(name, n_per_group, repeats):
    X = simulate(n_per_group)
    peer = best_time(lambda: run_kaplan_meier(X), repeats + 1)
    return best_time(lambda: run_ntr(name, X), repeats) / peer


def time_and_memory(n_per_group):
    """The default model's time, and its peak of allocated bytes in another run."""
    X = simulate(n_per_group)
    seconds = best_time(lambda: run_ntr("defaults", X), 1)
    return seconds, peak_memory(lambda: run_ntr("defaults", X))


def interval_rows(repeats):
    X, model = simulate(30, 12), NTRLevyCopula()
    fit = best_time(lambda: model.fit(X), repeats + 1)
    limits = best_time(lambda: model.predict_interval(np.eye(12)), repeats)
    yield (
        "NTR limits at one time / the fit: 12 groups of 30",
        limits / fit,
        "at most 10",
    )


def time_of_sites(n_sites):
    """The number of records and the time of a fit, for sites of 20 on average."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(n_sites), rng.geometric(1 / 20, n_sites))
    lifetime = rng.weibull(1.3, len(site)) * rng.lognormal(0, 0.3, n_sites)[site]
    columns = {"site": site, "time": np.minimum(lifetime, 2), "event": lifetime < 2}
    model = ClusteredSurvivalModel(NTRLevyCopula(), cluster=None, member="site")
    return len(site), best_time(lambda: model.fit(pd.DataFrame(columns)), 1)


def site_rows(few, many):
    (n_few, short), (n_many, long) = time_of_sites(few), time_of_sites(many)
    ratio = (long / n_many) / (short / n_few)
    yield f"NTR time per record: {many:,} sites / {few:,} sites", ratio, "about 1"
    yield f"NTR seconds for {n_many:,} records at {many:,} sites", long, "none"


def covariate_ratio(n_centres, size, in_days, repeats):
    """The time of a fit with five coefficients, over that of one without."""
    rng = np.random.default_rng(0)
    records = simulate_centres(BASELINES["bathtub"], np.full(n_centres, size), rng)
    if not in_days:
        records["time"] -= rng.random(len(records))

    def seconds(formula):
        model = ClusteredSurvivalModel(
            NTRLevyCopula(), formula, cluster=None, member="centre"
        )
        return best_time(lambda: model.fit(records), repeats)

    return seconds(FORMULA) / seconds("1")


def covariate_rows(quick):
    sizes = [(4, 30)] if quick else [(12, 30), (4, 5000), (500, 20)]
    for n_centres, size in sizes:
        for in_days, times in [(True, "days"), (False, "no ties")]:
            yield (
                f"NTR fit, five covariates / none: {n_centres} of {size:,}, {times}",
                covariate_ratio(n_centres, size, in_days, 1 if quick else 3),
                "at most 3",
            )


def measure(quick):
    """Rows of (description, ratio, target)."""
    large, largest, repeats = (300, 400, 1) if quick else (25_000, 100_000, 3)
    fixed, chosen, paper, defaults = MODELS
    rows = [
        (
            f"NTR time / Kaplan-Meier's: {name}, {n:,} per group",
            time_ratio(name, n, repeats),
            f"at most {target}",
        )
        for name, n, target in [
            (fixed, 150, 20),
            (fixed, large, 20),
            (chosen, 150, 20),
            (chosen, large, 20),
            (paper, 150, 30),
            (defaults, 150, 6),
        ]
    ]
    small, big = time_and_memory(largest // 4), time_and_memory(largest)
    size = f"{N_GROUPS * largest:,} observations"
    return [
        *rows,
        *interval_rows(repeats),
        *covariate_rows(quick),
        *site_rows(*((20, 40) if quick else (625, 2500))),
        (f"NTR time at {size} / at a quarter of them", big[0] / small[0], "about 4"),
        (f"NTR memory at {size} / at a quarter of them", big[1] / small[1], "about 4"),
        (f"NTR peak allocation at {size} / 1 GiB", big[1] / 2**30, "below 1"),
    ]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--covariates", action="store_true", help="their cost only")
    options = parser.parse_args(argv)
    rows = covariate_rows if options.covariates else measure
    print_ratios([*rows(options.quick)])


if __name__ == "__main__":
    main()
