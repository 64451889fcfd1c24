"""Covariates on the clocks of the NTR model: the fit, the posterior and the summary."""

import itertools
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from sklearn.model_selection import GridSearchCV, KFold

from skcopula import ClusteredSurvivalModel, IndependenceCopula, NTRLevyCopula
from skcopula._models.ntr.shared.queries import Queries
from skcopula.exceptions import DataWarning, NotAvailableError


def study(sizes, seed=0, sicker=0.0, unit=None, slope=0.7):
    """Equal care everywhere, and a higher x in the first group."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    x, z = (
        rng.normal(size=len(site)) + sicker * (site == 0),
        rng.random(len(site)) < 0.4,
    )
    life = 300 * (rng.exponential(size=len(site)) / np.exp(slope * x - z / 2)) ** 0.7
    end = rng.uniform(50, 1200, len(site))
    time = np.minimum(life, end)
    time = time if unit is None else unit * np.ceil(time / unit)
    return pd.DataFrame(
        {"site": site, "x": x, "z": z, "time": time, "event": life < end}
    )


def adjusted(records, formula="x + z", copula=None, **roles):
    copula = NTRLevyCopula(random_state=0) if copula is None else copula
    roles = {"cluster": None, "member": "site"} | roles
    return ClusteredSurvivalModel(copula, formula, **roles).fit(records)


def curves(model, times=(60, 200, 500)):
    groups = np.arange(model.copula_._predictor.model.n_groups)[:, None]
    return model.copula_._predictor.curves().log_survival_of(groups, np.array(times))


def test_coefficients_are_those_of_the_stratified_cox_model():
    records = study([40, 30, 20, 2, 1], sicker=1, unit=10)
    records["entry"] = np.where(records.index % 3, 0, records["time"] // 2)
    model = adjusted(records, entry="entry")
    peer = CoxPHFitter().fit(records, "time", "event", strata="site", entry_col="entry")
    table, expected = model.coef_summary(), peer.summary
    assert list(model.coef_.index) == list(table.index) == list(model.covariance_)
    for ours, theirs in [
        ("estimate", "coef"),
        ("se", "se(coef)"),
        ("hazard_ratio_lower", "exp(coef) lower 95%"),
        ("upper", "coef upper 95%"),
        ("p", "p"),
    ]:
        assert_allclose(table[ours], expected[theirs], rtol=1e-3)
    assert_allclose(model.coef_, peer.params_, rtol=1e-4)
    assert_allclose(model.covariance_, peer.variance_matrix_, rtol=1e-3)


def jump_integral(q, weights, sigma):
    """K, by inclusion and exclusion of the stable Laplace exponent q ** sigma."""
    return -mpmath.fsum(
        (-1) ** sum(chosen) * (q + mpmath.fdot(chosen, weights)) ** sigma
        for chosen in itertools.product((0, 1), repeat=len(weights))
    )


@pytest.mark.parametrize(("sigma", "slope"), [(0.05, 0.7), (0.5, 4.0), (0.95, 0.7)])
def test_the_posterior_is_exact_with_ties_and_entry(sigma, slope):
    records = study([14, 12], seed=3, sicker=1, unit=20, slope=slope)
    records["entry"] = np.where(records.index % 4, 0, records["time"] - 15)
    model = adjusted(records, "x", NTRLevyCopula(sigma, 0.8), entry="entry")
    clocks = model.copula_._predictor.model.clocks
    risk = np.exp(model.coef_["x"] * (records["x"] - records["x"].mean()))
    log_likelihood = 0
    with mpmath.workdps(150):
        sigma = mpmath.mpf(sigma)
        for site, group in records.assign(r=[*map(mpmath.mpf, risk)]).groupby("site"):
            times = np.unique(group[["time", "entry"]])
            at = np.full(len(times), site)
            rises = np.diff(clocks.cumulative_hazard(at, times))
            log_speeds = clocks.log_hazard(at[1:], times[1:])
            hazards = [0]
            for time, rise, log_speed in zip(times[1:], rises, log_speeds, strict=True):
                inside = group[(group["entry"] < time) & (group["time"] >= time)]
                n, total = len(inside), sum(inside["r"])
                rate = max(n, 1) ** (1 - sigma) * ((n + 1) ** sigma - n**sigma)
                hazard = 0.8 * rate * rise
                log_likelihood -= 0.8 * total * rise
                fails = inside["event"] & (inside["time"] == time)
                if fails.any():
                    weights = [r * n / total for r in inside["r"][fails]]
                    q = sum(inside["r"][~fails]) * n / total
                    now, spared = (jump_integral(q + k, weights, sigma) for k in (0, 1))
                    hazard += mpmath.log(now / spared) * n / total
                    log_likelihood += mpmath.log(0.8 * now * total / n**sigma)
                    log_likelihood += log_speed
                hazards.append(hazards[-1] + hazard)
            assert_allclose(-curves(model, times)[site], [*map(float, hazards)], 1e-6)
    assert_allclose(model.copula_.log_marginal_likelihood_, float(log_likelihood), 1e-8)


@pytest.mark.parametrize("sigma", ["auto", 0.2, None])
def test_a_covariate_without_effect_changes_no_curve(sigma):
    half = study([15, 10, 8], unit=20)
    records = pd.concat([half.assign(x=-1), half.assign(x=1)], ignore_index=True)
    plain, model = (adjusted(records, f, NTRLevyCopula(sigma)) for f in ("1", "x"))
    assert abs(model.coef_["x"]) < 1e-9
    assert_allclose(curves(model), curves(plain), rtol=1e-6)
    assert_allclose(model.score(records), plain.score(records), rtol=1e-6)


def test_units_origin_order_and_weights_change_nothing():
    records = study([25, 20, 15], sicker=1, unit=5)
    records["n"] = records.index % 3
    repeated = records.loc[records.index.repeat(records["n"])].iloc[::-1]
    repeated = repeated.assign(x=1e-6 * (2000 + repeated["x"])).reset_index(drop=True)
    weighted, moved = adjusted(records, weights="n"), adjusted(repeated)
    assert_allclose(moved.coef_ * [1e-6, 1], weighted.coef_, rtol=1e-6)
    assert_allclose(curves(moved), curves(weighted), rtol=1e-6)
    tables = [model.copula_.summary(n_draws=200) for model in (moved, weighted)]
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.slow
def test_a_case_mix_is_not_taken_for_an_effect():
    records = study([300] * 5, sicker=1.5)
    crude, model = (adjusted(records, formula) for formula in ("1", "x + z"))
    assert crude.copula_.summary(n_draws=200).loc["0", "hazard_ratio_lower"] > 1.8
    table = model.copula_.summary(n_draws=200)
    assert (
        table.loc["0", "hazard_ratio_lower"] < 1 < table.loc["0", "hazard_ratio_upper"]
    )
    risk = np.exp(0.7 * records["x"].mean() - records["z"].mean() / 2)
    assert_allclose(table["median"], 300 * (np.log(2) / risk) ** 0.7, rtol=0.1)


@pytest.mark.parametrize("sigma", [0.05, 0.999])
def test_drawn_curves_vary_as_those_of_coxs_model(sigma):
    # Far from the others' case mix, most of the error is the coefficient's.
    records = study([400] * 3, sicker=6, slope=0.1)
    model = adjusted(records, "x", NTRLevyCopula(sigma))
    cox = IndependenceCopula(margins="cox")
    cox = adjusted(records, "x", cox, member=None, strata="site")
    queries, rng = (
        Queries.marginal(np.array(0), np.array(200.0)),
        np.random.default_rng(0),
    )
    source = model.copula_._predictor.curves()
    hazards, coef = source.draw_with_coefficients(queries, 4000, True, rng)
    for x in (records["x"].mean(), 6.0):
        new = pd.DataFrame({"site": [0], "x": [x]})
        _, *ends = cox.predict_survival(new, 200, level=0.95)
        expected = np.ptp(np.log(-np.log(ends))) / (2 * 1.96)
        drawn = hazards * source.regression.relative_hazard(np.array([[x]]), coef)
        assert_allclose(np.log(drawn).std(), expected, rtol=0.2)


@pytest.mark.slow
def test_many_tiny_groups_do_not_bias_the_coefficient():
    records = study([2] * 300 + [1] * 20)
    # Each group's frailty rises with its members' x, which would mislead a pooled fit.
    records["time"] /= np.exp(records.groupby("site")["x"].transform("mean"))
    row = adjusted(records).coef_summary(0.99).loc["x"]
    assert row["lower"] < 0.7 < row["upper"] < 1.3


@pytest.mark.slow
def test_a_search_chooses_the_formula():
    records = study([60] * 3)
    model = ClusteredSurvivalModel(NTRLevyCopula(), cluster=None, member="site")
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"formula": ["1", "x", "z"]}, cv=folds).fit(records)
    assert search.best_params_ == {"formula": "x"}
    with pytest.raises(NotAvailableError, match="needs the members' covariates"):
        search.best_estimator_.copula_.score([[1, 1] * 3])


def test_pickles_keep_the_answers_and_remove_data_drops_the_covariates(capsys):
    records = study([20, 15])
    model = adjusted(records, copula=NTRLevyCopula(0.5, random_state=0))
    with pytest.warns(DataWarning, match="relative hazards"):
        stored = pickle.dumps(pickle.loads(pickle.dumps(model)).remove_data())
    assert not any(value.tobytes() in stored for value in records["x"].to_numpy())
    loaded = pickle.loads(stored)
    assert loaded.score(records) == model.score(records)
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    loaded.print_summary()
    printed = capsys.readouterr().out
    assert f"{model.coef_summary().loc['x', 'hazard_ratio_upper']:.3f}" in printed
    assert "at the covariates' means" in printed


def test_one_group_takes_covariates():
    records = study([200])
    model = adjusted(records, member=None)
    peer = CoxPHFitter().fit(records.drop(columns="site"), "time", "event")
    expected = peer.baseline_cumulative_hazard_.iloc[:, 0].asof([200.0, 500.0])
    assert_allclose(-curves(model, [200, 500])[0], expected, rtol=0.15)


def test_other_families_have_a_table_of_coefficients():
    model = adjusted(study([50]), copula=IndependenceCopula(), member=None)
    assert_allclose(model.coef_summary()["estimate"], model.coef_)
    with pytest.raises(NotAvailableError, match="has no covariates"):
        adjusted(study([9, 9]), "1").coef_summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + beds", {}, "'beds' does not vary within any group"),
        ("x + z + total", {}, r"combination of \['x', 'total'\] does not vary"),
        ("x + spared", {}, r"no maximum in \['spared'\]"),
        ("x + offset(beds)", {}, "no likelihood for an offset"),
        ("x", {"theta": "1/sigma"}, "no clocks for covariates"),
        ("x", {"group_effects": False}, "no clocks for covariates"),
    ],
)
def test_what_has_no_estimate_is_refused(formula, options, message):
    records = study([20, 15, 10]).assign(
        beds=lambda frame: 0.1 * frame["site"] ** 2,
        total=lambda frame: frame["x"] + frame["site"],
        spared=lambda frame: 1.0 * (~frame["event"] & (frame.index % 2 == 0)),
    )
    with pytest.raises(ValueError, match=message):
        adjusted(records, formula, NTRLevyCopula(**options))


@pytest.mark.parametrize("baseline", ["weibull", "linear"])
def test_relative_hazards_may_span_many_orders_of_magnitude(baseline):
    records = study([100] * 4, slope=6.0)
    model = adjusted(records, copula=NTRLevyCopula(baseline=baseline))
    risk = np.exp(6.0 * records["x"].mean() - records["z"].mean() / 2)
    medians = model.copula_.summary(n_draws=100)["median"]
    assert_allclose(medians, 300 * (np.log(2) / risk) ** 0.7, rtol=0.25)


def test_an_outlying_covariate_that_bends_the_curves_is_reported():
    records = study([30, 20, 10])
    is_first = records["time"] == records["time"].min()
    with pytest.warns(DataWarning, match="outlying value of 'x'"):
        adjusted(records.assign(x=records["x"].mask(is_first, 20)))
    with pytest.raises(ValueError, match="'x' is so far from the others"):
        adjusted(records.assign(x=records["x"].mask(is_first, 999)))
    # A hazard that is high in truth needs no word.
    records.loc[is_first, ["x", "time"]] = 12, 300 * np.exp(-0.7 * 0.7 * 12)
    adjusted(records)


def test_coarse_times_take_the_likelihood_of_grouped_times():
    records = study([500] * 2, sicker=1, unit=200, slope=1.2)
    records["event"] &= records["time"] <= 400
    period, x = np.minimum(records["time"] // 200, 2), records["x"].to_numpy()

    def loss(params):
        # A complementary log-log model, with a jump for each site and period.
        total = 0.0
        for k in (1, 2):
            hazard = np.exp(params[0] * x + params[2 * records["site"] + k])
            fails = records["event"] & (period == k)
            total += hazard[(period >= k) & ~fails].sum()
            total -= np.log(-np.expm1(-hazard[fails])).sum()
        return total

    peer = minimize(loss, np.zeros(5))
    curvature = approx_fprime(peer.x, lambda at: approx_fprime(at, loss, 1e-4), 1e-4)
    row = adjusted(records, "x").coef_summary().loc["x"]
    assert_allclose(row["estimate"], peer.x[0], rtol=1e-4)
    assert_allclose(row["se"] ** 2, np.linalg.inv(curvature)[0, 0], rtol=0.01)
