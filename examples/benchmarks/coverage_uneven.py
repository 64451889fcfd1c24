"""How often the 95% intervals of summary() cover where clusters count unequally.

Lifetimes have Weibull margins and Clayton's copula with theta = 1, drawn by a gamma
frailty, and about 30% are censored. `own` is a normal covariate of the member, and
`treated` a flag of the cluster: of every second one, or in the designs "rare" of the
first few. "survival" is a treated record's prediction at time 5. "warned" is the share
of studies that are told of too few clusters; they count in the coverage all the same.
A missing interval is a miss.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import skcopula

TRUTH = {"theta": 1.0, "treated": -0.4, "own": 0.5}
SURVIVAL = np.exp(-(0.5**1.5) * np.exp(TRUTH["treated"]))


def log_normal_sizes(rng, n_clusters, sigma):
    return np.ceil(rng.lognormal(1.0, sigma, n_clusters)).astype(int)


# Each design's sizes, the sigma of its log-normal weights, and how many are treated.
DESIGNS = {
    "200 log-normal sizes, sigma 1": (lambda rng: log_normal_sizes(rng, 200, 1), 0, 0),
    "150 log-normal sizes, sigma 1.5": (lambda r: log_normal_sizes(r, 150, 1.5), 0, 0),
    "6 of 40 among 150 singletons": (lambda rng: [40] * 6 + [1] * 150, 0, 0),
    "10 of 30 among 200 pairs": (lambda rng: [30] * 10 + [2] * 200, 0, 0),
    "400 pairs, weights of sigma 1": (lambda rng: [2] * 400, 1.0, 0),
    "400 pairs, weights of sigma 1.5": (lambda rng: [2] * 400, 1.5, 0),
    "rare: 3 of 150 clusters of 4": (lambda rng: [4] * 150, 0, 3),
    "rare: 8 of 300 pairs": (lambda rng: [2] * 300, 0, 8),
}
COPULAS = {
    "cox": skcopula.ClaytonSurvivalCopula(margins="cox"),
    "weibull": skcopula.ClaytonSurvivalCopula(),
    "joint": skcopula.ClaytonSurvivalCopula(method="mle"),
    "independence": skcopula.IndependenceCopula(method="mle"),
}


def draw(design, rng):
    sizes_of, sigma, n_treated = DESIGNS[design]
    sizes = sizes_of(rng)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    treated = cluster < n_treated if n_treated else cluster % 2
    own, frailty = rng.normal(size=len(cluster)), rng.exponential(size=len(sizes))
    hazard = np.log1p(rng.exponential(size=len(cluster)) / frailty[cluster])
    risk = np.exp(TRUTH["treated"] * treated + TRUTH["own"] * own)
    life, stop = 10 * (hazard / risk) ** (1 / 1.5), rng.uniform(0, 35, len(cluster))
    weight = rng.lognormal(0, sigma, len(sizes))[cluster]
    columns = {"cluster": cluster, "treated": 1 * treated, "own": own, "weight": weight}
    return pd.DataFrame(columns).assign(time=np.minimum(life, stop), event=life <= stop)


def covers(design, fit, errors, seed):
    records = draw(design, np.random.default_rng(seed))
    model = skcopula.ClusteredSurvivalModel(COPULAS[fit], "treated + own")
    if DESIGNS[design][1]:
        copula = type(COPULAS[fit])(**COPULAS[fit].get_params())
        model.set_params(
            copula=copula.set_params(weight_type="sampling"), weights="weight"
        )
    asked = records.head(1).assign(treated=1, own=0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.fit(records).summary(errors=errors)
        band = model.predict_survival_function(asked, [5.0], level=0.95, errors=errors)
    covered = {
        row: table.loc[row, "lower"] <= value <= table.loc[row, "upper"]
        for row, value in TRUTH.items()
        if row in table.index
    }
    covered["survival"] = np.ravel(band.lower)[0] <= SURVIVAL <= np.ravel(band.upper)[0]
    return covered | {"warned": any("cluster" in str(w.message) for w in caught)}


def measure(n_runs, n_jobs, fit, errors="auto", seed=1, designs=tuple(DESIGNS)):
    """Percentages, by design."""
    table = {}
    for design in designs:
        seeds = ([seed, [*DESIGNS].index(design), run] for run in range(n_runs))
        runs = Parallel(n_jobs)(delayed(covers)(design, fit, errors, s) for s in seeds)
        table[design] = 100 * pd.DataFrame(runs).mean()
    return pd.DataFrame(table).T


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of one design")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--fit", default="weibull", choices=COPULAS)
    parser.add_argument("--errors", default="auto")
    parser.add_argument("--designs", type=int, nargs="+", default=range(len(DESIGNS)))
    options = parser.parse_args(argv)
    designs = [[*DESIGNS][number] for number in options.designs]
    n_runs, designs = (1, designs[2:3]) if options.quick else (options.runs, designs)
    print(f"% of {n_runs} intervals that cover (target: 91 to 98)")
    choices = options.fit, options.errors, options.seed, designs
    print(measure(n_runs, options.jobs, *choices).round(1).to_string())


if __name__ == "__main__":
    main()
