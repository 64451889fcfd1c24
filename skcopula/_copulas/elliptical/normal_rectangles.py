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

# The most that the length of a narrow range may be, times its residual.
_NARROW = 0.15


def _given_singles(groups: Groups) -> tuple[Rectangle, Array]:
    rect = between(groups.lower, None)
    if groups.upper is not None:  # often few have an upper end, which costs much more
        at = ..., np.flatnonzero((groups.upper < FAR / 1e10).any(axis=0))
        part = between(groups.lower[at], groups.upper[at])
        d_upper = np.zeros(rect.value.shape)
        rect.value[at], rect.d_lower[at], d_upper[at] = part[:3]
        rect = rect._replace(d_upper=d_upper)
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


def with_narrow_ranges(groups: Groups, strongest: Array) -> Groups:
    """Mark as exact the ranges that are narrow, such as days. They keep both ends.

    A range of length h has the probability h times the density at its middle of the
    variate plus a uniform error, and `exchangeable_rectangle` takes a normal error of
    that variance. That is wrong by a share h^4 (x^4 - 6 x^2 + 3) / 2880, with h and the
    residual x in standard deviations given the others. Here that is about 1e-9 at most.
    """
    if groups.upper is None:
        return groups
    assert groups.exact is not None
    lower, upper = groups.lower, np.where(groups.exact, groups.lower, groups.upper)
    latest = np.maximum.reduceat(lower, groups.starts)
    apart = np.maximum(latest - np.minimum.reduceat(upper, groups.starts), 0.0)
    scale = np.sqrt(1 - strongest)
    residual = groups.spread(4 + apart / scale) + np.abs(lower)  # a generous one
    narrow = (upper - lower) * residual < groups.spread(_NARROW * scale)
    return replace(groups, exact=groups.exact | narrow & (upper > lower))


def _narrow(groups: Groups) -> Array:
    """The places of the variates that `with_narrow_ranges` has marked."""
    if groups.upper is None or groups.exact is None:
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(groups.exact & (groups.upper < FAR / 1e10))


def exchangeable_rectangle(groups: Groups, rho: Array) -> Rectangle:
    """The rectangle probability of equally correlated variates.

    The k exact ones, with the sum T and the scatter S about their mean, have the log
    density below, where a = 1 - rho and b = 1 + (k - 1) rho:

        -(k log(2 pi) + (k - 1) log a + log b + S / a + T^2 / (k b)) / 2

    Given them, the rest are normal with the mean rho T / b, the variance
    a (1 + k rho) / b and the correlation rho / (1 + k rho).

    The middle of a narrow range of length h counts in k, T and S with the weight
    q = a / (a + h^2 / 12), and adds log(h sqrt(q)). It counts fully in the powers of
    2 pi and a.
    """
    exact, narrow = groups.exact, _narrow(groups)
    assert exact is not None
    known, weight = np.where(exact, groups.lower, 0.0), exact.astype(float)
    n_known = count = groups.total(weight)
    across = 1 - rho
    if narrow.size:
        assert groups.upper is not None
        owner = groups.spread(np.arange(len(rho)))[narrow]
        length = groups.upper[narrow] - groups.lower[narrow]
        known[narrow] += length / 2
        weight[narrow] = q = 1 / (1 + length * length / (12 * across[owner]))
        count = groups.total(weight)
    total = groups.total(weight * known)
    centre = total / np.maximum(count, 0.5)
    deviation = known - groups.spread(centre)
    scatter = groups.total(weight * deviation * deviation)
    # The exact variates' correlation matrix has the eigenvalues `across` and `along`.
    along = 1 + (count - 1) * rho
    log_determinant = (n_known - 1) * np.log(across) + np.log(along)
    exponent = log_determinant + scatter / across + total * centre / along
    value = -n_known * LOG_ROOT_2PI - 0.5 * exponent
    d_along = 0.5 * (total * centre / along - 1) / along
    d_rho = (count - 1) * d_along + 0.5 * (n_known - 1 - scatter / across) / across
    d_total, d_count = -centre / along, rho * d_along + 0.5 * centre * centre / along
    d_lower = -deviation / groups.spread(across)
    d_upper = None if groups.upper is None else np.zeros(len(exact))

    some, where = n_known < groups.sizes, np.flatnonzero(~exact)
    if where.size:
        sizes = (groups.sizes - n_known.astype(np.intp))[some]
        rest = Groups(sizes, groups.lower[where], take(groups.upper, where))
        rect = _given_exact(rest, rho[some], count[some], total[some])
        parts = rect.value, *rect.d_params
        for whole, part in zip((value, d_rho, d_count, d_total), parts, strict=True):
            whole[some] += part
    d_lower += groups.spread(d_total)
    if narrow.size:
        assert d_upper is not None
        d_q = 0.5 / q - 0.5 * deviation[narrow] ** 2 / across[owner]
        d_q += d_count[owner] + d_total[owner] * known[narrow]
        value += np.bincount(owner, np.log(length * np.sqrt(q)), len(rho))
        d_rho -= np.bincount(owner, d_q * q * (1 - q), len(rho)) / across
        d_length = 1 / length - d_q * q * q * length / (6 * across[owner])
        d_end = q * d_lower[narrow] / 2
        d_lower[narrow], d_upper[narrow] = d_end - d_length, d_end + d_length
    if where.size:
        d_lower[where] = rect.d_lower
        if d_upper is not None:
            d_upper[where] = rect.d_upper
    return Rectangle(value, d_lower, d_upper, [d_rho])


def _given_exact(rest: Groups, rho: Array, count: Array, total: Array) -> Rectangle:
    """The probability of the other variates. Its parameters are rho, k and T."""
    across, along, wider = 1 - rho, 1 + (count - 1) * rho, 1 + count * rho
    scale = np.sqrt(across * wider / along)
    rest = rest.standardized(rho * total / along, scale)
    rect = censored_rectangle(rest, rho / wider)
    stretch, d_upper = rect.d_lower * rest.lower, None
    if rest.upper is not None:
        stretch += rect.d_upper * rest.upper
        d_upper = rect.d_upper / rest.spread(scale)
    d_mean, d_log_variance = -rest.total(rect.d_shift) / scale, -rest.total(stretch) / 2
    direct = d_mean * total / along**2 + rect.d_params[0] / wider**2
    d_rho = direct + d_log_variance * (count / wider - 1 / across - (count - 1) / along)
    d_count = -rho * rho * (direct + d_log_variance / (wider * along))
    d_params = [d_rho, d_count, d_mean * rho / along]
    return Rectangle(rect.value, rect.d_lower / rest.spread(scale), d_upper, d_params)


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
    groups = with_narrow_ranges(groups, rho + (1 - rho) * partial)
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
