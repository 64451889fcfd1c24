"""Find the survival model inside a pipeline or a search, fitted or not."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ..clustered.predictions import LongTableMixin
from ..frailty.estimator import SharedFrailtyModel
from ..pipeline import thawed
from ..shared.results import CopulaResultsMixin


def flat_steps(estimator: Any) -> list[Any]:
    """The steps of nested pipelines in order, with each fitted search's winner."""
    # Unwrap a FrozenEstimator that holds a model. Keep one that holds a transformer.
    inner = thawed(estimator)
    if inner is not estimator:
        return [estimator] if hasattr(inner, "transform") else flat_steps(inner)
    if hasattr(estimator, "best_estimator_"):
        return flat_steps(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps]
        kept = [step for step in steps if step not in (None, "passthrough")]
        return [inner for step in kept for inner in flat_steps(step)]
    return [estimator]


def last_step(estimator: Any) -> Any:
    """The survival model that an estimator ends in."""
    last = flat_steps(estimator)[-1]
    if hasattr(last, "estimator"):  # a search that has no winner yet
        return last_step(last.estimator)
    if isinstance(last, type) or not hasattr(type(last), "predict_survival"):
        raise ValueError(
            f"estimator={estimator!r} is not a survival model. Pass an instance such "
            "as ClaytonSurvivalCopula(), or a pipeline or search that ends in one."
        )
    return last


def copula_of(estimator: Any) -> Any:
    """The copula that an estimator ends in, or that its regression is built on."""
    last = last_step(estimator)
    return getattr(last, "copula", last)


def clone_best(estimator: Any) -> Any:
    """An unfitted copy, with each fitted search replaced by its winner."""
    steps = [clone(step) for step in flat_steps(estimator)]
    if len(steps) == 1:
        return steps[0]
    return Pipeline([(f"step{number}", step) for number, step in enumerate(steps)])


def is_parametric(estimator: Any) -> bool:
    """Whether an estimator's copula is a parametric family."""
    return isinstance(copula_of(estimator), CopulaResultsMixin)


def takes_records(estimator: Any) -> bool:
    """Whether an estimator ends in a model of long tables."""
    return isinstance(last_step(estimator), LongTableMixin)


def is_frailty(estimator: Any) -> bool:
    """Whether an estimator ends in a frailty model, whose hazards are conditional."""
    return isinstance(last_step(estimator), SharedFrailtyModel)


def refuse_frailty(estimator: Any, request: str, remedy: str) -> None:
    """Refuse a request that would take a frailty model's hazards for marginal ones."""
    if is_frailty(estimator):
        raise ValueError(
            f"{request} reads marginal distributions joined by a copula, and the "
            f"hazards of SharedFrailtyModel are those within a cluster. {remedy}"
        )


def has_sampling_weights(estimator: Any) -> bool:
    """Whether an estimator reads any weights as sampling weights."""
    return getattr(copula_of(estimator), "weight_type", "") == "sampling"


def check_weights_argument(estimator: Any, sample_weight: Any) -> None:
    """Refuse weights beside a long table, which holds its own."""
    if sample_weight is not None and takes_records(estimator):
        raise ValueError(
            "A long table holds its weights in a column. Name that column with "
            "weights= in the estimator, and leave sample_weight out."
        )


def refuse_terminal(estimator: Any, request: str) -> None:
    """Refuse a score of time bins under competing or semi-competing risks."""
    if getattr(copula_of(estimator), "terminal", None) is not None:
        raise ValueError(
            f"{request} takes censoring to be independent, which under terminal= it is "
            "not, so it would favour the wrong model. Compare parametric fits by aic_, "
            "or by cross_val_score with the estimator's own score."
        )
