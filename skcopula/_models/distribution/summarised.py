"""The three summaries and the plot, which distributions and contrasts share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.parse.arguments import check_timeline
from ..._data.size_limits import check_size
from ..._inference.lifetimes.summaries import Mean, Quantile, Summary, Survival
from ..._margins.extrapolation import extrapolating
from ..._utils import Array, check_level
from ..shared.predictor import Answer, Prediction, map_answer

_MOST_CURVES = 1_000
# A band is computed at each time while rows times times are this few, and else at some.
_EXACT_BANDS, _BAND_TIMES = 20_000, 50


class Curves(NamedTuple):
    """What a plot shows."""

    times: Array
    values: Answer  # (rows, k)
    labels: list[str]
    steps: bool
    name: str
    level: float | None
    reference: float | None  # the value of no contrast; None for survival curves


@singledispatch
def draw(curves: Any, ax: Any, style: dict[str, Any]) -> Any:
    """Draw `Curves`. `plotting`, which lies above this layer, registers how."""
    raise NotImplementedError


def _check_p(p: Any) -> Array:
    shares = np.atleast_1d(np.asarray(p))
    is_numeric = shares.dtype.kind in "fiu" and shares.ndim == 1 and shares.size
    if not (is_numeric and ((shares > 0) & (shares < 1)).all()):
        raise ValueError(
            "p is the share that has failed, strictly between 0 and 1, such as 0.1 for "
            f"the B10 life, or a flat list of such shares; got {p!r}."
        )
    return shares.astype(float)


class Summarised(ABC):
    """Rows that have a survival curve, quantiles and a mean."""

    _index: pd.Index | None  # None where answers are arrays
    _is_single: bool  # whether answers have no axis of rows
    _coding: Any

    @abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @abstractmethod
    def _answer(
        self, kind: type[Summary], arguments: Array, level: float | None, errors: str
    ) -> Answer:
        """The (rows, k) values of a summary."""

    @abstractmethod
    def _outline(self) -> tuple[Array, bool, int]:
        """The times of a plot, whether it has steps, and how many curves it reads."""

    @abstractmethod
    def _axis(self) -> tuple[str, float | None]:
        """The name and the reference of `Curves`."""

    def _row_names(self) -> list[str]:
        """How a legend names the rows."""
        return [*map(str, range(len(self)) if self._index is None else self._index)]

    def _label(self, answer: Answer, name: str, columns: pd.Index | None) -> Any:
        """Label an answer, which has no `columns` if the argument was one number."""

        def label(values: Array) -> Any:
            if self._is_single and columns is None:
                return float(values[0, 0])
            if self._is_single:
                return pd.Series(values[0], columns, name=name)
            if self._index is None:
                return values[:, 0] if columns is None else values
            if columns is None:
                return pd.Series(values[:, 0], self._index, name=name)
            return pd.DataFrame(values, self._index, columns)

        return map_answer(label, answer)

    def _times(self, given: Any, name: str) -> Array:
        values = np.asarray(given)
        if values.dtype.kind in "fi" and not (values.size and (values >= 0).all()):
            raise ValueError(
                f"{name} must be a time from the origin, of 0 or more, or a list of "
                f"such times; got {values}."
            )
        return check_timeline(given, self._coding, name)

    def _columns(self, given: Any, values: Array, name: str) -> pd.Index | None:
        check_size(len(self) * len(values), "The prediction")
        return pd.Index(values, name=name) if np.ndim(given) else None

    def survival(
        self, times: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Compute the probability of outliving some times.

        Parameters
        ----------
        times : float or array-like of shape (k,)
            Times from the origin, also given a history.
        level : float, optional
            The level of pointwise confidence intervals, such as 0.95.
        errors : str, default="auto"
            How they are found, as in the estimator's `summary`.

        Returns
        -------
        Series, DataFrame, ndarray, float or Prediction
            A value for each row and, if `times` is a list, a column for each time. An
            average, or a lifetime that was asked for without a table, has no axis of
            rows. With a `level`, a `Prediction` of such.
        """
        grid = self._times(times, "times")
        columns = self._columns(times, grid, "time")
        answer = self._answer(Survival, grid, _level(level), errors)
        return self._label(answer, "survival", columns)

    def quantile(
        self, p: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Compute the time by which a share has failed.

        Parameters
        ----------
        p : float or array-like of shape (k,)
            The share: 0.5 for the median, and 0.1 for the B10 life.
        level, errors
            As in `survival`.

        Returns
        -------
        Series, DataFrame, ndarray, float or Prediction
            Times from the origin, laid out as in `survival`. A quantile, or an end of
            its interval, is inf where the curve never falls so far, or does not within
            the follow-up of a nonparametric margin.
        """
        shares = _check_p(p)
        columns = self._columns(p, shares, "p")
        answer = self._answer(Quantile, shares, _level(level), errors)
        return self._label(answer, "quantile", columns)

    def mean(
        self, horizon: Any = None, *, level: float | None = None, errors: str = "auto"
    ) -> Any:
        """Compute the mean lifetime, or the restricted mean E[min(T, horizon)].

        A mean that does not exist is inf, with a warning and no interval. If the
        interval of a power tail's exponent reaches 1, the upper end is inf. A mean that
        rests on times past the follow-up of a nonparametric margin is refused, and a
        horizon past that follow-up gives an `ExtrapolationWarning`.

        Parameters
        ----------
        horizon : float or array-like of shape (k,), optional
            The time up to which life counts.
        level, errors
            As in `survival`.

        Returns
        -------
        Series, DataFrame, ndarray, float or Prediction
            Times from the origin, laid out as in `survival`. For the remaining life
            given a history, subtract the time that a row has survived.
        """
        last = np.array([np.inf])
        if horizon is not None:
            last = self._times(horizon, "horizon")
        columns, level = self._columns(horizon, last, "horizon"), _level(level)
        each = [self._answer(Mean, one, level, errors) for one in last[:, None]]
        joined = np.concatenate(each, axis=-1)
        answer = joined if level is None else Prediction(*joined)
        return self._label(answer, "mean", columns)

    def plot(
        self,
        times: Any = None,
        *,
        level: float | None = None,
        errors: str = "auto",
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Draw `survival` against time, with a line for each row.

        Parameters
        ----------
        times : array-like of shape (k,), optional
            By default, the follow-up of a nonparametric margin, and else the times up
            to which nearly all have failed.
        level : float, optional
            The level of pointwise confidence bands. Where curves are many, or are
            averaged, a band's width is interpolated between 50 times.
        errors : str, default="auto"
            As in `survival`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        **style
            Options of the lines, such as `label` and `color`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        if len(self) > _MOST_CURVES:
            raise ValueError(
                f"A plot has room for {_MOST_CURVES:,} curves, not {len(self):,}. Plot "
                "their average(), or predict for fewer records."
            )
        grid, steps, n_read = self._outline()
        if times is not None:
            grid = np.unique(self._times(times, "times"))
        values = self._answer(Survival, grid, None, errors)
        if level is not None:
            values = self._with_band(np.asarray(values), grid, n_read, level, errors)
        labels, (name, reference) = self._row_names(), self._axis()
        return draw(
            Curves(grid, values, labels, steps, name, level, reference), ax, style
        )

    def _with_band(
        self, values: Array, grid: Array, n_read: int, level: float, errors: str
    ) -> Prediction:
        some = np.arange(len(grid))
        if n_read * len(grid) > _EXACT_BANDS:
            evenly = np.linspace(0, 1, _BAND_TIMES) ** 1.5 * (len(grid) - 1)
            some = np.unique(evenly.round().astype(int))
        with extrapolating():  # the curve itself has warned
            at_some, *ends = self._answer(Survival, grid[some], _level(level), errors)
        if len(some) == len(grid):
            return Prediction(values, *ends)
        places, is_curve = np.arange(len(grid)), self._axis()[1] is None
        offsets = np.array(ends) - at_some
        band = values + np.apply_along_axis(
            lambda y: np.interp(places, some, y), 2, offsets
        )
        if is_curve:
            band = np.where(values % 1 == 0, values, np.clip(band, 0.0, 1.0))
        return Prediction(values, *band)


def _level(level: Any) -> float | None:
    return None if level is None else check_level(level)
