"""Stored models of long tables, intervals, entry, terminal events and the rest."""

import io
import pickle

import pandas as pd
import pytest
from composed_models import answers
from frailty_and_shock_models import more_answers
from numpy.testing import assert_allclose
from support import REFERENCE
from test_format import PublicOnly

QUESTIONS = {
    "composed_v2": answers,
    "composed_v3": answers,
    "frailty_and_shock_v3": more_answers,
}
FILES = {
    file: pickle.loads((REFERENCE / f"{file}.pickle").read_bytes())
    for file in QUESTIONS
}


@pytest.mark.parametrize(
    ("file", "name"),
    [(file, name) for file, (_, models) in FILES.items() for name in models],
)
def test_a_stored_model_answers_as_it_did(file, name):
    columns, models = FILES[file]
    stored, expected = models[name]
    model = PublicOnly(io.BytesIO(stored)).load()
    found = QUESTIONS[file](model, pd.DataFrame(columns))
    for now, then in zip(found, expected, strict=True):
        assert_allclose(now, then, rtol=1e-4, atol=1e-8)
