"""`sample_conditional` of the regressions, against simulations written here.

Given a gamma frailty's posterior, every member is independent, so a few lines of numpy
draw what the models should. Clayton's copula is that frailty on the margins' scale.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from frailty_prediction_support import lifetimes, prior, recurrent_fit, weibull_hazard
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_binomial

from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    SharedFrailtyModel,
)

N = 4000
RECORDS = lifetimes(n=80)
X = RECORDS["x"].to_numpy().reshape(-1, 3)
Y = RECORDS[["time", "event"]].to_numpy(float).reshape(-1, 6)
# One member has failed, one is censored, and nothing is known of the third.
SHOWN = pd.DataFrame({"time": [2.0, 6.0, 0.0], "event": [1, 0, 0], "x": [0.5, -1, 1]})


def repeated(cluster, n=N):
    table = pd.concat([cluster] * n, ignore_index=True)
    return table.assign(cluster=table.index // len(cluster))


@cache
def regressor(margins="weibull"):
    copula = Clayton(margins=margins, shared_margins=True)
    return CopulaRegressor(copula, features=[[0], [1], [2]]).fit(X, Y)


@cache
def clustered():
    return ClusteredSurvivalModel(Clayton(), "x").fit(RECORDS)


def draws_of(form):
    """The (N, 3) completed times, theta, and the hazard for a frailty of 1."""
    if form == "frailty":
        model = SharedFrailtyModel("x", baseline="weibull").fit(RECORDS)
        hazard = weibull_hazard(model)
    else:
        model, marginal = clustered(), weibull_hazard(clustered())

        def hazard(time, x):
            return np.expm1(model.theta_ * marginal(time, x)) / model.theta_

    if form == "wide":
        row = [2, 1, 6, 0, np.nan, np.nan]
        drawn = regressor().sample_conditional([SHOWN["x"]] * N, [row] * N, 0)
    else:
        drawn = model.sample_conditional(repeated(SHOWN), 0)[["time", "event"]]
    drawn = np.reshape(np.asarray(drawn), (N, 3, 2))
    assert drawn[..., 1].all()
    return drawn[..., 0], model.theta_, hazard


@pytest.mark.parametrize("form", ["wide", "long", "frailty"])
def test_completions_have_the_joint_distribution_of_a_simulation(form):
    (times, theta, hazard), rng = draws_of(form), np.random.default_rng(1)
    assert (times[:, 0] == 2).all()
    x = SHOWN["x"].to_numpy()
    shown = hazard(SHOWN["time"].to_numpy(), x)
    z = rng.gamma(1 / theta + 1, 1 / (1 / theta + shown.sum()), (5 * N, 1))
    simulated = rng.exponential(size=(5 * N, 2)) / z
    drawn = (hazard(times, x) - shown)[:, 1:]
    for summary in (lambda a: a[:, 0], lambda a: a[:, 1], lambda a: a.min(axis=1)):
        assert stats.ks_2samp(summary(drawn), summary(simulated)).pvalue > 0.001


def test_a_member_without_covariates_stays_absent_and_labels_are_kept():
    y = pd.DataFrame([[2, 1, 6, 0, np.nan, np.nan]] * 2, ["a", "b"])
    drawn = regressor().sample_conditional([[0, 0, np.nan], [0, 0, 0]], y, 0)
    assert drawn.index.tolist() == ["a", "b"]
    assert drawn.isna().sum(axis=1).tolist() == [2, 0]
    assert drawn[3].all()


@pytest.mark.parametrize("kind", ["copula", "frailty"])
def test_under_cox_a_long_wait_stays_censored_at_the_end_of_follow_up(kind):
    model = ClusteredSurvivalModel(Clayton(margins="cox"), "x")
    model = (model if kind == "copula" else SharedFrailtyModel("x")).fit(RECORDS)
    table = repeated(SHOWN).sample(frac=1, random_state=0)
    drawn = model.sample_conditional(table, 0)
    assert drawn.index.equals(table.index)
    second, end = drawn[drawn["x"] == -1], RECORDS["time"].max()
    censored = second["event"] == 0
    assert (second["time"][censored] == end).all()
    chances = model.predict_conditional_survival(repeated(SHOWN, 1), [10, end]).iloc[1]
    assert_binomial((second["time"] > 10).mean(), chances[10], N)
    assert_binomial(censored.mean(), chances[end], N)


def test_a_subjects_last_spell_ends_in_its_next_event_or_its_death():
    model = recurrent_fit(alpha=1.0)[0]
    spells = {"start": [0, 1, 1.5], "time": [1, 1.5, 3], "event": [1, 0, 0]}
    table = repeated(pd.DataFrame(spells).assign(death=0, x=[0, 0, 1.0]))
    drawn = model.sample_conditional(table, 0)
    earlier = table["time"] < 3
    pd.testing.assert_frame_equal(drawn[earlier], table[earlier])
    last = drawn[~earlier]
    assert (last["event"] + last["death"] == 1).all()

    hazards = weibull_hazard(model, "[recurrence]"), weibull_hazard(model, "[terminal]")
    z, mass = prior("gamma", model.theta_)
    rates, grid = np.array([z, z**model.alpha_]), np.linspace(3, 6, 300)
    reached = np.array([H(1.5, 0) + H(grid, 1) - H(1.5, 1) for H in hazards])
    waiting = mass * z * np.exp(-reached.T @ rates)
    waiting /= waiting[0].sum()
    dying = np.diff(reached[1]) @ (waiting[1:] + waiting[:-1]) @ rates[1] / 2
    assert_binomial((last["time"] > 6).mean(), waiting[-1].sum(), N)
    assert_binomial((last["death"] * (last["time"] <= 6)).mean(), dying, N)


def test_the_dead_and_those_who_end_in_an_event_are_left_as_they_are():
    model, records = recurrent_fit(alpha=1.0)
    drawn = model.sample_conditional(records, 0)
    ended = records["event"] | records["death"]
    assert (drawn["time"] == records["time"]).tolist() == ended.tolist()
    assert drawn["death"][ended].tolist() == records["death"][ended].tolist()


def episodes():
    """Each lifetime, split in two."""
    whole = RECORDS.assign(subject=RECORDS.index, start=0.0)
    half = whole["time"] / 2
    return pd.concat([whole.assign(time=half, event=False), whole.assign(start=half)])


def test_only_a_subjects_last_episode_is_extended():
    table = episodes()
    model = ClusteredSurvivalModel(Clayton(), "x", entry="start", subject="subject")
    drawn = model.fit(table).sample_conditional(table, 0)
    whole = clustered().sample_conditional(RECORDS, 0)
    size = len(RECORDS)
    assert_allclose(drawn["time"], np.append(table["time"][:size], whole["time"]), 1e-3)
    assert drawn["event"].tolist() == [0] * size + [1] * size


@pytest.mark.parametrize(
    "model",
    [
        ClusteredSurvivalModel(IndependenceCopula(), "x", entry="start"),
        SharedFrailtyModel("x", baseline="weibull", entry="start"),
    ],
)
def test_episodes_of_unknown_subjects_are_refused(model):
    table = episodes()
    with pytest.raises(ValueError, match="one record for each lifetime"):
        model.fit(table).sample_conditional(table, 0)


def test_a_drawn_terminal_event_ends_the_other_members_wait():
    truth = Clayton.from_params(2.0, [stats.expon()] * 2, terminal=1)
    pairs = truth.sample(150, censoring=0.7, random_state=0)
    records = pd.DataFrame(pairs.reshape(-1, 2), columns=["time", "event"])
    records = records.assign(cluster=records.index // 2, role=records.index % 2)
    copula = Clayton(margins="exponential", terminal=1)
    model = ClusteredSurvivalModel(copula, member="role").fit(records)
    drawn = model.sample_conditional(records, 0)[["time", "event"]].to_numpy()
    expected = copula.fit(pairs).sample_conditional(pairs, 0)
    assert_allclose(drawn.reshape(-1, 4), expected, 1e-5)
    assert (expected[:, 0] <= expected[:, 2]).all()
