"""Apply the table in `members.py` to the fitters in `margins_`.

A patched fitter is a copy of the same class, whose methods are its own attributes. It
is made at the last moment: an estimator's pickle holds stock fitters, and a fitter's
own pickle holds one too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from types import MethodType
from typing import Any, NoReturn, SupportsIndex

import lifelines
from lifelines.fitters.coxph_fitter import SemiParametricPHFitter

from ..._storage.registry import PickledByTag, stored
from ..._storage.state import rewrite
from .inference_methods import log_likelihood
from .members import NEED_THE_OFFSET, NO_OFFSET, REFIT, Refusal, treatments
from .params import is_fitter
from .property_hooks import hooks
from .provenance import (
    ABSENT,
    ATTRIBUTE,
    REPLACED,
    explaining_removal,
    provenance_of,
    remove_patches,
    stock,
    stock_class,
    twin,
)
from .released_patches import Patch

_PACKAGES = ("lifelines", __name__.partition(".")[0])


@stored("PatchedFitter")
class _Patcher(PickledByTag):
    """What a pickle or a copy calls with the stock fitter."""

    def __call__(self, fitter: Any) -> Any:
        return for_users(fitter)


def _reduce(fitter: Any, protocol: SupportsIndex) -> Any:
    return _Patcher(), (unpatched(fitter),)


def _refusing(name: str, refusal: Refusal) -> Callable[..., Any]:
    def refuse(*args: Any, **options: Any) -> NoReturn:
        raise refusal.error(name)

    refuse.__doc__ = f"Not offered. {refusal.reason}"
    return refuse


def _refitting(name: str) -> Callable[..., Any]:
    def refit(fitter: Any, *args: Any, **options: Any) -> Any:
        """Fit to other data as lifelines does, and forget the model."""
        remove_patches(fitter)
        for cached in (ATTRIBUTE, "_ll_null_", "_event_table", "_concordance_index_"):
            vars(fitter).pop(cached, None)
        return getattr(fitter, name)(*args, **options)

    return refit


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A method with the name under which a pickle of it alone will look it up."""

    def method(fitter: Any, *args: Any, **options: Any) -> Any:
        with explaining_removal(fitter, name):
            return function(fitter, *args, **options)

    method.__name__, method.__doc__ = name, function.__doc__
    vars(method)["__wrapped__"] = function  # for its signature
    return method


@cache
def _methods(kind: type, offset: bool) -> dict[str, Callable[..., Any]]:
    """The table's methods, for one class of fitter."""
    methods: dict[str, Callable[..., Any]] = {"__reduce_ex__": _reduce}
    owners = kind.__mro__
    if issubclass(kind, lifelines.CoxPHFitter):
        owners += SemiParametricPHFitter.__mro__
    for name, treatment in treatments(kind).items():
        owner = next((owner for owner in owners if name in vars(owner)), None)
        if owner is None or isinstance(vars(owner)[name], property):
            continue
        if offset and name in NEED_THE_OFFSET.split():
            treatment = _refusing(name, NO_OFFSET)
        elif treatment == REFIT:
            treatment = _refitting(name)
        elif owner.__module__.partition(".")[0] not in _PACKAGES:
            continue  # a user's subclass has its own
        elif isinstance(treatment, Refusal):
            treatment = _refusing(name, treatment)
        if callable(treatment):
            methods[name] = _named(name, treatment)
    return methods


@cache
def _without_likelihood(kind: type) -> type:
    """lifelines stores `log_likelihood_`, so only a subclass can refuse it."""
    members = {"_stock_class": kind, "log_likelihood_": property(log_likelihood)}
    return type(kind.__name__, (kind,), members | {"__doc__": kind.__doc__})


def _patched(fitter: Any) -> Any:
    fitter = twin(unpatched(fitter), type(fitter))
    state, kind = vars(fitter), stock_class(fitter)
    methods = _methods(kind, provenance_of(fitter).offset).items()
    patches = hooks(fitter) | {name: MethodType(f, fitter) for name, f in methods}
    replaced = {name: state.pop(name, ABSENT) for name in patches}
    state |= {name: patch for name, patch in patches.items() if patch is not ABSENT}
    state[REPLACED] = replaced
    if "log_likelihood_" in state and provenance_of(fitter).dependent_censoring:
        fitter.__class__ = _without_likelihood(kind)
    return fitter


def for_users(fitters: Any) -> Any:
    """Patch the fitters in lists and dicts. If all are patched, nothing is copied."""

    def patch(fitter: Any, _: Any) -> Any:
        is_stock = is_fitter(fitter) and REPLACED not in vars(fitter)
        return _patched(fitter) if is_stock else fitter

    return rewrite(fitters, patch)


def unpatched(fitters: Any) -> Any:
    """A fitter, or a list of them, without what `for_users` adds."""

    def unpatch(fitter: Any, _: Any) -> Any:
        if not is_fitter(fitter):
            return fitter
        released = [name for name, v in vars(fitter).items() if isinstance(v, Patch)]
        if released or REPLACED in vars(fitter):
            fitter = stock(fitter)
        for name in released:
            delattr(fitter, name)
        return fitter

    return rewrite(fitters, unpatch)
