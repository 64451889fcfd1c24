"""Start-stop records: how they are read, refused, split and written back."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    IndependenceCopula,
    bootstrap,
    split_records,
)
from skcopula._data.long_format.chained import warn_if_chained
from skcopula._data.parse.lifetimes import ObservedLifetimes
from skcopula.datasets import load_heart
from skcopula.diagnostics import compare
from skcopula.exceptions import DataWarning, InferenceWarning, PseudoLikelihoodWarning
from skcopula.metrics import binned_log_score


def study(seed=0, n=120, changes=True):
    """Clayton clusters of 1 to 4, whose hazard of 1/400 doubles with a treatment."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n), rng.integers(1, 5, n))
    m = len(cluster)
    hazard = np.log1p(rng.exponential(size=m) / rng.exponential(size=n)[cluster])
    switch = rng.uniform(20, 500, m) if changes else np.full(m, np.inf)
    plain = 400 * hazard
    lifetime = np.minimum(plain, (plain + switch) / 2)
    time = np.ceil(np.minimum(lifetime, rng.uniform(300, 1200, m)))
    whole = pd.DataFrame({"cluster": cluster, "id": np.arange(m), "time": time})
    whole = whole.assign(event=lifetime <= time, start=0.0, treated=False)
    whole = whole.assign(age=rng.normal(60, 8, m), urban=cluster % 2)
    whole["role"] = whole.groupby("cluster").cumcount()
    late = np.ceil(switch) < time
    before = whole[late].assign(time=np.ceil(switch[late]), event=False)
    after = whole[late].assign(start=np.ceil(switch[late]), treated=True)
    records = pd.concat([whole[~late], before, after])
    return records.sort_values(["id", "start"], ignore_index=True)


def model(copula=None, formula="treated", **options):
    options = {"entry": "start", "subject": "id"} | options
    copula = ClaytonSurvivalCopula(margins="exponential") if copula is None else copula
    return ClusteredSurvivalModel(copula, formula, **options)


def cut_anywhere(records, seed):
    """Split half the records at a point of their own, twice, and shuffle them."""
    rng = np.random.default_rng(seed)
    for _ in range(2):
        chosen = rng.random(len(records)) < 0.5
        part = records[chosen]
        at = part.start + rng.uniform(0.1, 0.9, len(part)) * (part.time - part.start)
        pieces = part.assign(time=at, event=False), part.assign(start=at)
        records = pd.concat([records[~chosen], *pieces], ignore_index=True)
    return records.sample(frac=1, random_state=seed)


@pytest.fixture(scope="module")
def records():
    return study()


@pytest.fixture(scope="module")
def fitted(records):
    return model().fit(records)


def rates(fitted):
    """The exponential hazards without and with the treatment."""
    rows = pd.DataFrame({"treated": [False, True]})
    return -np.log(fitted.predict_survival_function(rows, [100])[100].to_numpy()) / 100


SAMPLING = IndependenceCopula(margins="weibull", weight_type="sampling")
SPLIT_CASES = {
    "spline": model(ClaytonSurvivalCopula(margins="weibull"), "treated + bs(age, 4)"),
    "cox": model(ClaytonSurvivalCopula(margins="cox"), "treated + poly(age, 2)"),
    "one stage": model(
        ClaytonSurvivalCopula(margins="weibull", method="mle"),
        "scale(age) + offset(0.7 * treated)",
        dependence="scale(urban)",
    ),
    "no subject": model(
        IndependenceCopula(margins="cox"), "treated + ns(age, 2)", subject=None
    ),
    "weights": model(SAMPLING, "treated + scale(age)", weights="w"),
    "members": model(
        IndependenceCopula(margins="weibull"), member="urban", subject=None
    ),
}
SPLIT_CASES["members"].set_params(cluster="id")


