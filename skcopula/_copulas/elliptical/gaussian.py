"""The Gaussian copula with one correlation, for any number of members."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import Link
from ..._storage.registry import stored
from ..._utils import Array
from ..base import INDEPENDENCE, Boundary, Copula, Params, Terms
from ..bivariate_fast_path import PairFormulas, by_events, is_moderate
from ..likelihood_terms import has_upper_end
from .normal import FAR, SMALLEST_HAZARD, Rectangle, cumulative_hazard, scores
from .normal_factor import Groups
from .normal_pairs import pair_formula
from .normal_rectangles import exchangeable_box, nested_conditional, pair_box

# Here 1 - theta is 4e-9, which still has half of its digits.
_MAX_LINK_SCALE = 10.0
CORRELATION = Link(
    np.tanh, np.arctanh, lambda x: np.cosh(x) ** -2.0, -_MAX_LINK_SCALE, _MAX_LINK_SCALE
)
_POSITIVE_CORRELATION = Link(
    expit,
    logit,
    lambda x: expit(x) * expit(-x),
    -4 * _MAX_LINK_SCALE,
    2 * _MAX_LINK_SCALE,
)
# An interval this narrow, against the scale on which the density changes, counts as
# its midpoint times its width. That is more accurate than subtracting its ends.
_NARROW = 2e-5
# In clusters up to this size, each conditional is a likelihood of its own.
_FEW_MEMBERS = 8

# From the lower and upper scores of a block, and who is exact, to their box.
BlockRectangle = Callable[[Array, "Array | None", Array], Rectangle]


def tau_of(correlation: Any) -> Any:
    """Kendall's tau, for any elliptical copula."""
    return 2 / math.pi * np.arcsin(correlation)


def normal_terms(rows: Hazards, strongest: Any, box_of: BlockRectangle) -> Terms:
    """Carry a block to normal scores, and its box back to cumulative hazards.

    `strongest` is the largest correlation of any two members, in size.
    """
    H, exact, width = rows.cumulative, rows.event, rows.increment
    upper = None
    if width is not None:
        narrow = width < _NARROW * np.sqrt(1 - strongest) * np.minimum(H, 1.0)
        narrow &= ~exact
        wide = (width < np.inf) & ~narrow & ~exact
        H, exact = H + np.where(narrow, width / 2, 0.0), exact | narrow
        upper, upper_slope = np.full(H.shape, FAR), np.zeros(H.shape)
        upper[wide], log_slope = scores(H[wide] + width[wide], event=True)
        upper_slope[wide] = np.exp(log_slope)
    z, log_slope = scores(H, exact)
    box, slope = box_of(z, upper, exact), np.exp(log_slope)
    value = box.value + (log_slope * exact).sum(axis=0)
    d_cumulative = (box.d_lower + z * exact) * slope - exact
    if width is None:
        return Terms(value, box.d_params, HazardGradient(d_cumulative))
    d_width = box.d_upper * upper_slope
    d_cumulative += d_width
    if narrow.any():
        own = np.where(narrow, np.maximum(width, 1e-300), 1.0)
        value += np.log(own).sum(axis=0)
        d_width = np.where(narrow, 1 / own + d_cumulative / 2, d_width)
    return Terms(value, box.d_params, HazardGradient(d_cumulative, increment=d_width))


def flat_groups(
    lower: Array, upper: Array | None, exact: Array, subcluster: Array | None = None
) -> tuple[Groups, Array]:
    """A block's members as groups, in the order of any marks, and their flat places.

    Absent members are left out, but for one in each empty cluster.
    """
    present = lower > -FAR if upper is None else (lower > -FAR) | (upper < FAR)
    present[0] |= ~present.any(axis=0)
    cluster, member = np.nonzero(present.T)
    places, opens = member * lower.shape[1] + cluster, None
    if subcluster is not None:
        places = places[np.lexsort((subcluster.ravel()[places], cluster))]
        changes = (np.diff(subcluster.ravel()[places]) != 0) | (np.diff(cluster) != 0)
        opens = np.append(True, changes)
    ends = lower.take(places), None if upper is None else upper.take(places)
    return Groups(present.sum(axis=0), *ends, exact.take(places), opens), places


def as_block(box: Rectangle, places: Array, shape: tuple[int, ...]) -> Rectangle:
    """Lay the box of `flat_groups` out as its block."""
    d_ends = np.zeros((2, math.prod(shape)))
    d_ends[0, places] = box.d_lower
    if box.d_upper is not None:
        d_ends[1, places] = box.d_upper
    return Rectangle(
        box.value, d_ends[0].reshape(shape), d_ends[1].reshape(shape), box.d_params
    )


