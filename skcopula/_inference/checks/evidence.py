"""What the checks of the margins share: is a misfit sure, and does it matter?

A check fails if its score test rejects. It warns only if a model without that fault
also moves an estimate, both by much of its standard error and by an amount that
matters. So neither chance nor a large sample alone raises the alarm.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._combinations import Choice
from ..._data.covariate_path import ragged_index
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin, ParametricMargin
from ..._margins.collection import Margins
from ..._margins.parametric.separation import SeparatedMargin
from ..._margins.parametric.spline_piecewise import PiecewiseExponentialMargin
from ..._margins.parametric.stratified import StratifiedMargin
from ..._margins.registry import fit_margins
from ..._utils import Array, Index
from ..choose_fit import choose_specification
from ..fit.covariance import Uncertainty
from ..fit.dependence_regression import with_one_theta
from ..fit.result import Result
from ..fit.specification import FitSpecification
from ..reporting.summary import summary_table
from ..uncertainty.refits import warm_start
from .base import Finding
from .episodes import count_values, with_earlier, with_values
from .residuals import Residuals, identified_alone, residuals_of

LEVEL = 0.003  # the chance that a check fails a sound study, over all of its tests
_BASELINE_LEVEL = 0.01  # below this, the covariates are judged on a free baseline
_FEWEST_EVENTS, _FEWEST_CLUSTERS = 40, 15
TOO_FEW = (
    f"The test needs a fitted margin with {_FEWEST_EVENTS} events and "
    f"{_FEWEST_CLUSTERS} clusters."
)
HARMLESS = ", though that hardly moves the estimates"
_ENOUGH_EVENTS = 10_000  # they show a hazard that is wrong by a few percent
_SHARE_OF_SE = 0.6  # a bias of this size lowers a 95% interval's coverage to 91%
_TAU_THAT_MATTERS, _SHARE_OF_COEFFICIENT = 0.015, 0.1
_SURVIVAL_THAT_MATTERS, _SURVIVAL_QUANTILE = 0.05, 0.9
_EARLY_SHARE = 0.1  # before this share has entered, a step function is mostly noise
_TAU, _SURVIVAL = "kendall_tau", "predicted survival"

Columns = dict[str, Array]  # one margin's covariates, by name


class Shift(NamedTuple):
    """An estimate in the fitted model, and in one that is free of a fault."""

    name: str
    before: float
    after: float
    size: float  # as a multiple of the least shift that matters

    def describe(self, fitted: str, freed: str) -> str:
        subject, name = self.name, "it"
        if self.name.startswith(_TAU):
            subject, name = "theta", "Kendall's tau"
        elif self.name == _SURVIVAL:
            name = "one record's"
        return (
            f"by enough to move {subject}: {name} is {self.before:.3f} {fitted}, and "
            f"{self.after:.3f} {freed}."
        )


def _coefficients(margins: Margins) -> dict[tuple[str, str], float]:
    """The finite log ratios, by their name and their kind."""
    parameters = margins.parameters()
    rows = zip(parameters.names, parameters.links, parameters.linked, strict=True)
    return {
        (name, link.ratio): value
        for (name, link, value), infinite in zip(rows, margins.infinite(), strict=True)
        if link.ratio and not infinite
    }


def _survival_from(start: float, margins: Margins, outcomes: Outcomes) -> Array:
    """Each record's survival to its last time, given that it outlived the `start`."""
    last = outcomes.last_observed
    hazard = margins.cumulative_hazard(replace(outcomes, time=last))
    if start:
        early = replace(outcomes, time=np.minimum(last, start))
        hazard -= margins.cumulative_hazard(early)
    return np.exp(-hazard)


def survival_shift(fitted: Array, freed: Array) -> Shift:
    """The shift in a record's survival that a tenth of the records reach."""
    gaps = np.abs(freed - fitted)
    record = np.argsort(gaps)[int(_SURVIVAL_QUANTILE * len(gaps))]
    size = gaps[record] / _SURVIVAL_THAT_MATTERS
    return Shift(_SURVIVAL, fitted[record], freed[record], size)


def adjusted(p_value: float, n_tests: int) -> float:
    """Bonferroni's bound on the chance of so small a p-value in any of the tests."""
    return min(p_value * n_tests, 1.0)


def smallest(p_values: Array) -> float:
    """The least of the p-values that are not NaN, `adjusted` for their number."""
    known = p_values[~np.isnan(p_values)]
    return adjusted(float(known.min()), len(known)) if len(known) else np.nan


def has_pieces(margin: Margin) -> bool:
    if isinstance(margin, SeparatedMargin):
        return has_pieces(margin.inner)
    if isinstance(margin, StratifiedMargin):
        return any(map(has_pieces, margin.parts.values()))
    return isinstance(margin, PiecewiseExponentialMargin)


