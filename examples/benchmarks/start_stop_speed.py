"""The speed of a Clayton-Cox fit to start-stop records, beside lifelines and by size.

Clusters have four members. Each member has five covariates, of which two change at up
to three times, and the times are either untied or whole days. Our time is that of `fit`
and `summary`, so it includes theta and the cluster-robust standard errors. lifelines'
CoxTimeVaryingFitter fits the margin alone, to the same table.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter
from timing import best_time, peak_memory

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
EFFECTS = np.array([0.5, -0.3, 0.2, 0.4, -0.2])
MEMBERS, EPISODES, MEAN_DAYS, STUDY_DAYS = 4, 4, 1500, 1825


def start_stop_records(n_records, in_days):
    """A table of about so many records, from a Clayton copula with a theta of 1."""
    rng = np.random.default_rng(0)
    size = MEMBERS * (n_records // 6)
    frailty = rng.exponential(size=size // MEMBERS).repeat(MEMBERS)
    target = np.log1p(rng.exponential(size=size) / frailty)  # H at the failure
    x = rng.normal(size=(size, EPISODES, len(EFFECTS)))
    x[:, :, :3] = x[:, :1, :3]
    cuts = np.sort(rng.uniform(0, STUDY_DAYS, (size, EPISODES)), axis=1)
    start = np.column_stack([np.zeros(size), cuts[:, :-1]])
    rate = np.exp(x @ EFFECTS) / MEAN_DAYS
    gain = rate * (cuts - start)
    left = target[:, None] - (gain.cumsum(axis=1) - gain)
    event, stop = left <= gain, np.minimum(start + left / rate, cuts)
    if in_days:
        start, stop = np.ceil(start), np.ceil(stop)
    subject = np.arange(size).repeat(EPISODES).reshape(size, EPISODES)
    kept = (left > 0) & (start < stop)
    table = pd.DataFrame(x[kept], columns=COVARIATES).assign(
        start=start[kept], stop=stop[kept], event=event[kept], id=subject[kept]
    )
    table["cluster"] = table["id"] // MEMBERS
    return table[table["cluster"] <= table["cluster"].iloc[n_records - 1]]


def ours(table):
    model = ClusteredSurvivalModel(
        ClaytonSurvivalCopula(margins="cox"),
        " + ".join(COVARIATES),
        entry="start",
        time="stop",
        subject="id",
    )
    return model.fit(table).summary()


def beside_lifelines(table):
    """Their time and ours, once both are seen to give the same coefficients."""
    fitter, margin = CoxTimeVaryingFitter(), table.drop(columns="cluster")
    columns = {"event_col": "event", "start_col": "start", "stop_col": "stop"}
    theirs = best_time(partial(fitter.fit, margin, id_col="id", **columns), 1)
    estimates = ours(table).loc[COVARIATES].iloc[:, 0]
    np.testing.assert_allclose(estimates, fitter.params_[COVARIATES], atol=1e-4)
    return theirs, best_time(partial(ours, table), 5)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    quick = parser.parse_args(argv).quick
    sizes = [600] if quick else [20_000, 200_000, 2_000_000]

    print("Times    Records  lifelines (s)  ours (s)   ratio (at least 50)")
    for label, in_days in (("untied", False), ("days", True)):
        table = start_stop_records(sizes[0], in_days)
        theirs, seconds = beside_lifelines(table)
        figures = f"{theirs:15.2f}{seconds:10.3f}{theirs / seconds:8.1f}"
        print(f"{label:<7}{len(table):9,}{figures}", flush=True)

    print("\n  Records  time (s)  ns / (n log2 n)  peak (MB)  bytes / record")
    for size in sizes:
        table = start_stop_records(size, in_days=False)
        task, n = partial(ours, table), len(table)
        seconds, peak = best_time(task, 3 if size < 10**6 else 1), peak_memory(task)
        figures = f"{seconds:10.3f}{1e9 * seconds / (n * np.log2(n)):17.0f}"
        print(f"{n:9,}{figures}{peak / 1e6:11.1f}{peak / n:16.0f}", flush=True)


if __name__ == "__main__":
    main()
