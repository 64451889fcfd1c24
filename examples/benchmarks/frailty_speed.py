"""The speed of shared frailty fits, beside surpyval and by size.

Clusters have four members and a gamma frailty of variance 0.5. There are five
covariates, and about 70% of the times are events. The joint model has recurrences and
death, in calendar time. Our time is that of `fit` and `summary` from a table, so it
includes the standard errors and theta's profile-likelihood interval. surpyval's fit
gives standard errors too. Both sides must find the same estimates.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import surpyval
from surpyval.recurrent import JointFrailty
from timing import best_time, best_times, peak_memory

from skcopula import SharedFrailtyModel

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
EFFECTS = np.array([0.5, -0.3, 0.2, 0.4, -0.2])
THETA, MEMBERS = 0.5, 4


def clustered_records(n_records):
    rng = np.random.default_rng(0)
    cluster = np.arange(n_records) // MEMBERS
    frailty = rng.gamma(1 / THETA, THETA, cluster[-1] + 1)[cluster]
    x = rng.normal(size=(n_records, len(EFFECTS)))
    cumulative = rng.exponential(size=n_records) / frailty / np.exp(x @ EFFECTS)
    lifetime, end = 10 * cumulative ** (1 / 1.5), rng.uniform(5, 30, n_records)
    return pd.DataFrame(x, columns=COVARIATES).assign(
        time=np.minimum(lifetime, end), event=lifetime < end, cluster=cluster
    )


def recurrent_records(n_records):
    """About so many spells, of subjects whose hazard of death has the power 0.8."""
    rng, size = np.random.default_rng(0), int(n_records / 2.8)
    frailty = rng.gamma(1 / THETA, THETA, size)
    x = rng.normal(size=(size, len(EFFECTS)))
    risk = np.exp(x @ EFFECTS)
    death = 20 * rng.exponential(size=size) / frailty**0.8 / risk
    end = np.minimum(death, rng.uniform(5, 20, size))
    subject = np.arange(size).repeat(rng.poisson(frailty * risk * end / 5) + 1)
    last = np.diff(subject, append=-1) != 0
    table = pd.DataFrame(x[subject], columns=COVARIATES).assign(
        time=np.where(last, 1.0, rng.uniform(size=len(subject))) * end[subject],
        event=~last,
        death=last & (death == end)[subject],
        cluster=subject,
    )
    table = table.sort_values(["cluster", "time"])
    return table.assign(start=table.groupby("cluster")["time"].shift(fill_value=0.0))


def ours(table, baseline, distribution="gamma"):
    joint = {"entry": "start", "terminal_event": "death"} if "death" in table else {}
    model = SharedFrailtyModel(
        " + ".join(COVARIATES), baseline=baseline, distribution=distribution, **joint
    )
    model.fit(table).summary()
    return model


def theirs(table, baseline):
    time, x = table["time"].to_numpy(), table[COVARIATES].to_numpy()
    censored, cluster = 1 - table["event"].to_numpy(int), table["cluster"].to_numpy()
    if "death" in table:
        death = table["death"].to_numpy(int)
        return JointFrailty.fit(time, Z=x, i=cluster, c=censored, terminal=death)
    fitter = surpyval.CoxFrailty if baseline == "cox" else surpyval.WeibullFrailty
    return fitter.fit(time, Z=x, c=censored, groups=cluster)


def beside_surpyval(table, baseline, rounds):
    """Their time, ours, and the largest difference in theta and the coefficients."""
    fits = {}

    def run(fit):
        fits[fit] = fit(table, baseline)

    tasks = [partial(run, theirs), partial(run, ours)]
    seconds = best_times(tasks, rounds, repeats=[1, 3])
    peer, model = fits[theirs], fits[ours]
    gap = np.abs(np.append(peer.beta - model.coef_, peer.theta - model.theta_)).max()
    assert gap < 1e-3, gap
    return *seconds, gap


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    quick = parser.parse_args(argv).quick
    sizes = [600] if quick else [10_000, 100_000, 1_000_000]
    clustered, recurrent = clustered_records(sizes[0]), recurrent_records(sizes[0])

    print("Gamma frailty   Records  surpyval (s)  ours (s)   ratio  difference  target")
    for label, table, baseline, target in (
        ("Cox", clustered, "cox", "30"),
        ("Weibull", clustered, "weibull", "3"),
        ("joint Weibull", recurrent, "weibull", "none"),
    ):
        peer, seconds, gap = beside_surpyval(table, baseline, 1 if quick else 5)
        figures = f"{peer:14.3f}{seconds:10.3f}{peer / seconds:8.1f}{gap:12.0e}"
        print(f"{label:<14}{len(table):9,}{figures}{target:>8}", flush=True)

    print("\nWithout a peer   Records  ours (s)")
    for label, table, distribution in (
        ("stable Cox", clustered, "stable"),
        ("log-normal Cox", clustered, "lognormal"),
        ("joint gamma Cox", recurrent, "gamma"),
    ):
        seconds = best_time(
            partial(ours, table, "cox", distribution), 1 if quick else 2
        )
        print(f"{label:<15}{len(table):9,}{seconds:10.3f}", flush=True)

    print("\nBaseline   Records  time (s)  us / record  peak (MB)  bytes / record")
    for size in sizes:
        table = clustered_records(size)
        for baseline in ("cox", "weibull"):
            task = partial(ours, table, baseline)
            seconds, peak = best_time(task, 3 if size < 10**5 else 1), peak_memory(task)
            figures = f"{seconds:10.3f}{1e6 * seconds / size:13.1f}{peak / 1e6:11.1f}"
            print(f"{baseline:<9}{size:9,}{figures}{peak / size:16.0f}", flush=True)


if __name__ == "__main__":
    main()
