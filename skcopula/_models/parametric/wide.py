"""The scikit-learn interface of every parametric family."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from ..._combinations import Choice, require_sound
from ..._copulas.base import Copula
from ..._copulas.dependence import Dependence
from ..._copulas.rotation import rotated
from ..._data.design.entry_and_visits import draw_entry
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.parse.arguments import check_timeline, check_times
from ..._data.parse.containers import read_pair_table
from ..._data.parse.layout import find_layout
from ..._data.size_limits import check_size
from ..._data.terminal import Terminal, check_terminal, resolve_terminal
from ..._data.weights import warn_if_reordered, warn_unless_counts, with_weight_type
from ..._data.wide_format.input_checks import warn_if_sorted_by_time
from ..._data.wide_format.reader import check_outcomes
from ..._data.wide_format.writer import like_input, to_table
from ..._inference.choose_fit import choose_specification
from ..._inference.fit.result import Result
from ..._inference.fit.specification import FitSpecification
from ..._inference.model.joint import JointModel
from ..._inference.simulate.study import draw_unseen
from ..._margins.collection import Margins
from ..._margins.registry import ready_margins
from ..._threads import threads
from ..._utils import Array, as_generator, check_count, check_flag, check_level
from ..shared.availability import available_if, has
from ..shared.base import SurvivalEstimator
from ..shared.docs import with_shared_docs
from ..shared.input import coding_of, find_member, keeping_last_fit, read_input
from ..shared.predictor import Prediction, map_answer
from ..shared.results import CopulaResultsMixin
from .join_margins import with_margins

_Copula = TypeVar("_Copula", bound="BaseSurvivalCopula")


@with_shared_docs
class BaseSurvivalCopula(CopulaResultsMixin, DensityMixin, SurvivalEstimator):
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

    def _read(self, X: Any) -> tuple[Outcomes, Hazards | None]:
        check_is_fitted(self)
        if self._result is not None:
            return read_input(self, X, reset=False)
        outcomes = check_outcomes(X, layout=self.layout)  # it knows no column names
        if outcomes.max_size != (n_members := self._model.known_margins.n_members):
            raise ValueError(
                f"X has {outcomes.max_size} members, but the model has "
                f"{n_members}. Pass a time and an event for each."
            )
        return outcomes, None

    def _design(self, n_rows: int) -> Outcomes:
        """Rows that hold every member, of whose lifetimes nothing is known."""
        names = self._model.known_margins.names
        return Outcomes.of_times(np.zeros((n_rows, len(names))), names)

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

    @available_if(has("margins"))
    def predict_survival(
        self, T: Any, *, level: float | None = None, errors: str = "auto"
    ) -> Array | Prediction:
        """Predict the probability that every member outlives its time.

        Parameters
        ----------
        T : array-like of shape (m, d)
            One time per member. A time of 0 leaves that member out.
        <level, errors>

        Returns
        -------
        ndarray of shape (m,)
            The joint survival at each row of `T`.
        """
        predictor, names = self._predictor, self._model.known_margins.names
        times = check_times(T, len(names), predictor.names, coding_of(self))
        return predictor.survival(Outcomes.of_times(times.T, names), level, errors)

    @available_if(has("intervals"))
    def predict_interval(
        self, T: Any, level: float = 0.95, *, errors: str = "auto"
    ) -> tuple[Array, Array]:
        """Compute pointwise confidence intervals for `predict_survival`.

        Parameters
        ----------
        T : array-like of shape (m, d)
            As in `predict_survival`.
        <coverage, errors>

        Returns
        -------
        lower, upper : ndarray of shape (m,)
            Their ends, which allow for the estimation of the margins and of theta.
        """
        level = check_level(level)
        _, lower, upper = self.predict_survival(T, level=level, errors=errors)
        return lower, upper

    @available_if(has("terminal event"))
    def predict_cumulative_incidence(
        self,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict the chance that a member has its event before any terminal one.

        Parameters
        ----------
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (k,)
            The cumulative incidence at each time.
        """
        predictor, design = self._predictor, self._design(1)
        position, grid = (
            find_member(self, member, design.names),
            check_timeline(times, coding_of(self)),
        )
        answer = predictor.cumulative_incidence(design, position, grid, level, errors)
        return map_answer(np.ravel, answer)

    @available_if(has("margins"))
    def predict_conditional_survival(
        self,
        X: Any,
        member: int | str,
        times: Any,
        *,
        level: float | None = None,
        errors: str = "auto",
    ) -> Array | Prediction:
        """Predict one member's survival given all that each row holds.

        That is the others' events or censoring, and the time that the member itself
        has survived. Mark it as absent, or censored at 0, to condition on the others
        alone. If its own event is in the row, its curve drops from 1 to 0 there.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row.
        <member, times>
        <level, errors>

        Returns
        -------
        ndarray of shape (n, k)
            The probability of outliving each time.
        """
        outcomes, grid = self._read(X)[0], check_timeline(times, coding_of(self))
        check_size(outcomes.n_clusters * len(grid), "The prediction")
        predictor = self._predictor
        position = find_member(self, member, predictor.names or outcomes.names)
        asked = outcomes.of_member(position)
        return predictor.conditional_survival(outcomes, asked, grid, level, errors)

    @available_if(has("margins"))
    def sample(
        self,
        n_samples: int = 1,
        *,
        censoring: Any = None,
        inspections: Any = None,
        entry: Any = None,
        random_state: Any = None,
    ) -> Array | pd.DataFrame:
        """Draw rows from the model.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        <censoring>
        <inspections>
        <entry>
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray of shape (n_samples, 2d), or DataFrame
            (time, event) pairs, as `fit` takes them. Intervals and entry times come in
            a labelled frame.
        """
        predictor = self._require("margins", "sample")
        n_members = predictor.model.known_margins.n_members
        n_samples, rng = check_count(n_samples, "n_samples"), as_generator(random_state)
        check_size(2 * n_samples * n_members, "The sample")
        design = self._design(n_samples)
        entry = draw_entry(entry, (n_samples, n_members), bool(predictor.terminal), rng)
        drawn = predictor.draw(design, entry, censoring, inspections, rng)
        return to_table(drawn, find_layout(None, self.layout))

    @available_if(has("margins"))
    def sample_conditional(
        self, X: Any, random_state: Any = None
    ) -> Array | pd.DataFrame:
        """Draw each censored or absent member, given the rest of its row.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            What is known of each row, in any form that `fit` takes.
        random_state : int, Generator or RandomState, optional
            The seed.

        Returns
        -------
        ndarray or DataFrame of shape (n, 2d)
            A completed copy of `X`, in which an exact time has equal ends if `X` holds
            intervals. Under Kaplan-Meier margins, a member that outlives the data's
            follow-up stays censored, at its end.
        """
        outcomes, rng = self._read(X)[0], as_generator(random_state)
        check_terminal(outcomes, self._model.terminal)
        layout = find_layout(read_pair_table(X, layout=self.layout).names, self.layout)
        return like_input(to_table(draw_unseen(self._model, outcomes, rng), layout), X)


def require_two_members(family: Copula, n_members: int) -> None:
    """Refuse a wide table of one member, which is most often a mistake."""
    if n_members < 2:
        raise ValueError(
            f"The {family.name} copula needs at least 2 members (4 columns), but got "
            f"{n_members} ({2 * n_members} columns). Pass the columns t1, e1, t2, e2."
        )
