"""`remove_data` keeps the results, and leaves no record behind."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from release_questions import quietly
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from test_format import ESTIMATORS, fitted, reopen

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    MarshallOlkinCopula,
    make_ifm_pipeline,
)

SHOCKS = MarshallOlkinCopula.from_params(0.5, [stats.expon(scale=9)] * 2)
X = SHOCKS.sample(83, censoring=stats.expon(scale=20), random_state=0)
DOSE = np.random.default_rng(0).normal(size=(len(X), 1))
WEIGHT = np.random.default_rng(1).uniform(1, 2, len(X))
TIMES, EVENTS = X[:, ::2], X[:, 1::2] == 1
# A step margin keeps its event times, and the end of follow-up.
CENSORED = TIMES[~EVENTS & (TIMES.max(axis=0) > TIMES)]
SMOOTH = {
    "plain": Clayton(),
    "joint": Clayton(method="mle", shared_margins=True),
    "sampling": Clayton(weight_type="sampling"),
    "fitter": Clayton(margins=lifelines.LogNormalFitter().fit(TIMES[:, 0])),
    "gompertz": Clayton(margins="gompertz"),
    "spline": Clayton(margins="spline:1"),
    "hazard ratios": CopulaRegressor(Clayton(margins="gompertz")),
    "shocks": MarshallOlkinCopula(),
    "common shock": MarshallOlkinCopula(symmetric=False),
    "pipeline": make_ifm_pipeline(Clayton(), lifelines.WeibullFitter()),
    "regressor": CopulaRegressor(Clayton().fit(X)),
    "aft": CopulaRegressor(Clayton(margins=lifelines.WeibullAFTFitter())),
}
STEPS = {
    "kaplan-meier": Clayton(margins="kaplan-meier"),
    "nelson-aalen": Clayton(margins=lifelines.NelsonAalenFitter()),
    "cox": CopulaRegressor(Clayton(margins="cox")),
    "penalised": CopulaRegressor(Clayton(margins=lifelines.CoxPHFitter(penalizer=0.1))),
}


def found_in(item, values):
    stored = pickle.dumps(item)
    return [
        value
        for value in np.ravel(values)
        for raw in [np.asarray(value).tobytes()]
        if raw in stored or raw[::-1] in stored
    ]


def answers(model, given):
    margin = model.margins_[0]
    curve = margin.predict_cumulative_hazard if given else margin.predict
    at = TIMES[EVENTS[:, 0], 0][:3]
    return [
        model.summary(0.93),
        model.summary(errors="sandwich"),
        model.covariance_,
        model.log_likelihood_,
        model.score(*given, X),
        model.predict_survival(*[part[:1] for part in given], [[3, 4]]),
        [] if given else model.sample(3, random_state=0),
        curve(pd.DataFrame({"x0": [0.5]}), times=at) if given else curve(at),
        getattr(margin, "summary", pd.DataFrame()),
    ]


@pytest.mark.parametrize("name", [*SMOOTH, *STEPS])
def test_results_stay_and_records_go(name):
    model = (SMOOTH | STEPS)[name]
    given = [DOSE] if isinstance(model, CopulaRegressor) else []
    weight = WEIGHT if name == "sampling" else None
    times = CENSORED if name in (*STEPS, "spline") else TIMES.ravel()
    secrets = [*times, *DOSE[:, 0], *WEIGHT]
    with quietly():
        model = pickle.loads(pickle.dumps(model)).fit(*given, X, sample_weight=weight)
        before = answers(pickle.loads(pickle.dumps(model)), given)
        assert found_in(model, secrets)
        assert model.remove_data().remove_data() is model
        assert found_in(model, secrets) == []
        after = answers(reopen(model), given)
    for now, then in zip(after, before, strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-9)


@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_a_long_table_goes_too(margins, strata):
    records = pd.DataFrame(
        {
            "cluster": np.repeat([f"patient {n}" for n in range(len(X))], 2),
            "time": TIMES.ravel(),
            "event": EVENTS.ravel(),
            "dose": DOSE.repeat(2),
            "site": np.arange(len(X)).repeat(2) % 2,
        }
    )
    last = records.groupby("site")["time"].max()
    times = TIMES.ravel() if margins == "weibull" else np.setdiff1d(CENSORED, last)
    secrets = [*times, *DOSE[:, 0]]

    def ask(model):
        return [
            model.summary(),
            model.score(records),
            model.predict_conditional_survival(records[:4], [5, 9]),
        ]

    with quietly():
        model = ClusteredSurvivalModel(Clayton(margins=margins), "dose", strata=strata)
        before = ask(model.fit(records))
        secrets += [*model._fingerprints.labels, *model._fingerprints.contents]
        assert found_in(model, secrets[:3])
        shared = reopen(model.remove_data())
        assert found_in(shared, np.array(secrets, dtype=object)) == []
        assert b"patient" not in pickle.dumps(shared)
        assert shared.margins_
        for now, then in zip(ask(shared), before, strict=True):
            np.testing.assert_allclose(now, then, rtol=1e-9)


@pytest.mark.parametrize("margins", ["weibull", "turnbull"])
def test_intervals_go_too(margins):
    lower, upper = 0.9 * TIMES, np.where(EVENTS, 1.1 * TIMES, np.inf)
    with quietly():
        model = Clayton(margins=margins).fit(skcopula.make_intervals(lower, upper))
        before = model.predict_survival([[3, 4]]), model.margins_[0].predict(3.0)
        assert found_in(model, lower)
        shared = reopen(model.remove_data())
        assert len(found_in(shared, lower)) <= 2 * (margins == "turnbull")
        after = shared.predict_survival([[3, 4]]), shared.margins_[0].predict(3.0)
    assert after == before


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - {"NTRLevyCopula"}))
def test_every_estimator_can_be_shared(name):
    with quietly():
        shared = reopen(fitted(name).remove_data())
    # A frailty model's hazards are not marginal.
    assert len(shared.coef_ if name == "SharedFrailtyModel" else shared.margins_)


def test_what_needs_the_records_says_so_until_the_next_fit():
    model = Clayton().fit(X).remove_data()
    with pytest.raises(ValueError, match="remove_data has dropped"):
        model.summary(errors="jackknife")
    with quietly():
        expected = clone(model).fit(X[:50]).summary()
        pd.testing.assert_frame_equal(model.fit(X[:50]).summary(), expected)


@pytest.mark.parametrize("n_rows", [15, 80])
def test_an_interval_from_a_boundary_stays(n_rows):
    opposed = np.column_stack([TIMES[:, 0], X[:, 1], 9 / TIMES[:, 0], X[:, 1]])
    with quietly():
        model = Clayton().fit(opposed[:n_rows])
        before = model.summary()
        assert model.theta_ == 0
        pd.testing.assert_frame_equal(model.remove_data().summary(), before)


def test_the_margins_step_alone_and_the_users_own_fitter():
    own = lifelines.WeibullFitter().fit(TIMES[:, 0])
    step = skcopula.SurvivalMargins(own).fit(X)
    before, names = step.transform(X), step.get_feature_names_out()
    assert found_in(step.remove_data(), TIMES) == []
    np.testing.assert_array_equal(step.transform(X), before)
    np.testing.assert_array_equal(step.get_feature_names_out(), names)
    given = Clayton.from_params(1.0, [own, own]).remove_data()
    assert found_in(given, TIMES) == []
    assert given.margins_[0].rho_ == own.rho_
    assert len(own.durations) == len(X)


def test_lazy_results_are_listed_but_no_display_computes_them():
    model = Clayton(margins="kaplan-meier").fit(X)  # whose aic_ would warn
    pipeline = make_ifm_pipeline(Clayton(), "kaplan-meier").fit(X)
    search = GridSearchCV(Clayton(), {"theta": [1.0]}, cv=2).fit(X)
    for item in (model, pipeline, search):
        assert "Clayton" in item._repr_html_()
    for item in (model, pipeline):
        assert {"aic_", "covariance_", "margins_", "summary"} <= set(dir(item))
    assert model._cache == pipeline[0]._cache == search.best_estimator_._cache == {}
