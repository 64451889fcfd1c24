"""Start-stop studies from a gamma frailty, drawn without the package."""

import numpy as np
import pandas as pd

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

YEAR = 365.25


def study(seed, n=300, *, lost=None, late_effect=0.7, curve=0.0, bump=0.0, size=3):
    """Clayton(1) members whose hazard exp(0.7) multiplies once they are `exposed`.

    Times are in days. After two years the effect of `treated` is `late_effect`, and a
    `bump` raises the log hazard in the second year. `lost` is the kind of truncation.
    """
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n), rng.integers(1, size + 1, n))
    m = len(cluster)
    target = np.log1p(rng.exponential(size=m) / rng.exponential(size=n)[cluster])
    treated, before, after = rng.random(m) < 0.5, *rng.normal(size=(2, m))
    switch = rng.uniform(0.2, 4, m)
    entry = rng.uniform(-0.3, 1.5, m).clip(0) if lost else np.zeros(m)
    switch += entry  # so the first episode's covariates do hold from time 0
    knots = np.sort(np.c_[np.tile([0, 1, 2, 1e3], (m, 1)), switch], axis=1)
    start, exposed = knots[:, :-1], knots[:, :-1] >= switch[:, None]
    dose = np.where(exposed, after[:, None], before[:, None])
    effect = np.where(start < 2, 0.7, late_effect) * treated[:, None]
    effect += 0.7 * exposed + 0.4 * dose + curve * dose**2
    rate = 0.15 * np.exp(effect + bump * ((start >= 1) & (start < 2)))
    reached = np.c_[np.zeros(m), np.cumsum(rate * np.diff(knots), axis=1)]
    years = np.array([*map(np.interp, target, reached, knots)])
    end = np.minimum(years, entry + rng.uniform(2, 8, m))
    seen = years > entry
    if lost == "cluster":
        seen = np.bincount(cluster, ~seen)[cluster] == 0
    both = {"cluster": cluster, "id": np.arange(m), "treated": treated}
    first = {"start": entry, "stop": np.minimum(switch, end), "dose": before}
    second = {"start": switch, "stop": end, "dose": after}
    table = pd.concat(
        pd.DataFrame(both | part | {"exposed": flag, "event": part["stop"] == years})[
            seen
        ]
        for flag, part in (("no", first), ("yes", second))
    ).query("start < stop")
    table[["start", "stop"]] *= YEAR
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def model(
    margins, formula="treated + exposed + dose", family=ClaytonSurvivalCopula, **options
):
    options = {"entry": "start", "time": "stop", "subject": "id"} | options
    return ClusteredSurvivalModel(family(margins=margins), formula, **options)
