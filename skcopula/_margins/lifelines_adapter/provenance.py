"""How the estimates in a fitter were found, which decides what else it can say."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from ..._data.outcomes import MarginData
from ..._utils import Array
from ...exceptions import NotAvailableError
from ..nonparametric.kaplan_meier import has_intervals

ATTRIBUTE = "_provenance"
# A patched fitter keeps here the attributes that it had, or `ABSENT` for a new one.
REPLACED = "_replaced"
ABSENT = object()


class NotOfferedError(NotImplementedError, NotAvailableError):
    """A member of a fitter whose value would be wrong. `hasattr` finds it missing."""


@contextmanager
def explaining_removal(fitter: Any, name: str) -> Iterator[None]:
    """Say why a member fails, if that is for want of the records."""
    try:
        yield
    except AttributeError as error:
        if isinstance(error, NotOfferedError) or hasattr(fitter, "weights"):
            raise
        raise NotOfferedError(
            f"{name} is not in this fitter, which remove_data has left without its "
            "records. Ask before calling remove_data, or fit again."
        ) from error


class Provenance(NamedTuple):
    """A fitter holds this as a dict, so that a pickle names no class for it."""

    # Whether this is the fit that lifelines assumes: independent records, weights that
    # are counts, and estimates that maximise this fitter's own likelihood.
    stand_alone: bool = True
    dependent_censoring: bool = False  # whether a terminal event censors this member
    # Of Student's t, for each covariate by name, and for the other parameters.
    covariate_df: Mapping[str, float] = {}
    baseline_df: float = np.inf
    n_records: float | None = None  # counted with their frequencies
    n_fixed: int = 0  # parameters of the fitter that the margin does not estimate
    plain_records: bool = True  # equal weights, right censoring and no truncation
    intervals: bool = False
    sampling: bool = False  # whether the weights are sampling weights
    truncated: bool = False  # whether some record or episode starts after time 0
    episodes: bool = False  # whether the fitter holds a lifetime as several episodes
    offset: bool = False  # whether the model has one, which no fitter can hold
    inverse_information: Array | None = None  # of Cox's partial likelihood

    def of(self, data: MarginData) -> Provenance:
        """These facts, with those of one fitter's records."""
        weight, intervals = data.frequencies, has_intervals(data)
        truncated = data.entry is not None and bool(data.entry.any())
        return self._replace(
            n_records=float(weight.sum()),
            plain_records=not (intervals or truncated or np.ptp(weight) > 0),
            intervals=intervals,
            sampling=data.sampling,
            truncated=truncated,
            offset=data.offset is not None,
        )

    def stamp(self, fitter: Any) -> Any:
        """A copy of the fitter that holds this."""
        fitter = twin(fitter, type(fitter))
        vars(fitter)[ATTRIBUTE] = self._asdict() | {
            "covariate_df": dict(self.covariate_df)
        }
        return fitter


def provenance_of(fitter: Any) -> Provenance:
    """A fitter without one is a user's own, or lost its data in an older release."""
    if ATTRIBUTE in vars(fitter):
        return Provenance(**vars(fitter)[ATTRIBUTE])
    return Provenance(stand_alone=hasattr(fitter, "weights"))


def twin(fitter: Any, kind: type) -> Any:
    """A shallow copy of some class, whose stored methods do not hold the original."""
    copied: Any = object.__new__(kind)

    def moved(name: str, value: Any) -> Any:
        if name == REPLACED:
            return {key: moved(key, item) for key, item in value.items()}
        is_own = isinstance(value, MethodType) and value.__self__ is fitter
        return MethodType(value.__func__, copied) if is_own else value

    vars(copied).update({name: moved(name, v) for name, v in vars(fitter).items()})
    return copied


def stock_class(fitter: Any) -> Any:
    """The fitter's class, lifelines' or a user's, and never a subclass made here."""
    return vars(type(fitter)).get("_stock_class", type(fitter))


def remove_patches(fitter: Any) -> None:
    """Give a fitter back the attributes that it had before it was patched."""
    state = vars(fitter)
    for name, value in state.pop(REPLACED, {}).items():
        state.pop(name, None)
        if value is not ABSENT:
            state[name] = value
    fitter.__class__ = stock_class(fitter)


def stock(fitter: Any) -> Any:
    """A copy that answers as lifelines does. Its attributes may be set freely."""
    copied = twin(fitter, stock_class(fitter))
    remove_patches(copied)
    if "_model" in vars(copied):  # Cox's fitter hands its work to this one
        copied._model = copy.copy(copied._model)
    return copied
