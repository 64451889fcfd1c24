"""Rotations of a two-member copula, for any family.

    90 degrees: v - C(1 - u, v)     180 degrees: u + v - 1 + C(1 - u, 1 - v)
    270 degrees: u - C(u, 1 - v)

Kendall's tau changes its sign at 90 and 270 degrees. A mirrored member has the
cumulative hazard H* = -log(1 - exp(-H)). So l is the family's l at H*, plus
log|dH*/dH| = -H - log(1 - exp(-H)) for each mirrored event, and the score in theta is
the family's. Source: Brechmann and Schepsmeier (2013).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._data.hazards import HazardGradient, Hazards
from .._parameters import Link
from .._storage.registry import stored
from .._utils import Array
from .base import INDEPENDENCE, Boundary, Copula, TailDependence
from .likelihood_terms import Params, Shape, Terms, increments
from .numerics.log_scale import TINY, log1mexp, softplus

# The rows of a block whose survival u becomes 1 - u.
_FIRST = np.array([[True], [False]])
_MIRRORED = {90: _FIRST, 180: np.full((2, 1), True), 270: ~_FIRST}
# Doubles cannot hold the mirror image of a larger cumulative hazard. Past it, the
# likelihood is continued to fall as exp(-H).
_FAR_TAIL = 600.0


def rotated(copula: Copula, rotation: Any) -> Copula:
    """A family turned by 0, 90, 180 or 270 degrees."""
    if not isinstance(rotation, Real) or rotation not in (0, *_MIRRORED):
        raise ValueError(f"rotation must be 0, 90, 180 or 270; got {rotation!r}.")
    return Rotated(copula, int(float(rotation))) if rotation else copula


def _mirror(cumulative: Array) -> Array:
    """The cumulative hazard of 1 - u."""
    return -log1mexp(-cumulative)


@stored("Rotated")
@dataclass(eq=False)
class Rotated(Copula):
    """A family's pair with u turned into 1 - u, for one member or both.

    The mirror image of an interval is an interval, and right censoring becomes left
    censoring. So the family's own likelihood serves, and nothing is subtracted.
    """

    family: Copula
    rotation: int

    max_members = 2
    singular_at_origin = True

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.rotation}-degree {self.family.name}"

    @cached_property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return self.family.links

    @cached_property
    def ranges(self) -> dict[str, str]:  # type: ignore[override]
        return self.family.ranges

    @cached_property
    def regression_link(self) -> Link:  # type: ignore[override]
        return self.family.regression_link

    @property
    def sign(self) -> int:
        """What the rotation multiplies rank correlations by."""
        return 1 if self.rotation == 180 else -1

    def admits(self, name: str, value: float) -> bool:
        return self.family.admits(name, value)

    def _remedy(self, value: float | None) -> str:
        return self.family._remedy(value)

    def check_cluster_size(self, size: int) -> None:
        if size > 2:
            raise ValueError(
                f"rotation={self.rotation} needs exactly 2 members, but got {size:,}. "
                "Select two members, or use rotation=0."
            )
        super().check_cluster_size(size)

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        boundary = self.family.boundary(name, params, max_size)
        if boundary is None or boundary.meaning != INDEPENDENCE or self.sign > 0:
            return boundary
        value = params[list(self.links).index(name)]
        return boundary._replace(
            advice=f" ({name}={value:g}): it finds no negative dependence in these "
            "data. Try rotation=0 or rotation=180, or IndependenceCopula."
        )

    def _terms(self, params: Params, block: Hazards) -> Terms:
        mirrored, event = _MIRRORED[self.rotation], block.event
        lower = np.clip(block.cumulative, TINY, _FAR_TAIL)
        increment = increments(block)
        upper = np.where(event, lower, lower + increment)
        log_cdf, log_mass = log1mexp(-lower), log1mexp(-increment)
        # The image runs from the mirrored upper end, over log(F(upper) / F(lower)).
        log_growth = log_mass - lower - log_cdf
        open_ended = event | (block.cumulative == 0)
        image_increment = np.where(open_ended, np.inf, softplus(log_growth))
        image = Hazards(
            np.where(mirrored, _mirror(upper), block.cumulative),
            event,
            increment=np.where(mirrored, image_increment, increment),
        )
        terms = self.family.terms(params, image)
        d_start, d_image = terms.gradient.cumulative, terms.gradient.increment
        assert d_image is not None
        odds = np.exp(-upper) / -np.expm1(-upper)
        d_closed = np.where(open_ended, 0.0, d_image)
        shrink = np.exp(log_growth - softplus(log_growth))
        cdf = np.exp(log_cdf)
        d_lower = -d_start * odds - (d_closed * shrink + event) / cdf
        d_increment = np.where(event, 0.0, (d_closed - d_start) * odds)
        far = block.cumulative > _FAR_TAIL
        log_jacobian = event * (-lower - log_cdf) - far * (block.cumulative - lower)
        d_lower = np.where(far, -1.0, d_lower)
        gradient = HazardGradient(np.where(mirrored, d_lower, d_start))
        if block.increment is not None:
            d_increment = np.where(mirrored, d_increment, d_image)
            gradient = gradient._replace(increment=d_increment)
        value = terms.value + (mirrored * log_jacobian).sum(axis=0)
        return Terms(value, terms.d_params, gradient)

    point_terms = _interval_terms = _terms

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        draws = self.family.sample(params, shape, rng)
        return np.where(_MIRRORED[self.rotation], _mirror(draws), draws)

    def kendall_tau(self, params: Params) -> float:
        return self.sign * self.family.kendall_tau(params) + 0.0

    def spearman_rho(self, params: Params) -> float:
        return self.sign * self.family.spearman_rho(params) + 0.0

    def tail_dependence(self, params: Params) -> TailDependence:
        if self.sign < 0:
            return TailDependence(0.0, 0.0)
        return TailDependence(*reversed(self.family.tail_dependence(params)))
