"""Theta and Kendall's tau for given covariates, with their confidence intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ..._copulas.regression import DependenceRegression
from ..._numerics.derivatives import difference_quotient, forward_difference
from ..._utils import Array
from ..fit.covariance import Uncertainty, t_quantile
from ..fit.result import Result
from ..model.parameter_layout import with_values

_STEP = 1e-5
# Some families find tau by quadrature, so more thetas than this are interpolated.
_MOST_TAUS = 400


def kendall_taus(dependence: DependenceRegression, predictor: Array) -> Array:
    """Kendall's tau at values of the linear predictor, which may be NaN."""
    copula, further = dependence.copula, dependence.values[1:]
    link, known = copula.links["theta"], ~np.isnan(predictor)
    by_cluster = dependence.theta_at(predictor[known])
    thetas, position = np.unique(by_cluster, return_inverse=True)

    def exact(values: Array) -> Array:
        return np.array([copula.kendall_tau((at, *further)) for at in values.tolist()])

    if len(thetas) <= _MOST_TAUS or np.ptp(link_values := link.linked(thetas)) < 1e-9:
        taus = exact(thetas)
    else:
        knots = np.linspace(link_values.min(), link_values.max(), _MOST_TAUS)
        taus = CubicSpline(knots, exact(link.value(knots)))(link_values)
    result = np.full(predictor.shape, np.nan)
    result[known] = taus[position]
    return result


def on_working_axes(result: Result, design: Array) -> tuple[Result, Array]:
    """The same fit and (q, n) design, with the working coefficients as the users'."""
    dependence, outcomes = result.model.dependence, result.outcomes
    assert isinstance(dependence, DependenceRegression)
    assert outcomes.cluster_covariates is not None
    basis, identity = dependence.basis, np.eye(len(dependence.basis))
    model = replace(result.model, dependence=replace(dependence, basis=identity))
    data = replace(outcomes, cluster_covariates=basis.T @ outcomes.cluster_covariates)
    turned = basis.T @ design
    turned[np.abs(turned) < 1e-7 * np.abs(turned).max(axis=0)] = 0.0
    return replace(result, model=model, data=data), turned


def _reach(
    fitted: DependenceRegression,
    gradients: Array,
    uncertainty: Uncertainty,
    level: float,
) -> Array:
    """Half the intervals, t sqrt(g' V g), for (k, n) gradients g in the first k."""
    size, jacobian = len(gradients), np.eye(len(gradients))
    covariance = uncertainty.covariance[:size, :size]
    unknown = gradients[np.isnan(covariance.diagonal())].any(axis=0)
    if uncertainty.working_covariance is not None:
        jacobian = fitted.parameters(fitted.max_size).jacobian[:size, :size]
        covariance = uncertainty.working_covariance[:size, :size]
        gradients = jacobian.T @ gradients
    products = np.nan_to_num(covariance) @ gradients
    variance = np.maximum(np.sum(products * gradients, axis=0), 0.0)
    scarce = uncertainty.scarce[uncertainty.scarce < size]
    df = uncertainty.df_of(
        variance, zip(scarce, jacobian[scarce] @ products, strict=True)
    )
    return t_quantile(level, df) * np.sqrt(np.where(unknown, np.nan, variance))


def predictor_interval(
    fitted: DependenceRegression, design: Array, uncertainty: Uncertainty, level: float
) -> Array:
    """The (2, n) Wald intervals of the linear predictor at a (q, n) design."""
    reach = _reach(fitted, design, uncertainty, level)
    return fitted.coefficients @ design + np.outer([-1, 1], reach)


def tau_interval(
    fitted: DependenceRegression, design: Array, uncertainty: Uncertainty, level: float
) -> Array:
    """The (2, n) intervals of tau: theta's, unless a further estimate moves it too."""
    predictor, size, params = fitted.coefficients @ design, len(design), fitted.params
    tau = kendall_taus(fitted, predictor)
    further = np.zeros((len(fitted.names) - size, len(tau)))
    for row in np.flatnonzero(fitted.interior(fitted.max_size)[size:]).tolist():
        moved = with_values(params, size + row, params[size + row] + _STEP)
        moved_tau = kendall_taus(fitted.with_params(moved), predictor)
        further[row] = difference_quotient(moved_tau, tau, _STEP)
    if not further.any():
        ends = predictor_interval(fitted, design, uncertainty, level)
        return np.sort(kendall_taus(fitted, ends), axis=0)
    slope = forward_difference(
        lambda h: kendall_taus(fitted, predictor + h), _STEP, tau
    )
    reach = _reach(fitted, np.vstack([design * slope, further]), uncertainty, level)
    return np.tanh(np.arctanh(tau) + np.outer([-1, 1], reach / (1 - tau**2)))
