"""`Prediction.to_frame` keeps each number beside its own labels."""

import numpy as np
import pandas as pd
import pytest

from skcopula import Prediction

ENDS = ["estimate", "lower", "upper"]
EYES = pd.MultiIndex.from_tuples([(7, "left"), (3, "right")], names=["id", None])
TIMES = pd.Index([5.0, 1.0], name="time")
CELLS = np.asfortranarray([[1.0, 2.0], [3.0, 4.0]])


@pytest.mark.parametrize(
    ("estimate", "labels"),
    [
        (1.0, {}),
        (np.empty((0, 2)), {"row": [], "column": []}),
        (np.array([1.0, 2.0]), {"row": [0, 1]}),
        (CELLS, {"row": [0, 0, 1, 1], "column": [0, 1, 0, 1]}),
        (np.array([[[1.0, 2.0]]]), {"row": [0, 0], "column": [0, 0], "axis_2": [0, 1]}),
        (pd.Series([1.0, 2.0], ["a", "a"]), {"row": ["a", "a"]}),
        (pd.Series([1.0], pd.Index([9], name="lower")), {"lower_": [9]}),
        (pd.Series([1.0, 2.0], EYES), {"id": [7, 3], "row_1": ["left", "right"]}),
        (
            pd.DataFrame(CELLS, TIMES, TIMES),
            {"time": [5, 5, 1, 1], "time_": [5, 1, 5, 1]},
        ),
        (
            pd.DataFrame(CELLS, TIMES, EYES),
            {"time": [5, 5, 1, 1], "id": [7, 3] * 2, "column_1": ["left", "right"] * 2},
        ),
    ],
)
def test_every_form_becomes_one_row_per_number(estimate, labels):
    table = Prediction(estimate, estimate - 1, estimate + 1).to_frame()
    assert list(table) == [*labels, *ENDS]
    assert {name: table[name].tolist() for name in labels} == labels
    counted = np.arange(1, np.size(estimate) + 1)[:, None]
    np.testing.assert_array_equal(table[ENDS], counted + np.array([0, -1, 1]))
