"""The covariates' coefficients, estimated within the groups.

Record i of group g has the cumulative hazard r_i mu_g(t), with the relative hazard

    r_i = exp(beta' (x_i - center)).

So mu_g is the group's curve at the mean covariates. beta maximises Cox's partial
likelihood, stratified by group. That has no term for a group's curve, so it does not
take a group's case mix for its effect, and it stays consistent however small the groups
are (Holt and Prentice 1974). Coarse times are in `grouped_times.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...._data.outcomes import MarginData
from ...._margins.nonparametric.cox import flat_terms, maximize_partial_likelihood
from ...._margins.nonparametric.partial_likelihood import (
    PartialLikelihood,
    relative_hazard,
)
from ...._margins.nonparametric.risk_sets import RiskSets
from ...._margins.parametric.separation import divergent_directions, moved_by
from ...._numerics.optimize import invert_information, maximize
from ...._parameters import exp
from ...._storage.registry import stored
from ...._utils import Array
from ..process.risk_table import Members, RiskTable
from .adjusted_clocks import CHECK_OUTLIERS
from .grouped_times import GroupedLikelihood, in_large_ties

# Past this log relative hazard, sums over a risk set would lose their smaller terms.
_FURTHEST = 50.0
# Efron's rule for ties gives way if it is off by this many standard errors.
_LARGEST_BIAS = 0.4


@stored("GroupRegression")
@dataclass(frozen=True, eq=False)
class Regression:
    """Log hazard ratios, and their covariance."""

    names: tuple[str, ...]
    center: Array  # the mean covariates of the training records
    coef: Array
    covariance: Array

    def relative_hazard(self, covariates: Array, coef: Array | None = None) -> Array:
        """r for (p, m) covariates: (m,), or (draws, m) for drawn coefficients."""
        coef = self.coef if coef is None else coef
        return relative_hazard(coef, covariates - self.center[:, None], None)

    def leading_term(self, covariates: Array) -> str:
        """The term that adds the most to one record's log relative hazard."""
        return self.names[(self.coef * (covariates - self.center)).argmax()]

    def draw_errors(self, n_draws: int, rng: np.random.Generator) -> Array:
        """(draws, p) departures from `coef`, by the normal approximation."""
        se = np.sqrt(self.covariance.diagonal())
        root = np.linalg.cholesky(self.covariance / se / se[:, None])
        return se * (rng.standard_normal((n_draws, len(se))) @ root.T)

    def table(self, level: float) -> pd.DataFrame:
        """The estimates, with Wald's intervals and tests."""
        se = np.sqrt(self.covariance.diagonal())
        lower, upper = self.coef + np.outer([-1, 1], ndtri((1 + level) / 2) * se)
        columns = {"estimate": self.coef, "se": se, "lower": lower, "upper": upper}
        columns["hazard_ratio"] = exp(self.coef)
        columns["hazard_ratio_lower"] = exp(lower)
        columns["hazard_ratio_upper"] = exp(upper)
        columns["p"] = 2 * ndtr(-np.abs(self.coef) / se)
        table = pd.DataFrame(columns, list(self.names), copy=True)
        return table.rename_axis(columns="within groups")


def fit_regression(
    table: RiskTable, members: Members, names: tuple[str, ...]
) -> Regression:
    """Fit the coefficients, or refuse a formula that has no estimate."""
    record, count, x = members
    entry = None if table.entry is None else table.entry_time
    data = MarginData(table.time, table.event, stratum=table.group, entry=entry)
    data = data.take(record)._replace(weight=count)
    center = x @ count / count.sum()
    x = x - center[:, None]
    scale = np.abs(x).max(axis=1)
    x /= np.where(scale > 0, scale, 1.0)[:, None]
    spread = np.sqrt(x**2 @ count / count.sum())
    x /= np.where(spread > 0, spread, 1.0)[:, None]
    likelihood = PartialLikelihood(RiskSets(data, table.n_groups), x)
    if what := flat_terms(likelihood, names):
        raise ValueError(
            f"{what} does not vary within any group, among those at risk at its event "
            "times. NTRLevyCopula estimates coefficients within the groups, and so "
            "cannot tell such a term from the groups' own effects. Leave it out of the "
            "formula, so that the groups' hazard ratios hold it, or estimate it with "
            "SharedFrailtyModel, with the groups as clusters."
        )
    beta, covariance, converged, divergent = maximize_partial_likelihood(likelihood)
    if (
        converged
        and divergent is None
        and (tied := in_large_ties(likelihood.sets)).any()
    ):
        grouped = GroupedLikelihood(data, table.n_groups, x, tied)
        bias = np.abs(covariance @ grouped(beta)[1]) / np.sqrt(covariance.diagonal())
        if bias.max() > _LARGEST_BIAS:
            optimum = maximize(grouped, beta, tolerance=1e-4, max_iter=30)
            beta, converged = optimum.point, optimum.converged
            covariance = invert_information(optimum.information)
            divergent = divergent_directions(grouped, optimum, float(count.mean()))
            divergent = divergent if divergent.size else None
    log_risk = np.abs(beta @ x - np.median(beta @ x))
    is_separated = divergent is not None or not converged
    # Under separation many records are far out. One far value can pass for it.
    is_lone = np.quantile(log_risk, 0.9) < log_risk.max() / 20
    if log_risk.max() > _FURTHEST and (is_lone or not is_separated):
        term = names[np.abs(beta * x[:, log_risk.argmax()]).argmax()]
        raise ValueError(
            f"A value of {term!r} is so far from the others that its record has a log "
            f"hazard ratio of size {log_risk.max():.0f}. {CHECK_OUTLIERS}"
        )
    if is_separated:
        moved = divergent is None or moved_by(np.eye(len(names)), divergent)
        terms = np.array(names)[np.broadcast_to(moved, len(names))].tolist()
        raise ValueError(
            f"The likelihood has no maximum in {terms[:8]} (separation): within the "
            "groups, these terms put the events in perfect order, as a level without "
            "events does. So a coefficient is infinite, and no curve can be adjusted "
            "for it. Merge that level with another, or drop the term."
        )
    scale *= spread
    covariance = covariance / scale / scale[:, None]
    return Regression(names, center, beta / scale, covariance)
