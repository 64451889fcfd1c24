"""Survival with advanced lung cancer at 18 institutions, of 2 to 36 patients each."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skcopula import NTRLevyCopula
from skcopula.datasets import load_lung
from skcopula.diagnostics import joint_kaplan_meier
from skcopula.plotting import plot_survival_bands


def split(X):
    """Each institution's patients, without the padding."""
    return {
        X.columns[start].removeprefix("time_"): X.iloc[:, start : start + 2].dropna()
        for start in range(0, X.shape[1], 2)
    }


def one_year_survival(model, institutions, n_draws):
    T = 365 * np.eye(len(institutions))
    lower, upper = model.predict_interval(T, n_draws=n_draws)
    columns = {
        "patients": [len(own) for own in institutions.values()],
        "Kaplan-Meier": [
            joint_kaplan_meier(own, 365)[0] for own in institutions.values()
        ],
        "NTR": model.predict_survival(T),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, institutions).sort_values("patients", ascending=False)


def draw(model, institutions, shown, n_draws):
    figure = Figure(figsize=(11, 3.2 * len(shown) / 3), layout="constrained")
    axes = figure.subplots(len(shown) // 3, 3, sharey=True)
    for ax, name in zip(axes.flat, shown, strict=True):
        own = institutions[name]
        days = np.linspace(0, 1000, 51)
        plot_survival_bands(model, days, members=name, n_draws=n_draws, ax=ax)
        days = np.append(0, np.sort(own.iloc[:, 0]))
        ax.step(days, joint_kaplan_meier(own, days), "k", where="post", linewidth=0.8)
        ax.legend(ax.lines, ["NTR", "Kaplan-Meier"], frameon=False)
        ax.set(xlabel="Days", title=f"Institution {name}: {len(own)} patients")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="six institutions only")
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    X, n_draws = load_lung().data, 2000
    if options.quick:
        X, n_draws = X.iloc[:, :12], 40
    institutions = split(X)
    model = NTRLevyCopula(random_state=0).fit(X)
    print(f"Chosen: sigma = {model.sigma_:g}, theta = {model.theta_:.3g}")
    table = one_year_survival(model, institutions, n_draws)
    print(f"One-year survival, with 95% intervals\n{table.round(2)}")
    print("Like curves do not show that institutions are alike; theta=0 parts them.")

    # From the largest institution to the smallest.
    ranks = np.linspace(0, len(table) - 1, 3 if options.quick else 6).astype(int)
    options.output.mkdir(parents=True, exist_ok=True)
    figure = draw(model, institutions, table.index[ranks], n_draws)
    figure.savefig(options.output / "ntr_lung.png", dpi=110)


if __name__ == "__main__":
    main()
