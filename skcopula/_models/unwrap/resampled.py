"""Hand a refit to the user as an estimator like the one that was passed."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ..._inference.fit.result import Result
from ..pipeline import thawed
from ..shared.results import coefficients
from .steps import flat_steps


def with_steps(estimator: Any, steps: Iterator[Any]) -> Any:
    """The inverse of `flat_steps`: pipelines keep their classes, names and nesting."""
    inner = thawed(estimator)
    if inner is not estimator and not hasattr(inner, "transform"):
        return with_steps(inner, steps)
    if inner is estimator and hasattr(estimator, "best_estimator_"):
        return with_steps(estimator.best_estimator_, steps)
    if not isinstance(estimator, Pipeline):
        return next(steps)
    pipeline = copy.copy(estimator)
    pipeline.steps = [
        (name, step if step in (None, "passthrough") else with_steps(step, steps))
        for name, step in estimator.steps
    ]
    return pipeline


def in_form_of(estimator: Any, fitted: Any) -> Any:
    """A `fit_copy` of an estimator in that one's form, with each search's winner."""
    steps = [step for _, step in fitted.steps] if isinstance(fitted, Pipeline) else []
    with_searches = with_steps(estimator, iter(steps or [fitted]))
    return with_steps(with_searches, iter(flat_steps(fitted)))


def _labelled_like(values: Any, old: Any) -> Any:
    if isinstance(old, pd.Series):
        return pd.Series(values, old.index, name=old.name)
    if isinstance(old, pd.DataFrame):
        return pd.DataFrame(values, old.index, old.columns)
    return values


def with_result(model: Any, result: Result, clusters: np.ndarray) -> Any:
    """A copy of a fitted model, with the estimates from some of its clusters.

    It keeps the encoding of the covariates, so that coefficients keep their meaning.
    """
    twin = copy.copy(model)
    twin._adopt(result.model, result)
    if hasattr(model, "_fingerprints"):
        twin._fingerprints = None
    sets: Any = coefficients(result.model.known_margins)
    if (frailties := getattr(model, "_frailties", None)) is not None:
        means = result.model.posterior_mean(result.outcomes)  # type: ignore[attr-defined]
        # A fit drops the clusters without weight, and then positions tell no labels.
        is_whole = len(frailties) == model._result.outcomes.n_clusters
        labels = frailties.index[clusters] if is_whole else None
        twin._frailties = pd.Series(means, labels, name=frailties.name)
        sets, *of_death = np.atleast_2d(sets)
        if of_death:
            twin.terminal_coef_ = _labelled_like(of_death[0], model.terminal_coef_)
    if hasattr(model, "coef_"):
        twin.coef_ = _labelled_like(sets, model.coef_)
    return twin


def restore_roles(model: Any, original: Any, clusters: pd.Index) -> None:
    """Make a model that was fitted to relabelled clusters read the user's records."""
    names = "cluster", "weights", "subject"
    roles = {name: getattr(original, name) for name in names if hasattr(model, name)}
    model.set_params(**roles)
    read_as = {name: getattr(original._schema.roles, name) for name in names}
    model._schema = replace(
        model._schema,
        roles=model._schema.roles._replace(**read_as),
        nested_labels=original._schema.nested_labels,
    )
    columns = [*model._schema.roles.columns(observed=True, grouped=True)]
    model.feature_names_in_ = np.array(columns, dtype=object)
    model.n_features_in_, model._fingerprints = len(columns), None
    if hasattr(model, "_frailties"):
        model._frailties.index = clusters[model._frailties.index]
