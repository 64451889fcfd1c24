"""Rotations of a two-member copula, for any family."""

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
from .likelihood_terms import Params, Terms, has_upper_end
from .numerics.log_scale import TINY, log1mexp, softplus

# The members whose survival u becomes 1 - u.
_MIRRORED = {90: (True, False), 180: (True, True), 270: (False, True)}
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
    """The law of a family's pair with u turned into 1 - u, for one member or both.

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
    def mirrored(self) -> Array:
        """Which rows of a block are mirrored."""
        return np.array(_MIRRORED[self.rotation])[:, None]

    @property
    def sign(self) -> int:
        """What the rotation multiplies rank correlations by."""
        return 1 if self.rotation == 180 else -1

    def admits(self, name: str, value: float) -> bool:
        return self.family.admits(name, value)

    def _remedy(self, value: float | None) -> str:
        return self.family._remedy(value)

    def check_cluster_size(self, width: int) -> None:
        if width > 2:
            raise ValueError(
                f"rotation={self.rotation} needs exactly 2 members, but got {width:,}. "
                "Select two members, or use rotation=0."
            )
        super().check_cluster_size(width)

    def boundary(self, name: str, params: Params, width: int) -> Boundary | None:
        boundary = self.family.boundary(name, params, width)
        if boundary is None or boundary.meaning != INDEPENDENCE or self.sign > 0:
            return boundary
        value = params[list(self.links).index(name)]
        return boundary._replace(
            advice=f" ({name}={value:g}): it finds no negative dependence in these "
            "data. Try rotation=0 or rotation=180, or IndependenceCopula."
        )

    def point_terms(self, params: Params, rows: Hazards) -> Terms:
        return self._terms(params, rows)

    def _interval_terms(self, params: Params, rows: Hazards) -> Terms:
        return self._terms(params, rows)

    def _terms(self, params: Params, rows: Hazards) -> Terms:
        mirrored, event = self.mirrored, rows.event
        lower = np.clip(rows.cumulative, TINY, _FAR_TAIL)
        given = np.inf if rows.increment is None else np.maximum(rows.increment, TINY)
        width = np.where(has_upper_end(rows), given, np.inf)
        upper = np.where(event, lower, lower + width)
        log_cdf, log_mass = log1mexp(-lower), log1mexp(-width)
        # The image runs from the mirrored upper end, over log(F(upper) / F(lower)).
        log_growth = log_mass - lower - log_cdf
        open_ended = event | (rows.cumulative == 0)
        image_width = np.where(open_ended, np.inf, softplus(log_growth))
        image = Hazards(
            np.where(mirrored, _mirror(upper), rows.cumulative),
            event,
            increment=np.where(mirrored, image_width, width),
        )
        terms = self.family.terms(params, image)
        d_start, d_length = terms.gradient.cumulative, terms.gradient.increment
        assert d_length is not None
        odds = np.exp(-upper) / -np.expm1(-upper)
        d_length_mirrored = np.where(open_ended, 0.0, d_length)
        shrink = np.exp(log_growth - softplus(log_growth))
        cdf = np.exp(log_cdf)
        d_lower = -d_start * odds - (d_length_mirrored * shrink + event) / cdf
        d_width = np.where(event, 0.0, (d_length_mirrored - d_start) * odds)
        far = rows.cumulative > _FAR_TAIL
        log_jacobian = event * (-lower - log_cdf) - far * (rows.cumulative - lower)
        slopes = HazardGradient(
            np.where(mirrored, np.where(far, -1.0, d_lower), d_start)
        )
        if rows.increment is not None:
            slopes = slopes._replace(increment=np.where(mirrored, d_width, d_length))
        value = terms.value + (mirrored * log_jacobian).sum(axis=0)
        return Terms(value, terms.d_params, slopes)

    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        draws = self.family.sample(params, shape, rng)
        return np.where(self.mirrored, _mirror(draws), draws)

    def kendall_tau(self, params: Params) -> float:
        return self.sign * self.family.kendall_tau(params) + 0.0

    def spearman_rho(self, params: Params) -> float:
        return self.sign * self.family.spearman_rho(params) + 0.0

    def tail_dependence(self, params: Params) -> TailDependence:
        if self.sign < 0:
            return TailDependence(0.0, 0.0)
        return TailDependence(*reversed(self.family.tail_dependence(params)))
