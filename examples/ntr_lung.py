"""Which of 18 institutions differ in survival with lung cancer, for like patients?

They have 2 to 36 patients each, and those differ in age, sex and performance score. The
NTR model allows for that, and a shared frailty gives a second answer.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skcopula import ClusteredSurvivalModel, NTRLevyCopula, SharedFrailtyModel, contrast
from skcopula.datasets import load_lung
from skcopula.exceptions import BoundaryWarning
from skcopula.plotting import plot_groups

YEAR = 365
FORMULA = "age + sex + ecog"
DEATH = {"event": "status", "event_value": 2}


def read_records():
    """The patients whose institution and ECOG performance score are known."""
    records = load_lung().frame.rename(columns={"ph.ecog": "ecog"})
    records = records.dropna(subset=["inst", "ecog"]).astype({"inst": int})
    return records.assign(sex=records["sex"].map({1: "male", 2: "female"}))


def fit_ntr(records, formula):
    return ClusteredSurvivalModel(
        NTRLevyCopula(random_state=0), formula, **DEATH, cluster=None, member="inst"
    ).fit(records)


def hazard_ratios(summary):
    """Each institution's estimate and interval, under its number."""
    table = summary.filter(like="hazard_ratio").rename(index=int)
    return table.set_axis(["estimate", "lower", "upper"], axis=1)


def standing_out(ratios):
    """The institutions whose intervals leave out a hazard ratio of 1."""
    apart = (ratios["lower"] > 1) | (ratios["upper"] < 1)
    return ", ".join(map(str, ratios.index[apart])) or "none"


def draw(model, ratios, standardised):
    figure = Figure(figsize=(15, 5.5), layout="constrained")
    forest, beside, curves = figure.subplots(1, 3)
    plot_groups(model, ax=forest)
    forest.set_title("The NTR model")

    order = ratios["adjusted"].sort_values("estimate", kind="stable").index
    estimate, lower, upper = ratios["frailty"].loc[order].to_numpy().T
    beside.set_xscale("log", base=2)
    beside.sharex(forest)
    beside.hlines(range(len(order)), lower, upper, color="C1")
    beside.plot(estimate, range(len(order)), "o", color="C1", markersize=5)
    beside.axvline(1, color="0.5", linewidth=0.8)
    beside.set_yticks(range(len(order)), order)
    beside.set(
        title="A shared gamma frailty",
        xlabel="Frailty, with 95% credible interval",
        ylim=forest.get_ylim(),
    )

    days = np.linspace(0, 800, 41)
    for inst, curve in standardised.items():
        curve.plot(days, level=0.95, label=f"institution {inst}", ax=curves)
    curves.set(xlabel="Days", title="If each had treated all the patients")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four institutions only")
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    records = read_records()
    if options.quick:
        records = records[records["inst"].isin([1, 3, 12, 21])]
    model = fit_ntr(records, FORMULA)
    model.print_summary()

    with warnings.catch_warnings():
        # The variance may be estimated at 0. It is printed below, with its interval.
        warnings.simplefilter("ignore", BoundaryWarning)
        frailty = SharedFrailtyModel(FORMULA, **DEATH, cluster="inst").fit(records)
        variance = frailty.summary().loc["theta"]
    ratios = {
        "crude": hazard_ratios(fit_ntr(records, "1").summary()),
        "adjusted": hazard_ratios(model.summary()),
        "frailty": pd.DataFrame(frailty.predict_frailty(records, level=0.95)._asdict()),
    }
    print(f"\nHazard ratios\n{pd.concat(ratios, axis=1).round(2).to_string()}")
    print("\nAt the 95% level, these institutions differ; 1 in 20 might by chance.")
    for name, table in ratios.items():
        print(
            f"  {name}: {standing_out(table)}. Twice the typical hazard is not ruled "
            f"out for {(table['upper'] > 2).sum()} of the {len(table)}."
        )
    print(
        "A frailty draws all the institutions from one distribution, with the variance "
        f"{variance.estimate:.3f} here\n(95% interval {variance.lower:.3f} to "
        f"{variance.upper:.3f}). The NTR model leaves room for an odd one, so its "
        "intervals are wider."
    )

    # Standardisation gives each institution the same patients: all of them.
    worst, largest = ratios["adjusted"]["estimate"].idxmax(), records["inst"].mode()[0]
    standardised = {
        inst: model.predict_distribution(records.assign(inst=inst)).average()
        for inst in (largest, worst)
    }
    days = contrast(standardised[largest], standardised[worst]).mean(YEAR, level=0.95)
    print(
        f"\nInstitution {worst} has the highest adjusted hazard. In their first year, "
        f"the same patients would live\n{days.estimate:.0f} days longer at institution "
        f"{largest}, the largest (95% interval {days.lower:.0f} to {days.upper:.0f})."
    )
    options.output.mkdir(parents=True, exist_ok=True)
    draw(model, ratios, standardised).savefig(options.output / "ntr_lung.png", dpi=110)


if __name__ == "__main__":
    main()
