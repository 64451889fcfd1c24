"""Connect the data layer to scikit-learn's record of an estimator's input."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_member
from ..._data.parse.coding import Coding
from ..._data.parse.containers import Table, is_arrow, is_frame, read_pair_table
from ..._data.parse.layout import PAIRS, find_layout, labelled_layout, member_names
from ..._data.weights import warn_if_reordered
from ..._data.wide_format.pipeline_intervals import (
    is_pipeline_intervals,
    read_pipeline_intervals,
    refuse_unlabelled_intervals,
)
from ..._data.wide_format.pipeline_table import (
    is_pipeline_table,
    read_pipeline_table,
    refuse_altered_table,
)
from ..._data.wide_format.reader import learn_coding, outcomes_from_table


@contextmanager
def keeping_last_fit(estimator: Any) -> Iterator[None]:
    """Leave the estimator as it was if the fit inside fails."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


def record_columns(estimator: Any, X: Any, table: Table, *, reset: bool) -> None:
    """Remember the number and names of X's columns, or compare them with the fit's."""
    stand_in = np.empty((1, len(table.columns)))
    if is_frame(X):
        stand_in = pd.DataFrame(stand_in, columns=table.names) if is_arrow(X) else X
    validate_data(estimator, stand_in, reset=reset, skip_check_array=True)


def coding_of(estimator: Any) -> Coding | None:
    """How the lifetimes of the fit were written. Older models do not know."""
    return getattr(estimator, "_coding", None)


def find_member(estimator: Any, member: Any, names: tuple[str, ...]) -> int:
    """The position of the member that a user asks a fitted estimator about."""
    columns = getattr(estimator, "feature_names_in_", None)
    labels = getattr(estimator, "_outcome_names", columns)  # a regressor's are y's
    return check_member(member, names, labels is not None and labels[0] != "0")


def require_members(
    members: tuple[str, ...], expected: tuple[str, ...], labelled: bool
) -> None:
    """Refuse new rows of other members than the fit's. Bare ones are only counted."""
    if len(members) != len(expected) or (labelled and members != expected):
        raise ValueError(
            f"The table has the members {[*members[:10]]}, but in fit they were "
            f"{[*expected[:10]]}. Pass the same members in the same order."
        )


def read_raw(
    estimator: Any, X: Any, table: Table, *, reset: bool, sample_weight: Any = None
) -> Outcomes:
    """Validate lifetimes. New rows may have another layout than the fit's."""
    layout = getattr(estimator, "layout", "auto")
    if reset:
        outcomes = outcomes_from_table(table, sample_weight, layout)
        record_columns(estimator, X, table, reset=True)
        estimator._coding = learn_coding(table, layout, outcomes)
        return outcomes
    names = getattr(estimator, "feature_names_in_", None)
    names = None if names is None else list(names)
    fitted = find_layout(names, layout)
    if same_layout := fitted == find_layout(table.names, layout):
        record_columns(estimator, X, table, reset=False)
    outcomes = outcomes_from_table(
        table, sample_weight, layout, input_checks=False, fitted=coding_of(estimator)
    )
    if same_layout:
        return outcomes
    expected = member_names(names, fitted, estimator.n_features_in_ // len(fitted))
    require_members(outcomes.names, expected, bool(names and table.names))
    return outcomes


def looks_staged(table: Table, layout: Any) -> bool:
    """Whether a table came from a SurvivalMargins step. A changed one is refused."""
    if is_pipeline_intervals(table):
        return True
    # Labels or a layout that say "intervals" outrank the contents.
    bare = labelled_layout(table.names) in (None, PAIRS)
    if not bare or find_layout(None, layout) != PAIRS:
        return False
    if not (staged := is_pipeline_table(table)):
        refuse_altered_table(table)
        refuse_unlabelled_intervals(table)
    return staged


def read_input(
    estimator: Any,
    X: Any,
    *,
    reset: bool,
    sample_weight: Any = None,
    paired: bool = True,
) -> tuple[Outcomes, Hazards | None]:
    """Validate X. The hazards are there if X came from a SurvivalMargins step."""
    if not reset:
        check_is_fitted(estimator)
    layout = getattr(estimator, "layout", "auto")
    warn_if_reordered(X, sample_weight)
    table = read_pair_table(X, paired=paired, layout=layout)
    if reset:
        estimator._follows_margins_step = looks_staged(table, layout)
        estimator._coding = None
    if not estimator._follows_margins_step:
        raw = read_raw(estimator, X, table, reset=reset, sample_weight=sample_weight)
        return raw, None
    # A member has two raw columns, and four or five after the step.
    n_columns = len(table.columns)
    if not reset and 2 * estimator.n_features_in_ in (4 * n_columns, 5 * n_columns):
        raise ValueError(
            f"This {type(estimator).__name__} was fitted on the output of "
            "SurvivalMargins but was given raw pairs. Call the pipeline instead."
        )
    record_columns(estimator, X, table, reset=reset)
    if is_pipeline_intervals(table):
        return read_pipeline_intervals(table, sample_weight)
    return read_pipeline_table(table, sample_weight)
