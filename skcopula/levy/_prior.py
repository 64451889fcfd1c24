"""Stable processes joined by a Clayton Levy copula, before any data.

Equation numbers are those of Riva Palacio and Leisen (2018).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gamma, gammaln, logsumexp

from .._data.size_limits import check_member_count, check_size
from .._models.ntr.process.kernel import Coupling, kernels
from .._models.ntr.process.parameters import (
    check_intensity,
    check_sigma,
    check_theta,
    is_number,
)
from .._models.ntr.process.quadrature import EXACT, Extent
from .._utils import Array, as_generator, check_count

_WIDEST_RATIO = 1e30
_LOG_HUGE = 600.0


def read_values(values: Any, name: str, *, finite: bool = True) -> Array:
    """An array of non-negative numbers, with at least one axis."""
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if not array.size or not (array >= 0).all() or (finite and np.isinf(array).any()):
        kind = "finite, non-negative" if finite else "non-negative"
        raise ValueError(f"{name} must hold one or more {kind} numbers, and no NaN.")
    return array


def stable_tail_integral(x: Any, sigma: float, A: float = 1.0) -> Array:
    """Compute the rate at which a stable process makes jumps larger than x.

    It is ``A * x ** -sigma / Gamma(1 - sigma)``.

    Parameters
    ----------
    x : array-like
        Sizes of jumps, from 0 to inf.
    sigma : float
        The stable index, in (0, 1).
    A : float, default=1.0
        The intensity.

    Returns
    -------
    ndarray
        The rates, in the shape of `x`.

    Examples
    --------
    >>> from skcopula.levy import stable_tail_integral
    >>> stable_tail_integral([1, 4], sigma=0.5).round(4)
    array([0.5642, 0.2821])
    """
    # The Levy intensity (4), integrated from x to inf.
    sigma, A = check_sigma(sigma), check_intensity(A)
    with np.errstate(divide="ignore"):  # there are infinitely many small jumps
        return A * read_values(x, "x", finite=False) ** -sigma / gamma(1 - sigma)


def clayton_levy_copula(u: Any, theta: float) -> Array:
    """Compute the rate of jumps that are large in every coordinate at once.

    It is ``sum(u ** -theta) ** (-1 / theta)``.

    Parameters
    ----------
    u : array-like of shape (..., d)
        Each coordinate's own tail integral, from 0 to inf.
    theta : float
        From 0, where the processes never jump together, to inf, where they always do.

    Returns
    -------
    ndarray of shape (...)
        The joint tail integrals.

    Examples
    --------
    >>> from skcopula.levy import clayton_levy_copula
    >>> [float(clayton_levy_copula([2, 6], theta).round(3)) for theta in (0, 1, 100)]
    [0.0, 1.5, 2.0]
    """
    if not is_number(theta) or not theta >= 0:
        raise ValueError(f"theta must be a number from 0 to inf; got {theta!r}.")
    u = read_values(u, "u", finite=False)
    least = u.min(axis=-1)
    if theta == 0:
        return np.where(np.isfinite(u).sum(axis=-1) <= 1, least, 0.0)
    if theta == np.inf:
        return np.asarray(least)
    # Equation (7), in logs.
    inside = (least > 0) & (least < np.inf)
    log_u = np.log(np.where(inside[..., None], u, 1.0))
    return np.where(inside, np.exp(-logsumexp(-theta * log_u, axis=-1) / theta), least)


def _laplace_exponent(arguments: Array, sigma: float, coupling: Coupling) -> float:
    """psi(q) = integral of (1 - prod_i M(q_i, 0, z)) nu(z) dz, at A = 1.

    At theta = 1 / sigma it equals (10), which cannot be evaluated at equal q_i.
    """
    arguments = arguments[arguments > 0]
    if coupling.value == 0 or len(arguments) < 2:
        return float((arguments**sigma).sum())
    # Psi is homogeneous of degree sigma, and the rules expect arguments from 1 up.
    unit = arguments.min()
    if arguments.max() / _WIDEST_RATIO > unit:
        raise ValueError(
            f"The positive arguments differ by a factor above {_WIDEST_RATIO:g}. Set "
            "the negligible ones to 0."
        )
    extent = Extent(len(arguments), float((arguments / unit).sum()), 0)
    ((_, kernel),) = kernels(coupling, np.array([sigma]), extent, EXACT)
    log_quiet = kernel.log_moment(arguments / unit, np.zeros(len(arguments), int))
    some_fail = -np.expm1(log_quiet.sum(axis=0))
    return float(unit**sigma * (some_fail @ kernel.weights[:, 0]))


def laplace_exponent(
    arguments: Any, sigma: float, A: float = 1.0, theta: float | str = "1/sigma"
) -> Array:
    """Compute psi, where E[exp(-arguments @ mu(t))] = exp(-t * psi(arguments)).

    Parameters
    ----------
    arguments : array-like of shape (..., d)
        One non-negative number for each process.
    sigma : float
        The stable index, in (0, 1).
    A : float, default=1.0
        The intensity.
    theta : float or "1/sigma", default="1/sigma"
        The Levy copula's parameter, from 0 to inf.

    Returns
    -------
    ndarray of shape (...)
        The Laplace exponents.

    Examples
    --------
    >>> from skcopula.levy import laplace_exponent
    >>> laplace_exponent([[1, 0], [1, 1]], sigma=0.4).round(6)
    array([1. , 1.4])
    """
    sigma, A, coupling = check_sigma(sigma), check_intensity(A), check_theta(theta)
    arguments = read_values(arguments, "arguments")
    check_member_count(arguments.shape[-1])
    exponents = np.apply_along_axis(_laplace_exponent, -1, arguments, sigma, coupling)
    return np.asarray(A * exponents)


def prior_survival(
    T: Any, sigma: float, A: float = 1.0, theta: float | str = "1/sigma"
) -> Array:
    """Compute the prior probability that one member of each group outlives its time.

    Parameters
    ----------
    T : array-like of shape (..., d)
        One time per group, or the baseline's value there if it is not linear.
    sigma, A, theta
        As in `laplace_exponent`.

    Returns
    -------
    ndarray of shape (...)
        The joint survival.

    Examples
    --------
    >>> from skcopula.levy import prior_survival
    >>> prior_survival([[1, 0], [1, 1]], sigma=0.4).round(4)
    array([0.3679, 0.2466])
    """
    times = np.sort(read_values(T, "T"))
    check_member_count(times.shape[-1])
    # Proposition 2: S = exp(-sum_k (t_(k) - t_(k-1)) psi(e_k)), where e_k is 1 for
    # the groups whose times are t_(k) or later.
    at_risk = np.triu(np.ones((times.shape[-1],) * 2))
    rates = laplace_exponent(at_risk, sigma, A, theta)
    return np.asarray(np.exp(-np.diff(times, prepend=0.0) @ rates))


def sample_paths(
    times: Any,
    sigma: float,
    A: float = 1.0,
    theta: float | str = "1/sigma",
    *,
    n_groups: int = 2,
    n_paths: int = 1,
    n_jumps: int = 1000,
    random_state: Any = None,
) -> Array:
    """Draw paths of stable processes that a Clayton Levy copula joins.

    A path is a cumulative hazard, so ``exp(-path)`` is a survival curve from the prior.

    Parameters
    ----------
    times : array-like of shape (k,)
        Where to evaluate the paths.
    sigma, A, theta
        As in `laplace_exponent`.
    n_groups : int, default=2
        The number of processes.
    n_paths : int, default=1
        The number of independent draws.
    n_jumps : int, default=1000
        About this many of each process's largest jumps are simulated. The smaller
        ones are replaced by their mean.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    ndarray of shape (n_paths, n_groups, k)
        The paths.

    Examples
    --------
    >>> from skcopula.levy import sample_paths
    >>> sample_paths([0.5, 1, 2], sigma=0.5, theta=3.5, random_state=0).shape
    (1, 2, 3)
    """
    sigma, A = check_sigma(sigma), check_intensity(A)
    value, rng = check_theta(theta).theta(sigma), as_generator(random_state)
    grid, index = np.unique(read_values(times, "times").ravel(), return_inverse=True)
    check_member_count(check_count(n_groups, "n_groups"))
    check_size(check_count(n_paths, "n_paths") * n_groups * len(index), "The paths")
    check_size(check_count(n_jumps, "n_jumps") * n_groups, "One path's jumps")
    paths = np.zeros((n_paths, n_groups, len(grid)))
    if grid[-1] == 0:
        return paths[:, :, index]
    # The cut-off c solves t A c^-sigma / Gamma(1 - sigma) = n_jumps at the last time.
    log_cutoff = (np.log(A * grid[-1] / n_jumps) - gammaln(1 - sigma)) / sigma
    for path in paths:
        for leader in range(n_groups):
            count = rng.poisson(n_jumps)
            log_jumps = _jumps_led_by(leader, n_groups, count, sigma, value, rng)
            jumps = np.exp(np.minimum(log_jumps + log_cutoff, _LOG_HUGE))
            jumps *= log_jumps > 0  # those below the cut-off are in the mean
            steps = np.searchsorted(grid, grid[-1] * (1 - rng.random(len(jumps))))
            np.add.at(path.T, steps, jumps)
    # The jumps below c have the mean total n_jumps c sigma / (1 - sigma).
    small = n_jumps * np.exp(min(log_cutoff, _LOG_HUGE)) * sigma / (1 - sigma)
    return (paths.cumsum(axis=2) + small * (grid / grid[-1]))[:, :, index]


def _jumps_led_by(
    leader: int,
    n_groups: int,
    count: int,
    sigma: float,
    theta: float,
    rng: np.random.Generator,
) -> Array:
    """The jumps whose largest coordinate is the leader's, as logs over the cut-off.

    Each jump has one largest coordinate, so none is missed or counted twice.
    """
    shape = count, n_groups
    if theta < 1e-10:
        relative = np.full(shape, -np.inf)
    else:
        # Given one jump s, (s / z) ** (sigma * theta) is Gamma(1 + 1 / theta).
        scaled_jump = rng.standard_gamma(1 + 1 / theta, (count, 1))
        relative = np.log(rng.standard_exponential(shape) / scaled_jump)
        relative /= sigma * theta
    relative[:, leader] = 0.0
    led = relative[relative.argmax(axis=1) == leader]
    return led + rng.standard_exponential((len(led), 1)) / sigma
