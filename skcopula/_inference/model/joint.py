"""A copula joined to its margins: likelihoods, predictions and draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ..._copulas.base import Copula, take_params
from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.columns import describe_rows
from ..._data.terminal import Terminal
from ..._margins.base import Margin
from ..._margins.collection import Margins
from ..._margins.extrapolation import MARGINAL, Flatness, warn_if_far
from ..._margins.perturbation import shifted
from ..._storage.registry import stored
from ..._utils import Array, take
from .cumulative_incidence import CompetingRisks, incidence
from .likelihood import (
    copula_log_likelihood,
    event_log_hazards,
    parts,
    weighted_independence_log_likelihood,
)
from .order_statistics import OrderQuery, survival_by_counts
from .parameter_layout import ParameterLayout
from .pseudo_likelihood import close_ties, lift_events, open_ties


def times_of(times: Array, rows: Array) -> Array:
    """Those of some rows, from times that are shared, (k,), or each row's, (m, k)."""
    return times if times.ndim == 1 else times[rows]


@stored("JointModel")
@dataclass(frozen=True, eq=False)
class JointModel:
    """The joint survival function S(t1, ..., td) = C(S1(t1), ..., Sd(td)) (Sklar).

    `margins` is None in a pipeline step, which is handed its hazards.
    """

    dependence: Dependence
    margins: Margins | None
    event_lift: Array | float = 0.0  # as `event_lift` gives it
    terminal: Terminal = field(default=(), kw_only=True)
    # Whether `incidence` reads the curves at all earlier times too.
    integrates_incidence: ClassVar[bool] = True
    flatness: ClassVar[Flatness] = MARGINAL
    # Whether the dependence adds to each member's hazard, which `margins` then lack.
    has_common_hazard: ClassVar[bool] = False

    @property
    def copula(self) -> Copula:
        return self.dependence.copula

    @property
    def known_margins(self) -> Margins:
        """The margins, for callers that have made sure of them."""
        assert self.margins is not None
        return self.margins

    @property
    def curves(self) -> tuple[Margin, ...]:
        """The distinct margins, and then any other curves that predictions read."""
        return self.known_margins.margins

    def with_curves(self, curves: Sequence[Margin]) -> JointModel:
        return replace(self, margins=replace(self.known_margins, margins=tuple(curves)))

    def moved(
        self, shift: Array, curves: Sequence[Margin | None], max_size: int
    ) -> JointModel | None:
        """The model with its dependence shifted, on other curves; None out of range."""
        params = self.dependence.params + shift
        low, high = self.dependence.bounds(max_size).T
        valid = [curve for curve in curves if curve is not None]
        if len(valid) < len(curves) or shift[(params < low) | (params > high)].any():
            return None
        dependence = self.dependence.with_params(params)
        return replace(self.with_curves(valid), dependence=dependence)

    def moved_reported(
        self, jacobian: Array, shift: Array, max_size: int
    ) -> JointModel | None:
        """The same for a shift of reported parameters: jacobian @ working = shift."""
        margins = self.known_margins
        if (infinite := margins.infinite()).any():
            # Such a parameter may follow from the others, and must then not bind them.
            finite = np.append(np.ones(len(shift) - len(infinite), bool), ~infinite)
            if np.count_nonzero(finite) >= jacobian.shape[1]:
                jacobian, shift = jacobian[finite], shift[finite]
        unit = np.abs(jacobian).max(axis=1, initial=1e-300)
        working = np.linalg.lstsq(jacobian / unit[:, None], shift / unit, rcond=None)[0]
        working[np.abs(working) < 1e-12 * np.abs(working).max()] = 0.0
        layout = ParameterLayout.working(len(self.dependence.names), margins)
        of_dependence, of_margins, _ = layout.split(working)
        curves = [*map(shifted, margins.margins, of_margins)]
        curves += self.curves[len(curves) :]
        return self.moved(of_dependence, curves, max_size)

    def incidence(self, design: Outcomes, member: int, times: Array) -> Array:
        rivals = [other for other in self.terminal if other != member]
        risks = CompetingRisks(self.dependence, self.known_margins, [member, *rivals])
        return incidence(risks, design, times)

    def hazards(self, outcomes: Outcomes, staged: Hazards | None = None) -> Hazards:
        """Put the lifetimes on the copula's scale, unless an earlier step has."""
        hazards = self.known_margins.hazards(outcomes) if staged is None else staged
        if not self.copula.continuous:
            hazards = close_ties(hazards, outcomes)
        lift = self.event_lift
        if isinstance(lift, np.ndarray):
            lift = lift[outcomes.stratum]
        return lift_events(open_ties(hazards), lift)

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        """The full log-likelihood of each cluster."""
        hazards = self.hazards(outcomes, staged)
        if outcomes.record_weight is not None:
            return weighted_independence_log_likelihood(outcomes, hazards)
        log_hazard = event_log_hazards(hazards)
        impossible = np.isinf(hazards.cumulative) | np.isneginf(log_hazard)
        if impossible.any():
            log_hazard[impossible] = 0.0
            cumulative = np.where(impossible, 1.0, hazards.cumulative)
            hazards = hazards._replace(cumulative=cumulative, log_hazard=log_hazard)
        value = copula_log_likelihood(self.dependence, outcomes, hazards)
        value += outcomes.sum_by_cluster(log_hazard)
        if impossible.any():
            value[outcomes.cluster[impossible]] = -np.inf
        return value

    def survival(self, query: Outcomes) -> Array:
        """The probability that all of each cluster's members outlive their times."""
        warn_if_far(self.known_margins, query, query.time > 0)
        cumulative = self.known_margins.cumulative_hazard(query)
        hazards = Hazards.censored(cumulative, query.subcluster)
        value = np.empty(query.n_clusters)
        for block, rows, _, covariates in parts(self.dependence, query, hazards):
            value[block.clusters] = self.copula.log_survival(
                self.dependence.at(covariates), rows.cumulative, rows.subcluster
            )
        return np.exp(value)

    def draw_hazards(self, design: Outcomes, rng: np.random.Generator) -> Array:
        """Draw the cumulative hazard at failure of each record of a design."""
        draws = np.empty(len(design.time))
        for block in design.blocks:
            params = self.dependence.at(take(design.cluster_covariates, block.clusters))
            nested = design.subcluster
            subcluster = None if nested is None else block.gather(nested)
            shape = block.max_size, len(design.offsets[:-1][block.clusters])
            block.scatter(self.copula.sample(params, shape, rng, subcluster), draws)
        return draws

    def simulate(self, design: Outcomes, rng: np.random.Generator) -> Array:
        """Draw a lifetime for each record of a design, whose times are not read."""
        return self.known_margins.inverse(self.draw_hazards(design, rng), design)

    def with_failure_order(
        self, drawn: Outcomes, recorded: Outcomes, hazards: Array | None
    ) -> Outcomes:
        """Give simulated data the order of failures, if a refit of the copula needs it.

        `recorded` is `drawn` after any rounding. `hazards` are those at failure, where
        nonparametric margins hide them.
        """
        return recorded

    def history(self, outcomes: Outcomes, waiting: Array) -> Hazards:
        """The hazards, with those of the `waiting` taken just after their censoring."""
        hazards = self.hazards(outcomes)
        censored = replace(outcomes, time=np.where(waiting, outcomes.time, 0.0))
        after = self.known_margins.cumulative_hazard(censored)
        cumulative = np.where(waiting, after, hazards.cumulative)
        if (impossible := outcomes.sum_by_cluster(np.isinf(cumulative)) > 0).any():
            raise ValueError(
                f"The model gives no probability to {describe_rows(impossible)}: a "
                "time lies past the end of its margin, so nothing can be predicted "
                "from it. Drop those rows, or use margins such as 'weibull' that never "
                "end."
            )
        return hazards._replace(cumulative=cumulative)

    def later_hazards(self, outcomes: Outcomes, asked: Array, times: Array) -> Array:
        """The (k, m) H of the records in a mask, at (k,) or (m, k) times, packed."""
        warn_if_far(self.known_margins, outcomes, asked, times)
        position = asked.cumsum() - 1
        result = np.empty((times.shape[-1], int(asked.sum())))
        for margin, where, data in self.known_margins.serving(outcomes, asked):
            rows = position[where]
            table = margin.cumulative_hazard_table(data, times_of(times, rows))
            result[:, rows] = table.T
        return result

    def marginal_hazard(self, outcomes: Outcomes) -> Array:
        """Each record's -log S at its own time."""
        return self.known_margins.cumulative_hazard(outcomes)

    @property
    def common_breakpoints(self) -> Array:
        """The times at which a common hazard is not smooth."""
        return np.empty(0)

    def marginal_inverse(self, cumulative: Array, design: Outcomes) -> Array:
        """The time at which each record's -log S reaches a value."""
        return self.known_margins.inverse(cumulative, design)

    def shock_times(self, outcomes: Outcomes) -> Array | None:
        """(m, j): where common shocks break each record's conditional survival."""
        return None

    def hazards_ahead(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> tuple[Hazards, Array, Array]:
        """The history, and the (k, m) later H of the `asked` that have had no event.

        The mask says which times they cannot outlive. There H stays at the history's.
        """
        waiting = asked & ~outcomes.event
        history = self.history(outcomes, waiting)
        start = history.cumulative[waiting]
        ahead = times_of(times, waiting[asked])
        later = np.maximum(self.later_hazards(outcomes, waiting, ahead), start)
        over = later > 1e100
        if outcomes.upper is not None:
            over |= (ahead >= outcomes.upper[waiting, None]).T
        if history.increment is not None:  # a curve may use an interval up early
            over |= later - start >= history.increment[waiting] * (1 - 1e-12)
        return history, np.where(over, start, later), over

    def conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array
    ) -> Array:
        """The (m, k) survival of the records in a mask, each given its cluster.

        P(T_j > t | history) = L(history, but with T_j > t) / L(history), for the
        likelihood L of all that the cluster has shown. Times are (k,) or (m, k).
        """
        waiting = asked & ~outcomes.event
        history, later, over = self.hazards_ahead(outcomes, asked, times)
        position = waiting.cumsum() - 1
        for block, rows, _, covariates in parts(self.dependence, outcomes, history):
            member, cluster = np.nonzero(block.gather(waiting))
            places = member, cluster
            columns = position[block.index[places]]
            later[:, columns] = self.copula.conditional_log_survival(
                self.dependence.at(covariates), rows, places, later[:, columns]
            )
        result = (times < outcomes.time[asked, None]).astype(float)
        result[waiting[asked]] = np.where(over, 0.0, np.exp(np.minimum(later, 0.0))).T
        return result

    def order_survival(self, query: OrderQuery) -> Array:
        """The (n, k) survival of the failure of some rank in each cluster."""
        return survival_by_counts(self.dependence, *self.order_hazards(query))

    def order_hazards(self, query: OrderQuery) -> tuple[Hazards, OrderQuery]:
        """A query's history, and the query itself, on the copula's scale."""
        history = query.history
        hazards = Hazards.censored(np.zeros(len(history.time)), history.subcluster)
        if history.present.any():
            hazards = self.history(history, ~history.event)
        # Whatever the history, the chance of outliving so much more underflows.
        endless = 1000 * (1 + history.sum_by_cluster(hazards.cumulative))
        over = query.later > endless[history.cluster, None]
        return hazards, query._replace(later=np.where(over, np.inf, query.later))

    def complete(self, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        """Every record's lifetime, with each censored one drawn given the rest."""
        history = self.history(outcomes, ~outcomes.event)
        history = history._replace(event=history.event.copy())
        drawn = np.empty(len(outcomes.time))
        for block, rows, _, covariates in parts(self.dependence, outcomes, history):
            params = self.dependence.at(covariates)
            censored = block.gather(~outcomes.event)
            for member in np.flatnonzero(censored.any(axis=1)).tolist():
                waiting = np.flatnonzero(censored[member])
                rows.cumulative[member, waiting] = self.copula.conditional_quantile(
                    take_params(params, waiting),
                    rows.take(waiting),
                    member,
                    -rng.standard_exponential(len(waiting)),
                )
                rows.event[member, waiting] = True
                if rows.increment is not None:
                    rows.increment[member, waiting] = np.inf
            block.scatter(rows.cumulative, drawn)
        time = self.known_margins.inverse(drawn, outcomes)
        time = np.clip(time, np.nextafter(outcomes.time, np.inf), outcomes.upper)
        return np.where(outcomes.event, outcomes.time, time)
