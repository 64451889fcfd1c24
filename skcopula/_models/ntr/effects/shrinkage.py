"""Empirical Bayes shrinkage of one random effect, under a prior with heavy tails.

Group g has an estimate y_g ~ Normal(b_g, v_g), and its effect has the prior

    b_g ~ sum_k share_k Normal(centre, spread^2 + tau_k^2).

Component 0 has tau = 0. The others stand for a Student's t, so that an outlying group
is not shrunk away. The centre (normal prior) and the spread (half-Cauchy) are
integrated out by quadrature. Given them and k, with V = spread^2 + tau_k^2,

    b_g | y_g ~ Normal(centre + w (y_g - centre), w v_g),    w = V / (V + v_g).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array, chunks

# A mixture of normal distributions that is close to Student's t on 3 df.
_ODD_VARIANCES = np.array([0.75, 1.8, 6.0]) ** 2
_ODD_SHARES = np.array([0.6, 0.37, 0.03])
_N_SPREADS = 12
_CENTRE_STEPS = np.linspace(-2.2, 2.2, 11)
# More groups than this know their spread better than the first grid resolves it.
_MANY_GROUPS = 60
# A redrawn estimate is shrunk towards the centre by at most this many standard errors.
_MOST_TRANSLATION = 0.4


class GroupPrior(NamedTuple):
    """The prior of one random effect."""

    spread: float  # the scale of the half-Cauchy prior of the ordinary groups' spread
    odd_share: float  # the probability that a group is outlying
    odd_scale: float  # the scale of the outlying groups' Student's t
    centre_scale: float  # of the centre's normal prior, about 0

    def in_units_of(self, unit: float) -> GroupPrior:
        """The same prior for values that are multiplied by `unit`."""
        spread, share, odd, centre = self
        return GroupPrior(unit * spread, share, unit * odd, unit * centre)


@stored("Shrinkage")
@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The joint posterior of the groups' effects, at nodes of (spread, centre)."""

    estimate: Array  # (groups,), each from the group's own data
    noise: Array  # their variances v
    odd_scale: float
    shares: Array  # (components,)
    variances: Array  # (components, nodes)
    centre: Array  # (nodes,)
    weight: Array

    @classmethod
    def fit(cls, estimate: Array, noise: Array, prior: GroupPrior) -> Shrinkage:
        finest = 0.1 * min(np.sqrt(np.median(noise)), prior.spread)
        widest = max(4 * prior.odd_scale, 2 * np.median(np.abs(estimate)))
        edges = np.append(0.0, np.geomspace(finest, widest, _N_SPREADS))
        posterior = cls._on_grid(estimate, noise, prior, edges)
        if len(estimate) <= _MANY_GROUPS:
            return posterior
        mass = posterior.weight.reshape(_N_SPREADS, -1).sum(axis=1)
        heavy = np.flatnonzero(mass > 1e-3)
        low, high = edges[max(heavy[0] - 1, 0)], edges[min(heavy[-1] + 2, _N_SPREADS)]
        return cls._on_grid(estimate, noise, prior, np.linspace(low, high, len(edges)))

    @classmethod
    def _on_grid(
        cls, estimate: Array, noise: Array, prior: GroupPrior, edges: Array
    ) -> Shrinkage:
        """Each cell between the `edges` of the spread has its own nodes of centres."""
        shares = np.append(1 - prior.odd_share, prior.odd_share * _ODD_SHARES)
        tau_squared = np.append(0.0, prior.odd_scale**2 * _ODD_VARIANCES)
        variances = tau_squared[:, None] + ((edges[1:] + edges[:-1]) / 2) ** 2
        middle, se = _locate_centre(estimate, noise, shares, variances)
        centre = middle[:, None] + se[:, None] * np.sinh(_CENTRE_STEPS)
        spread_mass = np.diff(np.arctan(edges / prior.spread))
        log_weight = np.log(np.outer(spread_mass * se, np.cosh(_CENTRE_STEPS)))
        log_weight -= (centre / prior.centre_scale) ** 2 / 2
        centre, variances = centre.ravel(), variances.repeat(len(_CENTRE_STEPS), axis=1)
        log_likelihood = _mixture(estimate, noise, shares, variances, centre)[1]
        log_weight = log_weight.ravel() + log_likelihood.sum(axis=1)
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        return cls(estimate, noise, prior.odd_scale, shares, variances, centre, weight)

    def moments(self) -> tuple[Array, Array]:
        """Each group's posterior mean and variance."""
        used = self.weight > 1e-12
        centre, variances = self.centre[used], self.variances[:, used]
        chance = _mixture(self.estimate, self.noise, self.shares, variances, centre)[0]
        chance *= self.weight[used, None]
        kept = variances[..., None] / (variances[..., None] + self.noise)
        means = centre[:, None] + kept * (self.estimate - centre[:, None])
        mean = (chance * means).sum(axis=(0, 1))
        squares = kept * self.noise + (means - mean) ** 2
        return mean, (chance * squares).sum(axis=(0, 1))

    def redraw(
        self, n_draws: int, rng: np.random.Generator, skew: float = 0.0
    ) -> Array:
        """Shrink the estimates again with new noise added, (draws, groups).

        Posterior intervals cover on average over the groups, and miss an outlying group
        that the data cannot yet single out. With the limited translation rule of Efron
        and Morris (1972), these draws cover for each group wherever it lies.

        A downward error e grows by skew e^2, in units of the outlying groups' scale.
        """
        weight = self.weight.reshape(_N_SPREADS, -1)
        drawn = rng.choice(_N_SPREADS, n_draws, p=weight.sum(axis=1))
        values = np.empty((n_draws, len(self.noise)))
        for spread in np.unique(drawn).tolist():
            nodes = np.arange(weight.shape[1]) + spread * weight.shape[1]
            centre = np.average(self.centre[nodes], weights=weight[spread])
            variances = self.variances[:, nodes[:1]]
            rows = np.flatnonzero(drawn == spread)
            for part in chunks(len(rows), len(self.noise)):
                size = len(rows[part])
                values[rows[part]] = self._redraw_at(centre, variances, size, skew, rng)
        return values

    def _redraw_at(
        self,
        centre: float,
        variances: Array,
        n_draws: int,
        skew: float,
        rng: np.random.Generator,
    ) -> Array:
        """The draws at one spread, whose components have these `variances`."""
        noise, precision = self.noise, 1 / (variances[..., None] + self.noise)
        at_centre = np.array([centre])
        chance = _mixture(self.estimate, noise, self.shares, variances, at_centre)[0]
        weight = (chance * precision).sum(axis=(0, 1))  # of each group in the centre
        error = np.sqrt(noise) * rng.standard_normal((n_draws, len(noise)))
        centres = centre + error @ weight / weight.sum()
        estimate = self.estimate + error
        estimate -= skew * np.minimum(error, 0.0) ** 2 / self.odd_scale
        new_chance = _mixture(estimate, noise, self.shares, variances, centres)[0]
        shrinkage = (new_chance * precision).sum(axis=0) * noise
        longest = _MOST_TRANSLATION * np.sqrt(noise)
        translation = shrinkage * (centres[:, None] - estimate)
        estimate += np.clip(translation, -longest, longest)
        # A group whose data say less than the prior does is drawn from the posterior.
        uniform = rng.random(error.shape)
        component = sum(uniform > bound for bound in chance.cumsum(axis=0)[:-1])
        kept = variances[component, 0] / (variances[component, 0] + noise)
        posterior = centres[:, None] + kept * (self.estimate - centres[:, None])
        posterior += np.sqrt(kept) * error
        return np.where(noise > self.odd_scale**2, posterior, estimate)


