"""What a pickle names, and what loading one checks."""

import copy
import importlib
import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from more_models import load_entries
from release_questions import quietly
from sklearn.base import BaseEstimator
from support import ROOT

import skcopula
from skcopula import ClaytonSurvivalCopula, MarshallOlkinCopula, diagnostics
from skcopula._storage.state import FORMAT_VERSION

X = skcopula.datasets.load_uefa().data.to_numpy()
COVARIATE = np.cos(np.arange(len(X)))[:, None]
RECORDS = pd.DataFrame(
    {
        "cluster": np.repeat(np.arange(len(X)), 2),
        "time": X[:, ::2].ravel(),
        "event": X[:, 1::2].ravel(),
        "dose": COVARIATE.repeat(2),
    }
)
ESTIMATORS = [
    name
    for name in skcopula.__all__
    if isinstance(item := getattr(skcopula, name), type)
    and issubclass(item, BaseEstimator)
]


def fitted(name):
    """A public estimator. Only those that cannot do without arguments are named."""
    kind = getattr(skcopula, name)
    with quietly():
        if name == "CopulaRegressor":
            return kind(ClaytonSurvivalCopula(margins="cox")).fit(COVARIATE, X)
        if name == "ClusteredSurvivalModel":
            return kind(ClaytonSurvivalCopula(), "dose").fit(RECORDS)
        if name == "SharedFrailtyModel":
            return kind("dose").fit(RECORDS)
        if name == "IFMPipeline":
            return skcopula.make_ifm_pipeline(ClaytonSurvivalCopula()).fit(X)
        return kind().fit(X)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        if module.startswith("skcopula"):
            assert "._" not in module, (module, name)
            assert name in sys.modules[module].__all__
            assert isinstance(found, type)
        return found


def reopen(item):
    return PublicOnly(io.BytesIO(pickle.dumps(item))).load()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_names_only_public_classes(name):
    model = fitted(name)
    opened = reopen(model)
    assert type(opened) is type(model)
    assert vars(opened).keys() == vars(model).keys()
    if hasattr(model, "theta_"):
        assert opened.theta_ == model.theta_


def test_results_name_only_public_classes():
    model, draws = ClaytonSurvivalCopula().fit(X), {"n_resamples": 20}
    with quietly():
        results = [
            model.tail_dependence_,
            skcopula.bootstrap(model, X, **draws),
            diagnostics.kendall_tau(X),
            diagnostics.goodness_of_fit(model, X, **draws),
            diagnostics.independence_test(model, X, **draws),
        ]
    assert repr(reopen(results)) == repr(results)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_newer_format_is_refused(name):
    model = fitted(name)
    state = model.__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(pickle.UnpicklingError, match="Upgrade skcopula"):
        copy.copy(model).__setstate__(state)


@pytest.mark.parametrize("name", ["Popen", "subprocess.Popen", "Path", "NewerModel"])
def test_loading_builds_only_our_own_classes(name):
    state = ClaytonSurvivalCopula().fit(X).__getstate__()
    state["_model"]["skcopula class"] = name
    with pytest.raises(pickle.UnpicklingError, match="cannot read"):
        ClaytonSurvivalCopula().__setstate__(state)


def test_later_fields_and_arguments_take_their_defaults():
    model = MarshallOlkinCopula().fit(X)
    state, fields = model.__getstate__(), "fields"
    del state["weight_type"], state["_model"][fields]["event_lift"]
    del state["_model"][fields]["dependence"][fields]["copula"][fields]["tilt"]
    opened = object.__new__(MarshallOlkinCopula)
    opened.__setstate__(state)
    assert opened.get_params() == model.get_params()
    assert opened.score(X) == model.score(X)


class Noted(ClaytonSurvivalCopula):
    def __init__(self, note="none", theta=None):
        super().__init__(theta)
        self.note = note


def test_a_subclass_goes_through_joblib_and_copies(tmp_path):
    model = Noted("mine").fit(X)
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    for twin in (mapped, copy.copy(model), copy.deepcopy(model)):
        assert (type(twin), twin.note) == (Noted, "mine")
        pd.testing.assert_frame_equal(twin.summary(), model.summary())


def test_a_released_subclass_gets_the_new_arguments():
    stored = load_entries()["array"]["pickle"]

    class AsSubclass(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            return Noted if found is ClaytonSurvivalCopula else found

    opened = AsSubclass(io.BytesIO(stored)).load()
    assert (type(opened), opened.weight_type) == (Noted, "frequency")
    assert opened.summary().columns.name == "two-stage sandwich"


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("estimators.families", "FrankCopula"),
        ("estimators.pipeline", "make_ifm_pipeline"),
        ("data.reshape", "from_long"),
        ("families.base", "TailDependence"),
    ],
)
def test_released_import_paths(path, name):
    module = importlib.import_module(f"skcopula.{path}")
    assert getattr(module, name) is getattr(skcopula, name)


def test_released_packages_are_attributes():
    program = "import skcopula as s; assert s.estimators.ntr.NTRLevyCopula"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
