"""The data sets behind the bootstrap p-values must be observed as the real one was."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import (
    CONTINUOUS,
    allowing_own_warnings,
    assert_binomial,
    simulate,
    true_model,
)

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    MarshallOlkinCopula,
    make_pairs,
)
from skcopula._data.wide_format.reader import check_outcomes
from skcopula._inference.nonparametric.rounding_unit import find_lattice, tied_share
from skcopula._inference.simulate.right_censored import (
    RightCensoredBootstrap,
    refit_simulated,
)
from skcopula.datasets import load_retinopathy, load_uefa
from skcopula.exceptions import InferenceWarning


def draws(model, count=1):
    simulation = RightCensoredBootstrap.of(model._model, model._result.outcomes)
    rng = np.random.default_rng(0)
    return simulation, [simulation.draw(rng).wide("The test") for _ in range(count)]


@pytest.mark.parametrize("columns", [1, 2])
def test_censoring_times_follow_their_true_law(columns):
    rng, n = np.random.default_rng(0), 20_000
    time = true_model(ClaytonSurvivalCopula).sample(n, random_state=rng)[:, ::2]
    limit = rng.uniform(0.5, 4, (n, columns))
    X = make_pairs(np.minimum(time, limit), time <= limit)
    simulation, (drawn,) = draws(ClaytonSurvivalCopula().fit(X))
    assert simulation.censoring == ("shared" if columns == 1 else "independent")
    limits = simulation.follow_up.draw(rng)
    assert_binomial((limits < 2.25).mean(axis=1), 0.5, n / 2)
    assert_binomial((limits < 2.25).all(axis=0).mean(), 0.5**columns, n / 2)
    assert_binomial(drawn.event.mean(axis=1), (time <= limit).mean(axis=0), n / 2)


def test_absent_members_and_the_end_of_study_are_kept():
    X = true_model(ClaytonSurvivalCopula, n_members=3).sample(
        200, censoring=2.5, random_state=0
    )
    X[::3, 4:] = np.nan
    _, (drawn,) = draws(ClaytonSurvivalCopula().fit(X))
    assert_array_equal(drawn.present, ~np.isnan(X[:, ::2].T))
    assert set(drawn.time[drawn.present & ~drawn.event]) == {2.5}
    assert drawn.time.max() == 2.5


@pytest.mark.parametrize("unit", [1.0, 1 / 30.4375, 1e-9])
@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_the_unit_of_rounding_is_found(unit, offset):
    X = simulate(ClaytonSurvivalCopula, 200)
    assert find_lattice(check_outcomes(X).wide("The test")) is None
    X[:, ::2] = (np.ceil(4 * X[:, ::2]) - offset) * unit
    simulation, (drawn,) = draws(ClaytonSurvivalCopula().fit(X))
    assert simulation.lattice.step == pytest.approx(unit, abs=0)
    steps = drawn.time / unit + offset
    assert_allclose(steps, steps.round())
    assert len(np.unique(drawn.time)) == len(np.unique(steps.round()))


# The fit warns of the visits too.
@pytest.mark.filterwarnings("ignore:The event times of .* are rounded")
def test_ties_from_uneven_visits_get_a_warning():
    X = simulate(ClaytonSurvivalCopula, 200)
    visits = np.exp(np.arange(-3, 4, 0.5))
    X[:, ::2] = visits[np.searchsorted(visits, X[:, ::2])]
    with pytest.warns(InferenceWarning, match="uneven visits"):
        draws(ClaytonSurvivalCopula().fit(X))


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_common_shocks_reach_the_refit_under_unequal_margins(margins):
    model = MarshallOlkinCopula(margins=margins).fit(load_uefa().data)
    simulation, rng = draws(model)[0], np.random.default_rng(0)
    refits = [refit_simulated(model._result, simulation.draw(rng)) for _ in range(15)]
    thetas = [refit.dependence.values[0] for refit in refits]
    assert abs(np.mean(thetas) - model.theta_) < 4 * stats.sem(thetas)
    assert np.mean(thetas) > 0.4


def test_the_refit_keeps_the_method_that_auto_chose():
    X = simulate(ClaytonSurvivalCopula, 100)
    with pytest.warns(InferenceWarning, match="moment estimator"):
        model = MarshallOlkinCopula().fit(X)
    assert (
        model._result.specification.fit(check_outcomes(load_uefa().data)).method
        == "moments"
    )


def test_stepwise_margins_add_no_ties():
    X = true_model(ClaytonSurvivalCopula).sample(300, random_state=0)
    _, (drawn,) = draws(ClaytonSurvivalCopula(margins="kaplan-meier").fit(X))
    assert tied_share(drawn) == 0
    assert drawn.event.all()
    assert stats.ks_2samp(drawn.time[1], X[:, 2]).pvalue > 0.001


def test_cox_margins_keep_their_effects():
    study = load_retinopathy()
    model = CopulaRegressor(
        ClaytonSurvivalCopula(margins="cox", shared_margins=True),
        features=[["trt_treated"], ["trt_untreated"]],
    ).fit(study.covariates, study.data)
    events = [pairs.event.sum(axis=1) for pairs in draws(model, 40)[1]]
    assert_allclose(np.mean(events, axis=0), study.data.iloc[:, 1::2].sum(), rtol=0.1)


@pytest.mark.parametrize("cls", CONTINUOUS)
@pytest.mark.parametrize("tau", [0.02, 0.5])
def test_the_nearby_search_finds_the_full_fit(cls, tau):
    with allowing_own_warnings():  # a second parameter may be at its end
        result = cls().fit(simulate(cls, 200, tau=0.3))._result
    for seed in range(2):
        pairs = check_outcomes(simulate(cls, 200, tau=tau, seed=seed))
        expected = result.specification.fit(pairs).model.dependence.values
        assert refit_simulated(result, pairs).dependence.values == pytest.approx(
            expected, 1e-4, 1e-4
        )
