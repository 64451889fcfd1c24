"""Tables of estimates, standard errors and confidence intervals."""

from __future__ import annotations

from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..._copulas.base import INDEPENDENCE
from ..._numerics.derivatives import difference_within
from ..._parameters import Parameters, exp
from ..._utils import Array, warn
from ...exceptions import BoundaryWarning, InferenceWarning
from ..fit.covariance import Uncertainty, finite, t_quantile
from ..fit.result import Result
from ..uncertainty.degrees_of_freedom import too_few_clusters
from ..uncertainty.jackknife import profile_interval_end, theta_interval
from ..uncertainty.partial_jackknife import METHOD as PARTIAL
from ..uncertainty.prediction_intervals import warn_if_penalized

_STEP = 1e-5
# With this share of the records in one cluster, a 95% interval covers under 88%.
_DOMINANT_SHARE, _DOMINANT_SIZE = 0.25, 50


def _warn_if_one_cluster_dominates(result: Result, uncertainty: Uncertainty) -> bool:
    """Such a cluster draws the first stage to itself, and so hides its own error."""
    counts, model = result.counts, result.model
    share = counts.max_size / counts.records
    if dominated := bool(
        counts.max_size >= _DOMINANT_SIZE
        and share > _DOMINANT_SHARE
        and uncertainty.method in ("two-stage sandwich", PARTIAL)
        and result.method != "mle"
        and model.known_margins.shared
        and model.dependence.estimated.any()
    ):
        warn(
            f"One cluster holds {min(share, 1):.0%} of the records. Margins that are "
            "fitted first follow that cluster's own luck, so the estimates may be "
            "further off than their standard errors say. Use method='mle' with "
            "parametric margins, which gives that cluster less weight.",
            InferenceWarning,
        )
    return dominated


def _coefficients_or_all(names: tuple[str, ...], parameters: Parameters) -> list[str]:
    """The names to report. A baseline lacks a standard error only if a term does."""
    effects = np.array(parameters.names)[parameters.is_coefficient].tolist()
    return [name for name in names if name in effects] or [*names]


def warn_of_missing_standard_errors(result: Result, uncertainty: Uncertainty) -> None:
    """Say why some standard errors are NaN, or are not to be trusted."""
    dominated = _warn_if_one_cluster_dominates(result, uncertainty)
    warn_if_penalized(result)
    parameters, boundaries = result.parameters(), result.boundaries
    values = dict(zip(parameters.names, parameters.values, strict=True))
    for name, boundary in boundaries.items():
        test = result.boundary_remedies[boundary.meaning == INDEPENDENCE]
        warn(
            f"{name}={values[name]:.6g} is on the boundary of its range, where it "
            "has no standard error, so that is NaN. summary() gives a one-sided "
            f"interval where one exists; {test}.",
            BoundaryWarning,
        )
    for name in result.unidentified:
        warn(
            f"{name} has no effect on the model at this theta, so the data cannot "
            "estimate it, and it has no standard error. Do not report its value.",
            BoundaryWarning,
        )
    if alone := uncertainty.on_one_cluster:
        named = _coefficients_or_all(alone, parameters)
        warn(
            f"Only one cluster informs {named[:8]}, so the spread between clusters "
            "cannot give a standard error, which is NaN. Merge that level with "
            "another, or drop the term.",
            InferenceWarning,
        )
    if uncertainty.on_few_clusters and not dominated:
        warn(" ".join(too_few_clusters(result, uncertainty)), InferenceWarning)
    if infinite := uncertainty.infinite:
        named = _coefficients_or_all(infinite, parameters)
        warn(
            f"The likelihood has no maximum in {named[:8]}, so the estimate shown is "
            "only a point on the way to its end. There the Hessian is singular, and "
            "the standard error is NaN. Merge a level that has no events, or no "
            "dependence, with another, or use a simpler model.",
            InferenceWarning,
        )
    explained = [*boundaries, *result.unidentified, *alone, *infinite]
    unknown = np.isnan(uncertainty.covariance.diagonal())
    unknown &= ~np.isin(parameters.names, explained)
    if missing := [*compress(parameters.names, unknown)]:
        warn(
            f"The standard errors of {missing[:8]} are NaN: the Hessian is singular, "
            "an estimate is on a boundary, or there are too few distinct rows. Use "
            f"fewer parameters ({result.simpler_margins}), or more data.",
            InferenceWarning,
        )


def covariance_table(result: Result, uncertainty: Uncertainty) -> pd.DataFrame:
    """The covariance on the parameters' natural scales, by the delta method."""
    parameters = result.parameters()
    names, shown = parameters.names, parameters.estimated
    derivatives = parameters.link_derivatives
    with np.errstate(over="ignore", invalid="ignore"):  # scales past 1e154
        values = uncertainty.covariance * np.outer(derivatives, derivatives)
    return pd.DataFrame(values, index=names, columns=names).iloc[shown, shown]


def _named_estimates(result: Result, parameters: Parameters) -> tuple[Array, list[str]]:
    """A summary's rows: the dependence, its rank correlations, and the margins."""
    dependence = result.model.dependence
    split, derived = len(dependence.names), dependence.derived()
    values = [*dependence.reported, *derived.values(), *parameters.values[split:]]
    names = [*parameters.names[:split], *derived, *parameters.names[split:]]
    return np.array(values, float), names


def estimates(result: Result) -> pd.Series:
    """The column "estimate" of the summary."""
    return pd.Series(*_named_estimates(result, result.parameters()), name="estimate")


