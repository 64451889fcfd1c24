"""The scikit-learn interface of every parametric family."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import DensityMixin

from ..._copulas.base import Copula
from ..._copulas.dependence import Dependence
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.layout import find_layout
from ..._data.terminal import (
    Terminal,
    check_terminal,
    resolve_terminal,
)
from ..._data.weights import warn_unless_counts, with_weight_type
from ..._data.wide_format.input_checks import warn_if_sorted_by_time
from ..._inference.fit.dependence_regression import with_dependence_regression
from ..._inference.fit.result import Result
from ..._inference.fit.specification import FitSpecification
from ..._inference.model.joint import JointModel
from ..._margins.collection import Margins
from ..._margins.registry import ready_margins
from ..._threads import threads
from ..._utils import check_flag
from ..shared.input import keeping_last_fit, read_input
from .wide_queries import WideQueries

_FITTED_APART = (
    "This needs both stages fitted to the same records, and the pipeline's were not: "
    "one is frozen, or they had different sample weights. Fit a pipeline without "
    "FrozenEstimator, and pass any sample_weight= to its own fit."
)

_Copula = TypeVar("_Copula", bound="BaseSurvivalCopula")


class BaseSurvivalCopula(DensityMixin, WideQueries):
    """Fit, score, predict and sample for the family in `_family`."""

    _family: ClassVar[Copula]
    _methods: ClassVar[tuple[str, ...]] = ("auto", "ifm", "mle")
    _why_no_covariates: ClassVar[str] = ""
    score = WideQueries.score  # DensityMixin comes first for its tags, and has a stub

    def __init__(
        self,
        theta: float | None = None,
        *,
        margins: Any = "auto",
        shared_margins: bool = False,
        method: str = "auto",
        weight_type: str = "frequency",
        layout: Any = "auto",
        terminal: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.theta = theta
        self.margins = margins
        self.shared_margins = shared_margins
        self.method = method
        self.weight_type = weight_type
        self.layout = layout
        self.terminal = terminal
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _margin_spec(self) -> Any:
        automatic = isinstance(self.margins, str) and self.margins == "auto"
        return "weibull" if automatic else self.margins

    @property
    def _could_share_margins(self) -> bool:
        """Whether `shared_margins=True` is a remedy that is still open."""
        return not self.shared_margins

    def _make_copula(self, names: tuple[str, ...]) -> Copula:
        """The family with this estimator's options, for members with these names."""
        return self._family

    def _dependence(self, names: tuple[str, ...], width: int) -> Dependence:
        """The family, with the parameters that were given held fixed."""
        copula = self._make_copula(names)
        given = {name: getattr(self, name, None) for name in copula.links}
        return Dependence.given(copula, given, width)

    def _for_subclusters(self) -> BaseSurvivalCopula:
        """The estimator that reads the outcomes' marks as subclusters."""
        raise ValueError(
            f"subcluster= needs two levels of dependence, and the {self._family.name} "
            "copula has one. Use GaussianCopula, or leave subcluster out."
        )

    def _check_params(self, staged: bool) -> None:
        if not isinstance(self.method, str) or self.method not in self._methods:
            raise ValueError(
                f"method={self.method!r} is not known. Use one of {[*self._methods]}."
            )
        shared = check_flag(self.shared_margins, "shared_margins")
        if staged and (shared or self.margins != "auto"):
            raise ValueError(
                "A SurvivalMargins step has fitted the margins, so the copula's "
                "margins and shared_margins would have no effect. Set them on that "
                "step (margins__fitter, margins__shared), or drop the step."
            )
        if staged and self.method == "mle":
            raise ValueError(
                "method='mle' refits the margins, which a copula after a "
                "SurvivalMargins step cannot do. Use the copula without the pipeline."
            )

    def _terminal(self, names: tuple[str, ...]) -> Terminal:
        if self.terminal is not None and not self._family.continuous:
            raise ValueError(
                f"The {self._family.name} copula lets members fail at one instant, "
                "which a terminal event rules out. With terminal=, use a family such "
                "as GumbelHougaardCopula."
            )
        return resolve_terminal(self.terminal, names)

    def _specification(self, outcomes: Outcomes, staged: bool) -> FitSpecification:
        """How this estimator's parameters say that the data are to be fitted."""
        start = self._dependence(outcomes.names, outcomes.max_size)
        return FitSpecification(
            start,
            self._margin_spec,
            bool(self.shared_margins),
            self.method,
            terminal=self._terminal(outcomes.names),
        )

    def _estimate(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        """Fit validated data, leaving the estimator as it is."""
        self._check_params(staged is not None)
        outcomes = with_weight_type(outcomes, self.weight_type)
        warn_unless_counts(outcomes)
        check_terminal(outcomes, self._terminal(outcomes.names))
        own_margins = staged is None and self._could_share_margins
        if own_margins and self._family.links and self.terminal is None:
            warn_if_sorted_by_time(outcomes)
        specification = replace(
            self._specification(outcomes, staged is not None), n_jobs=self.n_jobs
        )
        with threads(self.n_jobs, len(outcomes.time)):
            return with_dependence_regression(specification, outcomes).fit(
                outcomes, staged
            )

    def fit(self: _Copula, X: Any, y: Any = None, sample_weight: Any = None) -> _Copula:
        """Fit the margins and the copula.

        Parameters
        ----------
        X : array-like of shape (n, 2d) or (n, d, 2)
            The columns t1, e1, t2, e2, ... Each flag e is 1 for an event and 0 for
            censoring. A member whose time and flag are both missing is absent.
            Intervals and entry times come in a frame from `make_intervals`,
            `make_pairs` or `from_long`, or as `layout` says.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, of the kind that `weight_type` names.

        Returns
        -------
        self
            The fitted estimator.
        """
        with keeping_last_fit(self), threads(self.n_jobs):
            outcomes, staged = read_input(
                self, X, reset=True, sample_weight=sample_weight
            )
            require_two_members(self._family, outcomes.max_size)
            self._adopt_result(self._estimate(outcomes, staged))
        return self

    def _ready_model(self, dependence: Dependence, margins: Margins) -> JointModel:
        return JointModel(dependence, margins)

    @classmethod
    def from_params(
        cls: type[_Copula], theta: float | None, margins: Any, **params: Any
    ) -> _Copula:
        """Make a model that is ready for use, without data.

        Parameters
        ----------
        theta : float
            The copula's parameter.
        margins : list
            One frozen scipy distribution or fitted lifelines fitter per member.
        **params
            The family's further parameters and options, as its constructor takes them.

        Returns
        -------
        estimator
            It can score, predict and sample.

        Examples
        --------
        >>> from scipy.stats import expon
        >>> from skcopula import ClaytonSurvivalCopula
        >>> model = ClaytonSurvivalCopula.from_params(2.0, [expon(), expon(scale=3)])
        >>> model.kendall_tau_
        0.5
        """
        if cls._family.links:
            params["theta"] = theta
        elif theta is not None:
            raise ValueError(
                f"theta={theta!r} is out of range: the {cls._family.name} copula needs "
                "no theta. Pass None."
            )
        estimator, ready = cls(**params), ready_margins(margins)
        require_two_members(cls._family, ready.n_members)
        dependence = estimator._dependence(ready.names, ready.n_members)
        if dependence.estimated.any():
            missing = dependence.names[int(dependence.estimated.argmax())]
            raise ValueError(
                f"from_params needs a {missing}. To estimate it, call fit."
            )
        model = estimator._ready_model(dependence, ready)
        estimator._adopt(
            replace(model, terminal=estimator._terminal(ready.names)), None
        )
        layout = find_layout(None, estimator.layout)
        estimator.n_features_in_ = len(layout) * ready.n_members
        estimator._follows_margins_step = False
        return estimator

    def _with_margins(self: _Copula, margins: Margins, outcomes: Outcomes) -> _Copula:
        """A copy of this pipeline step that works on raw pairs."""
        assert self._result is not None
        whole, model = copy.copy(self), replace(self._model, margins=margins)
        own = self._result.data
        outcomes = with_weight_type(outcomes, self.weight_type)
        informative = outcomes.keep(outcomes.informative)
        result = self._result
        if own and outcomes.n_clusters and not _same_records(informative, own):
            own, result = None, replace(result, without_data=_FITTED_APART)
        # After remove_data there are no weights to compare.
        if own and outcomes.n_clusters and not _same_weights(informative, own):
            raise ValueError(
                "The margins and the copula were fitted with different sample weights. "
                "Pass sample_weight= to an IFMPipeline's fit, which gives it to both."
            )
        specification = replace(
            self._result.specification, margins=margins.spec, shared=margins.shared
        )
        data = own and replace(own, names=outcomes.names)
        whole._adopt(
            model, replace(result, model=model, data=data, specification=specification)
        )
        whole._kept = self._kept
        whole.__dict__.pop("feature_names_in_", None)
        whole.n_features_in_, whole._follows_margins_step = 2 * outcomes.max_size, False
        return whole


def require_two_members(family: Copula, n_members: int) -> None:
    """Refuse a wide table of one member, which is most often a mistake."""
    if n_members < 2:
        raise ValueError(
            f"The {family.name} copula needs at least 2 members (4 columns), but got "
            f"{n_members} ({2 * n_members} columns). Pass the columns t1, e1, t2, e2."
        )


def _same_records(first: Outcomes, second: Outcomes) -> bool:
    return all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("time", "event")
    )


def _same_weights(first: Outcomes, second: Outcomes) -> bool:
    one, other = first.weight_or_ones, second.weight_or_ones
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-12, atol=0)
