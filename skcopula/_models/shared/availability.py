"""Methods that a fitted model has only if it can answer them."""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper, wraps
from types import MethodType
from typing import Any, TypeVar, cast

from .predictor import Part

_Method = TypeVar("_Method", bound=Callable[..., Any])
# It takes an estimator and a method's name, and may raise NotAvailableError.
Check = Callable[[Any, str], None]


class _ConditionalMethod:
    def __init__(self, method: Callable[..., Any], check: Check) -> None:
        @wraps(method)
        def checked(estimator: Any, *args: Any, **options: Any) -> Any:
            check(estimator, method.__name__)
            return method(estimator, *args, **options)

        self.__func__, self._method, self._check = checked, method, check
        update_wrapper(self, method)  # type: ignore[arg-type]

    def __get__(self, estimator: Any, owner: type | None = None) -> Callable[..., Any]:
        if estimator is None:  # help(), the reference and subclasses read the class
            return self.__func__
        self._check(estimator, self.__func__.__name__)
        return MethodType(self._method, estimator)


def available_if(check: Check) -> Callable[[_Method], _Method]:
    """Hide a method from `hasattr` where the check raises NotAvailableError.

    scikit-learn's decorator of this name would put a bare AttributeError in place of
    that error, which gives the reason and the remedy.
    """

    def decorate(method: _Method) -> _Method:
        return cast("_Method", _ConditionalMethod(method, check))

    return decorate


def has(part: Part) -> Check:
    """Check that a model has a part. One that is not fitted yet may come to."""

    def check(estimator: Any, request: str) -> None:
        if "_cache" in vars(estimator):
            estimator._predictor.require(part, request)

    return check
