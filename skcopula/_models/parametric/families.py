"""One thin estimator per continuous family."""

from __future__ import annotations

from typing import Any

from ..._copulas.archimedean.ali_mikhail_haq import AliMikhailHaq
from ..._copulas.archimedean.bb1 import BB1
from ..._copulas.archimedean.clayton import Clayton
from ..._copulas.archimedean.frank import Frank
from ..._copulas.archimedean.gumbel_hougaard import GumbelHougaard
from ..._copulas.archimedean.joe import Joe
from ..._copulas.independence import Independence
from ..._copulas.plackett import Plackett
from ..shared.docs import with_shared_docs
from .wide import BaseSurvivalCopula


class RotatableCopula(BaseSurvivalCopula):
    """An estimator whose family ties one tail, and may be rotated to tie another."""

    def __init__(
        self,
        theta: float | None = None,
        *,
        rotation: int = 0,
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
        self.rotation = rotation


@with_shared_docs
class ClaytonSurvivalCopula(RotatableCopula):
    """The Clayton copula of survival functions, for any number of members.

    It is the marginal form of a shared gamma frailty. One member's failure multiplies
    the others' hazards by 1 + theta, and late failures are the most dependent.

    Parameters
    ----------
    theta : float, optional
        At least 0, which is independence. Kendall's tau is theta / (theta + 2).
        None estimates it; a number is held fixed.
    <margins>
    <method>
    <rotation>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import ClaytonSurvivalCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = ClaytonSurvivalCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 4)
    0.8973
    """

    _family = Clayton()


@with_shared_docs
class PlackettCopula(BaseSurvivalCopula):
    """The Plackett copula, for two members with either sign of dependence.

    The odds ratio of the two members' survival is the same at every pair of times.

    Parameters
    ----------
    theta : float, optional
        That odds ratio: above 0, where 1 is independence and less is negative.
        None estimates it; a number is held fixed.
    <margins>
    <method>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import PlackettCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = PlackettCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 4)
    3.0494
    """

    _family = Plackett()


@with_shared_docs
class GumbelHougaardCopula(RotatableCopula):
    """The Gumbel-Hougaard copula, for any number of members.

    It is the marginal form of a shared positive stable frailty. Early failures are
    the most dependent.

    Parameters
    ----------
    theta : float, optional
        Hougaard's parameter in (0, 1], the inverse of Gumbel's; tau is 1 - theta.
        None estimates it; a number is held fixed.
    <margins>
    <method>
    <rotation>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import GumbelHougaardCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = GumbelHougaardCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 4)
    0.801
    """

    _family = GumbelHougaard()


@with_shared_docs
class FrankCopula(BaseSurvivalCopula):
    """The Frank copula, for any number of members.

    Early and late failures are equally dependent, and neither tail stands out.

    Parameters
    ----------
    theta : float, optional
        0 is independence. It may be negative if there are two members.
        None estimates it; a number is held fixed.
    <margins>
    <method>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import FrankCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = FrankCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 4)
    2.2546
    """

    _family = Frank()


@with_shared_docs
class JoeCopula(RotatableCopula):
    """The Joe copula, for any number of members.

    Its dependence lies in the early failures even more than Gumbel-Hougaard's.

    Parameters
    ----------
    theta : float, optional
        At least 1, which is independence.
        None estimates it; a number is held fixed.
    <margins>
    <method>
    <rotation>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import JoeCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = JoeCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 4)
    1.3288
    """

    _family = Joe()


@with_shared_docs
class BB1Copula(BaseSurvivalCopula):
    """The BB1 copula, for any number of members.

    It ties long lives as Clayton's does, and early failures as Gumbel-Hougaard's
    does, and holds both as special cases. Kendall's tau is
    1 - 2 / (delta (theta + 2)).

    Parameters
    ----------
    theta : float, optional
        At least 0, which is the Gumbel-Hougaard copula with the parameter 1 / delta.
        None estimates it; a number is held fixed.
    delta : float, optional
        At least 1, which is the Clayton copula.
        None estimates it; a number is held fixed.
    <margins>
    <method>

    Attributes
    ----------
    theta_, delta_ : float
        The copula's parameters.
    <attributes>

    Examples
    --------
    >>> from skcopula import BB1Copula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = BB1Copula().fit(load_retinopathy().data)
    >>> round(model.theta_, 2), round(model.delta_, 2)
    (0.43, 1.14)
    """

    _family = BB1()

    def __init__(
        self,
        theta: float | None = None,
        delta: float | None = None,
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
        self.delta = delta


@with_shared_docs
class AliMikhailHaqCopula(BaseSurvivalCopula):
    """The Ali-Mikhail-Haq copula, for two members that are weakly dependent.

    Its Kendall's tau runs from -0.18 to 1/3. On data beyond that range, the estimate
    is -1 or 1, with a `BoundaryWarning`.

    Parameters
    ----------
    theta : float, optional
        From -1 to 1, where 0 is independence.
        None estimates it; a number is held fixed.
    <margins>
    <method>

    Attributes
    ----------
    <theta_>
    <attributes>

    Examples
    --------
    >>> from skcopula import AliMikhailHaqCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> model = AliMikhailHaqCopula().fit(load_retinopathy().data)
    >>> round(model.theta_, 2)
    0.9
    """

    _family = AliMikhailHaq()


@with_shared_docs
class IndependenceCopula(BaseSurvivalCopula):
    """Independent members: the baseline to compare the other families with.

    With ``method="ifm"`` its standard errors are still cluster-robust.

    Parameters
    ----------
    <margins>
    <method>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> from skcopula import IndependenceCopula
    >>> from skcopula.datasets import load_retinopathy
    >>> round(IndependenceCopula().fit(load_retinopathy().data).log_likelihood_, 2)
    -836.33
    """

    _family = Independence()

    def __init__(
        self,
        *,
        margins: Any = "auto",
        shared_margins: bool = False,
        method: str = "auto",
        weight_type: str = "frequency",
        layout: Any = "auto",
        terminal: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.margins = margins
        self.shared_margins = shared_margins
        self.method = method
        self.weight_type = weight_type
        self.layout = layout
        self.terminal = terminal
        self.n_jobs = n_jobs

    @classmethod
    def from_params(
        cls, theta: Any = None, margins: Any = None, **params: Any
    ) -> IndependenceCopula:
        """Make a model that is ready for use, without data.

        Parameters
        ----------
        theta : None
            There is none. The margins may also be passed first.
        margins : list
            One frozen scipy distribution or fitted lifelines fitter per member.
        **params
            Options, as the constructor takes them.

        Returns
        -------
        IndependenceCopula
            It can score, predict and sample.
        """
        if margins is None:
            theta, margins = None, theta
        return super().from_params(theta, margins, **params)
