"""Predictions and draws of the Marshall-Olkin model, with its atom."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._copulas.likelihood_terms import has_upper_end
from ..._copulas.numerics.log_scale import TINY
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._inference.model.joint import JointModel, times_of
from ..._inference.model.likelihood import gather
from ..._inference.model.order_statistics import OrderQuery
from ..._margins.extrapolation import warn_if_far
from ..._storage.registry import stored
from ..._utils import Array
from .alike import Clock, require_alike
from .copula import MarshallOlkin
from .ties import classify, order_of, pair_grid, untied_order

# One shock's two times, or hazards, agree this closely after rounding in the margins.
_ROUNDING = 1e-10


def _snap(values: Array) -> Array:
    """Make the two rows exactly equal where they differ by rounding alone."""
    same = np.isclose(values[0], values[1], rtol=_ROUNDING, atol=0.0)
    return np.where(same, values.max(axis=0), values)


def _upper_ends(outcomes: Outcomes) -> Array:
    """The (2, n) upper ends, which are inf for all but intervals."""
    if outcomes.upper is None:
        return np.full((2, outcomes.n_clusters), np.inf)
    return pair_grid(outcomes).gather(outcomes.upper, np.inf)


@stored("ShockModel")
@dataclass(frozen=True, eq=False)
class ShockModel(JointModel):
    """The Marshall-Olkin copula on its margins.

    A common shock ends both members at equal a_j H_j. If `simultaneous`, the data
    showed it to do so at equal times, and conditional predictions put the atom there.

    Given that member j outlived h and its partner k was last seen at H_k,

        log S(H | h) = E(h) - E(H) + log(1 - a_k) 1(k failed, and H is past the atom)
        E(H) = H - min(a_j H, a_k H_k).
    """

    simultaneous: bool = False
    chance_ties: bool = False  # whether the data had ties that were no shocks

    @property
    def shares(self) -> Array:
        """The share of each member's hazard that comes from the common shock."""
        return cast("MarshallOlkin", self.copula).shares(self.dependence.values[0])

    def hazards(self, outcomes: Outcomes, staged: Hazards | None = None) -> Hazards:
        order = untied_order(outcomes) if self.chance_ties else order_of(outcomes)
        return super().hazards(outcomes, staged)._replace(failure_order=order)

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        require_alike(outcomes, outcomes.present)
        return super().log_likelihood(outcomes, staged)

    def survival(self, query: Outcomes) -> Array:
        require_alike(query, query.present)
        return super().survival(query)

    def simulate(self, design: Outcomes, rng: np.random.Generator) -> Array:
        require_alike(design)
        lifetimes, grid = super().simulate(design, rng), pair_grid(design)
        grid.scatter(_snap(grid.gather(lifetimes)), lifetimes)
        return lifetimes

    def with_failure_order(
        self, drawn: Outcomes, recorded: Outcomes, hazards: Array | None
    ) -> Outcomes:
        # Unequal margins put a common shock at unequal times, but at equal H.
        margins, grid = self.known_margins, pair_grid(drawn)
        if margins.shared or not self.simultaneous or np.ptp(self.shares):
            return recorded
        failure_order = margins.cumulative_hazard(drawn)
        snapped = np.clip(_snap(grid.gather(failure_order)), 1e-300, 1e300)
        grid.scatter(snapped, failure_order)
        if hazards is not None:
            failure_order = np.where(drawn.event, hazards, failure_order)
        # A fit takes ties from rounding for shocks too.
        tied = classify(grid.gather(recorded.time), grid.gather(recorded.event)).common
        order = grid.gather(failure_order)
        grid.scatter(np.where(tied, order.max(axis=0), order), failure_order)
        return replace(recorded, failure_order=failure_order)

    def _rows(self, outcomes: Outcomes, waiting: Array) -> Hazards:
        history = self.history(outcomes, waiting)._replace(failure_order=outcomes.time)
        return gather(pair_grid(outcomes), history)

    def conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> Array:
        require_alike(outcomes, asked | outcomes.present)
        warn_if_far(self.known_margins, outcomes, asked & ~outcomes.event, times)
        grid, position = pair_grid(outcomes), asked.cumsum() - 1
        result = np.empty((int(asked.sum()), times.shape[-1]))
        upper = _upper_ends(outcomes)
        for member, clusters in enumerate(grid.gather(asked)):
            waiting = np.zeros(len(asked), dtype=bool)
            waiting[records := grid.index[member, clusters]] = True
            rows = self._rows(outcomes, waiting & ~outcomes.event).take(clusters)
            clock = Clock.of(self.known_margins, outcomes, member).take(clusters)
            start, end = rows.failure_order[member], upper[member, clusters]
            ahead = np.atleast_2d(times_of(times, position[records])).T
            later = np.clip(ahead, start, end)
            survival = self._survival_given(rows, member, clock, later)
            beyond = self._beyond(rows, member, clock, end)
            survival = np.maximum(survival - beyond, 0.0) / np.maximum(1 - beyond, TINY)
            known = ahead < start
            result[position[records]] = np.where(rows.event[member], known, survival).T
            # A partner in an interval leaves no atom, and is read as in any family.
            if (beside_interval := clusters & (upper[1 - member] < np.inf)).any():
                chosen = np.flatnonzero(beside_interval)
                among = waiting[outcomes.records_of(chosen)]
                subset = outcomes.take(chosen)
                places = position[grid.index[member, chosen]]
                ahead = times_of(times, places)
                result[places] = super().conditional_survival(subset, among, ahead)
        return result

    def order_survival(self, query: OrderQuery) -> Array:
        """A failure settles one of the two, and leaves the other's curve its atom."""
        history, result = query.history, np.empty(query.times.shape)
        require_alike(history, query.counted | history.present)
        has_event = history.sum_by_cluster(history.event) > 0
        if not has_event.all():
            result[~has_event] = super().order_survival(query.take(~has_event))
        if has_event.any():
            history, counted, rank, times, _ = query.take(has_event)
            cluster = history.cluster[counted]
            alive = self.conditional_survival(history, counted, times[cluster])
            # At most one of these chances is not 0 or 1, so they rank as the times do.
            ranked = np.full((2, *times.shape), np.inf)
            ranked[np.append(0, np.diff(cluster) == 0), cluster] = alive
            result[has_event] = np.sort(ranked, axis=0)[rank - 1, np.arange(len(rank))]
        return result

    def shock_times(self, outcomes: Outcomes) -> Array:
        grid, rows = pair_grid(outcomes), self._rows(outcomes, ~outcomes.event)
        times = np.zeros(len(outcomes.time))
        clocks = (Clock.of(self.known_margins, outcomes, j) for j in range(2))
        atoms = [self._atom(rows, j, clock)[1] for j, clock in enumerate(clocks)]
        grid.scatter(np.array(atoms), times)
        return times[:, None]

    def complete(self, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        require_alike(outcomes)
        rows, grid = self._rows(outcomes, ~outcomes.event), pair_grid(outcomes)
        absent = np.zeros(rows.event.shape, dtype=bool)
        rows = rows.take(np.arange(outcomes.n_clusters))  # a copy, to be filled in
        for member, unseen in enumerate(grid.gather(~outcomes.event)):
            clock = Clock.of(self.known_margins, outcomes, member)
            absent[member], unseen = unseen & ~clock.known, unseen & clock.known
            if not unseen.any():
                continue
            clock = clock.take(unseen)
            waiting, end = rows.take(unseen), _upper_ends(outcomes)[member, unseen]
            log_survival = -rng.standard_exponential(unseen.sum())
            beyond = self._beyond(waiting, member, clock, end)
            within = log_survival + np.log1p(beyond * np.expm1(-log_survival))
            cumulative, time = self._draw(waiting, member, clock, within)
            if (beside_interval := has_upper_end(waiting)[1 - member]).any():
                theta, part = self.dependence.values, waiting.take(beside_interval)
                drawn = self.copula.conditional_quantile(
                    theta, part, member, log_survival[beside_interval]
                )
                cumulative[beside_interval] = drawn
                time[beside_interval] = clock.take(beside_interval).inverse(drawn)
            just_after = np.nextafter(rows.failure_order[member, unseen], np.inf)
            rows.cumulative[member, unseen] = cumulative
            rows.failure_order[member, unseen] = np.clip(time, just_after, end)
            rows.event[member, unseen] = True
        lifetimes = np.empty(len(outcomes.time))
        grid.scatter(np.where(absent, np.nan, rows.failure_order), lifetimes)
        return lifetimes

    def _beyond(self, rows: Hazards, member: int, clock: Clock, end: Array) -> Array:
        """The chance of outliving an upper end, given the lower one; 0 without one."""
        if not (bounded := end < np.inf).any():
            return np.zeros(len(end))
        later = np.where(bounded, end, rows.failure_order[member])
        return self._survival_given(rows, member, clock, later) * bounded

    def _atom(
        self, rows: Hazards, member: int, clock: Clock
    ) -> tuple[Array, Array, Array, Array]:
        """Where the partner's failure would have ended this member too.

        Returns that H, that time, whether it still lies ahead, and the drop in log
        survival there.
        """
        shares, partner = self.shares, 1 - member
        time = rows.failure_order[partner]
        if self.simultaneous:
            cumulative = clock.cumulative_hazard(time)
        else:
            cumulative = rows.cumulative[partner]
            if shares[member] != shares[partner]:
                cumulative = cumulative * shares[partner] / max(shares[member], 1e-100)
            moved = clock.inverse(cumulative)
            time = np.where(np.isclose(moved, time, _ROUNDING, 0.0), time, moved)
        ahead = rows.event[partner] & (rows.failure_order[member] < time)
        with np.errstate(divide="ignore"):  # at a share of 1 the shock is certain
            drop = np.where(ahead, -np.log1p(-shares[partner]), 0.0)
        return cumulative, time, ahead, drop

    def _exposure(self, rows: Hazards, member: int, cumulative: Array) -> Array:
        """E(H): H less the common shock's part, while the partner was seen alive."""
        shares = self.shares
        cleared = shares[1 - member] * rows.cumulative[1 - member]
        capped = np.minimum(cumulative, 1e300)
        return cumulative - np.minimum(shares[member] * capped, cleared)

    def _survival_given(
        self, rows: Hazards, member: int, clock: Clock, later: Array
    ) -> Array:
        """The survival to later times, beside an exact or right-censored partner."""
        cumulative = clock.cumulative_hazard(later)
        _, atom_time, _, drop = self._atom(rows, member, clock)
        start = self._exposure(rows, member, rows.cumulative[member])
        smooth = start - self._exposure(rows, member, cumulative)
        return np.exp(np.minimum(smooth - np.where(later >= atom_time, drop, 0.0), 0.0))

    def _draw(
        self, rows: Hazards, member: int, clock: Clock, log_survival: Array
    ) -> tuple[Array, Array]:
        atom, atom_time, ahead, drop = self._atom(rows, member, clock)
        target = self._exposure(rows, member, rows.cumulative[member]) - log_survival
        past_atom = target - self._exposure(rows, member, atom)
        at_atom = ahead & (past_atom >= 0) & (past_atom < drop)
        target = np.where((past_atom >= drop), target - drop, target)
        shares = self.shares
        cleared = shares[1 - member] * rows.cumulative[1 - member]
        # The inverse of `_exposure`, which is the larger of two lines.
        individual = max(1 - shares[member], 1e-100)
        cumulative = np.minimum(target / individual, target + cleared)
        time = clock.inverse(cumulative)
        return np.where(at_atom, atom, cumulative), np.where(at_atom, atom_time, time)
