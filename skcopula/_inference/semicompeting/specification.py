"""Choose and make the fit under semi-competing or competing risks.

A terminal event censors the other members and depends on them, so their margins cannot
be fitted alone. With X = min(T1, T2, C), Y = min(T2, C) and event indicators d1 and d2,

    L = (-1)^(d1 + d2) d^(d1 + d2) S(X, Y) / dX^d1 dY^d2

which identifies S only where t1 <= t2. Parametric margins maximise this joint
likelihood: all at once, or after the terminal member's margin is fitted alone ("ifm").
Kaplan-Meier margins take the copula-graphic estimator.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._combinations import MarginCan
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._storage.registry import stored
from ..._utils import Array
from ..fit.full_likelihood import maximize_locally
from ..fit.result import Result
from ..fit.specification import FirstStage, FitSpecification
from ..model.joint import JointModel
from .nonparametric_margins import fit_nonparametric_margins
from .two_stage import TerminalFirstResult

_FURTHER_STARTS = np.array([-1.0, 0.7, 1.8])  # of theta, on its link scale


@stored("SemiCompetingRecipe")
@dataclass(frozen=True, eq=False)
class SemiCompetingSpecification(FitSpecification):
    """The first stage is only a start, but for a margin that can be fitted alone."""

    @property
    def _terminal_first(self) -> bool:
        return self.method == "ifm" and bool(self.start.copula.links)

    @property
    def fits_margins_jointly(self) -> bool:
        return self.method == "mle" or self._terminal_first

    def maximize_locally(
        self, model: JointModel, outcomes: Outcomes, free: Array
    ) -> tuple[JointModel, int, bool]:
        fixed_margin = self.terminal[0] if self._terminal_first else None
        return maximize_locally(model, outcomes, free, fixed_margin)

    def second_stage(self, stage: FirstStage) -> Result:
        result = super().second_stage(stage)
        return TerminalFirstResult.of(result) if self._terminal_first else result

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        stage = self.first_stage(outcomes, staged)
        assert stage.margins is not None
        self.require_sound_at(stage)
        if not stage.has_full_likelihood:
            is_graphic = MarginCan.BE_COPULA_GRAPHIC in stage.margins.abilities
            if is_graphic and not self.shared:
                return fit_nonparametric_margins(self, stage)
            return replace(self, method="ifm").second_stage(stage)  # independence
        penalized = MarginCan.SHARE_LIKELIHOOD not in stage.margins.abilities
        if self._terminal_first or (penalized and self.method == "ifm"):
            return self._fit_jointly(stage)
        return replace(self, method="mle")._fit_jointly(stage)

    def _is_uncertain(self, result: Result) -> bool:
        """Whether a higher maximum may lie elsewhere."""
        if len(self.terminal) == result.outcomes.max_size or not result.converged:
            return True
        # Further starts have been tried on like data. A refit that stays dependent, as
        # BB1 does where it becomes Clayton, has not fallen into the trap.
        if self.nearby and not result.at_independence:
            return False
        return bool(result.boundaries)

    def _fit_jointly(self, stage: FirstStage) -> Result:
        """Maximise the full likelihood, from further starts if it is in doubt."""
        result, outcomes = self.second_stage(stage), stage.outcomes
        if self.nearby and not result.converged:
            return result  # it began at a maximum of like data, and has run off
        if not self._is_uncertain(result) or not self.start.estimated[:1].any():
            return result
        # Margins fitted alone favour independence, and can trap the optimiser there.
        low, high = self.start.bounds(outcomes.max_size)[0]
        in_range = (low < _FURTHER_STARTS) & (high > _FURTHER_STARTS)
        for link_value in _FURTHER_STARTS[in_range]:
            start = self.start.with_params(np.append(link_value, self.start.params[1:]))
            model = replace(self.join(stage), dependence=start)
            margins = self.refit_margins(model, outcomes).known_margins
            other = self.second_stage(self.stage_of(margins, outcomes))
            if other.converged and other.log_likelihood > result.log_likelihood + 1e-6:
                result = other
        return result
