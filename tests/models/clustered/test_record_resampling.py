"""The bootstrap, the binned score and compare, on long tables and with weights."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from record_support import repeated, study, widen
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    FrankCopula,
    IndependenceCopula,
    bootstrap,
    make_ifm_pipeline,
)
from skcopula.diagnostics import compare, independence_test
from skcopula.metrics import binned_log_score

FEW = {"n_resamples": 4, "random_state": 0}


def long(copula=None, formula="dose", **options):
    return ClusteredSurvivalModel(copula or ClaytonSurvivalCopula(), formula, **options)


@pytest.mark.parametrize("sampling", [False, True])
def test_every_route_resamples_the_same_clusters(sampling):
    records = study(60, np.arange(60) % 2 + 2)
    X, y = widen(records)
    copula = FrankCopula(shared_margins=True, weight_type="sampling")
    wide = CopulaRegressor(copula, features=["dose"], dependence_features=["kind"])
    weights = {"sample_weight": X["count"] / 7} if sampling else {}
    model = long(copula, dependence="kind", weights="count" if sampling else None)
    expected = bootstrap(wide, X, y, **weights, **FEW).samples
    shuffled = records.sample(frac=1, random_state=0)
    for estimator, *data in [
        (model, shuffled),
        (make_pipeline(FunctionTransformer(), model), shuffled),
        (make_pipeline(FunctionTransformer(), wide), X, y),
    ]:
        own = weights if len(data) == 2 else {}
        assert_allclose(
            bootstrap(estimator, *data, **own, **FEW).samples, expected, 1e-4
        )


# Up to nine copies of each cluster turn chance into evidence.
@pytest.mark.filterwarnings("ignore:The effect of 'dose' departs")
def test_each_kind_of_weight_has_its_own_errors():
    records, found = study(150).eval("count = count ** 2"), {}
    for kind in ("frequency", "sampling"):
        copula = IndependenceCopula(weight_type=kind)
        model = long(copula, weights="count").fit(records)
        found[kind] = bootstrap(
            model, records, n_resamples=150, random_state=0
        ).summary()
        expected = model.summary()
        assert_allclose(found[kind]["estimate"], expected["estimate"])
        # 150 resamples give an error to within 6%.
        assert found[kind].loc["dose", "se"] == pytest.approx(
            expected.loc["dose", "se"], 0.2
        )
    assert (
        found["sampling"].loc["dose", "se"] > 2 * found["frequency"].loc["dose", "se"]
    )


def test_sampling_weights_reach_a_margins_step():
    X, y = widen(study(60))
    copula, weight = FrankCopula(weight_type="sampling"), X["count"] / 7
    plain, piped = (
        bootstrap(own, y, sample_weight=weight, **FEW).samples
        for own in (copula, make_ifm_pipeline(copula))
    )
    assert_allclose(plain, piped, 1e-5)


def test_named_members_compare_as_in_a_wide_table():
    records = study(60, np.arange(60) % 3 + 1)
    X, y = widen(records)
    copulas = {"Clayton": ClaytonSurvivalCopula(), "none": IndependenceCopula()}
    wide = {
        name: CopulaRegressor(own, features=["dose"]) for name, own in copulas.items()
    }
    named = {name: long(own, member="member") for name, own in copulas.items()}
    found = compare(named, records.sample(frac=1, random_state=0), cv=2)
    pd.testing.assert_frame_equal(found, compare(wide, X, y, cv=2), rtol=1e-5)


def test_exchangeable_members_are_scored_two_at_a_time():
    records = study(12, np.arange(12) % 4 + 1).assign(event=1)
    model = long(FrankCopula(2.0)).fit(records)
    scores = []
    for _, own in records.groupby("cluster"):
        logs = []
        for rows in combinations(own.index, min(len(own), 2)):
            pair, early = own.loc[[*rows]], own.loc[[*rows], "time"].to_numpy() < 1
            corners = [c for c in np.ndindex((2,) * len(rows)) if (early | c).all()]
            signs = [(-1) ** np.sum(early & corner) for corner in corners]
            values = [model.predict_survival(pair, corner).item() for corner in corners]
            logs.append(np.log(np.dot(signs, values)))
        scores.append(np.mean(logs))
    assert binned_log_score(model, records, bins=[1.0]) == pytest.approx(
        np.mean(scores)
    )


def test_the_score_ignores_order_and_counts_frequencies():
    records = study(60, np.arange(60) % 4 + 1)
    model = long(weights="count").fit(records)
    copies = repeated(records).sample(frac=1, random_state=0)
    expected = binned_log_score(long().fit(copies), copies)
    assert binned_log_score(model, records) == pytest.approx(expected)


def test_compare_keeps_clusters_whole_under_any_splitter():
    records = study(90, 3)
    models = [long(IndependenceCopula()), long(strata="site"), long(formula="1")]
    folds = list(GroupKFold(2).split(records, groups=records["cluster"]))
    for cv in (KFold(2, shuffle=True, random_state=0), GroupKFold(2), folds):
        assert compare(models, records, cv=cv).index[0] == (
            "ClaytonSurvivalCopula ~ dose, strata='site'"
        )


def test_bad_requests_name_their_remedy():
    records, weight = study(40).eval("share = count / 7"), np.ones(80)
    surveyed = long(ClaytonSurvivalCopula(weight_type="sampling"), weights="count")
    torn = [(np.arange(0, 80, 2), np.arange(1, 80, 2))]
    for call, message in [
        (lambda: bootstrap(long(), records, sample_weight=weight), "weights= in the"),
        (lambda: compare([long(), FrankCopula()], records), "Put each copula"),
        (
            lambda: compare([long(), long(weights="count")], records),
            "Give all the same",
        ),
        (lambda: compare([long()], records, cv=torn), "GroupKFold"),
        (lambda: independence_test(surveyed, records), "no sampling weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with (
        pytest.warns(UserWarning, match="not whole numbers"),
        pytest.raises(ValueError, match="weight_type='sampling'"),
    ):
        bootstrap(long(weights="share"), records)
