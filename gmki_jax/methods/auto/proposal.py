"""A proposal around a mixture: for importance sampling on the host, and for the chains in JAX."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from ..._arguments import Array
from ..._arrays import (
    CACHED_NUMBERS,
    in_blocks,
    invert_lower,
    log_determinants,
    pad_rows,
    padded_size,
    wrapped,
)
from ...mixtures.dense import GaussianMixture, log_total, normalised, squared_scores
from .units import Units

# Beyond this dimension padding costs more than compiling for more shapes does.
MANY_DIMENSIONS = 48
# A component's pull on the wide copies grows with its leverage, up to this.
LARGEST_PULL = 1e6
# A component's share of a variance is summed over these steps, in its own deviations.
OUTWARD = np.linspace(-9, 9, 37)


class Shares(NamedTuple):
    """Of the draws: from the mixture, from it widened once and twice, and from the prior."""

    scales: tuple[float, float, float]
    prior: float = 0.0


class Components(NamedTuple):
    """A mixture's Gaussians."""

    means: Array  # (K, d)
    factors: Array  # (K, d, d)
    inverses: Array  # (K, d, d)
    log_norms: Array  # (K,)
    periods: Array  # (d,)

    @classmethod
    def of(cls, means: Array, factors: Array, periods: np.ndarray) -> "Components":
        log_norms = -log_determinants(factors) - means.shape[1] / 2 * math.log(2 * math.pi)
        return cls(means, factors, invert_lower(factors), log_norms, periods)

    def squares(self, x: Array) -> Array:
        """The squared distances (K, n) of points (n, d), in each one's deviations."""
        if isinstance(x, np.ndarray):
            return squared_scores(self.means, self.inverses, x, self.periods)
        offsets = wrapped(x[None] - self.means[:, None], self.periods)
        return ((offsets @ self.inverses.mT) ** 2).sum(2)


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Proposal:
    """A mixture with more weight on its light components, and wider copies that look for tails."""

    components: Components
    own: np.ndarray  # (K,): the mixture's log weights
    shares: np.ndarray  # (3, K): the proposal's, at each scale
    scales: np.ndarray

    @classmethod
    def around(cls, mixture: GaussianMixture, units: Units, shares: Shares) -> "Proposal":
        space, dim = units.space, units.space.dim
        reach, even = _reach(mixture, units), normalised(mixture.log_weights / 2)
        outward = normalised(mixture.log_weights + np.log(np.minimum(reach, LARGEST_PULL)))
        core = logsumexp([mixture.log_weights, even, outward], 0, [[0.5], [0.3], [0.2]])
        # The wide copies favour the components furthest out, where a curved tail would go on
        # unseen.
        wide = normalised(even + 1.5 * np.log(np.minimum(reach, 50)))
        table = np.log(shares.scales)[:, None] + [core, wide, wide]
        means, factors = mixture.means, mixture.factors
        if shares.prior:
            means, factors = pad_rows(means, len(means) + 1, 0), np.vstack([factors, [np.eye(dim)]])
            table = np.column_stack([table, [math.log(shares.prior), -np.inf, -np.inf]])
        return cls(
            Components.of(np.asarray(means), np.asarray(factors), space.periods),
            pad_rows(mixture.log_weights, len(means), -np.inf),
            table - logsumexp(table),
            (1 + min(1, (2 / dim) ** 0.5)) ** np.arange(3.0),
        )

    @functools.cached_property
    def on_device(self) -> "Proposal":
        """Padded to one of a few numbers of components, so that little is compiled."""
        count, dim = self.components.means.shape
        slots = padded_size(count, 2) if dim > MANY_DIMENSIONS else padded_size(count, 16, 4)
        *own, periods = self.components
        means, factors, inverses, log_norms = (pad_rows(part, slots) for part in own)
        padded = Proposal(
            Components(means, factors, inverses, log_norms, periods),
            pad_rows(self.own, slots, -np.inf),
            pad_rows(self.shares.T, slots, -np.inf).T,
            self.scales,
        )
        return cast(Proposal, jax.device_put(padded))

    def densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log densities of the mixture and of the proposal."""
        return in_blocks(self._densities, 4 * CACHED_NUMBERS // len(self.own), points)

    def _densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares, log_norms = self.components.squares(points), self.components.log_norms[:, None]
        terms = [
            log_norms - squares / (2 * s**2) - points.shape[1] * np.log(s) for s in self.scales
        ]
        whole = np.concatenate(terms) + self.shares.reshape(-1, 1)
        return np.asarray(log_total(terms[0] + self.own[:, None])), np.asarray(log_total(whole))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws in random order, each component giving its share to within one.

        Those more than half a turn from their component are dropped, as `densities` assumes.
        """
        scale, chosen = np.unravel_index(
            systematic(np.exp(self.shares).ravel(), count, rng), self.shares.shape
        )
        means, factors, _, _, periods = self.components
        offsets = self.scales[scale, None] * rng.standard_normal((count, len(periods)))
        order = np.argsort(chosen, kind="stable")
        for factor, own in zip(factors, np.split(order, np.bincount(chosen).cumsum()[:-1])):
            offsets[own] = offsets[own] @ factor.T
        inside = (wrapped(offsets, periods) == offsets).all(1)
        return wrapped((means[chosen] + offsets)[inside], periods)


def log_terms(proposal: Proposal, x: Array) -> Array:
    """The proposal's density at points (n, d), by scale and component: (3, K, n), in logarithms."""
    components, scales = proposal.components, proposal.scales
    heights = proposal.shares + components.log_norms[None] - x.shape[1] * jnp.log(scales)[:, None]
    squares = components.squares(jnp.asarray(x))
    return heights[:, :, None] - squares[None] / (2 * scales**2)[:, None, None]


def log_proposal(proposal: Proposal, point: Array) -> jax.Array:
    return jax.nn.logsumexp(log_terms(proposal, point[None]))


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in random order, each as often as its weight says, to within one."""
    edges = np.cumsum(weights)
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1], "right")
    return rng.permutation(np.minimum(chosen, np.flatnonzero(weights)[-1]))


def _reach(mixture: GaussianMixture, units: Units) -> np.ndarray:
    """Each component's largest share of a variance for its weight, in the user's units."""
    space = units.space
    spreads = np.linalg.norm(mixture.factors, axis=2)
    centre = mixture.means[mixture.log_weights.argmax()]
    grid = mixture.means + OUTWARD[:, None, None] * spreads
    values = units.values(grid.reshape(-1, space.dim), centre).reshape(grid.shape)
    values, along = np.clip(values, -1e100, 1e100), softmax(-(OUTWARD**2) / 2)
    offsets = values - mixture.weights @ np.tensordot(along, values, 1)
    squares = along[:, None, None] * offsets**2
    squares /= np.maximum(mixture.weights @ squares.sum(0), np.finfo(float).tiny)
    return np.asarray(np.maximum(squares.sum(0).max(1), 1))
