"""The log-likelihood of `base.py` with its exact score and information.

A margin writes H and log h as formulas, and automatic differentiation does the rest.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..._data.outcomes import MarginData
from ..._numerics.optimize import Objective
from ..._utils import Array, chunks
from .along_paths import PathMargin
from .autodiff import Formula, Jet

# An interval this narrow, beside its end and the standard deviation of the times, is
# fitted as an event at its middle. The error is of the order of the square.
_NARROW = 1e-4


class SmoothMargin(PathMargin):
    """A margin that gives H and its log hazard as formulas, and gains the rest."""

    @abstractmethod
    def cumulative_formula(self, data: MarginData) -> Formula:
        """H at the data's times."""

    @abstractmethod
    def log_hazard_formula(self, data: MarginData) -> Formula:
        """The log hazard at the data's times."""

    @property
    @abstractmethod
    def level(self) -> Array:
        """The working parameters that, raised by c, multiply the hazard by exp(c).

        There are none unless the hazards are proportional.
        """

    @property
    def proportional(self) -> bool:
        return bool(self.level.any())

    def fixed_cumulative_hazard(self, data: MarginData) -> Array:
        return self.cumulative_formula(data)(self.params).value

    def fixed_likelihood_terms(self, data: MarginData) -> tuple[Array, Array]:
        log_hazard = self.log_hazard_formula(data)(self.params).value
        return self.fixed_cumulative_hazard(data), log_hazard

    def fixed_pull_back(
        self, data: MarginData, d_cumulative: Array | float, d_log_hazard: Array | float
    ) -> Array:
        total = self.cumulative_formula(data)(self.params).gradients(d_cumulative)
        if np.any(d_log_hazard):
            log_hazard = self.log_hazard_formula(data)(self.params)
            total += log_hazard.gradients(d_log_hazard)
        return total

    def objective(self, data: MarginData) -> Objective:
        data = _without_narrow_intervals(data.episodes()[0])
        terms = [
            term
            for chunk in chunks(len(data.time))
            for term in self._terms(data.take(chunk))
            if len(term[1])
        ]

        def objective(params: Array) -> tuple[float, Array, Array | None]:
            value, gradient = 0.0, np.zeros(len(params))
            information = np.zeros((len(params),) * 2)
            # A trial step may leave the model's range. It is then refused.
            with np.errstate(all="ignore"):
                for formula, weight in terms:
                    jet = formula(params)
                    value += jet.value @ weight
                    gradient += jet.gradients(1.0) @ weight
                    information -= jet.hessian(weight)
            if np.isfinite(value) and np.isfinite(information).all():
                return value, gradient, information
            return -np.inf, params, np.eye(len(params))

        return objective

    def _offset_formula(self, data: MarginData) -> Formula:
        """H with any offset. In the log hazard, an offset is a constant."""
        formula = self.cumulative_formula(data)
        if data.offset is None:
            return formula
        factor = np.exp(data.offset)
        return lambda params: formula(params).times(factor)

    def _terms(self, data: MarginData) -> list[tuple[Formula, Array]]:
        """The formulas and weights whose products add up to the log-likelihood."""
        events = data.take(data.event)
        started = data if data.upper is None else data.take(data.time > 0)
        terms = [
            (self.log_hazard_formula(events), events.frequencies),
            (self._offset_formula(started), -started.frequencies),
        ]
        if data.entry is not None:
            truncated = data.at(data.entry).take(data.entry > 0)
            terms.append((self._offset_formula(truncated), truncated.frequencies))
        if data.upper is None:
            return terms
        ended, at_upper = data.upper < np.inf, data.at(data.upper)
        two_sided = ended & (data.time > 0)
        left_censored = at_upper.take(ended & ~two_sided)
        closed = at_upper.take(two_sided)
        from_zero, upper = map(self._offset_formula, (left_censored, closed))
        lower = self._offset_formula(data.take(two_sided))

        def between(params: Array) -> Jet:
            return upper(params).plus(lower(params).negative()).log_failure()

        return [
            *terms,
            (lambda params: from_zero(params).log_failure(), left_censored.frequencies),
            (between, closed.frequencies),
        ]


def _without_narrow_intervals(data: MarginData) -> MarginData:
    if data.upper is None:
        return data
    length = data.upper - data.time
    narrow = length < _NARROW * np.minimum(data.time, data.time.std())
    return data._replace(
        time=np.where(narrow, data.time + length / 2, data.time),
        event=data.event | narrow,
        upper=np.where(narrow, np.inf, data.upper),
    )


def at_midpoints(data: MarginData) -> MarginData:
    """Read each interval as an event at its middle, for a first guess."""
    if data.upper is None:
        return data
    middle = np.where(data.upper < np.inf, (data.time + data.upper) / 2, 0.0)
    time = np.maximum(data.time, middle)
    return data._replace(time=time, event=data.failed, upper=None)
