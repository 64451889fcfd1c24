"""lifelines' fitters on start-stop records: those in `margins_`, and those of users."""

import json
import pickle
from functools import cache
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd
import pytest

from skcopula import ClusteredSurvivalModel, IndependenceCopula
from skcopula.datasets import load_heart

pytestmark = pytest.mark.filterwarnings("ignore::skcopula.exceptions.InferenceWarning")

REFERENCE = Path(__file__).parents[1] / "reference" / "counting_process.json"
R = json.loads(REFERENCE.read_text())["heart"]
HEART = load_heart().frame.assign(load=lambda table: table["year"] / 10)
TERMS = ["age", "year", "surgery", "transplant"]
FORMULA = " + ".join(TERMS)
TABLE = HEART.rename(columns={"start": "(entry)", "stop": "(time)", "event": "(event)"})
# The patients with a transplant enter late, and the first of them is at risk alone.
LATE = HEART[HEART["transplant"] == 1]
LATE = pd.concat([LATE[:1].assign(id=0, start=0.25, stop=0.5, event=0), LATE])
LATE = LATE.assign(count=1 + LATE["id"] % 3)


def fit(margins, formula=FORMULA, records=HEART, weight_type="frequency", **columns):
    copula = IndependenceCopula(margins=margins, weight_type=weight_type)
    columns = {"time": "stop", "entry": "start", "cluster": "id"} | columns
    return ClusteredSurvivalModel(copula, formula, **columns).fit(records)


fitted = cache(fit)


def time_varying(records=HEART, terms=TERMS, penalizer=0.0, **options):
    table = records[[*terms, "start", "stop", "event", *options.values()]]
    return lifelines.CoxTimeVaryingFitter(penalizer=penalizer).fit(
        table, "event", "start", "stop", fit_options={"precision": 1e-10}, **options
    )


@pytest.mark.parametrize("subject", [None, "id"])
def test_the_cox_fitter_has_the_values_of_r(subject):
    model, expected = fitted("cox", subject=subject), R["efron"]
    (fitter,) = pickle.loads(pickle.dumps(model.margins_))
    assert type(fitter) is lifelines.CoxPHFitter
    assert len(fitter.durations) == expected["n"]
    assert fitter.params_.to_dict() == pytest.approx(expected["coef"], abs=1e-5)
    assert fitter.log_likelihood_ == pytest.approx(expected["loglik"])
    assert fitter.score(TABLE) * len(TABLE) == pytest.approx(expected["loglik"])
    baseline = pd.DataFrame(expected["baseline_cumhaz_at_zero_covariates"])
    curve = fitter.predict_cumulative_hazard(0 * HEART[TERMS][:1], baseline["time"])
    assert np.allclose(curve.iloc[:, 0], baseline["cumhaz"], rtol=1e-4)
    with pytest.raises(NotImplementedError, match="entry times"):
        _ = fitter.concordance_index_
    with pytest.raises(KeyError, match=r"\(entry\)"):
        fitter.score(TABLE.drop(columns="(entry)"))


def test_the_episodes_of_independent_subjects_have_a_likelihood():
    (cox,), expected = fitted("cox", subject="id").margins_, R["efron"]
    gain = expected["loglik"] - expected["loglik_null"]
    assert cox.log_likelihood_ratio_test().test_statistic == pytest.approx(2 * gain)
    (weibull,) = fitted("weibull", subject="id").margins_
    assert pytest.approx(12 - 2 * R["weibull"]["loglik"]) == weibull.AIC_
    assert weibull.score(TABLE) * len(TABLE) == pytest.approx(R["weibull"]["loglik"])
    ratios = {term: np.exp(R["weibull"]["estimate"][term]) for term in TERMS}
    assert weibull.hazard_ratios_["lambda_"].to_dict() == pytest.approx(ratios, 1e-4)
    with pytest.raises(NotImplementedError, match="bic_"):
        _ = weibull.BIC_


