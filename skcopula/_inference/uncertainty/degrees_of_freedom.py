"""Student's degrees of freedom, from the effective numbers of clusters."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ..._utils import Array
from ..fit.covariance import Uncertainty
from ..fit.result import Result
from .effective_clusters import EffectiveClusters

_LEAST_DF = 1.0
# With fewer clusters in effect, a scarce estimate's interval is not to be trusted.
_FEWEST, _FEWEST_FOR_JACKKNIFE = 10, 2.5


def _df(number: Array | float) -> Array:
    return np.maximum(number - 1, _LEAST_DF)


def with_degrees_of_freedom(
    result: Result, uncertainty: Uncertainty, effective: EffectiveClusters
) -> Uncertainty:
    """Give each scarce estimate K - 1 degrees of freedom."""
    common = min(uncertainty.degrees_of_freedom, float(_df(effective.of_curves)))
    df = np.where(effective.scarce, _df(effective.number), np.inf)
    uncertainty = uncertainty._replace(degrees_of_freedom=common, scarce_df=df)
    # A baseline rests on few clusters too, if the reference level of a factor does.
    parameters, covariance = result.parameters(), uncertainty.covariance
    coefficients = np.flatnonzero(effective.scarce & parameters.is_coefficient)
    pairs = zip(coefficients.tolist(), covariance[coefficients], strict=True)
    inherited = uncertainty.df_of(covariance.diagonal(), pairs)
    is_baseline = ~parameters.is_coefficient & (inherited < common)
    is_baseline[: len(result.free)] = False
    reported = np.where(is_baseline, np.minimum(df, inherited), df)
    refitted = uncertainty.method.endswith("jackknife")
    fewest = _FEWEST_FOR_JACKKNIFE if refitted else _FEWEST
    few = compress(parameters.names, effective.scarce & (effective.number < fewest))
    named = tuple(dict.fromkeys([*uncertainty.on_few_clusters, *few]))
    return uncertainty._replace(baseline_df=reported, on_few_clusters=named)


def too_few_clusters(result: Result, uncertainty: Uncertainty) -> tuple[str, str]:
    """The finding and the remedy for the estimates in `on_few_clusters`."""
    remedies = ["gather more clusters"]
    if result.parameters().is_coefficient.any():
        remedies.insert(0, "merge rare levels or transform a skewed covariate")
    if result.counts.sampling:
        remedies.insert(0, "trim extreme weights")
    remedy = ", or ".join(remedies).capitalize() + "."
    asked_for = uncertainty.method.endswith("sandwich") and result.counts.whole
    if asked_for and uncertainty.scarce.size:
        remedy += " The default, errors='auto', is safer than the sandwich here."
    finding = (
        f"Fewer than 10 clusters inform {[*uncertainty.on_few_clusters[:8]]} in "
        "effect, so their standard errors may be far too small, and their intervals "
        "are unreliable."
    )
    return finding, remedy


def joint_df(uncertainty: Uncertainty, positions: list[int]) -> float:
    """The degrees of freedom of Hotelling's test of q coefficients.

    They are those of the Wishart matrix whose elements vary as much in all,

        q (q + 1) / (sum_j 2 / df_j + q (q - 1) / df),

    where the products of two coefficients' influences have the df of the whole study,
    or of the best informed coefficient. Source: Pustejovsky and Tipton (2018).
    """
    df, size = uncertainty.df[positions], len(positions)
    if np.ptp(1 / df) == 0 and not np.isin(positions, uncertainty.scarce).any():
        return float(df[0])
    of_products = max(uncertainty.degrees_of_freedom, df.max())
    return size * (size + 1) / (np.sum(2 / df) + size * (size - 1) / of_products)
