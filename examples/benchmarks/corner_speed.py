"""Speed on studies of centres whose times are recorded in days.

Every task is a fit of Cox margins and five covariates with its summary, on one thread.
Each family draws its own study, with a Kendall's tau of 0.3. Lifetimes are Weibull with
a median of about 600 days, and about a third are censored.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from scipy import stats
from timing import best_times, print_ratios

import skcopula

COVARIATES = [f"x{k}" for k in range(5)]
FAMILIES = {
    "Clayton": (skcopula.ClaytonSurvivalCopula, {"theta": 0.857}),
    "Gumbel-Hougaard": (skcopula.GumbelHougaardCopula, {"theta": 0.7}),
    "Frank": (skcopula.FrankCopula, {"theta": 2.917}),
    "Gaussian": (skcopula.GaussianCopula, {"theta": 0.454}),
    "Joe": (skcopula.JoeCopula, {"theta": 1.772}),
    "BB1": (skcopula.BB1Copula, {"theta": 0.381, "delta": 1.2}),
}
AGAINST_LIFELINES = ["Clayton", "Gumbel-Hougaard", "Frank", "Gaussian"]


def centres(family, n_centres, size=20, days=True, seed=0):
    """A long table of `n_centres` centres, with its times rounded up to days or not."""
    cls, params = FAMILIES[family]
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_centres * size, len(COVARIATES)))
    x[:, :2] = x[:, :2] > 0
    records = pd.DataFrame(x, columns=COVARIATES)
    records["cluster"] = np.repeat(np.arange(n_centres), size)
    # The copula's draws have unit exponential margins, so they are cumulative hazards.
    truth = cls.from_params(margins=[stats.expon()] * size, **params)
    hazard = np.asarray(truth.sample(n_centres, random_state=rng))[:, ::2].ravel()
    risk = np.exp(x @ [0.5, -0.5, 0.3, -0.2, 0.0])
    lifetime = 800 * (hazard / risk) ** (1 / 1.3)
    follow_up = rng.uniform(300, 1825, len(x))
    time = np.minimum(lifetime, follow_up)
    return records.assign(
        time=np.ceil(time) if days else time, event=(lifetime <= follow_up).astype(int)
    )


def fit_task(family, records):
    def task():
        copula = FAMILIES[family][0](margins="cox")
        with warnings.catch_warnings():  # only the time is read here
            warnings.simplefilter("ignore")
            model = skcopula.ClusteredSurvivalModel(copula, " + ".join(COVARIATES))
            return model.fit(records).summary()

    return task


def lifelines_task(records):
    return lambda: CoxPHFitter().fit(records, "time", "event", cluster_col="cluster")


def against_lifelines(family, n_centres, rounds):
    records = centres(family, n_centres)
    tasks = [fit_task(family, records), lifelines_task(records)]
    ours, theirs = best_times(tasks, rounds)
    task = f"{n_centres} centres of 20 in days, {family}, over lifelines' Cox fit"
    return f"{task} ({ours:.2f} s)", ours / theirs, "at most 3"


def bb1_against_gumbel(n_centres, rounds):
    records = centres("BB1", n_centres)
    tasks = [fit_task(family, records) for family in ("BB1", "Gumbel-Hougaard")]
    bb1, gumbel = best_times(tasks, rounds)
    task = f"{n_centres} centres of 20 in days, BB1 over Gumbel-Hougaard"
    return f"{task} ({bb1:.2f} s)", bb1 / gumbel, "at most 5"


def days_against_untied(family, n_centres, rounds):
    studies = [centres(family, n_centres, days=days) for days in (True, False)]
    tied, untied = best_times([fit_task(family, each) for each in studies], rounds)
    task = f"{n_centres:,} centres of 20, {family}, days over untied times"
    return f"{task} ({tied:.2f} s)", tied / untied, "at most 4"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small Clayton studies")
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES], default=FAMILIES)
    parser.add_argument("--centres", type=int, choices=[100, 2000], help="those alone")
    options = parser.parse_args(argv)
    families = ["Clayton"] if options.quick else options.families
    few, many, rounds = (12, 12, 1) if options.quick else (100, 2000, 3)
    for family in families if options.centres != 2000 else ():
        if family in AGAINST_LIFELINES:
            print_ratios([against_lifelines(family, few, rounds)])
        if family == "BB1":
            print_ratios([bb1_against_gumbel(few, rounds)])
    for family in families if options.centres != 100 else ():
        print_ratios([days_against_untied(family, many, rounds)])


if __name__ == "__main__":
    main()
