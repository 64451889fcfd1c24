"""Refits of a frailty model, which tell whether a misfit moves its estimates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...._data.outcomes import Outcomes
from ...._margins.nonparametric.risk_sets import EFRON
from ...._utils import Array
from ...fit.result import Result
from ...fit.specification import FitSpecification
from ...frailty.model import FrailtyModel
from ..base import Finding
from ..evidence import (
    LEVEL,
    TOO_FEW,
    Evidence,
    Shift,
    survival_shift,
    to_report,
    verdict,
)

_RECORDS_COMPARED = 2_000


def _event_free(result: Result) -> Array:
    """The chances of no event in some of the spells, averaged over the frailty."""
    model, outcomes = cast(FrailtyModel, result.model), result.outcomes
    hazards = model.spell_hazards(outcomes)
    size = len(outcomes.time)
    kept = np.linspace(0, size - 1, min(size, _RECORDS_COMPARED)).astype(int)
    exposure = np.zeros((model.n_processes, len(kept)))
    process = 0 if outcomes.member is None else outcomes.member[kept]
    exposure[process, np.arange(len(kept))] = (hazards.cumulative - hazards.entry)[kept]
    params, none = model.dependence.values, np.zeros_like(exposure)
    return np.exp(model.frailty.log_moment(params, none, np.maximum(exposure, 0.0)))


@dataclass(frozen=True, eq=False)
class FrailtyEvidence(Evidence):
    """A frailty model has no margins that could be fitted alone."""

    def _checked(self, changed: FitSpecification, data: Outcomes) -> FitSpecification:
        return changed

    @cached_property
    def on_cox(self) -> Result | None:
        """The fit on a baseline of no given form, with Efron's rule for ties."""
        return self.refit(self.sample, margins="cox", ties=EFRON)

    def _on_free_baseline(self) -> Result | None:
        return self.on_cox or self.refit(self.sample, margins="spline:6")

    def estimate_shifts(
        self, refit: Result, freed: Collection[str] = ()
    ) -> list[list[Shift]]:
        """The shifts in Kendall's tau, and those in the coefficients."""
        margins = self.fitted.model.known_margins, refit.model.known_margins
        taus = self.tau_shifts(self.fitted, refit)
        return [taus, self.coefficient_shifts(*margins, freed)]

    def shift_to(self, refit: Result, freed: Collection[str] = ()) -> Shift | None:
        survival = survival_shift(_event_free(self.fitted), _event_free(refit))
        return to_report(*self.estimate_shifts(refit, freed), [survival])


def baseline_form(evidence: Evidence) -> Finding:
    """Test each parametric baseline by its residuals given the frailties."""
    margins = evidence.margins
    if not margins.has_density:
        return Finding(None, "Cox's baseline has no parametric form.")
    if not (p_values := evidence.baseline_p_values):
        saturated = "The baseline has a parameter for every time in the data."
        return Finding(None, saturated if evidence.residuals else TOO_FEW)
    if (p := min(p_values.values())) >= LEVEL:
        return Finding(True, figures={"p": p})
    wrong = min(p_values, key=p_values.__getitem__).position
    whose = "" if margins.shared else (" of the recurrences", " of death")[wrong]
    free = cast(FrailtyEvidence, evidence).on_cox
    flexible = "spline:6" if str(margins.spec).startswith("spline") else "spline"
    return verdict(
        f"The data depart from the baseline{whose}",
        f"Use baseline='cox', which assumes no form, or baseline={flexible!r}.",
        None if free is None else evidence.shift_to(free),
        ("on this baseline", "on Cox's"),
        p,
    )
