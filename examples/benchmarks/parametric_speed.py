"""The parametric estimators' speed beside surpyval, pyvinecopulib and lifelines.

Each comparison also checks that both sides find the same estimate.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyvinecopulib
import surpyval
import surpyval.multivariate
from designs import FAMILIES, SCALE, SHAPE, simulate, true_model
from lifelines import WeibullAFTFitter
from timing import best_time, peak_memory

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, MarshallOlkinCopula

# surpyval's name and rotation for each family.
SURPYVAL = {
    "Clayton": ("Clayton", {"rotation": 180}),
    "Gumbel-Hougaard": ("Gumbel", {"rotation": 180}),
    "Frank": ("Frank", {}),
    "Joe": ("Joe", {"rotation": 180}),
}


def data(name, n_rows, **options):
    return simulate(name, n_rows, np.random.default_rng(0), **options)


def speedup(ours, theirs, tolerance=None):
    """Their time over ours. Both tasks return an estimate, if there is a tolerance."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = best_time(lambda: found.append(theirs()), 1)
        if peer < 3:
            peer = min(peer, best_time(theirs, 4))
    if tolerance:
        np.testing.assert_allclose(ours(), found[0], rtol=tolerance)
    return peer / best_time(ours, 10)


def beside_surpyval(name, n_rows, method="ifm", our_errors=False, their_errors=False):
    X, (peer_name, rotation) = data(name, n_rows), SURPYVAL[name]
    time, censored = X[:, ::2].copy(), 1 - X[:, 1::2].astype(int)

    def ours():
        model = FAMILIES[name][0](method=method).fit(X)
        if our_errors:
            model.summary()
        return 1 / model.theta_ if name == "Gumbel-Hougaard" else model.theta_

    def theirs():
        model = getattr(surpyval.multivariate, peer_name).fit(
            time,
            c=censored,
            margins=[surpyval.Weibull] * 2,
            how=method.upper(),
            **rotation,
        )
        if their_errors:
            model.standard_errors()
        return model.params[0]

    return speedup(ours, theirs, tolerance=1e-3)


def beside_pyvinecopulib(n_rows):
    """The speedups of fitting and of sampling. The peer is given the true margins."""
    X, model = data("Clayton", n_rows, censoring="none"), true_model("Clayton")
    uniforms = np.asfortranarray(np.exp(-((X[:, ::2] / SCALE) ** SHAPE)))
    peer = pyvinecopulib.Bicop(
        family=pyvinecopulib.families.clayton, parameters=np.array([[model.theta_]])
    )

    def fit_peer():
        fitted = pyvinecopulib.Bicop(family=pyvinecopulib.families.clayton)
        fitted.fit(uniforms)
        return fitted.parameters[0, 0]

    return (
        # Estimated margins move theta by a few times 1 / sqrt(n).
        speedup(
            lambda: ClaytonSurvivalCopula().fit(X).theta_, fit_peer, 4 / n_rows**0.5
        ),
        speedup(partial(model.sample, n_rows), partial(peer.sample, n_rows)),
    )


def beside_lifelines(n_rows):
    """A regression on five covariates, against its two margins alone."""
    pairs = data("Clayton", n_rows)
    covariates = pd.DataFrame(np.random.default_rng(1).normal(size=(n_rows, 5)))
    covariates = covariates.add_prefix("x")
    pairs[:, ::2] *= np.exp(covariates @ np.linspace(0.2, 0.6, 5)).to_numpy()[:, None]
    frames = [covariates.assign(t=pairs[:, j], e=pairs[:, j + 1]) for j in (0, 2)]

    def theirs():
        fits = [WeibullAFTFitter().fit(frame, "t", "e").params_ for frame in frames]
        return [
            -fit["lambda_"][covariates.columns] * np.exp(fit["rho_"].item())
            for fit in fits
        ]

    model = CopulaRegressor(ClaytonSurvivalCopula())
    return speedup(lambda: model.fit(covariates, pairs).coef_, theirs, 1e-3)


def fit_time(family, X, repeats=10):
    return best_time(lambda: family().fit(X), repeats)


def measure(quick):
    """Rows of (description, ratio, target)."""
    small, medium, large = (200, 300, 400) if quick else (10**3, 10**5, 10**6)
    for what, target, *design in [
        ("two-stage fit", 15, "Clayton", small),
        ("two-stage fit", 40, "Clayton", medium),
        ("two-stage fit", 50, "Clayton", large),
        ("two-stage fit", 15, "Gumbel-Hougaard", medium),
        ("two-stage fit", 15, "Frank", medium),
        ("two-stage fit", 15, "Joe", medium),
        ("fit and errors on both sides", 40, "Clayton", medium, "ifm", True, True),
        ("fit, and errors on ours alone", 40, "Clayton", medium, "ifm", True),
        ("joint fit", 25, "Clayton", medium, "mle"),
    ]:
        label = f"surpyval's time / ours: {design[0]}, {what}, {design[1]:,} rows"
        yield label, beside_surpyval(*design), f"at least {target}"

    fit, sample = beside_pyvinecopulib(large)
    yield f"pyvinecopulib's time / ours: fit, {large:,} rows", fit, "at least 3"
    yield f"pyvinecopulib's time / ours: sample, {large:,} rows", sample, "above 1"
    label = f"WeibullAFTFitter's time / ours: five covariates, {medium:,} rows"
    yield label, beside_lifelines(medium), "at least 5"

    for n_rows in (small, medium):
        X = data("Marshall-Olkin", n_rows)
        ratio = fit_time(MarshallOlkinCopula, X) / fit_time(ClaytonSurvivalCopula, X)
        yield f"Marshall-Olkin's time / Clayton's: {n_rows:,} rows", ratio, "at most 1"

    X = data("Clayton", 10 * large)
    # All ten tenths, as the number of passes over the data varies between them.
    tenths = [fit_time(ClaytonSurvivalCopula, rows, 3) for rows in np.split(X, 10)]
    ratio = fit_time(ClaytonSurvivalCopula, X, 3) / np.mean(tenths)
    yield f"Clayton's time at {len(X):,} rows / at a tenth", ratio, "about 10"
    peak = peak_memory(lambda: ClaytonSurvivalCopula().fit(X))
    yield (
        f"Clayton's peak memory / the input's: {len(X):,} rows",
        peak / X.nbytes,
        "at most 4",
    )
