"""Fit a model at each of several assumed values of Kendall's tau.

Competing risks do not identify their dependence (Tsiatis 1975), but given the copula
they identify the margins (Zheng and Klein 1995).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._copulas.dependence import Dependence
from .._data.outcomes import Outcomes, numbered
from .._inference.fit.result import Result
from .._utils import Array
from .unwrap.fitted import unwrap
from .unwrap.steps import clone_best, copula_of, refuse_frailty

TAUS = (0.0, 0.2, 0.4, 0.6, 0.8)


def _theta_at(dependence: Dependence, tau: float) -> float:
    """The theta at which the copula has this tau."""
    copula, others = dependence.copula, dependence.values[1:]
    theta = copula.links["theta"].value

    def gap(link_value: float) -> float:
        return copula.kendall_tau((float(theta(link_value)), *others)) - tau

    low, high = dependence.bounds(2)[0]
    if gap(0.0) == 0:
        return float(theta(0.0))
    if not gap(low) <= 0 <= gap(high):
        raise ValueError(
            f"taus holds {tau:g}, but the {copula.name} copula's tau runs from "
            f"{gap(low) + tau:.3g} to {gap(high) + tau:.3g}. Pass values in that "
            "range, or use FrankCopula, which has all between -1 and 1."
        )
    return float(theta(brentq(gap, low, high, xtol=1e-13)))


def _check_taus(taus: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(taus, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not (np.abs(values) < 1).all():
        raise ValueError(
            f"taus must be values of Kendall's tau between -1 and 1, such as "
            f"{[*TAUS]}; got {taus!r}."
        )
    return values


def _in_groups(outcomes: Outcomes, groups: Any, n_rows: int) -> Outcomes:
    """Make each group a stratum, so that it has margins of its own."""
    if outcomes.stratum is not None or outcomes.n_clusters != n_rows:
        raise ValueError(
            "groups needs a table with one complete row per cluster, and a model "
            "without strata. Name the groups' column with the model's strata= instead."
        )
    labels = pd.Categorical(groups if np.ndim(groups) == 1 else [])
    labels = labels.remove_unused_categories()
    if len(labels) != n_rows or (labels.codes < 0).any():
        raise ValueError(f"groups must hold one label for each of the {n_rows} rows.")
    stratum = np.repeat(labels.codes.astype(np.intp), outcomes.sizes)
    names = tuple(map(str, labels.categories))
    return replace(outcomes, stratum=stratum, stratum_names=names)


def typical_member(outcomes: Outcomes, member: int) -> tuple[Outcomes, list[str]]:
    """The member with its mean covariates, once in each of its strata."""
    records = outcomes.keep(outcomes.of_member(member))
    rows, labels = np.zeros(1, dtype=int), ["all"]
    if records.stratum is not None:
        strata, rows = np.unique(records.stratum, return_index=True)
        labels = [records.stratum_names[stratum] for stratum in strata]
    design = records.take(rows)
    if records.covariates is not None:
        means = np.average(records.covariates, axis=1, weights=records.weight)
        design = replace(design, covariates=np.outer(means, np.ones(len(rows))))
    nothing = np.zeros(len(rows))
    return replace(design, time=nothing, upper=None, entry=None, weight=None), labels


def fits_across(
    estimator: Any,
    X: Any,
    y: Any,
    member: Any,
    taus: Any,
    groups: Any,
    sample_weight: Any,
) -> Iterator[tuple[float, Result, int]]:
    """Each tau, the fit with theta fixed at it, and the member's position."""
    remedy = "To see what the frailty implies, fit it with theta= at several values."
    refuse_frailty(estimator, "A sensitivity analysis", remedy)
    taus, estimator = _check_taus(taus), clone_best(estimator)
    family = copula_of(estimator)
    if getattr(family, "terminal", None) is None or not family._family.links:
        raise ValueError(
            "A sensitivity analysis needs a family with a theta, and events that end "
            "each other's follow-up. Pass ClaytonSurvivalCopula(terminal='all') or the "
            "like, with a table from make_competing."
        )
    given = family.set_params(theta=None)._dependence(numbered(2), 2)
    if given.estimated[1:].any():
        raise ValueError(
            f"Kendall's tau sets theta alone. Fix the copula's {given.names[1]} too."
        )
    thetas = [_theta_at(given, tau) for tau in taus]
    family.set_params(theta=thetas[0])
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    fitted = unwrap(estimator.fit(X, y, **weights))
    first = fitted.require_result("A sensitivity analysis")
    position, outcomes = fitted.find_member(member, fitted.member_names), first.outcomes
    if groups is not None:
        outcomes = _in_groups(outcomes, groups, len(X))
    for tau, theta in zip(taus, thetas, strict=True):
        first.model.copula.check("theta", theta, outcomes.max_size)
        start = replace(first.specification.start, values=(theta, *given.values[1:]))
        result = replace(first.specification, start=start).fit(outcomes)
        yield float(tau), result, position


def follow_up_times(result: Result, member: int, shares: Array) -> Array:
    """Quantiles of the member's event times, within every group's follow-up."""
    records = result.outcomes.keep(result.outcomes.of_member(member))
    time, stratum = records.last_observed, records.stratum
    ends = time.max() if stratum is None else pd.Series(time).groupby(stratum).max()
    return np.unique(np.minimum(np.quantile(time[records.failed], shares), ends.min()))
