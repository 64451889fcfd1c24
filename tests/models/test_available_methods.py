"""What each estimator says that it can do, and how its help reads."""

import inspect
import pickle
import pydoc
import re
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from support import PARAMETRIC, simulate

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    NTRLevyCopula,
    SharedFrailtyModel,
    SurvivalMargins,
    make_ifm_pipeline,
)
from skcopula._models.shared.docs import _PARTS
from skcopula.exceptions import NotAvailableError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAIRS = np.asarray(simulate(Clayton, 60), dtype=float)
OPPOSED = np.column_stack([PAIRS[:, :2], 9 / PAIRS[:, 0], PAIRS[:, 1]])
MARGINS = [stats.expon(), stats.expon(scale=2)]
UNTIL_DEATH = Clayton.from_params(2.0, MARGINS, terminal=1).sample(60, random_state=0)
COVARIATES = np.arange(60.0)[:, None] % 2
ntr = partial(NTRLevyCopula, 0.3, 1.0, 1.0, baseline="linear")


def as_records(pairs):
    records = pd.DataFrame(pairs.reshape(-1, 2), columns=["time", "event"])
    position = records.index
    return records.assign(cluster=position // 2, role=position % 2, x=position // 2 % 2)


def clustered(copula, **options):
    return ClusteredSurvivalModel(copula, member="role", **options)


def fitted_apart():
    return make_ifm_pipeline(Clayton(), FrozenEstimator(SurvivalMargins().fit(OPPOSED)))


# By name, how to make the estimator, and its (time, event) pairs.
MODELS = {
    **{cls.__name__: (cls, np.asarray(simulate(cls, 60))) for cls in PARAMETRIC},
    "boundary": (Clayton, OPPOSED),
    "kaplan-meier": (lambda: Clayton(margins="kaplan-meier"), PAIRS),
    "terminal": (lambda: Clayton(terminal=1), UNTIL_DEATH),
    "ntr": (ntr, PAIRS),
    "margins": (SurvivalMargins, PAIRS),
    "pipeline": (lambda: make_ifm_pipeline(Clayton()), PAIRS),
    "pipeline ntr": (lambda: make_ifm_pipeline(ntr()), PAIRS),
    "pipeline apart": (fitted_apart, PAIRS),
    "regressor": (lambda: CopulaRegressor(Clayton()), PAIRS),
    "regressor independent": (lambda: CopulaRegressor(IndependenceCopula()), PAIRS),
    "regressor terminal": (lambda: CopulaRegressor(Clayton(terminal=1)), UNTIL_DEATH),
    "clustered": (lambda: clustered(Clayton(), dependence="x"), PAIRS),
    "clustered independent": (lambda: clustered(IndependenceCopula()), PAIRS),
    "clustered terminal": (lambda: clustered(Clayton(terminal=1)), UNTIL_DEATH),
    "clustered ntr": (lambda: clustered(ntr(), cluster=None), PAIRS),
    "frailty": (lambda: SharedFrailtyModel("x"), PAIRS),
    "frailty weibull": (lambda: SharedFrailtyModel(baseline="weibull"), PAIRS),
}


def arguments_for(model, pairs):
    """A valid value for each required argument of any method."""
    values = {"X": pairs, "T": [[1.0, 1.0]], "member": 0, "times": [1.0]}
    if isinstance(model, CopulaRegressor):
        values |= {"X": COVARIATES, "y": pairs}
    if isinstance(model, ClusteredSurvivalModel | SharedFrailtyModel):
        values |= {"records": as_records(pairs), "T": 1.0}
    return values


def call(method, values):
    parameters = inspect.signature(method).parameters.values()
    required = [p for p in parameters if p.default is p.empty and p.name in values]
    quick = {"n_draws": 200} if "n_draws" in [p.name for p in parameters] else {}
    return method(*(values[p.name] for p in required), **quick)


def public_members(model):
    """The methods and fitted attributes that our classes define, but for changes."""
    ours = [cls for cls in type(model).__mro__ if cls.__module__.startswith("skcopula")]
    names = {name for cls in ours for name in vars(cls) if name[0] != "_"}
    names -= {*model.get_params(), "theta", "get_params", "inverse_transform"}
    names -= {"fit", "from_params", "remove_data"}
    return sorted(name for name in names if not name.startswith("set_"))


def assert_hasattr_is_truthful(model, values):
    for name in public_members(model):
        try:
            if callable(member := getattr(model, name)):
                call(member, values)
        except NotAvailableError:
            assert not hasattr(model, name), name
        else:
            assert hasattr(model, name), name


@cache
def fitted(name):
    make, pairs = MODELS[name]
    model = make()
    values = arguments_for(model, pairs)
    return call(model.fit, values), values


@pytest.mark.parametrize("without_data", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_hasattr_is_true_exactly_where_a_fitted_model_answers(name, without_data):
    model, values = fitted(name)
    if without_data:
        model = pickle.loads(pickle.dumps(model)).remove_data()
    assert_hasattr_is_truthful(model, values)


@pytest.mark.parametrize("name", ["pipeline", "pipeline ntr"])
def test_hasattr_of_a_step_after_the_margins(name):
    pipeline, values = fitted(name)
    assert not hasattr(pipeline[-1], "predict_survival")
    staged = pipeline[0].transform(values["X"])
    assert_hasattr_is_truthful(pipeline[-1], values | {"X": staged})


@pytest.mark.parametrize("terminal", [None, 1])
def test_hasattr_of_a_model_without_a_fit(terminal):
    model = Clayton.from_params(2.0, MARGINS, terminal=terminal)
    assert not hasattr(model, "summary")
    assert hasattr(model, "predict_cumulative_incidence") == (terminal is not None)
    assert_hasattr_is_truthful(model, arguments_for(model, UNTIL_DEATH))


@pytest.mark.parametrize("name", [name for name in MODELS if "pipeline" not in name])
def test_an_unfitted_estimator_shows_all_its_methods(name):
    model = clone(MODELS[name][0]())
    for member in public_members(model):
        if not member.endswith("_"):
            method = getattr(model, member)
            with pytest.raises(NotFittedError):
                call(method, arguments_for(model, PAIRS))


def test_a_hidden_method_keeps_its_reason_and_its_help():
    model = fitted("ClaytonSurvivalCopula")[0]
    with pytest.raises(ValueError, match="^predict_cumulative_incidence needs to know"):
        model.predict_cumulative_incidence(0, [1.0])
    assert "predict_cumulative_incidence" not in dir(model)
    text = pydoc.render_doc(Clayton, renderer=pydoc.plaintext)
    assert "predict_cumulative_incidence(" in text
    assert "The cumulative incidence at each time." in text


ESTIMATORS = [
    item
    for item in map(vars(skcopula).get, skcopula.__all__)
    if isinstance(item, type) and issubclass(item, BaseEstimator)
]


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_shared_docstrings_are_filled_in_as_whole_entries(cls):
    methods = inspect.getmembers(cls, inspect.isroutine)
    for item in (cls, *(method for name, method in methods if name[0] != "_")):
        text = inspect.getdoc(item) or ""
        assert not re.search(r"^\s*<[\w, ]+>$", text, re.MULTILINE), item
        for name, part in _PARTS.items():
            assert f"<{name}>" not in text, item
            assert not re.search(f".{re.escape(part)}", text), item
    assert "``trt_<member>``" in CopulaRegressor.__doc__


def test_a_call_through_the_class_is_checked_too(eyes):
    family = skcopula.ClaytonSurvivalCopula
    with pytest.raises(NotAvailableError, match="Pass terminal="):
        family.predict_cumulative_incidence(family().fit(eyes), 0, [24])
