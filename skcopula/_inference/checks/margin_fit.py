"""Check for parametric margins that are far enough from the data to move theta.

Three things must hold, so that neither chance nor a large sample alone raises the
alarm: a margin misfits beyond doubt, and a flexible margin moves Kendall's tau both by
much of its standard error and by an amount that matters.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.stats import chi2, norm

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import ParametricMargin
from ..._margins.collection import Margins
from ..._margins.registry import fit_margins
from ..._utils import Array, Index, chunks, weighted_sum
from ...exceptions import MisfitWarning
from ..fit.covariance import Uncertainty
from ..fit.dependence_regression import with_one_theta
from ..fit.result import Result
from ..reporting.summary import summary_table
from ..uncertainty.refits import warm_start
from .base import Check, Finding, Requirement, at_most

_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])
_RANKED = 5_000  # about so many events give the quantiles
_SURE_Z = 3.3
_SHARE_OF_SE = 0.6  # a bias of this size lowers a 95% interval's coverage to 91%
_TAU_THAT_MATTERS = 0.015
_FEWEST_EVENTS = 40
_CLUSTERS_READ = 5_000  # they show any misfit that matters
_ENOUGH_EVENTS = 10_000  # they show a hazard that is wrong by a few percent
_CANDIDATES = (
    "weibull",
    "lognormal",
    "loglogistic",
    "gompertz",
    "weibull-cure",
    "spline",
)


def _largest_z_score(
    margin: ParametricMargin, data: MarginData, outcomes: Outcomes, where: Index
) -> float:
    """The largest z-score of cumulative martingale residuals, at 7 quantiles h of H.

    Cluster i has the residual  M_i(h) = sum_j [min(H_ij, h) - event_ij 1(H_ij <= h)].
    With R_i what is left of M_i after regression on the margin's scores,

        z(h) = |sum_i R_i| / sqrt(sum_i (R_i / (1 - leverage_i))^2).
    """
    n_events = np.count_nonzero(data.event)
    cumulative = np.empty(len(data.time))
    scores = np.empty((len(margin.params), len(data.time)))
    for chunk in chunks(len(data.time)):
        part = data.take(chunk)
        cumulative[chunk] = margin.cumulative_hazard(part)
        scores[:, chunk] = margin.marginal_scores(part)
    scores, event = outcomes.sum_by_cluster(scores, where), data.event.copy()
    weighted = scores if outcomes.weight is None else scores * outcomes.weight
    # Fitting the margin has removed the part of the excess that its scores explain.
    projection = np.linalg.pinv(weighted @ scores.T) @ scores
    # A very large cluster draws that fit to itself, so each is judged as if left out.
    left_out = weighted if outcomes.sampling else scores
    leverage = np.einsum("pn,pn->n", projection, left_out)
    scale = 1 / np.maximum(1 - leverage, 1e-9) ** 2
    if outcomes.weight is not None:
        scale *= outcomes.weight ** (2 if outcomes.sampling else 1)

    def z_scores(ends: Array) -> Array:
        excess = np.minimum(cumulative, ends)
        excess -= event & (cumulative <= ends)
        excess = outcomes.sum_by_cluster(excess, where)
        excess -= excess @ weighted.T @ projection
        total = weighted_sum(excess, outcomes.weight)
        return np.abs(total) / (np.sqrt(np.square(excess, out=excess) @ scale) + 1e-12)

    ranked = np.sort(cumulative[np.flatnonzero(event)[:: n_events // _RANKED | 1]])
    ends = np.interp(_QUANTILES * (len(ranked) - 1), np.arange(len(ranked)), ranked)
    # One end at a time keeps the memory of a large sample small.
    batches = ends[:, None, None] if len(event) > _RANKED else [ends[:, None]]
    return float(np.max([z_scores(batch) for batch in batches]))


def _tau(result: Result) -> float:
    return next(iter(result.model.dependence.derived().values()))


def _marginal_log_likelihood(margins: Margins, outcomes: Outcomes) -> float:
    pairs = zip(margins.parametric(), outcomes.by_margin(margins.shared), strict=True)
    return sum(margin.log_likelihood(data) for margin, (_, data) in pairs)


def _against_splines(result: Result, least_shift: float) -> Finding:
    """A likelihood-ratio test against splines, where residuals cannot be ranked."""
    if len(result.model.terminal) == result.outcomes.max_size:
        return Finding(None, "Competing risks do not identify the margins.")
    if result.counts.events < 2 * _FEWEST_EVENTS:
        return Finding(None, f"There are fewer than {2 * _FEWEST_EVENTS} events.")
    specification = warm_start(result)
    outcomes = at_most(_CLUSTERS_READ, result.outcomes)
    flexible = replace(specification, margins="spline")
    stages = specification.first_stage(outcomes), flexible.first_stage(outcomes)
    margins, splines = (cast("Margins", stage.margins) for stage in stages)
    if (extra := len(splines.params) - len(margins.params)) < 1:
        return Finding(None, "The margins are as flexible as the splines to compare.")
    sure_gain = chi2.isf(2 * norm.sf(_SURE_Z), extra) / 2
    gain = _marginal_log_likelihood(splines, outcomes)
    gain -= _marginal_log_likelihood(margins, outcomes)
    if not gain > sure_gain:
        return Finding(True)
    thinned = outcomes is not result.outcomes
    fit = specification.second_stage(stages[0]) if thinned else result
    refit = flexible.second_stage(stages[1])
    if not refit.converged:
        return Finding(None, "The fit on spline margins did not converge.")
    shift = _tau(refit) - _tau(fit)
    sure = refit.log_likelihood - fit.log_likelihood > sure_gain
    return Finding.unless(
        sure and abs(shift) >= least_shift,
        "The data depart from the margins by enough to move theta: Kendall's tau is "
        f"{_tau(result):.3f} on these margins, and moves by {shift:+.3f} on flexible "
        "ones.",
        "Use margins='spline'.",
        tau_shift=shift,
    )


def _enough_of(outcomes: Outcomes) -> Outcomes:
    """Evenly spaced clusters, among which a misfit that matters is beyond doubt."""
    if outcomes.n_clusters < 3 * _ENOUGH_EVENTS or outcomes.weight is not None:
        return outcomes
    samples = outcomes.by_margin(shared=False)
    fewest = min(int(np.count_nonzero(data.event)) for _, data in samples)
    stride = min(fewest, outcomes.n_clusters) // _ENOUGH_EVENTS
    odd = (stride - 1) | 1  # so it meets both kinds of rows where two kinds alternate
    return outcomes.take(slice(None, None, odd)) if stride > 2 else outcomes


def _z_scores(margins: Margins, outcomes: Outcomes) -> dict[str, float]:
    """`_largest_z_score` of each margin that allows it, by its name in a message."""
    owners = [f"the margin of member {name!r}" for name in margins.names]
    owners = ["the margin"] if margins.shared else owners
    return {
        owners[position]: _largest_z_score(margin, data, outcomes, where)
        for position, (margin, where, data) in enumerate(margins.serving(outcomes))
        if isinstance(margin, ParametricMargin)
        and margin.converged
        and np.count_nonzero(data.event) >= _FEWEST_EVENTS
    }


def _fitted_and_rank_tau(result: Result) -> tuple[float, float]:
    """Tau from two stages: on the fitted margins, and on their residuals' ranks."""
    margins, outcomes = result.model.known_margins, result.outcomes
    method = "ifm" if result.method == "mle" else result.method
    specification = replace(warm_start(result), method=method)
    residuals = replace(
        outcomes,
        time=np.maximum(margins.cumulative_hazard(outcomes), 1e-300),
        failure_order=result.model.hazards(outcomes).failure_order,
        covariates=None,
        covariate_names=(),
        stratum=None,
        stratum_names=(),
    )
    fitted = specification.second_stage(specification.stage_of(margins, outcomes))
    by_rank = replace(specification, margins="kaplan-meier", shared=margins.shared)
    return _tau(fitted), _tau(by_rank.fit(residuals))


