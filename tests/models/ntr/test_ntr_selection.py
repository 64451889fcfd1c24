"""The binned score, the defaults that it chooses, and searches over it."""

import numpy as np
import pytest
from ntr_support import SMALL, benchmark, groups, linear, marginal_queries
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from skcopula import NTRLevyCopula, SurvivalMargins
from skcopula._data.wide_format.reader import check_outcomes
from skcopula._models.ntr import settings as ntr_settings
from skcopula._models.ntr.levy_copula.selection import Choices, held_out_scores
from skcopula._models.ntr.process.posterior import LinearBaseline
from skcopula._models.ntr.shared.bins import Bins
from skcopula._models.ntr.shared.records import tally


def test_score_is_the_log_chance_of_a_bin():
    # Nine events make three bins, cut at the third and the sixth.
    model = linear().fit([[time, 1] for time in range(1, 10)])
    at_3, at_4, at_6 = model.predict_survival([3, 4, 6])
    X = [[0.5, 1], [3, 1], [3.5, 1], [50, 1], [4, 0], [50, 0], [None, None]]
    expected = np.log([1 - at_3, 1 - at_3, at_3 - at_6, at_6, at_4, at_6, 1])
    assert model.score_samples(X) == pytest.approx(expected)
    assert model.score(X) == pytest.approx(expected[:-1].mean())
    weight = [1, 2, 0, 0, 3, 1, 9]
    assert model.score(X, sample_weight=weight) == pytest.approx(expected @ weight / 7)


@pytest.mark.parametrize("theta", ["1/sigma", 0])
def test_a_rows_score_adds_up_its_groups_own_curves(theta):
    model = linear(None, None, theta).fit(SMALL)
    times = [0.2, 0.25, 0.05]
    expected = np.log(model.predict_survival(np.diag(times))).sum()
    assert model.score([[0.2, 0, 0.25, 0, 0.05, 0]]) == pytest.approx(expected)


@pytest.mark.parametrize("theta", ["1/sigma", 0, 0.7, 8.0])
@pytest.mark.parametrize(("A", "tolerance"), [(0.88, 1e-3), (None, 2e-2)])
def test_the_held_out_score_equals_a_refit_for_each_observation(theta, A, tolerance):
    # The one-pass score is a ranking, good to three digits; a free A is approximated.
    X = np.vstack([SMALL, np.ceil(groups(6) * 10) / 10])
    pairs = check_outcomes(X).wide("The test")
    table = tally(check_outcomes(X))
    bins, expected = Bins.at_quantiles(table), 0.0
    for group, row in zip(*np.nonzero(pairs.present), strict=True):
        rest = X.copy()
        rest[row, 2 * group : 2 * group + 2] = np.nan
        ends = bins.bounds(
            np.array([group]), pairs.time[group, [row]], pairs.event[group, [row]]
        )
        T = np.where(np.arange(3) == group, ends, 0)
        at_lower, at_upper = linear(0.4, A, theta).fit(rest).predict_survival(T)
        expected += np.log(at_lower - at_upper)
    settings = ntr_settings.read_settings(linear(0.4, A, theta))
    candidates = (0.4,), settings.couplings, settings.priors
    choices = Choices(table, "linear", LinearBaseline(), bins, *candidates)
    score = held_out_scores(choices).sum()
    assert score == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("family", benchmark.LAWS)
@pytest.mark.parametrize(("n_per_group", "n_runs"), [(15, 15), (150, 10)])
def test_defaults_halve_kaplan_meiers_error_on_like_groups(family, n_per_group, n_runs):
    assert benchmark.error_ratio(family, (1, 1, 1, 1), n_per_group, n_runs) <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("family", benchmark.LAWS)
@pytest.mark.parametrize("scales", [(1, 1.1, 1.25, 1.5), (1, 2, 4, 8)], ids=str)
@pytest.mark.parametrize("n_per_group", [15, 150])
def test_defaults_keep_up_with_kaplan_meier_on_unlike_groups(
    family, scales, n_per_group
):
    assert benchmark.error_ratio(family, scales, n_per_group, n_runs=5) <= 1.5


def test_defaults_share_nothing_between_groups_far_apart():
    model = NTRLevyCopula().fit(groups(60, scales=(1, 3, 9)))
    assert model.theta_ == 0
    assert model.A_.shape == (3,)


def test_the_papers_model_misses_a_weibull_curve_that_the_defaults_fit():
    X, times = groups(150), np.linspace(0.1, 1.5, 15)
    paper, defaults = (
        np.abs(
            model.fit(X).predict_survival(marginal_queries(times, 3))
            - np.tile(np.exp(-(times**3)), 3)
        ).max()
        for model in (linear(None, None), NTRLevyCopula())
    )
    assert defaults < 0.1
    assert paper > 0.2


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(
    "grid",
    [
        {"A": [0.3, 3], "theta": [0, 2.0, "1/sigma"]},
        {"sigma": [None], "sigma_prior": [(0.4, 0.1), (0.1, 0.001)]},
        {"A_prior": [(0, 3.5), (2, 0.01)]},
    ],
)
def test_a_search_tells_every_parameter_apart(grid, staged):
    model = NTRLevyCopula(0.4, theta="1/sigma")
    if staged:
        model = make_pipeline(SurvivalMargins(), model)
        grid = {f"ntrlevycopula__{name}": values for name, values in grid.items()}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(groups(30))
    scores = search.cv_results_["mean_test_score"]
    assert np.diff(np.sort(scores)).min() > 1e-6
    best = cross_val_score(search.best_estimator_, groups(30), cv=2).mean()
    assert scores.max() == pytest.approx(best)


@pytest.mark.parametrize("staged", [False, True])
def test_two_humps_call_for_a_small_sigma(staged):
    X = groups(150, scales=(1, 1, 1, 1), family="two-humped")
    model, name = NTRLevyCopula(theta="1/sigma"), "sigma"
    if staged:
        model, name = make_pipeline(SurvivalMargins(), model), "ntrlevycopula__sigma"
    search = GridSearchCV(model, {name: [0.99, 0.9, 0.6, 0.1, 0.01]}, cv=3).fit(X)
    assert search.best_params_[name] <= 0.1
