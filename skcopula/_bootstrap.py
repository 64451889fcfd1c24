"""The public cluster bootstrap, with percentile confidence intervals (Efron 1979)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from ._data.covariate_path import ragged_index
from ._data.long_format.reader import Roles, as_pandas
from ._data.long_format.schema import Records
from ._data.long_format.subjects import subject_keys
from ._data.parse.arguments import check_weights
from ._data.tidy import as_series
from ._inference.fit.result import Result
from ._inference.fit.specification import FitSpecification
from ._inference.reporting.summary import estimates
from ._inference.uncertainty.bootstrap import (
    draw_clusters,
    require_same_parameters,
    require_same_strata,
    with_fixed_knots,
)
from ._inference.uncertainty.leverage import without_standard_errors
from ._inference.uncertainty.replicates import check_resamples, run_replicates
from ._margins.collection import Margins
from ._models.unwrap.fitted import is_from_params, unwrap
from ._models.unwrap.refit import fit_copy, fit_parametric
from ._models.unwrap.resampled import in_form_of, restore_roles, with_result, with_steps
from ._models.unwrap.rows import as_rows, check_frequencies, repeat_rows, take_rows
from ._models.unwrap.steps import (
    check_weights_argument,
    clone_best,
    flat_steps,
    has_sampling_weights,
)
from ._utils import Array, check_level, take, warn
from .exceptions import BoundaryWarning, InferenceWarning

_DRAW = "(draw)"
_LARGEST = np.finfo(float).max / 4  # stands for infinity in arithmetic
_UNKNOWN = np.finfo(float).max  # stands for a parameter that has no effect
_SCALAR = "statistic"  # the label of a statistic that is one number
_STATISTIC_REMEDY = (
    "Ask for a statistic that every resample has, under the same labels. If the fits "
    "themselves fail, use fewer parameters or more data."
)


class _Refitted(NamedTuple):
    """The fit to a resample, and what makes the fitted steps for a statistic."""

    result: Result
    steps: Callable[[], list[Any]]


_Refit = Callable[[np.random.Generator], _Refitted]


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """What `bootstrap` returns.

    Attributes
    ----------
    estimate : pandas.Series
        The estimates, or the statistic's numbers, from the data themselves.
    samples : pandas.DataFrame
        The estimates from each resample that could be fitted.
    n_resamples, n_failed : int
        How many resamples were drawn, and how many of them could not be fitted, or
        gave no value of the statistic.
    failures : dict
        The number of failures for each cause.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, bootstrap
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> result = bootstrap(ClaytonSurvivalCopula(), X, n_resamples=20, random_state=0)
    >>> result.samples.shape, result.n_failed
    ((20, 6), 0)
    """

    estimate: pd.Series = field(repr=False)
    samples: pd.DataFrame = field(repr=False)
    n_resamples: int
    n_failed: int
    failures: dict[str, int]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with standard errors and percentile intervals.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper``. The last three
            are NaN for a parameter that is the same in every resample.
        """
        tail, samples = (1 - check_level(level)) / 2, self.samples
        endless = np.isinf(samples)
        table = self.estimate.to_frame("estimate")
        table["se"] = samples.mask(endless).std().mask(endless.any(), np.inf)
        table["lower"] = _quantile(samples, tail)
        table["upper"] = _quantile(samples, 1 - tail)
        table.loc[_is_constant(samples), ["se", "lower", "upper"]] = np.nan
        return table.rename_axis(columns=f"bootstrap, {len(samples)} resamples")


def _quantile(samples: pd.DataFrame, share: float) -> pd.Series:
    """Interpolated quantiles, which are infinite beside an infinite value."""
    quantiles = samples.clip(-_LARGEST, _LARGEST).quantile(share)
    for side, end in (("lower", -np.inf), ("higher", np.inf)):
        beside = samples.quantile(share, interpolation=side)
        quantiles = quantiles.mask(beside == end, end)
    return quantiles


def _is_constant(samples: pd.DataFrame) -> pd.Series:
    samples = samples.clip(-_LARGEST, _LARGEST)
    return samples.max() - samples.min() <= 1e-12 * samples.abs().max()


def _refit_clusters(
    model: Any,
    result: Result,
    specification: FitSpecification,
    rng: np.random.Generator,
) -> _Refitted:
    """A drawn cluster keeps a sampling weight, and sheds a frequency."""
    drawn = result.outcomes.take(clusters := draw_clusters(result.outcomes, rng))
    weight = drawn.weight if drawn.sampling else None
    require_same_strata(result.outcomes, drawn, result.model.known_margins)
    refitted = specification.fit(replace(drawn, weight=weight))
    return _Refitted(refitted, lambda: [with_result(model, refitted, clusters)])


