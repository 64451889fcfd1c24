"""What a copula family supplies, and what follows from that alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._data.hazards import Hazards
from .._parameters import Link
from .._utils import Array, chunks
from .bivariate_fast_path import PairFormulas
from .interval_censoring import Rectangles
from .likelihood_terms import Params, Route, Terms, independent_terms, take_params
from .numerics.log_scale import unit_square_rule

# Formulas divide by the distance from independence, so derivatives are taken no
# closer to it than this.
_NEAREST_LINK_VALUE = 1e-9
_BISECTIONS = 58
# Kendall's tau is about 1 - 1e-6 at this strength. Beyond it, data cannot be told from
# perfect dependence.
MAX_LINK_SCALE = 14.0


class TailDependence(NamedTuple):
    """Tail dependence of the copula C in S = C(S1, S2).

    Attributes
    ----------
    lower : float
        Of small survival probabilities, so of long lives.
    upper : float
        Of early failures.

    Examples
    --------
    >>> from scipy.stats import expon
    >>> from skcopula import ClaytonSurvivalCopula
    >>> ClaytonSurvivalCopula.from_params(1.0, [expon()] * 2).tail_dependence_
    TailDependence(lower=0.5, upper=0.0)
    """

    lower: float
    upper: float


class Boundary(NamedTuple):
    """An end of a parameter's range, at which an estimate lies."""

    meaning: str  # what the model is there
    advice: str  # the rest of the warning
    attained: bool = True  # False where the likelihood goes on rising


INDEPENDENCE, PERFECT = "independence", "perfect dependence"


def perfect_boundary(name: str, value: float) -> Boundary:
    """The edge of a parameter that has run on towards perfect dependence."""
    return Boundary(
        PERFECT,
        f". The search stopped at {name}={value:g}, which is no finite estimate. Check "
        f"that no member's columns copy another's; with few events, fix {name} or "
        "gather more data.",
        attained=False,
    )


