"""Plots of data and fitted models. Each takes an `ax` and returns it."""

from . import _distribution  # noqa: F401 (it registers LifetimeDistribution.plot)
from ._calibration import plot_calibration
from ._conditional import plot_conditional_survival
from ._cross_ratio import plot_cross_ratio
from ._effects import plot_forest, plot_survival_by
from ._frailties import plot_frailties
from ._ntr import plot_groups, plot_survival_bands, plot_trace
from ._profile import plot_profile_likelihood
from ._recurrent import plot_events, plot_mean_cumulative_function
from ._residuals import plot_martingale_residuals, plot_schoenfeld_residuals
from ._sensitivity import plot_sensitivity
from ._survival import plot_joint_survival, plot_margins, plot_pairs

__all__ = [
    "plot_calibration",
    "plot_conditional_survival",
    "plot_cross_ratio",
    "plot_events",
    "plot_forest",
    "plot_frailties",
    "plot_groups",
    "plot_joint_survival",
    "plot_margins",
    "plot_martingale_residuals",
    "plot_mean_cumulative_function",
    "plot_pairs",
    "plot_profile_likelihood",
    "plot_schoenfeld_residuals",
    "plot_sensitivity",
    "plot_survival_bands",
    "plot_survival_by",
    "plot_trace",
]
