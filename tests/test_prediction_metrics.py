"""The concordance, the Brier score and the calibration plot."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from metrics_support import STUDIES, censor, cut, fitted_study, gamma_pairs, peer_values
from numpy.testing import assert_allclose
from scipy.stats import rankdata
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.parallel import Parallel, delayed
from support import ROOT

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    MarshallOlkinCopula,
    NTRLevyCopula,
    SharedFrailtyModel,
    make_ifm_pipeline,
)
from skcopula._inference.uncertainty.replicates import quietly
from skcopula._models.scoring.concordance import harrell
from skcopula.datasets import load_cgd, load_colon, load_heart, load_retinopathy
from skcopula.exceptions import InferenceWarning
from skcopula.metrics import brier_score, brier_scorer, concordance_index, history_gain
from skcopula.plotting import plot_calibration

REFERENCE = json.loads((ROOT / "tests/reference/metrics.json").read_text())
# Many tests score altered copies of the training clusters.
pytestmark = pytest.mark.filterwarnings("ignore:.*had other records in the training")
TIMES, LANDMARK = np.array([0.6, 1.2]), 0.3


def clayton(margins="weibull", **roles):
    return ClusteredSurvivalModel(ClaytonSurvivalCopula(margins=margins), "x", **roles)


@pytest.fixture(scope="module")
def pairs():
    return gamma_pairs(400, np.random.default_rng(0))


@pytest.fixture(scope="module")
def censored(pairs):
    return censor(pairs, np.random.default_rng(1).uniform(0, 3, len(pairs)))


@pytest.fixture(scope="module")
def model(censored):
    return clayton(member="side").fit(censored)


def by_every_pair(time, event, entry, weight, risk):
    t, later = time[:, None], time[None]
    outlives = (later > t) | ((later == t) & ~event[None])
    counted = event[:, None] * outlives * (entry[None] < t) * np.outer(weight, weight)
    return np.average((np.sign(risk[:, None] - risk[None]) + 1) / 2, weights=counted)


@pytest.mark.parametrize("name", STUDIES)
def test_scikit_survivals_values(name):
    model, records, times, landmark = fitted_study(name)
    expected = REFERENCE[name]
    assert_allclose(concordance_index(model, records), expected["concordance"], 1e-12)
    assert_allclose(brier_score(model, records, times=times), expected["brier"], 1e-6)
    later = brier_score(model, records, times=times, landmark=landmark)
    assert_allclose(later, expected["landmark"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_reference_is_scikit_survivals(name):
    pytest.importorskip("sksurv")
    for key, value in peer_values(name).items():
        assert_allclose(value, REFERENCE[name][key], 1e-6)


def test_concordance_with_ties_weights_and_entry():
    rng = np.random.default_rng(2)
    entry = rng.integers(0, 4, 300).astype(float)
    time, event = entry + rng.integers(1, 6, 300), rng.random(300) < 0.6
    data = time, event, entry, rng.random(300), rng.integers(0, 9, 300) - time
    assert_allclose(harrell(*data), by_every_pair(*data), 1e-12)


def test_start_stop_records_are_ranked_by_their_covariates_then():
    heart = load_heart().frame
    model = ClusteredSurvivalModel(
        IndependenceCopula(margins="cox"),
        "age + transplant",
        **{"time": "stop", "entry": "start", "subject": "id", "cluster": "id"},
    ).fit(heart)
    risk = heart[["age", "transplant"]].to_numpy() @ np.ravel(model.coef_)
    time, event, entry = heart[["stop", "event", "start"]].to_numpy().T
    expected = by_every_pair(time, event == 1, entry, np.ones(len(time)), risk)
    assert_allclose(concordance_index(model, heart), expected, 1e-12)

    # A transplant after the landmark is not known at it.
    later = heart.assign(transplant=heart.transplant * (heart.start <= 30))
    score = partial(brier_score, model, times=[100, 300], landmark=30)
    assert_allclose(score(heart), score(later), 1e-12)
    assert abs(score(heart) - score(heart.assign(transplant=0))).min() > 1e-6
    with pytest.raises(ValueError, match="needs landmark="):
        brier_score(model, heart, times=100)


@pytest.mark.parametrize("margins", ["cox", "weibull", "spline", "lognormal"])
def test_risk_ranks_as_the_one_covariate_does(censored, margins):
    model = clayton(margins).fit(censored)
    design = model._records(censored).outcomes
    risk = model._predictor.risk(design)
    assert (rankdata(risk) == rankdata(censored.x)).all()
    kept = pickle.loads(pickle.dumps(model.remove_data()))
    assert (kept._predictor.risk(design) == risk).all()


def test_concordance_compares_across_strata(pairs):
    records = pairs.assign(time=pairs.time * np.where(pairs.side == "a", 1, 20))
    model = clayton("cox", strata="side").fit(records)
    truth = records.x.to_numpy() + np.log(20) * (records.side == "a").to_numpy()
    ones = np.ones(len(truth))
    best = by_every_pair(records.time.to_numpy(), ones > 0, 0 * ones, ones, truth)
    assert concordance_index(model, records) == pytest.approx(best, abs=0.005)


def test_uncensored_landmark_scores_in_closed_form(pairs):
    model = ClaytonSurvivalCopula(theta=2.0, margins="exponential")
    time = pairs.time.to_numpy().reshape(-1, 2)
    X = np.column_stack([time[:, 0], np.ones(400), time[:, 1], np.ones(400)])
    table = history_gain(model.fit(X), X, times=1.0, landmark=LANDMARK)
    rate, other = 1 / time.mean(axis=0), np.minimum(time, LANDMARK)[:, ::-1]
    partner = np.expm1(2 * rate[::-1] * other)
    ratio = (np.exp(2 * rate) + partner) / (np.exp(2 * rate * LANDMARK) + partner)
    given = ratio ** -(0.5 + (other < LANDMARK))
    at_risk, alone = time > LANDMARK, np.exp(-rate * (1 - LANDMARK))
    errors = [((time > 1) - curve) ** 2 for curve in (alone, given)]
    without, with_history = (error[at_risk].mean() for error in errors)
    gain = without - with_history
    by_cluster = ((errors[0] - errors[1] - gain) * at_risk).sum(axis=1)
    n = at_risk.any(axis=1).sum()
    se = np.sqrt(by_cluster @ by_cluster * n / (n - 1)) / at_risk.sum()
    assert_allclose(table.iloc[0], [without, with_history, gain, se], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shared", "independent", "by member", "coarse"])
def test_censoring_does_not_move_the_score(model, kind):
    rng, n = np.random.default_rng(3), 60_000
    full = gamma_pairs(n, rng)
    limit = rng.uniform(0, 2, 2 * n)
    if kind == "shared":
        limit = limit[::2].repeat(2)
    elif kind == "by member":  # one set of weights would favour the predictable member
        full["time"] *= np.tile([1, 8], n)
        limit *= np.tile([0.8, 20], n)
    elif kind == "coarse":
        full["time"], limit = np.ceil(full.time * 2) / 2, np.ceil(limit * 2) / 2
    records = censor(full, limit)
    expected = brier_score(model, full, times=TIMES)
    assert_allclose(brier_score(model, records, times=TIMES), expected, atol=0.004)
    # The same predictions, from the censored histories, against the true lifetimes.
    given = model.predict_conditional_survival(cut(records, LANDMARK), TIMES)
    errors = ((full.time.to_numpy()[:, None] > TIMES) - np.asarray(given)) ** 2
    expected = errors[records.time > LANDMARK].mean(axis=0)
    score = brier_score(model, records, times=TIMES, landmark=LANDMARK)
    assert_allclose(score, expected, atol=0.004)


def test_members_whose_censoring_curves_cross_are_weighted_apart(pairs, model):
    limit = np.random.default_rng(5).uniform(0, 2, len(pairs))
    records = censor(pairs, np.where(pairs.side == "a", 1.0, limit))
    apart = [brier_score(model, part, times=0.9) for _, part in records.groupby("side")]
    assert_allclose(brier_score(model, records, times=0.9), np.mean(apart))


def test_weights_count_as_repeated_clusters(censored):
    records = censored.assign(w=censored.cluster % 3)
    model = clayton(weights="w").fit(records)
    twice = records[records.w == 2].assign(cluster=lambda table: -table.cluster)
    repeated = pd.concat([records[records.w > 0], twice]).assign(w=1)
    for metric in concordance_index, partial(history_gain, times=1, landmark=LANDMARK):
        assert_allclose(metric(model, records), metric(model, repeated), 1e-10)


@pytest.mark.parametrize("routing", [False, True])
def test_a_scorer_takes_the_weights_of_rows(eyes, routing):
    weight, scorer = np.arange(len(eyes)) % 3, brier_scorer(36, landmark=12)
    model = ClaytonSurvivalCopula().fit(eyes)
    repeated = eyes.iloc[np.arange(len(eyes)).repeat(weight)]
    expected = -brier_score(model, repeated, times=36, landmark=12)[0]
    assert scorer(model, eyes, sample_weight=weight) == pytest.approx(expected)
    with config_context(enable_metadata_routing=routing):
        scoring = {"brier": scorer, "concordance": concordance_index}
        scores = cross_validate(model, eyes, scoring=scoring, cv=2)
    assert (scores["test_brier"] < 0).all() and (scores["test_concordance"] > 0.5).all()


def test_absent_members_are_left_out(censored, model):
    records = censored[censored.index % 7 > 0]
    wide = records.pivot(index="cluster", columns="side")
    y = np.column_stack([wide[c][side] for side in "ab" for c in ("time", "event")])
    X = wide.x.to_numpy()
    regressor = CopulaRegressor(ClaytonSurvivalCopula(), features=[[0], [1]]).fit(X, y)
    long = clayton(member="side").fit(records)
    for metric in concordance_index, partial(history_gain, times=1, landmark=LANDMARK):
        assert_allclose(metric(regressor, X, y), metric(long, records), 1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        ClaytonSurvivalCopula(margins="kaplan-meier"),
        MarshallOlkinCopula(),
        NTRLevyCopula(sigma=0.5, theta=1.0),
        make_ifm_pipeline(ClaytonSurvivalCopula()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore::skcopula.exceptions.InferenceWarning")
def test_every_wide_model(eyes, estimator):
    estimator.fit(eyes)
    time, event = eyes.to_numpy(float)[:, ::2], eyes.to_numpy(float)[:, 1::2] == 1
    ones, untreated = np.ones(time.size), np.tile([0, 1], len(time))
    expected = by_every_pair(time.ravel(), event.ravel(), 0 * ones, ones, untreated)
    assert concordance_index(estimator, eyes) == pytest.approx(expected)
    # Nobody is censored before the first month.
    survival = estimator.predict_survival([[1, 0], [0, 1]])
    expected = np.mean(((time > 1) - survival) ** 2)
    assert_allclose(brier_score(estimator, eyes, times=1), expected)
    assert_allclose(brier_score(estimator, eyes, times=1, landmark=0), expected)


def test_a_pipeline_prepares_the_covariates(eyes):
    age = load_retinopathy().covariates[["age"]]
    plain = CopulaRegressor(ClaytonSurvivalCopula()).fit(age, eyes)
    scaled = make_pipeline(StandardScaler(), CopulaRegressor(ClaytonSurvivalCopula()))
    scaled.fit(age, eyes)
    for metric in concordance_index, partial(brier_score, times=36, landmark=12):
        assert_allclose(metric(scaled, age, eyes), metric(plain, age, eyes), 1e-6)


@pytest.mark.parametrize(
    "scoring",
    [brier_scorer(1, LANDMARK), partial(brier_score, times=1, landmark=LANDMARK)],
    ids=["scorer", "partial"],
)
def test_a_search_chooses_the_best_model(pairs, scoring):
    X = pairs[["time", "event"]].to_numpy().reshape(-1, 4)
    search = GridSearchCV(ClaytonSurvivalCopula(), {"theta": [30, 0.6]}, cv=2)
    search.set_params(scoring=scoring).fit(X)
    assert search.best_params_ == {"theta": 0.6}
    loss = brier_score(search, X, times=1, landmark=LANDMARK)
    assert search.score(X) == pytest.approx(-loss[0])
    task = delayed(brier_score)(search, X, times=1, landmark=LANDMARK)
    assert Parallel()([task])[0] == loss


def test_recurrent_spells_score_the_next_event():
    spells = load_cgd().frame.rename(columns={"tstop": "time", "status": "event"})
    roles = {"entry": "tstart", "cluster": "id"}
    model = SharedFrailtyModel("treat", baseline="weibull", **roles).fit(spells)
    # The first spell that reaches past the landmark, where its outcome is known.
    spells = spells[spells.groupby("id").time.transform("max") > 150]
    current = (spells.tstart <= 100) & (spells.time > 100)
    assert ((spells.time > 150) | (spells.event == 1))[current].all()
    history = cut(spells[spells.tstart <= 100], 100)
    given = model.predict_conditional_survival(history, [150]).loc[current].to_numpy()
    expected = np.mean(((spells.time[current] > 150) - given[:, 0]) ** 2)
    assert_allclose(brier_score(model, spells, times=150, landmark=100), expected)

    crossing = (spells.tstart < 120) & (spells.time > 120)
    later = spells[crossing].assign(tstart=120)
    earlier = spells[crossing].assign(time=120, event=0)
    split = pd.concat([spells[~crossing], earlier, later])
    for metric in concordance_index, partial(history_gain, times=250, landmark=100):
        assert_allclose(metric(model, split), metric(model, spells), 1e-9)


def test_a_joint_frailty_is_judged_on_death():
    spells = load_cgd().frame.rename(columns={"tstop": "time", "status": "event"})
    end = spells.groupby("id").time.transform("max")
    spells["died"] = (spells.time == end) & (spells.event == 0)
    roles = {"entry": "tstart", "cluster": "id", "terminal_event": "died"}
    model = SharedFrailtyModel("treat", baseline="weibull", theta=1.0, **roles)
    with quietly():
        model.fit(spells)
    spells = spells[spells.groupby("id").died.transform("any") & (end > 200)]
    history = cut(spells[spells.tstart <= 200], 200).assign(died=False)
    current = ((spells.tstart <= 200) & (spells.time > 200))[history.index]
    given = np.asarray(model.predict_conditional_survival(history, [300]))[current, 0]
    expected = np.mean(((end[history.index][current] > 300) - given) ** 2)
    assert_allclose(brier_score(model, spells, times=300, landmark=200), expected)


def test_a_truncated_cluster_counts_once_all_have_entered(pairs):
    records = pairs.assign(entry=np.random.default_rng(4).uniform(0, 0.4, len(pairs)))
    records = records[
        (records.time > records.entry).groupby(records.cluster).transform("all")
    ]
    model = clayton(entry="entry", truncation="cluster").fit(records)
    entered = records[records.groupby("cluster").entry.transform("max") <= LANDMARK]
    given = np.asarray(model.predict_conditional_survival(cut(entered, LANDMARK), [1]))
    errors = ((entered.time > 1) - given[:, 0]) ** 2
    score = brier_score(model, records, times=1, landmark=LANDMARK)
    assert_allclose(score, errors[entered.time > LANDMARK].mean())


def test_only_a_terminal_event_is_judged():
    records = load_colon().frame.rename(columns={"status": "event", "id": "cluster"})
    roles = {"formula": "node4", "member": "etype"}
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(terminal="2"), **roles)
    model.fit(records)
    deaths = records[records.etype == 2]
    with pytest.warns(InferenceWarning, match="member '2' alone"):
        table = history_gain(model, records, times=1000, landmark=365)
    alone = brier_score(model, deaths, times=1000, landmark=365)
    assert_allclose(table.without_history, alone)
    assert (table.gain > 5 * table.se).all()


def test_the_end_of_follow_up(pairs, model):
    records = censor(pairs, 1.0)
    expected = brier_score(model, pairs, times=1)
    assert_allclose(brier_score(model, records, times=1), expected)
    with pytest.raises(ValueError, match="past the follow-up.*ends at 1.0"):
        brier_score(model, records, times=1.1)


@pytest.mark.parametrize(
    ("times", "landmark", "message"),
    [
        ([], None, "at least one time"),
        (np.inf, None, "only finite"),
        (0.2, 0.3, "before the landmark"),
        (1, -1, "not a time"),
        (1, [0.1, 0.2], "one time"),
        (9, 8, "No record is at risk"),
    ],
)
def test_bad_times_are_refused(censored, model, times, landmark, message):
    with pytest.raises(ValueError, match=message):
        brier_score(model, censored, times=times, landmark=landmark)


def test_data_that_cannot_judge_are_refused(censored, model):
    with pytest.raises(ValueError, match="no pair"):
        concordance_index(model, censored.assign(event=0))
    upper = np.where(censored.event, censored.time + 0.5, np.inf)
    intervals = censored.assign(upper=upper)
    fitted = clayton(time=("time", "upper")).fit(intervals.drop(columns="event"))
    with pytest.raises(ValueError, match="binned_log_score"):
        concordance_index(fitted, intervals)
    time = censored.time.to_numpy().reshape(-1, 2)
    first, cause = time.min(axis=1), time.argmin(axis=1)
    X = np.column_stack([first, cause == 0, first, cause == 1])
    competing = IndependenceCopula(terminal="all").fit(X)
    with pytest.raises(ValueError, match="censors every member"):
        brier_score(competing, X, times=0.5)


def test_calibration_points_are_kaplan_meiers(censored, model, ax):
    plot_calibration(model, censored, time=1, n_groups=2, ax=ax)
    risk = 1 - np.asarray(model.predict_survival_function(censored, [1]))[:, 0]
    high = rankdata(risk) > (len(risk) + 1) / 2
    for point, group in zip(ax.lines[0].get_xydata(), (~high, high), strict=True):
        curve = KaplanMeierFitter().fit(censored.time[group], censored.event[group])
        assert_allclose(point, [risk[group].mean(), 1 - curve.predict(1)])


def test_calibration_intervals_allow_for_clusters(censored, ax):
    model, single = clayton().fit(censored), censored[::2]
    for records in single, pd.concat([single, single]):  # a copy adds no information
        plot_calibration(model, records, time=1, n_groups=3, ax=ax)
    once, twice = (np.array(bars.get_segments()) for bars in ax.collections)
    assert_allclose(twice, once, atol=0.003)
