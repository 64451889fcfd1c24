"""A slice of examples/benchmarks/truth_sweep.py, and tests of its simulator and judge.

To see a study in full: python examples/benchmarks/truth_sweep.py --only <its number>
"""

import importlib
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT

from skcopula._combinations import RULES, Choice, CopulaCan, MarginCan

FOLDER = ROOT / "examples" / "benchmarks"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(FOLDER)
    sweep = importlib.import_module("truth_sweep")
    axes = importlib.import_module("truth_sweep_axes")

# The first option of each axis: Clayton pairs, Weibull margins and a long table.
PLAIN = {axis: next(iter(options)) for axis, options in axes.AXES.items()}


def design_with(**options):
    return axes.Design(PLAIN | options)


def failures(studies):
    return "\n".join(str(study) for study in studies if not study.passed)


def is_costly(design):
    """Whether its fit takes seconds, which only the benchmark can spare."""
    integrates = design["family"] == "bb1" or Choice.INTERVALS in design.choices()
    is_large = design["sizes"] != "pairs" and integrates
    is_large |= design["sizes"] == "log-normal" and design["clusters"] != "150"
    return is_large or design["margins"] == "turnbull"


def cheap_studies(numbers):
    for number in numbers:
        rng = np.random.default_rng([0, number])
        design = axes.draw_design(number, rng, {})
        if not is_costly(design):
            yield sweep.run_design(design, rng, number)


def test_a_few_studies_are_right():
    assert not failures(cheap_studies(range(len(axes.FAMILIES))))


@pytest.mark.slow
def test_a_slice_of_the_sweep_passes():
    studies = [*cheap_studies(range(3 * len(axes.ALL_OPTIONS)))]
    # One small study of each costly kind.
    for options in (
        {"margins": "turnbull", "clock": "rounded intervals"},
        {"clock": "visits", "sizes": "log-normal"},
        {"family": "bb1", "sizes": "unequal"},
    ):
        design = design_with(**options)
        studies.append(sweep.run_design(design, np.random.default_rng(0)))
    assert not failures(studies)
    met = {pair for study in studies for pair in study.design.items()}
    assert met == {*axes.ALL_OPTIONS}

    # Each count is held against its target, with the same chance of 1 in 1,000.
    sound = [study for study in studies if study.is_sound]
    for findings, target in ("warnings", 0.02), ("failed_checks", 0.05):
        flagged = [str(study) for study in sound if getattr(study, findings)]
        assert len(flagged) <= stats.binom.isf(0.001, len(sound), target), flagged


@pytest.mark.slow
def test_frailty_studies_of_each_kind_pass():
    kind, studies = sweep.FrailtyDesign, []
    wanted = [{"events": events} for events in [*kind.axes["events"]][:4]]
    wanted += [
        {"events": "one each", "distribution": "stable"},
        {"events": "one each", "distribution": "lognormal"},
        {"follow-up": "left truncation"},
        {"records": "episodes with a gap"},
        {"baseline": "loglogistic"},
    ]
    for number, options in enumerate(wanted):
        fixed = {"distribution": "gamma", "clusters": "150"} | options
        studies.append(sweep.run_study(0, number, fixed, kind))
    assert not failures(studies)
    assert studies[-1].verdict == "refused"


def test_a_wrong_frailty_fails(monkeypatch):
    kind = sweep.FrailtyDesign
    plain = {axis: next(iter(options)) for axis, options in kind.axes.items()}
    design = kind(plain | {"events": "calendar time"})
    assert sweep.run_design(design, np.random.default_rng(0)).verdict == "right"
    monkeypatch.setitem(
        kind.axes["distribution"]["gamma"].call, "distribution", "stable"
    )
    assert not sweep.run_design(design, np.random.default_rng(0)).passed


