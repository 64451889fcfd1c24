"""Simulate dependent stable processes from their largest jumps."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaln

from .._data.size_limits import check_member_count, check_size
from .._models.ntr.process.parameters import check_intensity, check_sigma, check_theta
from .._utils import Array, as_generator, check_count
from ._prior import read_values

_LOG_HUGE = 600.0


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
        relative = np.log(rng.standard_exponential(shape) / scaled_jump) / (
            sigma * theta
        )
    relative[:, leader] = 0.0
    led = relative[relative.argmax(axis=1) == leader]
    return led + rng.standard_exponential((len(led), 1)) / sigma
