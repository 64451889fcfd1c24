"""Take the records out of a lifelines fitter, and leave it its estimates."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .params import is_fitter
from .patches import unpatched

_RECORDS = {
    *("durations", "event_observed", "entry", "entries", "weights", "lower_bound"),
    *("upper_bound", "event_table", "_event_table", "_central_values", "_clusters"),
}
_STEPS = "baseline_cumulative_hazard_", "cumulative_hazard_", "survival_function_"
_SMOOTH_CURVES = (
    *("survival_function", "cumulative_hazard", "cumulative_density"),
    *("hazard", "density"),
)
_GRID_SIZE = 100


def without_records(fitter: Any) -> Any:
    """A copy that can still predict, and tabulate its parameters."""
    fitter = copy.deepcopy(unpatched(fitter))
    _forget(fitter)
    return fitter


def _forget(fitter: Any) -> None:
    state = vars(fitter)
    state.pop("_neg_likelihood", None)  # lifelines' own holds the records
    for part in filter(is_fitter, state.values()):  # Cox's fitter wraps another
        _forget(part)
    sizes = {len(state[name]) for name in _RECORDS if np.ndim(state.get(name)) == 1}
    if not sizes:
        return
    curves = _move_to_grid(fitter) if "_hessian_" in state else _keep_steps(state)
    n_parameters = len(state.get("variance_matrix_", ()))
    for name, value in list(state.items()):
        # What else has a value per record, as a user's subclass may keep.
        tabular = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
        length = len(value) if tabular and getattr(value, "ndim", 1) > 0 else None
        per_record = length in sizes and length != n_parameters
        other_curve = _is_curve(value) or isinstance(value, partial)
        if name in (*curves, "timeline") and name not in _RECORDS:
            continue
        named = name in _RECORDS or name.startswith("_predicted")
        if named or per_record or other_curve:
            del state[name]


def _is_curve(value: Any) -> bool:
    """Whether this is a table by time."""
    return isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind == "f"


def _move_to_grid(fitter: Any) -> list[str]:
    """Tabulate smooth curves at round times, not the records'. Returns their names."""
    exact = np.max(fitter.timeline, where=np.isfinite(fitter.timeline), initial=0)
    last = float(f"{exact:.1e}")  # two digits do not give the last record away
    fitter.timeline = np.linspace(0, last, _GRID_SIZE + 1)[1:]
    names = [name for name in _SMOOTH_CURVES if f"{name}_" in vars(fitter)]
    for name in names:
        curve = getattr(fitter, f"{name}_at_times")(fitter.timeline)
        setattr(fitter, f"{name}_", curve.to_frame())
    return [f"{name}_" for name in names]


def _keep_steps(state: dict[str, Any]) -> list[str]:
    """Drop the censoring times from step functions. Returns the curves' names."""
    curves = [name for name, value in state.items() if _is_curve(value)]
    name = next((name for name in _STEPS if name in curves), None)
    if name is None:
        state.pop("timeline", None)
        return []
    values = state[name].to_numpy().reshape(len(state[name]), -1)
    moves = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    times = state[name].index[moves]
    if not values[0].any():  # Cox's curve starts at the first record, not at 0
        first = {state[name].index[0]: 0.0}
        times = times.map(lambda time: first.get(time, time))
        state.update({curve: state[curve].rename(index=first) for curve in curves})
    state |= {curve: state[curve][state[curve].index.isin(times)] for curve in curves}
    state["timeline"] = times.to_numpy()
    return curves
