"""What plots, diagnostics, scores and the bootstrap may know of an estimator.

They read no private attribute of an estimator, and ask this module instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..._copulas.dependence import Dependence
from ..._data.long_format.reader import as_pandas
from ..._data.long_format.schema import Records
from ..._data.outcomes import Outcomes, numbered
from ..._inference.fit.result import Result, Uncertainty
from ..._inference.model.joint import JointModel
from ..._inference.uncertainty.delta_method import Question
from ..._utils import Array
from ..clustered.estimator import ClusteredSurvivalModel
from ..ntr.estimator import NTRLevyCopula
from ..ntr.process.risk_table import RiskTable
from ..ntr.shared.queries import Queries
from ..parametric.regressor import CopulaRegressor
from ..parametric.wide import BaseSurvivalCopula
from ..pipeline import join_steps
from ..shared.input import find_member, read_input
from .steps import copula_of, flat_steps, is_parametric, last_step


class FittedModel(NamedTuple):
    """A fitted survival model, and the fitted steps that prepare its input.

    Methods that take a table take it prepared. Those that take a `level` return the
    estimate or, given one, the estimate and the ends of its confidence interval.
    """

    preparation: list[Any]
    estimator: Any

    @property
    def has_covariates(self) -> bool:
        """Whether X holds covariates, and y the (time, event) pairs."""
        return isinstance(self.estimator, CopulaRegressor)

    @property
    def has_records(self) -> bool:
        """Whether X is a long table."""
        return isinstance(self.estimator, ClusteredSurvivalModel)

    @property
    def is_parametric(self) -> bool:
        """Whether the copula is a parametric family, which has a `joint_model`."""
        return is_parametric(self.estimator)

    @property
    def joint_model(self) -> JointModel:
        """The margins and the copula, at their estimates."""
        return self.estimator._model

    @property
    def result(self) -> Result | None:
        """The fit; None for the NTR model, and for one made by `from_params`."""
        return result_of(self.estimator)

    @property
    def member_names(self) -> tuple[str, ...]:
        """The names of the members in the fit; none if they are exchangeable."""
        return self.estimator._predictor.names

    @property
    def term_of_column(self) -> dict[str, str]:
        """The formula's term for each coefficient; empty without covariates."""
        terms = getattr(self.estimator, "_terms", {})
        return {column: term for term, columns in terms.items() for column in columns}

    def require_result(self, request: str) -> Result:
        """The fit of a parametric model, or an error that names the request."""
        if not self.is_parametric:
            name = type(copula_of(self.estimator)).__name__
            raise ValueError(
                f"{request} needs a parametric copula, not {name}. Pass a fitted "
                "CopulaRegressor or ClusteredSurvivalModel."
            )
        return self.estimator._require("fit", request).result

    def uncertainty(self, request: str, errors: str) -> Uncertainty:
        """The covariance of the estimates, as `summary` finds it."""
        return self.estimator._require("fit", request).variance(errors).uncertainty

    def find_member(self, member: Any, names: tuple[str, ...]) -> int:
        """The position of the member that a user asks about."""
        return find_member(self.estimator, member, names)

    def columns_used(self, member: int | None) -> list[Any] | None:
        """The columns of X that a member's margin reads; None if that is not known."""
        model = self.estimator
        if self.preparation or not hasattr(model, "feature_names_in_"):
            return None
        if self.has_records:
            return [*model._schema.roles.columns(observed=False, grouped=False)]
        strata = model._columns.strata[member] if model._columns.strata else ()
        return model.feature_names_in_[[*model._positions[member], *strata]].tolist()

    def prepare(self, X: Any) -> Any:
        """X as the model receives it."""
        for step in self.preparation:
            X = step.transform(X)
        return X

    def outcomes(self, X: Any, y: Any = None) -> Outcomes:
        """Validate a table against the columns that the model knows."""
        if self.has_covariates:
            return self.estimator._read(X, y)
        if self.has_records:
            return self.estimator._held_out(X).outcomes
        if isinstance(self.estimator, BaseSurvivalCopula):
            return self.estimator._read(X)[0]
        return read_input(self.estimator, X, reset=False, paired=False)[0]

    def records(self, X: Any, *, weighted: bool = False) -> Records:
        """Validate a long table, and keep the order and labels of its records."""
        return self.estimator._records(X, weighted=weighted)

    def design(self, X: Any, member: int | None) -> Outcomes:
        """One record of a member for each row of covariates, without lifetimes."""
        model = self.estimator
        if self.has_covariates:
            design = model._design(model._table(X))
            return design.keep(design.of_member(member))
        if member is not None:
            X = as_pandas(X)
            X[model.member] = self.member_names[member]
        return model._records(X, observed=False, grouped=False).outcomes

    def joint_survival(self, query: Outcomes) -> Array:
        """The probability that all of a cluster's records outlive their times."""
        return self.estimator._predictor.survival(query)

    def marginal_survival(
        self, design: Outcomes, times: Array, level: float | None
    ) -> Any:
        """Each record's survival curve."""
        return self.estimator._predictor.marginal_survival(design, times, level)

    def conditional_survival(
        self, outcomes: Outcomes, asked: Array, times: Array, level: float | None
    ) -> Any:
        """The curves of the `asked` records, given all that their clusters show."""
        return self.estimator._predictor.conditional_survival(
            outcomes, asked, times, level
        )

    def probability(
        self,
        function: Callable[[JointModel], Array],
        design: Outcomes,
        times: Array,
        level: float | None,
    ) -> Any:
        """Any survival probability that reads the margins at `design` and `times`."""
        return self.estimator._predictor.probability(
            Question(function, design, times), level
        )


