"""Studies for the metrics, and what scikit-survival makes of them.

Run this file, with scikit-survival installed, to print tests/reference/metrics.json.
"""

import json

import numpy as np
import pandas as pd

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
from skcopula.datasets import load_kidney, load_rats, load_retinopathy

# The loader, the formula, the column of times, the cluster, the times, the landmark.
STUDIES = {
    "retinopathy": (load_retinopathy, "trt + risk", "futime", "id", [24, 36, 60], 12),
    "rats": (load_rats, "rx + sex", "time", "litter", [80, 91, 102], 70),
    "kidney": (load_kidney, "age + sex", "time", "id", [30, 100, 200], 20),
}


def fitted_study(name):
    load, formula, time, cluster, times, landmark = STUDIES[name]
    records = load().frame.rename(columns={time: "time", "status": "event"})
    copula = ClaytonSurvivalCopula(theta=1.0, margins="cox")
    model = ClusteredSurvivalModel(copula, formula, cluster=cluster)
    return model.fit(records), records, times, landmark


def cut(records, landmark):
    """What was known at a landmark."""
    failed = (records.event == 1) & (records.time <= landmark)
    return records.assign(time=records.time.clip(upper=landmark), event=failed * 1)


def peer_values(name):
    from sksurv import metrics
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    model, records, times, landmark = fitted_study(name)
    event, time = records.event.to_numpy() == 1, records.time.to_numpy(float)
    terms = records[STUDIES[name][1].split(" + ")]
    terms = pd.get_dummies(terms, drop_first=True).astype(float)
    cox = CoxPHSurvivalAnalysis(ties="efron").fit(terms, Surv.from_arrays(event, time))
    concordance = metrics.concordance_index_censored(event, time, cox.predict(terms))[0]

    # scikit-survival weights an event by G(T). A moment earlier, that is G(T-).
    y = Surv.from_arrays(event, time - 1e-6 * event)
    curves = np.asarray(model.predict_survival_function(records, times))
    given = np.asarray(
        model.predict_conditional_survival(cut(records, landmark), times)
    )
    at_risk = time > landmark
    later = y[at_risk], y[at_risk], given[at_risk]
    return {
        "concordance": float(concordance),
        "brier": metrics.brier_score(y, y, curves, times)[1].tolist(),
        "landmark": metrics.brier_score(*later, times)[1].tolist(),
    }


def gamma_pairs(n, rng):
    """Uncensored pairs: Clayton's theta is 2, and the hazards are exp(x)."""
    x = rng.normal(size=2 * n).round(1)
    frailty = rng.gamma(0.5, size=n).repeat(2)
    time = np.log1p(rng.exponential(size=2 * n) / frailty) / 2 / np.exp(x)
    columns = {"cluster": np.arange(n).repeat(2), "side": np.tile(["a", "b"], n)}
    return pd.DataFrame(columns | {"x": x, "time": time, "event": 1})


def censor(records, limit):
    time = np.minimum(records.time, limit)
    return records.assign(time=time, event=(records.time <= limit) * 1)


if __name__ == "__main__":
    print(json.dumps({name: peer_values(name) for name in STUDIES}, indent=1))