def test_each_row_of_the_table_refuses_its_requests():
    rng, studies = np.random.default_rng(0), {}
    terminal = {"follow-up": "terminal event"}
    episodes = {"records": "episodes", **terminal}
    for fixed in {}, terminal, episodes, {"family": "marshall-olkin"}:
        for design in axes.possible_designs(rng, {"fault": "none", **fixed}):
            rules = tuple(design.broken_rules())
            if 0 < len(rules) <= 3 and rules not in studies:
                studies[rules] = sweep.run_design(design, rng)
    # The sweep draws no roles for Marshall-Olkin, whose margins must be equal.
    shocks = design_with(family="marshall-olkin", members="roles")
    shocks["follow-up"] = "terminal event"
    # Turnbull's margins are drawn too seldom to be sure of meeting late entry.
    late = design_with(margins="turnbull", clock="visits")
    late["follow-up"] = "left truncation"
    for design in shocks, late:
        studies[tuple(design.broken_rules())] = sweep.run_design(design, rng)
    assert not failures(studies.values())
    offered = Choice.TERMINAL_EVENT
    for axis, name in axes.ALL_OPTIONS:
        offered |= axes.AXES[axis][name].choices
    # No axis has a penalised margin, or a shared or truncated one with terminal=.
    reachable = {
        rule
        for rule in RULES
        if rule.choices in offered
        and rule.unless is not MarginCan.SHARE_LIKELIHOOD
        and Choice.TERMINAL_EVENT | Choice.SHARED_MARGINS not in rule.choices
        and Choice.TERMINAL_EVENT | Choice.LEFT_TRUNCATION not in rule.choices
        and Choice.TERMINAL_EVENT | Choice.MEMBER_TRUNCATION not in rule.choices
        and rule.unless is not CopulaCan.FIT_JOINTLY  # nor an unstructured matrix
    }
    unmet = reachable - {rule for rules in studies for rule in rules}
    assert [rule.cause for rule in unmet] == []


def test_the_simulator_imports_nothing_from_the_package():
    for name in "simulator", "copulas":
        source = (FOLDER / f"truth_sweep_{name}.py").read_text(encoding="utf-8")
        imported = {*re.findall(r"^\s*(?:from|import) (\w+)", source, re.MULTILINE)}
        assert imported <= {
            *("collections", "dataclasses", "functools"),
            *("numpy", "pandas", "scipy", "truth_sweep_copulas"),
        }


@pytest.mark.parametrize("family", axes.FAMILIES)
def test_the_simulator_has_uniform_margins_and_the_stated_tau(family):
    plan = design_with(family=family, tau="0.45").plan()
    tau, cluster = plan.tau * plan.tau_factor, np.arange(60_000) // 2
    pairs = plan.family(tau, cluster, np.random.default_rng(0)).reshape(-1, 2).T
    # Four standard errors of tau, which are largest at independence.
    assert stats.kendalltau(*pairs).statistic == pytest.approx(tau, abs=0.016)
    assert all(stats.kstest(member, "uniform").pvalue > 1e-4 for member in pairs)


def test_a_wrong_number_fails(monkeypatch):
    design = design_with(clusters="1000")
    assert sweep.run_design(design, np.random.default_rng(0)).verdict == "right"
    monkeypatch.setitem(axes.FAMILIES["clayton"].plan, "family", axes.draw.independence)
    assert sweep.run_design(design, np.random.default_rng(0)).verdict == "wrong"


@pytest.mark.parametrize(
    ("options", "lower", "warning", "verdict"),
    [
        ({}, 0.2, "", "right"),
        ({}, 0.4, "The times are rounded", "wrong"),
        ({}, np.nan, "", "wrong"),
        ({"fault": "coarse rounding"}, 0.4, "", "wrong"),
        ({"fault": "coarse rounding"}, 0.4, "The times are rounded", "warned"),
        ({"fault": "coarse rounding"}, 0.2, "Pass terminal=", "wrong reason"),
        ({"margins": "cox", "method": "mle"}, 0.2, "", "not refused"),
    ],
)
def test_only_the_true_reason_excuses_a_fit(options, lower, warning, verdict):
    answers = pd.DataFrame(
        {"truth": [0.3], "estimate": 0.5, "lower": lower, "upper": 0.6}
    )
    assert sweep.judge_fit(design_with(**options), answers, [warning])[0] == verdict


def test_only_a_row_that_applies_excuses_a_refusal():
    design = design_with(margins="cox", method="mle")
    remedy = design.broken_rules()[0].remedy
    assert sweep.judge_refusal(design, remedy) == "refused"
    assert sweep.judge_refusal(design, RULES[0].remedy) == "wrongly refused"
    assert sweep.judge_refusal(design_with(), remedy) == "wrongly refused"
