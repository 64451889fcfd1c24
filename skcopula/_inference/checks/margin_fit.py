"""Check the form of parametric margins, by their cumulative martingale residuals."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from ..._data.outcomes import Outcomes
from ..._margins.base import ParametricMargin
from ..._margins.collection import Margins
from ..._margins.registry import fit_margins
from ..fit.result import Result
from .base import Finding
from .evidence import LEVEL, TOO_FEW, Evidence, Shift, has_pieces, to_report, verdict
from .rounding import _in_pairs

_CANDIDATES = (
    "weibull",
    "lognormal",
    "loglogistic",
    "gompertz",
    "weibull-cure",
    "spline",
)
_SPLINES = {
    "spline": "Use margins='spline'.",
    "spline:6": "Use a 'spline' with more knots than usual: margins='spline:6'.",
    "spline:10": "Use a 'spline' with more knots than usual: margins='spline:10'.",
}
_COMPARE = "Compare other margins and families with skcopula.diagnostics.compare."
# Pieces are carried back if they give this much cumulative hazard to the time before
# the first entry. No test sees that time, so tau must move by two standard errors.
_UNSEEN_HAZARD, _UNSEEN_SHIFT = 0.1, 2 / 0.6


def _marginal_log_likelihood(margins: Margins, outcomes: Outcomes) -> float:
    pairs = zip(margins.parametric(), outcomes.by_margin(margins.shared), strict=True)
    return sum(margin.log_likelihood(data) for margin, (_, data) in pairs)


def _is_parametric(margins: Margins) -> bool:
    return all(isinstance(margin, ParametricMargin) for margin in margins.margins)


def _fitted_alone(names: tuple[str, ...], evidence: Evidence) -> dict[str, Margins]:
    """Those of the named margins that the model and the data allow."""
    fits, shared = {}, evidence.margins.shared
    for name in filter(evidence.allows, names):
        with suppress(ValueError):
            fits[name] = fit_margins(name, evidence.sample, shared=shared)
    return fits


def _is_sure_gain(gain: float, extra: int) -> bool:
    """The likelihood-ratio test of some `extra` parameters."""
    return bool(2 * gain > chi2.isf(LEVEL / 3, max(extra, 1)))


def _spline_fit(evidence: Evidence) -> tuple[Result | None, str]:
    """The fit on the simplest spline that serves, and the advice to use it."""
    names = tuple(name for name in _SPLINES if name != evidence.margins.spec)
    best, most, size = None, -np.inf, 0
    for name, margins in _fitted_alone(names[:2], evidence).items():
        value = _marginal_log_likelihood(margins, evidence.sample)
        if _is_sure_gain(value - most, len(margins.params) - size):
            best, most, size = name, value, len(margins.params)
    if best is None or not (refit := evidence.refit(evidence.sample, margins=best)):
        return None, _COMPARE
    return refit, _SPLINES[best]


def _against_splines(evidence: Evidence, sure: bool) -> tuple[Shift | None, str]:
    """The shift on splines, if they fit better: `sure`ly so, or else by AIC."""
    (refit, advice), fitted = _spline_fit(evidence), evidence.fitted
    if refit is None:
        return None, advice
    if fitted.has_full_likelihood:
        gain = refit.log_likelihood - fitted.log_likelihood
        extra = refit.n_parameters - fitted.n_parameters
        if not (_is_sure_gain(gain, extra) if sure and extra > 0 else gain > extra):
            return None, _COMPARE
    return evidence.shift_to(refit), advice


def _tau_on_ranks(evidence: Evidence) -> list[Shift]:
    """Tau from two stages: on the fitted margins, and on their residuals' ranks."""
    margins, outcomes = evidence.margins, evidence.sample
    specification = evidence.specification
    if not specification.start.estimated.any():
        return []
    if specification.method == "mle":
        specification = replace(specification, method="ifm")
    times = outcomes.time[outcomes.event]
    if outcomes.max_size > 2 and len(np.unique(times)) < len(times):
        outcomes = _in_pairs(outcomes)  # tied ranks are intervals, which are slow
    residuals = replace(
        outcomes,
        time=np.maximum(margins.cumulative_hazard(outcomes), 1e-300),
        failure_order=evidence.result.model.hazards(outcomes).failure_order,
        covariates=None,
        covariate_names=(),
        stratum=None,
        stratum_names=(),
        offset=None,
        path=None,
    )
    fitted = specification.second_stage(specification.stage_of(margins, outcomes))
    by_rank = replace(specification, margins="kaplan-meier", shared=margins.shared)
    return evidence.tau_shifts(fitted, by_rank.fit(residuals))


