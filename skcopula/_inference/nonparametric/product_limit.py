"""The Kaplan-Meier curve and Dabrowska's bivariate one, fast enough to resample."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._data.parse.arguments import check_member
from ..._data.wide import Wide
from ..._utils import Array, silenced

# Further event times are grouped, as a surface has one cell for every two of them.
MAX_KNOTS = 2_000
_ROUND_OFF = 1e-9


class Curve(NamedTuple):
    """A survival curve; `survival` holds it before the first knot and after each."""

    knots: Array
    survival: Array

    def before(self, time: Array) -> Array:
        """The probability of lasting at least until each time."""
        return self.survival[np.searchsorted(self.knots, time)]


def weight_from(values: Array, weight: Array, times: Array) -> Array:
    """The total weight of the values that are at least each time."""
    order = np.argsort(values)
    totals = np.append(weight[order][::-1].cumsum()[::-1], 0.0)
    return totals[np.searchsorted(values[order], times)]


def product_limit_factors(
    time: Array, event: Array, weight: Array, entry: Array | None
) -> tuple[Array, Array]:
    """The event times, and the share of those at risk that outlives each.

    A record is at risk on (entry, time].
    """
    knots, position = np.unique(time[event], return_inverse=True)
    at_risk = weight_from(time, weight, knots)
    if entry is not None:
        at_risk -= weight_from(entry, weight, knots)
    factors = 1 - np.bincount(position, weight[event], len(knots)) / at_risk
    return knots, np.where(factors > _ROUND_OFF, factors, 0.0)


def kaplan_meier(
    time: Array, event: Array, weight: Array | None = None, *, reverse: bool = False
) -> Curve:
    """The curve of the lifetimes or, in reverse, of the censoring times.

        S(t) = prod_{s <= t} (1 - ending(s) / at risk(s))    (Kaplan and Meier 1958)

    Either way an event comes before a censoring at the same time.
    """
    times, position = np.unique(time, return_inverse=True)
    weight = np.ones(len(time)) if weight is None else weight
    failed = np.bincount(position, weight * event, len(times))
    censored = np.bincount(position, weight * ~event, len(times))
    later = np.append((failed + censored)[:0:-1].cumsum()[::-1], 0.0)[: len(times)]
    ending, staying = (censored, later) if reverse else (failed, later + censored)
    steps = ending > 0
    factors = staying[steps] / (staying + ending)[steps]
    return Curve(times[steps], np.append(1.0, factors.cumprod()))


class Surface(NamedTuple):
    """A joint survival function; row and column 0 come before the first knots."""

    knots: tuple[Array, Array]
    survival: Array

    def cells(self, time: Array, side: Literal["left", "right"]) -> tuple[Array, Array]:
        """Index `survival` just before ("left") or at ("right") (2, m) times."""
        first, second = (np.searchsorted(self.knots[j], time[j], side) for j in (0, 1))
        return first, second


def _reverse_cumsum(counts: Array, axis: int) -> Array:
    return np.flip(np.flip(counts, axis).cumsum(axis), axis)


def _on_knots(time: Array, event: Array, max_knots: int) -> tuple[Array, Array, Array]:
    """The knots, how many of them each member was at risk for, and its curve."""
    knots = np.unique(time[event])
    if len(knots) > max_knots:
        knots = knots[np.linspace(0, len(knots) - 1, max_knots).round().astype(int)]
    up_to = np.searchsorted(knots, time, "right")
    reached = np.where(event, np.searchsorted(knots, time) + 1, up_to)
    size = len(knots) + 1
    at_risk = _reverse_cumsum(np.bincount(reached, minlength=size), 0)
    return knots, reached, (1 - np.bincount(reached, event, size) / at_risk).cumprod()


def _at_risk_and_living(
    reached: tuple[Array, ...], event: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array, Array]:
    """By cell: the rows at risk, and those whose first, second or both live on."""
    cell = reached[0] * shape[1] + reached[1]

    def count(chosen: Array) -> Array:
        return np.bincount(cell[chosen], minlength=shape[0] * shape[1]).reshape(shape)

    at_risk = _reverse_cumsum(_reverse_cumsum(count(np.arange(len(cell))), 1), 0)
    first_lives = at_risk - _reverse_cumsum(count(event[0]), 1)
    second_lives = at_risk - _reverse_cumsum(count(event[1]), 0)
    both_live = first_lives + second_lives - at_risk + count(event[0] & event[1])
    return at_risk, first_lives, second_lives, both_live


def dabrowska(time: Array, event: Array, max_knots: int = MAX_KNOTS) -> Surface:
    """Dabrowska's (1988) estimator from (2, n) times and events.

        S(s, t) = S1(s) S2(t) prod_{u <= s, v <= t} R B / (L1 L2)

    R rows are at risk at (u, v). Of these, L1 outlive u, L2 outlive v, and B do both.
    Without censoring it is the empirical survival function.
    """
    by_member = (_on_knots(time[j], event[j], max_knots) for j in (0, 1))
    knots, reached, margins = zip(*by_member, strict=True)
    shape = len(margins[0]), len(margins[1])
    counts = _at_risk_and_living(reached, event, shape)
    at_risk, first_lives, second_lives, both_live = counts
    expected, ratio = first_lives * second_lives, np.ones(shape)
    np.divide(at_risk * both_live, expected, out=ratio, where=expected > 0)
    ratio[0] = ratio[:, 0] = 1.0
    survival = ratio.cumprod(axis=0).cumprod(axis=1) * np.outer(*margins)
    return Surface((knots[0], knots[1]), survival)


def dabrowska_influence(time: Array, event: Array, gradient: Array) -> Array:
    """Each row's influence on a function with this `gradient` in log S.

    log S is a sum of the logs of counts. So a row's weight moves the function by
    +-adjoint / count for each count that holds the row, where a cell's adjoint is the
    sum of the gradient over the cells from it onwards.
    """
    reached = tuple(_on_knots(time[j], event[j], MAX_KNOTS)[1] for j in (0, 1))
    lived = np.array(reached) - event
    counts = _at_risk_and_living(reached, event, gradient.shape)
    at_risk, first_lives, second_lives, both_live = counts
    adjoint = _reverse_cumsum(_reverse_cumsum(gradient, 0), 1)
    total = np.zeros(time.shape[1])
    # The first column and row hold the margins, whose factors are living over at risk.
    for member, living in enumerate((first_lives, second_lives)):
        border: Any = np.s_[:, 0] if member == 0 else np.s_[0]
        for sign, count, last in ((1, living, lived), (-1, at_risk, reached)):
            per_row = adjoint[border] / np.maximum(count[border], 1)
            total += sign * per_row.cumsum()[last[member]]
    adjoint[0] = adjoint[:, 0] = 0.0
    adjoint[first_lives * second_lives == 0] = 0.0
    for sign, count, cells in (
        (1, at_risk, reached),
        (-1, first_lives, (lived[0], reached[1])),
        (-1, second_lives, (reached[0], lived[1])),
        (1, both_live, (lived[0], lived[1])),
    ):
        per_row = adjoint / np.maximum(count, 1)
        total += sign * per_row.cumsum(axis=0).cumsum(axis=1)[cells]
    return total


def choose_two(members: object, names: tuple[str, ...]) -> list[int]:
    """The positions of the two members that a user asks for."""
    if members is None and len(names) == 2:
        return [0, 1]
    if isinstance(members, list | tuple) and len(members) == 2:
        # Whoever passes a name beside a position knows the two apart.
        mixed = isinstance(members[0], str) != isinstance(members[1], str)
        with silenced("are different members") if mixed else nullcontext():
            positions = [check_member(member, names) for member in members]
        if positions[0] != positions[1]:
            return positions
    raise ValueError(
        f"Two different members are needed, but the data have {len(names)} and "
        f"members={members!r}. Pass two positions or names, such as members=(0, 1)."
    )


def both_present(wide: Wide, members: list[int]) -> tuple[Array, Array]:
    """The times and events of the rows that hold all these members."""
    time, event = wide.time[members], wide.event[members]
    rows = (time > 0).all(axis=0)
    if not rows.any():
        raise ValueError(
            f"No row holds all of the members {[wide.names[j] for j in members]}. Put "
            "the members of one unit in one row (from_long with cluster=)."
        )
    return time[:, rows], event[:, rows]