def _refit_pipeline(
    pipeline: Any, X: Any, y: Any, weight: Array | None, rng: np.random.Generator
) -> _Refitted:
    rows = rng.integers(X.shape[0], size=X.shape[0])
    X, y = take_rows(X, rows), take_rows(y, rows)
    fitted = fit_copy(pipeline, X, y, take(weight, rows))
    result = unwrap(fitted).require_result("bootstrap")
    return _Refitted(result, partial(flat_steps, fitted))


def _refit_record_pipeline(
    pipeline: Any, original: Any, X: Any, read: Records, rng: np.random.Generator
) -> _Refitted:
    """A cluster that is drawn twice gets two labels, in a column of their own."""
    outcomes, fresh = read.outcomes, clone_best(pipeline)
    clusters = draw_clusters(outcomes, rng)
    rows, sizes = _rows_of(read, clusters)
    records = as_pandas(fresh[:-1].fit_transform(take_rows(X, rows)))
    records[_DRAW] = np.repeat(np.arange(len(clusters)), sizes)
    weights = fresh[-1].weights if outcomes.sampling else None
    model = fresh[-1]
    if (roles := Roles.of(model)).subject is not None:
        model.set_params(subject=subject_keys(roles))
    model.set_params(cluster=_DRAW, weights=weights).fit(records)

    def steps() -> list[Any]:
        restore_roles(model, original, read.clusters[clusters])
        return flat_steps(fresh)

    return _Refitted(unwrap(model).require_result("bootstrap"), steps)


def _rows_of(read: Records, clusters: Array) -> tuple[Array, Array]:
    """The table's rows in some clusters, which may repeat, and how many each has."""
    if read.episodes is None:
        rows, sizes = read.order, read.outcomes.sizes
    else:
        rows, sizes = np.argsort(read.cluster, kind="stable"), np.bincount(read.cluster)
    starts = sizes.cumsum() - sizes
    return rows[ragged_index(starts[clusters], sizes[clusters])], sizes[clusters]


def _make_refit(
    fitted: Any, X: Any, y: Any, sample_weight: Any, *, by_steps: bool
) -> _Refit:
    """Unless `by_steps`, a margins step and its copula are refitted as one model."""
    unwrapped = unwrap(fitted)
    model = unwrapped.estimator if by_steps else None
    result = unwrapped.require_result("bootstrap")
    if (weight := result.outcomes.weight) is not None and not result.outcomes.sampling:
        check_frequencies(weight, "The column of weights")
    if len(flat_steps(fitted)) == 1 or not (by_steps or unwrapped.preparation):
        specification = with_fixed_knots(result, result.specification)
        return partial(_refit_clusters, model, result, specification)
    if unwrapped.has_records:
        read = unwrapped.records(unwrapped.prepare(X), weighted=True)
        outcomes = replace(read.outcomes, sampling=result.outcomes.sampling)
        read = read._replace(outcomes=outcomes)
        unfitted = clone_best(fitted)
        return partial(_refit_record_pipeline, unfitted, model, as_rows(X), read)
    X, y, sampling = as_rows(X), as_rows(y), result.counts.sampling
    weight = check_weights(sample_weight, X.shape[0]) if sampling else None
    return partial(_refit_pipeline, clone_best(fitted), X, y, weight)


def _require_maximum(result: Result, margins: Margins) -> None:
    if not result.converged or result.model.known_margins.separated > margins.separated:
        raise ValueError("The likelihood was not at a finite maximum")


def _resample(
    refit: _Refit, names: list[str], margins: Margins, rng: np.random.Generator
) -> Array:
    result = refit(rng).result
    refitted = result.model.known_margins
    _require_maximum(result, margins)
    values = estimates(result)
    if (
        list(values.index) != names
        and refitted.covariate_names != margins.covariate_names
    ):
        raise ValueError("The preprocessing gave other columns")
    require_same_parameters(names, list(values.index))
    # A range may end at infinity, as that of Student's df does.
    if np.isinf(values.drop([*result.boundaries], errors="ignore")).any():
        raise ValueError("The result was not finite")
    if result.model.has_common_hazard:  # a NaN would count as a failure
        values[result.unidentified] = _UNKNOWN
    return values.to_numpy()


