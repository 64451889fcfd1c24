"""Standard errors where some clusters count for much more than others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy import stats

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, IndependenceCopula
from skcopula.datasets import load_retinopathy
from skcopula.diagnostics import likelihood_ratio_test, wald_test
from skcopula.exceptions import InferenceWarning

EFFECTIVE, COEFFICIENTS = "effective number of clusters", "number of coefficients"


def study(sizes, seed=0, theta=1.0):
    """Weibull lifetimes in days with a gamma frailty. Only `dose` has an effect."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    dose = rng.normal(size=len(cluster))
    frailty = rng.gamma(1 / theta, size=len(sizes))[cluster]
    hazard = np.log1p(rng.exponential(size=len(cluster)) / frailty) / theta
    life = 900 * (hazard * np.exp(-0.5 * dose)) ** (1 / 1.3)
    stop = rng.uniform(500, 4000, len(cluster))
    columns = {
        "cluster": cluster,
        "dose": dose,
        "age": rng.normal(size=len(sizes))[cluster],
        "arm": np.array(["a", "b"])[cluster % 2],
        "rare": cluster < 4,
    }
    return pd.DataFrame(columns).assign(time=np.minimum(life, stop), event=life <= stop)


def fit(records, formula, family=ClaytonSurvivalCopula, roles=None, **options):
    return ClusteredSurvivalModel(family(**options), formula, **roles or {}).fit(
        records
    )


def quantile_used(row):
    return (row["upper"] - row["estimate"]) / row["se"]


def test_a_rare_level_gets_the_jackknife_and_its_own_degrees_of_freedom():
    records = study([3] * 120).assign(rare=lambda d: 1 * d["rare"])
    model = fit(records, "rare + dose", margins="cox")
    table = model.summary()
    assert table.columns.name == "partial jackknife"
    # The difference of two means, of 4 and of 116 clusters, has about 4.3 in effect.
    assert (
        stats.t.ppf(0.975, 4) < quantile_used(table.loc["rare"]) < stats.t.ppf(0.975, 3)
    )
    assert quantile_used(table.loc["dose"]) == pytest.approx(1.96, abs=1e-3)
    assert wald_test(model)["p"].to_numpy() == pytest.approx(table["p"].dropna())
    columns = ["time", "event", "rare", "dose"]
    refits = [
        CoxPHFitter().fit(
            records.loc[records["cluster"] != i, columns], "time", "event"
        )
        for i in range(4)
    ]
    changes = [
        refit.params_["rare"] - table.loc["rare", "estimate"] for refit in refits
    ]
    assert np.linalg.norm(changes) < table.loc["rare", "se"]
    whole = model.summary(errors="jackknife")
    assert table["se"].to_numpy() == pytest.approx(whole["se"], rel=0.06)


@pytest.mark.parametrize("margins", ["cox", "weibull"])
def test_only_predictions_for_the_rare_level_are_widened(margins):
    records = study([3] * 120)
    model = fit(records, "rare", margins=margins)
    asked = records.iloc[[0, -1]]

    def reach(level):
        band = model.predict_survival_function(asked, [700.0], level=level)
        return np.ravel(np.log(np.log(band.lower) / np.log(band.estimate)))

    rare, common = reach(0.99) / reach(0.5)
    ratio = {df: stats.t.ppf(0.995, df) / stats.t.ppf(0.75, df) for df in (3, 6, 100)}
    assert ratio[6] < rare < ratio[3]
    assert common < ratio[100]


def test_the_choice_survives_the_order_of_records_and_their_removal():
    records = study([25] * 7 + [1] * 100 + [2] * 30)
    model = fit(records, "dose + arm")
    expected = model.summary()
    assert expected.columns.name == "partial jackknife"
    shuffled = fit(records.sample(frac=1, random_state=0), "dose + arm")
    pd.testing.assert_frame_equal(shuffled.summary(), expected, rtol=1e-3)
    shuffled.remove_data()
    again = pickle.loads(pickle.dumps(shuffled)).summary()
    pd.testing.assert_frame_equal(again, expected, rtol=1e-3)


def test_frequencies_count_as_copies():
    records = study([2] * 100).assign(count=lambda d: np.where(d["cluster"] % 3, 1, 2))
    twice = records[records["count"] == 2].assign(cluster=lambda d: d["cluster"] + 100)
    copied = fit(pd.concat([records, twice], ignore_index=True), "rare").summary()
    weighted = fit(records, "rare", roles={"weights": "count"}).summary()
    assert weighted.columns.name == "partial jackknife"
    pd.testing.assert_frame_equal(weighted, copied, rtol=1e-3)


def test_an_ordinary_study_keeps_the_sandwich():
    roles = {"time": "futime", "event": "status", "cluster": "id"}
    formula = "trt * type + bs(age, 5) + C(risk)"
    model = fit(load_retinopathy().frame, formula, roles=roles, margins="cox")
    assert model.summary().columns.name == "two-stage sandwich"
    assert model.check_assumptions().loc[[EFFECTIVE, COEFFICIENTS], "passed"].all()