def _derived_rows(
    result: Result, covariance: Array, ends: Array, quantile: float
) -> list[list[float]]:
    """The standard error and confidence interval of each rank correlation r.

    By the delta method, se^2 = g' V g for the gradient g of r. If r moves with a single
    parameter, it maps that one's interval, `ends`. If it moves with several that are
    all on boundaries, it takes the widest of theirs. Otherwise, by Fisher's z,

        interval = tanh(arctanh(r) +- quantile * se / (1 - r^2)).
    """
    dependence = result.model.dependence
    params, (low, high) = dependence.params, dependence.bounds(result.counts.max_size).T
    if not (derived := dependence.derived()):
        return []

    def moved(position: int, link_value: float) -> Array:
        if np.isnan(link_value):
            return np.full(len(derived), np.nan)
        point = np.where(np.arange(len(params)) == position, link_value, params)
        return np.array([*dependence.with_params(point).derived().values()])

    gradients = np.zeros((len(derived), len(params)))
    for j in np.flatnonzero(dependence.estimated).tolist():
        along = partial(moved, j)
        gradients[:, j] = difference_within(along, params[j], _STEP, low[j], high[j])
    known = ~np.isnan(covariance.diagonal())
    rows = []
    for row, estimate in enumerate(derived.values()):
        moving = gradients[row] != 0
        if moving.sum() > 1 and (moving & known).any():
            moving &= known  # a parameter on a boundary counts as fixed there
        gradient = gradients[row, moving]
        se = np.sqrt(gradient @ covariance[np.ix_(moving, moving)] @ gradient)
        if moving.sum() == 1 or (moving.any() and np.isnan(se)):
            places = np.flatnonzero(moving).tolist()
            reached = [moved(j, end)[row] for j in places for end in ends[:, j]]
            interval = np.array([np.min(reached), np.max(reached)])
        elif moving.any():
            reach = quantile * se / (1 - estimate**2)
            interval = np.tanh(np.arctanh(estimate) + np.array([-reach, reach]))
        else:
            se, interval = np.nan, np.full(2, np.nan)
        rows.append([se, *interval])
    return rows


def _ratio_columns(
    parameters: Parameters, se: Array, ends: Array, df: Array
) -> dict[str, Array]:
    """Each kind of coefficient as a ratio with its interval, and Wald's p-values."""
    columns = {}
    ratios = np.array([link.ratio or "" for link in parameters.links], dtype=str)
    logs = {"": parameters.linked, "_lower": ends[0], "_upper": ends[1]}
    for ratio in sorted(set(ratios.tolist()) - {""}):
        for suffix, values in logs.items():
            columns[ratio + suffix] = np.where(ratios == ratio, exp(values), np.nan)
    if (tested := parameters.is_coefficient).any():
        columns["p"] = np.full(len(se), np.nan)
        statistic = parameters.linked[tested] / se[tested]
        columns["p"][tested] = 2 * stdtr(finite(df[tested]), -np.abs(statistic))
    return columns


def summary_table(
    result: Result, uncertainty: Uncertainty, level: float
) -> pd.DataFrame:
    """Wald intervals, estimate +- quantile * se, mapped back from the link scale.

    An estimate on a boundary gets a one-sided likelihood-ratio interval, and a kind of
    fit may give such intervals and tests to others too.
    """
    parameters, df = result.parameters(), uncertainty.df
    quantile = t_quantile(level, df)
    variance = uncertainty.covariance.diagonal()
    se = np.where(parameters.estimated, np.sqrt(variance), np.nan)
    half_width = np.outer([-1, 1], quantile * se)
    if uncertainty.stretches is not None:
        half_width *= uncertainty.stretches
    ends = parameters.linked + half_width
    if uncertainty.theta_scale is not None and not np.isnan(se[0]):
        ends[:, 0] = theta_interval(result, uncertainty, quantile[0])
    profiled = result.likelihood_intervals(uncertainty, level)
    for name in (name for name in result.boundaries if name not in profiled):
        position = parameters.names.index(name)
        end = result.boundary_interval_end(name, level)
        scarce = position in uncertainty.scarce
        few = scarce or uncertainty.method == "jackknife"
        few &= result.model.copula.continuous and uncertainty.method.endswith(
            "jackknife"
        )
        at_independence = name == "theta" and parameters.linked[position] == 0
        if few and at_independence and result.has_profile:
            n_clusters = df[position] + 1 if scarce else result.counts.clusters
            end = profile_interval_end(result, end, level, n_clusters)
        if not np.isnan(end):
            ends[:, position] = parameters.linked[position], end
    ends = np.array([parameters.clip(end) for end in ends])
    for name, interval in profiled.items():
        ends[:, parameters.names.index(name)] = interval
    lower, upper = np.sort([parameters.values_at(end) for end in ends], axis=0)
    natural_se = se * np.abs(parameters.link_derivatives)
    columns = {"se": natural_se, "lower": lower, "upper": upper}
    columns |= _ratio_columns(parameters, se, ends, df)
    for name, pvalue in result.likelihood_pvalues(uncertainty).items():
        pvalues = columns.setdefault("p", np.full(len(se), np.nan))
        pvalues[parameters.names.index(name)] = pvalue
    split = len(result.model.dependence.names)
    covariance = uncertainty.covariance[:split, :split]
    widest = quantile[:split].max(initial=0.0)
    derived = np.reshape(_derived_rows(result, covariance, ends, widest), (-1, 3))
    rows = np.array([*columns.values()]).T
    first, names = _named_estimates(result, parameters)
    table, after = np.full((len(names), 1 + len(columns)), np.nan), split + len(derived)
    table[:, 0], table[split:after, 1:4] = first, derived
    table[:split, 1:], table[after:, 1:] = rows[:split], rows[split:]
    labels = pd.Index(["estimate", *columns], name=uncertainty.method)
    return pd.DataFrame(table, names, labels)
