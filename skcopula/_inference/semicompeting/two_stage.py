"""The two-stage fit under semi-competing risks, which protects the terminal margin.

No member's event censors the terminal one, so stage 1 fits its parameters b alone, and
a wrong copula cannot move them. Stage 2 maximises the joint likelihood, given b, in the
rest c: the dependence and the other margins. With its scores U_i = dl_i / dc, the
stacked information is block triangular, and a cluster's influence is

    on b:  IF_ib, that of the margin alone
    on c:  IF_ic = A_cc^-1 (U_i - A_cb IF_ib)

where A_cc and A_cb are blocks of minus the joint likelihood's Hessian.

Source: Murphy and Topel (1985), Estimation and inference in two-step econometric
models.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..._storage.registry import stored
from ..._utils import Array
from ..fit.estimating_equations import EstimatingEquations, Jacobians
from ..fit.full_likelihood import JointLikelihood
from ..fit.result import Result
from ..model.parameter_layout import ParameterLayout


@stored("TerminalFirstResult")
@dataclass(frozen=True, eq=False)
class TerminalFirstResult(Result):
    """Its equations have the parameters of stage 2, and then the terminal margin's."""

    @classmethod
    def of(cls, result: Result) -> TerminalFirstResult:
        return cls(**{f.name: getattr(result, f.name) for f in fields(result)})

    def _by_stage(self) -> tuple[Array, Array]:
        """The positions of b and of c among the joint likelihood's parameters."""
        layout = ParameterLayout.working(int(self.free.sum()), self.model.known_margins)
        positions = np.arange(layout.margin_slices[-1].stop)
        first = positions[layout.margin_slices[self.model.terminal[0]]]
        return first, np.setdiff1d(positions, first)

    def estimating_equations(self) -> EstimatingEquations:
        outcomes, (first, second) = self.outcomes, self._by_stage()
        serving = [*self.model.known_margins.serving(outcomes)]
        margin, where, data = serving[self.model.terminal[0]]
        on_terminal = outcomes.sum_by_cluster(margin.influence(data, [])[0], where)
        joint = JointLikelihood(self.model, outcomes, self.free)
        information = joint.information()[second]
        scores = joint.scores()[second] - information[:, first] @ on_terminal
        return EstimatingEquations(
            information[:, second],
            lambda: scores,
            "two-stage sandwich",
            solved=self.converged,
            first_stage=[on_terminal],
        )

    def jacobians(self) -> Jacobians:
        (first, second), jacobians = self._by_stage(), super().jacobians()
        order = np.append(second, first)
        return jacobians._replace(
            reported=jacobians.reported[:, order],
            by_margin=[jacobian[:, order] for jacobian in jacobians.by_margin],
        )
