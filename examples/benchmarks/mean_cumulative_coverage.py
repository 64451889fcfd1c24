"""How often the 95% intervals of the mean cumulative function hold the truth.

A subject has a gamma frailty z of variance 1, events at the rate 2 z, and in some
designs death at the rate d z. The mean count is then 2 t / (1 + d t). Censoring is
uniform from 0.5 to 2. A time past a study's follow-up has no interval, and is a miss.
"""

import argparse
import time

import numpy as np
import pandas as pd

from skcopula.diagnostics import mean_cumulative_function

RATE, TIMES = 2.0, np.array([0.5, 1.0, 1.5])
COLUMNS = {"entry": "start", "time": "stop", "event": "event", "cluster": "id"}
DESIGNS = {
    "plain": {},
    "death": {"death_rate": 0.5},
    "death, late entry": {"death_rate": 0.5, "late": 0.3},
    "death, times in quarters": {"death_rate": 0.5, "unit": 0.25},
}


def simulate(n, rng, death_rate=0.0, late=0.0, unit=0.0):
    frailty = rng.exponential(size=n)
    entry = np.where(rng.random(n) < late, rng.uniform(0, 0.5, n), 0)
    censoring = rng.uniform(0.5, 2, n)
    censoring[0] = 2  # so that the last time is nearly always reached
    if unit:
        censoring = np.round(censoring / unit) * unit
    death = rng.exponential(1 / frailty) / death_rate if death_rate else np.inf
    end = np.minimum(death, censoring)
    subject = np.arange(n).repeat(rng.poisson(RATE * frailty * (end - entry).clip(0)))
    events = {"id": subject, "stop": rng.uniform(entry[subject], end[subject])}
    ends = pd.DataFrame({"id": range(n), "stop": end, "died": death < censoring})
    parts = pd.DataFrame(events).assign(event=1, died=False), ends[end > entry]
    records = pd.concat(parts).fillna({"event": 0}).sort_values(["id", "stop"])
    if unit:
        records["stop"] = np.ceil(records["stop"] / unit) * unit
    is_first = ~records["id"].duplicated()
    start = np.where(is_first, entry[records["id"]], records["stop"].shift())
    return records.assign(start=start)


def coverage(n, n_studies, design):
    rng, hits = np.random.default_rng(0), []
    truth = RATE * TIMES / (1 + design.get("death_rate", 0) * TIMES)
    for _ in range(n_studies):
        records = simulate(n, rng, **design)
        table = mean_cumulative_function(
            records, **COLUMNS, terminal_event="died", times=TIMES
        )
        hits.append((table["lower"] <= truth) & (truth <= table["upper"]))
    return 100 * pd.DataFrame(hits).mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two studies of each")
    parser.add_argument("--studies", type=int, default=500)
    options = parser.parse_args(argv)
    rows = {
        (name, n): coverage(n, 2 if options.quick else options.studies, design)
        for name, design in DESIGNS.items()
        for n in (30, 200)
    }
    table = pd.DataFrame(rows).T.rename_axis(["design", "subjects"])
    print(f"Coverage, %\n{table.round(1)}\n")
    for n in (400,) if options.quick else (40_000, 400_000):
        records = simulate(n, np.random.default_rng(0), death_rate=0.5)
        start = time.process_time()
        mean_cumulative_function(records, **COLUMNS, terminal_event="died")
        print(f"{len(records):,} records take {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    main()
