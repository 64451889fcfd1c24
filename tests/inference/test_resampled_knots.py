"""Resamples keep a margin's knots, and one that fails gives its true reason."""

import numpy as np
import pandas as pd
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    MarshallOlkinCopula,
    bootstrap,
)
from skcopula.exceptions import InferenceWarning


def pairs(n):
    rng = np.random.default_rng(0)
    life = np.log1p(rng.exponential(size=(n, 2)) / rng.gamma(1, size=(n, 1))).ravel()
    columns = {"time": np.minimum(life, 2) * 365, "event": life < 2}
    return pd.DataFrame(columns).assign(cluster=np.arange(2 * n) // 2)


def test_a_piece_keeps_its_meaning_in_every_resample():
    """A piece's mean life is its exposure over its events, at the data's knots."""
    records = pairs(100).assign(time=lambda d: np.ceil(d.time / 120))
    model = ClusteredSurvivalModel(IndependenceCopula(margins="piecewise:2"))
    result = bootstrap(model, records, n_resamples=150, random_state=0)
    knot = np.quantile(records.time[records.event], 0.5, method="inverted_cdf")
    exposure = records.time.clip(upper=knot).groupby(records.cluster).sum()
    events = (records.event & (records.time <= knot)).groupby(records.cluster).sum()
    mean = exposure.sum() / events.sum()
    se = np.linalg.norm(exposure - mean * events) / events.sum()
    assert result.n_failed == 0
    assert result.estimate["lambda_0_"] == pytest.approx(mean)
    assert result.summary().se["lambda_0_"] == pytest.approx(se, rel=0.2)


@pytest.mark.parametrize("margins", ["weibull", "spline:1"])
def test_a_lost_stratum_is_named(margins):
    records = pairs(60).assign(event=True)
    records["ward"] = np.where(records.cluster < 2, "rare", "common")
    model = ClusteredSurvivalModel(
        ClaytonSurvivalCopula(margins=margins), strata="ward"
    )
    with pytest.warns(InferenceWarning, match="refits failed"):
        result = bootstrap(model, records, n_resamples=25, random_state=0)
    assert "The resample has no record in stratum 'rare'" in result.failures
    assert not any("preprocessing" in reason for reason in result.failures)


@pytest.mark.slow
def test_the_moment_estimator_resamples_splines():
    records = pairs(40)
    errors = [
        ClusteredSurvivalModel(MarshallOlkinCopula(margins=margins, method="moments"))
        .fit(records)
        .summary()
        .se["theta"]
        for margins in ("spline:6", "weibull")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)
