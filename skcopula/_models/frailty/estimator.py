"""The estimator of shared frailty models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import UNUSED

from ..._combinations import Choice, MarginCan, require_sound
from ..._copulas.dependence import Dependence
from ..._copulas.frailty.shared_families import shared_frailty
from ..._data.long_format.reader import Roles
from ..._data.long_format.schema import Records
from ..._data.long_format.spells import SpellSchema, shares_frailty
from ..._data.weights import with_evident_weight_type
from ..._inference.frailty.model import FrailtyModel
from ..._inference.frailty.specification import FrailtySpecification
from ..._margins.parametric.named import is_named, is_proportional
from ..._utils import warn
from ...exceptions import NotAvailableError, PseudoLikelihoodWarning
from ..clustered.fingerprints import Fingerprints
from ..shared.base import SurvivalEstimator
from ..shared.docs import with_shared_docs
from ..shared.input import keeping_last_fit
from ..shared.results import CopulaResultsMixin, Terms, coefficients
from .predictions import FrailtyPredictionsMixin
from .predictor import FrailtyPredictor

_TIES = ("efron", "breslow")


@with_shared_docs
class SharedFrailtyModel(
    FrailtyPredictionsMixin, CopulaResultsMixin, SurvivalEstimator
):
    """Fit proportional hazards with a random factor that a cluster's records share.

    Given its cluster's frailty z, a record has the hazard z h0(t) exp(x b). So effects
    are conditional: they compare records of one cluster. A cluster may be a group of
    subjects, or one subject with recurrent events. Every method takes a pandas, polars
    or pyarrow table, and answers under its labels.

    Parameters
    ----------
    formula : str, default="1"
        The covariates, such as ``"treat + bs(age, 3)"``. A formula is run as Python
        code, so never take one from a source that you do not trust. A term
        ``offset(x)`` adds x to the log hazard, with no coefficient.
    distribution : {"gamma", "stable", "lognormal"}, default="gamma"
        That of the frailty. Theta is the gamma's variance, the positive stable's index,
        or the variance of the log-normal's logarithm.
    baseline : str, default="cox"
        "cox" leaves h0 free. Or "weibull", "exponential", "gompertz", "spline" or
        "piecewise", whose degrees of freedom "spline:5" sets.
    theta : float, optional
        A value at which to fix theta. There is no frailty at 0, or at 1 for "stable".
    ties : {"efron", "breslow"}, default="efron"
        The rule for tied events under Cox's baseline.
    time : column label, default="time"
        The end of the record. For gap times, its length.
    event : column label, default="event"
        1 for an event and 0 for censored.
    cluster : column label or list of them, default="cluster"
        The unit whose records share a frailty.
    event_value : scalar or list, optional
        The code or codes that mark an event. Every other code is then censored.
    entry : column label, optional
        The start of the record, which is then a spell at risk (entry, time]. Spells
        may have gaps between them, and their covariates and strata may differ.
    truncation : {"cluster"}, optional
        With "cluster", a cluster is in the data only because all its members outlived
        their entry, and its frailty is conditioned on that. A spell that continues
        another is no new member. Under `terminal_event`, the subject had to be alive
        at its first entry. With None, entering late says nothing of the frailty.
    strata : column label or list of them, optional
        Each stratum has a baseline of its own.
    weights : column label, optional
        The cluster's weight, equal in all its records. Whole numbers count identical
        clusters. Any others are sampling weights, whose scale changes nothing.
    terminal_event : column label, optional
        A flag of death at the end of a subject's last record, which may have an event
        too. Each cluster is then one subject, and its spells need `entry`. Death has
        the hazard z^alpha h1(t) exp(x g), with the same formula and strata.

    Attributes
    ----------
    theta_ : float
        The frailty's parameter.
    kendall_tau_ : float
        Kendall's tau of two lifetimes that share a frailty.
    coef_ : pandas.Series
        The log hazard ratios within a cluster, under the formula's names.
    frailty_ : pandas.Series
        Each cluster's posterior mean frailty, under its label. `remove_data` drops it.
    alpha_ : float
        With `terminal_event` only, the power of the frailty in the hazard of death.
    terminal_coef_ : pandas.Series
        With `terminal_event` only, the log hazard ratios of death.
    covariance_ : pandas.DataFrame
        The covariance of the estimates, computed on first use.
    log_likelihood_, aic_, bic_ : float
        The training data's marginal log-likelihood, and the criteria made from it.
        Under Cox's baseline they compare only with those of other such baselines.
    method_ : str
        Always "mle".
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the estimates are at a finite maximum.
    n_features_in_, feature_names_in_
        The number of columns that `fit` read, and their names.

    See Also
    --------
    ClusteredSurvivalModel : A copula, whose effects compare members of the population.

    Examples
    --------
    >>> from skcopula import SharedFrailtyModel
    >>> from skcopula.datasets import load_cgd
    >>> model = SharedFrailtyModel(
    ...     "treat + age", entry="tstart", time="tstop", event="status", cluster="id"
    ... ).fit(load_cgd().frame)
    >>> round(model.theta_, 2), model.coef_.round(2).to_dict()
    (0.73, {'treat': -1.07, 'age': -0.03})
    """

    # Weights come in a column, so there is nothing to route.
    __metadata_request__fit = {"sample_weight": UNUSED, "records": UNUSED}
    __metadata_request__score = {"sample_weight": UNUSED, "records": UNUSED}
    __metadata_request__predict = {"records": UNUSED}

    _model: FrailtyModel
    _schema: SpellSchema
    _frailties: pd.Series | None

    def __init__(
        self,
        formula: str = "1",
        *,
        distribution: str = "gamma",
        baseline: str = "cox",
        theta: float | None = None,
        ties: str = "efron",
        time: Any = "time",
        event: Any = "event",
        cluster: Any = "cluster",
        event_value: Any = None,
        entry: Any = None,
        truncation: str | None = None,
        strata: Any = None,
        weights: Any = None,
        terminal_event: Any = None,
    ) -> None:
        self.formula = formula
        self.distribution = distribution
        self.baseline = baseline
        self.theta = theta
        self.ties = ties
        self.time = time
        self.event = event
        self.cluster = cluster
        self.event_value = event_value
        self.entry = entry
        self.truncation = truncation
        self.strata = strata
        self.weights = weights
        self.terminal_event = terminal_event

    @property
    def _predictor(self) -> FrailtyPredictor:
        cache = self._results  # which raises NotFittedError
        return FrailtyPredictor(self._model, self._result, cache)

    def _specification(self) -> FrailtySpecification:
        """Validate the arguments that say how the data are to be fitted."""
        baseline = self.baseline
        if is_named(baseline):
            can = MarginCan.TAKE_PATHS if is_proportional(baseline) else MarginCan(0)
            require_sound(Choice.FRAILTY, can)
        elif not isinstance(baseline, str) or baseline != "cox":
            raise ValueError(
                f"baseline={baseline!r} is not known. Use 'cox', 'weibull', "
                "'exponential', 'gompertz', 'spline' or 'piecewise'."
            )
        if not isinstance(self.ties, str) or self.ties not in _TIES:
            raise ValueError(f"ties={self.ties!r} is not known. Use one of {[*_TIES]}.")
        family = shared_frailty(self.distribution, self.terminal_event is not None)
        start = Dependence.given(family, {"theta": self.theta}, 2)
        if self.theta is not None and family.is_independent(start.values):
            # Without a frailty, its power in the hazard of death is no parameter.
            start = Dependence.given(family, {"theta": self.theta, "alpha": 1.0}, 2)
        return FrailtySpecification(start, baseline, ties=self.ties)

    def fit(self, records: Any, y: Any = None) -> SharedFrailtyModel:
        """Learn the formula's encoding, and maximise the marginal likelihood.

        Parameters
        ----------
        records : table
            One record per lifetime or spell, in any order, complete in the columns
            that are used.
        y : ignored
            There for scikit-learn's sake.

        Returns
        -------
        self
            The fitted estimator.
        """
        specification, roles = self._specification(), Roles.of(self)
        schema, read = SpellSchema.of_spells(roles, records, self.baseline == "cox")
        if self.theta is None and not shares_frailty(read.outcomes):
            raise ValueError(
                f"No cluster in cluster={self.cluster!r} has two lifetimes, or a spell "
                "after an event, so the data cannot tell a frailty from the form of "
                "the baseline. Name the column of the units that have several, or fix "
                "theta."
            )
        outcomes = with_evident_weight_type(read.processes)
        with keeping_last_fit(self):
            self.__dict__.pop("terminal_coef_", None)
            self._schema = schema
            self._adopt_result(specification.fit(outcomes))
            self._label_estimates(read)
            self._fingerprints = Fingerprints.of(read)
            names = [*schema.roles.columns(observed=True, grouped=True)]
            self.feature_names_in_ = np.array(names, dtype=object)
            self.n_features_in_ = len(names)
        return self

    def _label_estimates(self, read: Records) -> None:
        model, names = self._model, list(self._schema.formula.names)
        sets = np.atleast_2d(coefficients(model.known_margins))
        self.coef_ = pd.Series(sets[0], names, name="coef")
        if read.died is not None:
            self.terminal_coef_ = pd.Series(sets[1], names, name="coef")
        means = model.posterior_mean(read.processes)
        self._frailties = pd.Series(means, read.clusters, name="frailty")

    @property
    def frailty_(self) -> pd.Series:
        """Each cluster's posterior mean frailty, under its label."""
        self._require("fit", "frailty_")
        if self._frailties is None:
            raise NotAvailableError(
                "frailty_ names the clusters of the fit, so remove_data has dropped "
                "it. Pass their records to predict_frailty."
            )
        return self._frailties

    @property
    def margins_(self) -> list[Any]:
        """Not available, as a frailty model's hazards are not marginal."""
        self._require("fit", "margins_")
        raise NotAvailableError(
            "A frailty model's hazards are those within a cluster, so it has no "
            "margins_. Use predict_survival_function, which averages over the frailty, "
            "and summary() for the baseline's parameters."
        )

    def _criterion(self, name: str, penalty: Callable[[float], float]) -> float:
        if not self._require("fit", name).result.has_full_likelihood:
            warn(
                f"Under Cox's baseline, {name} compares only frailty models with that "
                "baseline and the same strata and ties. To rank any others, use "
                "skcopula.diagnostics.compare or a cross-validated score.",
                PseudoLikelihoodWarning,
            )
        return super()._criterion(name, penalty)

    @property
    def _terms(self) -> Terms:
        """The coefficients of each term of the formula."""
        return self._schema.formula.terms

    def _drop_records(self) -> None:
        super()._drop_records()
        self._fingerprints = self._frailties = None

    def score_samples(self, records: Any) -> pd.Series:
        """Compute each cluster's log-likelihood, with its frailty integrated out.

        Cox's baseline has no jump at a new time, so a piecewise Weibull curve through
        its steps takes its place. Every score is then a log density of the records. It
        compares formulas, frailties, baselines and strata, and copulas with parametric
        margins too. Under Cox's baseline the scores do not add up to `log_likelihood_`.
        They also allow for a coarse clock, and so favour it where lifetimes have one.

        Parameters
        ----------
        records : table
            As in `fit`.

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        return super().score_samples(records)
