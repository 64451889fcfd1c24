"""Fits to tied times, with the short cuts for narrow intervals and without any."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skcopula
from skcopula._copulas import interval_censoring
from skcopula._copulas.archimedean.base import Archimedean
from skcopula._copulas.elliptical import normal_rectangles
from skcopula._inference.fit.copula_likelihood import DependenceLikelihood


def study(family, theta, sizes, unit, follow_up):
    rng = np.random.default_rng(26)
    truth = family.from_params(theta, [stats.expon()] * max(sizes))
    hazard = np.asarray(truth.sample(len(sizes), random_state=rng))[:, ::2]
    cluster, member = np.nonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
    x = rng.standard_normal(len(cluster))
    life = 400 * hazard[cluster, member] * np.exp(-0.5 * x)
    end = rng.uniform(0.3, 1, len(x)) * follow_up
    time = np.ceil(np.minimum(life, end) / unit)
    return pd.DataFrame(
        {"cluster": cluster, "x": x, "time": time, "event": life <= end}
    )


UNEQUAL = [1, 2, 3, 6, 25] * 12
CASES = {
    "strong": (skcopula.GumbelHougaardCopula, 0.3, [10] * 50, 1, 1500),
    "strong Gaussian": (skcopula.GaussianCopula, 0.85, [10] * 80, 1, 1500),
    "months": (skcopula.FrankCopula, 4.0, [10] * 50, 30, 1500),
    "few events": (skcopula.JoeCopula, 1.5, [10] * 60, 1, 70),
    "unequal": (skcopula.ClaytonSurvivalCopula, 2.0, UNEQUAL, 7, 1500),
    "pairs": (skcopula.PlackettCopula, 8.0, [2] * 600, 1, 1500),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skcopula.exceptions.InferenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_short_cuts_move_nothing(case, monkeypatch):
    family, records = CASES[case][0], study(*CASES[case])

    def fit():
        model = skcopula.ClusteredSurvivalModel(family(margins="cox"), "x")
        return model.fit(records).summary(errors="sandwich").to_numpy()[:, :2].T

    estimate, error = fit()
    monkeypatch.setattr(Archimedean, "_interval_terms", Archimedean._wide_terms)
    monkeypatch.setattr(normal_rectangles, "_NARROW", 0.0)
    monkeypatch.setattr(interval_censoring, "_MOST_BEND", 0.0)
    full_estimate, full_error = fit()
    assert np.all(np.abs(estimate - full_estimate) < 1e-5 * full_error)
    assert_allclose(error, full_error, rtol=1e-4)


def test_bb1_does_not_creep_away_from_clayton(monkeypatch):
    records = study(skcopula.GumbelHougaardCopula, 0.7, [10] * 40, 1, 1500)
    records.loc[records["cluster"] == 0, ["time", "event"]] = 1.0, True
    calls, evaluate = [], DependenceLikelihood.__call__

    def counted(likelihood, params):
        calls.append(len(params))
        return evaluate(likelihood, params)

    monkeypatch.setattr(DependenceLikelihood, "__call__", counted)
    copula = skcopula.BB1Copula(margins="cox")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # theta may rest at 0
        skcopula.ClusteredSurvivalModel(copula, "x").fit(records)
    assert calls.count(2) < 20
