"""The BB1 copula, in any dimension: it ties both tails.

    C = (1 + sum((u_j^-theta - 1)^delta)^(1/delta))^(-1/theta)
    phi(H) = (expm1(theta H) / theta)^delta,  L(s) = (1 + theta s^(1/delta))^(-1/theta)
    Kendall's tau = 1 - 2 / (delta (theta + 2))

Source: Joe and Hu (1996); Joe (1997).
"""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, loggamma

from ..._data.hazards import Hazards
from ..._parameters import POSITIVE, Link
from ..._storage.registry import stored
from ..._utils import Array, chunks
from ..base import MAX_LINK_SCALE, Boundary, TailDependence, perfect_boundary
from ..failure_count import Count
from ..frailty.base import (
    Density,
    Evidence,
    Frailty,
    Posterior,
    at_panels,
    once_per_panel,
)
from ..frailty.gamma import log_gamma_density, log_gamma_moment
from ..frailty.mellin import posterior_by_moments, with_clusters
from ..frailty.positive_stable import (
    StableFrailty,
    stable_powers,
    stable_recurrence,
    stable_span,
)
from ..likelihood_terms import Params, Route, Shape, Terms, take_params
from ..numerics.adaptive_quadrature import aligned, integrate
from ..numerics.log_scale import TINY, log_gamma_variates, log_sum_exp, softplus
from ..numerics.polynomials import coefficients
from .base import Archimedean, Generator, generator_terms
from .clayton import Clayton
from .gumbel_hougaard import GumbelHougaard
from .narrow_intervals import Derivative

_CLAYTON, _GUMBEL, _STABLE = Clayton(), GumbelHougaard(), StableFrailty()
# Derivatives are taken no closer than this to Clayton or to Gumbel-Hougaard.
_NEAREST = 1e-7


def _convolve(params: Params, log_z: Array) -> Array:
    """The log density of log z and its two derivatives, for flat arrays."""
    theta, delta = params
    alpha = 1 / delta

    def factors(owner: Array, points: Array) -> tuple[Density, Array]:
        """The stable factor at the points, and the log of the gamma one."""
        (index,) = at_panels((alpha,), owner)
        stable = _STABLE.density((index,), points)
        return stable, index * (log_z[owner, None] - stable.log_z)

    def log_integrand(owner: Array, points: Array) -> Array:
        stable, log_gamma = factors(owner, points)
        (variance,) = at_panels((theta,), owner)
        return stable.log_density + log_gamma_density(variance, log_gamma)[0]

    tilt = np.minimum(1 / theta, np.exp(np.minimum(-alpha * log_z, 50)) / theta)
    span = stable_span(alpha, tilt, np.maximum(log_z, 0) + 45 * delta)
    nodes = integrate(log_integrand, *span, growth=_STABLE.growth)
    stable, log_gamma = factors(nodes.owner, nodes.points)
    variance, index = at_panels((theta, alpha), nodes.owner)
    posterior = Posterior.of(nodes, stable, len(log_z))
    _, d_log, d_scaled = log_gamma_density(variance, log_gamma)
    d_theta = posterior.mean(d_scaled - (1 + d_log * log_gamma) / (2 * variance))
    (d_alpha,) = posterior.d_params(-index * d_log)
    d_alpha += delta * (1 + posterior.mean(d_log * log_gamma))
    return np.array([posterior.log_total + np.log(alpha), d_theta, -d_alpha * alpha**2])


def _density(params: Params, points: Array) -> Density:
    log_z = np.sinh(points)
    flat = tuple(
        np.broadcast_to(value, points.shape).ravel() if np.ndim(value) else value
        for value in params
    )
    fields = np.empty((3, points.size))
    for part in chunks(points.size, 32):
        fields[:, part] = _convolve(take_params(flat, part), log_z.ravel()[part])
    value, d_theta, d_delta = fields.reshape(3, *points.shape)
    still = [np.zeros_like(points)] * 2
    return Density(log_z, value + np.log(np.cosh(points)), still, [d_theta, d_delta])


def _log_moment(params: Params, power: Array) -> tuple[Array, list[Array]]:
    """For the power p, the stable factor gives Gamma(1 - delta p) / Gamma(1 - p)."""
    theta, delta = params
    value, d_power, d_theta = log_gamma_moment(theta, delta * power)
    value = value + loggamma(1 - delta * power) - loggamma(1 - power)
    return value, [d_theta, power * (d_power - digamma(1 - delta * power))]


