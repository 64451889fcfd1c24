"""Draw noisy estimates, one per group, towards their centre, and spare the odd ones.

Most groups' values are normal about the centre, with an unknown spread. A share of
them lie further out, by a heavy-tailed amount. The centre and the spread are integrated
out by quadrature, and given them all else is a mixture of normal laws.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._storage.registry import stored
from ...._utils import Array, chunks

# A mixture of normal laws that is close to Student's on three degrees of freedom.
_ODD_VARIANCES = np.array([0.75, 1.8, 6.0]) ** 2
_ODD_SHARES = np.array([0.6, 0.37, 0.03])
_N_SPREADS = 12
_CENTRE_STEPS = np.linspace(-2.2, 2.2, 11)
# More groups than this know their spread better than the first grid resolves it.
_MANY_GROUPS = 60
# A redrawn estimate is pulled towards the centre by at most this many standard errors.
_LONGEST_PULL = 0.4


class GroupPrior(NamedTuple):
    """How far groups are expected to lie from their centre."""

    spread: float  # the scale of the half-Cauchy prior of the ordinary groups' spread
    odd_share: float
    odd_scale: float
    centre_scale: float  # of the centre's normal prior, about 0

    def in_units_of(self, unit: float) -> GroupPrior:
        """The same prior for values that are multiplied by `unit`."""
        spread, share, odd, centre = self
        return GroupPrior(unit * spread, share, unit * odd, unit * centre)

    @property
    def shares(self) -> Array:
        """The chance of each kind of group. The first kind is the ordinary one."""
        return np.append(1 - self.odd_share, self.odd_share * _ODD_SHARES)

    def variances(self, spread: Array) -> Array:
        """The variance of each kind about the centre, (kinds, spreads)."""
        return np.append(0.0, self.odd_scale**2 * _ODD_VARIANCES)[:, None] + spread**2


@stored("Shrinkage")
@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The joint posterior of the groups' values."""

    estimate: Array  # (groups,), each from the group's own data
    noise: Array  # their variances
    odd_scale: float
    shares: Array  # (kinds,)
    variances: Array  # (kinds, nodes)
    centre: Array  # (nodes,)
    weight: Array

    @classmethod
    def fit(cls, estimate: Array, noise: Array, prior: GroupPrior) -> Shrinkage:
        """Find the posterior."""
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
        shares, variances = prior.shares, prior.variances((edges[1:] + edges[:-1]) / 2)
        middle, error = _locate_centre(estimate, noise, shares, variances)
        centre = middle[:, None] + error[:, None] * np.sinh(_CENTRE_STEPS)
        spread_mass = np.diff(np.arctan(edges / prior.spread))
        log_weight = np.log(np.outer(spread_mass * error, np.cosh(_CENTRE_STEPS)))
        log_weight -= (centre / prior.centre_scale) ** 2 / 2
        centre, variances = centre.ravel(), variances.repeat(len(_CENTRE_STEPS), axis=1)
        log_likelihood = _kinds(estimate, noise, shares, variances, centre)[1]
        log_weight = log_weight.ravel() + log_likelihood.sum(axis=1)
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        return cls(estimate, noise, prior.odd_scale, shares, variances, centre, weight)

    def moments(self) -> tuple[Array, Array]:
        """Each group's posterior mean and variance."""
        used = self.weight > 1e-12
        centre, variances = self.centre[used], self.variances[:, used]
        chance = _kinds(self.estimate, self.noise, self.shares, variances, centre)[0]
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

        The posterior's own intervals hold on average over the groups, and miss an odd
        one that the data cannot yet single out. With the pull limited, as Efron and
        Morris limit it, these hold for each group wherever it lies.

        A downward error e grows by skew * e ** 2, in units of the odd groups' scale.
        """
        weight = self.weight.reshape(_N_SPREADS, -1)
        drawn = rng.choice(_N_SPREADS, n_draws, p=weight.sum(axis=1))
        values = np.empty((n_draws, len(self.noise)))
        for spread in np.unique(drawn).tolist():
            nodes = np.arange(weight.shape[1]) + spread * weight.shape[1]
            centre = np.average(self.centre[nodes], weights=weight[spread])
            rows = np.flatnonzero(drawn == spread)
            for part in chunks(len(rows), len(self.noise)):
                values[rows[part]] = self._redraw_given(
                    centre, self.variances[:, nodes[:1]], len(rows[part]), skew, rng
                )
        return values

    def _redraw_given(
        self,
        centre: float,
        variances: Array,
        n_draws: int,
        skew: float,
        rng: np.random.Generator,
    ) -> Array:
        noise, precision = self.noise, 1 / (variances[..., None] + self.noise)
        chance = _kinds(self.estimate, noise, self.shares, variances, np.r_[centre])[0]
        say = (chance * precision).sum(axis=(0, 1))
        error = np.sqrt(noise) * rng.standard_normal((n_draws, len(noise)))
        centres, estimate = centre + error @ say / say.sum(), self.estimate + error
        estimate -= skew * np.minimum(error, 0.0) ** 2 / self.odd_scale
        new_chance = _kinds(estimate, noise, self.shares, variances, centres)[0]
        pull = (
            (new_chance * precision).sum(axis=0) * noise * (centres[:, None] - estimate)
        )
        longest = _LONGEST_PULL * np.sqrt(noise)
        # A group whose data say less than the prior does is drawn from the posterior.
        level = rng.random(error.shape)
        variance = variances[sum(level > own for own in chance.cumsum(axis=0)[:-1]), 0]
        kept = variance / (variance + noise)
        posterior = centres[:, None] + kept * (self.estimate - centres[:, None])
        posterior += np.sqrt(kept) * error
        is_vague = noise > self.odd_scale**2
        return np.where(
            is_vague, posterior, estimate + np.clip(pull, -longest, longest)
        )


def _kinds(
    estimate: Array, noise: Array, shares: Array, variances: Array, centre: Array
) -> tuple[Array, Array]:
    """The chance of each kind, (kinds, nodes, groups), and each log-likelihood."""
    precision = 1 / (variances[..., None] + noise)
    exponent = precision * (-0.5 * (estimate - centre[:, None]) ** 2)
    top = exponent[-1].copy()  # the widest kind cannot underflow beside the others
    density = np.exp(exponent - top) * np.sqrt(precision) * shares[:, None, None]
    total = density.sum(axis=0)
    return density / total, np.log(total) + top


def _locate_centre(
    estimate: Array, noise: Array, shares: Array, variances: Array
) -> tuple[Array, Array]:
    """The centre's mode and rough standard error at each spread."""
    precision = 1 / (variances[..., None] + noise)
    order = np.argsort(estimate)
    weight = 1 / (noise[order] + np.median(noise))
    median = np.interp(weight.sum() / 2, weight.cumsum() - weight / 2, estimate[order])
    centre = np.full(variances.shape[1], median)
    for _ in range(3):
        chance = _kinds(estimate, noise, shares, variances, centre)[0]
        pull = (chance * precision).sum(axis=0)
        centre = pull @ estimate / pull.sum(axis=1)
    return centre, 1.3 / np.sqrt(pull.sum(axis=1))
