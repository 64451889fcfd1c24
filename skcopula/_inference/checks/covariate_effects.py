"""Check how the covariates act: each along a straight line, and alike at all times."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline

from ..._data.outcomes import Outcomes
from ..._utils import Array
from .base import Finding
from .episodes import count_values, serving_episodes, with_earlier, with_values
from .evidence import TOO_FEW, Columns, Evidence, adjusted, smallest, verdict
from .residuals import Residuals, mid_ranks

# Below that of the margins' form, as skewed scores make small studies reject too often.
_LEVEL = 0.001
_DEGREE = 3  # of the polynomial in a covariate's ranks that is tested, and of a spline
_MOST_KNOTS = 2
_MOST_LEVELS = 7  # a covariate with no more values is better made a factor
# A scale's correlation with its ranks, below which far values rule it, and from which
# it is even.
_RULED, _EVEN = 0.7, 0.9
_GROUPS = 4  # the strata that a continuous covariate is cut into
_BASIS_COLUMN = re.compile(r"(.*\))\[\d+\]")  # as in bs(age, 4)[1]
_NO_COVARIATES = Finding(None, "There are no covariates.")
_BY_PERIOD = (
    " For a hazard ratio in each period, cut a long table with skcopula.split_records, "
    "name {}, and let the covariate interact with the period."
)


def _is_interaction(name: str, names: Collection[str]) -> bool:
    factors = name.split(":")
    return len(factors) > 1 and any(f in names or f.endswith("]") for f in factors)


def _has_three_values(values: Array) -> bool:
    return bool(((values > values.min()) & (values < values.max())).any())


def continuous(columns: Columns) -> Columns:
    """The covariates that have a straight line as their effect."""
    return {
        name: values
        for name, values in columns.items()
        if not (_BASIS_COLUMN.fullmatch(name) or _is_interaction(name, columns))
        and _has_three_values(values)
    }


def _curvature(residuals: Residuals, values: Array) -> float:
    """The p-value of the ranks, their square or their cube.

    Far values cannot rule these. They can rule the fitted line, and flatten it. Then it
    misses a steady rise among the other values, which only the ranks themselves show.
    """
    ranks = mid_ranks(values, residuals.data.frequencies)
    scores = residuals.of_columns(legvander(ranks, _DEGREE).T[1:])
    return smallest(residuals.test.p_values(scores))


def _inner_knots(values: Array) -> Array:
    """As many as `bs` can put at distinct quantiles, up to `_MOST_KNOTS`."""
    for n_knots in range(_MOST_KNOTS, 0, -1):
        knots = np.quantile(values, np.linspace(0, 1, n_knots + 2))
        if (np.diff(knots) > 0).all():
            return knots[1:-1]
    return np.empty(0)


def _drawn_in(values: Array) -> tuple[Array, str]:
    """A scale on which a spline can follow most of the values, and its formula."""
    ranks = mid_ranks(values, np.ones(len(values)))
    if np.corrcoef(values, ranks)[0, 1] >= _RULED:
        return values, "{}"
    if values.min() > 0 and np.corrcoef(np.log(values), ranks)[0, 1] >= _EVEN:
        return np.log(values), "np.log({})"
    centre = np.median(values)
    spread = np.median(np.abs(values[values != centre] - centre))
    centred = f"({{}} {'-' if centre > 0 else '+'} {abs(centre):.6g})"
    formula = f"np.arcsinh({centred if centre else '{}'} / {spread:.3g})"
    return np.arcsinh((values - centre) / spread), formula


def _curves(values: Array) -> Array:
    """The columns that make the line of a covariate into a factor or a cubic spline."""
    if len(levels := np.unique(values)) <= _MOST_LEVELS:
        return (values == levels[1:-1, None]).astype(float)
    values = _drawn_in(values)[0]
    first, last = (np.full(_DEGREE + 1, end) for end in (values.min(), values.max()))
    knots = np.concatenate([first, _inner_knots(values), last])
    return BSpline.design_matrix(values, knots, _DEGREE).toarray().T[1:-1]


def _curved_term(name: str, values: Array, formula_only: bool) -> str:
    """The advice to fit what `_curves` gives."""
    is_plain = name.isidentifier() or name.endswith(")")
    quoted = name if is_plain else f"`{name}`"
    if len(np.unique(values)) <= _MOST_LEVELS:
        term, encoder = f"C({quoted})", "OneHotEncoder(drop='first')"
    else:
        scaled, formula = _drawn_in(values)
        term = f"bs({formula.format(quoted)}, df={_DEGREE + len(_inner_knots(scaled))})"
        encoder = "SplineTransformer(n_knots=4, include_bias=False)"
        if scaled is not values:
            encoder = f"QuantileTransformer(n_quantiles=20) and then {encoder}"
    if formula_only:
        return f"In the formula, write {term} in its place."
    return (
        f"In a formula, write {term} in its place. For CopulaRegressor, pass the "
        f"column through {encoder}."
    )


def _untested_rows(evidence: Evidence, tested: Collection[str]) -> list[Finding]:
    """The rows of splines, and of continuous covariates that have no test."""
    reasons = {}
    serving = serving_episodes(evidence.margins, evidence.outcomes)
    for position, (_, _, data) in enumerate(serving):
        columns = evidence.covariates(position, data)
        for name in columns:
            if ":" not in name and (basis := _BASIS_COLUMN.fullmatch(name)):
                reasons[basis[1]] = "The term is a curve already."
        reasons |= {name: TOO_FEW for name in continuous(columns) if name not in tested}
    return [
        Finding(None, why, check=f"form of {name}") for name, why in reasons.items()
    ]


def covariate_forms(evidence: Evidence) -> list[Finding]:
    """A finding for each continuous covariate, at one level over them all."""
    if not any(evidence.margins.covariate_names):
        return [_NO_COVARIATES]
    tests = [
        (name, values, _curvature(residuals, values))
        for residuals in evidence.residuals_of_effects
        for name, values in continuous(
            evidence.covariates(residuals.position, residuals.data)
        ).items()
    ]
    p_values: dict[str, float] = {}
    for name, _, p in tests:
        if not np.isnan(p):  # else the model has every curve of it, as of a factor
            p_values[name] = min(p_values.get(name, 1.0), adjusted(p, len(tests)))
    columns = {name: values for name, values, _ in tests}
    curved, shift = [name for name, p in p_values.items() if p < _LEVEL], None

    def bend(covariates: Columns) -> Columns:
        return covariates | {
            f"{name} (curve {number})": curve
            for name in curved
            if name in covariates
            for number, curve in enumerate(_curves(covariates[name]))
        }

    if curved:
        # A term that holds the covariate, such as its square, changes its meaning too.
        names = {name for names in evidence.margins.covariate_names for name in names}
        words = "|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in curved)
        freed = [name for name in names if re.search(words, name)]
        shift = evidence.shift_on(evidence.with_covariates(bend), freed)
    findings = []
    for name, p in p_values.items():
        finding = Finding(True, figures={"p": p})
        if name in curved:
            what = f"The effect of {name!r} departs from a linear one"
            advice = _curved_term(name, columns[name], evidence.result.has_spells)
            finding = verdict(what, advice, shift, ("with lines", "with curves"), p)
        findings.append(finding._replace(check=f"form of {name}"))
    findings += _untested_rows(evidence, columns)
    return findings or [Finding(None, "No covariate is continuous.")]


def _stratified(evidence: Evidence, name: str) -> Outcomes:
    """The data with a baseline for each level of a covariate, or for each quarter."""

    def within_strata(columns: Columns) -> Columns:
        if name in columns and len(np.unique(columns[name])) <= _GROUPS:
            del columns[name]
        return columns

    sample = evidence.sample
    group = np.zeros(count_values(sample), dtype=int)
    for where, columns in evidence.all_values():
        if (values := columns.get(name)) is not None:
            if len(ends := np.unique(values)) > _GROUPS:
                ends = np.quantile(values, np.arange(1, _GROUPS) / _GROUPS)
            group[where] = np.searchsorted(ends, values)
    if (given := with_earlier(sample, "stratum")) is not None:
        group += _GROUPS * given
    codes, stratum = np.unique(group, return_inverse=True)
    outcomes = with_values(evidence.with_covariates(within_strata), "stratum", stratum)
    return replace(outcomes, stratum_names=tuple(map(str, codes)))


def proportional_hazards(evidence: Evidence) -> Finding:
    """Test each hazard ratio for a drift over time, at one level over them all."""
    if not any(evidence.margins.covariate_names):
        return _NO_COVARIATES
    if not any(evidence.has_hazard_ratios):
        return Finding(None, "The margins have no hazard ratios.")
    names, p_values = list[str](), np.empty(0)
    for residuals in evidence.residuals_of_effects:
        if evidence.has_hazard_ratios[residuals.position]:
            names += evidence.margins.covariate_names[residuals.position]
            p_values = np.append(
                p_values, residuals.test.p_values(residuals.of_drift())
            )
    if np.isnan(p := smallest(p_values)):
        return Finding(None, TOO_FEW)
    name = names[np.nanargmin(p_values)]
    if p >= _LEVEL:
        return Finding(True, figures={"p": p})
    given, named = "", "the lifetimes in subject="
    if evidence.result.has_spells:
        given, named = " given the frailty", "the spells' starts in entry="
    return verdict(
        f"The effect of {name!r} departs from proportional hazards{given}",
        "Read its hazard ratio as an average over time, or pass the covariate as "
        "strata=. If it is continuous, keep it too, and stratify by its quartiles."
        + (_BY_PERIOD.format(named) if evidence.outcomes.upper is None else ""),
        evidence.shift_on(_stratified(evidence, name), [name]),
        ("with one ratio", "with strata"),
        p,
    )
