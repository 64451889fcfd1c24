"""Brute force for the k-th failure, which shares no code with the package.

Each family draws an (N, d) table of the members' survival probabilities at failure.
"""

import numpy as np
from scipy import stats

N = 200_000


def _given(frailty, d, rng):
    return rng.standard_exponential((N, d)) / frailty[:, None]


def stable(alpha, rng):
    """Chambers, Mallows and Stuck's positive stable variates."""
    angle, wait = rng.uniform(0, np.pi, N), rng.standard_exponential(N)
    rest = (np.sin((1 - alpha) * angle) / wait) ** (1 / alpha - 1)
    return np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * rest


def independence(d, rng):
    return rng.random((N, d))


def clayton(d, rng, theta):
    return (1 + _given(rng.gamma(1 / theta, size=N), d, rng)) ** (-1 / theta)


def gumbel(d, rng, theta):
    return np.exp(-(_given(stable(theta, rng), d, rng) ** theta))


def frank(d, rng, theta):
    if theta < 0:
        return np.abs([0, 1] - frank(2, rng, -theta))
    s = _given(rng.logseries(-np.expm1(-theta), N), d, rng)
    return -np.log1p(np.expm1(-theta) * np.exp(-s)) / theta


def joe(d, rng, theta):
    chance = rng.beta(1 / theta, 1 - 1 / theta, N)
    frailty = np.ceil(np.log(rng.random(N)) / np.log1p(-np.minimum(chance, 1 - 1e-16)))
    return 1 - (-np.expm1(-_given(frailty, d, rng))) ** (1 / theta)


def bb1(d, rng, theta, delta):
    frailty = rng.gamma(1 / theta, size=N) ** delta * stable(1 / delta, rng)
    return (1 + _given(frailty, d, rng) ** (1 / delta)) ** (-1 / theta)


def gaussian(d, rng, theta):
    matrix = theta if np.ndim(theta) else theta + (1 - theta) * np.eye(d)
    return stats.norm.sf(rng.multivariate_normal(np.zeros(d), matrix, N))


def student(d, rng, theta, df):
    normal = stats.norm.isf(gaussian(d, rng, theta))
    return stats.t.sf(normal / np.sqrt(rng.chisquare(df, (N, 1)) / df), df)


def _by_density(density, most, rng):
    u, v, height = rng.random((3, int(most * N)))
    return np.column_stack([u, v])[height * most < density(u, v)]


def plackett(d, rng, theta):
    def density(u, v):
        root = (1 + (theta - 1) * (u + v)) ** 2 - 4 * theta * (theta - 1) * u * v
        return theta * (1 + (theta - 1) * (u + v - 2 * u * v)) / root**1.5

    return _by_density(density, theta, rng)


def ali_mikhail_haq(d, rng, theta):
    def density(u, v):
        both = (1 - u) * (1 - v)
        top = 1 + theta * ((1 + u) * (1 + v) - 3) + theta**2 * both
        return top / (1 - theta * both) ** 3

    return _by_density(density, 3, rng)


def rotated_clayton(d, rng, theta, rotation):
    mirrored = {90: [1, 0], 180: [1, 1], 270: [0, 1]}[rotation]
    return np.abs(mirrored - clayton(2, rng, theta))


def shocks(d, rng, theta):
    own = rng.exponential(1 / (1 - theta), (N, 2))
    return np.exp(-np.minimum(own, rng.exponential(1 / theta, (N, 1))))


def matching(lifetimes, left, right, window=0.03):
    """The draws that fit a history. An exact time stands for a window around it."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    exact = left == right
    low, high = left * (1 - window * exact), right * (1 + window * exact)
    kept = lifetimes[((lifetimes > low) & (lifetimes <= high)).all(axis=1)]
    return np.where(exact, left, kept)


def assert_kth_failure(survival, lifetimes, failures, times):
    """A curve is that of the draws, within 4.5 standard errors and two draws."""
    size, survival = len(lifetimes), np.ravel(survival)
    assert size > 500
    kth = np.sort(lifetimes, axis=1)[:, failures - (failures > 0)]
    observed = (kth[:, None] > times).mean(axis=0)
    allowed = 4.5 * np.sqrt(survival * (1 - survival) / size) + 2 / size
    assert (np.abs(observed - survival) <= allowed).all(), (observed, survival, size)
