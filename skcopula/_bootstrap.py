"""The public cluster bootstrap, with percentile confidence intervals (Efron 1979)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._data.covariate_path import ragged_index
from ._data.long_format.reader import Roles, as_pandas
from ._data.long_format.schema import Records
from ._data.long_format.subjects import subject_keys
from ._data.parse.arguments import check_weights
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
from ._models.unwrap.rows import as_rows, check_frequencies, repeat_rows, take_rows
from ._models.unwrap.steps import (
    check_weights_argument,
    clone_best,
    has_sampling_weights,
)
from ._utils import Array, check_level, take, warn
from .exceptions import BoundaryWarning, InferenceWarning

_DRAW = "(draw)"
_LARGEST = np.finfo(float).max / 4  # stands for infinity in arithmetic
_Refit = Callable[[np.random.Generator], Result]


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """What `bootstrap` returns.

    Attributes
    ----------
    estimate : pandas.Series
        The estimates from the data themselves.
    samples : pandas.DataFrame
        The estimates from each resample that could be fitted.
    n_resamples, n_failed : int
        How many resamples were drawn, and how many of them could not be fitted.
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
    beside = samples.quantile(share, interpolation="higher")
    return samples.clip(upper=_LARGEST).quantile(share).mask(beside == np.inf, np.inf)


def _is_constant(samples: pd.DataFrame) -> pd.Series:
    samples = samples.clip(upper=_LARGEST)
    return samples.max() - samples.min() <= 1e-12 * samples.abs().max()


def _refit_clusters(
    result: Result, specification: FitSpecification, rng: np.random.Generator
) -> Result:
    """A drawn cluster keeps a sampling weight, and sheds a frequency."""
    drawn = result.outcomes.take(draw_clusters(result.outcomes, rng))
    weight = drawn.weight if drawn.sampling else None
    require_same_strata(result.outcomes, drawn, result.model.known_margins)
    return specification.fit(replace(drawn, weight=weight))


def _refit_pipeline(
    pipeline: Any, X: Any, y: Any, weight: Array | None, rng: np.random.Generator
) -> Result:
    rows = rng.integers(X.shape[0], size=X.shape[0])
    X, y = take_rows(X, rows), take_rows(y, rows)
    fitted = fit_copy(pipeline, X, y, take(weight, rows))
    return unwrap(fitted).require_result("bootstrap")


def _refit_record_pipeline(
    pipeline: Any, X: Any, read: Records, rng: np.random.Generator
) -> Result:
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
    fitted = model.set_params(cluster=_DRAW, weights=weights).fit(records)
    return unwrap(fitted).require_result("bootstrap")


def _rows_of(read: Records, clusters: Array) -> tuple[Array, Array]:
    """The table's rows in some clusters, which may repeat, and how many each has."""
    if read.episodes is None:
        rows, sizes = read.order, read.outcomes.sizes
    else:
        rows, sizes = np.argsort(read.cluster, kind="stable"), np.bincount(read.cluster)
    starts = sizes.cumsum() - sizes
    return rows[ragged_index(starts[clusters], sizes[clusters])], sizes[clusters]


def _make_refit(fitted: Any, X: Any, y: Any, sample_weight: Any) -> _Refit:
    unwrapped = unwrap(fitted)
    result = unwrapped.require_result("bootstrap")
    if (weight := result.outcomes.weight) is not None and not result.outcomes.sampling:
        check_frequencies(weight, "The column of weights")
    if not unwrapped.preparation:
        specification = with_fixed_knots(result, result.specification)
        return partial(_refit_clusters, result, specification)
    if unwrapped.has_records:
        read = unwrapped.records(unwrapped.prepare(X), weighted=True)
        outcomes = replace(read.outcomes, sampling=result.outcomes.sampling)
        read = read._replace(outcomes=outcomes)
        return partial(_refit_record_pipeline, clone_best(fitted), as_rows(X), read)
    X, y, sampling = as_rows(X), as_rows(y), result.counts.sampling
    weight = check_weights(sample_weight, X.shape[0]) if sampling else None
    return partial(_refit_pipeline, clone_best(fitted), X, y, weight)


def _resample(
    refit: _Refit, names: list[str], margins: Margins, rng: np.random.Generator
) -> Array:
    result = refit(rng)
    refitted = result.model.known_margins
    if not result.converged or refitted.separated > margins.separated:
        raise ValueError("The likelihood was not at a finite maximum")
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
    return values.to_numpy()


def _warn_of_boundaries(result: Result, samples: pd.DataFrame) -> None:
    dependence = result.model.dependence
    on_boundary = [*result.boundaries, *dependence.infinite]
    for name in on_boundary:
        warn(
            f"{name}={estimates(result)[name]:.6g} is on the boundary of its range, "
            "where the bootstrap's error and interval are not valid. Use the "
            "estimator's summary(), or skcopula.diagnostics.independence_test.",
            BoundaryWarning,
        )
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


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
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
    """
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
    estimate = estimates(result)
    if not (names := list(estimate.index)):
        raise ValueError(
            "The model has no parameters to resample. Use a copula with a theta, or "
            "margins such as 'weibull'."
        )
    refit = _make_refit(fitted, X, y, sample_weight)
    replicates = run_replicates(
        partial(_resample, refit, names, result.model.known_margins),
        n_resamples,
        label="Bootstrap",
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
        unbounded=True,
    )
    samples = pd.DataFrame(replicates.values, columns=names)
    _warn_of_boundaries(result, samples)
    _blank_unknowable(result, samples)
    if unwrap(fitted).is_frailty:
        _blank_powers_of_no_frailty(result, samples)
    return BootstrapResult(
        estimate, samples, n_resamples, replicates.n_failed, replicates.failures
    )
