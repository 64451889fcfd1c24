"""Lay the findings out as the table of `check_assumptions`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from .base import Finding


def _row(findings: list[Finding]) -> dict[str, Any]:
    """One check's findings. Any failure fails it, and any pass passes it otherwise."""
    verdicts = {finding.passed for finding in findings}
    passed = False if False in verdicts else True if True in verdicts else None
    deciding = [finding for finding in findings if finding.passed is passed]
    row: dict[str, Any] = {"passed": passed}
    for column in ("finding", "remedy"):
        texts = dict.fromkeys(getattr(finding, column) for finding in deciding)
        row[column] = " ".join(filter(None, texts))
    for finding in reversed(deciding):
        row.update(finding.figures)
    return row


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """A row for each check, with a column for each figure that any of them gives."""
    by_check: dict[str, list[Finding]] = {}
    for finding in findings:
        # A comparison of NumPy's numbers gives its own kind of boolean.
        passed = None if finding.passed is None else bool(finding.passed)
        by_check.setdefault(finding.check, []).append(finding._replace(passed=passed))
    rows = [_row(group) for group in by_check.values()]
    table = pd.DataFrame(rows, pd.Index([*by_check], name="check"))
    return table.astype({"passed": "boolean"})
