"""The base of all families, with their left truncation and conditional predictions.

A family gives l and its derivatives for exact and right-censored members (the notation
is in `__init__.py`). From that, `Copula.terms` builds interval censoring and left
truncation. Source: Joe (2014), Dependence Modeling with Copulas.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._combinations import CopulaCan
from .._data.hazards import HazardGradient, Hazards
from .._numerics.bisection import bisect
from .._parameters import Link
from .._utils import Array, chunks
from .bivariate_fast_path import PairFormulas
from .failure_count import Count, independent_tail, rectangle_tail
from .interval_censoring import Rectangles
from .likelihood_terms import (
    Params,
    Route,
    Shape,
    Terms,
    has_upper_end,
    independent_terms,
    take_params,
)
from .numerics.log_scale import unit_square_rule

# Formulas divide by the distance from independence, so derivatives are taken no
# closer to it than this.
_NEAREST_LINK_VALUE = 1e-9
_BISECTIONS = 58
# In clusters up to this size, each conditional survival is one more likelihood. In
# larger ones, a family may share the posterior of its frailty or factor among members.
FEW_MEMBERS = 8
# A chance within this of 1 is found from its complement, which keeps its digits.
_NEARLY_CERTAIN = 1e-5
# Kendall's tau is about 1 - 1e-6 at this link-scale parameter. Beyond it, data cannot
# be told from perfect dependence.
MAX_LINK_SCALE = 14.0
# The logit link, on which covariates act where theta lies between 0 and 1.
PROBABILITY = Link(expit, logit, lambda at: expit(at) * expit(-at), scale="logit({})")
# That of a positive stable frailty's index, which is 1 at independence.
INDEX_LINK = Link(
    lambda x: np.exp(-x), lambda y: -np.log(y), lambda x: -np.exp(-x)
).within(0.0, MAX_LINK_SCALE)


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
    """The boundary of an estimate that diverges towards perfect dependence."""
    return Boundary(
        PERFECT,
        f". The search stopped at {name}={value:g}, which is no finite estimate. Check "
        f"that no member's columns copy another's; with few events, fix {name} or "
        "gather more data.",
        attained=False,
    )


def _outliving(block: Hazards, member: Array, cluster: Array, later: Array) -> Hazards:
    """A copy of a cluster for each of some members, which is censored at `later`."""
    trial, moved = block.take(cluster), (member, np.arange(len(member)))
    if trial.increment is not None:
        trial.increment[moved] -= later - trial.cumulative[moved]
    trial.cumulative[moved] = later
    return trial


class Copula(ABC):
    """A family of copulas. Instances hold options, and no fitted state.

    Optimisers and confidence intervals work on *link-scale parameters*. A link is 0 at
    the simplest model, and roughly stabilises the variance. The first parameter is
    theta, which on its link scale grows with Kendall's tau.
    """

    name: str
    links: dict[str, Link]
    ranges: dict[str, str]  # in words, for error messages
    # The scale on which covariates act on theta.
    regression_link: Link
    max_members: float = math.inf
    # Up to so many members, failures are counted by inclusion and exclusion.
    most_by_subsets = 2
    # Among more members, only the first and the last failure can be asked for.
    most_counted: float = 8
    # Whether an event at a cumulative hazard of exactly 0 has no density.
    singular_at_origin = False
    # Whether log-likelihoods are ordinary densities, comparable between families.
    # Others also get the log hazards in their blocks.
    continuous = True
    # The family of theta alone that this one is if its other link values are 0.
    simplest: Copula | None = None
    # The parameters whose Wald intervals need a check against the likelihood.
    skewed: tuple[str, ...] = ()
    can = (
        CopulaCan.TAKE_COVARIATES
        | CopulaCan.TAKE_TERMINAL_EVENT
        | CopulaCan.FIT_JOINTLY
        | CopulaCan.TAKE_MEMBER_TRUNCATION
    )

    @property
    def abilities(self) -> CopulaCan:
        """What the family declares to the table of what combines."""
        has_theta = list(self.links)[:1] == ["theta"]
        if has_theta and hasattr(self, "regression_link"):
            return self.can | CopulaCan.REGRESS_THETA
        return self.can

    @abstractmethod
    def admits(self, name: str, value: float) -> bool:
        """Whether a parameter's value is in range for two members."""

    @abstractmethod
    def _terms(self, params: Params, block: Hazards) -> Terms:
        """The likelihood of exact and right-censored members, off independence."""

    @abstractmethod
    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        """Draw (d, n) cumulative hazards, off independence."""

    @abstractmethod
    def kendall_tau(self, params: Params) -> float:
        """Kendall's tau of any two members."""

    def tail_dependence(self, params: Params) -> TailDependence:
        """The coefficients of tail dependence of any two members."""
        return TailDependence(0.0, 0.0)

    def spearman_rho(self, params: Params) -> float:
        """Spearman's rho of any two members: 12 times the integral of C, less 3."""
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
        """The parameters, from the link-scale parameters."""
        pairs = zip(self.links.values(), link_values, strict=True)
        return tuple(float(link.value(link_value)) for link, link_value in pairs)

    def link_values(self, params: Params) -> list[Any]:
        """The inverse of `params_at`."""
        pairs = zip(self.links.values(), params, strict=True)
        return [link.linked(value) for link, value in pairs]

    def is_independent(self, params: Params, within: float = 1e-100) -> Any:
        """Whether every link-scale parameter is about 0: one flag, or one a cluster."""
        return sum(abs(link_value) for link_value in self.link_values(params)) < within

    def bounds(self, max_size: int) -> Array:
        """The (k, 2) bounds of the link-scale parameters, for clusters so large."""
        ranges = [(link.low, link.high) for link in self.links.values()]
        ends = np.reshape(ranges, (-1, 2))
        return ends if max_size <= 2 else np.maximum(ends, 0.0)

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        """Describe an estimate that lies at an end of its range."""
        position = list(self.links).index(name)
        value, link_value = params[position], self.link_values(params)[position]
        low, high = self.bounds(max_size)[position]
        if link_value == low == 0:
            return Boundary(
                INDEPENDENCE,
                f" ({name}={value:g}): it finds no positive dependence in these data. "
                "Try FrankCopula or PlackettCopula, which allow negative dependence "
                "between two members, or IndependenceCopula.",
            )
        diverges = abs(link_value) >= 0.999 * high
        return perfect_boundary(name, value) if diverges else None

    def check_cluster_size(self, size: int) -> None:
        """Refuse a number of members that the family cannot join."""
        if 2 <= size <= self.max_members:
            return
        needed, remedy = "at least 2", "Pass records that share clusters."
        if size > 2:
            pairs_only = self.max_members == 2
            needed = "exactly 2" if pairs_only else f"at most {self.max_members:,}"
            remedy = (
                f"Select {'two' if pairs_only else 'fewer'} members, or use "
                "ClaytonSurvivalCopula, which takes any number."
            )
        raise ValueError(
            f"The {self.name} copula needs {needed} members, but got {size:,}. "
            + remedy
        )

    def check(self, name: str, value: Any, max_size: int) -> float:
        """Validate a value that a user has given."""
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (number and math.isfinite(value) and self.admits(name, float(value))):
            raise ValueError(
                f"{name}={value!r} is out of range: the {self.name} copula needs "
                f"{self.ranges[name]}. {self._remedy(value if number else None)}"
            )
        if max_size > 2 and self.links[name].linked(float(value)) < 0:
            raise ValueError(
                f"{name}={value!r} means negative dependence, which the {self.name} "
                f"copula has for 2 members only, not {max_size}. Use a positive {name}."
            )
        return float(value)

    def _remedy(self, value: float | None) -> str:
        return "Pass such a number, or None to estimate it."

    def _apart(self, params: Params, link_value: float) -> Params:
        """The parameters, with theta at least `link_value` from independence."""
        near = self.is_independent(params, link_value)
        if not np.any(near):
            return params
        nearest = self.params_at([link_value] * len(params))[0]
        theta = np.where(near, nearest, params[0]) if np.ndim(near) else nearest
        return (theta, *params[1:])

    def _at_any_link_value(self, route: Route, params: Params, block: Hazards) -> Terms:
        """Extend a route that divides by the distance from independence.

        Near independence its derivatives are taken a little way off, but not its value.
        """
        apart = self._apart(params, _NEAREST_LINK_VALUE)
        terms = route(apart, block)
        if apart is params:
            return terms
        independent = self.is_independent(params)
        value = terms.value
        if np.any(~independent & (apart[0] != params[0])):
            theta: Any = np.where(independent, apart[0], params[0])
            value = route((theta[()], *params[1:]), block).value
        exact = independent_terms(params, block).value
        return terms._replace(value=np.where(independent, exact, value))

    def point_terms(self, params: Params, block: Hazards) -> Terms:
        """The likelihood of exact and right-censored members, at any parameters."""
        return self._at_any_link_value(self._terms, params, block)

    def _value(self, params: Params, block: Hazards) -> Array:
        """The value of `point_terms` alone."""
        if np.all(self.is_independent(params)):
            return -block.cumulative.sum(axis=0)
        return self.point_terms(params, block).value

    def _interval_terms(self, params: Params, block: Hazards) -> Terms:
        """The likelihood of a block with interval-censored members, at any parameters.

        A family of more than two members overrides this, and passes `Rectangles` a
        stable route whose cost is linear in the members.
        """
        return Rectangles(self.point_terms)(params, block)

    def terms(self, params: Params, block: Hazards) -> Terms:
        """The log-likelihood of a block and its derivatives.

        Under left truncation it is l - log C(the survivals at the entry times).
        """
        route = self.point_terms if block.increment is None else self._interval_terms
        terms = route(params, block)
        if block.entry is None:
            return terms
        entered = self.point_terms(params, block.at_entry())
        return Terms(
            terms.value - entered.value,
            list(np.subtract(terms.d_params, entered.d_params)),
            terms.gradient._replace(entry=-entered.gradient.cumulative),
        )

    def pair_formulas(self, block: Hazards) -> PairFormulas | None:
        """An optional fast path to `terms`, for a search among right-censored pairs."""
        return None

    def log_likelihood(self, params: Params, block: Hazards) -> Array:
        """The value of `terms` alone."""
        if block.increment is None and block.entry is None:
            return self._value(params, block)
        return self.terms(params, block).value

    def log_survival(
        self, params: Params, cumulative: Array, subcluster: Array | None = None
    ) -> Array:
        """The log joint survival at (d, n) cumulative hazards, which may be inf."""
        never = cumulative > 1e100
        block = Hazards.censored(np.where(never, 0, cumulative), subcluster)
        value = np.empty(cumulative.shape[1])
        for part in chunks(len(value), len(cumulative)):
            value[part] = self._value(take_params(params, part), block.take(part))
        return np.where(never.any(axis=0), -np.inf, np.minimum(value, 0.0))

    def sample(
        self,
        params: Params,
        shape: Shape,
        rng: np.random.Generator,
        subcluster: Array | None = None,
    ) -> Array:
        """Draw a (d, n) block of cumulative hazards at failure."""
        if np.all(self.is_independent(params, 1e-15)):
            return rng.standard_exponential(shape)
        return self._sample(self._apart(params, 1e-15), shape, rng)

    def conditional_log_survival(
        self, params: Params, block: Hazards, places: tuple[Array, Array], later: Array
    ) -> Array:
        """The log survival of t censored members, each given all its cluster shows.

        That is l with the member censored at `later`, less l as observed. `places` are
        the members' rows and columns in the block. `later` is (k, t): cumulative
        hazards from each one's lower end up to, but short of, any upper end.
        """
        block = block._replace(entry=None)
        now = self.log_likelihood(params, block)
        member, cluster = (np.tile(place, len(later)) for place in places)
        reached = later.ravel()
        result = np.empty(len(reached))
        for part in chunks(len(reached), len(block.cumulative)):
            trial = _outliving(block, member[part], cluster[part], reached[part])
            then = self.log_likelihood(take_params(params, cluster[part]), trial)
            result[part] = then - now[cluster[part]]
        return result.reshape(later.shape)

    def conditional_gradients(
        self, params: Params, block: Hazards, places: tuple[Array, Array], later: Array
    ) -> Iterator[tuple[slice, HazardGradient, Array]]:
        """The derivatives of `conditional_log_survival`, for one `later` a place.

        They come for some of the places at a time: (d, t) in the hazards of each one's
        cluster, and (t,) in `later`.
        """
        block, (member, cluster) = block._replace(entry=None), places
        now = self.terms(params, block).gradient
        for part in chunks(len(later), len(block.cumulative)):
            trial = _outliving(block, member[part], cluster[part], later[part])
            then = self.terms(take_params(params, cluster[part]), trial).gradient
            moved = member[part], np.arange(len(member[part]))
            before, d_increment = now.take(cluster[part]), None
            # The member's lower end acts only through what is left of its interval.
            d_lower, d_left = then.cumulative.copy(), np.zeros(len(moved[1]))
            if then.increment is not None and before.increment is not None:
                d_increment = then.increment - before.increment
                d_left = np.where(has_upper_end(trial), then.increment, 0.0)[moved]
            d_lower[moved] = d_left
            gradient = HazardGradient(d_lower - before.cumulative, None, d_increment)
            yield part, gradient, then.cumulative[moved] - d_left

    def conditional_quantile(
        self, params: Params, block: Hazards, member: int, log_survival: Array
    ) -> Array:
        """The H at which a member's `conditional_log_survival` is `log_survival`."""
        start, block = block.cumulative[member], block._replace(entry=None)
        trial = block.take(np.arange(len(start)))
        target = self.log_likelihood(params, block) + log_survival
        room = block.cumulative.sum(axis=0) + 1000
        if block.increment is not None:
            room = np.minimum(room, block.increment[member])

        def survives(log_further: Array) -> Array:
            trial.cumulative[member] = start + np.exp(log_further)
            if block.increment is not None and trial.increment is not None:
                left = block.increment[member] - np.exp(log_further)
                trial.increment[member] = np.maximum(left, 1e-16 * room)
            return self.log_likelihood(params, trial) > target

        low, high = np.minimum(np.log(room), 0.0) - 60, np.log(room)
        return start + np.exp(bisect(survives, low, high, _BISECTIONS)[1])

    def count_tail(self, params: Params, count: Count, reached: bool) -> Array:
        """The chance that fewer than `count.rank` fail or, if `reached`, so many do.

        A family whose members are independent given a frailty or a factor overrides
        this with an integral over that, and lifts `most_counted`.
        """
        return rectangle_tail(self.log_likelihood, params, count, reached)

    def fewer_fail(self, params: Params, count: Count) -> Array:
        """The chance that fewer than `count.rank` fail, by the cheapest sound route."""
        if np.all(self.is_independent(params)):
            chance = independent_tail(count, False)
            return np.where(chance > 0.5, 1 - independent_tail(count, True), chance)
        sizes, chance = count.undecided.sum(axis=0), np.empty(len(count.rank))
        if (few := (sizes <= self.most_by_subsets) | (count.rank == 1)).any():
            some = count.take(few)
            chance[few] = rectangle_tail(self.log_likelihood, params, some, None)
        if not few.all():
            chance[~few] = self.count_tail(params, count.take(~few), False)
        if (
            near := (chance > 1 - _NEARLY_CERTAIN) & (sizes > 2) & (count.rank > 1)
        ).any():
            chance[near] = 1 - self.count_tail(params, count.take(near), True)
        return np.clip(chance, 0.0, 1.0)
