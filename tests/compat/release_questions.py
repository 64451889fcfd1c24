"""The studies and questions by which the package is held to release 0.1.0."""

import dataclasses
import math
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import skcopula

REFERENCE = Path(__file__).parents[1] / "reference"
N_CLUSTERS = 120


def draw_studies():
    """Tables without tied times, from the one generator whose stream NumPy freezes."""
    rng = np.random.RandomState(2544)
    shape = (N_CLUSTERS, 3)
    age, treated = rng.normal(size=(N_CLUSTERS, 1)), rng.randint(2, size=shape)
    # A shared gamma frailty gives unit exponentials with a Clayton copula.
    frailty = rng.gamma(1.0, size=(N_CLUSTERS, 1))
    hazards = np.log1p(rng.exponential(size=shape) / frailty)
    follow_up = rng.uniform(5, 30, size=shape)
    scales = np.array([10.0, 12.0, 9.0])

    def table(lifetimes, ends):
        columns = {}
        for name, life, end in zip("abc", lifetimes.T, ends.T, strict=False):
            columns[f"time_{name}"] = np.minimum(life, end)
            columns[f"event_{name}"] = (life <= end).astype(float)
        return pd.DataFrame(columns)

    triples = table(scales * hazards ** (1 / 1.3), follow_up)
    risk = np.exp(0.4 * age - 0.6 * treated)
    outcomes = table(scales * (hazards / risk) ** (1 / 1.3), follow_up)
    shocks = rng.exponential([20.0, 24.0, 25.0], size=shape)
    together = np.minimum(shocks[:, :2], shocks[:, 2:])
    opposed = np.column_stack([hazards[:, 0], -np.log(-np.expm1(-hazards[:, 0]))])
    opposed *= rng.lognormal(sigma=0.7, size=opposed.shape)
    studies = {
        "pairs": triples.iloc[:, :4],
        "triples": triples,
        "shocks": table(together, follow_up[:, [0, 0]]),
        "opposed": table(10 * opposed, follow_up),
        "copies": table(10 * hazards[:, [0, 0]], follow_up[:, [0, 0]]),
        "outcomes": outcomes.iloc[:, :4],
        "absent": triples.copy(),
        "absent outcomes": outcomes.copy(),
    }
    studies["array"] = studies["pairs"].to_numpy()
    for name in ("absent", "absent outcomes"):
        studies[name].iloc[3::4, 4:] = np.nan
        studies[name].iloc[5::7, :2] = np.nan
    covariates = pd.DataFrame(treated, columns=["trt_a", "trt_b", "trt_c"], dtype=float)
    covariates["age"] = age[:, 0]
    return studies, covariates, rng.randint(1, 4, size=N_CLUSTERS)


STUDIES, COVARIATES, WEIGHTS = draw_studies()
TIMES = np.array([[4.0, 7.0, 2.0], [11.0, 0.0, 5.0], [0.0, 3.0, 0.0]])


def own_features(members):
    return [[f"trt_{member}", "age"] for member in members]


def fit(model, study, sample_weight=None):
    given = [COVARIATES] if "outcomes" in study else []
    options = {} if sample_weight is None else {"sample_weight": sample_weight}
    return model.fit(*given, STUDIES[study], **options)


@contextmanager
def quietly():
    """Only values are held fixed: later releases may warn of more."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def plain(value):
    """The value as JSON could hold it. Labelled parts become dicts."""
    if isinstance(value, pd.DataFrame | pd.Series | dict):
        return {str(label): plain(part) for label, part in value.items()}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    return type(value).__name__


def differences(found, expected, rel, where=""):
    """Where `found` departs from the record. It may have further labelled parts."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for label, part in expected.items():
            own = found.get(label, "(missing)")
            yield from differences(own, part, rel, f"{where}/{label}")
    elif isinstance(expected, list) and isinstance(found, list):
        if len(found) != len(expected):
            yield f"{where}: {len(found)} values, not {len(expected)}"
            return
        for position, (own, part) in enumerate(zip(found, expected, strict=True)):
            yield from differences(own, part, rel, f"{where}[{position}]")
    elif isinstance(expected, float) and isinstance(found, float | int):
        if not math.isclose(found, expected, rel_tol=rel, abs_tol=rel / 100):
            yield f"{where}: {found}, not {expected}"
    elif found != expected:
        yield f"{where}: {found!r}, not {expected!r}"


ATTRIBUTES = [
    *("theta_", "kendall_tau_", "spearman_rho_", "tail_dependence_", "coef_"),
    *("log_likelihood_", "aic_", "bic_", "method_", "converged_", "shock_rates_"),
    *("n_features_in_", "feature_names_in_", "best_index_", "best_score_"),
    *("sigma_", "A_", "log_marginal_likelihood_", "acceptance_rate_"),
]


def describe_margin(margin):
    found = {"class": type(margin).__name__}
    if hasattr(margin, "params_"):
        found["params"] = np.sort(margin.params_)
    if hasattr(margin, "predict"):
        found["predict"] = margin.predict(6.0)
    if hasattr(margin, "sf"):
        found["sf"] = margin.sf(6.0)
    return found


def questions(model, study):
    """What a user could ask, by name. No model answers all of them."""
    rows = STUDIES[study][:6]
    T, times = TIMES[:, : rows.shape[1] // 2], [16.0, 19.0]
    given = [COVARIATES[:6]] if "outcomes" in study else []
    first = [table[:1] for table in given]
    # Conditional predictions are of a member that is still alive.
    alive = rows.copy()
    cells = alive.iloc if isinstance(alive, pd.DataFrame) else alive
    cells[:, 2], cells[:, 3] = 1.5, 0.0
    return {
        **{name: lambda name=name: getattr(model, name) for name in ATTRIBUTES},
        "summary": lambda: model.summary(),
        "variances": lambda: np.diag(model.covariance_),
        "covariance": lambda: model.covariance_[:1],
        "margins": lambda: [describe_margin(margin) for margin in model.margins_],
        "trace": lambda: model.trace_.to_numpy()[-3:],
        "score": lambda: model.score(*given, rows),
        "score_samples": lambda: model.score_samples(rows),
        "transform": lambda: np.asarray(model.transform(rows)),
        "predict": lambda: model.predict(*first),
        "survival": lambda: model.predict_survival(*first, T),
        "conditional": lambda: model.predict_conditional_survival(
            *given, alive, 1, times
        ),
        "sample": lambda: model.sample(*(first or [2]), random_state=0),
        "censored sample": lambda: model.sample(
            *(first or [2]), censoring=9.0, random_state=1
        ),
        "conditional sample": lambda: np.asarray(
            model.sample_conditional(alive[:2], random_state=2)
        ),
        "curves": lambda: model.sample_survival_functions([4.0], 2, random_state=3),
    }


def record_answers(asked):
    """The answer to each question that has one."""
    answers = {}
    for name, ask in asked.items():
        try:
            answers[name] = plain(ask())
        except (AttributeError, ValueError):
            continue
    return answers


def answer_again(asked, recorded):
    return {name: plain(asked[name]()) for name in recorded}


def require_the_release():
    """A record made by later code would hold that code to itself."""
    if not (Path(skcopula.__file__).parent / "estimators" / "_lazy.py").exists():
        raise SystemExit("Run this with the source of release 0.1.0 on PYTHONPATH.")
