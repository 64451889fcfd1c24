"""How often a two-stage fit warns of dependent censoring, rightly and wrongly.

Each study draws its layout, its unit of time and its strength of dependence at random.
"""

import warnings

import numpy as np
import pandas as pd
from studies import percentages, read_options

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

SOUND = ["shared end", "fixed end", "separate ends", "unequal members", "two centres"]
DEPENDENT = ["terminal event", "last visit before it", "competing risks", "gap times"]
LAYOUTS = [{}, {"member": "kind"}, {"strata": "kind"}, {"formula": "kind"}]


def follow_up(kind, life, rng):
    """The day on which each member's follow-up ends."""
    end = rng.uniform(0, 1500, (len(life), 1))
    if kind == "fixed end":
        return np.full_like(end, 365)
    if kind in ("separate ends", "unequal members", "two centres"):
        return rng.uniform(0, 1500, life.shape)
    if kind == "competing risks":
        return np.minimum(end, life.min(axis=1, keepdims=True))
    if kind == "gap times":
        return end - (life.cumsum(axis=1) - life)
    if kind == "shared end":
        return end
    ends = np.minimum(end, life[:, -1:]) * np.ones(life.shape)
    if kind == "last visit before it":
        ends[:, :-1] = ends[:, :-1] // 60 * 60
    return ends


def study(kind, clusters, rng):
    n, size, theta = int(clusters), rng.choice([2, 2, 3, 6]), rng.choice([0.3, 2, 6])
    ratio = rng.exponential(size=(n, size)) / rng.gamma(1 / theta, size=(n, 1))
    life = 500 * (np.log1p(ratio) / theta) ** (1 / 1.3)
    if kind == "unequal members":
        life[:, 0] /= 4
    end = follow_up(kind, life, rng)
    time, unit = np.minimum(life, end), rng.choice([1, 1, 30, 180])
    if kind == "two centres":
        time[: n // 4] /= 10
    columns = {
        "cluster": np.repeat(np.arange(n), size),
        "kind": np.tile([*"abcdef"[:size]], n),
        "time": np.ceil(time / unit).ravel() * unit,
        "event": (life <= end).ravel(),
    }
    records = pd.DataFrame(columns).query("time > 0")
    copula = ClaytonSurvivalCopula(theta=1.0, margins="exponential")
    model = ClusteredSurvivalModel(copula, **LAYOUTS[rng.integers(len(LAYOUTS))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(records)
        except ValueError:  # a kind of event that never occurs
            return {"refused": True}
    warned = any("censoring is informative" in str(w.message) for w in caught)
    return {"warned": warned, "refused": False}


def main(argv=None):
    options = read_options(__doc__, argv, n_runs=100)
    designs = [(kind, n) for kind in SOUND + DEPENDENT for n in ("50", "500")]
    print(percentages(study, designs, options))


if __name__ == "__main__":
    main()
