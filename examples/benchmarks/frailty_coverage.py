"""How often the 95% intervals of SharedFrailtyModel cover, and the size of its test.

Times are in days, from a Weibull baseline. Half of the clusters are treated, and `own`
varies within clusters. Kendall's tau is about 0.2. The kinds of study are:

  clustered  clusters of 1 to 20 members, or 1 to 6 if there are 100; 35% are censored
  pairs      the same, with two members each
  recurrent  subjects with about 3 events in 1 to 2 years; `own` changes once
  joint      the same, until a death that has the frailty to the power 0.8

`frailty` is the share of the clusters whose interval holds their true frailty, in every
fifth study. `rejects` is the share of the tests at 5% that find a frailty where there
is none. A missing interval or a refusal is a miss. The simulator is the script's own.
The joint model is slower, and has a third of the runs.
"""

import numpy as np
import pandas as pd
from studies import percentages, read_options

from skcopula import SharedFrailtyModel

THETA = {"gamma": 0.5, "stable": 0.8, "lognormal": 0.55}
EFFECTS = {"treated": -0.5, "own": 0.3}
ALPHA, SHAPE, FRAILTY_SHARE = 0.8, 1.3, 0.2
# The kind of study, its clusters, the distribution and the baseline.
DESIGNS = [
    ("clustered", "30", "gamma", "cox"),
    ("clustered", "30", "stable", "weibull"),
    ("clustered", "30", "lognormal", "cox"),
    ("clustered", "100", "gamma", "weibull"),
    ("clustered", "100", "stable", "cox"),
    ("pairs", "30", "gamma", "cox"),
    ("recurrent", "30", "gamma", "cox"),
    ("recurrent", "30", "lognormal", "weibull"),
    ("recurrent", "100", "gamma", "weibull"),
    ("clustered", "12", "gamma", "weibull"),
]
JOINT_DESIGNS = [
    ("joint", "100", "gamma", "weibull"),
    ("joint", "100", "lognormal", "cox"),
]
NULL_DESIGNS = [
    ("clustered", "30", "gamma", "cox"),
    ("clustered", "100", "stable", "weibull"),
    ("recurrent", "100", "lognormal", "cox"),
]


def draw_frailties(distribution, n, rng):
    theta = THETA[distribution]
    if distribution == "gamma":
        return rng.gamma(1 / theta, theta, n)
    if distribution == "lognormal":
        return np.exp(rng.normal(0, theta**0.5, n))
    # Kanter's (1975) representation of the positive stable distribution.
    angle, wait = rng.uniform(0, np.pi, n), rng.exponential(size=n)
    factor = (np.sin((1 - theta) * angle) / wait) ** ((1 - theta) / theta)
    return np.sin(theta * angle) / np.sin(angle) ** (1 / theta) * factor


def risk_of(treated, own):
    return np.exp(EFFECTS["treated"] * treated + EFFECTS["own"] * own)


def clustered(frailty, rng, pairs):
    n = len(frailty)
    sizes = 2 if pairs else rng.integers(1, 7 if n >= 100 else 21, n)
    cluster = np.repeat(np.arange(n), sizes)
    treated, own = cluster % 2, rng.normal(size=len(cluster))
    hazard = rng.exponential(size=len(cluster)) / frailty[cluster]
    life = 300 * (hazard / risk_of(treated, own)) ** (1 / SHAPE)
    stop = rng.uniform(100, 1100, len(cluster))
    columns = {"time": np.minimum(life, stop), "event": life <= stop}
    return pd.DataFrame({"cluster": cluster, "treated": treated, "own": own} | columns)


def recurrent(frailty, rng, mortal):
    rows = []
    for subject, z in enumerate(frailty):
        treated, end = subject % 2, rng.uniform(365, 730)
        death = 900 * rng.exponential() / (z**ALPHA * risk_of(treated, 0))
        change, dies = rng.uniform(0, 730), mortal and death < end
        end = death if dies else end
        for start, stop in (0, min(change, end)), (change, end):
            if start >= stop:
                continue
            own, (low, high) = rng.normal(), (np.array([start, stop]) / 200) ** SHAPE
            count = rng.poisson(z * risk_of(treated, own) * (high - low))
            times = 200 * np.sort(rng.uniform(low, high, count)) ** (1 / SHAPE)
            for entry, time in zip([start, *times], [*times, stop], strict=True):
                flags = time < stop, dies and time == end
                rows.append((subject, treated, own, entry, time, *flags))
    names = ["cluster", "treated", "own", "entry", "time", "event", "death"]
    return pd.DataFrame(rows, columns=names)


def fit_study(kind, frailty, distribution, baseline, rng):
    model = SharedFrailtyModel(
        "treated + own", distribution=distribution, baseline=baseline
    )
    if kind in ("clustered", "pairs"):
        records = clustered(frailty, rng, pairs=kind == "pairs")
    else:
        records = recurrent(frailty, rng, mortal=kind == "joint")
        death = "death" if kind == "joint" else None
        model.set_params(entry="entry", terminal_event=death)
    return model.fit(records), records


def covers(kind, n_clusters, distribution, baseline, rng):
    frailty = draw_frailties(distribution, int(n_clusters), rng)
    asks_frailty = rng.random() < FRAILTY_SHARE
    truth = {"theta": THETA[distribution], **EFFECTS}
    rows = {name: name for name in truth}
    if kind == "joint":
        truth |= {"alpha": ALPHA, "on death": EFFECTS["treated"]}
        rows |= {name: f"{name}[recurrence]" for name in EFFECTS}
        rows |= {"alpha": "alpha", "on death": "treated[terminal]"}
    found = dict.fromkeys(truth, 0.0) | {"frailty": 0.0 if asks_frailty else np.nan}
    try:
        model, records = fit_study(kind, frailty, distribution, baseline, rng)
        table = model.summary()
        for name, value in truth.items():
            lower, upper = table.loc[rows[name], ["lower", "upper"]]
            found[name] = float(lower <= value <= upper)
        if asks_frailty:
            _, lower, upper = model.predict_frailty(records, level=0.95)
            found["frailty"] = np.mean((lower <= frailty) & (frailty <= upper))
    except ValueError:
        pass
    return found


def rejects(kind, n_clusters, distribution, baseline, rng):
    model, _ = fit_study(kind, np.ones(int(n_clusters)), distribution, baseline, rng)
    return {"rejects": float(model.summary().loc["theta", "p"] < 0.05)}


def report(designs, null_designs, options):
    error = 100 * np.sqrt(0.05 * 0.95 / options.runs)
    print(f"% of {options.runs} studies, with a Monte Carlo error of {error:.1f}")
    print("Intervals that cover (target: 92 to 97, from 30 clusters on)")
    print(percentages(covers, designs, options))
    print("Tests at 5% without a frailty")
    print(percentages(rejects, null_designs, options), flush=True)


def main(argv=None):
    options = read_options(__doc__, argv, 300)
    report(DESIGNS, NULL_DESIGNS, options)
    if not options.quick:
        options.runs = max(options.runs // 3, 1)
        report(JOINT_DESIGNS, JOINT_DESIGNS[:1], options)


if __name__ == "__main__":
    main()
