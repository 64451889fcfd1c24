"""Fit the groups' clocks to records that have relative hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from ...._storage.registry import stored
from ...._utils import Array, take, warn
from ....exceptions import DataWarning
from ..process.posterior import END_OF_TIME, Baseline
from ..process.risk_table import RiskTable
from .clocks import GroupClocks, log_baseline, scale_records
from .fit_clocks import fit_clocks

# A log relative hazard is outlying this far above the upper quartile, and above Tukey's
# outer fence. It is contradicted if its record outlived so many expected events.
_OUTLYING, _MOST_EXPECTED = 3.0, 30.0
CHECK_OUTLIERS = "Check it for a code of missing values, or if it is skewed take logs."


@stored("PoweredBaseline")
@dataclass(frozen=True, eq=False)
class PoweredBaseline:
    """gamma(t) ** power."""

    baseline: Baseline
    power: float

    def __call__(self, times: Array) -> Array:
        largest = END_OF_TIME ** min(1 / self.power, 1.0)
        return np.minimum(self.baseline(times), largest) ** self.power

    def log_hazard(self, times: Array) -> Array:
        log_slope = (self.power - 1) * log_baseline(self.baseline, times)
        return np.log(self.power) + log_slope + self.baseline.log_hazard(times)

    def inverse(self, cumulative: Array) -> Array:
        largest = END_OF_TIME ** min(self.power, 1.0)
        return self.baseline.inverse(
            np.minimum(cumulative, largest) ** (1 / self.power)
        )


def _best_power(table: RiskTable, baseline: Baseline) -> float:
    """The maximum likelihood p of the cumulative hazards c r gamma(t) ** p.

    With x = log gamma and D events, the profile log-likelihood over D is

        log p + p (the events' mean x) - log sum r (exp(p x) - exp(p x at entry)).
    """
    _, x, delayed, entry_x = scale_records(table, baseline, 0.0)
    middle = np.average(x, weights=table.count * table.event)

    def loss(log_power: float) -> float:
        power, weight = np.exp(log_power), table.weight.astype(float)
        weight[delayed] *= -np.expm1(power * (entry_x - x[delayed]))
        return logsumexp(power * (x - middle), b=weight) - log_power

    best = minimize_scalar(loss, bounds=(-3, 3), method="bounded")
    return float(np.exp(best.x))


def _fit(table: RiskTable, pooled: Baseline) -> GroupClocks:
    # The pooled hazard rises more slowly than any member's, as the frail fail first.
    power = _best_power(table, pooled) / _best_power(replace(table, risk=None), pooled)
    return fit_clocks(table, PoweredBaseline(pooled, power))


def fit_adjusted_clocks(table: RiskTable, pooled: Baseline, term: str) -> GroupClocks:
    """Fit the clocks. `term` does the most for the highest relative hazard.

    The partial likelihood is blind to a record that fails first, however high its
    relative hazard. A smooth clock is not, and must bend to let it live that long.
    """
    log_risk = np.log(table.relative_hazard)
    lower, upper = np.quantile(log_risk, [0.25, 0.75])
    outlying = log_risk > upper + max(3 * (upper - lower), _OUTLYING)
    if outlying.any() and table.event[~outlying].any():
        names = "group", "knot", "event", "count", "entry", "risk"
        others = {name: take(getattr(table, name), ~outlying) for name in names}
        clocks = _fit(replace(table, **others), pooled)
        end = clocks.cumulative_hazard(table.group, table.time)
        start = clocks.cumulative_hazard(table.group, table.entry_time)
        expected = (table.relative_hazard * (end - start))[outlying].max()
        if expected > _MOST_EXPECTED:
            warn(
                f"An outlying value of {term!r} gives a record such a hazard that, by "
                f"the other records, it outlived {expected:,.0f} expected events. It "
                f"bends the groups' curves. {CHECK_OUTLIERS}",
                DataWarning,
            )
    return _fit(table, pooled)
