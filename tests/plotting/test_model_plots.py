import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import simulate, true_model

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    IndependenceCopula,
    MarshallOlkinCopula,
    make_ifm_pipeline,
)
from skcopula.datasets import load_kidney, load_rats, load_retinopathy, load_uefa
from skcopula.plotting import (
    plot_conditional_survival,
    plot_joint_survival,
    plot_margins,
    plot_pairs,
    plot_profile_likelihood,
)


def test_pairs_are_marked_by_their_censoring(ax):
    X = [[1, 1, 2, 1], [3, 0, 4, 1], [5, 1, 6, 0], [7, 0, 8, 0], [9, 1, 0, 0]]
    assert plot_pairs(X, ax=ax) is ax
    assert {
        item.get_label(): item.get_offsets().tolist() for item in ax.collections
    } == {
        "both events (1)": [[1, 2]],
        "member 1 censored (1)": [[3, 4]],
        "member 2 censored (1)": [[5, 6]],
        "both censored (1)": [[7, 8]],
    }


def test_a_new_figure_is_made_without_axes(eyes):
    ax = plot_pairs(eyes)
    assert plt.fignum_exists(ax.figure.number)
    plt.close(ax.figure)


def test_contours_lie_at_their_level(ax):
    X = true_model(ClaytonSurvivalCopula, n_members=3).sample(1000, random_state=0)
    model = make_ifm_pipeline(ClaytonSurvivalCopula()).fit(X)
    assert plot_joint_survival(model, X, members=(2, 0), levels=[0.4], ax=ax) is ax
    steps, smooth = (item.get_paths()[0].vertices for item in ax.collections)
    counted = (X[:, [4, 0]] > steps[:, None]).all(axis=2).mean(axis=1)
    assert_allclose(counted, 0.4, atol=0.01)
    across, up = smooth.T
    assert_allclose(model.predict_survival(np.c_[up, 0 * up, across]), 0.4, atol=0.001)


def test_margins_lie_over_kaplan_meier(eyes, ax):
    model = ClaytonSurvivalCopula().fit(eyes)
    assert plot_margins(model, eyes, members="untreated", ax=ax) is ax
    (time, fitted), (knots, steps) = (line.get_data() for line in ax.lines[:2])
    assert_allclose(fitted[1:], model.margins_[1].survival_function_at_times(time[1:]))
    data = stats.CensoredData.right_censored(eyes.iloc[:, 2], eyes.iloc[:, 3] == 0)
    assert_allclose(steps, stats.ecdf(data).sf.evaluate(knots))


def test_conditional_curves(ax):
    model = ClaytonSurvivalCopula.from_params(1.0, [stats.expon()] * 2)
    assert plot_conditional_survival(model, [[2, 1, 0, 0]], member=1, ax=ax) is ax
    time, curve = ax.lines[0].get_data()
    assert_allclose(curve, (1 + np.expm1(time) / np.exp(2)) ** -2.0)


def test_conditional_curves_of_a_regressor(ax):
    study = load_retinopathy()
    X, y = study.covariates[["age"]], study.data
    model = CopulaRegressor(ClaytonSurvivalCopula()).fit(X, y)
    plot_conditional_survival(model, X[:2], y[:2], member=0, times=[50, 70], ax=ax)
    expected = model.predict_conditional_survival(X[:2], y[:2], 0, [50, 70])
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    with pytest.raises(ValueError, match="regressor"):
        plot_margins(model, X, ax=ax)


def test_the_profile_refits_the_margins(ax):
    X, thetas = load_rats().data, [0.0, 1.0, 4.0]
    model = ClaytonSurvivalCopula().fit(X)
    assert plot_profile_likelihood(model, thetas=thetas, ax=ax) is ax
    peak, *rest = (
        ClaytonSurvivalCopula(theta, method="mle").fit(X).log_likelihood_
        for theta in (None, *thetas)
    )
    assert_allclose(ax.lines[0].get_ydata(), np.array(rest) - peak, atol=1e-5)
    assert ax.lines[2].get_ydata()[0] == pytest.approx(-1.920729)


@pytest.mark.parametrize("margins", ["exponential", "weibull"])
def test_the_common_shock_profile_has_the_curvature_of_the_hessian(ax, margins):
    model = MarshallOlkinCopula(margins=margins, symmetric=False).fit(load_uefa().data)
    plot_profile_likelihood(model, thetas=model.theta_ + np.array([-0.01, 0.01]), ax=ax)
    se = model.summary().loc["theta", "se"]
    assert ax.lines[0].get_ydata().sum() == pytest.approx(-((0.01 / se) ** 2), rel=0.01)


def test_a_pseudo_likelihood_has_no_interval(eyes, ax):
    model = ClaytonSurvivalCopula(margins="kaplan-meier").fit(eyes)
    plot_profile_likelihood(model, ax=ax)
    thetas, values = ax.lines[0].get_data()
    assert len(ax.lines) == 2
    assert thetas[values.argmax()] == pytest.approx(model.theta_, rel=0.1)
    assert max(values[0], values[-1]) < -2


def test_bad_input(eyes, ax):
    model = ClaytonSurvivalCopula().fit(eyes)
    untied = MarshallOlkinCopula(method="moments").fit(
        simulate(ClaytonSurvivalCopula, 50)
    )
    for call, message in [
        (lambda: plot_pairs(eyes, ax=np.array([ax])), "one matplotlib Axes"),
        (lambda: plot_joint_survival(model, eyes, levels=5), "between 0 and 1"),
        (lambda: plot_profile_likelihood(model, thetas=[-1]), "out of range"),
        (lambda: plot_profile_likelihood(untied), "says nothing of theta"),
        (lambda: plot_profile_likelihood(IndependenceCopula().fit(eyes)), "no likel"),
        (lambda: plot_conditional_survival(model, eyes, member="left"), "not in the"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("name", ["1", "2"])
def test_a_labelled_tables_numbered_members_are_named_without_a_warning(name, ax):
    X = load_kidney().data
    model = ClaytonSurvivalCopula().fit(X)
    plot_conditional_survival(model, X[:2], member=name, ax=ax)
    assert ax.get_ylabel() == f"Conditional survival (member {name})"
    ax.clear()
    plot_margins(model, X, members=name, ax=ax)
    assert ax.get_legend().get_texts()[0].get_text() == f"member {name}"
