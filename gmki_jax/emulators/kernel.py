"""Kriging with a Gaussian kernel and a polynomial trend, as pure JAX functions.

One kernel serves all outputs. Inputs are whitened. Rows beyond the runs are padding, marked by an
infinite nugget, so that a few compiled shapes serve any number of runs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._arguments import Array
from .._arrays import full_precision, in_chunks, namespace, pad_rows, padded_size

# Keeps the trend's least-squares problem regular where the runs do not determine a term.
TREND_RIDGE = 1e-9
# Runs are padded to this many, or to a doubling of it. Compiled code takes so many points at once.
FEWEST_ROWS, AT_ONCE = 128, 1024
# So few points are quicker in NumPy than padded to a whole batch.
FEW_POINTS = 256
# Padding for a list of sites, so far away that it is never the nearest.
NOWHERE = 1e6


class Interpolant(NamedTuple):
    centres: Array  # (N, d)
    metric: Array  # (d, d): the kernel is exp(−½‖(u − u′)·metric‖²)
    weights: Array  # (N, r)
    trend: Array  # (terms, r)


class Factors(NamedTuple):
    """What the variance needs of a fit."""

    inverse: jax.Array  # (N, N): L⁻¹, where L Lᵀ is the kernel matrix with its nuggets
    trend_basis: jax.Array  # (N, terms): Q, where Q R = L⁻¹ F
    trend_factor: jax.Array  # (terms, terms): R
    active: Array  # (terms,): which terms the trend has


class LeftOut(NamedTuple):
    """Each run as predicted from all the others."""

    errors: jax.Array  # (N, r)
    deviations: jax.Array  # (N,): in the units of `deviations`


def n_terms(dim: int, degree: int = 2) -> int:
    return dim + 1 if degree == 1 else (dim + 1) * (dim + 2) // 2


def _terms(u: Array) -> Array:
    xp, (i, j) = namespace(u), np.triu_indices(u.shape[1])
    return xp.concatenate([xp.ones_like(u[:, :1]), u, u[:, i] * u[:, j] / u.shape[1]], axis=1)


def _squared_distances(a: Array, b: Array) -> Array:
    squared = (a**2).sum(1)[:, None] + (b**2).sum(1)[None] - 2 * a @ b.T
    return namespace(squared).maximum(squared, 0)


def _kernel(a: Array, b: Array, metric: Array) -> Array:
    return namespace(a, b).exp(-_squared_distances(a @ metric, b @ metric) / 2)


@jax.jit
@full_precision
def fit(
    centres: Array, outputs: Array, metric: Array, nuggets: Array, active: Array
) -> tuple[Interpolant, Factors, LeftOut]:
    """The interpolant of outputs (N, r) at centres (N, d).

    With B = (I − Q Qᵀ) L⁻¹, the weights are Bᵀ B y, and leaving run i out errs by its weight over
    ‖Bᵢ‖², so every such error comes with the one factorisation.
    """
    real = jnp.isfinite(nuggets)
    matrix = _kernel(centres, centres, metric) * (real[:, None] & real[None])
    lower = jnp.linalg.cholesky(
        matrix + jnp.diag(jnp.where(real, nuggets, 1)), symmetrize_input=False
    )
    inverse = solve_triangular(lower, jnp.diag(real.astype(lower.dtype)), lower=True)
    terms = inverse @ (_terms(centres) * active[None])
    basis, factor = jnp.linalg.qr(jnp.vstack([terms, jnp.diag(jnp.where(active, TREND_RIDGE, 1))]))
    basis = basis[: len(centres)]
    projected = inverse - basis @ (basis.T @ inverse)
    trend = solve_triangular(factor, basis.T @ (inverse @ outputs)) * active[:, None]
    weights = projected.T @ (projected @ (outputs - _terms(centres) @ trend))
    precisions = jnp.where(real, (projected**2).sum(0), 1)
    return (
        Interpolant(centres, metric, weights, trend),
        Factors(inverse, basis, factor, active),
        LeftOut(weights / precisions[:, None], jax.lax.rsqrt(precisions)),
    )


def _outputs(interpolant: Interpolant, u: Array) -> Array:
    similarities = _kernel(u, interpolant.centres, interpolant.metric)
    return similarities @ interpolant.weights + _terms(u) @ interpolant.trend


predict = jax.jit(full_precision(_outputs))


def outputs_at(interpolant: Interpolant, u: np.ndarray) -> np.ndarray:
    """The outputs (n, r) at u (n, d)."""
    if len(u) <= FEW_POINTS:
        return np.asarray(_outputs(interpolant, u))
    return in_chunks(functools.partial(predict, jax.device_put(interpolant)), AT_ONCE, u)


@jax.jit
@full_precision
def deviations(interpolant: Interpolant, factors: Factors, u: Array) -> jax.Array:
    """How unsure the prediction is (n,), up to a factor that the left-out errors give."""
    explained = _kernel(u, interpolant.centres, interpolant.metric) @ factors.inverse.T
    terms = solve_triangular(
        factors.trend_factor.T, (_terms(u) * factors.active[None]).T, lower=True
    )
    of_trend = ((terms.T - explained @ factors.trend_basis) ** 2).sum(1)
    return jnp.sqrt(jnp.maximum(1 - (explained**2).sum(1), 0) + of_trend)


def _nearest(sites: Array, u: Array) -> Array:
    return _squared_distances(u, sites).min(1) ** 0.5


_compiled_nearest = jax.jit(full_precision(_nearest))


def nearest(sites: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The distance from each of u (n, d) to the nearest of sites (N, d)."""
    if len(u) <= FEW_POINTS:
        return np.asarray(_nearest(sites, u))
    padded = jax.device_put(pad_rows(sites, padded_size(len(sites), FEWEST_ROWS), NOWHERE))
    return in_chunks(functools.partial(_compiled_nearest, padded), AT_ONCE, u)
