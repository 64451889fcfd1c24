"""The parametric bootstrap under interval censoring and left truncation.

An interval shows only two of a member's inspections, so its schedule cannot be kept.
Each drawn lifetime is recorded instead as a real one of about that length was, counting
from entry. That copies any mix of exact times, visits, single inspections and losses to
follow-up, though not which members of a cluster were inspected together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._data.outcomes import Outcomes
from ..._utils import Array
from ..model.joint import JointModel
from .right_censored import RightCensoredBootstrap
from .study import draw_lifetimes, selects_by_member


def parametric_bootstrap(
    model: JointModel, outcomes: Outcomes
) -> RightCensoredBootstrap | IntervalBootstrap:
    """What draws data sets in the form of these outcomes."""
    if outcomes.is_right_censored:
        return RightCensoredBootstrap.of(model, outcomes)
    if model.terminal:
        raise ValueError(
            "Data with a terminal event, and intervals or entry times, cannot be "
            "simulated. Use the estimator's summary(), or skcopula.bootstrap."
        )
    if outcomes.entry is not None and selects_by_member(model, outcomes):
        raise ValueError(
            "With truncation='member', data like these cannot be simulated: the "
            "members who were lost before entry are unknown. Use the estimator's "
            "summary(), or skcopula.bootstrap."
        )
    return IntervalBootstrap(model, outcomes)


@dataclass(frozen=True, eq=False)
class IntervalBootstrap:
    """Keeps the data's clusters, covariates and entry times, and its kind of record."""

    model: JointModel
    outcomes: Outcomes

    def draw(self, rng: np.random.Generator) -> Outcomes:
        data, size = self.outcomes, len(self.outcomes.time)
        start = np.zeros(size) if data.entry is None else data.entry
        imputed = self.model.complete(replace(data, entry=None), rng)
        ends = np.full(size, np.inf) if data.upper is None else data.upper
        real = np.array([imputed, data.time, ends]) - start
        lifetimes = draw_lifetimes(self.model, data, data.entry, rng)
        lower, upper, exact = np.empty(size), np.empty(size), np.empty(size, dtype=bool)
        for where, _ in data.by_margin(shared=False):
            lower[where], upper[where], exact[where] = _borrow_records(
                (lifetimes - start)[where], real[:, where], data.event[where], rng
            )
        time = np.where(exact, lifetimes, start + lower)
        drawn_ends = None if data.upper is None else start + upper
        drawn = replace(data, time=time, event=exact, upper=drawn_ends)
        return self.model.with_failure_order(drawn, drawn, None)


def _borrow_records(
    lifetimes: Array, real: Array, exact: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The ends of a record for each lifetime, and whether it is exact.

    `real` holds the lifetimes that were imputed to the real records, and their ends.
    """
    imputed, lower, upper = real
    if not len(lifetimes):
        return lower, upper, exact
    # Nonparametric margins and cures give equal lifetimes, whose order is random.
    pooled = np.append(imputed, lifetimes)
    rank = np.lexsort((rng.random(len(pooled)), pooled)).argsort()
    order = rank[: len(imputed)].argsort()
    above = np.searchsorted(rank[order], rank[len(imputed) :])
    near = order[np.clip([above - 1, above], 0, len(order) - 1)]
    holds = (lower[near] < lifetimes) & (lifetimes <= upper[near])
    fits = np.where(exact[near], lifetimes < np.inf, holds)
    side = np.where(fits.all(axis=0), rng.random(len(above)) < 0.5, fits[1])
    donor, has_donor = np.where(side, near[1], near[0]), fits.any(axis=0)
    # A lifetime that neither adjacent interval holds lies in the gap between them.
    last = np.where(exact, lower, upper)[near[0]]
    gap_lower = np.where(above > 0, last, 0.0)
    gap_upper = np.where(above < len(order), lower[near[1]], np.inf)
    gap_upper[lifetimes == np.inf] = np.inf
    lower = np.where(has_donor, lower[donor], gap_lower)
    upper = np.where(has_donor, upper[donor], gap_upper)
    return lower, upper, has_donor & exact[donor]