def _better_margin(evidence: Evidence) -> str:
    """The name of the margin of least AIC; empty if that is the one in use."""
    current = evidence.margins
    half_aic = {
        name: len(margins.params) - _marginal_log_likelihood(margins, evidence.sample)
        for name, margins in {
            "": current,
            **_fitted_alone(_CANDIDATES, evidence),
        }.items()
        if _is_parametric(margins)
    }
    best = min(half_aic, key=half_aic.__getitem__, default="")
    return "" if isinstance(current.spec, str) and best == current.spec else best


def _against_no_form(evidence: Evidence) -> tuple[Shift | None, str]:
    """The shift on margins of no given form, which take right-censored data only."""
    sample, fitted = evidence.sample, evidence.fitted.model.known_margins
    plain = sample.covariates is None and sample.offset is None
    name = "kaplan-meier" if plain else "cox"
    kinds, advice = [], _COMPARE
    with suppress(ValueError):  # not every copula takes such margins
        if evidence.allows(name):
            kinds.append(_tau_on_ranks(evidence))
            advice = f"Use margins={name!r}, which assumes no form."
    with suppress(ValueError):
        free = fit_margins(name, sample, shared=fitted.shared)
        kinds.append(evidence.coefficient_shifts(fitted, free))
        kinds.append(evidence.survival_shifts(free, sample))
    shift = to_report(*kinds)
    if shift and shift.size >= 1 and (better := _better_margin(evidence)):
        otherwise = advice[0].lower() + advice[1:]
        advice = f"Use margins={better!r}, which fits better, or {otherwise}"
    return shift, advice


def _carries_pieces_back(evidence: Evidence) -> bool:
    """Whether a first piece stands for a long time in which few are at risk."""
    for margin, _, data in evidence.margins.serving(evidence.outcomes):
        if data.entry is not None and has_pieces(margin):
            early = np.full(len(data.time), np.quantile(data.entry, 0.02))
            unseen = margin.cumulative_hazard_anywhere(data.at(early))
            if unseen.mean() > _UNSEEN_HAZARD:
                return True
    return False


def _before_entry(evidence: Evidence, p: float) -> Finding:
    """The copula reads H at entry, which rests on the form where nobody is at risk."""
    passed = Finding(True, figures={"p": p})
    if not evidence.result.free.any() or not _carries_pieces_back(evidence):
        return passed
    shift, advice = _against_splines(evidence, sure=False)
    if shift is None or shift.size < _UNSEEN_SHIFT:
        return passed
    what = "The margins carry their first piece back to before the entry times"
    return verdict(what, advice, shift, ("on these margins", "on splines"), p)


def margin_form(evidence: Evidence) -> Finding:
    margins = evidence.margins
    if not any(isinstance(margin, ParametricMargin) for margin in margins.margins):
        return Finding(None, "The margins have no parametric form.")
    if not (p_values := evidence.baseline_p_values):
        tested = any(isinstance(r.margin, ParametricMargin) for r in evidence.residuals)
        saturated = "The margins have a parameter for every time in the data."
        return Finding(None, saturated if tested else TOO_FEW)
    if (p := min(p_values.values())) >= LEVEL:
        return _before_entry(evidence, p)
    wrong = [one for one, value in p_values.items() if value < LEVEL]
    owners = "the margin"
    if not margins.shared:
        names = (margins.names[one.position] for one in wrong[:2])
        owners = " and ".join(f"the margin of member {name!r}" for name in names)
    if evidence.takes_any_margin:
        (shift, advice), freed = (
            _against_no_form(evidence),
            "on margins of no given form",
        )
    else:
        # A wrong copula upsets the joint scores too, so the splines must confirm them.
        jointly = all(one.joint is not None for one in wrong)
        owners = "the margins under this copula" if jointly else owners
        (shift, advice), freed = _against_splines(evidence, jointly), "on flexible ones"
    what = f"The data depart from {owners}"
    return verdict(what, advice, shift, ("on these margins", freed), p)
