"""A pipeline refits for its standard errors once, until one of its steps changes."""

from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skcopula import ClaytonSurvivalCopula, make_ifm_pipeline
from skcopula._inference.uncertainty import variance
from skcopula.datasets import load_retinopathy


def test_a_summary_and_predictions_share_one_jackknife(monkeypatch):
    calls, leave_one_out = [], variance.leave_one_out
    monkeypatch.setattr(
        variance, "leave_one_out", lambda fit: calls.append(1) or leave_one_out(fit)
    )
    pipeline = make_ifm_pipeline(ClaytonSurvivalCopula(), "kaplan-meier")
    pipeline.fit(load_retinopathy().data[:60]).summary(errors="jackknife")
    pipeline.summary(0.9, errors="jackknife")
    pipeline.predict_survival([[12, 12]], level=0.95, errors="jackknife")
    assert len(calls) == 1


def test_a_new_fit_has_its_own_errors():
    pairs = load_retinopathy().data
    pipeline = make_ifm_pipeline(ClaytonSurvivalCopula())
    pipeline.fit(pairs[:120]).summary()
    expected = clone(pipeline).fit(pairs).summary()
    assert_frame_equal(pipeline.fit(pairs).summary(), expected)
