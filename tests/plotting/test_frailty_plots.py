"""No plot takes a frailty model's conditional hazards for marginal ones."""

import numpy as np
import pytest
from frailty_prediction_support import lifetimes, recurrent_fit
from numpy.testing import assert_allclose

from skcopula import ClaytonSurvivalCopula, SharedFrailtyModel, plotting


@pytest.fixture(scope="module")
def fit():
    records = lifetimes(n=40).assign(cluster=lambda d: "$" + d["cluster"].astype(str))
    return SharedFrailtyModel("x").fit(records), records


def test_frailties_are_ranked_under_their_labels(fit, ax):
    model, records = fit
    estimate, lower, upper = model.predict_frailty(records, level=0.9)
    plotting.plot_frailties(model, records, level=0.9, ax=ax)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert_allclose(ax.lines[0].get_xdata(), np.sort(estimate))
    assert_allclose(ax.lines[0].get_xdata(), estimate[labels])
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(ends.T, [lower[labels], upper[labels]])
    ax.figure.canvas.draw()


def test_many_frailties_are_thinned(fit, ax, eyes):
    records = lifetimes(n=3000, size=1).query("time < 20")
    plotting.plot_frailties(fit[0], records, level=None, ax=ax)
    assert len(ax.lines[0].get_xdata()) == 2000
    assert not ax.collections
    with pytest.raises(ValueError, match="needs a SharedFrailtyModel"):
        plotting.plot_frailties(ClaytonSurvivalCopula().fit(eyes), eyes)


def test_the_margin_is_averaged_over_the_frailty(fit, ax):
    model, records = fit
    times, curve = plotting.plot_margins(model, records, ax=ax).lines[0].get_data()
    assert_allclose(curve, model.predict_survival_function(records, times).mean())


@pytest.mark.parametrize("alpha", [None, 1.5])
def test_curves_of_spells_are_the_predicted_ones(alpha, ax):
    model, records = recurrent_fit(alpha=alpha)
    plotting.plot_survival_by(model, records, covariate="x", times=[2, 9], ax=ax)
    expected = model.predict_survival_function(records[:2].assign(x=[0, 1]), [2, 9])
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    ax.clear()
    some = records.query("cluster < 8")
    waiting = some.groupby("cluster").tail(1).query("not death").index
    plotting.plot_conditional_survival(model, some, times=[2, 9], ax=ax)
    expected = model.predict_conditional_survival(some, [2, 9]).loc[waiting]
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    for plot in (plotting.plot_margins, plotting.plot_joint_survival):
        with pytest.raises(ValueError, match="plot_mean_cumulative_function"):
            plot(model, records, ax=ax)


def test_spells_are_not_counted_under_the_curve_of_the_first_event(ax):
    with pytest.raises(ValueError, match="Leave at_risk_counts out"):
        plotting.plot_survival_by(
            *recurrent_fit(), covariate="x", at_risk_counts=True, ax=ax
        )
