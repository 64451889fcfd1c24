"""truncation="member": margins alone, then theta by the pairs within clusters."""

import pickle
import runpy
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from support import ROOT, allowing_own_warnings

import skcopula
from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    FrankCopula,
    GaussianCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    StudentCopula,
)
from skcopula._inference.fit.pairs import pairs_of
from skcopula._inference.uncertainty.sandwich import cluster_influence
from skcopula.diagnostics import independence_test, likelihood_ratio_test
from skcopula.exceptions import InferenceWarning, PseudoLikelihoodWarning
from skcopula.plotting import plot_profile_likelihood

BENCHMARK = ROOT / "examples" / "benchmarks" / "coverage_truncation.py"
draw_study = runpy.run_path(str(BENCHMARK))["draw_study"]
ROW = "kind of truncation"


def study(n_clusters, size, seed=0):
    records = draw_study(n_clusters, size, np.random.default_rng(seed))
    return records.assign(role=records.index % size).reset_index(drop=True)


def model_of(copula=None, formula="dose + arm", truncation="member", **roles):
    copula = copula or ClaytonSurvivalCopula()
    return ClusteredSurvivalModel(
        copula, formula, entry="entry", truncation=truncation, **roles
    )


def fit(records, *args, **roles):
    with allowing_own_warnings():
        return model_of(*args, **roles).fit(records)


def summary(model, **options):
    with allowing_own_warnings():
        return model.summary(**options)


def clayton_pairs(theta, records, scale, shape, coefficients):
    """The pairwise log-likelihood under Weibull margins, written out."""
    risk = np.exp(records[["dose", "arm"]].to_numpy() @ coefficients)
    time, event = records["time"].to_numpy(), records["event"].to_numpy(float)
    at_exit = risk * (time / scale) ** shape
    at_entry = risk * (records["entry"].to_numpy() / scale) ** shape
    groups = records.groupby("cluster").indices.values()
    pairs = np.array([pair for group in groups for pair in combinations(group, 2)])
    events = event[pairs].sum(axis=1)
    of_events = event * (theta * at_exit + np.log(shape * at_exit / time))
    total = of_events[pairs].sum() + np.log1p(theta) * np.sum(events == 2)
    total -= (1 / theta + events) @ np.log(np.exp(theta * at_exit)[pairs].sum(1) - 1)
    return total + np.log(np.exp(theta * at_entry)[pairs].sum(1) - 1).sum() / theta


def test_the_fit_maximises_the_pairwise_likelihood_at_independent_margins():
    records = study(150, 5)
    model, alone = fit(records), fit(records, IndependenceCopula())
    table, names = summary(model), ["lambda_", "rho_", "dose", "arm"]
    columns = ["estimate", "se"]
    expected = summary(alone).loc[names, columns]
    np.testing.assert_allclose(table.loc[names, columns], expected, rtol=1e-5)
    scale, shape, *coefficients = table.loc[names, "estimate"]
    best = minimize_scalar(
        lambda theta: -clayton_pairs(theta, records, scale, shape, coefficients),
        bounds=(0.1, 5),
        options={"xatol": 1e-8},
        method="bounded",
    )
    assert model.theta_ == pytest.approx(best.x, rel=1e-5)
    assert model.log_likelihood_ == pytest.approx(-best.fun, rel=1e-9)
    with pytest.warns(PseudoLikelihoodWarning, match="pairwise"):
        score = model.score(records)
    assert score * records["cluster"].nunique() == pytest.approx(-best.fun, rel=1e-9)


