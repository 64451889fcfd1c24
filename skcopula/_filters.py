"""Change Python's warning filters, which all threads share, and leave no trace.

`warnings.catch_warnings` puts a copy of the filters in their place, and later puts back
the list that it found. If it overlaps with another thread's, that list may be the other
thread's copy, which then stays for good with whatever was ignored in it.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Held while the filters are not the user's, so that a warning can wait until they are.
FILTERS_LOCK = threading.RLock()


class _Traced(list[Any]):
    """Filters that list the copies made of them, until `copies` is emptied."""

    copies: list[_Traced]

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if not isinstance(key, slice) or not self.copies:
            return found
        twin = _Traced(found)
        twin.copies = self.copies
        self.copies.append(twin)
        return twin


@contextmanager
def local_filters() -> Iterator[None]:
    """Like `warnings.catch_warnings`, but safe beside other threads that use that."""
    with FILTERS_LOCK, warnings.catch_warnings():
        original, traced = list(warnings.filters), _Traced(warnings.filters)
        traced.copies = copies = [traced]
        warnings.filters = traced
        try:
            yield
        finally:
            while copies:  # another thread may yet put any of them back
                copies.pop()[:] = original
