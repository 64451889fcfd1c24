"""Notice margins that are far enough from the data to move the dependence.

Three things must hold, so that neither chance nor a large sample alone raises the
alarm: a margin misfits beyond doubt, and freeing it of its form moves Kendall's tau
both by much of its standard error and by an amount that matters.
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
from ..fit.dependence_regression import with_one_theta
from ..fit.result import Result
from ..uncertainty.replicates import quietly

_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])
_RANKED = 5_000  # about so many events give the quantiles
_SURE_Z = 3.3
_SHARE_OF_ERROR = 0.6  # a bias of this size lowers a 95% interval's coverage to 91%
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


def _misfit(
    margin: ParametricMargin, data: MarginData, outcomes: Outcomes, where: Index
) -> float:
    """The largest z-score of observed less expected events, up to some values of H."""
    if (n_events := np.count_nonzero(data.event)) < _FEWEST_EVENTS:
        return 0.0
    cumulative = np.empty(len(data.time))
    scores = np.empty((len(margin.params), len(data.time)))
    for chunk in chunks(len(data.time)):
        part = data.take(chunk)
        cumulative[chunk] = margin.cumulative_hazard(part)
        scores[:, chunk] = margin.marginal_scores(part)
    scores, event = outcomes.sum_by_cluster(scores, where), data.event.copy()
    weighted = scores if outcomes.weight is None else scores * outcomes.weight
    # Fitting the margin has removed the part of the excess that its scores explain.
    pulls = np.linalg.pinv(weighted @ scores.T) @ scores
    # A very large cluster draws that fit to itself, so each is judged as if left out.
    leverage = np.einsum("pn,pn->n", pulls, weighted if outcomes.sampling else scores)
    scale = 1 / np.maximum(1 - leverage, 1e-9) ** 2
    if outcomes.weight is not None:
        scale *= outcomes.weight ** (2 if outcomes.sampling else 1)

    def z_scores(ends: Array) -> Array:
        excess = np.minimum(cumulative, ends)
        excess -= event & (cumulative <= ends)
        excess = outcomes.sum_by_cluster(excess, where)
        excess -= excess @ weighted.T @ pulls
        total = weighted_sum(excess, outcomes.weight)
        return np.abs(total) / (np.sqrt(np.square(excess, out=excess) @ scale) + 1e-12)

    ranked = np.sort(cumulative[np.flatnonzero(event)[:: n_events // _RANKED | 1]])
    ends = np.interp(_QUANTILES * (len(ranked) - 1), np.arange(len(ranked)), ranked)
    # One end at a time keeps the memory of a large sample small.
    batches = ends[:, None, None] if len(event) > _RANKED else [ends[:, None]]
    return float(np.max([z_scores(batch) for batch in batches]))


def _tau(result: Result) -> float:
    return next(iter(result.model.dependence.derived().values()))


def _own_log_likelihood(margins: Margins, outcomes: Outcomes) -> float:
    pairs = zip(margins.parametric(), outcomes.by_margin(margins.shared), strict=True)
    return sum(margin.log_likelihood(data) for margin, (_, data) in pairs)


def _against_splines(result: Result, least_move: float) -> str:
    """The same three conditions, for data that leave no residuals to rank."""
    outcomes, margins = result.outcomes, result.model.known_margins
    # Competing risks have a warning of their own.
    competing = len(result.model.terminal) == outcomes.max_size
    smooth = all(isinstance(margin, ParametricMargin) for margin in margins.margins)
    if competing or not smooth or result.counts.events < 2 * _FEWEST_EVENTS:
        return ""
    specification = replace(
        result.specification, start=result.model.dependence, nearby=True
    )
    if thinned := outcomes.n_clusters > _CLUSTERS_READ:
        rows = np.linspace(0, outcomes.n_clusters - 1, _CLUSTERS_READ)
        outcomes = outcomes.take(rows.astype(int))
    flexible = replace(specification, margins="spline")
    stages = specification.first_stage(outcomes), flexible.first_stage(outcomes)
    own, splines = (cast("Margins", stage.margins) for stage in stages)
    if (extra := len(splines.params) - len(own.params)) < 1:
        return ""
    sure_gain = chi2.isf(2 * norm.sf(_SURE_Z), extra) / 2
    gain = _own_log_likelihood(splines, outcomes) - _own_log_likelihood(own, outcomes)
    if not gain > sure_gain:
        return ""
    fit = specification.second_stage(stages[0]) if thinned else result
    free = flexible.second_stage(stages[1])
    sure = free.converged and free.log_likelihood - fit.log_likelihood > sure_gain
    if not sure or abs(_tau(fit) - _tau(free)) < least_move:
        return ""
    return (
        "The data depart from the margins by enough to move theta: Kendall's tau is "
        f"{_tau(result):.3f} on these margins, and moves by "
        f"{_tau(free) - _tau(fit):+.3f} on flexible ones. Use margins='spline'."
    )


def _enough_of(outcomes: Outcomes) -> Outcomes:
    """Evenly spaced clusters, among which a misfit that matters is beyond doubt."""
    if outcomes.n_clusters < 3 * _ENOUGH_EVENTS or outcomes.weight is not None:
        return outcomes
    samples = outcomes.by_margin(shared=False)
    fewest = min(int(np.count_nonzero(data.event)) for _, data in samples)
    stride = min(fewest, outcomes.n_clusters) // _ENOUGH_EVENTS
    # An odd stride meets both kinds of rows where two kinds alternate.
    return (
        outcomes.take(slice(None, None, (stride - 1) | 1)) if stride > 2 else outcomes
    )


def _misfitting(margins: Margins, outcomes: Outcomes) -> list[str]:
    """Name the margins that misfit beyond doubt."""
    owners = [f"the margin of member {name!r}" for name in margins.names]
    return [
        "the margin" if margins.shared else owners[position]
        for position, (margin, where, data) in enumerate(margins.serving(outcomes))
        if isinstance(margin, ParametricMargin)
        and margin.converged
        and _misfit(margin, data, outcomes, where) > _SURE_Z
    ]


def _free_tau(result: Result) -> tuple[float, float]:
    """Tau from two stages: on the fitted margins, and on their residuals' ranks."""
    margins, outcomes = result.model.known_margins, result.outcomes
    method = "ifm" if result.method == "mle" else result.method
    specification = replace(
        result.specification, start=result.model.dependence, method=method, nearby=True
    )
    residuals = replace(
        outcomes,
        time=np.maximum(margins.cumulative_hazard(outcomes), 1e-300),
        subcluster=outcomes.subcluster,
        failure_order=result.model.hazards(outcomes).failure_order,
        covariates=None,
        covariate_names=(),
        stratum=None,
        stratum_names=(),
    )
    fits = (
        specification.second_stage(specification.stage_of(margins, outcomes)),
        replace(specification, margins="kaplan-meier", shared=margins.shared).fit(
            residuals
        ),
    )
    return _tau(fits[0]), _tau(fits[1])


