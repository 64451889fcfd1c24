"""Plots of regressions and of long tables; bands, numbers at risk and labels."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from numpy.testing import assert_allclose
from record_support import eye_model

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, plotting
from skcopula.datasets import load_retinopathy


@pytest.fixture
def records():
    return load_retinopathy().frame


def assert_band(ax, number, times, lower, upper):
    corners = pd.DataFrame(ax.collections[number].get_paths()[0].vertices)
    ends = corners.groupby(0)[1].agg(["min", "max"]).loc[times]
    assert_allclose(ends.T, [lower, upper])


def counts_of(ax, label):
    """The ticks, and the numbers at risk in one row under the axis."""
    (name,) = (item for item in ax.texts if item.get_text() == label)
    row = [
        item for item in ax.texts if item.xyann[1] == name.xyann[1] and item is not name
    ]
    return np.array([(item.xy[0], int(item.get_text())) for item in row]).T


@pytest.mark.parametrize(
    ("margins", "ratio"), [("cox", "hazard"), ("lognormal", "time")]
)
def test_the_forest_shows_the_summary(records, ax, margins, ratio):
    model = eye_model(copula=ClaytonSurvivalCopula(margins=margins)).fit(records)
    terms = ["type[T.juvenile]", "trt"]
    assert plotting.plot_forest(model, terms=terms, level=0.9, ax=ax) is ax
    table = model.summary(0.9).filter(like=ratio).loc[terms]
    assert [label.get_text() for label in ax.get_yticklabels()] == terms
    assert_allclose(ax.lines[0].get_xdata(), table.iloc[:, 0])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], table.iloc[:, 1:]
    )
    assert ax.get_xlabel().lower() == f"{ratio} ratio, with 90% confidence interval"


def test_curves_by_covariate_hold_the_others_typical(records, ax):
    model, times = eye_model("trt * type + age").fit(records), [10.0, 50.0]
    options = {"covariate": "trt", "times": times, "at_risk_counts": True}
    plotting.plot_survival_by(model, records, **options, ax=ax)
    assert ax.get_title() == "At type = juvenile, age = 16"
    typical = pd.DataFrame(
        {"trt": [0, 1], "type": "juvenile", "age": records["age"].median()}
    )
    curve, lower, upper = model.predict_survival_function(typical, times, level=0.95)
    assert_allclose([line.get_ydata() for line in ax.lines], curve)
    assert_band(ax, 1, times, lower.loc[1], upper.loc[1])
    ticks, counts = counts_of(ax, "trt = 1")
    treated = records.query("trt == 1")["futime"]
    assert counts.tolist() == [(treated >= tick).sum() for tick in ticks] != []


def test_a_regressor_has_the_same_curves_by_covariate(records, ax):
    study, other = load_retinopathy(), ax.figure.add_subplot()
    copula = ClaytonSurvivalCopula(shared_margins=True)
    wide = CopulaRegressor(copula, features=["trt", "age"], strata="laser")
    wide.fit(study.covariates, study.data)
    long = eye_model("trt + age", strata="laser").fit(records)
    options = {"covariate": "trt", "at_risk_counts": True}
    plotting.plot_survival_by(wide, study.covariates, study.data, **options, ax=ax)
    plotting.plot_survival_by(long, records, **options, ax=other)
    assert_allclose(
        *([line.get_ydata() for line in item.lines] for item in (ax, other)), 1e-6
    )
    assert_allclose(counts_of(ax, "trt = 0"), counts_of(other, "trt = 0"))


def test_margins_take_bands_and_numbers_at_risk(eyes, ax):
    model = ClaytonSurvivalCopula().fit(eyes)
    plotting.plot_margins(model, eyes, level=0.8, at_risk_counts=True, ax=ax)
    times = ax.lines[2].get_xdata()
    assert_band(ax, 1, times, *model.predict_interval(np.c_[0 * times, times], 0.8))
    ticks, counts = counts_of(ax, "untreated")
    assert counts.tolist() == [(eyes["time_untreated"] >= tick).sum() for tick in ticks]
    assert counts[0] == 197


def test_a_long_fit_is_averaged_over_its_records(records, ax):
    model = eye_model("trt + age", dependence="type").fit(records)
    plotting.plot_margins(model, records, ax=ax)
    times, curve = ax.lines[0].get_data()
    assert_allclose(curve, model.predict_survival_function(records, times).mean())

    ax, model = ax.figure.add_subplot(), model.set_params(formula="trt").fit(records)
    plotting.plot_joint_survival(model, records, levels=[0.6], ax=ax)
    for point in ax.collections[1].get_paths()[0].vertices[::40]:
        both_orders = (np.tile(item, 197) for item in (point, point[::-1]))
        mean = np.mean([model.predict_survival(records, T) for T in both_orders])
        assert mean == pytest.approx(0.6, abs=2e-3)


def test_conditional_curves_of_records(records, ax):
    model, few, times = eye_model().fit(records), records[:6], [50.0, 70.0]
    plotting.plot_conditional_survival(model, few, times=times, level=0.9, ax=ax)
    waiting = few["status"] == 0
    curve, lower, upper = model.predict_conditional_survival(few, times, level=0.9)
    assert_allclose([line.get_ydata() for line in ax.lines], curve[waiting])
    assert_band(ax, 0, times, lower.loc[0], upper.loc[0])


@pytest.mark.parametrize(
    "name",
    [
        "margins",
        "joint_survival",
        "pairs",
        "conditional_survival",
        "forest",
        "survival_by",
    ],
)
def test_labels_stay_text(records, eyes, ax, name):
    labels = ["$x_{$", "_base"]
    eyes.columns = [
        f"{field}_{label}" for label in labels for field in ("time", "event")
    ]
    records["_base"] = records["trt"].map(dict(enumerate(labels)))
    wide, long = (
        ClaytonSurvivalCopula().fit(eyes),
        eye_model("0 + _base:age").fit(records),
    )
    *arguments, options = {
        "margins": (wide, eyes, {"at_risk_counts": True}),
        "joint_survival": (wide, eyes, {}),
        "pairs": (eyes, {}),
        "conditional_survival": (wide, eyes[:2], {"member": labels[0]}),
        "forest": (long, {}),
        "survival_by": (long, records, {"covariate": "_base"}),
    }[name]
    getattr(plotting, f"plot_{name}")(*arguments, **options, ax=ax)
    FigureCanvasAgg(ax.figure).draw()
    shown = ax.figure if name in ("joint_survival", "forest") else ax.get_legend()
    for label in labels:
        assert any(label in text.get_text() for text in shown.findobj(Text))


def test_bad_requests(records, eyes, ax):
    model, plain = eye_model().fit(records), ClaytonSurvivalCopula().fit(eyes)
    named = eye_model("age", member="trt").fit(records)
    by, conditional = plotting.plot_survival_by, plotting.plot_conditional_survival
    for plot, arguments, options, message in [
        (plotting.plot_forest, [plain], {}, "this model has none"),
        (plotting.plot_forest, [model], {"terms": ["age"]}, "Choose from"),
        (by, [plain, eyes], {"covariate": "age"}, "use plot_margins"),
        (by, [model, records], {"covariate": "tipe"}, "Did you mean 'type'"),
        (by, [model, records], {"covariate": "age"}, "do not depend on 'age'"),
        (by, [named, records], {"covariate": "age"}, "pass member="),
        (conditional, [plain, eyes], {}, "member"),
        (conditional, [model, records.query("status == 1")], {}, "no record to draw"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(*arguments, **options, ax=ax)
