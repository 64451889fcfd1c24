"""Regression beside R's CopulaCenR, Copula.surv, mets and Sunclarco."""

from contextlib import nullcontext

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import BY_NAME, assert_binomial, reference, shared_table, simulate

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    MarshallOlkinCopula,
    datasets,
    from_long,
)
from skcopula.exceptions import MisfitWarning, PseudoLikelihoodWarning

FITS = reference("regression.json")["fits"]
FAMILY_OF_FORMULA = {
    "C=(u^-θ": "clayton",
    "C=(sum": "clayton",
    "C=exp": "gumbel",
    "C=-ln": "frank",
    "C=1-": "joe",
    "C=(Q": "plackett",
}


def records_of(fit):
    """One record per member, from_long's keys, and the covariates."""
    name = fit["data"].split("/")[1].removesuffix(".csv")
    if fit["data"].startswith("bundle"):
        frame = getattr(datasets, f"load_{name}")().frame
    else:
        frame = shared_table(f"{name}.csv")
    if name == "retinopathy":
        frame = frame.assign(adult=frame["type"].eq("adult") * 1, arm=1 - frame["trt"])
        frame = frame.assign(trt_adult=frame["trt"] * frame["adult"])
        named = fit["expected"].get("estimates", {})
        columns = ["trt", "adult", "trt_adult"] if "adult" in named else ["trt"]
        return (
            frame,
            ("futime", "status", "id", "arm"),
            ["adult"] if "beta1" in named else columns,
        )
    return frame, *{
        "kidney": (("time", "status", "id", None), ["age", "sex"]),
        "rats": (("time", "status", "litter", None), ["rx"]),
        "retinopathy_untied": (("time", "status", "id", None), ["treat"]),
        "insemination": (("Time", "Status", "Herd", None), ["Heifer"]),
    }[name]


def fit_like(fit, table, **options):
    frame, (time, event, cluster, member), columns = records_of(fit)
    (family,) = (v for k, v in FAMILY_OF_FORMULA.items() if k in fit["formula"])
    if table == "long":
        model = ClusteredSurvivalModel(
            BY_NAME[family](**options),
            " + ".join(columns),
            time=time,
            event=event,
            cluster=cluster,
            member=None if options["shared_margins"] else member,
        )
        return model.fit(frame), family, columns
    study = from_long(
        frame,
        time=time,
        event=event,
        cluster=cluster,
        member=member,
        covariates=columns,
    )
    members = [name.removeprefix("time_") for name in study.data.columns[::2]]
    features = [
        [name if name in study.covariates else f"{name}_{label}" for name in columns]
        for label in members
    ]
    model = CopulaRegressor(BY_NAME[family](**options), features=features)
    return model.fit(study.covariates, study.data), family, columns


def in_peers_terms(values, fit, family, columns):
    """Our parameters, by name, as the R package parametrises them."""
    if "Copula.surv" in fit["peer"]:
        result = {
            "theta": 1 / values["theta"] if family == "gumbel" else values["theta"]
        }
        for j in (0, 1):
            result[f"k{j + 1}"], result[f"beta{j + 1}"] = values[
                [f"rho_[{j}]", f"adult[{j}]"]
            ]
            result[f"lambda{j + 1}"] = values[f"lambda_[{j}]"] ** -values[f"rho_[{j}]"]
        return pd.Series(result)
    theta, scale, shape = values[["theta", "lambda_", "rho_"]]
    if "Sunclarco" in fit["peer"]:
        own = {"theta": theta, "lambda": scale**-shape, "rho": shape}
        return pd.Series({**own, "beta": values[columns[0]]})
    own = {
        "eta": 1 / theta if family == "gumbel" else theta,
        "lambda": scale,
        "k": shape,
    }
    return pd.Series({**own, **values[columns]})


def label(fit):
    return f"{fit['peer'].split()[0]}-{fit['data'].split('/')[1][:-4]}"


