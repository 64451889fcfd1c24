"""A Pipeline of margins and a copula that also samples, predicts and summarises."""

from __future__ import annotations

import copy
import operator
from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._utils import Array
from ..exceptions import NotAvailableError
from .distribution.lifetime import LifetimeDistribution
from .distribution.wide_queries import is_given
from .margins_step import SurvivalMargins
from .shared.availability import available_if
from .shared.base import StorageMixin
from .shared.input import coding_of
from .shared.predictor import Prediction


def thawed(step: Any) -> Any:
    """The estimator inside any FrozenEstimator."""
    return thawed(step.estimator) if isinstance(step, FrozenEstimator) else step


def _changeable(step: Any) -> Any:
    """A step that may be changed. A frozen one is its owner's, so it is copied."""
    return step if step is thawed(step) else FrozenEstimator(copy.copy(thawed(step)))


def join_steps(pipeline: Pipeline) -> Any:
    """A fitted pipeline's last step as an estimator of raw pairs, margins and all."""
    copula = thawed(pipeline[-1])
    check_is_fitted(copula)
    if not getattr(copula, "_follows_margins_step", False):
        return copula
    stage = thawed(pipeline[-2]) if len(pipeline) > 1 else None
    if not isinstance(stage, SurvivalMargins):
        raise ValueError(
            "The step before the copula must be its SurvivalMargins. Build the "
            "pipeline with make_ifm_pipeline."
        )
    whole = copula._with_margins(stage._margins, stage._training)
    if getattr(getattr(whole, "_result", None), "without_data", ""):
        whole._kept = (whole._kept or {}) | {"margins": stage.margins_}
    whole.layout, whole.n_features_in_ = stage.layout, stage.n_features_in_
    whole._coding = coding_of(stage)
    if hasattr(stage, "feature_names_in_"):
        whole.feature_names_in_ = stage.feature_names_in_
    return whole


def _joined_once(pipeline: Pipeline) -> Any:
    """`join_steps`, with the same result until either step changes.

    It keeps the refits behind standard errors, and `contrast` knows by their model that
    two distributions share a fit.
    """
    whole, copula = join_steps(pipeline), thawed(pipeline[-1])
    if whole is copula:
        return whole
    stage = thawed(pipeline[-2])
    parts = [stage._margins, stage._training, *copula.get_params(deep=False).values()]
    before = copula._cache.get("joined", [[None]])[0]
    if any(map(operator.is_not, parts, before)):
        copula._cache["joined"] = parts, whole
    return copula._cache["joined"][1]


def _not_available(name: str, copula: Any) -> NotAvailableError:
    return NotAvailableError(
        f"The pipeline ends in {type(copula).__name__}, which has no {name}."
    )


def _copula_has(pipeline: Pipeline, name: str) -> None:
    if not hasattr(type(copula := thawed(pipeline.steps[-1][1])), name):
        raise _not_available(name, copula)


def _joined_steps_have(pipeline: Pipeline, name: str) -> None:
    """Check a method that needs the records, which the two steps may not share."""
    _copula_has(pipeline, name)
    try:
        whole = join_steps(pipeline)
    except ValueError:  # unfitted or wrongly built, as the call will say
        return
    getattr(whole, name)


def _forwarded(name: str) -> property:
    def read(pipeline: Pipeline) -> Any:
        whole = _joined_once(pipeline)
        if name not in vars(whole) and not hasattr(type(whole), name):
            raise _not_available(name, whole)
        return getattr(whole, name)

    return property(read, doc=f"The copula's `{name}`.")


