"""Data beside the fit that describes them, for wide and long tables alike."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.outcomes import Outcomes
from .._data.parse.arguments import check_timeline
from .._data.wide import Wide
from .._inference.checks.episodes import as_episodes
from .._inference.model.joint import JointModel
from .._inference.nonparametric.product_limit import both_present, choose_two
from .._inference.uncertainty.delta_method import Question
from .._margins.extrapolation import extrapolating
from .._models.shared.copula_predictor import survival_curves
from .._models.unwrap.fitted import FittedModel, unwrap
from .._models.unwrap.record_rows import (
    as_pairs,
    member_positions,
    ordered_pairs,
    row_survival,
)
from .._utils import Array
from ._expected import expected_curve, first_informed_time

_CURVE_POINTS, _BAND_POINTS = 400, 120
_MOST_JUMPS = 400
_SURFACE_POINTS, _MEAN_SURFACE_POINTS = 120, 50
# A fit is averaged over at most so many distinct records, or pairs of them.
_MOST_RECORDS, _MOST_PAIRS = 500, 300
# From times and a level to curves, followed by their band if there is a level.
Curves = Callable[..., Any]


class MemberView(NamedTuple):
    """One member's observed lifetimes, and its fitted curve."""

    name: str
    time: Array
    event: Array
    survival: Curves
    jumps: Array | None  # as `jump_times` gives them
    weight: Array | None = None
    frequency: Array | None = None  # the weights, if they are counts
    entry: Array | None = None
    start: float = 0.0  # the time from which survival can be drawn


class PairView(NamedTuple):
    """Two members' lifetimes, as (2, n) arrays, and their fitted surface."""

    names: list[str]
    time: Array
    event: Array
    survival: Callable[[Array], Array]  # at (2, m) points
    n_points: int  # along each axis


def jump_times(fitted: FittedModel, member: int | None) -> Array | None:
    """Where a member's curves, or anyone's, can jump; None unless they are steps."""
    if not fitted.is_parametric:
        return None
    known = fitted.joint_model.known_margins
    margins = known.margins if member is None else [known[member]]
    if any(margin.has_density for margin in margins):
        return None
    return np.unique(np.concatenate([margin.breakpoints for margin in margins]))


