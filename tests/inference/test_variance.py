"""One interface for every covariance, and refits that are made only once."""

import pickle

import numpy as np
import pytest
from support import simulate

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    GaussianCopula,
    MarshallOlkinCopula,
)
from skcopula._inference.fit.specification import FitSpecification
from skcopula._inference.semicompeting.specification import SemiCompetingSpecification
from skcopula._inference.uncertainty.sandwich import (
    analytic_uncertainty,
    cluster_influence,
)
from skcopula._storage.registry import build, fields_of
from skcopula.datasets import load_uefa


def semi_competing(n_clusters):
    first, death = simulate(ClaytonSurvivalCopula, n_clusters, seed=0)[:, ::2].T
    ones = np.ones(n_clusters)
    return np.column_stack([np.minimum(first, death), first < death, death, ones])


def triples(n_clusters):
    return simulate(ClaytonSurvivalCopula, n_clusters, n_members=3, seed=0)


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (ClaytonSurvivalCopula(), triples),
        (ClaytonSurvivalCopula(margins="kaplan-meier"), triples),
        (ClaytonSurvivalCopula(method="mle"), triples),
        (GaussianCopula(structure="unstructured"), triples),
        (ClaytonSurvivalCopula(margins="kaplan-meier", terminal=1), semi_competing),
        (MarshallOlkinCopula(), lambda _: load_uefa().data),
        (MarshallOlkinCopula(symmetric=False), lambda _: load_uefa().data),
    ],
)
def test_the_sandwich_is_the_sum_of_the_clusters_squared_influences(model, make):
    result = model.fit(make(80))._result
    influence = cluster_influence(result)
    covariance = analytic_uncertainty(result, "sandwich").covariance
    assert influence.shape == (len(covariance), result.outcomes.n_clusters)
    np.testing.assert_allclose(influence @ influence.T, covariance, atol=1e-12)


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_a_clusters_influence_is_the_derivative_in_its_weight(method):
    y, model = triples(80), ClaytonSurvivalCopula(method=method, weight_type="sampling")
    influence = cluster_influence(model.fit(y)._result)[:, 0]
    above, below = (
        model.fit(y, sample_weight=np.append(weight, np.ones(79)))._result.parameters()
        for weight in (1.05, 0.95)
    )
    np.testing.assert_allclose(
        (above.linked - below.linked) / 0.1, influence, atol=1e-4
    )


def test_one_jackknife_serves_the_summary_and_the_predictions(monkeypatch):
    y, X = triples(20), np.random.default_rng(0).normal(size=(20, 1))
    copula = ClaytonSurvivalCopula(margins="cox", shared_margins=True)
    model = CopulaRegressor(copula).fit(X, y)
    stored, fit, calls = pickle.dumps(model), FitSpecification.fit, []
    monkeypatch.setattr(
        FitSpecification, "fit", lambda *args: calls.append(None) or fit(*args)
    )
    assert model.summary().columns.name == "jackknife"
    assert len(calls) == 20
    model.predict(X[:2], level=0.9)
    model.predict(X[2:4], level=0.95)
    assert len(calls) == 20
    assert len(pickle.dumps(model)) < 1.05 * len(stored)


def test_a_stored_plain_specification_with_a_terminal_event_is_upgraded():
    model = ClaytonSurvivalCopula(terminal=1).fit(semi_competing(40))
    loaded = build("Recipe", fields_of(model._result.specification))
    assert type(loaded) is SemiCompetingSpecification
