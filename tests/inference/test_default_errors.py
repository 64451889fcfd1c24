"""Errors and limits where the likelihood that was maximised is not the data's own."""

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from record_support import study
from scipy.stats import expon

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    GaussianCopula,
    IndependenceCopula,
    StudentCopula,
    bootstrap,
    from_rounded,
)
from skcopula.exceptions import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::skcopula.exceptions.BoundaryWarning")


def opposed(n_rows):
    """Pairs that put Clayton's theta at 0."""
    model = FrankCopula.from_params(-2.0, [expon(), expon()])
    return model.sample(n_rows, random_state=0)


def test_entry_times_keep_the_robust_errors_of_working_independence():
    records = study(120, 4).assign(start=1e-12)
    plain, entered = (
        ClusteredSurvivalModel(IndependenceCopula(), "dose", entry=entry).fit(records)
        for entry in (None, "start")
    )
    assert_allclose(entered.summary()["se"], plain.summary()["se"], 1e-4)


def test_rows_of_almost_no_sampling_weight_do_not_narrow_a_limit_at_the_boundary():
    X, model = opposed(800), ClaytonSurvivalCopula(weight_type="sampling")
    weighted = model.fit(X, sample_weight=np.where(np.arange(800) < 80, 1, 1e-9))
    limit = weighted.summary().loc["theta", "upper"]
    assert model.fit(X[:80]).theta_ == 0
    assert limit == pytest.approx(model.summary().loc["theta", "upper"], rel=1e-4)


def test_few_clusters_with_penalized_margins_get_a_limit_at_the_boundary():
    copula = ClaytonSurvivalCopula(
        margins=WeibullAFTFitter(penalizer=0.1), shared_margins=True
    )
    model = CopulaRegressor(copula).fit(np.arange(12)[:, None] % 2, opposed(12))
    with pytest.warns(InferenceWarning, match="ignore the penalty's bias"):
        row = model.summary().loc["theta"]
    assert row["estimate"] == 0 < row["upper"] < np.inf


def test_the_bootstrap_keeps_resamples_whose_df_is_infinite():
    X = GaussianCopula.from_params(0.5, [expon(), expon()]).sample(60, random_state=0)
    result = bootstrap(StudentCopula(), X, n_resamples=12, random_state=0)
    assert result.n_failed == 0
    assert 0 < np.isinf(result.samples["df"]).sum() < 12
    table = result.summary()
    assert table.loc["df", "lower"] < table.loc["df", "upper"] == np.inf
    assert table.loc["theta", "se"] == result.samples["theta"].std()


def test_limits_outlast_a_refit_whose_curve_ends_early():
    X = FrankCopula.from_params(4.0, [expon(), expon()]).sample(20, random_state=0)
    last = X[:, 0].argmax()
    X[last, 1] = 0  # without this row the first curve falls to 0
    model = FrankCopula(margins="kaplan-meier").fit(X)
    row = [[X[last, 0], 0, 0.1, 0]]
    estimate, lower, upper = model.predict_conditional_survival(row, 1, [1], level=0.9)
    assert 0 < lower < estimate < upper < 1


def test_turnbulls_limits_say_that_they_need_the_records():
    X = opposed(40)
    X[:, ::2] = np.ceil(X[:, ::2] * 2) / 2
    model = IndependenceCopula(margins="kaplan-meier").fit(from_rounded(X, 0.5))
    model.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        model.predict_interval([[1, 1]])


def test_two_stages_warn_of_a_cluster_that_rules_the_margins():
    cluster = np.append(np.arange(300).repeat(3), np.full(3000, 300))
    design = pd.DataFrame({"cluster": cluster})
    rng = np.random.default_rng(0)
    time = np.log1p(rng.exponential(size=3900) / rng.exponential(size=301)[cluster])
    records = design.assign(time=time, event=1)
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula()).fit(records)
    with pytest.warns(InferenceWarning, match="One cluster holds 77%.*method='mle'"):
        assert model.covariance_.loc["theta", "theta"] > 0
    row = (
        model.set_params(copula__method="mle").fit(records).summary(0.999).loc["theta"]
    )
    assert row["lower"] < 1 < row["upper"] < 1.5
