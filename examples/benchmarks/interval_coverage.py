"""How often the 95% interval of summary() holds the true theta.

Each run draws 200 Weibull pairs at Kendall's tau 0.5 and censors 30% of the times.
An interval that is missing counts as a miss.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from designs import FAMILIES, simulate
from joblib import Parallel, delayed

N_ROWS = 200
SETTINGS = {
    "two-stage": {"method": "ifm"},
    "joint": {"method": "mle"},
    "Kaplan-Meier": {"method": "ifm", "margins": "kaplan-meier"},
}
SHOCK_SETTINGS = {
    "moments": {"method": "moments"},
    "symmetric=False": {"symmetric": False},
}


def covers(name, options, seed):
    family, theta = FAMILIES[name]
    X = simulate(name, N_ROWS, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        row = family(**options).fit(X).summary().loc["theta"]
    return row["lower"] <= theta <= row["upper"]


def measure(n_runs, n_jobs):
    """Percentages, by family and setting. A family's settings see the same data."""
    table = {}
    for number, (name, (_, theta)) in enumerate(FAMILIES.items()):
        if theta is None:
            continue
        table[name] = {}
        extra = SHOCK_SETTINGS if name == "Marshall-Olkin" else {}
        for label, options in {**SETTINGS, **extra}.items():
            runs = (delayed(covers)(name, options, [number, k]) for k in range(n_runs))
            table[name][label] = 100 * np.mean(Parallel(n_jobs)(runs))
    return pd.DataFrame(table).T


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of each design")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args(argv)
    n_runs = 1 if options.quick else options.runs
    print(f"% of {n_runs} intervals that cover (target: 93 to 97)")
    print(measure(n_runs, options.jobs).round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
