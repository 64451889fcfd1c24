"""Check whether a fit in one stage has moved a margin that the data identify alone.

One stage is efficient if the copula is right, and spreads its error into the margins if
it is wrong. A margin fitted alone needs no copula. For a quantity q of that margin, and
each cluster's influence IF_i on it under either fit,

    t = (q_joint - q_alone) / sqrt(sum_i D_i^2),    D_i = IF_i,joint - IF_i,alone

is Hausman's statistic, in a form that needs neither fit to be efficient. It is referred
to Student's t on (sum D_i^2)^2 / sum D_i^4 degrees of freedom, as a few clusters may
carry the difference. The quantities are the margin's parameters and points of its
survival curve, with Bonferroni's correction.

Sources: Hausman (1978); White (1982), section 5.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._combinations import Choice
from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import ParametricMargin
from ..._margins.collection import Margins
from ..._utils import Array
from ...exceptions import MisfitWarning
from ..fit.result import Result
from ..model.parameter_layout import ParameterLayout
from .base import Check, Finding, Requirement
from .dependent_censoring import DEPENDENT_CENSORING

# The quantities are highly correlated, and must also move by enough to matter. So
# fewer sound studies than this fail: docs/validation.md has the count.
_LEVEL = 0.01
_SHARE_OF_SE = 0.6  # a bias of this size lowers a 95% interval's coverage to 91%
# A standard error times the root of the events is about one unit of log hazard, in any
# parameter. A shift of less than this share of that does not matter in any sample.
_LEAST_SHIFT = 0.02
_QUANTILES = (0.25, 0.5, 0.75)  # of the event times, at which the curves are compared
_RECORDS_AVERAGED = 500
_FEWEST_CLUSTERS = 30


class _Quantities(NamedTuple):
    """A margin's reported parameters, and then points of its curve."""

    values: Array
    gradients: Array  # in the working parameters


class _Shift(NamedTuple):
    """A quantity that differs between the fits by enough to matter."""

    margin: int
    words: str
    rank: int  # users read coefficients first, then the curve, then its parameters
    size: float  # in standard errors of the margin alone
    gradient: Array  # under the joint fit
    difference: float
    influence_alone: Array


