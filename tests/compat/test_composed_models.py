"""Stored models of long tables, intervals, entry, terminal events and the rest."""

import io
import pickle

import pandas as pd
import pytest
from composed_models import answers
from numpy.testing import assert_allclose
from support import REFERENCE
from test_format import PublicOnly

FORMATS = {
    version: pickle.loads((REFERENCE / f"composed_v{version}.pickle").read_bytes())
    for version in (2, 3)
}


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version, (_, models) in FORMATS.items() for name in models],
)
def test_a_stored_model_answers_as_it_did(version, name):
    columns, models = FORMATS[version]
    stored, expected = models[name]
    found = answers(PublicOnly(io.BytesIO(stored)).load(), pd.DataFrame(columns))
    for now, then in zip(found, expected, strict=True):
        assert_allclose(now, then, rtol=1e-4, atol=1e-8)