class GammaStableFrailty(Frailty):
    """Clayton's frailty to the power delta, times a stable one; in arcsinh(log z)."""

    def density(self, params: Params, points: Array) -> Density:
        return once_per_panel(_density, params, np.clip(points, -30, 30))

    def posterior_for_means(self, params: Params, evidence: Evidence) -> Posterior:
        """From the moments, where that is accurate, as the density is an integral."""
        tilt = 0.5 / np.max(params[1])
        by_moments = posterior_by_moments(_log_moment, tilt, params, evidence)
        if by_moments is None:
            return self.posterior(params, evidence)
        posterior, accurate = by_moments
        if not (left := np.flatnonzero(~accurate)).size:
            return posterior
        rest = self.posterior(take_params(params, left), evidence.take(left))
        return with_clusters(posterior, left, rest)

    def span(self, params: Params, evidence: Evidence) -> tuple[Array, Array]:
        theta, delta = params
        count, log_s = evidence.n_failures, evidence.log_s
        tilt = 1 / (theta + np.exp(np.minimum(-log_s / delta, 300)))
        high = np.log(2 * (count + tilt) + 60) - log_s
        rises = evidence.log_rises + np.log(np.maximum(evidence.repeats, TINY))
        log_ends = log_sum_exp(np.vstack([log_s, rises]))[0]
        low = np.minimum(-log_ends, -3 * delta) - 5 - 40 / (count + 1 / (theta * delta))
        return aligned(np.arcsinh(low), np.arcsinh(high))


