"""The Cramer-von Mises test of a copula, for complete and censored pairs.

    S_n = sum_i [S(t_i1-, t_i2-) - C(u_i1, u_i2)]^2

S is Dabrowska's (1988) estimate of the joint survival, and C the fitted copula. The
u_ij are the fitted margins at t_ij, or n / (n + 1) times S's own margins at t_ij-. With
covariates or strata, the t_ij are Cox-Snell residuals. The p-value is by parametric
bootstrap, as Genest, Remillard and Beaudoin (2009) give it for complete data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from .._data.outcomes import Outcomes
from .._data.size_limits import MAX_TESTED_MEMBERS, check_limit
from .._inference.fit.specification import require_clusters
from .._inference.model.joint import JointModel
from .._inference.nonparametric.product_limit import dabrowska
from .._inference.simulate.right_censored import RightCensoredBootstrap
from .._inference.uncertainty.replicates import check_resamples, run_replicates
from .._models.unwrap.record_rows import member_positions, ordered_pairs
from .._models.unwrap.steps import refuse_frailty
from .._utils import Array, take
from ._null import model_and_data, null_statistic

# Fewer than a single surface may have, as every resample needs its own.
_MAX_KNOTS = 1_000


@dataclass(frozen=True, eq=False)
class GoodnessOfFitResult:
    """What `goodness_of_fit` returns.

    Attributes
    ----------
    statistic, pvalue : float
        The distance between model and data, and how often the model gives one so large.
    n_failed : int
        How many simulated studies could not be fitted.
    censoring : {"none", "shared", "independent"}
        How the simulated studies were censored: not at all, at one time for all of a
        row's members, or at a time for each.
    resolution : float or None
        The unit to which their times were rounded, if any.
    null_distribution : ndarray
        Their statistics.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, diagnostics
    >>> from skcopula.datasets import load_retinopathy
    >>> X = load_retinopathy().data
    >>> model = ClaytonSurvivalCopula()
    >>> result = diagnostics.goodness_of_fit(model, X, n_resamples=20, random_state=0)
    >>> len(result.null_distribution)
    20
    """

    statistic: float
    pvalue: float
    n_failed: int
    censoring: str
    resolution: float | None
    null_distribution: Array = field(repr=False)


def _kinds_of_pairs(outcomes: Outcomes) -> Iterator[tuple[list[int], Array]]:
    """The two members, and (2, p) records, of each set of pairs with one copula."""
    if outcomes.member is not None:
        positions = member_positions(outcomes)
        for members in map(list, combinations(range(outcomes.max_size), 2)):
            yield members, positions[members]
    elif outcomes.subcluster is None:
        yield [0, 1], ordered_pairs(outcomes)
    else:
        pairs = ordered_pairs(outcomes)
        together = np.equal(*outcomes.subcluster[pairs])
        yield [0, 1], pairs[:, together]
        yield [0, 1], pairs[:, ~together]


def cramer_von_mises(
    model: JointModel, outcomes: Outcomes, *, fitted_margins: bool
) -> float:
    """S_n, summed over every two members."""
    outcomes.require_right_censored("goodness_of_fit")
    time, total, exchangeable = outcomes.time, 0.0, outcomes.member is None
    terms = outcomes.covariates, outcomes.stratum, outcomes.offset
    adjusted = any(term is not None for term in terms)
    if fitted_margins or adjusted:
        hazards = model.known_margins.hazards(outcomes).cumulative
        time = hazards if adjusted else time
    for members, candidates in _kinds_of_pairs(outcomes):
        pairs = candidates[:, (candidates >= 0).all(axis=0)]
        if not (size := pairs.shape[1]):
            continue
        surface = dabrowska(time[pairs], outcomes.event[pairs], _MAX_KNOTS)
        down, across = surface.cells(time[pairs], "left")
        if fitted_margins:
            cumulative = hazards[pairs]
        else:
            ranks = np.array([surface.survival[down, 0], surface.survival[0, across]])
            cumulative = -np.log(ranks * size / (size + 1))
        if not exchangeable and len(model.dependence.names) > 1:
            # Pairs may have parameters of their own, so each keeps its place.
            placed = np.zeros((outcomes.max_size, size))
            placed[members] = cumulative
            cumulative = placed
        subcluster = take(outcomes.subcluster, pairs) if exchangeable else None
        params = model.dependence.at(None)
        expected = np.exp(model.copula.log_survival(params, cumulative, subcluster))
        total += float(np.sum((surface.survival[down, across] - expected) ** 2))
    return total / 2 if exchangeable else total  # their pairs come in both orders


def goodness_of_fit(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    margins: str = "empirical",
    n_resamples: int = 999,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> GoodnessOfFitResult:
    """Test whether a copula describes the data.

    The statistic sums, over the rows, the squared gap between the fitted survival
    surface and Dabrowska's estimate of it. For complete pairs it is the Cramer-von
    Mises distance from the empirical copula. With more than two members it is summed
    over every two of them, and the pairs of exchangeable members are pooled. The
    p-value comes from data sets that are drawn from the fitted model, censored and
    rounded as the data were, and fitted again.

    Parameters
    ----------
    estimator : estimator
        A parametric copula, `CopulaRegressor` or `ClusteredSurvivalModel`, or a
        pipeline or search that ends in one. A copy is fitted to the data. A model from
        `from_params` is tested as it is, without refits.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, a regressor's covariates, or records.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.
    margins : {"empirical", "fitted"}, default="empirical"
        The margins of the fitted surface. "empirical" puts the copula on the data's
        Kaplan-Meier curves, which aims the test at the copula; wrong margins then
        matter only through theta. "fitted" tests the copula and its margins together.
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
    GoodnessOfFitResult
        The statistic, its p-value, and how the studies were simulated.

    Examples
    --------
    >>> from scipy.stats import expon
    >>> from skcopula import ClaytonSurvivalCopula, GumbelHougaardCopula
    >>> from skcopula.diagnostics import goodness_of_fit
    >>> truth = GumbelHougaardCopula.from_params(0.4, [expon(), expon()])
    >>> X = truth.sample(300, censoring=expon(scale=4), random_state=0)
    >>> clayton = ClaytonSurvivalCopula()
    >>> goodness_of_fit(clayton, X, n_resamples=49, random_state=0).pvalue
    0.02
    """
    n_resamples = check_resamples(n_resamples)
    if not isinstance(margins, str) or margins not in ("empirical", "fitted"):
        raise ValueError(
            f"margins={margins!r} is not known. Use 'empirical' or 'fitted'; the "
            "margins' distribution is a parameter of the estimator."
        )
    refuse_frailty(
        estimator,
        "goodness_of_fit",
        "Rank the frailty's distributions with skcopula.diagnostics.compare, or test "
        "ClaytonSurvivalCopula for a gamma frailty and GumbelHougaardCopula for a "
        "stable one, in a ClusteredSurvivalModel.",
    )
    model, outcomes, result = model_and_data(
        estimator, X, y, sample_weight, "goodness_of_fit"
    )
    if model.has_common_hazard:
        raise ValueError(
            "goodness_of_fit needs one copula for all clusters, and shocks with "
            "hazards of their own have none. Use check_assumptions(), which tests each "
            "shock, or compare models by skcopula.metrics.binned_log_score."
        )
    check_limit(outcomes.max_size, MAX_TESTED_MEMBERS, "members", "Test some of them.")
    require_clusters(outcomes)
    statistic = partial(cramer_von_mises, fitted_margins=margins == "fitted")
    observed = statistic(model, outcomes)
    simulation = RightCensoredBootstrap.of(model, outcomes)
    null = run_replicates(
        partial(null_statistic, statistic, simulation, result),
        n_resamples,
        label="Goodness of fit",
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    pvalue, censoring = float(null.pvalue(observed)), simulation.censoring
    resolution = None if simulation.lattice is None else float(simulation.lattice.step)
    return GoodnessOfFitResult(
        observed, pvalue, null.n_failed, censoring, resolution, null.values
    )
