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
from ..base import ParametricMargin, positions_by_stratum
from .along_paths import PathMargin


def by_stratum(data: MarginData) -> Iterator[tuple[int, Array, MarginData]]:
    """Each stratum that occurs, with the positions and the data of its records."""
    for code, where in positions_by_stratum(data):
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
    owner = f"{owner} within each stratum"
    check_identifiable(data._replace(covariates=within), names, owner)


@stored("StratifiedMargin")
@dataclass(frozen=True, eq=False)
class StratifiedMargin(PathMargin):
    """`params` holds each stratum's parameters in turn, and then the effects."""

    parts: dict[int, ParametricMargin]  # by position in `labels`
    labels: tuple[str, ...]
    places: dict[int, Array]  # where each part finds its parameters in `params`
    params: Array

    @classmethod
    def join(
        cls, parts: dict[int, ParametricMargin], labels: Sequence[str]
    ) -> StratifiedMargin:
        """Join margins whose effects are equal, and on the same scales."""
        n_baseline = sum(int((~part.effects).sum()) for part in parts.values())
        first = next(iter(parts.values()))
        params, places, start = np.empty(n_baseline + first.effects.sum()), {}, 0
        for code, part in parts.items():
            size = int((~part.effects).sum())
            places[code] = place = np.empty(len(part.params), dtype=int)
            place[~part.effects] = np.arange(start, start := start + size)
            place[part.effects] = np.arange(n_baseline, len(params))
            params[place] = part.params
            if part.effect_factor is not None:
                params[n_baseline:] /= part.params[part.effect_factor]
        return cls(parts, tuple(labels), places, params)

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return all(part.converged for part in self.parts.values())

    @property
    def penalized(self) -> bool:
        return any(part.penalized for part in self.parts.values())

    @property
    def proportional(self) -> bool:
        return all(part.proportional for part in self.parts.values())

    def local_params(self, code: int, params: Array) -> tuple[Array, Array]:
        """A part's working parameters, and their Jacobian in those at its places."""
        part, local = self.parts[code], params[self.places[code]]
        jacobian = np.eye(len(local))
        if (factor := part.effect_factor) is not None:
            jacobian[part.effects] *= local[factor]
            jacobian[part.effects, factor] = local[part.effects]
            local[part.effects] *= local[factor]
        return local, jacobian

    def _split(self, data: MarginData) -> Iterator[tuple[int, Array, MarginData]]:
        if data.stratum is None:
            raise ValueError(
                "This model has a baseline for each stratum, so it answers only for "
                "records that name theirs."
            )
        for code, where, rows in by_stratum(data):
            if code not in self.parts:
                raise ValueError(
                    f"This member was never seen in stratum {self.labels[code]!r}, so "
                    "it has no baseline there. Use shared_margins=True, or merge "
                    "strata."
                )
            yield code, where, rows

    def with_params(self, params: Array) -> StratifiedMargin | None:
        parts = {}
        for code, part in self.parts.items():
            if (moved := part.with_params(self.local_params(code, params)[0])) is None:
                return None
            parts[code] = moved
        return replace(self, parts=parts, params=params)

    def _ask(self, method: str, data: MarginData, shape: tuple[int, ...] = ()) -> Array:
        result = np.empty((*shape, len(data.time)))
        for code, where, rows in self._split(data):
            result[..., where] = getattr(self.parts[code], method)(rows)
        return result

    def fixed_cumulative_hazard(self, data: MarginData) -> Array:
        return self._ask("cumulative_hazard", data)

    def fixed_total_hazard(self, data: MarginData) -> Array:
        return self._ask("total_hazard", data)

    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        cumulative, log_hazard = self._ask("likelihood_terms", data, (2,))
        return cumulative, log_hazard

    def fixed_increments(self, data: MarginData, at_lower: Array) -> Array:
        result = np.empty(len(at_lower))
        for code, where, rows in self._split(data):
            result[where] = self.parts[code].increments(rows, at_lower[where])
        return result

    def fixed_inverse(self, cumulative: Array, data: MarginData) -> Array:
        result = np.empty(len(cumulative))
        for code, where, rows in self._split(data):
            result[where] = self.parts[code].inverse(cumulative[where], rows)
        return result

    def fixed_pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        gradient = np.broadcast_arrays(d_cumulative, d_log_hazard, data.time)[:2]
        return self.scores(data.at(data.time), HazardGradient(*gradient))

    def scores(self, data: MarginData, gradient: HazardGradient) -> Array:
        if data.path is not None:  # a record may pass through several strata
            return super().scores(data, gradient)
        result = np.zeros((len(self.params), len(data.time)))
        for code, where, rows in self._split(data):
            scores = self.parts[code].scores(rows, gradient.take(where))
            jacobian = self.local_params(code, self.params)[1]
            result[np.ix_(self.places[code], where)] = jacobian.T @ scores
        return result

    def objective(self, data: MarginData) -> Objective:
        """The sum over the strata. With J from `local_params`, each adds J'U and J'IJ.

        An `effect_factor` makes that map bilinear, which takes U off the cross terms.
        """
        objectives = {
            code: self.parts[code].objective(rows)
            for code, _, rows in self._split(data.episodes()[0])
        }

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            total, gradient = 0.0, np.zeros(len(params))
            information = np.zeros((len(params),) * 2)
            for code, of_stratum in objectives.items():
                part, place = self.parts[code], self.places[code]
                local, jacobian = self.local_params(code, params)
                value, score, block = of_stratum(local)
                if not np.isfinite(value):
                    return -np.inf, params, np.eye(len(params))
                block = jacobian.T @ block @ jacobian
                if part.effect_factor is not None:
                    block[part.effects, part.effect_factor] -= score[part.effects]
                    block[part.effect_factor, part.effects] -= score[part.effects]
                total += value
                gradient[place] += score @ jacobian
                information[np.ix_(place, place)] += block
            return total, gradient, information

        return objective

    def parameters(self, names: tuple[str, ...]) -> Parameters:
        """Each stratum's parameters under its label, and then the common effects."""
        rows = []
        for code, part in self.parts.items():
            reported = part.parameters(names)
            jacobian = np.zeros((len(reported.names), len(self.params)))
            to_local = self.local_params(code, self.params)[1]
            jacobian[:, self.places[code]] = reported.jacobian @ to_local
            reads_baseline = reported.jacobian[:, ~part.effects].any(axis=1)
            is_common = (reported.is_coefficient | ~reads_baseline) & part.effects.any()
            common = []  # the same in every stratum
            for j, name in enumerate(reported.names):
                row = reported.links[j], reported.linked[j], jacobian[j]
                if is_common[j]:
                    common.append((name, *row))
                else:
                    rows.append((f"{name}[{self.labels[code]}]", *row))
        labels, links, linked, gradients = zip(*rows, *common, strict=True)
        return Parameters([*labels], [*links], np.array(linked), np.array(gradients))

    def refit_from(self) -> StratifiedMargin | None:
        parts: dict[int, Any] = {c: part.refit_from() for c, part in self.parts.items()}
        return None if None in parts.values() else self.join(parts, self.labels)
