"""Results depend neither on the order of the records, nor on that of the models."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import skcopula as sk
from skcopula.diagnostics import compare
from skcopula.exceptions import DataWarning

Clayton, Model = sk.ClaytonSurvivalCopula, sk.ClusteredSurvivalModel


def study(negative=False, n=150):
    """Pairs and singletons, in days, under a normal copula."""
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(n, 2)) + rng.normal(size=(n, 1)) * [1, 1 - 2 * negative]
    life, end = np.exp(6 + normal / 2).ravel(), np.repeat(rng.uniform(200, 2000, n), 2)
    columns = {
        "cluster": np.repeat(np.arange(n), 2),
        "side": ["left", "right"] * n,
        "time": np.ceil(np.minimum(life, end)),
        "event": life <= end,
        "entry": 20.0,
        "weight": np.repeat(rng.integers(1, 4, n), 2),
    }
    records = pd.DataFrame(columns).drop(index=range(0, 40, 4))
    return records.assign(later=records.time + 1, censored=~records.event)


@pytest.mark.parametrize(
    ("copula", "member"),
    [
        (Clayton(rotation=90), "side"),
        (sk.JoeCopula(rotation=270, shared_margins=True), "side"),
        (sk.GumbelHougaardCopula(rotation=180), None),
        (sk.FrankCopula(margins="kaplan-meier"), None),
        (sk.GaussianCopula(), None),
        (sk.PlackettCopula(), None),
        (sk.MarshallOlkinCopula(method="moments"), None),
    ],
)
def test_the_order_of_the_records_changes_nothing(copula, member):
    records, answers = study(negative=member is not None), []
    for table in (records, records.sample(frac=1, random_state=0)):
        model = Model(copula, member=member).fit(table)
        parts = (
            model.score_samples(table),
            model.predict_survival(table, "time"),
            model.predict_conditional_survival(table, [700]),
        )
        answers.append([model.theta_, *(p.sort_index().to_numpy() for p in parts)])
    for one, other in zip(*answers, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("rotation", [90, 270])
def test_an_asymmetric_rotation_asks_for_roles(rotation):
    records, model = study(negative=True), Model(Clayton(rotation=rotation))
    for method in (model.fit, model.score, model.sample):
        with pytest.warns(DataWarning, match="order of the records.*member="):
            method(records)
    model.predict(records)  # a margin is the same for both
    named = Model(Clayton(rotation=rotation, shared_margins=True), member="side")
    assert named.fit(records).theta_ == pytest.approx(model.theta_, rel=1e-5)


@pytest.mark.parametrize("wide", [False, True])
def test_the_order_of_the_models_changes_nothing(wide):
    X = study(n=80)
    models = [Model(Clayton()), Model(Clayton(), member="side")]
    if wide:
        X = sk.from_long(
            X, cluster="cluster", member="side", time="time", event="event"
        ).data
        models = [Clayton(), sk.make_ifm_pipeline(sk.FrankCopula())]
    tables = [compare([*order], X, cv=2) for order in permutations(models)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    "other",
    [
        {"entry": "entry"},
        {"time": "later"},
        {"event_value": False},
        {"weights": "weight"},
    ],
)
def test_models_of_different_data_are_refused_in_any_order(other):
    models = Model(sk.IndependenceCopula()), Model(sk.IndependenceCopula(), **other)
    for order in permutations(models):
        with pytest.raises(ValueError, match=f"differ in .*{next(iter(other))}="):
            compare([*order], study(), cv=2)
