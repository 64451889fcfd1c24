"""The beta-factor model's fit, against a likelihood that is written out here."""

import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    MarshallOlkinCopula,
    make_pairs,
)
from skcopula.datasets import load_uefa
from skcopula.exceptions import BoundaryWarning, InferenceWarning, NotAvailableError

# For tests that give Weibull lifetimes other margins on purpose.
misfits = pytest.mark.filterwarnings("ignore::skcopula.exceptions.MisfitWarning")


def study(n=150, seed=0, rate=0.4, sizes=(1, 5)):
    rng = np.random.default_rng(seed)
    size = rng.integers(*sizes, n)
    cluster = np.repeat(np.arange(n), size)
    x, site = rng.normal(size=len(cluster)), rng.integers(2, size=n)
    alone = (rng.exponential(size=len(x)) / np.exp(0.5 * x)) ** (1 / 1.5)
    together = (rng.exponential(size=n) / rate / np.exp(0.7 * site)) ** (1 / 1.2)
    life, end = np.minimum(alone, together[cluster]), rng.uniform(0.3, 3, len(x))
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end}).assign(
        cluster=cluster,
        member=np.arange(len(x)) - np.repeat(size.cumsum() - size, size),
        x=x,
        site=site[cluster],
        stratum=rng.integers(2, size=len(x)),
        shift=rng.normal(0, 0.3, len(x)),
        weight=rng.integers(1, 4, n)[cluster],
        entry=np.minimum(life, end) * rng.uniform(0, 0.5, len(x)),
    )


def model(formula="x", dependence="site", copula=None, **roles):
    shocks = MarshallOlkinCopula(symmetric=False, **copula or {})
    return ClusteredSurvivalModel(shocks, formula, dependence=dependence, **roles)


def by_risk_sets(rows, rate_of, shape_of, common_rate, common_shape, late=False):
    """A cluster's log-likelihood, by walking through its times in order."""
    total, now = 0.0, max(row.entry for row in rows) if late else 0.0
    total += common_rate * now**common_shape
    for row in rows:
        start = row.entry if late else 0.0
        total -= rate_of(row) * (row.time ** shape_of(row) - start ** shape_of(row))
    before = 0.0
    for now in sorted({row.time for row in rows}):
        total -= common_rate * (now**common_shape - before**common_shape)
        before, at_risk = now, [row for row in rows if row.time >= now]
        hazards = [
            rate_of(row) * shape_of(row) * now ** (shape_of(row) - 1)
            for row in at_risk
            if row.event and row.time == now
        ]
        shock = common_rate * common_shape * now ** (common_shape - 1)
        if len(hazards) < len(at_risk):
            total += sum(map(math.log, hazards))
        else:
            total += math.log(shock + (hazards[0] if len(hazards) == 1 else 0.0))
    return total


def clusters_of(records):
    rows = list(records.itertuples())
    return [[r for r in rows if r.cluster == c] for c in records["cluster"].unique()]


def reference(clusters, point):
    intercept, site, log_common_shape, log_scale, log_shape, beta = point
    shape = math.exp(log_shape)
    return np.array(
        [
            by_risk_sets(
                rows,
                lambda row: math.exp(beta * row.x - shape * log_scale),
                lambda row: shape,
                math.exp(intercept + site * rows[0].site),
                math.exp(log_common_shape),
            )
            for rows in clusters
        ]
    )


@pytest.fixture(scope="module")
def records():
    records = study()
    # Two of three tie while the third lives on, and a tie stands beside a censoring.
    odd = records.iloc[[0] * 6].assign(
        cluster=[900] * 3 + [901] * 3,
        member=[0, 1, 2] * 2,
        time=[0.5, 0.5, 0.9, 0.7, 0.7, 0.7],
        event=[True] * 5 + [False],
        entry=0.1,
    )
    return pd.concat([records, odd], ignore_index=True)


@pytest.fixture(scope="module")
def fitted(records):
    return model().fit(records)


