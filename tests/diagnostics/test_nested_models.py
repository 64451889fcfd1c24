"""The Wald and likelihood-ratio tests."""

import numpy as np
import pytest
from lifelines import CoxPHFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import stats
from support import simulate

from skcopula import (
    BB1Copula,
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    GaussianCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    StudentCopula,
)
from skcopula.datasets import load_retinopathy
from skcopula.diagnostics import independence_test, likelihood_ratio_test, wald_test
from skcopula.exceptions import InferenceWarning

STUDY = load_retinopathy()
RECORDS = STUDY.frame


def fit(copula, formula="1", records=RECORDS, **roles):
    roles = {"time": "futime", "event": "status", "cluster": "id"} | roles
    return ClusteredSurvivalModel(copula, formula, **roles).fit(records)


def joint(cls=ClaytonSurvivalCopula, **params):
    return cls(method="mle", **params)


def test_a_term_is_tested_as_lifelines_robust_covariance_has_it():
    # Lifelines' robust errors do not allow for ties, so they are broken here.
    records = RECORDS.assign(futime=RECORDS["futime"] + 1e-6 * np.arange(len(RECORDS)))
    records = records.assign(risk=np.maximum(records["risk"], 10))
    model = fit(ClaytonSurvivalCopula(margins="cox"), "trt + C(risk)", records)
    first, last = (
        CoxPHFitter().fit(
            records, "futime", "status", cluster_col="id", formula=formula
        )
        for formula in ("trt + C(risk)", "trt + C(-risk)")
    )
    # With the last level for reference, one coefficient is the others' difference.
    variances, levels = first.standard_errors_[1:] ** 2, first.params_[1:]
    between = (variances.sum() - last.standard_errors_.iloc[1] ** 2) / 2
    covariance = np.diag(variances) + between * (1 - np.eye(2))
    expected, table = levels @ np.linalg.solve(covariance, levels), wald_test(model)
    assert table.index.tolist() == ["trt", "C(risk)"]
    assert_allclose(
        table.loc["C(risk)"], [expected, 2, stats.chi2.sf(expected, 2)], 1e-4
    )


@pytest.mark.parametrize("errors", ["sandwich", "jackknife"])
def test_one_coefficient_gets_the_p_value_of_the_summary(errors):
    model = fit(ClaytonSurvivalCopula(), "trt + age", RECORDS[:60])
    table = wald_test(model, errors=errors)
    assert_allclose(table["p"], model.summary(errors=errors).loc[["trt", "age"], "p"])


def test_members_are_tested_together_and_apart():
    model = CopulaRegressor(joint()).fit(STUDY.covariates[["age"]], STUDY.data)
    table = wald_test(model)
    assert table["df"].to_dict() == {"age": 2, "age[treated]": 1, "age[untreated]": 1}
    chosen = wald_test(model, ["age[treated]", "age[untreated]"])
    assert_allclose(chosen.iloc[0], table.loc["age"])
    with pytest.raises(ValueError, match="terms='sex' is not in the model"):
        wald_test(model, "sex")


def test_more_coefficients_than_clusters_cannot_be_tested():
    records = RECORDS.assign(site=RECORDS["id"] % 3)
    model = fit(IndependenceCopula(), "bs(age, 4)", records, cluster="site")
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert wald_test(model)["p"].isna().all()


def test_wald_needs_covariates(eyes):
    with pytest.raises(ValueError, match="needs a model with covariates"):
        wald_test(ClaytonSurvivalCopula().fit(eyes))


def test_the_likelihood_ratio_of_independent_records_is_lifelines():
    apart = RECORDS.assign(id=range(len(RECORDS)))
    models = [fit(IndependenceCopula(), terms, apart) for terms in ("trt * type", "1")]
    peer = WeibullAFTFitter().fit(RECORDS, "futime", "status", formula="trt * type")
    expected, result = peer.log_likelihood_ratio_test(), likelihood_ratio_test(*models)
    assert result.statistic == pytest.approx(expected.test_statistic, abs=1e-3)
    assert result.pvalue == pytest.approx(expected.p_value, rel=1e-3)
    assert (result.df, result.method) == (3, "chi-square")


@pytest.mark.parametrize(
    ("smaller", "larger", "df", "method"),
    [
        (IndependenceCopula(), joint(), 1, "boundary mixture"),
        (IndependenceCopula(), joint(FrankCopula), 1, "chi-square"),
        (IndependenceCopula(), joint(GumbelHougaardCopula), 1, "boundary mixture"),
        (IndependenceCopula(), joint(BB1Copula), 2, "boundary bound"),
        (joint(theta=2.0), joint(), 1, "chi-square"),
        (joint(), joint(BB1Copula), 1, "boundary mixture"),
        (joint(GumbelHougaardCopula), joint(BB1Copula), 1, "boundary mixture"),
        (joint(GaussianCopula), joint(StudentCopula), 1, "boundary mixture"),
        (joint(margins="exponential"), joint(), 2, "chi-square"),
        (joint(), joint(margins="spline:3"), 4, "chi-square"),
        (IndependenceCopula(margins="exponential"), joint(), 3, "boundary mixture"),
    ],
)
def test_the_null_distribution_follows_the_smaller_model(smaller, larger, df, method):
    X = simulate(BB1Copula, 250, tau=0.5)
    result = likelihood_ratio_test(smaller.fit(X), larger.fit(X))
    gain = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
    laws = [df] if method == "chi-square" else [df, max(df - 1, 1e-300)]
    assert (result.df, result.method) == (df, method)
    assert result.pvalue == pytest.approx(np.mean(stats.chi2.sf(gain, laws)), abs=0)


def test_against_independence_it_is_the_test_of_independence(eyes):
    result = likelihood_ratio_test(IndependenceCopula().fit(eyes), joint().fit(eyes))
    assert result.pvalue == pytest.approx(independence_test(joint(), eyes).pvalue)


def test_nested_formulas_need_not_share_names_or_roles():
    line, curve = fit(joint(), "age"), fit(joint(), "bs(age, 3)")
    assert likelihood_ratio_test(line, curve).df == 2
    shuffled = RECORDS.sample(frac=1, random_state=0)
    by_member = fit(joint(), "1", shuffled, member="trt")
    assert likelihood_ratio_test(fit(joint(), "trt"), by_member).df == 1


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (lambda: fit(joint(), "age"), "larger one's margins cannot take"),
        (lambda: fit(joint(margins="lognormal")), "larger one's margins cannot take"),
        (lambda: fit(joint(FrankCopula)), "larger one's dependence cannot take"),
        (lambda: fit(joint(), "age + risk"), "Both models have 5 parameters"),
        (lambda: fit(ClaytonSurvivalCopula()), "Fit it with method='mle'"),
        (
            lambda: fit(ClaytonSurvivalCopula(margins="cox")),
            "needs ordinary likelihoods",
        ),
        (lambda: fit(joint(), "1", RECORDS[2:]), "different records"),
        (
            lambda: fit(joint(weight_type="sampling"), weights="age"),
            "With sampling weights",
        ),
    ],
)
def test_unsound_ratios_are_refused(first, message):
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(first(), fit(joint(), "trt + type"))


def test_nesting_is_found_from_any_estimate():
    for seed in range(8):
        X = simulate(ClaytonSurvivalCopula, 20, tau=0.15, n_members=10, seed=seed)
        fits = IndependenceCopula(shared_margins=True), joint(shared_margins=True)
        assert likelihood_ratio_test(*(model.fit(X) for model in fits)).df == 1
