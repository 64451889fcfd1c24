"""Work through the blocks of a large fit in threads.

NumPy lets other threads run while it computes. The blocks are cut the same way for any
number of threads, and their results come back in order, so no digit depends on it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import get_active_backend

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_FEWEST_RECORDS = 100_000
# The threads that may work beside the caller, and their number.
_WORKERS: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar(
    "workers", default=None
)


def count_threads(n_jobs: Any) -> int:
    """The number of threads that `n_jobs` stands for here."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs={n_jobs!r} is not a number of threads. Pass a positive whole "
            "number, -1 for one on each core, or None for a single one."
        )
    # The workers of a parallel search or bootstrap have taken the cores already.
    if n_jobs == 1 or get_active_backend()[0].nesting_level:
        return 1
    return int(n_jobs) if int(n_jobs) > 0 else max(cpu_count() + 1 + int(n_jobs), 1)


@contextmanager
def threads(n_jobs: Any, n_records: float = np.inf) -> Iterator[None]:
    """Let `in_threads` use `n_jobs` threads, if there are records enough to gain."""
    count = count_threads(n_jobs) - 1
    pool = ThreadPoolExecutor(count) if count and n_records >= _FEWEST_RECORDS else None
    token = _WORKERS.set(None if pool is None else (pool, count))
    try:
        yield
    finally:
        _WORKERS.reset(token)
        if pool is not None:
            pool.shutdown()


def in_threads(task: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
    """The task's result for each item. Of several errors, the first is raised."""
    if (workers := _WORKERS.get()) is None:
        return [task(item) for item in items]
    (pool, count), waiting = workers, deque(enumerate(items))
    results: dict[int, _Value] = {}
    errors: dict[int, BaseException] = {}
    # Another thread knows neither the caller's silenced warnings nor NumPy's settings.
    on_errors: dict[str, Any] = dict(np.geterr())

    def work() -> None:
        _WORKERS.set(None)
        with np.errstate(**on_errors), suppress(IndexError):  # none is left waiting
            while not errors:
                position, item = waiting.popleft()
                try:
                    results[position] = task(item)
                except BaseException as error:
                    errors[position] = error

    # The caller works too, which is far faster than being woken for every result.
    count = min(count, len(waiting) - 1)
    others = [pool.submit(copy_context().run, work) for _ in range(count)]
    copy_context().run(work)
    wait(others)
    if errors:
        raise errors[min(errors)]
    return [results[position] for position in range(len(results))]
