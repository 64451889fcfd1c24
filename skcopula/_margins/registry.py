"""Turn what users pass as `margins` into fitted margins."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from lifelines import CoxPHFitter
from lifelines.fitters import (
    ParametricRegressionFitter,
    ParametricUnivariateFitter,
    UnivariateFitter,
)
from sklearn.exceptions import ConvergenceWarning

from .._combinations import Choice, MarginCan, require_sound
from .._data.outcomes import MarginData, Outcomes, numbered
from .._data.size_limits import check_member_count
from .._data.wide_format.covariates import check_identifiable, shared_names
from .._utils import warn
from ..exceptions import BoundaryWarning
from .base import Margin, Names, ParametricMargin
from .collection import Margins
from .early_risk_sets import thin_stretches
from .lifelines_adapter.cox import fit_cox
from .lifelines_adapter.nonparametric import fit_curve, wrap_curve
from .lifelines_adapter.patches import unpatched
from .lifelines_adapter.user_fitters import fit_user_fitter, refuse_unsuitable
from .lifelines_adapter.wrapped import UnivariateFitterMargin
from .parametric.named import NAMES, fit_named, is_named, is_proportional, refit
from .parametric.scipy_distribution import DistributionMargin
from .parametric.stratified import check_within_strata, require_events


def fit_margins(
    spec: Any, outcomes: Outcomes, *, shared: bool = False, owners: Names = ()
) -> Margins:
    """Fit each member's margin, or one for all, as if the members were independent.

    Exchangeable members always share theirs. Messages call them `owners`, if given.
    """
    names = outcomes.names
    spec = given = copy.deepcopy(unpatched(spec))
    shared = shared or not names
    if not isinstance(spec, list | tuple):
        spec = [spec] * (1 if shared else len(names))
    elif shared or len(spec) != len(names):
        raise ValueError(
            "Shared margins are one margin: pass a single name or fitter, not a list."
            if shared
            else f"{len(spec)} margins were given for {len(names)} members. Pass one "
            "for each member, or a single name or fitter for all."
        )
    covariate_names = outcomes.covariate_names
    if shared and covariate_names:
        covariate_names = (shared_names(covariate_names),)
    margins, thin = [], []
    for j, (_, data) in enumerate(outcomes.by_margin(shared, outcomes.informative)):
        owner = "the members" if shared else f"member {names[j]!r}"
        owner = owners[j] if owners else owner
        if not data.failed.any():
            raise ValueError(
                "There are no events at all, so no margin can be fitted. Check the "
                "coding: 1 is an event and 0 is censored."
                if shared
                else f"There are no events for {owner}, so its margin cannot be "
                "fitted. Check that 1 means an event; otherwise drop the member, or "
                "pool the members with shared_margins=True (shared=True in "
                "SurvivalMargins)."
            )
        terms = covariate_names[j] if covariate_names else ()
        margins.append(_fit(spec[j], data, terms, outcomes.stratum_names, owner))
        warn_of_no_maximum(margins[-1], terms, owner, data.covariates is not None)
        thin.append(thin_stretches(margins[-1], data))
    return Margins(tuple(margins), names, shared, covariate_names, given, tuple(thin))


def _fit(
    spec: Any, data: MarginData, names: Names, strata: Names, owner: str
) -> Margin:
    """Fit one margin. `names` are the covariates', and messages call it `owner`'s."""
    if data.path is not None and data.upper is not None:
        raise ValueError(
            "Covariates that change with time need exact or right-censored times, and "
            "these data have intervals. Use the covariates' first values."
        )
    episodes = data.episodes()[0]
    check_identifiable(episodes, names, owner)
    check_within_strata(episodes, names, owner)
    refuse_unsuitable(spec)
    regression = data.covariates is not None
    name, fitter = (spec, None) if isinstance(spec, str) else (None, spec)
    kind = ParametricRegressionFitter if regression else ParametricUnivariateFitter
    if is_named(spec) or isinstance(spec, kind | ParametricMargin):
        if data.offset is not None and not is_proportional(spec):
            # Before the fit, whose first guess could not allow for it.
            require_sound(Choice.OFFSET, MarginCan.NOTHING)
        if data.stratum is not None:
            require_events(episodes, strata, owner)
        if isinstance(spec, ParametricMargin):
            return refit(spec, episodes, owner)
        if name is not None:
            return fit_named(name, episodes, strata, owner)
        return fit_user_fitter(fitter, episodes, names, strata, owner)
    if name in ("kaplan-meier", "turnbull") and not names:
        return fit_curve(None, data, strata)
    if isinstance(fitter, UnivariateFitter) and not regression:
        return fit_curve(fitter, data, strata)
    if (name == "cox" or isinstance(fitter, CoxPHFitter)) and regression:
        return fit_cox(fitter, data, names, strata, owner)
    choices = (
        f"With covariates, use one of {[*NAMES, 'cox']} or an instance of a lifelines "
        "regression fitter, such as WeibullAFTFitter()."
        if regression
        else f"Use one of {[*NAMES, 'kaplan-meier']} or an instance of a lifelines "
        "univariate fitter, such as WeibullFitter(). For covariates, use "
        "CopulaRegressor; for known distributions, from_params."
    )
    raise ValueError(f"The margin {spec!r} cannot be fitted here. {choices}")


def is_regression(spec: Any) -> bool:
    """Whether a margin is fitted as a regression even where it has no covariates."""
    if isinstance(spec, list | tuple):
        return any(map(is_regression, spec))
    if isinstance(spec, str):
        return spec == "cox"
    return isinstance(spec, ParametricRegressionFitter | CoxPHFitter)


def warn_of_no_maximum(
    margin: Margin, names: Names, owner: str, regression: bool
) -> None:
    """Warn of separation, of a parameter on its boundary, and of no convergence."""
    problem = f"The margin of {owner} is not at a finite maximum of its likelihood"
    if terms := margin.separating_terms(names):
        warn(
            f"{problem}: {terms} separates the events from the censored times, as a "
            "level with no events does. Such a coefficient is infinite, and its "
            "standard error is NaN; the other coefficients hold. Merge the level with "
            "another, or drop the term.",
            ConvergenceWarning,
        )
    elif (infinite := margin.infinite(names)).any():
        lost = np.array(margin.parameters(names).names)[infinite].tolist()
        warn(
            f"In the margin of {owner}, {lost} is on the boundary of its range, so its "
            "standard error is NaN; the other estimates hold. A simpler margin fits as "
            "well: 'weibull' if nobody is cured, or fewer pieces if one has no events.",
            BoundaryWarning,
        )
    if not margin.converged:
        remedy = (
            f"If one of {list(names)} separates the events from the censored times, "
            "its coefficient is infinite: drop it or merge its levels. For a lifelines "
            "fitter, centre and scale the covariates."
            if regression
            else "A parameter may be at an end of its range. Use a simpler fitter, "
            "rescale the times to about 1, or name a margin such as 'spline'."
        )
        warn(f"{problem}. {remedy}", ConvergenceWarning)


def ready_margins(margins: Any) -> Margins:
    """Wrap frozen scipy distributions or fitted lifelines fitters, one per member."""
    if not isinstance(margins, list | tuple):
        raise ValueError(
            "margins must be a list with one entry per member, such as "
            "[scipy.stats.expon()] * 2."
        )
    check_member_count(len(margins))
    distinct = {id(margin): margin for margin in margins}
    wrapped = {key: _wrap(margin) for key, margin in distinct.items()}
    by_member = tuple(wrapped[id(margin)] for margin in margins)
    return Margins(by_member, numbered(len(margins)))


def _wrap(margin: Any) -> Margin:
    if isinstance(margin, UnivariateFitter) and hasattr(margin, "timeline"):
        parametric = isinstance(margin, ParametricUnivariateFitter)
        wrap = UnivariateFitterMargin.wrap if parametric else wrap_curve
        return wrap(copy.deepcopy(unpatched(margin)))
    if hasattr(margin, "dist") and hasattr(margin.dist, "logpdf"):
        start = margin.support()[0]
        if np.ndim(start) or not start >= 0:
            raise ValueError(
                f"The {margin.dist.name} margin has invalid parameters or allows "
                "negative times. Pass one distribution on the positive numbers."
            )
        return DistributionMargin(margin)
    raise ValueError(
        f"The margin {margin!r} is not ready for use. Pass a frozen continuous scipy "
        "distribution, such as scipy.stats.weibull_min(1.5, scale=10), or a lifelines "
        "univariate fitter that has been fitted."
    )
