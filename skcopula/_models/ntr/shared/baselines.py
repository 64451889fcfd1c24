"""The baseline cumulative hazard gamma(t), fitted to all the groups or to each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._data.outcomes import MarginData, Outcomes
from ...._margins.collection import Margins
from ...._margins.registry import fit_margins
from ...._storage.registry import stored
from ...._utils import Array
from ..process.kernel import Coupling
from ..process.posterior import END_OF_TIME, Baseline, LinearBaseline, Posterior
from ..process.risk_table import RiskTable

# With fewer distinct event times, a group's own baseline would be mostly noise.
_FEWEST_EVENT_TIMES = 3


@stored("FittedBaseline")
@dataclass(frozen=True, eq=False)
class FittedBaseline:
    """A fitted margin's cumulative hazard."""

    margins: Margins

    def __call__(self, times: Array) -> Array:
        return np.minimum(self.margins.member_cumulative_hazard(0, times), END_OF_TIME)

    def log_hazard(self, times: Array) -> Array:
        data = MarginData(times, np.ones(len(times), dtype=bool), None, None)
        return self.margins[0].likelihood_terms(data)[1] if len(times) else times

    def inverse(self, cumulative: Array) -> Array:
        return self.margins.member_inverse(0, cumulative)


def is_linear(spec: Any) -> bool:
    """Whether a `baseline` argument asks for gamma(t) = t."""
    return isinstance(spec, str) and spec == "linear"


def _fit(spec: Any, table: RiskTable, count: Array) -> FittedBaseline:
    entry = None if table.entry is None else table.entry_time
    time, event, weight = table.time[:, None], table.event[:, None], count.astype(float)
    records = Outcomes.from_rows(time, event, ("baseline",), weight=weight, entry=entry)
    return FittedBaseline(fit_margins(spec, records, shared=True))


def pooled_baseline(spec: Any, table: RiskTable) -> Baseline:
    """Fit one baseline to all the groups."""
    if is_linear(spec):
        return LinearBaseline()
    try:
        baseline = _fit(spec, table, table.count)
    except ValueError as error:
        raise ValueError(
            f"baseline={spec!r} cannot be fitted to the pooled groups "
            f"({table.count.sum()} sample(s)). Pass another, or baseline='linear', "
            f"which needs no fit. The cause: {error}"
        ) from None
    if not baseline.margins.has_density:
        raise ValueError(
            f"baseline={spec!r} is a step function, but the baseline must be smooth: "
            "the model adds the steps itself. Pass a parametric one, such as 'weibull'."
        )
    return baseline


def baseline_or(
    fallback: Baseline, spec: Any, table: RiskTable, count: Array
) -> Baseline:
    """Fit a baseline to the records weighted by `count`; `fallback` if too few."""
    n_event_times = np.count_nonzero(np.bincount(table.knot, count * table.event))
    if is_linear(spec) or n_event_times < _FEWEST_EVENT_TIMES:
        return fallback
    try:
        return _fit(spec, table, count)
    except ValueError:
        return fallback


def make_processes(
    table: RiskTable,
    spec: Any,
    pooled: Baseline,
    coupling: Coupling,
    count: Array | None = None,
) -> tuple[Posterior, ...]:
    """One process for all the groups, or at theta = 0 one for each.

    `count` weighs the records in the groups' separate baselines, and nowhere else.
    """
    if coupling.value > 0 or table.n_groups == 1:
        return (Posterior(table, pooled, coupling),)
    count, processes = table.count if count is None else count, []
    for group in range(table.n_groups):
        alone = table.alone(group)
        baseline = baseline_or(pooled, spec, alone, count[table.records_of(group)])
        processes.append(Posterior(alone, baseline, coupling))
    return tuple(processes)
