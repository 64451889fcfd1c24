"""Pickles keep opening, in this release and in later ones."""

import io
import pickle

import numpy as np
import pytest
from stored_models import COVARIATES, TIMES, answers, fit_models
from support import REFERENCE

from skcopula import CopulaRegressor
from skcopula._storage.state import FORMAT_VERSION


class RecordingUnpickler(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.classes = set()

    def find_class(self, module, name):
        self.classes.add((module.split(".")[0], name))
        return super().find_class(module, name)


def test_a_round_trip_changes_nothing_and_stores_plain_state():
    models = fit_models()
    before = {name: answers(model) for name, model in models.items()}
    unpickler = RecordingUnpickler(pickle.dumps(models))
    assert {name: answers(model) for name, model in unpickler.load().items()} == before
    foreign = {
        item for item in unpickler.classes if item[0] not in ("skcopula", "numpy")
    }
    assert foreign == set()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_stored_by_each_format_version_open_whole(version):
    stored = pickle.loads((REFERENCE / f"models_v{version}.pickle").read_bytes())
    assert len(stored) >= 20
    for name, (model, expected) in stored.items():
        found = answers(model)
        assert found.get("margins") == expected.pop("margins", None)
        for question, answer in expected.items():
            assert found[question] == pytest.approx(answer, rel=1e-6), name
        given = COVARIATES[:5] if isinstance(model, CopulaRegressor) else 5
        assert np.isfinite(model.sample(given, random_state=0)).all()
        if name.startswith("ntr"):
            lower, upper = model.predict_interval(TIMES, n_draws=40, random_state=0)
            assert (lower < upper).all()
        assert repr(model)