def _refuse_negative(theta: Array, sizes: Array) -> None:
    if (impossible := (theta < 0) & (sizes > 2)).any():
        raise ValueError(
            f"theta={theta[impossible][0]:.3g} means negative dependence, which the "
            "exchangeable Gaussian copula has for 2 members only, not "
            f"{sizes[impossible][0]}. Fit it to data that have such clusters too."
        )


@stored("Gaussian")
class Gaussian(Copula):
    """The members' normal scores are jointly normal, with the correlation theta."""

    name = "Gaussian"
    links = {"theta": CORRELATION}
    regression_link = CORRELATION
    ranges = {"theta": "-1 < theta < 1, where 0 is independence"}
    singular_at_origin = True

    def admits(self, name: str, value: float) -> bool:
        return -1 < value < 1

    def _terms(self, params: Params, rows: Hazards) -> Terms:
        (theta,) = params

        def box_of(lower: Array, upper: Array | None, exact: Array) -> Rectangle:
            if len(lower) == 2 and upper is None:
                return pair_box(lower, exact, theta)
            groups, places = flat_groups(lower, upper, exact)
            rho = np.broadcast_to(theta, lower.shape[1])
            _refuse_negative(rho, groups.sizes)
            return as_block(exchangeable_box(groups, rho), places, lower.shape)

        return normal_terms(rows, np.abs(theta), box_of)

    def _interval_terms(self, params: Params, rows: Hazards) -> Terms:
        return self.point_terms(params, rows)  # `_terms` reads widths too

    def pair_formulas(self, rows: Hazards) -> PairFormulas | None:
        if not is_moderate(rows.cumulative):
            return None
        groups = by_events(rows, pair_formula)
        return PairFormulas(groups, lambda theta: -0.9 < theta < 0.999)

    def _levels(self, params: Params, rows: Hazards) -> tuple[Array, Array, Array]:
        """For each cluster theta and the partial correlation, and the subclusters."""
        shape = rows.cumulative.shape
        theta = np.broadcast_to(params[0], shape[1])
        return theta, np.zeros(shape[1]), np.indices(shape)[0]

    def conditional_log_survival(
        self, params: Params, rows: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        theta, partial, subcluster = self._levels(params, rows)
        found = None
        if len(subcluster) > _FEW_MEMBERS and later.size and (theta >= 0).all():
            H, upper = rows.cumulative.copy(), None
            H[places] = np.maximum(H[places], SMALLEST_HAZARD)  # so none is left out
            if rows.increment is not None:
                ends = scores(H + np.minimum(rows.increment, FAR), event=True)[0]
                upper = np.where(has_upper_end(rows), ends, FAR)
            lower = scores(H, rows.event)[0]
            groups, kept = flat_groups(lower, upper, rows.event, subcluster)
            position = np.empty(H.shape, dtype=np.intp)
            position.flat[kept] = np.arange(len(kept))
            reached = scores(later, event=True)[0]
            found = nested_conditional(
                groups, theta, partial, position[places], reached
            )
        if found is None:
            return super().conditional_log_survival(params, rows, places, later)
        return np.where(later > rows.cumulative[places], found, 0.0)

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        (theta,), (n_members, n_rows) = params, shape
        _refuse_negative(np.broadcast_to(theta, n_rows), np.full(n_rows, n_members))
        # The mean of the draws and their deviations each take an eigenvalue.
        draws = rng.standard_normal(shape)
        mean = draws.mean(axis=0)
        along = np.sqrt(1 + (n_members - 1) * theta)
        return cumulative_hazard(along * mean + np.sqrt(1 - theta) * (draws - mean))

    def kendall_tau(self, params: Params) -> float:
        return tau_of(params[0])

    def spearman_rho(self, params: Params) -> float:
        return 6 / math.pi * np.arcsin(params[0] / 2)

    def boundary(self, name: str, params: Params, width: int) -> Boundary | None:
        boundary = super().boundary(name, params, width)
        if boundary is None or boundary.meaning != INDEPENDENCE:
            return boundary
        return boundary._replace(
            advice=" (theta=0): it finds no positive dependence in these data. Try "
            "structure='unstructured', which allows negative correlations between up "
            "to 10 members, or IndependenceCopula."
        )


@stored("PositiveGaussian")
class PositiveGaussian(Gaussian):
    """The family for more than two members, where covariates keep theta above 0."""

    regression_link = _POSITIVE_CORRELATION
