"""The check of a covariate's form, where a few far values rule the fitted line."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

SCALES = {
    "right skew": lambda x: np.exp(1.5 * x),
    "extreme skew": lambda x: np.exp(3 * x),
    "left skew": lambda x: -np.exp(1.5 * x),
    "two long tails": lambda x: x**5,
    "codes for missing": lambda x: np.where(np.arange(len(x)) < 3, 999, x),
    "many zeros": lambda x: np.maximum(np.exp(2 * x) - 0.5, 0),
}


def study(effect, rng):
    """Pairs under Clayton's copula at theta = 1, given their log hazard ratios."""
    cluster = np.arange(len(effect)) // 2
    frailty = rng.exponential(size=len(effect))[cluster]
    hazard = np.log1p(rng.exponential(size=len(effect)) / frailty)
    lifetime = (hazard * np.exp(-effect)) ** (1 / 1.4)
    limit = rng.uniform(0, 3, len(effect))
    time, event = np.minimum(lifetime, limit), lifetime <= limit
    return pd.DataFrame({"cluster": cluster, "time": time, "event": event})


def fit(formula, records, margins="weibull"):
    copula = ClaytonSurvivalCopula(margins=margins)
    return ClusteredSurvivalModel(copula, formula).fit(records)


@pytest.mark.parametrize(
    ("scale", "margins"), [*((s, "weibull") for s in SCALES), ("right skew", "cox")]
)
def test_a_flattened_line_is_found_and_the_remedy_mends_it(scale, margins):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1600)
    records = study(0.5 * x, rng).assign(x=x, v=SCALES[scale](x))
    model = fit("v", records, margins)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # such a covariate draws other warnings too
        model.summary(errors="sandwich")
    assert any("'v' departs from a linear one" in str(w.message) for w in caught)
    remedy = model.check_assumptions().loc["form of v", "remedy"]
    term = re.search("write (.*) in its place", remedy)[1]
    mended, true = (fit(formula, records, margins) for formula in (term, "x"))
    lost = true.log_likelihood_ - model.log_likelihood_
    assert mended.log_likelihood_ - model.log_likelihood_ > 0.8 * lost > 0


@pytest.mark.slow
def test_a_true_line_in_a_skewed_covariate_passes():
    rng, failures = np.random.default_rng(1), 0
    for _ in range(30):
        v = np.exp(1.25 * rng.standard_normal(400))
        model = fit("v", study(0.1 * v, rng).assign(v=v))
        failures += not model.check_assumptions().loc["form of v", "passed"]
    assert failures <= 1  # at the level of 0.001, more have a chance under 0.001
