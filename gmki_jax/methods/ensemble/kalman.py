"""The Kalman update of one component, with its linear model's error added to the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ...mixtures.low_rank import shrunk
from .regression import Linearisation, principal
from .subspace import LEVEL_GRID, Subspace


class Whitening(NamedTuple):
    """W with WᵀW = Σ⁻¹, where Σ = D (I + Pᵀ diag(excess) P) D is diagonal plus low rank."""

    diagonal: Array  # D (m,)
    basis: Array  # P (k, m)
    excess: Array  # (k,)

    def __call__(self, rows: Array) -> Array:
        """W x for each of the rows (n, m)."""
        return shrunk(rows / self.diagonal[None], self.basis, self.excess, 0.5)

    def transposed(self, rows: Array) -> Array:
        return shrunk(rows, self.basis, self.excess, 0.5) / self.diagonal[None]

    @property
    def log_determinant(self) -> Array:
        """Of Σ."""
        return 2 * jnp.log(self.diagonal).sum() + jnp.log1p(self.excess).sum()


def error_rank(errors: Array) -> Array:
    """Into how many independent groups the data's errors fall, by their squared correlations."""
    variances = (errors**2).sum(0)
    scores = errors / jnp.sqrt(jnp.where(variances > 0, variances, 1))[None]
    gram = scores @ scores.T if len(scores) < len(variances) else scores.T @ scores
    count = (variances > 0).sum(dtype=errors.dtype)
    return (count**2 - count + 1) / (jnp.maximum((gram**2).sum() - count, 0) + 1 / (count + 1))


def whitening(noise: Array, model: Linearisation, rank: Array) -> Whitening:
    """Of the noise, with these deviations (m,), plus the model's error.

    The errors' correlations are shrunk by the share of their squares that chance would give, which
    is their `rank` over their number.
    """
    variances, share = (model.errors**2).sum(0), jnp.minimum(rank / model.n_errors, 1)
    diagonal = jnp.sqrt(noise**2 + share * variances)
    _, values, basis = principal(model.errors / diagonal[None])
    return Whitening(diagonal, basis, (1 - share) * values**2)


def slope_axes(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of left @ right, with no matrix over both the data and the axes."""
    if len(left) <= len(right):
        return principal(left @ right)
    outer, values, inner = principal(left)
    u, s, vt = principal(values[:, None] * inner @ right)
    return outer @ u, s, vt


def updated_levels(levels: Array, pulls: Array, probes: Array, subspace: Subspace) -> Array:
    """Each level's posterior mean and deviation (2, g), under a likelihood σ^(−n) exp(−S / 2σ²)
    that has the evidence's slope and Fisher information at the present `levels`.

    Let Q be the inverse of the data's covariance, in units of the noise. The first of the `pulls`
    is Q times the residual, and the others are Q times the random signs `probes` (s, m).
    """
    count, grid = len(levels), LEVEL_GRID.astype(levels.dtype)
    by_level = lambda terms: jax.ops.segment_sum(terms, subspace.level_of, count + 1)[:count, None]
    trace, n = by_level((pulls[1:] * probes).mean(0)), by_level((pulls[1:] ** 2).mean(0))
    squares = jnp.maximum(by_level(pulls[0] ** 2) - trace + n, n / 16)
    logs = jnp.clip(subspace.log_levels - subspace.log_levels_at(levels)[:, None], -20, 20)
    weights = jax.nn.softmax(-n * logs - squares * jnp.exp(-2 * logs) / 2 - grid[None] ** 2 / 2)
    mean = weights @ grid
    variance = (weights * (grid[None] - mean[:, None]) ** 2).sum(1) + (grid[1] - grid[0]) ** 2 / 12
    return jnp.stack([mean, jnp.sqrt(variance)])


class Update(NamedTuple):
    shift: Array  # (p,): the posterior's mean less the prior's
    directions: Array  # (r, p)
    gains: Array  # (r,)
    levels: Array  # (2, g)
    log_evidence: Array
    whiten: Whitening


def kalman_update(
    model: Linearisation,
    residual: Array,
    rank: Array,
    levels: Array,
    signs: Array,
    subspace: Subspace,
) -> Update:
    """N(0, I) times N(residual + J x; 0, Σ), where Σ is the noise plus the model's error.

    With W J = U diag(s) V and b = W residual, the precision is I + Vᵀ diag(s²) V, the mean is
    −Vᵀ diag(s / (1 + s²)) Uᵀ b, and the evidence is N(residual; 0, Σ + J Jᵀ).
    """
    noise = subspace.noise(levels)
    whiten = whitening(noise, model, rank)
    u, s, vt = slope_axes(whiten(model.left.T).T, model.right)
    rows = whiten(jnp.vstack([residual, signs * noise[None]]))
    distance = (shrunk(rows[:1], u.T, s**2, 0.5) ** 2).sum()
    log_evidence = -(distance + jnp.log1p(s**2).sum() + whiten.log_determinant) / 2
    pulls = whiten.transposed(shrunk(rows, u.T, s**2, 1)) * noise[None]
    new_levels = updated_levels(levels, pulls, signs, subspace)
    log_evidence += (jnp.log(new_levels[1]) - levels**2 / 2).sum()
    return Update(-(rows[0] @ u * s / (1 + s**2)) @ vt, vt, s**2, new_levels, log_evidence, whiten)
