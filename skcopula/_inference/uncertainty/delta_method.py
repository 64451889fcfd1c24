"""The delta method: the variance of a prediction, from slightly perturbed models.

For a prediction g(psi) and a covariance V = sum_k r_k r_k' of the estimates,

    Var(g) = grad(g)' V grad(g) = sum_k (derivative of g along r_k)^2

Each derivative is a forward difference, (g(psi + h r_k) - g(psi)) / h. So a direction
costs one perturbed model, and g needs no gradient of its own.
Under nonparametric margins, psi includes the curves' values at evaluation points.
Those may be hundreds, so a question can supply its gradient in them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._margins.nonparametric.kaplan_meier import NonparametricMargin
from ..._margins.perturbation import EvaluationPoints, shifted
from ..._numerics.derivatives import difference_quotient
from ..._utils import Array, chunks
from ..fit.result import Result
from ..model.joint import JointModel
from ..model.parameter_layout import ParameterLayout, with_values
from .baseline_gradients import Gradient, Rows
from .curve_covariance import curve_covariance
from .refits import Spread

_STEP = 1e-4  # in standard errors
# An evaluation point may cost a prediction, and an influence for each cluster.
_MOST_POINTS, _FEWEST_POINTS, _MOST_INFLUENCES = 400, 40, 20_000_000
_FEW_POINTS = 25  # so many predictions cost no more than a gradient
_DENSE_COST = 16  # for `chunks`: some thousand rows of the gradient are dense at a time

# How far a model's answer is from that of the fitted model.
Change = Callable[[JointModel], Array]
# The fitted model with its parameters shifted; None if that leaves their range.
Perturb = Callable[[Array], "JointModel | None"]


class Question(NamedTuple):
    """A prediction g(model), and the times at which it evaluates the margins."""

    answer: Callable[[JointModel], Array]
    asked: Outcomes  # the margins are read at the times of these records
    times: Array = np.empty(0)  # and at these
    reads_earlier_times: bool = False
    also: Outcomes | None = None  # further records like `asked`
    # That of log g in the fitted baselines, which spares a prediction for each point.
    gradient: Gradient | None = None

    def of(self, function: Callable[[Array], Array]) -> Question:
        """The question for a function of the answer."""
        answer = self.answer
        return self._replace(answer=lambda fit: function(answer(fit)), gradient=None)


def nonparametric_spread(
    result: Result,
    question: Question,
    change: Change,
    positions: Array,
    among: Array | None = None,
    robust: bool = True,
) -> Spread:
    """Var(g), for the sandwich V of the parameters and the curves' values together.

    Only the clusters in the mask `among` count; by default, all. Unless `robust`, V is
    the inverse Hessian, if the fit has one. If the question has a gradient, `change`
    is relative to the answer.
    """
    points = _evaluation_points(result, question)
    covariance = curve_covariance(result, points, among, robust)
    rows = result.jacobians().reported[positions]
    rows = np.pad(rows, [(0, 0), (0, len(covariance) - rows.shape[1])])
    perturb = partial(_perturb_curves, result, points)
    n_points = sum(len(on_curve.knots) for on_curve in points if on_curve is not None)
    gradient = spread = None
    # A row of the gradient costs about as much as a prediction for each member.
    if question.gradient and n_points > max(_FEW_POINTS, _typical_size(question.asked)):
        gradient = question.gradient(points)
    if gradient is not None:
        spread = _sparse_spread(change, perturb, covariance, rows, gradient, n_points)
    return spread or delta_spread(change, perturb, covariance, rows)


def _typical_size(asked: Outcomes) -> float:
    """The mean over the records of their clusters' sizes."""
    return float(asked.sizes @ asked.sizes) / max(len(asked.time), 1)


