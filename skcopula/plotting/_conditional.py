"""A member's survival given the rest of its cluster."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._data.outcomes import Outcomes
from .._data.size_limits import check_limit
from .._models.unwrap.fitted import FittedModel, unwrap
from ._axes import MAX_CURVES, draw_curves, get_axes, member_label
from ._views import Curves, jump_times, predict_curves, whose_survival

# The curves' labels, their member if they have only one, and what predicts them.
_Asked = tuple[list[str], int | None, Curves]


def _describe_member(outcomes: Outcomes, record: int) -> str:
    time = f"{outcomes.time[record]:.4g}"
    if outcomes.upper is not None and outcomes.upper[record] < np.inf:
        return f"failed in ({time}, {outcomes.upper[record]:.4g}]"
    return f"{'failed' if outcomes.event[record] else 'censored'} at {time}"


def _describe_row(
    outcomes: Outcomes, names: tuple[str, ...], row: int, numbered: bool
) -> str:
    facts = [
        f"{member_label(name)} {_describe_member(outcomes, record)}"
        for record, name in enumerate(names, start=outcomes.offsets[row])
        if outcomes.present[record]
    ]
    if len(facts) > 3:
        return f"row {row}"
    return ", ".join([f"row {row}", *facts] if numbered else facts) or "nothing known"


def _rows(fitted: FittedModel, X: Any, y: Any, member: Any) -> _Asked:
    outcomes = fitted.outcomes(X, y)
    check_limit(outcomes.n_clusters, MAX_CURVES, "curves", "Pass a few rows.")
    names, numbered = fitted.member_names or outcomes.names, fitted.has_covariates
    position = fitted.find_member(member, names)
    rows = range(outcomes.n_clusters)
    labels = [_describe_row(outcomes, names, row, numbered) for row in rows]
    given = (X, y) if fitted.has_covariates else (X,)
    predict = partial(fitted.estimator.predict_conditional_survival, *given, member)
    return labels, position, predict


def _records(fitted: FittedModel, X: Any, member: Any) -> _Asked:
    read, position = fitted.records(X), None
    outcomes = read.outcomes
    asked = ~outcomes.failed
    if fitted.is_frailty:  # of a subject's spells, only the last is still waiting
        waiting = fitted.predictor.still_waiting(read.processes)
        asked = waiting[fitted.predictor.predicted(read.processes)]
    if member is not None:
        if not outcomes.names:
            raise ValueError("This model's members have no names. Leave member out.")
        position = fitted.find_member(member, outcomes.names)
        asked = outcomes.of_member(position)
    if not asked.any():
        raise ValueError(
            "There is no record to draw. Pass one that has had no event; censor it at "
            "0 to condition on the others alone."
        )
    check_limit(asked.sum(), MAX_CURVES, "curves", "Pass a few clusters.")
    records = read.index[read.order[asked]]
    clusters = read.clusters[outcomes.cluster[asked]]
    kind = "record" if read.episodes is None else "subject"
    labels = [
        f"{kind} {record} of cluster {cluster}"
        for record, cluster in zip(records, clusters, strict=True)
    ]
    if fitted.is_frailty:
        outcomes, asked = read.processes, waiting
    predict = partial(fitted.predictor.conditional_survival, outcomes, asked)
    return labels, position, predict


def plot_conditional_survival(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    member: int | str | None = None,
    times: Any = None,
    level: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot one member's survival given what each cluster has shown.

    Parameters
    ----------
    estimator : fitted estimator
        A parametric model, or a pipeline or search that ends in one.
    X : array-like of shape (n, 2d), or table
        What is known of each cluster, as in `predict_conditional_survival`; or a
        regressor's covariates. At most 1,000 curves are drawn.
    y : array-like of shape (n, 2d), optional
        For a regressor, what is known of each row.
    member : int or str
        The member's position, from 0, or its name. For a long table the default is
        every record that has had no event or, of a subject's spells under a frailty
        model, the last.
    times : array-like, optional
        Where to evaluate. By default up to the member's last time in the training data
        or, without any, its 95th percentile.
    level : float, optional
        The coverage of a pointwise band around each curve. By default none.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_conditional_survival
    >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data.to_numpy())
    >>> rows = [[0, 0, 6, 1], [0, 0, 48, 0]]
    >>> ax = plot_conditional_survival(model, rows, member=0, ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['member 2 failed at 6', 'member 2 censored at 48']
    """
    fitted = unwrap(estimator)
    X = fitted.prepare(X)
    if not fitted.is_parametric:
        raise ValueError(
            f"{type(fitted.estimator).__name__} does not condition on a row's other "
            "members. Use a parametric copula, or plot_margins."
        )
    if fitted.has_records:
        labels, position, predict = _records(fitted, X, member)
    else:
        labels, position, predict = _rows(fitted, X, y, member)
    times, predicted = predict_curves(fitted, predict, position, times, level)
    ax, name = get_axes(ax), "Conditional survival" + whose_survival(fitted)
    if position is not None:
        name += f" ({member_label(fitted.joint_model.known_margins.names[position])})"
    steps = jump_times(fitted, position) is not None
    draw_curves(ax, times, predicted, labels, name, level, steps)
    return ax
