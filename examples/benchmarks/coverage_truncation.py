"""Bias and coverage under truncation="member", for clusters of 2, 10 and 50.

Members share a gamma frailty (Clayton's theta is 1), and have Weibull margins with a
covariate of the member and one of the cluster. Each is in the data only if it outlives
its own entry time, which loses about a third of them. The simulator shares no code with
the package. The targets are a bias under 5%, and 92% to 97% for the 95% intervals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

TRUTH = pd.Series({"theta": 1.0, "dose": 0.5, "arm": -0.5})
SCALE, SHAPE = 10.0, 1.5
CLUSTERS = {2: 1000, 10: 200, 50: 300}  # by their size before any member is lost


def draw_study(n_clusters, size, rng):
    """The records of the members that outlive their entry times."""
    cluster = np.repeat(np.arange(n_clusters), size)
    theta, n_members = TRUTH["theta"], len(cluster)
    frailty = rng.gamma(1 / theta, theta, n_clusters)[cluster]
    hazard = np.log1p(theta * rng.exponential(size=n_members) / frailty) / theta
    dose, arm = rng.normal(size=n_members), rng.integers(2, size=n_clusters)[cluster]
    risk = np.exp(TRUTH["dose"] * dose + TRUTH["arm"] * arm)
    lifetime = SCALE * (hazard / risk) ** (1 / SHAPE)
    # A sixth are followed from the origin, without which Cox's baseline is unknown.
    entry = np.maximum(rng.uniform(-3, 15, n_members), 0.0)
    end = entry + rng.uniform(5, 20, n_members)
    records = pd.DataFrame(
        {"cluster": cluster, "dose": dose, "arm": arm, "entry": entry}
    ).assign(time=np.minimum(lifetime, end), event=lifetime <= end)
    return records[lifetime > entry]


def estimates(records, margins):
    """The estimates of the parameters in TRUTH, with their intervals."""
    model = ClusteredSurvivalModel(
        ClaytonSurvivalCopula(margins=margins),
        "dose + arm",
        entry="entry",
        truncation="member",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every study counts, whatever its checks say
        return model.fit(records).summary().loc[TRUTH.index]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    parser.add_argument("--sizes", type=int, nargs="+", default=[*CLUSTERS])
    parser.add_argument("--margins", nargs="+", default=["weibull", "cox"])
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args(arguments)
    n_studies, sizes = (2, [2]) if options.quick else (options.studies, options.sizes)
    print("size  margins  parameter  bias (its standard error)  coverage")
    for size in sizes:
        for margins in options.margins:
            rng = np.random.default_rng(size)
            studies = (draw_study(CLUSTERS[size], size, rng) for _ in range(n_studies))
            table = pd.concat([estimates(records, margins) for records in studies])
            for name, truth in TRUTH.items():
                rows = table.loc[name]
                error = rows["estimate"] / truth - 1
                covered = (rows["lower"] <= truth) & (truth <= rows["upper"])
                print(
                    f"{size:4}  {margins:7}  {name:9}  {error.mean():+6.1%} "
                    f"({error.sem():.1%}) {covered.mean():20.1%}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
