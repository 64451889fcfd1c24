"""The method by which every estimator checks its assumptions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ..._inference.checks.table import findings_table
from .predictor import Predictor


class AssumptionsMixin:
    """`check_assumptions`, for an estimator that has a predictor."""

    if TYPE_CHECKING:

        @property
        def _predictor(self) -> Predictor: ...

    def check_assumptions(self) -> pd.DataFrame:
        """Hold each assumption of the fitted model against its data.

        It issues no warnings. `summary` warns of a finding that moves an estimate.

        Returns
        -------
        pandas.DataFrame
            A row for each check. ``passed`` is a nullable boolean, which is missing
            where a check cannot be made. ``finding`` says what is wrong, or why the
            check cannot be made, and ``remedy`` what to do. The other columns hold the
            checks' figures.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
        >>> print(model.check_assumptions().loc["form of the margins", "passed"])
        True
        """
        return findings_table(self._predictor.findings())
