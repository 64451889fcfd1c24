"""Ask a fitted model for its cross-ratio, in each form of table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, check_times
from ..._data.parse.containers import as_array, is_frame
from ..._data.size_limits import check_size
from ..._inference.cross_ratio import cross_ratio, cross_ratio_interval, warn_of_times
from ..._inference.frailty.model import FrailtyModel
from ..._inference.nonparametric.product_limit import choose_two
from ..._utils import Array, check_level
from ...exceptions import NotAvailableError
from .availability import available_if
from .copula_predictor import CopulaPredictor
from .docs import with_shared_docs
from .input import coding_of
from .predictor import Answer, Prediction, map_answer


def _has_cross_ratio(estimator: Any, request: str) -> None:
    if "_cache" not in vars(estimator):  # one that is not fitted yet may come to
        return
    model = estimator._require("margins", request).model
    if not model.copula.continuous:
        raise NotAvailableError(
            f"{request} needs a joint density. A common shock fails members at once, "
            "so the ratio is infinite where it strikes both, and 1 at all other times. "
            "Report beta_factor_, or compare curves from predict_conditional_survival."
        )
    if isinstance(model, FrailtyModel) and model.n_processes > 1:
        raise NotAvailableError(
            f"{request} compares two lifetimes, and under terminal_event= a cluster is "
            "one subject. Use predict_conditional_survival to see how its events "
            "change its survival."
        )


def _pairs(
    design: Outcomes, members: Any, describe: Callable[[Array], str] | None = None
) -> tuple[Outcomes, bool]:
    """Each cluster's two records, and whether `members` has them the other way."""
    chosen, order = np.ones(len(design.time), dtype=bool), [0, 1]
    if design.names:
        order = choose_two(members, design.names)
        chosen = np.isin(cast("Array", design.member), order)
    elif members is not None:
        raise ValueError(
            "This model's members have no names. Leave members out, and pass the two "
            "records of each pair."
        )
    if describe and (wrong := design.sum_by_cluster(chosen) != 2).any():
        raise ValueError(
            "The cross-ratio is that of a pair, and there are not exactly two such "
            f"records in {describe(wrong)}. Pass two for each cluster, as "
            "records.groupby(cluster).head(2) leaves of those that have more, and "
            "drop the clusters that have one."
        )
    return design.keep(chosen), order[0] > order[1]


def _ask(
    estimator: Any,
    pairs: Outcomes,
    swapped: bool,
    times: Any,
    level: float | None,
    errors: str,
) -> tuple[Answer, pd.Index]:
    """The (n, k) ratios of n pairs, and the labels of the k times."""
    predictor: CopulaPredictor = estimator._predictor
    if is_frame(times) or as_array(times, "times").ndim > 1:
        if np.shape(times)[1:] != (2,):
            raise ValueError(
                f"times has the shape {np.shape(times)}. Pass a flat list of times for "
                "both members, or two columns with a time for each."
            )
        present = [] if pairs.member is None else np.unique(pairs.member).tolist()
        names = tuple(pairs.names[j] for j in present)[:: -1 if swapped else 1]
        both = check_times(times, 2, names, coding_of(estimator))
        labels = pd.MultiIndex.from_arrays(both, names=["first_time", "second_time"])
    else:
        grid = check_timeline(times, coding_of(estimator))
        both, labels = np.array([grid, grid]), pd.Index(grid, name="time")
    shape = pairs.n_clusters, len(labels)
    check_size(shape[0] * shape[1], "The prediction")
    query = pairs.take(np.arange(shape[0]).repeat(shape[1]))
    time = np.tile((both[::-1] if swapped else both).T.ravel(), shape[0])
    query = replace(query, time=time, entry=None)
    answer: Answer = (estimate := cross_ratio(predictor.model, query))
    warn_of_times(predictor.model, query, estimate)
    if level is not None:
        level, variance = check_level(level), predictor.variance(errors)
        ends = cross_ratio_interval(variance, query, estimate, level)
        answer = Prediction(estimate, *ends)
    return map_answer(lambda ratios: ratios.reshape(shape), answer), labels


@with_shared_docs
class WideCrossRatioMixin:
    """The cross-ratio of a model without covariates."""

    @available_if(_has_cross_ratio)
    def predict_cross_ratio(
        self: Any,
        times: Any,
        *,
        members: Any = None,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the factor by which one member's failure raises another's hazard.

        That is a member's hazard at its time if the other fails at its own, over the
        same if the other outlives it (Oakes 1989). It is 1 under independence. How it
        changes with time follows from the family: Clayton's is always 1 + theta.

        Parameters
        ----------
        times : array-like of shape (k,) or (k, 2)
            Times for both members, or a column of times for each.
        members : pair of int or str, optional
            The two members' positions or names. It is needed if there are more.
        <level, errors>

        Returns
        -------
        ndarray of shape (k,)
            The cross-ratios.

        Examples
        --------
        >>> from scipy.stats import expon
        >>> from skcopula import FrankCopula
        >>> model = FrankCopula.from_params(3.0, [expon(), expon()])
        >>> model.predict_cross_ratio([0, 1, 2]).round(2)
        array([3.16, 1.35, 1.06])
        """
        pairs = _pairs(self._design(1), members)
        return map_answer(np.ravel, _ask(self, *pairs, times, level, errors)[0])


@with_shared_docs
class RegressorCrossRatioMixin:
    """The cross-ratio at each row of covariates."""

    @available_if(_has_cross_ratio)
    def predict_cross_ratio(
        self: Any,
        X: Any,
        times: Any,
        *,
        members: Any = None,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the factor by which one member's failure raises another's hazard.

        Parameters
        ----------
        <covariates>
        times, members
            As in the copula's `predict_cross_ratio`.
        <level, errors>

        Returns
        -------
        ndarray of shape (n, k)
            The cross-ratios, which are NaN where a member's covariates are missing.
        """
        pairs = _pairs(self._design(self._table(X)), members)
        return _ask(self, *pairs, times, level, errors)[0]


@with_shared_docs
class RecordsCrossRatioMixin:
    """The cross-ratio of each cluster of a long table."""

    @available_if(_has_cross_ratio)
    def predict_cross_ratio(
        self: Any,
        records: Any,
        times: Any,
        *,
        members: Any = None,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.DataFrame | Prediction:
        """Predict the factor by which one member's failure raises another's hazard.

        That is a member's hazard at its time if the other fails at its own, over the
        same if the other outlives it (Oakes 1989). It is 1 under independence, and
        always 1 + theta under Clayton's copula or a gamma frailty.

        Parameters
        ----------
        records : table
            Two records of each cluster, or those of named members. It needs no times
            or events.
        times : array-like of shape (k,) or (k, 2)
            Times for both members, or a column of times for each. Members without
            names take them in the order of their records.
        members : pair of int or str, optional
            The positions or names of two named members, if there are more.
        <level, errors>

        Returns
        -------
        pandas.DataFrame
            A row per cluster, and a column per time or pair of times.
        """
        read = self._records(records, observed=False)
        pairs = _pairs(read.outcomes, members, read.describe_clusters)
        answer, columns = _ask(self, *pairs, times, level, errors)
        label = partial(pd.DataFrame, index=read.clusters, columns=columns)
        return map_answer(label, answer)
