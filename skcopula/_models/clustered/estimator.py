"""The estimator for long tables."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import UNUSED

from ..._data.long_format.reader import column_names
from ..._data.long_format.schema import Records, Roles, Schema
from ..._data.outcomes import Outcomes
from ..._data.terminal import resolve_terminal
from ..._margins.registry import is_regression
from ...exceptions import NotAvailableError
from ..parametric.wide import BaseSurvivalCopula
from ..shared.availability import available_if, has
from ..shared.base import SurvivalEstimator
from ..shared.docs import with_shared_docs
from ..shared.input import keeping_last_fit
from ..shared.predictor import Prediction, Predictor, map_answer
from ..shared.results import CopulaResultsMixin, Terms, coefficients, join_terms
from .fingerprints import Fingerprints
from .predictions import LongTableMixin
from .queries import check_records_terminal, warn_if_order_matters


def _has_covariates(estimator: ClusteredSurvivalModel, request: str) -> None:
    """Check that the fitted formula has terms. One that is not fitted yet may."""
    if (schema := vars(estimator).get("_schema")) and not schema.formula.names:
        raise NotAvailableError(
            f"formula={schema.roles.formula!r} has no covariates, so {request} has no "
            "coefficients. Use summary(), or fit a formula such as 'age'."
        )


@with_shared_docs
class ClusteredSurvivalModel(CopulaResultsMixin, LongTableMixin, SurvivalEstimator):
    """Fit a copula model to a table with one record per member.

    Clusters may have any sizes. Effects are marginal: they compare members of the
    population, not members of one cluster. Every method takes a pandas, polars or
    pyarrow table, and answers under its labels.

    Parameters
    ----------
    copula : estimator
        The family, such as ``ClaytonSurvivalCopula(margins="cox")``. All its arguments
        but `layout` apply. With `NTRLevyCopula`, pass ``cluster=None`` and name the
        groups with `member`; `summary` then has a row per group, at the covariates'
        means, and the scores are that estimator's.
    formula : str, default="1"
        The margins' covariates, such as ``"trt * type + bs(age, 3)"``. A formula is
        run as Python code, so never take one from a source that you do not trust.
        A term ``offset(x)`` adds x to the log hazard, with no coefficient.
    time : column label or pair of them, default="time"
        The duration, or the two ends of the interval (left, right] that holds it.
    event : column label, default="event"
        1 for an event and 0 for censored. It is not read beside an interval.
    cluster : column label, list of them or None, default="cluster"
        The independent unit that a record belongs to. With None each stands alone.
    member : column label, optional
        The record's role in its cluster. Each role then has its own margin, unless the
        copula has `shared_margins`. Without it, members are exchangeable.
    event_value : scalar or list, optional
        The code or codes that mark an event. Every other code is then censored.
    entry : column label, optional
        The time of delayed entry (left truncation): when the member came into view.
    strata : column label or list of them, optional
        Each stratum has a baseline of its own.
    weights : column label, optional
        The cluster's weight, equal in all its records. Under
        ``IndependenceCopula(weight_type="sampling")`` each record may have its own.
    dependence : str, default="1"
        A formula for theta, on columns that are constant within a cluster.
    subcluster : column label or list of them, optional
        A unit inside the cluster, such as the patient between the eye and the hospital.
        It needs `GaussianCopula`. Theta is then the correlation between subclusters,
        and `subcluster_theta_` that inside one.
    subject : column label or list of them, optional
        Records of one cluster with the same value are the episodes (entry, time] of one
        lifetime, and their covariates and strata may differ. With ``cluster=None``,
        each subject is a cluster. Predictions then take a subject's episodes as its
        covariate path, carry the last values forward, and answer once per subject.
        `IndependenceCopula` takes any start-stop records, with or without it.
    truncation : {"cluster", "member"}, optional
        How `entry` selected the data. With "cluster", a cluster is in the data only if
        all its members outlived their entry, as couples who buy an annuity are. With
        "member", each member had to outlive its own only, as the patients of a centre
        do. None fits as "cluster", and warns where the choice is in doubt and matters.

    Attributes
    ----------
    coef_ : pandas.Series or pandas.DataFrame
        Log hazard ratios, or log time ratios, under the formula's names. Members with
        margins of their own have a row each.
    dependence_coef_ : pandas.Series
        The coefficients of `dependence`, on the scale of the family's link: for
        Clayton's copula, that of log(theta). Under
        ``MarshallOlkinCopula(symmetric=False)`` they act on the log rate of the common
        shock, and `coef_` on the members' own shocks.
    beta_factor_ : float
        Under `MarshallOlkinCopula`, the common shock's share of the members' hazard.
    theta_ : float
        The copula's parameter. If it depends on covariates, `predict_theta` and
        `predict_kendall_tau` take the place of this and of the rank correlations.
    copula_ : estimator
        With `NTRLevyCopula` only, its fitted copy. Of the other attributes there are
        then just `coef_` and its `covariance_`.
    <attributes>

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel
    >>> from skcopula.datasets import load_retinopathy
    >>> records = load_retinopathy().frame
    >>> model = ClusteredSurvivalModel(
    ...     ClaytonSurvivalCopula(method="mle"),
    ...     "trt * type",
    ...     time="futime",
    ...     event="status",
    ...     cluster="id",
    ... ).fit(records)
    >>> model.coef_.round(2).to_dict()
    {'trt': -1.27, 'type[T.juvenile]': -0.37, 'trt:type[T.juvenile]': 0.84}
    """

    # Weights come in a column, so there is nothing to route.
    __metadata_request__fit = {"sample_weight": UNUSED, "records": UNUSED}
    __metadata_request__score = {"sample_weight": UNUSED, "records": UNUSED}
    __metadata_request__predict = {"records": UNUSED}

    def __init__(
        self,
        copula: Any,
        formula: str = "1",
        *,
        time: Any = "time",
        event: Any = "event",
        cluster: Any = "cluster",
        member: Any = None,
        event_value: Any = None,
        entry: Any = None,
        strata: Any = None,
        weights: Any = None,
        dependence: str = "1",
        subcluster: Any = None,
        subject: Any = None,
        truncation: str | None = None,
    ) -> None:
        self.copula = copula
        self.formula = formula
        self.time = time
        self.event = event
        self.cluster = cluster
        self.member = member
        self.event_value = event_value
        self.entry = entry
        self.strata = strata
        self.weights = weights
        self.dependence = dependence
        self.subcluster = subcluster
        self.subject = subject
        self.truncation = truncation

    @property
    def _predictor(self) -> Predictor:
        """That of the fitted `copula_`, if the copula is no parametric family."""
        fitted = vars(self).get("copula_")
        return super()._predictor if fitted is None else fitted._predictor

    def fit(self, records: Any, y: Any = None) -> ClusteredSurvivalModel:
        """Learn the formula's encoding, and fit the margins and the copula.

        Parameters
        ----------
        records : table
            One record per member, in any order, complete in the columns that are used.
        y : ignored
            There for scikit-learn's sake.

        Returns
        -------
        self
            The fitted estimator.
        """
        roles = Roles.of(self)
        regression = is_regression(getattr(self.copula, "margins", None))
        is_family = isinstance(self.copula, BaseSurvivalCopula)
        independent = is_family and not self.copula._family.links
        with keeping_last_fit(self):
            # The last fit may have had another kind of copula.
            for name in [*vars(self)]:
                if name.endswith("_") or name in ("_model", "_result"):
                    delattr(self, name)
            self._schema, read = Schema.learn(roles, records, regression, independent)
            terminal = getattr(self.copula, "terminal", None)
            terminal = resolve_terminal(terminal, read.outcomes.names)
            check_records_terminal(read, terminal)
            self._fit_outcomes(read.outcomes)
            self._fingerprints = Fingerprints.of(read)
            names = [*self._schema.roles.columns(observed=True, grouped=True)]
            self.feature_names_in_ = np.array(names, dtype=object)
            self.n_features_in_ = len(names)
        return self

    def _fit_outcomes(self, outcomes: Outcomes) -> None:
        copula = self.copula
        if hasattr(copula, "_fit_records") and not isinstance(copula, type):
            self.copula_ = copula._fit_records(self._schema, outcomes)
            self._reset()
            if (regression := self._regression) is not None:
                terms = list(regression.names)
                self.coef_ = pd.Series(regression.coef, terms, name="coef", copy=True)
            return
        if not isinstance(copula, BaseSurvivalCopula):
            raise ValueError(
                f"copula={copula!r} is not a family. Pass an instance, such as "
                "ClaytonSurvivalCopula(margins='cox')."
            )
        if copula._family.links and outcomes.sizes.max() < 2:
            raise ValueError(
                f"No two records share a label in cluster={self.cluster!r}, so there "
                "is no dependence to model. Name the column of the units that hold "
                "several members, or use IndependenceCopula."
            )
        if outcomes.subcluster is not None:
            copula = copula._for_subclusters()
        result = copula._estimate(outcomes)
        warn_if_order_matters(result.model.copula, outcomes)
        self._adopt_result(result)
        names = self._schema.formula.names
        sets = coefficients(self._model.known_margins)
        if np.shape(sets[0] if isinstance(sets, list) else sets)[-1] != len(names):
            self.coef_ = sets  # a user's fitter may spread them over its parameters
        elif self._model.known_margins.shared:
            self.coef_ = pd.Series(sets, list(names), name="coef")
        else:
            self.coef_ = pd.DataFrame(sets, list(outcomes.names), list(names))

    @property
    def _regression(self) -> Any:
        """The coefficients of a fitted `copula_`, if it has any."""
        return getattr(self._predictor, "regression", None)

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of the estimated parameters, computed on first use."""
        if (regression := self._regression) is None:
            return super().covariance_
        names = list(regression.names)
        return pd.DataFrame(regression.covariance, names, names, copy=True)

    @available_if(_has_covariates)
    def coef_summary(self, level: float = 0.95, errors: str = "auto") -> pd.DataFrame:
        """Tabulate the formula's coefficients, with their intervals and tests.

        These are the rows of `summary` that have a hazard or time ratio. With
        `NTRLevyCopula`, whose summary has a row per group, they are only here.

        Parameters
        ----------
        level, errors
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row per coefficient, and the columns ``estimate``, ``se``, ``lower``,
            ``upper``, the ratio with its interval, and ``p``.

        Examples
        --------
        >>> from skcopula import ClusteredSurvivalModel, NTRLevyCopula
        >>> from skcopula.datasets import load_lung
        >>> model = ClusteredSurvivalModel(
        ...     NTRLevyCopula(), "age + sex", event="status", event_value=2,
        ...     cluster=None, member="inst",
        ... ).fit(load_lung().frame.dropna(subset="inst"))
        >>> model.coef_summary().loc["sex", ["estimate", "se"]].round(2).tolist()
        [-0.49, 0.18]
        """
        return self._predictor.coefficients(level, errors)

    def _records(self, records: Any, **needs: bool) -> Records:
        read = super()._records(records, **needs)
        if hasattr(self, "_model"):
            warn_if_order_matters(self._model.copula, read.outcomes)
        return read

    def _drop_records(self) -> None:
        super()._drop_records()  # a fitted `copula_` drops its own
        self._fingerprints = None

    @property
    def _terms(self) -> Terms:
        """The coefficients of each term of the two formulas."""
        return join_terms(self._schema.formula.terms, self._schema.dependence.terms)

    @available_if(has("shocks"))
    def predict_beta_factor(
        self,
        records: Any,
        time: float | None = None,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> pd.Series | Prediction:
        """Predict the common shock's share of the hazard of each cluster's members.

        That is the chance that a failure at `time` is from the common shock. It needs
        `MarshallOlkinCopula`.

        Parameters
        ----------
        records : table
            It needs the columns of both formulas, `member` and `strata`. Without the
            column `cluster`, each record stands for a cluster.
        time : float, optional
            It matters only if the shocks differ in shape. By default it is that of
            `beta_factor_`: the geometric mean of the failure times in `fit`.
        <level, errors>

        Returns
        -------
        pandas.Series
            One value per cluster, under its label.
        """
        predictor = self._require("shocks", "predict_beta_factor")
        keys = self._schema.roles.cluster_keys
        grouped = {*keys} <= {*column_names(records)}
        read = self._records(records, observed=False, grouped=grouped)
        answer = predictor.beta_factor(read.outcomes, time, level, errors)
        label = partial(pd.Series, index=read.clusters, name="beta_factor")
        return map_answer(label, answer)

    @property
    def dependence_coef_(self) -> pd.Series:
        """The coefficients of theta, under the names of the formula `dependence`."""
        return self._require("theta", "dependence_coef_").dependence_coefficients()
