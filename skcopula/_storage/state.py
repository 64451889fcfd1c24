"""What a pickle holds: public classes by name, and the rest as dicts and arrays.

An inner object is stored as a dict of its class's bare name and its fields. So a class
may move to another file, and may gain fields that have defaults. Any other change to a
stored class needs a new `FORMAT_VERSION`, with an upgrade in `_compat`.
"""

from __future__ import annotations

import copy
import dataclasses
import importlib
import inspect
import pickle
import pkgutil
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from types import FunctionType, ModuleType
from typing import Any

FORMAT_VERSION = 2
# By an older format's version, what makes an estimator's state current. `_compat`
# fills it in.
UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_PACKAGE = __name__.partition(".")[0]
_CLASS, _HOST, _FIELDS = "skcopula class", "skcopula host", "fields"
_NEWER = "Upgrade skcopula to open it."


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


@cache
def _inner_classes() -> dict[str, list[type]]:
    """The package's private classes, by name."""
    found: dict[str, list[type]] = {}
    path = importlib.import_module(_PACKAGE).__path__
    for _, name, _ in pkgutil.walk_packages(path, f"{_PACKAGE}."):
        if "._" in name and "._compat" not in name:
            for item in vars(importlib.import_module(name)).values():
                if isinstance(item, type) and item.__module__ == name:
                    found.setdefault(item.__name__, []).append(item)
    return found


@cache
def constructor_arguments(kind: type) -> dict[str, Any]:
    """A class's named arguments and their defaults, or `inspect.Parameter.empty`."""
    if kind.__init__ is object.__init__ and kind.__new__ is object.__new__:  # type: ignore[misc]
        return {}
    return {
        name: argument.default
        for name, argument in inspect.signature(kind).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def _declared_fields(kind: type) -> tuple[str, ...] | None:
    """The fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None)


def _fields_of(item: Any) -> dict[str, Any]:
    if (names := _declared_fields(type(item))) is not None:
        return {name: getattr(item, name) for name in names}
    return {
        name: value
        for name, value in vars(item).items()
        if not isinstance(getattr(type(item), name, None), cached_property)
    }


def _find_class(name: str, fields: Iterable[str]) -> type:
    """The class of a name. Namesakes are told apart by their fields."""
    given = set(fields)

    def declared(kind: type) -> set[str]:
        return set(_declared_fields(kind) or constructor_arguments(kind))

    able = [
        kind
        for kind in _inner_classes().get(name, [])
        if _declared_fields(kind) is None or given <= declared(kind)
    ]
    if not able:
        raise pickle.UnpicklingError(
            f"This model holds a part ({name!r}) that this version of skcopula cannot "
            f"read, so a newer one must have saved it. {_NEWER}"
        )
    return min(able, key=lambda kind: len(given ^ declared(kind)))


def build(name: str, fields: dict[str, Any]) -> Any:
    """Make an inner object. Fields that are not given take their defaults."""
    kind = _find_class(name, fields)
    arguments = constructor_arguments(kind)
    item: Any
    if _declared_fields(kind) is not None:
        item = kind(**{key: fields[key] for key in arguments if key in fields})
        others = {key: fields[key] for key in fields if key not in arguments}
    elif all(default is not inspect.Parameter.empty for default in arguments.values()):
        item, others = kind(), fields
    else:
        item, others = object.__new__(kind), defaults_of(kind) | fields
    for key, value in others.items():
        object.__setattr__(item, key, value)
    return item


def defaults_of(kind: type) -> dict[str, Any]:
    """The defaults of a class's constructor."""
    arguments = constructor_arguments(kind).items()
    return {
        key: value for key, value in arguments if value is not inspect.Parameter.empty
    }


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


def _encode_guests(host: Any, visit: Callable[[Any], Any]) -> Any:
    """Store apart the inner objects that another library's object holds."""
    fields = getattr(host, "__dict__", {}).items()
    guests = {name: value for name, value in fields if _is_inner(type(value))}
    if not guests:
        return host
    return {_HOST: _with_fields(host, dict.fromkeys(guests)), _FIELDS: visit(guests)}


def _encode(item: Any, visit: Callable[[Any], Any]) -> Any:
    kind = type(item)
    if not _is_inner(kind):
        stores_itself = any(map(is_ours, kind.__mro__)) or isinstance(item, type)
        return item if stores_itself else _encode_guests(item, visit)
    fields = _fields_of(item)
    if _find_class(kind.__name__, fields) is not kind:
        raise pickle.PicklingError(f"Two classes are called {kind.__name__}.")
    return {_CLASS: kind.__name__, _FIELDS: visit(fields)}


def _decode(item: Any, visit: Callable[[Any], Any]) -> Any:
    if type(item) is dict and _CLASS in item:
        return build(item[_CLASS], visit(item[_FIELDS]))
    if type(item) is dict and _HOST in item:
        return _with_fields(item[_HOST], visit(item[_FIELDS]))
    return item


def replace_parts(state: dict[str, Any], swap: Callable[[Any], Any]) -> dict[str, Any]:
    """A copy of an estimator's attributes, with `swap` applied at every depth."""
    stored = rewrite(state, lambda item, visit: _encode(swap(item), visit))
    return rewrite(stored, _decode)


def write_state(
    state: dict[str, Any], swap: Callable[[Any], Any] = lambda item: item
) -> dict[str, Any]:
    """An estimator's attributes as they are stored, after `swap` at every depth."""
    stored = rewrite(state, lambda item, visit: _encode(swap(item), visit))
    return stored | {"_format_version": FORMAT_VERSION}


def read_state(stored: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, from this format or an older one."""
    version = stored.get("_format_version", 1)  # format 1 marked fitted models only
    if version != FORMAT_VERSION and version not in UPGRADES:
        raise pickle.UnpicklingError(
            f"This model was saved in format {version!r}, by a newer version of "
            f"skcopula. This one reads formats up to {FORMAT_VERSION}. {_NEWER}"
        )
    state = {key: value for key, value in stored.items() if key != "_format_version"}
    return UPGRADES[version](state) if version in UPGRADES else rewrite(state, _decode)
