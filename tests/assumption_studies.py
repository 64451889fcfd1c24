"""Studies for the checks of assumptions. They share no code with the package."""

import numpy as np
import pandas as pd


def study(seed, sizes, theta=1.0, effect=None, life=None, shared_age=False):
    """Clayton clusters in days. By default the margins are Weibull, and linear in age.

    `effect` gives the log hazard ratio, and `life` turns cumulative hazards to years.
    """
    rng = np.random.default_rng(seed)
    cluster, n_clusters = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    age = rng.normal(60, 10, len(cluster))
    records = pd.DataFrame(
        {
            "cluster": cluster,
            "age": age[cluster] if shared_age else age,
            "treated": rng.random(n_clusters)[cluster] < 0.5,
            "site": rng.choice(["north", "south"], n_clusters)[cluster],
            "copies": rng.integers(1, 4, n_clusters)[cluster],
            "end": rng.uniform(200, 6000, n_clusters)[cluster],
        }
    )
    frailty = rng.gamma(1 / theta, size=n_clusters)[cluster]
    hazard = np.log1p(rng.exponential(size=len(cluster)) / frailty) / theta
    z = (records["age"] - 60) / 10
    hazard /= np.exp((effect(z) if effect else 0.4 * z) - 0.5 * records["treated"])
    years = life(hazard, records) if life else 5 * hazard ** (1 / 1.5)
    return observed(records.assign(life=365 * years))


def observed(records):
    life, end = records["life"], records["end"]
    return records.assign(time=np.minimum(life, end), event=life <= end)


def at_visits(records, gap=300.0):
    lower = np.floor(records["time"] / gap) * gap
    seen = records["event"] & (lower + gap <= records["end"])
    return records.assign(lower=lower, upper=np.where(seen, lower + gap, np.inf))


def entered_late(records):
    entry = np.random.default_rng(0).uniform(0, 190, len(records))
    records = records.assign(entry=entry)
    outlived = (records["life"] > entry).groupby(records["cluster"]).transform("all")
    return records[outlived]


def ended_by_death(pairs):
    kind = np.tile(["relapse", "death"], len(pairs) // 2)
    death = np.repeat(pairs["life"].to_numpy()[1::2], 2)
    end = np.where(kind == "relapse", np.minimum(pairs["end"], death), pairs["end"])
    return observed(pairs.assign(kind=kind, end=end))


# Each kind of data: how pairs become it, and the options of the model and the copula.
KINDS = {
    "right-censored": (lambda records: records, {}, {}),
    "one stage": (lambda records: records, {}, {"method": "mle"}),
    "strata": (lambda records: records, {"strata": "site"}, {}),
    "sampling weights": (
        lambda records: records,
        {"weights": "copies"},
        {"weight_type": "sampling"},
    ),
    "dependence": (lambda records: records, {"dependence": "site"}, {}),
    "intervals": (at_visits, {"time": ("lower", "upper"), "event": None}, {}),
    "entry": (entered_late, {"entry": "entry"}, {}),
    "terminal": (ended_by_death, {"member": "kind"}, {"terminal": "death"}),
}
