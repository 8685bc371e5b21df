"""The linear algebra under the Kalman and Gauss-Newton updates, in square-root form."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._arguments import Array

# Below this many parameters QR is as quick as anything, so it is the only path compiled.
QR_BELOW = 16


def gaussian_update(
    factors: Array, slopes: Array, bends: Array, residuals: Array, ridge: Array, pull: Array
) -> tuple[Array, Array]:
    """For each component, the law of the shift L v, with u integrated out, under

        exp(−½‖residuals + v·slopes + u·bends‖² − ½‖ridge∘v + pull‖² − ½‖u‖²).

    Shapes: factors (K, d, d), slopes (K, d, n), residuals (K, n), ridge and pull (K, d). bends (K,
    p, m) acts on the first m ≤ n residuals; p may be 0. Returns the means' shifts (K, d) and the
    lower factors (K, d, d).
    """
    # Eliminating v from its last entry to its first leaves the new factor lower triangular.
    operands = (slopes[:, ::-1], bends, residuals, ridge[:, ::-1], pull[:, ::-1])
    if factors.shape[-1] < QR_BELOW:
        upper, projected = jax.vmap(_by_qr)(*operands)
    else:
        # A bound on the Gram matrix's condition number. Beyond the limit it would lose too many
        # digits.
        largest = (slopes**2).sum((1, 2)) + (bends**2).sum((1, 2)) + (ridge**2).max(1)
        condition = largest / jnp.minimum((ridge**2).min(1), 1)
        limit = 1e7 if slopes.dtype == jnp.float64 else 1e3
        upper, projected = jax.lax.cond(
            condition.max() < limit, jax.vmap(_by_gram), jax.vmap(_by_qr), *operands
        )

    new = jax.lax.linalg.triangular_solve(
        upper[:, ::-1, ::-1], factors, left_side=False, lower=True
    )
    shifts = -jnp.einsum("kij,kj->ki", new, projected[:, ::-1])
    return shifts, jnp.tril(new) * jnp.sign(jnp.diagonal(new, axis1=1, axis2=2))[:, None, :]


def _by_qr(
    slopes: Array, bends: Array, residuals: Array, ridge: Array, pull: Array
) -> tuple[Array, Array]:
    """R and c such that the exponent, with u integrated out, is −½‖R v + c‖² plus a constant."""
    (p, m), (d, n) = bends.shape, slopes.shape
    data = jnp.vstack([jnp.pad(bends, ((0, 0), (0, n - m))), slopes, residuals[None]]).T
    penalties = jnp.column_stack(
        [jnp.diag(jnp.pad(ridge, (p, 0), constant_values=1)), jnp.pad(pull, (p, 0))]
    )
    upper = jnp.linalg.qr(jnp.vstack([data, penalties]), mode="r")[p : p + d, p:]
    return upper[:, :-1], upper[:, -1]


def _factor_of_one_plus(rows: Array) -> Array:
    gram = rows @ rows.T + jnp.eye(len(rows), dtype=rows.dtype)
    return jnp.linalg.cholesky(gram, symmetrize_input=False)


def _by_gram(
    slopes: Array, bends: Array, residuals: Array, ridge: Array, pull: Array
) -> tuple[Array, Array]:
    """The same, by a block Cholesky factorisation of the normal equations."""
    (p, m), rows = bends.shape, jnp.vstack([slopes, residuals[None]])
    if 0 < m <= p:
        # Integrating u out only widens the noise of the first m residuals.
        noise = _factor_of_one_plus(bends.T)
        rows = jnp.hstack([solve_triangular(noise, rows[:, :m].T, lower=True).T, rows[:, m:]])
    gram = rows @ rows.T
    if 0 < p < m:
        coupling = solve_triangular(_factor_of_one_plus(bends), bends @ rows[:, :m].T, lower=True)
        gram -= coupling.T @ coupling
    gram, right = gram[:-1, :-1] + jnp.diag(ridge**2), gram[-1, :-1] + ridge * pull
    lower = jnp.linalg.cholesky(gram, symmetrize_input=False)
    return lower.T, solve_triangular(lower, right, lower=True)
