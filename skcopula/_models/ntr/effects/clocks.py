"""The groups' fitted clocks, and draws that carry their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array
from ..process.posterior import END_OF_TIME, Baseline
from ..process.risk_table import RiskTable
from .likelihood import ScaledRecords, rescale
from .shrinkage import Shrinkage
from .spline import HazardSpline

EARLIEST = 1e-300
# Past a group's last time its clock is extrapolated. Draws multiply x beyond that by a
# log-normal factor, whose log has this standard deviation.
_EXTRAPOLATION_SD = 1.2
# With few events a log hazard is less certain below than above. This matches the 2.5%
# quantile of the log of a gamma variable.
_SKEW = 0.25


@stored(
    "GroupClocks",
    renamed={
        "shape": "spline",
        "shifts": "log_frailties",
        "stretches": "log_powers",
        "waves": "basis",
        "bend_offset": "coef_offset",
        "bend_root": "coef_root",
    },
)
@dataclass(frozen=True, eq=False)
class GroupClocks:
    """The fitted clocks Gamma_g(t) = G(p_g (x(t) + a_g))."""

    baseline: Baseline
    origin: float  # x is the log of the baseline, less this
    spline: HazardSpline
    effects: Array  # (groups, 2): the log frailty a, and the log power log p
    covariance: Array  # (groups, 2, 2), given the spline
    log_frailties: Shrinkage
    log_powers: Shrinkage
    basis: Array  # (nodes, terms)
    # The mean and the root covariance of a draw's change in the spline's coefficients.
    coef_offset: Array
    coef_root: Array
    response: Array  # (groups, 2, terms): the effects' derivatives in them
    last_x: Array  # (groups,): where each one's follow-up ends

    def x(self, times: Array) -> Array:
        """Times on the scale that the effects act on."""
        return log_baseline(self.baseline, times) - self.origin

    def cumulative_hazard(self, group: Array, times: Array) -> Array:
        """The clock of each element's group at its time. Both are flat."""
        values = self.spline.evaluate(rescale(self.effects[group], self.x(times)))[2]
        return np.where(times > 0, np.clip(values, EARLIEST, END_OF_TIME), 0.0)

    def log_hazard(self, group: Array, times: Array) -> Array:
        """The log of each clock's derivative: eta(u) + log p + log(gamma' / gamma)."""
        effects, x = self.effects[group], self.x(times)
        per_x = self.spline.evaluate(rescale(effects, x))[1] + effects[:, 1]
        return per_x + self.baseline.log_hazard(times) - (x + self.origin)

    def invert(self, group: Array, values: Array) -> Array:
        """The times at which the groups' clocks take these values."""
        log_frailty, log_power = self.effects[group].T
        u = self.spline.invert(np.maximum(values, EARLIEST))
        log_gamma = u / np.exp(log_power) - log_frailty + self.origin
        return self.baseline.inverse(np.exp(np.minimum(log_gamma, np.log(END_OF_TIME))))

    def draw(self, scale: Array, rng: np.random.Generator) -> Callable[..., Array]:
        """One draw for each `scale`, which multiplies its departure from the fit.

        The result gives the drawn clocks at flat groups and x, as (draws, elements).
        """
        n_draws, covariance = len(scale), self.covariance
        coef = rng.standard_normal((n_draws, len(self.coef_root))) @ self.coef_root
        coef += self.coef_offset
        frailty = self.log_frailties.redraw(n_draws, rng, _SKEW) - self.effects[:, 0]
        power = self.log_powers.redraw(n_draws, rng) - self.effects[:, 1]
        # The two are drawn independently. A regression restores their correlation.
        slope = covariance[:, 0, 1] / covariance[:, 0, 0]
        unexplained = 1 - slope * covariance[:, 0, 1] / covariance[:, 1, 1]
        moves = np.stack([frailty, slope * frailty + np.sqrt(unexplained) * power], -1)
        moves += np.tensordot(coef, self.response, (1, 2))
        log_hazard = self.spline.log_hazard + (scale[:, None] * coef) @ self.basis.T
        effects = self.effects + scale[:, None, None] * moves
        factor = np.exp(_EXTRAPOLATION_SD * rng.standard_normal(frailty.shape))
        splines = HazardSpline(self.spline.nodes, log_hazard)

        def cumulative_hazard(group: Array, x: Array) -> Array:
            x = x + (factor[:, group] - 1) * np.maximum(x - self.last_x[group], 0.0)
            return splines.evaluate(rescale(effects[:, group], x))[2]

        return cumulative_hazard


def scale_records(table: RiskTable, baseline: Baseline, origin: float) -> ScaledRecords:
    """Put the records on the scale x."""
    x = log_baseline(baseline, table.knots[:-1]) - origin
    delayed, entry = table.left_truncated
    return ScaledRecords(table, x[table.knot], delayed, x[entry])


def log_baseline(baseline: Baseline, times: Array) -> Array:
    """The log of a baseline, kept finite."""
    return np.log(np.maximum(baseline(times), EARLIEST))
