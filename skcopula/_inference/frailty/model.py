"""A shared frailty joined to its conditional hazards.

Given its cluster's frailty z, a record has the hazard z h(t | x), and under a terminal
event the hazard of death is z^alpha h_1(t | x). With N events, the summed cumulative
hazard H of the spells, and H_entry of the records whose entry selected the cluster,

    log L = sum of the events' log h + g(N, H + H_entry) - g(0, H_entry)
    g(N, H) = log E[z^(N_0 + alpha N_1) exp(-z H_0 - z^alpha H_1)]

Every probability of surviving is a ratio of two such moments: that of a further hazard
A, given a cluster's history, is exp(g(N, H + A) - g(N, H)).

Source: Hougaard (2000), chapters 7 and 9; Liu, Wolfe and Huang (2004) for death.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, cast

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline

from ..._copulas.frailty.shared import SharedFrailty
from ..._copulas.frailty.shared_log_normal import SharedLogNormal
from ..._copulas.frailty.shared_stable import SharedStable
from ..._data.hazards import Hazards
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.extrapolation import CONDITIONAL, Flatness, extrapolating, warn_if_far
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._storage.registry import stored
from ..._utils import Array, chunks
from ...exceptions import NotAvailableError
from ..model.joint import JointModel, times_of
from ..model.order_statistics import OrderQuery

# Past this cumulative hazard nobody survives.
_ENDLESS = 1e100
# So many values of a g that needs quadrature are read off a quintic spline, whose nodes
# are this far apart in log H. Its error is about 1e-10.
_TABULATED_FROM, _LATTICE = 3_000, 0.125


class ClusterSums(NamedTuple):
    """All that a frailty sees of n clusters, each (K, n) for the K processes."""

    events: Array  # N
    hazard: Array  # H, over the spells
    at_entry: Array  # H_entry, over the records that truncate

    @property
    def survived(self) -> Array:
        """The hazard that each cluster is known to have been exposed to."""
        return self.hazard + self.at_entry


@stored("FrailtyModel")
@dataclass(frozen=True, eq=False)
class FrailtyModel(JointModel):
    """Its `margins` are conditional: those of a cluster with a frailty of 1.

    Efron's rule cuts a Cox baseline's jump at d tied events into d parts, to the k-th
    of which those who fail there are exposed with the weight 1 - k/d. The two fields
    hold, for each margin and by its event-time index, what follows from that. They are
    empty under Breslow's rule.
    """

    # The share of the jump that an event there is spared: sum_k (k/d) part_k / jump.
    spared: tuple[Array, ...] = field(default=(), kw_only=True)
    # The mean of log(part_k / jump).
    log_parts: tuple[Array, ...] = field(default=(), kw_only=True)
    flatness: ClassVar[Flatness] = CONDITIONAL

    @property
    def frailty(self) -> SharedFrailty:
        return cast("SharedFrailty", self.copula)

    @property
    def n_processes(self) -> int:
        """K: 2 with a terminal event, and else 1."""
        return len(self.known_margins.margins)

    @property
    def has_mean(self) -> bool:
        """Whether the frailty's mean is finite, which the stable one's is not."""
        return not isinstance(self.frailty, SharedStable)

    def hazards(self, outcomes: Outcomes, staged: Hazards | None = None) -> Hazards:
        """A copula's scale is that of marginal hazards, which these are not."""
        raise NotAvailableError(
            "This needs a copula's margins, and a frailty model has hazards that are "
            "conditional on the frailty. Fit ClusteredSurvivalModel for it."
        )

    def _at_time(self, process: int, margin: Margin, data: MarginData) -> Array:
        """(2, k): H at each record's time, and the log hazard of any event there."""
        if not isinstance(margin, NonparametricMargin):
            return np.array(margin.likelihood_terms(data))
        cumulative = margin.cumulative_hazard(data)
        before = margin.cumulative_hazard(data.at(np.nextafter(data.time, 0.0)))
        index, jump = margin.time_index(data), np.maximum(cumulative - before, 0.0)
        with np.errstate(divide="ignore"):  # an event where the baseline has no jump
            log_hazard = np.log(jump)
        if self.spared:
            cumulative = cumulative - data.event * jump * self.spared[process][index]
        if self.log_parts:
            log_hazard += self.log_parts[process][index]
        return np.array([cumulative, log_hazard])

    def spell_hazards(self, outcomes: Outcomes) -> Hazards:
        """Each record's conditional H at its time and its entry, and its log hazard."""
        cumulative, log_hazard, entry = np.zeros((3, len(outcomes.time)))
        served = self.known_margins.serving(outcomes)
        for process, (margin, where, data) in enumerate(served):
            if len(data.time):
                terms = self._at_time(process, margin, data)
                cumulative[where], log_hazard[where] = terms
                if data.entry is not None:
                    entered = data.at(data.entry)
                    entry[where] = margin.cumulative_hazard_anywhere(entered)
        return Hazards(cumulative, outcomes.event, log_hazard, entry=entry)

    def process_of(self, outcomes: Outcomes) -> Array:
        """Each record's process: 1 for death, and else 0."""
        if self.n_processes == 1:
            return np.zeros(len(outcomes.time), dtype=int)
        return cast("Array", outcomes.member).astype(int)

    def by_process(self, outcomes: Outcomes, values: Array) -> Array:
        """Add (m,) values up to (K, n)."""
        size = outcomes.n_clusters
        codes = outcomes.cluster + size * self.process_of(outcomes)
        sums = np.bincount(codes, values, self.n_processes * size)
        return sums.reshape(self.n_processes, size)

    def sums(self, outcomes: Outcomes, hazards: Hazards | None = None) -> ClusterSums:
        """N, H and H_entry, from the `spell_hazards`."""
        hazards = self.spell_hazards(outcomes) if hazards is None else hazards
        assert hazards.entry is not None
        truncates = outcomes.truncates
        at_entry = hazards.entry * (False if truncates is None else truncates)
        exposure = np.maximum(hazards.cumulative - hazards.entry, 0.0)
        parts = outcomes.event, exposure, at_entry
        return ClusterSums(*(self.by_process(outcomes, part) for part in parts))

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        """Each cluster's; under Cox's baseline, its jumps are the events' hazards."""
        hazards = self.spell_hazards(outcomes) if staged is None else staged
        sums, params = self.sums(outcomes, hazards), self.dependence.values
        value = self.frailty.log_moment(params, sums.events, sums.survived)
        if sums.at_entry.any():
            none = np.zeros_like(sums.events)
            value = value - self.frailty.log_moment(params, none, sums.at_entry)
        log_hazard = np.where(outcomes.event, cast("Array", hazards.log_hazard), 0.0)
        return value + outcomes.sum_by_cluster(log_hazard)

    def shown(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The (K, n) events and hazards on which each cluster's posterior rests."""
        sums = self.sums(outcomes)
        events, hazard = sums.events, sums.survived
        # A new event may miss all of Cox's jumps. It would make a stable frailty
        # infinite, so its hazard is read off the line between the jumps.
        unexposed = (events > 0) & (hazard == 0)
        if not self.has_mean and unexposed.any():
            between = self.by_process(outcomes, self.continuous_gains(outcomes))
            hazard = np.where(unexposed, np.maximum(between, 1 / _ENDLESS), hazard)
        return events, hazard

    def continuous_gains(self, outcomes: Outcomes) -> Array:
        """Each spell's H(time) - H(entry), on lines that join Cox's steps."""
        gains = np.zeros(len(outcomes.time))
        for margin, where, data in self.known_margins.serving(outcomes):
            gains[where] = continuous_hazard(margin, data)
            if data.entry is not None:
                gains[where] -= continuous_hazard(margin, data.at(data.entry))
        return gains

    def posterior_mean(self, outcomes: Outcomes) -> Array:
        """The (n,) mean frailties, given each cluster's records."""
        params = self.dependence.values
        return self.frailty.posterior_mean(params, *self.shown(outcomes))

    def _log_outlasting(self, events: Array, hazard: Array, further: Array) -> Array:
        """g(N, H + further), from (K, n) arrays, where `further` may be infinite."""
        over = (further > _ENDLESS).any(axis=0)
        hazard = hazard + np.where(over, 0.0, further)
        value = self.frailty.log_moment(self.dependence.values, events, hazard)
        return np.where(over, -np.inf, value)

    def _log_survival(
        self, further: Array, process: Array, events: Array, hazard: Array
    ) -> Array:
        """The log chance that m records outlast (k, m) hazards, given (K, m) sums."""
        in_process = process == np.arange(self.n_processes)[:, None]
        before = self.frailty.log_moment(self.dependence.values, events, hazard)
        result = np.full(further.shape, np.nan)
        if further.size >= _TABULATED_FROM and self._needs_quadrature:
            self._tabulate(result, further, in_process, events, hazard)
        rows, records = np.nonzero(np.isnan(result) & (further > 0))
        for part in chunks(len(rows)):
            places, some = (rows[part], records[part]), records[part]
            added = np.where(in_process[:, some], further[places], 0.0)
            sums = events[:, some], hazard[:, some]
            result[places] = self._log_outlasting(*sums, added)
        return np.where(further > 0, np.minimum(result - before, 0.0), 0.0)

    @property
    def _needs_quadrature(self) -> bool:
        return self.n_processes > 1 or isinstance(self.frailty, SharedLogNormal)

    def _tabulate(
        self,
        result: Array,
        further: Array,
        in_process: Array,
        events: Array,
        hazard: Array,
    ) -> None:
        """Fill in g where many records ask it as one function of one hazard."""
        params, others = self.dependence.values, np.where(in_process, 0.0, hazard)
        kinds = np.vstack([in_process, events, others])
        _, kind, counts = np.unique(
            kinds, axis=1, return_inverse=True, return_counts=True
        )
        for each in np.flatnonzero(counts * len(further) >= _TABULATED_FROM):
            records = np.flatnonzero(kind.ravel() == each)
            total = further[:, records] + (hazard - others)[:, records].sum(axis=0)
            if not (inside := (total > 1 / _ENDLESS) & (total < _ENDLESS)).any():
                continue
            logs, one = np.log(total[inside]) / _LATTICE, records[:1]
            # The lattice stays where it is, so the result is smooth in the parameters.
            nodes = np.arange(np.floor(logs.min()) - 6, np.ceil(logs.max()) + 7)
            table = others[:, one] + in_process[:, one] * np.exp(nodes * _LATTICE)
            counted = events[:, one].repeat(len(nodes), axis=1)
            values = self.frailty.log_moment(params, counted, table)
            spline = make_interp_spline(nodes, values, k=5)
            total[inside], total[~inside] = PPoly.from_spline(spline)(logs), np.nan
            result[:, records] = total

    def conditional_hazards(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> Array:
        """The (k, m) H at `times` of the records in a mask, for a frailty of 1."""
        with extrapolating():
            return super().later_hazards(outcomes, asked, times)

    def later_hazards(self, outcomes: Outcomes, asked: Array, times: Array) -> Array:
        """The (k, m) -log S at `times`, where S is averaged over the frailty."""
        warn_if_far(self.known_margins, outcomes, asked, times, CONDITIONAL)
        further = self.conditional_hazards(outcomes, asked, times)
        none = np.zeros((self.n_processes, further.shape[1]))
        process = self.process_of(outcomes)[asked]
        return -self._log_survival(further, process, none, none)

    def marginal_inverse(self, cumulative: Array, design: Outcomes) -> Array:
        """The time at which each record's -log S reaches a value."""
        conditional, process = np.empty(len(cumulative)), self.process_of(design)
        for each in np.unique(process).tolist():
            values, back = np.unique(cumulative[process == each], return_inverse=True)
            inside = (values > 0) & (values < np.inf)
            values[inside] = self.frailty.inverse_laplace(
                self.dependence.values, -values[inside], each
            )
            conditional[process == each] = values[back]
        return self.known_margins.inverse(conditional, design)

    def survival(self, query: Outcomes) -> Array:
        return self.event_free(replace(query, entry=None))

    def event_free(self, query: Outcomes) -> Array:
        """The chance that none of a cluster's spells (entry, time] has an event."""
        margins = self.known_margins
        warn_if_far(margins, query, query.time > 0, rule=CONDITIONAL)
        gains = margins.cumulative_hazard(query)
        if query.entry is not None:
            gains -= margins.cumulative_hazard(replace(query, time=query.entry))
        further = self.by_process(query, np.maximum(gains, 0.0))
        none = np.zeros_like(further)
        return np.exp(np.minimum(self._log_outlasting(none, none, further), 0.0))

    def conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> Array:
        waiting = asked & ~outcomes.event
        warn_if_far(self.known_margins, outcomes, waiting, times, CONDITIONAL)
        cluster = outcomes.cluster[waiting]
        events, hazard = (sums[:, cluster] for sums in self.shown(outcomes))
        start = self.known_margins.cumulative_hazard(outcomes)[waiting]
        ahead = times_of(times, waiting[asked])
        further = self.conditional_hazards(outcomes, waiting, ahead) - start
        process = self.process_of(outcomes)[waiting]
        later = self._log_survival(np.maximum(further, 0.0), process, events, hazard)
        result = (times < outcomes.time[asked, None]).astype(float)
        result[waiting[asked]] = np.exp(later).T
        return result

    def order_hazards(self, query: OrderQuery) -> tuple[Hazards, OrderQuery]:
        # Only a cluster's sum of hazards matters, so its first record carries it all.
        history, cumulative = query.history, np.zeros(len(query.counted))
        if history.present.any():
            cumulative[history.offsets[:-1]] = self.shown(history)[1][0]
        further = query.later - self.known_margins.cumulative_hazard(history)[:, None]
        query = query._replace(later=cumulative[:, None] + further)
        return Hazards(cumulative, history.event), query

    def draw_rates(
        self, events: Array, hazard: Array, rng: np.random.Generator
    ) -> Array:
        """Draw (K, n) factors z and z^alpha on the hazards, given (K, n) sums."""
        params = self.dependence.values
        frailty = self.frailty.draw(params, events.shape[1], rng)
        if (known := (events + hazard).any(axis=0)).any():
            frailty[known] = self.frailty.posterior_quantile(
                params, events[:, known], hazard[:, known], rng.random(known.sum())
            )
        with np.errstate(divide="ignore", over="ignore"):
            rates = frailty ** np.array([1.0, *params[1:]])[:, None]
        return np.clip(rates, 1 / _ENDLESS, _ENDLESS)

    def _draw_further(
        self, outcomes: Outcomes, rates: Array, rng: np.random.Generator
    ) -> Array:
        rate = rates[self.process_of(outcomes), outcomes.cluster]
        return rng.standard_exponential(len(rate)) / rate

    def draw_hazards(self, design: Outcomes, rng: np.random.Generator) -> Array:
        """Draw the conditional cumulative hazard at each record's first event."""
        none = np.zeros((self.n_processes, design.n_clusters))
        return self._draw_further(design, self.draw_rates(none, none, rng), rng)

    def complete(self, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        margins, rates = self.known_margins, self.draw_rates(*self.shown(outcomes), rng)
        further = self._draw_further(outcomes, rates, rng)
        time = margins.inverse(margins.cumulative_hazard(outcomes) + further, outcomes)
        time = np.maximum(time, np.nextafter(outcomes.time, np.inf))
        return np.where(outcomes.event, outcomes.time, time)


def continuous_hazard(margin: Margin, data: MarginData) -> Array:
    """H at times that may be 0, with lines in place of any steps."""
    if isinstance(margin, NonparametricMargin):
        return margin._lines(data)
    return margin.cumulative_hazard_anywhere(data)


def continuous_inverse(margin: Margin, cumulative: Array, data: MarginData) -> Array:
    """The inverse of `continuous_hazard`."""
    if isinstance(margin, NonparametricMargin):
        return margin.interpolated_inverse(cumulative, data)
    return margin.inverse_anywhere(cumulative, data)
