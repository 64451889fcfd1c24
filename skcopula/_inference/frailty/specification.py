"""Fit a shared frailty model: the margins alone, and then everything together."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._margins.collection import Margins
from ..._margins.nonparametric.risk_sets import EFRON
from ..._margins.parametric.named import degrees_of_freedom
from ..._margins.perturbation import further_separated
from ..._margins.registry import fit_margins
from ..._storage.registry import stored
from ..._utils import silenced, warn
from ...exceptions import MisfitWarning
from ..fit.full_likelihood import is_attained
from ..fit.result import Counts
from ..fit.specification import FirstStage, FitSpecification
from ..model.joint import JointModel
from .likelihood import FrailtyLikelihood, Maximum
from .point import Point
from .result import FrailtyResult

# Where searches start, on theta's link scale. The second is for a second maximum.
_MODERATE, _LARGE = 0.4, 1.5
# The powers of the frailty at which a rise from independence is looked for.
_ALPHAS = (1.0, 0.0, 0.5, 2.0, 4.0, -0.5, -1.0, -2.0, -4.0)
# A smaller gain in the log-likelihood, per unit of weight, is rounding.
_NO_GAIN = 1e-9
_MOST_DOUBLINGS, _MANY_EVENTS = 3, 2000
_PROCESSES = ("the recurrences", "the terminal event")


def _with_alpha(start: Dependence, alpha: float) -> Dependence:
    """The start with another alpha, if it has one that is estimated."""
    if not start.estimated[1:].any():
        return start
    return replace(start, values=(start.values[0], alpha))


def _at(start: Dependence, linked_theta: float, alpha: float = 1.0) -> Dependence:
    theta = abs(float(start.copula.links["theta"].value(linked_theta)))
    return _with_alpha(replace(start, values=(theta, *start.values[1:])), alpha)


def _first_guess(plain: Point) -> float:
    """A link-scale theta. Where many events show little overdispersion, it is small.

    Counts of mean H have the variance H + theta H^2. Where an event ends a record's
    follow-up, the estimate from that is too low.
    """
    study = plain.study
    events, hazard = map(study.by_cluster, (study.events[0], plain.hazard[0]))
    if events.sum() < _MANY_EVENTS or len(plain.hazard) > 1:
        return _MODERATE
    weight = study.weight[: study.n_clusters]
    moments = ((events - hazard) ** 2 - events) @ weight / (hazard**2 @ weight)
    return float(np.clip(1.5 * moments, 0.02, _MODERATE))


def _spline_df(margins: Margins) -> int:
    """The most degrees of freedom of any spline among the margins; else 0."""
    is_spline = isinstance(margins.spec, str) and margins.spec.startswith("spline")
    return max(map(degrees_of_freedom, margins.margins)) if is_spline else 0


def _require_shared_baseline(outcomes: Outcomes) -> None:
    """Refuse clusters that each have baselines of their own, which absorb a frailty."""
    if outcomes.n_clusters < 2:
        raise ValueError(
            "There is only one cluster, whose frailty cannot be told from the baseline "
            "hazard. Name the independent units in cluster=, or fix theta."
        )
    if outcomes.stratum is not None:
        cluster = outcomes.cluster
        owner = np.zeros(outcomes.stratum.max() + 1, dtype=int)
        owner[outcomes.stratum] = cluster
        if (owner[outcomes.stratum] == cluster).all():
            raise ValueError(
                "No stratum holds two clusters, so each cluster has its own baseline, "
                "which absorbs its frailty. Leave that column out of strata=, or fix "
                "theta."
            )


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
        owners = _PROCESSES if outcomes.names else ("the records",)
        return fit_margins(self.margins, outcomes, owners=owners)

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
            converged = all(margin.converged for margin in margins.margins)
            return likelihood, Maximum(model, point.value, 0, converged, np.empty(0))
        best = likelihood.maximize(_fixing(none, "theta"))
        return likelihood, best._replace(model=replace(best.model, dependence=none))

    def _search(self, likelihood: FrailtyLikelihood, plain: Maximum) -> Maximum:
        """The highest maximum, which may be the `plain` fit, on the boundary."""
        start, origin, linked = self.start, likelihood.point, self.start.params[0]
        if "theta" in start.fixed:
            first = start if self.nearby else _with_alpha(start, 1.0)
            return likelihood.maximize(first) if linked > 0 else plain
        least = plain.log_likelihood + _NO_GAIN * likelihood.study.unit

        def is_better(maximum: Maximum) -> bool:
            return maximum.log_likelihood > least and maximum.dependence.params[0] > 0

        is_near = self.nearby and linked > 0.01
        first = start if is_near else _at(start, _first_guess(origin))
        if is_better(best := likelihood.maximize(first)):
            return best
        # The score at independence says whether a maximum lies close to it.
        likelihood.point = origin
        alphas = _ALPHAS if start.estimated[1:].any() else _ALPHAS[:1]
        ends = [_at(start, 0.0, alpha) for alpha in alphas]
        scores = np.array([likelihood.gradient_at(end)[0] for end in ends])
        if scores.max() > 0:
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

    def _past_separation(self, best: Maximum, outcomes: Outcomes) -> Maximum:
        """Go further where the likelihood has no maximum, while that still raises it.

        The plain fit stopped where the separated hazards H no longer count. Under a
        frailty they may again: the stable one's likelihood reads H^theta.
        """
        for _ in range(_MOST_DOUBLINGS):
            margins = tuple(map(further_separated, best.margins.margins))
            further = replace(
                best.model, margins=replace(best.margins, margins=margins)
            )
            maximum = self.likelihood(further, outcomes).maximize()
            gain = maximum.log_likelihood - best.log_likelihood
            if not (maximum.converged and gain > 1e-6 * outcomes.weight_or_ones.mean()):
                break
            best = maximum
        return best

    def _with_fewer_knots(self, outcomes: Outcomes, df: int) -> FrailtyResult:
        """The fit of the most flexible spline below `df` that rises everywhere."""
        with silenced():
            result = replace(self, margins=f"spline:{df - 1}").fit(outcomes)
        fewer = _spline_df(result.model.known_margins)
        warn(
            f"With {df} degrees of freedom, the spline's cumulative hazard would fall "
            f"somewhere under this frailty, so it has {fewer}. Ask for "
            f"'spline:{fewer}', or for 'piecewise', which suits times with gaps "
            "between them.",
            MisfitWarning,
        )
        return result

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> FrailtyResult:
        outcomes = outcomes.keep(outcomes.informative)
        if "theta" not in self.start.fixed:
            _require_shared_baseline(outcomes)
        margins = self._plain_margins(outcomes)
        likelihood, plain = self._without_frailty(margins, outcomes)
        best = self._search(likelihood, plain)
        if not best.in_range and (df := _spline_df(margins)) > 1:
            return self._with_fewer_knots(outcomes, df)
        converged = best.converged and is_attained(best.dependence, outcomes)
        if converged and best.dependence.params[0] > 0:
            converged = not likelihood.baseline_diverges()
            if converged and margins.separated:
                best = self._past_separation(best, outcomes)
        result = FrailtyResult(
            best.model,
            outcomes,
            self,
            Counts.of(outcomes),
            margins.has_density,
            best.log_likelihood,
            best.n_iter,
            converged,
            null_log_likelihood=plain.log_likelihood,
        )
        # A refit's likelihood would only take up memory.
        is_wanted = converged and not (self.nearby or margins.separated)
        is_current = likelihood.point.dependence is best.dependence
        return result.starting_from(likelihood) if is_wanted and is_current else result
