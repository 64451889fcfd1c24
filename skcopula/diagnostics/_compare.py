"""One table for choosing between models."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from .._data.long_format.episodes import starts_of
from .._data.long_format.reader import as_list
from .._data.long_format.schema import Records
from .._data.outcomes import Outcomes
from .._inference.uncertainty.replicates import quietly
from .._models.clustered.estimator import ClusteredSurvivalModel
from .._models.frailty.estimator import SharedFrailtyModel
from .._models.parametric.regressor import CopulaRegressor
from .._models.scoring.tables import (
    TableCells,
    cells_for,
    log_scores,
    require_binnable,
    why_not_lifetimes,
)
from .._models.unwrap.fitted import FittedModel, is_from_params, unwrap
from .._models.unwrap.rows import as_rows, take_rows
from .._models.unwrap.steps import (
    has_sampling_weights,
    is_parametric,
    last_step,
    refuse_terminal,
    takes_records,
)
from .._utils import Array, silenced

Folds = list[tuple[Array, Array]]


def _label(estimator: Any) -> str:
    if isinstance(estimator, Pipeline):
        return " > ".join(_label(step) for _, step in estimator.steps)
    if isinstance(estimator, ClusteredSurvivalModel):
        others = [
            f"{name}={value!r}"
            for name in ("member", "strata", "dependence", "subcluster", "truncation")
            if (value := getattr(estimator, name)) not in (None, "1")
        ]
        return ", ".join([f"{_label(estimator.copula)} ~ {estimator.formula}", *others])
    if isinstance(estimator, SharedFrailtyModel):
        others = [
            f"{name}={value!r}"
            for name in ("theta", "ties", "strata", "truncation")
            if (value := getattr(estimator, name)) not in (None, "efron")
        ]
        kind = f"{estimator.distribution} frailty, {estimator.baseline}"
        return ", ".join([f"{kind} ~ {estimator.formula}", *others])
    if hasattr(estimator, "estimator"):
        return f"{type(estimator).__name__}({_label(estimator.estimator)})"
    return " ".join(repr(estimator).split()).removesuffix("()")


def _by_label(estimators: Any) -> dict[Any, Any]:
    if isinstance(estimators, Mapping) and estimators:
        return dict(estimators)
    if not isinstance(estimators, list | tuple) or not estimators:
        raise ValueError(
            "estimators must be a list of estimators, or a dict of them by name, with "
            "at least one."
        )
    named, count = {}, Counter[str]()
    for estimator in estimators:
        label = _label(estimator)
        count[label] += 1
        named[label if count[label] == 1 else f"{label} #{count[label]}"] = estimator
    return named


def _data_for(estimator: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """Beside regressors, a model without covariates is fitted to their pairs."""
    if y is None or isinstance(last_step(estimator), CopulaRegressor):
        return X, y
    return y, None


def _spells(read: Records) -> Array:
    """The start, stop, event and death of each row, whether or not rows were joined."""
    outcomes, episodes = read.outcomes, read.episodes
    died = np.zeros(len(outcomes.time)) if read.died is None else read.died
    fields = starts_of(outcomes), outcomes.time, outcomes.event, died
    rows = read.by_row(np.column_stack(fields))
    if episodes is not None:
        rows[:, 0], rows[:, 1] = episodes.start, episodes.stop
        rows[episodes.steps[0], 2] = False
    return rows


def _lifetimes(fitted: FittedModel, X: Any, y: Any, binned: bool) -> Array:
    """All that a model reads of the lifetimes in each row of prepared data."""
    read = fitted.records(X) if fitted.has_records else None
    if read is not None and not binned:
        return _spells(read)
    if read is not None:
        require_binnable(fitted, read)
    outcomes = fitted.outcomes(X, y) if read is None else read.outcomes
    times = outcomes.time, outcomes.last_observed, starts_of(outcomes)
    fields = np.column_stack([*times, outcomes.failed])
    if read is None:
        return fields.reshape(outcomes.n_clusters, -1)
    return read.by_row(fields)


def _takes_sampling_weights(fitted: FittedModel) -> bool:
    if fitted.is_frailty:  # which tells them from counts by their values
        return fitted.require_result("compare").counts.sampling
    return has_sampling_weights(fitted.estimator)


def _is_binned(named: dict[Any, FittedModel], X: Any, bins: Any) -> bool:
    """Whether the models are ranked by the binned score, and not by their own."""
    frailties = (fit for fit in named.values() if fit.is_frailty)
    reasons = (why_not_lifetimes(fit, fit.records(fit.prepare(X))) for fit in frailties)
    if (reason := next(filter(None, reasons), None)) is None:
        return True
    cause = (
        f"The binned score does not take {reason}, so compare ranks these models by "
        "their held-out log-likelihood"
    )
    if bins is not None:
        raise ValueError(f"{cause}. Leave bins out.")
    for label, fit in named.items():
        if not fit.is_frailty and _likelihood_kind(fit) != "density":
            raise ValueError(
                f"{cause}, and {label!r} has none that compares. Give the copula "
                "margins such as 'spline'. For Cox's model without dependence, pass "
                "SharedFrailtyModel(theta=0)."
            )
    return False


def _common_lifetimes(
    fits: list[FittedModel], tables: list[tuple[Any, Any]], binned: bool
) -> Array:
    """The lifetimes, which all models must read alike for their scores to compare."""
    if fits[0].has_records:
        units = set()
        for fit in fits:
            roles = fit.schema.roles
            sampling = roles.weights is not None and _takes_sampling_weights(fit)
            units.add(repr((roles.cluster_keys, roles.weights, sampling)))
        if len(units) > 1:
            raise ValueError(
                "The models differ in cluster= or weights=, or in weight_type=, so "
                "they would be scored on different data. Give all the same; for no "
                "dependence, use IndependenceCopula."
            )
    first, *others = (
        _lifetimes(fit, fit.prepare(X), y, binned)
        for fit, (X, y) in zip(fits, tables, strict=True)
    )
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError(
            "The models would be scored on different data: they differ in time=, "
            "event=, event_value=, entry= or layout=, or in subject=, or a pipeline "
            "changes the times or the members, or only some have terminal_event=. Give "
            "all the same, and transform the data before calling compare."
        )
    return first


def _grid_rank(fitted: FittedModel) -> tuple[bool, str]:
    """Which model lays the grid for all: named members first, whatever the order."""
    member = fitted.member_column
    return member is None, repr(member)


def _split_clusters(cv: Any, cluster: Array) -> tuple[Folds, Folds]:
    """Each fold's training and test clusters, and their records in the table's order.

    A splitter is given the clusters. A ready list of folds counts records.
    """
    numbers, splitter = np.arange(cluster.max() + 1), check_cv(cv)
    if np.iterable(cv):
        folds = [
            (np.unique(cluster[train]), np.unique(cluster[test]))
            for train, test in splitter.split(cluster)
        ]
        if any(np.intersect1d(*fold).size for fold in folds):
            raise ValueError(
                "A fold in cv has records of one cluster on both sides. Make the folds "
                "with GroupKFold, or pass a number of folds."
            )
    else:
        try:
            folds = list(splitter.split(numbers))
        except ValueError:  # this splitter needs groups
            folds = list(splitter.split(numbers, groups=numbers))

    def records_of(clusters: Array) -> Array:
        return np.flatnonzero(np.isin(cluster, clusters))

    return folds, [(records_of(train), records_of(test)) for train, test in folds]


def _held_out_scores(
    estimator: Any,
    X: Any,
    y: Any,
    expected: Array,
    cells: TableCells | None,
    train: Array,
    test: Array,
) -> Array:
    """The scores of the clusters in the rows `test`: of their cells, or their own."""
    with quietly():
        fitted = unwrap(clone(estimator).fit(take_rows(X, train), take_rows(y, train)))
    prepared = fitted.prepare(take_rows(X, test))
    lifetimes = _lifetimes(fitted, prepared, take_rows(y, test), cells is not None)
    if not np.array_equal(lifetimes, expected[test]):
        raise ValueError(
            "A pipeline changes the times or the members, so the models would be "
            "scored on different data. Transform the data before calling compare."
        )
    if cells is None:
        return fitted.estimator.score_samples(prepared).to_numpy()
    return log_scores(cells, fitted, prepared)


def _mean_and_se(values: Array, outcomes: Outcomes, kept: Array) -> tuple[Array, Array]:
    """The means of (k, n) values over the `kept` clusters, and their standard errors.

        se^2 = n / (n - 1) * sum_i w_i^p (x_i - mean)^2 / (sum_i w_i)^2

    Sampling weights have p = 2. Frequencies have p = 1, and their sum is n.
    """
    weight, power = outcomes.weight_or_ones[kept], 2 if outcomes.sampling else 1
    means = values @ weight / weight.sum()
    size = len(weight) if outcomes.sampling else weight.sum()
    squares = (values - means[:, None]) ** 2 @ weight**power
    factor = size / (size - 1) if size > 1 else np.nan
    return means, np.sqrt(factor * squares) / weight.sum()


def _scalar(fitted: FittedModel, attribute: str) -> float:
    """A fitted attribute; NaN if there is none, or one for each pair of members."""
    value = getattr(fitted.estimator, attribute, np.nan)
    return np.nan if np.ndim(value) else value


def _likelihood_kind(fitted: FittedModel) -> str | None:
    """Log-likelihoods of one kind can be compared. None compares with no other."""
    result = fitted.result
    if result is None or not fitted.is_frailty or result.has_full_likelihood:
        return None if result is None else result.likelihood_kind
    # Finer strata have more jumps, which no count of parameters pays for.
    return f"{result.likelihood_kind} {as_list(fitted.schema.roles.strata)}"


def _comparable_aic(fits: list[FittedModel]) -> list[float]:
    """AIC of the ordinary densities or, if there are none, of the commonest kind."""
    kinds = [*map(_likelihood_kind, fits)]
    known = sorted(filter(None, kinds))
    densities = [kind for kind in known if kind.startswith("density")]
    shown = max(densities or known, key=known.count, default="")
    with silenced("compares only"):  # only those are shown
        return [
            fit.estimator.aic_ if kind == shown else np.nan
            for fit, kind in zip(fits, kinds, strict=True)
        ]


def compare(
    estimators: Any,
    X: Any,
    y: Any = None,
    *,
    cv: Any = 5,
    bins: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Rank models by their cross-validated `skcopula.metrics.binned_log_score`.

    All models have the same folds, and all folds the same grid. They must read the same
    lifetimes, clusters and weights. Their order does not matter.

    Where a `SharedFrailtyModel` reads spells at risk, gap times or a terminal event, no
    bin has a probability. All are then ranked by their held-out `score_samples`, in the
    column ``log_likelihood``, and any copula needs parametric margins.

    Parameters
    ----------
    estimators : list or dict of estimators
        Any of this package's models, or pipelines or searches that end in them. A
        search is run again inside each fold.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs; covariates, if `y` is given; or the records that each
        model of long tables reads. Their clusters then take the place of the rows.
    y : array-like of shape (n, 2d), optional
        The pairs for regressors. Models without covariates are then fitted to `y`.
    cv : int, splitter or iterable, default=5
        As in `sklearn.model_selection.cross_validate`. A number takes the rows in
        their order, so pass a shuffling splitter if they are sorted.
    bins : int or array-like, optional
        As in `binned_log_score`.
    n_jobs : int, optional
        The number of joblib workers.

    Returns
    -------
    pandas.DataFrame
        One row per model, best first. ``binned_log_score`` is the mean over held-out
        rows, ``difference`` its gap to the best, and ``difference_se`` the gap's
        standard error over rows, which ignores the overlap of the training sets.
        ``theta``, ``kendall_tau`` and ``aic`` are from a fit to all rows. AIC is NaN
        where it cannot be compared: for margins without a density, for
        `NTRLevyCopula`, and for Marshall-Olkin beside other families. Frailty models
        with Cox's baseline compare only among themselves, with equal strata and ties.
        ``n_parameters`` counts the estimates of the copula and of the margins. An
        unstructured matrix has no single theta or tau, so those are NaN.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, IndependenceCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import compare
    >>> models = [IndependenceCopula(), ClaytonSurvivalCopula()]
    >>> list(compare(models, load_retinopathy().data).index)
    ['ClaytonSurvivalCopula', 'IndependenceCopula']
    """
    named = _by_label(estimators)
    models = list(named.values())
    for model in models:
        refuse_terminal(model, "compare")
    if len(set(map(takes_records, models))) > 1:
        raise ValueError(
            "Some of these models read a long table and some a wide one. Put each "
            "copula into a ClusteredSurvivalModel."
        )
    X, y = as_rows(X, paired=any(map(is_parametric, models))), as_rows(y)
    if any(map(is_from_params, models)):
        raise ValueError(
            "compare fits every model, which would discard one made by from_params. "
            "Score that with skcopula.metrics.binned_log_score."
        )
    tasks = [(model, _data_for(model, X, y)) for model in models]
    fits = [unwrap(clone(model).fit(*table)) for model, table in tasks]

    binned = _is_binned(dict(zip(named, fits, strict=True)), X, bins)
    lifetimes = _common_lifetimes(fits, [table for _, table in tasks], binned)
    leader = min(range(len(fits)), key=lambda position: _grid_rank(fits[position]))
    first, (first_X, first_y) = fits[leader], tasks[leader][1]
    prepared = first.prepare(first_X)
    outcomes = first.outcomes(prepared, first_y)
    outcomes = replace(outcomes, sampling=_takes_sampling_weights(first))
    cells = cells_for(first, prepared, outcomes, bins) if binned else None
    n_rows = outcomes.n_clusters
    if first.has_records:
        folds, row_folds = _split_clusters(cv, first.records(prepared).cluster)
    else:
        folds = row_folds = list(check_cv(cv).split(np.empty((n_rows, 1))))
    # Threads share the warning filters, so they are also set, and restored, out here.
    with quietly():
        scores = Parallel(n_jobs)(
            delayed(_held_out_scores)(
                model, *table, lifetimes, cells and cells.take(test), *rows
            )
            for model, table in tasks
            for (_, test), rows in zip(folds, row_folds, strict=True)
        )

    # A cluster that is tested in several folds has the mean of its scores.
    tested = np.concatenate([np.arange(n_rows)[test] for _, test in folds])
    counts = np.bincount(tested, minlength=n_rows)
    kept = counts > 0
    if cells is not None:
        kept &= cells.present.any(axis=0)
    by_model = np.concatenate(scores).reshape(len(models), -1)
    totals = np.array([np.bincount(tested, row, n_rows)[kept] for row in by_model])
    by_cluster = totals / counts[kept]
    means = _mean_and_se(by_cluster, outcomes, kept)[0]
    best = means.argmax()
    differences, se = _mean_and_se(by_cluster - by_cluster[best], outcomes, kept)
    se[best] = np.nan
    columns = {
        "binned_log_score" if binned else "log_likelihood": means,
        "difference": differences,
        "difference_se": se,
        "theta": [_scalar(fit, "theta_") for fit in fits],
        "kendall_tau": [_scalar(fit, "kendall_tau_") for fit in fits],
        "aic": _comparable_aic(fits),
        "n_parameters": [getattr(fit.result, "n_parameters", np.nan) for fit in fits],
    }
    table = pd.DataFrame(columns, pd.Index([*named], name="model", tupleize_cols=False))
    return table.sort_values(table.columns[0], ascending=False, kind="stable")
