"""Bayesian nonparametric survival curves for related groups."""

from __future__ import annotations

import copy
from dataclasses import replace
from math import log
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import DensityMixin, clone

from ..._data.hazards import Hazards
from ..._data.long_format.schema import Schema
from ..._data.outcomes import Outcomes
from ..._data.weights import warn_if_reordered
from ..._inference.reporting.report import check_style
from ..._margins.collection import Margins
from ..._utils import Array, check_count, warn
from ...exceptions import DataWarning
from ..shared.assumptions import AssumptionsMixin
from ..shared.availability import available_if, has
from ..shared.base import SurvivalEstimator
from ..shared.input import keeping_last_fit, read_input
from .chain_attributes import ChainAttributesMixin
from .effects.model import EffectsModel
from .fitting import fit_ntr
from .predictions import PredictionsMixin
from .predictor import DECIMALS, N_DRAWS, NTRPredictor
from .settings import read_settings
from .shared.margin_clocks import MarginClocks, on_clocks
from .shared.mcmc import describe_chain
from .shared.records import as_groups, check_readable, sorted_by_group, without_rows

_DEFAULT_A_PRIOR = (log(0.88), 3.5)


class NTRLevyCopula(
    PredictionsMixin,
    AssumptionsMixin,
    ChainAttributesMixin,
    DensityMixin,
    SurvivalEstimator,
):
    """Survival curves for related groups, each borrowing strength from the others.

    Each group's cumulative hazard is a stable process, which makes its survival curve
    neutral to the right (NTR). By default each runs on a clock of its own, which is
    drawn towards the others'. With a given theta, a Clayton Levy copula ties their
    jumps together instead. The columns of X are groups, such as hospitals. Which
    members stand in one row does not matter: the model learns no dependence in a row.

    To adjust for covariates, pass the groups' records and a formula to
    `ClusteredSurvivalModel`. The methods of its ``copula_`` then describe a member who
    has the mean covariates of the training records.

    The model of Riva Palacio and Leisen is
    ``NTRLevyCopula(sigma=None, theta="1/sigma", baseline="linear")``.

    Parameters
    ----------
    sigma : float, "auto" or None, default="auto"
        The stable index, in (0, 1). Near 0 the curves follow the data's steps, and
        near 1 the baseline. "auto" chooses it by held-out prediction, and None
        integrates over `sigma_prior`.
    A : float or None, default=None
        The processes' intensity. None integrates over `A_prior`.
    theta : float, "1/sigma" or "auto", default="auto"
        How much the groups' jumps share. At 0 each has its own baseline and A, and at
        inf they have one curve. "auto" leaves the sharing to `group_effects`, and
        without those chooses theta by held-out prediction.
    baseline : str or lifelines fitter, default="weibull"
        The prior's shape in time: the cumulative hazard of a parametric margin on the
        pooled data, given by name or as a lifelines fitter, or "linear" for time
        itself. After a `SurvivalMargins` step, each group's cumulative hazard is its
        clock instead.
    sigma_prior : (float, float), default=(0.4, 0.1)
        The mean and variance of sigma's Beta prior.
    A_prior : (float, float), default=(log(0.88), 3.5)
        The mean and variance of the normal prior of log A.
    inference : {"quadrature", "mcmc"}, default="quadrature"
        How to find the posterior of sigma and A. Quadrature has no Monte Carlo error;
        "mcmc" is the paper's Metropolis-within-Gibbs sampler.
    n_iter : int, default=1000
        The number of MCMC draws.
    n_inner : int, default=100
        The Metropolis steps for each parameter in each draw.
    random_state : int, Generator or RandomState, optional
        The seed for MCMC, and for methods that are not given one of their own.
    verbose : bool, default=False
        Whether MCMC shows a progress bar.
    group_effects : bool or "auto", default="auto"
        Whether each group has a clock of its own, so that one that differs stands
        out. "auto" turns them on if theta is "auto", unless a `SurvivalMargins` step
        has set the clocks, or there is one group and no formula. A formula needs them.
    layout : "auto" or tuple of str, default="auto"
        A group's columns. Pass ``("entry", "time", "event")`` for a bare array with
        entry times; the frames of `make_pairs` and `from_long` need nothing.

    Attributes
    ----------
    sigma_ : float
        The fixed or chosen value, or the posterior mean.
    A_ : float or ndarray of shape (d,)
        The fixed value or the posterior mean. If theta is 0, each group has its own.
    theta_ : float
        The fixed or chosen value, at `sigma_` if it depends on sigma. It is 0 with
        group effects.
    group_effects_ : bool
        Whether the groups have clocks of their own.
    log_marginal_likelihood_ : float
        The log density of the data, given the baseline or clocks and any coefficients,
        and averaged over the priors of the free parameters. It cannot be compared with
        a parametric model's.
    n_features_in_, feature_names_in_
        The number of columns in `fit`, and their names if they had any.

    Examples
    --------
    >>> from skcopula import NTRLevyCopula
    >>> X = [[5, 1, 7, 1], [8, 0, 3, 1], [12, 1, 9, 0], [2, 1, None, None]]
    >>> model = NTRLevyCopula(sigma=0.3, theta="1/sigma").fit(X)
    >>> model.predict_survival([[6, 0], [0, 6]]).round(2)
    array([0.63, 0.66])
    """

    def __init__(
        self,
        sigma: float | str | None = "auto",
        A: float | None = None,
        theta: float | str = "auto",
        *,
        baseline: Any = "weibull",
        sigma_prior: tuple[float, float] = (0.4, 0.1),
        A_prior: tuple[float, float] = _DEFAULT_A_PRIOR,
        inference: str = "quadrature",
        n_iter: int = 1000,
        n_inner: int = 100,
        random_state: Any = None,
        verbose: bool = False,
        group_effects: bool | str = "auto",
        layout: Any = "auto",
    ) -> None:
        self.sigma = sigma
        self.A = A
        self.theta = theta
        self.baseline = baseline
        self.sigma_prior = sigma_prior
        self.A_prior = A_prior
        self.inference = inference
        self.n_iter = n_iter
        self.n_inner = n_inner
        self.random_state = random_state
        self.verbose = verbose
        self.group_effects = group_effects
        self.layout = layout

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> NTRLevyCopula:
        """Find the posterior.

        Parameters
        ----------
        X : array-like of shape (n, 2d) or (n, d, 2)
            A (time, event) pair of columns for each group. Pad the smaller groups with
            missing values, or pass their records to `ClusteredSurvivalModel`.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The frequency of each row, in whole numbers.

        Returns
        -------
        self
            The fitted estimator.
        """
        with keeping_last_fit(self):
            self._fit_outcomes(*self._read(X, True, sample_weight))
        return self

    def _read(self, X: Any, reset: bool, weight: Any = None) -> tuple[Outcomes, Any]:
        return read_input(self, X, reset=reset, sample_weight=weight, paired=False)

    def _fit_outcomes(self, outcomes: Outcomes, staged: Hazards | None = None) -> None:
        check_readable(outcomes)
        fit = fit_ntr(outcomes, staged, read_settings(self))
        posterior, priors = fit.model.hyperparameters, fit.priors
        mean_A = (posterior.A * posterior.A_weight).sum(axis=2) @ posterior.weight
        if fit.coupling.value == 0:
            mean_A = np.resize(mean_A, fit.model.n_groups)
        self.sigma_ = priors.sigma or posterior.mean_sigma
        self.A_ = priors.A or (mean_A if len(mean_A) > 1 else float(mean_A[0]))
        self.theta_ = fit.coupling.theta(self.sigma_)
        self.log_marginal_likelihood_ = fit.log_marginal_likelihood
        # Plain values, as pandas objects may not survive in a pickle.
        self._chain = fit.chain and describe_chain(fit.chain, priors, outcomes.names)
        self._model, self._training, self._choices = fit.model, outcomes, fit.choices
        self._follows_margins_step = staged is not None
        self._training_clock: Array | None = None
        if staged is not None:
            self._training_clock = sorted_by_group(on_clocks(outcomes, staged))
        self._clocks: MarginClocks | None = None
        self._reset()

    def _fit_records(self, schema: Schema, outcomes: Outcomes) -> NTRLevyCopula:
        """A copy that is fitted to a long table, for `ClusteredSurvivalModel`."""
        check_readable(outcomes)
        groups, fitted = as_groups(schema, outcomes), clone(self)
        fitted._fit_outcomes(groups)
        fitted.n_features_in_ = 2 * len(groups.names)
        return fitted

    def _with_margins(self, margins: Margins, outcomes: Outcomes) -> NTRLevyCopula:
        """A copy of this pipeline step that works on raw pairs."""
        assert self._training_clock is not None
        whole, times = copy.copy(self), sorted_by_group(self._training)
        whole._clocks = MarginClocks(margins, times, np.sort(self._training_clock))
        whole._training = replace(self._training, names=outcomes.names)
        whole.__dict__.pop("feature_names_in_", None)
        whole.n_features_in_, whole._follows_margins_step = 2 * outcomes.max_size, False
        return whole

    def score_samples(self, X: Any) -> Array:
        """Compute each row's log score on time bins.

        An event scores the log probability of its bin under its group's mean curve, and
        a censored time that of outliving it. A row adds up its members. The bins are
        cut at quantiles of each group's training events, whatever the parameters.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.

        Returns
        -------
        ndarray of shape (n,)
            The scores. A row without members has 0.
        """
        return self._predictor.scores(*self._read(X, False))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean of `score_samples` over the rows that have members.

        It ranks NTR models fitted to the same data. It is not a log density, so it
        cannot be compared with a parametric estimator's `score`. Under heavy censoring
        it favours early failure a little, which `metrics.binned_log_score` does not.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The frequency of each row.

        Returns
        -------
        float
            Higher is better.
        """
        predictor, (outcomes, staged) = self._predictor, self._read(X, False)
        warn_if_reordered(X, sample_weight)
        return predictor.mean_score(outcomes, sample_weight, staged)

    @property
    def _predictor(self) -> NTRPredictor:
        return NTRPredictor(
            cache=self._results,  # first, as it raises NotFittedError
            title=type(self).__name__,
            model=self._model,
            choices=self._choices,
            training=self._training,
            training_clock=self._training_clock,
            clocks=self._clocks,
            sigma=self.sigma_,
            theta=self.theta_,
            random_state=self.random_state,
        )

    @property
    def group_effects_(self) -> bool:
        """Whether the groups have clocks of their own."""
        return isinstance(self._predictor.model, EffectsModel)

    def _results_to_keep(self) -> dict[str, Any]:
        return {}

    def _drop_records(self) -> None:
        self._training = without_rows(self._training)
        kept = "times and events"
        if self._predictor.regression is not None:
            kept = "times, events, relative hazards and mean covariates"
        if self._training_clock is not None:
            self._training_clock = np.sort(self._training_clock)
        warn(
            "The curves of NTRLevyCopula change course at every member's time, so the "
            f"model still holds each group's {kept}. remove_data has dropped only "
            "their rows and their order. Where no time may leave your hands, share "
            "summary() and a table of predictions instead.",
            DataWarning,
        )

    @available_if(has("margins"))
    def summary(
        self, level: float = 0.95, *, n_draws: int = N_DRAWS, random_state: Any = None
    ) -> pd.DataFrame:
        """Tabulate each group's counts, median and hazard ratio, with intervals.

        The hazard ratio is the number of events that the group's curve expects in its
        members' follow-up, over what the typical curve expects. That is the mean of
        the middle half of the groups' cumulative hazards, scaled to give those groups
        a ratio of 1. Follow-up counts until nine in ten members, or the groups of half
        of them, have left. A median, or an end of its interval, past everyone's
        follow-up is inf. With covariates, the median is that at their means, and each
        member's expected events are multiplied by its relative hazard.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of each interval, taken alone.
        n_draws : int, default=2000
            The number of draws that the intervals are read from.
        random_state : int, Generator or RandomState, optional
            The seed. The default is the estimator's, or else a fixed one.

        Returns
        -------
        pandas.DataFrame
            A row per group, and the columns ``size``, ``events``, ``median`` and
            ``hazard_ratio``. The last two have their ``_lower`` and ``_upper``.

        Examples
        --------
        >>> from skcopula import NTRLevyCopula
        >>> from skcopula.datasets import load_lung
        >>> summary = NTRLevyCopula().fit(load_lung().data).summary()
        >>> summary.loc["1", ["size", "events", "hazard_ratio"]].round(1).tolist()
        [36.0, 27.0, 1.0]
        """
        return self._predictor.summary(level, "auto", n_draws, random_state)

    @available_if(has("margins"))
    def print_summary(
        self, level: float = 0.95, *, decimals: int = DECIMALS, style: str | None = None
    ) -> None:
        """Print the model, the size of the data, and a row for each group.

        Parameters
        ----------
        level : float, default=0.95
            As in `summary`, which returns the same numbers as a table.
        decimals : int, default=2
            The digits after the decimal point.
        style : {"ascii", "html"}, optional
            By default HTML in a notebook, and text elsewhere.

        Examples
        --------
        >>> from skcopula import NTRLevyCopula
        >>> from skcopula.datasets import load_lung
        >>> NTRLevyCopula().fit(load_lung().data).print_summary()  # doctest: +ELLIPSIS
        NTRLevyCopula
        groups         18
        records        227
        ...
        """
        style, decimals = check_style(style), check_count(decimals, "decimals")
        self._predictor.report(type(self).__name__, level, "auto", decimals).show(style)