def test_cox_residuals_count_an_episode_from_its_start():
    untied = HEART.assign(stop=HEART["stop"] + HEART["event"] * HEART["id"] / 1e3)
    table = TABLE.assign(**{"(time)": untied["stop"]})
    (fitter,) = fit("cox", records=untied, subject="id").margins_
    x, (start, stop, event) = untied[TERMS], untied[["start", "stop", "event"]].T.values
    deaths = stop[event == 1, None]
    shares = ((start < deaths) & (deaths <= stop)) * np.exp(x @ fitter.params_).values
    shares /= shares.sum(axis=1, keepdims=True)
    martingale = fitter.compute_residuals(table, "martingale").sort_index()
    assert np.allclose(martingale["martingale"], event - shares.sum(axis=0))
    schoenfeld = fitter.compute_residuals(table, "schoenfeld").sort_index()
    assert np.allclose(schoenfeld, x[event == 1] - shares @ x.to_numpy())
    early = untied[start < 60].assign(
        event=lambda t: t["event"] * (t["stop"] <= 60),
        stop=lambda t: t["stop"].clip(upper=60),
    )
    ratios = fitter.compute_followup_hazard_ratios(table, [60]).iloc[0]
    assert np.allclose(ratios, time_varying(early).hazard_ratios_, rtol=1e-4)


def test_weights_by_record_reach_the_cox_fitter():
    records = HEART.assign(weight=0.5 + HEART["transplant"] + HEART["id"] % 2)
    expected = time_varying(records, weights_col="weight")
    nobody = records[:3].assign(weight=0.0)
    records = pd.concat([records, nobody])
    model = fit("cox", FORMULA, records, "sampling", weights="weight")
    (fitter,) = model.margins_
    assert np.allclose(fitter.params_, expected.params_, atol=1e-5)
    assert len(fitter.durations) == len(HEART)
    assert np.allclose(fitter.standard_errors_, model.summary().loc[TERMS, "se"])


@pytest.mark.parametrize("weights", [None, "count"])
@pytest.mark.parametrize(
    "margins",
    [
        "kaplan-meier",
        lifelines.KaplanMeierFitter(),
        lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False),
    ],
    ids=str,
)
def test_step_curves_count_late_entrants_from_their_entry(margins, weights):
    (fitter,) = fit(margins, "1", LATE, weights=weights).margins_
    start, stop, event = LATE[["start", "stop", "event"]].to_numpy().T
    weight = LATE["count"].to_numpy() if weights else np.ones(len(LATE))
    steps, times = np.unique(stop[event == 1])[:, None], np.array([0.1, 30, 200, 900])
    at_risk = ((start < steps) & (steps <= stop)) @ weight
    hazard = ((stop == steps) * event) @ weight / at_risk
    if isinstance(margins, lifelines.NelsonAalenFitter):
        expected = hazard @ (steps <= times)
    else:
        expected = np.exp(np.log1p(-hazard) @ (steps <= times))
        assert fitter.median_survival_time_ == steps[np.cumprod(1 - hazard) <= 0.5][0]
        assert np.allclose(fitter.cumulative_density_at_times(times), 1 - expected)
    assert np.allclose(fitter.predict(times), expected)
    lower, upper = fitter.confidence_interval_.asof(times[1:]).to_numpy().T
    assert (lower < expected[1:]).all()
    assert (expected[1:] < upper).all()
    table = fitter.event_table.loc[steps.ravel()]
    assert np.array_equal(table["at_risk"] - table["entrance"], at_risk)


@pytest.mark.parametrize("margins", ["kaplan-meier", "weibull"])
def test_a_stratum_that_changes_holds_its_own_episodes(margins):
    (fitters,) = fit(margins, "1", subject="id", strata="transplant").margins_
    kind = lifelines.WeibullFitter if margins == "weibull" else type(fitters["1"])
    for label, part in HEART.groupby("transplant"):
        stock = kind().fit(part["stop"], part["event"], entry=part["start"])
        fitter = fitters[str(label)]
        assert np.allclose(fitter.predict([20, 90]), stock.predict([20, 90]), atol=1e-3)
        assert np.array_equal(fitter.event_table, stock.event_table)