@pytest.mark.parametrize("fit", [f for f in FITS if "mets" not in f["peer"]], ids=label)
@pytest.mark.parametrize("table", ["wide", "long"])
def test_parametric_fits(fit, table):
    expected, joint = fit["expected"], fit["model"].startswith("Full")
    model, family, columns = fit_like(
        fit,
        table,
        method="mle" if joint else "ifm",
        shared_margins="Copula.surv" not in fit["peer"],
    )
    covariance = model.covariance_
    herds = "insemination" in fit["data"]  # whose times are far from Weibull's
    # One Weibull margin misfits the eyes too, which moves these two families' tau.
    eyes = "CopulaCenR" in fit["peer"] and family in ("gumbel", "joe")
    eyes = eyes and "kidney" not in fit["data"]
    with pytest.warns(MisfitWarning) if herds or eyes else nullcontext():
        values = model.summary()["estimate"][covariance.index]
    found = in_peers_terms(values, fit, family, columns)
    assert model.converged_
    assert found.to_dict() == pytest.approx(expected["estimates"], rel=1e-4)
    assert found.to_dict() == pytest.approx(expected["estimates"], abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-5)
    if joint:
        jacobian = np.array(
            [
                (in_peers_terms(values + step, fit, family, columns) - found)
                / step.sum()
                for step in np.diag(values * 1e-7)
            ]
        )
        errors = pd.Series(
            np.sqrt(np.diag(jacobian.T @ covariance @ jacobian)), found.index
        )
        assert errors[[*expected["se"]]].to_dict() == pytest.approx(
            expected["se"], rel=0.01
        )


@pytest.mark.parametrize("fit", [f for f in FITS if "mets" in f["peer"]], ids=label)
@pytest.mark.parametrize("table", ["wide", "long"])
def test_cox_fits(fit, table):
    expected = fit["expected"]
    model, _, (column,) = fit_like(fit, table, margins="cox", shared_margins=True)
    tolerance = {"abs": 1e-3} if "untied" in fit["data"] else {"rel": 0.02}
    assert model.theta_ == pytest.approx(expected["theta"], **tolerance)
    assert np.asarray(model.coef_)[0] == pytest.approx(expected["beta"], **tolerance)
    se = model.summary().loc[column, "se"]
    assert se == pytest.approx(expected["se_from_peer"]["beta"], rel=0.02)


@pytest.fixture
def study():
    bunch = datasets.load_retinopathy()
    return bunch.covariates[["age", "risk_treated", "risk_untreated"]].astype(
        float
    ), bunch.data


PER_EYE = [["age", "risk_treated"], ["age", "risk_untreated"]]


@pytest.mark.parametrize("margins", ["weibull", "exponential", "cox"])
def test_hazard_ratios_scale_the_cumulative_hazard(study, margins):
    X, y = study
    model = CopulaRegressor(FrankCopula(margins=margins), features=PER_EYE).fit(X, y)
    row = X[:1]
    base, older = (
        model.predict_survival(at, [[0, 30]]) for at in (row, row + np.eye(3)[0])
    )
    ratio = model.summary().loc["age[untreated]", "hazard_ratio"]
    assert np.log(older) / np.log(base) == pytest.approx(ratio)
    assert model.coef_.shape == (2, 2)
    assert np.exp(model.coef_[1, 0]) == pytest.approx(ratio)
    own = model.margins_[1].predict_survival_function(X[PER_EYE[1]][:1], times=[30.0])
    assert base == pytest.approx(own.iloc[0, 0], abs=3e-3 if margins == "cox" else 1e-9)


