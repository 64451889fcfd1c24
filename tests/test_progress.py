"""Progress bars are drawn on request, and only then."""

import pytest
from scipy import stats

import skcopula
from skcopula._inference.uncertainty import bootstrap

TRUTH = skcopula.ClaytonSurvivalCopula.from_params(
    theta=2.0, margins=[stats.expon()] * 2
)
PAIRS = TRUTH.sample(20, random_state=0)


def fitted(margins="weibull"):
    return skcopula.ClaytonSurvivalCopula(margins=margins).fit(PAIRS)


def intervals():
    return fitted("kaplan-meier").predict_distribution(0).survival([0.5], level=0.9)


def independence():
    test = skcopula.diagnostics.independence_test
    return test(fitted(), PAIRS, n_resamples=5, random_state=0).pvalue


def ntr_draws():
    model = skcopula.NTRLevyCopula(0.5, theta=0, group_effects=False).fit(PAIRS)
    return model.predict_interval([[1, 0]], n_draws=40, random_state=0)


WORK = {
    "Refits": ntr_draws,
    "Jackknife": lambda: fitted().summary(),
    "Intervals": intervals,
    "Bootstrap": lambda: bootstrap.seeded_resamples(
        fitted()._predictor.result.outcomes, lambda drawn: drawn.weight[0]
    ),
    "Independence": independence,
}


@pytest.mark.parametrize("label", WORK)
def test_a_bar_is_drawn_on_request_and_changes_no_result(label, capsys):
    with skcopula.show_progress():
        shown = WORK[label]()
    out, err = capsys.readouterr()
    assert not out
    assert f"{label} [" in err
    assert "100%" in err
    assert repr(WORK[label]()) == repr(shown)
    assert capsys.readouterr() == ("", "")


def test_work_inside_a_resample_has_no_bar_of_its_own(capsys):
    def statistic(model):
        return model.summary().se

    with skcopula.show_progress():
        skcopula.bootstrap(
            fitted(), PAIRS, statistic=statistic, n_resamples=2, random_state=0
        )
    err = capsys.readouterr().err
    assert "2/2" in err
    assert err.count(" 0/20") == 1  # that of the data themselves


def test_bars_can_be_hidden_again(capsys):
    with skcopula.show_progress(), skcopula.show_progress(False):
        fitted().summary()
    assert not capsys.readouterr().err
    with pytest.raises(ValueError, match="True or False"), skcopula.show_progress("no"):
        pass
