"""Split a formula into terms, and refuse those that do not mean what they seem to."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from .syntax import NAME, QUOTED, STRING, Expression, columns_in

# A product of factors. A number is text, and the intercept is ("1",).
Term = tuple[Expression | str, ...]

_EXAMPLE = "such as 'trt * type + age', or '1' for no covariates"
_PIECE = re.compile(rf"{QUOTED}|{STRING}|%in%|{NAME}|\d[\w.]*|\S")
_BRACKET = re.compile(rf"{QUOTED}|{STRING}|[(\[{{]|[)\]}}]")
# formulaic lists every product before it drops the repeated ones.
_MOST_PRODUCTS = 50_000
_STRATA = (
    "Name the column with the argument strata={0!r}, and take that term out. For an "
    "effect in each stratum, write the column itself, as in 'trt * {0}'."
)
_CLUSTER = "Take that term out, and name the column with the argument cluster={0!r}."
# R's special terms, which are no covariates. The remedy is given the first column.
_SPECIALS = {
    "strata": _STRATA,
    "cluster": _CLUSTER,
    "frailty": _CLUSTER + " SharedFrailtyModel gives each cluster a frailty. "
    "ClaytonSurvivalCopula has the dependence of a gamma frailty, with coefficients "
    "that are averaged over the clusters.",
    "tt": "For an effect that changes with time, cut the records into periods with "
    "split_records, and write '{0}:C(period)'. Or give each level of {0!r} its own "
    "baseline with the argument strata=.",
    "pspline": "Penalised splines are not supported. Write ns({0}, 4), a natural "
    "spline with 4 degrees of freedom.",
    "ridge": "Penalised terms are not supported. Write the columns themselves, and "
    "pass a lifelines fitter with a penalizer as the copula's margins.",
}


class Formula(NamedTuple):
    """A formula's terms, in formulaic's order."""

    terms: tuple[Term, ...]
    lost_power: str | None  # a factor that is multiplied by itself outside I()
    lost_difference: str | None  # what is subtracted outside I(), and is no term
    offsets: tuple[Expression, ...] = ()  # what the calls of offset() hold

    @property
    def factors(self) -> list[Expression]:
        return [*factors_of(self.terms), *self.offsets]


def factors_of(terms: Sequence[Term]) -> list[Expression]:
    """The distinct factors of some terms, without the numbers."""
    parts = (part for term in terms for part in term if isinstance(part, Expression))
    return list(dict.fromkeys(parts))


def read_formula(text: Any, argument: str) -> Formula:
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"{argument} must be text, {_EXAMPLE}; got {text!r}.")
    return _read(text, argument)


def columns_of(text: Any, argument: str) -> dict[str, bool]:
    """The columns that a formula reads, and whether it declares each categorical."""
    columns: dict[str, bool] = {}
    for factor in read_formula(text, argument).factors:
        for name, declared in columns_in(factor.tree):
            columns[name] = columns.get(name, True) and declared
    return columns


def has_offset(text: str) -> bool:
    return "offset" in text and bool(read_formula(text, "formula").offsets)


def expand_dot(text: Any, others: Sequence[Any]) -> Any:
    """Spell out a formula's `.` as the `others`, the columns that have no role."""
    if not isinstance(text, str):
        return text
    names = [f"Q({name!r})" if "`" in str(name) else f"`{name}`" for name in others]
    for start, end in reversed([*_pieces(text)]):
        if text[start:end] == ".":
            text = f"{text[:start]}({' + '.join(names) or 1}){text[end:]}"
    return text


def _pieces(text: str) -> Iterator[tuple[int, int]]:
    """Where each factor, number and operator starts and ends."""
    end = 0
    while piece := _PIECE.search(text, end):
        start, end = piece.span()
        if piece[0] == "{":
            end = _closing(text, start)
        elif re.fullmatch(NAME, piece[0]):
            while more := re.match(r"\s*\(|\[|\.[\w.]+", text[end:]):
                is_method = more[0].startswith(".")
                end = end + more.end() if is_method else _closing(text, end)
        yield start, end


def _closing(text: str, start: int) -> int:
    """The end of the first bracket that opens from `start` on."""
    depth = 0
    for token in _BRACKET.finditer(text, start):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if not depth:
            return token.end()
    return len(text)


def _factor(piece: str) -> Expression | None:
    if piece[0] == "`" and len(piece) > 1:
        return Expression.of_column(piece[1:-1])
    if piece[0] == "{":
        return Expression.of_code(piece[1:].removesuffix("}"))
    if re.fullmatch(NAME, piece) or re.fullmatch(r"\d[\d.]*[^\W\d][\w.]*", piece):
        return Expression.of_column(piece)
    return Expression.of_code(piece) if re.match(NAME, piece) else None


