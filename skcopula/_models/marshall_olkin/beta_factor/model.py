"""The beta-factor model: its likelihood, predictions and draws."""

from __future__ import annotations

from dataclasses import dataclass

from ...._data.hazards import Hazards
from ...._data.outcomes import Outcomes
from ...._inference.model.joint import JointModel
from ...._storage.registry import stored
from ...._utils import Array
from .common import CommonShock
from .likelihood import causes_of, terms_of


@stored("BetaFactorModel")
@dataclass(frozen=True, eq=False)
class BetaFactorModel(JointModel):
    """S(t_1, ..., t_d) = exp(-sum_j H_j(t_j) - H_c(max t_j)).

    `margins` are the members' own shocks H_j, and not the members' lifetimes.
    """

    dependence: CommonShock

    def log_likelihood(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> Array:
        causes = causes_of(outcomes)
        return terms_of(self.dependence, self.known_margins, outcomes, causes).value
