"""Compute a factor's syntax tree, so that no record's value depends on another's."""

from __future__ import annotations

import ast
import builtins
import copy
import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...._utils import Array, warn
from ....exceptions import ExtrapolationWarning
from ...parse.columns import describe_positions
from . import functions
from .functions import ELEMENTWISE, Coded, apply_ufunc, numbers, truth
from .stateful import CURVES, REACH, STATEFUL, State
from .syntax import CARET, Expression, column_name, columns_in

_UFUNCS: dict[type, np.ufunc] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply},
    **{ast.Div: np.divide, ast.FloorDiv: np.floor_divide, ast.Mod: np.mod},
    **{ast.Pow: np.power, ast.LShift: np.left_shift, ast.RShift: np.right_shift},
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less},
    **{ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}
_METHODS = {"isin": functions.is_in, "map": functions.recode}
# These are not trusted. A summary may still place knots, which are remembered.
_OTHERS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("mean", "median", "quantile", "cumsum")},
    **{"sd": partial(np.std, ddof=1), "var": partial(np.var, ddof=1), "sort": np.sort},
    **{"length": len, "rank": pd.Series.rank, "pd_cut": pd.cut, "pd_qcut": pd.qcut},
    **{"c": lambda *values: [*values], "cbind": lambda *x: np.column_stack(x)},
}
_RECORDS_TRIED_ALONE = 12


class _ReadsOtherRecords(Exception):
    pass


