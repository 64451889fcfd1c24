"""A step function that is estimated with a copula, as the copula-graphic margin is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._combinations import MarginCan
from ..._storage.registry import stored
from ..._utils import Array
from .kaplan_meier import NonparametricMargin


@stored("GivenCurve")
@dataclass(frozen=True, eq=False)
class FixedCurve(NonparametricMargin):
    """A given step function. The fit that estimated it supplies its standard errors."""

    takes = MarginCan.TAKE_INTERVALS

    @classmethod
    def join(
        cls,
        strata: Sequence[tuple[Array, Array, Array, float]],
        names: tuple[str, ...] | None,
    ) -> FixedCurve:
        """From each stratum's knots, H after each, which are tied, and its last time.

        Without strata there is one of those, and `names` is None.
        """
        knots, curves, ties, ends = zip(*strata, strict=True)
        cumulative = np.concatenate([np.append(0.0, curve) for curve in curves])
        tied = np.concatenate([np.append(False, flags) for flags in ties])
        fields: dict[str, Any] = {"tied": tied}
        if names is not None:
            fields["knot_strata"] = np.repeat(np.arange(len(knots)), [*map(len, knots)])
            fields |= {"stratum_ends": np.array(ends), "stratum_names": names}
        return cls(None, np.concatenate(knots), cumulative, max(ends), **fields)
