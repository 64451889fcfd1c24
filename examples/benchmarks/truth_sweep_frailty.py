"""The sweep's studies of shared frailties: their axes, and how a user would fit them.

They are drawn and numbered apart from the copulas' studies.
"""

import numpy as np
import pandas as pd
from truth_sweep_axes import AXES, STEPS, Design, Option
from truth_sweep_simulator import ROLES, simulate_frailty

from skcopula import SharedFrailtyModel
from skcopula._combinations import Choice, MarginCan


def baseline(name, truth, abilities=~MarginCan.BE_COPULA_GRAPHIC, **call):
    frequency = 1 if MarginCan.TAKE_PATHS in abilities else 0.3
    call["baseline"] = name
    return Option({"baseline": truth}, call, abilities=abilities, frequency=frequency)


def distribution(name, **needs):
    return Option(
        {"frailty": name}, {"distribution": name}, Choice.FRAILTY, None, needs
    )


def with_death(alpha):
    plan = {"recurrent": "calendar", "alpha": alpha}
    call = {"entry": "entry", "terminal_event": "died"}
    return Option(plan, call, needs=SUBJECTS, frequency=0.5)


SUBJECTS = {"sizes": ["pairs"]}  # of which one is kept
DEATH = ["with death, alpha 0.5", "with death, alpha 1.2"]
CALENDAR = {"events": ["calendar time"]}
UNSTABLE = {"distribution": ["gamma", "lognormal"]}

FRAILTY_AXES = {
    "distribution": {
        "gamma": distribution("gamma"),
        # Its frailest have all their events on the first day.
        "stable": distribution("stable", clock=["exact"]),
        "lognormal": distribution("lognormal"),
    },
    "tau": {str(tau): Option({"tau": tau}) for tau in (0.2, 0.35)},
    "baseline": {
        **{
            name: baseline(name, name)
            for name in ("weibull", "exponential", "gompertz")
        },
        "spline": baseline("spline", "weibull"),
        "piecewise": baseline("piecewise", "exponential"),
        "cox": baseline("cox", "loglogistic", STEPS),
        "cox, breslow": baseline("cox", "weibull", STEPS, ties="breslow"),
        "loglogistic": baseline("loglogistic", "loglogistic", ~MarginCan.TAKE_PATHS),
    },
    "events": {
        "one each": Option(frequency=3),
        "calendar time": Option(
            {"recurrent": "calendar"}, {"entry": "entry"}, needs=SUBJECTS
        ),
        "gap times": Option({"recurrent": "gap"}, needs=SUBJECTS),
        DEATH[0]: with_death(0.5),
        DEATH[1]: with_death(1.2),
    },
    "clock": {name: AXES["clock"][name] for name in ("exact", "days")},
    "follow-up": {
        "right-censored": Option(frequency=2),
        "left truncation": Option(
            {"truncated": True},
            {"entry": "entry", "truncation": "cluster"},
            needs={"events": ["one each", *DEATH], "sizes": ["pairs", "unequal"]}
            | UNSTABLE,
        ),
        "late entry": Option({"unselected_entry": True}, needs=CALENDAR | UNSTABLE),
    },
    "clusters": AXES["clusters"],
    "sizes": {
        "pairs": Option(frequency=4),
        **{name: AXES["sizes"][name] for name in ("unequal", "log-normal")},
        "few large": Option(
            {"sizes": "few large"}, reason=AXES["sizes"]["few large"].reason
        ),
    },
    "covariates": AXES["covariates"],
    "records": {
        "whole spells": Option(),
        "episodes": Option(
            {"episodes": True},
            {"entry": "entry"},
            needs={
                "covariates": ["numeric"],
                "events": ["one each", "calendar time", *DEATH],
            },
        ),
        "episodes with a gap": Option(
            {"episodes": True, "absence": 300},
            needs=CALENDAR | UNSTABLE | {"covariates": ["numeric"]},
        ),
    },
    "strata": {
        "none": Option(frequency=3),
        "two": Option({"strata": True}, {"strata": "site"}),
    },
    "fault": {"none": Option()},
}


class FrailtyAnalysis:
    """A fitted frailty model, with the questions that have a true answer."""

    def __init__(self, plan, call, records, rng):
        self.records = records
        model = SharedFrailtyModel(" + ".join(plan.covariates) or "1", **call)
        self.model = model.fit(records.iloc[rng.permutation(len(records))])

    def answers(self, truth, level):
        """The truth, the estimate and its confidence interval, for each quantity."""
        model, records, times = self.model, self.records, [truth.time]
        summary = model.summary(level=level)[["estimate", "lower", "upper"]]
        summary = summary.rename(
            lambda name: name.replace("[recurrence]", f"[{ROLES[0]}]").replace(
                "[terminal]", f"[{ROLES[1]}]"
            )
        )
        first = records[:1].drop(columns=["entry", "time", "event"])
        history = records[records["cluster"] == first["cluster"].item()]
        questions = {
            "survival": lambda: model.predict_survival_function(
                first, times, level=level
            ),
            "mean count": lambda: model.predict_mean_count(first, times, level=level),
            "frailty": lambda: model.predict_frailty(history, level=level),
        }
        true = truth.coefficients | truth.others | {"survival": truth.survival}
        rows = {
            name: [
                value,
                *np.ravel(
                    questions[name]() if name in questions else summary.loc[name]
                ),
            ]
            for name, value in true.items()
        }
        columns = ["truth", "estimate", "lower", "upper"]
        return pd.DataFrame(rows, columns, dtype=float).T


class FrailtyDesign(Design):
    axes = FRAILTY_AXES
    simulate, analysis = staticmethod(simulate_frailty), FrailtyAnalysis

    def choices(self):
        return Choice.FRAILTY

    def abilities(self):
        return {MarginCan: self.axes["baseline"][self["baseline"]].abilities}