@dataclass(frozen=True)
class Evaluation:
    """Computes factors on typed columns. In the fit, it also fills in `states`."""

    frame: pd.DataFrame
    states: dict[str, State]  # by the code of a call
    is_fit: bool
    is_quiet: bool = False  # in a trial, and in an argument that is remembered
    # The calls of functions that are not known to read one record at a time.
    untrusted: list[ast.expr] = field(default_factory=list)

    def factor(self, expression: Expression, argument: str) -> Any:
        """A factor's numbers, levels or basis."""
        label, tree = expression
        self.untrusted.clear()
        try:
            with np.errstate(all="ignore"):
                result = self.value(tree)
                if self.is_fit and self.untrusted:
                    self._require_one_record(tree, result)
        except _ReadsOtherRecords:
            raise ValueError(
                f"The term {label!r} depends on the other records in the table, so it "
                "would mean something else in a prediction. Use center(), scale() or "
                "cut(), which remember the fit's values, or add it as a column."
            ) from None
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
        ) as e:
            raise ValueError(
                f"The term {label!r} of {argument} cannot be applied to these records: "
                f"{str(e).rstrip('.')}."
            ) from e
        if not any(columns_in(tree)):
            raise ValueError(
                f"The term {label!r} of {argument} reads no column. Put a condition "
                "inside I(), as in I(stage %in% c('I', 'II'))."
            )
        return result

    def value(self, node: ast.expr) -> Any:
        if (name := column_name(node)) is not None:
            return self.frame[name]
        result = self._compute(node)
        is_column = isinstance(result, np.ndarray) and result.shape == (
            len(self.frame),
        )
        if is_column and any(columns_in(node)):
            return pd.Series(np.asarray(result), self.frame.index).infer_objects()
        return result

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return [self.value(item) for item in items]
            case ast.Dict():
                pairs = zip(node.keys, node.values, strict=True)
                return {self.value(key): self.value(to) for key, to in pairs if key}
            case ast.Name(id=name):
                return _look_up(name)
            case ast.UnaryOp(op=ast.Invert()):
                return ~truth(self.value(node.operand))
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(whole))):
                return -whole
            case ast.UnaryOp():
                return apply_ufunc(_UFUNCS[type(node.op)], self.value(node.operand))
            case ast.BinOp() if type(node.op) in _UFUNCS:
                return self._arithmetic(node)
            case ast.BoolOp():
                return self._logic(node)
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                return reduce(np.logical_and, map(_compare, node.ops, sides, sides[1:]))
            case ast.IfExp():
                parts = node.test, node.body, node.orelse
                return ELEMENTWISE["ifelse"](*map(self.value, parts))
            case ast.Call():
                return self._call(node)
            case ast.Attribute():
                return self._tested(node, getattr(self._owner(node.value), node.attr))
            case ast.Subscript():
                return self._tested(
                    node, self._owner(node.value)[self.value(node.slice)]
                )
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(end and self.value(end) for end in (lower, upper, step)))
        raise ValueError("a formula cannot hold such code. Add the term as a column")

    def _arithmetic(self, node: ast.BinOp) -> Any:
        left = self.value(node.left)
        match node.right:
            case ast.BinOp(left=ast.Name(id=name), right=exponent) if name == CARET:
                right = self.value(exponent)
                # Between two flags, ^ can only be meant as Python's "exclusive or".
                state = self.states.setdefault(ast.unparse(node), {})
                if self.is_fit and isinstance(right, pd.Series):
                    both = np.append(numbers(left), numbers(right))
                    state.setdefault("is_xor", bool(np.isin(both, (0, 1)).all()))
                if state.get("is_xor"):
                    return truth(left) != truth(right)
            case _:
                right = self.value(node.right)
        result = apply_ufunc(_UFUNCS[type(node.op)], left, right)
        is_count = isinstance(left, int) and isinstance(right, int) and result % 1 == 0
        return int(result) if is_count and abs(result) < 2**53 else result

    def _logic(self, node: ast.BoolOp) -> Any:
        operands = [self.value(operand) for operand in node.values]
        ufunc = np.bitwise_and if isinstance(node.op, ast.And) else np.bitwise_or
        if any(type(operand) is int for operand in operands):  # a mask, as in code & 4
            return reduce(partial(apply_ufunc, ufunc), operands)
        return reduce(ufunc, map(truth, operands))

    def _owner(self, node: ast.expr) -> Any:
        """What a method or an index is applied to. `.str` alone has no values."""
        if isinstance(node, ast.Attribute) and node.attr in ("str", "cat", "dt"):
            return getattr(self.value(node.value), node.attr)
        return self.value(node)

    def _arguments(self, node: ast.Call, start: int = 0) -> tuple[list[Any], Any]:
        options = {str(word.arg): self.value(word.value) for word in node.keywords}
        return [self.value(argument) for argument in node.args[start:]], options

    def _call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        if name in STATEFUL:
            return self._call_stateful(name, node)
        _refuse_ambiguous(name, node)
        arguments, options = self._arguments(node)
        if name in ELEMENTWISE:
            return ELEMENTWISE[name](*arguments, **options)
        function: Callable[..., Any]
        if isinstance(node.func, ast.Attribute):
            owner, method = self._owner(node.func.value), node.func.attr
            if isinstance(owner, pd.Series):
                if method == "groupby":
                    raise _ReadsOtherRecords
                if method in _METHODS and not callable(arguments[0]):
                    return _METHODS[method](owner, *arguments, **options)
                if method == "astype" and arguments == ["str"]:
                    return ELEMENTWISE["as_character"](owner)
                if owner.dtype.kind in "biu" and method != "replace":
                    owner = numbers(owner)
            function = getattr(owner, method)
        else:
            function = self.value(node.func)
        if isinstance(function, np.ufunc) and function.signature is None:
            return apply_ufunc(function, *arguments, **options)
        return self._tested(node, function(*arguments, **options), is_call=True)

    def _call_stateful(self, name: str, node: ast.Call) -> Any:
        x, code = self.value(node.args[0]), ast.unparse(node)
        arguments, options = replace(self, is_quiet=True)._arguments(node, start=1)
        if self.is_fit and any(
            isinstance(given, pd.Series) for given in (*arguments, *options.values())
        ):
            raise _ReadsOtherRecords  # the fit's records would be remembered
        state = self.states.setdefault(code, {})
        state = state if self.is_fit else copy.deepcopy(state)
        result = STATEFUL[name](state, x, *arguments, **options)
        if name in CURVES:
            x = numbers(x)
            low, high = state.setdefault("range", (float(x.min()), float(x.max())))
            reach = REACH * (high - low)
            far = (x < low - reach) | (x > high + reach)
            if far.any() and not self.is_quiet:
                columns = ", ".join(
                    repr(used) for used in dict(columns_in(node.args[0]))
                )
                is_bare = column_name(node.args[0]) is not None
                warn(
                    f"{'Column' if is_bare else 'The function of'} {columns} lies far "
                    f"outside {low:g} to {high:g}, where the "
                    f"{'polynomial' if name == 'poly' else 'spline'} {name}() was "
                    f"fitted, in {describe_positions(x.index[far])}. Do not rely on "
                    "the results for those records.",
                    ExtrapolationWarning,
                )
        return result

    def _tested(self, node: ast.expr, result: Any, is_call: bool = False) -> Any:
        """The result of code that is not on the lists, once the fit has tested it."""
        if self.is_fit and not self.is_quiet:
            if any(columns_in(node)):
                self._require_one_record(node, result)
            elif is_call and isinstance(result, np.ndarray):  # as np.arange(n) is
                self.untrusted.append(node)
        return result

    def _require_one_record(self, node: ast.expr, result: Any) -> None:
        """A function of one record is the same in reverse order, and for it alone."""
        whole, n = _cells(result), len(self.frame)
        if whole.shape[:1] != (n,):
            raise _ReadsOtherRecords
        # Spread over the values, so that both sides of any threshold are tried.
        by_value = np.argsort(pd.factorize(whole.reshape(n, -1)[:, 0], sort=True)[0])
        alone = by_value[np.linspace(0, n - 1, _RECORDS_TRIED_ALONE).astype(int)]
        for rows in np.arange(n)[::-1], *alone[:, None]:
            frame = self.frame.iloc[rows].reset_index(drop=True)
            try:
                again = _cells(Evaluation(frame, self.states, False, True).value(node))
            except (LookupError, TypeError, ValueError):
                raise _ReadsOtherRecords from None
            if not _are_equal(whole[rows], again):
                raise _ReadsOtherRecords


