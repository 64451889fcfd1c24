"""The estimator for simultaneous failures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._copulas.dependence import Dependence
from ..._data.outcomes import Outcomes
from ..._inference.fit.specification import FitSpecification
from ..._inference.model.joint import JointModel
from ..._margins.collection import Margins
from ..._utils import Array, check_flag
from ...exceptions import NotAvailableError
from ..parametric.wide import BaseSurvivalCopula
from ..shared.docs import with_shared_docs
from .beta_factor import predictor  # noqa: F401 (it registers its class)
from .beta_factor.common import IndependentShocks
from .beta_factor.fit import BetaFactorSpecification, split_margins
from .beta_factor.model import BetaFactorModel
from .common_shock import CommonShockResult, CommonShockSpecification
from .copula import MarshallOlkin
from .exchangeable import ShockSpecification
from .model import ShockModel


@with_shared_docs
class MarshallOlkinCopula(BaseSurvivalCopula):
    """Members that one shock can end together.

    Its likelihood has mass on a line, so neither `score` nor AIC can compare it with
    the other families. `skcopula.metrics.binned_log_score` can.

    Parameters
    ----------
    theta : float, optional
        The common shock's share of each member's hazard, from 0 (independence) to 1.
        None estimates it; a number is held fixed.
    <margins>
    method : {"auto", "ifm", "moments", "mle"}, default="auto"
        "ifm" is the closed form after the margins, and needs tied events. "moments"
        needs none. "mle" fits everything at once. "auto" takes "ifm", or "mle" for
        intervals and entry times; if exact times tie no more than by chance, it takes
        "moments" with a warning.
    symmetric : bool, default=True
        True is the exchangeable copula of two members. False fits, by maximum
        likelihood, a shock of its own for each of any number of members, and one that
        is common to all. Each shock is a margin with a shape of its own, and a list in
        `margins` may end with the common one's. But a named pair without covariates
        has three exponential shocks, or three Weibull shocks of one shape, and a
        `theta_` of 2 lambda3 / (lambda1 + lambda2 + 2 lambda3).

    Attributes
    ----------
    <theta_>
    beta_factor_ : float
        The common shock's share of the members' hazard, which is `theta_` where there
        is one. If the shocks differ in shape or by covariates, it is that of all the
        records together, at the geometric mean of the failure times.
    shock_rates_ : ndarray of shape (3,)
        lambda1, lambda2 and lambda3, where the margins allow them.
    <attributes>

    Examples
    --------
    >>> from skcopula import MarshallOlkinCopula
    >>> from skcopula.datasets import load_elevators
    >>> model = MarshallOlkinCopula(margins="exponential").fit(load_elevators().data)
    >>> round(model.theta_, 4), model.method_
    (0.5217, 'ifm')
    """

    _family = MarshallOlkin()
    _methods = ("auto", "ifm", "moments", "mle")

    def __init__(
        self,
        theta: float | None = None,
        *,
        margins: Any = "auto",
        shared_margins: bool = False,
        method: str = "auto",
        symmetric: bool = True,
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
        self.symmetric = symmetric

    @property
    def _could_share_margins(self) -> bool:
        return bool(self.symmetric) and not self.shared_margins

    def _specification(self, outcomes: Outcomes) -> FitSpecification:
        specification = super()._specification(outcomes)
        if self.symmetric:
            return ShockSpecification(**vars(specification))
        if self._is_plain_pair(outcomes):
            start = replace(specification.start, copula=self._family)
            return CommonShockSpecification(**vars(replace(specification, start=start)))
        n_own = 1 if specification.shared else len(outcomes.names) or 1
        individual, common = split_margins(specification.margins, n_own)
        fields = vars(specification) | {"margins": individual}
        return BetaFactorSpecification(**fields, common=common)

    def _dependence(self, names: tuple[str, ...], max_size: int) -> Dependence:
        if check_flag(self.symmetric, "symmetric"):
            if max_size > 2:
                raise ValueError(
                    "The Marshall-Olkin copula needs exactly 2 members, but got "
                    f"{max_size:,}. Select two members, or fit with symmetric=False, "
                    "which takes any number under one common shock."
                )
            return super()._dependence(names, max_size)
        return Dependence.given(IndependentShocks(), {"theta": self.theta}, max_size)

    def _is_plain_pair(self, outcomes: Outcomes) -> bool:
        """Whether the three shocks have one shape, and nothing else to tell apart."""
        terms = outcomes.covariates, outcomes.cluster_covariates
        return (
            len(outcomes.names) == 2
            and not self.shared_margins
            and self.margins in ("auto", "weibull", "exponential")
            and all(part is None or not len(part) for part in terms)
            and outcomes.stratum is None
            and outcomes.offset is None
        )

    def _ready_model(self, dependence: Dependence, margins: Margins) -> JointModel:
        self._family.check_cluster_size(margins.n_members)
        return ShockModel(replace(dependence, copula=self._family), margins)

    @property
    def shock_rates_(self) -> Array:
        """The rates of the first member's shock, the second's and the common one.

        A shock's cumulative hazard is its rate times t ** shape. Under the symmetric
        copula the common rate is theta times the mean of the two margins' rates.
        """
        margins = self._require("margins", "shock_rates_").model.known_margins
        if isinstance(self._result, CommonShockResult):
            return self._result.shock_rates
        if isinstance(self._model, BetaFactorModel):
            raise NotAvailableError(
                "shock_rates_ needs two members and three shocks of one shape. See "
                "summary() for these shocks, and beta_factor_."
            )
        # The margins must be Weibull with one shape, which their H shows.
        cumulative = log_times = np.array([[0.1, 1.0, 3.0]] * 2)
        if margins.has_density:
            times = [margins.member_inverse(j, cumulative[j]) for j in (0, 1)]
            log_times = np.log(times)
        shapes = np.diff(np.log(cumulative)) / np.diff(log_times)
        if not margins.has_density or np.ptp(shapes) > 1e-8 * shapes.max():
            raise NotAvailableError(
                "shock_rates_ needs exponential margins, or Weibull margins with one "
                "shape. Use margins='exponential', shared_margins=True or "
                "symmetric=False."
            )
        totals = np.exp(-shapes.mean() * log_times[:, 1])
        common = self._model.dependence.values[0] * totals.mean()
        if (totals < common * (1 - 1e-12)).any():
            raise NotAvailableError(
                "The margins are too unequal for shock_rates_: one member's own rate "
                "would be negative. Use symmetric=False."
            )
        return np.append(np.maximum(totals - common, 0.0), common)
