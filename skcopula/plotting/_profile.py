"""The profile likelihood of theta.

Its confidence interval holds the thetas with l(theta) - max l >= -chi2_level(1) / 2.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import chi2

from .._data.size_limits import check_limit
from .._inference.uncertainty.profile import profile_curve
from .._models.unwrap.fitted import unwrap
from .._utils import check_level
from ._axes import get_axes

_MAX_POINTS = 10_000


def plot_profile_likelihood(
    estimator: Any, *, thetas: Any = None, level: float = 0.95, ax: Any = None
) -> Any:
    """Plot the log-likelihood of theta on the training data, less its maximum.

    The margins are fitted again at every theta, so the curve peaks at the joint
    estimate, which a two-stage one is only near. The thetas above the dashed line form
    a confidence interval. Kaplan-Meier and Cox margins stay fixed instead; that
    curve is too narrow for an interval, and has no such line. Nor has the curve of a
    fit with sampling weights. A frailty model fits its baseline again, even Cox's.

    Parameters
    ----------
    estimator : fitted estimator
        A parametric model with one theta, or a pipeline or search that ends in one.
    thetas : array-like, optional
        Where to evaluate, at most 10,000 values. By default around the estimate.
    level : float, default=0.95
        The coverage of the interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> from skcopula.plotting import plot_profile_likelihood
    >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
    >>> plot_profile_likelihood(model, ax=Figure().subplots()).get_ylabel()
    'Profile log-likelihood'
    """
    cutoff, fitted = chi2.ppf(check_level(level), 1) / 2, unwrap(estimator)
    if not (fitted.is_parametric and "theta" in fitted.joint_model.dependence.names):
        raise ValueError(
            f"{type(fitted.estimator).__name__} has no likelihood of theta to plot. "
            "Pass a fitted parametric copula with one theta for all clusters, such as "
            "ClaytonSurvivalCopula."
        )
    result = fitted.require_result("plot_profile_likelihood")
    copula, dependence = result.model.copula, result.model.dependence
    if thetas is not None:
        thetas = np.ravel(thetas).tolist()
        check_limit(len(thetas), _MAX_POINTS, "values of theta", "Pass fewer.")
        if not thetas or None in thetas:
            raise ValueError("thetas must hold numbers. Pass some, or None.")
        size = result.counts.max_size
        thetas = sorted(copula.check("theta", theta, size) for theta in thetas)
    thetas, values = profile_curve(result, thetas, 2.5 * cutoff)

    ax = get_axes(ax)
    ax.plot(thetas, values)
    kind = "fixed" if "theta" in dependence.fixed else f"estimate ({result.method})"
    ax.axvline(dependence.values[0], color="0.3", linestyle=":", label=kind)
    if result.has_likelihood and not result.counts.sampling:
        label = f"{100 * level:g}% confidence interval"
        ax.axhline(-cutoff, color="C3", linestyle="--", label=label)
    name = "Profile log-" if result.has_likelihood else "Log pseudo-"
    ax.set(xlabel=f"theta ({copula.name})", ylabel=f"{name}likelihood")
    ax.legend()
    return ax
