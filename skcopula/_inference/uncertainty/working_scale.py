"""Covariances of the working parameters, for covariates that lie far from 0.

A reported baseline is that at covariates of 0. Far from the data, as for a date in
seconds, it is all but collinear with the coefficients: g' V g then cancels to its
rounding errors, and refits move it in no linear way. The working parameters belong to
centred covariates, and have neither fault.
"""

from __future__ import annotations

import numpy as np

from ..._margins.base import ParametricMargin
from ..._margins.perturbation import shifted
from ..._parameters import Parameters
from ..._utils import Array
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from ..model.joint import JointModel
from ..model.parameter_layout import ParameterLayout

_FAR = 10.0  # standard deviations
_NEWTON_STEPS = 8


def has_far_origin(result: Result) -> bool:
    """Whether some covariate that varies lies far from 0, or a common rate is 0."""
    outcomes = result.outcomes
    if result.model.has_common_hazard and result.model.dependence.infinite:
        return True  # infinite coefficients can have a finite sum
    designs = [outcomes.cluster_covariates]
    if outcomes.covariates is not None:
        serving = result.model.known_margins.serving(outcomes)
        designs += [data.covariates for _, _, data in serving]
    rows = (row for design in designs if design is not None for row in design)
    return any(0 < _FAR * row.std() < abs(row.mean()) for row in rows)


def _layout(result: Result) -> ParameterLayout:
    return ParameterLayout.working(len(result.free), result.model.known_margins)


def on_all_working(result: Result, covariance: Array) -> Array:
    """A covariance of the estimating equations, with 0 for what is not `free`."""
    margins = result.jacobians().by_margin
    dependence = np.zeros((len(result.free), len(covariance)))
    dependence[result.free, np.arange(result.free.sum())] = 1.0
    rows = np.vstack([dependence, *margins])
    return rows @ np.nan_to_num(covariance) @ rows.T


def with_working(
    result: Result, uncertainty: Uncertainty, working: Array
) -> Uncertainty:
    by_margin = _layout(result).margin_blocks(working)
    return uncertainty._replace(
        working_covariance=working, margin_covariances=by_margin
    )


def _linear_shift(parameters: Parameters, target: Array) -> Array:
    """Solve J shift = target - linked, with each row of J at unit scale."""
    unit = np.abs(parameters.jacobian).max(axis=1, initial=1e-300)
    change = np.nan_to_num((target - parameters.linked) / unit, posinf=0, neginf=0)
    return np.linalg.lstsq(parameters.jacobian / unit[:, None], change, rcond=None)[0]


def _margin_shift(margin: ParametricMargin, names: tuple[str, ...], to: Array) -> Array:
    """The shift that gives a margin reported parameters `to`, by Newton's method."""
    moved = margin
    for _ in range(_NEWTON_STEPS):
        step = _linear_shift(moved.parameters(names), to)
        moved = moved.with_params(moved.params + step) or moved
        if np.abs(step).max(initial=0.0) < 1e-7:
            break
    return moved.params - margin.params


def working_shifts(result: Result, estimates: Array) -> Array:
    """How far refits with these (n, p) reported parameters have moved the working ones.

    A refit centres the covariates anew, so its own working parameters do not compare.
    """
    margins, parameters = result.model.known_margins, result.parameters()
    shifts = np.zeros((len(estimates), parameters.jacobian.shape[1]))
    for shift, estimate in zip(shifts, estimates, strict=True):
        shift[:] = _linear_shift(parameters, estimate)
    reported = ParameterLayout.reported(len(result.free), margins).margin_slices
    for j, columns in enumerate(_layout(result).margin_slices):
        if isinstance(margin := margins.margins[j], ParametricMargin):
            names = margins.covariate_names[j] if margins.covariate_names else ()
            for shift, estimate in zip(shifts, estimates, strict=True):
                shift[columns] = _margin_shift(margin, names, estimate[reported[j]])
    return shifts


def moved_working(result: Result, shift: Array) -> JointModel | None:
    """The model with its working parameters shifted, if they stay in range."""
    model = result.model
    of_dependence, of_margins, _ = _layout(result).split(shift)
    curves = [*map(shifted, model.known_margins.margins, of_margins)]
    curves += model.curves[len(curves) :]
    return model.moved(of_dependence, curves, result.counts.max_size)