def test_estimates_and_errors_are_those_of_an_independent_likelihood(records, fitted):
    clusters = clusters_of(records)
    best = minimize(lambda at: -reference(clusters, at).sum(), np.zeros(6), tol=1e-6)
    table, logged = fitted.summary(), np.array([0, 0, 1, 1, 1, 0], dtype=bool)
    point = table["estimate"].to_numpy()[:6].copy()
    point[logged] = np.log(point[logged])
    assert point == pytest.approx(best.x, abs=1e-4)
    assert fitted.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert fitted.aic_ == pytest.approx(12 + 2 * best.fun)
    assert fitted.score_samples(records).to_numpy() == pytest.approx(
        reference(clusters, point)
    )
    assert fitted.dependence_coef_.to_dict() == pytest.approx(
        {"Intercept": point[0], "site": point[1]}
    )
    assert fitted.coef_["x"] == pytest.approx(point[5])

    def gradient(function, at):
        steps = 1e-4 * np.eye(6)
        return np.array([function(at + h) - function(at - h) for h in steps]) / 2e-4

    def scores(at):
        return gradient(lambda near: reference(clusters, near), at)

    def beta_logit(at):
        time = np.exp(np.log(records["time"][records["event"]]).mean())
        shapes = np.exp(at[[2, 4]])
        common = np.exp(at[0] + at[1] * records["site"]).sum()
        alone = np.exp(at[5] * records["x"] - shapes[1] * at[3]).sum()
        hazards = [common, alone] * shapes * time**shapes
        return np.log(hazards[0] / hazards[1])

    inverse = np.linalg.inv(-gradient(lambda at: scores(at).sum(axis=1), point))
    influence, slope = inverse @ scores(point), gradient(beta_logit, point)
    assert fitted.beta_factor_ == pytest.approx(expit(beta_logit(point)))
    for errors, V in (("hessian", inverse), ("sandwich", influence @ influence.T)):
        table = fitted.summary(errors=errors)
        se = np.sqrt(V.diagonal()) * np.where(logged, np.exp(point), 1.0)
        assert table["se"].to_numpy()[:6] == pytest.approx(se, rel=1e-4)
        reach = 1.959964 * np.sqrt(slope @ V @ slope) * np.array([-1, 1])
        assert table.loc["beta_factor", ["lower", "upper"]].tolist() == pytest.approx(
            expit(logit(fitted.beta_factor_) + reach), rel=1e-4
        )


def test_members_strata_offsets_weights_and_entry_together(records):
    records = records[records["member"] < 3]
    roles = {"member": "member", "strata": "stratum", "weights": "weight"}
    fit = model("x + offset(shift)", entry="entry", truncation="cluster", **roles)
    found = fit.fit(records).summary()["estimate"].drop("beta_factor")
    clusters = clusters_of(records)

    def total(at):
        def shape_of(row):
            return at[f"rho_[{row.stratum}][{row.member}]"]

        def rate_of(row):
            scale = at[f"lambda_[{row.stratum}][{row.member}]"]
            risk = math.exp(at[f"x[{row.member}]"] * row.x + row.shift)
            return risk / scale ** shape_of(row)

        return sum(
            rows[0].weight
            * by_risk_sets(
                rows,
                rate_of,
                shape_of,
                math.exp(at["theta:Intercept"] + at["theta:site"] * rows[0].site),
                at["rho_[common shock]"],
                late=True,
            )
            for rows in clusters
        )

    found = found.to_dict()
    assert fit.log_likelihood_ == pytest.approx(total(found))
    for name, value in found.items():
        above, below = (total(found | {name: value + h}) for h in (1e-5, -1e-5))
        assert (above - below) / 2e-5 == pytest.approx(0, abs=1e-3), name


def test_frequencies_are_copies_and_sampling_weights_have_no_scale(records):
    copies = pd.concat(
        records[records["weight"] > k].assign(cluster=lambda t, k=k: t.cluster * 3 + k)
        for k in range(3)
    )
    weighted = model(weights="weight").fit(records).summary()
    pd.testing.assert_frame_equal(weighted, model().fit(copies).summary(), rtol=1e-4)
    sampled = model(copula={"weight_type": "sampling"}, weights="weight")
    first = sampled.fit(records).summary()
    second = sampled.fit(records.assign(weight=records["weight"] / 1e4)).summary()
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)
    assert first.columns.name == "sandwich"


