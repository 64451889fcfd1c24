"""Integrate over a frailty whose density is costly, but whose moments are known.

With y = log z, the moments M(c + it) = E[z^(c + it)] are the Fourier transform of the
tilted density exp(c y) f(y). A cluster's likelihood h(y) is smooth, so by Parseval's
identity only the low frequencies count in

    E[h] = the integral of exp(c y) f(y) times exp(-c y) h(y)

One fast Fourier transform gives the density without its high frequencies, and the
trapezoid rule is then exact. Such a density can dip below 0: its "shares" give the
means of smooth functions, and are no probabilities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.fft import irfft, next_fast_len

from ..._utils import Array, chunks
from ..likelihood_terms import Params, take_params
from ..numerics.adaptive_quadrature import NODES_PER_PANEL, owned_log_sum
from ..numerics.log_scale import TINY, log_sum_exp
from .base import Density, Evidence, Posterior

# Tails are cut where their logs have fallen this far.
_DEPTH = 37.0
_MOST_NODES = 2**16
# The density errs by 1e-15 of its peak. A posterior must lie where it has this share.
_LEAST_DENSITY = 1e-5

# From the parameters and complex powers p: log E[z^p], and its derivatives in them.
LogMoment = Callable[[Params, Array], tuple[Array, Sequence[Array]]]


def _ranges(evidence: Evidence, tilt: float) -> tuple[Array, Array]:
    """The ends in log z of each tilted likelihood, if its cluster has a failure."""
    count, given = np.maximum(evidence.n_failures, 1), evidence.repeats > 0
    rises = evidence.log_rises + np.log(np.maximum(evidence.repeats, TINY))
    rises = np.where(given, rises, -np.inf)
    low = -log_sum_exp(np.vstack([evidence.log_s, rises]))[0]
    high = np.log(2 * count + 60) - evidence.log_s
    # Without events, the likelihood is flat at most once every failure is certain.
    certain = 4 - evidence.log_rises.min(axis=0, where=given, initial=np.inf)
    fading = np.where(evidence.n_events == 0, certain + _DEPTH / tilt, np.inf)
    low -= 1 + _DEPTH / (count - tilt)
    return low, np.maximum(np.minimum(high, fading), low + 1)


def posterior_by_moments(
    log_moment: LogMoment, tilt: float, params: Params, evidence: Evidence
) -> tuple[Posterior, Array] | None:
    """The posteriors, and the mask of those that are accurate; None if none can be.

    The tilt c is at most 1/2, and the moments are finite between the powers 0 and 2 c.
    """
    low, high = _ranges(evidence, tilt)
    # Past this frequency, a gamma likelihood of so many failures has 1e-14 left.
    step = np.pi / (np.sqrt(60 * evidence.n_failures.max()) + 15)
    # The transform repeats the density, at a distance that its tails must not bridge.
    sizes = (np.maximum(-low, high) + _DEPTH / tilt) / step
    if not (usable := (evidence.n_failures > 0) & (sizes < _MOST_NODES)).any():
        return None
    size = 2 * next_fast_len(int(sizes[usable].max() / 2) + 1, real=True)
    first = np.floor(np.where(usable, low, 0.0) / step).astype(np.intp)
    n_rows = np.where(usable, high - low, 0.0) // (step * NODES_PER_PANEL) + 2
    owner = np.repeat(np.arange(len(low)), n_rows.astype(np.intp))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    index = (first[owner] + NODES_PER_PANEL * rank)[:, None] + np.arange(
        NODES_PER_PANEL
    )

    powers = tilt - 2j * np.pi / (size * step) * np.arange(size // 2 + 1)
    fields, peak = np.empty((1 + len(params), *index.shape)), np.empty(len(low))
    shared = not any(np.ndim(value) for value in params)
    for part in [slice(0, len(low))] if shared else chunks(len(low), 8 * size):
        logs, d_logs = log_moment(take_params(params, (part, None)), powers[None])
        moments = np.exp(logs)
        masses = irfft([moments, *(moments * d_log for d_log in d_logs)])
        rows = slice(*np.searchsorted(owner, [part.start, part.stop]))
        which = 0 if shared else owner[rows, None] - part.start
        fields[:, rows] = masses[:, which, index[rows] % size]
        peak[part] = masses[0].max(axis=1)

    log_z, mass = step * index, np.where(fields[0] == 0, TINY, fields[0])
    tilted = evidence.log_likelihood(owner, log_z) - tilt * log_z
    log_scale = owned_log_sum(owner, tilted, len(low))
    shares = mass * np.exp(np.maximum(tilted - log_scale[owner, None], -600))
    total = np.bincount(owner, shares.sum(axis=1))
    accurate = usable & (total > _LEAST_DENSITY * peak)
    total[~accurate] = 1.0
    shares *= (accurate / total)[owner, None]
    zeros = np.zeros(index.shape)  # no mean reads the density itself
    density = Density(log_z, zeros, [zeros] * len(params), list(fields[1:] / mass))
    return Posterior(log_scale + np.log(total), owner, shares, density), accurate


def with_clusters(whole: Posterior, clusters: Array, part: Posterior) -> Posterior:
    """Put in the posteriors of clusters whose shares are 0 so far."""
    log_total = whole.log_total.copy()
    log_total[clusters] = part.log_total
    pairs: Any = zip(whole.density, part.density, strict=True)
    density = Density._make(np.concatenate(pair, axis=-2) for pair in pairs)
    owner = np.append(whole.owner, clusters[part.owner])
    return Posterior(log_total, owner, np.vstack([whole.shares, part.shares]), density)