@pytest.mark.parametrize("seed, case", list(enumerate(SPLIT_CASES)))
def test_splitting_anywhere_changes_nothing(seed, case):
    whole = study(seed).assign(w=lambda table: 1 + table.treated + table.id % 3)
    answers = []
    for table in whole, cut_anywhere(whole, seed):
        fit = SPLIT_CASES[case].fit(table)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PseudoLikelihoodWarning)
            scores = fit.score(table), *fit.score_samples(table)
        answers.append(np.append(fit.summary()[["estimate", "se"]], scores))
    assert_allclose(*answers, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("subject", ["id", None])
def test_weighted_rates_and_score_are_events_over_exposure(records, subject):
    table = records.assign(w=1.0 + 2 * records.treated + records.id % 3)
    copula = IndependenceCopula(margins="exponential", weight_type="sampling")
    fit = model(copula, weights="w", subject=subject).fit(table)
    exposure = table.w * (table.time - table.start)
    events = (table.w * table.event).groupby(table.treated).sum()
    expected = (events / exposure.groupby(table.treated).sum()).to_numpy()
    assert_allclose(rates(fit), expected, rtol=1e-6)
    sums = pd.DataFrame({"w": exposure, "t": table.time - table.start})
    sums = sums.groupby(table.cluster).sum()
    total = events @ (np.log(expected) - 1)
    assert_allclose(fit.score(table), total / (sums.w / sums.t).sum(), rtol=1e-6)


def test_weights_of_records_need_independence_and_sampling(records):
    table = records.assign(w=1 + records.id % 3)
    with pytest.raises(ValueError, match=r"IndependenceCopula\(weight_type='sampling'"):
        model(weights="w").fit(table)
    with pytest.raises(ValueError, match="cannot be counts"):
        model(IndependenceCopula(), weights="w").fit(table)


def test_an_offset_multiplies_the_exposure(records):
    fit = model(IndependenceCopula(margins="exponential"), "offset(log(1 + treated))")
    exposure = ((records.time - records.start) * (1 + records.treated)).sum()
    expected = records.event.sum() / exposure * np.array([1, 2])
    assert_allclose(rates(fit.fit(records)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"formula": "treated:offset(age)"}, "term by itself"),
        ({"formula": "offset(log(start))"}, "infinite or undefined"),
        ({"formula": "offset(C(urban))"}, "one number per record"),
        ({"dependence": "offset(urban)"}, "only the margins' formula"),
        ({"dependence": "treated"}, "dependence='treated' changes between episodes"),
        ({"member": "treated"}, "member='treated' changes between episodes"),
        ({"subcluster": "treated"}, "subcluster='treated' changes between episodes"),
        ({"weights": "time"}, "'time' changes between episodes: subject"),
        ({"entry": None}, "needs entry="),
        ({"time": ("start", "time")}, "pass entry='start' and time='time'"),
        ({"truncation": "left"}, "truncation='left' is not known"),
        ({"subject": "ID"}, "subject names the column 'ID'"),
    ],
)
def test_arguments_that_cannot_hold_are_refused(records, options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(records)


def with_subject(records, spells):
    extra = pd.DataFrame(spells, columns=["start", "time", "event"])
    extra = extra.assign(id=999, cluster=0, treated=False, event=extra.event == 1)
    return pd.concat([records[[*extra]], extra], ignore_index=True)


@pytest.mark.parametrize(
    "spells, message, independence_fits",
    [
        ([(0, 9, 0), (8, 20, 1)], "overlap: subject 999", False),
        ([(0, 9, 0), (9, 9, 1)], "after its start: subject 999", False),
        ([(0, 9, 0), (12, 20, 1)], "gap between episodes: subject 999", True),
        ([(0, 9, 1), (9, 20, 0)], "before the last episode: subject 999", True),
        ([(0, 9, 1), (9, 20, 1)], "several events: subject 999.*Andersen-Gill", True),
    ],
)
def test_broken_histories_name_the_subject(records, spells, message, independence_fits):
    table, independent = with_subject(records, spells), IndependenceCopula()
    with pytest.raises(ValueError, match=message):
        model().fit(table)
    if not independence_fits:
        with pytest.raises(ValueError, match=message):
            model(independent).fit(table)
        return
    named = model(independent).fit(table)
    unnamed = model(independent, subject=None).fit(table)
    assert_allclose(named.summary(), unnamed.summary(), rtol=1e-8)
    with pytest.raises(ValueError, match=message):
        named.predict_conditional_survival(table, [100])


def test_subject_may_be_the_member_or_the_cluster(records):
    pairs = records[records.role < 2]
    fits = [
        model(member="role", subject=subject).fit(pairs)
        for subject in ("id", "role", "cluster", ["cluster", "role"])
    ]
    for fit in fits[1:]:
        assert_allclose(fit.summary(), fits[0].summary(), rtol=1e-8)
        assert fit.predict(pairs).index.names == ["cluster", "role"]
    with pytest.raises(ValueError, match="pass subject='role'"):
        model(member="role", subject=None).fit(pairs)
    loose = model(IndependenceCopula(), member="role", subject=None).fit(pairs)
    joined = model(IndependenceCopula(), member="role").fit(pairs)
    assert_allclose(loose.summary(), joined.summary(), rtol=1e-6)


def test_episodes_without_subject_are_warned_of(records, fitted):
    with pytest.raises(ValueError, match="subject="):
        fitted.score_samples(records.drop(columns="id"))
    with pytest.warns(Warning) as caught:
        model(subject=None).fit(records)
    assert "start just where" in str(caught[0].message)


@pytest.mark.parametrize("unit", [1, 30, 365])
@pytest.mark.parametrize("size", [2, 20, 500])
def test_chains_are_told_from_chance_in_any_unit(size, unit):
    rng = np.random.default_rng(size + unit)
    cluster = np.arange(2000) // size
    entry = np.round(rng.normal(22000, 2000, 2000) / unit)
    time = entry + np.ceil(rng.exponential(1500, 2000) / unit)
    warn_if_chained(cluster, ObservedLifetimes(time, time < 0, entry=entry))
    table = pd.DataFrame({"cluster": cluster, "time": time - entry, "event": 1})
    cuts = np.arange(1, 5) * (365 // unit)
    table = split_records(table, cuts, entry="start")
    time, start = table.time.to_numpy(), table.start.to_numpy()
    with pytest.warns(DataWarning, match="subject="):
        warn_if_chained(
            table.cluster.to_numpy(), ObservedLifetimes(time, time < 0, entry=start)
        )


PATHS = pd.DataFrame(
    {"id": ["b", "a", "b"], "start": [100, 0, 0], "treated": [True, False, False]}
).assign(cluster=0)


def test_predictions_follow_the_path_and_carry_it_forward(fitted):
    low, high = rates(fitted)
    hazards = np.array([[50 * low, 300 * low], [50 * low, 100 * low + 200 * high]])
    for table in PATHS, PATHS.assign(time=[150, np.nan, 100]):
        curves, lower, upper = fitted.predict_survival_function(
            table, [50, 300], level=0.9
        )
        assert list(curves.index) == ["a", "b"]
        assert_allclose(curves, np.exp(-hazards))
        assert ((lower < curves) & (curves < upper)).all(axis=None)
    medians = np.log(2) / low, 100 + (np.log(2) - 100 * low) / high
    assert_allclose(fitted.predict(PATHS), medians)
    theta = fitted.theta_
    joint = (np.exp(theta * hazards[:, 1]).sum() - 1) ** (-1 / theta)
    assert_allclose(fitted.predict_survival(PATHS, 300), joint)
    seen = PATHS.assign(time=[120, 300, 100], event=0)
    assert_allclose(
        fitted.predict_conditional_survival(seen, [300]).loc["b"],
        joint / fitted.predict_survival(seen, "time"),
    )


def test_rows_without_times_are_subjects_of_their_own(fitted):
    assert list(fitted.predict(PATHS.drop(columns="start")).index) == [0, 1, 2]
    with pytest.raises(ValueError, match="lacks the column 'start'"):
        fitted.predict_survival(PATHS.drop(columns="start"), 300)
    with pytest.raises(ValueError, match="gap between episodes: subject 'b'"):
        fitted.predict(PATHS.assign(time=[150, 10, 90]))


def test_a_sample_is_cut_at_the_drawn_times(fitted):
    n = 4000
    design = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "start": [0, 200] * n})
    design = design.assign(cluster=design.id, treated=design.start > 0)
    drawn = fitted.sample(design, random_state=0)
    last = drawn.groupby("id").tail(1)
    assert len(last) == drawn.event.sum() == last.event.sum() == n
    assert (last.treated == (last.time > 200)).all()
    assert (drawn.time[drawn.event == 0] == 200).all()
    exposure = (drawn.time - drawn.start).groupby(drawn.treated).sum()
    observed = drawn.event.groupby(drawn.treated).sum() / exposure
    assert_allclose(observed, rates(fitted), rtol=0.1)  # four standard errors
    with pytest.raises(ValueError, match="Leave inspections= out"):
        fitted.sample(design, inspections=[100, 200])


