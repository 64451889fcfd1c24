"""Fit the parametric lifelines fitters that users pass.

lifelines fits a copy. Where that is not the maximum of the data's likelihood, as with
intervals, strata or weights that a fitter ignores, Newton's method goes on from there.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import lifelines
import numpy as np
from lifelines.fitters import ParametericAFTRegressionFitter

from ..._data.outcomes import MarginData
from ..._numerics.optimize import maximize
from ..._utils import Array, weighted_sum
from ..base import Names, ParametricMargin, positions_by_stratum
from ..parametric.separation import SeparatedMargin, separating_directions
from ..parametric.smooth import at_midpoints
from ..parametric.stratified import StratifiedMargin
from . import export
from .dispatch import to_lifelines
from .wrapped import FitterMargin, RegressionFitterMargin, UnivariateFitterMargin

_UNSUITABLE = {
    lifelines.AalenJohansenFitter: (
        "it estimates the incidence of one cause among several, not a lifetime's "
        "distribution. Use 'kaplan-meier', or make each cause a member"
    ),
    lifelines.AalenAdditiveFitter: (
        "its cumulative hazard can fall, so it gives no distribution. Use 'cox'"
    ),
    lifelines.CoxTimeVaryingFitter: (
        "it predicts no survival curve. Use 'cox' or CoxPHFitter, which read "
        "start-stop records through entry= and subject="
    ),
}


def refuse_unsuitable(spec: Any) -> None:
    """Refuse by name the lifelines fitters that are no margins."""
    for kind, reason in _UNSUITABLE.items():
        if isinstance(spec, kind):
            raise ValueError(f"{type(spec).__name__} cannot be a margin: {reason}.")


def _regressors(fitter: Any, names: Names) -> Any:
    """Choose the columns of each parameter, and see that it has an intercept."""
    if isinstance(fitter, ParametericAFTRegressionFitter):
        return None  # its `fit` chooses
    if isinstance(fitter.regressors, dict):
        return fitter.regressors
    if hasattr(fitter, "default_regressors"):
        return fitter.default_regressors(names)
    if isinstance(fitter, lifelines.CRCSplineFitter):
        fitter.fit_intercept = False  # gamma0_ is that
        return dict.fromkeys(fitter._fitted_parameter_names, "1") | {"beta_": [*names]}
    fitter.fit_intercept = not fitter.force_no_intercept
    return None


def _by_lifelines(template: Any, data: MarginData, names: Names, owner: str) -> Any:
    """The margin as lifelines fits it, to right-censored data."""
    fitter = copy.deepcopy(template)
    if data.covariates is None:
        with export.naming_failure(fitter, owner):
            export.fit_univariate(fitter, data)
        return UnivariateFitterMargin.wrap(fitter)
    fitter.regressors = regressors = _regressors(fitter, names)
    vars(fitter).pop("_ll_null_", None)  # a cache that a refit would keep
    with export.naming_failure(fitter, owner):
        export.fit_regression(fitter, data, names)
    # lifelines takes the Hessian with the parameters sorted by name, and labels it as
    # if they were not.
    groups = fitter.params_.index.get_level_values(0).to_numpy(dtype=str)
    place = np.argsort(np.argsort(groups, kind="stable"))
    scales = np.outer(fitter._norm_std, fitter._norm_std)
    scaled = fitter.variance_matrix_.to_numpy() * scales
    export.set_covariance(fitter, scaled[np.ix_(place, place)] / scales)
    return RegressionFitterMargin.wrap(fitter, names, regressors)


def _at_maximum(margin: ParametricMargin, data: MarginData) -> bool:
    """Whether lifelines stopped within a tenth of a standard error of it."""
    with np.errstate(all="ignore"):
        gradient = weighted_sum(margin.marginal_scores(data), data.weight)
    covariance = margin.stand_alone_covariance(data)
    return bool(abs(gradient @ covariance @ gradient) < 0.01)


def _separation(margin: RegressionFitterMargin, data: MarginData) -> Array:
    """The directions in which a separating covariate leaves each parameter free."""
    index, directions = margin.fitter.params_.index, []
    columns = ["Intercept", *margin.covariate_names]
    for direction in separating_directions(data).T:
        sizes = np.abs(direction) * np.append(1.0, data.covariates.std(axis=1))  # type: ignore[union-attr]
        moved = np.flatnonzero(sizes > 1e-8 * sizes.max())
        for group in index.unique(0):
            keys = [(group, columns[j]) for j in moved]
            if all(key in index for key in keys):
                directions.append(padded := np.zeros(len(index)))
                padded[index.get_indexer(keys)] = direction[moved]
    return np.reshape(directions, (-1, len(index))).T / margin.scale[:, None]


def fit_user_fitter(
    template: Any, data: MarginData, names: Names, labels: Names, owner: str
) -> ParametricMargin:
    """Fit a copy of a user's fitter. `labels` name the strata."""
    export.require_arguments(template, data)
    name = type(template).__name__
    plain = data.upper is None and data.stratum is None
    if np.any(getattr(template, "penalizer", 0)) and not plain:
        raise ValueError(
            f"{name} takes a penalizer only on right-censored times without strata. "
            "Use penalizer=0."
        )
    margin = _by_lifelines(template, at_midpoints(data), names, owner)
    weighed = np.array_equal(np.asarray(margin.fitter.weights), data.frequencies)
    if margin.penalized:
        export.require_entry_kept(margin.fitter, margin.fitter.entry, data)
        if weighed:
            return margin
        raise ValueError(f"{name}.fit ignores the weights. Use penalizer=0.")
    separation = np.empty((len(margin.params), 0))
    if names:
        separation = _separation(margin, data)
        null = None if plain and weighed else np.nan
        margin = replace(margin, null_log_likelihood=null)
    if plain and weighed and not separation.size and _at_maximum(margin, data):
        return margin
    start = margin
    if data.stratum is not None:
        # Every stratum starts at the pooled fit, with its directions of separation.
        parts = {code: margin for code, _ in positions_by_stratum(data)}
        start, pooled = StratifiedMargin.join(parts, labels), separation
        separation = np.zeros((len(start.params), pooled.shape[1]))
        for place in start.places.values():
            separation[place] = pooled
    start = SeparatedMargin.around(start, separation)
    tolerance = 1e-4 * float(data.frequencies.mean()) ** 0.5
    objective = start.objective(data)
    optimum = maximize(objective, start.params, tolerance=tolerance, max_iter=40)
    best = start.with_params(optimum.point) if optimum.converged else None
    if isinstance(best, FitterMargin):  # its fitter must hold the new estimates
        covariance = ParametricMargin.stand_alone_covariance(best, data)
        return replace(best, fitter=to_lifelines(best, data, names, covariance))
    if best is not None:
        return best
    if plain and weighed:
        return SeparatedMargin.around(replace(margin, converged=False), separation)
    raise ValueError(
        f"{name} did not converge for {owner}. Rescale the times to about 1, use fewer "
        "parameters or strata, or name a margin such as 'spline'."
    )
