"""A pickle of `margins_` alone names no private module, and loses nothing."""

import copy
import io
import pickle

import joblib
import pytest
from lifelines.fitters import ParametricRegressionFitter
from questions_v2 import NAMED
from release_questions import differences, quietly
from stored_margins_v2 import TIMES, designs, fitters_of, make_entry

import skcopula

# Intervals, entry times and terminal events give fitters of the same classes.
DESIGNS = {
    name: design
    for name, design in designs()
    if name.partition(" ")[0] not in NAMED
    or name.partition(" ")[2] in ("", "covariates strata")
}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("skcopula"):
            assert (module, name) == ("skcopula", "_restore")
        return super().find_class(module, name)


def reopen(item, protocol=pickle.DEFAULT_PROTOCOL):
    return PublicOnly(io.BytesIO(pickle.dumps(item, protocol))).load()


def through_joblib(item):
    joblib.dump(item, file := io.BytesIO())
    assert b"skcopula._" not in file.getvalue()
    return joblib.load(io.BytesIO(file.getvalue()))


def contents(margins):
    """Each fitter's class, and those of its attributes."""
    return {
        where: (type(fitter), {key: type(item) for key, item in vars(fitter).items()})
        for where, fitter in fitters_of(margins).items()
    }


@pytest.mark.parametrize("name", DESIGNS)
def test_margins_are_pickled_under_public_names(name):
    with quietly():
        model = DESIGNS[name].fit()
        whole = model.margins_
        # lifelines' own parametric regressions hold formulas, which need protocol 2.
        fitter = next(iter(fitters_of(whole).values()))
        oldest = 2 if isinstance(fitter, ParametricRegressionFitter) else 0
        protocols = range(oldest, pickle.HIGHEST_PROTOCOL + 1)
        twins = [reopen(whole, protocol) for protocol in protocols]
        for twin in (*twins, through_joblib(whole), copy.deepcopy(whole)):
            assert contents(twin) == contents(whole)
        reduced = model.remove_data().margins_
        assert contents(reopen(reduced)) == contents(reduced)


@pytest.mark.parametrize("name", ["gompertz covariates strata", "cox covariates"])
def test_margins_answer_as_before_they_were_pickled(name):
    with quietly():
        margins = DESIGNS[name].fit().margins_
        expected, answers = (
            make_entry(item)["answers"] for item in (margins, reopen(margins))
        )
    assert len(expected) >= 4
    assert list(differences(answers, expected, rel=1e-12)) == []


@pytest.mark.parametrize("store", [lambda model: model, copy.deepcopy])
def test_patched_methods_outlast_the_data(store):
    with quietly():
        exponential = DESIGNS["exponential"].fit()
        piecewise = DESIGNS["PiecewiseExponentialRegressionFitter"].fit()
        expected = exponential.margins_[0].density_at_times(TIMES).tolist()
        fitter = store(exponential.remove_data()).margins_[0]
        assert fitter.density_at_times(TIMES).tolist() == expected
        with pytest.raises(NotImplementedError, match="margins='piecewise'"):
            store(piecewise.remove_data()).margins_[0].predict_hazard(None)


def test_a_pickled_exception_of_release_0_2_opens():
    stored = b"cskcopula._inference.result\nNotAvailableError\n(Vno data\ntR."
    assert isinstance(pickle.loads(stored), skcopula.exceptions.NotAvailableError)
