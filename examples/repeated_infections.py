"""Repeated infections in a trial of interferon gamma, and who is most prone to them.

The 128 patients have chronic granulomatous disease. Each record is a spell at risk, in
days from randomisation, that ends in a serious infection or in censoring.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skcopula import ClusteredSurvivalModel, IndependenceCopula, SharedFrailtyModel
from skcopula.datasets import load_cgd
from skcopula.diagnostics import mean_cumulative_function
from skcopula.plotting import plot_events, plot_mean_cumulative_function

COLUMNS = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
FORMULA = "treat + age"


def effects_of_treatment(records):
    """The same effect under each frailty, on each clock, and in the population."""
    models = {
        f"{name} frailty": SharedFrailtyModel(FORMULA, distribution=name, **COLUMNS)
        for name in ("gamma", "lognormal", "stable")
    }
    models["gamma frailty, gap times"] = SharedFrailtyModel(
        FORMULA, time="gap", event="status", cluster="id"
    )
    models["Andersen-Gill"] = ClusteredSurvivalModel(
        IndependenceCopula(margins="cox"), FORMULA, **COLUMNS
    )
    records = records.assign(gap=records["tstop"] - records["tstart"])
    rows = {
        name: model.fit(records).summary().loc["treat"].filter(like="hazard_ratio")
        for name, model in models.items()
    }
    return pd.DataFrame(rows).T


def frailest(model, records):
    frailty = model.predict_frailty(records, level=0.95)
    table = records.groupby("id").agg(
        arm=("arm", "first"), infections=("status", "sum")
    )
    table = table.assign(frailty=frailty.estimate, lower=frailty.lower)
    return table.assign(upper=frailty.upper).nlargest(5, "frailty")


def plot_means(model, records, ax):
    """Without a model, and as the model has it for each arm's patients."""
    plot_mean_cumulative_function(records, **COLUMNS, by="arm", ax=ax)
    days, patients = np.arange(400), records.drop_duplicates("id")
    means = model.predict_mean_count(patients, days).groupby(patients["arm"]).mean()
    ax.plot(days, means.T, "k--", linewidth=1, drawstyle="steps-post")
    ax.set(title="Mean number of infections (dashed: the model)", xlabel="Days")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    records = load_cgd().frame
    records["arm"] = records["treat"].map({0: "placebo", 1: "interferon"})
    means = mean_cumulative_function(records, **COLUMNS, by="arm", times=[100, 300])
    print(f"Infections per patient:\n{means.round(2)}\n")

    model = SharedFrailtyModel(FORMULA, **COLUMNS).fit(records)
    model.print_summary()
    print(f"\nInterferon against placebo:\n{effects_of_treatment(records).round(2)}")
    print(f"\nThe frailest patients:\n{frailest(model, records).round(2)}")

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_events(records, **COLUMNS, by="arm", ax=left)
    left.set(title="Each patient's infections", xlabel="Days")
    plot_means(model, records, right)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "repeated_infections.png", dpi=110)


if __name__ == "__main__":
    main()
