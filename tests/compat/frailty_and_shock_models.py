"""Frailties, and shocks and NTR with covariates. Run this file to store them."""

import pickle

import numpy as np
import pandas as pd
from composed_models import answers, store
from release_questions import quietly

from skcopula import (
    ClusteredSurvivalModel,
    MarshallOlkinCopula,
    NTRLevyCopula,
    SharedFrailtyModel,
)
from skcopula._storage.state import FORMAT_VERSION


def _records(n_clusters=60):
    """Three records a cluster, read as lifetimes, as shocks or as spells."""
    rng, cluster = np.random.default_rng(0), np.arange(n_clusters).repeat(3)
    dose, frailty = rng.normal(size=len(cluster)), rng.gamma(1, size=n_clusters)
    lifetime = 4 * rng.exponential(size=len(cluster)) / frailty[cluster]
    lifetime *= np.exp(-0.4 * dose)
    shocked = np.minimum(lifetime, rng.exponential(8, n_clusters)[cluster])
    stop = np.minimum(lifetime, 6.0).reshape(-1, 3).cumsum(axis=1)
    position = np.arange(len(cluster)) % 3
    frail = frailty[cluster] * rng.exponential(size=len(cluster)) > 0.5
    return pd.DataFrame(
        {
            "cluster": cluster,
            "role": np.array(["pump", "valve", "motor"])[position],
            "dose": dose,
            "kind": np.where(cluster % 3, "inland", "coastal"),
            "site": cluster // 12,
            "weight": 1.0 + cluster % 2,
            "time": np.minimum(lifetime, 9.0),
            "event": lifetime <= 9.0,
            "entry": np.minimum(lifetime / 2, 0.1),
            "shock_time": np.minimum(shocked, 9.0),
            "shock_event": shocked <= 9.0,
            "start": np.pad(stop[:, :2], [(0, 0), (1, 0)]).ravel(),
            "stop": stop.ravel(),
            "recurrence": (lifetime <= 6.0) & (position < 2),
            "death": frail & (position == 2),
        }
    )


def _models():
    def frailty(**options):
        return SharedFrailtyModel("dose + kind", **options)

    def shocks(formula, roles, **options):
        columns = {"time": "shock_time", "event": "shock_event"}
        copula = MarshallOlkinCopula(**options)
        return ClusteredSurvivalModel(copula, formula, **columns, **roles)

    def groups(**options):
        copula = NTRLevyCopula(**options)
        return ClusteredSurvivalModel(copula, "dose", cluster=None, member="site")

    spells = {"entry": "start", "time": "stop", "event": "recurrence"}
    truncated = {"entry": "entry", "truncation": "cluster"}
    baselines = ("weibull", "exponential", "gompertz", "spline", "piecewise")
    return {
        **{n: frailty(distribution=n) for n in ("gamma", "stable", "lognormal")},
        **{name: frailty(baseline=name) for name in baselines},
        "strata": frailty(strata="role", weights="weight", ties="breslow"),
        "truncation": frailty(baseline="weibull", **truncated),
        "recurrent": frailty(**spells),
        "joint": frailty(terminal_event="death", **spells),
        "joint weibull": frailty(baseline="weibull", terminal_event="death", **spells),
        "beta factor": shocks("dose", {"dependence": "kind"}, symmetric=False),
        "named shocks": shocks("dose", {"member": "role"}, symmetric=False),
        "groups": groups(),
    }


def fit_models(records):
    pairs = records[records["role"] != "motor"]
    columns = {"time": "shock_time", "event": "shock_event"}
    exchangeable = MarshallOlkinCopula(shared_margins=True)
    with quietly():
        models = {name: model.fit(records) for name, model in _models().items()}
        model = ClusteredSurvivalModel(exchangeable, "kind", **columns)
        models["exchangeable shocks"] = model.fit(pairs)
        for name in ("gamma", "joint weibull", "beta factor"):
            copy = pickle.loads(pickle.dumps(models[name]))
            models[f"{name} without data"] = copy.remove_data()
    return models


def more_answers(model, records):
    """The usual answers, the coefficients and a restricted mean."""
    if getattr(getattr(model, "copula", None), "shared_margins", False):
        records = records[records["role"] != "motor"]
    with quietly():
        mean = model.predict_distribution(records[:6]).mean(horizon=3.0)
    return [*answers(model, records), np.array(model.coef_), np.array(mean)]


if __name__ == "__main__":
    records, name = _records(), f"frailty_and_shock_v{FORMAT_VERSION}.pickle"
    store(fit_models(records), records, name, more_answers)
