"""False alarms and power of the checks of SharedFrailtyModel.

Sound studies draw their own design: lifetimes in clusters, recurrences in calendar or
gap time, or recurrences with death; the frailty and the baseline; 30 to 500 clusters,
or 6 to 16 large centres; strata; and exact times or days. Broken studies have 300
clusters or 12 centres, and one fault each.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

from skcopula import SharedFrailtyModel
from skcopula.exceptions import BoundaryWarning

SHAPE, YEAR = 1.3, 365.0
DESIGNS = ("lifetimes", "calendar", "gaps", "death", "centres")


def frailties(distribution, n, rng):
    if distribution == "gamma":
        return rng.gamma(1 / 0.8, 0.8, n)
    if distribution == "lognormal":
        return rng.lognormal(0, 0.8**0.5, n)
    index = 0.75
    scale = np.cos(np.pi * index / 2) ** (1 / index)
    return stats.levy_stable.rvs(index, 1, scale=scale, size=n, random_state=rng)


def time_at(hazard, trt, fault):
    """The time in years at which the baseline reaches a cumulative hazard."""
    if fault == "baseline":  # a bathtub
        return np.interp(hazard, [0, 0.5, 0.7, 1e4], [0, 0.2, 1.0, 4e3])
    shape = np.where(trt, 2.0, 0.9) if fault == "drift" else SHAPE
    return hazard ** (1 / shape)


def lifetimes(z, rng, fault, most):
    """Clusters of up to `most` members, or pairs where they enter late."""
    late = fault in ("truncation", "late spells")
    sizes = np.full(len(z), 2) if late else rng.integers(1, most + 1, len(z))
    cluster = np.repeat(np.arange(len(z)), sizes)
    trt, x = rng.integers(0, 2, len(z))[cluster], rng.normal(size=len(cluster))
    effect = -0.5 * trt + (0.5 * x**2 if fault == "curve" else 0.4 * x)
    entry = rng.uniform(0.3, 1.0, len(cluster)) * late
    hazard = rng.exponential(size=len(x)) / z[cluster] / np.exp(effect)
    time = time_at(hazard + entry**SHAPE * (fault == "late spells"), trt, fault)
    end = entry + rng.uniform(0.5, 3.0, len(x))
    columns = {"cluster": cluster, "trt": trt, "x": x, "entry": entry}
    records = pd.DataFrame(columns).assign(time=np.minimum(time, end), event=time < end)
    return records[~records.cluster.isin(cluster[time <= entry])]


def recurrences(z, rng, fault, gaps, mortality):
    """Each subject's spells, up to its censoring, its death or its 30th event."""
    n = len(z)
    trt, x = rng.integers(0, 2, n), rng.normal(size=n)
    effect = -0.5 * trt + (0.5 * x**2 if fault == "curve" else 0.4 * x)
    steps = rng.exponential(size=(30, n)) / z / np.exp(effect)
    if gaps:
        times = time_at(steps, trt, fault).cumsum(axis=0).T
    else:
        times = time_at(steps.cumsum(axis=0), trt, fault).T
    death = rng.exponential(size=n) / z / max(mortality, 1e-99)
    end = np.minimum(rng.uniform(0.5, 3.0, n), 2.0)
    stop = np.minimum(end, death)[:, None]
    starts = np.column_stack([np.zeros(n), times[:, :-1]])
    who, spell = np.nonzero(starts < stop)
    time, entry = np.minimum(times, stop)[who, spell], starts[who, spell]
    columns = {
        "cluster": who,
        "trt": trt[who],
        "x": x[who],
        "entry": entry * (not gaps),
    }
    records = pd.DataFrame(columns).assign(
        time=time - entry * gaps,
        event=(times < stop)[who, spell],
        death=(time == death[who]),
    )
    if fault == "last spells":
        return records[records.event | (spell == 0)]
    return records


