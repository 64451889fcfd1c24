"""How often the 95% intervals of a prediction hold the truth.

Each run draws 150 pairs at a Kendall's tau of 0.5, censored at random. One covariate
per pair doubles the hazard. Each margin is fitted to a law that it contains, and
Kaplan-Meier margins to data without the covariate. A missing limit counts as a miss.
"""

import numpy as np
from designs import FAMILIES
from scipy import stats
from studies import percentages, read_options

from skcopula import CopulaRegressor, diagnostics, make_pairs

N_PAIRS = 150
DESIGNS = [
    *(("Clayton", margins) for margins in ("weibull", "lognormal", "spline")),
    *(("Clayton", margins) for margins in ("piecewise", "gompertz", "cox")),
    *((name, "cox") for name in ("Gumbel-Hougaard", "Frank")),
    *((name, "kaplan-meier") for name in ("Clayton", "Gumbel-Hougaard")),
]


def law(margins, ratio):
    """A member's law at a hazard ratio or, for the log-normal, a speed."""
    if margins == "lognormal":
        return stats.lognorm(0.8, scale=1 / ratio)
    if margins == "gompertz":
        return stats.gompertz(0.5 * ratio)
    shape = 1.0 if margins == "piecewise" else 1.5
    return stats.weibull_min(shape, scale=ratio ** (-1 / shape))


def predictions(model, row, **level):
    return {
        "one member": model.predict_survival(*row, [[0.5, 0]], **level),
        "joint": model.predict_survival(*row, [[0.4, 0.6]], **level),
        "given an event": model.predict_conditional_survival(
            *row, [[0.4, 1, 0.2, 0]], 1, [0.6], **level
        ),
        "given survival": model.predict_conditional_survival(
            *row, [[0.6, 0, 0.2, 0]], 1, [0.7], **level
        ),
    }


def study(name, margins, rng):
    (family, theta), plain = FAMILIES[name], margins == "kaplan-meier"
    exposed = np.ones(N_PAIRS) if plain else np.arange(N_PAIRS) % 2.0
    baseline = family.from_params(theta, [law(margins, 1)] * 2)
    truth = family.from_params(theta, [law(margins, 2)] * 2)
    time = np.where(
        exposed[:, None] == 1,
        truth.sample(N_PAIRS, random_state=rng)[:, ::2],
        baseline.sample(N_PAIRS, random_state=rng)[:, ::2],
    )
    limit = rng.exponential(2.0, time.shape)
    y = make_pairs(np.minimum(time, limit), time <= limit)
    model, row = family(margins=margins), ()
    if plain:
        model.fit(y)
    else:
        model, row = CopulaRegressor(model).fit(exposed[:, None], y), ([[1.0]],)
    expected, answers = predictions(truth, ()), predictions(model, row, level=0.95)
    if not plain:
        expected["median"] = law(margins, 2).median()
        answers["median"] = [own[0, 0] for own in model.predict(*row, level=0.95)]
    found = {
        label: lower.item() <= expected[label].item() <= upper.item()
        for label, (_, lower, upper) in answers.items()
    }
    if plain and name == "Clayton":  # whose tau is the same at all times
        tau = diagnostics.kendall_tau(y)
        found["model-free tau"] = tau.lower <= truth.kendall_tau_ <= tau.upper
    return found


def main(argv=None):
    options = read_options(__doc__, argv, 1000)
    print(f"% of {options.runs} intervals that cover (target: 93 to 97)")
    print(percentages(study, DESIGNS, options))


if __name__ == "__main__":
    main()