def test_extreme_weights_are_counted_and_warned_of():
    records = study([2] * 200).assign(
        weight=lambda d: np.where(d["cluster"] < 2, 90, 1)
    )
    model = fit(records, "1", roles={"weights": "weight"}, weight_type="sampling")
    with pytest.warns(InferenceWarning, match="Fewer than 10 clusters.*Trim extreme"):
        model.summary()
    row = model.check_assumptions().loc[EFFECTIVE]
    assert not row["passed"]
    kish = (2 * 90**2 + 198) ** 2 / (2 * 90**4 + 198)
    assert row["effective_clusters"] == pytest.approx(kish)


def test_working_independence_never_trusts_its_hessian():
    records = study([5] * 150, theta=3.0)
    joint = fit(records, "arm", IndependenceCopula, method="mle")
    robust = fit(records, "arm", IndependenceCopula).summary()["se"]
    assert joint.summary()["se"].to_numpy() == pytest.approx(robust, rel=1e-3)
    assert (joint.summary(errors="hessian")["se"] < 0.9 * robust).all()


@pytest.mark.parametrize("term", ["arm", "rare"])
def test_the_corrected_likelihood_ratio_of_one_term_uses_its_design_effect(term):
    records = study([5] * 150, theta=3.0)
    records["time"] **= 1.3  # which makes the margin exponential
    small, large = (
        fit(records, formula, IndependenceCopula, margins="exponential", method="mle")
        for formula in ("dose", f"dose + {term}")
    )
    robust, naive = (large.summary(errors=e).iloc[-1] for e in ("auto", "hessian"))
    result = likelihood_ratio_test(small, large)
    assert result.method == "Rao-Scott"
    effect = (robust["se"] / naive["se"]) ** 2
    assert result.design_effect == pytest.approx(effect, rel=1e-3)
    assert result.pvalue == pytest.approx(robust["p"], abs=0.03)


@pytest.mark.slow
def test_the_corrected_likelihood_ratio_keeps_its_size():
    pvalues = []
    for seed in range(150):
        records = study([5] * 120, seed, theta=2.0)
        formulas = "dose", "dose + arm + age"
        fits = [fit(records, formula, IndependenceCopula) for formula in formulas]
        pvalues.append(likelihood_ratio_test(*fits).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.parametrize("kind", ["covariates", "factor"])
def test_many_coefficients_of_the_cluster_are_warned_of(kind):
    records = study([2] * 240).assign(
        site=lambda d: "s" + (d["cluster"] % 40).astype(str)
    )
    values = np.random.default_rng(1).normal(size=(240, 39))[records["cluster"]]
    noise = pd.DataFrame(values).add_prefix("z")
    formula = "site" if kind == "factor" else " + ".join(noise)
    with pytest.warns(InferenceWarning, match="39 coefficients.*towards independence"):
        model = fit(records.join(noise), formula)
    assert model.theta_ < fit(records, "1").theta_


def test_as_many_coefficients_of_the_members_of_large_clusters_do_no_harm():
    records = study([12] * 120)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(1440, 25))).add_prefix(
        "z"
    )
    model = fit(records.join(noise), " + ".join(["dose", *noise]))
    assert model.kendall_tau_ == pytest.approx(
        fit(records, "dose").kendall_tau_, abs=0.02
    )


def test_a_ruling_cluster_is_not_blamed_on_the_coefficients():
    model = fit(study([2000] + [2] * 200), "dose + age + arm")
    checks = model.check_assumptions()
    assert checks.loc[COEFFICIENTS, "passed"]
    assert not checks.loc[EFFECTIVE, "passed"]


@pytest.mark.parametrize(
    ("margins", "n_clusters", "formula"),
    [
        *[
            (margins, 150, "{}")
            for margins in (
                *("weibull", "exponential", "lognormal", "loglogistic"),
                *("gompertz", "spline", "piecewise", "cox"),
            )
        ],
        ("weibull", 25, "{}"),
        ("cox", 25, "{}"),
        ("weibull", 150, "{} + rare"),
    ],
)
def test_intervals_do_not_depend_on_a_covariates_origin(margins, n_clusters, formula):
    records = study([2] * n_clusters, theta=2.0)
    records["stamp"] = 1.7e9 + 1000 * records["age"]
    answers = []
    for column in ("age", "stamp"):
        roles = {"dependence": column} if n_clusters > 100 else {}
        model = fit(records, formula.format(column), roles=roles, margins=margins)
        asked = records.tail(4)
        bands = [
            model.predict_survival_function(asked, [600.0], level=0.95),
            model.predict_theta(asked, level=0.95),
        ]
        answers.append(np.concatenate([np.ravel(band) for band in bands]))
    # Near 0 the jackknife is linear in other parameters: a second-order difference.
    assert answers[1] == pytest.approx(
        answers[0], rel=2e-3 if n_clusters > 100 else 2e-2
    )