def test_the_unit_of_time_and_episodes_change_nothing(records, fitted):
    rows = ["x", "theta:site", "rho_[common shock]", "beta_factor"]
    expected = fitted.summary().loc[rows]
    seconds = model().fit(records.assign(time=records["time"] * 3e7))
    pd.testing.assert_frame_equal(seconds.summary().loc[rows], expected, rtol=1e-4)
    whole = records.assign(subject=records.index, entry=0.0)
    early = whole.assign(time=whole["time"] / 2, event=False)
    halves = pd.concat([early, whole.assign(entry=early["time"])])
    split = model(entry="entry", subject="subject").fit(halves)
    pd.testing.assert_frame_equal(split.summary().loc[rows], expected, rtol=1e-4)


@misfits
def test_a_covariate_path_against_piecewise_exposure(records):
    whole = records.assign(subject=records.index, entry=0.0)
    early = whole.assign(time=whole["time"] / 2, event=False, x=whole["shift"])
    halves = pd.concat([early, whole.assign(entry=early["time"])])
    options = {"copula": {"margins": "exponential"}, "subject": "subject"}
    fit = model(entry="entry", **options).fit(halves)
    rate, beta = 1 / fit.summary().loc["lambda_", "estimate"], fit.coef_["x"]
    common = np.exp(fit.dependence_coef_.cumsum().to_numpy())
    expected = sum(
        by_risk_sets(
            rows,
            lambda row: rate * math.exp(beta * row.x),
            lambda row: 1.0,
            common[rows[0].site],
            1.0,
        )
        for rows in clusters_of(records)
    )
    gaps = np.exp(beta * records["x"]) - np.exp(beta * records["shift"])
    expected += rate * gaps @ records["time"] / 2
    assert fit.log_likelihood_ == pytest.approx(expected)


def test_the_released_pair_is_the_special_case():
    X = load_uefa().data
    pair = MarshallOlkinCopula(symmetric=False, margins="exponential").fit(X)
    shocks = MarshallOlkinCopula(symmetric=False, margins=["exponential"] * 3).fit(X)
    assert shocks.log_likelihood_ == pytest.approx(pair.log_likelihood_)
    assert shocks.aic_ == pytest.approx(pair.aic_)
    assert pair.beta_factor_ == pair.theta_
    assert shocks.beta_factor_ == pytest.approx(pair.theta_, rel=1e-6)
    se = shocks.summary().loc["beta_factor", "se"]
    assert se == pytest.approx(pair.summary().loc["theta", "se"], rel=1e-4)


def test_wide_tables_of_three_members_agree_with_long_ones():
    records = study(sizes=(3, 4))
    time, event, x = (
        records[c].to_numpy().reshape(-1, 3) for c in ("time", "event", "x")
    )
    y, copula = make_pairs(time, event), MarshallOlkinCopula(symmetric=False)
    plain = model("1", "1", member="member").fit(records)
    assert copula.fit(y).log_likelihood_ == pytest.approx(plain.log_likelihood_)
    X = np.column_stack([x, records["site"][::3]])
    copula = MarshallOlkinCopula(symmetric=False, shared_margins=True)
    wide = CopulaRegressor(copula, features=[[0], [1], [2]], dependence_features=[3])
    wide, long = wide.fit(X, y), model().fit(records)
    assert wide.coef_ == pytest.approx(long.coef_.to_numpy(), rel=1e-5)
    assert wide.dependence_coef_ == pytest.approx(long.dependence_coef_, rel=1e-5)
    assert wide.score(X, y) == pytest.approx(long.score(records))
    X[1, 2] = np.nan
    expected = long.predict_beta_factor(records.drop(5)).to_numpy()
    assert wide.predict_beta_factor(X) == pytest.approx(expected, rel=1e-5)


