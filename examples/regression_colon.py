"""Recurrence and death in the colon cancer trial, where death censors recurrence.

Stage one of a two-stage fit takes a patient who died without a recurrence to have had
the same prospects as one who lives on. If the two times are positively dependent that
is wrong: the recurrence margin comes out too favourable, and theta inherits the error.
A Cox or Kaplan-Meier margin has the same fault. The joint likelihood has not, provided
that the copula is right, which data cannot show for the time after death.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, make_pairs
from skcopula.datasets import load_colon

METHODS = {"two-stage": "ifm", "joint": "mle"}


def analyse_trial():
    study = load_colon()
    y, patients = study.data, study.covariates
    X = pd.get_dummies(patients["rx"], dtype=float).drop(columns="Obs")
    X["node4"] = patients["node4"]
    censored_by_death = (y["event_death"] == 1) & (y["event_recurrence"] == 0)
    print(f"{censored_by_death.sum()} of {len(y)} patients died without a recurrence.")
    for title, method in METHODS.items():
        model = CopulaRegressor(ClaytonSurvivalCopula(method=method)).fit(X, y)
        table = model.summary()[["estimate", "se", "hazard_ratio", "p"]]
        print(f"\n== Weibull margins, {title}\n{table.round(3).to_string(na_rep='')}")


def show_bias(n_rows):
    """The same two fits where the truth is known, and half the recurrences are lost."""
    truth = ClaytonSurvivalCopula.from_params(2.0, [weibull_min(1.2, scale=5)] * 2)
    recurrence, death = truth.sample(n_rows, random_state=0)[:, ::2].T
    X = make_pairs(
        np.column_stack([np.minimum(recurrence, death), death]),
        np.column_stack([recurrence < death, np.ones(n_rows)]),
    )
    models = {"truth": truth}
    for title, method in METHODS.items():
        models[title] = ClaytonSurvivalCopula(method=method).fit(X)
    print(f"\n== {n_rows:,} simulated patients")
    for title, model in models.items():
        free = model.predict_survival([[5, 0]])[0]
        print(
            f"{title:<10} theta {model.theta_:.2f}, no recurrence by year 5 {free:.2f}"
        )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="simulate fewer patients")
    options = parser.parse_args(argv)
    print(__doc__)
    analyse_trial()
    show_bias(2_000 if options.quick else 100_000)


if __name__ == "__main__":
    main()
