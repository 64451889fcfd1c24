"""Read one factor of a formula, in Python's or R's spelling, into a syntax tree."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
QUOTED = r"`[^`]*`"
NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
# `a ^ b` is read as `a ** CARET ** b`, which binds as in R and keeps its spelling.
CARET = "caret"

_TOKEN = re.compile(
    rf"(?P<string>[rb]?{STRING})|(?P<quoted>{QUOTED})"
    r"|(?P<sequence>\d+ *: *\d+(?![\d.]))|(?P<integer>\d+L\b)"
    r"|(?P<number>\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?)"
    r"|(?P<method>(?<=[)\]`])\.[\w.]+)"
    rf"|(?P<name>{NAME})|%in%|%/%|%%|&&?|\|\|?|!(?!=)|\^"
)
# As in R, a comparison binds more tightly than & and |.
_OPERATORS = {"%in%": " in ", "%/%": "//", "%%": "%", "!": " not "}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_OPERATORS |= {"^": f" ** {CARET} ** "}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "Inf": "np.inf", "NULL": "None"}
_KEYWORDS = ("and", "or", "not", "in", "if", "else", "True", "False", "None")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_DOTTED_FUNCTION = re.compile(r"as\.\w+|pd\.q?cut")
_ACCESSOR = re.compile(r"(.*?)(\.(?:values|iloc|loc|str|cat\.codes|dt\.\w+))?")
_DECLARES_LEVELS = ("C", "factor", "as_factor", "ordered", "relevel", "hashed")


class Expression(NamedTuple):
    """A factor: a column, or code. In its tree each column is a call Q('name')."""

    label: str  # its part in the names of coefficients
    tree: ast.expr

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, ast.parse(f"Q({name!r})", mode="eval").body)

    @classmethod
    def of_code(cls, code: str) -> Expression:
        python = _TOKEN.sub(_translate, code).strip()
        return cls(_label(code), ast.parse(f"({python})", mode="eval").body)


def column_name(node: ast.AST) -> str | None:
    """The column that a node stands for, if it does."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def columns_in(node: ast.AST, declared: bool = False) -> Iterator[tuple[str, bool]]:
    """Each use of a column, and whether that use declares it to hold levels."""
    if (name := column_name(node)) is not None:
        yield name, declared
        return
    first = None
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _DECLARES_LEVELS:
        first = next(iter(node.args), None)
    for child in ast.iter_child_nodes(node):
        yield from columns_in(child, child is first)


def _translate(token: re.Match[str]) -> str:
    text = token[0]
    match token.lastgroup:
        case "quoted":
            return f" Q({text[1:-1]!r})"
        case "integer":
            return text[:-1]
        case "sequence" if not re.search(r"[\[{]", token.string[: token.start()]):
            first, last = text.split(":")
            return f"np.arange({first}, {last} + 1)"
        case "name":
            before, after = token.string[: token.start()], token.string[token.end() :]
            return _translate_name(text, before.rstrip(), after.lstrip())
    return _OPERATORS.get(text, text)


def _translate_name(name: str, before: str, after: str) -> str:
    """A dot belongs to a column's name, as in ph.ecog, unless a method follows it."""
    if name in _KEYWORDS or name.startswith(("np.", "contr.")):
        return name
    if re.match("=(?!=)", after):  # an argument, such as Boundary.knots=
        return name.replace(".", "_")
    method = ""
    if after.startswith("("):
        if "." not in name or _DOTTED_FUNCTION.fullmatch(name):
            return name.replace(".", "_")
        name, dot, method = name.rpartition(".")
        method = dot + method
    elif name in _CONSTANTS:
        return _CONSTANTS[name]
    elif name in ("T", "F") and re.search(r"\w *=$", before):
        return str(name == "T")
    elif name in _CONTRASTS and re.search(r"\bC\(.*[,=]$", before):
        return name
    elif name in ("int", "float", "bool", "str") and before.endswith(".astype("):
        return repr(name)
    parts = _ACCESSOR.fullmatch(name)
    assert parts is not None
    return f"Q({parts[1]!r}){parts[2] or ''}{method}"


def _label(code: str) -> str:
    """Python code in its standard spacing, as formulaic names it; R's as written."""
    quoted: list[str] = []

    def hide(token: re.Match[str]) -> str:
        if token[0][0] != "`":
            return token[0]
        quoted.append(token[0])
        return f" _quoted_{len(quoted) - 1}_ "

    try:
        tree = ast.parse(re.sub(f"{STRING}|{QUOTED}", hide, code).strip())
    except SyntaxError:
        return code.strip()
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        return code.strip()  # Python would drop brackets that a power needs
    return re.sub(r"_quoted_(\d+)_", lambda at: quoted[int(at[1])], ast.unparse(tree))
