"""A step margin whose curve was found together with a copula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.outcomes import MarginData
from ..._storage.registry import stored
from ..._utils import Array
from ..base import Margin
from ..lifelines_adapter import nonparametric as step_fitters
from .kaplan_meier import NonparametricMargin
from .risk_sets import PRODUCT


def is_kaplan_meier(margin: Margin) -> bool:
    """Whether a margin is Kaplan-Meier's curve, and no other kind of steps."""
    return (
        type(margin) is NonparametricMargin
        and step_fitters.is_stock(margin.fitter)
        and step_fitters.rule_of(margin.fitter) == PRODUCT
    )


@stored("GivenCurve")
@dataclass(frozen=True, eq=False)
class FixedCurve(NonparametricMargin):
    """Its errors are the affair of the fit that found it."""

    @classmethod
    def join(
        cls,
        strata: Sequence[tuple[Array, Array, Array, float]],
        names: tuple[str, ...] | None,
    ) -> FixedCurve:
        """From each stratum's knots, H after each, which are tied, and its last time.

        Without strata there is one of those, and `names` is None.
        """
        knots, levels, tied, ends = zip(*strata, strict=True)
        fields: dict[str, Any] = {
            "tied": np.concatenate([np.append(False, own) for own in tied])
        }
        if names is not None:
            fields["knot_strata"] = np.repeat(np.arange(len(knots)), [*map(len, knots)])
            fields |= {"stratum_ends": np.array(ends), "stratum_names": names}
        all_levels = np.concatenate([np.append(0.0, own) for own in levels])
        return cls(None, np.concatenate(knots), all_levels, max(ends), **fields)

    def _stratum_fitter(self, stratum: int, data: MarginData) -> Any:
        # Greenwood's limits would be wrong for this curve, so the fitter has none.
        endless = data._replace(upper=np.full(len(data.time), np.inf))
        return step_fitters.holding_turnbull(None, endless, *self._curve(stratum))
