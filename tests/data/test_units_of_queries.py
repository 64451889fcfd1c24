"""The times asked of a model, and a regressor's new y, are held against the fit."""

import numpy as np
import pandas as pd
import pytest

from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    NTRLevyCopula,
    make_ifm_pipeline,
)
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import DataWarning

EYES = load_retinopathy()
AGE = EYES.covariates[["age"]]
NAMES = {"time": "futime", "event": "status", "cluster": "id"}


def as_timedeltas(months):
    return pd.to_timedelta(months * 30.4, "D")


def fit_and_ask(kind, convert):
    """A function of one time, which a model fitted to converted months answers."""
    y = EYES.data.assign(**EYES.data.iloc[:, ::2].apply(convert))
    if kind == "long":
        records = EYES.frame.assign(futime=convert(EYES.frame["futime"]))
        model = ClusteredSurvivalModel(Clayton(), **NAMES).fit(records)
        return lambda time: model.predict_survival_function(records[:1], [time])
    if kind == "regressor":
        model = CopulaRegressor(Clayton()).fit(AGE, y)
        return lambda time: model.predict_survival(AGE[:1], [[time, time]])
    others = {"wide": Clayton(), "ntr": NTRLevyCopula()}
    model = others.get(kind, make_ifm_pipeline(Clayton())).fit(y)
    return lambda time: model.predict_survival([[time, time]])


@pytest.mark.parametrize("kind", ["wide", "long", "regressor", "pipeline", "ntr"])
def test_times_of_the_other_kind(kind):
    year = pd.Timedelta(365, "D")
    with pytest.warns() as caught:  # of extrapolation too
        fit_and_ask(kind, lambda months: months)(year)
    assert "fitted to plain numbers" in str(caught[0].message)
    ask = fit_and_ask(kind, as_timedeltas)
    np.testing.assert_array_equal(ask(365), ask(year))
    with pytest.warns(DataWarning, match="fitted to timedeltas"):
        ask(1)


def test_a_regressor_reads_f_alone_by_the_codes_of_its_fit():
    letters = EYES.data.iloc[:, 1::2].apply(lambda flag: flag.map({1: "T", 0: "F"}))
    y, alive = EYES.data.assign(**letters), (letters == "F").all(axis=1)
    model = CopulaRegressor(Clayton()).fit(AGE, y)
    expected = CopulaRegressor(Clayton()).fit(AGE, EYES.data)
    score = expected.score(AGE[alive], EYES.data[alive])
    assert model.score(AGE[alive], y[alive]) == score


def test_simulated_records_can_be_fitted_without_a_warning():
    time = as_timedeltas(EYES.frame["futime"])
    records = EYES.frame.assign(futime=time, start=pd.Timedelta(1, "D"))
    model = ClusteredSurvivalModel(Clayton(), entry="start", **NAMES).fit(records)
    model.fit(model.sample(records, random_state=0))
    records = EYES.frame.assign(end=EYES.frame["futime"] + 1)
    records["end"] = records["end"].where(records["status"] == 1)
    model.set_params(time=("futime", "end"), entry=None).fit(records)
    model.fit(model.sample(records, random_state=0))
