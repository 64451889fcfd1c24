"""Change Python's warning filters, which all threads share, and leave no trace.

`warnings.catch_warnings` swaps `warnings.filters` for a copy, and on exit puts back the
list that it saved. That goes wrong when two threads overlap:

1. In our thread, lifelines enters `catch_warnings`, and ignores all warnings in copy A.
2. A thread of the user's enters `catch_warnings`, and saves A.
3. lifelines exits, and then the user's thread, which puts A back for good.

A lock cannot stop step 2, as the user's code does not take it. So `local_filters` keeps
every copy that is made while it runs, and at its end resets each to the user's filters.

The only way to learn of a copy is to be the list that is copied. This relies on one
detail of CPython: `catch_warnings.__enter__` copies by slicing, as `filters[:]`. If it
copied otherwise, `local_filters` would be a plain `catch_warnings` under a lock, and
only the overlap above could leave lifelines' filters behind. A test makes that overlap.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Locked while the filters are not the user's, so that `warn` can wait until they are.
FILTERS_LOCK = threading.RLock()


class _TrackedFilters(list[Any]):
    """A list of filters that adds itself, and any slice of it, to `tracked`."""

    def __init__(self, filters: list[Any], tracked: list[list[Any]]) -> None:
        super().__init__(filters)
        self.tracked = tracked
        tracked.append(self)

    def __getitem__(self, key: Any) -> Any:
        selected = super().__getitem__(key)
        if isinstance(key, slice) and self.tracked:  # emptied when tracking ends
            return _TrackedFilters(selected, self.tracked)
        return selected


@contextmanager
def local_filters() -> Iterator[None]:
    """Like `warnings.catch_warnings`, but safe beside other threads that use that."""
    with FILTERS_LOCK, warnings.catch_warnings():
        original = list(warnings.filters)
        tracked: list[list[Any]] = []
        warnings.filters = _TrackedFilters(original, tracked)
        try:
            yield
        finally:
            while tracked:  # another thread may yet put any of them back
                tracked.pop()[:] = original
