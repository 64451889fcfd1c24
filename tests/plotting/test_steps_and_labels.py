"""Nonparametric curves are drawn as steps, and labels say what is drawn."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    SharedFrailtyModel,
    contrast,
    plotting,
)
from skcopula.datasets import load_retinopathy

COLUMNS = {"time": "futime", "event": "status", "cluster": "id"}
RECORDS = load_retinopathy().frame


def copula(margins, **options):
    family = ClaytonSurvivalCopula(margins=margins)
    return ClusteredSurvivalModel(family, "trt", **COLUMNS, **options).fit(RECORDS)


def frailty(margins):
    return SharedFrailtyModel("trt", baseline=margins, **COLUMNS).fit(RECORDS)


@pytest.mark.parametrize("margins", ["cox", "weibull"])
@pytest.mark.parametrize("fit", [copula, frailty])
def test_only_nonparametric_curves_and_bands_are_steps(fit, margins):
    model, events = fit(margins), RECORDS.futime[RECORDS.status == 1]
    for plot, records, options in (
        (plotting.plot_margins, RECORDS, {}),
        (plotting.plot_survival_by, RECORDS, {"covariate": "trt"}),
        (plotting.plot_conditional_survival, RECORDS[:2].assign(status=[0, 1]), {}),
    ):
        ax = plot(model, records, level=0.95, ax=Figure().subplots(), **options)
        line, band = ax.lines[0], ax.collections[0].get_paths()[0]
        for path in line.get_path(), band:
            slopes = np.diff(path.vertices, axis=0).all(axis=1)
            assert slopes.any() == (margins == "weibull")
        if margins == "cox":
            assert np.isin(events, line.get_xdata()).all()


def test_the_legend_of_contours_stands_above_them(eyes, ax):
    plotting.plot_joint_survival(ClaytonSurvivalCopula().fit(eyes), eyes, ax=ax)
    ax.figure.draw_without_rendering()
    top = ax.transData.transform((0, ax.dataLim.y1))[1]
    assert top < ax.get_legend().get_window_extent().y0 < ax.bbox.y1


def test_a_contrast_names_both_sides_and_keeps_its_band(ax):
    model, rows = copula("weibull"), RECORDS[:3].set_axis([*"abc"])
    one, others = (model.predict_distribution(part) for part in (rows[:1], rows[1:]))
    contrast(others, one, "ratio").plot(level=0.95, ax=ax)
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["b / a", "c / a"]
    contrast(one, others, "ratio").plot(ax=ax)
    assert ax.get_ylabel() == "Ratio of survival, with 95% band"


def test_a_printed_summary_parts_its_columns_and_names_thetas_scale(capsys):
    copula("cox", dependence="type").print_summary()
    text = capsys.readouterr().out
    lines = [re.split(" {2,}", line.strip()) for line in text.splitlines()]
    assert ["estimate", "se", "hazard ratio", "lower 95%", "upper 95%", "p"] in lines
    assert ["standard errors", "two-stage sandwich"] in lines
    assert ["Dependence (coefficients of log(theta))"] in lines
