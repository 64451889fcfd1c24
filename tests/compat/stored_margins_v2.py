"""Pickles of `margins_` alone, which unlike a model's name private modules.

Running this file with release 0.2.0 and its oldest dependencies made the fixture.
"""

import pickle
from functools import partial

import lifelines
import numpy as np
import pandas as pd
from questions_v2 import (
    CUT,
    NAMED,
    VISITS,
    Design,
    long,
    regressor,
    require_the_release,
    write_entries,
)
from release_questions import REFERENCE, plain, quietly

from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import MarshallOlkinCopula, SurvivalMargins, make_ifm_pipeline

FIXTURE = REFERENCE / "margins_v2.pickle"
TIMES = [3.0, 8.0]
RECORDS = pd.DataFrame(
    {
        **dict.fromkeys(("trt", "trt_a", "trt_b"), (0.0, 1.0, 1.0)),
        "age": [0.5, -1.0, 0.2],
        "spared": 0.0,
        "stratum": "twins",
        "(time)": [4.0, 9.0, 6.0],
        "(event)": [True, False, True],
        "(entry)": 0.5,
        "(lower)": [4.0, 9.0, 6.0],
        "(upper)": [4.0, np.inf, 6.0],
    }
)
# By the name of a method that is pickled alone, its arguments.
ARGUMENTS = {
    "survival_function_at_times": [TIMES],
    "hazard_at_times": [TIMES],
    "predict_survival_function": [RECORDS, TIMES],
    "predict_hazard": [RECORDS],
    "compute_residuals": [RECORDS, "martingale"],
    "score": [RECORDS],
}
METHODS = {
    "kaplan-meier": ["survival_function_at_times", "hazard_at_times"],
    "exponential": ["hazard_at_times"],
    "gompertz": ["survival_function_at_times"],
    "weibull covariates": ["score", "compute_residuals"],
    "spline covariates": ["predict_survival_function"],
    "cox covariates": ["score", "predict_survival_function"],
}


def designs():
    for name in NAMED:
        copula = Clayton(margins=name)
        yield name, Design(copula)
        yield f"{name} covariates", long(copula, "trt + age")
        yield f"{name} strata", long(copula, strata="kind")
        yield f"{name} covariates strata", long(copula, "trt", strata="kind")
        yield f"{name} intervals", Design(copula, "intervals")
        yield f"{name} covariates intervals", long(copula, "trt", **VISITS)
        yield f"{name} entry", Design(copula, "entry")
        yield f"{name} covariates entry", long(copula, "trt", entry="entry")
        yield f"{name} terminal", Design(Clayton(margins=name, terminal=1), "terminal")
    steps, cox = Clayton(margins="kaplan-meier"), Clayton(margins="cox")
    yield "kaplan-meier", Design(steps)
    yield "kaplan-meier weights", Design(steps, weighted=True)
    yield "kaplan-meier strata", long(steps, strata="kind")
    graphic = Clayton(margins="kaplan-meier", terminal=1)
    yield "kaplan-meier terminal", Design(graphic, "terminal")
    yield "turnbull", Design(Clayton(1.5, margins="turnbull"), "intervals")
    yield "cox covariates", long(cox, "trt + age")
    yield "cox covariates strata", long(cox, "trt", strata="kind")
    yield "cox regressor", regressor(cox)
    yield "cox separation", long(cox, "trt + spared")
    yield "separation", long(Clayton(), "trt + spared")
    yield "covariates terminal", long(Clayton(terminal="death"), "trt", **CUT)
    yield "shocks", Design(MarshallOlkinCopula(symmetric=False), "shocks")
    yield "margins step", Design(SurvivalMargins("gompertz"))
    yield "pipeline", Design(make_ifm_pipeline(Clayton(), "exponential"))
    for fitter in (
        lifelines.WeibullFitter(),
        lifelines.ExponentialFitter(),
        lifelines.PiecewiseExponentialFitter([6.0]),
        lifelines.KaplanMeierFitter(),
        lifelines.NelsonAalenFitter(),
    ):
        yield type(fitter).__name__, Design(Clayton(margins=fitter))
    for fitter in (
        lifelines.CoxPHFitter(),
        lifelines.WeibullAFTFitter(),
        lifelines.LogNormalAFTFitter(),
        lifelines.PiecewiseExponentialRegressionFitter([6.0]),
    ):
        yield type(fitter).__name__, long(Clayton(margins=fitter), "trt + age")
    penalised = Clayton(margins=lifelines.CoxPHFitter(penalizer=0.1))
    yield "CoxPHFitter penalised", long(penalised, "trt + age")


def fitters_of(margins, where="margins"):
    """Each fitter, under its member and its stratum."""
    if not isinstance(margins, list | tuple | dict):
        return {where: margins}
    parts = margins.items() if isinstance(margins, dict) else enumerate(margins)
    found = {}
    for label, part in parts:
        found |= fitters_of(part, f"{where}[{label}]")
    return found


def answer(method, *args):
    """What a call returns, or the explanation with which it refuses."""
    try:
        return np.asarray(method(*args))
    except NotImplementedError as error:
        return f"refused: {error}"


def fitter_questions(fitter):
    def call(name, *args):
        return lambda: answer(getattr(fitter, name), *args)

    def summary():
        return fitter.summary[["coef", "se(coef)"]].sort_index()

    return {
        "lifelines class": lambda: next(
            kind.__name__
            for kind in type(fitter).__mro__
            if kind.__module__.startswith("lifelines")
        ),
        "summary": summary,
        "log_likelihood_": lambda: fitter.log_likelihood_,
        "predict": call("predict", TIMES),
        "percentile": call("percentile", 0.7),
        "density_at_times": call("density_at_times", TIMES),
        "predict_cumulative_hazard": lambda: np.asarray(
            fitter.predict_cumulative_hazard(RECORDS, times=TIMES)
        ),
        **{
            name: call(name, *args)
            for name, args in ARGUMENTS.items()
            if name != "predict_hazard" or hasattr(fitter, "breakpoints")
        },
    }


def questions_for(item, method=None):
    if method:
        return {method: partial(answer, item, *ARGUMENTS[method])}
    return {
        f"{where} {name}": ask
        for where, fitter in fitters_of(item).items()
        for name, ask in fitter_questions(fitter).items()
    }


def make_entry(item, method=None):
    stored, answers = pickle.dumps(item, protocol=4), {}
    for name, ask in questions_for(item, method).items():
        try:
            answers[name] = plain(ask())
        except (AttributeError, TypeError, ValueError):  # the release has no answer
            continue
    return {"pickle": stored, "method": method, "answers": answers}


def make_entries():
    entries = {}
    for name, design in designs():
        model = design.fit()
        entries[name] = make_entry(model.margins_)
        for method in METHODS.get(name, []):
            fitter = next(iter(fitters_of(model.margins_).values()))
            bound = getattr(fitter, method)
            entries[f"{name}, method {method}"] = make_entry(bound, method)
        if not name.endswith(("intervals", "entry")) or name.startswith("weibull "):
            shared = design.fit().remove_data()
            entries[f"{name}, without data"] = make_entry(shared.margins_)
    return entries


if __name__ == "__main__":
    require_the_release()
    with quietly():
        write_entries(FIXTURE, make_entries())
