"""Plots of start-stop records."""

import numpy as np
import pytest
from changing_studies import YEAR, model, study
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skcopula import IndependenceCopula, plotting


def draw(plot, *args, **options):
    return plot(*args, ax=Figure().subplots(), **options)


def counts(ax):
    """The times and the numbers at risk, row after row."""
    numbers = [text for text in ax.texts if text.get_text().isdigit()]
    return [text.xy[0] for text in numbers], [int(text.get_text()) for text in numbers]


def at_risk(table, time):
    return int((table.eval("start < @time or start == 0") & (table.stop >= time)).sum())


@pytest.mark.parametrize("margins", ["cox", "weibull"])
def test_the_margins_allow_for_entry_and_for_paths(margins):
    table = study(0, 400, lost="member")
    fit = model(margins, truncation="member").fit(table)
    ax = draw(plotting.plot_margins, fit, table, at_risk_counts=True)
    (times, fitted), (knots, steps) = (line.get_data() for line in ax.lines[:2])
    curve = KaplanMeierFitter().fit(table.stop, table.event, entry=table.start)
    assert_allclose(steps, curve.survival_function_at_times(knots), atol=1e-9)
    assert_allclose(fitted, curve.survival_function_at_times(times), atol=0.04)
    ticks, numbers = counts(ax)
    assert len(ticks) > 3
    assert numbers == [at_risk(table, tick) for tick in ticks]


def test_the_margins_start_where_enough_are_at_risk():
    table = study(0, 100, lost="member")
    table[["start", "stop"]] += 1000
    table.loc[len(table)] = table.iloc[0]
    table.loc[len(table) - 1, ["cluster", "start", "stop", "event"]] = -1, 9, 20, True
    fit = model("weibull", "1", family=IndependenceCopula, subject=None).fit(table)
    ax = draw(plotting.plot_margins, fit, table)
    assert ax.get_ylabel() == "Survival from time 1000"
    for line in ax.lines[:2]:
        assert tuple(line.get_xydata()[0]) == (1000, 1)
        assert np.interp(1000 + YEAR, *line.get_data()) > 0.5


def test_curves_that_would_be_biased_are_refused():
    table = study(0, 60, lost="cluster")
    fit = model("weibull", truncation="cluster").fit(table)
    with pytest.raises(ValueError, match="whole clusters are truncated"):
        draw(plotting.plot_margins, fit, table)
    with pytest.raises(ValueError, match="change with time"):
        draw(plotting.plot_joint_survival, fit, study(0, 60))


def test_a_subject_is_at_risk_under_its_value_at_the_time():
    table = study(0, 100)
    fit = model("cox").fit(table)
    options = {"covariate": "exposed", "at_risk_counts": True}
    ax = draw(plotting.plot_survival_by, fit, table, **options)
    ticks, numbers = counts(ax)
    groups = [group for _, group in table.groupby("exposed")]
    assert numbers == [at_risk(g, tick) for g in groups for tick in np.unique(ticks)]
    before, after = (np.log(line.get_ydata()[60]) for line in ax.lines)
    ratio = fit.summary().filter(like="exposed", axis=0)["hazard_ratio"]
    assert_allclose(after / before, ratio)


def test_residuals_are_those_of_the_episodes():
    table = study(0, 100, lost="member")
    fits = (
        model("cox", truncation="member").fit(table),
        model("cox", family=IndependenceCopula, subject=None).fit(table),
    )
    for plot, size in (
        (plotting.plot_schoenfeld_residuals, table["event"].sum()),
        (plotting.plot_martingale_residuals, len(table)),
    ):
        joined, apart = (draw(plot, fit, "dose") for fit in fits)
        assert len(joined.collections[0].get_offsets()) == size
        assert_allclose(
            joined.lines[0].get_data(), apart.lines[0].get_data(), atol=1e-6
        )
    assert abs(joined.collections[0].get_offsets()[:, 1].sum()) < 1e-6
