"""Covariates under the exchangeable copula, whose two margins must stay equal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.outcomes import MarginData, Outcomes
from ..._margins.base import Margin
from ..._margins.collection import Margins
from ..._utils import Array
from .ties import pair_grid


def unlike(outcomes: Outcomes, among: Array) -> Array:
    """Which clusters have records in a mask whose covariates, strata or offsets differ.

    So do any that change with time, which are unknown once a member has failed.
    """
    differs = np.zeros(outcomes.n_clusters, dtype=bool)
    for field in (outcomes.covariates, outcomes.stratum, outcomes.offset):
        for values in () if field is None else np.atleast_2d(field):
            known = np.where(among, values, np.nan)
            low, high = (
                outcomes.reduce_by_cluster(f, known) for f in (np.fmin, np.fmax)
            )
            differs |= high - low > 1e-12 * np.fmax.reduce(np.abs(known), initial=0.0)
    if outcomes.path is not None:
        differs[outcomes.cluster[outcomes.path.record]] = True
    return differs


def require_alike(outcomes: Outcomes, among: Array | None = None) -> None:
    """Refuse new clusters to which the fitted copula does not extend."""
    among = np.ones(len(outcomes.time), dtype=bool) if among is None else among
    if (differs := unlike(outcomes, among)).any():
        raise ValueError(
            "Covariates, strata or offsets differ between the members, or change with "
            f"time, in {differs.sum():,} of the clusters. The exchangeable "
            "Marshall-Olkin copula puts common shocks at equal times only if the "
            "margins are equal. For such members, fit symmetric=False."
        )


class Clock(NamedTuple):
    """One member's margin, with its covariates in each of n clusters."""

    margin: Margin
    data: MarginData

    @classmethod
    def of(cls, margins: Margins, outcomes: Outcomes, member: int) -> Clock:
        """A cluster that lacks the member lends it the other's covariates."""
        index = pair_grid(outcomes).gather(np.arange(len(outcomes.time)), -1)
        records = np.where(index[member] < 0, index[1 - member], index[member])
        _, data = next(outcomes.by_margin(True, np.ones(len(outcomes.time), bool)))
        return cls(margins[member], data.take(records))

    @property
    def known(self) -> Array:
        """The clusters in which the member has its covariates."""
        if self.data.covariates is None:
            return np.ones(len(self.data.time), dtype=bool)
        return np.isnan(self.data.covariates).sum(axis=0) == 0

    def take(self, clusters: Array) -> Clock:
        return Clock(self.margin, self.data.take(clusters))

    def cumulative_hazard(self, times: Array) -> Array:
        """H at (n,) or (k, n) times."""
        table = self.margin.cumulative_hazard_table(self.data, np.atleast_2d(times).T)
        return table.T.reshape(times.shape)

    def inverse(self, cumulative: Array) -> Array:
        return self.margin.inverse_anywhere(cumulative, self.data.at(cumulative))
