"""Redundant systems under common shocks, simulated without the package's code."""

import numpy as np
import pandas as pd

TRUTH = {"load": 0.5, "dependence:site[T.coast]": 0.9}


def systems(n, rng, sizes=(1, 2, 3, 4, 5), frailty=0.0, common_shape=0.9):
    """Own shocks are Weibull in days, with a hazard ratio for the load."""
    unit = np.repeat(np.arange(n), rng.choice(sizes, n))
    coast, load = rng.random(n) < 0.5, rng.normal(size=len(unit))
    risk = np.exp(0.5 * load)
    if frailty:
        risk *= rng.gamma(1 / frailty, frailty, n)[unit]
    own = 900 * (rng.exponential(size=len(unit)) / risk) ** (1 / 1.6)
    common = 2500 * (rng.exponential(size=n) / np.exp(0.9 * coast)) ** (1 / common_shape)
    life, end = np.minimum(own, common[unit]), rng.uniform(200, 2500, len(unit))
    return pd.DataFrame(
        {
            "unit": unit,
            "site": np.where(coast, "coast", "basin")[unit],
            "load": load,
            "time": np.minimum(life, end),
            "event": life <= end,
        }
    )


def brute_force(model, load, coast, n, rng):
    """(n, d) lifetimes of one system, from the numbers in a model's summary."""
    row = model.summary()["estimate"]
    risk = np.exp(row["load"] * np.asarray(load))
    waits = rng.exponential(size=(n, len(load))) / risk
    own = row["lambda_"] * waits ** (1 / row["rho_"])
    rate = np.exp(row["dependence:Intercept"] + coast * row["dependence:site[T.coast]"])
    common = (rng.exponential(size=(n, 1)) / rate) ** (1 / row["rho_[common shock]"])
    return np.minimum(own, common)
