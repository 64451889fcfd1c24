"""SharedFrailtyModel as a scikit-learn estimator, and its held-out score."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from support import reference

from skcopula import SharedFrailtyModel, split_records
from skcopula.datasets import load_cgd
from skcopula.exceptions import (
    InferenceWarning,
    NotAvailableError,
    PseudoLikelihoodWarning,
)

CGD = load_cgd().frame
IS_LAST = ~CGD["id"].duplicated(keep="last")
CGD["death"] = IS_LAST & (CGD["id"] % 3 == 0)
COLUMNS = {"entry": "tstart", "time": "tstop", "event": "status"}
infections = partial(SharedFrailtyModel, cluster="id", **COLUMNS)


def litters(n_clusters, draw_frailty, seed, size=4):
    """Weibull lifetimes with a log hazard ratio of 0.5 for x, and none for `noise`."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, n_clusters * size))
    rate = draw_frailty(rng, n_clusters).repeat(size) * np.exp(0.5 * x)
    life, end = np.sqrt(rng.exponential(size=len(x)) / rate), rng.uniform(1, 3, len(x))
    columns = {"x": x, "noise": noise, "time": np.fmin(life, end), "event": life < end}
    return pd.DataFrame(columns).assign(cluster=np.arange(len(x)) // size)


FRAILTIES = {
    "gamma": lambda rng, n: rng.exponential(size=n),
    # Levy's distribution is the positive stable one with an index of 1/2.
    "stable": lambda rng, n: 0.5 / rng.normal(size=n) ** 2,
}


def test_the_attributes_carry_the_tables_labels():
    exact = reference("frailty.json")["cgd"]["exact_gamma"]
    records = CGD.assign(id=CGD["id"].map("p{:03}".format)).sample(
        frac=1, random_state=0
    )
    model = infections("treat + age", ties="breslow").fit(records)
    assert model.theta_ == pytest.approx(exact["theta"], abs=1e-5)
    assert model.kendall_tau_ == pytest.approx(model.theta_ / (model.theta_ + 2))
    np.testing.assert_allclose(model.coef_[exact["terms"]], exact["coef"], atol=1e-5)
    assert model.frailty_.index[0] == "p001"
    np.testing.assert_allclose(model.frailty_[:8], exact["frailty"], atol=1e-5)
    assert not hasattr(model, "alpha_")
    with pytest.raises(NotAvailableError, match="within a cluster"):
        model.margins_  # noqa: B018


def test_a_refit_drops_the_terminal_attributes_and_a_failed_one_keeps_them():
    model = infections("treat", baseline="weibull", terminal_event="death").fit(CGD)
    before = model.terminal_coef_["treat"], model.alpha_, model.score(CGD)
    with pytest.raises(ValueError, match="constant"):
        model.fit(CGD.assign(treat=1))
    assert (model.terminal_coef_["treat"], model.alpha_, model.score(CGD)) == before
    model.set_params(terminal_event=None).fit(CGD)
    assert not hasattr(model, "alpha_")
    assert not hasattr(model, "terminal_coef_")


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("terminal_event", [None, "death"])
@pytest.mark.slow
def test_splitting_the_spells_changes_nothing(baseline, terminal_event):
    pieces = split_records(CGD, [50.25, 200], **COLUMNS)
    pieces["death"] &= ~pieces["id"].duplicated(keep="last")
    model = infections("treat", baseline=baseline, terminal_event=terminal_event)
    whole, split = clone(model).fit(CGD), model.fit(pieces)
    pd.testing.assert_series_equal(split.frailty_, whole.frailty_, atol=1e-5)
    pd.testing.assert_series_equal(
        whole.score_samples(pieces), whole.score_samples(CGD)
    )


@pytest.mark.slow
def test_whole_weights_count_clusters_and_others_are_sampling_weights():
    records = CGD.assign(count=1 + CGD["id"] % 2)
    copies = records[records["count"] == 2].assign(id=lambda part: -part["id"])
    model = infections("treat", ties="breslow")
    repeated = clone(model).fit(pd.concat([records, copies]))
    counted = model.set_params(weights="count").fit(records)
    assert counted.theta_ == pytest.approx(repeated.theta_, abs=1e-6)
    assert counted.score(records) == pytest.approx(
        repeated.score(pd.concat([records, copies]))
    )
    small, large = (
        clone(model).fit(records.assign(count=records["count"] * factor)).summary()
        for factor in (0.01, 70.7)
    )
    pd.testing.assert_frame_equal(small, large, atol=1e-5)
    assert small.loc["theta", "estimate"] == pytest.approx(counted.theta_, abs=1e-6)


def test_remove_data_drops_the_clusters_labels():
    records = CGD.assign(id=CGD["id"].map("patient {}".format))
    model = infections("treat").fit(records)
    before = model.summary(), model.score(records)
    stored = pickle.dumps(model.remove_data())
    assert b"patient" not in stored
    opened = pickle.loads(stored)
    pd.testing.assert_frame_equal(opened.summary(), before[0])
    assert opened.score(records) == before[1]
    with pytest.raises(NotAvailableError, match="predict_frailty"):
        opened.frailty_  # noqa: B018


def test_coxs_aic_says_what_it_compares_with():
    model = infections("treat").fit(CGD)
    with pytest.warns(PseudoLikelihoodWarning, match="same strata and ties"):
        assert model.aic_ == pytest.approx(4 - 2 * model.log_likelihood_)


class TestScore:
    def test_a_parametric_one_adds_up_to_the_likelihood(self):
        model = infections("treat", baseline="weibull", terminal_event="death").fit(CGD)
        scores = model.score_samples(CGD)
        assert scores.sum() == pytest.approx(model.log_likelihood_)
        assert scores.index.tolist() == sorted(set(CGD["id"]))

    @pytest.mark.parametrize("distribution", ["gamma", "stable"])
    def test_coxs_is_a_density(self, distribution):
        """The density up to a time and the survival past it add up to 1."""
        model = SharedFrailtyModel("x", distribution=distribution)
        model.fit(litters(50, FRAILTIES[distribution], 0))
        log_time = np.linspace(-12, 1.5, 20_001)
        lone = pd.DataFrame({"time": np.exp(log_time), "event": True, "x": 1.0})
        lone["cluster"] = lone.index
        density = np.exp(model.score_samples(lone) + log_time)
        survival = np.exp(model.score_samples(lone.assign(event=False)))
        failed = density.sum() * (log_time[1] - log_time[0])
        assert failed + survival.iloc[-1] == pytest.approx(survival.iloc[0], abs=2e-3)

    def test_another_unit_of_time_adds_only_its_jacobian(self):
        weeks = CGD.assign(tstart=CGD["tstart"] / 7, tstop=CGD["tstop"] / 7)
        scores = [
            infections().fit(t[:120]).score_samples(t[120:]) for t in (CGD, weeks)
        ]
        events = CGD[120:].groupby("id")["status"].sum()
        np.testing.assert_allclose(scores[1] - scores[0], events * np.log(7), atol=1e-6)

    def test_is_finite_in_a_stratum_without_events_and_far_outside_the_follow_up(self):
        quiet = CGD.groupby("id")["status"].transform("sum") == 0
        records = CGD.assign(site=quiet & (CGD["id"] % 2 == 0))
        model = infections("treat", strata="site").fit(records)
        new = pd.DataFrame({"tstop": [1e-3, 100, 1e5] * 2, "site": [True, False] * 3})
        new = new.assign(tstart=0, status=1, treat=0, id=new.index)
        assert np.isfinite(model.score_samples(new)).all()

    def test_no_time_at_risk_is_lost_between_recurrences_on_a_coarse_clock(self):
        """Without a frailty, an event multiplies the likelihood by its hazard alone."""
        model = infections(theta=0).fit(CGD)
        day = CGD["tstop"][0]
        columns = {
            "tstart": [0, day, 0, 0, 0],
            "tstop": [day, 400, 400, day, day - 0.5],
        }
        new = pd.DataFrame(columns).assign(status=[1, 0, 0, 1, 0], id=[0, 0, 1, 2, 3])
        recurring, quiet, failing, surviving = model.score_samples(new)
        assert recurring - quiet == pytest.approx(failing - surviving)

    def test_warns_of_folds_that_split_clusters(self):
        model = infections("treat").fit(CGD[::2])
        with pytest.warns(InferenceWarning, match="GroupKFold"):
            model.score(CGD[1::2])

    @pytest.mark.slow
    def test_a_search_keeps_the_treatment(self):
        grid = {"formula": ["1", "treat"], "baseline": ["cox", "weibull"]}
        search = GridSearchCV(infections(), grid, cv=GroupKFold(3), error_score="raise")
        search.fit(CGD, groups=CGD["id"])
        assert search.best_params_["formula"] == "treat"
        scores = cross_val_score(
            search.best_estimator_, CGD, groups=CGD["id"], cv=GroupKFold(3)
        )
        assert scores.mean() == pytest.approx(search.best_score_)

    @pytest.mark.slow
    @pytest.mark.parametrize("truth", FRAILTIES)
    @pytest.mark.parametrize("tick", [None, 0.1])
    def test_coxs_picks_the_truth(self, truth, tick):
        training, test = (litters(n, FRAILTIES[truth], n) for n in (500, 5000))
        for records in (training, test) if tick else ():
            records["time"] = np.ceil(records["time"] / tick)
        rng = np.random.default_rng(0)
        noise = [f"noise{number}" for number in range(15)]
        for records in training, test:
            records[noise] = rng.normal(size=(len(records), len(noise)))

        def score(formula="x", **options):
            model = SharedFrailtyModel(formula, **{"distribution": truth} | options)
            return model.fit(training).score(test)

        others = [score("1"), score(" + ".join(["x", *noise]))]
        others += [score(distribution=name) for name in FRAILTIES if name != truth]
        thetas = {"gamma": (0.6, 1.6), "stable": (0.4, 0.6)}[truth]
        others += [score(theta=theta) for theta in thetas]
        assert score() > max(others)
