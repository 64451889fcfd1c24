"""Hand a fitted model's questions to another object, where the copula is no family."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from inspect import getattr_static, isfunction
from typing import Any, TypeVar

from sklearn.base import BaseEstimator

from ..._inference.fit.result import NotAvailableError

_Class = TypeVar("_Class", bound=type)
_NEVER_DELEGATED = {"fit", "remove_data", *dir(BaseEstimator)}
# What scorers and diagnostics ask of a model of records.
_PRIVATE_QUESTIONS = {"_records", "_held_out", "_survival", "_whole_model"}


def delegating(kind: _Class) -> _Class:
    """Let an instance's `_delegate`, if it has one, answer for its public members."""
    for name in set(dir(kind)) - _NEVER_DELEGATED:
        member = getattr_static(kind, name)
        if name[0] == "_" and name not in _PRIVATE_QUESTIONS:
            continue
        if isfunction(member):
            setattr(kind, name, _delegated(member))
        elif isinstance(member, property) and member.fget and name.endswith("_"):
            setattr(kind, name, property(_delegated(member.fget)))
        elif isinstance(member, cached_property):
            lazy = cached_property(_delegated(member.func))
            lazy.__set_name__(kind, name)
            setattr(kind, name, lazy)
    return kind


def not_delegated(request: str, copula: Any) -> NotAvailableError:
    """The error for a question that only a family can answer."""
    return NotAvailableError(
        f"{request} needs a parametric copula, not {type(copula).__name__}. Use "
        "summary() to compare the groups, or ask the fitted estimator in copula_."
    )


def _delegated(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def ask(self: Any, *args: Any, **options: Any) -> Any:
        if self._delegate is None:
            return method(self, *args, **options)
        if not hasattr(self._delegate, method.__name__):
            # A private question names the user's request in its first argument.
            request = args[0] if method.__name__[0] == "_" else method.__name__
            raise not_delegated(request, self._delegate.copula)
        return getattr(self._delegate, method.__name__)(*args, **options)

    return ask
