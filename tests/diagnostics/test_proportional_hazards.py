"""The test of proportional hazards beside R's cox.zph, and its plot."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from support import assert_binomial, reference

from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    IndependenceCopula,
    datasets,
    make_pairs,
)
from skcopula.diagnostics import proportional_hazards_test
from skcopula.exceptions import InferenceWarning
from skcopula.plotting import plot_schoenfeld_residuals

COXPH = reference("cox.json")["colon_death"]["fits"]


def colon_model(formula, **options):
    frame = datasets.load_colon().frame.query("etype == 2")
    frame = frame.assign(
        lev=(frame["rx"] == "Lev") * 1, lev5fu=(frame["rx"] == "Lev+5FU") * 1
    )
    copula = IndependenceCopula(margins="cox")
    options |= {"event": "status", "cluster": "id"}
    return ClusteredSurvivalModel(copula, formula, **options).fit(frame)


@pytest.mark.parametrize(("name", "strata"), [("plain", None), ("strata", "sex")])
def test_independent_records_give_cox_zph(name, strata):
    model = colon_model("lev + lev5fu + age + node4", strata=strata)
    expected = pd.DataFrame(COXPH[name]["cox_zph_km"]).T
    table = proportional_hazards_test(model)
    assert table.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    robust = proportional_hazards_test(model, errors="sandwich")
    np.testing.assert_allclose(robust["p"], expected["p"], atol=0.04)


def test_the_levels_of_a_factor_are_one_term():
    table = proportional_hazards_test(colon_model("rx + age + node4"))
    assert table["df"].to_dict() == {"rx": 2, "age": 1, "node4": 1, "GLOBAL": 4}
    expected = COXPH["plain"]["cox_zph_km"]["GLOBAL"]["chisq"]
    assert table.loc["GLOBAL", "statistic"] == pytest.approx(expected)


def study(rng, n=60, size=5, crossing=0.0):
    """Strongly dependent members, who share their covariates."""
    X = pd.DataFrame({"$x_{$": rng.integers(2, size=n), "z": rng.normal(size=n)})
    life = np.log1p(rng.exponential(size=(n, size)) / rng.gamma(0.5, size=(n, 1))) / 2
    x, z = X.to_numpy().T[:, :, None]
    life = (life * np.exp(-0.5 * z)) ** (1 + crossing * x)
    end = rng.exponential(3, size=life.shape)
    return X, make_pairs(np.minimum(life, end), life <= end)


def fit(X, y, weight=None, **options):
    options = {"margins": "cox", "shared_margins": True} | options
    return CopulaRegressor(IndependenceCopula(**options)).fit(X, y, weight)


@pytest.mark.slow
def test_it_holds_its_size_in_clusters():
    rng = np.random.default_rng(0)
    p = [proportional_hazards_test(fit(*study(rng)))["p"] for _ in range(200)]
    for level in (0.05, 0.5):
        assert_binomial(np.mean(np.array(p) < level, axis=0), level, len(p))


def test_it_holds_its_size_in_eight_clusters():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.arange(8) % 2})
    tables = [
        proportional_hazards_test(fit(X, study(rng, 8, 10)[1])) for _ in range(150)
    ]
    assert np.mean([table.loc["x", "p"] < 0.05 for table in tables]) < 0.07


def test_it_names_the_term_that_drifts_under_any_margin():
    X, y = study(np.random.default_rng(1), n=300, crossing=1.0)
    table = proportional_hazards_test(fit(X, y))
    assert table["p"].iloc[0] < 1e-5 < table.loc["z", "p"]
    pd.testing.assert_frame_equal(
        proportional_hazards_test(fit(X, y, margins="weibull")), table
    )


def test_frequencies_are_rows_and_sampling_weights_have_no_scale():
    X, y = study(np.random.default_rng(2))
    weight = np.arange(60) % 3
    rows = np.repeat(np.arange(60), weight)
    for first, second in (
        (fit(X, y, weight), fit(X.iloc[rows], y[rows])),
        [fit(X, y, weight * scale, weight_type="sampling") for scale in (1, 0.01)],
    ):
        tables = map(proportional_hazards_test, (first, second))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_what_cannot_be_tested_says_why(eyes):
    X, y = study(np.random.default_rng(3))
    for model, options, cause in (
        (FrankCopula().fit(eyes), {}, "has none"),
        (fit(X, y), {"errors": "hessian"}, "one record"),
        (fit(X, y), {"transform": "rank"}, "not known"),
    ):
        with pytest.raises(ValueError, match=cause):
            proportional_hazards_test(model, **options)
    y[:, ::2] = 1.0
    with pytest.warns(InferenceWarning, match="distinct event times"):
        assert proportional_hazards_test(fit(X, y))["p"].isna().all()


def test_the_plot_shows_lifelines_residuals_under_a_plain_label(ax):
    X, y = study(np.random.default_rng(4), size=2)
    plot_schoenfeld_residuals(
        fit(X, y, shared_margins=False), "$x_{$[2]", transform="identity", ax=ax
    )
    ax.figure.canvas.draw()
    frame = X.set_axis(["x", "z"], axis=1).assign(t=y[:, 2], e=y[:, 3])
    stock = lifelines.CoxPHFitter().fit(frame, "t", "e")
    expected = stock.compute_residuals(frame, "scaled_schoenfeld")["x"].sort_index()
    times, values = ax.collections[0].get_offsets().data.T
    assert times.tolist() == frame.query("e > 0")["t"].tolist()
    np.testing.assert_allclose(values, expected + stock.params_["x"], atol=1e-3)


def test_the_plots_trend_follows_a_falling_hazard_ratio(ax):
    model = fit(*study(np.random.default_rng(1), n=300, crossing=1.0))
    trend = plot_schoenfeld_residuals(model, ax=ax).lines[0].get_ydata()
    assert trend[5] > 0.5 > -0.5 > trend[-20]
    with pytest.raises(ValueError, match="not a coefficient"):
        plot_schoenfeld_residuals(model, "theta", ax=ax)
