"""Joint Wald tests of a model's terms.

    W = b' V^-1 b,   p = P(chi2(q) >= W)   (Wald 1943)

for q coefficients b with the covariance V. If V has only nu degrees of freedom, as the
jackknife's has, W is Hotelling's (1931) T^2:

    W (nu - q + 1) / (nu q) ~ F(q, nu - q + 1).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._inference.checks.checklist import warn_of
from .._inference.reporting.summary import warn_of_missing_standard_errors
from .._inference.uncertainty.degrees_of_freedom import joint_df
from .._inference.uncertainty.prediction_intervals import warn_if_penalized
from .._models.unwrap.fitted import unwrap
from .._utils import Array, warn
from ..exceptions import InferenceWarning


def _terms(
    term_of: dict[str, str], names: list[str], members: tuple[str, ...]
) -> dict[str, list[str]]:
    """Each term's coefficients: in all members together, and then in each."""
    suffixes = [f"[{member}]" for member in members]
    joint: dict[str, list[str]] = {}
    apart: dict[str, list[str]] = {}
    for name in names:
        suffix = "" if name in term_of else next(filter(name.endswith, suffixes), "")
        column = name.removesuffix(suffix)
        term = term_of.get(column, column)
        joint.setdefault(term, []).append(name)
        apart.setdefault(term + suffix, []).append(name)
    return joint | apart


def _test(estimate: Array, covariance: Array, df: float) -> list[float]:
    """The statistic and its p-value; NaN if the covariance cannot be inverted."""
    se, size = np.sqrt(covariance.diagonal()), len(estimate)
    if not (se > 0).all():
        return [np.nan, np.nan]
    correlation, scaled = covariance / np.outer(se, se), estimate / se
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return [np.nan, np.nan]
    statistic = float(scaled @ np.linalg.solve(correlation, scaled))
    if df == np.inf:
        return [statistic, stats.chi2.sf(statistic, size)]
    # For one coefficient this is the summary's t test.
    denominator_df = df - size + 1
    f_ratio = statistic * denominator_df / (df * size)
    return [statistic, stats.f.sf(f_ratio, size, denominator_df)]


def wald_test(
    estimator: Any, terms: Any = None, *, errors: str = "auto"
) -> pd.DataFrame:
    """Test, for each term of a regression, that all its coefficients are 0.

    A term is a part of the formula, such as a factor with all its levels, a spline or
    an interaction. A term is tested as it is coded: beside ``trt:type``, the row
    ``trt`` tests the treatment in the reference type.

    Parameters
    ----------
    estimator : estimator
        A fitted `CopulaRegressor`, `ClusteredSurvivalModel` or `SharedFrailtyModel`,
        or a pipeline or search that ends in one.
    terms : str or list of str, optional
        Terms, or coefficients as `summary` names them, to test all at once.
    errors : str, default="auto"
        How the covariance is estimated, as in `summary`.

    Returns
    -------
    pandas.DataFrame
        A row per term, with the columns ``statistic``, ``df`` and ``p``. If members
        have their own coefficients, a term has one row for all members and one for
        each. The p-value is from the chi-square distribution or, where a term rests on
        few clusters, from Hotelling's, which allows for their number.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.diagnostics import wald_test
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(margins="cox"),
    ...     "trt + bs(age, 3)",
    ...     time="futime",
    ...     event="status",
    ...     cluster="id",
    ... ).fit(load_retinopathy().frame)
    >>> wald_test(model)["df"].to_dict()
    {'trt': 1, 'bs(age, 3)': 3}
    """
    fitted = unwrap(estimator)
    result = fitted.require_result("wald_test")
    parameters, margins = result.parameters(), result.model.known_margins
    names = np.array(parameters.names)[parameters.is_coefficient].tolist()
    if not names:
        raise ValueError(
            "wald_test needs a model with covariates. To test for dependence, use "
            "skcopula.diagnostics.independence_test."
        )
    members = () if margins.shared else margins.names
    tested = _terms(fitted.term_of_column, names, members)
    if terms is not None:
        is_one = isinstance(terms, str) or not np.iterable(terms)
        asked = [terms] if is_one else [*terms]
        known = {name: [name] for name in names} | tested
        if not asked or not all(isinstance(t, str) and t in known for t in asked):
            raise ValueError(
                f"terms={terms!r} is not in the model. Choose from {[*known][:30]}."
            )
        chosen = dict.fromkeys(name for term in asked for name in known[term])
        tested = {" + ".join(asked): [*chosen]}
    uncertainty = fitted.predictor.variance(errors).uncertainty
    warn_of(fitted.predictor.findings_due("summary", uncertainty))
    unknown = np.isnan(uncertainty.covariance.diagonal()[parameters.is_coefficient])
    if unknown.any() or set(names) & set(uncertainty.on_few_clusters):
        warn_of_missing_standard_errors(result, uncertainty)
    else:
        warn_if_penalized(result)
    rows, singular = [], []
    for term, columns in tested.items():
        at = [parameters.names.index(name) for name in columns]
        covariance = uncertainty.covariance[np.ix_(at, at)]
        rows.append(_test(parameters.linked[at], covariance, joint_df(uncertainty, at)))
        if np.isnan(rows[-1][1]) and not np.isnan(covariance).any():
            singular.append(term)
    if singular:
        warn(
            f"There are too few clusters to test {singular[:8]} as a whole, so the "
            "p-value is NaN. Use fewer levels, or more data.",
            InferenceWarning,
        )
    header = pd.Index(["statistic", "p"], name=uncertainty.method)
    table = pd.DataFrame(rows, [*tested], header)
    table.insert(1, "df", [len(columns) for columns in tested.values()])
    return table
