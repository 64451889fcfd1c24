"""Cox, Kaplan-Meier and Nelson-Aalen margins with entry times, paths and offsets."""

import numpy as np
import pytest
from lifelines import NelsonAalenFitter
from numpy.testing import assert_allclose, assert_array_equal

from skcopula._data.covariate_path import CovariatePath
from skcopula._data.hazards import HazardGradient
from skcopula._data.outcomes import MarginData
from skcopula._margins.nonparametric.cox import CoxMargin
from skcopula._margins.nonparametric.curve_variance import curve_variance
from skcopula._margins.nonparametric.kaplan_meier import NonparametricMargin
from skcopula._margins.nonparametric.turnbull import TurnbullMargin

FITS = {
    "cox": lambda data: CoxMargin.fit(None, data),
    "kaplan-meier": lambda data: NonparametricMargin.fit(None, data),
    "nelson-aalen": lambda data: NonparametricMargin.fit(NelsonAalenFitter(), data),
}


def study(kind, has_path=True, has_strata=True, size=150):
    """Times in days, which tie with each other, with entries and with changes."""
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 15, size) * (rng.random(size) < 0.5) * 1.0
    time = entry + rng.integers(1, 40, size)
    n_changes = rng.integers(0, 4, size)
    until = [np.sort(rng.choice(45, n, replace=False)) + 1.0 for n in n_changes]

    def values(n):
        fields = {"stratum": rng.integers(0, 2, n)} if has_strata else {}
        if kind == "cox":
            fields["covariates"] = rng.normal(size=(2, n))
            fields["offset"] = rng.normal(0, 0.3, n)
        return fields

    starts = np.append(0, n_changes.cumsum())
    path = CovariatePath(starts, np.concatenate(until), **values(starts[-1]))
    event = (rng.random(size) < 0.7) & (time < 40)
    fields = {"entry": entry, "sampling": True, "path": path if has_path else None}
    return MarginData(time, event, rng.uniform(0.5, 2, size), **fields, **values(size))


def values_at(data, i, time):
    """The covariates, the stratum and the offset of a record at a time."""
    for change in range(*data.path.starts[i : i + 2]):
        if time <= data.path.until[change]:
            data, i = data.path, change
            break
    return data.covariates[:, i], data.stratum[i], data.offset[i]


def efron_by_definition(data, beta):
    """The score, and the baseline's jumps by stratum and time, in plain loops."""
    score, jumps, records = 0.0, {}, range(len(data.time))
    for t in np.unique(data.time[data.event]):
        now = zip(*(values_at(data, i, t) for i in records), strict=True)
        x, stratum, offset = map(np.array, now)
        risk = data.weight * np.exp(x @ beta + offset)
        for code in (0, 1):
            at_risk = (data.entry < t) & (t <= data.time) & (stratum == code)
            fails = at_risk & data.event & (data.time == t)
            score += data.weight[fails] @ x[fails]
            for k in range(fails.sum()):
                share = risk * (at_risk - fails * k / fails.sum())
                jump = data.weight[fails].mean() / share.sum()
                score -= jump * share @ x
                jumps[code, t] = jumps.get((code, t), 0.0) + jump
    return score, jumps