class IFMPipeline(StorageMixin, Pipeline):
    """Inference functions for margins: a `SurvivalMargins` step, then a copula.

    It adds what `Pipeline` does not forward, on the original scale of time. Make one
    with `make_ifm_pipeline`.

    Parameters
    ----------
    steps : list of (str, estimator)
        The last two are the margins and the copula.
    transform_input, memory, verbose
        As in `sklearn.pipeline.Pipeline`.

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula, make_ifm_pipeline
    >>> from skcopula.datasets import load_retinopathy
    >>> pipeline = make_ifm_pipeline(ClaytonSurvivalCopula())
    >>> pipeline.fit(load_retinopathy().data).predict_survival([[24, 24]]).round(3)
    array([0.574])
    """

    # In scikit-learn 1.6 a search asks the pipeline, and not its last step, for this.
    __metadata_request__score = {"sample_weight": True}

    theta_ = _forwarded("theta_")
    df_ = _forwarded("df_")
    delta_ = _forwarded("delta_")
    correlation_ = _forwarded("correlation_")
    kendall_tau_ = _forwarded("kendall_tau_")
    spearman_rho_ = _forwarded("spearman_rho_")
    tail_dependence_ = _forwarded("tail_dependence_")
    margins_ = _forwarded("margins_")
    covariance_ = _forwarded("covariance_")
    log_likelihood_ = _forwarded("log_likelihood_")
    aic_ = _forwarded("aic_")
    bic_ = _forwarded("bic_")

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any
    ) -> IFMPipeline:
        """Fit the margins, and then the copula.

        Parameters
        ----------
        X : array-like of shape (n, 2d)
            (time, event) pairs.
        y : ignored
            There for scikit-learn's sake.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, for both steps.
        **params
            As in `sklearn.pipeline.Pipeline.fit`.

        Returns
        -------
        self
            The fitted pipeline.
        """
        if sample_weight is not None and get_config()["enable_metadata_routing"]:
            params["sample_weight"] = sample_weight
        elif sample_weight is not None:
            for name, step in self.steps:
                if isinstance(step, SurvivalMargins) or step is self[-1]:
                    params[f"{name}__sample_weight"] = sample_weight
        return super().fit(X, y, **params)

    def _raw_pairs(self, X: Any) -> Any:
        """X as the margins' step receives it."""
        last = -2 if self[-1]._follows_margins_step else -1
        for _, step in self.steps[:last]:
            X = X if step in (None, "passthrough") else step.transform(X)
        return X

    def sample(
        self,
        n_samples: int = 1,
        *,
        censoring: Any = None,
        random_state: Any = None,
        **options: Any,
    ) -> Array | pd.DataFrame:
        """Draw rows; see the copula's `sample`.

        Parameters
        ----------
        n_samples, censoring, random_state, **options
            They are passed on to that method.
        """
        return join_steps(self).sample(
            n_samples, censoring=censoring, random_state=random_state, **options
        )

    def predict_survival(self, T: Any, **options: Any) -> Array | Prediction:
        """Predict the joint survival; see the copula's `predict_survival`.

        Parameters
        ----------
        T, **options
            They are passed on to that method.
        """
        return _joined_once(self).predict_survival(T, **options)

    @available_if(_copula_has)
    def predict_conditional_survival(
        self, X: Any, member: int | str, times: Any, **options: Any
    ) -> Array | Prediction:
        """Predict one member given its row; see the copula's method of this name.

        Parameters
        ----------
        X, member, times, **options
            They are passed on to that method.
        """
        whole, pairs = _joined_once(self), self._raw_pairs(X)
        return whole.predict_conditional_survival(pairs, member, times, **options)

    @available_if(_copula_has)
    def predict_distribution(
        self, member: Any = None, *, failures: int | None = None, given: Any = None
    ) -> LifetimeDistribution:
        """Predict the distribution of lifetimes; see the copula's method of this name.

        Parameters
        ----------
        member, failures, given
            They are passed on to that method.
        """
        whole = _joined_once(self)
        pairs = self._raw_pairs(given) if is_given(given) else None
        return whole.predict_distribution(member, failures=failures, given=pairs)

    @available_if(_joined_steps_have)
    def predict_cross_ratio(self, times: Any, **options: Any) -> Array | Prediction:
        """Predict the cross-ratio; see the copula's `predict_cross_ratio`.

        Parameters
        ----------
        times, **options
            They are passed on to that method.
        """
        return _joined_once(self).predict_cross_ratio(times, **options)

    @available_if(_copula_has)
    def sample_conditional(
        self, X: Any, random_state: Any = None
    ) -> Array | pd.DataFrame:
        """Complete censored rows; see the copula's `sample_conditional`.

        Parameters
        ----------
        X, random_state
            They are passed on to that method.
        """
        return join_steps(self).sample_conditional(self._raw_pairs(X), random_state)

    @available_if(_joined_steps_have)
    def summary(self, level: float = 0.95, *args: Any, **options: Any) -> pd.DataFrame:
        """Tabulate both stages' estimates; see the copula's `summary`.

        Parameters
        ----------
        level, *args, **options
            They are passed on to that method.
        """
        return _joined_once(self).summary(level, *args, **options)

    @available_if(_joined_steps_have)
    def print_summary(self, *args: Any, **options: Any) -> None:
        """Print both stages' estimates; see the copula's `print_summary`.

        Parameters
        ----------
        *args, **options
            They are passed on to that method.
        """
        _joined_once(self).print_summary(*args, **options)

    def check_assumptions(self) -> pd.DataFrame:
        """Check both stages' assumptions; see the copula's `check_assumptions`."""
        return _joined_once(self).check_assumptions()

    @available_if(_copula_has)
    def remove_data(self) -> IFMPipeline:
        """Drop the records from the margins and the copula; see its `remove_data`."""
        kept = _joined_once(self)._results_to_keep()
        self.set_params(steps=[(name, _changeable(step)) for name, step in self.steps])
        for _, step in self.steps[:-1]:
            if isinstance(thawed(step), SurvivalMargins):
                step.remove_data()
        self[-1]._remove_data(kept)
        return self

    @available_if(_joined_steps_have)
    def predict_interval(
        self, T: Any, *args: Any, **options: Any
    ) -> tuple[Array, Array]:
        """Compute intervals of the survival; see the copula's `predict_interval`.

        Parameters
        ----------
        T, *args, **options
            They are passed on to that method.
        """
        return _joined_once(self).predict_interval(T, *args, **options)

    @available_if(_copula_has)
    def sample_survival_functions(
        self, times: Any, *args: Any, **options: Any
    ) -> Array:
        """Draw whole curves; see `NTRLevyCopula.sample_survival_functions`.

        Parameters
        ----------
        times, *args, **options
            They are passed on to that method.
        """
        return join_steps(self).sample_survival_functions(times, *args, **options)