def study(rng, design, n, fault="", distribution="gamma", **options):
    """An unfitted model, and its records with times in days."""
    n = 6 + n // 50 if design == "centres" else n
    z = frailties(distribution, n * (3 if fault == "truncation" else 1), rng)
    if design in ("lifetimes", "centres"):
        records = lifetimes(z, rng, fault, 6 if design == "lifetimes" else 150)
    else:
        mortality = 0.5 * (design == "death" or fault == "dropout")
        records = recurrences(z, rng, fault, design == "gaps", mortality)
    if fault == "coarse":
        records = records.assign(time=np.ceil(records.time * 2) / 2)
    formula = "trt + x"
    if fault == "terms":
        records = records.assign(site=records.cluster % (n // 5))
        formula += " + C(site)"
    records = records.assign(time=records.time * YEAR, entry=records.entry * YEAR)
    model = SharedFrailtyModel(
        formula,
        distribution=distribution,
        entry="entry" if records.entry.any() else None,
        terminal_event="death" if design == "death" else None,
        **options,
    )
    return model, records


def sound_study(rng):
    design = rng.choice(DESIGNS)
    names = ["gamma", "lognormal"] + ["stable"] * (design != "death")
    model, records = study(
        rng,
        design,
        rng.choice([30, 60, 120, 250, 500]),
        distribution=str(rng.choice(names)),
        baseline=str(rng.choice(["cox", "weibull"])),
    )
    if rng.random() < 0.3:
        records = records.assign(site=records.cluster % 2)
        model.set_params(strata="site")
    if model.entry is None and rng.random() < 0.5:
        records = records.assign(time=np.ceil(records.time))
    return model, records


def outcome(model, records):
    """The rows that fail, and whether fit or summary warns of more than a boundary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(records).summary()
        table = model.check_assumptions()
    assert not table.finding.str.contains("The check stopped").any(), table.finding
    failed = [
        *table.index[~table.passed.fillna(True)].drop("boundary", errors="ignore")
    ]
    said = " ".join(
        str(one.message) for one in caught if one.category != BoundaryWarning
    )
    return failed, [row for row in failed if table.finding[row] in said]


# The design, its fault, the fit's options, and the row that should warn.
BROKEN = [
    ("lifetimes", "drift", {}, "proportional hazards"),
    ("calendar", "drift", {}, "proportional hazards"),
    ("death", "drift", {"baseline": "weibull"}, "proportional hazards"),
    ("centres", "drift", {}, "proportional hazards"),
    ("centres", "curve", {}, "form of x"),
    ("lifetimes", "curve", {}, "form of x"),
    ("calendar", "curve", {}, "form of x"),
    ("lifetimes", "baseline", {"baseline": "weibull"}, "form of the baseline"),
    ("calendar", "baseline", {"baseline": "weibull"}, "form of the baseline"),
    ("calendar", "dropout", {}, "dependent censoring"),
    ("gaps", "dropout", {}, "dependent censoring"),
    ("calendar", "last spells", {}, "last spells"),
    ("lifetimes", "truncation", {"baseline": "weibull"}, "kind of truncation"),
    ("lifetimes", "late spells", {"baseline": "weibull"}, "kind of truncation"),
    ("lifetimes", "coarse", {"baseline": "weibull"}, "rounding"),
    ("lifetimes", "coarse", {"ties": "breslow"}, "rounding"),
    ("lifetimes", "terms", {}, "number of coefficients"),
]


def report(n_sound, n_broken):
    rng = np.random.default_rng(0)
    failures, alarms, n_warned = Counter(), Counter(), 0
    for _ in range(n_sound):
        failed, warned = outcome(*sound_study(rng))
        failures.update(failed)
        alarms.update(warned)
        n_warned += bool(warned)
    print(f"{n_warned} of {n_sound} sound studies get a warning from a check.")
    print(f"Rows that fail: {dict(failures)}\nRows that warn: {dict(alarms)}\n")
    print(f"Of {n_broken} studies with each fault ('late spells' is none):")
    for design, fault, options, row in BROKEN:
        failures, alarms = Counter(), Counter()
        for _ in range(n_broken):
            failed, warned = outcome(*study(rng, design, 300, fault, **options))
            failures.update(failed)
            alarms.update(warned)
        print(
            f"{design:10}{fault:12}{row!r} fails in {failures[row]} and warns in "
            f"{alarms.pop(row, 0)}. Other warnings: {dict(alarms)}"
        )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(argv).quick
    report(*((2, 0) if quick else (400, 20)))


if __name__ == "__main__":
    main()
