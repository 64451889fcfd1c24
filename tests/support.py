"""Helpers that several test modules share."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import skcopula
from skcopula._models.parametric.wide import BaseSurvivalCopula
from skcopula.exceptions import BoundaryWarning, InferenceWarning

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"

# Every exported family joins the shared tests by itself.
PARAMETRIC = [
    item
    for item in map(vars(skcopula).get, skcopula.__all__)
    if isinstance(item, type) and issubclass(item, BaseSurvivalCopula)
]
DEPENDENT = [cls for cls in PARAMETRIC if cls._family.links]
CONTINUOUS = [cls for cls in DEPENDENT if cls._family.continuous]
MULTIVARIATE = [cls for cls in DEPENDENT if cls._family.max_members > 2]
BY_NAME = {
    "clayton": skcopula.ClaytonSurvivalCopula,
    "plackett": skcopula.PlackettCopula,
    "gumbel": skcopula.GumbelHougaardCopula,
    "frank": skcopula.FrankCopula,
    "joe": skcopula.JoeCopula,
    "gaussian": skcopula.GaussianCopula,
    "student": skcopula.StudentCopula,
    "bb1": skcopula.BB1Copula,
    "amh": skcopula.AliMikhailHaqCopula,
}


def allows_negative(cls):
    return bool((cls._family.bounds(2)[:1, 0] < 0).any())


def reference(name):
    return json.loads((REFERENCE / name).read_text(encoding="utf-8"))


def shared_table(name):
    """A study that the references fit but that we may not distribute, or else skip."""
    beside = ROOT.parent / "shared" / "data" / "reference_only"
    path = Path(os.environ.get("SKCOPULA_REFERENCE_DATA", beside)) / name
    if not path.exists():
        pytest.skip(f"needs {name} in the folder SKCOPULA_REFERENCE_DATA")
    return pd.read_csv(path)


def further(cls, tau=0.4):
    """Values for a family's parameters other than theta."""
    values = {"delta": 1 + tau / 2, "df": 4.0 if tau else np.inf}
    return {name: values[name] for name in list(cls._family.links)[1:]}


def reachable(cls, tau):
    """A Kendall's tau, or a weaker one for a family that cannot come near it."""
    if cls is skcopula.AliMikhailHaqCopula:
        return tau * (0.3 if tau > 0 else 0.18)
    return tau


def theta_at(cls, tau):
    """The theta with a Kendall's tau of `reachable`, given the `further` values."""
    family = cls._family
    if not family.links:
        return None
    theta, others = family.links["theta"].value, further(cls, tau).values()

    def gap(link_value):
        return family.kendall_tau((theta(link_value), *others)) - reachable(cls, tau)

    return float(theta(brentq(gap, *family.bounds(2)[0]) if tau else 0.0))


def model_at(cls, tau, margins):
    return cls.from_params(theta_at(cls, tau), margins, **further(cls, tau))


def weibulls(cls, n_members=2):
    """Unequal margins; equal ones for Marshall-Olkin, so that it has ties."""
    step = 1 if cls._family.continuous else 0
    return [
        stats.weibull_min(1.5 - 0.2 * step * (j % 4), scale=2 + step * (j % 3))
        for j in range(n_members)
    ]


def true_model(cls, tau=0.4, n_members=2):
    return model_at(cls, tau, weibulls(cls, n_members))


def simulate(cls, n_rows, tau=0.4, n_members=2, seed=0):
    """About 30% censored."""
    model = true_model(cls, tau, n_members)
    return model.sample(n_rows, censoring=stats.expon(scale=6), random_state=seed)


@contextmanager
def allowing_own_warnings():
    """Let through the package's warnings on hard data, and no others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        warnings.simplefilter("ignore", InferenceWarning)
        warnings.filterwarnings("ignore", "The joint likelihood was not maximised")
        yield


def assert_binomial(observed, expected, n):
    """Frequencies out of n agree with probabilities, within 4.5 standard errors."""
    expected = np.asarray(expected)
    spread = np.sqrt(expected * (1 - expected) / n)
    assert np.all(np.abs(observed - expected) <= 4.5 * spread + 1 / n)