def _sparse_spread(
    change: Change,
    perturb: Perturb,
    covariance: Array,
    rows: Array,
    gradient: Rows,
    n_points: int,
) -> Spread | None:
    """`delta_spread`, given the gradient in the last `n_points` elements of psi.

    Only the parameters before them are perturbed. None if the gradient is not finite.
    """
    size = len(covariance) - n_points
    scale = np.sqrt(covariance.diagonal()[:size])
    moving = np.flatnonzero(scale > 0)
    axes = np.eye(size, len(covariance))[moving] * scale[moving, None]
    # Without a parameter to move, the unmoved model gives the answer's shape.
    axes = axes if len(axes) else np.zeros((1, len(covariance)))
    derivatives = np.array(
        np.broadcast_arrays(*directional_derivatives(change, perturb, axes))
    )
    shape = derivatives.shape[1:]
    derivatives = (
        derivatives.reshape(len(axes), -1)[: len(moving)] / scale[moving, None]
    )
    variance = (covariance[np.ix_(moving, moving)] @ derivatives * derivatives).sum(
        axis=0
    )
    with_rows = covariance @ rows.T
    covariances = with_rows[moving].T @ derivatives
    of_points, mixed = covariance[size:, size:].copy(), covariance[size:, moving]
    for answers, matrix in gradient:
        if not np.isfinite(matrix.data).all():
            return None
        for part in chunks(len(answers), _DENSE_COST):
            at, some = answers[part], matrix[part]
            variance[at] += np.ravel(some.multiply(some @ of_points).sum(axis=1))
            variance[at] += 2 * (some @ mixed * derivatives[:, at].T).sum(axis=1)
            covariances[:, at] += (some @ with_rows[size:]).T
    variance = np.maximum(variance, 0.0).reshape(shape)
    return Spread(variance, [row.reshape(shape) for row in covariances])


def directional_derivatives(
    change: Change, perturb: Perturb, directions: Array
) -> Iterator[Array]:
    """The derivative of the answer along each direction. Unmoved, its change is 0."""
    for direction in directions:
        for step in (_STEP, -_STEP):  # one of them may leave a parameter's range
            if (model := perturb(step * direction)) is not None:
                yield difference_quotient(change(model), 0.0, step)
                break
        else:
            yield np.array(np.nan)


def delta_spread(
    change: Change, perturb: Perturb, covariance: Array, rows: Array
) -> Spread:
    """Var(g), and its covariance with each element of rows @ psi.

    The r_k come from the correlation matrix, so that units do not matter.
    """
    scale = np.sqrt(covariance.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-12
    directions = (vectors[:, kept] * np.sqrt(values[kept])).T * scale
    derivatives = directional_derivatives(change, perturb, directions)
    terms = map(Spread.of, derivatives, directions @ rows.T)
    return reduce(Spread.plus, terms, Spread.none(len(rows)))


def _evaluation_points(
    result: Result, question: Question
) -> list[EvaluationPoints | None]:
    """Where a question reads each of the model's curves; None for a parametric one."""
    model, asked = result.model, question.asked
    if question.also is not None:
        ours, theirs = (
            _evaluation_points(result, question._replace(asked=records, also=None))
            for records in (asked, question.also)
        )
        return [a and b and a.union(b) for a, b in zip(ours, theirs, strict=True)]
    most = _MOST_INFLUENCES // result.outcomes.n_clusters
    most = int(np.clip(most, _FEWEST_POINTS, _MOST_POINTS))
    everyone = np.ones(len(asked.time), dtype=bool)
    by_margin = [*asked.by_margin(model.known_margins.shared, everyone)]
    times, earlier = question.times, question.reads_earlier_times
    return [
        EvaluationPoints.of(
            curve, by_margin[j % len(by_margin)][1], times, earlier, most
        )
        if isinstance(curve, NonparametricMargin)
        else None
        for j, curve in enumerate(model.curves)
    ]


def _perturb_curves(
    result: Result, points: list[EvaluationPoints | None], shift: Array
) -> JointModel | None:
    """Shift the model by a vector laid out as the rows of `Result.influence`."""
    model, free = result.model, result.free
    layout = ParameterLayout.working(int(free.sum()), model.known_margins)
    of_free, of_margins, of_points = layout.split(shift)
    of_dependence = with_values(np.zeros(len(free)), free, of_free)
    of_margins += [np.empty(0)] * (len(points) - len(of_margins))  # curves of no margin
    curves = []
    for curve, at, of_params in zip(model.curves, points, of_margins, strict=True):
        if at is None:
            curves.append(shifted(curve, of_params))
        else:
            of_hazards, of_points = np.split(of_points, [len(at.knots)])
            curves.append(at.moved(of_params, of_hazards))
    return model.moved(of_dependence, curves, result.counts.max_size)
