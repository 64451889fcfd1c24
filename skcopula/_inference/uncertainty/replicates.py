"""Run seeded replicates through joblib, with the same result for any n_jobs."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from ..._data.size_limits import MAX_RESAMPLES, check_limit
from ..._utils import (
    Array,
    as_generator,
    check_count,
    progress,
    show_progress,
    shows_progress,
    silenced,
    warn,
)
from ...exceptions import InferenceWarning

Replicate = Callable[[np.random.Generator], Any]
# What a fit raises for a resample that has no estimate.
FIT_FAILURES = (ValueError, ArithmeticError)
# Each task carries the data to its worker, so there are only this many.
_TASKS = 100


class Replicates(NamedTuple):
    """The values of the replicates that succeeded, and why the others did not."""

    values: Array
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    def pvalue(self, observed: Array | float) -> Any:
        """The Monte Carlo p-value: (1 + values as large as observed) / (1 + values)."""
        as_large = self.values >= observed - 1e-9 * np.abs(observed)
        return (1 + as_large.sum(axis=0)) / (1 + len(self.values))


def check_resamples(n_resamples: Any, minimum: int = 1) -> int:
    count = check_count(n_resamples, "n_resamples", minimum)
    check_limit(count, MAX_RESAMPLES, "resamples", "Ask for fewer; 10,000 is ample.")
    return count


@contextmanager
def quietly() -> Iterator[None]:
    """Silence refits, whose warnings would repeat for every one of them."""
    with silenced(), np.errstate(all="ignore"):
        yield


def _run_task(
    replicate: Replicate, entropy: list[int], numbers: range, unbounded: bool
) -> list[Any]:
    answers = []
    with quietly(), show_progress(False):  # the replicates have one bar for all
        for number in numbers:
            try:
                value = replicate(np.random.default_rng([*entropy, number]))
            except FIT_FAILURES as error:
                answers.append(str(error).strip().split(". ")[0] or repr(error))
            else:
                lost = np.isnan(value) if unbounded else ~np.isfinite(value)
                answers.append("The result was not finite" if lost.any() else value)
    return answers


def run_replicates(
    replicate: Replicate,
    n_resamples: int,
    *,
    label: str,
    random_state: Any,
    n_jobs: int | None = None,
    verbose: bool | int = False,
    unbounded: bool = False,
    remedy: str = "Use fewer parameters (shared or exponential margins), or more data.",
) -> Replicates:
    """Call `replicate` with one generator after another, and report its failures.

    An infinite value is a failure, unless the values are `unbounded`.
    """
    verbose = shows_progress(verbose)
    entropy = as_generator(random_state).integers(2**32, size=4).tolist()
    size = math.ceil(n_resamples / _TASKS)
    batches = (range(n_resamples)[i : i + size] for i in range(0, n_resamples, size))
    tasks = (delayed(_run_task)(replicate, entropy, b, unbounded) for b in batches)
    try:
        parallel = Parallel(n_jobs, return_as="generator" if verbose else "list")
    except ValueError:  # this backend hands over all its results at the end
        parallel = Parallel(n_jobs)
    # Threads share the warning filters, so they are also set, and restored, out here.
    with quietly():
        finished = chain.from_iterable(parallel(tasks))
        answers = list(progress(finished, n_resamples, label, verbose))
    reasons = Counter(answer for answer in answers if isinstance(answer, str))
    values = [answer for answer in answers if not isinstance(answer, str)]
    result = Replicates(np.array(values), dict(reasons.most_common()))
    if reasons:
        report = (
            f"{result.n_failed} of {n_resamples} refits failed. The commonest reason: "
            f"{next(iter(result.failures)).rstrip('.')}."
        )
        if len(values) < min(2, n_resamples):
            raise ValueError(f"{report} {remedy}")
        warn(
            f"{report} They are left out, which biases the result if they are many. "
            + remedy,
            InferenceWarning,
        )
    return result
