"""A Gaussian mixture for very many parameters: each component is a prior, narrowed along a few
directions."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array
from .._arrays import full_precision, is_traced, namespace, solve_lower, unit_rows, wrapped
from .._floating import shielded
from .dense import GaussianMixture, LinearMap, Mixture, from_factors, lower_factor, normalised

# Directions are spread over all coordinates in chunks of so many numbers.
CHUNK_NUMBERS = 2**23


def shrunk(rows: Array, basis: Array, gains: Array, power: float) -> Array:
    """(I + basisᵀ diag(gains) basis)^(−power) times each of the rows, for an orthonormal basis."""
    return rows + (rows @ basis.T * ((1 + gains) ** -power - 1)[None]) @ basis


@shielded
@jax.tree_util.register_pytree_node_class
class LowRankMixture(Mixture):
    """Σₖ wₖ N(mₖ, S (I + Vₖᵀ diag(gainsₖ) Vₖ)⁻¹ Sᵀ), a pytree with `GaussianMixture`'s methods.

    Only `cov`, `covariances`, `factors` and `dense` form d × d arrays.

    Attributes:
        log_weights: (K,). A component that is not in use has −inf.
        means: (K, d).
        scale: S, as its diagonal (d,) or as a lower factor (d, d).
        support: (p,), the coordinates outside which the directions are zero.
        directions: V (K, r, p), in orthonormal or zero rows.
        gains: (K, r).
    """

    def __init__(
        self,
        log_weights: Array,
        means: Array,
        scale: Array,
        support: Array,
        directions: Array,
        gains: Array,
    ) -> None:
        self.log_weights, self.means, self.scale = log_weights, means, scale
        self.support, self.directions, self.gains = support, directions, gains

    @classmethod
    def around(cls, means: np.ndarray, scale: Array) -> "LowRankMixture":
        """Equal components that are narrowed nowhere."""
        count = len(means)
        empty = np.empty(0, int), np.empty((count, 0, 0)), np.empty((count, 0))
        return cls(np.full(count, -math.log(count)), means, scale, *empty)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        own = self.scale, self.support, self.directions, self.gains
        return (self.log_weights, self.means, *own), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, ...]) -> "LowRankMixture":
        return cls(*leaves)

    def subset(self, members: Array) -> "LowRankMixture":
        kept = normalised(self.log_weights[members]), self.means[members]
        own = self.directions[members], self.gains[members]
        return LowRankMixture(*kept, self.scale, self.support, *own)

    def _scaled(self, z: Array) -> Array:
        """S z, for rows (n, d)."""
        return z @ self.scale.T if self.scale.ndim == 2 else z * self.scale[None]

    def _spread(self, rows: Array) -> Array:
        """Rows (n, p) over the support, as rows (n, d)."""
        zeros = namespace(rows).zeros((len(rows), self.means.shape[-1]), rows.dtype)
        if isinstance(zeros, np.ndarray):
            zeros[:, self.support] = rows
            return zeros
        return zeros.at[:, self.support].set(rows)

    @full_precision
    def offsets(self, k: Array | int, z: Array) -> Array:
        own = z[:, self.support]
        change = shrunk(own, self.directions[k], self.gains[k], 0.5) - own
        return self._scaled(z + self._spread(change))

    def variances(self, where: slice = slice(None), root: LinearMap | None = None) -> np.ndarray:
        scale = self.scale[where]
        if root is not None:
            prior = root.variances
        else:
            prior = np.asarray(scale**2 if scale.ndim == 1 else np.einsum("ij,ij->i", scale, scale))
        found = np.tile(prior, (len(self.means), 1))
        first, last, _ = where.indices(len(self.scale))
        if self.scale.ndim == 1 and root is None:
            inside = (first <= self.support) & (self.support < last)
            shares = self.gains / (1 + self.gains)
            lost = np.einsum("kr,krp->kp", shares, self.directions[..., inside] ** 2)
            found[:, self.support[inside] - first] *= 1 - lost
        else:
            size = max(1, CHUNK_NUMBERS // max(len(self.scale), len(prior)))
            for k, (directions, gains) in enumerate(zip(self.directions, self.gains)):
                used = np.flatnonzero(gains > np.finfo(np.float32).eps)
                for some in np.split(used, range(size, len(used), size)):
                    rows = self._scaled(self._spread(directions[some]))[:, where]
                    found[k] -= (
                        gains[some] / (1 + gains[some]) @ (root(rows) if root else rows) ** 2
                    )
        # Rounding must not take a variance below what the largest gain allows.
        return np.maximum(found, prior / (1 + self.gains.max(1, initial=0))[:, None])

    @full_precision
    def weighted_log_densities(self, x: Array, periods: Array | None = None) -> Array:
        xp, terms = namespace(self.means, x), []
        is_dense = self.scale.ndim == 2
        for mean, directions, gains in zip(self.means, self.directions, self.gains):
            offsets = x - mean[None] if periods is None else wrapped(x - mean[None], periods)
            z = solve_lower(self.scale, offsets) if is_dense else offsets / self.scale[None]
            squares = (z**2).sum(1) + (z[:, self.support] @ directions.T) ** 2 @ gains
            terms.append((xp.log1p(gains).sum() - squares) / 2)
        log_volume = xp.log(xp.diagonal(self.scale) if is_dense else self.scale).sum()
        constant = log_volume + len(self.scale) / 2 * math.log(2 * math.pi)
        return self.log_weights[:, None] + xp.stack(terms) - constant

    def _sample(self, key: jax.Array, n: int) -> Array:
        count, dim = self.means.shape
        if namespace(self.means) is np and not is_traced(key):
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            weights = np.asarray(self.weights, float)
            chosen = rng.choice(count, n, p=weights / weights.sum())
            x = rng.standard_normal((n, dim))
            for k in range(count):
                x[chosen == k] = self.means[k] + self.offsets(k, x[chosen == k])
            return x.astype(self.means.dtype, copy=False)
        pick, noise = jax.random.split(key)
        own = jax.tree.map(jnp.asarray, self)
        owners = jax.random.categorical(pick, own.log_weights, shape=(n,))
        z = jax.random.normal(noise, (n, dim), own.means.dtype)
        offsets = sum(jnp.where((owners == k)[:, None], own.offsets(k, z), 0) for k in range(count))
        return own.means[owners] + offsets

    @full_precision
    def _marginal(self, kept: np.ndarray) -> GaussianMixture:
        xp = namespace(self.means)
        if self.scale.ndim == 2:
            rows = self.scale[kept]
        else:
            rows = unit_rows(kept, len(self.scale)).astype(self.scale.dtype) * self.scale[None]
        own = rows[:, self.support]
        narrowed = lambda v, gains: rows + self._spread(shrunk(own, v, gains, 0.5) - own)
        roots = xp.stack(list(map(narrowed, self.directions, self.gains)))
        return from_factors(self.log_weights, self.means[:, kept], lower_factor(roots))

    def dense(self) -> GaussianMixture:
        return self.marginal(slice(None))

    @property
    def factors(self) -> Array:  # type: ignore[override]
        return self.dense().factors

    def covariance_norms(self) -> np.ndarray:
        """A dense S counts by its rows' lengths alone."""
        squares = self.scale**2 if self.scale.ndim == 1 else (self.scale**2).sum(1)
        own, norms = squares[self.support], []
        for directions, gains in zip(self.directions, self.gains):
            shares, inner = gains / (1 + gains), directions * own @ directions.T
            lost = 2 * shares @ (directions**2 @ own**2) - shares @ inner**2 @ shares
            norms.append(math.sqrt(max(squares @ squares - lost, 0)))
        return np.array(norms)

    def __repr__(self) -> str:
        return f"LowRankMixture(weights={self.weights!r}, means={self.means!r}, ...)"
