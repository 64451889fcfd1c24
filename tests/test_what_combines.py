"""Every request is fitted, or is refused by the row of the table that applies."""

import re
import runpy
from itertools import combinations, product

import numpy as np
import pytest
from record_support import study
from support import ROOT, allowing_own_warnings

import skcopula
from skcopula._combinations import RULES, Choice, MarginCan, broken_rule, chosen

PARAMETRIC = (
    MarginCan.TAKE_INTERVALS
    | MarginCan.TAKE_LEFT_TRUNCATION
    | MarginCan.SHARE_LIKELIHOOD
)
MARGINS = {
    "weibull": PARAMETRIC,
    "spline:2": PARAMETRIC,
    "kaplan-meier": MarginCan.TAKE_INTERVALS | MarginCan.BE_COPULA_GRAPHIC,
    "cox": MarginCan.NOTHING,
}
AXES = {
    "family": [
        *("ClaytonSurvivalCopula", "PlackettCopula", "GaussianCopula"),
        *("IndependenceCopula", "MarshallOlkinCopula"),
    ],
    "margins": [*MARGINS],
    "method": ["auto", "ifm", "mle"],
    "observed": ["exact", "intervals", "entry", "terminal"],
    "formula": ["1", "dose"],
    "dependence": ["1", "kind"],
    "shared": [False, True],
}


def refusal(family, margins, method, observed, formula, dependence, shared):
    """The row that the table gives for a request, from its options alone."""
    copula = getattr(skcopula, family)._family
    parametric = MARGINS[margins] == PARAMETRIC
    needs_one_stage = observed == "entry" or (observed == "terminal" and parametric)
    choices = chosen(
        {
            Choice.INTERVALS: observed == "intervals",
            Choice.LEFT_TRUNCATION: observed == "entry",
            Choice.TERMINAL_EVENT: observed == "terminal",
            Choice.COVARIATES: formula != "1" or margins == "cox",
            Choice.SHARED_MARGINS: shared,
            Choice.PARAMETRIC_MARGINS: parametric,
            Choice.NONPARAMETRIC_MARGINS: not parametric,
            Choice.DEPENDENCE: copula.links,
            Choice.ESTIMATED_THETA: copula.links,
            Choice.DEPENDENCE_COVARIATES: dependence != "1",
            Choice.TWO_STAGES: method == "ifm",
            Choice.ONE_STAGE: method == "mle" or (method == "auto" and needs_one_stage),
        }
    )
    return broken_rule(choices, copula.abilities, MARGINS[margins])


def covering():
    """Few requests in which every two options meet, with each verdict of the table."""
    cases = [
        case
        for case in product(*AXES.values())
        if (case[1], case[4]) != ("kaplan-meier", "dose")  # that is called "cox"
    ]
    np.random.default_rng(0).shuffle(order := np.arange(len(cases)))
    met = set()
    for case in (cases[position] for position in order):
        rule = refusal(*case)
        pairs = combinations(enumerate(case), 1 if rule else 2)
        if new := {(pair, rule) for pair in pairs} - met:
            met |= new
            yield case


def records_of(observed, with_common_shocks):
    records = study(120)
    first, second = records[::2], records[1::2]
    if with_common_shocks:
        shocked = records["cluster"] % 3 == 0
        for name in ("time", "event"):
            records.loc[shocked, name] = np.repeat(first[name].to_numpy(), 2)[shocked]
    if observed == "intervals":
        lower = np.floor(4 * records["time"]) / 4
        upper = np.where(records["event"], lower + 0.25, np.inf)
        return records.assign(lower=lower, upper=upper), {"time": ("lower", "upper")}
    if observed == "entry":
        entered = records.groupby("cluster")["time"].transform("min") > 0.05
        return records[entered].assign(entry=0.05), {"entry": "entry"}
    if observed == "terminal":
        cut = first.index[first["time"].to_numpy() > second["time"].to_numpy()]
        records.loc[cut, "time"] = records.loc[cut + 1, "time"].to_numpy()
        records.loc[cut, "event"] = 0
    return records, {}


@pytest.mark.parametrize("case", [*covering()], ids=lambda c: "-".join(map(str, c)))
def test_the_table_says_what_fits(case):
    family, margins, method, observed, formula, dependence, shared = case
    records, roles = records_of(observed, family == "MarshallOlkinCopula")
    copula = getattr(skcopula, family)(
        margins=margins,
        method=method,
        shared_margins=shared,
        terminal=1 if observed == "terminal" else None,
    )
    model = skcopula.ClusteredSurvivalModel(
        copula, formula, member="member", dependence=dependence, **roles
    )
    with allowing_own_warnings():
        if refusal(*case) is None:
            assert np.isfinite(model.fit(records).log_likelihood_)
            return
        # A request may break several rules, and meet any of them first.
        remedies = "|".join(re.escape(rule.remedy) for rule in RULES)
        with pytest.raises(ValueError, match=f"({remedies})$"):
            model.fit(records)


def test_the_manual_lists_every_rule():
    tool = runpy.run_path(str(ROOT / "docs" / "_tools" / "combinations.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["page"]()
    assert {*tool["WORDS"]} == {choice for choice in Choice if choice}