class FittedNTR(NamedTuple):
    """The posterior of a fitted neutral-to-the-right model."""

    estimator: NTRLevyCopula

    @property
    def group_names(self) -> tuple[str, ...]:
        """The names of the groups in the fit."""
        return self.estimator._predictor.names

    @property
    def risk_table(self) -> RiskTable:
        """The training data, as counts of events and of those at risk."""
        return self.estimator._predictor.curves().table

    def survival_bands(
        self, groups: list[int], times: Array, level: float, n_draws: int, seed: Any
    ) -> Array:
        """The posterior mean curves and their credible bands, as (3, groups, times)."""
        queries = Queries.marginal(np.array(groups)[:, None], times)
        predictor = self.estimator._predictor
        band = predictor.credible_interval(queries, level, n_draws, True, seed)
        mean = np.exp(predictor.curves().log_survival(queries))
        return np.reshape([mean, *band], (3, len(groups), len(times)))


def unwrap(estimator: Any) -> FittedModel:
    """Take a fitted estimator, pipeline or search apart."""
    last_step(estimator)  # refuses what is no survival model
    *preparation, model = flat_steps(estimator)
    check_is_fitted(model)
    if hasattr(model, "estimator"):
        raise ValueError("The search kept no best model. Fit it with refit=True.")
    if getattr(model, "_follows_margins_step", False):
        stages = [("margins", step) for step in preparation[-1:]]
        model = join_steps(Pipeline([*stages, ("copula", model)]))
        preparation = preparation[:-1]
    return FittedModel(preparation, model)


def unwrap_ntr(estimator: Any, request: str) -> FittedNTR:
    """The NTR model inside a fitted estimator, or an error that names the request."""
    model = unwrap(estimator).estimator
    model = getattr(model, "copula_", model)
    if not isinstance(model, NTRLevyCopula):
        raise ValueError(
            f"{request} needs an NTRLevyCopula, not {type(model).__name__}. For a "
            "parametric model, use plot_margins."
        )
    return FittedNTR(model)


def result_of(model: Any) -> Result | None:
    """The fit of a parametric model, if it has had one."""
    return getattr(model, "_result", None)


def is_from_params(estimator: Any) -> bool:
    """Whether the model was made by `from_params`, so that a clone would lose it."""
    return is_parametric(estimator) and (
        getattr(last_step(estimator), "_result", True) is None
    )


def pair_dependence(copula: BaseSurvivalCopula) -> Dependence:
    """The parameters from which an unfitted copula would start, for two members."""
    return copula._dependence(numbered(2), 2)


def has_theta(copula: BaseSurvivalCopula) -> bool:
    """Whether a family has a parameter, as all but independence do."""
    return bool(copula._family.links)