def test_folds_must_keep_clusters_whole(records):
    scores = cross_val_score(model(), records, cv=GroupKFold(2), groups=records.cluster)
    assert np.isfinite(scores).all()
    alone = model(IndependenceCopula(), cluster=None)
    first = records.groupby("id").cumcount() == 0
    alone.set_params(formula="age").fit(records[first])
    with pytest.warns(InferenceWarning, match=r"groups=records\['id'\]"):
        alone.score(records[~first])


def test_a_pipeline_resamples_whole_clusters_of_episodes(records):
    pairs = cut_anywhere(records[records.role < 2], 0)
    plain = model(member="role", subject="cluster")
    piped = make_pipeline(FunctionTransformer(), plain)
    one, other = (
        bootstrap(estimator, pairs, n_resamples=3, random_state=0).samples
        for estimator in (plain, piped)
    )
    assert_allclose(one, other, rtol=1e-6)


def test_the_binned_score_takes_splits_but_no_changes(records, fitted):
    whole = study(changes=False)
    models = [
        model(formula="age"),
        model(IndependenceCopula(margins="exponential"), "age"),
    ]
    one, other = (
        compare(models, table, cv=2) for table in (whole, cut_anywhere(whole, 0))
    )
    assert_allclose(one, other, rtol=1e-8)
    with pytest.raises(ValueError, match="covariates that change"):
        binned_log_score(fitted, records)
    with pytest.raises(ValueError, match="covariates that change"):
        compare([model(formula="age"), model()], records)


