"""lifelines' fitters and their methods, users' subclasses, and warning filters."""

import inspect
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.fitters import BaseFitter, ParametricRegressionFitter, RegressionFitter
from margin_support import NAMED, records_of_study
from sklearn.base import clone

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    CopulaRegressor,
    IndependenceCopula,
    make_ifm_pipeline,
    make_pairs,
)
from skcopula.exceptions import DataWarning

RECORDS = records_of_study(150)
RECORDS["dose"] = (RECORDS["dose"] - 3) / 2
PAIRS = make_pairs(
    *(RECORDS[name].to_numpy().reshape(-1, 2) for name in ("time", "event"))
)
ARGUMENTS = {
    "PiecewiseExponentialFitter": [[3, 8]],
    "PiecewiseExponentialRegressionFitter": [[3, 8]],
    "SplineFitter": [[0.5, 4, 15]],
    "MixtureCureFitter": [lifelines.WeibullFitter()],
    "CRCSplineFitter": [3],
}
REFUSED = ("AalenJohansenFitter", "AalenAdditiveFitter", "CoxTimeVaryingFitter")
FITTERS = [
    name
    for name, kind in vars(lifelines).items()
    if isinstance(kind, type) and issubclass(kind, BaseFitter)
]


def fit(margins, regression):
    copula = ClaytonSurvivalCopula(margins=margins)
    return ClusteredSurvivalModel(copula, "dose" if regression else "1").fit(RECORDS)


@pytest.mark.parametrize("name", FITTERS)
@pytest.mark.filterwarnings("ignore::skcopula.exceptions.MisfitWarning")
def test_every_fitter_is_a_margin_or_is_refused_by_name(name):
    fitter = getattr(lifelines, name)(*ARGUMENTS.get(name, []))
    regression = isinstance(fitter, RegressionFitter)
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"{name} cannot be a margin"):
            fit(fitter, regression)
        return
    model = fit(fitter, regression)
    theta = model.summary().loc["theta"]
    assert abs(theta["estimate"] - 1.5) < 3 * theta["se"] < 1.5
    (held,), row = model.margins_, RECORDS[:1]
    assert type(held) is type(fitter)
    if regression:
        own = held.predict_survival_function(row[["dose"]], times=[4.0]).iloc[0, 0]
    else:
        own = held.predict(4.0)
        own = np.exp(-own) if name == "NelsonAalenFitter" else own
    assert own == pytest.approx(model.predict_survival_function(row, [4.0]).iloc[0, 0])


