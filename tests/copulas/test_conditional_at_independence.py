"""At independence a cluster's history says nothing, whatever route it takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcopula

INDEPENDENT = {
    "ClaytonSurvivalCopula": 0.0,
    "GumbelHougaardCopula": 1.0,
    "FrankCopula": 0.0,
    "JoeCopula": 1.0,
    "GaussianCopula": 0.0,
}


@pytest.mark.parametrize("family", INDEPENDENT)
def test_a_large_clusters_history_leaves_the_marginal_curve(family):
    days = np.ceil(np.random.default_rng(0).exponential(100, 200))
    records = pd.DataFrame({"time": days, "event": 1, "cluster": np.arange(200) // 20})
    copula = getattr(skcopula, family)(INDEPENDENT[family])
    model = skcopula.ClusteredSurvivalModel(copula).fit(records)
    records.loc[::3, ["time", "event"]] = 0
    given = model.predict_conditional_survival(records, [20, 100])
    alone = model.predict_survival_function(records, [20, 100])
    assert_allclose(given[::3], alone[::3], atol=1e-8)
