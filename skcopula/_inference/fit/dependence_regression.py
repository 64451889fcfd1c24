"""Dependence regression: fit link(theta_i) = z_i' gamma, for covariates z of a cluster.

The optimiser works in a basis in which the design is orthonormal.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._copulas.dependence import Dependence
from ..._copulas.regression import DependenceRegression
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._numerics.optimize import maximize
from ..._utils import Array
from .copula_likelihood import DependenceLikelihood
from .copula_stage import CopulaOptimum, search
from .result import Result

_RANK_TOLERANCE = 1e-7
# Where theta's link-scale value changes this slowly with the linear predictor, it is at
# an end of its range; at the second rate it can be moved again.
_STUCK, _MOBILE = 1e-5, 0.01
_START_INSIDE = 0.1  # on the link scale


def informative_design(outcomes: Outcomes) -> Array:
    """The (q, n) covariates of the clusters that say something of theta."""
    assert outcomes.cluster_covariates is not None
    paired = outcomes.sum_by_cluster(outcomes.informative) > 1
    return outcomes.cluster_covariates[:, paired]


def _null_space(design: Array) -> tuple[Array, int]:
    """An orthonormal basis that ends with a design's null space, and its dimension."""
    padded = np.hstack([design, np.zeros((len(design),) * 2)])
    axes, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    return axes, int(np.sum(sizes <= _RANK_TOLERANCE * sizes[0]))


def _require_full_rank(design: Array, names: tuple[str, ...]) -> None:
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    axes, n_lost = _null_space(design / np.where(norms > 0, norms, 1.0))
    if n_lost:
        involved = [names[j] for j in np.flatnonzero(np.abs(axes[:, -1]) > 1e-4)]
        raise ValueError(
            f"The terms {involved} of theta cannot be told apart: among the clusters "
            "that have two members, one is constant or a combination of the others. "
            "Drop one, or merge a level that has no such cluster with another."
        )


def regression_start(start: Dependence, outcomes: Outcomes) -> DependenceRegression:
    """The same family, with a theta that depends on the clusters' covariates."""
    names = outcomes.cluster_covariate_names
    design = informative_design(outcomes)
    _require_full_rank(design, names)
    factor = np.linalg.qr(design.T / np.sqrt(design.shape[1]))[1]
    return DependenceRegression(
        start.copula,
        (np.nan, *start.values[1:]),
        start.fixed,
        terms=names,
        basis=np.linalg.inv(factor) * np.sign(factor.diagonal()),
        working=np.zeros(len(names)),
        max_size=outcomes.max_size,
    )


def search_regression(
    start: DependenceRegression, outcomes: Outcomes, hazards: Hazards, nearby: bool
) -> CopulaOptimum:
    """Maximise from the best constant theta, unless `start` is `nearby` already."""
    design = informative_design(outcomes)
    _require_full_rank(design, start.terms)
    first = start if nearby else _constant(start, design, outcomes, hazards)
    best, value, n_iter = _maximize(first, outcomes, hazards)
    if (_mobility(best, design) < _STUCK).any():
        # The likelihood is flat at the ends of the range, and a long step that lands
        # there never comes back.
        if nearby:
            first = _constant(start, design, outcomes, hazards)
        restart = _drawn_in(best, first, design)
        other, other_value, more = _maximize(restart, outcomes, hazards)
        if other_value > value + 1e-7:
            best, value = other, other_value
        n_iter += more
    return CopulaOptimum(_set_infinite_apart(best, design), value, n_iter)


def with_one_theta(result: Result) -> Result:
    """A fit's margins and data beside a constant theta that is yet to be estimated."""
    if not isinstance(dependence := result.model.dependence, DependenceRegression):
        return result
    return replace(
        result,
        model=replace(result.model, dependence=dependence.typical),
        data=replace(result.outcomes, cluster_covariates=None),
        specification=replace(result.specification, start=dependence.typical),
    )


def _constant(
    start: DependenceRegression, design: Array, outcomes: Outcomes, hazards: Hazards
) -> DependenceRegression:
    """The coefficients nearest to the best constant theta, in the interior."""
    copula, plain = start.copula, replace(outcomes, cluster_covariates=None)
    link_value, *further = search(start.typical, plain, hazards).dependence.params
    low, high = copula.bounds(start.max_size)[0]
    link_value = np.clip(link_value, low + _START_INSIDE, high - _START_INSIDE)
    predictor = copula.regression_link.linked(copula.links["theta"].value(link_value))
    target = np.full(design.shape[1], predictor)
    working = np.linalg.lstsq(design.T @ start.basis, target, rcond=None)[0]
    return start.with_params(np.append(working, further))


def _maximize(
    start: DependenceRegression, outcomes: Outcomes, hazards: Hazards
) -> tuple[DependenceRegression, float, int]:
    """The nearest maximum, its value and the number of evaluations."""
    likelihood, size = DependenceLikelihood(start, outcomes, hazards), len(start.terms)

    def in_coefficients(near: DependenceRegression) -> DependenceRegression:
        further = near.params[size:]

        def objective(working: Array) -> tuple[float, Array, None]:
            with np.errstate(all="ignore"):
                value, gradient, _ = likelihood(np.append(working, further))
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            return value if finite else -np.inf, gradient[:size], None

        squares = likelihood(near.params)[2].diagonal()[:size]
        information = np.eye(size) * max(squares.mean(), 1e-8)
        optimum = maximize(objective, near.working, information)
        return near.with_params(np.append(optimum.point, further))

    best = in_coefficients(start)
    if start.estimated[size:].any():  # those have bounds, which `search` keeps
        together = search(best, outcomes, hazards, nearby=True).dependence
        best = in_coefficients(best.with_params(together.params))
    return best, likelihood.value(best.params), likelihood.n_calls


def _mobility(dependence: DependenceRegression, design: Array) -> Array:
    """How fast each cluster's link-scale theta changes with its linear predictor."""
    predictor, link = dependence.coefficients @ design, dependence.copula.links["theta"]
    link_value = link.linked(dependence.theta_at(predictor))
    return np.abs(dependence.slope_at(predictor) / link.slope(link_value))


def _drawn_in(
    far: DependenceRegression, centre: DependenceRegression, design: Array
) -> DependenceRegression:
    """The point nearest to `far`, on the way to `centre`, where no cluster is stuck."""
    for share in np.linspace(0.02, 1, 50):
        trial = far.with_params(far.params + share * (centre.params - far.params))
        if (_mobility(trial, design) > _MOBILE).all():
            break
    return trial


def _set_infinite_apart(
    fitted: DependenceRegression, design: Array
) -> DependenceRegression:
    """Turn the basis so that its last axes move only clusters that are stuck."""
    mobile = design[:, _mobility(fitted, design) >= _STUCK]
    axes, n_infinite = _null_space(fitted.basis.T @ mobile)
    if not n_infinite:
        return replace(fitted, n_infinite=0)
    basis = fitted.basis @ axes
    last, sizes = basis[:, -n_infinite:], np.abs(design).max(axis=1, keepdims=True)
    last[np.abs(last) * sizes < _RANK_TOLERANCE] = 0.0
    working = np.linalg.solve(basis, fitted.coefficients)
    return replace(fitted, basis=basis, working=working, n_infinite=n_infinite)