def test_cox_fit_and_hazards_follow_the_definitions():
    data = study("cox", size=70)
    margin = CoxMargin.fit(None, data)
    beta = margin.params / margin.scale
    score, jumps = efron_by_definition(data, beta)
    assert_allclose(score, 0.0, atol=1e-7)

    def cumulative(times):
        total = np.zeros(len(times))
        for (code, t), jump in jumps.items():
            for i in np.flatnonzero(t <= times):
                x, stratum, offset = values_at(data, i, t)
                total[i] += (stratum == code) * jump * np.exp(x @ beta + offset)
        return total

    hazards, at_time = margin.hazards(data), cumulative(data.time)
    before, tied = cumulative(data.time - 0.5), hazards.tied
    assert 0 < tied.sum() < data.event.sum()
    assert_allclose(margin.cumulative_hazard(data), at_time)
    assert_allclose(hazards.entry, cumulative(data.entry))
    assert_allclose(hazards.cumulative[data.event], before[data.event])
    assert_allclose(hazards.increment[tied], (at_time - before)[tied])
    widened = data._replace(event=data.event & False, upper=data.time + 20)
    expected = np.maximum(cumulative(widened.upper) - at_time, 1e-8)
    assert_allclose(margin.hazards(widened).increment, expected)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("has_path, has_strata", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_influence_is_the_derivative_in_the_weights(kind, has_path, has_strata):
    data, rng = study(kind, has_path, has_strata), np.random.default_rng(1)
    margin, size = FITS[kind](data), len(data.time)
    slopes, direction = rng.normal(size=(3, size)), rng.normal(size=size)
    query = data.take(np.arange(12)).at(np.linspace(2, 38, 12))

    def estimates(step):
        moved = FITS[kind](data._replace(weight=data.weight + step * direction))
        hazards = moved.hazards(data)
        increment = np.where(hazards.tied, hazards.increment, 0.0)
        sums = (slopes * [hazards.cumulative, increment, hazards.entry]) @ data.weight
        params = getattr(moved, "params", [])
        return np.concatenate([params, sums, moved.cumulative_hazard(query)])

    sensitivities = [
        HazardGradient(slopes[0]),
        HazardGradient(np.zeros(size), increment=slopes[1]),
        HazardGradient(np.zeros(size), entry=slopes[2]),
    ]
    on_hazards = margin.hazard_influence(data, query)
    influence = np.vstack([*margin.influence(data, sensitivities), on_hazards])
    expected = (estimates(1e-4) - estimates(-1e-4)) / 2e-4
    assert_allclose(influence @ direction, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", FITS)
def test_inverse_is_the_first_time_that_reaches_a_value(kind):
    data = study(kind)
    margin, size = FITS[kind](data), len(data.time)
    target = np.random.default_rng(2).exponential(size=size)
    days = np.arange(1.0, 60)
    curves = [margin.cumulative_hazard(data.at(np.full(size, day))) for day in days]
    expected = np.append(days, np.inf)[(np.array(curves) < target).sum(axis=0)]
    assert_array_equal(margin.inverse(target, data), expected)
    smooth, early = margin.interpolated_inverse(target, data), expected < 30
    assert len(np.unique(smooth)) == size
    assert np.median(np.abs(smooth - expected)[early]) < 1


def test_curve_variance_adds_up_the_squared_influences_of_clusters():
    data = study("kaplan-meier", has_path=False, has_strata=False)
    margin, cluster = NonparametricMargin.fit(None, data), np.arange(150) % 40
    influence = margin.hazard_influence(data, MarginData.of_times(margin.knots))
    by_cluster = (influence * data.weight) @ np.eye(40)[cluster]
    variance, df = curve_variance(data, cluster, "product")
    assert_allclose(variance[1:] * df / (df + 1), (by_cluster**2).sum(axis=1))


def test_later_entrants_with_huge_hazards_cost_no_digits():
    """A factor on all who are at risk in a period cancels from the likelihood."""
    data = study("cox", has_path=False, has_strata=False)
    late = np.arange(len(data.time)) % 2
    data = data._replace(time=data.time + 100 * late, entry=data.entry + 100 * late)
    dwarfed = data._replace(offset=data.offset + 60 * late)
    apart = data._replace(stratum=late)
    fits = [CoxMargin.fit(None, each) for each in (dwarfed, apart)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-9)
    influences = fits[0].influence(dwarfed, [])[0], fits[1].influence(apart, [])[0]
    assert_allclose(*influences, atol=1e-11)


def test_a_curve_that_falls_to_zero_early_keeps_its_later_steps():
    entry, time = np.array([[0.0, 0, 3, 3, 4], [1, 2, 5, 6, 7]])
    weight = np.array([0.1, 0.3, 0.7, 1.1, 0.9])
    data = MarginData(time, time > 0, weight, entry=entry)
    margin = NonparametricMargin.fit(None, data)
    cumulative = margin.cumulative_hazard(data)
    assert_allclose(np.exp(-cumulative), [0.75, 0, 0, 0, 0], atol=1e-20)
    assert_allclose(np.exp(cumulative[1] - cumulative[2:]), [2 / 2.7, 0.9 / 2.7, 0])
    assert margin.falls_to_zero_early
    assert not NonparametricMargin.fit(None, data.take(entry > 0)).falls_to_zero_early


def test_what_a_curve_cannot_take_is_refused():
    data = study("kaplan-meier")
    with pytest.raises(ValueError, match="take no offset"):
        NonparametricMargin.fit(None, data._replace(offset=data.time, path=None))
    intervals = data._replace(event=data.event & False, upper=data.time + 1)
    with pytest.raises(ValueError, match="entry times"):
        TurnbullMargin.fit(None, intervals._replace(path=None))
    with pytest.raises(ValueError, match="changes with time"):
        TurnbullMargin.fit(None, intervals._replace(entry=None))
    data = study("cox", has_path=False)
    with pytest.raises(ValueError, match="Take its logarithm"):
        CoxMargin.fit(None, data._replace(offset=365 * data.time))
