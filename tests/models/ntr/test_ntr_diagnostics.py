"""The joint Kaplan-Meier estimate and the two NTR plots."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from ntr_support import SMALL, TIMES, groups, linear

from skcopula import ClaytonSurvivalCopula, NTRLevyCopula, make_ifm_pipeline
from skcopula.datasets import load_lung
from skcopula.diagnostics import joint_kaplan_meier
from skcopula.exceptions import InferenceWarning
from skcopula.plotting import plot_survival_bands, plot_trace


def test_without_censoring_joint_kaplan_meier_counts_the_rows():
    X = np.ceil(groups(60) * 10) / 10
    X[:, 1::2] = 1
    T = np.random.default_rng(0).integers(0, 10, (30, 3)) / 10
    expected = (X[:, None, ::2] > T).all(axis=2).mean(axis=0)
    assert joint_kaplan_meier(X, T) == pytest.approx(expected)


def test_joint_kaplan_meier_is_a_product_of_lifelines_curves(eyes):
    X = np.asarray(eyes, dtype=float)
    first = KaplanMeierFitter().fit(*X[X[:, 2] > 20, :2].T).predict(35)
    second = KaplanMeierFitter().fit(*X[:, 2:].T).predict(20)
    estimates = joint_kaplan_meier(eyes, [[35, 20], [0, 20], [0, 0]])
    assert estimates == pytest.approx([first * second, second, 1])


def test_joint_kaplan_meier_reads_weights_as_repeated_rows():
    X, weight = groups(40), np.arange(40) % 3
    assert joint_kaplan_meier(X, TIMES / 4, sample_weight=weight) == pytest.approx(
        joint_kaplan_meier(X.repeat(weight, axis=0), TIMES / 4)
    )


def test_joint_kaplan_meier_tells_unknown_from_zero():
    assert joint_kaplan_meier([[1, 1, 2, 1], [3, 1, 4, 1]], [2, 5]) == 0
    with pytest.warns(InferenceWarning, match="NaN for 1 row"):
        assert np.isnan(joint_kaplan_meier([[1, 1, 2, 1], [3, 1, 4, 0]], [2, 5]))


@pytest.mark.parametrize("model", [linear(), make_ifm_pipeline(NTRLevyCopula(0.3))])
def test_bands_show_the_models_own_numbers(model, ax):
    model.fit(groups(15, scales=(1, 2)))
    plot_survival_bands(model, [2, 1], level=0.8, members=1, random_state=0, ax=ax)
    T = [[0, 1], [0, 2]]
    (line,), (band,) = ax.lines, ax.collections
    assert line.get_xdata().tolist() == [1, 2]
    assert line.get_ydata() == pytest.approx(model.predict_survival(T))
    interval = model.predict_interval(T, 0.8, random_state=0)
    assert np.unique(band.get_paths()[0].vertices[:, 1]) == pytest.approx(
        np.unique(interval)
    )
    assert line.get_label() == "group 2"
    assert "80%" in ax.get_ylabel()


def test_bands_span_the_data_and_name_up_to_ten_groups(ax):
    X = load_lung().data
    model = NTRLevyCopula(0.9, theta="1/sigma").fit(X.iloc[:3])
    plot_survival_bands(model, n_draws=40, ax=ax)
    assert len(ax.lines) == len(ax.collections) == 18
    assert ax.get_legend() is None
    assert ax.lines[0].get_xdata()[[0, -1]].tolist() == [0, X.iloc[:3].max().max()]


def test_trace_shows_the_draws(ax):
    model = linear(0.4, None, inference="mcmc", n_iter=40, random_state=0).fit(SMALL)
    plot_trace(model, "A", ax=ax)
    assert np.array_equal(ax.lines[0].get_ydata(), model.trace_["A"])
    assert f"{model.acceptance_rate_['A']:.1%}" in ax.get_title()
    assert plot_trace(model, ax=ax).get_title() == "held fixed"
    with pytest.raises(ValueError, match=r"Use one of \['sigma', 'A'\]"):
        plot_trace(model, "theta", ax=ax)


def test_plots_explain_what_they_cannot_draw(eyes, ax):
    model = linear().fit(SMALL)
    with pytest.raises(ValueError, match="inference='mcmc'"):
        plot_trace(model, ax=ax)
    with pytest.raises(ValueError, match="needs an NTRLevyCopula"):
        plot_survival_bands(ClaytonSurvivalCopula().fit(eyes), ax=ax)
    with pytest.raises(ValueError, match="not in the model"):
        plot_survival_bands(model, members=[3], ax=ax)
    with pytest.raises(ValueError, match="members is empty"):
        plot_survival_bands(model, members=[], ax=ax)
    with pytest.raises(ValueError, match="pass times"):
        plot_survival_bands(linear().fit([[0, 0]]), ax=ax)
