"""`predict_distribution` of the NTR model, against its samples and other answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ntr_support import assert_mean, linear
from numpy.testing import assert_allclose, assert_array_equal

from skcopula import (
    ClusteredSurvivalModel,
    NTRLevyCopula,
    contrast,
    make_ifm_pipeline,
    make_pairs,
)
from skcopula.exceptions import ExtrapolationWarning

_rng = np.random.default_rng(3)
_lifetimes = np.ceil(_rng.weibull(1.3, (15, 3)) * [20, 30, 45])  # days, with ties
_limits = np.ceil(_rng.uniform(20, 90, (15, 3)))
TIME, EVENT = np.minimum(_lifetimes, _limits), _lifetimes <= _limits
X = make_pairs(TIME, EVENT)
RECORDS = pd.DataFrame(
    {"time": TIME.ravel(), "event": EVENT.ravel(), "ward": [*"abc"] * 15}
).sample(40, random_state=0)
MODELS = {
    "effects": lambda: NTRLevyCopula(),
    "shared jumps": lambda: linear(0.4, None),
    "alone": lambda: linear(None, None, 0),
    "pipeline": lambda: make_ifm_pipeline(NTRLevyCopula(0.5, None, 2.0)),
}
TIMES, HORIZON = np.array([4.0, 12.0, 21.5, 35.0]), 40.0


@pytest.fixture(scope="module", params=MODELS)
def any_model(request):
    return MODELS[request.param]().fit(X)


@pytest.fixture(scope="module")
def model():
    return NTRLevyCopula().fit(X)


@pytest.fixture(scope="module")
def long_model():
    return ClusteredSurvivalModel(NTRLevyCopula(), cluster=None, member="ward").fit(
        RECORDS
    )


def assert_describes(distribution, lifetimes):
    """Its curve and its restricted mean are those of (draws, rows) lifetimes."""
    survival = np.reshape(np.asarray(distribution.survival(TIMES)), (-1, len(TIMES)))
    assert_mean(lifetimes[..., None] > TIMES, survival)
    assert_mean(np.minimum(lifetimes, HORIZON), np.asarray(distribution.mean(HORIZON)))


@pytest.mark.slow
def test_values_are_those_of_rows_drawn_from_the_model(any_model):
    rows = any_model.sample(8000, random_state=0)[:, ::2]
    each = any_model.predict_distribution
    assert_describes(each(), rows)
    assert_describes(each(failures=2), np.sort(rows)[:, [1]])
    survivor = each(1, given=[[2, 1, 3.5, 0, 70, 0]])
    assert_describes(survivor, rows[rows[:, 1] > 3.5][:, [1]])


def test_failures_agree_with_the_joint_survival(any_model):
    model = any_model

    def joint(*members):
        return model.predict_survival(TIMES[:, None] * np.isin(range(3), members))

    first = model.predict_distribution(failures=1).survival(TIMES)
    assert_allclose(np.ravel(first), joint(0, 1, 2), rtol=1e-9)
    last = model.predict_distribution([0, 2], failures=-1).survival(TIMES)
    assert_allclose(np.ravel(last), joint(0) + joint(2) - joint(0, 2), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["effects", "shared jumps"])
def test_intervals_are_percentiles_of_whole_drawn_curves(name):
    model = MODELS[name]().fit(X)
    middles = np.arange(0.25, HORIZON, 0.5)
    curves = model.sample_survival_functions(middles, 4000, refit=True, random_state=1)
    means, each = curves.sum(axis=2) / 2, model.predict_distribution

    def check(prediction, draws):
        # A 5% quantile of 2,000 draws misses its rank by 0.005, and of both by 0.006.
        ends = np.reshape([*map(np.asarray, prediction[1:])], (2, 1, -1))
        ranks = (draws.reshape(4000, -1) <= ends).mean(axis=1)
        assert np.abs(ranks - [[0.05], [0.95]]).max() < 0.025

    check(each().mean(HORIZON, level=0.9), means)
    check(each().average().mean(HORIZON, level=0.9), means.mean(axis=1))
    check(contrast(each(2), each(0)).mean(HORIZON, level=0.9), means @ [-1, 0, 1])
    check(each().survival(middles[40], level=0.9), curves[:, :, 40])
    last = (1 - (1 - curves).prod(axis=1)).sum(axis=1) / 2
    check(each(failures=-1).mean(HORIZON, level=0.9), last)
    survivor = each(0, given=[[middles[20], 0, 1, 0, 1, 0]])
    later = curves[:, 0, 60] / curves[:, 0, 20]
    check(survivor.survival(middles[60], level=0.9), later)


@pytest.mark.slow
def test_groups_with_one_curve_have_a_contrast_of_nothing():
    each = linear(0.4, 0.1, np.inf).fit(X).predict_distribution
    assert np.ptp(each(0).mean(HORIZON, level=0.95)) > 3
    # Only the small jumps, which stand in for infinitely many, are drawn apart.
    assert np.ptp(contrast(each(0), each(1)).mean(HORIZON, level=0.95)) < 1.5


def test_a_long_table_agrees_with_its_other_predictions(long_model):
    each = long_model.predict_distribution(RECORDS)
    curves = long_model.predict_survival_function(RECORDS, TIMES)
    assert_allclose(each.survival(TIMES), curves, rtol=1e-9)
    assert_allclose(each.average().survival(TIMES), curves.mean(), rtol=1e-9)
    assert_allclose(each.quantile(0.5), long_model.predict(RECORDS), rtol=1e-8)
    medians = long_model.summary().filter(like="median").loc[RECORDS["ward"]]
    assert_allclose(np.transpose(each.quantile(0.5, level=0.95)), medians, rtol=0.15)
    assert_allclose(
        long_model.predict_distribution(RECORDS, given=True).survival(TIMES),
        long_model.predict_conditional_survival(RECORDS, TIMES),
        rtol=1e-9,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)])
def test_intervals_do_not_change_from_call_to_call(seed):
    model = NTRLevyCopula(random_state=seed).fit(X)
    before = model.predict_distribution(1).mean(HORIZON, level=0.95)
    model.sample(3)
    again = pickle.loads(pickle.dumps(model)).predict_distribution()
    assert_allclose([part.iloc[1] for part in again.mean(HORIZON, level=0.95)], before)


def test_contrasts_need_one_fit():
    model = MODELS["pipeline"]().fit(X)  # it joins its steps anew at each call
    first, last = model.predict_distribution(0), model.predict_distribution(2)
    difference = last.survival(20) - first.survival(20)
    assert contrast(last, first).survival(20) == pytest.approx(difference)
    other = linear().fit(X).predict_distribution(0)
    with pytest.raises(ValueError, match="fit"):
        contrast(last, other).mean(HORIZON, level=0.95)


def test_nothing_is_claimed_past_the_follow_up(model):
    with pytest.raises(ValueError, match="ends at 80 .* horizon= up to that time"):
        model.predict_distribution(2).mean()
    with pytest.warns(ExtrapolationWarning, match="prior's shape"):
        model.predict_distribution(2).mean(81)
    assert model.predict_distribution(2).quantile(0.999) == np.inf


def test_failures_that_the_model_cannot_tell_are_refused():
    with pytest.raises(ValueError, match="no dependence within a row"):
        linear().fit(X).predict_distribution(failures=2, given=X)
    many = np.tile(X, 4)
    with pytest.raises(ValueError, match="4,095 subsets"):
        linear().fit(many).predict_distribution(failures=-1)
    assert NTRLevyCopula().fit(many).predict_distribution(failures=-1).survival(60) > 0


def test_completed_rows_follow_the_conditional_curves(model):
    row = [[6.0, 1, 10.0, 0, np.nan, np.nan]]
    completed = model.sample_conditional(np.repeat(row, 300, axis=0), random_state=0)
    assert_array_equal(completed[:, [0, 1, 3, 5]], [[6, 1, 1, 1]] * 300)
    for member in (1, 2):
        curve = model.predict_conditional_survival(row, member, TIMES[2:])[0]
        assert_mean(completed[:, [2 * member]] > TIMES[2:], curve)


def test_a_long_table_is_completed(long_model):
    completed = long_model.sample_conditional(RECORDS, random_state=0)
    assert completed["event"].all()
    assert_array_equal(completed["time"] > RECORDS["time"], ~RECORDS["event"])
