"""Check for dependent censoring: one record's follow-up rests on another's event.

A terminal event (semi-competing risks), competing risks and successive gap times each
leave a pattern in the data, and each biases margins that are fitted alone. The full
likelihood stays right, as the censoring rests only on what the cluster has shown.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np

from ..._combinations import CopulaCan, MarginCan
from ..._data.outcomes import MAX_PLACED_MEMBERS, Outcomes
from ..._data.terminal import Terminal, check_terminal
from ..._utils import Array
from ...exceptions import MisfitWarning
from ..fit.result import Result
from .base import Check, Finding, at_most
from .censoring_patterns import (
    FEWEST_CASES,
    ROUND_OFF,
    are_successive_gaps,
    are_two_gaps,
    ends_follow_up,
    last_event_ends_all,
)
from .episodes import continuing

_CLUSTERS_READ, _RECORDS_READ, _FEWEST_CLUSTERS_READ = 4_000, 20_000, 100
_KINDS_TRIED = 3
_ONE_STAGE = "method='mle' and parametric margins (such as 'spline')"


class Kinds(NamedTuple):
    """What may tell a cluster's kinds of event apart."""

    source: Literal["member", "strata", "formula"]
    code: Array  # of each record
    labels: list[str]  # of each code


class Pattern(NamedTuple):
    """A kind of dependent censoring, as found in the data."""

    description: str
    source: str = ""  # as in `Kinds`
    gaps: bool = False


def _kinds_by_covariates(outcomes: Outcomes) -> Iterator[Kinds]:
    """Those of the columns with few values that vary inside nearly every cluster."""
    if (design := outcomes.covariates) is None:
        return
    low, high = (
        outcomes.reduce_by_cluster(f, design) for f in (np.minimum, np.maximum)
    )
    varied = (low < high).sum(axis=1) > 0.8 * np.sum(outcomes.sizes > 1)
    if (path := outcomes.path) is not None and path.covariates is not None:
        # The last value of a covariate that changes tells when the record ended.
        varied &= (path.covariates == design[:, path.record]).all(axis=1)
    columns = [
        column
        for column in np.flatnonzero(varied)
        if len(np.unique(design[column, :200])) <= MAX_PLACED_MEMBERS
    ][:MAX_PLACED_MEMBERS]
    if not columns:
        return
    code = np.zeros(len(outcomes.time), dtype=int)
    for column in columns:
        values, level = np.unique(design[column], return_inverse=True)
        _, examples, code = np.unique(code * len(values) + level, True, True)
    names = outcomes.covariate_names[0]
    if len(examples) <= 10 * MAX_PLACED_MEMBERS:
        terms = ([f"{names[j]} = {design[j, i]:g}" for j in columns] for i in examples)
        labels = [f"the record with {' and '.join(values)}" for values in terms]
        yield Kinds("formula", code, labels)


def _kinds(outcomes: Outcomes) -> Iterator[Kinds]:
    if outcomes.member is not None:
        labels = [f"member {name!r}" for name in outcomes.names]
        yield Kinds("member", outcomes.member, labels)
        return
    stratum, path = outcomes.stratum, outcomes.path
    if stratum is not None and (
        path is None or np.all(path.stratum == stratum[path.record])
    ):
        labels = [f"the record in stratum {name!r}" for name in outcomes.stratum_names]
        yield Kinds("strata", stratum, labels)
    yield from _kinds_by_covariates(outcomes)


def _is_outlived(outcomes: Outcomes) -> Array:
    """Which records end before another of their cluster does."""
    last = outcomes.last_observed
    latest = outcomes.reduce_by_cluster(np.maximum, last)[outcomes.cluster]
    return latest > last * (1 + ROUND_OFF)


