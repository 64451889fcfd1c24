"""The difference or the ratio of two distributions of one fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._inference.lifetimes.intervals import Comparison
from ..._inference.lifetimes.summaries import Summary
from ..._utils import Array
from ..shared.predictor import Answer, Prediction, map_answer
from .lifetime import LifetimeDistribution
from .summarised import Summarised

_KINDS = ("difference", "ratio")


class Contrast(Summarised):
    """What `contrast` returns: each summary of one distribution against the other's."""

    def __init__(
        self, a: LifetimeDistribution, b: LifetimeDistribution, kind: str
    ) -> None:
        self._pair, self._kind = (a, b), kind
        labelled = b if len(b) > len(a) or a._is_single else a
        self._index, self._is_single = labelled._index, labelled._is_single
        self._coding = a._coding

    def __len__(self) -> int:
        return max(map(len, self._pair))

    def __repr__(self) -> str:
        a, b = (side._describe() for side in self._pair)
        return f"<Contrast: the {self._kind} of ({a}) and ({b})>"

    def _answer(
        self, kind: type[Summary], arguments: Array, level: float | None, errors: str
    ) -> Answer:
        a, b = self._pair
        rows = np.array(np.broadcast_arrays(a._distinct[1], b._distinct[1]))
        (of_a, of_b), back = np.unique(rows, axis=1, return_inverse=True)
        pair = a._summary(kind, arguments), b._summary(kind, arguments)
        comparison = Comparison(pair, (of_a, of_b), self._kind == "ratio")
        comparison.check()
        answer: Answer = comparison.value
        if level is not None:
            ends = comparison.interval(a._fitted, level, errors)
            answer = Prediction(comparison.value, *ends)
        return map_answer(lambda values: values[back.ravel()], answer)

    def _axis(self) -> tuple[str, float]:
        if self._kind == "ratio":
            return "Ratio of survival", 1.0
        return "Difference in survival", 0.0

    def _row_names(self) -> list[str]:
        sides = [
            ["average"] if side._is_average else side._row_names()
            for side in self._pair
        ]
        sign = "/" if self._kind == "ratio" else "\N{MINUS SIGN}"
        pairs = zip(*np.broadcast_arrays(*sides), strict=True)
        return [str(a) if a == b else f"{a} {sign} {b}" for a, b in pairs]

    def _outline(self) -> tuple[Array, bool, int]:
        times, steps, sizes = zip(
            *(side._outline() for side in self._pair), strict=True
        )
        # Steps end where either's follow-up does.
        end = (min if any(steps) else max)(each[-1] for each in times)
        grid = np.union1d(*times)
        grid = grid[grid <= end]
        if self._kind == "ratio":
            divisor = self._pair[1]
            curves = divisor._distinct[0].survival(divisor._fitted.model, grid)
            grid = grid[(curves > 0).all(axis=0)]
        return grid, all(steps), sum(sizes)


def _is_reordered(first: pd.Index | None, second: pd.Index | None) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return not first.equals(second) and set(first) == set(second)


def contrast(
    a: LifetimeDistribution, b: LifetimeDistribution, kind: str = "difference"
) -> Contrast:
    """Compare two lifetime distributions of one fitted model.

    Parameters
    ----------
    a, b : LifetimeDistribution
        From `predict_distribution`, or averages of such. Their rows are matched by
        position, and one row may be set against many. The result has the row labels of
        `a`, or those of the many.
    kind : {"difference", "ratio"}, default="difference"
        Whether a summary is that of `a` less that of `b`, or divided by it.

    Returns
    -------
    Contrast
        It has the `survival`, `quantile`, `mean` and `plot` of a distribution.

    Notes
    -----
    The intervals allow for the fit that both share. Those of averages also count the
    sampling of the covariates, as `LifetimeDistribution.average` says. A cluster that
    is in both tables counts once. It is known by its label or, in a table without
    clusters, by the label of its row.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, contrast
    >>> from skcopula.datasets import load_retinopathy
    >>> records = load_retinopathy().frame
    >>> records = records.rename(columns={"futime": "time", "status": "event"})
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(), "trt + risk", cluster="id"
    ... ).fit(records)
    >>> treated, control = (
    ...     model.predict_distribution(records.assign(trt=arm)).average()
    ...     for arm in (1, 0)
    ... )
    >>> gain = contrast(treated, control).mean(horizon=60, level=0.95)
    >>> [round(months, 1) for months in gain]
    [10.4, 6.7, 14.0]
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind={kind!r} is not known. Use one of {[*_KINDS]}.")
    for side in a, b:
        if not isinstance(side, LifetimeDistribution):
            raise ValueError(
                "contrast compares two results of predict_distribution, or their "
                f"averages; got {type(side).__name__}."
            )
    if a._fitted.model != b._fitted.model:
        raise ValueError(
            "These distributions come from different fits, whose estimates may or may "
            "not be independent. Fit one model to all the records, with the group "
            "as a covariate or a stratum, and ask it for both."
        )
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise ValueError(
            f"The distributions have {len(a):,} and {len(b):,} rows. Pass equally "
            "many, or one against many, or compare their average()."
        )
    if _is_reordered(a._index, b._index):
        raise ValueError(
            "The distributions have the same labels in different orders, and rows are "
            "matched by position. Put both tables in one order."
        )
    return Contrast(a, b, kind)
