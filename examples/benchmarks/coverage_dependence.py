"""How often the 95% intervals of a theta by covariate cover the truth.

Each run draws Clayton pairs of two kinds, whose thetas are 1 and 2.5. The margins are
Weibull with one normal covariate, and about 30% are censored. The Wald test is of a
second covariate of theta, which has no effect.
"""

import numpy as np
import pandas as pd
from scipy import stats
from studies import percentages, read_options

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
from skcopula.diagnostics import wald_test

THETAS = np.array([1.0, 2.5])
FITS = {
    "Cox": {"margins": "cox"},
    "Weibull in two stages": {"method": "ifm"},
    "Weibull jointly": {"method": "mle"},
}
KINDS = pd.DataFrame({"kind": [0, 1], "noise": 0.0})


def draw(n_pairs, rng):
    margins = [stats.weibull_min(1.5)] * 2
    models = (ClaytonSurvivalCopula.from_params(theta, margins) for theta in THETAS)
    life = np.vstack([own.sample(n_pairs // 2, random_state=rng) for own in models])
    dose, end = rng.normal(size=2 * n_pairs), rng.exponential(2.5, 2 * n_pairs)
    life = life[:, ::2].ravel() * np.exp(-0.5 * dose / 1.5)
    return pd.DataFrame(
        {
            "cluster": np.arange(n_pairs).repeat(2),
            "kind": np.repeat([0, 1], n_pairs),
            "noise": rng.normal(size=n_pairs).repeat(2),
            "dose": dose,
            "time": np.minimum(life, end),
            "event": life <= end,
        }
    )


def study(size, fit, rng):
    copula = ClaytonSurvivalCopula(**FITS[fit])
    model = ClusteredSurvivalModel(copula, "dose", dependence="kind + noise")
    table = model.fit(draw(int(size.split()[0]), rng)).summary()
    lower, upper = table.loc["theta:kind", ["lower", "upper"]]
    found = {"coefficient": lower <= np.log(THETAS[1] / THETAS[0]) <= upper}
    _, lower, upper = model.predict_kendall_tau(KINDS, level=0.95)
    for kind, tau in enumerate(THETAS / (THETAS + 2)):
        found[f"tau = {tau:.2f}"] = lower[kind] <= tau <= upper[kind]
    return found | {"Wald rejects": wald_test(model).loc["theta:noise", "p"] <= 0.05}


def main(argv=None):
    options = read_options(__doc__, argv, 1000)
    designs = [(size, fit) for size in ("150 pairs", "600 pairs") for fit in FITS]
    print(f"% of {options.runs} runs (targets: 95 for limits, and 5 for the test)")
    print(percentages(study, designs, options))


if __name__ == "__main__":
    main()
