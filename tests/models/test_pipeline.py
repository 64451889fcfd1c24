"""SurvivalMargins, the pipelines and model selection."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from lifelines import GeneralizedGammaFitter, WeibullFitter
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support import PARAMETRIC, simulate

from skcopula import (
    ClaytonSurvivalCopula,
    GumbelHougaardCopula,
    IFMPipeline,
    PlackettCopula,
    SurvivalMargins,
    make_ifm_pipeline,
)
from skcopula.exceptions import PseudoLikelihoodWarning
from skcopula.metrics import binned_log_score


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("cls", PARAMETRIC)
@pytest.mark.filterwarnings("ignore:The BB1 copula's delta is on the boundary")
def test_both_pipelines_equal_the_estimator(cls, output):
    train, test = simulate(cls, 200), simulate(cls, 50, seed=1)
    train[:9, :2] = test[:9, 2:] = test[9] = np.nan
    alone = cls().fit(train)
    for pipeline in (make_ifm_pipeline(cls()), make_pipeline(SurvivalMargins(), cls())):
        pipeline.set_output(transform=output).fit(train)
        assert pipeline[-1].kendall_tau_ == pytest.approx(alone.kendall_tau_, abs=1e-9)
        assert pipeline[-1].log_likelihood_ == pytest.approx(alone.log_likelihood_)
        assert pipeline.score(test) == pytest.approx(alone.score(test), abs=1e-9)
        assert pipeline.score_samples(test) == pytest.approx(alone.score_samples(test))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("margins", ["exponential", "loglogistic", "kaplan-meier"])
def test_ifm_pipeline_forwards_on_the_original_scale(eyes, margins, shared):
    weight = np.arange(len(eyes)) % 3
    alone = GumbelHougaardCopula(margins=margins, shared_margins=shared)
    alone.fit(eyes, sample_weight=weight)
    pipeline = make_ifm_pipeline(
        GumbelHougaardCopula(), SurvivalMargins(margins, shared)
    )
    pipeline.fit(eyes, sample_weight=weight)
    assert pipeline.theta_ == pytest.approx(alone.theta_)
    pd.testing.assert_frame_equal(pipeline.summary(), alone.summary())
    for method, arguments, options in [
        ("predict_survival", ([[24, 12]],), {}),
        ("predict_conditional_survival", (eyes[:9], "treated", [50, 60]), {}),
        ("sample", (20,), {"censoring": 60, "random_state": 0}),
        ("sample_conditional", (eyes[:9],), {"random_state": 0}),
    ]:
        found, expected = (
            getattr(model, method)(*arguments, **options) for model in (pipeline, alone)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_weights_reach_both_steps_under_metadata_routing(eyes):
    weight = np.arange(len(eyes)) % 3
    expected = ClaytonSurvivalCopula().fit(eyes, sample_weight=weight).theta_
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_ifm_pipeline(
            ClaytonSurvivalCopula().set_fit_request(sample_weight=True),
            SurvivalMargins().set_fit_request(sample_weight=True),
        )
        assert pipeline.fit(eyes, sample_weight=weight).theta_ == pytest.approx(
            expected
        )


def test_weights_for_one_step_only_are_not_summarised(eyes):
    pipeline = make_ifm_pipeline(ClaytonSurvivalCopula())
    pipeline.fit(eyes, copula__sample_weight=1 + np.arange(len(eyes)) % 3)
    with pytest.raises(ValueError, match="different sample weights"):
        pipeline.summary()


def test_a_copula_step_says_what_it_cannot_do(eyes):
    step = make_pipeline(SurvivalMargins(), PlackettCopula()).fit(eyes)[-1]
    for request in (
        lambda: step.sample(),
        lambda: step.summary(),
        lambda: step.predict_survival([[1, 1]]),
        lambda: step.sample_conditional(eyes),
        lambda: step.predict_conditional_survival(eyes, 0, [1]),
        lambda: step.aic_,
    ):
        with pytest.raises(ValueError, match="make_ifm_pipeline"):
            request()
    with pytest.raises(ValueError, match="Call the pipeline"):
        step.score(eyes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": "lognormal"}, "margins__fitter"),
        ({"margins": WeibullFitter()}, "margins__fitter"),
        ({"shared_margins": True}, "margins__shared"),
        ({"method": "mle"}, "without the pipeline"),
    ],
)
def test_settings_that_a_step_would_ignore_are_refused(eyes, options, message):
    with pytest.raises(ValueError, match=message):
        make_ifm_pipeline(ClaytonSurvivalCopula(**options)).fit(eyes)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search_finds_the_true_theta_and_margin(n_jobs):
    laws = {"weibull": stats.weibull_min(1.7), "lognormal": stats.lognorm(0.8)}
    grid = {
        "margins__fitter": ["exponential", "lognormal", "loglogistic", "weibull"],
        "copula__theta": [0.5, 1, 2, 4],
    }
    for name, law in laws.items():
        X = ClaytonSurvivalCopula.from_params(2, [law] * 2).sample(
            2000, censoring=stats.expon(scale=3), random_state=0
        )
        pipeline = make_ifm_pipeline(ClaytonSurvivalCopula())
        search = GridSearchCV(pipeline, grid, cv=3, n_jobs=n_jobs).fit(X)
        assert search.best_params_ == {"margins__fitter": name, "copula__theta": 2}
        assert isinstance(search.best_estimator_, IFMPipeline)


def test_a_search_over_margins_without_a_density_warns(eyes):
    for estimator, name in (
        (ClaytonSurvivalCopula(), "margins"),
        (make_ifm_pipeline(ClaytonSurvivalCopula()), "margins__fitter"),
    ):
        search = GridSearchCV(estimator, {name: ["weibull", "kaplan-meier"]}, cv=2)
        with pytest.warns(PseudoLikelihoodWarning, match="binned_log_score"):
            search.fit(eyes)


def test_transformer_output_and_its_inverse(eyes):
    eyes.iloc[0, :2] = np.nan
    margins = SurvivalMargins().set_output(transform="pandas").fit(eyes)
    staged = margins.transform(eyes)
    assert list(staged.columns[:4]) == [
        *("time_treated", "event_treated"),
        *("cumulative_hazard_treated", "log_hazard_treated"),
    ]
    assert staged.index.equals(eyes.index)
    times = eyes["time_untreated"].to_numpy()
    stock = WeibullFitter().fit(times, eyes["event_untreated"])
    expected = [
        stock.cumulative_hazard_at_times(times),
        np.log(stock.hazard_at_times(times)),
    ]
    np.testing.assert_allclose(staged.iloc[:, 6:].T, expected, rtol=1e-4)
    np.testing.assert_array_equal(margins.inverse_transform(staged), eyes)
    staged["time_untreated"] = np.nan
    np.testing.assert_allclose(margins.inverse_transform(staged), eyes)
    with pytest.raises(ValueError, match="already the output"):
        SurvivalMargins().fit(margins.transform(eyes))


def test_raw_data_of_four_members_are_not_taken_for_staged_ones():
    X = simulate(ClaytonSurvivalCopula, 100, n_members=4)
    assert len(ClaytonSurvivalCopula().fit(X).margins_) == 4


def test_earlier_steps_and_a_skipped_margins_step(eyes):
    in_years = FunctionTransformer(lambda X: X / [12, 1, 12, 1])
    steps = [("years", in_years), ("m", SurvivalMargins()), ("c", PlackettCopula())]
    expected = PlackettCopula().fit(eyes).predict_conditional_survival(eyes, 0, [60])
    found = IFMPipeline(steps).fit(eyes).predict_conditional_survival(eyes, 0, [5])
    np.testing.assert_allclose(found, expected)
    skipped = make_ifm_pipeline(PlackettCopula()).set_params(margins="passthrough")
    found = skipped.fit(eyes).predict_conditional_survival(eyes, 0, [60])
    np.testing.assert_allclose(found, expected)


def test_a_fitter_instance_is_cloned_and_cross_validated(eyes):
    fitter = GeneralizedGammaFitter()
    pipeline = clone(
        make_ifm_pipeline(ClaytonSurvivalCopula(), [WeibullFitter(), "weibull"])
    )
    expected = cross_val_score(ClaytonSurvivalCopula(), eyes, cv=2)
    assert cross_val_score(pipeline, eyes, cv=2) == pytest.approx(expected, rel=1e-4)
    assert clone(ClaytonSurvivalCopula(margins=fitter)).margins is not fitter


@pytest.mark.parametrize("cls", PARAMETRIC)
def test_notebook_displays_before_and_after_fit(cls):
    X = simulate(cls, 80)
    for estimator in (cls(margins="kaplan-meier"), make_ifm_pipeline(cls())):
        with pytest.raises(NotFittedError):
            estimator.sample()
        assert cls.__name__ in estimator._repr_html_()
        assert cls.__name__ in estimator.fit(X)._repr_html_()
        assert "sample" in dir(estimator)


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_a_frozen_step_of_the_same_records_changes_nothing(eyes, margins):
    step = SurvivalMargins(margins).fit(eyes)
    pipeline = make_ifm_pipeline(ClaytonSurvivalCopula(), FrozenEstimator(step))
    alone = ClaytonSurvivalCopula(margins=margins).fit(eyes)
    pd.testing.assert_frame_equal(pipeline.fit(eyes).summary(), alone.summary())
    expected = binned_log_score(alone, eyes)
    for model in (pipeline, FrozenEstimator(pipeline), FrozenEstimator(alone)):
        assert binned_log_score(model, eyes) == pytest.approx(expected)
    assert pipeline.remove_data()[0].estimator._training.n_clusters == 0
    assert step._training.n_clusters == len(eyes)
    assert pipeline.predict_survival([9, 9]) == pytest.approx(
        alone.predict_survival([9, 9])
    )


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_margins_frozen_on_other_records_predict_but_give_no_errors(eyes, margins):
    step = SurvivalMargins(margins).fit(eyes[:98])
    pipeline = make_ifm_pipeline(ClaytonSurvivalCopula(), FrozenEstimator(step))
    pipeline = pickle.loads(pickle.dumps(clone(pipeline).fit(eyes[98:196])))
    given = ClaytonSurvivalCopula.from_params(pipeline.theta_, step.margins_)
    assert pipeline.predict_survival([20, 30]) == pytest.approx(
        given.predict_survival([20, 30])
    )
    assert pipeline.margins_[0].predict(20) == step.margins_[0].predict(20)
    with pytest.raises(ValueError, match="one is frozen"):
        pipeline.summary()
