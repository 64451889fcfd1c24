"""What can be read from a fitted NTR model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._data.outcomes import Outcomes
from ..._inference.fit.result import NotAvailableError
from ..._inference.reporting.report import check_style
from ..._utils import Array, as_generator, check_count, warn
from ...exceptions import DataWarning
from ..shared.base import LazyAttributes
from .clocks import MarginClocks
from .curves import Curves
from .effects.model import EffectsModel
from .model import NTRModel
from .records import without_rows
from .refits import Choices, LastRefits
from .settings import check_interval
from .summary import as_frame, group_report, group_table


class GroupResults(LazyAttributes):
    """The fitted state of `NTRLevyCopula`, its attributes and its summaries."""

    random_state: Any
    sigma_: float
    theta_: float
    _model: NTRModel | EffectsModel
    _choices: Choices
    _chain: dict[str, Any] | None
    _training: Outcomes
    # After a margins step: the groups' sorted readings, and once joined to it, clocks.
    _follows_margins_step: bool
    _training_clock: Array | None
    _clocks: MarginClocks | None

    def _curves(self, request: str | None = None, random_state: Any = None) -> Curves:
        """The model. A `request` needs it to know the original scale of time."""
        check_is_fitted(self)
        if request and self._follows_margins_step:
            raise NotAvailableError(
                f"{request} needs the margins, which a copula after a SurvivalMargins "
                "step does not hold. Build the pipeline with make_ifm_pipeline and "
                "ask the pipeline."
            )
        is_seeded = random_state is not None or self.random_state is not None
        last = LastRefits(self._cached("refits", dict), is_seeded)
        return Curves(self._model, self._choices, self._clocks, self._training, last)

    def _generator(self, random_state: Any) -> np.random.Generator:
        return as_generator(self.random_state if random_state is None else random_state)

    def _fixed_seed(self, random_state: Any) -> Any:
        """A seed for results that should not change from one call to the next."""
        seed = self.random_state if random_state is None else random_state
        return 0 if seed is None else seed

    @property
    def group_effects_(self) -> bool:
        """Whether the groups have clocks of their own."""
        return isinstance(self._curves().model, EffectsModel)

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
            raise AttributeError(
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

    def summary(
        self, level: float = 0.95, *, n_draws: int = 2000, random_state: Any = None
    ) -> pd.DataFrame:
        """Tabulate each group's counts, median and hazard ratio, with limits.

        The hazard ratio is the number of events that the group's curve expects in its
        members' follow-up, over what the typical curve expects. That is the mean of
        the middle half of the groups' cumulative hazards, scaled to give those groups
        a ratio of 1. Follow-up counts until nine in ten members, or the groups of half
        of them, have left. A median or a limit past everyone's follow-up is inf.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of each interval, taken alone.
        n_draws : int, default=2000
            The number of draws that the limits are read from.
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
        seed = self._fixed_seed(random_state)
        curves = self._curves("summary", seed)
        level, n_draws = check_interval(level, n_draws)

        def compute() -> dict[str, Array]:
            return group_table(curves, level, n_draws, as_generator(seed))

        if random_state is not None:
            return as_frame(compute(), self._training.names)
        columns = self._cached(f"summary {level} {n_draws} {seed}", compute)
        return as_frame(columns, self._training.names)

    def print_summary(
        self, level: float = 0.95, *, decimals: int = 2, style: str | None = None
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
        table = self.summary(level)
        fit = {"sigma": f"{self.sigma_:.3g}", "theta": f"{self.theta_:.3g}"}
        fit["group effects"] = "yes" if self.group_effects_ else "no"
        group_report(type(self).__name__, table, fit, level, decimals).show(style)
