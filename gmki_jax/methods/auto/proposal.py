"""Importance sampling from around a mixture, under `jit` and `vmap`.

Components are padded to a few counts and draws go in chunks of one size, so little is compiled.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from ..._arguments import Array
from ..._arrays import full_precision, in_chunks, log_determinants, pad_rows, padded_size, wrapped
from ...mixture import GaussianMixture, normalised
from .units import Units

DENSITIES_AT_ONCE = 1024
# Up to this dimension XLA is quicker with products written out than with its matrix kernel.
FEW_DIMENSIONS = 4
# Beyond this dimension padding costs more than compiling for more shapes does.
MANY_DIMENSIONS = 48
# A component's pull on the wide copies grows with its leverage, up to this.
LARGEST_PULL = 1e6
# Where a variance comes mostly from further out in a component than this, draws are sent there too.
FAR_OUT, TILTED_SHARE = 2.5, 0.1
OUTWARD = np.linspace(-9, 9, 37)


class Shares(NamedTuple):
    """Of the draws: from the mixture, from it widened once and twice, and from the prior."""

    scales: tuple[float, float, float]
    prior: float = 0.0
    most_tilts: int | None = None  # copies moved out to where a variance comes from


class Components(NamedTuple):
    """A mixture's Gaussians, padded."""

    means: Array  # (K, d)
    factors: Array  # (K, d, d)
    inverses: Array  # (K, d, d)
    log_norms: Array  # (K,)
    periods: Array  # (d,)


def component_slots(count: int, dim: int) -> int:
    if dim > MANY_DIMENSIONS:
        return padded_size(count, 2)
    return padded_size(count, 8, 4) if count <= 32 else padded_size(count, 64)


def components_of(means: Array, factors: Array, periods: np.ndarray) -> Components:
    dim, slots = means.shape[1], component_slots(*means.shape)
    factors = np.concatenate([factors, np.tile(np.eye(dim), (slots - len(means), 1, 1))])
    log_norms = -log_determinants(factors) - dim / 2 * math.log(2 * math.pi)
    return Components(
        pad_rows(means, slots), factors, np.tril(np.linalg.inv(factors)), log_norms, periods
    )


def times(matrices: Array, columns: Array) -> Array:
    """(K, a, b) times (K, b, n)."""
    if matrices.shape[2] > FEW_DIMENSIONS:
        return matrices @ columns
    terms = (matrices[:, :, j, None] * columns[:, None, j] for j in range(matrices.shape[2]))
    return functools.reduce(jnp.add, terms)


def whitened(components: Components, x: Array) -> Array:
    """Points (n, d) in each component's deviations, (K, d, n). An angle takes its nearest turn."""
    offsets = x.T[None] - components.means[:, :, None]
    periods = components.periods[None, :, None]
    turns = jnp.round(offsets * jnp.where(periods > 0, 1 / periods, 0))
    return times(components.inverses, offsets - periods * turns)


def _squares(components: Components, x: Array) -> Array:
    return (whitened(components, x) ** 2).sum(1)


def _widened(components: Components, shares: Array, scales: Array, squared: Array) -> jax.Array:
    dim = components.means.shape[1]
    heights = shares + components.log_norms[None] - dim * jnp.log(scales)[:, None]
    return heights[:, :, None] - squared[None] / (2 * scales**2)[:, None, None]


@jax.jit
@full_precision
def _densities(
    components: Components, own: Array, shares: Array, scales: Array, x: Array
) -> tuple[jax.Array, ...]:
    """The mixture's and the proposal's log densities, and each point's likeliest component."""
    squared = _squares(components, x)
    terms = (own + components.log_norms)[:, None] - squared / 2
    wide = _widened(components, shares, scales, squared)
    return jax.nn.logsumexp(terms, 0), jax.nn.logsumexp(wide, (0, 1)), terms.argmax(0)


@jax.jit
@full_precision
def _draw(
    components: Components, chosen: Array, scales: Array, normal: Array
) -> tuple[jax.Array, jax.Array]:
    offsets = jax.vmap(lambda k, z: components.factors[k] @ z)(chosen, scales[:, None] * normal)
    return components.means[chosen] + offsets, (
        wrapped(offsets, components.periods) == offsets
    ).all(1)


