"""Each public member of a fitter in `margins_` has the right value, or is refused."""

import copy
import inspect
import pickle
import warnings
from functools import cache

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.fitters import RegressionFitter
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from scipy import integrate, stats

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    SurvivalMargins,
)
from skcopula._margins.lifelines_adapter.members import treatments

pytestmark = pytest.mark.filterwarnings("ignore::skcopula.exceptions.InferenceWarning")

PARAMETRIC = (
    *("weibull", "exponential", "lognormal", "loglogistic"),
    *("gompertz", "weibull-cure", "spline", "piecewise"),
)


def study(n_clusters, seed=0):
    """Clayton clusters of 1 to 7, in whole days, with proportional hazards."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(1, 8, n_clusters))
    size = len(cluster)
    age = rng.normal(60, 9, n_clusters)[cluster]
    treated = rng.random(size) < 0.5
    frailty = rng.gamma(0.5, size=n_clusters)[cluster]
    hazard = 0.5 * np.log1p(rng.exponential(size=size) / frailty)
    time = 400 * (hazard / np.exp(0.03 * (age - 60) - 0.5 * treated)) ** (1 / 1.4)
    end = rng.uniform(100, 800, size)
    return pd.DataFrame(
        {
            "cluster": cluster,
            "time": np.ceil(np.minimum(time, end)),
            "event": time < end,
            "age": age,
            "treated": treated * 1.0,
            "site": np.where(cluster % 2, "north", "south"),
            "count": 1.0 + (age > 62) * 2,
        }
    )


RECORDS = study(120)
TABLE = RECORDS.rename(
    columns={"time": "(time)", "event": "(event)", "site": "stratum"}
).assign(**{"(weight)": RECORDS["count"]})
NEW = pd.DataFrame({"treated": [0.0, 1.0], "age": [70.0, 55.0], "stratum": "north"})
BOTH = "treated + age"
# After remove_data, lifelines' own properties name the attribute that they miss.
READ_THE_RECORDS = (
    *("event_table", "concordance_index_", "BIC_"),
    *("median_survival_time_", "mean_survival_time_"),
)


def fit(margins, formula="1", records=RECORDS, weight_type="frequency", **columns):
    copula = ClaytonSurvivalCopula(margins=margins, weight_type=weight_type)
    return ClusteredSurvivalModel(copula, formula, **columns).fit(records)


fitted = cache(fit)


def public_members(fitter):
    inner = vars(fitter).get("_model", fitter)  # to which Cox's fitter hands its work
    names = {*dir(fitter), *dir(type(fitter)), *vars(fitter), *dir(inner)}
    names -= set(getattr(fitter, "_fitted_parameter_names", ()))
    return {name for name in names if not name.startswith("_")}


def assert_classified_and_answering(fitter):
    names = public_members(fitter)
    assert names - set(treatments(type(fitter))) == set()
    values = dict.fromkeys(["training_df", "training_dataframe"], TABLE)
    values |= dict.fromkeys(["df", "X"], TABLE[:40])
    values |= {"times": [9, 200], "followup_times": [300], "p": 0.5, "other": fitter}
    values |= {"kind": "martingale", "bandwidth": 50.0}
    for name in names - {"baseline"}:
        if name.startswith(("fit", "plot", "basis", "relu", "default_", "set_")):
            continue
        try:
            if inspect.ismethod(member := getattr(fitter, name)):
                asked = inspect.signature(member).parameters.values()
                needed = [a.name for a in asked if a.default is a.empty]
                member(**{key: values[key] for key in needed if key in values})
        except NotImplementedError as error:
            reason = str(error)
        except AttributeError:
            if hasattr(fitter, "weights") or name not in READ_THE_RECORDS:
                raise
            continue
        else:
            continue
        stock_refusal = (
            lifelines.NelsonAalenFitter,
            "conditional_time_to_event_",
        )
        assert len(reason) > 60 or (type(fitter), name) == stock_refusal, name


@pytest.mark.parametrize(
    ("margins", "formula"),
    [
        *[(name, "1") for name in (*PARAMETRIC, "kaplan-meier")],
        *[(name, BOTH) for name in ("weibull", "loglogistic", "spline", "cox")],
        (lifelines.NelsonAalenFitter(), "1"),
        (lifelines.BreslowFlemingHarringtonFitter(), "1"),
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("lognormal", BOTH),
                ("weibull-cure", BOTH),
                (lifelines.GeneralizedGammaFitter(), "1"),
                (lifelines.PiecewiseExponentialRegressionFitter([200.0]), "treated"),
            ]
        ],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore")  # lifelines' notes on its approximations
def test_every_public_member_is_classified_and_answers(margins, formula):
    (fitter,) = fitted(margins, formula).margins_
    assert_classified_and_answering(fitter)
    reduced = copy.deepcopy(fitted(margins, formula)).remove_data()
    assert_classified_and_answering(reduced.margins_[0])


def test_every_class_of_lifelines_is_classified():
    no_margins = ("AalenJohansenFitter", "AalenAdditiveFitter", "CoxTimeVaryingFitter")
    for name in set(dir(lifelines)) - set(no_margins):
        if name.endswith("Fitter"):
            kind = getattr(lifelines, name)
            members = {member for member in dir(kind) if not member.startswith("_")}
            assert members - set(treatments(kind)) == set(), name


def survival_of(model, row):
    return lambda t: model.predict_survival_function(row, np.atleast_1d(t)).to_numpy()


@pytest.mark.parametrize("margins", PARAMETRIC)
def test_quantiles_and_means_of_regressions_go_past_the_data(margins):
    model = fitted(margins, BOTH)
    (fitter,), ages = model.margins_, [1.0, 500.0]
    quantiles = fitter.predict_percentile(NEW, p=0.1, conditional_after=ages)
    means = fitter.predict_expectation(NEW, conditional_after=ages)
    grid = np.geomspace(1e-4, 1e12, 20_000)
    for row, age in enumerate(ages):
        survival = survival_of(model, NEW.iloc[[row]])
        alive = survival(age).item()
        if survival(np.inf).item() / alive > 0.1:
            assert quantiles[row] == np.inf
        else:
            assert survival(age + quantiles[row]).item() / alive == pytest.approx(0.1)
        mean = integrate.trapezoid(survival(age + grid).ravel() / alive, grid)
        mean = np.inf if survival(np.inf).item() > 0 else mean
        assert means[row] == pytest.approx(mean, rel=2e-4)
        slope = -np.diff(np.log(survival([99.4, 99.6]).ravel())).item() / 0.2
        hazard = fitter.predict_hazard(NEW, times=[99.5]).iloc[0, row]
        assert hazard == pytest.approx(slope, rel=1e-4)
    centre = RECORDS[["treated", "age"]].median().to_frame().T
    assert survival_of(model, centre)(fitter.median_survival_time_) == pytest.approx(
        0.5
    )


def test_a_spline_of_one_piece_has_the_weibull_mean():
    spline, weibull = (
        fitted(name, BOTH).margins_[0] for name in ("spline:1", "weibull")
    )
    assert spline.mean_survival_time_ == pytest.approx(
        weibull.mean_survival_time_, 1e-5
    )
    assert spline.concordance_index_ == pytest.approx(weibull.concordance_index_)
    ratios = np.exp(fitted("weibull", BOTH).coef_)
    assert weibull.hazard_ratios_["lambda_"].to_dict() == pytest.approx(
        ratios.to_dict()
    )


@pytest.mark.parametrize("margins", PARAMETRIC)
def test_quantiles_without_covariates_go_past_the_data(margins):
    model = fitted(margins, "1")
    (fitter,), survival = model.margins_, survival_of(model, RECORDS[:1])
    floor = survival(np.inf).item()
    assert survival(fitter.percentile(0.01)).item() == pytest.approx(max(0.01, floor))
    remaining = fitter.conditional_time_to_event_.iloc[::60, 0]
    ages = remaining.index.to_numpy()
    halved = [survival(time).item() for time in ages + remaining.to_numpy()]
    assert halved == pytest.approx(np.maximum(survival(ages).ravel() / 2, floor))
    area = integrate.simpson(survival(np.arange(301.0)).ravel())
    assert restricted_mean_survival_time(fitter, 300) == pytest.approx(area, rel=1e-4)
    slope = -np.diff(survival([49.9, 50.1]).ravel()).item() / 0.2
    assert fitter.density_at_times([50]).item() == pytest.approx(slope, rel=1e-4)


def test_differences_of_curves_are_exact_between_the_rows_of_their_tables():
    first = fitted("weibull", "1").margins_[0]
    second = lifelines.ExponentialFitter().fit([3.0, 70.0, 950.0])
    difference = first.subtract(second)["diff"]
    times = difference.index.to_numpy()
    expected = (times / first.lambda_) ** first.rho_ - times / second.lambda_
    assert difference.to_numpy() == pytest.approx(expected)


def test_cox_quantiles_are_steps_and_an_unfinished_curve_has_no_mean():
    (fitter,) = fitted("cox", BOTH, strata="site").margins_
    days, ages = np.arange(800.0), [0.0, 130.0]
    curves = fitter.predict_survival_function(NEW, days, conditional_after=ages)
    quantiles = fitter.predict_percentile(NEW, 0.7, conditional_after=ages)
    assert quantiles.tolist() == (curves <= 0.7).idxmax().tolist()
    with pytest.raises(NotImplementedError, match="predict_median"):
        fitter.predict_expectation(NEW)
    frail = NEW[:1].assign(age=200.0)
    area = fitter.predict_survival_function(frail, days).to_numpy().sum()
    assert fitter.predict_expectation(frail).item() == pytest.approx(area)


@pytest.mark.parametrize("strata", [None, "site"])
def test_cox_residuals_are_those_of_a_stock_fit(strata):
    untied = RECORDS["time"] + np.arange(len(RECORDS)) / 1e3
    model = fit("cox", BOTH, RECORDS.assign(time=untied), strata=strata)
    table = TABLE.assign(**{"(time)": untied})
    columns = ["treated", "age", "(time)", "(event)"] + ["stratum"] * bool(strata)
    # lifelines' score residuals are right only for covariates of unit spread.
    spread = table[["treated", "age"]].std()
    unit = table[columns].assign(**(table[spread.index] / spread))
    stock = lifelines.CoxPHFitter(strata=strata and "stratum")
    stock.fit(unit, "(time)", "(event)", fit_options={"precision": 1e-10})
    whole = model.margins_[0]
    reduced = pickle.loads(pickle.dumps(model.remove_data())).margins_[0]
    factors = {"schoenfeld": spread, "score": spread, "scaled_schoenfeld": 1 / spread}
    for kind in ("martingale", "deviance", *factors):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            expected = stock.compute_residuals(unit, kind) * factors.get(kind, 1)
        for fitter in (whole, reduced):
            values = fitter.compute_residuals(table[table.columns[::-1]], kind)
            assert values.index.equals(expected.index)
            assert np.allclose(values.astype(float), expected.astype(float), atol=1e-3)
    assert whole.score(table) == pytest.approx(stock.score(unit))
    ratios = whole.compute_followup_hazard_ratios(table, [200]) ** spread
    expected = stock.compute_followup_hazard_ratios(unit, [200])
    assert np.allclose(ratios, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["cox", "weibull", "kaplan-meier"])
def test_frequency_weights_are_repeated_clusters(margins):
    formula = "1" if margins == "kaplan-meier" else BOTH
    copies = [
        RECORDS[RECORDS["count"] > k].assign(cluster=lambda t, k=k: t.cluster + 999 * k)
        for k in range(3)
    ]
    weighted = fit(margins, formula, weights="count").margins_[0]
    repeated = fit(margins, formula, pd.concat(copies)).margins_[0]
    names = {
        "cox": ["baseline_survival_", "summary", "log_likelihood_"],
        "weibull": ["median_survival_time_", "mean_survival_time_", "log_likelihood_"],
        "kaplan-meier": ["confidence_interval_", "conditional_time_to_event_"],
    }
    for name in names[margins]:
        assert np.allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-4)
    if formula != "1":
        with pytest.raises(NotImplementedError, match="ignores weights"):
            _ = weighted.concordance_index_


@pytest.mark.parametrize("margins", ["cox", "gompertz"])
def test_a_stratums_typical_record_has_its_weighted_medians(margins):
    (fitters,) = fit(margins, "age", weights="count", strata="site").margins_
    part = RECORDS[RECORDS["site"] == "south"]
    median = np.median(np.repeat(part["age"], part["count"].astype(int)))
    if margins == "cox":
        assert fitters._central_values.loc["south", "age"] == pytest.approx(median)
    else:
        expected = fitters["south"].predict_median(pd.DataFrame({"age": [median]}))
        assert fitters["south"].median_survival_time_ == pytest.approx(expected.item())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # lifelines' notes on its optimiser
def test_a_users_regression_has_a_hazard_and_a_mean():
    years = RECORDS.assign(time=RECORDS["time"] / 365)
    model = fit(lifelines.GeneralizedGammaRegressionFitter(), "treated", years)
    (fitter,), survival = model.margins_, survival_of(model, NEW[:1])
    slope = -np.diff(np.log(survival([0.999, 1.001]).ravel())).item() / 0.002
    hazard = fitter.predict_hazard(NEW, times=[1]).iloc[0, 0]
    assert hazard == pytest.approx(slope, rel=1e-4)
    grid = np.geomspace(1e-6, 1e3, 5000)
    mean = integrate.trapezoid(survival(grid).ravel(), grid)
    assert fitter.predict_expectation(NEW)[0] == pytest.approx(mean, rel=1e-4)


def curve_by_hand(records, weight, times, product):
    """Kaplan and Meier's H, or Nelson and Aalen's."""
    time, event = records["time"].to_numpy(), records["event"].to_numpy()
    steps = np.unique(time[event])[:, None]
    hazard = ((time == steps) & event) @ weight / ((time >= steps) @ weight)
    jumps = -np.log1p(-np.minimum(hazard, 1 - 1e-12)) if product else hazard
    return jumps @ (steps <= times)


@pytest.mark.parametrize("product", [True, False])
@pytest.mark.parametrize("weights", [None, "count"])
def test_a_step_curves_intervals_are_the_sandwich(product, weights):
    margins = "kaplan-meier" if product else lifelines.NelsonAalenFitter(0.05, False)
    model = fit(margins, weight_type="sampling", weights=weights, strata="site")
    part, times = RECORDS[RECORDS["site"] == "south"], np.array([60, 250, 500])
    weight = part["count"].to_numpy() if weights else np.ones(len(part))
    members = pd.get_dummies(part["cluster"]).to_numpy(float).T
    hazard = curve_by_hand(part, weight, times, product)
    moved = [
        curve_by_hand(part, weight * (1 + 1e-7 * m), times, product) for m in members
    ]
    variance = (((moved - hazard) / 1e-7) ** 2).sum(axis=0)
    count = weight.sum() ** 2 / ((members @ weight) ** 2).sum()
    reach = stats.t.ppf(0.975, count - 1) * np.sqrt(variance * count / (count - 1))
    expected = hazard[:, None] * np.exp(np.outer(reach / hazard, [-1, 1]))
    expected = np.exp(-expected[:, ::-1]) if product else expected
    whole = model.margins_[0]["south"]
    for fitter in (whole, model.remove_data().margins_[0]["south"]):
        assert np.allclose(fitter.confidence_interval_.asof(times), expected, rtol=1e-4)
    if product:
        density = whole.confidence_interval_cumulative_density_.asof(times)
        assert np.allclose(density, 1 - expected[:, ::-1], rtol=1e-4)
        lower, upper = median_survival_times(whole.confidence_interval_).iloc[0]
        assert lower < whole.median_survival_time_ < upper


PAIRS = ClaytonSurvivalCopula.from_params(
    2.0, [stats.weibull_min(1.4, scale=400)] * 2
).sample(150, censoring=600, random_state=0)


def test_independent_records_keep_lifelines_answers():
    counts = 1 + np.arange(150) % 3
    time, event = np.repeat(PAIRS[:, :2], counts, axis=0).T
    curve = SurvivalMargins("kaplan-meier").fit(PAIRS, sample_weight=counts).margins_[0]
    stock = lifelines.KaplanMeierFitter().fit(time, event)
    assert np.allclose(curve.confidence_interval_, stock.confidence_interval_)
    weibull = SurvivalMargins().fit(PAIRS, sample_weight=counts).margins_[0]
    stock = lifelines.WeibullFitter().fit(time, event)
    assert pytest.approx((stock.AIC_, stock.BIC_)) == (weibull.AIC_, weibull.BIC_)
    singles = RECORDS.assign(cluster=range(len(RECORDS)))
    copula = IndependenceCopula(margins="exponential")
    model = ClusteredSurvivalModel(copula, BOTH).fit(singles)
    (fitter,) = model.margins_
    assert pytest.approx((model.aic_, model.bic_)) == (fitter.AIC_, fitter.BIC_)
    null = ClusteredSurvivalModel(copula, "1").fit(singles)
    test = fitter.log_likelihood_ratio_test()
    gain = model.log_likelihood_ - null.log_likelihood_
    assert (test.test_statistic, test.degrees_freedom) == pytest.approx((2 * gain, 2))


@pytest.mark.parametrize("margins", ["cox", "weibull", "spline"])
def test_what_needs_independent_records_is_refused(margins, capsys):
    (fitter,) = pickle.loads(pickle.dumps(fitted(margins, BOTH).margins_))
    assert isinstance(fitter, RegressionFitter)
    criterion = "AIC_partial_" if margins == "cox" else "AIC_"
    assert not hasattr(fitter, criterion)
    with pytest.raises(NotImplementedError, match="aic_"):
        getattr(fitter, criterion)
    with pytest.raises(NotImplementedError, match="wald_test"):
        fitter.log_likelihood_ratio_test()
    if margins != "spline":
        with pytest.raises(NotImplementedError, match="proportional_hazards_test"):
            fitter.check_assumptions(TABLE)
    fitter.print_summary(style="ascii")
    printed = capsys.readouterr().out
    assert "treated" in printed
    assert "ratio test" not in printed
    assert "AIC" not in printed


def test_joint_and_terminal_fits_refuse_a_margins_own_likelihood():
    joint = ClaytonSurvivalCopula(method="mle").fit(PAIRS)
    assert not hasattr(joint.margins_[0], "AIC_")
    cut = PAIRS.copy()
    cut[:, 1] *= cut[:, 0] <= cut[:, 2]
    cut[:, 0] = np.minimum(cut[:, 0], cut[:, 2])
    relapse, death = ClaytonSurvivalCopula(terminal=1).fit(cut).margins_
    with pytest.raises(NotImplementedError, match="terminal event"):
        _ = relapse.log_likelihood_
    lifetime = stats.weibull_min(death.rho_, scale=death.lambda_)
    terms = np.where(cut[:, 3], lifetime.logpdf(cut[:, 2]), lifetime.logsf(cut[:, 2]))
    assert death.log_likelihood_ == pytest.approx(terms.sum())


@pytest.mark.parametrize("margins", ["cox", "spline:1"])
def test_few_clusters_give_students_intervals(margins):
    model = fit(margins, "treated", study(12))
    expected, (fitter,) = model.summary().loc["treated"], model.margins_
    key = "treated" if margins == "cox" else ("beta_", "treated")
    row = fitter.summary.loc[key]
    values = row[["se(coef)", "coef lower 95%", "coef upper 95%", "p"]].tolist()
    assert values == pytest.approx(expected[["se", "lower", "upper", "p"]].tolist())
    assert row["exp(coef) upper 95%"] == pytest.approx(np.exp(expected["upper"]))
    assert fitter.confidence_intervals_.loc[key].tolist() == pytest.approx(values[1:3])
    assert values[2] - values[1] > 2 * 2.1 * values[0]


def test_an_optimisers_start_is_not_tested_as_a_hypothesis():
    assert fitted("piecewise", "1").margins_[0].summary["p"].isna().all()
    assert fitted("weibull", "1").margins_[0].summary.loc["rho_", "p"] < 0.05


@pytest.mark.parametrize(
    ("margins", "formula", "kind"),
    [
        ("weibull", "1", lifelines.WeibullFitter),
        ("weibull", BOTH, lifelines.WeibullAFTFitter),
        ("kaplan-meier", "1", lifelines.KaplanMeierFitter),
        ("cox", BOTH, lifelines.CoxPHFitter),
    ],
)
def test_fitters_are_of_lifelines_own_classes(margins, formula, kind):
    (fitter,) = fitted(margins, formula).margins_
    (reduced,) = copy.deepcopy(fitted(margins, formula)).remove_data().margins_
    copies = [copy.copy(fitter), pickle.loads(pickle.dumps(fitter))]
    assert {type(each) for each in (fitter, reduced, *copies)} == {kind}
    assert all(each.fit.__self__ is each for each in copies)
    for name in public_members(fitter):
        if name.endswith("_") and hasattr(fitter, name):
            assert b"skcopula._" not in pickle.dumps(getattr(fitter, name)), name


def test_what_a_property_reads_is_plain_to_everyone_else():
    (curve,), (regression,) = (fitted("weibull", f).margins_ for f in ("1", BOTH))
    assert -2 * curve.log_likelihood_ + 4 == 4 - 2 * float(curve.log_likelihood_)
    ages = curve.survival_function_.index.to_numpy()
    assert np.array_equal(ages[:, None], curve.timeline[:, None])
    table = regression.summary
    assert np.exp(regression.params_).to_dict() == table["exp(coef)"].to_dict()


def test_a_fitter_that_is_fitted_again_is_a_stock_one():
    fitter = copy.deepcopy(fitted("weibull", "1").margins_[0])
    stock = lifelines.WeibullFitter().fit(PAIRS[:, 0], PAIRS[:, 1])
    assert pytest.approx(stock.AIC_) == fitter.fit(PAIRS[:, 0], PAIRS[:, 1]).AIC_
    assert type(fitter) is lifelines.WeibullFitter


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_plots_draw_the_right_values():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for margins in ("kaplan-meier", "weibull"):
        (fitter,) = fitted(margins, "1").margins_
        ax = fitter.plot_survival_function(ax=pyplot.figure().gca())
        lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
        interval = fitter.confidence_interval_survival_function_
        assert lowest == pytest.approx(interval.min().min())
    for margins in ("cox", "spline", "weibull"):
        (fitter,) = fitted(margins, BOTH).margins_
        ax = pyplot.figure().gca()
        fitter.plot_partial_effects_on_outcome("treated", [1.0], ax=ax)
        times, drawn = ax.lines[0].get_data()
        row = pd.DataFrame({"treated": [1.0], "age": RECORDS["age"].median()})
        assert drawn == pytest.approx(survival_of(fitted(margins, BOTH), row)(times)[0])
        fitter.plot(ax=pyplot.figure().gca())
    pyplot.close("all")
    (fitter,) = fit("cox", "treated * age").margins_
    with pytest.raises(NotImplementedError, match="treated:age"):
        fitter.plot_partial_effects_on_outcome("treated", [0, 1])
