"""Does chemotherapy delay the recurrence of colon cancer, when death can come first?

Death ends the follow-up of recurrence, and those who die early were also likely to
relapse. With terminal="death" the fit allows for that. With method="ifm" it fits the
margin of death alone, so that no copula can move the trial's effect on it.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, FrankCopula
from skcopula.datasets import load_colon
from skcopula.exceptions import MisfitWarning

YEAR = 365.25


def show(title, table):
    print(f"\n== {title}\n{table.round(3).to_string(na_rep='')}")


def without_a_law(pairs):
    model = ClaytonSurvivalCopula(margins="kaplan-meier", terminal="death").fit(pairs)
    show("Dependence, with nonparametric margins", model.summary())
    times = YEAR * np.array([1, 3, 5])
    free = model.predict_survival(np.column_stack([times, times]), level=0.95)
    seen = model.predict_cumulative_incidence("recurrence", times, level=0.95)
    for title, prediction in (
        ("Alive without recurrence", free),
        ("Recurrence seen", seen),
    ):
        show(
            title, pd.DataFrame(prediction._asdict(), pd.Index([1, 3, 5], name="year"))
        )


def with_covariates(records):
    model = ClusteredSurvivalModel(
        FrankCopula(margins="spline", terminal="death", method="ifm"),
        "rx + node4",
        event="status",
        cluster="id",
        member="outcome",
    ).fit(records)
    effects = model.summary().filter(like="hazard_ratio").dropna()
    show("Hazard ratios under spline margins", effects)
    patients = pd.DataFrame(
        {
            "id": ["relapsed at 1 year"] * 2 + ["no relapse"] * 2,
            "outcome": ["recurrence", "death"] * 2,
            "time": YEAR * np.array([1, 2, 2, 2]),
            "status": [1, 0, 0, 0],
            "rx": "Lev+5FU",
            "node4": 0,
        }
    )
    alive = model.predict_conditional_survival(patients, [5 * YEAR], level=0.95)
    table = pd.concat(alive._asdict(), axis=1).droplevel(1, axis=1)
    show("Alive at 5 years, given the first 2", table.set_index(patients["id"])[1::2])


def show_bias(n_patients):
    """What ignoring the terminal event does, where the truth is known."""
    margins = [weibull_min(1.2, scale=5)] * 2
    truth = ClaytonSurvivalCopula.from_params(2.0, margins, terminal=1)
    X = truth.sample(n_patients, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MisfitWarning)  # it says to pass terminal=
        naive = ClaytonSurvivalCopula().fit(X)
    models = {"truth": truth, "terminal=1": ClaytonSurvivalCopula(terminal=1).fit(X)}
    rows = {
        name: {"theta": fit.theta_, "margin at 5": fit.predict_survival([[5, 0]])[0]}
        for name, fit in (models | {"ignored": naive}).items()
    }
    show(f"{n_patients:,} simulated patients", pd.DataFrame(rows).T)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="simulate fewer patients")
    options = parser.parse_args(argv)
    study = load_colon()
    print(__doc__)
    without_a_law(study.data)
    outcome = study.frame["etype"].map({1: "recurrence", 2: "death"})
    rx = pd.Categorical(study.frame["rx"], ["Obs", "Lev", "Lev+5FU"])
    with_covariates(study.frame.assign(outcome=outcome, rx=rx))
    show_bias(2_000 if options.quick else 100_000)


if __name__ == "__main__":
    main()
