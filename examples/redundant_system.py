"""A redundant system: how much do spare pumps help, where one cause can stop them all?

The data are simulated. Each of 1,000 stations has two to four pumps, and works while
any of them does. A pump wears out, sooner under a heavy load. A flood stops all of a
station's pumps at once, and is four times as frequent on the coast. Times are in years.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skcopula import ClusteredSurvivalModel, IndependenceCopula, MarshallOlkinCopula

FLOODS = {"inland": 0.01, "coast": 0.04}  # a year
MISSION = 5


def simulate(rng, n_stations=1000):
    site = rng.choice([*FLOODS], n_stations)
    flood = rng.exponential([1 / FLOODS[name] for name in site])
    watched = rng.uniform(4, 15, n_stations)
    station = np.repeat(np.arange(n_stations), rng.integers(2, 5, n_stations))
    load = rng.normal(size=len(station))
    wear = 10 * np.sqrt(rng.exponential(size=len(station)) / np.exp(0.5 * load))
    life, end = np.minimum(wear, flood[station]), watched[station]
    pumps = pd.DataFrame({"station": station, "site": site[station], "load": load})
    return pumps.assign(time=np.minimum(life, end), event=life <= end)


def planned(site, sizes):
    """Stations of pumps under the mean load, each labelled by its number of pumps."""
    return pd.DataFrame({"station": np.repeat(sizes, sizes), "site": site, "load": 0.0})


def plot_redundancy(model, independent, ax):
    sizes = np.arange(1, 6)
    for color, site in zip(("C0", "C1"), FLOODS, strict=True):
        stations = planned(site, sizes)
        outage = model.predict_distribution(stations, failures=-1)
        risk, high, low = (
            1 - np.ravel(s) for s in outage.survival(MISSION, level=0.95)
        )
        ax.errorbar(
            sizes, risk, [risk - low, high - risk], fmt=f"o-{color}", label=site
        )
        naive = independent.predict_distribution(stations, failures=-1)
        risk = 1 - np.ravel(naive.survival(MISSION))
        ax.plot(sizes, risk, f":{color}", label=f"{site}, if pumps were independent")
    ax.set(title="Floods limit what spare pumps can do", yscale="log", xticks=sizes)
    ax.set(xlabel="Pumps", ylabel=f"Chance of an outage within {MISSION} years")
    ax.legend()


def plot_history(model, ax):
    years = np.linspace(0, 15, 301)
    for label, seen in (("seen working after it", 4), ("last seen in year 2", 2)):
        station = planned("coast", [3]).assign(time=[4, seen, seen], event=[1, 0, 0])
        outage = model.predict_distribution(station, failures=-1, given=True)
        estimate, lower, upper = map(np.ravel, outage.survival(years, level=0.95))
        (line,) = ax.plot(years, estimate, f"C{seen}", label=f"the others were {label}")
        ax.fill_between(years, lower, upper, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(title="One of three coastal pumps fails in year 4", ylim=(0, 1.02))
    ax.set(xlabel="Years", ylabel="Chance that the station works")
    ax.legend(loc="lower left")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    pumps = simulate(np.random.default_rng(0))
    model = ClusteredSurvivalModel(
        MarshallOlkinCopula(symmetric=False),
        "load",
        cluster="station",
        dependence="site",
    ).fit(pumps)
    model.print_summary()
    print("\nThe true log hazard ratios are 0.5 for the load, and -1.39 for inland.")

    sites = pd.DataFrame({"station": [*FLOODS], "site": [*FLOODS], "load": 0.0})
    beta = model.predict_beta_factor(sites, MISSION, level=0.95)
    print(f"\nThe share of the failures in year {MISSION} that floods cause:")
    print(beta.to_frame().round(2).to_string(index=False))

    independent = ClusteredSurvivalModel(
        IndependenceCopula(), "load + site", cluster="station"
    ).fit(pumps)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_redundancy(model, independent, left)
    plot_history(model, right)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "redundant_system.png", dpi=110)


if __name__ == "__main__":
    main()
