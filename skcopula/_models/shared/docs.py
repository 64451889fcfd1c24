"""The parts of their docstrings that the parametric estimators share."""

from __future__ import annotations

import inspect
import re
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARTS = {
    "margins": """\
margins : str, lifelines fitter or list, default="auto"
    "weibull", "exponential", "lognormal", "loglogistic", "gompertz", "weibull-cure",
    "spline" or "piecewise" (whose degrees of freedom "spline:5" sets); "kaplan-meier",
    "turnbull" or, in a regression, "cox"; an instance of a lifelines fitter; or a list
    with one per member. "auto" is Weibull, or the margins of a `SurvivalMargins` step
    before the copula.
shared_margins : bool, default=False
    Whether to fit one margin to all members.
weight_type : {"frequency", "sampling"}, default="frequency"
    Whether `sample_weight` counts identical clusters, or holds survey or
    inverse-probability weights, whose scale changes nothing.
layout : "auto" or tuple, default="auto"
    Each member's columns. "auto" reads the labels of frames from `make_intervals`,
    `make_pairs` and `from_long`, and anything else as (time, event) pairs. For a bare
    array, pass ``("lower", "upper")``, ``("entry", "time", "event")`` or
    ``("entry", "lower", "upper")``.
terminal : int, str, list or "all", optional
    The member whose event ends the others' follow-up, as death does for recurrence:
    semi-competing risks. "all" is for competing risks.
n_jobs : int, optional
    The number of threads that share a large fit and its standard errors; -1 is one for
    each core. No result depends on it. A parallel search uses one thread a fit.""",
    "method": """\
method : {"auto", "ifm", "mle"}, default="auto"
    "ifm" fits the margins and then theta. "mle" goes on to fit all at once. "auto" is
    "ifm" wherever two stages are valid. Under `terminal`, "ifm" fits the terminal
    member's margin alone and then the rest given it, and "auto" is "mle".""",
    "rotation": """\
rotation : {0, 90, 180, 270}, default=0
    For two members: 180 swaps early failures with long lives. 90 does so for the first
    member alone and 270 for the second, which makes the dependence negative.""",
    "theta_": """\
theta_ : float
    The copula's parameter.""",
    "attributes": """\
kendall_tau_, spearman_rho_ : float
    The rank correlations of any two members.
tail_dependence_ : tuple
    ``lower`` is the dependence of long lives, and ``upper`` of early failures.
margins_ : list
    One fitted lifelines fitter per member, holding the final estimates.
covariance_ : pandas.DataFrame
    The covariance of the estimates, computed on first use.
log_likelihood_, aic_, bic_ : float
    The training data's log-likelihood (a sum), and the criteria made from it.
method_ : str
    The method that was used.
n_iter_ : int
    The number of likelihood evaluations, or of joint iterations.
converged_ : bool
    Whether the estimates are at a finite maximum.
n_features_in_, feature_names_in_
    The number of columns in `fit`, and their names if they had any.""",
    "level, errors": """\
level : float, optional
    The coverage of confidence intervals. With it, the result is a `Prediction`.
errors : str, default="auto"
    How the intervals are found, as in `summary`.""",
    "member, times": """\
member : int or str
    The member's position, from 0, or its name.
times : array-like of shape (k,)
    Times from the start of follow-up.""",
    "members, failures": """\
member : int, str or list, optional
    A member's position, from 0, or its name; or a list of them. By default, all.
failures : int, optional
    Ask for the time of the k-th failure among those members: 1 is the first, and -1
    the last. A system that needs m of its d members ends at ``failures=-m``.""",
    "risk": """\
The score is log(-log S), where S is the survival from the covariates alone, averaged
over five times that are typical of the fit's events. It is finite where a median is
not, and it compares across members and strata. Under one proportional hazards or
accelerated failure time margin it ranks as the linear predictor of risk does, but is
not that predictor. Under a terminal event it ranks a copula's latent lifetimes, and
a frailty model's times of death.""",
    "coverage, errors": """\
level : float, default=0.95
    The coverage of each interval.
errors : str, default="auto"
    How the intervals are found, as in `summary`.""",
    "covariates": """\
X : array-like of shape (n, n_features)
    Covariates.""",
    "censoring": """\
censoring : float or frozen scipy distribution, optional
    The length of each member's follow-up, or its distribution, counted from any entry
    time. Under Kaplan-Meier and Cox margins it also ends where the data's did.""",
    "inspections": """\
inspections : float, array-like or frozen scipy distribution, optional
    When members are looked at, counted from any entry time: at every multiple of a
    number, at a list of times, at a row of times for each cluster, or after random
    gaps that a cluster's members share. Failures are then known only as intervals,
    and survivors are censored at their last inspection. Terminal events are exact.""",
    "entry": """\
entry : float, array-like or frozen scipy distribution, optional
    The times of delayed entry (left truncation): one for all, one for each row, a table
    with a column for each member, or their distribution. Lifetimes are drawn given
    that all of a row's members outlive theirs.""",
}
# A part stands for whole entries of a section, so its name is alone on its line.
_PLACEHOLDER = re.compile(r"^<([\w, ]+)>$", re.MULTILINE)


def with_shared_docs(cls: _Class) -> _Class:
    """Fill in the parts that a class and its methods name in angle brackets."""
    members = [getattr(cls, name) for name in vars(cls)]
    for item in (cls, *filter(inspect.isfunction, members)):
        if item.__doc__:
            text = inspect.cleandoc(item.__doc__)
            item.__doc__ = _PLACEHOLDER.sub(lambda match: _PARTS[match[1]], text)
    return cls