def _refuse_ambiguous(name: str, node: ast.Call) -> None:
    """Refuse the calls that R and Python read differently."""
    if name in ("max", "min") and len(node.args) > 1 and any(columns_in(node)):
        raise ValueError(f"{name}() is not taken record by record. Write p{name}()")
    if re.match(r"as_(numeric|integer|double)\((as_)?factor\(", ast.unparse(node)):
        raise ValueError(
            "it may mean the levels' values or their ranks. Write the column itself, "
            "or score its levels, as in I(stage.map({'I': 1, 'II': 2}))"
        )


def _look_up(name: str) -> Any:
    for names in _OTHERS, TRANSFORMS, vars(builtins):
        if name in names:
            return names[name]
    close = difflib.get_close_matches(name, [*STATEFUL, *ELEMENTWISE], 1)
    hint = {"rcs": "ns", "s": "ns", "nsk": "ns"}.get(name, close[0] if close else "")
    raise ValueError(
        f"there is no function {name}(). "
        + (f"Did you mean {hint.replace('as_', 'as.')}()? " if hint else "")
        + "Use NumPy's, as in np.arctan(x), or add the term as a column"
    )


def _compare(operator: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(operator, ast.In | ast.NotIn):
        return functions.is_in(left, right) == isinstance(operator, ast.In)
    return functions.compare(_UFUNCS[type(operator)], left, right)


def _cells(result: Any) -> Array:
    """A result's values, with the records first."""
    if isinstance(result, dict):
        return np.column_stack([*result.values()])
    return np.asarray(result.values if isinstance(result, Coded) else result)


def _are_equal(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, 1e-12, 1e-14, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