def _mixture(
    estimate: Array, noise: Array, shares: Array, variances: Array, centre: Array
) -> tuple[Array, Array]:
    """Each component's posterior probability, and each group's log-likelihood.

    The shapes are (components, nodes, groups) and (nodes, groups).
    """
    precision = 1 / (variances[..., None] + noise)
    exponent = precision * (-0.5 * (estimate - centre[:, None]) ** 2)
    top = exponent[-1].copy()  # the widest component cannot underflow
    density = np.exp(exponent - top) * np.sqrt(precision) * shares[:, None, None]
    total = density.sum(axis=0)
    return density / total, np.log(total) + top


def _locate_centre(
    estimate: Array, noise: Array, shares: Array, variances: Array
) -> tuple[Array, Array]:
    """The centre's mode, by three EM steps, and a rough standard error, by spread."""
    precision = 1 / (variances[..., None] + noise)
    order = np.argsort(estimate)
    weight = 1 / (noise[order] + np.median(noise))
    median = np.interp(weight.sum() / 2, weight.cumsum() - weight / 2, estimate[order])
    centre = np.full(variances.shape[1], median)
    for _ in range(3):
        chance = _mixture(estimate, noise, shares, variances, centre)[0]
        weights = (chance * precision).sum(axis=0)
        centre = weights @ estimate / weights.sum(axis=1)
    return centre, 1.3 / np.sqrt(weights.sum(axis=1))
