"""The margins of all members together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from .._data.hazards import Hazards
from .._data.outcomes import MarginData, Outcomes
from .._parameters import Parameters
from .._storage.registry import stored
from .._threads import in_threads
from .._utils import Array, Index, chunks
from .base import Margin, ParametricMargin
from .lifelines_adapter.patches import for_users

# What an absent member has in each array that a margin fills.
_ABSENT = {
    "cumulative": 0.0,
    "log_hazard": 0.0,
    "increment": np.inf,
    "entry": 0.0,
    "tied": False,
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

    @property
    def n_members(self) -> int:
        """The number of named members."""
        return len(self.names)

    @property
    def has_density(self) -> bool:
        """Whether likelihoods are complete, rather than pseudo-likelihoods."""
        return all(margin.has_density for margin in self.margins)

    @property
    def horizon(self) -> Array:
        """(d, 1): the time past which each member's margin says nothing."""
        return np.array([[self[j].horizon] for j in range(max(self.n_members, 1))])

    def __getitem__(self, member: int) -> Margin:
        return self.margins[0 if self.shared else member]

    def _names_of(self, position: int) -> tuple[str, ...]:
        return self.covariate_names[position] if self.covariate_names else ()

    def serving(
        self, outcomes: Outcomes, among: Array | None = None
    ) -> Iterator[tuple[Margin, Index, MarginData]]:
        """Each distinct margin, with the entries that `Outcomes.by_margin` gives it."""
        samples = outcomes.by_margin(self.shared, among)
        for margin, (where, data) in zip(self.margins, samples, strict=True):
            yield margin, where, data

    def hazards(self, outcomes: Outcomes) -> Hazards:
        """Put what was seen on the copula's scale."""
        size = len(outcomes.time)
        fields: dict[str, Any] = {
            "cumulative": np.zeros(size),
            "log_hazard": np.zeros(size),
        }

        def fill(task: tuple[Margin, Index, MarginData]) -> None:
            margin, where, data = task
            own = margin.hazards(data)
            for name, absent in _ABSENT.items():
                if (values := getattr(own, name)) is not None:
                    if name not in fields:  # if two threads get here, one array stays
                        fields.setdefault(name, np.full(size, absent))
                    fields[name][where] = values

        tasks = (
            (margin, _within(where, chunk, size), data.take(chunk))
            for margin, where, data in self.serving(outcomes)
            for chunk in chunks(len(data.time))
        )
        in_threads(fill, tasks)
        return Hazards(event=outcomes.event, subcluster=outcomes.subcluster, **fields)

    def cumulative_hazard(self, outcomes: Outcomes) -> Array:
        """H at each entry's time, which may be 0 or inf."""
        cumulative = np.zeros(len(outcomes.time))
        for margin, where, data in self.serving(outcomes, outcomes.time > 0):
            for chunk in chunks(len(data.time)):
                own = _within(where, chunk, len(cumulative))
                cumulative[own] = margin.cumulative_hazard_anywhere(data.take(chunk))
        return cumulative

    def inverse(self, cumulative: Array, outcomes: Outcomes) -> Array:
        """The time at which each entry's H reaches a value; NaN without covariates."""
        times = np.empty(len(cumulative))
        everyone = np.ones(len(times), dtype=bool)
        for margin, where, data in self.serving(outcomes, everyone):
            for chunk in chunks(len(data.time)):
                own = _within(where, chunk, len(times))
                times[own] = margin.inverse_anywhere(cumulative[own], data.take(chunk))
        return times

    def member_cumulative_hazard(self, member: int, times: Array) -> Array:
        """One member's H at times of any shape, without covariates."""
        data = MarginData.of_times(times.ravel())
        return self[member].cumulative_hazard_anywhere(data).reshape(times.shape)

    def member_inverse(self, member: int, cumulative: Array) -> Array:
        """The inverse of `member_cumulative_hazard`, at a flat array."""
        return self[member].inverse_anywhere(
            cumulative, MarginData.of_times(cumulative)
        )

    def parametric(self) -> tuple[ParametricMargin, ...]:
        """The margins, for callers that know them all to be parametric."""
        return cast("tuple[ParametricMargin, ...]", self.margins)

    @property
    def params(self) -> Array:
        """All working parameters."""
        return np.concatenate([margin.params for margin in self.parametric()])

    def with_params(self, params: Array) -> Margins | None:
        """The margins at other working parameters; None if they are out of range."""
        moved, start = [], 0
        for margin in self.parametric():
            own = margin.with_params(params[start : start + len(margin.params)])
            if own is None:
                return None
            moved.append(own)
            start += len(margin.params)
        return replace(self, margins=tuple(moved))

    def parameters_by_margin(self) -> list[Parameters]:
        """The estimated parameters of each distinct margin."""
        return [
            margin.parameters(self._names_of(position))
            for position, margin in enumerate(self.margins)
        ]

    def parameters(self) -> Parameters:
        """All estimated parameters. Unshared ones carry their member's name."""
        return self._parameters

    @cached_property
    def _parameters(self) -> Parameters:
        parts = self.parameters_by_margin()
        if not self.shared:
            parts = [
                own._replace(names=[f"{name}[{member}]" for name in own.names])
                for own, member in zip(parts, self.names, strict=True)
            ]
        return Parameters.stack(parts)

    def infinite(self) -> Array:
        """Which of `parameters` have no finite estimate on their linked scales."""
        masks = [
            np.broadcast_to(margin.infinite(self._names_of(position)), len(own.names))
            for position, (margin, own) in enumerate(
                zip(self.margins, self.parameters_by_margin(), strict=True)
            )
        ]
        return np.concatenate(masks)

    @property
    def separated(self) -> bool:
        """Whether a covariate separates the events from the censored times."""
        return any(
            margin.separating_terms(names)
            for margin, names in zip(self.margins, self.covariate_names, strict=False)
        )

    def pinned(self, spec: Any) -> Any:
        """The `spec` that gave these margins, with any knots held where they are."""
        starts = [margin.refit_from() for margin in self.margins]
        if not any(starts):
            return spec
        specs = spec if isinstance(spec, list | tuple) else [spec] * len(starts)
        pinned = [start or own for start, own in zip(starts, specs, strict=True)]
        return pinned[0] if self.shared else pinned

    def to_lifelines(
        self, outcomes: Outcomes | None, covariances: list[Array] | None = None
    ) -> list[Any]:
        """One lifelines fitter per member, or one for all exchangeable members."""
        samples: list[MarginData | None] = [None] * len(self.margins)
        if outcomes is not None:
            samples = [data for _, _, data in self.serving(outcomes)]
        fitters = [
            margin.to_lifelines(
                samples[position],
                self._names_of(position),
                covariances[position] if covariances else None,
            )
            for position, margin in enumerate(self.margins)
        ]
        fitters = [for_users(fitter) for fitter in fitters]
        return fitters * max(self.n_members, 1) if self.shared else fitters


def _within(where: Index, chunk: slice, size: int) -> Index:
    """Index a chunk of the entries that `where` selects among so many."""
    if not isinstance(where, slice):
        return where[chunk]
    own = range(size)[where][chunk]
    return slice(own.start, own.stop, own.step)
