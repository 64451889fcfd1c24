"""Fit the beta-factor model by maximum likelihood.

Each shock starts from a fit of its own: a member's to its failures outside the ties,
and the common one to the ties. Only a tie shows a common shock. So where the data have
none, in all or at a level of a covariate, its rate is fixed at 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...._combinations import Choice, MarginCan, require_sound
from ...._data.hazards import Hazards
from ...._data.outcomes import INTERCEPT, MarginData, Outcomes
from ...._inference.fit.result import Counts, Result
from ...._inference.fit.specification import FitSpecification, require_clusters
from ...._margins.base import ParametricMargin
from ...._margins.collection import Margins
from ...._margins.parametric.named import (
    NAMES,
    fit_named,
    is_named,
    is_proportional,
    refit,
)
from ...._margins.parametric.separation import SeparatedMargin
from ...._margins.parametric.weibull_aft import AFTMargin
from ...._margins.registry import fit_margins, warn_of_no_maximum
from ...._numerics.optimize import maximize
from ...._storage.registry import stored
from ...._utils import Array, weighted_sum
from .beta import pooled_logit, typical_failure_time
from .common import CommonShock, constant_of, shock_data
from .likelihood import Causes, ShockLikelihood, causes_of, terms_of
from .model import BetaFactorModel
from .result import BetaFactorResult

_COMMON = "the common shock"
_VANISHED = 1e-7  # of an event: what a shock explains along a line without a maximum


def split_margins(margins: Any, n_own: int) -> tuple[Any, Any]:
    """The own shocks' margins and the common one's, which may end a list of them."""
    if not isinstance(margins, list | tuple):
        return margins, margins if is_proportional(margins) else "weibull"
    if len(margins) == n_own + 1:
        *individual, common = margins
    else:
        individual, common = [*margins], "weibull"
        if all(margin == "exponential" for margin in individual):
            common = "exponential"
    if not (is_named(common) and is_proportional(common)):
        raise ValueError(
            f"The last of the margins is the common shock's, and {common!r} is no name "
            "of one with proportional hazards. Use one of "
            f"{[*filter(is_proportional, NAMES)]}."
        )
    return individual[0] if len(individual) == n_own == 1 else individual, common


@stored("BetaFactorRecipe")
@dataclass(frozen=True, eq=False)
class BetaFactorSpecification(FitSpecification):
    """`margins` are those of the members' own shocks."""

    common: Any = field(default="weibull", kw_only=True)  # a name, or a margin to refit

    kind = Choice.SHOCK_RATES | Choice.BETA_FACTOR

    def fit(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        outcomes = outcomes.keep(outcomes.informative)
        require_clusters(outcomes)
        causes = causes_of(outcomes)
        margins = self._own_shocks(outcomes, causes)
        shock, n_iter = self._common_shock(outcomes, causes), 0
        converged = all(margin.converged for margin in margins.margins)
        if not shock.absent:
            shock, margins, n_iter, converged = _maximize(shock, margins, outcomes)
            margins = _hold_vanished(shock, margins, outcomes, causes)
        model = BetaFactorModel(shock, margins)
        by_cluster = terms_of(shock, margins, outcomes, causes).value
        time = typical_failure_time(outcomes)
        frequencies = None if outcomes.sampling else outcomes.weight
        # Knots stay where they are, or a refit's parameters would mean something else.
        common = shock.margin.refit_from() or self.common
        return BetaFactorResult(
            model,
            outcomes,
            replace(self, method="mle", common=common),
            Counts.of(outcomes),
            True,
            float(weighted_sum(by_cluster, outcomes.weight)),
            n_iter,
            converged,
            float(weighted_sum(causes.tied, frequencies)),
            time,
            *pooled_logit(model, outcomes, time),
        )

    def _own_shocks(self, outcomes: Outcomes, causes: Causes) -> Margins:
        shared = self.shared or not outcomes.names
        owners = [f"the own shock of {name!r}" for name in outcomes.names]
        owners = ["the members' own shock"] if shared else owners
        untied = replace(outcomes, event=outcomes.event & ~causes.common)
        for owner, (where, data) in zip(owners, untied.by_margin(shared), strict=True):
            if outcomes.event[where].any() and not data.event.any():
                raise ValueError(
                    f"Every failure that could be {owner} is in a tie of all who were "
                    "left, so that shock cannot be fitted. Check that no member's "
                    "times copy another's"
                    + ("." if shared else ", or pass shared_margins=True.")
                )
        margins = fit_margins(self.margins, untied, shared=shared, owners=(*owners,))
        choices = self.choices(outcomes) | self.kind
        if not margins.has_density:
            choices |= Choice.NONPARAMETRIC_MARGINS
        abilities: MarginCan = margins.abilities
        require_sound(choices, abilities)
        return margins

    def _common_shock(self, outcomes: Outcomes, causes: Causes) -> CommonShock:
        design = outcomes.cluster_covariates
        terms = (INTERCEPT,) if design is None else outcomes.cluster_covariate_names
        constant, absent = constant_of(design, terms), not causes.tied.any()
        data = shock_data(design, constant, causes.last)._replace(
            event=causes.tied, weight=outcomes.weight, entry=causes.entry
        )
        if absent:
            margin = self._unseen(outcomes, len(terms) - 1)
        elif isinstance(self.common, str):
            margin = fit_named(self.common, data, (), _COMMON)
        else:
            margin = refit(self.common, data, _COMMON)
        axes, n_infinite = np.eye(len(margin.params)), 0
        if isinstance(margin, SeparatedMargin):
            axes = np.hstack([margin.basis, margin.separation])
            n_infinite, margin = margin.separation.shape[1], margin.inner
        center = np.ones((1, 1))
        if design is not None:
            center = design.mean(axis=1, keepdims=True)
        return CommonShock(
            self.start.copula,
            (np.nan,),
            margin=margin,
            terms=terms,
            constant=constant,
            center=center,
            axes=axes,
            n_infinite=n_infinite,
            absent=absent,
        )

    def _unseen(self, outcomes: Outcomes, n_effects: int) -> ParametricMargin:
        """A form for an absent shock, for its rate's interval: that of all failures."""
        if not isinstance(self.common, str):
            return self.common
        name = "exponential" if self.common == "exponential" else "weibull"
        weight = outcomes.weight_or_ones[outcomes.cluster]
        data = MarginData(outcomes.time, outcomes.event, weight, entry=outcomes.entry)
        pooled, none = fit_named(name, data, (), "the members"), np.zeros(n_effects)
        pooled = pooled.inner if isinstance(pooled, SeparatedMargin) else pooled
        assert isinstance(pooled, AFTMargin)
        return replace(
            pooled,
            params=np.append(pooled.params, none),
            center=np.append(pooled.center, none),
            scale=np.append(pooled.scale, none + 1),
        )


def _maximize(
    shock: CommonShock, margins: Margins, outcomes: Outcomes
) -> tuple[CommonShock, Margins, int, bool]:
    """BFGS from the Hessian at the start. Also returns the iterations and success."""
    likelihood = ShockLikelihood(shock, margins, outcomes)
    information = likelihood.information()
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
        information = np.eye(len(information)) * Counts.of(outcomes).events
    unit = float(outcomes.weight_or_ones.mean())
    optimum = maximize(
        likelihood, likelihood.start, information, tolerance=1e-6 * unit**0.5
    )
    best = likelihood.at(optimum.point) or (shock, margins)
    return *best, optimum.n_iter, optimum.converged


def _explained(margin: ParametricMargin, data: MarginData, failures: Array) -> Array:
    """The information that a shock's own events and exposure hold, as a sum of squares.

    It is sum_i w_i [H_i (d log H_i)^2 + failures_i (d log h_i)^2].
    """
    data = data.at(data.time)
    root = np.sqrt(np.maximum(margin.cumulative_hazard(data), 1e-300))
    parts = (
        margin.pull_back(data, 1 / root, 0.0),
        margin.pull_back(data, 0.0, np.sqrt(failures)),
    )
    weight = data.frequencies / data.frequencies.mean()
    return np.sum([(part * weight) @ part.T for part in parts], axis=0)


def _hold_vanished(
    shock: CommonShock, margins: Margins, outcomes: Outcomes, causes: Causes
) -> Margins:
    """Fix own shocks where the common one has taken over all their failures."""
    failures, fixed = terms_of(shock, margins, outcomes, causes).individual, []
    samples = outcomes.by_margin(margins.shared)
    for j, (where, data) in enumerate(samples):
        margin = margins.parametric()[j]
        sizes, axes = np.linalg.eigh(_explained(margin, data, failures[where]))
        owner = f"the own shock of {margins.names[j]!r}" if margins.names else ""
        owner = "the members' own shock" if margins.shared else owner
        if (sizes < _VANISHED).all():
            raise ValueError(
                f"The common shock explains every failure, so {owner} has the rate 0: "
                "nobody outlives such a failure. Gather more data"
                + ("." if margins.shared else ", or pass shared_margins=True.")
            )
        if (vanished := axes[:, sizes < _VANISHED]).size:
            if isinstance(margin, SeparatedMargin):
                vanished = np.hstack([margin.basis @ vanished, margin.separation])
                margin = margin.inner
            margin = SeparatedMargin.around(margin, vanished)
            names = margins.covariate_names[j] if margins.covariate_names else ()
            warn_of_no_maximum(margin, names, owner, data.covariates is not None)
        fixed.append(margin)
    return replace(margins, margins=tuple(fixed))
