"""The patched methods that pickles of `margins_` from release 0.2.0 hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from lifelines.utils import CensoringType

from ..._filters import local_filters
from ..._storage.registry import PickledByTag, stored
from ..._utils import Array
from .record_methods import mean_loss


class Patch(PickledByTag):
    """What takes a method's place."""


@stored("_Unavailable")
@dataclass(frozen=True, eq=False)
class _Unavailable(Patch):
    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError(self.reason)


@stored("_Explained")
@dataclass(frozen=True, eq=False)
class _Explained(Patch):
    """A curve's method, with a reason if lifelines has none."""

    fitter: Any
    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return getattr(type(self.fitter), self.name)(self.fitter, *args, **kwargs)
        except NotImplementedError as error:
            raise NotImplementedError(
                str(error)
                or f"lifelines has no {self.name} for a {type(self.fitter).__name__}, "
                "whose curve is a step function. Its predict gives that curve, and "
                "the model's predict_survival the survival. For a hazard or a density, "
                "use margins='spline'."
            ) from None


@stored("_OnArrays")
@dataclass(frozen=True, eq=False)
class _OnArrays(Patch):
    """A derivative in time, which autograd takes as 0 if the times are a list."""

    formula: Any  # a fitter of the same kind
    name: str

    def __call__(self, params: Any, times: Any) -> Any:
        return getattr(self.formula, self.name)(params, np.asarray(times, dtype=float))


@stored("_OnRecords")
@dataclass(frozen=True, eq=False)
class _OnRecords(Patch):
    """A method that reads a table of records, under the column names of the fit."""

    fitter: Any
    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        fitter = self.fitter
        owner = fitter if hasattr(type(fitter), self.name) else fitter._model
        try:
            with local_filters():  # lifelines' residuals would turn a warning off
                return getattr(type(owner), self.name)(owner, *args, **kwargs)
        except KeyError as error:
            ends = ["duration_col"]
            if CensoringType.is_interval_censoring(fitter):
                ends = ["lower_bound_col", "upper_bound_col"]
            roles = [*ends, "event_col", "weights_col", "entry_col", "strata"]
            columns = [name for role in roles if (name := getattr(fitter, role, None))]
            raise KeyError(
                f"{self.name} did not find {error}. It reads one record per member, "
                f"with the covariates and the columns {columns}. Rename yours so."
            ) from error


@stored("_MeanLoss")
@dataclass(frozen=True, eq=False)
class _MeanLoss(Patch):
    """What a regression fitter's `score` calls, with its parameters in their order."""

    fitter: Any

    def __call__(self, values: Array, times: tuple[Any, Any], *data: Any) -> float:
        return mean_loss(self.fitter, values, times, *data)