def _resample_statistic(
    refit: _Refit,
    statistic: Callable[[Any], Any],
    like: Any,
    estimate: pd.Series,
    margins: Margins,
    rng: np.random.Generator,
) -> Array:
    """The statistic's numbers, less those that the data themselves do not give."""
    result, steps = refit(rng)
    _require_maximum(result, margins)
    model = with_steps(like, iter(steps()))
    try:
        value = statistic(model)
    except Exception as error:  # the user's code, which ran on the data themselves
        cause = f"The statistic raised {type(error).__name__}: {error}"
        raise ValueError(cause) from error
    values, labels = as_series(value, _SCALAR), estimate.index
    if not values.index.equals(labels):
        unique = values.index.is_unique and len(values) == len(labels)
        if not unique or {*values.index} != {*labels}:
            raise ValueError("The statistic had other labels, or another shape")
        values = values.reindex(labels)
    numbers = values.to_numpy()[estimate.notna().to_numpy()]
    if np.isnan(numbers).any():
        raise ValueError("The statistic was NaN")
    return numbers


def _estimate_statistic(statistic: Callable[[Any], Any], fitted: Any) -> pd.Series:
    # The statistic may change the model that it is given.
    estimate = as_series(statistic(copy.deepcopy(fitted)), _SCALAR)
    if estimate.isna().all():
        raise ValueError(
            "The statistic of the data themselves is empty or NaN, so there is nothing "
            "to resample. Try it on the fitted estimator."
        )
    if len(missing := estimate.index[estimate.isna()]):
        warn(
            f"The statistic of the data themselves is NaN at {missing[:8].tolist()}, "
            "so those are NaN in every resample too. Leave them out of it.",
            InferenceWarning,
        )
    return estimate


def _warn_of_statistics(samples: pd.DataFrame) -> None:
    if (endless := np.isinf(samples)).any(axis=None):
        labels = samples.columns[endless.any()][:8].tolist()
        warn(
            f"The statistic is infinite in {endless.any(axis=1).sum()} of the "
            f"{len(samples)} resamples, at {labels}. They count in the intervals, and "
            "leave no finite standard error. For a quantile past the follow-up, use a "
            "restricted mean instead.",
            InferenceWarning,
        )
    elif (_is_constant(samples) | samples.isna().all()).all():
        warn(
            "Every resample gave the same statistic, so its standard error is NaN. "
            "Compute it from the model that the function is given, and from "
            "parameters that are not fixed.",
            InferenceWarning,
        )


def _warn_of_boundaries(result: Result) -> None:
    for name in [*result.boundaries, *result.model.dependence.infinite]:
        warn(
            f"{name}={estimates(result)[name]:.6g} is on the boundary of its range, "
            "where the bootstrap's error and interval are not valid. Use the "
            "estimator's summary(), or skcopula.diagnostics.independence_test.",
            BoundaryWarning,
        )


def _warn_if_stuck(result: Result, samples: pd.DataFrame) -> None:
    dependence = result.model.dependence
    on_boundary = [*result.boundaries, *dependence.infinite]
    expected = [*on_boundary, *dependence.fixed, *dependence.derived()]
    stuck = samples.columns[_is_constant(samples)].drop(expected, errors="ignore")
    if len(stuck):
        warn(
            f"Every resample gave the same {list(stuck[:8])}, so their standard errors "
            "are NaN: an estimate is on a boundary, or too few rows are distinct.",
            InferenceWarning,
        )


def _blank_unknowable(result: Result, samples: pd.DataFrame) -> None:
    """Resamples vary little in a parameter that the data cannot bound."""
    infinite, alone, _ = without_standard_errors(result)
    lost = np.array(result.parameters().names)[infinite | alone]
    if len(lost):
        samples[lost] = np.nan
        warn(
            f"{lost[:8].tolist()} has no finite estimate, or only one cluster informs "
            "it, so its standard error is NaN. Merge that level with another, or drop "
            "the term.",
            InferenceWarning,
        )


def _blank_powers_of_no_frailty(result: Result, samples: pd.DataFrame) -> None:
    """Where a resample has no frailty, it says nothing of that frailty's power."""
    dependence = result.model.dependence
    if "alpha" in dependence.fixed or "alpha" not in dependence.names:
        return
    values = samples[dependence.names].to_numpy()
    absent = [bool(dependence.copula.is_independent(tuple(row))) for row in values]
    if any(absent):
        samples.loc[absent, "alpha"] = np.nan
        warn(
            f"{sum(absent)} of the {len(samples)} resamples show no frailty, so their "
            "alpha is NaN, and its interval is too narrow. Use the estimator's "
            "summary(), whose interval allows for that.",
            InferenceWarning,
        )


