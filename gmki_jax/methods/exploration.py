"""GMKI's exploration step: the mixture that matches ρ^(1−dt), component by component."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._arguments import Array
from .._arrays import full_precision, log_determinants
from ..mixtures.dense import GaussianMixture, from_factors, normalised

BAND_ROWS = 32  # rows of a triangle
# From this dimension on, rivals are taken in groups of this size, and far groups are skipped.
SKIPPING_PAYS, GROUP = 16, 4
PAIR_NUMBERS = 2**23


@jax.jit(static_argnums=(1, 2, 3))
@full_precision
def matched_draws(key: jax.Array, n_samples: int, dim: int, dtype: jnp.dtype) -> Array:
    """Half of an antithetic sample, (J/2, d). The whole has exactly mean 0 and covariance I."""
    z = jax.random.normal(key, (-(-n_samples // 2), dim), dtype)
    factor = jnp.linalg.cholesky(z.T @ z / len(z))
    return solve_triangular(factor, z.T, lower=True).T


@full_precision
def explore(mixture: GaussianMixture, draws: Array, dt: Array, matched: bool) -> GaussianMixture:
    """Match the moments of fₖ(θ) N(θ; mₖ, Cₖ/(1−dt)), where

        fₖ ∝ wₖ^(1−dt) det(Cₖ)^(dt/2) (wₖ Nₖ(θ) / Σᵢ wᵢ Nᵢ(θ))^dt.

    `draws` are standard normal: (K, J, d) for the paper's estimator, or `matched_draws` (J/2, d),
    which all components share. The moments are taken in each component's own whitened coordinates.
    """
    d, widening = mixture.means.shape[1], jax.lax.rsqrt(1 - dt)
    log_dets = log_determinants(mixture.factors)

    def match(z: Array, log_share: Array) -> tuple[Array, Array, Array]:
        top = log_share.max()
        f = jnp.exp(dt * (log_share - top))  # (signs, J)
        total = f.sum()
        a = f / total
        mean = jnp.matmul(z, a[0] - a[1] if matched else a[0])
        cov = (z * a.sum(0)[None]) @ z.T - jnp.outer(mean, mean)
        if not matched:
            cov *= a.size / (a.size - 1)
        # Beside a heavy neighbour few draws count, too few for a covariance: lean towards C/(1−dt).
        lean = jnp.maximum(1 - 1 / ((a**2).sum() * (2 * d + 4)), 0)
        cov = (1 - lean) * cov + lean * jnp.eye(d, dtype=z.dtype)
        return dt * top + jnp.log(total), mean, jnp.linalg.cholesky(cov)

    draws = draws.mT  # Long rows vectorise, however small d is.
    log_shares = _log_shares(mixture, log_dets, draws * widening, matched)
    log_masses, shifts, roots = jax.vmap(match, (None if matched else 0, 0))(draws, log_shares)
    # If rounding still spoils a factor, the component widens as it would alone.
    spoilt = ~jnp.isfinite(roots).all((1, 2)) | ~jnp.isfinite(log_masses)
    roots = jnp.where(spoilt[:, None, None], jnp.eye(d, dtype=roots.dtype)[None], roots)
    shifts, log_masses = jnp.where(spoilt[:, None], 0, shifts), jnp.where(spoilt, 0, log_masses)
    widened = mixture.factors * widening
    return from_factors(
        normalised((1 - dt) * mixture.log_weights + dt * log_dets + log_masses),
        mixture.means + jnp.einsum("kij,kj->ki", widened, shifts),
        widened @ roots,
    )


def _squared_norms(lower: Array, z: Array) -> Array:
    """‖lower·z‖² for each column of z. Bands of rows skip most of a large triangle's zeros."""
    ends = (
        [*range(BAND_ROWS, len(z), BAND_ROWS), len(z)]
        if len(z) <= 8 * BAND_ROWS
        else [len(z) // 2, len(z)]
    )
    bands = (lower[a:b, :b] @ z[:b] for a, b in zip([0, *ends], ends))
    return functools.reduce(jnp.add, ((band**2).sum(0) for band in bands))


def _log_shares(mixture: GaussianMixture, log_dets: Array, z: Array, matched: bool) -> Array:
    """log(wₖ Nₖ / Σᵢ wᵢ Nᵢ) at mₖ + Lₖz, and for matched draws at mₖ − Lₖz too: (K, signs, J)."""
    count, dim = mixture.means.shape
    heights = mixture.log_weights - log_dets

    def log_ratios(k: Array, z: Array, i: Array) -> Array:
        """log(wᵢ Nᵢ / wₖ Nₖ) at component k's draws: (signs, J)."""
        target = jnp.column_stack([mixture.factors[k], mixture.means[k] - mixture.means[i]])
        solved = solve_triangular(mixture.factors[i], target, lower=True)
        stretch, gap = solved[:, :-1], solved[:, -1]
        even = _squared_norms(stretch, z) - (z**2).sum(0) + gap @ gap
        odd = 2 * (gap @ stretch) @ z
        squares = jnp.stack([even + odd, even - odd] if matched else [even + odd])
        return heights[i] - heights[k] - squares / 2

    def shares(k: Array) -> Array:
        own, rivals = z if matched else z[k], (k + jnp.arange(1, count)) % count
        ratios = jax.vmap(functools.partial(log_ratios, k, own))
        if not skips:
            return -_log_one_plus(ratios(rivals))
        matters = _largest_ratios(mixture, heights, k, own)[rivals] > jnp.log(
            jnp.finfo(z.dtype).eps
        )
        # Rivals that matter come first, so that whole groups of the rest can be passed over.
        order, spare = jnp.argsort(~matters), (0, (1 - count) % GROUP)
        groups = [jnp.pad(x[order], spare).reshape(-1, GROUP) for x in (rivals, matters)]

        def added(total: Array, group: Array, matters: Array) -> Array:
            terms = jnp.where(matters[:, None, None], ratios(group), -jnp.inf)
            return total + _log_one_plus(terms - total[None])

        def step(total: jax.Array, group: list[jax.Array]) -> tuple[jax.Array, None]:
            return jax.lax.cond(group[1].any(), added, lambda same, *_: same, total, *group), None

        return -jax.lax.scan(step, jnp.zeros((1 + matched, z.shape[-1]), z.dtype), groups)[0]

    skips = count > GROUP + 1 and dim >= SKIPPING_PAYS
    # All pairs at once take K²·J·d numbers: beyond a few million, go through the components in
    # chunks.
    chunk = max(1, PAIR_NUMBERS // (count * dim * z.shape[-1]))
    if chunk >= count and not skips:
        return jax.vmap(shares)(jnp.arange(count))
    return jax.lax.map(shares, jnp.arange(count), batch_size=None if skips else chunk)


def _log_one_plus(logs: Array) -> Array:
    """log(1 + Σ exp(logs)), over the first axis."""
    if not len(logs):
        return logs.sum(0)
    top = jnp.maximum(logs.max(0), 0)
    return top + jnp.log(jnp.exp(-top) + jnp.exp(logs - top[None]).sum(0))


def _largest_ratios(mixture: GaussianMixture, heights: Array, k: Array, z: Array) -> Array:
    """For each i, a bound on log(wᵢ Nᵢ / wₖ Nₖ) over the draws mₖ ± Lₖz.

    In i's deviations a draw is at least as far from mᵢ as it is along the line between the two
    means. That takes d·J work for a pair, where the distance itself takes d²·J.
    """
    gaps = (mixture.means[k] - mixture.means)[..., None]
    gaps = solve_triangular(mixture.factors, gaps, lower=True)
    lengths = jnp.sqrt((gaps**2).sum(1))
    directions = solve_triangular(mixture.factors, gaps, lower=True, trans=1)[..., 0]
    along = abs(directions @ mixture.factors[k] @ z) / jnp.maximum(lengths, jnp.finfo(z.dtype).tiny)
    squares = jnp.maximum(lengths - along, 0) ** 2 - (z**2).sum(0)[None]
    return jax.lax.stop_gradient(heights - heights[k] - squares.min(1) / 2)
