import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import simulate, true_model

from skcopula import ClaytonSurvivalCopula, GumbelHougaardCopula, make_pairs
from skcopula._data.wide_format.reader import check_outcomes
from skcopula._inference.nonparametric.product_limit import dabrowska, kaplan_meier
from skcopula.datasets import load_rats, load_uefa
from skcopula.diagnostics import empirical_copula, kendall_tau
from skcopula.diagnostics._kendall import _surface_tau


def test_dabrowska_equals_a_peer(eyes):
    # From surpyval 0.30's Dabrowska.fit on the same data.
    expected = [
        0.8258616083355617,
        0.5125459535203577,
        0.6339329474937319,
        0.3842630329237313,
    ]
    pairs = check_outcomes(eyes).wide("The test")
    surface = dabrowska(pairs.time, pairs.event)
    times = np.array([[6, 12, 36, 48], [6, 36, 12, 48]])
    assert_allclose(surface.survival[surface.cells(times, "right")], expected, 1e-12)


def test_dabrowska_counts_survivors_of_complete_tied_data():
    pairs = check_outcomes(load_uefa().data).wide("The test")
    surface = dabrowska(pairs.time, pairs.event)
    times = np.random.default_rng(0).integers(0, 95, (2, 300))
    counted = (pairs.time[:, :, None] > times[:, None]).all(axis=0).mean(axis=0)
    assert_allclose(
        surface.survival[surface.cells(times, "right")], counted, atol=1e-14
    )


def test_kaplan_meier_equals_scipy(eyes):
    pairs = check_outcomes(eyes).wide("The test")
    time, event = pairs.time[0].round() + 1, pairs.event[0]
    peer = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
    curve = kaplan_meier(time, event)
    assert_allclose(curve.survival[1:], peer.evaluate(curve.knots))
    # With events first at a tie, the two curves multiply to the share still seen.
    lost, grid = kaplan_meier(time, event, reverse=True), np.arange(80)
    followed = (time >= grid[:, None]).mean(axis=1)
    assert_allclose(curve.before(grid) * lost.before(grid), followed, atol=1e-14)


def test_empirical_copula_counts_ranks_in_three_members():
    X = true_model(ClaytonSurvivalCopula, n_members=3).sample(40, random_state=0)
    time = X[:, ::2]
    ranks = (time[None] >= time[:, None]).mean(axis=1)
    U = np.vstack([ranks, np.random.default_rng(0).random((30, 3))])
    expected = [(ranks <= u).all(axis=1).mean() for u in U]
    assert_allclose(empirical_copula(X, U), expected)


def test_censored_empirical_copula_finds_the_truth():
    # So many distinct times are grouped.
    X = simulate(ClaytonSurvivalCopula, 6000, tau=0.5)
    U = np.array([[0.3, 0.3], [0.2, 0.7], [0.8, 0.5], [1, 0.4]])
    truth = ((U**-2.0).sum(axis=1) - 1) ** -0.5
    assert_allclose(empirical_copula(X, U), truth, atol=0.015)


def test_empirical_copula_is_nan_past_follow_up(eyes):
    values = empirical_copula(eyes, [[0.1, 0.9], [0, 0.5], [1, 1]])
    assert_allclose(values, [np.nan, 0, 1])


def test_tau_of_a_surface_is_tau_b_for_complete_data():
    pairs = check_outcomes(load_uefa().data).wide("The test")
    time = np.ceil(pairs.time / 10)
    statistic, coverage, _ = _surface_tau(dabrowska(time, pairs.event).survival)
    assert statistic == pytest.approx(stats.kendalltau(*time).statistic)
    assert coverage == pytest.approx(1)


@pytest.mark.parametrize("censoring", [None, stats.expon(scale=4)])
@pytest.mark.parametrize("unit", [1e-9, 0.5])
def test_the_error_of_tau_is_its_change_with_each_rows_weight(censoring, unit):
    X = true_model(GumbelHougaardCopula).sample(25, censoring=censoring, random_state=0)
    X[:, ::2] = np.ceil(X[:, ::2] / unit)
    many = 200
    weights = many + np.eye(len(X), dtype=int)
    gradient = [
        kendall_tau(X, sample_weight=more).statistic
        - kendall_tau(X, sample_weight=2 * many - more).statistic
        for more in weights
    ]
    result = kendall_tau(X)
    assert result.se == pytest.approx(many / 2 * np.linalg.norm(gradient), rel=1e-4)
    assert -1 < result.lower < result.statistic < result.upper < 1
    assert kendall_tau(X, level=0.5).upper < result.upper


def test_a_tau_of_one_has_no_error():
    result = kendall_tau([[1, 1, 2, 1], [2, 1, 3, 1], [3, 1, 5, 1]])
    assert result.statistic == 1
    assert np.isnan([result.se, result.lower, result.upper]).all()


def test_tau_is_not_moved_by_censoring():
    samples = [simulate(GumbelHougaardCopula, 300, 0.5, seed=k) for k in range(30)]
    taus = [kendall_tau(X).statistic for X in samples]
    assert abs(np.mean(taus) - 0.5) < 4 * stats.sem(taus)
    naive = [stats.kendalltau(X[:, 0], X[:, 2]).statistic for X in samples]
    assert np.mean(naive) < 0.4


def test_tau_describes_the_rows_that_follow_up_can_order():
    truth = true_model(GumbelHougaardCopula, 0.5)
    time = truth.sample(800, random_state=0)[:, ::2]
    result = kendall_tau(make_pairs(np.minimum(time, 1.0), time <= 1.0))
    ordered = (np.minimum(time[:, None], time[None]) <= 1.0).all(axis=2)
    signs = np.sign(time[:, None] - time[None]).prod(axis=2)
    assert result.statistic == pytest.approx(signs[ordered & (signs != 0)].mean())
    assert result.coverage == pytest.approx(ordered.mean())


def test_weights_units_and_members(eyes):
    weight = np.arange(len(eyes)) % 3
    repeated = np.repeat(eyes.to_numpy(), weight, axis=0) * [1e6, 1, 1e-3, 1]
    assert kendall_tau(eyes, sample_weight=weight).statistic == pytest.approx(
        kendall_tau(repeated).statistic
    )
    rats = load_rats().data
    assert (
        kendall_tau(rats, members=("1", 2)).statistic
        == kendall_tau(rats.iloc[:, [0, 1, 4, 5]]).statistic
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: kendall_tau(load_rats().data), "Two different members"),
        (lambda X: kendall_tau(X, members=(0, 0)), "Two different members"),
        (lambda X: kendall_tau([[1, 0, 2, 0], [2, 0, 3, 1]]), "not defined"),
        (lambda X: kendall_tau([[1, 1, 2, 1], [1, 1, 3, 1]]), "not defined"),
        (lambda X: kendall_tau([[1, 1, 0, 0], [0, 0, 3, 1]]), "No row holds"),
        (lambda X: kendall_tau(X, sample_weight=0.5), "whole numbers"),
        (lambda X: kendall_tau(X, sample_weight=1e9), "above the limit"),
        (lambda X: empirical_copula(X, [[0.5, 12]]), "probabilities"),
        (lambda X: empirical_copula(X, [[0.5, 0.5, 0.5]]), "2 columns"),
    ],
)
def test_bad_input(eyes, call, message):
    with pytest.raises(ValueError, match=message):
        call(eyes)
