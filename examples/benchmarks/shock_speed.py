"""The cost of the beta-factor model, as the records grow and as one cluster does.

Every task is a fit with its summary, on one thread, with a covariate on the own shocks
and one on the common shock. The peer is Clayton's copula, fitted in one stage.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from timing import best_time, print_ratios

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel, MarshallOlkinCopula


def study(n_triples, largest=0):
    """Triples, and one cluster of `largest` records."""
    rng = np.random.default_rng(0)
    cluster = np.append(np.repeat(np.arange(n_triples), 3), np.full(largest, n_triples))
    x, site = rng.normal(size=len(cluster)), rng.integers(2, size=n_triples + 1)
    alone = rng.weibull(1.5, len(cluster)) * np.exp(-0.3 * x)
    together = 2.5 * rng.weibull(1.2, n_triples + 1) * np.exp(-0.5 * site)
    life = np.minimum(alone, together[cluster])
    end = rng.uniform(0.5, 3, len(cluster))
    lifetimes = {"time": np.minimum(life, end), "event": life <= end}
    return pd.DataFrame(lifetimes).assign(cluster=cluster, x=x, site=site[cluster])


def seconds(copula, records, repeats):
    model = ClusteredSurvivalModel(copula, "x", dependence="site")
    with warnings.catch_warnings():  # only the time is read here
        warnings.simplefilter("ignore")
        return best_time(lambda: model.fit(records).summary(), repeats)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small studies")
    n, repeats = (110, 1) if parser.parse_args(argv).quick else (10_000, 2)
    shocks = partial(seconds, MarshallOlkinCopula(symmetric=False), repeats=repeats)
    small, large = shocks(study(n)), shocks(study(10 * n))
    uneven = shocks(study(5 * n, 15 * n))
    peer = seconds(ClaytonSurvivalCopula(method="mle"), study(n), repeats)
    print(f"{3 * n:,} records: {small:.2f} s; {30 * n:,} records: {large:.2f} s")
    print_ratios(
        [
            ("Ten times the records", large / small, "10 if linear"),
            ("Half of those in one cluster, against triples", uneven / large, "1"),
            ("Against Clayton's copula", small / peer, "no target"),
        ]
    )


if __name__ == "__main__":
    main()
