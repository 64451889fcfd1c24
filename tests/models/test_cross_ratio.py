"""The cross-ratio is S S_12 / (S_1 S_2), for the joint survival S."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import expon, weibull_min

import skcopula as sk
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import BoundaryWarning, InferenceWarning, NotAvailableError
from skcopula.plotting import plot_cross_ratio

EYES = load_retinopathy()
PAIRS, RECORDS = EYES.data, EYES.frame
AGE = RECORDS[["age"]].to_numpy()[::2]
ROLES = {"time": "futime", "event": "status", "cluster": "id"}
MARGINS = [expon(), weibull_min(2, scale=1.5)]
TIMES = np.array([[0.1, 0.2], [1.5, 0.4], [0.7, 2.0]])


def by_differences(survival, s, t, step):
    """Central differences, whose steps cancel."""
    (a, b), (c, d) = [
        [survival(s + i * step, t + j * step) for j in (-1, 1)] for i in (-1, 1)
    ]
    return (a + b + c + d) * (a - b - c + d) / ((a + b - c - d) * (a - b + c - d))


def gumbel(u, v, a):
    return (-(((-u.ln()) ** (1 / a) + (-v.ln()) ** (1 / a)) ** a)).exp()


def frank(u, v, a):
    return (
        -(1 + ((-a * u).exp() - 1) * ((-a * v).exp() - 1) / ((-a).exp() - 1)).ln() / a
    )


def joe(u, v, a):
    return 1 - ((1 - u) ** a + (1 - v) ** a - ((1 - u) * (1 - v)) ** a) ** (1 / a)


def plackett(u, v, a):
    b = 1 + (a - 1) * (u + v)
    return (b - (b * b - 4 * a * (a - 1) * u * v).sqrt()) / (2 * (a - 1))


def ali_mikhail_haq(u, v, a):
    return u * v / (1 - a * (1 - u) * (1 - v))


@pytest.mark.parametrize(
    ("family", "theta", "copula"),
    [
        (sk.GumbelHougaardCopula, 0.4, gumbel),
        (sk.FrankCopula, 4.0, frank),
        (sk.FrankCopula, -4.0, frank),
        (sk.JoeCopula, 2.0, joe),
        (sk.PlackettCopula, 6.0, plackett),
        (sk.AliMikhailHaqCopula, 0.7, ali_mikhail_haq),
    ],
)
def test_against_differences_in_28_digits(family, theta, copula):
    def survival(s, t):
        return copula((-s).exp(), (-(t**2) / Decimal("2.25")).exp(), Decimal(theta))

    step = Decimal("1e-7")
    expected = [float(by_differences(survival, *map(Decimal, t), step)) for t in TIMES]
    model = family.from_params(theta, MARGINS)
    np.testing.assert_allclose(model.predict_cross_ratio(TIMES), expected, rtol=1e-9)
    swapped = model.predict_cross_ratio(TIMES[:, ::-1], members=(1, 0))
    np.testing.assert_allclose(swapped, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "theta", "options"),
    [
        (sk.GaussianCopula, -0.5, {}),
        (sk.StudentCopula, 0.4, {"df": 4}),
        (sk.BB1Copula, 0.8, {"delta": 1.5}),
        (sk.ClaytonSurvivalCopula, 2.0, {"rotation": 90}),
        (sk.GumbelHougaardCopula, 0.5, {"rotation": 180}),
        (sk.IndependenceCopula, None, {}),
    ],
)
def test_against_differences_of_the_joint_survival(family, theta, options):
    model = family.from_params(theta, MARGINS, **options)

    def survival(s, t):
        return model.predict_survival(np.column_stack([s, t]))

    expected = by_differences(survival, *TIMES.T, 2e-4)
    np.testing.assert_allclose(model.predict_cross_ratio(TIMES), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        sk.SharedFrailtyModel("trt", distribution=name, baseline="weibull", **ROLES)
        for name in ("stable", "lognormal")
    ]
    + [sk.ClusteredSurvivalModel(sk.FrankCopula(), "trt", dependence="type", **ROLES)],
)
def test_records_have_the_ratio_of_their_own_joint_survival(model):
    model, records = model.fit(RECORDS), RECORDS[:6].iloc[[0, 2, 4, 1, 3, 5]]

    def survival(s, t):
        return model.predict_survival(records, np.repeat([s, t], 3))

    ratios = model.predict_cross_ratio(records, [[10, 30]])[10, 30]
    expected = by_differences(survival, 10, 30, 0.02)
    pd.testing.assert_series_equal(ratios, expected, check_names=False, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "data", "rows"),
    [
        (sk.ClaytonSurvivalCopula(), (PAIRS,), ()),
        (
            sk.make_ifm_pipeline(sk.ClaytonSurvivalCopula(), "kaplan-meier"),
            (PAIRS,),
            (),
        ),
        (
            sk.CopulaRegressor(sk.ClaytonSurvivalCopula(margins="cox")),
            (AGE, PAIRS),
            (AGE[:2],),
        ),
        (sk.SharedFrailtyModel("trt", **ROLES), (RECORDS,), (RECORDS[:4],)),
    ],
)
def test_claytons_is_one_plus_theta_with_its_error(model, data, rows):
    theta, se = model.fit(*data).summary().loc["theta", ["estimate", "se"]]
    table = model.predict_cross_ratio(*rows, [0, 12, 48], level=0.9).to_frame()
    np.testing.assert_allclose(table["estimate"], 1 + theta)
    reach = np.log(table["upper"] / table["lower"]) / 2
    np.testing.assert_allclose(reach, 1.645 * se / (1 + theta), rtol=0.02)
    ax = plot_cross_ratio(model, *rows, level=0.9, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 + theta)
    assert ax.get_ylim()[0] < 1 < table["upper"].max() < ax.get_ylim()[1]


def test_an_estimate_at_independence_has_an_interval_on_one_side():
    negative = sk.FrankCopula.from_params(-1.0, MARGINS).sample(150, random_state=0)
    with pytest.warns(BoundaryWarning):
        model = sk.ClaytonSurvivalCopula().fit(negative)
    ends = np.ravel(model.predict_cross_ratio([1], level=0.95))
    with pytest.warns(BoundaryWarning):
        upper = model.summary().loc["theta", "upper"]
    np.testing.assert_allclose(ends, [1, 1, 1 + upper])


def test_two_of_more_members_are_chosen():
    model = sk.FrankCopula.from_params(3.0, [MARGINS[1], expon(scale=9), MARGINS[0]])
    expected = sk.FrankCopula.from_params(3.0, MARGINS).predict_cross_ratio(TIMES)
    ratios = model.predict_cross_ratio(TIMES, members=(2, 0))
    np.testing.assert_allclose(ratios, expected)
    with pytest.raises(ValueError, match="Two different members"):
        model.predict_cross_ratio([1])


def test_times_without_a_ratio_are_reported_and_not_drawn():
    model = sk.GumbelHougaardCopula(margins="kaplan-meier").fit(PAIRS)
    with pytest.warns(InferenceWarning, match="1 of the 2 cross-ratios are NaN"):
        table = model.predict_cross_ratio([0, 24], level=0.95).to_frame()
    assert table.isna().sum(axis=1).tolist() == [3, 0]
    ax = plot_cross_ratio(model, partner_time=12, ax=Figure().subplots())
    plot_cross_ratio(model, ax=ax)
    times, drawn = ax.lines[0].get_data()
    expected = model.predict_cross_ratio([[time, 12] for time in times])
    np.testing.assert_allclose(drawn, expected)


def test_a_stable_frailty_has_no_ratio_before_any_hazard():
    model = sk.SharedFrailtyModel(distribution="stable", **ROLES).fit(RECORDS)
    with pytest.warns(InferenceWarning, match="are NaN"):
        ratios = model.predict_cross_ratio(RECORDS[:2], [[0, 0], [0, 24]])
    assert ratios.iloc[0].isna().tolist() == [True, False]


def test_what_has_no_cross_ratio_says_why():
    shock = sk.MarshallOlkinCopula.from_params(0.3, [expon()] * 2)
    with pytest.raises(NotAvailableError, match="common shock"):
        shock.predict_cross_ratio([1])
    model = sk.ClusteredSurvivalModel(sk.FrankCopula(), **ROLES).fit(RECORDS)
    with pytest.raises(ValueError, match="not exactly two"):
        model.predict_cross_ratio(RECORDS[:3], [1])
