"""How often a 95% prediction interval holds next year's number of failures.

Each run draws the fleet of docs/reliability-study.md: 400 pumps of different ages,
with two parts each. The recommended interval draws one future from each bootstrap
refit. Two shortcuts leave out the error of estimation, and the dependence too.

An interval runs from the least to the greatest of 39 draws, which holds a 40th draw of
the same law with probability 0.95, or a little more as counts can tie. A run gives
the true probability of its interval, which needs far fewer runs than counting hits.
The simulator and that probability use nothing from skcopula.
"""

from functools import reduce

import numpy as np
from scipy.stats import levy
from studies import percentages, read_options

from skcopula import GumbelHougaardCopula, IndependenceCopula, bootstrap, make_pairs

N_PUMPS, N_DRAWS = 400, 39
THETA, SHAPES, SCALES = 0.5, np.array([2.0, 1.5]), np.array([30.0, 40.0])
FRAILTY = levy(scale=0.5)  # the positive stable law of that theta
YEAR = 8.0  # thousands of running hours


def hazard(times):
    """Given a frailty z, a part outlives a time with probability exp(-z hazard)."""
    return (times / SCALES) ** (SHAPES / THETA)


def true_chances(time, failed, age):
    """The probability of each count, given the log: the pumps' laws, convolved."""
    z = FRAILTY.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    weight = z ** failed.sum(axis=1) * np.exp(-z * hazard(time).sum(axis=1))
    fails = -np.expm1(-z[..., None] * (hazard(age + YEAR) - hazard(age))) * ~failed
    none, both = (
        np.average(own.prod(axis=2), axis=0, weights=weight)
        for own in (1 - fails, fails)
    )
    return reduce(np.convolve, np.column_stack([none, 1 - none - both, both]))


def study(_, rng):
    frailty = FRAILTY.rvs((N_PUMPS, 1), random_state=rng)
    life = SCALES * (rng.exponential(size=(N_PUMPS, 2)) / frailty) ** (THETA / SHAPES)
    age = np.linspace(35, 5, N_PUMPS)[:, None]
    X = make_pairs(np.minimum(life, age), life <= age)

    def count(times):
        return np.sum((times > age) & (times <= age + YEAR), axis=(-2, -1))

    def next_year(fit):
        return count(fit.sample_conditional(X, random_state=rng)[:, ::2])

    def without_refits(fit):
        fleets = fit.sample_conditional(np.tile(X, (N_DRAWS, 1)), random_state=rng)
        return count(fleets[:, ::2].reshape(N_DRAWS, N_PUMPS, 2))

    model, naive = GumbelHougaardCopula().fit(X), IndependenceCopula().fit(X)
    refits = bootstrap(
        model, X, statistic=next_year, n_resamples=N_DRAWS, random_state=rng
    )
    draws = {
        "bootstrap": refits.samples.to_numpy(),
        "one fit": without_refits(model),
        "one fit, independent parts": without_refits(naive),
    }
    chances = true_chances(np.minimum(life, age), life <= age, age)
    return {
        name: chances[int(np.min(own)) : int(np.max(own)) + 1].sum()
        for name, own in draws.items()
    }


def main(argv=None):
    options = read_options(__doc__, argv, 80)
    print(f"% coverage, the mean of {options.runs} runs (target: 93 to 97)")
    print(percentages(study, [("next year's failures",)], options))


if __name__ == "__main__":
    main()