@pytest.mark.parametrize(
    ("margins", "regression"),
    [
        *[(name, False) for name in (*NAMED, "kaplan-meier")],
        (lifelines.NelsonAalenFitter(), False),
        *[(name, True) for name in ("weibull", "spline", "weibull-cure", "cox")],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore")  # lifelines' notes on its approximations
def test_every_method_of_a_fitted_margin_works_or_says_why_not(margins, regression):
    (fitter,) = fit(margins, regression).margins_
    frame = RECORDS[["dose", "time", "event"]].set_axis(
        ["dose", "(time)", "(event)"], axis=1
    )
    values = dict.fromkeys(["df", "X", "training_df", "training_dataframe"], frame)
    values |= {"times": [1, 2], "followup_times": [9], "p": 0.5, "other": fitter}
    values |= {"kind": "martingale", "bandwidth": 1.0}
    skipped = ("_", "fit", "plot", "basis", "relu", "default_regressors")
    inner = vars(fitter).get("_model", fitter)  # to which Cox's fitter hands its work
    methods = {
        name: method
        for owner in (inner, fitter)
        for name, method in inspect.getmembers(type(owner), inspect.isfunction)
        if not name.startswith(skipped)
    }
    assert len(methods) > 5
    for name, method in methods.items():
        arguments = inspect.signature(method).parameters.values()
        needed = [a for a in arguments if a.default is a.empty and a.name in values]
        try:
            getattr(fitter, name)(**{a.name: values[a.name] for a in needed})
        except NotImplementedError as error:
            reason = str(error)
        else:
            continue
        assert len(reason) > 30, name
    if regression:
        assert 0.5 < fitter.concordance_index_ < 0.7
        with pytest.raises(KeyError, match=r"the columns \['\(time\)', '\(event\)'\]"):
            fitter.score(RECORDS)


def test_an_exponential_margin_gives_its_hazard_at_a_list_of_times():
    (fitter,) = fit("exponential", False).margins_
    rate = 1 / fitter.lambda_
    assert fitter.hazard_at_times([1, 2]).tolist() == pytest.approx([rate] * 2)
    assert fitter.density_at_times([2]).item() == pytest.approx(
        rate * np.exp(-2 * rate)
    )


@pytest.mark.parametrize("name", ["exponential", "kaplan-meier", "gompertz"])
def test_fitted_margins_can_be_used_and_stored_again(name):
    fitted = ClaytonSurvivalCopula(margins=name).fit(PAIRS)
    expected = fitted.predict_survival([[3, 5]])
    for model in (
        ClaytonSurvivalCopula.from_params(fitted.theta_, fitted.margins_),
        ClaytonSurvivalCopula(margins=fitted.margins_).fit(PAIRS),
    ):
        stored = pickle.dumps(model)
        assert b"skcopula._" not in stored
        found = pickle.loads(stored).predict_survival([[3, 5]])
        assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", [lifelines.WeibullFitter, lifelines.KaplanMeierFitter])
@pytest.mark.parametrize("seen", ["interval", "left"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning:lifelines")
def test_from_params_takes_fitters_of_other_censoring(kind, seen):
    time, event = PAIRS[:40, 0], PAIRS[:40, 1] > 0
    if seen == "left":
        fitter = kind().fit_left_censoring(time, event)
    else:
        lower = np.floor(time / 3) * 3
        fitter = kind().fit_interval_censoring(
            lower, np.where(event, lower + 3, np.inf)
        )
    model = IndependenceCopula.from_params(None, [fitter] * 2)
    expected = np.mean(fitter.predict(6.0))
    assert model.predict_survival([[6, 0]]) == pytest.approx(expected)
    drawn = model.sample(4000, censoring=7, random_state=0)
    assert np.mean(drawn[:, 0] > 6) == pytest.approx(expected, abs=0.035)


class OwnWeibull(ParametricRegressionFitter):
    _fitted_parameter_names = ("scale_", "power_")

    def _cumulative_hazard(self, params, t, Xs):
        scale, power = (
            anp.exp(anp.dot(Xs[k], params[k])) for k in ("scale_", "power_")
        )
        return (t / scale) ** power


def test_a_users_regression_gets_intercepts_and_errors_under_the_right_names():
    (ours,) = fit(OwnWeibull(), True).margins_
    frame = RECORDS[["time", "event", "dose"]]
    stock = lifelines.WeibullAFTFitter().fit(
        frame, "time", "event", ancillary=True, robust=True
    )
    for own, theirs in (("scale_", "lambda_"), ("power_", "rho_")):
        found, expected = ours.params_[own], stock.params_[theirs]
        pd.testing.assert_series_equal(
            found, expected[found.index], atol=1e-3, check_names=False
        )
        ratio = ours.standard_errors_[own] / stock.standard_errors_[theirs]
        assert ratio.between(0.75, 1.35).all()


def test_set_params_reaches_a_fitters_options_and_leaves_the_fitter_alone():
    given = lifelines.CoxPHFitter()
    model = ClusteredSurvivalModel(ClaytonSurvivalCopula(margins=given), "dose")
    assert model.get_params()["copula__margins__penalizer"] == 0
    shrunk = clone(model).set_params(copula__margins__penalizer=5.0).fit(RECORDS)
    assert 0 < shrunk.coef_["dose"] < model.fit(RECORDS).coef_["dose"] / 2
    assert given.penalizer == 0
    with pytest.raises(ValueError, match="Invalid parameter.*penalty.*CoxPHFitter"):
        CopulaRegressor(model.copula).set_params(copula__margins__penalty=1)
    pipeline = make_ifm_pipeline(
        IndependenceCopula(), lifelines.PiecewiseExponentialFitter([1])
    )
    pipeline.set_params(margins__fitter__breakpoints=[4, 9]).fit(PAIRS[:60])
    assert len(pipeline.margins_[0].params_) == 3


def test_fits_in_threads_leave_the_filters_as_they_were():
    def task(margins):
        return fit(margins, margins in ("cox", "weibull")).margins_

    filters, on_errors = list(warnings.filters), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                task, ["cox", "kaplan-meier", lifelines.WeibullFitter(), "weibull"] * 2
            )
        )
    task("kaplan-meier")
    assert warnings.filters == filters
    assert np.geterr() == on_errors


def while_lifelines_fits(action):
    """Act once inside lifelines' optimiser, which has turned all warnings off."""
    pending = [action]

    class Interrupted(lifelines.WeibullFitter):
        def _cumulative_hazard(self, params, times):
            if pending and warnings.filters[0][:3] == ("ignore", None, Warning):
                pending.pop()()
            return super()._cumulative_hazard(params, times)

    fit(Interrupted(), False)
    assert not pending


def test_another_threads_overlap_does_not_bring_lifelines_filters_back():
    filters, other = list(warnings.filters), warnings.catch_warnings()
    while_lifelines_fits(other.__enter__)
    other.__exit__(None, None, None)
    assert warnings.filters == filters


def test_a_warning_in_another_thread_waits_for_the_users_filters():
    raised = []

    def warns():
        try:
            IndependenceCopula().fit(PAIRS, sample_weight=np.full(len(PAIRS), 0.5))
        except DataWarning as error:
            raised.append(error)

    thread = threading.Thread(target=warns)
    while_lifelines_fits(lambda: (thread.start(), thread.join(0.2)))
    thread.join()
    assert raised