def _better_margin(result: Result) -> str:
    """Advice that names the margin of least AIC; empty if that is the one in use."""
    outcomes, current = result.outcomes, result.model.known_margins
    candidates: dict[str | None, Margins] = {None: current}
    for name in _CANDIDATES:
        with suppress(ValueError):  # these data do not allow that margin
            candidates[name] = fit_margins(name, outcomes, shared=current.shared)
    half_aic = {
        name: len(margins.params) - _marginal_log_likelihood(margins, outcomes)
        for name, margins in candidates.items()
        if all(isinstance(margin, ParametricMargin) for margin in margins.margins)
    }
    best = min(half_aic, key=half_aic.__getitem__, default=None)
    if isinstance(current.spec, str) and best == current.spec != "spline":
        return ""  # only the joint fit has moved the margins off their separate maxima
    better = f"margins={best!r}, which fits better, or " if best else ""
    nonparametric = "kaplan-meier" if outcomes.covariates is None else "cox"
    return f"Use {better}margins={nonparametric!r}, which assumes no form."


def _against_ranks(result: Result, least_shift: float) -> Finding:
    """Test the residuals of right-censored data, and refit theta on their ranks."""
    margins, outcomes = result.model.known_margins, result.outcomes
    z_scores = _z_scores(margins, part := _enough_of(outcomes))
    if not z_scores:
        return Finding(None, f"No margin has both a fit and {_FEWEST_EVENTS} events.")
    if part is not outcomes and any(z > _SURE_Z for z in z_scores.values()):
        z_scores = _z_scores(margins, outcomes)  # far cheaper than the refits below
    figures = {"z": max(z_scores.values())}
    if not (wrong := [owner for owner, z in z_scores.items() if z > _SURE_Z]):
        return Finding(True, figures=figures)
    fitted, by_rank = _fitted_and_rank_tau(result)
    advice = "" if abs(by_rank - fitted) < least_shift else _better_margin(result)
    return Finding.unless(
        advice,
        f"The data depart from {' and '.join(wrong[:2])} by enough to move theta: "
        f"Kendall's tau is {fitted:.3f} on these margins, and {by_rank:.3f} on margins "
        "of no given form.",
        advice,
        **figures,
        tau_shift=by_rank - fitted,
    )


