"""Regression of theta on the cluster's covariates x: link(theta) = x'beta.

The score is dl/dbeta = x (dl/dtheta) (dtheta/dlink), and is 0 where x'beta is clipped
to theta's range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._data.outcomes import INTERCEPT
from .._parameters import REAL, Parameters
from .._storage.registry import stored
from .._utils import Array
from .base import Boundary, Params
from .dependence import Dependence

PREFIX = "theta:"
# Where the link puts an end of theta's range at infinity, this is as good as there.
_FAR = 20.0
_UNBOUNDED = 1e7
# A coefficient that has a p-value, and whose exponential has no name.
_EFFECT = REAL._replace(ratio="")


@stored("VaryingDependence", renamed={"width": "max_size"})
@dataclass(frozen=True, eq=False)
class DependenceRegression(Dependence):
    """Theta is linear in the covariates, on the scale of the family's regression link.

    The working parameters are the coefficients of an orthonormal design, and then the
    family's further link-scale parameters. `values` has NaN in theta's place.
    """

    terms: tuple[str, ...] = field(kw_only=True)  # the covariates' names
    basis: Array = field(kw_only=True)  # from the working coefficients to the users'
    working: Array = field(kw_only=True)
    max_size: int = field(kw_only=True)  # in the training data; it sets theta's range
    # So many of the last working coefficients have no finite estimate.
    n_infinite: int = field(default=0, kw_only=True)

    @property
    def coefficients(self) -> Array:
        """The effects of the covariates, in their own units."""
        return self.basis @ self.working

    @property
    def names(self) -> list[str]:
        return [PREFIX + term for term in self.terms] + list(self.copula.links)[1:]

    @property
    def infinite(self) -> list[str]:
        lost = self.basis[:, len(self.terms) - self.n_infinite :].any(axis=1)
        return [PREFIX + self.terms[j] for j in np.flatnonzero(lost)]

    @property
    def typical(self) -> Dependence:
        """A constant theta inside its range, beside the further parameters."""
        theta = float(self.copula.links["theta"].value(0.5))
        return Dependence(self.copula, (theta, *self.values[1:]), self.fixed)

    @property
    def params(self) -> Array:
        return np.append(self.working, self.typical.params[1:])

    def with_params(self, params: Array) -> DependenceRegression:
        working, further = np.split(np.array(params, dtype=float), [len(self.terms)])
        moved = self.typical.with_params(np.append(0.5, further))
        return replace(self, working=working, values=(np.nan, *moved.values[1:]))

    def bounds(self, max_size: int) -> Array:
        unbounded = np.tile([-_UNBOUNDED, _UNBOUNDED], (len(self.terms), 1))
        return np.vstack([unbounded, self.copula.bounds(max_size)[1:]])

    @property
    def predictor_bounds(self) -> Array:
        """The ends of theta's range, on the scale of the regression link."""
        thetas = self.copula.links["theta"].value(self.copula.bounds(self.max_size)[0])
        with np.errstate(divide="ignore"):
            ends = self.copula.regression_link.linked(thetas)
        return np.sort(np.nan_to_num(ends, posinf=_FAR, neginf=-_FAR))

    def theta_at(self, predictor: Array) -> Array:
        """Theta at values of the linear predictor."""
        inside = np.clip(predictor, *self.predictor_bounds)
        return self.copula.regression_link.value(inside)

    def slope_at(self, predictor: Array) -> Array:
        """The derivative of `theta_at`."""
        inside = np.clip(predictor, *self.predictor_bounds)
        return self.copula.regression_link.slope(inside) * (inside == predictor)

    def at(self, covariates: Array | None) -> Params:
        if covariates is None:
            raise ValueError(
                "This needs one theta for all clusters, and this model's depends on "
                "covariates. Fit it without them, or to each group of clusters apart."
            )
        return (self.theta_at(self.coefficients @ covariates), *self.values[1:])

    def pull_back(
        self, d_params: Sequence[Array], covariates: Array | None
    ) -> list[Array]:
        assert covariates is not None
        d_predictor = d_params[0] * self.slope_at(self.coefficients @ covariates)
        further = self.typical.pull_back(d_params, None)[1:]
        return [*(self.basis.T @ covariates * d_predictor), *further]

    def parameters(self, max_size: int) -> Parameters:
        further = self.typical.parameters(max_size)
        # Without an intercept, a coefficient is one category's theta and no effect.
        effect = _EFFECT if INTERCEPT in self.terms else REAL
        links = [REAL if term == INTERCEPT else effect for term in self.terms]
        links += further.links[1:]
        linked = np.append(self.coefficients, further.linked[1:])
        jacobian = block_diag(self.basis, further.jacobian[1:, 1:])
        return Parameters(self.names, links, linked, jacobian, self.fixed)

    @property
    def reported(self) -> tuple[float, ...]:
        return (*self.coefficients.tolist(), *self.values[1:])

    def attributes(self) -> dict[str, Any]:
        further = zip(list(self.copula.links)[1:], self.values[1:], strict=True)
        return {f"{name}_": float(value) for name, value in further}

    def derived(self) -> dict[str, float]:
        return {}

    def boundaries(self, max_size: int) -> dict[str, Boundary]:
        # The family's advice may quote a theta, and there is none to quote here.
        boundaries = self.typical.boundaries(max_size).items()
        return {
            name: boundary._replace(advice=f". Fix {name} there, for the same fit.")
            for name, boundary in boundaries
        }

    def interior(self, max_size: int) -> Array:
        finite = np.arange(len(self.terms)) < len(self.terms) - self.n_infinite
        return np.append(finite, self.typical.interior(max_size)[1:])
