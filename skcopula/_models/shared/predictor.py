"""The prediction core: what every fitted model answers about `Outcomes`.

An estimator turns its table into `Outcomes`, asks its `_predictor`, and labels the
answer. A new kind of model implements `Predictor`, and a new question is added to it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_weights
from ..._data.terminal import Terminal
from ..._data.tidy import cell_labels
from ..._inference.checks.base import Finding
from ..._inference.lifetimes.fitted import FittedLifetimes
from ..._inference.reporting.report import Report
from ..._utils import Array, take

# What a request may need of a model.
Part = Literal[
    "copula",  # a parametric one
    "theta",
    "shocks",  # of which one may end several members
    "margins",
    "terminal event",
    "fit",  # to data, which a model made by from_params lacks
    "standard errors",
    "intervals",  # for predictions
]
NEEDS_SHOCKS = "needs common shocks. Fit MarshallOlkinCopula(symmetric=False)."
NEEDS_MARGINS = (
    "needs the margins, which a copula after a SurvivalMargins step does not hold. "
    "Build the pipeline with make_ifm_pipeline and ask the pipeline."
)


class Prediction(NamedTuple):
    """What a prediction returns when it is given a `level`.

    Attributes
    ----------
    estimate : ndarray, Series or DataFrame
        The prediction, as it is returned without a level.
    lower, upper : ndarray, Series or DataFrame
        The ends of its pointwise confidence intervals, in the same form.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
    >>> estimate, lower, upper = model.predict_survival([[24, 24]], level=0.95)
    >>> print(lower.round(2), estimate.round(2), upper.round(2))
    [0.51] [0.57] [0.63]
    """

    estimate: Array | pd.Series | pd.DataFrame
    lower: Array | pd.Series | pd.DataFrame
    upper: Array | pd.Series | pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimates and their intervals, with a row for each.

        Returns
        -------
        pandas.DataFrame
            The labels, and then ``estimate``, ``lower`` and ``upper``. Labels without
            a name, and the positions in an array, are called ``row`` and ``column``.
            A name that is taken gains an underscore.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
        >>> model.predict_survival([[24, 24]], level=0.95).to_frame().round(2)
           row  estimate  lower  upper
        0    0      0.57   0.51   0.63
        """
        table = cell_labels(self.estimate, taken=self._fields)
        for name, values in zip(self._fields, self, strict=True):
            table[name] = np.asarray(values).ravel()
        return table


Answer = Array | Prediction


def map_answer(function: Callable[[Array], Any], answer: Answer) -> Any:
    """Reshape or label an estimate, and the ends of any interval alike."""
    if isinstance(answer, Prediction):
        return Prediction(*map(function, answer))
    return function(answer)


def complement(answer: Answer) -> Answer:
    """One less a probability, whose interval's ends change places."""
    if isinstance(answer, Prediction):
        return Prediction(1 - answer.estimate, 1 - answer.upper, 1 - answer.lower)
    return 1 - answer


class Predictor(ABC):
    """A fitted model, whatever the table that it came from.

    With a `level`, an answer is a `Prediction`, whose intervals `errors` says how to
    find. Below, there are n clusters, m records and k times. A `design` is outcomes of
    which only the members, covariates and strata are read.
    """

    score_name: str

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The members' names, if the training data had any."""

    @property
    def terminal(self) -> Terminal:
        """The members whose events end the follow-up of the others."""
        return ()

    @property
    def has_common_hazard(self) -> bool:
        """Whether a member's own curve needs the covariates of the dependence."""
        return False

    @abstractmethod
    def require(self, part: Part, request: str) -> None:
        """Raise NotAvailableError, with the remedy, if the model lacks a part."""

    def check_clusters(self, outcomes: Outcomes) -> None:  # noqa: B027
        """Refuse new clusters that the model does not extend to."""

    @abstractmethod
    def survival(
        self, query: Outcomes, level: float | None = None, errors: str = "auto"
    ) -> Answer:
        """The (n,) joint survival: the chance that all members outlive their times."""

    @abstractmethod
    def marginal_survival(
        self, design: Outcomes, times: Array, level: float | None, errors: str = "auto"
    ) -> Answer:
        """The (m, k) survival of each record alone."""

    @abstractmethod
    def conditional_survival(
        self,
        outcomes: Outcomes,
        asked: Array,
        times: Array,
        level: float | None,
        errors: str = "auto",
    ) -> Answer:
        """The survival of the records in a mask, given their clusters' histories."""

    @abstractmethod
    def median(self, design: Outcomes, level: float | None, errors: str) -> Answer:
        """The (m,) median lifetimes."""

    @abstractmethod
    def risk(self, design: Outcomes) -> Array:
        """The (m,) finite risk scores, which are larger for earlier failure."""

    def distribution(
        self, outcomes: Outcomes, asked: Array, *, given: bool, failures: int | None
    ) -> FittedLifetimes:
        """The lifetimes of the records in a mask, in their order.

        With `failures`, they are each cluster's k-th failure among those records,
        counted from the last if k is negative. Unless `given`, outcomes are a design.
        """
        raise NotImplementedError

    def cumulative_incidence(
        self,
        design: Outcomes,
        member: int,
        times: Array,
        level: float | None,
        errors: str,
    ) -> Answer:
        """The (n, k) cumulative incidence, for a model with a "terminal event"."""
        raise NotImplementedError

    def dependence(
        self, quantity: str, design: Array, level: float | None, errors: str
    ) -> Answer:
        """The "theta" or "kendall_tau" at (q, n) covariates, if there is a "theta"."""
        raise NotImplementedError

    @abstractmethod
    def draw(
        self,
        design: Outcomes,
        entry: Array | None,
        censoring: Any,
        inspections: Any,
        random_state: Any,
    ) -> Outcomes:
        """Draw lifetimes that outlast any entry times, and censor them."""

    def complete(self, outcomes: Outcomes, random_state: Any) -> Outcomes:
        """Draw the lifetimes that were not observed, given the clusters' histories."""
        raise NotImplementedError

    @abstractmethod
    def scores(self, outcomes: Outcomes, staged: Hazards | None = None) -> Array:
        """Each cluster's score. `staged` are the hazards from a margins step."""

    def mean_score(
        self, outcomes: Outcomes, sample_weight: Any, staged: Hazards | None = None
    ) -> float:
        """The weighted mean score of the clusters that have members."""
        scores = self.scores(outcomes, staged)
        weight = check_weights(sample_weight, outcomes.n_clusters)
        keep = outcomes.sum_by_cluster(outcomes.present) > 0
        if weight is not None:
            keep &= weight > 0
        if not keep.any():
            raise ValueError("Every row is empty, so there is nothing to score.")
        return float(np.average(scores[keep], weights=take(weight, keep)))

    @abstractmethod
    def summary(self, level: float, errors: str) -> pd.DataFrame:
        """The estimates, with their intervals."""

    def coefficients(self, level: float, errors: str) -> pd.DataFrame:
        """The margins' coefficients, with their intervals."""
        table = self.summary(level, errors)
        return table[table.filter(["hazard_ratio", "time_ratio"]).notna().any(axis=1)]

    @abstractmethod
    def findings(self) -> list[Finding]:
        """What each check of the model's assumptions finds. It never warns."""

    @abstractmethod
    def report(
        self, title: str, level: float, errors: str, decimals: int | None
    ) -> Report:
        """The summary, laid out for reading. None takes the model's usual decimals."""
