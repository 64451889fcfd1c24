"""The parametric bootstrap of right-censored data: the same censoring and rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..._data.outcomes import Outcomes
from ..._data.terminal import terminal_times
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..fit.copula_likelihood import DependenceLikelihood
from ..fit.one_parameter import Line
from ..fit.result import Result
from ..model.joint import JointModel
from ..nonparametric.rounding_unit import Lattice, find_lattice, tied_share
from .follow_up import FollowUp
from .study import censor_in_grid

# A share of tied events above this, and twice what is simulated, distorts the ranks.
_HARMLESS_TIES = 0.02
# With fewer events per member the likelihood can have several peaks.
_EVENTS_FOR_ONE_PEAK = 50
_SEARCH_RADIUS = 0.6  # about the estimate, on the link scale
_REQUEST = "A test that simulates the data"


def _hiding_censoring(model: JointModel, outcomes: Outcomes) -> Outcomes:
    """Mark as events all whose censoring time is unseen: a terminal event hides it."""
    if not model.terminal:
        return outcomes
    ends = terminal_times(outcomes, model.terminal)
    hidden = outcomes.time >= ends * (1 - 1e-9)
    return replace(outcomes, event=outcomes.event | hidden)


@dataclass(frozen=True, eq=False)
class RightCensoredBootstrap:
    """Keeps the data's clusters, covariates, censoring and rounding."""

    model: JointModel
    outcomes: Outcomes
    follow_up: FollowUp
    lattice: Lattice | None

    @classmethod
    def of(cls, model: JointModel, outcomes: Outcomes) -> RightCensoredBootstrap:
        """Study how the data were observed, and warn of ties that cannot be copied."""
        wide = outcomes.wide(_REQUEST)
        follow_up = FollowUp.of(_hiding_censoring(model, outcomes).wide(_REQUEST))
        simulation = cls(model, outcomes, follow_up, find_lattice(wide))
        if (observed := tied_share(wide)) > _HARMLESS_TIES:
            rng = np.random.default_rng(0)
            draws = (simulation.draw(rng).wide(_REQUEST) for _ in range(10))
            copied = np.mean([tied_share(drawn) for drawn in draws])
            # A few ties in a small sample are no evidence of a pattern.
            n_events = wide.event.sum(axis=1)
            if observed > 2 * copied + 20 / (n_events @ (n_events - 1)):
                warn(
                    f"Two events of a member tie {observed:.1%} of the time, but only "
                    f"{copied:.1%} in data simulated from the model. The times may be "
                    "heaped, or recorded at uneven visits, so the p-value is not "
                    "reliable. Use finer times, or round them all to one unit.",
                    InferenceWarning,
                )
        return simulation

    @property
    def censoring(self) -> str:
        """How the censoring is reproduced, in a word."""
        if _hiding_censoring(self.model, self.outcomes).event.all():
            return "none"
        return "shared" if self.follow_up.shared else "independent"

    def _lifetimes(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """The lifetimes, and their cumulative hazards if the margins hide those."""
        model, margins = self.model, self.model.known_margins
        if margins.has_density:
            return model.simulate(self.outcomes, rng), None
        draws = model.draw_hazards(self.outcomes, rng)
        lifetimes = np.empty(len(draws))
        for margin, where, data in margins.serving(self.outcomes):
            if isinstance(margin, NonparametricMargin):
                lifetimes[where] = margin.interpolated_inverse(draws[where], data)
            else:
                lifetimes[where] = margin.inverse_anywhere(draws[where], data)
        return lifetimes, draws

    def draw(self, rng: np.random.Generator) -> Outcomes:
        lifetimes, hazards = self._lifetimes(rng)
        grid, terminal = self.outcomes.grid, self.model.terminal
        limit = self.follow_up.draw(rng)
        if terminal:  # an absent terminal member ends nobody's follow-up
            limit = np.where(grid.index >= 0, limit, np.inf)
        lifetimes = grid.gather(lifetimes, np.inf)
        time, event = censor_in_grid(self.outcomes, lifetimes, limit, terminal, rng)
        drawn = recorded = replace(self.outcomes, time=time, event=event)
        if self.lattice is not None:
            rounded = time.copy()
            for margin, where, _ in self.model.known_margins.serving(drawn):
                # A nonparametric margin puts a step's probability before its knot.
                rounded[where] = self.lattice.round(time[where], not margin.has_density)
            recorded = replace(drawn, time=np.where(event, rounded, time))
            if terminal:  # those whom it cut off are recorded at its rounded time
                cut = time >= terminal_times(drawn, terminal)
                ends = terminal_times(recorded, terminal)
                rounded = np.where(cut, ends, np.minimum(recorded.time, ends))
                recorded = replace(drawn, time=rounded)
        return self.model.with_failure_order(drawn, recorded, hazards)


def refit_simulated(result: Result, outcomes: Outcomes) -> JointModel:
    """Fit data drawn from a result's model, seeking theta near its own first."""
    specification, dependence = result.specification, result.model.dependence
    two_stages = result.method == "ifm" and not result.model.terminal
    regular = two_stages and result.likelihood_kind == "density"
    enough = outcomes.wide(_REQUEST).event.sum(axis=1).min() >= _EVENTS_FOR_ONE_PEAK
    if regular and enough and len(dependence.names) <= 1:
        stage = specification.first_stage(outcomes)
        model = replace(result.model, margins=stage.margins)
        if not dependence.estimated.any():
            return model
        likelihood = DependenceLikelihood(dependence, stage.outcomes, stage.hazards)
        line = Line(likelihood, dependence.params, 0)
        bracket = line.params + np.array([-_SEARCH_RADIUS, _SEARCH_RADIUS])
        low, high = np.clip(bracket, line.low, line.high)
        if line.slope(low) > 0 > line.slope(high):
            peak = line.params_at(brentq(line.slope, low, high, xtol=1e-5))
            return replace(model, dependence=dependence.with_params(peak))
    return specification.fit(outcomes).model
