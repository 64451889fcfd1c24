import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from support import simulate, true_model

from skcopula import (
    ClaytonSurvivalCopula,
    CopulaRegressor,
    FrankCopula,
    IndependenceCopula,
    MarshallOlkinCopula,
    NTRLevyCopula,
    SurvivalMargins,
    bootstrap,
)
from skcopula.datasets import load_retinopathy, load_uefa
from skcopula.exceptions import BoundaryWarning, InferenceWarning
from skcopula.metrics import binned_log_score

FEW = {"n_resamples": 6, "random_state": 0}


def test_errors_agree_with_the_sandwich():
    X = simulate(ClaytonSurvivalCopula, 500)
    expected = ClaytonSurvivalCopula().fit(X).summary()
    result = bootstrap(ClaytonSurvivalCopula(), X, n_resamples=200, random_state=0)
    table = result.summary()
    assert list(table.index) == list(expected.index)
    assert_allclose(table["estimate"], expected["estimate"])
    # 200 resamples give a standard error to 5%, and an end to a fifth of that error.
    assert_allclose(table["se"], expected["se"], rtol=0.2)
    for end in ("lower", "upper"):
        assert (abs(table[end] - expected[end]) < 0.8 * expected["se"]).all()
    inside = result.samples["theta"].between(*result.summary(0.5).iloc[0, 2:])
    assert inside.mean() == 0.5


@pytest.mark.parametrize(
    "model",
    [
        FrankCopula(margins="kaplan-meier"),
        FrankCopula(margins="lognormal", shared_margins=True, method="mle"),
        MarshallOlkinCopula(),
        MarshallOlkinCopula(symmetric=False),
        IndependenceCopula(),
    ],
)
@pytest.mark.filterwarnings("ignore:The data depart from the margin")  # the log-normal
def test_every_row_of_the_summary_is_resampled(model):
    X = load_uefa().data
    table, expected = bootstrap(model, X, **FEW).summary(), model.fit(X).summary()
    assert list(table.index) == list(expected.index)
    assert_allclose(table["estimate"], expected["estimate"])
    assert (table["se"] / expected["se"]).between(0.2, 5).all()


def test_pipelines_weights_and_units_give_the_same_resamples(eyes):
    weight = np.arange(len(eyes)) % 3
    plain = ClaytonSurvivalCopula(margins="exponential", shared_margins=True)
    expected = bootstrap(plain, eyes, sample_weight=weight, **FEW).samples
    pipeline = make_pipeline(
        SurvivalMargins("exponential", True), ClaytonSurvivalCopula()
    )
    X = np.repeat(eyes.to_numpy(), weight, axis=0) * [30, 1, 30, 1]
    assert_allclose(bootstrap(pipeline, X, **FEW).samples / [1, 1, 30], expected, 1e-6)
    with pytest.raises(ValueError, match="same sample_weight"):
        bootstrap(plain.fit(eyes, sample_weight=weight), eyes, **FEW)


@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_a_regressor_after_preprocessing(margins):
    study, options = load_retinopathy(), {"n_resamples": 3, "random_state": 0}
    model = CopulaRegressor(ClaytonSurvivalCopula(margins=margins))
    encoder = ColumnTransformer([("kind", OneHotEncoder(drop="first"), ["type"])])
    result = bootstrap(
        make_pipeline(encoder, model), study.covariates, study.data, **options
    )
    encoded = encoder.fit_transform(study.covariates)
    expected = bootstrap(model, encoded, study.data, **options).samples
    assert_frame_equal(result.samples, expected)
    assert_allclose(
        result.estimate, model.fit(encoded, study.data).summary()["estimate"]
    )


def test_failed_refits_are_counted_and_reported():
    X = true_model(IndependenceCopula).sample(30, random_state=0)
    X[1:, 3] = 0
    with pytest.warns(InferenceWarning, match="of 100 refits failed.*no events"):
        result = bootstrap(
            IndependenceCopula(margins="exponential"),
            X,
            n_resamples=100,
            random_state=0,
        )
    # The one event is missed with probability (29 / 30) ** 30 = 0.36.
    assert 17 < result.n_failed < 56
    assert len(result.samples) + sum(result.failures.values()) == 100


def test_no_standard_error_is_zero(eyes):
    table = bootstrap(ClaytonSurvivalCopula(1.0), eyes, **FEW).summary()
    assert list(table.index[table["se"].isna()]) == ["theta", "kendall_tau"]
    with pytest.warns(BoundaryWarning) as caught:
        result = bootstrap(
            ClaytonSurvivalCopula(), simulate(FrankCopula, 99, -0.6), **FEW
        )
    assert "not valid" in str(caught[-1].message)
    assert np.isnan(result.summary().loc["theta", "se"])


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_change_the_result(eyes, backend, capsys):
    expected = bootstrap(ClaytonSurvivalCopula(), eyes, **FEW).samples
    assert expected["theta"].nunique() == 6
    assert not capsys.readouterr().err
    with parallel_config(backend):
        result = bootstrap(ClaytonSurvivalCopula(), eyes, n_jobs=2, verbose=True, **FEW)
    assert_array_equal(result.samples, expected)
    assert "100% 6/6" in capsys.readouterr().err


def test_a_dask_cluster_gives_the_same_results(eyes):
    distributed = pytest.importorskip("distributed")

    def work():
        model = ClaytonSurvivalCopula()
        resampled = bootstrap(model, eyes, n_jobs=2, verbose=True, **FEW)
        search = GridSearchCV(
            model, {"theta": [0.5, 1, 2]}, scoring=binned_log_score, cv=2, n_jobs=2
        )
        return resampled.samples, search.fit(eyes).cv_results_["mean_test_score"]

    with parallel_config("sequential"):
        expected = work()
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with parallel_config("dask"):
            found = work()
        (done,) = client.run(
            lambda dask_worker: dask_worker.state.executed_count
        ).values()
    assert done >= 2
    for ours, theirs in zip(expected, found, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (FrankCopula(), {"n_resamples": 1}, "at least 2"),
        (FrankCopula(), {"n_resamples": 10**9}, "above the limit"),
        (FrankCopula(), {"random_state": "one"}, "cannot seed"),
        (true_model(FrankCopula), {}, "from_params"),
        (NTRLevyCopula(), {}, "predict_interval"),
        (IndependenceCopula(margins="kaplan-meier"), {}, "no parameters"),
        (CopulaRegressor(FrankCopula()), {}, "requires y"),
    ],
)
def test_bad_input(eyes, model, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(model, eyes, **options)