def _terminal_kind(outcomes: Outcomes, kinds: Kinds, known: Terminal) -> Pattern | None:
    """A kind of event, other than the `known`, that ends the others' follow-up."""
    source, code, labels = kinds
    final = outcomes.failed & ~_is_outlived(outcomes)
    if known:
        final &= ~np.isin(code, known)
    n_final = np.bincount(code, final)
    for kind in np.argsort(-n_final, kind="stable")[:_KINDS_TRIED]:
        # Under terminal=, only the terminal members' margins are fitted alone.
        others = np.isin(code, known) if known else code != kind
        if n_final[kind] >= FEWEST_CASES and ends_follow_up(
            outcomes, code == kind, others
        ):
            ended = labels[1 - kind] if len(labels) == 2 else "a cluster"
            what = f"keeps ending at, or just before, the event of {labels[kind]}"
            return Pattern(f"The follow-up of {ended} {what}.", source)
    return None


def _among_members(outcomes: Outcomes) -> Pattern | None:
    """A pattern between two named members, in which the others have no part."""
    names, grid = outcomes.names, outcomes.grid
    time, failed = grid.gather(outcomes.last_observed), grid.gather(outcomes.failed)
    for first, second in permutations(range(len(names)), 2):
        if are_two_gaps(time, failed, first, second):
            return Pattern(
                f"Members {names[first]!r} and {names[second]!r} look like successive "
                "gaps within one follow-up, so that a long first gap cuts the second "
                "short.",
                gaps=True,
            )
        if len(names) == 2:  # `_terminal_kind` has tried both
            continue
        unfailed = failed[first] & ~failed[second] & (time[second] > 0)
        n_ended = np.sum(unfailed & (time[second] <= time[first] * (1 + ROUND_OFF)))
        likely = n_ended >= max(FEWEST_CASES, unfailed.sum() / 2)
        masks = outcomes.of_member(first), outcomes.of_member(second)
        if likely and ends_follow_up(outcomes, *masks):
            return Pattern(
                f"The follow-up of member {names[second]!r} keeps ending at, or just "
                f"before, the event of member {names[first]!r}."
            )
    return None


def _find_pattern(outcomes: Outcomes, known: Terminal = ()) -> Pattern | None:
    affordable = _RECORDS_READ * outcomes.n_clusters // len(outcomes.time)
    n_read = np.clip(affordable, _FEWEST_CLUSTERS_READ, _CLUSTERS_READ)
    outcomes = at_most(int(n_read), outcomes)
    if len(outcomes.time) == outcomes.n_clusters or outcomes.failed.all():
        return None
    for kinds in _kinds(outcomes):
        if pattern := _terminal_kind(outcomes, kinds, known):
            return pattern
    if known:
        return None
    everyone = np.ones(len(outcomes.time), dtype=bool)
    if ends_follow_up(outcomes, everyone, everyone):
        what = "keeps ending at, or just before, its first event"
        source = "member" if outcomes.names else ""
        return Pattern(f"The follow-up of a cluster {what}.", source)
    placed = 0 < len(outcomes.names) <= MAX_PLACED_MEMBERS
    if (
        placed
        and not outcomes.repeats_members
        and (pattern := _among_members(outcomes))
    ):
        return pattern
    if not outcomes.names and outcomes.max_size > 2 and last_event_ends_all(outcomes):
        what = "keeps ending at, or just before, its last event"
        return Pattern(f"The follow-up of a cluster {what}.")
    if are_successive_gaps(outcomes):
        return Pattern(
            "A cluster's records look like successive gaps within one follow-up, as "
            "between recurrent events, so that long gaps cut the last one short.",
            gaps=True,
        )
    return None


def _terminal_argument(outcomes: Outcomes) -> str | int | list[str | int] | None:
    """What to pass as terminal=; None if the data would be refused under it."""
    assert outcomes.member is not None
    failed, names = outcomes.failed, outcomes.names
    outlived = outcomes.member[failed & _is_outlived(outcomes)]
    terminal = np.setdiff1d(outcomes.member[failed], outlived).tolist()
    try:
        check_terminal(outcomes, tuple(terminal))
    except ValueError:
        return None
    if not outlived.size:
        return "all"
    labels = [j if names[j].isdecimal() else names[j] for j in terminal]
    return labels[0] if len(labels) == 1 else labels or None