def suffices(residuals: Residuals) -> bool:
    """Whether there are events and clusters enough for a test."""
    data = residuals.data
    events: float = int(np.count_nonzero(data.failed))
    if not data.sampling:
        events = max(events, float(data.frequencies @ data.failed))
    return events >= _FEWEST_EVENTS and residuals.test.n_clusters >= _FEWEST_CLUSTERS


def verdict(
    what: str, remedy: str, shift: Shift | None, sides: tuple[str, str], p: float
) -> Finding:
    """A failure, which warns if the `shift` between the two `sides` matters."""
    figures = {"p": p}
    if shift is not None and shift.name.startswith(_TAU):
        figures["tau_shift"] = shift.after - shift.before
    if shift is not None and shift.size >= 1:
        return Finding(False, f"{what} {shift.describe(*sides)}", remedy, figures)
    harmless = "" if shift is None else HARMLESS
    return Finding(False, f"{what}{harmless}.", remedy, figures, warns=False)


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit, with the work that several checks need."""

    result: Result
    uncertainty: Uncertainty | None

    @property
    def margins(self) -> Margins:
        return self.result.model.known_margins

    @cached_property
    def outcomes(self) -> Outcomes:
        """Evenly spaced clusters, among which a misfit that matters is beyond doubt."""
        outcomes = self.result.outcomes
        if outcomes.n_clusters < 3 * _ENOUGH_EVENTS or outcomes.stratum is not None:
            return outcomes
        samples = outcomes.by_margin(shared=False)
        fewest = min(int(np.count_nonzero(data.failed)) for _, data in samples)
        stride = min(fewest, outcomes.n_clusters) // _ENOUGH_EVENTS
        odd = (stride - 1) | 1  # so it meets both kinds of rows where two alternate
        return outcomes.take(slice(None, None, odd)) if stride > 2 else outcomes

    @cached_property
    def residuals(self) -> list[Residuals]:
        """Those of the margins that have enough data for a test."""
        return [*filter(suffices, residuals_of(self.result, self.outcomes))]

    @cached_property
    def baseline_p_values(self) -> dict[Residuals, float]:
        """The test of each parametric margin's form, at one level over them all."""
        tests = {}
        for one in self.residuals:
            if isinstance(one.margin, ParametricMargin):
                p_values = one.test.p_values(one.up_to_cuts, counts=True)
                if has_pieces(one.margin):  # they follow steps, and miss a slope
                    p_values = np.append(
                        p_values, one.test.p_values(one.of_power()[None])
                    )
                if not np.isnan(p := smallest(p_values)):
                    tests[one] = p
        return {one: adjusted(p, len(tests)) for one, p in tests.items()}

    @cached_property
    def has_hazard_ratios(self) -> list[bool]:
        return [
            any(link.ratio == "hazard_ratio" for link in parameters.links)
            for parameters in self.margins.parameters_by_margin()
        ]

    @property
    def takes_any_margin(self) -> bool:
        """Whether the data allow margins of no given form."""
        return self.outcomes.is_right_censored and not self.result.model.terminal

    @cached_property
    def residuals_of_effects(self) -> list[Residuals]:
        """Those on a free baseline, as a wrong one passes for a covariate's fault."""
        misfits = any(p < _BASELINE_LEVEL for p in self.baseline_p_values.values())
        if not misfits or not all(self.has_hazard_ratios):
            return self.residuals
        if (freed := self._on_free_baseline()) is None:
            return self.residuals
        return [*filter(suffices, residuals_of(freed, freed.outcomes))]

    def _on_free_baseline(self) -> Result | None:
        freed = None
        takes_cox = self.outcomes.upper is None and not self.result.model.terminal
        if not (takes_cox and all(identified_alone(self.result))):
            freed = self.refit(self.sample, margins="spline:6")
        else:
            with suppress(ValueError):  # these residuals need no refit of the copula
                cox = fit_margins("cox", self.sample, shared=self.margins.shared)
                freed = replace(
                    self._plain, model=replace(self._plain.model, margins=cox)
                )
        return freed

    def covariates(self, position: int, data: MarginData) -> Columns:
        if data.covariates is None:
            return {}
        names = self.margins.covariate_names[position]
        return dict(zip(names, data.covariates, strict=True))

    @cached_property
    def _plain(self) -> Result:
        return with_one_theta(replace(self.result, data=self.outcomes))

    @property
    def specification(self) -> FitSpecification:
        """That of refits. They have one theta, and so one Kendall's tau to compare."""
        return warm_start(self._plain)

    @property
    def sample(self) -> Outcomes:
        """The data of refits."""
        return self._plain.outcomes

    @cached_property
    def fitted(self) -> Result:
        """The fit to hold a refit against."""
        whole = self.outcomes is self.result.outcomes
        if whole and self.outcomes.cluster_covariates is None:
            return self.result
        return self.specification.fit(self.sample)

    def allows(self, margins: str) -> bool:
        """Whether the model combines with a margin, which may then be advised."""
        changed = replace(self.specification, margins=margins)
        try:
            self._checked(changed, self.sample)
        except ValueError:
            return False
        return True

    def _checked(self, changed: FitSpecification, data: Outcomes) -> FitSpecification:
        return choose_specification(changed, data, in_pipeline=False)

    def refit(self, outcomes: Outcomes, **changes: Any) -> Result | None:
        """The fit with some changes; None if it is refused, or finds no maximum."""
        changed = replace(self.specification, **changes)
        if "margins" in changes and changed.kind == Choice.SHOCK_RATES:
            return None  # this fit of a plain pair takes Weibull shocks only
        with suppress(ValueError):
            fit = self._checked(changed, outcomes).fit(outcomes)
            return fit if fit.converged else None
        return None

    def all_values(self) -> Iterator[tuple[Index, Columns]]:
        """Each margin's covariates in the `sample`, at its records and on their paths.

        The index counts all the records first, and then all the changes.
        """
        sample, path = self.sample, self.sample.path
        for position, (_, where, data) in enumerate(self.margins.serving(sample)):
            if path is not None and data.path is not None:
                first, size = path.starts[:-1][where], len(sample.time)
                changes = size + ragged_index(first, np.diff(data.path.starts))
                where = np.append(np.arange(size)[where], changes)
                data = data._replace(covariates=with_earlier(data, "covariates"))
            yield where, self.covariates(position, data)

    def with_covariates(self, change: Callable[[Columns], Columns]) -> Outcomes:
        """The `sample`, with a change to each margin's covariates."""
        sample = self.sample
        changed = [(where, change(columns)) for where, columns in self.all_values()]
        if not (size := max(len(columns) for _, columns in changed)):
            return replace(with_values(sample, "covariates", None), covariate_names=())
        covariates = np.zeros((size, count_values(sample)))
        for where, columns in changed:
            for row, values in enumerate(columns.values()):
                covariates[row, where] = values
        names = tuple(tuple(columns) for _, columns in changed)
        names *= len(sample.covariate_names) // len(names)
        changed_sample = with_values(sample, "covariates", covariates)
        return replace(changed_sample, covariate_names=names)

    @cached_property
    def standard_errors(self) -> Mapping[str, float]:
        if self.uncertainty is None:
            return {}
        return summary_table(self.result, self.uncertainty, 0.95)["se"].to_dict()

    def tau_shifts(self, before: Result, after: Result) -> list[Shift]:
        if not before.model.dependence.estimated.any():
            return []
        shifts, taus = [], after.model.dependence.derived()
        for name, tau in before.model.dependence.derived().items():
            error = self.standard_errors.get(name, np.nan)
            least = np.fmax(_SHARE_OF_SE * error, _TAU_THAT_MATTERS)
            shifts.append(Shift(name, tau, taus[name], abs(taus[name] - tau) / least))
        return shifts

    def coefficient_shifts(
        self, before: Margins, after: Margins, freed: Collection[str] = ()
    ) -> list[Shift]:
        """Those of the coefficients that both have, but for the `freed` covariates'."""
        members = ["", *(f"[{member}]" for member in before.names)]
        skipped = {name + member for name in freed for member in members}
        shifts, refitted = [], _coefficients(after)
        for (name, kind), value in _coefficients(before).items():
            error = self.standard_errors.get(name, np.nan)
            if (name, kind) in refitted and name not in skipped and error > 0:
                other = refitted[name, kind]
                least = max(error, _SHARE_OF_COEFFICIENT * abs(value))
                shifts.append(Shift(name, value, other, abs(other - value) / least))
        return shifts

    def survival_shifts(self, after: Margins, outcomes: Outcomes) -> list[Shift]:
        """The shift in a record's survival to its time that a tenth of them reach."""
        pairs = (self.fitted.model.known_margins, self.sample), (after, outcomes)
        start = 0.0
        if outcomes.entry is not None and not after.has_density:
            start = float(np.quantile(outcomes.entry, _EARLY_SHARE))
        fitted, freed = (_survival_from(start, *pair) for pair in pairs)
        return [survival_shift(fitted, freed)]

    def shift_to(self, refit: Result, freed: Collection[str] = ()) -> Shift | None:
        """The shift to report between the fit and a refit."""
        margins = self.fitted.model.known_margins, refit.model.known_margins
        return to_report(
            self.tau_shifts(self.fitted, refit),
            self.coefficient_shifts(*margins, freed),
            self.survival_shifts(margins[1], refit.outcomes),
        )

    def shift_on(self, outcomes: Outcomes, freed: Collection[str]) -> Shift | None:
        """The same for a refit with other covariates or strata, if they allow one."""
        refit = self.refit(outcomes)
        return None if refit is None else self.shift_to(refit, freed)


def to_report(*kinds: list[Shift]) -> Shift | None:
    """The largest shift of the first kind in which any matters, or else has any."""
    largest = [max(shifts, key=lambda shift: shift.size) for shifts in kinds if shifts]
    return min(largest, key=lambda shift: shift.size < 1, default=None)
