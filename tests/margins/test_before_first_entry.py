"""Predictions that rest on times at which nobody, or almost nobody, was at risk."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import shared_table

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
)
from skcopula._utils import silenced
from skcopula.exceptions import ExtrapolationWarning

MARGINS = ["weibull", "piecewise", "spline", "lognormal", "kaplan-meier", "cox"]


def cohort(size=1500, entries=(50, 80), shape=8.0, scale=85.0, seed=0):
    rng = np.random.default_rng(seed)
    life, entry = scale * rng.weibull(shape, size), rng.uniform(*entries, size)
    table = {"entry": entry, "time": np.minimum(life, entry + 15)}
    table |= {"event": life <= entry + 15, "x": rng.normal(size=size)}
    return pd.DataFrame(table)[life > entry].reset_index(drop=True)


def fitted(records, margins="weibull", **options):
    formula = "x" if margins == "cox" else "1"
    copula = IndependenceCopula(margins=margins)
    model = ClusteredSurvivalModel(
        copula, formula, entry="entry", cluster=None, **options
    )
    with silenced():
        return model.fit(records)


def alive_at(age, **columns):
    return pd.DataFrame([{"entry": 0, "time": age, "event": False, "x": 0, **columns}])


@pytest.mark.parametrize("margins", MARGINS)
def test_survival_from_birth_warns_and_the_remedy_is_quiet(margins):
    model = fitted(cohort(), margins)
    with pytest.warns(
        ExtrapolationWarning, match="before the first entry, at 50"
    ) as seen:
        model.predict_survival_function(alive_at(0), [70], level=0.95)
    assert len(seen) == 1
    age = float(re.search(r"given age, ([\d.]+) or", str(seen[0].message))[1])
    survival = model.predict_conditional_survival(alive_at(age), [80], level=0.95)
    truth = np.exp((age / 85) ** 8 - (80 / 85) ** 8)
    assert survival.estimate.iloc[0, 0] == pytest.approx(truth, abs=0.06)


def test_every_prediction_from_birth_warns_also_without_the_data():
    model = fitted(cohort())
    with silenced():
        model.remove_data()
    model, newborn = pickle.loads(pickle.dumps(model)), alive_at(0)
    for ask in (
        lambda: model.predict(newborn),
        lambda: model.predict_survival(newborn, 70),
        lambda: model.predict_conditional_survival(alive_at(30), [70]),
    ):
        with pytest.warns(ExtrapolationWarning, match="first entry"):
            ask()
    assert model.predict_survival(newborn, 0).iloc[0] == 1


@pytest.mark.parametrize("seed", range(5))
def test_entries_near_zero_are_quiet(seed):
    model = fitted(cohort(200, (0, 5), 1.2, 10.0, seed))
    assert 0 < model.predict_survival_function(alive_at(0), [0.001, 8]).iloc[0, 1] < 1


def test_only_the_stratum_that_enters_late_warns():
    early = cohort(entries=(0, 80)).assign(site="early")
    records = pd.concat([early, cohort().assign(site="late")], ignore_index=True)
    model = fitted(records, strata="site")
    model.predict(alive_at(0, site="early"))
    with pytest.warns(ExtrapolationWarning, match="stratum 'late'"):
        model.predict(alive_at(0, site="late"))


def test_one_person_followed_from_birth_does_not_hide_the_stretch():
    records = pd.concat([cohort(), alive_at(60.0)], ignore_index=True)
    with pytest.warns(ExtrapolationWarning, match="holds at most 4 from 0 to 50"):
        fitted(records, "piecewise").predict(alive_at(0))


def test_a_curve_does_not_bridge_a_gap_between_cohorts():
    young = cohort(entries=(0, 0), shape=1.0)
    records = pd.concat([young, cohort()], ignore_index=True)
    model = fitted(records, "kaplan-meier")
    model.predict_survival_function(alive_at(0), [14])
    with pytest.warns(ExtrapolationWarning, match="nobody is at risk from 15 to 50"):
        model.predict_survival_function(alive_at(0), [60])


def test_the_men_of_channing_house_have_a_curve_from_a_later_age():
    men = shared_table("channing.csv").query("male == 1 and exit > entry")
    men = men.rename(columns={"exit": "time", "death": "event"})
    model = fitted(men, "kaplan-meier")
    with pytest.warns(ExtrapolationWarning, match="only 1 at the failure at 781"):
        from_birth = model.predict_survival_function(alive_at(0), [900])
    assert from_birth.iloc[0, 0] < 1e-12
    ages = np.unique(men.time[(men.event == 1) & (men.time > 816)])
    steps = [
        1
        - men.event[men.time == age].sum()
        / ((men.entry < age) & (men.time >= age)).sum()
        for age in ages
    ]
    later = model.predict_conditional_survival(alive_at(816), ages[:-1])
    assert_allclose(later.iloc[0], np.cumprod(steps)[:-1], rtol=1e-9)


@pytest.mark.slow
def test_a_sample_selects_each_member_by_its_own_entry():
    rng, size = np.random.default_rng(0), 5
    frailty = rng.gamma(0.5, size=(2000, 1))
    life = np.log1p(rng.exponential(size=(2000, size)) / frailty).ravel() / 2
    people = pd.DataFrame({"cluster": np.arange(len(life)) // size, "event": 1})
    people = people.assign(entry=rng.uniform(0, 1, len(life)), time=life)
    seen = people[people.time > people.entry]
    copula = ClaytonSurvivalCopula(margins="exponential")
    model = ClusteredSurvivalModel(copula, entry="entry", truncation="member")
    with silenced():
        drawn = model.fit(seen[seen.cluster < 600]).sample(people, random_state=0)
    assert len(drawn) == pytest.approx(len(seen), rel=0.06)
    # Each survivor's remaining life is exponential with a mean of 1.
    assert (drawn.time - drawn.entry).mean() == pytest.approx(1, abs=0.1)


def test_late_entries_are_scored_by_pairs_after_a_fit_without_any():
    rng = np.random.default_rng(0)
    life = np.log1p(rng.exponential(size=(100, 3)) / rng.gamma(1, size=(100, 1)))
    people = pd.DataFrame({"cluster": np.arange(300) // 3, "time": life.ravel()})
    people = people.assign(event=1, entry=0.0)
    copula = ClaytonSurvivalCopula(margins="exponential")
    model = ClusteredSurvivalModel(copula, entry="entry", truncation="member")
    three = people[:3].assign(entry=people.time[:3] / 2)
    pairs = three.iloc[[0, 1, 0, 2, 1, 2]].assign(cluster=[0, 0, 1, 1, 2, 2])
    with silenced():
        by_pair = model.fit(people).score_samples(pairs.reset_index(drop=True))
        assert model.score_samples(three).iloc[0] == pytest.approx(by_pair.sum())