@lru_cache(maxsize=256)
def _read(text: str, argument: str) -> Formula:
    """formulaic does the algebra of terms, on a text in which factors are numbered."""
    subject = f"{argument}={text!r}" if len(text) < 200 else argument
    factors: dict[str, Expression] = {}
    keys: dict[str, str] = {}
    pieces: list[str] = []
    try:
        for start, end in _pieces(text):
            piece = text[start:end]
            if piece == "|" or (piece == "~" and pieces):
                raise ValueError(_two_sides(subject, text[:start]))
            if factor := _factor(piece):
                _refuse_special(subject, piece, factor)
                piece = keys.setdefault(ast.dump(factor.tree), f"f{len(keys)}")
                factors.setdefault(piece, factor)
            pieces.append(piece)
        numbered = " ".join(pieces).replace("* *", "**")
        if _count_products(DefaultFormulaParser().get_ast(numbered)) > _MOST_PRODUCTS:
            raise ValueError(
                f"{subject} expands to more than {_MOST_PRODUCTS:,} products, far "
                "above the limit on a design's columns. Write fewer interactions."
            )
        parsed: Any = formulaic.Formula(numbered)
    except (FormulaicError, SyntaxError) as cause:
        reason = str(getattr(cause, "msg", cause)).splitlines()[0].rstrip(".")
        reason = re.sub(r"\bf\d+\b", lambda key: factors[key[0]].label, reason)
        raise ValueError(
            f"{subject} cannot be read: {reason}. Write terms {_EXAMPLE}. Put "
            "arithmetic and comparisons inside I(), as in I(age / 10) or I(age > 60), "
            "and backticks around a name that holds spaces."
        ) from None
    terms = tuple(
        tuple(factors.get(part.expr, part.expr) for part in term.factors)
        for term in parsed
    )
    bare = re.sub(r"(?:\( )+(f\d+)(?: \))+", _unbracket, numbered)
    power = re.search(r"\b(f\d+) (?:\*\*|\^|[:*] \1\b)", bare)
    absent = (
        factors[key].label if key in factors else key
        for key in re.findall(r"- ([\w.]+)", bare)
        if key not in ("0", "1") and pieces.count(key) == 1
    )
    base = factors[power[1]].label if power else None
    terms, offsets = _split_offsets(subject, argument, terms)
    return Formula(terms, base, next(absent, None), offsets)


def _split_offsets(
    subject: str, argument: str, terms: Sequence[Term]
) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """The terms that have coefficients, and the arguments of the calls of offset()."""
    others, offsets = [], []
    for term in terms:
        calls = [
            (factor.label, factor.tree)
            for factor in factors_of([term])
            if isinstance(factor.tree, ast.Call)
            and ast.unparse(factor.tree.func) == "offset"
        ]
        if not calls:
            others.append(term)
            continue
        label, call = calls[0]
        if argument == "dependence":
            raise ValueError(
                f"{subject} calls offset(), which only the margins' formula takes. "
                "Write the column itself, whose coefficient is then estimated."
            )
        if len(term) > 1 or len(call.args) != 1 or call.keywords:
            raise ValueError(
                f"{subject} must have offset() as a term by itself, with one argument. "
                "Put any product inside it, as in 'trt + offset(0.5 * log(dose))'."
            )
        offsets.append(Expression(label, call.args[0]))
    return tuple(others), tuple(offsets)


def _unbracket(match: re.Match[str]) -> str:
    """Take away the brackets that hold nothing but one factor."""
    excess = match[0].count("(") - match[0].count(")")
    return "( " * excess + match[1] + " )" * -excess


def _count_products(node: Any) -> float:
    """A bound on the number of terms, from formulaic's tree of operators."""
    if not hasattr(node, "operator"):
        return 1
    total, pending = 0.0, [node]
    while pending:  # a sum of thousands of terms is too deep for a recursion
        node = pending.pop()
        symbol = getattr(getattr(node, "operator", None), "symbol", "")
        if symbol in ("*", ":"):
            left, right = map(_count_products, node.args)
            total += left * right + (left + right) * (symbol == "*")
        elif symbol in ("**", "^"):
            power = str(node.args[1])
            exponent = min(int(power), 20) if power.isdigit() else 1
            total += min(_count_products(node.args[0]), _MOST_PRODUCTS + 1) ** exponent
        else:
            pending += getattr(node, "args", [])
            total += not symbol
    return total


def _refuse_special(subject: str, code: str, factor: Expression) -> None:
    called = re.match(r"(\w+?)(\.(gamma|gaussian|t))?\s*\(", code)
    if called and called[1] in _SPECIALS:
        used = (name for name, _ in columns_in(factor.tree) if name != called[1])
        column = next(used, "x")
        remedy = _SPECIALS[called[1]].format(column)
        raise ValueError(f"{subject} calls {called[1]}(). {remedy}")


def _two_sides(subject: str, left: str) -> str:
    arguments = "time=, event= and cluster="
    if outcome := re.fullmatch(r"\s*Surv\((.*)\)\s*", left):
        match [part.strip(" `") for part in outcome[1].split(",")]:
            case [time, event] if re.fullmatch(f"{NAME} {NAME}", f"{time} {event}"):
                arguments = f"time={time!r}, event={event!r} and cluster="
            case _:
                arguments = (
                    "time=, event= and cluster=. event_value= names the code of an "
                    "event, entry= a time of entry, and time=(left, right) an interval"
                )
    return (
        f"{subject} has more than one part. Write the right-hand side only, and name "
        f"the other columns with {arguments}."
    )
