"""The exchangeable Marshall-Olkin copula with covariates: its bias and coverage.

Each run draws 300 pairs with one Weibull margin, and two covariates of the pair.
A tenth lack a member, and about 30% of the times are censored. The bias is relative.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from skcopula import ClusteredSurvivalModel, MarshallOlkinCopula

EFFECTS = {"age": 0.04, "treated": -0.6}
# Theta, and the estimator's options.
DESIGNS = {
    "theta 0.2": (0.2, {}),
    "theta 0.6": (0.6, {}),
    "theta 0.4, mle": (0.4, {"method": "mle"}),
    "theta 0.4, cox": (0.4, {"margins": "cox"}),
}


def study(theta, rng, n=300):
    age, treated = rng.normal(0, 10, n), rng.integers(2, size=n)
    risk = np.exp(EFFECTS["age"] * age + EFFECTS["treated"] * treated)
    waits = rng.exponential(size=(n, 3)) / [1 - theta, 1 - theta, theta]
    life = 700 * (np.minimum(waits[:, :2], waits[:, 2:]) / risk[:, None]) ** (1 / 1.4)
    life, end, pair = (
        life.ravel(),
        rng.uniform(200, 2500, 2 * n),
        np.arange(n).repeat(2),
    )
    records = pd.DataFrame({"pair": pair, "age": age[pair], "treated": treated[pair]})
    records = records.assign(time=np.minimum(life, end), event=life <= end)
    return records.drop(index=range(0, 2 * n, 20))


def measure(theta, options, n_runs):
    truth, rows = pd.Series(EFFECTS | {"theta": theta}), []
    copula = MarshallOlkinCopula(shared_margins=True, **options)
    model = ClusteredSurvivalModel(copula, "age + treated", cluster="pair")
    for run in range(n_runs):
        records = study(theta, np.random.default_rng([25, round(10 * theta), run]))
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            found = model.fit(records).summary().loc[truth.index]
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        rows.append([*(found["estimate"] / truth - 1), *covered, bool(heard)])
    names = [f"{what} {name}" for what in ("bias", "cover") for name in truth.index]
    return pd.Series(np.mean(rows, axis=0), [*names, "warned"])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of each design")
    parser.add_argument("--runs", type=int, default=500)
    options = parser.parse_args(argv)
    n_runs = 1 if options.quick else options.runs
    table = {name: measure(*design, n_runs) for name, design in DESIGNS.items()}
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
