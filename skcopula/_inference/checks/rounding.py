"""Notice event times that are rounded coarsely enough to move the dependence.

Part of the data is fitted twice, with its times as they are and as intervals. So the
warning rests on what the rounding does to these data, and not on a rule of thumb.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.outcomes import Outcomes
from ..._data.wide import Wide
from ..._data.wide_format.rounded import as_intervals
from ..fit.result import Result
from ..fit.specification import FitSpecification
from ..nonparametric.rounding_unit import find_lattice, tied_share
from ..uncertainty.replicates import quietly

# Rounding is harmless where two events are less likely than this to tie.
_HARMLESS_TIES = 0.02
_FEWEST_EVENTS = 30
_RECORDS_REFITTED, _CLUSTERS_REFITTED = 4_000, 30
# A shift in Kendall's tau matters if it reaches the first, and the second over the root
# of the number of clusters, which is about a quarter of tau's standard error.
_LEAST_SHIFT, _LEAST_SCALED_SHIFT = 0.005, 0.15
# The same under a terminal event, where the second is about half of tau's error.
_LEAST_TERMINAL_SHIFT, _LEAST_SCALED_TERMINAL_SHIFT = 0.015, 0.4


def _some_events(outcomes: Outcomes) -> Wide:
    """Evenly spaced event times, as those of one member."""
    every = len(outcomes.time) // _RECORDS_REFITTED | 1
    times = outcomes.time[::every][outcomes.event[::every]][None]
    return Wide(times, np.ones(times.shape, dtype=bool), ("",))


def _under_terminal(result: Result) -> str:
    """Terminal events cannot be refitted as intervals, so the ties alone must tell.

    In simulations tau falls by up to twice the square of the chance of a tie.
    """
    events = _some_events(result.outcomes)
    if events.time.size < _FEWEST_EVENTS:
        return ""
    share, root = tied_share(events), np.sqrt(result.counts.clusters)
    if 2 * share**2 < max(_LEAST_TERMINAL_SHIFT, _LEAST_SCALED_TERMINAL_SHIFT / root):
        return ""
    return (
        f"The times are so coarse that two events tie {share:.0%} of the time. Under "
        "terminal= that hides the order of a row's events, and biases theta, mostly "
        "towards independence. Use finer times, or read theta as a rough figure."
    )


def _find_rounding(outcomes: Outcomes) -> tuple[float, str] | None:
    """The unit and the likely rule, if the event times are coarse."""
    events = _some_events(outcomes)
    if events.time.size < _FEWEST_EVENTS or tied_share(events) < _HARMLESS_TIES:
        return None
    if (lattice := find_lattice(events)) is None:
        return None
    # Times off the unit's multiples are midpoints, or stand in for a recorded 0.
    whole = lattice.earliest > 0.99 * lattice.step
    return lattice.step, "up" if whole else "nearest"


def _quick_specification(result: Result) -> FitSpecification:
    """One that moves theta alone, from its estimate. Staged margins become Weibull."""
    dependence, outcomes = result.model.dependence, result.outcomes
    plain = outcomes.cluster_covariates is None
    if plain:
        start = replace(dependence, fixed=frozenset(dependence.names[1:]))
    else:
        start = Dependence.given(dependence.copula, {}, outcomes.max_size)
    return replace(result.specification, start=start, method="auto", nearby=plain)


def _shift_in_tau(result: Result, unit: float, rounding: str) -> float:
    outcomes, specification = result.outcomes, _quick_specification(result)
    every = min(
        len(outcomes.time) // _RECORDS_REFITTED,
        outcomes.n_clusters // _CLUSTERS_REFITTED,
    )
    part = outcomes.take(slice(None, None, every | 1))
    part = replace(part, cluster_covariates=None, cluster_covariate_names=())
    try:
        with quietly():
            fits = (
                specification.fit(part),
                specification.fit(as_intervals(part, unit, rounding)),
            )
    except ValueError:  # these margins take no intervals, or the part has no estimate
        return 0.0
    before, after = (
        np.array([*fit.model.dependence.derived().values()]) for fit in fits
    )
    return float(max(after - before, key=abs, default=0.0))


def coarse_rounding(result: Result) -> str:
    """What rounding does to a fit's theta; empty if it does nothing that matters."""
    model, outcomes = result.model, result.outcomes
    if outcomes.upper is not None or not model.dependence.estimated[:1].any():
        return ""
    if model.terminal:
        return _under_terminal(result)
    # Steps read ties as intervals by themselves.
    if not (result.has_density and model.copula.continuous):
        return ""
    if (found := _find_rounding(outcomes)) is None:
        return ""
    shift, (unit, rounding) = _shift_in_tau(result, *found), found
    least = max(_LEAST_SHIFT, _LEAST_SCALED_SHIFT / np.sqrt(result.counts.clusters))
    if not abs(shift) >= least:
        return ""
    return (
        f"The event times are rounded to steps of {unit:.4g}, which is coarse enough "
        f"to move theta: as intervals they give a Kendall's tau about {abs(shift):.3f} "
        f"{'higher' if shift > 0 else 'lower'}. Fit from_rounded(X, unit={unit:.10g}, "
        f"rounding={rounding!r}), with the rule by which they were rounded: 'up', "
        "'down' or 'nearest'. In a long table, pass the intervals as "
        "time=('lower', 'upper')."
    )
