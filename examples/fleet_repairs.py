"""The repairs of a fleet: do the engines wear out, and how many spares will they need?

The 41 diesel engines had 48 valve seats replaced. A Weibull baseline in calendar time
is the power-law process, in which a repair leaves an engine as old as it was. A frailty
lets each engine have a rate of its own. Times are days of an engine's age.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skcopula import SharedFrailtyModel
from skcopula.datasets import load_valveseat
from skcopula.diagnostics import mean_cumulative_function
from skcopula.plotting import plot_events, plot_mean_cumulative_function

COLUMNS = {"entry": "start", "time": "time", "event": "status", "cluster": "id"}
OVERHAUL = 900  # the age up to which spares are planned


def spares(model, records):
    """Each engine's expected replacements from now on, given its own history."""
    engines = records.groupby("id").agg(age=("time", "max"), so_far=("status", "sum"))
    further = model.predict_mean_count(records, [OVERHAUL], given=True, level=0.95)
    engines["frailty"] = model.frailty_
    engines["further"] = further.estimate[OVERHAUL]
    return engines.assign(lower=further.lower[OVERHAUL], upper=further.upper[OVERHAUL])


def plot_forecast(model, records, ax):
    plot_mean_cumulative_function(records, **COLUMNS, ax=ax)
    ax.lines[0].set_label("without a model")
    ages = np.linspace(0, OVERHAUL, 91)
    mean, lower, upper = model.predict_mean_count(records[:1], ages, level=0.95)
    ax.plot(ages, mean.iloc[0], "C1", label="power law")
    ax.plot(ages, pd.concat([lower, upper]).T, "C1:")
    ax.set(title="Replacements per engine", xlabel="Age in days")
    ax.legend()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    records = load_valveseat().frame
    means = mean_cumulative_function(records, **COLUMNS, times=[200, 400, 600])
    print(f"Replacements per engine:\n{means.round(2)}\n")

    model = SharedFrailtyModel(baseline="weibull", **COLUMNS).fit(records)
    model.print_summary()
    print("\nA rho_ above 1 means wear, and a theta above 0 that the engines differ.")
    engines = spares(model, records)
    print(f"\nExpected up to an age of {OVERHAUL} days, if the power law goes on:")
    print(engines.nlargest(5, "further").round(2))
    print(f"The whole fleet is expected to need {engines['further'].sum():.0f} more.")

    figure = Figure(figsize=(11, 6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_events(records, **COLUMNS, ax=left)
    left.set(title="Each engine's replacements", xlabel="Age in days", ylabel="Engine")
    plot_forecast(model, records, right)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "fleet_repairs.png", dpi=110)


if __name__ == "__main__":
    main()
