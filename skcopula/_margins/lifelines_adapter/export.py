"""Call lifelines' fits, and make fitters that hold estimates computed here.

A stock fit always runs Nelder-Mead and an autograd Hessian, and cannot hold joint
estimates. Answering its private `_fit_model` call skips both and leaves an ordinary
fitter, with its summary, intervals and plots. Only `cox.py` relies on that hook too.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import lifelines
import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from lifelines.fitters import ParametricRegressionFitter

from ..._data.outcomes import MarginData
from ..._filters import local_filters
from ..._numerics.optimize import invert_information
from ..._utils import Array, is_silenced, warn
from ...exceptions import InferenceWarning
from ..base import Names

_HOOK = "_fit_model"
_COX_WARNINGS = "weights are not integers", "very low variance", "complete separation"


class Estimates(NamedTuple):
    """What a fitter's own optimiser would have found."""

    values: Array
    covariance: Array
    log_likelihood: float
    null_log_likelihood: float | None = None  # of a regression without its covariates


@contextmanager
def calling_lifelines(*ignored: str) -> Iterator[None]:
    """Take turns with other threads, and hide the warnings that hold some patterns."""
    # lifelines changes the warning filters during a fit, and NumPy's for good.
    with local_filters(), np.errstate():
        for pattern in [""] if is_silenced() else ignored:
            warnings.filterwarnings("ignore", f"(?s).*{pattern}")
        yield


@contextmanager
def naming_failure(fitter: Any, owner: str) -> Iterator[None]:
    """Turn lifelines' failure to converge into an error that names the member."""
    try:
        yield
    except ConvergenceError as error:
        raise ValueError(
            f"{type(fitter).__name__} did not converge for {owner}. Rescale the times "
            "to about 1, use fewer parameters, or name a margin such as 'weibull'."
        ) from error


def require_arguments(fitter: Any, data: MarginData) -> None:
    """Refuse a subclass whose `fit` has no place for weights or entry times."""
    arguments = inspect.signature(fitter.fit).parameters
    if any(item.kind is item.VAR_KEYWORD for item in arguments.values()):
        return
    suffix = "" if data.covariates is None else "_col"
    for name, given in (("weights", data.weight), ("entry", data.entry)):
        if given is not None and name + suffix not in arguments:
            raise ValueError(
                f"{type(fitter).__name__}.fit takes no {name + suffix}, which these "
                "data need. Add that argument, or name a margin such as 'spline'."
            )


def require_entry_kept(fitter: Any, kept: Any, data: MarginData) -> None:
    """Refuse a subclass whose `fit` took entry times and did not hand them on."""
    if data.entry is not None and data.entry.any() and not np.any(kept):
        raise ValueError(
            f"{type(fitter).__name__}.fit ignores the entry times, which these data "
            "need. Hand entry_col on to lifelines' fit, or use lifelines' own class."
        )


def ever_at_risk(data: MarginData) -> tuple[MarginData, Array]:
    """The episodes that a nonparametric margin counts, and the record of each.

    lifelines refuses an episode without length or weight, or counts its event.
    """
    episodes, record = data.episodes()
    counted = episodes.frequencies > 0
    if episodes.entry is not None:
        counted &= episodes.entry < episodes.time
    if not counted.all():
        episodes, record = episodes.take(counted), record[counted]
    if episodes.entry is not None and not episodes.entry.any():
        episodes = episodes._replace(entry=None)
    return episodes, record


def _interval_ends(data: MarginData) -> tuple[Array, Array, Array]:
    """Both ends as lifelines takes them, and the distinct times among them."""
    upper = np.where(data.event, data.time, data.upper)  # type: ignore[arg-type]
    times = np.unique([data.time, upper])
    return data.time, upper, times[(times > 0) & (times < np.inf)]


def fit_univariate(fitter: Any, data: MarginData, *ignored: str) -> Any:
    """Call a univariate fitter's `fit`, or its `fit_interval_censoring`."""
    vars(fitter).pop("_event_table", None)  # a cache that a refit would keep
    given = {"weights": data.weight, "entry": data.entry}
    options = {key: value for key, value in given.items() if value is not None}
    with calling_lifelines(*ignored):
        if data.upper is None:
            return fitter.fit(data.time, data.event, **options)
        lower, upper, times = _interval_ends(data)
        timeline = np.linspace(times[0], times[-1], min(len(lower), 500))
        return fitter.fit_interval_censoring(lower, upper, timeline=timeline, **options)


def covariate_frame(covariates: Array, names: Names) -> pd.DataFrame:
    if "Intercept" in names:
        raise ValueError(
            "lifelines keeps the name 'Intercept' for its own constant, so its fitters "
            "cannot hold a covariate of that name. Rename the column, and fit again."
        )
    return pd.DataFrame(covariates.T, columns=list(names), copy=True)