def _remedy(pattern: Pattern, outcomes: Outcomes, result: Result | None) -> str:
    """A call that takes these data, with whatever else must change for it."""
    if result is not None and result.model.terminal:
        return f"Keep terminal=, and pass {_ONE_STAGE}."
    if outcomes.truncated_by_member and outcomes.entry is not None:
        whole = _remedy(pattern, replace(outcomes, truncated_by_member=False), result)
        return (
            "No fit under truncation='member' allows for it. If a cluster is in the "
            "data only when all its members outlive their entry, pass "
            f"truncation='cluster', and {whole[0].lower()}{whole[1:]}"
        )
    terminal = _terminal_argument(outcomes) if pattern.source == "member" else None
    call = _ONE_STAGE if terminal is None else f"terminal={terminal!r}"
    receiver = "the copula"
    if result is not None:
        copula, margins = result.model.copula, result.model.margins
        needed = CopulaCan.TAKE_TERMINAL_EVENT | CopulaCan.FIT_JOINTLY
        if needed not in copula.abilities:
            receiver = "a family such as GumbelHougaardCopula"
        if margins is None:
            receiver += ", outside any pipeline of margins"
        elif terminal is not None:
            single = isinstance(terminal, str | int) and terminal != "all"
            graphic = (
                MarginCan.BE_COPULA_GRAPHIC in margins.abilities
                and CopulaCan.GIVE_GENERATOR in copula.abilities
                and outcomes.is_right_censored
                and outcomes.path is None
                and outcomes.cluster_covariates is None
                and not margins.shared
            )
            if not (margins.has_density or (single and graphic)):
                call += " and margins='spline'"
            if result.method == "moments" or not single:
                call += " with method='auto'"
    remedy = f"Pass {call} to {receiver}."
    if terminal is not None or pattern.gaps:
        return remedy
    if outcomes.names:
        return (
            f"{remedy} If that event ends all follow-up, give it an exact time, censor "
            "the other members by then, and name it in terminal=."
        )
    instead = {"strata": " in place of strata=", "formula": " in place of the formula"}
    return (
        f"{remedy} If a cluster has one record for each kind of event, name that "
        f"column in member={instead.get(pattern.source, '')}, and the kind that ends "
        "the follow-up in terminal= ('all' for competing risks)."
    )


def dependent_censoring(outcomes: Outcomes, harmed: str) -> str:
    """The warning for data that no model was fitted to; empty if there is none."""
    if (pattern := _find_pattern(outcomes)) is None:
        return ""
    bias = f"That censoring is informative, and biases {harmed}."
    return f"{pattern.description} {bias} {_remedy(pattern, outcomes, None)}"


def _judge(result: Result) -> Finding:
    model, outcomes = result.model, result.outcomes
    if model.terminal and result.method == "mle":
        return Finding(True)
    if (
        not model.dependence.names
        and continuing(at_most(_CLUSTERS_READ, outcomes)).any()
    ):
        return Finding(
            None,
            "The records continue one another, so their ends are not those of the "
            "follow-up. If they are episodes of lifetimes, name those in subject=.",
        )
    if (pattern := _find_pattern(outcomes, model.terminal)) is None:
        return Finding(True)
    if not model.dependence.names:
        return Finding(
            None,
            f"{pattern.description} Under independence the margins are then hazards "
            "among those still followed, which a family with dependence would correct.",
        )
    remedy = _remedy(pattern, outcomes, result)
    if result.method != "mle":
        bias = "That censoring is informative, and biases a two-stage fit."
        return Finding(False, f"{pattern.description} {bias}", remedy)
    if pattern.source != "member" or _terminal_argument(outcomes) is None:
        return Finding(True)  # the likelihood is right, and there is no better call
    harm = (
        "One stage estimates this rightly, but its predictions and samples let the "
        "other members fail after that event."
    )
    return Finding(False, f"{pattern.description} {harm}", remedy, warns=False)


DEPENDENT_CENSORING = Check("dependent censoring", _judge, category=MisfitWarning)