@pytest.mark.parametrize(
    ("copula", "size", "roles"),
    [
        (ClaytonSurvivalCopula(), 40, {}),
        (ClaytonSurvivalCopula(margins="cox"), 4, {"dependence": "arm"}),
        (FrankCopula(margins="cox"), 40, {"strata": "side"}),
        pytest.param(
            GaussianCopula(), 6, {"subcluster": "side"}, marks=pytest.mark.slow
        ),
        (GumbelHougaardCopula(rotation=180), 2, {"member": "role"}),
    ],
)
def test_a_clusters_influence_is_the_effect_of_its_weight(copula, size, roles):
    records = study(max(600 // size, 25), size)
    records["side"] = np.where(records["role"] % 2, "left", "right")
    result = fit(records, copula, **roles)._result
    outcomes, cluster = result.outcomes, result.outcomes.sizes.argmax()
    step = 1e-3 * (np.arange(outcomes.n_clusters) == cluster)
    above, below = (
        result.specification.fit(replace(outcomes, weight=weight)).parameters().linked
        for weight in (1 + step, 1 - step)
    )
    influence = cluster_influence(result)[:, cluster]
    known = ~np.isnan(influence)  # an estimate on the boundary has none
    assert known[0]
    slope = (above - below) / 2e-3
    np.testing.assert_allclose(influence[known], slope[known], rtol=0.02, atol=1e-4)


@pytest.mark.slow
def test_thinned_pairs_are_few_and_stand_for_all():
    records = study(40, 100)
    model = fit(records)
    pairs, sizes = pairs_of(model._result.outcomes), model._result.outcomes.sizes
    assert len(pairs.cluster) <= 10 * len(records)
    ones = np.ones(len(pairs.cluster))
    np.testing.assert_allclose(pairs.sum_by_cluster(ones), sizes * (sizes - 1) / 2)
    assert len(np.unique(pairs.records.reshape(-1, 2), axis=0)) == len(ones)
    scale, shape, *coefficients = model._result.model.margins.parameters().values
    of_all = minimize_scalar(
        lambda theta: -clayton_pairs(theta, records, scale, shape, coefficients),
        bounds=(0.1, 5),
        method="bounded",
    )
    assert model.theta_ == pytest.approx(of_all.x, rel=0.03)


def test_thinning_ignores_the_order_the_labels_and_the_unit_and_weights_are_copies():
    records = study(20, 50)
    records = records.assign(
        time=np.ceil(records["time"]), entry=np.floor(records["entry"])
    )
    records["copies"] = 1 + records["cluster"] % 2
    again = records[records["copies"] == 2].assign(cluster=lambda d: -d["cluster"])
    other = pd.concat([records, again]).sample(frac=1, random_state=0)
    other[["entry", "time"]] *= 365.25
    first = summary(fit(records, weights="copies"), errors="sandwich")
    second = summary(fit(other), errors="sandwich")
    cells = ["theta", "dose", "arm"], ["estimate", "se"]
    np.testing.assert_allclose(first.loc[cells], second.loc[cells], rtol=1e-6)


def test_large_clusters_keep_theta_in_their_own_range():
    records = study(100, 4)
    # Members of a cluster come from opposite ends of the order of their times.
    rank = records["time"].rank(method="first").to_numpy(int) - 1
    model = fit(records.assign(cluster=rank % 60), FrankCopula())
    row = summary(model).loc["theta"]
    assert row["estimate"] == row["lower"] == 0
    assert 0 < row["upper"] < 1


def test_without_delayed_entry_it_is_the_ordinary_fit():
    records = study(100, 4).assign(entry=0.0)
    model, ordinary = fit(records), fit(records, truncation=None)
    assert (model.theta_, model.aic_) == (ordinary.theta_, ordinary.aic_)


@pytest.mark.parametrize(
    ("copula", "roles"),
    [
        (StudentCopula(), {}),
        (GaussianCopula(structure="unstructured"), {"member": "role"}),
        (ClaytonSurvivalCopula(margins="spline"), {"time": ("lower", "upper")}),
        (ClaytonSurvivalCopula(margins="kaplan-meier"), {"formula": "1"}),
        (ClaytonSurvivalCopula(theta=1.0), {}),
    ],
)
def test_other_models_find_the_true_tau(copula, roles):
    records = study(600, 2)
    records["lower"] = np.where(
        records["event"],
        records[["entry"]].join(records["time"] // 1).max(axis=1),
        records["time"],
    )
    records["upper"] = np.where(records["event"], records["time"] // 1 + 1, np.inf)
    if "time" in roles:
        roles = roles | {"event": None}
    row = summary(fit(records, copula, **roles)).filter(like="kendall", axis=0).iloc[0]
    assert abs(row["estimate"] - 1 / 3) <= 3.5 * np.nan_to_num(row["se"], nan=1e-9)


@pytest.mark.slow
def test_resampling_predictions_and_pickles():
    records = study(60, 5)
    model = fit(records, ClaytonSurvivalCopula(margins="cox"))
    table, first = summary(model, errors="sandwich"), records.head(2)
    jackknife = summary(model, errors="jackknife")
    np.testing.assert_allclose(jackknife["se"], table["se"], rtol=0.3)
    with allowing_own_warnings():
        curves = model.predict_survival_function(first, [5, 10], level=0.95)
        skcopula.bootstrap(model, records, n_resamples=5, random_state=0)
        test = independence_test(model, records, n_resamples=19, random_state=0)
    assert (test.method, test.pvalue) == ("bootstrap", 0.05)
    restored = pickle.loads(pickle.dumps(model))
    with allowing_own_warnings():
        again = restored.predict_survival_function(first, [5, 10], level=0.95)
    with pytest.warns(PseudoLikelihoodWarning):
        assert restored.score(records) == model.score(records)
    np.testing.assert_allclose(again, curves)
    default = summary(model)
    pd.testing.assert_frame_equal(summary(restored.remove_data()), default)


def test_what_needs_a_whole_likelihood_is_refused():
    records = study(100, 3)
    model = fit(records)
    for request in (
        lambda: model.aic_,
        lambda: plot_profile_likelihood(model),
        lambda: likelihood_ratio_test(fit(records, formula="dose"), model),
    ):
        with pytest.raises((ValueError, AttributeError), match="pair"):
            request()
    with pytest.raises(ValueError, match="errors='hessian'"):
        model.summary(errors="hessian")


@pytest.mark.parametrize(
    ("copula", "roles", "words"),
    [
        (ClaytonSurvivalCopula(method="mle"), {}, "Leave method at 'auto'"),
        (GaussianCopula(structure="unstructured"), {"member": "role"}, "exchangeable"),
        (skcopula.MarshallOlkinCopula(), {"formula": "1"}, "smooth family"),
        (ClaytonSurvivalCopula(margins="cox"), {"truncation": None}, "='member'"),
        (ClaytonSurvivalCopula(method="ifm"), {"truncation": "cluster"}, "='member'"),
    ],
)
def test_refusals(copula, roles, words):
    with pytest.raises(ValueError, match=words):
        fit(study(50, 3 if roles.get("member") else 2), copula, **roles)


def test_an_open_choice_that_matters_warns():
    records = study(150, 6)
    with pytest.warns(InferenceWarning, match="would move .* truncation='member'"):
        model = model_of(truncation=None).fit(records)
    assert not model.check_assumptions().loc[ROW, "passed"]


@pytest.mark.parametrize("case", ["stated", "complete", "together", "early", "alone"])
def test_a_choice_that_is_made_or_does_not_matter_is_quiet(case):
    records, options = study(300, 2), {"truncation": None}
    clusters = records.groupby("cluster")["entry"]
    if case == "stated":
        options["truncation"] = "cluster"
    elif case == "complete":
        records = records[clusters.transform("size") == 2]
    elif case == "together":
        records["entry"] = clusters.transform("min")
    elif case == "early":
        records["entry"] /= 100
    else:
        options["copula"] = IndependenceCopula()
    with allowing_own_warnings():
        table = model_of(**options).fit(records).check_assumptions()
    assert "one by one," not in table.loc[ROW, "finding"]
    assert "stopped" not in table.loc[ROW, "finding"]


def test_a_curve_that_ends_before_others_enter_is_refused():
    records = study(100, 3).assign(entry=lambda d: d["entry"] + 2)
    records["time"] += 2
    records.loc[0, ["entry", "time", "event"]] = 0.5, 1.0, True
    with pytest.raises(ValueError, match="falls to 0"):
        fit(records, ClaytonSurvivalCopula(margins="kaplan-meier"), "1")
    for remedy in "weibull", "gompertz":
        assert fit(records, ClaytonSurvivalCopula(margins=remedy), "1").theta_ > 0


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_weights_by_record_act_as_copies_within_the_cluster(margins):
    records = study(25, 4).assign(copies=lambda d: 1 + d["role"] % 3)
    # Efron's rule would tell tied copies from one heavy record.
    if margins == "cox":
        records["copies"] = records["copies"].where(~records["event"], 1)
    copied = records.loc[records.index.repeat(records["copies"])]
    copula = IndependenceCopula(margins=margins, weight_type="sampling")
    weighted = fit(records, copula, truncation=None, weights="copies")
    plain = fit(copied, copula, truncation=None)
    assert weighted._result.counts.events == records["event"].sum()
    for errors in "sandwich", "jackknife":
        tables = (summary(model, errors=errors) for model in (weighted, plain))
        np.testing.assert_allclose(*(t[["estimate", "se"]] for t in tables), rtol=1e-5)
    with pytest.raises(ValueError, match="within a cluster"):
        fit(records, ClaytonSurvivalCopula(weight_type="sampling"), weights="copies")


def test_several_records_of_a_named_member_get_robust_errors():
    records = study(200, 8).assign(side=lambda d: np.where(d["role"] % 2, "a", "b"))
    for column in "entry", "time":  # a member's records may not overlap
        records[column] += 40 * (records["role"] // 2)
    table = summary(fit(records, IndependenceCopula(), "1", None, member="side"))
    alone = fit(records[records["side"] == "a"], IndependenceCopula(), "1", None)
    expected = summary(alone, errors="sandwich").loc["lambda_", "se"]
    assert table.loc["lambda_[a]", "se"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "copula", [skcopula.MarshallOlkinCopula, skcopula.NTRLevyCopula]
)
def test_models_without_an_offset_refuse_it(copula):
    with pytest.raises(ValueError, match="an offset"):
        fit(study(50, 2), copula(), "offset(dose)", "cluster", member="role")
