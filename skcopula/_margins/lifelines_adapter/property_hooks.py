"""Make lifelines' properties give the answers in `members.py`.

An object's attribute cannot replace a property, and users count on lifelines' exact
classes. So a property is reached through a private method or a value that it reads.
Such a value acts as the plain one, and is pickled as it, except towards that property.
"""

from __future__ import annotations

import sys
from types import MethodType
from typing import Any, SupportsIndex

import lifelines
import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter, ParametricUnivariateFitter
from lifelines.fitters.coxph_fitter import SemiParametricPHFitter

from .inference_methods import summary, widened
from .members import Refusal, treatments
from .provenance import (
    ABSENT,
    REPLACED,
    NotOfferedError,
    explaining_removal,
    provenance_of,
    stock,
    stock_class,
)
from .record_methods import concordance_refusal


def answer(fitter: Any, name: str) -> Any:
    """The value that the table gives to a property."""
    treatment = treatments(stock_class(fitter))[name]
    if isinstance(treatment, Refusal):
        raise treatment.error(name)
    with explaining_removal(fitter, name):
        return treatment.fget(fitter)


def _reader(*names: str) -> Any:
    """The frame that called a hook, if it is one of these of a patched fitter."""
    frame = sys._getframe(2)
    is_named = frame.f_code.co_name in names
    if is_named and frame.f_globals["__name__"].startswith("lifelines."):
        return frame if REPLACED in vars(frame.f_locals["self"]) else None
    return None


def _answer_to(frame: Any) -> Any:
    return answer(frame.f_locals["self"], frame.f_code.co_name)


class _Result:
    """An operand that decides the result of a property's last sum or difference."""

    __pandas_priority__ = 5000  # above a table's

    def __init__(self, value: Any):
        self.value = value

    def __add__(self, other: Any) -> Any:
        return self.value

    __rsub__ = __add__


class _LogLikelihood(np.float64):
    """`AIC_` and `BIC_` are -2 times this, plus a penalty."""

    def __rmul__(self, other: Any) -> Any:
        if frame := _reader("AIC_", "BIC_"):
            return _Result(_answer_to(frame))
        return super().__rmul__(other)


class _Ages(np.ndarray):
    """`conditional_time_to_event_` subtracts a column of these from its table."""

    __array_priority__ = -1.0

    def __getitem__(self, key: Any) -> Any:
        if frame := _reader("conditional_time_to_event_"):
            return _Result(_answer_to(frame))
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, *args: Any) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return np.array, (np.asarray(self),)


class _WeibullParams(pd.Series):
    """`hazard_ratios_` is the exponential of these, with their index."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **how: Any) -> Any:
        if frame := _reader("hazard_ratios_"):
            return _answer_to(frame)
        return super().__array_ufunc__(ufunc, method, *inputs, **how)

    def __getattribute__(self, name: str) -> Any:
        if name == "index" and (frame := _reader("hazard_ratios_")):
            return _answer_to(frame).index
        return super().__getattribute__(name)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return pd.Series, (pd.Series(self),)


class _NoRanks:
    """`concordance_index_` makes an array of this."""

    def __init__(self, reason: str):
        self.reason = reason

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise NotOfferedError(self.reason)


def _compute_p_values(fitter: Any) -> Any:
    """`summary` asks for these last, so the columns before them are corrected too."""
    table = summary(fitter)
    if frame := _reader("summary"):
        begun = frame.f_locals["df"]
        begun[begun.columns] = table[begun.columns]
    return table["p"].to_numpy()


def _compute_confidence_bounds_of_transform(fitter: Any, *args: Any) -> Any:
    transform, *others = args
    if getattr(transform, "__self__", None) is fitter:
        transform = MethodType(transform.__func__, stock(fitter))
    return widened(fitter)._compute_confidence_bounds_of_transform(transform, *others)


class _CoxModel(SemiParametricPHFitter):
    """A CoxPHFitter asks its inner model for whatever it lacks."""

    def __init__(self, fitter: Any):
        self._parts = fitter, fitter._model

    def __getattribute__(self, name: str) -> Any:
        fitter, inner = super().__getattribute__("_parts")
        if isinstance(treatments(stock_class(fitter)).get(name), property | Refusal):
            return answer(fitter, name)
        return getattr(inner, name)


class _CoxName(str):
    """A CoxPHFitter drops its inner model's refusal, and writes one with this name."""

    __slots__ = ()

    def __str__(self) -> str:
        if frame := _reader("__getattr__"):
            try:
                getattr(frame.f_locals["self"]._model, frame.f_locals["attr"])
            except NotOfferedError:
                raise
            except AttributeError:
                pass
        return super().__str__()


def hooks(fitter: Any) -> dict[str, Any]:
    """The attributes to give to a fitter that is still a stock one."""
    state, facts = vars(fitter), provenance_of(fitter)
    if isinstance(fitter, lifelines.CoxPHFitter):
        name = _CoxName(fitter._class_name)
        return {"_model": _CoxModel(fitter), "_class_name": name}
    if not isinstance(fitter, ParametricUnivariateFitter | ParametricRegressionFitter):
        return {"event_table": ABSENT} if facts.intervals else {}
    attributes: dict[str, Any] = {
        "log_likelihood_": _LogLikelihood(state["log_likelihood_"]),
        "_compute_p_values": MethodType(_compute_p_values, fitter),
    }
    if isinstance(fitter, ParametricUnivariateFitter):
        bounds = _compute_confidence_bounds_of_transform
        curve = fitter.survival_function_.copy()
        curve.index = curve.index.copy()
        curve.index._data = curve.index.to_numpy().view(_Ages)
        attributes[bounds.__name__] = MethodType(bounds, fitter)
        return attributes | {"survival_function_": curve}
    attributes["confidence_intervals_"] = answer(fitter, "confidence_intervals_")
    if reason := concordance_refusal(fitter):
        attributes["_predicted_median"] = _NoRanks(reason)
        attributes["_concordance_index_"] = ABSENT
    if isinstance(fitter, lifelines.WeibullAFTFitter):
        attributes["params_"] = _WeibullParams(fitter.params_)
    return attributes
