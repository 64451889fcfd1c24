"""Small helpers that every layer may use."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ._filters import FILTERS_LOCK

Array = NDArray[Any]
Index = Array | slice
_Item = TypeVar("_Item")

# Temporaries of this many doubles stay in the processor's cache.
_CHUNK_SIZE = 16_384
# Threads gain only if each call to NumPy outlasts their wait for the interpreter.
_LONG_CHUNK_SIZE, _LONG_ABOVE = 131_072, 800_000
_SILENCED: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())
_SHOWS_PROGRESS: ContextVar[bool] = ContextVar("shows_progress", default=False)


def chunks(n_rows: int, numbers_per_row: int = 1) -> Iterator[slice]:
    """Cut rows into slices that keep NumPy's temporaries small."""
    size = _LONG_CHUNK_SIZE if n_rows * numbers_per_row > _LONG_ABOVE else _CHUNK_SIZE
    step = max(size // numbers_per_row, min(64, 2**20 // numbers_per_row), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def take(array: Any, index: Any) -> Any:
    """Select along the last axis of an array that may be None."""
    if array is None:
        return None
    if isinstance(index, slice):
        return array[..., index]
    index = np.asarray(index)
    if index.dtype == bool:
        return array.compress(index, axis=-1)
    return array.take(index, axis=-1)


def weighted_sum(values: Array, weight: Array | None) -> Any:
    """Sum over the last axis, with weights if there are any."""
    return values.sum(axis=-1) if weight is None else values @ weight


def as_generator(random_state: Any) -> np.random.Generator:
    """Turn None, a seed, a RandomState or a Generator into a Generator."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state={random_state!r} cannot seed a generator. Pass None, a "
            "non-negative integer, or a NumPy Generator or RandomState."
        ) from None


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole-number argument, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(
            f"{name} must be a whole number of at least {minimum}; got {value!r}."
        )
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    """Return a yes-or-no argument, refusing text such as "False"."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_level(level: Any) -> float:
    """Return the level of a confidence interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}."
        )
    return float(level)


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """Drop this thread's warnings from `warn` that match a pattern; by default, all.

    Python's own filters are shared by all threads, so they are left alone.
    """
    token = _SILENCED.set((*_SILENCED.get(), pattern))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def is_silenced(message: str = "") -> bool:
    """Whether `warn` would drop a message; by default, any message."""
    return any(re.search(pattern, message) for pattern in _SILENCED.get())


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if is_silenced(message):
        return
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    with FILTERS_LOCK:
        warnings.warn(message, category, stacklevel=depth)


@contextmanager
def show_progress(show: bool = True) -> Iterator[None]:
    """Draw progress bars for the work that is done inside a ``with`` block.

    They follow the jackknife and the bootstrap behind summaries and confidence
    intervals, the refits and chains of `NTRLevyCopula`, `bootstrap`, and the resampling
    of the diagnostics. They go to standard error, and change no result.

    Parameters
    ----------
    show : bool, default=True
        False hides them again, except where a call has ``verbose=True``.

    Examples
    --------
    >>> import skcopula
    >>> pairs = skcopula.datasets.load_retinopathy().data[:25]
    >>> model = skcopula.IndependenceCopula().fit(pairs)
    >>> with skcopula.show_progress():
    ...     table = model.summary()
    >>> table.columns.name
    'jackknife'
    """
    token = _SHOWS_PROGRESS.set(check_flag(show, "show"))
    try:
        yield
    finally:
        _SHOWS_PROGRESS.reset(token)


def shows_progress(verbose: bool | int = False) -> bool:
    """Whether a bar is wanted: by a call's own `verbose`, or by `show_progress`."""
    return bool(verbose) or _SHOWS_PROGRESS.get()


def progress(
    items: Iterable[_Item], total: int, label: str, verbose: bool | int = False
) -> Iterable[_Item]:
    """The items, with a progress bar on standard error if one is wanted."""
    if not (total and shows_progress(verbose)):
        return items
    line = "{desc} [{bar:30}] {percentage:3.0f}% {n}/{total}, {remaining} left"
    return tqdm(items, label, total, bar_format=line)
