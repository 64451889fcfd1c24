"""What must not depend on how follow-up is cut into episodes."""

import numpy as np
import pandas as pd
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    split_records,
)
from skcopula.datasets import load_heart

ROLES = {"entry": "start", "time": "stop"}


@pytest.mark.parametrize("margins", ["cox", "weibull"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_default_standard_errors_under_independence(margins, weights):
    records = load_heart().frame
    records = records[records["id"] <= 100]
    records = records.assign(
        weight=np.random.default_rng(0).uniform(0.3, 3, len(records))
    )
    copula = IndependenceCopula(margins=margins, weight_type="sampling")
    model = ClusteredSurvivalModel(
        copula, "age + surgery", cluster="id", weights=weights, **ROLES
    )
    expected = model.fit(records).summary()
    split = split_records(records, np.arange(10, 1000, 10), **ROLES)
    pd.testing.assert_frame_equal(model.fit(split).summary(), expected, rtol=1e-8)


def pairs_by_period():
    rng = np.random.default_rng(0)
    frailty = rng.gamma(1, size=300).repeat(2)
    life = 500 * np.log1p(rng.exponential(size=600) / frailty)
    records = pd.DataFrame({"cluster": np.arange(600) // 2, "id": np.arange(600)})
    records = records.assign(
        start=0.0, stop=life, event=1, arm=rng.choice(["old", "new"], 600)
    )
    return split_records(records, [200, 600], **ROLES)


def test_episodes_without_their_subject_are_not_taken_for_members():
    records = pairs_by_period()
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(), subject="id", **ROLES)
    with pytest.raises(ValueError, match="lacks the column of subject='id'"):
        model.fit(records).predict_survival(records.drop(columns="id"), 300)


def test_the_remedy_for_a_period_under_cox_margins():
    records, copula = pairs_by_period(), ClaytonSurvivalCopula(margins="cox")
    model = ClusteredSurvivalModel(copula, "arm * C(period)", subject="id", **ROLES)
    with pytest.raises(ValueError, match="strata='period'"):
        model.fit(records)
    table = model.set_params(strata="period").fit(records).summary()
    effects = table.filter(like="arm", axis=0)
    assert len(effects) == 3
    assert (effects["estimate"].abs() < 3 * effects["se"]).all()
