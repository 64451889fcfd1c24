"""Read and set the options of a lifelines fitter, which has no `get_params`."""

from __future__ import annotations

import copy
import inspect
from typing import Any

from lifelines.fitters import BaseFitter


def is_fitter(value: Any) -> bool:
    return isinstance(value, BaseFitter)


def _arguments(kind: type) -> list[str]:
    """The names that a constructor takes, with those that it hands to its parents."""
    names: list[str] = []
    for parent in kind.__mro__[:-1]:
        if "__init__" in vars(parent):
            signature = inspect.getfullargspec(inspect.unwrap(vars(parent)["__init__"]))
            names += [*signature.args[1:], *signature.kwonlyargs]
            if signature.varkw is None:
                break
    return names


def options_of(fitter: Any) -> dict[str, Any]:
    """The arguments of a fitter's constructor that it has kept."""
    state = vars(fitter)
    return {
        name: state.get(name, state.get(f"_{name}"))
        for name in _arguments(type(fitter))
        if name in state or f"_{name}" in state
    }


def with_options(fitter: Any, changes: dict[str, Any]) -> Any:
    """A copy of a fitter, as its constructor makes it with some other arguments."""
    if not is_fitter(fitter):
        raise ValueError(
            f"{fitter!r} has no options, so {[*changes]} cannot be set. Pass one "
            "lifelines fitter, or search over whole values, such as 'spline:2' and "
            "'spline:4'."
        )
    name, options = type(fitter).__name__, options_of(fitter)
    if unknown := [key for key in changes if key not in options]:
        raise ValueError(
            f"Invalid parameter {unknown} for {name}. It has {[*options]}."
        )
    changed = copy.deepcopy(fitter)
    size = len(getattr(changed, "_fitted_parameter_names", ()))
    bounds = vars(changed).pop("_bounds", None)  # or they would keep their number
    changed.__init__(**options | changes)
    if bounds is not None and len(changed._fitted_parameter_names) == size:
        changed._bounds = bounds
    kept = options_of(changed)
    if lost := [k for k, v in changes.items() if kept[k] is None and v is not None]:
        raise ValueError(
            f"{name} ignores {lost} beside its other options. Pass a new one."
        )
    return changed
