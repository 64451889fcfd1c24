"""The plots of recurrent events show the records and the table."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skcopula.datasets import load_cgd
from skcopula.diagnostics import mean_cumulative_function
from skcopula.plotting import plot_events, plot_mean_cumulative_function

COLUMNS = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}


def test_the_curves_and_bands_are_the_tables_steps():
    records, ax = load_cgd().frame, Figure().subplots()
    options = COLUMNS | {"by": "treat", "level": 0.8}
    plot_mean_cumulative_function(records, **options, at_risk_counts=True, ax=ax)
    times = np.array([30.5, 120.5, 300.5, 400.5])
    table = mean_cumulative_function(records, **options, times=times)
    for arm, (line, band) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        assert_allclose(np.interp(times, *line.get_data()), table.loc[arm, "estimate"])
        inside = band.get_paths()[0].contains_point
        for time, row in table.loc[arm].query("estimate > 0").iterrows():
            heights = np.outer([row["lower"], row["upper"]], [0.999, 1.001]).ravel()
            assert [inside((time, y)) for y in heights] == [False, True, True, False]
    assert [text.get_text() for text in ax.texts[:3]] == ["At risk", "treat = 0", "65"]


def test_a_long_curve_is_thinned_but_keeps_its_shape():
    times = np.random.default_rng(0).exponential(size=50_000)
    records = pd.DataFrame({"tstart": 0, "tstop": times, "status": 1}).reset_index()
    options, ax = COLUMNS | {"cluster": "index"}, Figure().subplots()
    (line,) = plot_mean_cumulative_function(records, **options, ax=ax).lines
    assert len(line.get_xdata()) < 21_000
    grid = np.linspace(0, times.max(), 500)[:-1]
    exact = mean_cumulative_function(records, **options, times=grid)["estimate"]
    assert_allclose(np.interp(grid, *line.get_data()), exact, atol=0.005)


def test_each_subject_has_a_row_with_its_spells_and_events():
    records = pd.DataFrame(
        [
            ("$a", 0, 2, 1, False, "y"),
            ("$a", 2, 2, 1, False, "y"),
            ("b", 1, 3, 1, False, "x"),
            ("$a", 4, 9, 0, True, "y"),
            ("c", 0, 5, 0, False, "x"),
        ],
        columns=["id", "tstart", "tstop", "status", "died", "arm"],
    )
    ax = Figure().subplots()
    plot_events(records, **COLUMNS, terminal_event="died", by="arm", ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "b", "$a"]
    _, events_x, spells_y, events_y, deaths = (line.get_xydata() for line in ax.lines)
    assert events_x.tolist() == [[3, 1]]
    assert events_y.tolist() == [[2, 2], [2, 2]]
    assert spells_y[:, 0].reshape(-1, 3)[:, :2].tolist() == [[0, 2], [2, 2], [4, 9]]
    assert deaths.tolist() == [[9, 2]]
    assert [text.get_text() for text in ax.texts] == ["2"]
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["arm = x", "arm = y", "terminal event"]
