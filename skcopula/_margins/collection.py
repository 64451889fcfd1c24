"""The margins of all members together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import repeat, zip_longest
from operator import and_
from typing import Any, cast

import numpy as np

from .._combinations import MarginCan
from .._data.hazards import Hazards
from .._data.outcomes import MarginData, Outcomes
from .._parameters import Parameters
from .._storage.registry import stored
from .._threads import in_threads
from .._utils import Array, Index, chunks
from .base import Margin, ParametricMargin
from .early_risk_sets import ThinStretch
from .lifelines_adapter.dispatch import to_lifelines
from .lifelines_adapter.patches import for_users
from .lifelines_adapter.provenance import Provenance

# What an absent member has in each array that a margin fills.
_ABSENT = {
    "cumulative": 0.0,
    "log_hazard": 0.0,
    "increment": np.inf,
    "entry": 0.0,
    "tied": False,
    "no_density": False,
}


@stored("Margins")
@dataclass(frozen=True, eq=False)
class Margins:
    """One margin per named member, or one that all share."""

    margins: tuple[Margin, ...]
    names: tuple[str, ...]  # none if the members are exchangeable
    shared: bool = False
    # The names of each margin's coefficients; none without covariates.
    covariate_names: tuple[tuple[str, ...], ...] = ()
    # What `fit_margins` was given, for fitting other samples in the same way.
    spec: Any = None
    # For each margin, where delayed entry left it next to nobody at risk.
    thin_stretches: tuple[tuple[ThinStretch, ...], ...] = ()

    @property
    def n_members(self) -> int:
        return len(self.names)

    @property
    def has_density(self) -> bool:
        return all(margin.has_density for margin in self.margins)

    @property
    def abilities(self) -> MarginCan:
        return reduce(and_, (margin.abilities for margin in self.margins))

    @property
    def horizon(self) -> Array:
        """(d, 1): the time past which each member's margin says nothing."""
        return np.array([[self[j].horizon] for j in range(max(self.n_members, 1))])

    def __getitem__(self, member: int) -> Margin:
        return self.margins[0 if self.shared else member]

    def _with_names(self) -> Iterator[tuple[Margin, tuple[str, ...]]]:
        """Each distinct margin, with the names of its covariates."""
        return zip(self.margins, self.covariate_names or repeat(()), strict=False)

    def serving(
        self, outcomes: Outcomes, among: Array | None = None
    ) -> Iterator[tuple[Margin, Index, MarginData]]:
        """Each distinct margin, with the records that `Outcomes.by_margin` gives it."""
        samples = outcomes.by_margin(self.shared, among)
        for margin, (where, data) in zip(self.margins, samples, strict=True):
            yield margin, where, data

    def _in_chunks(
        self, outcomes: Outcomes, among: Array | None = None
    ) -> Iterator[tuple[Margin, Index, MarginData]]:
        """`serving`, in pieces that fit the processor's cache."""
        for margin, where, data in self.serving(outcomes, among):
            for chunk in chunks(len(data.time)):
                if isinstance(where, slice):
                    records = range(len(outcomes.time))[where][chunk]
                    part: Index = slice(records.start, records.stop, records.step)
                else:
                    part = where[chunk]
                yield margin, part, data.take(chunk)

    def hazards(self, outcomes: Outcomes) -> Hazards:
        """Put the observed lifetimes on the copula's scale."""
        size, fields = len(outcomes.time), dict[str, Any]()
        fields["cumulative"], fields["log_hazard"] = np.zeros(size), np.zeros(size)

        def fill(task: tuple[Margin, Index, MarginData]) -> None:
            margin, where, data = task
            hazards = margin.hazards(data)
            for name, absent in _ABSENT.items():
                if (values := getattr(hazards, name)) is not None:
                    if name not in fields:  # if two threads get here, one array stays
                        fields.setdefault(name, np.full(size, absent))
                    fields[name][where] = values

        in_threads(fill, self._in_chunks(outcomes))
        return Hazards(event=outcomes.event, subcluster=outcomes.subcluster, **fields)

    def cumulative_hazard(self, outcomes: Outcomes) -> Array:
        """H at each record's time, which may be 0 or inf."""
        cumulative = np.zeros(len(outcomes.time))
        for margin, where, data in self._in_chunks(outcomes, outcomes.time > 0):
            cumulative[where] = margin.cumulative_hazard_anywhere(data)
        return cumulative

    def inverse(self, cumulative: Array, outcomes: Outcomes) -> Array:
        """The time at which each record's H reaches a value; NaN without covariates."""
        times = np.empty(len(cumulative))
        everyone = np.ones(len(times), dtype=bool)
        for margin, where, data in self._in_chunks(outcomes, everyone):
            times[where] = margin.inverse_anywhere(cumulative[where], data)
        return times

    def member_cumulative_hazard(self, member: int, times: Array) -> Array:
        """One member's H at times of any shape, without covariates."""
        data = MarginData.of_times(times.ravel())
        return self[member].cumulative_hazard_anywhere(data).reshape(times.shape)

    def member_inverse(self, member: int, cumulative: Array) -> Array:
        """The inverse of `member_cumulative_hazard`, at a flat array."""
        data = MarginData.of_times(cumulative)
        return self[member].inverse_anywhere(cumulative, data)

    def parametric(self) -> tuple[ParametricMargin, ...]:
        """The margins, for callers that know them all to be parametric."""
        return cast("tuple[ParametricMargin, ...]", self.margins)

    @property
    def params(self) -> Array:
        return np.concatenate([margin.params for margin in self.parametric()])

    def with_params(self, params: Array) -> Margins | None:
        """The margins at other working parameters; None if they are out of range."""
        moved, start = [], 0
        for margin in self.parametric():
            part = margin.with_params(params[start : start + len(margin.params)])
            if part is None:
                return None
            moved.append(part)
            start += len(margin.params)
        return replace(self, margins=tuple(moved))

    def parameters_by_margin(self) -> list[Parameters]:
        """The estimated parameters of each distinct margin."""
        return self._parameters_by_margin

    @cached_property
    def _parameters_by_margin(self) -> list[Parameters]:
        return [margin.parameters(names) for margin, names in self._with_names()]

    def parameters(self) -> Parameters:
        """All estimated parameters. Unshared ones carry their member's name."""
        return self._parameters

    @cached_property
    def _parameters(self) -> Parameters:
        parts = self.parameters_by_margin()
        if not self.shared:
            parts = [
                part._replace(names=[f"{name}[{member}]" for name in part.names])
                for part, member in zip(parts, self.names, strict=True)
            ]
        return Parameters.stack(parts)

    def infinite(self) -> Array:
        """Which of `parameters` have no finite estimate on their link scales."""
        masks = [
            np.broadcast_to(margin.infinite(names), len(margin.parameters(names).names))
            for margin, names in self._with_names()
        ]
        return np.concatenate(masks)

    @property
    def separated(self) -> bool:
        """Whether a covariate separates the events from the censored times."""
        named = self._with_names()
        return any(margin.separating_terms(names) for margin, names in named)

    def pinned(self, spec: Any) -> Any:
        """The `spec` that gave these margins, with any knots fixed where they are."""
        starts = [margin.refit_from() for margin in self.margins]
        if not any(starts):
            return spec
        specs = spec if isinstance(spec, list | tuple) else [spec] * len(starts)
        pinned = [start or given for start, given in zip(starts, specs, strict=True)]
        return pinned[0] if self.shared else pinned

    def to_lifelines(
        self,
        outcomes: Outcomes | None,
        covariances: list[Array] | None = None,
        facts: list[Provenance] | None = None,
    ) -> list[Any]:
        """One lifelines fitter per member, or one for all exchangeable members."""
        parts = []
        if outcomes is not None:
            cluster = outcomes.cluster
            parts = [(data, cluster[at]) for _, at, data in self.serving(outcomes)]
        fitters = []
        for (margin, names), part, covariance, known in zip_longest(
            self._with_names(), parts, covariances or [], facts or []
        ):
            data, among = part or (None, None)
            fitters.append(to_lifelines(margin, data, names, covariance, known, among))
        return for_users(fitters * max(self.n_members, 1) if self.shared else fitters)
