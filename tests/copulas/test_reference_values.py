"""Exact values and published fits. Each reference file states its method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import BY_NAME, REFERENCE, reference

from skcopula import ClaytonSurvivalCopula, make_pairs

RETINOPATHY = reference("retinopathy.json")["fits"]


def test_row_log_likelihoods_match_high_precision_values():
    table = pd.read_csv(REFERENCE / "row_log_likelihood.csv")
    assert len(table) == 268
    for row in table.itertuples():
        times, events = (
            np.array(text.split(), float) for text in (row.times, row.events)
        )
        model = BY_NAME[row.family].from_params(row.theta, [stats.expon()] * len(times))
        (value,) = model.score_samples(make_pairs([times], [events]))
        assert value == pytest.approx(row.log_likelihood, rel=1e-8, abs=1e-8), row


@pytest.mark.parametrize("method", ["ifm", "mle"])
@pytest.mark.parametrize("family", RETINOPATHY)
def test_retinopathy_fits(eyes, family, method):
    expected = RETINOPATHY[family][method]
    model = BY_NAME[family](method=method).fit(eyes)
    assert model.converged_
    assert model.theta_ == pytest.approx(expected["theta"], abs=1e-5)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-5)
    for name in ("lambda_", "rho_"):
        actual = [getattr(margin, name) for margin in model.margins_]
        assert actual == pytest.approx(expected[name], abs=1e-5)
    se = model.summary().loc["theta", "se"]
    assert se == pytest.approx(expected["theta_se"], rel=1e-3)
    assert model.covariance_.loc["theta", "theta"] == pytest.approx(se**2)
    assert model.aic_ == pytest.approx(10 - 2 * expected["log_likelihood"])
    assert model.bic_ == pytest.approx(5 * np.log(197) - 2 * expected["log_likelihood"])


class FixedLevels(np.random.Generator):
    """A generator whose uniform levels are given."""

    def __init__(self, levels):
        super().__init__(np.random.PCG64())
        self.levels = np.array(levels)

    def standard_exponential(self, size):
        return -np.log(self.levels).reshape(size)


def test_clayton_conditional_sampling_table():
    u, level = [0.5, 0.3, 0.8, 0.6, 0.9], [0.7, 0.9, 0.4, 0.5, 0.8]
    v = [0.694421, 0.743600, 0.657149, 0.616431, 0.913625]
    model = ClaytonSurvivalCopula.from_params(2, [stats.expon()] * 2)
    X = np.column_stack([-np.log(u), np.ones(5), np.full((5, 2), np.nan)])

    completed = model.sample_conditional(X, random_state=FixedLevels(level))
    assert np.exp(-completed[:, 2]) == pytest.approx(v, abs=1e-6)
    drawn = model.sample(5, random_state=FixedLevels([u, level]))
    assert np.exp(-drawn[:, 2]) == pytest.approx(v, abs=1e-6)
    survival = model.predict_conditional_survival(X, 1, -np.log(v))
    assert survival.diagonal() == pytest.approx(level, abs=1e-5)
