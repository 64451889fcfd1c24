"""The tests of a model on long tables, and on pairs that differ in their copula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from record_support import repeated, study
from scipy import stats

from skcopula import (
    BB1Copula,
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    GaussianCopula,
    StudentCopula,
    make_pairs,
)
from skcopula.diagnostics import goodness_of_fit, independence_test, kolmogorov_smirnov

FEW = {"n_resamples": 3, "random_state": 0}


def long(**options):
    return ClusteredSurvivalModel(ClaytonSurvivalCopula(), "dose", **options)


@pytest.mark.parametrize("test", [goodness_of_fit, independence_test])
def test_a_column_of_frequencies_stands_for_repeated_clusters(test):
    records = study(80, 3)
    weighted = test(long(weights="count"), records, **FEW)
    assert_allclose(
        weighted.statistic, test(long(), repeated(records), **FEW).statistic, 1e-5
    )


def test_the_order_of_exchangeable_records_changes_nothing():
    records = study(60, np.arange(60) % 4 + 1)
    tables = records, records.sort_values(["cluster", "time"])
    first, second = (goodness_of_fit(long(), table, **FEW) for table in tables)
    assert_allclose(first.statistic, second.statistic, 1e-6)
    assert_allclose(first.null_distribution, second.null_distribution, 1e-4)
    first, second = (kolmogorov_smirnov(long(), table, **FEW) for table in tables)
    assert first.index.tolist() == ["all"]
    assert_allclose(first, second, 1e-6)


def correlated(matrix):
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 100)
    return -stats.norm.logcdf(scores)


def test_each_pair_is_compared_with_its_own_correlation():
    times = correlated([[1, 0.8, 0.1], [0.8, 1, 0.3], [0.1, 0.3, 1]])

    def statistic(members):
        X = make_pairs(times[:, members], np.ones((100, len(members))))
        model = GaussianCopula(structure="unstructured")
        return goodness_of_fit(model, X, **FEW).statistic

    by_pairs = sum(map(statistic, ([0, 1], [0, 2], [1, 2])))
    assert statistic([0, 1, 2]) == pytest.approx(by_pairs, rel=1e-4)


def test_pairs_inside_and_between_subclusters_are_told_apart():
    times = correlated([[1, 0.8, 0.2], [0.8, 1, 0.2], [0.2, 0.2, 1]])
    records = study(100, 3).sort_values("cluster")
    records = records.assign(time=times.ravel(), event=1, unit=[0, 0, 1] * 100)
    model = ClusteredSurvivalModel(GaussianCopula(), subcluster="unit")
    # One correlation for both kinds of pair would leave gaps of about 0.7.
    assert goodness_of_fit(model, records, **FEW).statistic < 0.1


@pytest.mark.parametrize(
    "model", [StudentCopula(), BB1Copula(), GaussianCopula(structure="unstructured")]
)
def test_several_parameters_have_no_chi_square_of_one_degree(model):
    width = 3 if isinstance(model, GaussianCopula) else 2
    X = make_pairs(correlated(np.eye(3))[:, :width], np.ones((100, width)))
    with pytest.raises(ValueError, match="method='bootstrap'"):
        independence_test(model, X, method="asymptotic")
