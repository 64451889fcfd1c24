"""Fitted models of every kind. Run this file to store them for a new format version."""

import pickle

import numpy as np
from support import DEPENDENT, REFERENCE

import skcopula
from skcopula import ClaytonSurvivalCopula, MarshallOlkinCopula, NTRLevyCopula
from skcopula._storage.state import FORMAT_VERSION

STUDY = skcopula.datasets.load_uefa()
COVARIATES = np.cos(np.arange(len(STUDY.data)))[:, None]
TIMES = [[20, 30], [45, 0], [0, 10]]


def fit_models():
    plain = {
        **{cls.__name__: cls() for cls in DEPENDENT},
        # These data are more dependent than this family can be.
        "AliMikhailHaqCopula": skcopula.AliMikhailHaqCopula(0.5),
        "independence": skcopula.IndependenceCopula(margins="loglogistic"),
        "joint": ClaytonSurvivalCopula(method="mle", shared_margins=True),
        "kaplan-meier": skcopula.JoeCopula(margins="kaplan-meier"),
        "moments": MarshallOlkinCopula(method="moments", margins="exponential"),
        "common shock": MarshallOlkinCopula(symmetric=False),
        "pipeline": skcopula.make_ifm_pipeline(ClaytonSurvivalCopula(), "lognormal"),
        "ntr defaults": NTRLevyCopula(),
        "ntr mcmc": NTRLevyCopula(None, inference="mcmc", n_iter=60, random_state=0),
        "ntr": NTRLevyCopula(sigma=0.3, theta=2.0),
        "ntr apart": NTRLevyCopula(sigma=0.3, theta=0),
        "ntr paper": NTRLevyCopula(sigma=None, theta="1/sigma", baseline="linear"),
        "ntr pipeline": skcopula.make_ifm_pipeline(NTRLevyCopula(0.5, theta=np.inf)),
    }
    models = {name: model.fit(STUDY.data) for name, model in plain.items()}
    for margins in ("weibull", "cox"):
        model = skcopula.CopulaRegressor(ClaytonSurvivalCopula(margins=margins))
        models[f"regressor {margins}"] = model.fit(COVARIATES, STUDY.data)
    return models


def answers(model):
    """What a user could ask of a model, as plain lists."""
    regressor = isinstance(model, skcopula.CopulaRegressor)
    given = [COVARIATES[:1]] if regressor else []
    found = {"survival": model.predict_survival(*given, TIMES).tolist()}
    if hasattr(model, "covariance_"):
        found["estimates"] = model.summary()["estimate"].tolist()
        found["errors"] = model.summary()["se"].fillna(-1).tolist()
        found["margins"] = [type(margin).__name__ for margin in model.margins_]
    else:
        found["score"] = model.score(STUDY.data)
    if hasattr(model, "trace_"):
        found["trace"] = model.trace_["sigma"].tolist()
    return found


if __name__ == "__main__":
    stored = {name: (model, answers(model)) for name, model in fit_models().items()}
    with (REFERENCE / f"models_v{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(stored, file, protocol=4)
