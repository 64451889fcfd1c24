"""What plots, diagnostics, scores and the bootstrap may know of an estimator.

They read no private attribute of an estimator, and ask this module instead.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..._data.long_format.reader import as_pandas
from ..._data.long_format.schema import Records
from ..._data.outcomes import Outcomes
from ..._inference.fit.result import Result
from ..._inference.model.joint import JointModel
from ..parametric.regressor import CopulaRegressor
from ..parametric.wide import BaseSurvivalCopula
from ..pipeline import join_steps
from ..shared.input import find_member, read_input
from .steps import (
    copula_of,
    flat_steps,
    is_frailty,
    is_parametric,
    last_step,
    takes_records,
)


class FittedModel(NamedTuple):
    """A fitted survival model, and the fitted steps that prepare its input.

    Methods that take a table take it prepared.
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
        return takes_records(self.estimator)

    @property
    def is_frailty(self) -> bool:
        """Whether the margins of `joint_model` are conditional on a frailty."""
        return is_frailty(self.estimator)

    @property
    def schema(self) -> Any:
        """How a model that `has_records` reads them."""
        return self.estimator._schema

    @property
    def member_column(self) -> Any:
        """The column that names the members of a long table, if there is one."""
        return self.schema.roles.member if self.has_records else None

    @property
    def is_parametric(self) -> bool:
        """Whether the copula is a parametric family, which has a `joint_model`."""
        return is_parametric(self.estimator)

    @property
    def is_adjusted_ntr(self) -> bool:
        """Whether it is the NTR model of a long table with covariates."""
        is_ntr = self.has_records and not self.is_parametric
        return is_ntr and getattr(self.predictor, "regression", None) is not None

    @property
    def shares_margins(self) -> bool:
        """Whether all the members have one margin."""
        return self.is_parametric and self.joint_model.known_margins.shared

    @property
    def joint_model(self) -> JointModel:
        """The margins and the copula, at their estimates."""
        return self.estimator._model

    @property
    def result(self) -> Result | None:
        """The fit; None for the NTR model, and for one made by `from_params`."""
        return getattr(self.estimator, "_result", None)

    @property
    def predictor(self) -> Any:
        """The model's `Predictor`, which answers questions about `Outcomes`."""
        return self.estimator._predictor

    @property
    def member_names(self) -> tuple[str, ...]:
        """The names of the members in the fit; none if they are exchangeable."""
        return self.predictor.names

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

    def find_member(self, member: Any, names: tuple[str, ...]) -> int:
        """The position of the member that a user asks about."""
        return find_member(self.estimator, member, names)

    def columns_used(self, member: int | None) -> list[Any] | None:
        """The columns of X that a member's margin reads; None if that is not known."""
        model = self.estimator
        if self.preparation or not hasattr(model, "feature_names_in_"):
            return None
        common = self.predictor.has_common_hazard
        if self.has_records:
            roles = model._schema.roles
            return [*roles.columns(observed=False, grouped=False, common=common)]
        strata = model._columns.strata[member] if model._columns.strata else ()
        of_shock = model._columns.dependence if common else ()
        positions = dict.fromkeys([*model._positions[member], *strata, *of_shock])
        return model.feature_names_in_[[*positions]].tolist()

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
        if member is not None and self.member_column is not None:
            X = as_pandas(X)
            X[self.member_column] = self.member_names[member]
        return model._records(X, observed=False, grouped=False).outcomes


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


def is_from_params(estimator: Any) -> bool:
    """Whether the model was made by `from_params`, so that a clone would lose it."""
    return is_parametric(estimator) and (
        getattr(last_step(estimator), "_result", True) is None
    )
