"""The studies, models and questions by which the package is held to release 0.2.0."""

import lzma
import pickle
from functools import partial
from typing import Any, NamedTuple

import lifelines
import numpy as np
import pandas as pd
import scipy
import sklearn
from release_questions import ATTRIBUTES, COVARIATES, STUDIES, TIMES, WEIGHTS
from sklearn.base import clone

import skcopula
from skcopula import ClaytonSurvivalCopula as Clayton
from skcopula import (
    ClusteredSurvivalModel,
    CopulaRegressor,
    GaussianCopula,
    make_ifm_pipeline,
)
from skcopula import FrankCopula as Frank
from skcopula import GumbelHougaardCopula as Gumbel
from skcopula import JoeCopula as Joe
from skcopula import MarshallOlkinCopula as MarshallOlkin
from skcopula import NTRLevyCopula as NTR

N_CLUSTERS = 60
# The last bits of the times vary with NumPy's version. Unrounded, an event could fall
# on the other side of its own step in a stored curve.
TABLES = {name: table[:N_CLUSTERS].round(6) for name, table in STUDIES.items()}
FEATURES = COVARIATES[:N_CLUSTERS].round(6)
FAMILIES = {
    "ali-mikhail-haq": skcopula.AliMikhailHaqCopula,
    "bb1": skcopula.BB1Copula,
    "clayton": Clayton,
    "frank": Frank,
    "gaussian": GaussianCopula,
    "gumbel": Gumbel,
    "independence": skcopula.IndependenceCopula,
    "joe": Joe,
    "plackett": skcopula.PlackettCopula,
    "student": skcopula.StudentCopula,
}
LAWS = ["weibull", "exponential", "lognormal", "loglogistic"]
NAMED = [*LAWS, "spline", "piecewise", "gompertz", "weibull-cure"]
VISITS = {"time": ("left", "right")}
CUT = {"time": "cut_time", "event": "cut_event", "member": "role"}
GROUPS = {"cluster": None, "member": "ward"}
CHAIN = {"inference": "mcmc", "n_iter": 20, "n_inner": 3, "random_state": 0}


