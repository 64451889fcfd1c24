"""Draws from each family by its textbook route. Nothing here comes from skcopula.

A family takes Kendall's tau and the cluster of each record, numbered from 0 and in
order, and returns each record's survival probability at its own lifetime.
"""

from functools import cache

import numpy as np
from scipy import integrate, optimize, stats

STUDENT_DF = 4


def _exponential_over(frailty, cluster, rng):
    """Marshall and Olkin (1988): U = L(E / Z), for the Laplace transform L of Z."""
    return rng.exponential(size=len(cluster)) / frailty[cluster]


def positive_stable(index, n, rng):
    """Kanter's representation of the variable with L(s) = exp(-s^index)."""
    angle, exponential = rng.uniform(0, np.pi, n), rng.exponential(size=n)
    first = np.sin(index * angle) / np.sin(angle) ** (1 / index)
    return first * (np.sin((1 - index) * angle) / exponential) ** (1 / index - 1)


@cache
def _theta_at(tau, tau_of, low, high):
    return optimize.brentq(lambda theta: tau_of(theta) - tau, low, high)


def _frank_tau(theta):
    debye = integrate.quad(lambda x: x / np.expm1(x), 0, theta)[0] / theta
    return 1 - 4 * (1 - debye) / theta


def _joe_tau(theta):
    k = np.arange(1.0, 20_000)
    return 1 - 4 * np.sum(1 / (k * (theta * k + 2) * (theta * (k - 1) + 2)))


def _ali_mikhail_haq_tau(theta):
    return 1 - 2 * (theta + (1 - theta) ** 2 * np.log1p(-theta)) / (3 * theta**2)


def _plackett_conditional(u, v, theta):
    """dC/du."""
    total = 1 + (theta - 1) * (u + v)
    root = np.sqrt(total**2 - 4 * u * v * theta * (theta - 1))
    return (1 - (total - 2 * theta * v) / root) / 2


def _plackett_tau(theta):
    """1 - 4 times the integral of dC/du dC/dv, by the midpoint rule."""
    grid = (np.arange(400) + 0.5) / 400
    conditional = _plackett_conditional(grid[:, None], grid, theta)
    return 1 - 4 * np.mean(conditional * conditional.T)


def _by_inversion(conditional, cluster, rng):
    """Pairs (u, v), where v solves dC/du = a uniform variable."""
    u, target = rng.random((2, cluster[-1] + 1))
    v = np.full_like(u, 0.5)
    for halving in range(2, 50):
        v += np.where(conditional(u, v) < target, 1, -1) / 2**halving
    return np.column_stack([u, v]).ravel()


def independence(tau, cluster, rng):
    return rng.random(len(cluster))


def clayton(tau, cluster, rng):
    theta = 2 * tau / (1 - tau)
    frailty = rng.gamma(1 / theta, size=cluster[-1] + 1)
    return (1 + _exponential_over(frailty, cluster, rng)) ** (-1 / theta)


def gumbel(tau, cluster, rng):
    frailty = positive_stable(1 - tau, cluster[-1] + 1, rng)
    return np.exp(-(_exponential_over(frailty, cluster, rng) ** (1 - tau)))


def frank(tau, cluster, rng):
    theta = _theta_at(tau, _frank_tau, 0.01, 50)
    p = -np.expm1(-theta)
    frailty = rng.logseries(p, cluster[-1] + 1)
    return -np.log1p(-p * np.exp(-_exponential_over(frailty, cluster, rng))) / theta


def joe(tau, cluster, rng):
    index, n = 1 / _theta_at(tau, _joe_tau, 1, 50), cluster[-1] + 1
    # Sibuya's frailty is geometric, with a chance of success that is beta.
    chance = np.clip(rng.beta(index, 1 - index, n), 1e-300, 1 - 1e-16)
    frailty = np.ceil(rng.exponential(size=n) / -np.log1p(-chance))
    return 1 - (-np.expm1(-_exponential_over(frailty, cluster, rng))) ** index


def bb1(tau, cluster, rng):
    # Each tail gives an equal factor of 1 - tau = 2 / (delta (theta + 2)).
    delta, n = (1 - tau) ** -0.5, cluster[-1] + 1
    theta = 2 * (delta - 1)
    frailty = positive_stable(1 / delta, n, rng) * rng.gamma(1 / theta, size=n) ** delta
    return (1 + _exponential_over(frailty, cluster, rng) ** (1 / delta)) ** (-1 / theta)


def _normal_scores(tau, cluster, rng):
    correlation = np.sin(np.pi * tau / 2)
    shared = np.sqrt(correlation) * rng.normal(size=cluster[-1] + 1)[cluster]
    return shared + np.sqrt(1 - correlation) * rng.normal(size=len(cluster))


def gaussian(tau, cluster, rng):
    return stats.norm.cdf(_normal_scores(tau, cluster, rng))


def student(tau, cluster, rng):
    scale = np.sqrt(rng.chisquare(STUDENT_DF, cluster[-1] + 1) / STUDENT_DF)
    return stats.t.cdf(_normal_scores(tau, cluster, rng) / scale[cluster], STUDENT_DF)


def plackett(tau, cluster, rng):
    theta = _theta_at(tau, _plackett_tau, 1.01, 200)
    return _by_inversion(lambda u, v: _plackett_conditional(u, v, theta), cluster, rng)


def ali_mikhail_haq(tau, cluster, rng):
    theta = _theta_at(tau, _ali_mikhail_haq_tau, 0.01, 0.9999)

    def conditional(u, v):
        return v * (1 - theta * (1 - v)) / (1 - theta * (1 - u) * (1 - v)) ** 2

    return _by_inversion(conditional, cluster, rng)


def marshall_olkin(tau, cluster, rng):
    theta = 2 * tau / (1 + tau)
    common = rng.exponential(1 / theta, cluster[-1] + 1)[cluster]
    return np.exp(-np.minimum(common, rng.exponential(1 / (1 - theta), len(cluster))))