@pytest.mark.parametrize(
    ("name", "fitter"),
    [
        ("lognormal", lifelines.LogNormalAFTFitter),
        ("loglogistic", lifelines.LogLogisticAFTFitter),
        ("weibull", lifelines.WeibullAFTFitter),
    ],
)
@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_aft_fitters_keep_lifelines_meaning(study, name, fitter, method):
    X, y = study
    passed, named = (
        CopulaRegressor(
            ClaytonSurvivalCopula(margins=margins, shared_margins=True, method=method),
            features=PER_EYE,
        ).fit(X, y)
        for margins in (fitter(), name)
    )
    if method == "ifm":
        records = np.vstack(
            [
                np.c_[X[own], y.iloc[:, 2 * j : 2 * j + 2]]
                for j, own in enumerate(PER_EYE)
            ]
        )
        stock = fitter().fit(
            pd.DataFrame(records, columns=["age", "risk", "t", "e"]), "t", "e"
        )
        assert passed.coef_ == pytest.approx(stock.params_.iloc[:2].to_numpy())
    # lifelines' optimiser stops some hundredths of a standard error short.
    assert (
        0
        <= named.margins_[0].log_likelihood_ - passed.margins_[0].log_likelihood_ + 1e-6
        < 1e-3
    )
    assert "time_ratio" in passed.summary()
    if method == "mle":
        pd.testing.assert_frame_equal(
            passed.summary().iloc[:2, :4], named.summary().iloc[:2, :4], rtol=1e-3
        )
        np.testing.assert_allclose(passed.predict(X), named.predict(X), rtol=1e-4)
    for model in (passed, named):  # margins_ holds the final estimates
        own = X[PER_EYE[0]].set_axis(["age", "risk"], axis=1)
        medians = model.margins_[0].predict_median(own)
        np.testing.assert_allclose(medians, model.predict(X)[:, 0], rtol=1e-6)


def test_predictions_and_draws_agree(study):
    X, y = study
    model = CopulaRegressor(ClaytonSurvivalCopula(), features=PER_EYE).fit(X, y)
    medians = model.predict(X)
    assert model.predict_survival(X, medians * [1, 0]) == pytest.approx(0.5)
    drawn = model.sample(X.iloc[[3] * 20_000], random_state=0)
    T = np.array([[20, 20], [100, 10], [0, 70]])
    expected = model.predict_survival(X[3:4], T)
    assert_binomial(
        (drawn[:, None, ::2] > T).all(axis=2).mean(axis=0), expected, 20_000
    )
    known = pd.DataFrame([[np.nan, np.nan, 10, 0]], columns=y.columns)
    given = model.predict_conditional_survival(X[3:4], known, "treated", [100])
    assert given[0] == pytest.approx(
        expected[1] / model.predict_survival(X[3:4], [0, 10])
    )


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_fit_recovers_known_effects_in_unequal_clusters(margins):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))
    y = ClaytonSurvivalCopula.from_params(2, [stats.expon()] * 3).sample(
        1500, random_state=1
    )
    y[:, ::2] = (y[:, ::2] / np.exp(0.5 * X[:, :1] - X[:, 1:])) ** (1 / 1.5)
    y[:, 1::2], y[:, ::2] = y[:, ::2] <= 2, np.minimum(y[:, ::2], 2)
    y[::3, 4:] = X[::3, 3] = np.nan
    copula = ClaytonSurvivalCopula(margins=margins, shared_margins=True)
    model = CopulaRegressor(copula, features=[[0, 1], [0, 2], [0, 3]]).fit(X, y)
    table = model.summary().iloc[[0, -2, -1]]
    assert (abs(table["estimate"] - [2, 0.5, -1]) < 4 * table["se"]).all()
    assert np.isnan(model.sample(X, random_state=0)[::3, 4:]).all()
    assert np.isnan(model.predict(X)).sum() == 500


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"margins": "cox"}])
def test_the_scale_of_covariates_does_not_matter(study, options):
    X, y = study
    plain, scaled = (
        CopulaRegressor(ClaytonSurvivalCopula(**options)).fit(Z, y)
        for Z in (X, X * [1e6, 1e-6, 1] + [0, 0, 1e6])
    )
    assert scaled.theta_ == pytest.approx(plain.theta_, rel=1e-6)
    np.testing.assert_allclose(scaled.coef_ * [1e6, 1e-6, 1], plain.coef_, rtol=1e-5)
    np.testing.assert_allclose(scaled.summary()["p"], plain.summary()["p"], rtol=1e-4)


