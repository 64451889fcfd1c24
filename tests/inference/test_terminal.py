"""Fits in which one member's event ends the follow-up of another."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import (
    BY_NAME,
    assert_binomial,
    further,
    reference,
    shared_table,
    simulate,
    theta_at,
)

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    IndependenceCopula,
    MarshallOlkinCopula,
    PlackettCopula,
    make_competing,
    make_ifm_pipeline,
)
from skcopula.datasets import load_colon, load_kidney, load_rats, load_retinopathy
from skcopula.diagnostics import compare, goodness_of_fit, independence_test
from skcopula.exceptions import InferenceWarning, MisfitWarning

COLON, REFERENCE = load_colon(), reference("terminal.json")
MARGINS = [stats.weibull_min(1.2, scale=2), stats.weibull_min(1.5, scale=3)]
STEPS = {"margins": "kaplan-meier"}


def truth(cls=ClaytonSurvivalCopula, terminal=1, tau=0.5):
    theta = theta_at(cls, tau)
    return cls.from_params(theta, MARGINS, terminal=terminal, **further(cls, tau))


def draw(model, n_rows, seed=0):
    """Patients with one censoring time each."""
    X = model.sample(n_rows, random_state=seed)
    end = np.random.default_rng([seed, 1]).uniform(1, 8, (n_rows, 1))
    X[:, 1::2] *= X[:, ::2] <= end
    X[:, ::2] = np.minimum(X[:, ::2], end)
    return X


def first_curve(model, times):
    return model.predict_survival(np.column_stack([times, np.zeros(len(times))]))


def given(curve, terminal):
    theta = 1 / curve["theta"] if curve["family"] == "gumbel" else curve["theta"]
    return BY_NAME[curve["family"]](theta, terminal=terminal, **STEPS)


# The reference's Weibull margins and copulas do not suit this trial.
@pytest.mark.filterwarnings("ignore:The data depart from the margin")
@pytest.mark.filterwarnings("ignore:The fit in one stage has moved a margin")
@pytest.mark.parametrize("name", REFERENCE["colon"]["parametric"])
def test_joint_fits_of_the_colon_trial(name):
    expected = REFERENCE["colon"]["parametric"][name]
    model = BY_NAME[name.removesuffix("_lev5fu")](terminal="death")
    if name.endswith("lev5fu"):
        treated = COLON.frame.groupby("id")["rx"].first().eq("Lev+5FU")
        model = CopulaRegressor(model).fit(treated.to_frame().astype(float), COLON.data)
        rows = ["rx[recurrence]", "rx[death]"]
        keys = ["beta1_lev5fu", "beta2_lev5fu"]
    else:
        model.fit(COLON.data)
        rows, keys = ["lambda_[recurrence]", "rho_[death]"], ["lambda1", "rho2"]
    table = model.summary().loc[["theta", *rows]]
    assert model.method_ == "mle"
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-6)
    for column in ("estimate", "se"):
        assert_allclose(
            table[column], [expected[column][k] for k in ["theta", *keys]], 1e-4
        )


def test_theta_of_the_colon_trial_without_margins():
    expected = REFERENCE["colon"]["concordance"]
    model = ClaytonSurvivalCopula(terminal="death", **STEPS).fit(COLON.data)
    row = model.summary().loc["theta"]
    assert_allclose(row[["estimate", "se"]], [expected["theta"], expected["se"]], 1e-6)


@pytest.mark.parametrize("curve", REFERENCE["colon"]["recurrence_survival"]["curves"])
def test_copula_graphic_curves_of_the_colon_trial(curve):
    model = given(curve, "death").fit(COLON.data)
    times = REFERENCE["colon"]["recurrence_survival"]["times"]
    assert_allclose(first_curve(model, times), curve["survival"], 1e-10)
    assert_allclose(model.margins_[0].predict(times), curve["survival"], 1e-10)


@pytest.mark.parametrize("curve", REFERENCE["dependent_censoring"]["curves"])
def test_dependent_censoring_matches_compound_cox(curve):
    lung = shared_table("lung_chen.csv")
    X = make_competing(lung["time"], 2 - lung["event"], censored=[])
    model = given(curve, "all").fit(X)
    times = REFERENCE["dependent_censoring"]["times"]
    assert_allclose(first_curve(model, times), curve["survival"], 1e-10)


@pytest.mark.parametrize("name", ["clayton", "frank", "gumbel", "joe"])
def test_at_independence_the_curve_and_its_limits_are_kaplan_meiers(name):
    cls, X, times = BY_NAME[name], draw(truth(terminal="all"), 300), [0.5, 1, 2]
    model = cls(theta_at(cls, 0), terminal="all", **STEPS).fit(X)
    peer = KaplanMeierFitter().fit(X[:, 0], X[:, 1], timeline=times)
    found = model.predict_survival([[time, 0] for time in times], level=0.95)
    assert_allclose(found.estimate, peer.survival_function_.iloc[:, 0], 1e-10)
    assert_allclose(np.transpose(found[1:]), peer.confidence_interval_, 1e-4)


def test_claytons_theta_counts_the_pairs_of_patients():
    X, concordant, discordant = draw(truth(), 80), 0, 0
    for a, b in combinations(X, 2):
        recurs, dies = (
            min(a, b, key=lambda row: row[0]),
            min(a, b, key=lambda row: row[2]),
        )
        if recurs[1] and dies[3] and recurs[0] < dies[2]:
            concordant += recurs is dies
            discordant += recurs is not dies
    model = ClaytonSurvivalCopula(terminal=1, **STEPS).fit(X)
    assert model.theta_ == pytest.approx(concordant / discordant - 1, rel=1e-6)


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
@pytest.mark.parametrize("name", ["clayton", "frank", "gumbel", "joe", "amh"])
def test_theta_and_the_hidden_margin_are_recovered(name, margins):
    true = truth(BY_NAME[name])
    model = BY_NAME[name](terminal=1, margins=margins).fit(draw(true, 3000))
    row = model.summary(level=0.9999).loc["kendall_tau"]
    assert row["lower"] < true.kendall_tau_ < row["upper"]
    assert row["se"] < 0.02
    lower, upper = model.predict_interval([[2.5, 0]], level=0.9999)
    assert lower[0] < MARGINS[0].sf(2.5) < upper[0] < lower[0] + 0.1


@pytest.mark.parametrize("terminal", [1, "all"])
def test_incidence_is_the_integral_of_the_first_events_density(terminal):
    model, step = truth(FrankCopula, terminal), 1e-6

    def density(time):
        before, after = model.predict_survival(
            [[time - step, time], [time + step, time]]
        )
        return (before - after) / (2 * step)

    expected = [integrate.quad(density, 2 * step, end)[0] for end in (0.5, 3)]
    found = model.predict_cumulative_incidence(0, [0.5, 3])
    assert_allclose(found, expected, atol=2e-6)
    X = model.sample(20_000, random_state=0)
    for member in (0, 1):
        seen = np.mean((X[:, 2 * member] <= 3) & (X[:, 2 * member + 1] == 1))
        assert_binomial(seen, model.predict_cumulative_incidence(member, [3]), len(X))


@pytest.mark.parametrize("theta", [0.0, 3.0])
def test_incidence_under_step_margins_is_aalen_johansens(theta):
    X, times = draw(truth(terminal="all"), 300), [0.5, 1, 3]
    model = ClaytonSurvivalCopula(theta, terminal="all", **STEPS).fit(X)
    peer = AalenJohansenFitter().fit(X[:, 0], X[:, 1] + 2 * X[:, 3], 2)
    estimate, lower, upper = model.predict_cumulative_incidence(1, times, level=0.95)
    assert_allclose(estimate, peer.predict(times), 1e-10)
    error = np.sqrt(peer.variance_.asof(times))
    assert_allclose((upper - lower) / (2 * 1.96), error, 0.15)


def test_survival_given_a_relapse_or_none_so_far():
    model = truth()
    relapsed, free = model.predict_conditional_survival(
        [[1, 1, 1.5, 0], [1.5, 0, np.nan, np.nan]], 1, [3]
    )[:, 0]
    u, v = MARGINS[0].sf([1, 1.5]) ** -2, MARGINS[1].sf([3, 1.5]) ** -2
    assert relapsed == pytest.approx(((u[0] + v[0] - 1) / (u[0] + v[1] - 1)) ** -1.5)
    assert free == pytest.approx(((u[1] + v[0] - 1) / (u[1] + v[1] - 1)) ** -0.5)


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_long_tables_weights_and_pickles_give_the_same_fit(margins):
    X = draw(truth(), 120)
    weight = np.arange(len(X)) % 3 + 1
    copula = ClaytonSurvivalCopula(terminal=1, margins=margins)
    records = pd.DataFrame(X.reshape(-1, 2), columns=["time", "event"]).assign(
        cluster=np.arange(len(X)).repeat(2),
        kind=["1", "2"] * len(X),
        n=weight.repeat(2),
    )
    long = ClusteredSurvivalModel(copula, member="kind", weights="n").fit(records[::-1])
    stored = pickle.loads(pickle.dumps(copula.fit(X.repeat(weight, axis=0))))
    assert_allclose(long.summary(), stored.summary(), 1e-4)
    incidence = long.predict_cumulative_incidence(records[:2], 0, [1, 2], level=0.9)
    expected = stored.predict_cumulative_incidence(0, [1, 2], level=0.9)
    assert_allclose(np.squeeze(incidence), expected, 1e-4)
    assert_allclose(stored.remove_data().summary(), long.summary(), 1e-4)
    assert_allclose(stored.predict_cumulative_incidence(0, [1, 2]), expected[0])


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
def test_simulated_studies_have_the_form_of_the_data(margins):
    copula = ClaytonSurvivalCopula(terminal=1, margins=margins)
    X = copula.fit(draw(truth(), 200)).sample(200, censoring=5.0, random_state=0)
    assert (X[:, 0] <= X[:, 2]).all()
    options = {"n_resamples": 19, "random_state": 0}
    result = goodness_of_fit(copula, X, **options)
    assert result.n_failed == 0
    assert 0.1 < result.statistic / np.median(result.null_distribution) < 10
    assert independence_test(copula, X, method="bootstrap", **options).pvalue == 0.05


def test_theta_under_competing_risks_is_refused_or_doubted():
    X = draw(truth(terminal="all"), 300)
    with pytest.raises(ValueError, match="Fix theta.*sensitivity_table"):
        ClaytonSurvivalCopula(terminal="all", **STEPS).fit(X)
    with pytest.warns(
        InferenceWarning, match="rests wholly on the form of the margins"
    ):
        FrankCopula(terminal="all").fit(X)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            ClaytonSurvivalCopula(terminal="recurrence"),
            "'death' in .*after the terminal",
        ),
        (ClaytonSurvivalCopula(terminal="dead"), "terminal='dead' is not in the model"),
        (
            ClaytonSurvivalCopula(terminal=1, method="ifm", shared_margins=True),
            "a shared margin is also",
        ),
        (make_ifm_pipeline(ClaytonSurvivalCopula(terminal=1)), "without the pipeline"),
        (PlackettCopula(terminal=1, **STEPS), "need an Archimedean copula"),
        (MarshallOlkinCopula().set_params(terminal=1), "fail at one instant"),
    ],
)
def test_unsound_choices_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(COLON.data)


def test_time_bins_cannot_rank_models():
    with pytest.raises(ValueError, match="takes censoring to be independent"):
        compare(
            [ClaytonSurvivalCopula(terminal=1), FrankCopula(terminal=1)], COLON.data
        )


def gap_times(seed, end):
    rng = np.random.default_rng(seed)
    first, second = truth(terminal=None).sample(300, random_state=rng)[:, ::2].T
    end = rng.uniform(*end, len(first))
    left = np.maximum(end - first, 0)
    columns = (
        np.minimum(first, end),
        first < end,
        np.minimum(second, left),
        second < left,
    )
    return np.column_stack(columns)


@pytest.mark.parametrize("margins", ["weibull", "kaplan-meier"])
@pytest.mark.parametrize(
    ("X", "remedy"),
    [
        (COLON.data, "Pass terminal='death'"),
        (draw(truth(), 200), "Pass terminal=1 "),
        (gap_times(0, (4, 4)), "successive gaps.*method='mle'"),
        (gap_times(1, (2, 7)), "successive gaps.*method='mle'"),
    ],
)
def test_two_stages_notice_dependent_follow_up(X, remedy, margins):
    with pytest.warns(MisfitWarning, match=remedy):
        FrankCopula(margins=margins).fit(X)


def test_ordinary_studies_are_left_in_peace():
    studies = [load().data for load in (load_retinopathy, load_rats, load_kidney)]
    for seed in range(10):
        X = draw(truth(terminal=None, tau=0.1 * seed), 100, seed)
        studies += [X, np.ceil(X), simulate(ClaytonSurvivalCopula, 100, seed=seed)]
    for X in studies:
        assert ClaytonSurvivalCopula(theta=1.0, **STEPS).fit(X).method_ == "ifm"
    assert IndependenceCopula().fit(COLON.data).method_ == "ifm"
