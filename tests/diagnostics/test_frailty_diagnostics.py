"""Each diagnostic is right for a frailty model, or refuses it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support import allowing_own_warnings, reference

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    GumbelHougaardCopula,
    IndependenceCopula,
    SharedFrailtyModel,
    bootstrap,
    diagnostics,
)
from skcopula.datasets import load_cgd, load_retinopathy
from skcopula.diagnostics import compare, independence_test, likelihood_ratio_test
from skcopula.metrics import binned_log_score

CGD, EYES = load_cgd().frame, load_retinopathy().frame
CGD["death"] = ~CGD["id"].duplicated(keep="last") & (CGD["id"] % 3 == 0)
CGD["gap"] = CGD["tstop"] - CGD["tstart"]
SPELLS = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
PAIRS = {"time": "futime", "event": "status", "cluster": "id"}
infections = partial(SharedFrailtyModel, **SPELLS)
# One model twice: a stable frailty on Weibull's hazard is Gumbel-Hougaard's copula.
STABLE = SharedFrailtyModel("trt", distribution="stable", baseline="weibull", **PAIRS)
GUMBEL = ClusteredSurvivalModel(GumbelHougaardCopula(method="mle"), "trt", **PAIRS)


def fitted(formula="treat + age", **options):
    return infections(formula, **options).fit(CGD)


class TestCompare:
    def test_a_frailty_scores_as_the_copula_that_it_is(self):
        table = compare([STABLE, GUMBEL], EYES, cv=2)
        assert "stable frailty, weibull ~ trt" in table.index
        same = table[["binned_log_score", "theta", "aic", "n_parameters"]]
        np.testing.assert_allclose(same.iloc[0], same.iloc[1], atol=1e-4)

    @pytest.mark.slow
    def test_spells_are_ranked_by_their_held_out_likelihood(self):
        poisson = ClusteredSurvivalModel(IndependenceCopula(), "treat", **SPELLS)
        models = {
            "cox": infections("treat"),
            "weibull": infections("treat", baseline="weibull"),
            "none": infections("treat", baseline="weibull", theta=0),
            "poisson": poisson,
        }
        table, ids = compare(models, CGD, cv=2), np.unique(CGD["id"])
        scores = []
        for train, _ in KFold(2).split(ids):
            inside = CGD["id"].isin(ids[train])
            scores += [
                *infections("treat").fit(CGD[inside]).score_samples(CGD[~inside])
            ]
        assert table.loc["cox", "log_likelihood"] == pytest.approx(np.mean(scores))
        same = table.loc[["none", "poisson"], ["log_likelihood", "aic"]]
        np.testing.assert_allclose(same.iloc[0], same.iloc[1], atol=1e-5)
        assert table["aic"].isna().to_dict() == {name: name == "cox" for name in models}

    @pytest.mark.slow
    def test_coxs_aic_needs_equal_strata(self):
        models = [infections(), infections("treat"), infections(strata="treat")]
        aic = compare(dict(enumerate(models)), CGD, cv=2)["aic"].sort_index()
        assert aic.isna().tolist() == [False, False, True]

    @pytest.mark.parametrize(
        ("other", "options", "message"),
        [
            (infections(terminal_event="death"), {}, "only some have terminal_event="),
            (infections(time="gap", entry=None), {}, "differ in time="),
            (infections(cluster="center"), {}, "differ in cluster="),
            (infections("treat"), {"bins": 3}, "Leave bins out"),
            (
                ClusteredSurvivalModel(IndependenceCopula(margins="cox"), **SPELLS),
                {},
                r"SharedFrailtyModel\(theta=0\)",
            ),
        ],
    )
    @pytest.mark.filterwarnings("ignore::skcopula.exceptions.BoundaryWarning")
    @pytest.mark.slow
    def test_refuses_what_does_not_compare(self, other, options, message):
        with pytest.raises(ValueError, match=message):
            compare([infections(), other], CGD, **options)


def test_the_binned_score_averages_over_the_frailty():
    scores = [binned_log_score(clone(m).fit(EYES), EYES) for m in (STABLE, GUMBEL)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"entry": None, "time": "gap"}])
def test_the_binned_score_refuses_recurrent_events(options):
    with pytest.raises(ValueError, match="model's own score"):
        binned_log_score(fitted(**options), CGD)


class TestLikelihoodRatio:
    def test_against_no_frailty_is_frailtyems(self):
        known = reference("frailty.json")["cgd"]["emfrail_gamma"]
        statistic = 2 * (known["loglik"] - known["loglik_no_frailty"])
        model = fitted(ties="breslow")
        nested = likelihood_ratio_test(model, fitted(ties="breslow", theta=0))
        for result in nested, independence_test(model, CGD):
            assert result.statistic == pytest.approx(statistic, abs=1e-5)
            assert result.pvalue == pytest.approx(chi2.sf(statistic, 1) / 2, rel=1e-4)
            assert result.method == "boundary mixture"

    @pytest.mark.slow
    def test_alpha_vanishes_with_the_frailty(self):
        options = {"baseline": "weibull", "terminal_event": "death"}
        model = fitted(**options)
        nested = likelihood_ratio_test(model, fitted(theta=0, **options))
        assert nested.df == 2
        assert nested.pvalue == pytest.approx(independence_test(model, CGD).pvalue)

    @pytest.mark.slow
    def test_takes_independence_as_a_copula(self):
        plain = ClusteredSurvivalModel(IndependenceCopula(), "trt", **PAIRS).fit(EYES)
        ours, theirs = (
            likelihood_ratio_test(plain, clone(model).fit(EYES))
            for model in (STABLE, GUMBEL)
        )
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-3)

    @pytest.mark.parametrize(
        ("smaller", "larger", "df"),
        [
            ({"formula": "treat"}, {"formula": "treat + bs(age, 3)"}, 3),
            ({"formula": "I(treat + age)"}, {}, 1),
            ({"formula": "treat + offset(age / 50)"}, {}, 1),
            ({"theta": 2}, {}, 1),
            ({"baseline": "exponential"}, {"baseline": "weibull"}, 1),
        ],
    )
    def test_nested_models(self, smaller, larger, df):
        smaller, larger = (
            fitted(**smaller),
            infections(**{"formula": "treat + age"} | larger),
        )
        result = likelihood_ratio_test(larger.fit(CGD[::-1]), smaller)
        gain = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
        assert (result.df, result.method) == (df, "chi-square")
        assert result.pvalue == pytest.approx(chi2.sf(gain, df))

    @pytest.mark.parametrize(
        ("other", "message"),
        [
            ({"formula": "female"}, "not nested"),
            ({"formula": "treat", "strata": "female"}, "not nested"),
            ({"formula": "treat", "distribution": "lognormal"}, "not nested"),
            ({"formula": "treat", "ties": "breslow"}, "do not compare"),
            ({"baseline": "weibull"}, "do not compare"),
        ],
    )
    def test_refuses_other_models(self, other, message):
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(fitted(), fitted(**other))

    def test_refuses_likelihoods_that_ignore_the_clusters(self):
        with pytest.raises(ValueError, match="wald_test"):
            likelihood_ratio_test(fitted(theta=0), fitted("treat", theta=0))

    def test_a_gamma_frailty_is_not_claytons_copula(self):
        copula = ClusteredSurvivalModel(ClaytonSurvivalCopula(method="mle"), **PAIRS)
        frailty = SharedFrailtyModel("trt", baseline="weibull", **PAIRS)
        with pytest.raises(ValueError, match="not nested"):
            likelihood_ratio_test(copula.fit(EYES), frailty.fit(EYES))


@pytest.mark.slow
def test_independence_is_simulated_for_lifetimes_only():
    test = partial(
        independence_test, method="bootstrap", n_resamples=19, random_state=0
    )
    assert test(SharedFrailtyModel("trt", **PAIRS), EYES).pvalue == 0.05
    with pytest.raises(ValueError, match="method='asymptotic'"):
        test(infections(), CGD)
    with pytest.raises(ValueError, match="theta=None"):
        test(infections(theta=1), CGD)


def test_walds_test_allows_for_estimating_theta():
    exact = reference("frailty.json")["cgd"]["exact_gamma"]
    table = diagnostics.wald_test(fitted(ties="breslow"), errors="hessian")
    expected = np.divide(exact["coef"], exact["se_adjusted"]) ** 2
    np.testing.assert_allclose(table["statistic"], expected, rtol=1e-4)
    joint = fitted("treat", baseline="weibull", terminal_event="death")
    assert diagnostics.wald_test(joint)["df"].to_dict() == {
        "treat": 2,
        "treat[recurrence]": 1,
        "treat[terminal]": 1,
    }


@pytest.mark.slow
def test_hazards_are_proportional_given_the_frailty():
    """Averaged over a gamma frailty, the hazard ratio fades with time."""
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=2000), rng.gamma(0.5, 2, 500).repeat(4)
    life = rng.exponential(size=2000) / (frailty * np.exp(x))
    records = pd.DataFrame({"x": x, "time": np.fmin(life, 20), "event": life < 20})
    records["cluster"] = records.index // 4
    marginal = ClusteredSurvivalModel(IndependenceCopula(margins="cox"), "x")
    test = diagnostics.proportional_hazards_test
    assert test(marginal.fit(records)).loc["x", "p"] < 1e-6
    model = SharedFrailtyModel("x").fit(records)
    assert test(model).loc["x", "p"] > 0.01
    late = records["time"].median()
    records["event"] &= (records["time"] < late) | (x < 0)  # the effect turns round
    assert test(model.fit(records)).loc["x", "p"] < 1e-6
    with pytest.raises(ValueError, match="Leave errors at 'auto'"):
        test(model, errors="hessian")


@pytest.mark.parametrize(
    "function", ["goodness_of_fit", "kolmogorov_smirnov", "sensitivity_table"]
)
def test_what_reads_marginal_hazards_refuses(function):
    with pytest.raises(ValueError, match="those within a cluster"):
        getattr(diagnostics, function)(STABLE, EYES)


class TestBootstrap:
    @pytest.mark.slow
    def test_resamples_as_the_copula_does(self):
        ours, theirs = (
            bootstrap(model, EYES, n_resamples=5, random_state=0).samples
            for model in (STABLE, GUMBEL)
        )
        np.testing.assert_allclose(ours["theta"], theirs["theta"], atol=1e-4)
        np.testing.assert_allclose(
            ours["trt"] * ours["theta"], theirs["trt"], atol=1e-4
        )

    @pytest.mark.slow
    @pytest.mark.parametrize("terminal_event", [None, "death"])
    def test_a_pipeline_draws_the_same_subjects(self, terminal_event):
        model = infections("treat", theta=0.7, terminal_event=terminal_event)
        alone, piped = (
            bootstrap(estimator, CGD, n_resamples=3, random_state=0).samples
            for estimator in (model, make_pipeline(FunctionTransformer(), model))
        )
        pd.testing.assert_frame_equal(alone, piped, atol=1e-5)

    @pytest.mark.slow
    def test_a_resample_without_a_frailty_has_no_alpha(self):
        model = infections(baseline="exponential", terminal_event="death")
        with allowing_own_warnings():
            result = bootstrap(
                model, CGD[CGD["id"] > 40], n_resamples=12, random_state=0
            )
        absent = result.samples["theta"] == 0
        assert 0 < absent.sum() < 12
        pd.testing.assert_series_equal(
            result.samples["alpha"].isna(), absent, check_names=False
        )
