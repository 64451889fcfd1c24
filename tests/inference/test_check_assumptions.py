"""check_assumptions finds each fault on every kind of data, and its remedies work."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from assumption_studies import KINDS, observed, study
from lifelines import CoxPHFitter, WeibullAFTFitter
from matplotlib.figure import Figure
from scipy import stats

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    GumbelHougaardCopula,
    IndependenceCopula,
    MarshallOlkinCopula,
    NTRLevyCopula,
    make_ifm_pipeline,
)
from skcopula._inference.checks.residuals import residuals_of
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import MisfitWarning
from skcopula.plotting import plot_martingale_residuals

MARGINS, AGE, HAZARDS = "form of the margins", "form of age", "proportional hazards"
EYES = load_retinopathy()


def curved(z):
    return 0.6 * z**2


def cured(hazard, records):
    return -2 * np.log(np.maximum(1 - hazard / 0.8, 1e-300))


def crossing(hazard, records):
    return 5 * hazard ** np.where(records["treated"], 1 / 0.7, 1 / 2.5)


def fit(records, kind="right-censored", formula="age + treated", **options):
    observe, roles, settings = KINDS[kind]
    copula = ClaytonSurvivalCopula(**settings, **options)
    return ClusteredSurvivalModel(copula, formula, **roles).fit(observe(records))


def failed(model):
    passed = model.check_assumptions()["passed"]
    return passed.index[~passed.fillna(True)].tolist()


def assert_tau(model, truth=1 / 3):
    row = model.summary().loc["kendall_tau"]
    assert abs(row["estimate"] - truth) < 3.5 * row["se"]


def assert_is_whole(table):
    assert table["passed"].dtype == "boolean"
    assert [*table.columns[:3]] == ["passed", "finding", "remedy"]
    assert table.index.is_unique
    assert {MARGINS, HAZARDS, "rounding", "kind of truncation"} <= {*table.index}
    assert table["finding"][~table["passed"].fillna(False)].all()
    assert not table["finding"].str.contains("stopped with").any()


@pytest.mark.parametrize("margins", ["weibull", "piecewise", "spline"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_study_passes_on_every_kind_of_data(kind, margins):
    records = study(0, [2] * 200, life=lambda hazard, records: 5 * hazard)
    table = fit(records, kind, margins=margins).check_assumptions()
    assert_is_whole(table)
    assert table.loc[[MARGINS, AGE, HAZARDS], "passed"].tolist() == [True] * 3


@pytest.mark.parametrize(
    ("fault", "row", "words"),
    [
        ({"life": cured}, MARGINS, "depart from the margin"),
        ({"effect": curved}, AGE, r"'age'.*bs\(age, df=5\)"),
        ({"life": crossing}, HAZARDS, "'treated'.*proportional hazards"),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_found_on_every_kind_of_data(kind, fault, row, words):
    model = fit(study(1, [2] * 500, **fault), kind)
    assert_is_whole(model.check_assumptions())
    blamed = {*failed(model)} & {AGE, HAZARDS, row}
    assert blamed == {row}
    with pytest.warns() as caught:
        model.summary()
    misfits = [str(w.message) for w in caught if w.category is MisfitWarning]
    assert any(re.search(words, message) for message in misfits)


@pytest.mark.parametrize(
    "margins",
    ["weibull", "cox", pytest.param(WeibullAFTFitter(), marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("shared_age", [False, True])
def test_the_spline_that_is_advised_mends_tau(shared_age, margins):
    records = study(2, [1, 2, 5] * 150, effect=curved, shared_age=shared_age)
    row = fit(records, margins=margins).check_assumptions().loc[AGE]
    assert (row["tau_shift"] < 0) == shared_age
    term = re.search(r"bs\(.*?\)", row["remedy"])[0]
    if isinstance(margins, str):
        mended = fit(records, formula=f"{term} + treated", margins=margins)
        assert failed(mended) == []
        assert mended.check_assumptions().loc[f"form of {term}", "passed"] is pd.NA
        assert_tau(mended)


def test_a_covariate_of_few_values_is_advised_to_be_a_factor():
    records = study(3, [2] * 500, effect=lambda z: np.abs(np.clip(z.round(), -1, 1)))
    records["dose"] = np.clip(((records["age"] - 60) / 10).round(), -1, 1)
    table = fit(records, formula="dose + treated").check_assumptions()
    assert "C(dose)" in table.loc["form of dose", "remedy"]
    assert_tau(fit(records, formula="C(dose) + treated"))


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_the_strata_that_are_advised_mend_tau(margins):
    records = study(4, [2] * 1500, life=crossing)
    table = fit(records, margins=margins).check_assumptions()
    assert "strata=" in table.loc[HAZARDS, "remedy"]
    copula = ClaytonSurvivalCopula(margins=margins)
    assert_tau(ClusteredSurvivalModel(copula, "age", strata="treated").fit(records))


def test_margins_are_checked_where_no_theta_is_estimated():
    model = ClusteredSurvivalModel(IndependenceCopula(), "age + treated")
    assert failed(model.fit(study(5, [1] * 800, life=cured))) == [MARGINS]


def test_pieces_are_not_carried_back_to_birth_in_silence():
    rng, size = np.random.default_rng(6), 3000
    frailty = stats.levy(scale=0.5).rvs(size, random_state=rng)  # tau is 1/2
    hazard = np.sqrt(rng.exponential(size=(size, 2)) / frailty[:, None])
    entry = rng.uniform(65, 75, (size, 1)) + rng.uniform(-2, 2, (size, 2))
    life = 10 * np.log1p(5000 * hazard)
    seen = (life > entry).all(axis=1)
    couples = pd.DataFrame({"life": life[seen].ravel(), "entry": entry[seen].ravel()})
    couples = couples.assign(cluster=couples.index // 2, end=couples["entry"] + 12)

    def fit_couples(margins):
        copula = GumbelHougaardCopula(margins=margins)
        return ClusteredSurvivalModel(copula, entry="entry").fit(observed(couples))

    with pytest.warns(MisfitWarning, match="move theta.*'spline'"):
        fit_couples("piecewise").summary()
    assert_tau(fit_couples("spline"), 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*coefficients are many")
def test_a_ruling_cluster_is_not_blamed_on_the_margin():
    fits = (fit(study(seed, [4000] + [2] * 300)) for seed in range(25))
    assert sum(MARGINS in failed(model) for model in fits) <= 1


@pytest.mark.filterwarnings("ignore:.*coefficients are many")
def test_a_misfit_is_found_beside_a_ruling_cluster():
    assert MARGINS in failed(fit(study(7, [4000] + [2] * 400, life=cured)))


@pytest.mark.slow
def test_many_covariates_share_one_level():
    names, alarms = [f"x{j}" for j in range(30)], 0
    for seed in range(20):
        records = study(seed, [2] * 400)
        records[names] = np.random.default_rng([seed, 1]).lognormal(size=(800, 30))
        model = fit(records, formula=" + ".join(["age", "treated", *names]))
        passed = model.check_assumptions()["passed"].filter(regex="^form of|^propor")
        assert passed.count() == 33
        alarms += not passed.all()
    assert alarms <= 1


def test_frequencies_count_as_copies():
    records = study(8, [1, 2, 3] * 40)
    copies = records.loc[records.index.repeat(records["copies"])]
    copies["cluster"] = 3 * copies["cluster"] + copies.groupby(level=0).cumcount()
    weighted = ClusteredSurvivalModel(
        ClaytonSurvivalCopula(), "age + treated", weights="copies"
    ).fit(records)
    rows = [MARGINS, AGE, HAZARDS]
    one, other = (m.check_assumptions().loc[rows, "p"] for m in (weighted, fit(copies)))
    assert one.min() < 1
    np.testing.assert_allclose(one, other, rtol=0.05)


@pytest.mark.parametrize("kind", ["right-censored", "intervals", "entry", "terminal"])
def test_the_scores_of_a_factor_on_the_hazard_add_up_to_nothing(kind):
    """A Weibull margin has that parameter, so the fit has solved its equation."""
    result = fit(study(9, [2] * 200), kind)._result
    for residuals in residuals_of(result, result.outcomes):
        assert abs(residuals.martingale().sum()) < 0.01
        assert residuals.martingale().std() > 0.3


@pytest.mark.parametrize(
    "make",
    [
        lambda: ClaytonSurvivalCopula(margins="kaplan-meier").fit(EYES.data),
        lambda: ClaytonSurvivalCopula.from_params(2.0, [stats.expon()] * 2),
        lambda: MarshallOlkinCopula().fit(EYES.data),
        lambda: MarshallOlkinCopula(symmetric=False).fit(EYES.data),
        lambda: make_ifm_pipeline(ClaytonSurvivalCopula()).fit(EYES.data),
        lambda: make_ifm_pipeline(ClaytonSurvivalCopula()).fit(EYES.data)[-1],
        lambda: NTRLevyCopula(sigma=0.5, theta=2.0).fit(EYES.data[:30]),
        lambda: ClusteredSurvivalModel(
            NTRLevyCopula(sigma=0.5, theta=2.0), member="site", cluster=None
        ).fit(study(0, [1] * 40)),
        lambda: CopulaRegressor(ClaytonSurvivalCopula(margins="lognormal")).fit(
            EYES.covariates[["age"]], EYES.data
        ),
    ],
)
def test_every_estimator_answers_without_a_warning(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = make()
    assert_is_whole(table := model.check_assumptions())
    pd.testing.assert_frame_equal(model.check_assumptions(), table)


@pytest.mark.parametrize("asked", [False, True])
def test_findings_and_warnings_outlast_the_data(asked):
    model = fit(study(1, [2] * 300, effect=curved))
    before = model.check_assumptions() if asked else None
    model = pickle.loads(pickle.dumps(model.remove_data()))
    with pytest.warns(MisfitWarning, match="'age'"):
        model.summary()
    assert_is_whole(table := model.check_assumptions())
    assert failed(model) == [AGE]
    if asked:
        pd.testing.assert_frame_equal(table, before)
    else:
        assert "remove_data" in table.loc["effective number of clusters", "finding"]


def test_the_plot_shows_lifelines_residuals_and_their_curve():
    records = study(1, [1, 2, 5] * 100, effect=curved)
    ax = plot_martingale_residuals(fit(records, margins="cox"), ax=Figure().subplots())
    table = records[["time", "event", "age", "treated"]]
    peer = CoxPHFitter().fit(table, "time", "event")
    expected = peer.compute_residuals(table, "martingale")["martingale"].sort_index()
    points = ax.collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[records["age"], expected], atol=1e-3)
    trend = ax.lines[0].get_ydata()
    assert min(trend[0], trend[-1]) > 0.1 > -0.1 > trend[50]


def test_the_plot_names_the_covariates_that_it_can_draw():
    records = study(1, [2] * 100)
    with pytest.raises(ValueError, match=r"not a continuous covariate.*\['age'\]"):
        plot_martingale_residuals(fit(records), "treated")
    with pytest.raises(ValueError, match="needs a continuous covariate"):
        plot_martingale_residuals(fit(records, formula="treated"))
