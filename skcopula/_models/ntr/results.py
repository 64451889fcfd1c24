"""What can be read from a fitted NTR model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.outcomes import Outcomes
from ..._inference.reporting.report import check_style
from ..._utils import Array, check_count, warn
from ...exceptions import DataWarning, NotAvailableError
from ..shared.availability import available_if, has
from ..shared.base import Cache
from .effects.model import EffectsModel
from .levy_copula.model import NTRModel
from .levy_copula.selection import Choices
from .predictor import DECIMALS, N_DRAWS, NTRPredictor
from .shared.margin_clocks import MarginClocks
from .shared.records import without_rows


class NTRResultsMixin:
    """The fitted state of `NTRLevyCopula`, its attributes and its summaries."""

    random_state: Any
    sigma_: float
    theta_: float
    _results: Cache
    _model: NTRModel | EffectsModel
    _choices: Choices
    _chain: dict[str, Any] | None
    _training: Outcomes
    _training_clock: Array | None
    _clocks: MarginClocks | None

    @property
    def _predictor(self) -> NTRPredictor:
        return NTRPredictor(
            cache=self._results,  # first, as it raises NotFittedError
            title=type(self).__name__,
            model=self._model,
            choices=self._choices,
            training=self._training,
            training_clock=self._training_clock,
            clocks=self._clocks,
            sigma=self.sigma_,
            theta=self.theta_,
            random_state=self.random_state,
        )

    @property
    def group_effects_(self) -> bool:
        """Whether the groups have clocks of their own."""
        return isinstance(self._predictor.model, EffectsModel)

    def _results_to_keep(self) -> dict[str, Any]:
        return {}

    def _drop_records(self) -> None:
        self._training = without_rows(self._training)
        if self._training_clock is not None:
            self._training_clock = np.sort(self._training_clock)
        warn(
            "The curves of NTRLevyCopula change course at every member's time, so the "
            "model still holds each group's times and events. remove_data has dropped "
            "only their rows and their order. Where no time may leave your hands, "
            "share summary() and a table of predictions instead.",
            DataWarning,
        )

    def _of_chain(self, part: str) -> dict[str, Any]:
        check_is_fitted(self)
        if self._chain is None:
            raise NotAvailableError(
                "Quadrature leaves no chain to describe. Fit with inference='mcmc'."
            )
        return self._chain[part]

    @property
    def trace_(self) -> pd.DataFrame:
        """MCMC only: the draws of ``sigma`` and ``A`` (or ``A_<group>``)."""
        return pd.DataFrame(self._of_chain("trace"))

    @property
    def acceptance_rate_(self) -> pd.Series:
        """MCMC only: the share of accepted steps, for each sampled parameter."""
        return pd.Series(self._of_chain("rates"), dtype=float)

    @property
    def effective_sample_size_(self) -> pd.Series:
        """MCMC only: the independent draws that each parameter's trace is worth."""
        return pd.Series(self._of_chain("sizes"), dtype=float)

    @available_if(has("margins"))
    def summary(
        self, level: float = 0.95, *, n_draws: int = N_DRAWS, random_state: Any = None
    ) -> pd.DataFrame:
        """Tabulate each group's counts, median and hazard ratio, with intervals.

        The hazard ratio is the number of events that the group's curve expects in its
        members' follow-up, over what the typical curve expects. That is the mean of
        the middle half of the groups' cumulative hazards, scaled to give those groups
        a ratio of 1. Follow-up counts until nine in ten members, or the groups of half
        of them, have left. A median, or an end of its interval, past everyone's
        follow-up is inf.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of each interval, taken alone.
        n_draws : int, default=2000
            The number of draws that the intervals are read from.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's, or else a fixed one.

        Returns
        -------
        pandas.DataFrame
            A row per group, and the columns ``size``, ``events``, ``median`` and
            ``hazard_ratio``. The last two have their ``_lower`` and ``_upper``.

        Examples
        --------
        >>> from skcopula import NTRLevyCopula
        >>> from skcopula.datasets import load_lung
        >>> summary = NTRLevyCopula().fit(load_lung().data).summary()
        >>> summary.loc["1", ["size", "events", "hazard_ratio"]].round(1).tolist()
        [36.0, 27.0, 1.0]
        """
        return self._predictor.summary(level, "auto", n_draws, random_state)

    @available_if(has("margins"))
    def print_summary(
        self, level: float = 0.95, *, decimals: int = DECIMALS, style: str | None = None
    ) -> None:
        """Print the model, the size of the data, and a row for each group.

        Parameters
        ----------
        level : float, default=0.95
            As in `summary`, which returns the same numbers as a table.
        decimals : int, default=2
            The digits after the decimal point.
        style : {"ascii", "html"}, optional
            By default HTML in a notebook, and text elsewhere.

        Examples
        --------
        >>> from skcopula import NTRLevyCopula
        >>> from skcopula.datasets import load_lung
        >>> NTRLevyCopula().fit(load_lung().data).print_summary()  # doctest: +ELLIPSIS
        NTRLevyCopula
        groups         18
        records        227
        ...
        """
        style, decimals = check_style(style), check_count(decimals, "decimals")
        self._predictor.report(type(self).__name__, level, "auto", decimals).show(style)
