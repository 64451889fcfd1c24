"""Boxes of standard normal variates with one correlation, or with two nested ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._utils import Array, chunks, take
from .normal import FAR, LOG_ROOT_2PI, Rectangle, between, log_density, quadrant, tail
from .normal_factor import (
    Groups,
    blank_box,
    factor_posterior,
    fill_box,
    integrate_factor,
)


def _given_singles(groups: Groups) -> tuple[Rectangle, Array]:
    box = between(groups.lower, groups.upper)
    shift = box.d_lower if box.d_upper is None else box.d_lower + box.d_upper
    return box._replace(value=groups.total(box.value)), groups.total(shift * shift)


def _integrated(groups: Groups, rho: Array) -> Rectangle:
    """The box of ranges by quadrature. Only pairs may have a negative rho."""
    if not (negative := rho < 0).any():
        return integrate_factor(groups, rho, _given_singles)
    # Mirror the first of the two, which turns the correlation's sign.
    first = groups.starts[negative]
    lower = groups.lower.copy()
    upper = np.full(len(lower), FAR) if groups.upper is None else groups.upper.copy()
    lower[first], upper[first] = -upper[first], -lower[first]
    mirrored = Groups(groups.sizes, lower, upper)
    box = integrate_factor(mirrored, np.abs(rho), _given_singles)
    box.d_lower[first], box.d_upper[first] = -box.d_upper[first], -box.d_lower[first]
    box.d_params[0][negative] *= -1
    return box._replace(d_upper=None) if groups.upper is None else box


def _pair_of_ranges(groups: Groups, rho: Array) -> tuple[Rectangle, Array]:
    """The box of pairs from its corners, and the mask of those that are accurate."""
    lower = groups.lower.reshape(-1, 2).T
    box, accurate = quadrant(lower, rho)
    if groups.upper is None:
        return box._replace(d_lower=box.d_lower.T.ravel()), accurate
    # All is relative to the first corner, which is the largest.
    ends = np.array([lower, groups.upper.reshape(-1, 2).T])
    share, d_rho, d_ends = np.ones(len(rho)), box.d_params[0], np.zeros(ends.shape)
    d_ends[0] = box.d_lower
    for first, second in ((0, 1), (1, 0), (1, 1)):
        corner = np.array([ends[first, 0], ends[second, 1]])
        real = np.flatnonzero(accurate & (corner.max(axis=0) < FAR / 1e10))
        own, fine = quadrant(corner[:, real], rho[real])
        accurate[real] = fine
        weight = (-1) ** (first + second) * np.exp(own.value - box.value[real])
        share[real] += weight
        d_rho[real] += weight * own.d_params[0]
        d_ends[first, 0, real] += weight * own.d_lower[0]
        d_ends[second, 1, real] += weight * own.d_lower[1]
    accurate &= share > 1e-3
    share[~accurate] = 1.0
    d_lower, d_upper = (d_ends / share).swapaxes(1, 2).reshape(2, -1)
    return Rectangle(
        box.value + np.log(share), d_lower, d_upper, [d_rho / share]
    ), accurate


def ranges_box(groups: Groups, rho: Array) -> Rectangle:
    """The box of equally correlated variates, none of which is exact."""
    box, left = blank_box(groups), groups.sizes > 1
    if (alone := ~left).any():
        own, where = groups.take(alone)
        fill_box(box, alone, where, between(own.lower, own.upper))
    if (paired := groups.sizes == 2).any():
        own, where = groups.take(paired)
        part, accurate = _pair_of_ranges(own, rho[paired])
        fill_box(box, paired, where, part)
        left[paired] = ~accurate
    if left.any():
        own, where = groups.take(left)
        fill_box(box, left, where, _integrated(own, rho[left]))
    return box


def exchangeable_box(groups: Groups, rho: Array) -> Rectangle:
    """The box of equally correlated variates.

    Given the exact ones, the rest are again normal and equally correlated.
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
    value = -count * LOG_ROOT_2PI - 0.5 * (
        (count - 1) * np.log(across)
        + np.log(along)
        + scatter / across
        + total * centre / along
    )
    d_rho = 0.5 * (
        (count - 1) * (1 / across - 1 / along + total * centre / along**2)
        - scatter / across**2
    )
    d_lower = -deviation / groups.spread(across) - groups.spread(centre / along)
    d_upper = None if groups.upper is None else np.zeros(len(exact))
    if not (some := count < groups.sizes).any():
        return Rectangle(value, d_lower, d_upper, [d_rho])

    where = np.flatnonzero(~exact)
    sizes = (groups.sizes - count)[some]
    rho, count, total, across, along = (
        own[some] for own in (rho, count, total, across, along)
    )
    wider = 1 + count * rho
    scale = np.sqrt(across * wider / along)
    rest = Groups(sizes, groups.lower[where], take(groups.upper, where))
    rest = rest.standardized(rho * total / along, scale)
    box = ranges_box(rest, rho / wider)
    shift, stretch = box.d_lower, box.d_lower * rest.lower
    if d_upper is not None:
        shift, stretch = shift + box.d_upper, stretch + box.d_upper * rest.upper
        d_upper[where] = box.d_upper / rest.spread(scale)
    d_mean = -rest.total(shift) / scale
    d_log_variance = count / wider - 1 / across - (count - 1) / along
    value[some] += box.value
    d_rho[some] += (
        d_mean * total / along**2
        - 0.5 * rest.total(stretch) * d_log_variance
        + box.d_params[0] / wider**2
    )
    d_total = np.zeros(len(some))
    d_total[some] = d_mean * rho / along
    d_lower += groups.spread(d_total)
    d_lower[where] = box.d_lower / rest.spread(scale)
    return Rectangle(value, d_lower, d_upper, [d_rho])