def make_ifm_pipeline(copula: Any, margins: Any = "weibull") -> IFMPipeline:
    """Chain margins and a copula, as the steps "margins" and "copula".

    Parameters
    ----------
    copula : estimator
        Stage two, such as ``ClaytonSurvivalCopula()``.
    margins : str, lifelines fitter, list or SurvivalMargins, default="weibull"
        Stage one, which may be a fitted one in a ``FrozenEstimator``, or its `fitter`.

    Returns
    -------
    IFMPipeline
        An unfitted pipeline.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcopula import ClaytonSurvivalCopula, make_ifm_pipeline
    >>> from skcopula.datasets import load_retinopathy
    >>> search = GridSearchCV(
    ...     make_ifm_pipeline(ClaytonSurvivalCopula()), {"copula__theta": [0.1, 1, 5]}
    ... )
    >>> search.fit(load_retinopathy().data).best_params_
    {'copula__theta': 1}
    """
    if isinstance(copula, type) or not hasattr(copula, "_with_margins"):
        raise ValueError(
            f"copula={copula!r} cannot follow the margins. Pass an instance such as "
            "ClaytonSurvivalCopula(), and the margins second."
        )
    if not isinstance(thawed(margins), SurvivalMargins):
        weight_type = getattr(copula, "weight_type", "frequency")
        layout = getattr(copula, "layout", "auto")
        margins = SurvivalMargins(margins, weight_type=weight_type, layout=layout)
    return IFMPipeline([("margins", margins), ("copula", copula)])