@dataclasses.dataclass
class Sample:
    """Points from a known density, with the posterior's and a mixture's density at each."""

    points: np.ndarray
    log_target: np.ndarray  # −Φ_R; −inf where the posterior is zero
    log_proposal: np.ndarray
    log_own: np.ndarray
    n_drawn: int  # with those that were dropped

    def first(self, count: int) -> "Sample":
        columns = (self.points, self.log_target, self.log_proposal, self.log_own)
        points, log_target, log_proposal, log_own = (column[:count] for column in columns)
        return Sample(points, log_target, log_proposal, log_own, count)

    @property
    def log_ratios(self) -> np.ndarray:
        return self.log_target - self.log_proposal

    @property
    def weights(self) -> np.ndarray:
        return softmax(self.log_ratios)

    @property
    def own_weights(self) -> np.ndarray:
        """The weights that make the points a sample of the mixture."""
        return softmax(self.log_own - self.log_proposal)

    @property
    def distance(self) -> float:
        """The mixture's L1 distance from the posterior."""
        return float(np.abs(self.weights - self.own_weights).sum())

    def log_evidence(self, wraps: bool) -> tuple[float, float]:
        """log ∫ exp(−Φ_R), and its standard error.

        The mixture's own weights have a known sum, so dividing by them cancels the noise that the
        two share. Where angles cut its components short, that sum is not known.
        """
        a, total = self.weights, logsumexp(self.log_ratios)
        plain = float(np.sqrt(max(a @ a - 1 / self.n_drawn, 0)))
        paired = float(np.linalg.norm(a - self.own_weights))
        if wraps or plain < paired:
            return float(total - math.log(self.n_drawn)), plain
        return float(total - logsumexp(self.log_own - self.log_proposal)), paired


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
        reach, tilts = _reach(mixture, units)
        tilts, even = tilts[: shares.most_tilts], normalised(mixture.log_weights / 2)
        outward = normalised(mixture.log_weights + np.log(np.minimum(reach, LARGEST_PULL)))
        core = logsumexp([mixture.log_weights, even, outward], 0, [[0.5], [0.3], [0.2]])
        # The wide copies favour the components furthest out, where a curved tail would go on
        # unseen.
        wide = normalised(even + 1.5 * np.log(np.minimum(reach, 50)))
        table = np.log(shares.scales)[:, None] + [core, wide, wide]
        means, factors = list(mixture.means), list(mixture.factors)
        extras = [(mean, mixture.factors[k], TILTED_SHARE / len(tilts)) for k, mean in tilts]
        for mean, factor, share in extras + [(np.zeros(dim), np.eye(dim), shares.prior)] * (
            shares.prior > 0
        ):
            means.append(mean)
            factors.append(factor)
            table = np.column_stack([table, [math.log(share), -np.inf, -np.inf]])
        components = components_of(np.array(means), np.array(factors), space.periods)
        slots, widening = len(components.means), 1 + min(1, (2 / dim) ** 0.5)
        table = np.ascontiguousarray(pad_rows(table.T - logsumexp(table), slots, -np.inf).T)
        return cls(
            components,
            pad_rows(mixture.log_weights, slots, -np.inf),
            table,
            widening ** np.arange(3.0),
        )

    def densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log densities of the mixture and of the proposal, and each point's likeliest
        component.
        """
        fixed = jax.device_put((self.components, self.own, self.shares, self.scales))
        return in_chunks(functools.partial(_densities, *fixed), DENSITIES_AT_ONCE, points)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws in random order, each component giving its share to within one.

        Those more than half a turn from their component are dropped, as `densities` assumes.
        """
        scale, chosen = np.unravel_index(
            systematic(np.exp(self.shares).ravel(), count, rng), self.shares.shape
        )
        normal = rng.standard_normal((count, len(self.components.periods)))
        place = functools.partial(_draw, jax.device_put(self.components))
        points, inside = in_chunks(place, DENSITIES_AT_ONCE, chosen, self.scales[scale], normal)
        return wrapped(points[inside], self.components.periods)


def log_terms(proposal: Proposal, x: Array) -> jax.Array:
    """The proposal's density at points (n, d), by scale and component: (3, K, n), in logarithms."""
    return _widened(
        proposal.components, proposal.shares, proposal.scales, _squares(proposal.components, x)
    )


def log_proposal(proposal: Proposal, point: Array) -> jax.Array:
    return jax.nn.logsumexp(log_terms(proposal, point[None]))


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in random order, each as often as its weight says, to within one."""
    edges = np.cumsum(weights)
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1], "right")
    return rng.permutation(np.minimum(chosen, np.flatnonzero(weights)[-1]))


def _reach(
    mixture: GaussianMixture, units: Units
) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """Each component's largest share of a variance for its weight, in the user's units; and copies
    of components moved out to where a variance comes from, if that is far out.
    """
    space = units.space
    spreads, centre = (
        np.linalg.norm(mixture.factors, axis=2),
        mixture.means[mixture.log_weights.argmax()],
    )
    grid = mixture.means + OUTWARD[:, None, None] * spreads
    values = units.values(grid.reshape(-1, space.dim), centre).reshape(grid.shape)
    values, along = np.clip(values, -1e100, 1e100), softmax(-(OUTWARD**2) / 2)
    squares = (
        along[:, None, None] * (values - mixture.weights @ np.tensordot(along, values, 1)) ** 2
    )
    squares /= np.maximum(mixture.weights @ squares.sum(0), np.finfo(float).tiny)
    tilts = []
    for j in np.flatnonzero(~space.linear & ~space.periodic):
        shares = squares[:, :, j] * mixture.weights
        for side in (OUTWARD < -FAR_OUT, OUTWARD > FAR_OUT):
            i, k = np.unravel_index((shares * side[:, None]).argmax(), shares.shape)
            if shares[side].sum() > 1 / 3:
                direction = mixture.factors[k] @ mixture.factors[k][j] / spreads[k, j]
                tilts.append((int(k), mixture.means[k] + OUTWARD[i] * direction))
    return np.maximum(squares.sum(0).max(1), 1), tilts
