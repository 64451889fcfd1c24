"""Redundant systems under common shocks, simulated without the package's code."""

import numpy as np
import pandas as pd


def systems(n, rng, sizes=(1, 2, 3, 4, 5), frailty=0.0, common_shape=0.9):
    """Own shocks are Weibull in days, with a hazard ratio for the load."""
    unit = np.repeat(np.arange(n), rng.choice(sizes, n))
    coast, load = rng.random(n) < 0.5, rng.normal(size=len(unit))
    risk = np.exp(0.5 * load)
    if frailty:
        risk *= rng.gamma(1 / frailty, frailty, n)[unit]
    own = 900 * (rng.exponential(size=len(unit)) / risk) ** (1 / 1.6)
    common = 2500 * (rng.exponential(size=n) / np.exp(0.9 * coast)) ** (
        1 / common_shape
    )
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
    rate = np.exp(row["theta:Intercept"] + coast * row["theta:site[T.coast]"])
    common = (rng.exponential(size=(n, 1)) / rate) ** (1 / row["rho_[common shock]"])
    return np.minimum(own, common)


def alike_pairs(n, rng, theta=0.4, lone=0.1):
    """Pairs with one Weibull margin, whose age and make belong to the cluster."""
    age, make = rng.normal(50, 10, n), rng.choice(["a", "b"], n)
    risk = np.exp(0.04 * (age - 50) - 0.6 * (make == "b"))
    own = rng.exponential(size=(n, 2)) / (1 - theta)
    first = np.minimum(own, rng.exponential(size=(n, 1)) / theta)
    life = (700 * (first / risk[:, None]) ** (1 / 1.4)).ravel()
    end, unit = rng.uniform(200, 2500, 2 * n), np.arange(n).repeat(2)
    table = pd.DataFrame({"unit": unit, "age": age[unit], "make": make[unit]})
    table = table.assign(time=np.minimum(life, end), event=life <= end)
    return table[(rng.random(2 * n) > 2 * lone) | (np.arange(2 * n) % 2 == 0)]
