"""Two stages against one under terminal=, where the copula is right and where wrong.

Treatment delays relapse, and does nothing to death. Clayton's copula is always fitted.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, GumbelHougaardCopula

SHAPE, EFFECT = 1.3, -0.6
TRUTH = {"theta": 2.0, "treated[1]": EFFECT, "treated[2]": 0.0}
FAMILIES = {
    "Clayton": (ClaytonSurvivalCopula, 2.0),
    "Gumbel-Hougaard": (GumbelHougaardCopula, 0.5),
}
ALARMS = {"moved a margin": "moved", "progression-free": "composite"}


def draw(family, theta, n_patients, rng):
    """Two equal arms, with times in days."""
    arms = []
    for treated in (0, 1):
        scales = 700 * np.exp(-EFFECT * treated / SHAPE), 1100
        margins = [weibull_min(SHAPE, scale=scale) for scale in scales]
        truth = family.from_params(theta, margins, terminal=1)
        seed = rng.integers(2**31)
        arms.append(truth.sample(n_patients // 2, censoring=2000.0, random_state=seed))
    treated = pd.DataFrame({"treated": np.repeat([0, 1], n_patients // 2)})
    return treated, np.ceil(np.vstack(arms))


def analyse(treated, pairs, method):
    """Which intervals cover, and which warnings were given."""
    model = CopulaRegressor(ClaytonSurvivalCopula(terminal=1, method=method))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.fit(treated, pairs).summary()
    told = " ".join(str(warning.message) for warning in caught)
    answer = {
        name: table.loc[name, "lower"] < value < table.loc[name, "upper"]
        for name, value in TRUTH.items()
    }
    return answer | {alarm: words in told for words, alarm in ALARMS.items()}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw few studies")
    runs = 2 if parser.parse_args(argv).quick else 300
    rng, rows = np.random.default_rng(0), {}
    for name, (family, theta) in FAMILIES.items():
        for n_patients in (200, 1000):
            studies = [draw(family, theta, n_patients, rng) for _ in range(runs)]
            for method in ("mle", "ifm"):
                answers = pd.DataFrame(analyse(*study, method) for study in studies)
                if family is not ClaytonSurvivalCopula:
                    del answers["theta"]  # it has no true value
                rows[name, n_patients, method] = 100 * answers.mean()
    print("Coverage of 95% intervals, and warnings, in percent")
    print(pd.DataFrame(rows).T.round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
