"""Studies with frailties, and integrals over a frailty, that share no package code."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from skcopula import SharedFrailtyModel

THETAS = {"gamma": 0.8, "lognormal": 0.6, "stable": 0.7}


def _kanter(index, angle, exponential):
    ratio = np.sin((1 - index) * angle) / exponential
    scale = np.sin(index * angle) / np.sin(angle) ** (1 / index)
    return scale * ratio ** ((1 - index) / index)


def frailties(distribution, theta, n, rng):
    if distribution == "gamma":
        return rng.gamma(1 / theta, theta, n)
    if distribution == "lognormal":
        return np.exp(rng.normal(0, theta**0.5, n))
    return _kanter(theta, rng.uniform(0, np.pi, n), rng.exponential(size=n))


def prior(distribution, theta, n_points=700):
    """Values of the frailty, and their probabilities."""
    if distribution == "stable":
        nodes, weights = np.polynomial.legendre.leggauss(150)
        exponential = np.exp(np.linspace(-25, 4, 200))[:, None]
        z = _kanter(theta, (nodes + 1) * np.pi / 2, exponential).ravel()
        mass = (weights * exponential * np.exp(-exponential)).ravel()
    elif distribution == "gamma":
        z = np.exp(np.linspace(-40, 6, n_points))
        mass = z * stats.gamma.pdf(z, 1 / theta, scale=theta)
    else:
        z = np.exp(np.linspace(-10, 10, n_points))
        mass = stats.norm.pdf(np.log(z), scale=theta**0.5)
    return z, mass / mass.sum()


def lifetimes(distribution="gamma", n=60, size=3, seed=0, theta=None):
    """Clusters of Weibull lifetimes, with the true frailty in the column z."""
    rng = np.random.default_rng(seed)
    z = frailties(distribution, theta or THETAS[distribution], n, rng).repeat(size)
    x = rng.normal(size=n * size)
    time = 10 * (rng.exponential(size=n * size) / z / np.exp(0.5 * x)) ** (1 / 1.3)
    end = rng.uniform(0, 40, n * size)
    columns = {"time": np.minimum(time, end), "event": time < end, "x": x, "z": z}
    return pd.DataFrame(columns).assign(cluster=np.arange(n).repeat(size))


def spells(distribution="gamma", n=80, seed=0, alpha=None):
    """Recurrent events at the rate 0.3 z exp(0.5 x), and with alpha, deaths."""
    rng, rows = np.random.default_rng(seed), []
    for subject, z in enumerate(frailties(distribution, THETAS[distribution], n, rng)):
        x, end, start = float(rng.random() < 0.5), rng.uniform(4, 10), 0.0
        death = np.inf if alpha is None else rng.exponential(10 / z**alpha)
        last = min(end, death)
        while start < last:
            wait = rng.exponential(1 / (0.3 * min(z, 30) * np.exp(0.5 * x)))
            stop = min(start + wait, last)
            rows.append((subject, start, stop, stop < last, stop == death, x, z))
            start = stop
    names = ["cluster", "start", "time", "event", "death", "x", "z"]
    return pd.DataFrame(rows, columns=names).assign(site=lambda d: d["cluster"] % 2)


@cache
def recurrent_fit(distribution="gamma", baseline="weibull", alpha=None, strata=None):
    records = spells(distribution, alpha=alpha)
    model = SharedFrailtyModel(
        "x",
        distribution=distribution,
        baseline=baseline,
        entry="start",
        strata=strata,
        terminal_event=None if alpha is None else "death",
    )
    return model.fit(records), records


def weibull_hazard(model, process=""):
    """The conditional H(t | x) that the summary describes."""
    estimates = model.summary()["estimate"]
    scale, shape, effect = (
        estimates[f"{n}{process}"] for n in ("lambda_", "rho_", "x")
    )
    return lambda time, x: (np.asarray(time) / scale) ** shape * np.exp(effect * x)