def test_a_pickle_keeps_the_subjects(fitted):
    restored = pickle.loads(pickle.dumps(fitted))
    pd.testing.assert_series_equal(restored.predict(PATHS), fitted.predict(PATHS))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_records_are_split_as_by_survsplit(library):
    columns = {"start": [0, 10, 12], "time": [30, 20, 25], "event": [1, 1, 0]}
    module = pytest.importorskip(library)
    table = (module.table if library == "pyarrow" else module.DataFrame)(columns)
    split = split_records(table, [20, 10, 10], entry="start")
    assert split.reset_index().to_numpy().tolist() == [
        [0, 0, 10, 0, 1],
        [0, 10, 20, 0, 2],
        [0, 20, 30, 1, 3],
        [1, 10, 20, 1, 2],
        [2, 12, 20, 0, 2],
        [2, 20, 25, 0, 3],
    ]


@pytest.mark.parametrize(
    "codes, event_value, censored",
    [
        ([True, True, True], None, False),
        ([2, 1, 2], 2, 1),
        ([1, 2, 3], 1, 0),
        ([0, 0, 0], 0, 1),
        (["dead", "alive", "dead"], None, "alive"),
        (pd.Categorical(["relapse"] * 3), "relapse", "censored"),
    ],
)
def test_cut_episodes_are_censored_in_the_tables_code(codes, event_value, censored):
    table = pd.DataFrame({"time": pd.to_timedelta([9, 1, 2], "D"), "event": codes})
    split = split_records(table, 5, entry="start", event_value=event_value)
    assert split.event.tolist() == [censored, *codes]
    assert split.time.tolist() == [5, 9, 1, 2]


def test_a_split_refuses_doubtful_columns(records):
    with pytest.raises(ValueError, match="Did you mean 'start'"):
        split_records(records, 5, entry="tstart")
    with pytest.raises(ValueError, match="already has a column 'age'"):
        split_records(records, 5, entry="start", period="age")


def test_the_heart_data_have_their_published_counts():
    heart = load_heart()
    frame = heart.frame
    assert (frame.id.nunique(), frame.event.sum(), frame.transplant.sum()) == (
        103,
        75,
        69,
    )
    assert "Crowley and Hu" in heart.DESCR