def _blank_absent_shocks(samples: pd.DataFrame) -> None:
    """Where a resample has no common shock, it says nothing of that shock's form."""
    if (unknown := samples == _UNKNOWN).any(axis=None):
        samples[unknown] = np.nan
        warn(
            f"{unknown.any(axis=1).sum()} of the {len(samples)} resamples show no "
            "common shock. They count with a beta factor of 0, but their "
            f"{samples.columns[unknown.any()][:8].tolist()} are NaN, and those "
            "intervals are too narrow. For those, use the estimator's summary().",
            InferenceWarning,
        )


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    statistic: Callable[[Any], Any] | None = None,
    n_resamples: int = 1000,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> BootstrapResult:
    """Refit an estimator to clusters drawn with replacement.

    Their members stay together, and the margins and any preprocessing are fitted
    again each time. Refits that fail are left out, counted, and reported in a warning.

    Parameters
    ----------
    estimator : estimator
        A parametric copula, `CopulaRegressor`, `ClusteredSurvivalModel` or
        `SharedFrailtyModel`, or a pipeline that ends in one. A copy is fitted to the
        data. A search stands for its best model, whose choice is not repeated.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, a regressor's covariates, or records.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.
    statistic : callable, optional
        A function of the fitted estimator or pipeline, whose values take the place of
        the parameters. It returns a number, which is labelled "statistic", an array, a
        Series, a DataFrame or a dict of them. A resample in which it raises, is NaN or
        has other labels counts as failed. Infinite values are kept, with a warning.
        Any table that it reads stays fixed.
    n_resamples : int, default=1000
        The number of resamples, at most 1,000,000.
    sample_weight : array-like of shape (n,), optional
        The number of times that each row was seen or, under
        ``weight_type="sampling"``, the weight that it keeps when it is drawn. A long
        table has its weights in a column instead.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    random_state : int, Generator or RandomState, optional
        The seed.
    verbose : bool, default=False
        Whether to draw a progress bar.

    Returns
    -------
    BootstrapResult
        The estimates of every refit. Its `summary` gives their standard errors and
        percentile intervals.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, bootstrap
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> result = bootstrap(ClaytonSurvivalCopula(), X, n_resamples=50, random_state=0)
    >>> theta = result.summary().loc["theta"]
    >>> print(round(theta["estimate"], 2), theta["lower"] > 0, result.n_failed)
    0.9 True 0
    >>> def both_eyes(model):
    ...     return {"two years": model.predict_survival([[24, 24]])[0]}
    >>> result = bootstrap(
    ...     ClaytonSurvivalCopula(), X, statistic=both_eyes, n_resamples=20
    ... )
    >>> result.estimate.round(2).to_dict()
    {'two years': 0.57}
    """
    if statistic is not None and not callable(statistic):
        raise ValueError(
            f"statistic={statistic!r} is not a function. Pass one of the fitted model, "
            "such as lambda model: model.kendall_tau_."
        )
    n_resamples = check_resamples(n_resamples, minimum=2)
    if is_from_params(estimator):
        raise ValueError(
            "A model made by from_params has nothing to estimate. Pass an estimator "
            "such as ClaytonSurvivalCopula()."
        )
    check_weights_argument(estimator, sample_weight)
    if not has_sampling_weights(estimator):
        X, y = repeat_rows(X, y, sample_weight)
    fitted = fit_parametric(estimator, X, y, sample_weight, "bootstrap")
    result = unwrap(fitted).require_result("bootstrap")
    margins = result.model.known_margins
    refit = _make_refit(fitted, X, y, sample_weight, by_steps=statistic is not None)
    if statistic is None:
        estimate = estimates(result)
        if not (names := list(estimate.index)):
            raise ValueError(
                "The model has no parameters to resample. Use a copula with a theta, "
                "or margins such as 'weibull', or pass a statistic."
            )
        run = partial(run_replicates, partial(_resample, refit, names, margins))
    else:
        fitted = in_form_of(estimator, fitted)
        estimate, like = _estimate_statistic(statistic, fitted), clone(fitted)
        replicate = partial(
            _resample_statistic, refit, statistic, like, estimate, margins
        )
        run = partial(run_replicates, replicate, remedy=_STATISTIC_REMEDY)
    replicates = run(
        n_resamples,
        label="Bootstrap",
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
        unbounded=True,
    )
    _warn_of_boundaries(result)
    if statistic is None:
        samples = pd.DataFrame(replicates.values, columns=names)
        _blank_absent_shocks(samples)
        _warn_if_stuck(result, samples)
        _blank_unknowable(result, samples)
        if unwrap(fitted).is_frailty:
            _blank_powers_of_no_frailty(result, samples)
    else:
        values = np.full((len(replicates.values), len(estimate)), np.nan)
        values[:, estimate.notna().to_numpy()] = replicates.values
        _warn_of_statistics(samples := pd.DataFrame(values, columns=estimate.index))
    return BootstrapResult(
        estimate, samples, n_resamples, replicates.n_failed, replicates.failures
    )
