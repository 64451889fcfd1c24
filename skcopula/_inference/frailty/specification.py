"""Fit a shared frailty model: the margins alone, and then everything together."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._margins.nonparametric.risk_sets import EFRON
from ..._margins.registry import fit_margins
from ..._storage.registry import stored
from ..fit.result import Counts
from ..fit.specification import FirstStage, FitSpecification
from ..model.joint import JointModel
from .likelihood import FrailtyLikelihood, Maximum
from .result import FrailtyResult

# Where searches start, on theta's link scale. The second is for a second maximum.
_MODERATE, _LARGE = 0.4, 1.5
# The powers of the frailty at which a rise from independence is looked for.
_ALPHAS = (1.0, 0.0, 0.5, 2.0, 4.0, -0.5, -1.0, -2.0, -4.0)
# A smaller gain in the log-likelihood, per unit of weight, is rounding.
_NO_GAIN = 1e-9


def _at(start: Dependence, linked_theta: float, alpha: float = 1.0) -> Dependence:
    """The start with another theta, and with another alpha if that is estimated."""
    theta = float(start.copula.links["theta"].value(linked_theta))
    others = start.values[1:] if "alpha" in start.fixed else (alpha,)
    return replace(start, values=(theta, *others)[: len(start.values)])


def _fixing(dependence: Dependence, *names: str) -> Dependence:
    return replace(dependence, fixed=dependence.fixed | {*names})


@stored("FrailtySpecification")
@dataclass(frozen=True, eq=False)
class FrailtySpecification(FitSpecification):
    """The choices of a frailty model, which is fitted by maximum likelihood."""

    method: str = "mle"
    ties: str = field(default=EFRON, kw_only=True)

    def _plain_margins(self, outcomes: Outcomes) -> Margins:
        if self.margins == "cox" and outcomes.covariates is None:
            names = ((),) * max(len(outcomes.names), 1)
            none = np.empty((0, len(outcomes.time)))
            outcomes = replace(outcomes, covariates=none, covariate_names=names)
        return fit_margins(self.margins, outcomes)

    def first_stage(
        self, outcomes: Outcomes, staged: Hazards | None = None
    ) -> FirstStage:
        outcomes = outcomes.keep(outcomes.informative)
        return self.stage_of(self._plain_margins(outcomes), outcomes)

    def likelihood(self, model: JointModel, outcomes: Outcomes) -> FrailtyLikelihood:
        """The likelihood at a model that was fitted to these outcomes."""
        margins = model.known_margins
        return FrailtyLikelihood(model.dependence, margins, outcomes, self.ties)

    def without_frailty(self, outcomes: Outcomes) -> Maximum:
        """The plain fit, under the same rule for ties."""
        return self._without_frailty(self._plain_margins(outcomes), outcomes)[1]

    def _without_frailty(
        self, margins: Margins, outcomes: Outcomes
    ) -> tuple[FrailtyLikelihood, Maximum]:
        none = _at(self.start, 0.0)
        likelihood = FrailtyLikelihood(none, margins, outcomes, self.ties)
        if margins.has_density or self.ties == EFRON:  # as the margins were fitted
            point = likelihood.point
            model = likelihood.model(point, margins)
            return likelihood, Maximum(model, point.value, 0, True, np.empty(0))
        best = likelihood.maximize(_fixing(none, "theta"))
        return likelihood, best._replace(model=replace(best.model, dependence=none))

    def _search(self, margins: Margins, outcomes: Outcomes) -> Maximum:
        """The highest maximum, which may lie on the boundary of independence."""
        start = self.start
        likelihood, plain = self._without_frailty(margins, outcomes)
        origin, linked = likelihood.point, start.params[0]
        if "theta" in start.fixed:
            if linked == 0:
                return plain
            return likelihood.maximize(start if self.nearby else _at(start, linked))
        least = plain.log_likelihood + _NO_GAIN * likelihood.study.unit

        def is_better(found: Maximum) -> bool:
            return found.log_likelihood > least and found.dependence.params[0] > 0

        first = start if self.nearby and linked > 0.01 else _at(start, _MODERATE)
        if is_better(best := likelihood.maximize(first)):
            return best
        likelihood.point = origin
        alphas = _ALPHAS if start.estimated[1:].any() else _ALPHAS[:1]
        ends = [_at(start, 0.0, alpha) for alpha in alphas]
        scores = [likelihood.gradient_at(end)[0] for end in ends]
        if max(scores) > 0:
            end = ends[int(np.argmax(scores / (1 + np.square(alphas))))]
            rise = likelihood.maximize(_fixing(end, *start.names[1:]))
            if is_better(rise):
                return likelihood.maximize(replace(rise.dependence, fixed=start.fixed))
        likelihood.point = origin
        if not self.nearby and is_better(
            far := likelihood.maximize(_at(start, _LARGE))
        ):
            return far
        return plain._replace(n_iter=best.n_iter)

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> FrailtyResult:
        outcomes = outcomes.keep(outcomes.informative)
        margins = self._plain_margins(outcomes)
        best = self._search(margins, outcomes)
        return FrailtyResult(
            best.model,
            outcomes,
            self,
            Counts.of(outcomes),
            margins.has_density,
            best.log_likelihood,
            best.n_iter,
            best.converged and all(margin.converged for margin in margins.margins),
        )
