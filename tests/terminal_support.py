"""Semi-competing studies in days, from a simulator that shares no package code."""

import numpy as np
import pandas as pd

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

SHAPE = 1.3
# Each member's Weibull scale, and the log hazard ratio of treatment.
TRUTH = {"relapse": (700.0, -0.6), "death": (1100.0, 0.0), "toxicity": (900.0, 0.4)}


def trial(n, seed, theta=2.0, members=("relapse", "death"), late=False, days=False):
    """Clayton's copula, by a gamma frailty; `late` turns it by 180 degrees."""
    rng = np.random.default_rng(seed)
    treated, end = rng.random(n) < 0.5, rng.uniform(300, 2500, n)
    frailty, lives = rng.gamma(1 / theta, size=n), {}
    for name in members:
        hazard = np.log1p(rng.exponential(size=n) / frailty) / theta
        hazard = -np.log(-np.expm1(-hazard)) if late else hazard
        scale, effect = TRUTH[name]
        lives[name] = scale * (hazard / np.exp(effect * treated)) ** (1 / SHAPE)
    end = np.minimum(end, lives["death"])
    shared = {"cluster": np.arange(n), "treated": treated, "z": rng.normal(size=n)}
    shared |= {"site": rng.choice(["north", "south"], n), "w": rng.uniform(0.5, 3, n)}
    parts = [
        pd.DataFrame(shared).assign(
            kind=name, time=np.minimum(life, end), event=(life <= end).astype(int)
        )
        for name, life in lives.items()
    ]
    records = pd.concat(parts).sort_values("cluster", kind="stable", ignore_index=True)
    return records.assign(time=np.ceil(records["time"])) if days else records


def regression(formula="treated", family=ClaytonSurvivalCopula, roles=None, **options):
    copula = family(**{"terminal": "death"} | options)
    return ClusteredSurvivalModel(copula, formula, **{"member": "kind"} | (roles or {}))


def row(table, term, member):
    """The one row of a term and a member, however the term's level is spelt."""
    names = table.index
    (name,) = names[names.str.startswith(term) & names.str.endswith(f"[{member}]")]
    return table.loc[name]
