"""Scores that can rank any two of the package's models."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import MetadataRequest

from ._data.parse.arguments import check_weights
from ._data.weights import warn_if_reordered
from ._models.scoring.brier import brier, compare_histories
from ._models.scoring.concordance import concordance
from ._models.scoring.landmark import Cohort, check_times
from ._models.scoring.observed import observe
from ._models.scoring.tables import cells_for, log_scores
from ._models.unwrap.fitted import unwrap
from ._models.unwrap.steps import check_weights_argument, refuse_terminal
from ._utils import Array, take, warn
from .exceptions import InferenceWarning

__all__ = [
    "binned_log_score",
    "brier_score",
    "brier_scorer",
    "concordance_index",
    "history_gain",
]

_FEWEST_ROWS = 5


def binned_log_score(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    bins: Any = None,
    sample_weight: Any = None,
) -> float:
    """Compute the mean log probability of each row's cell on a time grid.

    It needs only `predict_survival`, so it ranks densities, common shocks, step
    functions and Bayesian posteriors together, whatever the unit of time. Pass it as
    ``scoring=`` to a search. With more than two members a row's score is the mean over
    every two of them.

    A censored member counts as outliving the last edge that it reached. So does an
    event, with the estimated probability that follow-up would have ended inside its
    bin. That keeps the true model best on average under independent censoring. A
    probability below 1e-12 cannot be told from rounding, and counts as 1e-12.

    An interval is its own cell. With entry times, a cell's probability is the one given
    that all the row's members outlived theirs. Of a `SharedFrailtyModel` it takes
    lifetimes that start at 0; for spells at risk or gap times, use the model's score.

    Parameters
    ----------
    estimator : fitted estimator
        Any of this package's models, or a pipeline or search that ends in one.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, a regressor's covariates, or the records of whole clusters.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.
    bins : int or array-like, optional
        The number of bins per member, at most 1,000, cut at quantiles of the event
        times being scored; or the edges, in one list or one per member. The default is
        a bin for every five events, from 2 to 10. A member with fewer than ten events
        takes the quantiles of all members. Scores compare only on the same grid.
    sample_weight : array-like of shape (n,), optional
        The weight of each row.

    Returns
    -------
    float
        At most 0, and higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.metrics import binned_log_score
    >>> search = GridSearchCV(
    ...     ClaytonSurvivalCopula(),
    ...     {"margins": ["weibull", "kaplan-meier"], "theta": [0.01, 1, 10]},
    ...     scoring=binned_log_score,
    ... )
    >>> search.fit(load_retinopathy().data).best_params_["theta"]
    1
    """
    refuse_terminal(estimator, "binned_log_score")
    fitted = unwrap(estimator)
    warn_if_reordered(X if y is None else y, sample_weight)
    X = fitted.prepare(X)
    outcomes = fitted.outcomes(X, y)
    check_weights_argument(estimator, sample_weight)
    given = outcomes.weight if sample_weight is None else sample_weight
    weight = check_weights(given, outcomes.n_clusters)
    outcomes = replace(outcomes, weight=weight)
    cells = cells_for(fitted, X, outcomes, bins)
    kept = outcomes.sum_by_cluster(outcomes.informative) > 0
    n_rows, weight = int(kept.sum()), take(weight, kept)
    n_counted = 0 if weight is None else weight.sum()
    gridded = outcomes.upper is None or outcomes.event.any()
    from_data = bins is None or isinstance(bins, Integral)
    if gridded and from_data and max(n_rows, n_counted) < _FEWEST_ROWS:
        warn(
            f"The grid comes from only {n_rows} row(s), whose own times decide "
            "their cells, so the score is biased. Pass the edges as bins=, or use "
            "larger folds or skcopula.diagnostics.compare.",
            InferenceWarning,
        )
    return float(np.average(log_scores(cells, fitted, X)[kept], weights=weight))


def concordance_index(estimator: Any, X: Any, y: Any = None) -> float:
    """Compute Harrell's concordance of the model's risk scores, over all the records.

    It is the share of pairs in which the record that fails first has the higher
    `predict_risk`. A tie in risk counts half. Two events at one time make no pair, and
    a record censored at the time of an event outlives it. It reads the margins only,
    so it cannot choose a copula. Pass it as ``scoring=`` to a search.

    With entry times or start-stop records, an event is compared with those at risk
    then, by their covariates then. A long table's weights count. Under a terminal
    event, only that event is judged. Intervals and competing risks are refused.

    Parameters
    ----------
    estimator : fitted estimator
        Any survival model, or a pipeline or search that ends in one.
    X : array-like
        What the estimator's `fit` takes: (time, event) pairs, a regressor's
        covariates, or the records of whole clusters.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.

    Returns
    -------
    float
        From 0 to 1, and higher is better. A model that tells no records apart has 0.5.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.metrics import concordance_index
    >>> X = load_retinopathy().data
    >>> round(concordance_index(ClaytonSurvivalCopula().fit(X), X), 2)
    0.59
    """
    return concordance(observe(estimator, X, y, "concordance_index"))


def _cohort(
    request: str, data: tuple[Any, Any, Any], times: Any, landmark: Any, weight: Any
) -> tuple[Cohort, Array]:
    observed = observe(*data, request, weight)
    times, landmark = check_times(times, landmark, observed.fitted.estimator)
    return Cohort.of(observed, landmark, request), times


def brier_score(
    estimator: Any, X: Any, y: Any = None, *, times: Any, landmark: Any = None
) -> Array:
    """Compute the mean squared error of the predicted survival at each time.

    A record whose outcome is known is weighted by the inverse of its chance of being
    followed that long, which is estimated from these data. Censoring must be
    independent of the lifetimes and the covariates. A cluster's members may share it
    or not. Named members whose censoring plainly differs get their own weights.

    A long table's weights count. Under a terminal event, only that event is judged.
    Intervals, competing risks and times past the follow-up are refused.

    Parameters
    ----------
    estimator : fitted estimator
        Any survival model, or a pipeline or search that ends in one.
    X, y : array-like
        As in `concordance_index`.
    times : float or array-like of shape (k,)
        The times at which survival is predicted, counted from the origin.
    landmark : float, optional
        Score those still at risk then, given their clusters' histories up to then.
        Entry times and start-stop records need one. Covariates keep the values that
        they have then, and of recurrent events the next is predicted. A truncated
        cluster counts only if all its members have entered by then.

    Returns
    -------
    ndarray of shape (k,)
        Lower is better. Predicting one half for everyone scores 0.25.

    See Also
    --------
    brier_scorer : The same for a search, with higher as better.
    history_gain : The landmark score with and without the histories.

    Notes
    -----
    A search maximises. So when scikit-learn itself calls this function, as with
    ``scoring=partial(brier_score, times=...)``, it gets the value of `brier_scorer`.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.metrics import brier_score
    >>> X = load_retinopathy().data
    >>> model = ClaytonSurvivalCopula().fit(X)
    >>> brier_score(model, X, times=[24, 48], landmark=12).round(3)
    array([0.114, 0.199])
    """
    scores = brier(*_cohort("brier_score", (estimator, X, y), times, landmark, None))
    # scikit-learn would take an array of one loss for a score, and choose the worst
    # model. A partial has no hook that it asks first, so only the caller tells.
    return -scores.mean() if _is_called_as_scorer() else scores


def _is_called_as_scorer() -> bool:
    """Whether the caller's caller is scikit-learn, other than its parallel loops."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    module = frame.f_globals.get("__name__", "") if frame else ""
    return module.startswith("sklearn.") and not module.startswith("sklearn.utils")


