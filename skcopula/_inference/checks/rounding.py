"""Check for event times that are rounded coarsely enough to move the dependence.

Part of the data is fitted twice, with its times as they are and as intervals. So the
warning rests on what the rounding does to these data, and not on a rule of thumb.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.outcomes import MAX_PLACED_MEMBERS, Outcomes
from ..._utils import Array
from ...exceptions import MisfitWarning
from ..fit.result import Result
from ..nonparametric.recording_grid import Grid, Ties, find_grid
from ..uncertainty.replicates import FIT_FAILURES
from .base import Check, Finding, Requirement, at_most
from .residuals import identified_alone

# Rounding is harmless where two events are less likely than this to tie.
HARMLESS_TIES = 0.02
FEWEST_EVENTS = 30
_APART = 1 + 2e-9  # times in a greater ratio are never read as a tie
_RECORDS_REFITTED, _CLUSTERS_REFITTED = 6_000, 30
# A shift in Kendall's tau matters if it reaches the first, and the second over the root
# of the number of clusters, which is about a quarter of tau's standard error.
_LEAST_SHIFT, _LEAST_SCALED_SHIFT = 0.005, 0.15
# The same under a terminal event, where the second is about half a standard error.
_LEAST_TERMINAL_SHIFT, _LEAST_SCALED_TERMINAL_SHIFT = 0.015, 0.4

# The grid of each member whose times are coarse. The key None stands for all members.
Grids = dict[int | None, Grid]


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


def _events_of(outcomes: Outcomes, member: int | None) -> Array:
    return outcomes.event & (True if member is None else outcomes.of_member(member))


def ties_of(outcomes: Outcomes, member: int | None = None) -> Ties:
    events = _events_of(outcomes, member)
    weight = outcomes.weight_or_ones[outcomes.cluster[events]]
    return Ties.of(outcomes.time[events], weight)


def _are_many_and_untied(outcomes: Outcomes) -> bool:
    """The usual case, which a sort shows far sooner than `ties_of` does."""
    if outcomes.weight is not None:
        return False
    times = np.sort(outcomes.time.compress(outcomes.event))
    return len(times) >= FEWEST_EVENTS and bool((times[1:] > times[:-1] * _APART).all())


def _as_intervals(outcomes: Outcomes, grids: Grids) -> Outcomes:
    lower = outcomes.time.copy()
    upper = np.where(outcomes.failed, outcomes.last_observed, np.inf)
    for member, grid in grids.items():
        events = _events_of(outcomes, member)
        lower[events], upper[events] = grid.intervals(outcomes.time[events])
    if outcomes.entry is not None:
        lower = np.maximum(lower, outcomes.entry)
    exact = outcomes.event & (upper <= lower)
    upper[exact] = np.inf
    return replace(outcomes, time=lower, event=exact, upper=upper)


def _in_pairs(outcomes: Outcomes) -> Outcomes:
    """Cut clusters into random pairs, which have the same tau and cheap intervals."""
    cluster = outcomes.cluster
    order = np.lexsort((outcomes.event, outcomes.time, cluster))  # not the table's
    order = order[np.lexsort((np.random.default_rng(0).random(len(order)), cluster))]
    first = (np.arange(len(order)) - outcomes.offsets[cluster]) % 2 == 0
    order = order[np.lexsort((order, first.cumsum()))]  # named members stay in order
    return outcomes.regroup(order, np.append(np.flatnonzero(first), len(order)))


def _shift_in_tau(result: Result, part: Outcomes, grids: Grids) -> float:
    """How far Kendall's tau moves when a subsample's times are read as intervals.

    Theta alone is refitted, from its estimate. A pipeline's margins become Weibull.
    """
    dependence = result.model.dependence
    if plain := part.cluster_covariates is None:
        start = replace(dependence, fixed=frozenset(dependence.names[1:]))
    else:
        start = Dependence.given(dependence.copula, {}, result.outcomes.max_size)
    quick = replace(result.specification, start=start, method="auto", nearby=plain)
    part = replace(part, cluster_covariates=None, cluster_covariate_names=())
    if part.max_size > 2 and not result.model.terminal:
        part = _in_pairs(part)
    try:
        fits = [quick.fit(part), quick.fit(_as_intervals(part, grids))]
    except FIT_FAILURES:  # few distinct times, or a level that the subsample lacks
        quick = replace(quick, margins="weibull")
        part = replace(part, covariates=None, covariate_names=(), stratum=None)
        part = replace(part, offset=None, path=None)
        fits = [quick.fit(part), quick.fit(_as_intervals(part, grids))]
    before, after = ([*fit.model.dependence.derived().values()] for fit in fits)
    return float(max(np.subtract(after, before), key=abs, default=0.0))


def _describe(grid: Grid) -> tuple[str, str]:
    """What was done to the times, and the interval that undoes it."""
    shown = ", ".join(f"{time:.4g}" for time in grid.times[:5])
    shown += ", ..." * (len(grid.times) > 5)
    if grid.kind == "even":
        return f"rounded to steps of {grid.unit:.4g}", "the step that holds it"
    if grid.kind == "uneven":
        return (
            f"rounded to uneven steps ({shown})",
            "all the time since the step or visit before it",
        )
    return (
        f"heaped at round values ({shown})",
        "all the times that were rounded to its heap, if it is on one",
    )


def _advice(outcomes: Outcomes, grids: Grids) -> tuple[str, str]:
    """How the times were recorded, and the remedy."""
    grid = next(iter(grids.values()))
    what, interval = _describe(grid)
    if None in grids and grid.kind == "even" and outcomes.upper is None:
        return f"The event times are {what}", (
            f"Fit from_rounded(X, unit={grid.unit:.10g}, rounding={grid.rounding!r}), "
            "with the rule by which they were rounded: 'up', 'down' or 'nearest'. In a "
            "long table, pass the intervals as time=('lower', 'upper')."
        )
    names = [outcomes.names[member] for member in grids if member is not None]
    whose = f" of {', '.join(map(repr, names))}" if names else ""
    if len({_describe(other)[0] for other in grids.values()}) > 1:
        what, interval = "rounded, each in its own way", "the times that it stands for"
    return f"The event times{whose} are {what}", (
        f"Give each such event as an interval: {interval}. Where events are found at "
        "visits, censor at the last visit. Fit make_intervals(lower, upper), or in a "
        "long table time=('lower', 'upper')."
    )


def _coarse_grids(outcomes: Outcomes, terminal: tuple[int, ...]) -> Grids:
    """One grid if the members share their steps, and else one for each."""
    pooled: Grids = {}
    if not terminal and (ties := ties_of(outcomes)).share >= HARMLESS_TIES:
        pooled = {None: find_grid(ties)}
    even = bool(pooled) and pooled[None].kind == "even"
    if even or not 0 < len(outcomes.names) <= MAX_PLACED_MEMBERS:
        return pooled
    grids: Grids = {}
    for member in sorted({*range(len(outcomes.names))} - {*terminal}):
        ties = ties_of(outcomes, member)
        enough = ties.counts.sum() >= FEWEST_EVENTS / 2
        if enough and ties.share >= HARMLESS_TIES:
            grids[member] = find_grid(ties)
    return grids or pooled


def _rounding(result: Result) -> Finding:
    outcomes, n_clusters = result.outcomes, result.counts.clusters
    affordable = _RECORDS_REFITTED * outcomes.n_clusters // len(outcomes.time)
    part = at_most(max(affordable, _CLUSTERS_REFITTED), outcomes)
    terminal = result.model.terminal
    if not terminal and _are_many_and_untied(part):
        return Finding(True, figures={"tied_share": 0.0})
    ties = ties_of(part)
    if ties.counts.sum() < FEWEST_EVENTS:
        return Finding(None, f"There are fewer than {FEWEST_EVENTS} exact times.")
    share = ties.share
    if terminal:
        coarse = any(ties_of(part, j).share >= HARMLESS_TIES for j in terminal)
        if coarse or not result.has_full_likelihood:
            return _under_terminal(share, n_clusters)
    if not ties.pairs.any() or not (grids := _coarse_grids(part, terminal)):
        return Finding(True, figures={"tied_share": share})
    shift = _shift_in_tau(result, part, grids)
    what, remedy = _advice(outcomes, grids)
    if outcomes.path is not None:  # episodes cannot be given as intervals
        remedy = "Use finer times, or read theta as a rough figure."
        if all(identified_alone(result)):
            remedy = "Use margins='cox', which reads tied times as intervals."
    return Finding.unless(
        abs(shift) >= max(_LEAST_SHIFT, _LEAST_SCALED_SHIFT / n_clusters**0.5),
        f"{what}, which is coarse enough to move theta: as intervals they give a "
        f"Kendall's tau about {abs(shift):.3f} {'higher' if shift > 0 else 'lower'}.",
        remedy,
        tied_share=share,
        tau_shift=shift,
    )


def _has_density(result: Result) -> bool:
    """Whether the margins are parametric, as those of a fit to pairs may be too."""
    margins = result.model.margins
    return result.has_full_likelihood or (margins is not None and margins.has_density)


_REQUIREMENTS = (
    Requirement(
        lambda result: result.model.dependence.estimated[:1].any(),
        "Theta is not estimated.",
    ),
    Requirement(
        lambda result: result.model.terminal or _has_density(result),
        "Kaplan-Meier and Cox margins read tied times as intervals already.",
    ),
    Requirement(
        lambda result: result.model.terminal or result.model.copula.continuous,
        "This copula reads ties as common shocks.",
    ),
)
ROUNDING = Check("rounding", _rounding, _REQUIREMENTS, MisfitWarning)
