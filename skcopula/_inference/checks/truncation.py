"""Check whether it matters that the kind of left truncation was left open.

The data seldom say whether whole clusters were lost, or members one by one: the two
fits disagree under either design. So this asks the user, where the table allows both.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..choose_fit import choose_specification
from ..fit.result import Result
from ..uncertainty.bootstrap import with_fixed_knots
from ..uncertainty.replicates import FIT_FAILURES
from ..uncertainty.sandwich import analytic_uncertainty
from .base import Check, Finding

# Below this sum of H at entry in the mean cluster, too few are lost for the kind to
# matter, and the two fits differ only by chance.
_FEWEST_LOST = 0.05
# A shift matters if it exceeds a standard error and these: on a link scale, and as a
# share of a coefficient. An estimate on a boundary has no standard error.
_SHIFT_THAT_MATTERS, _SHARE_OF_COEFFICIENT, _FROM_BOUNDARY = 0.05, 0.1, 0.2
_ASSUMED = (
    "The fit takes a cluster to be in the data only if all its members outlived their "
    "entry times."
)
_SIGNS_OF_LOSS = (
    f"{_ASSUMED} But the clusters differ in size and their members enter at different "
    "times, as if members were lost one by one"
)
_CHOOSE = (
    "Pass truncation='member' if each member had only to outlive its own entry time, "
    "as the patients of a centre do, or truncation='cluster' if one early failure "
    "keeps the whole cluster out of the data."
)


def _suggests_lost_members(outcomes: Outcomes) -> bool:
    """Whether clusters are incomplete, and their members enter at different times."""
    assert outcomes.entry is not None
    of_first = outcomes.entry[outcomes.offsets[outcomes.cluster]]
    return not outcomes.is_full and bool((outcomes.entry != of_first).any())


def _fit_by_member(result: Result) -> Result:
    outcomes = replace(result.outcomes, truncated_by_member=True)
    request = replace(with_fixed_knots(result, result.specification), method="auto")
    return choose_specification(request, outcomes, in_pipeline=False).fit(outcomes)


def _mean_lost(result: Result) -> float:
    """About how many members of a cluster would fail before their entry times."""
    outcomes = result.outcomes
    at_entry = result.model.known_margins.hazards(outcomes).entry
    assert at_entry is not None
    by_cluster = outcomes.sum_by_cluster(at_entry)
    return float(np.average(by_cluster, weights=outcomes.weight))


def _compare(result: Result, by_member: Result) -> Finding:
    before, after = result.parameters(), by_member.parameters()
    variance = analytic_uncertainty(by_member).covariance.diagonal()
    se = np.nan_to_num(np.sqrt(variance), nan=_FROM_BOUNDARY)
    of_coefficient = _SHARE_OF_COEFFICIENT * np.abs(after.linked)
    least = np.where(after.is_coefficient, of_coefficient, _SHIFT_THAT_MATTERS)
    shifts = np.abs(after.linked - before.linked) / np.maximum(se, least + 1e-300)
    most = int(np.nan_to_num(shifts).argmax())
    old, new = (one.values_at(one.linked)[most] for one in (before, after))
    return Finding.unless(
        shifts[most] > 1,
        f"{_SIGNS_OF_LOSS}, and that would move {after.names[most]} from {old:.3g} to "
        f"{new:.3g}.",
        _CHOOSE,
    )


def _kind_of_truncation(result: Result) -> Finding:
    counts, model = result.counts, result.model
    # Independent members are selected alike under both kinds.
    if not (counts.delayed and counts.max_size > 1 and model.copula.links):
        return Finding(True)
    if result.is_pairwise:
        return Finding(
            None,
            "The fit takes each member to be in the data if it outlived its own entry "
            "time. The data do not show whether whole clusters were lost instead.",
        )
    outcomes = result.outcomes
    is_open = outcomes.truncation_assumed and not model.terminal
    if not (is_open and _suggests_lost_members(outcomes)):
        return Finding(
            None,
            f"{_ASSUMED} The data do not show whether members were lost one by one "
            "instead.",
        )
    try:
        by_member = _fit_by_member(result)
    except FIT_FAILURES:  # as in a family that does not take truncation by member
        failed = _mean_lost(result) > _FEWEST_LOST
        remedy = f"{_CHOOSE} The first needs a smooth family, such as Clayton's."
        return Finding.unless(
            failed, f"{_SIGNS_OF_LOSS}, which would bias this fit.", remedy
        )
    if _mean_lost(by_member) <= _FEWEST_LOST:
        return Finding(True)
    return _compare(result, by_member)


TRUNCATION = Check("kind of truncation", _kind_of_truncation)