def time_grid(
    end: float, level: float | None, start: float = 0.0, jumps: Array | None = None
) -> Array:
    """Where to evaluate a curve: evenly, and at its jumps or, of very many, at some.

    Bands cost more, and get fewer points.
    """
    grid = np.linspace(start, end, _CURVE_POINTS if level is None else _BAND_POINTS)
    if jumps is None:
        return grid
    jumps = jumps[(jumps > start) & (jumps < end)]
    return np.union1d(grid, jumps[:: len(jumps) // _MOST_JUMPS + 1])


def follow_up_grid(
    fitted: FittedModel, member: int | None, level: float | None
) -> Array:
    """Times up to a member's last one in the data or, without any, its 95% point."""
    if fitted.is_adjusted_ntr:
        return time_grid(fitted.predictor.curves().table.time.max(), level)
    margins, result = fitted.joint_model.known_margins, fitted.result
    jumps = jump_times(fitted, member)
    if result is not None and result.data is not None:
        last = result.outcomes.last_observed
        of_member = last if member is None else last[result.outcomes.member == member]
        return time_grid(of_member.max(initial=0) or last.max(), level, jumps=jumps)
    end = margins[member or 0].horizon
    if end == np.inf and (margins.covariate_names or not margins.names):
        raise ValueError("The model no longer holds its data, so pass times.")
    if not margins.covariate_names and margins.names:
        end = min(end, margins.member_inverse(member or 0, -np.log([0.05]))[0])
    return time_grid(end, level, jumps=jumps)


def predict_curves(
    fitted: FittedModel, predict: Curves, member: int | None, times: Any, level: Any
) -> tuple[Array, Any]:
    """Predict at the user's times or, with no warning of extrapolation, on a grid."""
    with extrapolating() if times is None else nullcontext():
        times = follow_up_grid(fitted, member, level) if times is None else times
        times = np.sort(check_timeline(times))
        return times, predict(times, level=level)


def whose_survival(fitted: FittedModel) -> str:
    """What an axis adds to "Survival", where a frailty model leaves that open."""
    if fitted.is_frailty and fitted.predictor.has_death:
        return " (terminal event)"
    recurs = fitted.is_frailty and fitted.predictor.form.recurrent
    return " (recurrence)" if recurs else ""


def _require_lifetimes(fitted: FittedModel, outcomes: Outcomes, request: str) -> None:
    """Refuse a frailty model's records, unless they estimate its marginal survival."""
    is_late = outcomes.entry is not None and outcomes.entry.any()
    if is_late or fitted.schema.gap_times or fitted.predictor.has_death:
        raise ValueError(
            f"{request} compares the fit with a curve of lifetimes that are followed "
            "from time 0. With gap times, entry times or a terminal event, the frailty "
            "decides which records there are, and such a curve is not the model's. Use "
            "plot_survival_by or check_assumptions(). For recurrent events, compare "
            "predict_mean_count with plot_mean_cumulative_function."
        )


def _read_wide(fitted: FittedModel, X: Any, request: str) -> Wide:
    if fitted.has_covariates:
        raise ValueError(
            f"{request} draws one curve for all rows, but a regressor has one each. "
            "Use plot_survival_by, or plot_conditional_survival."
        )
    return fitted.outcomes(fitted.prepare(X), None).wide(request)


def _read_records(fitted: FittedModel, X: Any, request: str) -> Outcomes:
    if not fitted.is_parametric:
        raise ValueError(
            f"{request} draws a long table under a parametric copula only. For related "
            "groups, use plot_survival_bands or plot_groups."
        )
    outcomes = fitted.records(fitted.prepare(X), weighted=True).outcomes
    replace(outcomes, entry=None).require_right_censored(request)
    if fitted.is_frailty:
        _require_lifetimes(fitted, outcomes, request)
        outcomes = replace(outcomes, entry=None)
    return outcomes.keep(outcomes.informative)


def _typical(
    outcomes: Outcomes, positions: Array, weight: Array | None, most: int
) -> tuple[Array, Array]:
    """Columns of (d, n) records that stand for all in a mean, and their shares."""
    fields = [outcomes.covariates, outcomes.stratum, outcomes.offset]
    if outcomes.cluster_covariates is not None:
        fields.append(outcomes.cluster_covariates[:, outcomes.cluster])
    keys = [np.zeros(positions.shape[1])]
    keys += [key[..., row] for key in fields if key is not None for row in positions]
    if outcomes.subcluster is not None:
        keys.append(np.equal(*outcomes.subcluster[positions[[0, -1]]]))
    _, columns, kind = np.unique(
        np.vstack(keys), axis=1, return_index=True, return_inverse=True
    )
    share = np.bincount(kind.ravel(), weight)
    share = share / share.sum()
    if len(columns) <= most:
        return columns, share
    evenly = np.searchsorted(share.cumsum(), (np.arange(most) + 0.5) / most)
    return columns[evenly], np.full(most, 1 / most)


def _wide_curve(
    model: Any, member: int, n_members: int, times: Array, level: float | None
) -> list[Array]:
    T = np.zeros((len(times), n_members))
    T[:, member] = times
    band = () if level is None else model.predict_interval(T, level=level)
    return [model.predict_survival(T), *band]


def _mean_curve(
    fitted: FittedModel,
    outcomes: Outcomes,
    records: Array,
    weight: Array | None,
    times: Array,
    level: float | None,
) -> Any:
    columns, share = _typical(outcomes, records[None], weight, _MOST_RECORDS)
    design = outcomes.regroup(records[columns], np.arange(len(columns) + 1))

    def mean_survival(model: JointModel) -> Array:
        return np.minimum(survival_curves(model, design, times).T @ share, 1)

    curve = fitted.predictor.probability(Question(mean_survival, design, times), level)
    return [curve] if level is None else curve


def member_views(estimator: Any, X: Any, request: str) -> list[MemberView]:
    """One view for each member, or one for all exchangeable members."""
    fitted, views = unwrap(estimator), []
    if not fitted.has_records:
        wide = _read_wide(fitted, X, request)
        for member, present in enumerate(wide.present):
            curve = partial(_wide_curve, fitted.estimator, member, wide.n_members)
            time, event = wide.time[member, present], wide.event[member, present]
            jumps = jump_times(fitted, member)
            views.append(MemberView(wide.names[member], time, event, curve, jumps))
        return views
    outcomes = _read_records(fitted, X, request)
    positions, names = np.arange(len(outcomes.time)), outcomes.names or ("all records",)
    result = fitted.require_result(request)
    sampling, is_dependent = result.counts.sampling, bool(result.model.copula.links)
    if outcomes.entry is not None and is_dependent and not result.is_pairwise:
        raise ValueError(
            f"{request} draws a Kaplan-Meier curve, which entry times bias if whole "
            "clusters are truncated. Read the row 'form of the margins' of "
            "check_assumptions(), which allows for that. If members were lost one by "
            "one, pass truncation='member'."
        )
    for member, (where, data) in enumerate(outcomes.by_margin(False)):
        if not data.time.size:
            continue
        mean: Curves = partial(
            _mean_curve, fitted, outcomes, positions[where], data.weight
        )
        where, data = as_episodes(outcomes, where, data)
        if data.entry is not None:
            mean = expected_curve(fitted, outcomes, where, data)
        weights = data.weight, None if sampling else data.weight
        follow_up = data.entry, first_informed_time(data)
        drawn = mean, jump_times(fitted, member)
        observed = names[member], data.time, data.event
        views.append(MemberView(*observed, *drawn, *weights, *follow_up))
    return views


def pair_view(estimator: Any, X: Any, members: Any, request: str) -> PairView:
    """The view of two named members, or of any two exchangeable ones."""
    fitted = unwrap(estimator)
    if fitted.has_records:
        outcomes = _read_records(fitted, X, request)
        outcomes.require_right_censored(request)
        if outcomes.path is not None:
            raise ValueError(
                f"{request} averages the fit over the records' covariates, and those "
                "that change with time are unknown after a record ends. Use "
                "plot_margins, or skcopula.diagnostics.goodness_of_fit."
            )
        return _record_pairs(fitted, outcomes, members)
    wide = _read_wide(fitted, X, request)
    members = choose_two(members, wide.names)

    def survival(points: Array) -> Array:
        T = np.zeros((points.shape[1], wide.n_members))
        T[:, members] = points.T
        return fitted.estimator.predict_survival(T)

    names = [wide.names[j] for j in members]
    return PairView(names, *both_present(wide, members), survival, _SURFACE_POINTS)


def _record_pairs(fitted: FittedModel, outcomes: Outcomes, members: Any) -> PairView:
    if outcomes.weight is not None or outcomes.record_weight is not None:
        raise ValueError(
            "Dabrowska's estimate takes no weights here. Use plot_margins, or fit the "
            "model without weights."
        )
    if outcomes.names:
        positions, table = member_positions(outcomes), outcomes
    else:
        positions = ordered_pairs(outcomes)
        table = as_pairs(outcomes, positions)
    members = choose_two(members, table.names)
    time, event = both_present(table.wide("This plot"), members)
    positions = positions[members][:, (positions[members] >= 0).all(axis=0)]
    columns, share = _typical(outcomes, positions, None, _MOST_PAIRS)
    predict = partial(row_survival, fitted, outcomes, positions)

    def survival(points: Array) -> Array:
        each = [predict(np.full(points.shape[1], row), points.T) for row in columns]
        return share @ np.array(each)

    n_points = _SURFACE_POINTS if len(columns) < 20 else _MEAN_SURFACE_POINTS
    return PairView([table.names[j] for j in members], time, event, survival, n_points)
