"""Measure the time and the memory that a task takes."""

import time
import tracemalloc

from threadpoolctl import threadpool_limits


def best_time(task, repeats):
    """The least CPU time of several runs, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            task()
            times.append(time.process_time() - start)
    # The clock of some systems ticks only every few milliseconds.
    return max(min(times), 1e-3)


def peak_memory(task):
    """The most bytes that the task has allocated at once."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
