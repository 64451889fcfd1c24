"""The Gaussian and Student estimators."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._combinations import Choice, require_sound
from ..._copulas.dependence import Dependence
from ..._copulas.elliptical.gaussian import Gaussian, PositiveGaussian
from ..._copulas.elliptical.gaussian_nested import NestedGaussian
from ..._copulas.elliptical.gaussian_unstructured import UnstructuredGaussian, is_valid
from ..._copulas.elliptical.student import Student
from ..._data.outcomes import Outcomes
from ..._inference.fit.specification import FitSpecification
from ..shared.docs import with_shared_docs
from .pairwise import PairwiseSpecification
from .wide import BaseSurvivalCopula

_STRUCTURES = ("exchangeable", "unstructured")


def _correlations(theta: Any, max_size: int) -> tuple[float, ...]:
    """Validate a correlation matrix, and list the elements above its diagonal."""
    try:
        matrix = np.array(theta, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if not (
        matrix.shape == (max_size, max_size)
        and np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.T, 0, 1e-12)
        and np.allclose(matrix.diagonal(), 1, 0, 1e-12)
        and is_valid(matrix)
    ):
        raise ValueError(
            f"With structure='unstructured', theta must be a {max_size} by {max_size} "
            "correlation matrix: symmetric, positive definite, and with ones on its "
            "diagonal. Pass such a matrix, or None to estimate it."
        )
    return tuple(matrix[np.triu_indices(max_size, 1)].tolist())


@with_shared_docs
class GaussianCopula(BaseSurvivalCopula):
    """The Gaussian copula: the members' normal scores are jointly normal.

    It ties early and late failures alike, and neither in the extreme. For members in
    subclusters, pass it to `ClusteredSurvivalModel` with ``subcluster=``.

    Parameters
    ----------
    theta : float or array-like of shape (d, d), optional
        The correlation, which is negative for two members only; or the matrix, if it
        is unstructured. None estimates it; a value is held fixed.
    structure : {"exchangeable", "unstructured"}, default="exchangeable"
        One correlation for any number of members, or one of either sign for each pair
        of up to 10. More than two unstructured members are fitted in two stages only.
    <margins>
    <method>

    Attributes
    ----------
    theta_ : float or ndarray of shape (d, d)
        The correlation, or the matrix.
    correlation_ : ndarray of shape (d, d)
        The matrix, if it is unstructured. `kendall_tau_` and `spearman_rho_` are then
        matrices too.
    <attributes>

    Examples
    --------
    >>> from skcopula import GaussianCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = GaussianCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 2)
    0.36
    """

    _family = Gaussian()

    def __init__(
        self,
        theta: Any = None,
        structure: str = "exchangeable",
        *,
        margins: Any = "auto",
        shared_margins: bool = False,
        method: str = "auto",
        weight_type: str = "frequency",
        layout: Any = "auto",
        terminal: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            theta,
            margins=margins,
            shared_margins=shared_margins,
            method=method,
            weight_type=weight_type,
            layout=layout,
            terminal=terminal,
            n_jobs=n_jobs,
        )
        self.structure = structure

    @property
    def _is_unstructured(self) -> bool:
        if not isinstance(self.structure, str) or self.structure not in _STRUCTURES:
            raise ValueError(
                f"structure={self.structure!r} is not known. Use one of "
                f"{[*_STRUCTURES]}; for nested members, pass subcluster= to "
                "ClusteredSurvivalModel."
            )
        return self.structure == "unstructured"

    def _dependence(self, names: tuple[str, ...], max_size: int) -> Dependence:
        if not self._is_unstructured:
            family = PositiveGaussian() if max_size > 2 else self._family
            return Dependence.given(family, {"theta": self.theta}, max_size)
        if not names:
            raise ValueError(
                "structure='unstructured' needs to know which member each record is. "
                "Pass member=, or use structure='exchangeable'."
            )
        copula = UnstructuredGaussian(names)
        copula.check_cluster_size(max_size)
        if self.theta is None:
            return Dependence.given(copula, {}, max_size)
        values = _correlations(self.theta, max_size)
        return Dependence(copula, values, frozenset(copula.links))

    def _specification(self, outcomes: Outcomes) -> FitSpecification:
        specification = super()._specification(outcomes)
        if self._is_unstructured and outcomes.max_size > 2:
            return PairwiseSpecification(**vars(specification))
        return specification

    def _for_subclusters(self) -> BaseSurvivalCopula:
        if self._is_unstructured:
            require_sound(Choice.SUBCLUSTERS | Choice.UNSTRUCTURED)
        options = self.get_params(deep=False)
        del options["structure"]
        return _Nested(**options)


class _Nested(BaseSurvivalCopula):
    """What `GaussianCopula` stands for beside subclusters."""

    _family = NestedGaussian()

    def _specification(self, outcomes: Outcomes) -> FitSpecification:
        kept = outcomes.keep(outcomes.informative)
        n_subclusters = np.unique([kept.cluster, kept.subcluster], axis=1).shape[1]
        if n_subclusters == len(kept.time):
            raise ValueError(
                "No subcluster has two records, so the correlation inside one cannot "
                "be estimated. Name the column of the units between the record and the "
                "cluster, or leave subcluster out."
            )
        if n_subclusters == kept.n_clusters and self.theta is None:
            raise ValueError(
                "No cluster has two subclusters, so the correlation between them "
                "cannot be estimated. Pass the larger unit as cluster and the smaller "
                "as subcluster, or leave subcluster out."
            )
        return super()._specification(outcomes)


@with_shared_docs
class StudentCopula(BaseSurvivalCopula):
    """Student's copula, for two members with either sign of dependence.

    It is the Gaussian copula with heavier tails: the earliest failures are tied, and
    so are the latest, the more so the fewer the degrees of freedom.

    Parameters
    ----------
    theta : float, optional
        The correlation, between -1 and 1. Kendall's tau is 2 asin(theta) / pi.
        None estimates it; a number is held fixed.
    df : float, optional
        The degrees of freedom, from 0.1 to infinity, which is the Gaussian copula.
        None estimates them; a number is held fixed.
    <margins>
    <method>

    Attributes
    ----------
    theta_, df_ : float
        The copula's parameters. `df_` is infinite, with a `BoundaryWarning`, where the
        Gaussian copula fits best.
    <attributes>

    Examples
    --------
    >>> from skcopula import StudentCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = StudentCopula(df=4).fit(load_retinopathy().data)
    >>> round(model.theta_, 2)
    0.36
    """

    _family = Student()

    def __init__(
        self,
        theta: float | None = None,
        df: float | None = None,
        *,
        margins: Any = "auto",
        shared_margins: bool = False,
        method: str = "auto",
        weight_type: str = "frequency",
        layout: Any = "auto",
        terminal: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            theta,
            margins=margins,
            shared_margins=shared_margins,
            method=method,
            weight_type=weight_type,
            layout=layout,
            terminal=terminal,
            n_jobs=n_jobs,
        )
        self.df = df