class Copula(ABC):
    """A family of copulas. Instances hold options, and no fitted state.

    Searches and intervals work on each parameter's *strength*: its value on the scale
    of its link, which is 0 at the simplest model and roughly stabilises the variance.
    The first parameter is theta, whose strength grows with Kendall's tau.
    """

    name: str
    links: dict[str, Link]
    ranges: dict[str, str]  # in words, for errors
    # The scale on which covariates act on theta.
    regression_link: Link
    max_members: float = math.inf
    # Whether an event at a cumulative hazard of exactly 0 has no density.
    singular_at_origin = False
    # Whether log-likelihoods are ordinary densities, comparable between families.
    # Others also get the log hazards in their blocks.
    continuous = True
    # The family of theta alone that this one is where its other strengths are 0.
    simplest: Copula | None = None
    # The parameters whose Wald limits need a check against the likelihood.
    skewed: tuple[str, ...] = ()

    @abstractmethod
    def admits(self, name: str, value: float) -> bool:
        """Whether a parameter's value is in range for two members."""

    @abstractmethod
    def _terms(self, params: Params, rows: Hazards) -> Terms:
        """The likelihood of exact and right-censored members, off independence."""

    @abstractmethod
    def _sample(
        self, params: Params, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        """Draw (d, n) cumulative hazards, off independence."""

    @abstractmethod
    def kendall_tau(self, params: Params) -> float:
        """Kendall's tau of any two members."""

    def tail_dependence(self, params: Params) -> TailDependence:
        """The coefficients of tail dependence of any two members."""
        return TailDependence(0.0, 0.0)

    def spearman_rho(self, params: Params) -> float:
        """Spearman's rho of any two members."""
        if self.is_independent(params):
            return 0.0
        nodes, weight = unit_square_rule(antidiagonal=self.kendall_tau(params) < 0)
        survival = np.exp(self.log_survival(params, nodes))
        return float(12 * survival @ weight - 3)

    def derived(self, params: Params) -> dict[str, float]:
        """The rank correlations that a summary lists after the parameters."""
        return {"kendall_tau": self.kendall_tau(params)}

    def attributes(self, params: Params) -> dict[str, Any]:
        """The fitted attributes of an estimator."""
        pairs = zip(self.links, params, strict=True)
        return {f"{name}_": float(value) for name, value in pairs}

    def params_at(self, link_values: Any) -> Params:
        """The parameters at their strengths."""
        pairs = zip(self.links.values(), link_values, strict=True)
        return tuple(float(link.value(link_value)) for link, link_value in pairs)

    def link_values(self, params: Params) -> list[Any]:
        """The inverse of `params_at`."""
        pairs = zip(self.links.values(), params, strict=True)
        return [link.linked(value) for link, value in pairs]

    def is_independent(self, params: Params, within: float = 1e-100) -> Any:
        """Whether every strength is as good as 0: one flag, or one per cluster."""
        return sum(abs(link_value) for link_value in self.link_values(params)) < within

    def bounds(self, width: int) -> Array:
        """The (k, 2) ranges of strengths that searches cover, for so many members."""
        ends = np.reshape(
            [(link.low, link.high) for link in self.links.values()], (-1, 2)
        )
        return ends if width <= 2 else np.maximum(ends, 0.0)

    def boundary(self, name: str, params: Params, width: int) -> Boundary | None:
        """Describe an estimate that lies at an end of its range."""
        position = list(self.links).index(name)
        value, link_value = params[position], self.link_values(params)[position]
        low, high = self.bounds(width)[position]
        if link_value == low == 0:
            return Boundary(
                INDEPENDENCE,
                f" ({name}={value:g}): it finds no positive dependence in these data. "
                "Try FrankCopula or PlackettCopula, which allow negative dependence "
                "between two members, or IndependenceCopula.",
            )
        return (
            perfect_boundary(name, value) if abs(link_value) >= 0.999 * high else None
        )

    def check_cluster_size(self, width: int) -> None:
        """Refuse a number of members that the family cannot join."""
        if 2 <= width <= self.max_members:
            return
        needed, remedy = "at least 2", "Pass records that share clusters."
        if width > 2:
            pairs_only = self.max_members == 2
            needed = "exactly 2" if pairs_only else f"at most {self.max_members:,}"
            remedy = (
                f"Select {'two' if pairs_only else 'fewer'} members, or use "
                "ClaytonSurvivalCopula, which takes any number."
            )
        raise ValueError(
            f"The {self.name} copula needs {needed} members, but got {width:,}. "
            + remedy
        )

    def check(self, name: str, value: Any, width: int) -> float:
        """Validate a value that a user has given."""
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (number and math.isfinite(value) and self.admits(name, float(value))):
            raise ValueError(
                f"{name}={value!r} is out of range: the {self.name} copula needs "
                f"{self.ranges[name]}. {self._remedy(value if number else None)}"
            )
        if width > 2 and self.links[name].linked(float(value)) < 0:
            raise ValueError(
                f"{name}={value!r} means negative dependence, which the {self.name} "
                f"copula has for 2 members only, not {width}. Use a positive {name}."
            )
        return float(value)

    def _remedy(self, value: float | None) -> str:
        return "Pass such a number, or None to estimate it."

    def _apart(self, params: Params, link_value: float) -> Params:
        """The parameters, with theta no nearer to independence than a strength."""
        near = self.is_independent(params, link_value)
        if not np.any(near):
            return params
        nearest = self.params_at([link_value] * len(params))[0]
        theta = np.where(near, nearest, params[0]) if np.ndim(near) else nearest
        return (theta, *params[1:])

    def _at_any_link_value(self, route: Route, params: Params, rows: Hazards) -> Terms:
        """Extend a route that divides by the distance from independence."""
        apart = self._apart(params, _NEAREST_LINK_VALUE)
        terms = route(apart, rows)
        if apart is params:
            return terms
        independent = self.is_independent(params)
        value = terms.value
        if np.any(~independent & (apart[0] != params[0])):
            theta: Any = np.where(independent, apart[0], params[0])
            value = route((theta[()], *params[1:]), rows).value
        exact = independent_terms(params, rows).value
        return terms._replace(value=np.where(independent, exact, value))

    def point_terms(self, params: Params, rows: Hazards) -> Terms:
        """The likelihood of exact and right-censored members, at any parameters."""
        return self._at_any_link_value(self._terms, params, rows)

    def _value(self, params: Params, rows: Hazards) -> Array:
        """The value of `point_terms` alone."""
        if np.all(self.is_independent(params)):
            return -rows.cumulative.sum(axis=0)
        return self.point_terms(params, rows).value

    def _interval_terms(self, params: Params, rows: Hazards) -> Terms:
        """The likelihood of a block that has widths, at any parameters.

        A family of more than two members overrides this, and passes `Rectangles` a stable
        route whose cost is linear in the members.
        """
        return Rectangles(self.point_terms)(params, rows)

    def terms(self, params: Params, rows: Hazards) -> Terms:
        """The likelihood of a block and its derivatives, given entry into the study."""
        route = self.point_terms if rows.increment is None else self._interval_terms
        terms = route(params, rows)
        if rows.entry is None:
            return terms
        entered = self.point_terms(params, rows.at_entry())
        return Terms(
            terms.value - entered.value,
            list(np.subtract(terms.d_params, entered.d_params)),
            terms.gradient._replace(entry=-entered.gradient.cumulative),
        )

    def pair_formulas(self, rows: Hazards) -> PairFormulas | None:
        """An optional fast path to `terms`, for a search among right-censored pairs."""
        return None

    def log_likelihood(self, params: Params, rows: Hazards) -> Array:
        """The value of `terms` alone."""
        if rows.increment is None and rows.entry is None:
            return self._value(params, rows)
        return self.terms(params, rows).value

    def log_survival(
        self, params: Params, cumulative: Array, subcluster: Array | None = None
    ) -> Array:
        """The log joint survival at (d, n) cumulative hazards, which may be inf."""
        never = cumulative > 1e100
        rows = Hazards.censored(np.where(never, 0, cumulative), subcluster)
        value = np.empty(cumulative.shape[1])
        for part in chunks(len(value), len(cumulative)):
            value[part] = self._value(take_params(params, part), rows.take(part))
        return np.where(never.any(axis=0), -np.inf, np.minimum(value, 0.0))

    def sample(
        self,
        params: Params,
        shape: tuple[int, int],
        rng: np.random.Generator,
        subcluster: Array | None = None,
    ) -> Array:
        """Draw a (d, n) block of cumulative hazards at failure."""
        if np.all(self.is_independent(params, 1e-15)):
            return rng.standard_exponential(shape)
        return self._sample(self._apart(params, 1e-15), shape, rng)

    def conditional_log_survival(
        self, params: Params, rows: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        """The log survival of t censored members, each given all its cluster shows.

        `places` are their rows and columns in the block. `later` is (k, t): cumulative
        hazards from each one's own up to, but short of, any upper end.
        """
        rows = rows._replace(entry=None)
        now = self.log_likelihood(params, rows)
        member, cluster = (np.tile(place, len(later)) for place in places)
        reached = later.ravel()
        result = np.empty(len(reached))
        for part in chunks(len(reached), len(rows.cumulative)):
            trial = rows.take(cluster[part])
            moved = member[part], np.arange(len(member[part]))
            if trial.increment is not None:
                trial.increment[moved] -= reached[part] - trial.cumulative[moved]
            trial.cumulative[moved] = reached[part]
            then = self.log_likelihood(take_params(params, cluster[part]), trial)
            result[part] = then - now[cluster[part]]
        return result.reshape(later.shape)

    def conditional_quantile(
        self, params: Params, rows: Hazards, member: int, log_survival: Array
    ) -> Array:
        """Where a censored member's log survival, given its cluster, is so low."""
        start, rows = rows.cumulative[member], rows._replace(entry=None)
        trial = rows.take(np.arange(len(start)))
        target = self.log_likelihood(params, rows) + log_survival
        room = rows.cumulative.sum(axis=0) + 1000
        if rows.increment is not None:
            room = np.minimum(room, rows.increment[member])
        # Bisect on the log of the further cumulative hazard that the member needs.
        low, high = np.minimum(np.log(room), 0.0) - 60, np.log(room)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            trial.cumulative[member] = start + np.exp(middle)
            if rows.increment is not None and trial.increment is not None:
                left = rows.increment[member] - np.exp(middle)
                trial.increment[member] = np.maximum(left, 1e-16 * room)
            alive = self.log_likelihood(params, trial) > target
            low, high = np.where(alive, middle, low), np.where(alive, high, middle)
        return start + np.exp(high)
