"""scikit-learn's own estimator checks, run on the estimators themselves.

The checks pass random matrices, which are no lifetimes. So a table's values are mapped
to valid ones after our own code has validated its container and recorded its columns.
"""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import PARAMETRIC, allowing_own_warnings

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    NTRLevyCopula,
    SurvivalMargins,
)
from skcopula._data.parse.containers import read_table
from skcopula._data.wide_format.reader import check_outcomes
from skcopula._models import margins_step
from skcopula._models.parametric import regressor_input
from skcopula._models.shared import input as shared_input


def as_outcomes(table, sample_weight, layout, **options):
    """Map each row, by its values alone, to two dependent times and their events."""
    matrix = np.nan_to_num(np.array(table.columns, dtype=float).T)
    first = 2 + np.sin(matrix @ np.sqrt(np.arange(1, matrix.shape[1] + 1)))
    second = np.where(first > 2.6, first, first + 0.9 * np.cos(7 * first))
    pairs = np.column_stack([first, np.ones(len(first)), second, np.ones(len(first))])
    return check_outcomes(pairs, sample_weight)


def any_number_of_columns(X, name="X", **options):
    return read_table(X, name)


@pytest.fixture(autouse=True)
def matrices_as_lifetimes(monkeypatch):
    for module in (shared_input, margins_step, regressor_input):
        monkeypatch.setattr(module, "read_pair_table", any_number_of_columns)
    for module in (shared_input, regressor_input):
        monkeypatch.setattr(module, "outcomes_from_table", as_outcomes)


class Regressor(CopulaRegressor):
    @property
    def score_samples(self):
        raise AttributeError("scikit-learn's checks call this without the outcome")


def worded_differently(estimator):
    """The checks whose input is refused, but not in scikit-learn's words."""
    checks = {"check_fit2d_1sample": "The message says what one row cannot estimate."}
    if isinstance(estimator, NTRLevyCopula):  # its prior serves for one row
        checks = {}
    checks["check_sample_weight_equivalence_on_sparse_data"] = (
        "scikit-learn 1.6 runs it on estimators that refuse sparse input too."
    )
    if isinstance(estimator, Regressor):
        shape = "y has a time and an event for each member, and predict a time."
        checks["check_regressors_train"] = checks["check_regressor_multioutput"] = shape
        checks["check_supervised_y_no_nan"] = (
            "y is checked by the reader replaced here."
        )
        return checks | {"check_dtype_object": "A dict in a cell is a ValueError."}
    reason = "The count of a table's columns is checked by the reader replaced here."
    return checks | {"check_estimators_empty_data_messages": reason}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks(
    [
        *(cls() for cls in PARAMETRIC),
        NTRLevyCopula(),
        SurvivalMargins(),
        Regressor(ClaytonSurvivalCopula(margins="exponential"), features=[0]),
    ],
    expected_failed_checks=worded_differently,
)
def test_estimator_checks(estimator, check):
    with allowing_own_warnings():
        check(estimator)
