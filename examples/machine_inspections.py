"""Inspections of a two-component machine, and the reliability of the whole.

The study is simulated. Each machine has a pump and a valve, with a Kendall's tau of
0.5. It is opened every 1,000 hours, so a failure is known only to lie between two
inspections. Times are in thousands of hours.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from skcopula import GumbelHougaardCopula, IndependenceCopula, make_intervals

PARTS = {
    "pump": stats.weibull_min(2.2, scale=6),
    "valve": stats.weibull_min(1.5, scale=9),
}
INSPECTIONS = np.arange(1, 9)


def simulate():
    truth = GumbelHougaardCopula.from_params(0.5, [*PARTS.values()])
    drawn = truth.sample(600, inspections=INSPECTIONS, random_state=0)
    sound, failed = (
        drawn.filter(like=end).set_axis([*PARTS], axis=1) for end in ("lower", "upper")
    )
    return make_intervals(sound, failed)


def reliability(model, ages):
    """Of each part, of the two in series (both must work) and in parallel (either)."""
    pump, valve, both = (
        model.predict_survival(np.outer(ages, needed))
        for needed in ([1, 0], [0, 1], [1, 1])
    )
    curves = {"pump": pump, "valve": valve, "series": both}
    return pd.DataFrame({**curves, "parallel": pump + valve - both}, index=ages)


def plot_weibull_paper(model, X, ax):
    """On these axes a Weibull distribution is a straight line."""
    turnbull = IndependenceCopula(margins="kaplan-meier").fit(X)
    seen, fitted = reliability(turnbull, INSPECTIONS), reliability(model, INSPECTIONS)
    for part in PARTS:
        (line,) = ax.plot(np.log(-np.log(fitted[part])), label=f"{part}, fitted")
        points = np.log(-np.log(seen[part]))
        ax.plot(points, "o", color=line.get_color(), label=f"{part}, Turnbull")
    percents = np.array([2, 5, 10, 20, 40, 63, 90])
    ax.set_xscale("log")
    ax.set_xticks(INSPECTIONS, INSPECTIONS)
    ax.set_yticks(np.log(-np.log1p(-percents / 100)), percents)
    ax.set(title="Weibull probability plot", ylabel="Failed (%)")


def plot_systems(model, independent, ax):
    ages = np.linspace(0, 8, 81)
    joint, apart = reliability(model, ages), reliability(independent, ages)
    for system, color in (("series", "C2"), ("parallel", "C3")):
        ax.plot(joint[system], color=color, label=system)
        ax.plot(apart[system], "--", color=color, label=f"{system}, if independent")
    ax.set(title="The reliability of the machine", ylabel="Working")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    X = simulate()
    model = GumbelHougaardCopula(method="mle").fit(X)
    independent = IndependenceCopula().fit(X)
    print(X.head(3).to_string(), model.summary().round(2).to_string(), sep="\n\n")
    fits = {"dependent": model, "independent": independent}
    at_three = {name: reliability(fit, [3]).loc[3] for name, fit in fits.items()}
    print("\nReliability at 3,000 hours:")
    print(pd.DataFrame(at_three).round(3).to_string())

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    axes = figure.subplots(1, 2)
    plot_weibull_paper(model, X, axes[0])
    plot_systems(model, independent, axes[1])
    for ax in axes:
        ax.set_xlabel("Thousands of hours")
        ax.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "machine_inspections.png", dpi=110)


if __name__ == "__main__":
    main()