@stored("BB1")
class BB1(Archimedean):
    """The Clayton copula at delta = 1, and the Gumbel-Hougaard one at theta = 0."""

    name = "BB1"
    links = {
        "theta": _CLAYTON.links["theta"],
        "delta": Link(np.exp, np.log, np.exp, 0.0, MAX_LINK_SCALE),
    }
    ranges = {
        "theta": "theta >= 0, where 0 is the Gumbel-Hougaard copula",
        "delta": "delta >= 1, where 1 is the Clayton copula",
    }
    regression_link = POSITIVE
    frailty = GammaStableFrailty()
    singular_at_origin = True
    simplest = _CLAYTON
    most_closed_events = 500  # as the frailty's density is a double integral
    most_by_subsets = 8  # for the same reason

    def admits(self, name: str, value: float) -> bool:
        return value >= (0 if name == "theta" else 1)

    def boundary(self, name: str, params: Params, max_size: int) -> Boundary | None:
        theta, delta = params
        if sum(self.link_values(params)) >= 0.999 * MAX_LINK_SCALE:  # the two add up
            return perfect_boundary(name, theta if name == "theta" else delta)
        if name == "theta" and theta == 0 and delta > 1:
            return Boundary(
                "the Gumbel-Hougaard copula",
                " (theta=0): long lives are not tied in these data. "
                f"GumbelHougaardCopula with theta={1 / delta:.4g} is the same model, "
                "with one parameter fewer.",
            )
        if name == "delta" and delta == 1 and theta > 0:
            return Boundary(
                "the Clayton copula",
                " (delta=1): early failures are not tied in these data. "
                f"ClaytonSurvivalCopula with theta={theta:.4g} is the same model, with "
                "one parameter fewer.",
            )
        return super().boundary(name, params, max_size)

    def generator(self, params: Params, cumulative: Array) -> Generator:
        """Clayton's generator to the power delta."""
        theta, delta = params
        inner = _CLAYTON.generator((theta,), cumulative)
        (d_log_value,), (d_log_slope,) = inner.d_log_value, inner.d_log_slope
        return Generator(
            delta * inner.log_value,
            np.log(delta) + (delta - 1) * inner.log_value + inner.log_slope,
            (delta - 1) * np.exp(inner.log_slope - inner.log_value) + theta,
            [delta * d_log_value, inner.log_value],
            [(delta - 1) * d_log_value + d_log_slope, 1 / delta + inner.log_value],
        )

    def inverse_generator(self, params: Params, log_s: Array) -> Array:
        theta, delta = params
        return _CLAYTON.inverse_generator((theta,), log_s / delta)

    def _apart(self, params: Params, link_value: float) -> Params:
        theta, delta = params
        least = max(link_value, 1e-10)
        return np.maximum(theta, least), np.maximum(delta, 1 + least)

    def _at_any_link_value(self, route: Route, params: Params, block: Hazards) -> Terms:
        theta, delta = params
        apart = self._apart(params, _NEAREST)
        terms = route(apart, block)
        block = block._replace(entry=None)
        if np.all(delta == 1):
            value = _CLAYTON.log_likelihood((theta,), block)
        elif np.all(theta == 0):
            value = _GUMBEL.log_likelihood((1 / delta,), block)
        else:
            d_theta, d_delta = terms.d_params
            value = terms.value + d_theta * (theta - apart[0])
            value += d_delta * (delta - apart[1])
        return terms._replace(value=value)

    def count_tail(self, params: Params, count: Count, reached: bool) -> Array:
        theta, delta = params
        if np.all(delta == 1):
            return _CLAYTON.count_tail((theta,), count, reached)
        if np.ndim(theta):  # the questions of one theta share its costly density
            result, thetas = np.empty(len(count.rank)), theta[count.cluster]
            for each in np.unique(thetas):
                some = count.take(thetas == each)
                result[thetas == each] = self.count_tail((each, delta), some, reached)
            return result
        if theta == 0:
            return _GUMBEL.count_tail((1 / delta,), count, reached)
        return super().count_tail(self._apart(params, _NEAREST), count, reached)

    def _closed_terms(self, params: Params, block: Hazards) -> Terms:
        phi = self.generator(params, np.maximum(block.cumulative, TINY))
        n_events, log_s = block.event.sum(axis=0), log_sum_exp(phi.log_value)[0]
        derivative = self._closed_derivative(params, n_events, log_s)
        return generator_terms(block.event, phi, log_s, *derivative)

    def _closed_derivative(
        self, params: Params, order: Array, log_s: Array
    ) -> Derivative:
        """The stable frailty's derivative, averaged over the gamma frailty.

        With x = s^(1/delta), B = 1 + theta x and the stable coefficients c[m, k],

        (-1)^k L^(k)(s) = s^-k B^(-1/theta) sum over m of c[m, k] M_m (x / B)^m

        where M_m = prod over i < m of (1 + i theta). A derivative of the sum's log is
        the mean of its terms', by their shares.
        """
        theta, delta = params
        log_x, log_theta = log_s / delta, np.log(theta)
        log_bracket = softplus(log_x + log_theta)
        polynomial = coefficients(stable_recurrence, 1 / delta, order)
        earlier = np.maximum(np.arange(len(polynomial.logs)) - 1, 0)[:, None]
        moments = np.log1p(earlier * theta).cumsum(axis=0)
        d_moments = (earlier / (1 + earlier * theta)).cumsum(axis=0)
        averaged = polynomial._replace(logs=polynomial.logs + moments)
        log_poly, shares = averaged.shares(log_x - log_bracket)
        mean_power = np.arange(len(shares)) @ shares
        ratio = np.exp(log_x - log_bracket)
        d_log_x = mean_power * np.exp(-log_bracket) - ratio
        d_theta = (shares * d_moments).sum(axis=0) - mean_power * ratio
        d_theta += (log_bracket / theta - ratio) / theta
        d_alpha = (shares * polynomial.d_theta).sum(axis=0) + d_log_x * log_s
        value = log_poly - log_bracket / theta - order * log_s
        return value, d_log_x / delta - order, [d_theta, -d_alpha / delta**2]

    def _sample(self, params: Params, shape: Shape, rng: np.random.Generator) -> Array:
        theta, delta = params
        log_gamma = log_gamma_variates(1 / theta, shape[1], rng) + np.log(theta)
        log_frailty = log_gamma + np.log(stable_powers(1 / delta, shape[1], rng))
        log_x = np.log(rng.standard_exponential(shape)) / delta - log_frailty
        return _CLAYTON.inverse_generator((theta,), log_x)

    def kendall_tau(self, params: Params) -> float:
        theta, delta = params
        return 1 - 2 / (delta * (theta + 2))

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, delta = params
        lower = 2 ** (-1 / (theta * delta)) if theta else 0.0
        return TailDependence(lower, 2 - 2 ** (1 / delta))
