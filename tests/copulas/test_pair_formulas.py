"""The fast path of a search among pairs, held against the general likelihood."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import true_model

from skcopula import (
    AliMikhailHaqCopula,
    ClaytonSurvivalCopula,
    FrankCopula,
    GaussianCopula,
    GumbelHougaardCopula,
    JoeCopula,
    PlackettCopula,
)
from skcopula._data.hazards import Hazards
from skcopula._inference.fit.copula_likelihood import DependenceLikelihood

FAMILIES = [
    ClaytonSurvivalCopula,
    GumbelHougaardCopula,
    FrankCopula,
    JoeCopula,
    PlackettCopula,
]
LEVELS = [1e-25, 1e-9, 1e-3, 0.021, 0.3, 0.31, 1.0, 3.8, 4.0, 12.0, 45.0, 95.0]
STRENGTHS = [-3.9, -1, -0.002, 1e-7, 0.002, 0.05, 0.11, 0.7, 2, 4.5, 9, 14]


def every_pair(levels):
    cases = np.array([*itertools.product(levels, levels, [0, 1], [0, 1])]).T
    return Hazards(cases[:2].copy(), cases[2:] == 1)


@pytest.mark.parametrize("levels", [LEVELS, LEVELS[3:]])
@pytest.mark.parametrize("cls", FAMILIES)
def test_the_formulas_agree_with_the_general_terms(cls, levels):
    copula, rows = cls._family, every_pair(levels)
    formulas, link = copula.pair_formulas(rows), copula.links["theta"]
    thetas = [
        link.value(link_value) for link_value in STRENGTHS if link_value >= link.low
    ]
    thetas = np.array([theta for theta in thetas if formulas.holds(theta)])
    assert len(thetas) >= 5
    together = np.full((2, len(thetas), rows.event.shape[1]), np.nan)
    for pairs, formula in formulas.groups:
        together[:, :, pairs] = formula(thetas[:, None])
    for position, theta in enumerate(thetas):
        alone = np.full((2, rows.event.shape[1]), np.nan)
        for pairs, formula in formulas.groups:
            alone[:, pairs] = formula(theta)
        value, (slope,), _ = copula.terms((theta,), rows)
        stretch = link.slope(link.linked(theta))
        # Both routes round in proportion to the largest of their terms.
        scale = (1 + rows.cumulative.sum(axis=0)) * max(abs(theta), 1 / abs(theta))
        for actual in (alone, together[:, position]):
            assert (abs(actual[0] - value) <= 1e-13 * (scale + abs(value))).all()
            gap = abs(actual[1] - slope) * abs(stretch)
            assert (gap <= 1e-12 * (scale + abs(slope * stretch))).all()


@pytest.mark.parametrize("cls", [GaussianCopula, AliMikhailHaqCopula])
def test_the_formulas_of_bounded_thetas_agree_with_the_general_terms(cls):
    copula, rows = cls._family, every_pair(LEVELS)
    thetas = np.array([-0.89, -0.7, -0.29, 0.0, 0.01, 0.29, 0.74, 0.92, 0.93, 0.989])
    for pairs, formula in copula.pair_formulas(rows).groups:
        together = np.array(formula(thetas[:, None]))
        for position, theta in enumerate(thetas):
            value, (slope,), _ = copula.terms((theta,), rows.take(pairs))
            for actual in (formula(theta), together[:, position]):
                np.testing.assert_allclose(actual[0], value, 1e-11, 1e-10)
                np.testing.assert_allclose(actual[1], slope, 1e-6, 1e-6)


@pytest.mark.parametrize("cls", [*FAMILIES[1:], GaussianCopula, AliMikhailHaqCopula])
def test_hazards_that_would_underflow_take_the_general_path(cls):
    for level in (0.0, 1e-200, 800.0):
        assert cls._family.pair_formulas(every_pair([level, 1.0])) is None


@pytest.mark.parametrize("n_rows", [100, 1_000, 30_000])
@pytest.mark.parametrize("tau", [0.3, 0.5, 0.9])
@pytest.mark.parametrize("cls", [*FAMILIES, GaussianCopula])
def test_a_fit_ends_where_the_general_score_is_zero(cls, tau, n_rows):
    X = true_model(cls, tau).sample(
        n_rows, censoring=stats.expon(scale=6), random_state=n_rows
    )
    weight = np.random.default_rng(0).integers(1, 4, n_rows) if tau == 0.5 else None
    model = cls().fit(X, sample_weight=weight)
    dependence, outcomes = model._model.dependence, model._result.outcomes
    general = DependenceLikelihood(dependence, outcomes, model._model.hazards(outcomes))
    (actual,) = dependence.params
    root = brentq(
        lambda at: general(np.array([at]))[1][0],
        actual - 1e-4,
        actual + 1e-4,
        xtol=1e-12,
    )
    assert actual == pytest.approx(root, abs=2e-8)
    total = np.average(model.score_samples(X), weights=weight) * outcomes.total_weight
    assert model.log_likelihood_ == pytest.approx(total, rel=1e-11)


def test_claytons_score_at_independence_is_the_product_of_martingale_residuals():
    rows = every_pair(LEVELS)
    ((_, formula),) = ClaytonSurvivalCopula._family.pair_formulas(rows).groups
    value, slope = formula(0.0)
    assert value == pytest.approx(-rows.cumulative.sum(axis=0), rel=1e-14)
    assert slope == pytest.approx(
        (rows.event - rows.cumulative).prod(axis=0), abs=1e-11
    )
