"""The scikit-learn interface of every parametric family."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from sklearn.base import DensityMixin

from ..._combinations import Choice, require_sound
from ..._copulas.base import Copula
from ..._copulas.dependence import Dependence
from ..._copulas.rotation import rotated
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.layout import find_layout
from ..._data.terminal import Terminal, check_terminal, resolve_terminal
from ..._data.weights import warn_if_reordered, warn_unless_counts, with_weight_type
from ..._data.wide_format.input_checks import warn_if_sorted_by_time
from ..._inference.choose_fit import choose_specification
from ..._inference.fit.result import Result
from ..._inference.fit.specification import FitSpecification
from ..._inference.model.joint import JointModel
from ..._margins.collection import Margins
from ..._margins.registry import ready_margins
from ..._threads import threads
from ..._utils import Array, check_flag
from ..shared.base import SurvivalEstimator
from ..shared.docs import with_shared_docs
from ..shared.input import keeping_last_fit, read_input
from .join_margins import with_margins
from .wide_predictions import WidePredictionsMixin

_Copula = TypeVar("_Copula", bound="BaseSurvivalCopula")


@with_shared_docs
class BaseSurvivalCopula(WidePredictionsMixin, DensityMixin, SurvivalEstimator):
    """Fit, score, predict and sample wide tables, for the family in `_family`."""

    _family: ClassVar[Copula]
    _methods: ClassVar[tuple[str, ...]] = ("auto", "ifm", "mle")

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
    def _could_share_margins(self) -> bool:
        """Whether `shared_margins=True` is a remedy that is still open."""
        return not self.shared_margins

    def _dependence(self, names: tuple[str, ...], max_size: int) -> Dependence:
        """The family, with the parameters that were given held fixed."""
        copula = rotated(self._family, getattr(self, "rotation", 0))
        given = {name: getattr(self, name, None) for name in copula.links}
        return Dependence.given(copula, given, max_size)

    def _for_subclusters(self) -> BaseSurvivalCopula:
        """The estimator that gives subclusters a dependence of their own, if any."""
        return self

    def _terminal(self, names: tuple[str, ...]) -> Terminal:
        if self.terminal is not None:
            family = self._family
            require_sound(Choice.TERMINAL_EVENT, family.abilities, copula=family.name)
        return resolve_terminal(self.terminal, names)

    def _specification(self, outcomes: Outcomes) -> FitSpecification:
        """How this estimator's parameters say that the data are to be fitted."""
        start = self._dependence(outcomes.names, outcomes.max_size)
        automatic = isinstance(self.margins, str) and self.margins == "auto"
        margins = "weibull" if automatic else self.margins
        shared, terminal = bool(self.shared_margins), self._terminal(outcomes.names)
        return FitSpecification(start, margins, shared, self.method, terminal=terminal)

    def _estimate(self, outcomes: Outcomes, staged: Hazards | None = None) -> Result:
        """Fit validated data, leaving the estimator as it is."""
        in_pipeline = staged is not None
        if not isinstance(self.method, str) or self.method not in self._methods:
            raise ValueError(
                f"method={self.method!r} is not known. Use one of {[*self._methods]}."
            )
        shared = check_flag(self.shared_margins, "shared_margins")
        if in_pipeline and (shared or self.margins != "auto"):
            raise ValueError(
                "A SurvivalMargins step has fitted the margins, so the copula's "
                "margins and shared_margins would have no effect. Set them on that "
                "step (margins__fitter, margins__shared), or drop the step."
            )
        if in_pipeline and self.terminal is not None:
            family, request = self._family, Choice.PIPELINE | Choice.TERMINAL_EVENT
            require_sound(request, family.abilities, copula=family.name)
        outcomes = with_weight_type(outcomes, self.weight_type)
        warn_unless_counts(outcomes)
        check_terminal(outcomes, self._terminal(outcomes.names))
        separate_margins = staged is None and self._could_share_margins
        if separate_margins and self._family.links and self.terminal is None:
            warn_if_sorted_by_time(outcomes)
        specification = replace(self._specification(outcomes), n_jobs=self.n_jobs)
        with threads(self.n_jobs, len(outcomes.time)):
            specification = choose_specification(specification, outcomes, in_pipeline)
            return specification.fit(outcomes, staged)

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
        model = replace(model, terminal=estimator._terminal(ready.names))
        estimator._adopt(model, None)
        layout = find_layout(None, estimator.layout)
        estimator.n_features_in_ = len(layout) * ready.n_members
        estimator._follows_margins_step = False
        return estimator

    def _with_margins(self: _Copula, margins: Margins, outcomes: Outcomes) -> _Copula:
        """A copy of this pipeline step that works on raw pairs."""
        assert self._result is not None
        outcomes = with_weight_type(outcomes, self.weight_type)
        whole, result = copy.copy(self), with_margins(self._result, margins, outcomes)
        whole._adopt(result.model, result)
        whole._kept = self._kept
        whole.__dict__.pop("feature_names_in_", None)
        whole.n_features_in_, whole._follows_margins_step = 2 * outcomes.max_size, False
        return whole

    def score_samples(self, X: Any) -> Array:
        """Compute the joint log-likelihood of each row, margins included.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.

        Returns
        -------
        ndarray of shape (n,)
            The log-likelihoods. A row without members has 0.
        """
        return self._predictor.scores(*self._read(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of the rows that have members.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float
            Higher is better.
        """
        outcomes, staged = self._read(X)
        warn_if_reordered(X, sample_weight)
        return self._predictor.mean_score(outcomes, sample_weight, staged)


def require_two_members(family: Copula, n_members: int) -> None:
    """Refuse a wide table of one member, which is most often a mistake."""
    if n_members < 2:
        raise ValueError(
            f"The {family.name} copula needs at least 2 members (4 columns), but got "
            f"{n_members} ({2 * n_members} columns). Pass the columns t1, e1, t2, e2. "
            "Join scikit-survival's arrays with make_pairs([first, second]), as a "
            "splitter cuts a list of them by member."
        )
