"""Check for event times that are rounded coarsely enough to move the dependence.

Part of the data is fitted twice, with its times as they are and as intervals. So the
warning rests on what the rounding does to these data, and not on a rule of thumb.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.wide import Wide
from ..._data.wide_format.rounded import as_intervals
from ...exceptions import MisfitWarning
from ..fit.result import Result
from ..nonparametric.rounding_unit import find_lattice, tied_share
from .base import NO_INTERVALS, Check, Finding, Requirement

# Rounding is harmless where two events are less likely than this to tie.
_HARMLESS_TIES = 0.02
_FEWEST_EVENTS = 30
_RECORDS_REFITTED, _CLUSTERS_REFITTED = 4_000, 30
# A shift in Kendall's tau matters if it reaches the first, and the second over the root
# of the number of clusters, which is about a quarter of tau's standard error.
_LEAST_SHIFT, _LEAST_SCALED_SHIFT = 0.005, 0.15
# The same under a terminal event, where the second is about half a standard error.
_LEAST_TERMINAL_SHIFT, _LEAST_SCALED_TERMINAL_SHIFT = 0.015, 0.4


def _under_terminal(share: float, n_clusters: float) -> Finding:
    """Terminal events cannot be refitted as intervals, so the ties alone must tell.

    In simulations tau falls by up to twice the square of the chance of a tie.
    """
    least = max(_LEAST_TERMINAL_SHIFT, _LEAST_SCALED_TERMINAL_SHIFT / n_clusters**0.5)
    return Finding.unless(
        2 * share**2 >= least,
        f"The times are so coarse that two events tie {share:.0%} of the time. Under "
        "terminal= that hides the order of a row's events, and biases theta, mostly "
        "towards independence.",
        "Use finer times, or read theta as a rough figure.",
        tied_share=share,
    )


def _shift_in_tau(result: Result, unit: float, rounding: str) -> float:
    """How far Kendall's tau moves when a subsample's times are read as intervals.

    Theta alone is refitted, from its estimate. A pipeline's margins become Weibull.
    """
    dependence, outcomes = result.model.dependence, result.outcomes
    if plain := outcomes.cluster_covariates is None:
        start = replace(dependence, fixed=frozenset(dependence.names[1:]))
    else:
        start = Dependence.given(dependence.copula, {}, outcomes.max_size)
    quick = replace(result.specification, start=start, method="auto", nearby=plain)
    every = len(outcomes.time) // _RECORDS_REFITTED
    every = min(every, outcomes.n_clusters // _CLUSTERS_REFITTED)
    part = outcomes.take(slice(None, None, every | 1))
    part = replace(part, cluster_covariates=None, cluster_covariate_names=())
    fits = map(quick.fit, (part, as_intervals(part, unit, rounding)))
    before, after = ([*fit.model.dependence.derived().values()] for fit in fits)
    return float(max(np.subtract(after, before), key=abs, default=0.0))


def _rounding(result: Result) -> Finding:
    outcomes, n_clusters = result.outcomes, result.counts.clusters
    every = len(outcomes.time) // _RECORDS_REFITTED | 1
    times = outcomes.time[::every][outcomes.event[::every]][None]
    events = Wide(times, np.ones(times.shape, dtype=bool), ("",))  # as of one member
    if events.time.size < _FEWEST_EVENTS:
        return Finding(None, f"There are fewer than {_FEWEST_EVENTS} events to read.")
    share = tied_share(events)
    if result.model.terminal:
        return _under_terminal(share, n_clusters)
    if share < _HARMLESS_TIES:
        return Finding(True, figures={"tied_share": share})
    if (lattice := find_lattice(events)) is None:
        return Finding(None, "Events tie, but not at the multiples of one unit.")
    # Times off the unit's multiples are midpoints, or stand in for a recorded 0.
    unit = lattice.step
    rounding = "up" if lattice.earliest > 0.99 * unit else "nearest"
    shift = _shift_in_tau(result, unit, rounding)
    return Finding.unless(
        abs(shift) >= max(_LEAST_SHIFT, _LEAST_SCALED_SHIFT / n_clusters**0.5),
        f"The event times are rounded to steps of {unit:.4g}, which is coarse enough "
        f"to move theta: as intervals they give a Kendall's tau about {abs(shift):.3f} "
        f"{'higher' if shift > 0 else 'lower'}.",
        f"Fit from_rounded(X, unit={unit:.10g}, rounding={rounding!r}), with the rule "
        "by which they were rounded: 'up', 'down' or 'nearest'. In a long table, pass "
        "the intervals as time=('lower', 'upper').",
        tied_share=share,
        tau_shift=shift,
    )


_REQUIREMENTS = (
    NO_INTERVALS,
    Requirement(
        lambda result: result.model.dependence.estimated[:1].any(),
        "Theta is not estimated.",
    ),
    Requirement(
        lambda result: result.model.terminal or result.has_full_likelihood,
        "Kaplan-Meier and Cox margins read tied times as intervals already.",
    ),
    Requirement(
        lambda result: result.model.terminal or result.model.copula.continuous,
        "This copula reads ties as common shocks.",
    ),
)
ROUNDING = Check("rounding", _rounding, _REQUIREMENTS, MisfitWarning)
