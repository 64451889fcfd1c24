"""Dependent censoring and rounding are noticed in any layout, and the remedies work."""

import re

import numpy as np
import pandas as pd
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    GumbelHougaardCopula,
    MarshallOlkinCopula,
    from_rounded,
    make_intervals,
)
from skcopula.exceptions import MisfitWarning

Clayton, Model = ClaytonSurvivalCopula, ClusteredSurvivalModel
ENDS, KINDS = ("lower", "upper"), ["relapse", "death"]


def lifetimes(n, size=2, seed=0):
    """Weibull days under Clayton's copula with theta 2, and each cluster's last day."""
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(0.5, size=(n, 1))
    hazard = np.log1p(rng.exponential(size=(n, size)) / frailty) / 2
    return 600 * hazard ** (1 / 1.5), rng.uniform(200, 2000, (n, 1))


def as_records(life, end, kinds=None):
    n, size = life.shape
    columns = {
        "cluster": np.repeat(np.arange(n), size),
        "kind": np.tile(kinds or [f"site {j}" for j in range(size)], n),
        "time": np.minimum(life, end).ravel(),
        "event": (life <= end).ravel(),
    }
    return pd.DataFrame(columns)


def until_death(n=600, size=2):
    life, end = lifetimes(n, size)
    kinds = [*(f"relapse {j}" for j in range(size - 1)), "death"]
    return as_records(np.ceil(life), np.ceil(np.minimum(end, life[:, -1:])), kinds)


def verdict(model, check="dependent censoring"):
    return model.check_assumptions().loc[check]


def assert_finds_theta(model):
    estimate, se = model.summary().loc["theta", ["estimate", "se"]]
    assert abs(estimate - 2) < 3 * se


@pytest.mark.parametrize(
    ("layout", "named"),
    [
        ({"member": "kind"}, "Pass terminal='death' to"),
        ({"strata": "kind"}, "stratum 'death'.*method='mle'.*in place of strata="),
        ({"formula": "kind"}, r"kind\[T.relapse 0\] = 0.*method='mle'"),
        ({}, "first event.*method='mle'"),
    ],
)
def test_a_forgotten_terminal_event_is_noticed_in_any_layout(layout, named):
    records = until_death().sample(frac=1, random_state=0)
    with pytest.warns(MisfitWarning, match=named):
        Model(Clayton(), **layout).fit(records)
    assert_finds_theta(Model(Clayton(method="mle"), **layout).fit(records))


@pytest.mark.parametrize("size", [3, 12])
def test_any_number_of_members(size):
    with pytest.warns(MisfitWarning, match="Pass terminal='death' to"):
        Model(Clayton(), member="kind").fit(until_death(150, size))


def test_a_terminal_event_among_many_unlabelled_records():
    with pytest.warns(MisfitWarning, match="its last event.*method='mle'"):
        Model(Clayton()).fit(until_death(200, 6))


def test_frequencies_count_as_evidence():
    records = until_death(2000).assign(time=lambda d: np.ceil(d.time / 365))
    X = records[["time", "event"]].to_numpy(float).reshape(-1, 4)
    rows, counts = np.unique(X, axis=0, return_counts=True)
    with pytest.warns(MisfitWarning, match="Pass terminal=1 "):
        Clayton(margins="kaplan-meier").fit(rows, sample_weight=counts)


def test_relapse_at_visits_that_death_ends():
    life, end = lifetimes(1000)
    last_visit = np.floor(np.minimum(end[:, 0], life[:, 1]) / 90) * 90
    visit = np.ceil(life[:, 0] / 90) * 90
    seen, died = visit <= last_visit, life[:, 1] <= end[:, 0]
    lower = [np.where(seen, visit - 90, last_visit), np.minimum(life[:, 1], end[:, 0])]
    upper = [np.where(seen, visit, np.inf), np.where(died, life[:, 1], np.inf)]
    X = make_intervals(*(pd.DataFrame(e, KINDS).T for e in (lower, upper)))
    with pytest.warns(MisfitWarning, match="just before.*Pass terminal='death' to"):
        Clayton().fit(X)
    assert_finds_theta(Clayton(terminal=1).fit(X))


def test_a_follow_up_that_ends_some_weeks_before_death():
    life, end = lifetimes(600)
    early = life[:, 1] - np.random.default_rng(1).uniform(0, 60, 600)
    end = np.column_stack([np.minimum(end[:, 0], np.maximum(early, 1)), end])
    with pytest.warns(MisfitWarning, match="Pass terminal='death'"):
        Model(Clayton(), member="kind").fit(as_records(life, end, KINDS))


def test_the_remedy_suits_the_margins_and_the_family():
    records = until_death()
    with pytest.warns(MisfitWarning, match="terminal='death' and margins='spline' to"):
        Model(Clayton(margins="cox"), member="kind").fit(records)
    Model(Clayton(margins="spline", terminal="death"), member="kind").fit(records)
    with pytest.warns(MisfitWarning, match="method='auto' to a family such as Gumbel"):
        Model(MarshallOlkinCopula(method="moments"), member="kind").fit(records)
    Model(GumbelHougaardCopula(terminal="death"), member="kind").fit(records)


def test_terminal_is_not_advised_where_it_would_be_refused():
    records = until_death()
    death = records.index[(records.kind == "death") & records.event][0]
    records.loc[death - 1, "time"] = records.time[death] + 3
    with pytest.warns(MisfitWarning, match="Pass method='mle'.*censor the other"):
        Model(Clayton(), member="kind").fit(records)


