"""The likelihood-ratio test of independence, which allows for theta's boundary.

    LR = 2 [l(theta_hat) - l(independence)]

Inside theta's range, LR tends to chi2(1) (Wilks 1938). On its boundary it tends to an
equal mixture of 0 and chi2(1) (Self and Liang 1987), so p = P(chi2(1) >= LR) / 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from .._copulas.dependence import Dependence
from .._copulas.independence import Independence
from .._inference.fit.result import Result
from .._inference.fit.specification import FitSpecification
from .._inference.model.joint import JointModel
from .._inference.simulate.parametric_bootstrap import (
    IntervalBootstrap,
    parametric_bootstrap,
)
from .._inference.simulate.right_censored import RightCensoredBootstrap
from .._inference.uncertainty.replicates import check_resamples, run_replicates
from .._models.unwrap.fitted import FittedModel, unwrap
from .._models.unwrap.refit import fit_parametric
from .._models.unwrap.steps import is_frailty
from .._utils import silenced, warn
from ..exceptions import InferenceWarning
from ._null import exchangeable_copies, model_and_data

_REQUEST = "independence_test"
_METHODS = ("auto", "asymptotic", "bootstrap")
# "auto" trusts the asymptotic distribution from this many rows with two events or more.
_ENOUGH_ROWS = 30
# This test expects estimates at independence, or at a simpler family.
_EXPECTED = r"at independence|on the boundary, at the \S+ copula"


@dataclass(frozen=True, eq=False)
class IndependenceResult:
    """What `independence_test` returns.

    Attributes
    ----------
    statistic, pvalue : float
        The evidence of dependence, and how often independent members give as much.
    theta : float
        The estimate.
    method : {"chi-square", "boundary mixture", "boundary bound", "bootstrap"}
        How the p-value was computed.
    n_failed : int
        How many simulated studies could not be fitted.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, diagnostics
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> diagnostics.independence_test(ClaytonSurvivalCopula(), X).pvalue < 0.001
    True
    """

    statistic: float
    pvalue: float
    theta: float
    method: str
    n_failed: int


def _null_evidence(
    simulation: RightCensoredBootstrap | IntervalBootstrap,
    specification: FitSpecification,
    rng: np.random.Generator,
) -> float:
    return specification.fit(simulation.draw(rng)).evidence_of_dependence()


def _is_regular(result: Result) -> bool:
    """Whether the likelihood ratio is close to its asymptotic distribution."""
    outcomes = result.outcomes
    informative = outcomes.sum_by_cluster(outcomes.failed) > 1
    smooth = result.likelihood_kind == "density" and result.has_chi_square_evidence
    enough = informative.sum() >= _ENOUGH_ROWS
    return smooth and enough and not result.model.copula.singular_at_origin


def _warn_unless_converged(result: Result) -> None:
    if not result.converged and not result.boundaries:
        other = "" if result.has_spells else "method='ifm' in the estimator, or "
        warn(
            f"The fit did not converge, so the p-value is not reliable. Use {other}"
            "fewer parameters.",
            InferenceWarning,
        )


def _simulated(
    result: Result,
    simulation: RightCensoredBootstrap | IntervalBootstrap,
    observed: float,
    n_resamples: int,
    options: dict[str, Any],
) -> IndependenceResult:
    evidence = partial(_null_evidence, simulation, result.specification)
    null = run_replicates(evidence, n_resamples, label="Independence", **options)
    pvalue, theta = float(null.pvalue(observed)), result.model.dependence.values[0]
    return IndependenceResult(observed, pvalue, theta, "bootstrap", null.n_failed)


def _test_frailty(
    fitted: FittedModel, method: str, n_resamples: int, options: dict[str, Any]
) -> IndependenceResult:
    """Test against no frailty: as `summary` does, or by simulating lifetimes."""
    result = fitted.require_result(_REQUEST)
    dependence, outcomes = result.model.dependence, result.outcomes
    if "theta" in dependence.fixed:
        raise ValueError(f"{_REQUEST} needs a theta to estimate. Pass theta=None.")
    _warn_unless_converged(result)
    observed, theta = result.evidence_of_dependence(), dependence.values[0]
    if method != "bootstrap":
        # Only sampling weights leave the likelihood without its usual distribution.
        errors = "auto" if result.counts.sampling else "hessian"
        pvalues = result.likelihood_pvalues(
            fitted.predictor.variance(errors).uncertainty
        )
        pvalue = pvalues.get("theta", np.nan)
        null = "boundary bound" if outcomes.names else "boundary mixture"
        return IndependenceResult(observed, pvalue, theta, null, 0)
    if (
        fitted.schema.gap_times
        or outcomes.sampling
        or outcomes.names
        or (outcomes.entry is not None)
    ):
        raise ValueError(
            "method='bootstrap' simulates lifetimes that start at 0, and so cannot "
            "copy spells at risk, gap times, a terminal event or sampling weights. "
            "Use method='asymptotic'."
        )
    # Without a frailty, the conditional hazards are the marginal ones.
    margins = result.without_dependence().margins
    plain = JointModel(Dependence(Independence(), ()), margins)
    simulation = parametric_bootstrap(plain, exchangeable_copies(result))
    return _simulated(result, simulation, observed, n_resamples, options)


def independence_test(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    method: str = "auto",
    n_resamples: int = 999,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> IndependenceResult:
    """Test independence of the members against the estimator's family.

    The statistic is twice the gain in log-likelihood over independence. Where
    independence is on the boundary of theta's range, as for Clayton, the statistic is 0
    half of the time, and the usual chi-square p-value would be twice too large. For
    Marshall-Olkin the statistic is the estimate of theta.

    Parameters
    ----------
    estimator : estimator
        As in `goodness_of_fit`, or a `SharedFrailtyModel`, with a theta to estimate.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, a regressor's covariates, or records.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.
    method : {"auto", "asymptotic", "bootstrap"}, default="auto"
        "asymptotic" takes the chi-square distribution with one degree of freedom, mixed
        equally with 0 at a boundary, and is for families of one parameter. "bootstrap"
        simulates independent members, censored and rounded as the data were. "auto"
        takes the first if the margins are parametric, at least 30 rows have two events,
        and the family has one parameter and is not Gumbel-Hougaard, Joe or
        Marshall-Olkin. Otherwise it takes the second. For a frailty model it takes the
        first, as `summary` does. With `terminal_event`, that p-value is an upper bound.
    n_resamples : int, default=999
        The number of simulated data sets, at most 1,000,000.
    sample_weight : array-like of shape (n,), optional
        The frequency of each row. A long table has it in a column.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    random_state : int, Generator or RandomState, optional
        The seed.
    verbose : bool, default=False
        Whether to draw a progress bar.

    Returns
    -------
    IndependenceResult
        The statistic, its p-value, theta and how the p-value was computed.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import independence_test
    >>> result = independence_test(ClaytonSurvivalCopula(), load_retinopathy().data)
    >>> result.method, result.pvalue < 0.001
    ('boundary mixture', True)
    """
    n_resamples = check_resamples(n_resamples)
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method={method!r} is not known. Use one of {[*_METHODS]}.")
    options = {"n_jobs": n_jobs, "random_state": random_state, "verbose": verbose}
    if is_frailty(estimator):
        with silenced(_EXPECTED):
            fitted = unwrap(fit_parametric(estimator, X, y, sample_weight, _REQUEST))
        return _test_frailty(fitted, method, n_resamples, options)
    with silenced(_EXPECTED):
        model, outcomes, result = model_and_data(
            estimator, X, y, sample_weight, _REQUEST
        )
    if result is None or not model.dependence.estimated.any():
        raise ValueError(
            "independence_test needs a theta to estimate. Pass the family to test "
            "against with theta=None, such as ClaytonSurvivalCopula()."
        )
    if method == "asymptotic" and not result.has_chi_square_evidence:
        raise ValueError(
            f"This fit's {model.copula.name} likelihood ratio has no chi-square limit, "
            "which needs a smooth family with one parameter and, under terminal=, "
            "parametric margins. Use method='bootstrap'."
        )
    result = result.for_testing()
    _warn_unless_converged(result)
    observed, theta = result.evidence_of_dependence(), result.model.dependence.values[0]
    if method == "asymptotic" or (method == "auto" and _is_regular(result)):
        pvalue = float(chi2.sf(observed, 1))
        if model.dependence.bounds(outcomes.max_size)[0, 0] < 0:
            return IndependenceResult(observed, pvalue, theta, "chi-square", 0)
        pvalue = pvalue / 2 if observed else 1.0
        return IndependenceResult(observed, pvalue, theta, "boundary mixture", 0)
    simulation = parametric_bootstrap(result.without_dependence(), outcomes)
    return _simulated(result, simulation, observed, n_resamples, options)
