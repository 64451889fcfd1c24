"""Pickles of release 0.2.0 that models_v2.pickle and composed_v2.pickle lack.

Running this file with that release and its oldest dependencies made the fixture.
"""

import pickle
from functools import partial

import lifelines
from more_models import RESULT_FIELDS
from questions_v2 import (
    DATA,
    FEATURES,
    Design,
    designs,
    long,
    questions,
    regressor,
    require_the_release,
    write_entries,
)
from release_questions import REFERENCE, TIMES, quietly, record_answers
from release_record_v2 import JACKKNIFED, function_calls
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from stored_margins_v2 import questions_for as margin_questions

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import FrankCopula as Frank
from skcopula import MarshallOlkinCopula as MarshallOlkin
from skcopula import NTRLevyCopula as NTR

FIXTURE = REFERENCE / "more_v2.pickle"


def further_designs():
    cox = lifelines.CoxPHFitter(penalizer=0.1)
    piecewise = lifelines.PiecewiseExponentialFitter([6.0])
    found = designs()
    del found["turnbull"]  # its errors are slow, and "long turnbull" has the same parts
    return found | {
        "fitter cox": regressor(Clayton(margins=cox)),
        "ntr fitter": Design(NTR(0.3, theta=1.0, baseline=piecewise)),
        "ntr gompertz": Design(NTR(0.3, theta=1.0, baseline="gompertz")),
        "shocks untied": Design(MarshallOlkin()),
        "shocks boundary": Design(MarshallOlkin(), "copies"),
        "long dependence cox": long(Clayton(margins="cox"), "trt", dependence="age"),
    }


def given_models():
    frozen = [stats.weibull_min(1.5, scale=10), stats.gamma(2.0, scale=5)]
    yield "frozen", Clayton.from_params(2.0, frozen)
    yield "frozen student", skcopula.StudentCopula.from_params(0.4, frozen, df=5)
    yield "frozen shocks", MarshallOlkin.from_params(0.4, [stats.expon(scale=10)] * 2)
    time, event = DATA["array"].T[:2]
    for kind in ("Weibull", "KaplanMeier", "NelsonAalen"):
        fitter = getattr(lifelines, f"{kind}Fitter")().fit(time, event)
        yield f"given {kind}", Frank.from_params(3.0, [fitter, frozen[0]])
    for name in ("gompertz", "exponential", "kaplan-meier"):
        margins = Clayton(margins=name).fit(DATA["array"]).margins_
        yield f"given margins_ {name}", Frank.from_params(3.0, margins)


def searches():
    laws, scoring = ["weibull", "lognormal"], skcopula.metrics.binned_log_score
    yield "search", Design(GridSearchCV(Clayton(), {"margins": laws}, cv=2))
    pipeline = skcopula.make_ifm_pipeline(Clayton())
    grid = {pipeline.steps[-1][0]: [Clayton(), Frank()]}
    yield "search pipeline", Design(GridSearchCV(pipeline, grid, cv=2))
    model, grid = regressor(Clayton()).model, {"copula__margins": laws}
    search = GridSearchCV(model, grid, cv=2, scoring=scoring)
    yield "search regressor", Design(search, "outcomes")


def results():
    X, draws = DATA["pairs"], {"n_resamples": 20, "random_state": 0}
    yield "bootstrap", skcopula.bootstrap(Clayton(), X, **draws)
    model, y = regressor(Clayton()).model, DATA["outcomes"]
    yield "bootstrap regressor", skcopula.bootstrap(model, FEATURES, y, **draws)
    calls = function_calls()
    for name in (
        *("goodness_of_fit", "kolmogorov_smirnov", "independence_test"),
        *("likelihood_ratio_test", "kendall_tau"),
    ):
        yield name, calls[name]()
    yield "tail dependence", Clayton().fit(X).tail_dependence_
    yield "prediction", Clayton().fit(X).predict_survival(TIMES[:, :2], level=0.9)
    table = long(Clayton(), "trt").fit()
    yield "prediction long", table.predict(DATA["records"][:4], level=0.9)


def questions_for(item, kind, study=None, jackknife=False):
    if kind == "result":
        fields = [*RESULT_FIELDS, "se", "df"]
        asked = {name: partial(getattr, item, name) for name in fields}
        return asked | {"summary": lambda: item.summary()}
    if kind == "search":
        asked = questions(item.best_estimator_, study)
        given = [*Design(item, study).features, DATA[study]]
        return asked | {
            "best_score_": lambda: item.best_score_,
            "search score": lambda: item.score(*given),
        }
    if kind == "unfitted":
        item = Design(item, study).fit()

    def margins():
        asked = margin_questions(item.margins_)
        wanted = [name for name in asked if name.endswith(("summary", " predict"))]
        return record_answers({name: asked[name] for name in wanted})

    asked = questions(item, study, jackknife)
    return asked | {"margins": margins, "clone": lambda: clone(item)}


def make_entry(item, kind, study=None, jackknife=False):
    asking = {"kind": kind, "study": study, "jackknife": jackknife}
    stored = pickle.dumps(item, protocol=4)
    answers = record_answers(questions_for(item, **asking))
    return {"pickle": stored, "asking": asking, "answers": answers}


def make_entries():
    entries, all_designs = {}, further_designs()
    for name, design in all_designs.items():
        model, asking = design.fit(), ("fitted", design.study, name in JACKKNIFED)
        entries[name] = make_entry(model, *asking)
        # Answering has computed the lazy results, and the model now keeps those.
        entries[f"{name}, without data"] = make_entry(model.remove_data(), *asking)
    for name, model in given_models():
        entries[name] = make_entry(model, "fitted", "array")
    for name, design in searches():
        entries[name] = make_entry(design.fit(), "search", design.study)
    for name in ("fitter", "regressor", "long formula", "pipeline", "ntr given theta"):
        model, study, _ = all_designs[name]
        entries[f"unfitted {name}"] = make_entry(model, "unfitted", study)
    for name, result in results():
        entries[f"result {name}"] = make_entry(result, "result")
    return entries


if __name__ == "__main__":
    require_the_release()
    with quietly():
        write_entries(FIXTURE, make_entries())