def _better_margin(result: Result) -> str:
    """Advice that names the law of least AIC; empty if no form beats a plain law."""
    outcomes, current = result.outcomes, result.model.known_margins
    steps = "kaplan-meier" if outcomes.covariates is None else "cox"
    criteria = {}
    for name in (None, *_CANDIDATES):
        try:
            margins = (
                fit_margins(name, outcomes, shared=current.shared) if name else current
            )
        except ValueError:
            continue
        pairs = zip(margins.margins, outcomes.by_margin(margins.shared), strict=True)
        fitted = [
            (own, data) for own, (_, data) in pairs if isinstance(own, ParametricMargin)
        ]
        if len(fitted) == len(margins.margins):
            criteria[name] = sum(
                len(own.params) - own.log_likelihood(data) for own, data in fitted
            )
    best = min(criteria, key=criteria.__getitem__, default=None)
    if isinstance(current.spec, str) and best == current.spec != "spline":
        return ""  # only the joint fit has moved the margins off their own best
    free = f"margins={steps!r}, which assumes no form"
    return (
        f"Use margins={best!r}, which fits better, or {free}."
        if best
        else f"Use {free}."
    )


def misfit_message(result: Result, tau_error: float) -> str:
    """What is wrong with the margins; empty if nothing is, or it cannot be told."""
    result = with_one_theta(result)
    dependence = result.model.dependence
    margins = result.model.known_margins
    outcomes = result.outcomes
    if not (dependence.estimated.any() and dependence.derived()):
        return ""
    least_move = np.fmax(_SHARE_OF_ERROR * tau_error, _TAU_THAT_MATTERS)
    if not outcomes.is_right_censored or result.model.terminal:
        with quietly(), suppress(ValueError):  # these data may not carry a spline
            return _against_splines(result, least_move)
        return ""
    wrong = _misfitting(margins, part := _enough_of(outcomes))
    if wrong and part is not outcomes:  # this is far cheaper than the refits below
        wrong = _misfitting(margins, outcomes)
    if not wrong:
        return ""
    with quietly():
        fitted, free = _free_tau(result)
        if abs(fitted - free) < least_move:
            return ""
        if not (advice := _better_margin(result)):
            return ""
    return (
        f"The data depart from {' and '.join(wrong[:2])} by enough to move theta: "
        f"Kendall's tau is {fitted:.3f} on these margins, and {free:.3f} on margins "
        f"of no given form. {advice}"
    )
