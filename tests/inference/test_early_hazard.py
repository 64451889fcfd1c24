"""Under late entry, theta rests on the hazard of times when few are at risk."""

import numpy as np
import pandas as pd
import pytest
from lifelines import NelsonAalenFitter

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
from skcopula.exceptions import InferenceWarning

ROW = "early risk sets"


def study(inverse, entries, end, n_clusters=2000, seed=0):
    """Clusters of 4 with a gamma frailty, so that theta is 1."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n_clusters).repeat(4)
    x = rng.normal(size=len(cluster))
    ratio = rng.exponential(size=len(x)) / rng.exponential(size=n_clusters)[cluster]
    life = inverse(np.log1p(ratio) / np.exp(0.7 * x))
    entry = rng.uniform(*entries, len(x))
    columns = {"cluster": cluster, "entry": entry, "x": x, "site": cluster % 2}
    records = pd.DataFrame(columns).assign(time=np.minimum(life, end), event=life < end)
    return records[life > entry]


def in_days(first=20, **options):
    return study(lambda H: 1000 * H ** (1 / 1.5), (first, 500), 2000, **options)


def with_early_failure(records):
    early = records[:1].assign(cluster=-1, entry=0.0, time=10.0, event=True, x=0.0)
    return pd.concat([records, early], ignore_index=True)


def fit(records, margins, formula="x", **roles):
    return ClusteredSurvivalModel(
        ClaytonSurvivalCopula(margins=margins),
        formula,
        entry="entry",
        truncation="member",
        **roles,
    ).fit(records)


def test_a_failure_in_a_risk_set_of_one_warns_and_the_remedy_works():
    records = with_early_failure(in_days())
    with pytest.warns(InferenceWarning, match="only 1 at the failure at 10.*'weibull'"):
        assert fit(records, "cox").theta_ < 0.5
    assert fit(records, "weibull").theta_ == pytest.approx(1, abs=0.1)


def test_the_warning_names_the_stratum():
    records = with_early_failure(in_days())
    records.loc[records["cluster"] == -1, "site"] = 1
    with pytest.warns(InferenceWarning, match="in stratum '?1.*failure at 10"):
        fit(records, "cox", strata="site")


def test_the_refusal_of_kaplan_meier_does_not_lead_to_nelson_aalen():
    records = with_early_failure(in_days(n_clusters=8000))
    with pytest.raises(ValueError, match="parametric margins, such as 'weibull'"):
        fit(records, "kaplan-meier", "1")
    with pytest.warns(InferenceWarning, match="failure at 10"):
        fit(records, NelsonAalenFitter(), "1")


def test_a_late_first_entry_warns_and_the_remedy_works():
    records = study(lambda H: np.log1p(H * np.exp(8)) / 0.1, (80, 95), 100, 20_000)
    with pytest.warns(InferenceWarning, match="before the first entry, at 80"):
        fit(records, "cox")
    assert fit(records, "gompertz").theta_ == pytest.approx(1, abs=0.1)


def test_an_ordinary_study_passes():
    model = fit(in_days(first=0, n_clusters=300), "cox")
    assert model.check_assumptions().loc[ROW, "passed"]


@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("seed", range(4))
def test_a_spline_adds_no_constant_to_the_cumulative_hazard(seed, strata):
    records = in_days(seed=seed)
    expected = fit(records, "weibull", strata=strata).theta_
    theta = fit(records, "spline", strata=strata).theta_
    assert theta == pytest.approx(expected, abs=0.045)  # one standard error
