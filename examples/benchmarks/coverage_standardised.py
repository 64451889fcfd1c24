"""How often the 95% intervals of standardised curves and their contrasts cover.

Each run draws 150 clusters of 1 to 6 members, with times in days. The treatment has
a hazard ratio of 0.6, and is given to whole clusters or to single members. A normal
covariate of the cluster and a binary one of the member have hazard ratios of 2.2 and
2.7. Some 40% of the records are censored. The truth is the average over the
population of covariates, not over the sample. A missing limit counts as a miss.

The simulator and the truths use nothing from skcopula.
"""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import quad
from studies import percentages, read_options

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    SharedFrailtyModel,
    contrast,
)

N_CLUSTERS = 150
SHAPE, SCALE = 1.4, 1200.0
THETA = {"copula": 2.0, "frailty": 0.7}
SEVERE = 0.4  # the share of the members with the binary covariate
DAY, HORIZON = 730.0, 1095.0
DESIGNS = list(
    itertools.product(
        ["copula", "frailty"], ["cox", "weibull"], ["by cluster", "within clusters"]
    )
)


def hazard_ratio(treated, site, severe):
    return np.exp(np.log(0.6) * treated + 0.8 * site + 1.0 * severe)


def simulate(kind, assignment, rng):
    cluster = np.arange(N_CLUSTERS).repeat(rng.integers(1, 7, N_CLUSTERS))
    n, theta = len(cluster), THETA[kind]
    units = cluster if assignment == "by cluster" else np.arange(n)
    covariates = {
        "treated": rng.integers(0, 2, n)[units],
        "site": rng.normal(size=N_CLUSTERS)[cluster],
        "severe": rng.random(n) < SEVERE,
    }
    # Given a gamma frailty Z of mean 1, H(T) = E / Z has the survival
    # (1 + theta H)^(-1 / theta). Minus its logarithm is exponential again, and the
    # members' values have Clayton's copula.
    frailty = rng.gamma(1 / theta, theta, N_CLUSTERS)[cluster]
    hazard = rng.exponential(size=n) / frailty
    if kind == "copula":
        hazard = np.log1p(theta * hazard) / theta
    time = SCALE * (hazard / hazard_ratio(**covariates)) ** (1 / SHAPE)
    end = rng.uniform(400, 2500, N_CLUSTERS)[cluster]
    outcomes = {"time": np.minimum(time, end), "event": time <= end, "id": cluster}
    return pd.DataFrame(covariates | outcomes)


def true_survival(time, kind, treated):
    """The population's curve, by Gauss-Hermite quadrature over the normal covariate."""
    site, weights = np.polynomial.hermite_e.hermegauss(80)
    ratios = hazard_ratio(treated, site[:, None], np.array([0, 1]))
    hazard, theta = (time / SCALE) ** SHAPE * ratios, THETA[kind]
    curves = (
        np.exp(-hazard) if kind == "copula" else (1 + theta * hazard) ** (-1 / theta)
    )
    return weights @ curves @ [1 - SEVERE, SEVERE] / weights.sum()


@cache
def truths(kind):
    """For each quantity, the survival at `DAY` and the mean up to `HORIZON`."""
    treated, control = (
        np.array(
            [
                true_survival(DAY, kind, arm),
                quad(true_survival, 0, HORIZON, args=(kind, arm))[0],
            ]
        )
        for arm in (1, 0)
    )
    return {
        "treated": treated,
        "difference": treated - control,
        "ratio": treated / control,
    }


def covers(prediction, truth):
    return (
        np.asarray(prediction.lower).item()
        <= truth
        <= np.asarray(prediction.upper).item()
    )


def study(kind, margins, assignment, rng):
    records = simulate(kind, assignment, rng)
    formula, columns = "treated + site + severe", {"event": "event", "cluster": "id"}
    if kind == "copula":
        copula = ClaytonSurvivalCopula(margins=margins)
        model = ClusteredSurvivalModel(copula, formula, **columns)
    else:
        model = SharedFrailtyModel(formula, baseline=margins, **columns)
    model.fit(records)
    treated, control = (
        model.predict_distribution(records.assign(treated=arm)).average()
        for arm in (1, 0)
    )
    found = {}
    for name, (survival, mean) in truths(kind).items():
        asked = treated if name == "treated" else contrast(treated, control, kind=name)
        found[f"S {name}"] = covers(asked.survival([DAY], level=0.95), survival)
        found[f"RMST {name}"] = covers(asked.mean(HORIZON, level=0.95), mean)
    return found


def main(argv=None):
    options = read_options(__doc__, argv, 1000)
    error = 100 * np.sqrt(0.95 * 0.05 / options.runs)
    print(f"% of {options.runs} intervals that cover (target: 93 to 97)")
    print(f"The Monte Carlo standard error is {error:.1f}.")
    print(percentages(study, DESIGNS, options))


if __name__ == "__main__":
    main()