def _records(study):
    pairs = TABLES[study].to_numpy()
    time, failed = pairs[:, ::2].ravel(), pairs[:, 1::2].ravel() == 1
    number, death = np.arange(len(time)), pairs[:, 2].repeat(2)
    left = 2 * np.floor(time / 2)
    return pd.DataFrame(
        {
            "time": time,
            "event": failed.astype(float),
            "cluster": number // 2,
            "role": np.where(number % 2, "death", "relapse"),
            "trt": FEATURES.to_numpy()[:, :2].ravel(),
            "age": FEATURES["age"].to_numpy().repeat(2),
            "kind": np.where(number // 2 % 2, "twins", "siblings"),
            "site": number // 6,
            "ward": np.array(["east", "north", "west"])[number % 3],
            "spared": (~failed & (number % 2 == 0)).astype(float),  # has no events
            "weight": WEIGHTS[:N_CLUSTERS].repeat(2).astype(float),
            "left": left,
            "right": np.where(failed, left + 2, np.inf),
            "entry": np.minimum(time / 2, 0.2 * (number % 5)),
            "cut_time": np.minimum(time, death),
            "cut_event": (failed & (time <= death)).astype(float),
        }
    )


def _studies():
    records = _records("pairs")

    def wide(*names):
        return [records[name].to_numpy().reshape(-1, 2) for name in names]

    return TABLES | {
        "intervals": skcopula.make_intervals(*wide("left", "right")),
        "entry": skcopula.make_pairs(*wide("time", "event", "entry")),
        "terminal": skcopula.make_pairs(*wide("cut_time", "cut_event")),
        "records": _records("outcomes"),
        "shock records": _records("shocks"),
    }


DATA = _studies()
DATA["rounded shocks"] = DATA["shocks"].apply(np.ceil)
DATA["shock intervals"] = skcopula.from_rounded(DATA["rounded shocks"], 1.0)


class Design(NamedTuple):
    """An unfitted model and what it is fitted to."""

    model: Any
    study: str = "pairs"
    weighted: bool = False

    @property
    def features(self):
        return [FEATURES] if "outcomes" in self.study else []

    def fit(self):
        options = {"sample_weight": WEIGHTS[:N_CLUSTERS]} if self.weighted else {}
        return clone(self.model).fit(*self.features, DATA[self.study], **options)


def long(copula, formula="1", study="records", **roles):
    return Design(ClusteredSurvivalModel(copula, formula, **roles), study)


def regressor(copula, **options):
    features = [["trt_a", "age"], ["trt_b", "age"]]
    return Design(CopulaRegressor(copula, features=features, **options), "outcomes")


def designs():
    """By name, models that between them take every route through a fit."""
    steps, joint = {"margins": "kaplan-meier"}, {"method": "mle"}
    found = {name: Design(family()) for name, family in FAMILIES.items()}
    for name in ("bb1", "clayton", "gaussian", "joe", "plackett", "student"):
        found[f"{name} joint"] = Design(FAMILIES[name](**joint))
    for name in NAMED:
        found[f"margins {name}"] = Design(Frank(margins=name, **joint))
        found[f"long {name}"] = long(Clayton(margins=name), "trt + age")
    for name in ("clayton", "frank", "gumbel", "joe", "gaussian"):
        found[f"{name} absent"] = Design(FAMILIES[name](), "absent")
    for name, angle in (("clayton", 90), ("gumbel", 180), ("joe", 270)):
        study = "pairs" if angle == 180 else "opposed"
        found[f"{name} {angle}"] = Design(FAMILIES[name](rotation=angle), study)
    unstructured = GaussianCopula(structure="unstructured")
    piecewise = lifelines.PiecewiseExponentialFitter([6.0])
    paper = {"theta": "1/sigma", "baseline": "linear"}
    return found | {
        "joint": Design(Gumbel(**joint)),
        "joint shared": Design(Clayton(shared_margins=True, **joint), "absent", True),
        "given theta": Design(Clayton(1.5), "array"),
        "weights": Design(Joe(), weighted=True),
        "sampling weights": Design(Frank(weight_type="sampling"), weighted=True),
        "kaplan-meier": Design(Clayton(**steps)),
        "turnbull": Design(Clayton(margins="turnbull"), "intervals"),
        "fitter": Design(Frank(margins=piecewise)),
        "fitter steps": Design(Gumbel(margins=lifelines.NelsonAalenFitter())),
        "boundary independence": Design(Clayton(), "opposed"),
        "boundary perfect": Design(Frank(), "copies"),
        "unstructured": Design(unstructured, "triples"),
        "intervals": Design(Clayton(), "intervals"),
        "entry": Design(Frank(), "entry"),
        "terminal": Design(Clayton(terminal=1), "terminal"),
        "terminal kaplan-meier": Design(Clayton(terminal=1, **steps), "terminal"),
        "terminal frank": Design(Frank(terminal=1, **steps), "terminal"),
        "terminal given": Design(Gumbel(0.6, terminal=1, **steps), "terminal"),
        "regressor": regressor(Clayton()),
        "regressor joint": regressor(Frank(margins="lognormal", **joint)),
        "regressor cox": regressor(Gumbel(margins="cox", shared_margins=True)),
        "regressor aft": regressor(Clayton(margins=lifelines.WeibullAFTFitter())),
        "regressor strata": regressor(Clayton(), strata="trt_c"),
        "regressor dependence": regressor(Clayton(), dependence_features=["trt_c"]),
        "long cox": long(Clayton(margins="cox"), "trt + age"),
        "long formula": long(Frank(), "trt * kind + bs(age, 3)"),
        "long members": long(Joe(), "trt", member="role"),
        "long strata": long(Clayton(), "trt", strata="kind"),
        "long spline strata": long(Frank(margins="spline:2"), strata="kind"),
        "long cox strata": long(Clayton(margins="cox"), "trt", strata="kind"),
        "long kaplan-meier strata": long(Clayton(**steps), strata="kind"),
        "long separation": long(Clayton(), "trt + spared"),
        "long cox separation": long(Clayton(margins="cox"), "trt + spared"),
        "long dependence": long(Frank(), "trt", dependence="kind"),
        "long weights": long(Clayton(), "trt", weights="weight"),
        "long few clusters": long(Clayton(), "trt", cluster="site"),
        "long nested": long(GaussianCopula(), cluster="site", subcluster="cluster"),
        "long intervals": long(Gumbel(), "trt", **VISITS),
        "long turnbull": long(Frank(margins="turnbull"), **VISITS),
        "long entry": long(Clayton(), "trt", entry="entry"),
        "long terminal": long(Clayton(terminal="death"), "trt", **CUT),
        "long copula-graphic": long(Clayton(terminal="death", **steps), **CUT),
        "pipeline": Design(make_ifm_pipeline(Frank(), "loglogistic"), weighted=True),
        "pipeline steps": Design(make_ifm_pipeline(Gumbel(), "kaplan-meier")),
        "margins step": Design(skcopula.SurvivalMargins("lognormal"), "absent"),
        "shocks": Design(MarshallOlkin(margins="exponential"), "shocks"),
        "shocks moments": Design(MarshallOlkin(method="moments"), "shocks"),
        "shocks joint": Design(MarshallOlkin(shared_margins=True, **joint), "shocks"),
        "shocks steps": Design(MarshallOlkin(**steps), "shocks"),
        "shocks rounded": Design(MarshallOlkin(), "rounded shocks"),
        "shocks intervals": Design(MarshallOlkin(), "shock intervals"),
        "shocks asymmetric": Design(MarshallOlkin(symmetric=False), "shocks"),
        "shocks pipeline": Design(make_ifm_pipeline(MarshallOlkin()), "shocks"),
        "shocks long": long(MarshallOlkin(), study="shock records", member="role"),
        "ntr default": Design(NTR()),
        "ntr given theta": Design(NTR(0.3, theta=2.0), "absent"),
        "ntr chosen theta": Design(NTR(0.3, group_effects=False)),
        "ntr apart": Design(NTR(0.4, 1.0, 0, baseline="lognormal"), weighted=True),
        "ntr entry": Design(NTR(0.3), "entry"),
        "ntr paper": Design(NTR(None, **paper)),
        "ntr mcmc": Design(NTR(None, **paper, **CHAIN)),
        "ntr pipeline": Design(make_ifm_pipeline(NTR(0.5, theta=1.0))),
        "ntr long": long(NTR(), **GROUPS),
        "ntr long given theta": long(NTR(0.3, theta=1.0), **GROUPS),
    }


def questions(model, study, jackknife=False):
    """What a user could ask, by name. No model answers all of them."""
    rows, times, limits = DATA[study][:6], [3.0, 8.0], {"level": 0.9}
    if "records" in study:
        given, first, T = [], [rows[:2]], TIMES[:, :2]
        drawn = first
    else:
        given = [FEATURES[:6]] if "outcomes" in study else []
        first = [table[:1] for table in given]
        T, drawn = TIMES[:, : 3 if study in ("absent", "triples") else 2], first or [2]
    if "records" in study and model.member is None:  # the members are exchangeable
        T = times
    # Conditional predictions are of a member that is still alive.
    alive = rows.copy()
    if "records" in study:
        alive.loc[1::2, ["time", "event", "left", "right"]] = 1.5, 0.0, 1.5, np.inf
        alive.loc[1::2, "cut_event"] = 0.0
        member = []
    else:
        cells = alive.iloc if isinstance(alive, pd.DataFrame) else alive
        cells[:, -2:] = 1.5, np.inf if "intervals" in study else 0.0
        member = [len(T[0]) - 1]
    relapse = "relapse" if "records" in study else 0

    def call(method, *args, **options):
        return lambda: getattr(model, method)(*args, **options)

    def summary(**options):
        return model.summary(**options)

    further = ["delta_", "df_", "correlation_", "subcluster_theta_", "dependence_coef_"]
    conditional = [*given, alive, *member, [16.0, 19.0]]
    incidence = ["predict_cumulative_incidence", *first, relapse, times]
    asked = {
        **{name: partial(getattr, model, name) for name in [*ATTRIBUTES, *further]},
        "variances": lambda: np.diag(model.covariance_),
        "trace": lambda: model.trace_.to_numpy()[-3:],
        "score": call("score", *given, rows),
        "score_samples": call("score_samples", *given, rows),
        "transform": lambda: np.asarray(model.transform(rows)),
        "predict": call("predict", *first),
        "survival": call("predict_survival", *first, T),
        "conditional": call("predict_conditional_survival", *conditional),
        "incidence": call(*incidence),
        "survival function": call("predict_survival_function", *first, times),
        "sample": call("sample", *drawn, random_state=0),
        "censored sample": call("sample", *drawn, censoring=9.0, random_state=1),
        "conditional sample": call("sample_conditional", alive[:2], random_state=2),
    }
    if any(isinstance(part, NTR) for part in [model, *model.get_params().values()]):
        draws = {"n_draws": 40, "random_state": 3}
        if "records" in study:
            asked["sigma_"] = lambda: model.copula_.sigma_
            return asked | {"summary": lambda: model.copula_.summary(**draws)}
        return asked | {
            "summary": partial(summary, **draws),
            "interval": call("predict_interval", T, refit=False, **draws),
            "curves": call("sample_survival_functions", [4.0], 2, random_state=4),
        }
    asked |= {
        "summary": summary,
        "sandwich": lambda: summary(errors="sandwich")["se"],
        "hessian": lambda: summary(errors="hessian")["se"],
        "survival limits": call("predict_survival", *first, T, **limits),
        "incidence limits": call(*incidence, **limits),
        "tau limits": call("predict_kendall_tau", *first, **limits),
    }
    if jackknife:
        asked["jackknife"] = partial(summary, errors="jackknife")
    return asked


def require_the_release():
    """A record made by later code would hold that code to itself."""
    if skcopula.__version__ != "0.2.0":
        raise SystemExit("Run this with the source of release 0.2.0 on PYTHONPATH.")


def write_entries(path, entries):
    """Store plain values and bytes, which open under any version of any library."""
    libraries = (skcopula, np, scipy, pd, sklearn, lifelines)
    stored = {
        "versions": {library.__name__: library.__version__ for library in libraries},
        # The entries repeat the same few tables, so they compress well together.
        "entries": lzma.compress(pickle.dumps(entries, protocol=4)),
    }
    with path.open("xb") as file:
        pickle.dump(stored, file, protocol=4)


def read_entries(path):
    """By name, a dict with each entry's pickle (as bytes) and its answers."""
    return pickle.loads(lzma.decompress(pickle.loads(path.read_bytes())["entries"]))


def uncorrected(name, changes):
    """The changes from the release's answers, less those that mend a wrong one."""
    if name.startswith(("long intervals", "long turnbull")):
        # The release drew new intervals, and left the old events beside them.
        return [line for line in changes if not line.startswith("/sample/event/")]
    return list(changes)
