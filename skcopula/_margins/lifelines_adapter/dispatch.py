"""Convert a fitted margin to the lifelines fitter that `margins_` holds."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import lifelines
import numpy as np

from ..._data.outcomes import MarginData
from ..._numerics.derivatives import complex_step_jacobian
from ..._parameters import POSITIVE
from ..._utils import Array
from ..base import Margin, Names, ParametricMargin
from ..nonparametric.cox import CoxMargin, covariates_of
from ..nonparametric.kaplan_meier import NonparametricMargin
from ..parametric.fitting import maximize_locally
from ..parametric.gompertz_cure import GompertzMargin, WeibullCureMargin
from ..parametric.proportional_hazards import ProportionalHazardsMargin
from ..parametric.scipy_distribution import DistributionMargin
from ..parametric.separation import SeparatedMargin
from ..parametric.smooth import at_midpoints
from ..parametric.spline_piecewise import (
    PiecewiseExponentialMargin,
    RoystonParmarMargin,
)
from ..parametric.stratified import StratifiedMargin, by_stratum
from ..parametric.weibull_aft import AFTMargin
from .cox import CoxEstimates, fitted_cox_fitter
from .export import (
    Estimates,
    central_values,
    covariate_frame,
    ever_at_risk,
    regression,
    univariate,
)
from .extra_fitters import (
    CureRegressionFitter,
    GompertzFitter,
    ProportionalHazardsFitter,
)
from .nonparametric import (
    fitted_curve_fitter,
    fitted_turnbull_fitter,
    set_confidence_intervals,
)
from .provenance import Provenance, stock
from .record_methods import survival_ranks
from .wrapped import FitterMargin, RegressionFitterMargin

# An AFT margin's fitter without covariates, and with them. lifelines has no exponential
# regression, so that is a Weibull whose shape has no variance.
_AFT_FITTERS = {
    "weibull": (lifelines.WeibullFitter, lifelines.WeibullAFTFitter),
    "exponential": (lifelines.ExponentialFitter, lifelines.WeibullAFTFitter),
    "lognormal": (lifelines.LogNormalFitter, lifelines.LogNormalAFTFitter),
    "loglogistic": (lifelines.LogLogisticFitter, lifelines.LogLogisticAFTFitter),
}
# The variance that a fitter shows in a direction of separation.
_SEPARATION_VARIANCE = 1e8


def to_lifelines(
    margin: Margin,
    data: MarginData | None,
    names: Names,
    covariance: Array | None,
    facts: Provenance | None = None,
    cluster: Array | None = None,
) -> Any:
    """A fitter, or a dict of them by stratum. `names` are the covariates'.

    `covariance` is of the working parameters, and replaces the margin's stand-alone
    one. `data` is None for a margin that the user gave, which is handed back.
    `facts` are those of the whole fit, and `cluster` holds each record's cluster.
    The fitter holds records with covariate paths as their episodes.
    """
    if isinstance(margin, DistributionMargin):
        return margin.distribution
    if data is None:
        assert isinstance(margin, FitterMargin | NonparametricMargin)
        return margin.fitter
    facts = facts or Provenance()
    if margin.penalized or (isinstance(margin, StratifiedMargin) and names):
        facts = facts._replace(stand_alone=False)
    if data.path is not None:
        facts = facts._replace(episodes=True)
    is_steps = isinstance(margin, NonparametricMargin)
    data, record = ever_at_risk(data) if is_steps else data.episodes()
    cluster = record if cluster is None else cluster[record]
    if isinstance(margin, FitterMargin) and covariance is None:
        return facts.of(data).stamp(_described(margin.fitter, data, names))
    if isinstance(margin, CoxMargin):
        return _cox(margin, data, names, covariance, facts)
    if isinstance(margin, NonparametricMargin):
        return _curves(margin, data, facts, cluster)
    assert isinstance(margin, ParametricMargin)
    if covariance is None:
        covariance = margin.stand_alone_covariance(data)
    if isinstance(margin, SeparatedMargin):
        covariance = margin.basis @ covariance @ margin.basis.T
        covariance += _SEPARATION_VARIANCE * margin.separation @ margin.separation.T
        return to_lifelines(margin.inner, data, names, covariance, facts)
    if isinstance(margin, StratifiedMargin):
        fitters = {}
        for code, _, part in by_stratum(data):
            place = margin.places[code]
            jacobian = margin.local_params(code, margin.params)[1]
            block = jacobian @ covariance[np.ix_(place, place)] @ jacobian.T
            fitter = to_lifelines(margin.parts[code], part, names, block, facts)
            fitters[margin.labels[code]] = fitter
        return fitters
    values, jacobian = _lifelines_params(margin, names)
    covariance = jacobian @ covariance @ jacobian.T  # the delta method
    estimates = Estimates(values, covariance, margin.log_likelihood(data))
    if not names and not isinstance(margin, RegressionFitterMargin):
        fitter = univariate(_univariate_fitter(margin), data, estimates)
        return facts.of(data).stamp(fitter)
    fitter, keys, null = _regression_fitter(margin, data, names)
    estimates = estimates._replace(null_log_likelihood=null)
    fitter = _described(regression(fitter, keys, data, names, estimates), data, names)
    n_fixed = len(values) - len(margin.params)  # an exponential's shape
    return facts.of(data)._replace(n_fixed=n_fixed).stamp(fitter)


def _described(fitter: Any, data: MarginData, names: Names) -> Any:
    """A copy of a parametric fitter, with what it needs to know of the covariates."""
    if not names:
        return fitter
    assert data.covariates is not None
    fitter, table = stock(fitter), covariate_frame(data.covariates, names)
    if data.weight is not None:
        fitter._central_values = central_values(fitter, data, names)
    medians = vars(fitter).get("_predicted_median")  # `concordance_index_` reads them
    fitter._predicted_median = survival_ranks(fitter, table, medians)
    vars(fitter).pop("_concordance_index_", None)
    return fitter


def _lifelines_params(margin: ParametricMargin, names: Names) -> tuple[Array, Array]:
    """The parameters as the fitter has them, and their Jacobian in the working ones."""
    if isinstance(margin, FitterMargin):
        return margin.params * margin.scale, np.diag(margin.scale)
    if isinstance(margin, AFTMargin) and names:
        jacobian = complex_step_jacobian(margin.as_accelerated, margin.params)
        return margin.as_accelerated(margin.params), jacobian
    reported = margin.parameters(names)
    if isinstance(margin, AFTMargin) and reported.links[0] is POSITIVE:
        # Cap the log scale, so that its exponential stays finite.
        reported.linked[0] = min(reported.linked[0], 700)
    return reported.values, reported.jacobian * reported.link_derivatives[:, None]


def _univariate_fitter(margin: ParametricMargin) -> Any:
    """A new fitter with the form of the margin, or of its baseline."""
    if isinstance(margin, FitterMargin):
        return copy.deepcopy(margin.fitter)
    if isinstance(margin, AFTMargin):
        return _AFT_FITTERS[margin.distribution][0]()
    if isinstance(margin, GompertzMargin):
        return GompertzFitter()
    if isinstance(margin, WeibullCureMargin):
        return lifelines.MixtureCureFitter(lifelines.WeibullFitter())
    if isinstance(margin, RoystonParmarMargin):
        return lifelines.SplineFitter(margin.knots)
    assert isinstance(margin, PiecewiseExponentialMargin)
    if margin.n_baseline == 1:
        return lifelines.ExponentialFitter()
    return lifelines.PiecewiseExponentialFitter(margin.knots[:-1])


def _regression_fitter(
    margin: ParametricMargin, data: MarginData, names: Names
) -> tuple[Any, list[tuple[str, str]], float | None]:
    """A new fitter, its keys for `_lifelines_params`, and the null log-likelihood."""
    if isinstance(margin, RegressionFitterMargin):
        fitter = copy.deepcopy(margin.fitter)
        fitter.regressors = margin.regressors
        return fitter, list(fitter.params_.index), margin.null_log_likelihood
    plain = data._replace(covariates=None)
    start: ParametricMargin
    if isinstance(margin, AFTMargin):
        fitter = _AFT_FITTERS[margin.distribution][1]()
        group = fitter._primary_parameter_name
        constants = [group, fitter._ancillary_parameter_name]
        start = AFTMargin.start(margin.distribution, at_midpoints(plain))
    else:
        assert isinstance(margin, ProportionalHazardsMargin)
        cure = isinstance(margin, WeibullCureMargin)
        kind = CureRegressionFitter if cure else ProportionalHazardsFitter
        fitter, group = kind(_univariate_fitter(margin)), "beta_"
        constants, params = [*margin.baseline_links()], margin.params[~margin.effects]
        start = replace(margin, params=params, center=np.empty(0), scale=np.empty(0))
    keys = [(name, "Intercept") for name in constants]
    keys += [(group, name) for name in names]
    null = maximize_locally(start, plain)
    return fitter, keys, np.nan if null is None else null.log_likelihood(plain)


def _curves(
    margin: NonparametricMargin,
    data: MarginData,
    facts: Provenance,
    cluster: Array,
) -> Any:
    labels, fitters = margin.stratum_names or range(margin.n_strata), {}
    for stratum, where, knots, curve in margin.curves(data):
        part = data.take(where)
        if type(margin) is NonparametricMargin:
            fitter = fitted_curve_fitter(margin.fitter, part, knots, curve)
            set_confidence_intervals(fitter, part, cluster[where], knots, curve)
        else:  # Turnbull's or a fixed curve, which has no such influence function
            fitter = fitted_turnbull_fitter(margin.fitter, part, knots, curve)
        fitters[labels[stratum]] = facts.of(part).stamp(fitter)
    return fitters[labels[0]] if margin.knot_strata is None else fitters


def _cox(
    margin: CoxMargin,
    data: MarginData,
    names: Names,
    covariance: Array | None,
    facts: Provenance,
) -> Any:
    likelihood = margin.partial_likelihood(data)
    if covariance is None:
        covariance = margin.inverse_information
    if (separation := margin.separation) is not None:
        covariance = covariance + _SEPARATION_VARIANCE * separation @ separation.T
    # lifelines' baseline is that of the covariates' means, here with an offset of 0.
    mean = likelihood.x @ data.frequencies / data.frequencies.sum()
    at_mean = np.exp(margin.params @ mean)
    labels = margin.stratum_names or range(margin.n_strata)
    estimates = CoxEstimates(
        margin.params / margin.scale,
        covariance / np.outer(margin.scale, margin.scale),
        likelihood(margin.params, exact=False)[0],
        likelihood(0 * margin.params, exact=False)[0],
        {labels[j]: (knots, H * at_mean) for j, _, knots, H in margin.curves(data)},
    )
    data = data._replace(covariates=covariates_of(data))
    fitter = fitted_cox_fitter(margin.fitter, data, names, [*labels], estimates)
    if data.weight is not None and names:
        fitter._model._norm_mean[:] = margin.center + margin.scale * mean
        fitter._model._central_values = central_values(fitter, data, names, [*labels])
    naive = margin.inverse_information / np.outer(margin.scale, margin.scale)
    return facts.of(data)._replace(inverse_information=naive).stamp(fitter)