def central_values(
    fitter: Any, data: MarginData, names: Names, strata: Sequence[Any] = ()
) -> pd.DataFrame:
    """A fitter's table of the covariates' medians, but with the records' weights."""
    assert data.covariates is not None
    table = fitter._central_values.copy()
    for label in table.index:
        part = data
        if strata and data.stratum is not None:
            part = data.take(data.stratum == strata.index(label))
        assert part.covariates is not None
        for name, column in zip(names, part.covariates, strict=True):
            order = np.argsort(column)
            share = part.frequencies[order].cumsum() / part.frequencies.sum()
            middle = np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])
            table.loc[label, name] = column[order[middle]].mean()
    return table


def fit_regression(fitter: Any, data: MarginData, names: Names, **options: Any) -> Any:
    """Call a regression fitter's `fit`, or its `fit_interval_censoring`."""
    assert data.covariates is not None
    frame = covariate_frame(data.covariates, names)
    if data.weight is not None:
        frame["(weight)"], options["weights_col"] = data.weight, "(weight)"
    if data.entry is not None:
        frame["(entry)"], options["entry_col"] = data.entry, "(entry)"
    if "strata" in options:  # only a CoxPHFitter takes them, and is given their labels
        column = "(stratum)" if "stratum" in names else "stratum"
        frame[column], options["strata"] = options["strata"], column
    frame["(event)"] = data.event
    if data.upper is None:
        frame["(time)"] = data.time
        fit, ends = fitter.fit, ["(time)"]
    else:
        frame["(lower)"], frame["(upper)"], options["timeline"] = _interval_ends(data)
        fit, ends = fitter.fit_interval_censoring, ["(lower)", "(upper)"]
    # The checks concern lifelines' own variances and optimiser, on unscaled columns.
    if isinstance(fitter, ParametricRegressionFitter):
        unchecked = replacing(fitter, _check_values_pre_fitting=lambda *_: None)
        # lifelines also warns that it approximates medians, which nobody asked for.
        with calling_lifelines("Approximating using"), unchecked:
            return fit(frame, *ends, "(event)", **options)
    with calling_lifelines(*_COX_WARNINGS):
        return fit(frame, *ends, "(event)", **options)


@contextmanager
def replacing(fitter: Any, **attributes: Any) -> Iterator[None]:
    """Give one fitter some attributes or methods for a while."""
    vars(fitter).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            delattr(fitter, name)


def _fit_with(fitter: Any, answer: Callable[[], Any], fit: Callable[[], Any]) -> bool:
    """Fit with an answer in the optimiser's place. Says whether it was taken."""
    calls = []

    def hook(*args: Any, **kwargs: Any) -> Any:
        calls.append(True)
        return answer()

    with replacing(fitter, **{_HOOK: hook}):
        fit()
    if not calls:
        warn(
            f"lifelines {lifelines.__version__} cannot be handed estimates, so "
            "margins_ holds its own stand-alone fit. Read joint estimates, and "
            "standard errors that respect the clustering, from summary().",
            InferenceWarning,
        )
    return bool(calls)


def univariate(fitter: Any, data: MarginData, estimates: Estimates) -> Any:
    """Fit a univariate fitter to the data, with the given outcome."""
    # lifelines would invert the information, which need not exist.
    answer = estimates.values, estimates.log_likelihood, np.eye(len(estimates.values))
    if _fit_with(fitter, lambda: answer, lambda: fit_univariate(fitter, data)):
        fitter._hessian_ = invert_information(estimates.covariance)
        fitter.variance_matrix_.iloc[:, :] = estimates.covariance
    return fitter


def set_covariance(fitter: Any, covariance: Array) -> None:
    """Give a fitted regression fitter the covariance of its `params_`."""
    fitter.variance_matrix_.iloc[:, :] = covariance
    variance = covariance.diagonal()
    fitter.standard_errors_[:] = np.sqrt(np.where(variance > 0, variance, np.nan))
    fitter.confidence_intervals_ = fitter._compute_confidence_intervals()
    scale = fitter._norm_std.to_numpy()
    fitter._hessian_ = invert_information(covariance * np.outer(scale, scale))


def regression(
    fitter: Any,
    keys: list[tuple[str, str]],
    data: MarginData,
    names: Names,
    estimates: Estimates,
) -> Any:
    """Fit a regression fitter, with the given outcome for the parameters in `keys`."""

    def answer() -> Any:
        scale = fitter._norm_std  # the optimiser works on columns divided by this
        values = estimates.values[[keys.index(key) for key in scale.index]] * scale
        params = {group: values[group].to_numpy() for group, _ in scale.index}
        return params, estimates.log_likelihood, np.eye(len(keys))

    def standard_errors(*_: Any) -> pd.Series:
        return pd.Series(1.0, fitter.params_.index, name="se")

    if hasattr(fitter, "default_regressors"):
        fitter.regressors = fitter.default_regressors(names)
    with replacing(fitter, _compute_standard_errors=standard_errors):
        taken = _fit_with(fitter, answer, lambda: fit_regression(fitter, data, names))
    order = [keys.index(key) for key in fitter.params_.index]
    covariance = estimates.covariance[np.ix_(order, order)]
    set_covariance(fitter, covariance if taken else fitter.variance_matrix_.to_numpy())
    if estimates.null_log_likelihood is not None:
        fitter._ll_null_ = estimates.null_log_likelihood
    return fitter