def test_one_stage_fails_the_row_without_a_warning():
    row = verdict(Model(Clayton(method="mle"), member="kind").fit(until_death()))
    assert not row.passed
    assert "predictions" in row.finding
    assert verdict(
        Model(Clayton(terminal="death"), member="kind").fit(until_death())
    ).passed


@pytest.mark.parametrize("most", [2, 40])
def test_gap_times_as_exchangeable_records(most):
    gaps, end = lifetimes(800, most)
    left = end - (gaps.cumsum(axis=1) - gaps)
    records = as_records(gaps, left).query("time > 0").sample(frac=1, random_state=0)
    with pytest.warns(MisfitWarning, match="successive gaps.*method='mle'"):
        Model(Clayton()).fit(records)
    assert_finds_theta(Model(Clayton(method="mle")).fit(records))


@pytest.mark.parametrize("unit", [1, 30, 365])
@pytest.mark.parametrize("follow_up", ["shared", "fixed", "separate"])
def test_independent_censoring_is_quiet(unit, follow_up):
    life, end = lifetimes(400, 3)
    if follow_up != "shared":
        end = (
            730
            if follow_up == "fixed"
            else end[np.arange(1200).reshape(-1, 3) % 400, 0]
        )
    records = as_records(life, end).sample(frac=0.8, random_state=0)
    records["time"] = np.ceil(records.time / unit) * unit
    for layout in ({}, {"member": "kind"}, {"strata": "kind"}):
        Model(Clayton(theta=2, margins="kaplan-meier"), **layout).fit(records)


def on_grid(grid, n=3000):
    """Exact records that are censored on a grid, and the same with events moved up."""
    life, end = lifetimes(n)
    exact = as_records(life, grid[np.searchsorted(grid[:-1], end)])
    return exact, exact.assign(time=grid[np.searchsorted(grid, exact.time)])


def tau(records, **roles):
    return Model(Clayton(), **roles).fit(records).kendall_tau_


@pytest.mark.parametrize("step", [182.625, 365.25])
def test_calendar_steps_in_whole_days(step):
    exact, records = on_grid(np.round(step * np.arange(1, 12)))
    with pytest.warns(MisfitWarning, match="from_rounded") as caught:
        biased = tau(records)
    unit, rule = re.search(
        r"unit=(\S+), rounding='(\w+)'", str(caught[0].message)
    ).groups()
    records[[*ENDS]] = from_rounded(records[["time", "event"]], float(unit), rule)
    assert abs(tau(records, time=ENDS) - tau(exact)) < abs(biased - tau(exact)) / 2


def test_uneven_visits():
    visits = np.array([0, 90, 180, 365, 730, 1095, 1825.0])
    exact, records = on_grid(visits)
    with pytest.warns(MisfitWarning, match=r"uneven steps \(90, 180, 365, 730, 1095"):
        biased = tau(records)
    before = visits[np.searchsorted(visits, records.time) - 1]
    records["lower"] = records.time.mask(records.event, before)
    records["upper"] = records.time.where(records.event, np.inf)
    assert abs(tau(records, time=ENDS) - tau(exact)) < abs(biased - tau(exact)) / 2


def test_heaps_among_exact_days():
    records = as_records(*map(np.ceil, lifetimes(3000)))
    recalled = records.event & (records.cluster % 10 < 7) & (records.time > 183)
    records["time"] = records.time.mask(recalled, np.round(records.time / 365) * 365)
    with pytest.warns(MisfitWarning, match=r"heaped at round values \(365, 730, 1095"):
        tau(records)


@pytest.mark.parametrize(
    ("copula", "roles"),
    [
        (Clayton(method="mle"), {}),
        (Clayton(), {"dependence": "arm"}),
        (Clayton(), {"strata": "arm"}),
        (Clayton(), {"entry": "entry"}),
        (Clayton(weight_type="sampling"), {"weights": "weight"}),
    ],
)
def test_rounding_is_noticed_in_every_kind_of_data(copula, roles):
    records = on_grid(np.round(365.25 * np.arange(1, 7)), 1000)[1]
    arm = records.cluster % 2
    records = records.assign(arm=arm == 1, entry=arm * 1.0, weight=1 + 0.5 * arm)
    with pytest.warns(MisfitWarning, match="rounded to steps of 365"):
        Model(copula, **roles).fit(records)


@pytest.mark.parametrize("member", [None, "kind"])
def test_the_stated_bias_holds_in_larger_clusters(member):
    life, end = lifetimes(600, 5)
    exact = as_records(life, np.ceil(end / 365) * 365).sample(frac=0.9, random_state=0)
    with pytest.warns(MisfitWarning, match="steps of 365") as caught:
        biased = tau(exact.assign(time=np.ceil(exact.time / 365) * 365), member=member)
    stated = float(re.search(r"about (\S+) higher", str(caught[0].message))[1])
    assert stated == pytest.approx(tau(exact, member=member) - biased, rel=0.4)


def test_one_coarse_member_beside_an_exact_one():
    exact, records = on_grid(np.round(365.25 * np.arange(1, 7)))
    records["time"] = records.time.where(records.kind == "site 0", exact.time)
    with pytest.warns(MisfitWarning, match="times of 'site 0' are rounded to steps"):
        tau(records, member="kind")