@pytest.mark.parametrize("margins", ["cox", "weibull", "spline"])
def test_what_would_ignore_an_offset_is_refused(margins):
    model = fit(margins, "age + transplant + offset(load)", subject="id")
    (fitter,) = model.margins_
    names = [name for name in dir(fitter) if name.startswith("predict")]
    assert len(names) > 4
    for name in [*names, "score", "plot_partial_effects_on_outcome"]:
        with pytest.raises(NotImplementedError, match="offset"):
            getattr(fitter, name)(TABLE)
    assert not hasattr(fitter, "median_survival_time_")
    assert not hasattr(fitter, "concordance_index_")
    if margins == "cox":
        assert np.allclose(fitter.params_, model.coef_)
        typical = HEART[["age", "transplant"]].mean().to_frame().T
        typical = typical.assign(load=0.0, id=1, start=0.0, stop=100.0)
        survival = model.predict_survival_function(typical, [100.0]).to_numpy().item()
        assert fitter.baseline_survival_.asof(100.0).item() == pytest.approx(survival)
    else:
        assert fitter.log_likelihood_ == pytest.approx(model.log_likelihood_)
        null = fit(margins, "offset(load)", subject="id")
        gain = model.log_likelihood_ - null.log_likelihood_
        test = fitter.log_likelihood_ratio_test()
        assert test.test_statistic == pytest.approx(2 * gain, rel=1e-4)
        assert null.margins_[0].log_likelihood_ == pytest.approx(null.log_likelihood_)


class OwnCox(lifelines.CoxPHFitter):
    pass


class CoxWithoutEntry(lifelines.CoxPHFitter):
    def fit(self, df, *args, entry_col=None, **options):
        return super().fit(df.drop(columns=entry_col), *args, **options)


class WeibullWithoutEntry(lifelines.WeibullAFTFitter):
    def fit(self, df, *args, entry_col=None, **options):
        return super().fit(df.drop(columns=entry_col), *args, **options)


class OwnCurve(lifelines.KaplanMeierFitter):
    pass


def test_a_users_cox_fitter_follows_the_paths():
    terms = "age + year + transplant"
    model = fit(OwnCox(), terms, subject="id", strata="surgery")
    assert model.coef_.to_dict() == pytest.approx(R["strata"]["coef"], abs=1e-5)
    assert type(model.margins_[0]) is OwnCox
    shrunk = fit(lifelines.CoxPHFitter(penalizer=0.1), subject="id")
    assert np.allclose(shrunk.coef_, time_varying(penalizer=0.1).params_, atol=1e-4)
    with pytest.raises(NotImplementedError, match="entry times"):
        shrunk.margins_[0].compute_followup_hazard_ratios(TABLE, [60])


@pytest.mark.slow
def test_a_users_parametric_fitter_takes_late_entries_but_no_paths():
    with pytest.raises(ValueError, match="proportional hazards"):
        fit(lifelines.WeibullAFTFitter(), subject="id")
    model = fit(lifelines.WeibullAFTFitter())
    assert model.log_likelihood_ == pytest.approx(R["weibull"]["loglik"])
    expected = fitted("weibull")
    for asked in (model, expected):
        assert asked.margins_[0].log_likelihood_ == pytest.approx(model.log_likelihood_)
    errors = (m.margins_[0].standard_errors_.sort_index() for m in (model, expected))
    assert np.allclose(*errors, rtol=1e-2)
    curves = (m.predict_survival_function(HEART, [20, 300]) for m in (model, expected))
    assert np.allclose(*curves, atol=1e-3)


@pytest.mark.parametrize(
    ("margins", "formula", "message"),
    [
        (lifelines.CoxPHFitter(penalizer=0.1), "age + offset(load)", "no offset"),
        (lifelines.WeibullAFTFitter(), "age + offset(load)", "An offset multiplies"),
        (lifelines.NelsonAalenFitter(), "offset(load)", "'cox'"),
        (OwnCurve(), "1", "with entry times"),
        (CoxWithoutEntry(), "age", "ignores the entry times"),
        (WeibullWithoutEntry(penalizer=0.1), "age", "ignores the entry times"),
        (lifelines.CoxTimeVaryingFitter(), "age", "subject="),
    ],
    ids=str,
)
def test_a_fitter_that_would_lose_part_of_the_data_is_refused(
    margins, formula, message
):
    with pytest.raises(ValueError, match=message):
        fit(margins, formula)