def _quantities(
    margins: Margins, position: int, data: MarginData, times: Array
) -> _Quantities:
    """The curve is the mean of the records' own, so that covariates may be any."""
    margin: ParametricMargin = margins.parametric()[position]
    parameters = margins.parameters_by_margin()[position]
    values, gradients = [*parameters.linked], [*parameters.jacobian]
    some = data.take(slice(None, None, len(data.time) // _RECORDS_AVERAGED | 1))
    for time in times:
        query = some.at(np.full(len(some.time), time))
        survival = np.exp(-margin.cumulative_hazard(query))
        shares = survival * some.frequencies / some.frequencies.sum()
        values.append(shares.sum())
        gradients.append(margin.pull_back(query, -shares, 0.0).sum(axis=1))
    return _Quantities(np.array(values), np.array(gradients))


def _squares(influence: Array, outcomes: Outcomes) -> Array:
    """The square of each cluster's influence; for frequencies, that of one copy."""
    return (influence * outcomes.weight if outcomes.sampling else influence) ** 2


def _copies(outcomes: Outcomes) -> Array:
    whole = np.ones(outcomes.n_clusters)
    return whole if outcomes.sampling else outcomes.weight_or_ones


def _shifts(result: Result, alone: Margins, position: int) -> Iterator[_Shift]:
    """The quantities of one margin that have moved by enough to matter."""
    outcomes, joint = result.outcomes, result.model.known_margins
    margin, where, data = [*alone.serving(outcomes)][position]
    ends = outcomes.last_observed[where][data.failed]
    times = np.quantile(ends, _QUANTILES)
    before, after = (_quantities(m, position, data, times) for m in (alone, joint))
    on_params = outcomes.sum_by_cluster(margin.influence(data, [])[0], where)
    influence = before.gradients @ on_params
    se = np.sqrt(_squares(influence, outcomes) @ _copies(outcomes))
    n_events = len(ends) if outcomes.sampling else data.frequencies @ data.failed
    least = max(_SHARE_OF_SE, _LEAST_SHIFT * np.sqrt(n_events))
    differences = after.values - before.values
    was, now = (m.parameters_by_margin()[position] for m in (alone, joint))
    suffix = "" if alone.shared else f"[{alone.names[position]}]"
    for row in np.flatnonzero((np.abs(differences) > least * se) & (se > 0)):
        rank = 1 if row >= len(was.names) else 0 if was.is_coefficient[row] else 2
        if row >= len(was.names):
            name = f"survival{suffix} at time {times[row - len(was.names)]:.3g}"
            pair = after.values[row], before.values[row]
        elif ratio := was.links[row].ratio:
            name = f"the {ratio.replace('_', ' ')} of {was.names[row]}{suffix}"
            pair = np.exp(now.values[row]), np.exp(was.values[row])
        else:
            name, pair = was.names[row] + suffix, (now.values[row], was.values[row])
        yield _Shift(
            position,
            f"{name} is {pair[0]:.3g} here, and {pair[1]:.3g} in the margin alone",
            rank,
            float(abs(differences[row]) / se[row]),
            after.gradients[row],
            differences[row],
            influence[row],
        )


def _p_values(result: Result, shifts: list[_Shift]) -> Array:
    outcomes, jacobians = result.outcomes, result.jacobians()
    rows = np.array([s.gradient @ jacobians.by_margin[s.margin] for s in shifts])
    gaps = rows @ result.estimating_equations().influence()
    gaps -= [shift.influence_alone for shift in shifts]
    squares, copies = _squares(gaps, outcomes), _copies(outcomes)
    variance = squares @ copies
    t = np.abs([shift.difference for shift in shifts]) / np.sqrt(variance)
    return 2 * stdtr(variance**2 / (squares**2 @ copies), -t)


def _remedy(result: Result) -> str:
    if result.model.terminal:
        return (
            "Pass method='ifm', the two-stage fit, which fits the terminal member's "
            "margin alone. Compare families too, as the rest depends on the copula."
        )
    if Choice.SHOCK_RATES in result.specification.kind:
        return (
            "For the margins, use the two-stage fit of another family, such as "
            "GumbelHougaardCopula(method='ifm')."
        )
    return (
        "Pass method='ifm', the two-stage fit, whose margins need no copula. Compare "
        "other families too."
    )


def _hausman(result: Result) -> Finding:
    if not result.model.copula.links:
        return Finding(True)
    alone = result.specification.first_stage(result.outcomes).margins
    positions = result.model.terminal or range(len(alone.margins))
    # This is cheap, and mostly spares a large study the Hessian of the test.
    shifts = [shift for j in positions for shift in _shifts(result, alone, j)]
    if not shifts:
        return Finding(True)
    sizes = ParameterLayout.reported(0, alone).margin_sizes
    n_tests = sum(sizes[j] + len(_QUANTILES) for j in positions)
    p_values = np.minimum(n_tests * _p_values(result, shifts), 1.0)
    if np.isnan(p_values).all():
        return Finding(None, "The fit has no standard errors to compare by.")
    figures = {"p": float(np.nanmin(p_values))}
    if figures["p"] >= _LEVEL:
        return Finding(True, figures=figures)
    # Once the margin has moved beyond doubt, its coefficients are what users read.
    moved = {s.margin for s, p in zip(shifts, p_values, strict=True) if p < _LEVEL}
    shifts = [shift for shift in shifts if shift.margin in moved]
    shifts.sort(key=lambda shift: (shift.rank, -shift.size))
    return Finding(
        False,
        "The fit in one stage has moved a margin that the data identify alone: "
        f"{'; '.join(shift.words for shift in shifts[:2])}. The "
        f"{result.model.copula.name} copula, or a margin's form, does not suit these "
        "data, and one stage spreads that error.",
        _remedy(result),
        figures,
    )


def _censored_independently(result: Result) -> bool:
    """Whether a fit in two stages would pass the check of dependent censoring."""
    two_stages = replace(result.specification, method="ifm")
    findings = DEPENDENT_CENSORING.run(replace(result, specification=two_stages))
    return not any(finding.message for finding in findings)


_NONE_ALONE = "so no margin is identified alone."
_REQUIREMENTS = (
    Requirement(lambda result: result.method == "mle", "The fit is not in one stage."),
    Requirement(
        lambda result: not result.counts.delayed,
        f"There is left truncation, {_NONE_ALONE}",
    ),
    Requirement(
        lambda result: len(result.model.terminal) < 2,
        f"Several events are terminal, {_NONE_ALONE}",
    ),
    Requirement(
        lambda result: not (result.model.terminal and result.specification.shared),
        f"The terminal member shares its margin, {_NONE_ALONE}",
    ),
    Requirement(lambda result: result.converged, "The fit has not converged."),
    Requirement(
        lambda result: result.counts.clusters >= _FEWEST_CLUSTERS,
        f"There are fewer than {_FEWEST_CLUSTERS} clusters.",
    ),
    Requirement(
        _censored_independently,
        "One member's follow-up rests on another's event, which biases a margin that "
        "is fitted alone.",
    ),
)
MOVED_MARGINS = Check(
    "margins moved by one stage", _hausman, _REQUIREMENTS, MisfitWarning, "summary"
)
