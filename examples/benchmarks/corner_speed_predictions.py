"""Speed and memory of confidence intervals, of one huge cluster, and of wide intervals.

Predictions come from Cox margins with five covariates, for the records that were
fitted, at three times. The fit and its covariance are made beforehand.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from corner_speed import COVARIATES, FAMILIES, centres
from designs import true_model
from interval_speed import beside_surpyval
from timing import best_times, peak_memory, print_ratios

import skcopula

TIMES = [365.0, 730.0, 1460.0]
PARTS = ["level", "memory", "cluster", "intervals"]


def fitted(family, records):
    copula = FAMILIES[family][0](margins="cox")
    model = skcopula.ClusteredSurvivalModel(copula, " + ".join(COVARIATES))
    model.fit(records).summary()
    return model


def level_against_none(family, n_records, size, days):
    records = centres(family, n_records // size, size, days)
    task = partial(fitted(family, records).predict_conditional_survival, records, TIMES)
    plain, bounded = best_times([task, partial(task, level=0.95)], 2, [3, 1])
    what = f"{n_records:,} records in {size}s, {'days' if days else 'untied'}, {family}"
    return f"{what}: level= over none ({bounded:.2f} s)", bounded / plain, "at most 25"


def memory(n_records, n_asked):
    """The peak of the intervals for each number of records that are asked about."""
    records = centres("Clayton", n_records // 20, days=False)
    predict = fitted("Clayton", records).predict_conditional_survival
    for size in n_asked:
        peak = peak_memory(partial(predict, records[:size], TIMES, level=0.95))
        what = f"Megabytes for {size:,} intervals, from {n_records:,} records in 20s"
        yield what, peak / 1e6, "records plus questions"


def with_sizes(sizes, seed=0):
    """Weibull lifetimes with one covariate, under Clayton's copula at theta = 1."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.exponential(size=len(sizes))[cluster]
    x = rng.standard_normal(len(cluster))
    hazard = np.log1p(rng.exponential(size=len(x)) / frailty)
    lifetime = 10 * (hazard * np.exp(-0.5 * x)) ** (1 / 1.5)
    follow_up = rng.uniform(0, 30, len(x))
    time, event = np.minimum(lifetime, follow_up), lifetime <= follow_up
    return pd.DataFrame({"cluster": cluster, "time": time, "event": event, "x": x})


def huge_against_triples(n_records, n_huge):
    def task(records):
        copula = skcopula.ClaytonSurvivalCopula(margins="weibull")
        return skcopula.ClusteredSurvivalModel(copula, "x").fit(records).summary()

    designs = [n_huge] + [3] * ((n_records - n_huge) // 3), [3] * (n_records // 3)
    huge, triples = best_times([partial(task, with_sizes(s)) for s in designs], 2)
    what = f"{n_records:,} records: a cluster of {n_huge:,} over triples ({huge:.2f} s)"
    return what, huge / triples, "at most 4"


def wide_intervals(n_rows):
    """Pairs whose intervals run from 0.6-1 to 1-1.5 times the event time."""
    rng = np.random.default_rng(0)
    time = true_model("Clayton").sample(n_rows, random_state=rng)[:, ::2]
    lower = time * rng.uniform(0.6, 1, time.shape)
    return skcopula.make_intervals(lower, time * rng.uniform(1, 1.5, time.shape))


def measure(parts, families, quick):
    """Rows of (description, ratio, target)."""
    if "level" in parts:
        designs = [(size, days) for size in (2, 20) for days in (True, False)]
        for family in families:
            for design in designs[:1] if quick else designs:
                yield level_against_none(family, 400 if quick else 10_000, *design)
    if "memory" in parts:
        for n_records in [2_000] if quick else [25_000, 100_000]:
            yield from memory(n_records, [20] if quick else [20, 200, 2_000])
    if "cluster" in parts:
        yield huge_against_triples(*((600, 30) if quick else (120_000, 50_000)))
    if "intervals" in parts:
        X = wide_intervals(300 if quick else 100_000)
        for method, what in (("ifm", "two-stage"), ("mle", "joint")):
            label = f"surpyval's time / ours: {len(X):,} wide intervals, {what} fit"
            yield label, beside_surpyval(X, method), "at least 25"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=["Clayton"])
    options = parser.parse_args(argv)
    with warnings.catch_warnings():  # only time and memory are read here
        warnings.simplefilter("ignore")
        print_ratios(measure(options.parts, options.families, options.quick))


if __name__ == "__main__":
    main()
