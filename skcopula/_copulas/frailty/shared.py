"""The shared frailty of a cluster, on the scale of its conditional hazards.

Given z, a cluster has K = 1 or 2 processes: events with the hazard z h_0 and, with a
terminal event, death with the hazard z^alpha h_1. All that it says about z is its (K,)
numbers of events N and summed cumulative hazards H. Its likelihood is the product of
the events' hazards and of exp(g), the *moment*

    g(N, H) = log E[z^(N_0 + alpha N_1) exp(-z H_0 - z^alpha H_1)]

Source: Duchateau and Janssen (2008), The Frailty Model; Liu, Wolfe and Huang (2004).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from ..._data.hazards import HazardGradient, Hazards
from ..._parameters import REAL, Link, exp
from ..._utils import Array, chunks
from ..base import INDEPENDENCE, PERFECT, Boundary, Copula
from ..failure_count import Count
from ..likelihood_terms import Params, Shape, Terms
from ..numerics.adaptive_quadrature import (
    LogFunction,
    Panels,
    integrate,
    quantiles,
    subdivide,
)
from ..numerics.log_scale import TINY, unit_square_rule
from .base import Density, Evidence, Frailty, Posterior
from .failure_count import Steps, frailty_tail
from .shared_integrals import Histories, MomentTerms

__all__ = ["MomentTerms", "SharedFrailty"]

# Up to this link-scale theta, z is 1 to rounding.
CONSTANT = 1e-30
# Beyond this power, a frailty 10% higher multiplies the hazard of death by over 100.
MAX_ALPHA = 50.0
# Values of log H, between which the inverse of a Laplace transform is first read off.
_LOG_HAZARDS = np.sinh(np.linspace(-1, 1, 257) * np.arcsinh(690))


class SharedFrailty(Copula):
    """A frailty's distribution. `events` and `hazard` below are (K, n) arrays.

    A subclass gives the integrals, and overrides what it has in closed form.
    """

    theta_link: Link
    # As `Frailty.growth`.
    growth = 0.0
    most_by_subsets, most_counted = 4, np.inf

    def __init__(self, terminal: bool = False) -> None:
        self.terminal = terminal

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        alpha = {"alpha": REAL.within(-MAX_ALPHA, MAX_ALPHA)} if self.terminal else {}
        return {"theta": self.theta_link, **alpha}

    @abstractmethod
    def _log_integral(self, theta: float, histories: Histories) -> Array:
        """g by quadrature, off independence."""

    @abstractmethod
    def _integral_terms(self, theta: Any, histories: Histories) -> MomentTerms:
        """g by quadrature, with derivatives in H, theta and alpha."""

    @abstractmethod
    def _off_independence(self, theta: float, histories: Histories) -> Any:
        """The nearest theta at which a quadrature's derivatives in theta hold."""

    @abstractmethod
    def _density(self, theta: float, points: Array) -> Density:
        """The density of the variable that the frailty is integrated in."""

    @abstractmethod
    def _span(self, theta: float, histories: Histories) -> tuple[Array, Array]:
        """A range of that variable that holds all of each posterior."""

    @abstractmethod
    def draw(self, params: Params, n: int, rng: np.random.Generator) -> Array:
        """Draw n frailties."""

    def is_independent(self, params: Params, within: float = CONSTANT) -> Any:
        return abs(self.theta_link.linked(params[0])) < within

    def bounds(self, max_size: int) -> Array:
        return np.array([(link.low, link.high) for link in self.links.values()])

    def check_cluster_size(self, size: int) -> None:
        """Accept any size: the frailty also acts on a single record."""

    def check(self, name: str, value: Any, max_size: int) -> float:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if number and np.isfinite(value) and self.admits(name, float(value)):
            return float(value)
        needed = self.ranges.get(name, f"a finite {name}")
        raise ValueError(
            f"{name}={value!r} is out of range: the {self.name} frailty needs "
            f"{needed}. {self._remedy(value if number else None)}"
        )

    def admits(self, name: str, value: float) -> bool:
        return name == "alpha" or value >= 0

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        theta, independent = params[0], self.is_independent(params)
        if name == "theta" and independent:
            return Boundary(
                INDEPENDENCE,
                f" (theta={theta:g}): the clusters differ no more than their "
                "covariates and chance explain, so the fit is that without a frailty. "
                "Theta's interval shows how much frailty the data still allow.",
            )
        if name == "theta":
            diverges = self.theta_link.linked(theta) >= 0.999 * self.theta_link.high
            advice = (
                f". The search stopped at theta={theta:g}, which is no finite "
                "estimate. Check that no cluster's records copy one another; with few "
                "events, fix theta or gather more data."
            )
            return Boundary(PERFECT, advice, attained=False) if diverges else None
        if independent:
            return Boundary(
                INDEPENDENCE,
                ": without a frailty, its power in the hazard of death has no effect, "
                "so the data say nothing about alpha.",
            )
        advice = (
            f". The search stopped at alpha={params[1]:g}, which is no finite "
            "estimate: the recurrences show too little frailty to measure its power "
            "in the hazard of death. The coefficients of death grow with alpha, so its "
            "hazard ratios mean nothing. Pass theta=0, or fit without terminal_event."
        )
        diverges = abs(params[1]) >= 0.999 * MAX_ALPHA
        return Boundary("an infinite power", advice, False) if diverges else None

    def log_moment(self, params: Params, events: Array, hazard: Array) -> Array:
        """g(N, H) of each cluster. A hazard may be inf."""
        if self.is_independent(params):
            return -hazard.sum(axis=0)
        never = np.isinf(hazard).any(axis=0)
        value = self._log_moment(params, events, np.where(never, 0.0, hazard))
        value = np.where(events.any(axis=0), value, np.minimum(value, 0.0))
        value[~(events.any(axis=0) | hazard.any(axis=0))] = 0.0
        return np.where(never, -np.inf, value)

    def _log_moment(self, params: Params, events: Array, hazard: Array) -> Array:
        value = np.empty(hazard.shape[1])
        for part, histories in self._in_chunks(params, events, hazard):
            value[part] = self._log_integral(params[0], histories)
        return value

    def _in_chunks(
        self, params: Params, events: Array, hazard: Array
    ) -> Iterator[tuple[slice, Histories]]:
        histories = Histories.of(params[1:], events, hazard)
        return ((part, histories.take(part)) for part in chunks(hazard.shape[1], 16))

    def moment_terms(self, params: Params, events: Array, hazard: Array) -> MomentTerms:
        """g with its derivatives in the hazards and the link-scale parameters.

        A derivative in a hazard of 0 may be infinite. It is then some finite number,
        as no parameter moves such a hazard.
        """
        K, n = hazard.shape
        if not n:
            return MomentTerms(*(np.empty((2 * K,) * k + (0,)) for k in range(3)))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self._natural_terms(params, events, hazard)
            # On the links log(1 + theta) and -log(theta), theta'' is |theta'|.
            slope = self.theta_link.slope(self.theta_link.linked(params[0]))
            terms.gradient[K] *= slope
            terms.hessian[K] *= slope
            terms.hessian[:, K] *= slope
            terms.hessian[K, K] += np.sign(slope) * terms.gradient[K]
        return terms

    def _natural_terms(
        self, params: Params, events: Array, hazard: Array
    ) -> MomentTerms:
        """The same with derivatives in theta itself."""
        parts = (
            (part, self._terms_at_any_theta(params[0], histories, hazard[:, part]))
            for part, histories in self._in_chunks(params, events, hazard)
        )
        return MomentTerms.join(parts, hazard.shape[1])

    def _terms_at_any_theta(
        self, theta: float, histories: Histories, hazard: Array
    ) -> MomentTerms:
        """Near independence, derivatives in theta are carried from a little way off."""
        apart, K = self._off_independence(theta, histories), len(hazard)
        off = self._integral_terms(apart, histories)
        if np.all(apart == theta):
            return off
        if self.is_independent((theta,)):
            terms = MomentTerms._make(map(np.zeros_like, off))
            terms.value[:], terms.gradient[:K] = -hazard.sum(axis=0), -1.0
        else:
            terms = self._integral_terms(theta, histories)
        terms.gradient[K] = off.gradient[K] + off.hessian[K, K] * (theta - apart)
        terms.hessian[K] = terms.hessian[:, K] = off.hessian[K]
        return terms

    def posterior_mean(self, params: Params, events: Array, hazard: Array) -> Array:
        """The mean of each cluster's z, given its events."""
        return -self.moment_terms(params, events, hazard).gradient[0]

    def _log_integrand(self, theta: float, histories: Histories) -> LogFunction:
        def log_integrand(owner: Array, points: Array) -> Array:
            log_z, log_density, *_ = self._density(theta, points)
            return log_density + histories.columns(owner).log_likelihood(log_z)

        return log_integrand

    def _panels(self, theta: float, histories: Histories) -> Panels:
        """The nodes of an adaptive quadrature of each posterior."""
        function = self._log_integrand(theta, histories)
        return integrate(function, *self._span(theta, histories), growth=self.growth)

    def _posterior(self, theta: float, nodes: Panels) -> Posterior:
        density = self._density(theta, nodes.points)
        return Posterior.of(nodes, density, nodes.owner.max() + 1)

    def _sorted_posterior(self, theta: float, histories: Histories) -> Posterior:
        """The posterior on finer panels, by cluster and from the left."""
        function = self._log_integrand(theta, histories)
        nodes = subdivide(function, self._panels(theta, histories), 2)
        return self._posterior(theta, nodes)

    def posterior_quantile(
        self, params: Params, events: Array, hazard: Array, p: Any
    ) -> Array:
        """The quantile of each cluster's z at p, which is one number or (n,)."""
        log_z, p = np.zeros(hazard.shape[1]), np.broadcast_to(p, hazard.shape[1])
        if not self.is_independent(params):
            for part, histories in self._in_chunks(params, events, hazard):
                _, owner, shares, density = self._sorted_posterior(params[0], histories)
                log_z[part] = quantiles(owner, shares, density.log_z, p[part])
        return exp(log_z)

    def posterior_nodes(
        self, params: Params, events: Array, hazard: Array
    ) -> tuple[Array, Array]:
        """(n, nodes) values of log z, and weights that sum to 1 in each row.

        They suit means of smooth, bounded functions of log z. That of a power of z
        times exp(-z H) is more exactly a ratio of two moments.
        """
        n = hazard.shape[1]
        if self.is_independent(params) or not n:
            return np.zeros((n, 1)), np.ones((n, 1))
        return self._nodes(params[0], Histories.of(params[1:], events, hazard))

    def _nodes(self, theta: float, histories: Histories) -> tuple[Array, Array]:
        total, owner, shares, density = self._sorted_posterior(theta, histories)
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        padded = np.zeros((2, len(total), place.max() + 1, shares.shape[1]))
        padded[:, owner, place] = density.log_z, shares
        log_z, weights = padded.reshape(2, len(total), -1)
        return log_z, weights

    def inverse_laplace(
        self, params: Params, log_survival: Array, process: int = 0
    ) -> Array:
        """The conditional H at which one process has this log marginal survival."""
        marginal = -np.asarray(log_survival, dtype=float)
        if self.is_independent(params):
            return marginal
        with np.errstate(over="ignore"):
            return self._conditional_hazard(params, marginal, process)

    def _conditional_hazard(
        self, params: Params, marginal: Array, process: int
    ) -> Array:
        """Newton's method on log(-g) against log H, which is nearly a straight line."""

        def evaluate(log_H: Array) -> tuple[Array, Array]:
            hazard = np.zeros((len(params), len(log_H)))
            hazard[process] = np.exp(log_H)
            value, gradient, _ = self.moment_terms(params, 0 * hazard, hazard)
            rate = -gradient[process] * hazard[process]
            # Below this, g is mostly rounding, and its tangent is the more exact.
            value = np.maximum(np.where(value > -1e-11, rate, -value), TINY)
            return np.log(value), np.clip(rate / value, 1e-4, 1.0)

        table = np.maximum.accumulate(evaluate(_LOG_HAZARDS)[0])
        inside = (marginal > 0) & (marginal < np.exp(table[-1]))
        target = np.log(marginal[inside])
        log_H = np.interp(target, table, _LOG_HAZARDS)
        left = np.arange(len(log_H))
        for _ in range(8):
            value, slope = evaluate(log_H[left])
            step = np.clip((target[left] - value) / slope, -5, 5)
            log_H[left] = np.minimum(log_H[left] + step, 700)
            left = left[np.abs(step) > 1e-5]
        result = np.where(marginal > 0, np.inf, np.maximum(marginal, 0.0))
        result[inside] = np.exp(log_H)
        return result

    def spearman_rho(self, params: Params) -> float:
        """That of two lifetimes, from their conditional hazards at the nodes."""
        if self.is_independent(params):
            return 0.0
        nodes, weight = unit_square_rule()
        hazard = np.zeros((len(params), len(weight)))
        with np.errstate(over="ignore"):
            hazard[0] = self.inverse_laplace(params, -nodes).sum(axis=0)
        value = self.log_moment(params, np.zeros_like(hazard), hazard)
        return float(12 * np.exp(value) @ weight - 3)

    def count_tail(self, params: Params, count: Count, reached: bool) -> Array:
        """On conditional cumulative hazards, and without a terminal event."""
        lower, later, increment, repeats = count.kinds()
        steps = Steps(np.log(later - lower), increment, repeats, count.rank)
        events, hazard = (
            count.block.event.sum(axis=0),
            count.block.cumulative.sum(axis=0),
        )
        none = np.zeros((0, len(events)))
        evidence = Evidence(events, np.log(np.maximum(hazard, TINY)), none, none)
        return frailty_tail(_OneProcess(self), params, evidence, count, steps, reached)

    def _value(self, params: Params, block: Hazards) -> Array:
        if self.terminal:
            return super()._value(params, block)
        events, hazard = block.event.sum(axis=0), block.cumulative.sum(axis=0)
        return self.log_moment(params, events[None], hazard[None])

    def point_terms(self, params: Params, block: Hazards) -> Terms:
        return self._terms(params, block)

    def _terms(self, params: Params, block: Hazards) -> Terms:
        """With a terminal event, the last row of the block is death."""
        process = self._processes(len(block.cumulative))
        rows = (process == np.arange(1 + self.terminal)[:, None]).astype(float)
        terms = self.moment_terms(params, rows @ block.event, rows @ block.cumulative)
        links = zip(self.links.values(), self.link_values(params), strict=True)
        factors = np.array([[link.slope(at)] for link, at in links])
        d_params = list(terms.gradient[len(rows) :] / factors)
        return Terms(terms.value, d_params, HazardGradient(terms.gradient[process]))

    def _processes(self, n_rows: int) -> Array:
        return (np.arange(n_rows) == n_rows - 1) * int(self.terminal)

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        powers = np.array([1.0, *params[1:]])[self._processes(shape[0]), None]
        frailty = self.draw(params, shape[1], rng)
        with np.errstate(divide="ignore", over="ignore"):
            return rng.standard_exponential(shape) / frailty**powers


class _OneProcess(Frailty):
    """A shared frailty as that of an Archimedean copula whose generator is H itself."""

    def __init__(self, shared: SharedFrailty) -> None:
        self.shared = shared

    def density(self, params: Params, points: Array) -> Density:
        return self.shared._density(params[0], points)

    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        events = evidence.n_events[None].astype(float)
        histories = Histories((1.0,), events, evidence.log_s[None])
        return self.shared._span(params[0], histories)