def test_the_beta_factor_of_a_cluster(records, fitted):
    at = fitted.summary()["estimate"]
    new = pd.DataFrame({"cluster": ["b", "b"], "x": [0.0, 1.0], "site": 1})
    shape = at["rho_[common shock]"]
    common = np.exp(at["theta:Intercept"] + at["theta:site"]) * shape * 2 ** (shape - 1)
    alone = np.exp(at["x"] * new["x"]).mean() * at["rho_"] / 2
    alone *= (2 / at["lambda_"]) ** at["rho_"]
    found = fitted.predict_beta_factor(new, 2)
    assert found.to_dict() == pytest.approx({"b": common / (common + alone)})
    lone = fitted.predict_beta_factor(new.set_index(pd.Index([7, 3]))[["x", "site"]])
    assert lone[3] == pytest.approx(fitted.predict_beta_factor(new[1:])["b"])
    plain = model("1", "1").fit(records)
    expected = plain.summary().loc["beta_factor", ["estimate", "lower", "upper"]]
    found = np.ravel(plain.predict_beta_factor(new, level=0.95))
    assert found == pytest.approx(expected.to_numpy(), rel=1e-4)
    with pytest.raises(ValueError, match="not a positive number"):
        fitted.predict_beta_factor(new, 0)
    for name in ("theta_", "kendall_tau_", "predict_theta", "margins_"):
        with pytest.raises(NotAvailableError, match="shock"):
            getattr(fitted, name)
    other = ClusteredSurvivalModel(ClaytonSurvivalCopula(1.0)).fit(records)
    assert not hasattr(other, "beta_factor_")
    assert not hasattr(other, "predict_beta_factor")


def test_a_formula_without_an_intercept(records, fitted):
    by_site = model(dependence="0 + C(site)").fit(records).dependence_coef_
    assert by_site.to_numpy() == pytest.approx(fitted.dependence_coef_.cumsum(), 1e-5)
    with pytest.raises(ValueError, match="no intercept"):
        model(dependence="0 + weight").fit(records)


@misfits
def test_no_tie_is_a_boundary():
    records = study(rate=1e-9)
    with pytest.warns(BoundaryWarning, match="no cluster ends in a tie"):
        fit = model(copula={"margins": "exponential"}).fit(records)
    with pytest.warns(BoundaryWarning):
        table = fit.summary()
    assert fit.beta_factor_ == table.loc["beta_factor", "lower"] == 0
    # The rule of three, over the time in which two members are at risk.
    second = records.sort_values("time").groupby("cluster")["time"].nth(-2)
    upper = np.exp(table.loc["theta:Intercept", "upper"])
    assert upper == pytest.approx(-np.log(0.05) / second.sum())
    assert 0 < table.loc["beta_factor", "upper"] < 0.05
    assert np.isfinite(table.loc["x", "se"])


def test_a_lone_tie_has_the_hessian_and_no_jackknife():
    records = study(25, rate=1e-9, sizes=(2, 3))
    records.loc[[0, 1], ["time", "event"]] = 0.5, True
    fit = model(dependence="1", copula={"margins": "exponential"}).fit(records)
    assert fit.summary()["se"].notna().all()
    with pytest.warns(InferenceWarning, match="'beta_factor'] are NaN"):
        assert np.isfinite(fit.summary(errors="jackknife").loc["x", "se"])


def test_a_level_without_ties_is_separation(records, fitted):
    calm = study(60, 1, rate=1e-9).assign(site=2, cluster=lambda t: t.cluster + 1000)
    with pytest.warns(BoundaryWarning, match=r"\['theta:C\(site\)\[T.2\]'\] have no"):
        fit = model(dependence="C(site)").fit(pd.concat([records, calm]))
    with pytest.warns(InferenceWarning, match="no maximum"):
        table = fit.summary()
    assert table.index[table["se"].isna()].tolist() == ["theta:C(site)[T.2]"]
    assert not fit.converged_
    assert fit.predict_beta_factor(calm).max() < 1e-6


