"""Rectangle probabilities of normal variates with one correlation, or two nested."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._utils import Array, chunks, take
from .normal import FAR, LOG_ROOT_2PI, Rectangle, between, log_density, quadrant, tail
from .normal_factor import (
    Groups,
    blank_rectangle,
    factor_posterior,
    fill_rectangle,
    integrate_factor,
)


def _given_singles(groups: Groups) -> tuple[Rectangle, Array]:
    rect = between(groups.lower, groups.upper)
    squares = groups.total(rect.d_shift**2)
    return rect._replace(value=groups.total(rect.value)), squares


def _integrated(groups: Groups, rho: Array) -> Rectangle:
    """The probability by quadrature. Only pairs may have a negative rho."""
    if not (negative := rho < 0).any():
        return integrate_factor(groups, rho, _given_singles)
    # Mirror the first of the two, which turns the correlation's sign.
    first = groups.starts[negative]
    lower = groups.lower.copy()
    upper = np.full(len(lower), FAR) if groups.upper is None else groups.upper.copy()
    lower[first], upper[first] = -upper[first], -lower[first]
    mirrored = Groups(groups.sizes, lower, upper)
    rect = integrate_factor(mirrored, np.abs(rho), _given_singles)
    d_lower, d_upper = rect.d_lower, rect.d_upper
    d_lower[first], d_upper[first] = -d_upper[first], -d_lower[first]
    rect.d_params[0][negative] *= -1
    return rect._replace(d_upper=None) if groups.upper is None else rect


def _pair_of_ranges(groups: Groups, rho: Array) -> tuple[Rectangle, Array]:
    """The probability of pairs from their corners, and which are accurate."""
    lower = groups.lower.reshape(-1, 2).T
    rect, accurate = quadrant(lower, rho)
    if groups.upper is None:
        return rect._replace(d_lower=rect.d_lower.T.ravel()), accurate
    # All is relative to the first corner, which is the largest.
    ends = np.array([lower, groups.upper.reshape(-1, 2).T])
    share, d_rho, d_ends = (np.ones(len(rho)), rect.d_params[0], np.zeros(ends.shape))
    d_ends[0] = rect.d_lower
    for first, second in ((0, 1), (1, 0), (1, 1)):
        corner = np.array([ends[first, 0], ends[second, 1]])
        real = np.flatnonzero(accurate & (corner.max(axis=0) < FAR / 1e10))
        part, fine = quadrant(corner[:, real], rho[real])
        accurate[real] = fine
        weight = (-1) ** (first + second) * np.exp(part.value - rect.value[real])
        share[real] += weight
        d_rho[real] += weight * part.d_params[0]
        d_ends[first, 0, real] += weight * part.d_lower[0]
        d_ends[second, 1, real] += weight * part.d_lower[1]
    accurate &= share > 1e-3
    share[~accurate] = 1.0
    d_lower, d_upper = (d_ends / share).swapaxes(1, 2).reshape(2, -1)
    value = rect.value + np.log(share)
    return Rectangle(value, d_lower, d_upper, [d_rho / share]), accurate


def censored_rectangle(groups: Groups, rho: Array) -> Rectangle:
    """The probability of equally correlated variates, none of which is exact."""
    rect, left = blank_rectangle(groups), groups.sizes > 1
    if (alone := ~left).any():
        subset, where = groups.take(alone)
        fill_rectangle(rect, alone, where, between(subset.lower, subset.upper))
    if (paired := groups.sizes == 2).any():
        subset, where = groups.take(paired)
        part, accurate = _pair_of_ranges(subset, rho[paired])
        fill_rectangle(rect, paired, where, part)
        left[paired] = ~accurate
    if left.any():
        subset, where = groups.take(left)
        fill_rectangle(rect, left, where, _integrated(subset, rho[left]))
    return rect


def censored_pairs(lower: Array, rho: Array) -> Rectangle:
    """`censored_rectangle` for the (2, n) lower ends of right-censored pairs."""
    return censored_rectangle(Groups(np.full(len(rho), 2), lower.T.ravel()), rho)


def exchangeable_rectangle(groups: Groups, rho: Array) -> Rectangle:
    """The rectangle probability of equally correlated variates.

    The k exact ones, with the sum T and the scatter S about their mean, have the log
    density below, where a = 1 - rho and b = 1 + (k - 1) rho:

        -(k log(2 pi) + (k - 1) log a + log b + S / a + T^2 / (k b)) / 2

    Given them, the rest are normal with the mean rho T / b, the variance
    a (1 + k rho) / b and the correlation rho / (1 + k rho).
    """
    exact = groups.exact
    assert exact is not None
    count = groups.total(exact.astype(np.intp))
    known = np.where(exact, groups.lower, 0.0)
    total = groups.total(known)
    centre = total / np.maximum(count, 1)
    deviation = (known - groups.spread(centre)) * exact
    scatter = groups.total(deviation * deviation)
    # The exact variates' correlation matrix has these two eigenvalues.
    across, along = 1 - rho, 1 + (count - 1) * rho
    log_determinant = (count - 1) * np.log(across) + np.log(along)
    exponent = log_determinant + scatter / across + total * centre / along
    value = -count * LOG_ROOT_2PI - 0.5 * exponent
    d_along = 1 / across - 1 / along + total * centre / along**2
    d_rho = 0.5 * ((count - 1) * d_along - scatter / across**2)
    d_lower = -deviation / groups.spread(across) - groups.spread(centre / along)
    d_upper = None if groups.upper is None else np.zeros(len(exact))
    if not (some := count < groups.sizes).any():
        return Rectangle(value, d_lower, d_upper, [d_rho])

    where = np.flatnonzero(~exact)
    sizes = (groups.sizes - count)[some]
    rho, count, total = rho[some], count[some], total[some]
    across, along = across[some], along[some]
    wider = 1 + count * rho
    scale = np.sqrt(across * wider / along)
    rest = Groups(sizes, groups.lower[where], take(groups.upper, where))
    rest = rest.standardized(rho * total / along, scale)
    rect = censored_rectangle(rest, rho / wider)
    shift, stretch = rect.d_lower, rect.d_lower * rest.lower
    if d_upper is not None:
        shift, stretch = (shift + rect.d_upper, stretch + rect.d_upper * rest.upper)
        d_upper[where] = rect.d_upper / rest.spread(scale)
    d_mean = -rest.total(shift) / scale
    d_log_variance = count / wider - 1 / across - (count - 1) / along
    value[some] += rect.value
    d_moments = d_mean * total / along**2 - 0.5 * rest.total(stretch) * d_log_variance
    d_rho[some] += d_moments + rect.d_params[0] / wider**2
    d_total = np.zeros(len(some))
    d_total[some] = d_mean * rho / along
    d_lower += groups.spread(d_total)
    d_lower[where] = rect.d_lower / rest.spread(scale)
    return Rectangle(value, d_lower, d_upper, [d_rho])


def pair_rectangle(z: Array, exact: Array, rho: Any) -> Rectangle:
    """`exchangeable_rectangle`, in fewer passes, for (2, n) lower ends alone."""
    swapped = exact[1] & ~exact[0]
    first, second = np.where(swapped, z[1], z[0]), np.where(swapped, z[0], z[1])
    variance = (1 - rho) * (1 + rho)
    scale = np.sqrt(variance)
    residual = (second - rho * first) / scale
    # The second variate given the first: a density, or else a chance.
    both = exact[0] & exact[1]
    value, fall = log_density(residual) - np.log(scale), residual.copy()
    one = np.flatnonzero(exact[0] ^ exact[1])
    value[one], fall[one] = tail(residual[one])
    value += log_density(first)
    d_second = -fall / scale
    d_first = -first - rho * d_second
    d_rho = (both - fall * residual) * (rho / variance) - d_second * first
    d_z = np.array([d_first, d_second])
    d_z = np.where(swapped, d_z[::-1], d_z)
    if (neither := np.flatnonzero(~(exact[0] | exact[1]))).size:
        rect = censored_pairs(z[:, neither], np.broadcast_to(rho, len(value))[neither])
        value[neither], d_rho[neither] = rect.value, rect.d_params[0]
        d_z[:, neither] = rect.d_lower.reshape(-1, 2).T
    return Rectangle(value, d_z, None, [d_rho])


def _given_subgroups(groups: Groups) -> tuple[Rectangle, Array]:
    assert groups.opens is not None and groups.inner_rho is not None
    assert groups.exact is not None
    n_nodes, n_variates = groups.lower.shape
    firsts = np.flatnonzero(groups.opens)
    subgroups = Groups(
        np.tile(np.diff(firsts, append=n_variates), n_nodes),
        groups.lower.ravel(),
        None if groups.upper is None else groups.upper.ravel(),
        np.tile(groups.exact, n_nodes),
    )
    rect = exchangeable_rectangle(subgroups, np.tile(groups.inner_rho[firsts], n_nodes))
    squares = subgroups.total(rect.d_shift) ** 2
    parts = np.array([rect.value, rect.d_params[0], squares])
    value, d_inner, squares = np.add.reduceat(
        parts.reshape(3, n_nodes, -1), np.searchsorted(firsts, groups.starts), axis=-1
    )
    d_upper = None if rect.d_upper is None else rect.d_upper.reshape(n_nodes, -1)
    d_lower = rect.d_lower.reshape(n_nodes, -1)
    return Rectangle(value, d_lower, d_upper, [d_inner]), squares


def nested_rectangle(groups: Groups, rho: Array, partial: Array) -> Rectangle:
    """The probability of variates in subgroups, which `groups.opens` delimits.

    Subgroups have the correlation rho, and the variates in one have the correlation
    `partial` given the factor that all share.
    """
    assert groups.exact is not None
    n_exact = groups.total(groups.exact.astype(float))
    groups = replace(groups, inner_rho=groups.spread(partial))
    rect = integrate_factor(groups, rho, _given_subgroups)
    # Densities were taken on the residuals' scale.
    value = rect.value - 0.5 * n_exact * np.log1p(-rho)
    d_between, d_within = rect.d_params
    d_params = [d_between + (1 - partial) * d_within, (1 - rho) * d_within]
    return rect._replace(value=value, d_params=d_params)


def nested_conditional(
    groups: Groups, rho: Array, partial: Array, asked: Array, later: Array
) -> Array | None:
    """The log chance that t variates exceed (k, t) values, each given its group.

    A group's variates share the posterior of its factor, so the cost is linear in them.
    The answer is None where `factor_posterior` has none.
    """
    groups = replace(groups, inner_rho=groups.spread(partial))
    if (posterior := factor_posterior(groups, rho, _given_subgroups)) is None:
        return None
    nodes, log_shares = posterior
    assert groups.opens is not None
    firsts = np.flatnonzero(groups.opens)
    subgroups = replace(groups, sizes=np.diff(firsts, append=len(groups.lower)))
    result = np.empty(later.shape)
    for part in chunks(len(asked), len(nodes) * subgroups.sizes.max()):
        group = np.searchsorted(groups.starts, asked[part], side="right") - 1
        subgroup = np.searchsorted(firsts, asked[part], side="right") - 1
        copies = subgroups.copies(subgroup)
        moved = copies.starts + asked[part] - firsts[subgroup]
        shift = np.sqrt(rho[group]) * nodes[:, group], np.sqrt(1 - rho[group])
        now = _given_subgroups(copies.standardized(*shift))[0].value
        for row, values in zip(result, later, strict=True):
            copies.lower[moved] = values[part]
            then = _given_subgroups(copies.standardized(*shift))[0].value
            row[part] = logsumexp(log_shares[:, group] + then - now, axis=0)
    return result
