"""Models that combine the choices of a release. Run this file to store them."""

import pickle

import numpy as np
import pandas as pd
from release_questions import quietly
from scipy import stats
from support import REFERENCE

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import ClusteredSurvivalModel, GaussianCopula
from skcopula._storage.state import FORMAT_VERSION


def _records():
    truth = Clayton.from_params(1.5, [stats.weibull_min(1.3, scale=4)] * 2)
    X = truth.sample(110, censoring=7.0, random_state=0)
    records = pd.DataFrame(X.reshape(-1, 2), columns=["time", "event"])
    number, time, failed = records.index, records["time"], records["event"] == 1
    death = X[:, 2].repeat(2)
    return records.assign(
        cluster=number // 2,
        role=np.where(number % 2, "death", "relapse"),
        dose=np.cos(number),
        kind=np.where(number // 2 % 3, "twins", "siblings"),
        site=number // 22,
        weight=1.0 + number // 2 % 4 / 3,
        left=np.floor(time),
        right=np.where(failed, np.floor(time) + 1, np.inf),
        entry=np.minimum(time / 2, 0.1),
        cut_time=np.minimum(time, death),
        cut_event=failed & (time <= death),
        # The second member's lifetime again, with its two records as two episodes.
        start=np.where(number % 2, death / 2, 0.0),
        stop=np.where(number % 2, death, death / 2),
        stop_event=failed & (number % 2 == 1),
    )


def _models():
    def long(copula, formula="1", **roles):
        return ClusteredSurvivalModel(copula, formula, **roles)

    visits = {"time": ("left", "right")}
    cut = {"time": "cut_time", "event": "cut_event", "member": "role"}
    steps, groups = {"margins": "kaplan-meier"}, {"cluster": None, "member": "site"}
    episodes = {"entry": "start", "time": "stop", "event": "stop_event"}
    episodes |= {"cluster": "site", "subject": "cluster"}
    by_member = {"entry": "entry", "truncation": "member"}
    named = ("spline", "piecewise", "gompertz", "weibull-cure", "lognormal", "cox")
    return {
        **{name: long(Clayton(margins=name), "dose + kind") for name in named},
        "strata": long(Clayton(), "bs(dose, 3)", strata="kind"),
        "cox strata": long(Clayton(margins="cox"), "dose", strata="kind"),
        "dependence": long(skcopula.FrankCopula(), dependence="kind"),
        "sampling": long(Clayton(weight_type="sampling"), weights="weight"),
        "few clusters": long(Clayton(theta=0.2), "dose", cluster="site"),
        "intervals": long(skcopula.BB1Copula(), "dose", **visits),
        "turnbull": long(Clayton(theta=1.5, **steps), **visits),
        "entry": long(skcopula.StudentCopula(df=4), entry="entry"),
        "rotation": long(skcopula.JoeCopula(rotation=180)),
        "nested": long(GaussianCopula(0.1), cluster="site", subcluster="cluster"),
        "unstructured": long(GaussianCopula(structure="unstructured"), member="role"),
        "shocks": long(skcopula.MarshallOlkinCopula(), member="role"),
        "terminal": long(Clayton(terminal="death"), "dose", **cut),
        "copula-graphic": long(Clayton(terminal="death", **steps), **cut),
        "episodes": long(Clayton(theta=0.2), "dose", **episodes),
        "cox episodes": long(Clayton(theta=0.2, margins="cox"), "dose", **episodes),
        "offset": long(Clayton(), "kind + offset(dose)"),
        "by member": long(Clayton(), "dose", **by_member),
        "cox by member": long(Clayton(margins="cox"), "dose", **by_member),
        "groups": long(skcopula.NTRLevyCopula(), **groups),
    }


def fit_models(records):
    with quietly():
        models = {name: model.fit(records) for name, model in _models().items()}
        shared = pickle.loads(pickle.dumps(models["cox"])).remove_data()
    return models | {"without data": shared}


def answers(model, records):
    """What a user could ask of a model, as arrays."""
    with quietly():
        summary = model.summary().select_dtypes("number")
        curves = model.predict_survival_function(records[:4], [1.0, 3.0])
        return [np.array(summary), np.array(curves), model.score(records)]


def store(fitted, records, file_name, ask=answers):
    """Write the models and their answers to a file that must not exist yet."""
    stored = {
        name: (pickle.dumps(model, 4), ask(model, records))
        for name, model in fitted.items()
    }
    # Plain lists open under every version of pandas.
    columns = {name: records[name].tolist() for name in records}
    with (REFERENCE / file_name).open("xb") as file:
        pickle.dump((columns, stored), file, protocol=4)


RECORDS = _records()

if __name__ == "__main__":
    store(fit_models(RECORDS), RECORDS, f"composed_v{FORMAT_VERSION}.pickle")
