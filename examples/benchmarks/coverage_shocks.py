"""The bias and coverage of Marshall-Olkin's estimates.

For theta, each run draws 300 pairs from three shocks with the cumulative hazards
rate * t ** 1.5. Both members are inspected every 0.25 up to 1.5, or else each enters
between 0 and 0.4, and the pairs that fail before that are lost.

With --covariates, each run draws 300 clusters from the beta-factor model. A normal x
and a binary treatment act on the own shocks, and a site and a normal load on the common
one. Each member is censored at a time of its own. The true beta factor is that of the
run's records, at the geometric mean of its failure times.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcopula import (
    ClusteredSurvivalModel,
    MarshallOlkinCopula,
    make_intervals,
    make_pairs,
)

# The shocks' rates, and the estimator's options.
MODELS = {
    "a margin each": ((1, 1, 1), {}),
    "shared_margins=True": ((1, 1, 1), {"shared_margins": True}),
    "symmetric=False": ((0.5, 2, 1), {"symmetric": False}),
}


def inspected(lifetimes, rng):
    upper = np.ceil(4 * lifetimes) / 4
    return make_intervals(
        np.minimum(upper - 0.25, 1.5), np.where(upper > 1.5, np.inf, upper)
    )


def entering_late(lifetimes, rng):
    entry = rng.uniform(0, 0.4, lifetimes.shape)
    seen = (lifetimes > entry).all(axis=1)
    return make_pairs(lifetimes[seen], np.ones((seen.sum(), 2)), entry=entry[seen])


def measure(observe, rates, options, n_runs):
    theta, rows = 2 * rates[2] / (sum(rates) + rates[2]), []
    for run in range(n_runs):
        rng = np.random.default_rng([14, run])
        waits = (rng.exponential(size=(300, 3)) / rates) ** (1 / 1.5)
        X = observe(np.minimum(waits[:, :2], waits[:, 2:]), rng)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            found = MarshallOlkinCopula(**options).fit(X).summary().loc["theta"]
        covered = found["lower"] <= theta <= found["upper"]
        rows.append([found["estimate"] - theta, found["se"], covered, bool(heard)])
    return pd.Series(np.mean(rows, axis=0), ["bias", "se", "coverage", "warned"])


OWN = {"x": 0.5, "treated": -0.7}
COMMON = {"site": 0.7, "load": 0.4}


class Design(NamedTuple):
    sizes: tuple[int, int]  # the least and the greatest
    shapes: tuple[float, float]  # of the own shocks, and of the common one
    common_rate: float  # the own shocks' is 1, and 2 in a second stratum
    covariates: bool = True
    named: bool = False
    days: bool = False  # whole days, of which 1,000 are the unit of the rates
    late: bool = False  # with two strata, and entry between 0 and 0.3
    sampled: bool = False  # half of the clusters without a tie are left out


DESIGNS = {
    "triples, no covariates": Design((3, 3), (1, 1), 0.25, covariates=False),
    "named pairs": Design((2, 2), (1, 1), 0.4, named=True),
    "1 to 6 members, days": Design((1, 6), (1.5, 1.1), 0.3, days=True),
    "strata, late entry": Design((2, 4), (1.3, 1.3), 0.4, late=True),
    "sampling weights": Design((2, 4), (1.3, 1.3), 0.2, sampled=True),
}


def draw_clusters(design, rng, n=3000):
    """The first 300 clusters that come into view, with each record's two rates."""
    sizes = rng.integers(design.sizes[0], design.sizes[1] + 1, n)
    cluster, m = np.repeat(np.arange(n), sizes), sizes.sum()
    table = {
        "cluster": cluster,
        "member": np.arange(m) - np.repeat(sizes.cumsum() - sizes, sizes),
        "x": rng.normal(size=m),
        "treated": rng.integers(2, size=m),
        "stratum": rng.integers(2, size=m) * design.late,
        "site": rng.integers(2, size=n)[cluster],
        "load": rng.normal(size=n)[cluster],
        "entry": rng.uniform(0, 0.3, m) * design.late,
    }
    own, common = (
        np.exp(design.covariates * sum(b * table[name] for name, b in terms.items()))
        for terms in (OWN, COMMON)
    )
    own, common = own * (1 + table["stratum"]), common * design.common_rate
    alone = (rng.exponential(size=m) / own) ** (1 / design.shapes[0])
    together = (rng.exponential(size=n)[cluster] / common) ** (1 / design.shapes[1])
    life, end = np.minimum(alone, together), rng.uniform(0.5, 3, m)
    table |= {"time": np.minimum(life, end), "event": life <= end}
    tied = np.bincount(cluster, (life == together) & (life <= end)) > 1
    weight = np.where(tied | (not design.sampled), 1.0, 2.0)
    seen = np.bincount(cluster, life <= table["entry"]) == 0
    seen &= rng.random(n) < 1 / weight
    seen &= seen.cumsum() <= 300
    table |= {"own": own, "common": common, "weight": weight[cluster]}
    return pd.DataFrame(table)[seen[cluster]]


def true_values(design, records):
    """The truth, under the names of the summary's rows."""
    failed = records[records["event"]]
    time = np.exp(np.average(np.log(failed["time"]), weights=failed["weight"]))
    own, common = (
        records["weight"] @ records[rate] * shape * time ** (shape - 1)
        for rate, shape in zip(("own", "common"), design.shapes, strict=True)
    )
    intercept = np.log(design.common_rate / 1000 ** (design.days * design.shapes[1]))
    truth = {"theta:Intercept": intercept, "beta_factor": common / (own + common)}
    if design.covariates:
        for suffix in ("[0]", "[1]") if design.named else ("",):
            truth |= {name + suffix: value for name, value in OWN.items()}
        truth |= {f"theta:{name}": value for name, value in COMMON.items()}
    return pd.Series(truth)


def measure_covariates(design, n_runs):
    copula = MarshallOlkinCopula(
        symmetric=False,
        margins="exponential" if design.shapes == (1, 1) else "weibull",
        weight_type="sampling" if design.sampled else "frequency",
    )
    model = ClusteredSurvivalModel(
        copula,
        " + ".join(OWN) if design.covariates else "1",
        dependence=" + ".join(COMMON) if design.covariates else "1",
        member="member" if design.named else None,
        weights="weight" if design.sampled else None,
    )
    if design.late:
        model.set_params(entry="entry", strata="stratum", truncation="cluster")
    rows = []
    for run in range(n_runs):
        records = draw_clusters(design, np.random.default_rng([25, run]))
        truth = true_values(design, records)
        if design.days:
            records = records.assign(time=np.ceil(1000 * records["time"]))
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            found = model.fit(records).summary().loc[truth.index]
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        bias = 100 * (found["estimate"] / truth - 1)
        rows.append([bias, covered, np.full(len(truth), bool(heard))])
    columns = ["bias, %", "coverage", "warned"]
    return pd.DataFrame(np.mean(rows, axis=0).T, truth.index, columns)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of each design")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--covariates", action="store_true", help="only that part")
    options = parser.parse_args(argv)
    n_runs = 1 if options.quick else options.runs
    if options.covariates or options.quick:
        parts = {name: measure_covariates(d, n_runs) for name, d in DESIGNS.items()}
        print(pd.concat(parts).round(3).to_string())
    if options.covariates:
        return
    table = {
        (observe.__name__, name): measure(observe, *model, n_runs)
        for observe in (inspected, entering_late)
        for name, model in MODELS.items()
    }
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