def _routing() -> MetadataRequest:
    request = MetadataRequest(owner="skcopula.metrics")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# A search asks its scorers whether they take weights: by the first of these under
# metadata routing, and by the second without it.
vars(binned_log_score).update(
    get_metadata_routing=_routing, _accept_sample_weight=lambda: True
)
vars(concordance_index).update(_accept_sample_weight=lambda: False)


@dataclass(frozen=True, eq=False)
class _BrierScorer:
    times: Any
    landmark: Any

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, *, sample_weight: Any = None
    ) -> float:
        asked = self.times, self.landmark, sample_weight
        return -float(brier(*_cohort("brier_score", (estimator, X, y), *asked)).mean())

    def __repr__(self) -> str:
        return f"brier_scorer({self.times!r}, landmark={self.landmark!r})"

    def get_metadata_routing(self) -> MetadataRequest:
        return _routing()

    def _accept_sample_weight(self) -> bool:
        return True


def brier_scorer(times: Any, landmark: Any = None) -> Callable[..., float]:
    """Make a scorer for a search: minus the mean of `brier_score` over the times.

    Parameters
    ----------
    times : float or array-like
        As in `brier_score`. The follow-up of every fold must reach them.
    landmark : float, optional
        As in `brier_score`. Without one, the score cannot choose a copula.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, *, sample_weight=None)``. Higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.metrics import brier_scorer
    >>> scorer = brier_scorer([36, 48], landmark=6)
    >>> grid = {"theta": [0.01, 1, 10]}
    >>> search = GridSearchCV(ClaytonSurvivalCopula(), grid, scoring=scorer)
    >>> search.fit(load_retinopathy().data).best_params_
    {'theta': 1}
    """
    check_times(times, landmark)  # a search would turn the error into NaN
    return _BrierScorer(times, landmark)


def history_gain(
    estimator: Any, X: Any, y: Any = None, *, times: Any, landmark: Any
) -> pd.DataFrame:
    """Tabulate how much the clusters' histories lower the landmark Brier score.

    The same model predicts for the same records twice. Without the histories, it knows
    only each record's covariates, and that the record is at risk at the landmark.

    Parameters
    ----------
    estimator, X, y, times, landmark
        As in `brier_score`.

    Returns
    -------
    pandas.DataFrame
        By time, the scores `without_history` and `with_history`, and the `gain` from
        the first to the second. Its standard error `se` allows for the clusters, and
        takes the model and the censoring weights as known.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.metrics import history_gain
    >>> X = load_retinopathy().data
    >>> model = ClaytonSurvivalCopula().fit(X)
    >>> history_gain(model, X, times=60, landmark=6).round(3)
          without_history  with_history   gain     se
    time
    60.0            0.222         0.215  0.007  0.003
    """
    if landmark is None:
        raise ValueError("history_gain needs landmark=, the time that histories reach.")
    cohort, times = _cohort("history_gain", (estimator, X, y), times, landmark, None)
    return pd.DataFrame(compare_histories(cohort, times), pd.Index(times, name="time"))