def test_it_ends_a_pipeline_in_a_search():
    bunch = datasets.load_retinopathy()
    X, y = bunch.covariates, bunch.data
    prepare = ColumnTransformer(
        [
            ("scale", StandardScaler(), ["age"]),
            ("encode", OneHotEncoder(drop="first", sparse_output=False), ["laser"]),
            ("keep", "passthrough", ["trt_treated", "trt_untreated"]),
        ],
        verbose_feature_names_out=False,
    )
    features = [
        ["age", "laser_xenon", f"trt_{eye}"] for eye in ("treated", "untreated")
    ]
    regressor = CopulaRegressor(
        ClaytonSurvivalCopula(shared_margins=True), features=features
    )
    pipeline = make_pipeline(prepare, regressor).set_output(transform="pandas")
    search = GridSearchCV(
        pipeline, {"copularegressor__copula__theta": [0.01, 1, 8]}
    ).fit(X, y)
    assert search.best_estimator_[-1].theta_ == 1
    scores = cross_val_score(search.best_estimator_, X, y)
    assert scores.mean() == pytest.approx(search.best_score_)
    assert search.predict(X).shape == (197, 2)
    mixed = GridSearchCV(
        pipeline, {"copularegressor__copula__margins": ["weibull", "cox"]}, cv=2
    )
    with pytest.warns(PseudoLikelihoodWarning, match="binned_log_score"):
        mixed.fit(X, y)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X.assign(age=X["age"].where(X["age"] < 50)), "'age' is missing"),
        (lambda X: X.assign(site=3.0), "'site' is constant"),
        (lambda X: X.assign(months=12 * X["age"] + 6), "'age', 'months'.*collinear"),
        (lambda X: X.assign(sex="m"), "'sex'.*OneHotEncoder"),
        (lambda X: X[:-1], "196 rows and y has 197"),
        (lambda X: X[::-1], "different orders"),
    ],
)
def test_bad_covariates_are_named(study, spoil, message):
    X, y = study
    with pytest.raises(ValueError, match=message):
        CopulaRegressor(ClaytonSurvivalCopula()).fit(spoil(X), y)


@pytest.mark.parametrize(
    "margins", ["weibull", "cox", "spline", lifelines.WeibullAFTFitter()]
)
def test_the_name_that_lifelines_keeps_for_itself_is_refused(study, margins):
    X, y = study
    model = CopulaRegressor(ClaytonSurvivalCopula(margins=margins))
    with pytest.raises(ValueError, match=r"'Intercept'.*Rename the column"):
        model.fit(X.rename(columns={"age": "Intercept"}), y).margins_  # noqa: B018


@pytest.mark.parametrize(
    ("copula", "features", "message"),
    [
        (MarshallOlkinCopula(), None, "cannot take covariates"),
        (ClaytonSurvivalCopula, None, "Pass an instance"),
        (ClaytonSurvivalCopula(margins="kaplan-meier"), None, "With covariates, use"),
        (ClaytonSurvivalCopula(margins="cox", method="mle"), None, "with a density"),
        (
            ClaytonSurvivalCopula(
                margins=lifelines.WeibullAFTFitter(penalizer=0.1), method="mle"
            ),
            None,
            "ignore the margin's penalizer",
        ),
        (ClaytonSurvivalCopula(), ["age", "age"], "2 lists of columns"),
        (ClaytonSurvivalCopula(), [["age"], ["sex"]], "'sex', which X lacks"),
        (ClaytonSurvivalCopula(shared_margins=True), [[0], [0, 1]], "equally long"),
    ],
)
def test_bad_settings(study, copula, features, message):
    with pytest.raises(ValueError, match=message):
        CopulaRegressor(copula, features=features).fit(*study)


def test_reordered_outcomes_are_refused(study):
    X, y = study
    model = CopulaRegressor(ClaytonSurvivalCopula()).fit(X, y)
    with pytest.raises(ValueError, match="same order"):
        model.score(X, y.iloc[:, [2, 3, 0, 1]])


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_a_member_may_have_no_covariates(study, margins):
    X, y = study
    model = CopulaRegressor(FrankCopula(margins=margins), features=[[], ["age"]]).fit(
        X, y
    )
    assert [len(own) for own in model.coef_] == [0, 1]
    assert np.ptp(model.predict_survival(X, [30, 0])) == 0
    assert (model.summary()["se"] > 0).all()


def test_a_covariate_that_separates_the_events_is_reported():
    y = simulate(ClaytonSurvivalCopula, 100)
    with pytest.warns(ConvergenceWarning, match="separates the events"):
        model = CopulaRegressor(FrankCopula()).fit(y[:, [1]], y)
    assert not model.converged_
