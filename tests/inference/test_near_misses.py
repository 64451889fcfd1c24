"""Faults that lie just beside those that the checks were written for."""

import numpy as np
import pandas as pd
import pytest

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
from skcopula.datasets import load_colon
from skcopula.diagnostics import wald_test
from skcopula.exceptions import DataWarning, InferenceWarning, MisfitWarning


def clusters(sizes, rng):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.gamma(1, size=len(sizes))[cluster]
    life = 900 * np.log1p(rng.exponential(size=len(cluster)) / frailty)
    days = np.ceil(np.minimum(life, 2000))
    return pd.DataFrame({"cluster": cluster, "time": days, "event": life < 2000})


@pytest.mark.filterwarnings("ignore:In every cluster the members are in the order")
@pytest.mark.parametrize("recoding", ["one more day", "other decimals"])
def test_a_composite_endpoint_is_noticed_without_exact_ties(recoding):
    records = clusters([2] * 500, np.random.default_rng(0))
    time, event = (
        records[name].to_numpy().reshape(-1, 2) for name in ("time", "event")
    )
    first, last = time.min(axis=1), time[:, 1]
    ended = event.any(axis=1)
    relapsed = event[:, 0] & (time[:, 0] < last)
    if recoding == "one more day":
        last = last + 1
    else:
        first, last = (first / 30.4375).round(3), (last / 30.4375).round(2)
    with pytest.warns(MisfitWarning, match="composite endpoint"):
        ClaytonSurvivalCopula().fit(np.c_[first, ended, last, event[:, 1]])
    mended = np.c_[np.minimum(first, last), relapsed, last, event[:, 1]]
    theta = ClaytonSurvivalCopula(terminal=1).fit(mended).summary().loc["theta"]
    assert abs(theta["estimate"] - 1) < 3 * theta["se"]


def test_ten_centres_are_many_for_two_hundred_small_clusters():
    rng = np.random.default_rng(0)
    records = clusters(rng.integers(1, 5, 200), rng)
    records["centre"] = "c" + (records["cluster"] % 10).astype(str)
    records["region"] = "r" + (records["cluster"] % 3).astype(str)
    records["age"], records["dose"] = rng.normal(size=(2, len(records)))
    ClusteredSurvivalModel(ClaytonSurvivalCopula(), "age + dose + region").fit(records)
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(), "age + dose + centre")
    with pytest.warns(InferenceWarning, match="coefficients are many"):
        model.fit(records)


def test_a_wald_test_warns_of_a_moved_margin():
    records = load_colon().frame.assign(chemo=lambda table: table["rx"] == "Lev+5FU")
    copula = ClaytonSurvivalCopula(margins="spline", terminal="2")
    roles = {"event": "status", "cluster": "id", "member": "etype"}
    model = ClusteredSurvivalModel(copula, "chemo + node4", **roles).fit(records)
    with pytest.warns(MisfitWarning, match="has moved a margin"):
        wald_test(model)


@pytest.mark.parametrize("form", [None, "%m/%d/%y", "%d%b%Y", "%d-%b-%y", "%b %d, %Y"])
def test_dates_do_not_become_levels_in_silence(form):
    records = clusters([1] * 1200 + [2] * 1200, np.random.default_rng(0))
    day = pd.to_datetime(records.index % 12 * 100, unit="D", origin="2010-01-01")
    records["day"] = pd.Categorical(day) if form is None else day.strftime(form)
    with pytest.warns(DataWarning, match="holds dates"):
        ClusteredSurvivalModel(ClaytonSurvivalCopula(), "day").fit(records)


def test_a_timedelta_covariate_is_asked_for_as_one():
    rng = np.random.default_rng(0)
    records = clusters([2] * 100, rng)
    records["age"] = pd.to_timedelta(rng.uniform(40, 80, 200) * 365, "D")
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(), "age").fit(records)
    with pytest.warns(DataWarning, match="held timedeltas in the fit"):
        model.predict(pd.DataFrame({"age": [60.0]}))
