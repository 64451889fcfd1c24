"""What a check of a fitted model is, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from ..._data.outcomes import Outcomes
from ..._storage.registry import stored
from ...exceptions import InferenceWarning
from ..fit.result import Result

# `fit` and `summary` warn of what their checks find. Those that are slower still, or
# that never warn, wait for a "request" by `check_assumptions`.
When = Literal["fit", "summary", "request"]


@stored("Finding")
class Finding(NamedTuple):
    """What a check found. If it could not be made, `passed` is None."""

    passed: bool | None
    finding: str = ""  # what is wrong, or why the check could not be made
    remedy: str = ""
    figures: Mapping[str, float] = {}
    check: str = ""  # the name of its row; by default, that of the check
    category: type[Warning] = InferenceWarning  # `Check.run` fills this in
    warns: bool = True  # false for a failure that moves no estimate

    @classmethod
    def unless(cls, failed: object, what: str, fix: str, **figures: float) -> Finding:
        """A pass, unless the check `failed`: then `what` is wrong, and its `fix`."""
        return cls(False, what, fix, figures) if failed else cls(True, figures=figures)

    @property
    def message(self) -> str:
        """The text of the warning; empty if there is nothing to warn of."""
        failed = self.passed is not None and not self.passed
        return f"{self.finding} {self.remedy}".strip() if failed and self.warns else ""


class Requirement(NamedTuple):
    """A condition under which a check applies, and the reason to give otherwise."""

    holds: Callable[[Result], object]
    otherwise: str


class Check(NamedTuple):
    """One assumption. `judge` sees only results that meet all the `requirements`."""

    name: str
    judge: Callable[[Result], Finding | list[Finding]]
    requirements: tuple[Requirement, ...] = ()  # each may rely on those before it
    category: type[Warning] = InferenceWarning
    when: When = "fit"

    def run(self, result: Result) -> list[Finding]:
        """At least one finding, whatever the data and whatever goes wrong."""
        try:
            unmet = next((r for r in self.requirements if not r.holds(result)), None)
            answer = Finding(None, unmet.otherwise) if unmet else self.judge(result)
        except Exception as error:  # a sound fit must not be lost to its check
            reason = f"The check stopped with {type(error).__name__}: {error}"
            answer = Finding(None, reason)
        findings = answer if isinstance(answer, list) else [answer]
        return [
            finding._replace(check=finding.check or self.name, category=self.category)
            for finding in findings
        ]


ESTIMATED_DEPENDENCE = Requirement(
    lambda result: result.model.dependence.estimated.any(),
    "No dependence is estimated.",
)
NO_INTERVALS = Requirement(
    lambda result: result.outcomes.upper is None, "The data are interval-censored."
)


def at_most(n_clusters: int, outcomes: Outcomes) -> Outcomes:
    """A subsample for a quick check: evenly spaced, as tables are often sorted."""
    if outcomes.n_clusters <= n_clusters:
        return outcomes
    kept = np.linspace(0, outcomes.n_clusters - 1, n_clusters).astype(int)
    return outcomes.take(kept)