def pair_box(z: Array, exact: Array, rho: Any) -> Rectangle:
    """`exchangeable_box` for (2, n) variates without upper ends, in fewer passes."""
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
    d_z = np.array(
        [np.where(swapped, d_second, d_first), np.where(swapped, d_first, d_second)]
    )
    if (neither := np.flatnonzero(~(exact[0] | exact[1]))).size:
        groups = Groups(np.full(len(neither), 2), z[:, neither].T.ravel())
        box = ranges_box(groups, np.broadcast_to(rho, len(value))[neither])
        value[neither], d_rho[neither] = box.value, box.d_params[0]
        d_z[:, neither] = box.d_lower.reshape(-1, 2).T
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
    box = exchangeable_box(subgroups, np.tile(groups.inner_rho[firsts], n_nodes))
    shift = box.d_lower if box.d_upper is None else box.d_lower + box.d_upper
    own = np.array([box.value, box.d_params[0], subgroups.total(shift) ** 2])
    value, d_inner, squares = np.add.reduceat(
        own.reshape(3, n_nodes, -1), np.searchsorted(firsts, groups.starts), axis=-1
    )
    d_upper = None if box.d_upper is None else box.d_upper.reshape(n_nodes, -1)
    return Rectangle(
        value, box.d_lower.reshape(n_nodes, -1), d_upper, [d_inner]
    ), squares


def nested_box(groups: Groups, rho: Array, partial: Array) -> Rectangle:
    """The box of variates in subgroups, which `groups.opens` marks.

    Subgroups have the correlation rho, and the variates in one have the correlation
    `partial` given the factor that all share.
    """
    assert groups.exact is not None
    n_exact = groups.total(groups.exact.astype(float))
    groups = replace(groups, inner_rho=groups.spread(partial))
    box = integrate_factor(groups, rho, _given_subgroups)
    # Densities were taken on the residuals' scale.
    value = box.value - 0.5 * n_exact * np.log1p(-rho)
    d_between, d_within = box.d_params
    d_params = [d_between + (1 - partial) * d_within, (1 - rho) * d_within]
    return box._replace(value=value, d_params=d_params)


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
        own = subgroups.copies(subgroup)
        moved = own.starts + asked[part] - firsts[subgroup]
        shift = np.sqrt(rho[group]) * nodes[:, group], np.sqrt(1 - rho[group])
        now = _given_subgroups(own.standardized(*shift))[0].value
        for row, values in zip(result, later, strict=True):
            own.lower[moved] = values[part]
            then = _given_subgroups(own.standardized(*shift))[0].value
            row[part] = logsumexp(log_shares[:, group] + then - now, axis=0)
    return result
