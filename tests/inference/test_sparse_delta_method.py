"""Intervals from sparse gradients and factored influences, against the full ones.

The full computation perturbs the model along every direction of a covariance that it
takes from each record's influence at each evaluation point.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from frailty_prediction_support import spells

import skcopula
from skcopula import ClusteredSurvivalModel
from skcopula._inference.frailty import local
from skcopula._inference.uncertainty import curve_covariance, delta_method

TIMES = [0.0, 0.3, 1.0, 2.5]


def study(sizes, theta=1.0, unit=0.0, follow_up=4.0, seed=0):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    size = len(cluster)
    frailty = rng.gamma(1 / theta, size=len(sizes))[cluster]
    x = rng.standard_normal(size)
    lifetime = np.log1p(rng.exponential(size=size) / frailty) / theta * np.exp(-x / 2)
    limit = rng.uniform(0.05, follow_up, size)
    time = np.minimum(lifetime, limit)
    return pd.DataFrame(
        {
            "cluster": cluster,
            "member": np.arange(size) - np.searchsorted(cluster, cluster),
            "time": unit * np.ceil(time / unit) if unit else time,
            "event": lifetime <= limit,
            "x": x,
            "ward": rng.choice(["a", "b", "c"], size),
            "old": rng.random(len(sizes))[cluster] < 0.5,
            "count": rng.integers(1, 4, len(sizes))[cluster],
        }
    )


def late_entry(records):
    return records.assign(entry=records["time"] * (records["cluster"] % 3) / 8)


def episodes(records):
    """Each record in two episodes, with another x and ward in the first."""
    records = records.assign(subject=np.arange(len(records)), entry=records["time"] / 2)
    first = records.assign(time=records["entry"], entry=0.0, event=False)
    first = first.assign(x=np.roll(first["x"], 1), ward=np.roll(first["ward"], 1))
    return pd.concat([first, records], ignore_index=True)


PAIRS, UNEQUAL = [2] * 120, [1, 2, 3, 5, 10] * 12
CLAYTON, GUMBEL = skcopula.ClaytonSurvivalCopula, skcopula.GumbelHougaardCopula
COX, FRANK = {"margins": "cox"}, skcopula.FrankCopula
PATHS = {"entry": "entry", "subject": "subject"}
slow = pytest.mark.slow
# The copula, the records, and the model's options.
CASES = {
    "pairs": (CLAYTON(**COX), study(PAIRS), {}),
    "tied pairs": (GUMBEL(**COX), study(PAIRS, unit=0.03), {"member": "member"}),
    "strong": (CLAYTON(**COX), study(UNEQUAL, 12.0), {}),
    "coarse": (FRANK(**COX), study([3] * 100, unit=0.2), {"strata": "ward"}),
    "few events": (GUMBEL(**COX), study([4] * 100, follow_up=0.3), {}),
    "unequal": (FRANK(**COX), study(UNEQUAL, unit=0.03), {}),
    "Gaussian": (skcopula.GaussianCopula(**COX), study(UNEQUAL), {}),
    "rotated": (CLAYTON(rotation=180, **COX), study(PAIRS, unit=0.02), {}),
    "independence": (skcopula.IndependenceCopula(**COX), study(PAIRS), {}),
    "Kaplan-Meier": (
        CLAYTON(2.0, margins="kaplan-meier"),
        study(PAIRS),
        {"formula": "1"},
    ),
    "mixed": (CLAYTON(margins=["weibull", "cox"]), study(PAIRS), {"member": "member"}),
    "weights": (
        CLAYTON(**COX),
        study(PAIRS),
        {"weights": "count", "dependence": "old"},
    ),
    "late entry": (
        CLAYTON(**COX),
        late_entry(study(PAIRS, unit=0.02)),
        {"entry": "entry", "strata": "ward", "truncation": "member"},
    ),
    "paths": (
        CLAYTON(**COX),
        episodes(study(PAIRS, unit=0.02)),
        PATHS | {"strata": "ward"},
    ),
    "thinned": (CLAYTON(**COX), study([2] * 500), {}),
}
FAST = ["pairs", "tied pairs", "Kaplan-Meier"]


def half_widths(prediction, scale):
    with np.errstate(all="ignore"):
        return np.abs(np.asarray(scale(prediction.upper) - scale(prediction.lower)))


def against_full(predict, monkeypatch, scale=lambda p: np.log(-np.log(p))):
    """The standard errors agree to a tenth of the 2% that is allowed.

    Forward differences themselves err by 1e-4 se(log p) / 2, and a tiny p has an
    se(log p) of up to 30.
    """
    spreads, sparse = [], delta_method._sparse_spread
    with monkeypatch.context() as patch:
        patch.setattr(
            delta_method,
            "_sparse_spread",
            lambda *given: spreads.append(sparse(*given)) or spreads[-1],
        )
        fast = half_widths(predict(), scale)
        assert spreads
        assert None not in spreads
        patch.setattr(delta_method, "_FEW_POINTS", np.inf)
        patch.setattr(curve_covariance, "_from_factors", lambda *_: None)
        full = half_widths(predict(), scale)
    assert (full > 0).sum() > 10
    np.testing.assert_allclose(fast, full, rtol=2e-3, atol=1e-6)


def fit(case):
    copula, records, options = CASES[case]
    model = ClusteredSurvivalModel(copula, **{"formula": "x"} | options)
    return model.fit(records), records


@pytest.fixture(autouse=True)
def _without_the_checks_of_hard_studies():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=() if name in FAST else slow) for name in CASES]
)
def test_conditional_survival(case, monkeypatch):
    model, records = fit(case)
    asked = (
        records
        if case == "thinned"
        else records[records["cluster"] < records["cluster"][50]]
    )
    against_full(
        lambda: model.predict_conditional_survival(
            asked, TIMES, level=0.95, errors="sandwich"
        ),
        monkeypatch,
    )


def test_histories_of_intervals(monkeypatch):
    records = study(PAIRS)
    time, event = (
        records[name].to_numpy().reshape(-1, 2) for name in ("time", "event")
    )
    model = CLAYTON(margins="kaplan-meier").fit(skcopula.make_pairs(time, event))
    upper = np.where(event, time * [1.0, 3.0], np.inf)
    asked = skcopula.make_intervals(time, upper)[:30]
    against_full(
        lambda: model.predict_conditional_survival(
            asked, 1, TIMES, level=0.95, errors="sandwich"
        ),
        monkeypatch,
    )


def test_joint_survival_and_medians(monkeypatch):
    model, records = fit("coarse")
    options = {"level": 0.95, "errors": "sandwich"}
    times = np.where(records["member"] == 2, 0.0, records["time"])
    against_full(lambda: model.predict_survival(records, times, **options), monkeypatch)
    model, records = fit("pairs")
    against_full(lambda: model.predict(records, **options), monkeypatch, np.log)


@slow
def test_the_partial_jackknife_leaves_the_same_clusters_out(monkeypatch):
    records = study([40] + [2] * 250)
    model = ClusteredSurvivalModel(CLAYTON(**COX), "x").fit(records)
    assert model.summary().columns.name == "partial jackknife"
    against_full(
        lambda: model.predict_conditional_survival(records[30:120], TIMES, level=0.95),
        monkeypatch,
    )


FRAILTIES = {
    "gamma": (study(PAIRS, unit=0.02), {}),
    "stable": (study(UNEQUAL), {"distribution": "stable", "strata": "ward"}),
    "truncated": (
        late_entry(study(PAIRS)),
        {"distribution": "lognormal", "entry": "entry", "truncation": "cluster"},
    ),
    "spells": (spells(), {"entry": "start", "ties": "breslow"}),
    "death": (spells(n=30, alpha=1.0), {"entry": "start", "terminal_event": "death"}),
}


@pytest.mark.parametrize(
    "case", ["gamma", *(pytest.param(name, marks=slow) for name in [*FRAILTIES][1:])]
)
def test_frailty_models(case, monkeypatch):
    records, options = FRAILTIES[case]
    model = skcopula.SharedFrailtyModel("x", **options).fit(records)
    asked, times = records[:60], [*TIMES, 5.0, 7.0, 9.0]
    against_full(
        lambda: model.predict_conditional_survival(asked, times, level=0.95),
        monkeypatch,
    )


@pytest.mark.parametrize("errors", ["hessian", "sandwich"])
def test_a_frailty_fit_takes_its_evaluation_points_in_any_pieces(errors, monkeypatch):
    records = study(UNEQUAL)
    model = skcopula.SharedFrailtyModel("x", strata="ward").fit(records)
    options = {"level": 0.95, "errors": errors}
    whole = model.predict_conditional_survival(records[:40], TIMES, **options)
    monkeypatch.setattr(
        local, "chunks", lambda size, _: (slice(k, k + 7) for k in range(0, size, 7))
    )
    pieces = model.predict_conditional_survival(records[:40], TIMES, **options)
    np.testing.assert_allclose(pieces.lower, whole.lower, rtol=1e-5)
