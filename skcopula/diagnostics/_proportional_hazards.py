"""The score test of proportional hazards, from Schoenfeld's (1982) residuals.

The alternative is a coefficient b + c g(t) (Grambsch and Therneau 1994). At c = 0,

    U = sum over events of (g(t_i) - mean g) (x_i - xbar(t_i)),   T = U' V^-1 U,

where xbar is the risk set's weighted mean. For independent records, V is the
information I_cc - I_cb I_bb^-1 I_bc, and T is chi2(q) for q coefficients. For n
clusters, V is the sum of the outer products of their contributions to U, and T / n is
Beta(q / 2, (n - q) / 2), as under Hotelling's test. `TimeTrendScores` computes these.
"""

from __future__ import annotations

from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from .._data.outcomes import Outcomes
from .._inference.checks.episodes import is_one_follow_up
from .._inference.checks.frailty.time_trend import frailty_time_trend
from .._inference.checks.schoenfeld import TimeTrendScores, cox_margins
from .._margins.collection import Margins
from .._models.unwrap.fitted import unwrap
from .._utils import warn
from ..exceptions import InferenceWarning

_REQUEST = "proportional_hazards_test"
_ERRORS = ("auto", "sandwich", "hessian")


def _terms(term_of: dict[str, str], margins: Margins) -> dict[str, list[int]]:
    """The positions of each term's coefficients, under the summary's kind of names."""
    members = [""] if margins.shared else [f"[{name}]" for name in margins.names]
    terms: dict[str, list[int]] = {}
    position = count()
    for member, columns in zip(members, margins.covariate_names, strict=True):
        for column in columns:
            label = term_of.get(column, column) + member
            terms.setdefault(label, []).append(next(position))
    return terms


def _is_robust(errors: str, outcomes: Outcomes) -> bool:
    """Whether to take the variance from the clusters, and not from the model."""
    weighted = outcomes.sampling or outcomes.record_weight is not None
    alone = not weighted and is_one_follow_up(outcomes)
    recurrent = outcomes.sum_by_cluster(outcomes.event).max() > 1
    if errors != "hessian":
        return errors == "sandwich" or not alone or recurrent
    if not alone:
        raise ValueError(
            "errors='hessian' is valid only for clusters of one record, or of one "
            "subject's start-stop records, without sampling weights or weights by "
            "record. Use errors='sandwich'."
        )
    if recurrent:
        warn(
            "errors='hessian' takes a subject's recurrent events to be independent, as "
            "R's cox.zph does. Use errors='sandwich' to allow for their dependence.",
            InferenceWarning,
        )
    return False


def proportional_hazards_test(
    estimator: Any, *, transform: str = "km", errors: str = "auto"
) -> pd.DataFrame:
    """Test whether the hazard ratios stay the same over time.

    This is the score test of R's ``cox.zph``, with a variance that allows for the
    clusters. It reads the data, weights, strata and offset of the fit, which may be
    start-stop records. If the margins are not Cox's, the test is made in the Cox model
    with the same covariates. For an effect that does change, cut the records with
    `skcopula.split_records`, and let the covariate interact with the period.

    Parameters
    ----------
    estimator : estimator
        A fitted `CopulaRegressor`, `ClusteredSurvivalModel` or `SharedFrailtyModel`,
        or a pipeline or search that ends in one. For a frailty model, the hazard
        ratios tested are those given the frailty.
    transform : {"km", "identity", "log"}, default="km"
        The scale of time along which a coefficient may drift. "km" is the share that
        has failed, by Kaplan-Meier, which a few late events cannot dominate.
    errors : {"auto", "sandwich", "hessian"}, default="auto"
        "sandwich" takes the variance from the spread between clusters, and up to 500
        of them by leaving out each in turn. "hessian" takes it from the model, as
        ``cox.zph`` does, which needs independent records and no sampling weights.
        The episodes of one lifetime count as one record. "auto" takes "hessian" in
        that case only. For recurrent events "hessian" is given with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each term and then ``GLOBAL``, with the columns ``statistic``, ``df``
        and ``p``. A small p is evidence that the term's effect changes with time.

    See Also
    --------
    skcopula.plotting.plot_schoenfeld_residuals : How an effect changes.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, CopulaRegressor
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import proportional_hazards_test
    >>> eyes = load_retinopathy()
    >>> model = CopulaRegressor(ClaytonSurvivalCopula(margins="cox"))
    >>> model = model.fit(eyes.covariates[["age"]], eyes.data)
    >>> proportional_hazards_test(model).index.tolist()
    ['age[treated]', 'age[untreated]', 'GLOBAL']
    """
    if not isinstance(errors, str) or errors not in _ERRORS:
        raise ValueError(f"errors={errors!r} is not known. Use one of {[*_ERRORS]}.")
    fitted = unwrap(estimator)
    result = fitted.require_result(_REQUEST)
    if not fitted.is_frailty:
        outcomes, margins = result.outcomes, cox_margins(result, _REQUEST)
        robust = _is_robust(errors, outcomes)
        drift = TimeTrendScores.of(margins, outcomes, transform)
    elif errors == "hessian":
        raise ValueError(
            "For a frailty model, the test takes its variance from the clusters. Leave "
            "errors at 'auto'."
        )
    else:
        margins, robust = result.model.known_margins, True
        drift = frailty_time_trend(result, transform, _REQUEST)
    terms = _terms(fitted.term_of_column, margins)
    tested = [*terms.values(), list(range(len(drift.information)))]
    table = pd.DataFrame(
        [drift.test(columns, robust) for columns in tested],
        pd.Index([*terms, "GLOBAL"]),
        pd.Index(["statistic", "p"], name="sandwich" if robust else "hessian"),
    )
    table.insert(1, "df", [len(columns) for columns in tested])
    if untested := table.index[np.isnan(table["p"])].tolist():
        warn(
            f"There are too few clusters or distinct event times to test "
            f"{untested[:8]}, so the p-value is NaN. Use fewer terms, or more data.",
            InferenceWarning,
        )
    return table
