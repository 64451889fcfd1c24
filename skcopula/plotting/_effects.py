"""The effects of covariates: as ratios, and as survival curves."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.long_format.reader import as_pandas, select
from .._data.parse.containers import is_frame
from .._data.size_limits import check_limit
from .._inference.checks.episodes import record_weights
from .._models.unwrap.fitted import FittedModel, unwrap
from .._utils import Array, check_level, take
from ._axes import (
    MAX_CURVES,
    Counter,
    add_counts,
    as_list,
    at_risk,
    check_counts,
    draw_curves,
    draw_forest,
    get_axes,
    member_label,
)
from ._views import jump_times, predict_curves, whose_survival

_MOST_ROWS = 200
# A numeric covariate with more distinct values than this is shown at its quartiles.
_MOST_VALUES = 6


def _ratios(table: pd.DataFrame, terms: Any) -> tuple[pd.DataFrame, list[str]]:
    """The ratios in a summary with their confidence intervals, and their kinds."""
    kinds = [kind for kind in ("hazard_ratio", "time_ratio") if kind in table]
    if not kinds:
        raise ValueError(
            "plot_forest draws the effects of covariates, and this model has none. "
            "Pass a fitted CopulaRegressor or ClusteredSurvivalModel."
        )
    parts = []
    for kind in kinds:
        part = table.filter(like=kind).dropna(subset=kind)
        parts.append(part.set_axis(range(3), axis=1).assign(kind=kind))
    ratios = pd.concat(parts)
    if terms is not None:
        terms = as_list(terms)
        if not terms or any(term not in ratios.index for term in terms):
            raise ValueError(
                f"terms={terms!r} must name coefficients of the margins. Choose from "
                f"{list(ratios.index[:30])}."
            )
        ratios = ratios.loc[terms]
    check_limit(len(ratios), _MOST_ROWS, "coefficients", "Choose some with terms=.")
    kinds = [kind.replace("_", " ") for kind in ratios.pop("kind")]
    if len(set(kinds)) > 1:
        ratios.index = [
            f"{name}, {kind}" for name, kind in zip(ratios.index, kinds, strict=True)
        ]
    return ratios, list(dict.fromkeys(kinds))


def plot_forest(
    estimator: Any,
    *,
    terms: Any = None,
    level: float = 0.95,
    errors: str = "auto",
    ax: Any = None,
) -> Any:
    """Draw each covariate's hazard ratio, or time ratio, with its confidence interval.

    Parameters
    ----------
    estimator : fitted estimator
        A `CopulaRegressor`, `ClusteredSurvivalModel` or `SharedFrailtyModel`, or a
        pipeline or search that ends in one.
    terms : list of str, optional
        The coefficients to show, by their names in `summary`. By default all.
    level : float, default=0.95
        The coverage of each interval, taken alone.
    errors : str, default="auto"
        How the intervals are computed, as in `summary`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the first coefficient at the top.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
    >>> from skcopula.datasets import load_kidney
    >>> from skcopula.plotting import plot_forest
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(), "age + sex", event="status", cluster="id"
    ... ).fit(load_kidney().frame)
    >>> ax = plot_forest(model, ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['age', 'sex']
    """
    fitted = unwrap(estimator)
    if fitted.is_adjusted_ntr:
        summarise = fitted.predictor.coefficients
    else:
        fitted.require_result("plot_forest")
        summarise = fitted.estimator.summary
    level = check_level(level)
    table, kinds = _ratios(summarise(level, errors), terms)
    ax = get_axes(ax, height=max(1.0 + 0.35 * len(table), 2.0))
    draw_forest(ax, ratios := table.to_numpy().T)
    # An infinite coefficient has no interval, and must not set the scale.
    ends = np.append([1 / 1.1, 1.1], ratios[1:])
    ends = ends[(ends > 0) & (ends < np.inf)]
    low, high = ends.min() / 1.1, ends.max() * 1.1
    if high / low < 4:
        ticks = [float(f"{tick:.2g}") for tick in np.geomspace(low, high, 6)]
        ax.set_xticks(np.unique(ticks))
    ax.xaxis.set_major_formatter("{x:.3g}")
    ax.set(xlim=(low, high), ylim=(len(table) - 0.5, -0.5))
    name = " or ".join(kinds).capitalize() + " given the frailty" * fitted.is_frailty
    ax.set_xlabel(f"{name}, with {100 * level:g}% confidence interval")
    ax.set_yticks(np.arange(len(table)), list(table.index), parse_math=False)
    for row, values in enumerate(table.to_numpy()):
        text = "{:#.3g} ({:#.3g} to {:#.3g})".format(*values)
        ax.text(1.02, row, text, va="center", transform=ax.get_yaxis_transform())
    return ax


def _is_quantity(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES


def _default_values(column: pd.Series) -> list[Any]:
    if _is_quantity(column):
        return list(column.quantile([0.25, 0.5, 0.75], "lower").unique())
    return pd.factorize(column, sort=True)[1].tolist()


def _typical_row(frame: pd.DataFrame) -> pd.DataFrame:
    """One row with each quantity's median, and each other column's commonest value."""
    row = frame.iloc[:1].copy()
    for name, column in frame.items():
        if _is_quantity(column):
            row[name] = column.quantile(0.5, "lower")
        elif column.notna().any():
            counts = column.map(str).where(column.notna()).value_counts().sort_index()
            row[name] = column[column.map(str) == counts.idxmax()].iloc[:1].array
    return row


def _fixed_columns(
    fitted: FittedModel, varied: list[Any], member: int | None
) -> list[Any]:
    """The other columns that the curves depend on; none if a pipeline hides them."""
    if (used := fitted.columns_used(member)) is None:
        return []
    if not set(varied) & set(used):
        raise ValueError(
            f"These curves do not depend on {varied[0]!r}, so they would coincide. "
            f"Choose covariate from {used[:30]}."
        )
    return [name for name in used if name not in (*varied, fitted.member_column)]


def _describe(name: Any, value: Any) -> str:
    return f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"


def _choose_member(fitted: FittedModel, covariate: Any, member: Any) -> int | None:
    """The member whose curves are drawn; None if the records say which."""
    names = fitted.member_names
    by_member = fitted.has_records and covariate == fitted.member_column
    if by_member or fitted.is_frailty or (fitted.has_records and not names):
        if member is not None:
            raise ValueError(
                "These curves are not those of one member. Leave member out."
            )
        return None
    if member is not None:
        return fitted.find_member(member, names)
    if len(names) > 1 and not fitted.shares_margins:
        raise ValueError(
            f"Each member has its own margin, so pass member=, one of {[*names[:10]]}."
        )
    return 0


def _counters(
    fitted: FittedModel,
    X: Any,
    y: Any,
    columns: Array,
    values: list[Any],
    member: int | None,
) -> list[Counter]:
    """Count those at risk by value. `columns` are the covariate's in X."""
    prepared, episodes = fitted.prepare(X), None
    if fitted.has_records:
        read = fitted.records(prepared, weighted=True)
        outcomes, episodes, value = read.outcomes, read.episodes, columns[:, 0]
        record = read.by_record(np.arange(len(outcomes.time)))  # of each row
        record = record if episodes is None else record[episodes.subject]
    else:
        outcomes = fitted.outcomes(prepared, y)
        shape = outcomes.n_clusters, outcomes.max_size
        value = np.broadcast_to(columns, shape).ravel()
        record = np.arange(len(value))
    start, stop = take(outcomes.entry, record), outcomes.time[record]
    if episodes is not None and episodes.stop is not None:
        # A subject counts under the value that it has at each time.
        start, stop = episodes.start, np.minimum(episodes.stop, stop)
    among = outcomes.present
    if member is not None and not fitted.shares_margins:
        among &= outcomes.of_member(member)
    weight = None
    if (
        fitted.is_adjusted_ntr
        or not fitted.require_result("at_risk_counts").counts.sampling
    ):
        weight = outcomes.weight_or_ones[outcomes.cluster[record]]
        weight = weight * record_weights(outcomes, record)
    masks = [
        among[record] & pd.Series(value).isin([shown]).to_numpy() for shown in values
    ]
    return [
        at_risk(stop[mask], take(weight, mask), take(start, mask)) for mask in masks
    ]


def _counts_spells(fitted: FittedModel) -> bool:
    """Whether a frailty model's subjects stay at risk after the event that is drawn."""
    return fitted.predictor.form.recurrent and not fitted.predictor.has_death


def _survival_of_rows(
    fitted: FittedModel,
    rows: pd.DataFrame,
    member: int | None,
    times: Array,
    level: Any,
) -> Any:
    """A curve for each row, though all may name one subject."""

    def predict(table: pd.DataFrame) -> Any:
        design = fitted.design(fitted.prepare(table), member)
        return fitted.predictor.marginal_survival(design, times, level)

    if getattr(fitted.estimator, "subject", None) is None:
        return predict(rows)
    each = [predict(rows.iloc[[row]]) for row in range(len(rows))]
    return np.concatenate(each, axis=-2)


def plot_survival_by(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    covariate: Any,
    values: Any = None,
    member: int | str | None = None,
    times: Any = None,
    level: float | None = 0.95,
    at_risk_counts: bool = False,
    ax: Any = None,
) -> Any:
    """Plot a member's survival at several values of one covariate, with bands.

    Every other column of X is fixed at its median or, if it has at most six values or
    is not numeric, at its commonest. To choose those values, pass X with one row.
    A covariate that changes with time is held at each value throughout. A frailty
    model's curves are those of its `predict_survival_function`.

    Parameters
    ----------
    estimator : fitted estimator
        A `CopulaRegressor`, `ClusteredSurvivalModel` or `SharedFrailtyModel`, or a
        pipeline or search that ends in one.
    X : table
        Records, or a regressor's covariates, in named columns.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs, which only `at_risk_counts` needs.
    covariate : column label
        The column to vary, which may be that of the strata. For a regressor, "trt" may
        stand for each member's own ``trt_<member>``.
    values : list, optional
        By default those in X, or the quartiles of a number with more than six values.
    member : int or str, optional
        Whose curves to draw, if each member has its own margin.
    times : array-like, optional
        Where to evaluate. By default up to the last time in the training data.
    level : float or None, default=0.95
        The coverage of each pointwise band. None draws no band.
    at_risk_counts : bool, default=False
        Whether to write under the axis how many with each value are at risk just
        before each tick.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
    >>> from skcopula.datasets import load_kidney
    >>> from skcopula.plotting import plot_survival_by
    >>> records = load_kidney().frame
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(), "age + sex", event="status", cluster="id"
    ... ).fit(records)
    >>> ax = plot_survival_by(model, records, covariate="sex", ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['sex = 1', 'sex = 2']
    """
    fitted = unwrap(estimator)
    if not fitted.is_adjusted_ntr:
        fitted.require_result("plot_survival_by")
    if not (fitted.has_covariates or fitted.has_records) or not is_frame(X):
        raise ValueError(
            "plot_survival_by needs a CopulaRegressor or ClusteredSurvivalModel, and a "
            "table with named columns. Without covariates, use plot_margins."
        )
    frame, member = as_pandas(X), _choose_member(fitted, covariate, member)
    columns = [f"{covariate}_{name}" for name in fitted.member_names]
    if covariate in frame or not columns or not set(columns) <= set(frame.columns):
        columns = [covariate]
    select(frame, dict.fromkeys(columns, "covariate"), may_miss=columns)
    fixed = _fixed_columns(fitted, columns, member)
    pooled = pd.concat([frame[name] for name in columns])
    values = _default_values(pooled) if values is None else as_list(values)
    if not values:
        raise ValueError("values is empty. Pass some, or None for those in X.")
    check_limit(len(values), MAX_CURVES, "curves", "Choose some with values=.")
    at_risk_counts = check_counts(at_risk_counts, len(values))
    if at_risk_counts and _is_quantity(pooled):
        raise ValueError(
            f"{covariate!r} has too many values to count those at risk for each. Leave "
            "at_risk_counts out, or fit it in groups."
        )
    if at_risk_counts and fitted.is_frailty and _counts_spells(fitted):
        raise ValueError(
            "These curves are those of the first event, but the spells at risk include "
            "subjects who have had one. Leave at_risk_counts out."
        )
    rows = _typical_row(frame).iloc[[0] * len(values)].reset_index(drop=True)
    for name in columns:
        rows[name] = values
    predict = partial(_survival_of_rows, fitted, rows, member)
    times, predicted = predict_curves(fitted, predict, member, times, level)

    ax, name = get_axes(ax), "Survival" + whose_survival(fitted)
    if member is not None and not fitted.shares_margins:
        name += f" ({member_label(fitted.member_names[member])})"
    labels = [_describe(covariate, value) for value in values]
    if 0 < len(fixed) <= _MOST_VALUES:
        title = ", ".join(_describe(column, rows[column].iloc[0]) for column in fixed)
        ax.set_title(f"At {title}", fontsize="medium", parse_math=False)
    steps = jump_times(fitted, member) is not None
    named = draw_curves(ax, times, predicted, labels, name, level, steps)
    if at_risk_counts:
        counters = _counters(fitted, X, y, frame[columns].to_numpy(), values, member)
        add_counts(ax, named, counters)
    return ax
