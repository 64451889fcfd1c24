"""How often a frailty model's held-out score, under Cox's baseline, picks the truth.

Each run fits 200 clusters of 5 and scores 200 new ones. The baseline is Weibull's, and
Kendall's tau is about 0.33. A coarse clock rounds the times up to about 20 values. The
columns are the choices: of the distribution, of a covariate with a log hazard ratio of
0.5, against five covariates of noise, and of theta against half and twice its tau. The
last column chooses the distribution with the true Weibull baseline, as a yardstick.
"""

import numpy as np
import pandas as pd
from studies import percentages, read_options

from skcopula import SharedFrailtyModel

# The true theta, and those at about half and twice its Kendall's tau.
THETAS = {
    "gamma": (1.0, 0.4, 4.0),
    "stable": (2 / 3, 5 / 6, 1 / 3),
    "lognormal": (1.4, 0.45, 10.0),
}
NOISE = [f"noise{number}" for number in range(5)]
N_CLUSTERS, SIZE = 200, 5


def draw_frailties(name, theta, rng):
    if name == "gamma":
        return rng.gamma(1 / theta, theta, N_CLUSTERS)
    if name == "lognormal":
        return rng.lognormal(0, theta**0.5, N_CLUSTERS)
    # Kanter's (1975) representation of the positive stable distribution.
    angle, wait = rng.uniform(0, np.pi, N_CLUSTERS), rng.exponential(size=N_CLUSTERS)
    factor = (np.sin((1 - theta) * angle) / wait) ** ((1 - theta) / theta)
    return np.sin(theta * angle) / np.sin(angle) ** (1 / theta) * factor


def simulate(name, clock, rng):
    size = N_CLUSTERS * SIZE
    records = pd.DataFrame(rng.normal(size=(size, 6)), columns=["x", *NOISE])
    frailty = draw_frailties(name, THETAS[name][0], rng).repeat(SIZE)
    rate = frailty * np.exp(0.5 * records["x"])
    life, end = (
        (rng.exponential(size=size) / rate) ** (1 / 1.5),
        rng.uniform(1, 3, size),
    )
    if clock == "coarse":
        life, end = np.ceil(life / 0.15), np.floor(end / 0.15)
    cluster = np.arange(size) // SIZE
    return records.assign(
        time=np.minimum(life, end), event=life <= end, cluster=cluster
    )


def study(truth, clock, rng):
    training, test = simulate(truth, clock, rng), simulate(truth, clock, rng)

    def score(formula="x", distribution=truth, **options):
        model = SharedFrailtyModel(formula, distribution=distribution, **options)
        return model.fit(training).score(test)

    def best(**options):
        return max(THETAS, key=lambda name: score(distribution=name, **options))

    plain = score()
    return {
        "distribution": best() == truth,
        "covariate": plain > score("1"),
        "no noise": plain > score(" + ".join(["x", *NOISE])),
        "theta": np.argmax([score(theta=theta) for theta in THETAS[truth]]) == 0,
        "Weibull": best(baseline="weibull") == truth,
    }


def main(argv=None):
    options = read_options(__doc__, argv, 20)
    designs = [(name, clock) for clock in ("exact", "coarse") for name in THETAS]
    print(f"% of {options.runs} runs in which the held-out score is right")
    print(percentages(study, designs, options))


if __name__ == "__main__":
    main()