def _has_residuals(result: Result) -> bool:
    return result.outcomes.is_right_censored and not result.model.terminal


def _has_parametric_margins(result: Result) -> bool:
    """Residuals judge the margins one by one, and splines replace them all."""
    margins = result.model.known_margins.margins
    enough = any if _has_residuals(result) else all
    return enough(isinstance(margin, ParametricMargin) for margin in margins)


def _has_estimated_tau(result: Result) -> bool:
    dependence = with_one_theta(result).model.dependence
    return bool(dependence.estimated.any() and dependence.derived())


_REQUIREMENTS = (
    Requirement(_has_estimated_tau, "No Kendall's tau is estimated."),
    Requirement(lambda result: result.model.margins, "A pipeline holds the margins."),
    Requirement(_has_parametric_margins, "The margins have no parametric form."),
)


def margin_form(uncertainty: Uncertainty | None) -> Check:
    def judge(result: Result) -> Finding:
        tau_se = np.nan
        if uncertainty is not None:
            errors = summary_table(result, uncertainty, 0.95)["se"]
            tau_se = errors.get("kendall_tau", np.nan)
        least_shift = np.fmax(_SHARE_OF_SE * tau_se, _TAU_THAT_MATTERS)
        compare = _against_ranks if _has_residuals(result) else _against_splines
        return compare(with_one_theta(result), least_shift)

    return Check("form of the margins", judge, _REQUIREMENTS, MisfitWarning, "summary")
