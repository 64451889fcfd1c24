"""The registry of stored names: a fixed tag for each private class that pickles hold.

A pickle names the tag, and never the class or its module, so both can be renamed. A
field can be renamed too, with an alias, and a new field needs only a default.

An estimator stores its parts with `fields_of` and loads them with `build`. An object
that users pickle by itself, as they do the fitters in `margins_`, is `PickledByTag`.
"""

from __future__ import annotations

import dataclasses
import inspect
import pickle
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any, SupportsIndex, TypeVar

UPGRADE_ADVICE = "Upgrade skcopula to open it."
_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}  # by tag, and by alias
_TAGS: dict[type, str] = {}
_RENAMED_FIELDS: dict[type, Mapping[str, str | None]] = {}
_UPGRADES: dict[type, Callable[[Any], Any]] = {}


def stored(
    tag: str,
    *,
    aliases: tuple[str, ...] = (),
    renamed: Mapping[str, str | None] | None = None,
) -> Callable[[_Class], _Class]:
    """Let pickles hold a class, under a `tag` that never changes once it is released.

    `aliases` are the tags of earlier classes that this one replaces. `renamed` maps
    earlier fields to today's, or to None if they are gone. Subclasses inherit those.
    """

    def register(kind: _Class) -> _Class:
        for name in (tag, *aliases):
            if name in _CLASSES:
                raise ValueError(f"{_CLASSES[name].__name__} has the tag {name!r}.")
            _CLASSES[name] = kind
        _TAGS[kind], _RENAMED_FIELDS[kind] = tag, renamed or {}
        return kind

    return register


def upgrade_on_loading(kind: type, upgrade: Callable[[Any], Any]) -> None:
    """Pass each loaded object of exactly this class through a function."""
    _UPGRADES[kind] = upgrade


def tag_of(kind: type) -> str:
    if kind not in _TAGS:
        raise pickle.PicklingError(f"{kind.__name__} needs a tag: give it @stored.")
    return _TAGS[kind]


def class_of(tag: str) -> type:
    if tag not in _CLASSES:
        raise _unreadable(tag)
    return _CLASSES[tag]


def _unreadable(tag: str) -> pickle.UnpicklingError:
    return pickle.UnpicklingError(
        f"This model holds a part ({tag!r}) that this version of skcopula cannot "
        f"read, so a newer one must have saved it. {UPGRADE_ADVICE}"
    )


def restore(tag: str) -> Any:
    """A blank object for a pickle to fill. Pickles call it as `skcopula._restore`."""
    return object.__new__(class_of(tag))


class PickledByTag:
    """A `stored` class whose objects name no private module when pickled alone."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if type(self) not in _TAGS:  # a user's subclass, which has a name of its own
            return super().__reduce_ex__(protocol)
        # The fields are set afterwards, so they may refer back to the object.
        return restore, (tag_of(type(self)),), fields_of(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A dataclass's new field finds its default on the class.
        vars(self).update(_current_fields(type(self), fields))


def fields_of(item: Any) -> dict[str, Any]:
    """What is stored of an object. Cached properties are left out."""
    if (names := _declared_fields(type(item))) is not None:
        return {name: getattr(item, name) for name in names}
    return {
        name: value
        for name, value in vars(item).items()
        if not isinstance(getattr(type(item), name, None), cached_property)
    }


def build(tag: str, stored_fields: dict[str, Any]) -> Any:
    """Make an object from what was stored. Missing fields take their defaults."""
    kind = class_of(tag)
    fields, declared = _current_fields(kind, stored_fields), _declared_fields(kind)
    arguments, defaults = _constructor_arguments(kind), defaults_of(kind)
    item: Any
    if declared is not None:
        item = kind(**{name: fields[name] for name in arguments if name in fields})
        others = {name: fields[name] for name in fields if name not in arguments}
    elif len(defaults) == len(arguments):
        item, others = kind(), fields
    else:
        item, others = object.__new__(kind), defaults | fields
    for name, value in others.items():
        object.__setattr__(item, name, value)
    return _UPGRADES[kind](item) if kind in _UPGRADES else item


def defaults_of(kind: type) -> dict[str, Any]:
    return {
        name: default
        for name, default in _constructor_arguments(kind).items()
        if default is not inspect.Parameter.empty
    }


def _current_fields(kind: type, fields: dict[str, Any]) -> dict[str, Any]:
    renamed: dict[str, str | None] = {}
    for ancestor in reversed(kind.__mro__):
        renamed |= _RENAMED_FIELDS.get(ancestor, {})
    current = {
        name: value
        for old_name, value in fields.items()
        if (name := renamed.get(old_name, old_name)) is not None
    }
    declared = _declared_fields(kind)
    if declared is not None and not current.keys() <= set(declared):
        raise _unreadable(tag_of(kind))
    return current


def _declared_fields(kind: type) -> tuple[str, ...] | None:
    """The fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None)


@cache
def _constructor_arguments(kind: type) -> dict[str, Any]:
    """A class's named arguments and their defaults, or `inspect.Parameter.empty`."""
    if kind.__init__ is object.__init__ and kind.__new__ is object.__new__:  # type: ignore[misc]
        return {}
    return {
        name: argument.default
        for name, argument in inspect.signature(kind).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }
