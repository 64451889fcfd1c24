"""The public signatures of release 0.2.0, and a spread of its results.

Running this file with that release and its oldest dependencies made release_v2.json.
"""

import importlib
import inspect
from functools import partial

import numpy as np
from questions_v2 import (
    DATA,
    FEATURES,
    designs,
    long,
    questions,
    regressor,
    require_the_release,
)
from release_questions import REFERENCE, TIMES, quietly, record_answers
from release_record import as_lines, fitted_attributes, is_ours, signatures
from scipy import stats

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import FrankCopula as Frank
from skcopula import diagnostics, levy

RECORD = REFERENCE / "release_v2.json"
DESIGNS = designs()
# The jackknife refits once for each cluster, so only these are asked for it.
JACKKNIFED = [
    *("clayton", "joint", "kaplan-meier", "weights", "intervals", "entry", "terminal"),
    *("regressor", "long cox", "long strata", "long dependence", "pipeline", "shocks"),
]


def public_members(cls):
    """The properties and fields of a class, which `signatures` does not list."""
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    return sorted(
        name
        for name in names
        if name[0] != "_" and not name.endswith("_request")
        if inspect.isdatadescriptor(inspect.getattr_static(cls, name))
    )


def full_signatures():
    found = signatures()
    for path, entry in found.items():
        module, name = path.rsplit(".", 1)
        if "methods" in entry:
            cls = getattr(importlib.import_module(module), name)
            entry["properties"] = public_members(cls)
    return found


def model_questions(name):
    design = DESIGNS[name]
    model = design.fit()
    asked = questions(model, design.study, name in JACKKNIFED)
    return asked | {"attributes": lambda: attributes(model)}


def attributes(model):
    """As a dict, which a later release may add to."""
    return dict.fromkeys(fitted_attributes(model), True)


def function_calls():
    X, y, records = DATA["pairs"], DATA["outcomes"], DATA["records"]
    draws, U = {"n_resamples": 20, "random_state": 0}, [[0.5, 0.6], [0.8, 0.4]]
    wide, table = regressor(Clayton()), long(Clayton(), "trt + age + ward")
    cox, score = long(Clayton(margins="cox"), "trt"), skcopula.metrics.binned_log_score
    frozen, joint = [stats.weibull_min(1.5, scale=10)] * 2, {"method": "mle"}
    known = partial(skcopula.JoeCopula.from_params, 2.0, frozen)
    times, events = DATA["array"][:4, ::2], DATA["array"][:4, 1::2]
    bootstrap = partial(skcopula.bootstrap, **draws)
    return {
        "bootstrap": lambda: bootstrap(Clayton(), X).summary(),
        "bootstrap regressor": lambda: bootstrap(wide.model, FEATURES, y).summary(),
        "bootstrap long": lambda: bootstrap(cox.model, records).summary(),
        "goodness_of_fit": lambda: diagnostics.goodness_of_fit(Clayton(), X, **draws),
        "kolmogorov_smirnov": lambda: diagnostics.kolmogorov_smirnov(
            Frank(), X, **draws
        ),
        "independence_test": lambda: diagnostics.independence_test(Frank(), X, **draws),
        "independence_test long": lambda: diagnostics.independence_test(
            table.model, records, **draws
        ),
        "likelihood_ratio_test": lambda: diagnostics.likelihood_ratio_test(
            Clayton(margins="exponential", **joint).fit(X), Clayton(**joint).fit(X)
        ),
        "wald_test": lambda: diagnostics.wald_test(table.fit()),
        "proportional_hazards_test": lambda: diagnostics.proportional_hazards_test(
            cox.fit()
        ),
        "sensitivity_table": lambda: diagnostics.sensitivity_table(
            Clayton(terminal=1), DATA["terminal"], taus=(0.2, 0.5), times=[3.0, 8.0]
        ),
        "compare": lambda: diagnostics.compare([Clayton(), Frank()], X, cv=2),
        "kendall_tau": lambda: diagnostics.kendall_tau(X),
        "empirical_copula": lambda: diagnostics.empirical_copula(X, U),
        "joint_kaplan_meier": lambda: diagnostics.joint_kaplan_meier(X, TIMES[:, :2]),
        "binned_log_score": lambda: score(Frank().fit(X), X),
        "binned_log_score regressor": lambda: score(wide.fit(), FEATURES, y),
        "binned_log_score long": lambda: score(table.fit(), records),
        "from_params score": lambda: known().score(DATA["array"]),
        "from_params inspections": lambda: known().sample(
            3, inspections=[2.0, 5.0, 9.0], random_state=0
        ),
        "from_params entry": lambda: known().sample(3, entry=2.0, random_state=0),
        "from_long": lambda: skcopula.from_long(
            records[:6], time="time", event="event", cluster="cluster", member="role"
        ),
        "from_rounded": lambda: DATA["shock intervals"][:4],
        "make_competing": lambda: skcopula.make_competing([1.0, 2.0, 3.0], [1, 0, 2]),
        "make_intervals": lambda: skcopula.make_intervals(times, times + 1, times / 2),
        "make_pairs": lambda: skcopula.make_pairs(times, events, times / 2),
        "sample_paths": lambda: levy.sample_paths(
            [0.5, 1.0], 0.4, n_jumps=50, random_state=0
        ),
        "prior_survival": lambda: levy.prior_survival(np.array(U), 0.4),
    }


def cases():
    """By name, a function that makes the questions to ask."""
    found = {name: partial(model_questions, name) for name in DESIGNS}
    for name, call in function_calls().items():
        found[name] = partial(dict, value=call)
    return found


if __name__ == "__main__":
    require_the_release()
    with quietly():
        record = {
            "signatures": full_signatures(),
            "results": {name: record_answers(ask()) for name, ask in cases().items()},
        }
    sections = [f'"{name}": {as_lines(section)}' for name, section in record.items()]
    with RECORD.open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
