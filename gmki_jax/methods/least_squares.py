"""The linear algebra under the Kalman and Gauss-Newton updates, in square-root form."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._arguments import Array

# Below this many columns QR is as quick as anything, so it is the only path compiled.
FEW_COLUMNS = 32


def gaussian_update(factors: Array, rows: Array, residuals: Array, ridge: Array, pull: Array) -> tuple[Array, Array]:
    """For each component, the Gaussian ∝ exp(−½‖rows·x + residuals‖² − ½‖ridge∘x + pull‖²), mapped by L.

    x = (u, v) has p ≥ d entries. u is integrated out, and the last d entries v give θ = m + L v.

    Shapes: factors (K, d, d), rows (K, n, p), residuals (K, n), ridge and pull (K, p).
    Returns the shifts of the means (K, d) and the new lower factors (K, d, d).
    """
    d, p = factors.shape[-1], rows.shape[-1]
    # Eliminating v from its last entry to its first leaves the new factor lower triangular.
    rows, ridge, pull = (
        jnp.concatenate([x[..., : p - d], x[..., p - d :][..., ::-1]], -1) for x in (rows, ridge, pull)
    )
    operands = (rows, residuals, ridge, pull)
    if p < FEW_COLUMNS:
        upper, projected = jax.vmap(_by_qr)(*operands)
    else:
        # A bound on the Gram matrix's condition number. Beyond the limit it would lose too many digits.
        condition = ((rows**2).sum((1, 2)) + (ridge**2).max(1)) / (ridge**2).min(1)
        limit = 1e7 if rows.dtype == jnp.float64 else 1e3
        upper, projected = jax.lax.cond(condition.max() < limit, jax.vmap(_by_gram), jax.vmap(_by_qr), *operands)

    lower, projected = upper[:, -d:, -d:][:, ::-1, ::-1], projected[:, -d:][:, ::-1]
    new = jax.lax.linalg.triangular_solve(lower, factors, left_side=False, lower=True)
    shifts = -jnp.einsum("kij,kj->ki", new, projected)
    return shifts, jnp.tril(new) * jnp.sign(jnp.diagonal(new, axis1=1, axis2=2))[:, None, :]


def _by_qr(rows: Array, residuals: Array, ridge: Array, pull: Array) -> tuple[Array, Array]:
    stacked = jnp.block([[rows, residuals[:, None]], [jnp.diag(ridge), pull[:, None]]])
    upper = jnp.linalg.qr(stacked, mode="r")
    return upper[: len(ridge), :-1], upper[: len(ridge), -1]


def _by_gram(rows: Array, residuals: Array, ridge: Array, pull: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.cholesky(rows.T @ rows + jnp.diag(ridge**2), symmetrize_input=False)
    return lower.T, solve_triangular(lower, residuals @ rows + ridge * pull, lower=True)
