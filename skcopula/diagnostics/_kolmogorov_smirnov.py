"""Kolmogorov-Smirnov tests of the margins.

    D = sup_h |KM(h) - exp(-h)|

KM is the Kaplan-Meier curve of the Cox-Snell (1968) residuals H(t_i | x_i), which are
unit exponential under the model, and h runs up to the largest of them. Kolmogorov's
(1933) distribution of D needs a known margin and no censoring (Lilliefors 1969), so the
p-value is by parametric bootstrap.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kstwo

from .._data.outcomes import Outcomes
from .._inference.model.joint import JointModel
from .._inference.nonparametric.product_limit import kaplan_meier
from .._inference.simulate.right_censored import RightCensoredBootstrap
from .._inference.uncertainty.replicates import check_resamples, run_replicates
from .._models.unwrap.steps import refuse_frailty
from .._utils import Array
from ._null import model_and_data, null_statistic


def _by_member(outcomes: Outcomes) -> Outcomes:
    """Exchangeable members as a single one, whose records each have a row."""
    if outcomes.member is not None:
        return outcomes
    records = np.arange(len(outcomes.time))
    alone = outcomes.regroup(records, np.append(records, len(records)))
    return replace(alone, member=np.zeros(len(records), np.int16), names=("all",))


def _distances(model: JointModel, outcomes: Outcomes) -> Array:
    """Each member's D."""
    rows, distances = _by_member(outcomes), []
    wide = rows.wide("kolmogorov_smirnov")
    hazards = rows.grid.gather(model.marginal_hazard(outcomes))
    for member, present in enumerate(wide.present):
        residuals, event = hazards[member], wide.event[member]
        knots, survival = kaplan_meier(residuals[present], event[present])
        # A step is furthest from a falling curve at one of its two ends.
        starts, ends = np.append(0.0, knots), np.append(knots, residuals.max())
        distances.append(np.abs(np.exp(-np.array([starts, ends])) - survival).max())
    return np.array(distances)


def kolmogorov_smirnov(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    n_resamples: int = 999,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Test each member's margin against its Kaplan-Meier curve.

    Parameters
    ----------
    estimator : estimator
        As in `goodness_of_fit`, with parametric margins. A regressor is checked on its
        Cox-Snell residuals.
    X : array-like of shape (n, 2d), or table
        (time, event) pairs, a regressor's covariates, or records.
    y : array-like of shape (n, 2d), optional
        A regressor's (time, event) pairs.
    n_resamples : int, default=999
        The number of simulated data sets, at most 1,000,000.
    sample_weight : array-like of shape (n,), optional
        The frequency of each row.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    random_state : int, Generator or RandomState, optional
        The seed.
    verbose : bool, default=False
        Whether to draw a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row per member. ``statistic`` is the largest gap between the two curves.
        ``pvalue`` is by parametric bootstrap, which allows for estimated parameters,
        censoring and rounding. ``classical_pvalue`` is from Kolmogorov's distribution,
        as papers often print it: too large if the margin was estimated, and NaN for a
        member with censored times. ``attrs["n_failed"]`` counts the refits left out.
        Exchangeable members share the one row "all".

    Examples
    --------
    >>> from skcopula import MarshallOlkinCopula
    >>> from skcopula.datasets import load_uefa
    >>> from skcopula.diagnostics import kolmogorov_smirnov
    >>> model = MarshallOlkinCopula(margins="exponential")
    >>> table = kolmogorov_smirnov(model, load_uefa().data, n_resamples=99)
    >>> table["classical_pvalue"].round(4).to_dict()
    {'kick_goal': 0.0072, 'home_goal': 0.4465}
    """
    n_resamples = check_resamples(n_resamples)
    remedy = "Use its check_assumptions(), or compare its aic_ with baseline='spline'."
    refuse_frailty(estimator, "kolmogorov_smirnov", remedy)
    model, outcomes, result = model_and_data(
        estimator, X, y, sample_weight, "kolmogorov_smirnov"
    )
    if not model.known_margins.has_density:
        raise ValueError(
            "Kaplan-Meier and Cox margins follow the data, so there is no "
            "distribution to test. Pass an estimator with parametric margins, such as "
            "'weibull'."
        )
    observed = _distances(model, outcomes)
    simulation = RightCensoredBootstrap.of(model, outcomes)
    null = run_replicates(
        partial(null_statistic, _distances, simulation, result),
        n_resamples,
        label="Margins",
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    wide = _by_member(outcomes).wide("kolmogorov_smirnov")
    sizes = wide.present.sum(axis=1)
    # Kolmogorov's distribution needs complete and independent times.
    complete = (wide.event.sum(axis=1) == sizes) & (sizes <= outcomes.n_clusters)
    classical = np.where(complete, kstwo.sf(observed, np.maximum(sizes, 1)), np.nan)
    table = pd.DataFrame({"statistic": observed}, pd.Index(wide.names, name="member"))
    table = table.assign(pvalue=null.pvalue(observed), classical_pvalue=classical)
    table.loc[sizes == 0] = np.nan
    table.attrs["n_failed"] = null.n_failed
    return table
