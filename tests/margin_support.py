"""Simulated studies, and the margins' likelihoods written out a second time."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from skcopula._data.outcomes import Outcomes

NAMED = [
    *("weibull", "exponential", "lognormal", "loglogistic"),
    *("spline", "piecewise", "gompertz", "weibull-cure"),
]


def study(n, *, seen="times", covariates=False, strata=False, cured=0.25, seed=0):
    """Clayton pairs with theta 1.5. `seen` may hold "visits" and "entry"."""
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(1 / 1.5, size=(n, 1))
    survival = (1 + rng.exponential(size=(n, 2)) / frailty) ** (-1 / 1.5)
    x = np.array([rng.normal(3, 2, (n, 2)), rng.integers(0, 2, (n, 2))])
    stratum = rng.integers(0, 2, (n, 2))
    share = np.maximum((survival - cured) / (1 - cured), 1e-300)
    risk = np.exp(0.2 * (x[0] - 3) - 0.5 * x[1]) if covariates else 1.0
    life = 5 * (-np.log(share) / risk) ** (1 / (1.6 - 0.4 * strata * stratum))
    stop = rng.uniform(8, 25, (n, 2))
    time, event, fields = np.minimum(life, stop), life <= stop, {}
    entry = rng.uniform(0, 1.5, (n, 2)) * (rng.random((n, 2)) < 0.7) * ("entry" in seen)
    if "visits" in seen:
        gap = rng.uniform(0.5, 2, (n, 2))
        lower = entry + np.floor((time - entry) / gap) * gap
        hidden = event & (rng.random((n, 2)) < 0.8)
        fields["upper"] = np.where(hidden, lower + gap, np.inf).ravel()
        time, event = np.where(hidden, lower, time), event & ~hidden
    if "entry" in seen:
        fields["entry"] = entry.ravel()
    if covariates:
        fields |= {"covariates": x.reshape(2, -1), "covariate_names": (("x", "z"),) * 2}
    if strata:
        fields |= {"stratum": stratum.ravel(), "stratum_names": ("a", "b")}
    outcomes = Outcomes.from_rows(time, event, ("1", "2"), **fields)
    return outcomes.take(np.flatnonzero((life > entry).all(axis=1)))


def weighted(outcomes):
    return replace(outcomes, weight=1.0 + np.arange(outcomes.n_clusters) % 3)


def only_sample(outcomes):
    return next(outcomes.by_margin(shared=True))[1]


def log_survival(name, p, t, effect, knots):
    """From the parameters that `summary` reports, and the coefficients times x."""
    if name == "lognormal":
        return stats.norm.logsf((np.log(t) - p[0] - effect) / p[1])
    if name == "loglogistic":
        return -np.log1p((t / p[0] / np.exp(effect)) ** p[1])
    risk = np.exp(effect)
    if name == "weibull-cure":
        return np.log(p[0] + (1 - p[0]) * np.exp(-((t / p[1]) ** p[2]) * risk))
    if name == "gompertz":
        return -p[0] / p[1] * np.expm1(p[1] * t) * risk
    if name == "piecewise":
        edges = [0, *knots[:-1], np.inf]
        pieces = zip(edges, edges[1:], p, strict=False)
        return -sum((np.clip(t, a, b) - a) / mean for a, b, mean in pieces) * risk
    if name == "spline":
        x, k = np.log(t), np.log(knots)
        cube = lambda knot: np.maximum(x - knot, 0) ** 3  # noqa: E731
        z = p[0] + p[1] * x
        for phi, knot in zip(p[2:], k[1:-1], strict=True):
            share = (k[-1] - knot) / (k[-1] - k[0])
            z += phi * (cube(knot) - share * cube(k[0]) - (1 - share) * cube(k[-1]))
        return -np.exp(z) * risk
    return -((t / p[0]) ** (p[1] if name == "weibull" else 1)) * risk


def log_likelihood(name, values, sample, knots=None):
    """That of independent entries, with densities by differences."""
    size = len(values) - (0 if sample.covariates is None else len(sample.covariates))
    effect = 0 if sample.covariates is None else values[size:] @ sample.covariates

    def log_s(t):
        safe = np.where((t > 0) & (t < np.inf), t, 1.0)
        value = log_survival(name, values[:size], safe, effect, knots)
        return np.select([t == 0, t == np.inf], [0.0, -np.inf], value)

    time = sample.time
    upper = np.full(len(time), np.inf) if sample.upper is None else sample.upper
    terms = np.log(np.exp(log_s(time)) - np.exp(log_s(upper)))
    near, far = log_s(time * (1 - 1e-5)), log_s(time * (1 - 2e-5))
    fall = (4 * near - 3 * log_s(time) - far)[sample.event]
    terms[sample.event] += np.log(fall / (2e-5 * time[sample.event]))
    if sample.entry is not None:
        terms -= log_s(sample.entry)
    return terms @ sample.frequencies


def clayton_log_likelihood(name, values, outcomes, knots):
    """That of pairs with a shared margin and two covariates, by adding up corners."""
    theta, effect = values[0], (values[-2:] @ outcomes.covariates).reshape(-1, 2)
    time, event = outcomes.time.reshape(-1, 2), outcomes.event.reshape(-1, 2)

    def power(t):
        """S ** -theta."""
        safe = np.where((t > 0) & (t < np.inf), t, 1.0)
        value = np.exp(-theta * log_survival(name, values[1:-2], safe, effect, knots))
        return np.select([t == 0, t == np.inf], [1.0, np.inf], value)

    near, far = power(time * (1 - 1e-5)), power(time * (1 - 2e-5))
    rise = (3 * power(time) - 4 * near + far)[event] / (2e-5 * time[event] * theta)
    upper = np.inf if outcomes.upper is None else outcomes.upper.reshape(-1, 2)
    ends, n_events = (power(time), power(upper + 0 * time)), event.sum(axis=1)
    box = sum(
        (-1) ** (a + b) * (ends[a][:, 0] + ends[b][:, 1] - 1) ** (-1 / theta - n_events)
        for a in (0, 1)
        for b in (0, 1)
    )
    total = np.log(box * (1 + theta * (n_events == 2))).sum() + np.log(rise).sum()
    if outcomes.entry is not None:
        entered = power(outcomes.entry.reshape(-1, 2)).sum(axis=1) - 1
        total += np.log(entered).sum() / theta
    return total


def assert_at_maximum(function, point, covariance):
    """The function peaks at the point, and bends there as the covariance says."""
    peak = function(point)
    for axis in 0.02 * np.linalg.cholesky(covariance).T:
        up, down = function(point + axis), function(point - axis)
        assert abs(up - down) / 0.04 < 2e-3
        assert abs((2 * peak - up - down) / 0.02**2 - 1) < 0.01


def records_of_study(n, seed=0):
    """`study` as a long table."""
    outcomes = study(n, covariates=True, seed=seed)
    columns = {"time": outcomes.time, "event": outcomes.event}
    columns |= {"cluster": outcomes.cluster, "side": np.tile(["left", "right"], n)}
    dose, site = outcomes.covariates
    return pd.DataFrame(columns | {"dose": dose, "site": np.where(site, "b", "a")})
