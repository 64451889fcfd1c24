"""Apply the table in `members.py` to the fitters in `margins_`.

An object's attribute cannot replace a property, so a patched fitter is a copy whose
class is a subclass of lifelines', with the same name. It is made at the last moment: an
estimator's pickle holds stock fitters, and a fitter's own pickle holds one too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn, SupportsIndex

import lifelines
from lifelines.fitters.coxph_fitter import SemiParametricPHFitter

from ..._storage.registry import restore, stored, tag_of
from ..._storage.state import rewrite
from .members import CHECKED, REFIT, Refusal, treatments
from .params import is_fitter
from .provenance import ATTRIBUTE, NotOfferedError, stock_class, twin
from .released_patches import Patch

_PACKAGES = ("lifelines", __name__.partition(".")[0])
# A fit sets these, so a class does not show that its fitters will have them.
_SET_BY_FIT = ("log_likelihood_", "confidence_intervals_", "event_table")


@stored("PatchedFitter")
class _Patched:
    """The first base of every patched class."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return restore, (tag_of(_Patched),), {"fitter": unpatched(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = _patched_class(stock_class(state["fitter"]))
        vars(self).update(vars(state["fitter"]))

    def __getattr__(self, name: str) -> Any:
        # Python drops a property's AttributeError, and with it the reason, to ask this.
        with _explaining_removal(self, name):
            member = getattr(type(self), name, None)
            if isinstance(member, property):
                return member.__get__(self)
            if hasattr(parent := super(), "__getattr__"):
                return parent.__getattr__(name)
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")


@contextmanager
def _explaining_removal(fitter: Any, name: str) -> Iterator[None]:
    """Say why a member fails, if that is for want of the records."""
    try:
        yield
    except NotOfferedError:
        raise
    except AttributeError as error:
        state = vars(vars(fitter).get("_model", fitter))
        if "weights" in state or name not in treatments(type(fitter)):
            raise
        raise NotOfferedError(
            f"{name} is not in this fitter, which remove_data has left without its "
            "records. Ask before calling remove_data, or fit again."
        ) from error


def _refusing(name: str, reason: str) -> Any:
    def refuse(*args: Any, **options: Any) -> NoReturn:
        raise NotOfferedError(f"{name} is not offered. {reason}")

    refuse.__doc__ = f"Not offered. {reason}"
    return property(refuse) if name.endswith("_") else refuse


def _refitting(name: str) -> Callable[..., Any]:
    def refit(fitter: Any, *args: Any, **options: Any) -> Any:
        """Fit to other data as lifelines does, and forget the model."""
        fitter.__class__ = stock_class(fitter)
        for cached in (ATTRIBUTE, "_ll_null_", "_event_table", "_concordance_index_"):
            vars(fitter).pop(cached, None)
        return getattr(fitter, name)(*args, **options)

    return refit


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A method with the name under which a pickle of it alone will look it up."""

    def method(fitter: Any, *args: Any, **options: Any) -> Any:
        with _explaining_removal(fitter, name):
            return function(fitter, *args, **options)

    method.__name__, method.__doc__ = name, function.__doc__
    vars(method)["__wrapped__"] = function  # for its signature
    return method


@cache
def _patched_class(kind: type) -> type:
    namespace: dict[str, Any] = {"_stock_class": kind, "__doc__": kind.__doc__}
    owners = kind.__mro__
    if issubclass(kind, lifelines.CoxPHFitter):
        owners += SemiParametricPHFitter.__mro__
    for name, treatment in treatments(kind).items():
        owner = next((owner for owner in owners if name in vars(owner)), None)
        if treatment == CHECKED or (owner is None and name not in _SET_BY_FIT):
            continue
        if treatment == REFIT:
            treatment = _refitting(name)
        elif owner and owner.__module__.partition(".")[0] not in _PACKAGES:
            continue  # a user's subclass has its own
        elif isinstance(treatment, Refusal):
            treatment = _refusing(name, treatment.reason)
        namespace[name] = _named(name, treatment) if callable(treatment) else treatment
    return type(kind.__name__, (_Patched, kind), namespace)


def _as(fitter: Any, kind: type) -> Any:
    copied = twin(fitter, kind)
    for name, value in vars(fitter).items():
        if isinstance(value, Patch):
            del vars(copied)[name]
    return copied


def for_users(fitters: Any) -> Any:
    """Patch the fitters in lists and dicts. If all are patched, nothing is copied."""

    def patch(fitter: Any, _: Any) -> Any:
        if not is_fitter(fitter) or isinstance(fitter, _Patched):
            return fitter
        return _as(fitter, _patched_class(stock_class(fitter)))

    return rewrite(fitters, patch)


def unpatched(fitters: Any) -> Any:
    """A fitter, or a list of them, without what `for_users` adds."""

    def unpatch(fitter: Any, _: Any) -> Any:
        parts = [fitter, *getattr(fitter, "__dict__", {}).values()]
        if is_fitter(fitter) and any(isinstance(p, _Patched | Patch) for p in parts):
            return _as(fitter, stock_class(fitter))
        return fitter

    return rewrite(fitters, unpatch)
