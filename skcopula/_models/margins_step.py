"""Stage one of a two-stage fit, as a transformer."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._combinations import Choice, require_sound
from .._data.outcomes import Outcomes, interleave
from .._data.parse.containers import read_pair_table, read_table
from .._data.parse.layout import INTERVALS, find_layout, labels_for
from .._data.weights import warn_if_reordered, with_weight_type
from .._data.wide_format.input_checks import warn_if_sorted_by_time
from .._data.wide_format.pipeline_intervals import (
    INTERVAL_FIELDS,
    write_pipeline_intervals,
)
from .._data.wide_format.pipeline_table import FIELDS, write_pipeline_table
from .._data.wide_format.writer import index_of
from .._margins.lifelines_adapter.patches import for_users
from .._margins.registry import fit_margins
from .._utils import Array, check_flag
from .shared.base import SurvivalEstimator
from .shared.input import keeping_last_fit, looks_staged, read_raw
from .shared.margin_fitters import fitters_of_first_stage


class SurvivalMargins(TransformerMixin, SurvivalEstimator):
    """Fit each member's margin, and pass on what a copula needs of it.

    The output holds each member's time, event, cumulative hazard and log hazard. A
    copula step recognises it, so a pipeline's `score` is the full log-likelihood and
    can choose between margins.

    Parameters
    ----------
    fitter : str, lifelines fitter or list, default="weibull"
        A name that a copula's `margins` takes, such as "spline" or "kaplan-meier", an
        instance of a lifelines univariate fitter, or a list with one per member.
    shared : bool, default=False
        Whether to fit one margin to all members.
    weight_type : {"frequency", "sampling"}, default="frequency"
        What `sample_weight` stands for, as in the copulas.
    layout : "auto" or tuple, default="auto"
        Each member's columns, as in the copulas. Entry times are refused, since left
        truncation biases a two-stage fit.

    Attributes
    ----------
    margins_ : list
        One fitted lifelines fitter per member.
    n_features_in_, feature_names_in_
        The number of columns in `fit`, and their names if they had any.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcopula import PlackettCopula, SurvivalMargins
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> pipeline = make_pipeline(SurvivalMargins(), PlackettCopula()).fit(X)
    >>> round(pipeline[-1].theta_, 4)
    3.0494
    """

    def __init__(
        self,
        fitter: Any = "weibull",
        shared: bool = False,
        *,
        weight_type: str = "frequency",
        layout: Any = "auto",
    ) -> None:
        self.fitter = fitter
        self.shared = shared
        self.weight_type = weight_type
        self.layout = layout

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read(self, X: Any, reset: bool, sample_weight: Any = None) -> Outcomes:
        table = read_pair_table(X, paired=False, layout=self.layout)
        if reset and looks_staged(table, self.layout):
            raise ValueError(
                "X is already the output of SurvivalMargins. Use one such step only."
            )
        warn_if_reordered(X, sample_weight)
        outcomes = read_raw(self, X, table, reset=reset, sample_weight=sample_weight)
        if outcomes.entry is not None:
            require_sound(Choice.PIPELINE | Choice.LEFT_TRUNCATION)
        return outcomes

    @property
    def _fields(self) -> tuple[str, ...]:
        """Each member's columns in the output, which the layout in `fit` decides."""
        layout = find_layout(getattr(self, "feature_names_in_", None), self.layout)
        return INTERVAL_FIELDS if "upper" in layout else FIELDS

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> SurvivalMargins:
        """Fit the margins, as if the members were independent.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs, or intervals.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, of the kind that `weight_type` names.

        Returns
        -------
        self
            The fitted transformer.
        """
        with keeping_last_fit(self):
            outcomes = self._read(X, True, sample_weight)
            outcomes = with_weight_type(outcomes, self.weight_type)
            shared = check_flag(self.shared, "shared")
            if not shared:
                warn_if_sorted_by_time(outcomes)
            self._margins = fit_margins(self.fitter, outcomes, shared=shared)
            self._training = outcomes
            self._reset()
        return self

    @property
    def margins_(self) -> list[Any]:
        """One fitted lifelines fitter per member."""
        return for_users(self._results.get_or_compute("margins", self._public_margins))

    def _public_margins(self) -> list[Any]:
        return fitters_of_first_stage(self._margins, self._training)

    def _results_to_keep(self) -> dict[str, Any]:
        return {"margins": self.margins_}

    def _drop_records(self) -> None:
        # An empty table still names the members.
        self._training = self._training.take(np.arange(0))

    def transform(self, X: Any) -> Any:
        """Add each member's cumulative hazard and log hazard.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs, or intervals.

        Returns
        -------
        ndarray of shape (n, 4d), or DataFrame of shape (n, 5d)
            Four columns per member, all NaN where it is absent. Kaplan-Meier margins
            give the left limit of H, and count their density as 1. A step that was
            fitted to intervals gives a frame, whose fifth column is the rise of H over
            the interval.
        """
        check_is_fitted(self)
        outcomes = self._read(X, False)
        hazards = self._margins.hazards(outcomes)
        if self._fields == INTERVAL_FIELDS:
            names = self._training.names
            return write_pipeline_intervals(outcomes, hazards, names, index_of(X))
        if outcomes.upper is not None:
            raise ValueError(
                "X has intervals, but this SurvivalMargins step was fitted to (time, "
                "event) pairs, and its output has no place for them. Fit it to a frame "
                "from make_intervals, which takes exact and censored times too."
            )
        return write_pipeline_table(outcomes, hazards)

    def inverse_transform(self, X: Any) -> Any:
        """Recover the (time, event) pairs from the output of `transform`.

        Parameters
        ----------
        X : array-like of shape (n, 4d)
            Four columns per member. Where a time is NaN but its cumulative hazard is
            given, the time is found from the margin.

        Returns
        -------
        ndarray of shape (n, 2d)
            (time, event) pairs.
        """
        check_is_fitted(self)
        columns, stride = read_table(X).columns, len(self._fields)
        if len(columns) != stride * self._margins.n_members:
            raise ValueError(
                f"X has {len(columns)} columns, but transform gives "
                f"{stride * self._margins.n_members}. Pass its output."
            )
        if self._fields == INTERVAL_FIELDS:
            lower, upper = (np.array(columns[end::stride], float) for end in (0, 1))
            labels = labels_for(INTERVALS, self._training.names)
            return pd.DataFrame(interleave(lower, upper), index_of(X), labels)
        time, event, cumulative = (
            np.array(columns[field :: len(FIELDS)], dtype=float) for field in range(3)
        )
        for member, unknown in enumerate(np.isnan(time) & (cumulative >= 0)):
            given = cumulative[member, unknown]
            time[member, unknown] = self._margins.member_inverse(member, given)
        return interleave(time, event)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the output's columns ``<field>_<member>``.

        Parameters
        ----------
        input_features : array-like of str, optional
            The input's column names. They must be those in `fit`, if it had any.

        Returns
        -------
        ndarray of str objects
            Four names for each member, or five for intervals.
        """
        check_is_fitted(self)
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(known, input_features):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}."
                )
        return np.array(labels_for(self._fields, self._training.names), dtype=object)
