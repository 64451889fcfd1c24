"""The coverage of NTRLevyCopula's 95% intervals for restricted means and contrasts.

The data are those of `ntr_groups.py`, which shares no code with the model. The horizon
is the time by which 60% of the first group fail. The contrast is the last group's
restricted mean less the first's, and the average is over all the groups.
"""

import argparse

import numpy as np
import pandas as pd
from ntr_groups import simulate, times_at

from skcopula import NTRLevyCopula, contrast, make_pairs

DESIGNS = [
    ("Weibull", "alike", 4, 30),
    ("log-normal", "spread out", 4, 30),
    ("bathtub", "one short-lived", 6, 25),
    ("exponential", "crossing", 2, 75),
]


def measure(law, pattern, n_groups, size, n_runs):
    """The shares of the intervals that hold the true values."""
    levels = (np.arange(20_000)[:, None] + 0.5) / 20_000
    horizon = times_at(np.array([[0.4]]), law, pattern, n_groups)[0, 0]
    means = np.minimum(times_at(levels, law, pattern, n_groups), horizon).mean(axis=0)
    rng, covered = np.random.default_rng(0), []
    for _ in range(n_runs):
        time, event = simulate(law, pattern, n_groups, size, rng)
        model = NTRLevyCopula().fit(make_pairs(time, event))
        groups = model.predict_distribution()
        first, last = map(model.predict_distribution, [0, n_groups - 1])
        run = {}
        for name, lifetimes, truth in [
            ("groups", groups, means),
            ("contrast", contrast(last, first), means[-1] - means[0]),
            ("average", groups.average(), means.mean()),
        ]:
            _, lower, upper = lifetimes.mean(horizon, level=0.95)
            run[name] = np.mean((lower <= truth) & (truth <= upper))
        covered.append(run)
    return pd.DataFrame(covered).mean()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="data sets per design")
    parser.add_argument("--quick", action="store_true", help="one design, once")
    options = parser.parse_args(arguments)
    designs, n_runs = (DESIGNS[-1:], 1) if options.quick else (DESIGNS, options.runs)
    table = pd.DataFrame({design: measure(*design, n_runs) for design in designs}).T
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
