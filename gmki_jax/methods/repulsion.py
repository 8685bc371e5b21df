"""The mixture's own log density and its derivatives, which spread a variational mixture."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._arguments import Array
from ..mixtures.dense import GaussianMixture, log_peaks


class Repulsion(NamedTuple):
    """At one point x, in coordinates whitened by a factor L, with vᵢ = Lᵀ Cᵢ⁻¹ (mᵢ − x)."""

    log_density: Array  # log q(x)
    shares: Array  # (K,): the responsibilities pᵢ
    gradient: Array  # (d,): g = Σ pᵢ vᵢ
    scatter: Array  # (K, d): the rows √pᵢ (vᵢ − g); ∇² log q = scatterᵀ scatter − Σ pᵢ Lᵀ Cᵢ⁻¹ L


def inverse_factors(mixture: GaussianMixture) -> Array:
    identity = jnp.eye(mixture.means.shape[1], dtype=mixture.means.dtype)
    return jax.vmap(lambda factor: solve_triangular(factor, identity, lower=True))(mixture.factors)


def repulsion(mixture: GaussianMixture, inverses: Array, factor: Array, x: Array) -> Repulsion:
    gaps = jnp.einsum("kij,kj->ki", inverses, mixture.means - x[None])
    terms = log_peaks(mixture) - (gaps**2).sum(1) / 2
    shares = jax.nn.softmax(terms)
    v = jnp.where(shares[:, None] > 0, jnp.einsum("kij,ki->kj", inverses, gaps) @ factor, 0)
    gradient = shares @ v
    return Repulsion(
        jax.nn.logsumexp(terms), shares, gradient, jnp.sqrt(shares)[:, None] * (v - gradient[None])
    )
