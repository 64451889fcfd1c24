"""Scores that can rank any two of the package's models."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._data.parse.arguments import check_weights
from ._data.weights import warn_if_reordered
from ._models.scoring.tables import cells_for, log_scores
from ._models.unwrap.fitted import unwrap
from ._models.unwrap.steps import check_weights_argument, refuse_terminal
from ._utils import take, warn
from .exceptions import InferenceWarning

__all__ = ["binned_log_score"]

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


def _routing() -> MetadataRequest:
    request = MetadataRequest(owner="binned_log_score")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# A search asks its scorers whether they take weights: by the first of these under
# metadata routing, and by the second without it.
vars(binned_log_score).update(
    get_metadata_routing=_routing, _accept_sample_weight=lambda: True
)
