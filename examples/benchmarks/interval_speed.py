"""The speed of fits to intervals: beside surpyval, and as clusters grow."""

import argparse
from functools import partial

import numpy as np
import surpyval
import surpyval.multivariate
from designs import SCALE, SHAPE, true_model
from parametric_speed import speedup
from scipy import stats
from timing import best_time, print_ratios

from skcopula import ClaytonSurvivalCopula

STUDY = {"inspections": stats.uniform(2, 6), "censoring": 40, "random_state": 0}


def beside_surpyval(X, method):
    lower, upper = X.to_numpy()[:, ::2].copy(), X.to_numpy()[:, 1::2].copy()
    # surpyval's codes for right, left and interval censoring.
    codes = np.select([upper == np.inf, lower == 0], [1, -1], 2)

    def theirs():
        return surpyval.multivariate.Clayton.fit(
            np.where(codes == -1, upper, lower),
            c=codes,
            xl=lower,
            xr=upper,
            margins=[surpyval.Weibull] * 2,
            how=method.upper(),
            rotation=180,
        ).params[0]

    return speedup(
        lambda: ClaytonSurvivalCopula(method=method).fit(X).theta_, theirs, 1e-3
    )


def likelihood_time(n_rows, n_members):
    margins = [stats.weibull_min(SHAPE, scale=SCALE)] * n_members
    model = ClaytonSurvivalCopula.from_params(2.0, margins)
    return best_time(partial(model.score, model.sample(n_rows, **STUDY)), 3)


def measure(quick):
    """Rows of (description, ratio, target)."""
    n_rows, n_clusters = (300, 5) if quick else (10**5, 1000)
    X = true_model("Clayton").sample(n_rows, **STUDY)
    for method, what in (("ifm", "two-stage"), ("mle", "joint")):
        label = f"surpyval's time / ours: intervals, {what} fit, {n_rows:,} rows"
        yield label, beside_surpyval(X, method), "at least 20"
    ratio = likelihood_time(n_clusters, 100) / likelihood_time(n_clusters, 10)
    yield (
        "The likelihood's time for 100 intervals a cluster / for 10",
        ratio,
        "at most 10",
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    print_ratios(measure(parser.parse_args(argv).quick))


if __name__ == "__main__":
    main()
