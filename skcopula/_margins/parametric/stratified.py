"""A baseline for each stratum under any parametric margin, with common coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient
from ..._data.outcomes import MarginData
from ..._data.wide_format.covariates import check_identifiable
from ..._numerics.optimize import Objective
from ..._parameters import Parameters
from ..._storage.registry import stored
from ..._utils import Array
from ..base import ParametricMargin


def by_stratum(data: MarginData) -> Iterator[tuple[int, Array, MarginData]]:
    """Each stratum that occurs, with the positions and the sample of its entries."""
    assert data.stratum is not None
    order = np.argsort(data.stratum, kind="stable")
    codes, starts = np.unique(data.stratum[order], return_index=True)
    for code, where in zip(codes.tolist(), np.split(order, starts[1:]), strict=False):
        yield code, where, data._replace(stratum=None).take(where)


def require_events(data: MarginData, labels: tuple[str, ...], owner: str) -> None:
    """Refuse strata without events, whose parametric baselines have no estimate."""
    assert data.stratum is not None
    barren = np.setdiff1d(data.stratum, data.stratum[data.failed])
    if barren.size:
        raise ValueError(
            f"Stratum {labels[barren[0]]!r} has no events for {owner}, so its baseline "
            "cannot be fitted. Merge it with another stratum, or drop it."
        )


def check_within_strata(data: MarginData, names: tuple[str, ...], owner: str) -> None:
    """Refuse covariates that only tell strata apart."""
    if data.stratum is None or data.covariates is None:
        return
    some = np.zeros(data.stratum.max() + 1, dtype=int)
    some[data.stratum] = np.arange(len(data.stratum))
    within = data.covariates - data.covariates[:, some[data.stratum]]
    check_identifiable(
        data._replace(covariates=within), names, f"{owner} within each stratum"
    )


@stored("StratifiedMargin")
@dataclass(frozen=True, eq=False)
class StratifiedMargin(ParametricMargin):
    """`params` holds each stratum's own parameters in turn, and then the effects."""

    parts: dict[int, ParametricMargin]  # by position in `labels`
    labels: tuple[str, ...]
    places: dict[int, Array]  # where each part finds its parameters in `params`
    params: Array

    @classmethod
    def join(
        cls, parts: dict[int, ParametricMargin], labels: Sequence[str]
    ) -> StratifiedMargin:
        """Join margins whose effects are equal, and on the same scales."""
        n_own = sum(int((~part.effects).sum()) for part in parts.values())
        first = next(iter(parts.values()))
        params, places, start = np.empty(n_own + first.effects.sum()), {}, 0
        for code, part in parts.items():
            size = int((~part.effects).sum())
            places[code] = place = np.empty(len(part.params), dtype=int)
            place[~part.effects] = np.arange(start, start := start + size)
            place[part.effects] = np.arange(n_own, len(params))
            params[place] = part.params
            if part.effect_factor is not None:
                params[n_own:] /= part.params[part.effect_factor]
        return cls(parts, tuple(labels), places, params)

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return all(part.converged for part in self.parts.values())

    @property
    def penalized(self) -> bool:
        return any(part.penalized for part in self.parts.values())

    def _own(self, code: int, params: Array) -> tuple[Array, Array]:
        """A part's working parameters, and their Jacobian in those at its places."""
        part, own = self.parts[code], params[self.places[code]]
        jacobian = np.eye(len(own))
        if (factor := part.effect_factor) is not None:
            jacobian[part.effects] *= own[factor]
            jacobian[part.effects, factor] = own[part.effects]
            own[part.effects] *= own[factor]
        return own, jacobian

    def _split(self, data: MarginData) -> Iterator[tuple[int, Array, MarginData]]:
        if data.stratum is None:
            raise ValueError(
                "This model has a baseline for each stratum, so it answers only for "
                "records that name theirs."
            )
        for code, where, own in by_stratum(data):
            if code not in self.parts:
                raise ValueError(
                    f"This member was never seen in stratum {self.labels[code]!r}, so "
                    "it has no baseline there. Use shared_margins=True, or merge "
                    "strata."
                )
            yield code, where, own

    def with_params(self, params: Array) -> StratifiedMargin | None:
        parts = {}
        for code, part in self.parts.items():
            if (moved := part.with_params(self._own(code, params)[0])) is None:
                return None
            parts[code] = moved
        return replace(self, parts=parts, params=params)

    def _ask(self, method: str, data: MarginData, shape: tuple[int, ...] = ()) -> Array:
        result = np.empty((*shape, len(data.time)))
        for code, where, own in self._split(data):
            result[..., where] = getattr(self.parts[code], method)(own)
        return result

    def cumulative_hazard(self, data: MarginData) -> Array:
        return self._ask("cumulative_hazard", data)

    def total_hazard(self, data: MarginData) -> Array:
        return self._ask("total_hazard", data)

    def likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative, log_hazard = self._ask("likelihood_terms", data, (2,))
        return cumulative, log_hazard

    def increments(self, data: MarginData, at_lower: Array) -> Array:
        result = np.empty(len(at_lower))
        for code, where, own in self._split(data):
            result[where] = self.parts[code].increments(own, at_lower[where])
        return result

    def inverse(self, cumulative: Array, data: MarginData) -> Array:
        result = np.empty(len(cumulative))
        for code, where, own in self._split(data):
            result[where] = self.parts[code].inverse(cumulative[where], own)
        return result

    def pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        slopes = np.broadcast_arrays(d_cumulative, d_log_hazard, data.time)[:2]
        return self.scores(data.at(data.time), HazardGradient(*slopes))

    def scores(self, data: MarginData, slopes: HazardGradient) -> Array:
        result = np.zeros((len(self.params), len(data.time)))
        for code, where, own in self._split(data):
            scores = self.parts[code].scores(own, slopes.take(where))
            jacobian = self._own(code, self.params)[1]
            result[np.ix_(self.places[code], where)] = jacobian.T @ scores
        return result

    def objective(self, data: MarginData) -> Objective:
        objectives = {
            code: self.parts[code].objective(own) for code, _, own in self._split(data)
        }

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            total, gradient = 0.0, np.zeros(len(params))
            information = np.zeros((len(params),) * 2)
            for code, own_objective in objectives.items():
                part, place = self.parts[code], self.places[code]
                own, jacobian = self._own(code, params)
                value, slope, bend = own_objective(own)
                if not np.isfinite(value):
                    return -np.inf, params, np.eye(len(params))
                bend = jacobian.T @ bend @ jacobian
                if part.effect_factor is not None:
                    bend[part.effects, part.effect_factor] -= slope[part.effects]
                    bend[part.effect_factor, part.effects] -= slope[part.effects]
                total += value
                gradient[place] += slope @ jacobian
                information[np.ix_(place, place)] += bend
            return total, gradient, information

        return objective

    def _rows(self, names: tuple[str, ...]) -> list[tuple[int, Parameters, int, bool]]:
        """Each reported parameter's stratum, its row there, and if it is common."""
        own_rows, common_rows = [], []
        for code, part in self.parts.items():
            own = part.parameters(names)
            common = own.is_coefficient | ~own.jacobian[:, ~part.effects].any(axis=1)
            common &= part.effects.any()
            own_rows += [
                (code, own, j, False) for j in np.flatnonzero(~common).tolist()
            ]
            common_rows = [
                (code, own, j, True) for j in np.flatnonzero(common).tolist()
            ]
        return own_rows + common_rows

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        rows = self._rows(names)
        jacobian = np.zeros((len(rows), len(self.params)))
        for target, (code, own, j, _) in zip(jacobian, rows, strict=True):
            target[self.places[code]] = (
                own.jacobian[j] @ self._own(code, self.params)[1]
            )
        return Parameters(
            [
                own.names[j] if common else f"{own.names[j]}[{self.labels[code]}]"
                for code, own, j, common in rows
            ],
            [own.links[j] for _, own, j, _ in rows],
            np.array([own.linked[j] for _, own, j, _ in rows]),
            jacobian,
        )

    def refit_from(self) -> StratifiedMargin | None:
        parts: dict[int, Any] = {c: part.refit_from() for c, part in self.parts.items()}
        return None if None in parts.values() else self.join(parts, self.labels)

    def to_lifelines(
        self, data: MarginData | None, names: tuple[str, ...], covariance: Array | None
    ) -> Any:
        assert data is not None
        if covariance is None:
            covariance = self.stand_alone_covariance(data)
        fitters = {}
        for code, _, own in self._split(data):
            place, jacobian = self.places[code], self._own(code, self.params)[1]
            block = jacobian @ covariance[np.ix_(place, place)] @ jacobian.T
            fitters[self.labels[code]] = self.parts[code].to_lifelines(
                own, names, block
            )
        return fitters
