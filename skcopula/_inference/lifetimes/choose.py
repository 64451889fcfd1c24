"""The lifetimes that a question to a copula or a frailty model is about."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..._data.outcomes import Outcomes
from ..._data.parse.columns import describe_rows
from ..._data.terminal import Terminal, check_terminal, with_implied_survival
from ..._utils import Array, warn
from ...exceptions import InferenceWarning
from ..model.joint import JointModel
from .base import Lifetimes
from .members import ConditionalLifetimes, MemberLifetimes
from .order_statistics import order_statistics
from .records import mask_of


class TooFewMembersError(ValueError):
    """The clusters in a mask have no failure of the rank that was asked for."""

    def __init__(self, failures: int, small: Array) -> None:
        super().__init__(failures, small)
        self.failures, self.small = failures, small
        self.which = describe_rows(small)  # a caller that has labels puts them here

    def __str__(self) -> str:
        return (
            f"failures={self.failures} needs {abs(self.failures)} members in each "
            f"cluster, but there are fewer in {self.which}. Leave those out, or ask "
            "for the last failure of each, with failures=-1."
        )


def check_failures(failures: Any, outcomes: Outcomes, asked: Array) -> Array:
    """Validate `failures`, and count it from 1 in each cluster."""
    if isinstance(failures, bool) or not isinstance(failures, Integral) or not failures:
        raise ValueError(
            "failures must be a whole number: 1 for a cluster's first failure, k for "
            f"the k-th, or -1 for the last; got {failures!r}."
        )
    k, sizes = int(failures), outcomes.sum_by_cluster(asked.astype(float))
    if (small := sizes < abs(k)).any():
        raise TooFewMembersError(k, small)
    return np.full(len(sizes), k) if k > 0 else sizes + 1 + k


def _warn_if_hypothetical(
    outcomes: Outcomes, waiting: Array, terminal: Terminal, ranks: Array | None
) -> None:
    """Warn of lifetimes that a terminal event may cut short."""
    member, names = outcomes.member, outcomes.names
    assert member is not None
    if ranks is None:
        members = np.unique(member[waiting]).tolist()
        if not (cut_short := [names[j] for j in members if terminal != (j,)]):
            return
        what = ", ".join(map(repr, cut_short))
    else:
        ending = outcomes.sum_by_cluster(waiting & np.isin(member, terminal))
        if ((ranks == 1) & (ending == len(terminal))).all():
            return
        what = "a later failure, or of one that leaves out a terminal member,"
    sole = f"the lifetime of {names[terminal[0]]!r}, " if len(terminal) == 1 else ""
    warn(
        f"The distribution of {what} is a net, hypothetical one: that of a world in "
        f"which no terminal event ends the follow-up. What can be observed is {sole}"
        "the first failure of all members (failures=1), and the cumulative incidence "
        "(predict_cumulative_incidence).",
        InferenceWarning,
    )


def describe(given: bool, failures: int | None) -> str:
    """Which lifetimes those are, in words."""
    what = "a member's lifetime"
    if failures is not None:
        names = {1: "first failure", -1: "last failure"}
        counted = f"failure {abs(failures)}" + " from the last" * (failures < 0)
        what = f"a cluster's {names.get(failures, counted)}"
    return what + " given the history" * given


def choose_lifetimes(
    model: JointModel,
    outcomes: Outcomes,
    records: Array,
    given: bool,
    failures: int | None,
) -> Lifetimes:
    """Those of some records, or of each cluster's k-th failure among them."""
    asked, terminal = mask_of(outcomes, records), model.terminal
    ranks = None if failures is None else check_failures(failures, outcomes, asked)
    if given:
        check_terminal(outcomes, terminal)
        outcomes = with_implied_survival(outcomes, terminal, asked | outcomes.present)
    lifetimes: Lifetimes
    if failures is not None:
        lifetimes = order_statistics(model, outcomes, asked, int(failures), given)
    elif given:
        lifetimes = ConditionalLifetimes.of(outcomes, records)
    else:
        lifetimes = MemberLifetimes.of(outcomes, records)
    if given:  # a history that cannot occur is refused now
        lifetimes.survival(model, np.zeros(1))
    if terminal:
        has_failed = outcomes.failed & (given and failures is None)
        _warn_if_hypothetical(outcomes, asked & ~has_failed, terminal, ranks)
    return lifetimes