def test_a_level_whose_failures_the_common_shock_explains(records):
    rare = records.iloc[[0] * 8].assign(cluster=np.arange(8) + 1000, time=2.0)
    rare = rare.assign(event=np.arange(8) == 0, group=1)
    with pytest.warns(ConvergenceWarning, match=r"own shock.*\['group'\] separates"):
        fit = model("x + group").fit(pd.concat([records.assign(group=0), rare]))
    with pytest.warns(InferenceWarning, match="no maximum"):
        se = fit.summary()["se"]
    assert se.index[se.isna()].tolist() == ["group"]


def test_coarse_times_warn_of_chance_ties():
    records = study(400, rate=0.1, sizes=(2, 3))
    model().fit(records.assign(time=np.ceil(records["time"] * 365)))
    with pytest.warns(InferenceWarning, match="steps of 1, so about .* are chance"):
        model().fit(records.assign(time=np.ceil(records["time"] * 8)))


def test_shocks_that_a_censoring_in_the_same_step_hides():
    records = study(200, rate=1.0, sizes=(2, 3))
    records["time"] = np.ceil(records["time"] * 365)
    failed = records[records["event"]]
    tied = failed[failed.duplicated(["cluster", "time"])]
    third = tied[::2].assign(event=False)
    with pytest.warns(InferenceWarning, match="shocks are missed") as heard:
        model().fit(pd.concat([records, third]))
    # Each counts by its chance of being a shock, which is a little under 1.
    missed = re.search(r"(\d+) shocks are missed", str(heard[0].message))[1]
    assert 0.95 * len(third) <= int(missed) <= len(third)


def test_shocks_to_part_of_a_cluster_are_no_chance():
    pairs = study(200, sizes=(2, 3))
    model().fit(pairs)
    with pytest.warns(InferenceWarning, match="only part of a cluster"):
        model(dependence="1").fit(pairs.assign(cluster=pairs["cluster"] // 2))
    crowded = study(60, sizes=(30, 31))
    fit = model().fit(crowded.assign(time=np.ceil(crowded["time"] * 365)))
    assert fit.converged_


def test_replacements_after_a_tie_are_noticed(records):
    spare = records[records["cluster"] == 900].tail(1).assign(entry=0.6)
    replaced = pd.concat([records.drop(spare.index), spare])
    late = model(entry="entry", truncation="cluster")
    with pytest.warns(InferenceWarning, match="In 1 of the clusters, a member enters"):
        late.fit(replaced)
    late.fit(pd.concat([records.drop(spare.index), spare.assign(cluster=902)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": {"margins": "cox"}}, "margins='spline'"),
        ({"copula": {"margins": WeibullAFTFitter(penalizer=0.1)}}, "penalizer=0"),
        ({"copula": {"margins": ["weibull", "lognormal"]}}, "the common shock's"),
        ({"copula": {"method": "ifm"}}, "Leave method"),
        ({"entry": "entry", "truncation": "member"}, "truncation='member'"),
        ({"time": ("entry", "time"), "event": None}, "exact times"),
    ],
)
def test_refusals(records, options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(records)


@pytest.mark.parametrize(
    "margins", ["spline", "gompertz", ["lognormal", "piecewise:2"]]
)
@misfits
def test_other_margins_can_be_shocks(records, fitted, margins):
    table = model(copula={"margins": margins}).fit(records).summary()
    expected = fitted.summary().loc["theta:site"]
    assert table["se"].notna().all()
    found = table.loc["theta:site", "estimate"]
    assert found == pytest.approx(expected["estimate"], abs=expected["se"])


def test_a_stored_model_without_data(records, fitted):
    stored = pickle.loads(pickle.dumps(model().fit(records).remove_data()))
    pd.testing.assert_frame_equal(stored.summary(0.7), fitted.summary(0.7))
    found, expected = (
        fit.predict_beta_factor(records[:9], level=0.9) for fit in (stored, fitted)
    )
    assert np.array(found) == pytest.approx(np.array(expected))
