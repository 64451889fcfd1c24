"""What all estimators share: how they are stored, listed and displayed."""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from ..._margins.lifelines_adapter.params import is_fitter, options_of, with_options
from ..._margins.lifelines_adapter.patches import unpatched
from ..._margins.lifelines_adapter.remove_data import without_records
from ..._storage.registry import defaults_of
from ..._storage.state import is_ours, read_state, replace_parts, write_state

_Stored = TypeVar("_Stored", bound="StorageMixin")
_Estimator = TypeVar("_Estimator", bound="SurvivalEstimator")
_Value = TypeVar("_Value")

_displaying = ContextVar("displaying", default=False)


class Cache(ChainMap[str, Any]):
    """Results that were computed on use, and then those that `remove_data` kept."""

    def get_or_compute(self, name: str, compute: Callable[[], _Value]) -> _Value:
        """Look a result up, computing it the first time."""
        if name not in self:
            self[name] = compute()
        return self[name]


class StorageMixin:
    """Pickle through `_storage`. No pickle holds the `_cache`; no display fills it."""

    def _lasting_state(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "_cache" in state:  # it holds other libraries' objects
            state["_cache"] = {}
        return state

    def __getstate__(self) -> dict[str, Any]:
        # A fitter among the parameters may come from another model's `margins_`.
        return write_state(
            self._lasting_state(),
            lambda item: unpatched(item) if is_fitter(item) else item,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arguments that are newer than the pickle take their defaults.
        our_class = next(kind for kind in type(self).__mro__ if is_ours(kind))
        self.__dict__.update(defaults_of(our_class) | read_state(state))

    def __copy__(self: _Stored) -> _Stored:
        twin = object.__new__(type(self))
        twin.__dict__.update(self._lasting_state())
        return twin

    def __dir__(self) -> list[str]:
        # scikit-learn's own reads every attribute, which computes the lazy ones.
        def listed(name: str) -> bool:
            if not isinstance(getattr(type(self), name, None), property):
                return hasattr(self, name)
            return not _displaying.get()

        return list(filter(listed, object.__dir__(self)))

    def _get_fitted_attr_html(self, *args: Any, **options: Any) -> Any:
        # A notebook's display reads all that dir() lists, so it is shown no property.
        token = _displaying.set(True)
        try:
            return super()._get_fitted_attr_html(*args, **options)  # type: ignore[misc]
        finally:
            _displaying.reset(token)


class SurvivalEstimator(StorageMixin, BaseEstimator):
    """The base of our estimators. Results are cached, so each fit must `_reset`."""

    _cache: dict[str, Any]
    # The lazy results that `remove_data` computed while it could. Pickles hold these.
    _kept: dict[str, Any] | None = None
    # Under metadata routing, weights reach every step unless a user turns that off.
    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__score = {"sample_weight": True}

    def _reset(self) -> None:
        self._cache = {}
        self.__dict__.pop("_kept", None)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add those of the estimators and lifelines fitters among them.
        """
        params = super().get_params(deep)
        for name, value in list(params.items()) if deep else ():
            if "__" not in name and is_fitter(value):
                params |= {f"{name}__{key}": v for key, v in options_of(value).items()}
        return params

    def set_params(self, **params: Any) -> Any:
        """Set parameters.

        Parameters
        ----------
        **params
            Their new values. A name such as ``margins__penalizer`` reaches a fitter's.
        """
        for name, value in super().get_params(False).items():
            value, prefix = params.get(name, value), f"{name}__"
            keys = [key for key in params if key.startswith(prefix)]
            if keys and not hasattr(value, "set_params"):
                options = {key.removeprefix(prefix): params.pop(key) for key in keys}
                params[name] = with_options(value, options)
        return super().set_params(**params)

    @property
    def _results(self) -> Cache:
        """The lazy results of a fitted estimator."""
        if "_cache" not in vars(self):
            check_is_fitted(self)
        return Cache(self._cache, self._kept or {})

    def _results_to_keep(self) -> dict[str, Any]:
        """Compute, by their names in the cache, the lazy results that need data."""
        raise NotImplementedError

    def _drop_records(self) -> None:
        """Drop the estimator's references to the training records."""
        raise NotImplementedError

    def _remove_data(self, kept: dict[str, Any]) -> None:
        if "_cache" in vars(self):
            self._drop_records()
            self._kept = kept
        # Fitters hold records too, and so may an estimator that is a parameter.
        self.__dict__.update(replace_parts(self._lasting_state(), _without_data))

    def remove_data(self: _Estimator) -> _Estimator:
        """Drop the records that the model was fitted to, so that it can be shared.

        Estimates, standard errors and predictions stay. What needs the records, such as
        a profile likelihood, raises an error from then on. Kaplan-Meier and Cox margins
        keep their steps, which lie at the event times, and the end of follow-up. The
        confidence intervals of their predictions need the records.

        Returns
        -------
        self
            The estimator, changed in place.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data).remove_data()
        >>> model.summary().loc["theta"].round(2).tolist()
        [0.9, 0.33, 0.35, 1.67]
        """
        check_is_fitted(self)
        self._remove_data(self._results_to_keep())
        return self


def as_regressor(tags: Tags) -> Tags:
    """Tag an estimator whose `predict` gives times, as `sklearn.inspection` requires.

    scikit-learn's `RegressorMixin` would also bring R², which censoring rules out.
    """
    tags.estimator_type = "regressor"
    tags.regressor_tags = RegressorTags(poor_score=True)
    return tags


def _without_data(item: Any) -> Any:
    """Replace what holds records by a copy that does not, as the user may own it."""
    if isinstance(item, SurvivalEstimator):
        item = copy.copy(item)
        item._remove_data({})
    return without_records(item) if is_fitter(item) else item
