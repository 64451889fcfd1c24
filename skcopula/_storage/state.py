"""An estimator's state as a pickle holds it: public classes, dicts and arrays.

An inner object is stored as a dict of its class's tag and its fields. A change that the
registry's aliases cannot express needs a new `FORMAT_VERSION`, and an upgrade in
`_compat`.
"""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

from .registry import UPGRADE_ADVICE, build, fields_of, tag_of

FORMAT_VERSION = 3
# By an older format's version, what makes an estimator's state current. `_compat`
# fills it in. Format 2 differs only in names, which the registry's aliases cover.
UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_PACKAGE = __name__.partition(".")[0]
_CLASS, _HOST, _FIELDS = "skcopula class", "skcopula host", "fields"


def publish(module: ModuleType) -> None:
    """Make the classes that a module exports, at any depth, pickle under its name."""
    for name in module.__all__:
        item = getattr(module, name)
        if isinstance(item, ModuleType):
            publish(item)
        elif isinstance(item, type) and _is_inner(item):
            item.__module__ = module.__name__
            # doctest skips a method whose module is not that of its class.
            for member in vars(item).values():
                member = getattr(member, "__func__", member)
                if isinstance(member, FunctionType):
                    member.__module__ = module.__name__


def is_ours(kind: type) -> bool:
    """Whether the package defines a class."""
    return kind.__module__.partition(".")[0] == _PACKAGE


def _is_inner(kind: type) -> bool:
    return is_ours(kind) and "._" in kind.__module__


def rewrite(root: Any, convert: Callable[[Any, Callable[[Any], Any]], Any]) -> Any:
    """Convert the items in nested containers, keeping what they share.

    `convert` gets an item and the function that rewrites its parts. It returns the
    item itself to leave it alone.
    """
    done: dict[int, tuple[Any, Any]] = {}  # holding an item keeps its id its own

    def visit(item: Any) -> Any:
        if id(item) in done:
            return done[id(item)][1]
        done[id(item)] = item, item  # a container that holds itself stays as it is
        new = convert(item, visit)
        if new is item and type(item) in (list, tuple, dict):
            old = list(item.values() if isinstance(item, dict) else item)
            parts = [visit(part) for part in old]
            if any(part is not was for part, was in zip(parts, old, strict=True)):
                keyed = isinstance(item, dict)
                new = type(item)(zip(item, parts, strict=True) if keyed else parts)
        done[id(item)] = item, new
        return new

    return visit(root)


def _with_fields(host: Any, fields: dict[str, Any]) -> Any:
    twin = copy.copy(host)
    vars(twin).update(fields)
    return twin


def _encode(item: Any, visit: Callable[[Any], Any]) -> Any:
    kind = type(item)
    if _is_inner(kind):
        return {_CLASS: tag_of(kind), _FIELDS: visit(fields_of(item))}
    if any(map(is_ours, kind.__mro__)) or isinstance(item, type):  # it stores itself
        return item
    # The inner objects that another library's object holds are stored apart from it.
    fields = getattr(item, "__dict__", {}).items()
    inner = {name: value for name, value in fields if _is_inner(type(value))}
    if not inner:
        return item
    return {_HOST: _with_fields(item, dict.fromkeys(inner)), _FIELDS: visit(inner)}


def _decode(item: Any, visit: Callable[[Any], Any]) -> Any:
    if type(item) is dict and _CLASS in item:
        return build(item[_CLASS], visit(item[_FIELDS]))
    if type(item) is dict and _HOST in item:
        return _with_fields(item[_HOST], visit(item[_FIELDS]))
    return item


def replace_parts(state: dict[str, Any], swap: Callable[[Any], Any]) -> dict[str, Any]:
    """A copy of an estimator's attributes, with `swap` applied at every depth."""
    return read_state(write_state(state, swap))


def write_state(
    state: dict[str, Any], swap: Callable[[Any], Any] = lambda item: item
) -> dict[str, Any]:
    """An estimator's attributes as they are stored, after `swap` at every depth."""
    stored = rewrite(state, lambda item, visit: _encode(swap(item), visit))
    return stored | {"_format_version": FORMAT_VERSION}


def read_state(stored: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, from this format or an older one."""
    version = stored.get("_format_version", 1)  # format 1 marked fitted models only
    if version not in range(1, FORMAT_VERSION + 1):
        raise pickle.UnpicklingError(
            f"This model was saved in format {version!r}, by a newer version of "
            f"skcopula. This one reads formats up to {FORMAT_VERSION}. {UPGRADE_ADVICE}"
        )
    state = {key: value for key, value in stored.items() if key != "_format_version"}
    return UPGRADES[version](state) if version in UPGRADES else rewrite(state, _decode)
