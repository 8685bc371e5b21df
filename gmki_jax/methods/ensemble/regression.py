"""Statistical linearisation: a ridge regression of the residuals on all of a component's runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array
from .state import FULL, Runs

# The ridges that leave-one-out error chooses from, beside a typical draw's squared length of 1.
RIDGES = 10.0 ** np.arange(-10, 2.1, 0.5)
# The error's covariance is measured on the latest so many runs.
N_ERRORS = 512
# A run that misses the data by more than so many times the median must not set the slope.
WILDEST = 3.0
# With more rows and columns than this, a Gram matrix's eigenvectors are far quicker than an SVD.
LARGEST_SVD = 128


class Linearisation(NamedTuple):
    """residual(centre + x) ≈ value + left @ right @ x, with errors of covariance EᵀE."""

    value: Array  # (m,)
    left: Array  # (m, q)
    right: Array  # (q, p)
    errors: Array  # E (n, m)
    n_errors: Array  # how many equally weighted errors those are worth
    radius: Array  # a typical draw's distance from the centre, in the norm of the scales
    learnt: Array  # (2, p): each slope's squared size over its scale, and the share that runs fix


def principal(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. On the longer side, a vector that a Gram matrix cannot resolve is zero."""
    if min(matrix.shape) <= LARGEST_SVD:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right
    if matrix.shape[0] > matrix.shape[1]:
        right, values, left = principal(matrix.T)
        return left.T, values, right.T
    squares, left = jnp.linalg.eigh(matrix @ matrix.T, symmetrize_input=False)
    is_resolved = squares > 16 * jnp.finfo(matrix.dtype).eps * squares[-1]
    values = jnp.sqrt(jnp.where(is_resolved, squares, 0))
    return left, values, (left / jnp.where(is_resolved, values, jnp.inf)[None]).T @ matrix


def linearise(
    runs: Runs, is_own: Array, is_fresh: Array, scales: Array, sketch: Array
) -> Linearisation:
    """From the own among these `runs`, whose points are offsets from the centre.

    The slopes have the prior N(0, diag(scales)). A linear model's error grows as the squared
    distance, so a run further out than the fresh ones is divided by that. The value and the errors
    are those of the widest kind of draws. Each other kind has an intercept of its own.
    """
    squares, misses = runs.points**2 @ scales, jnp.linalg.norm(runs.residuals, axis=1)
    unit, widest = (squares * is_fresh).sum() / is_fresh.sum(), (runs.kinds * is_fresh).max()
    usual = jnp.nanmedian(jnp.where(is_fresh, misses, jnp.nan)) + 1
    weights = is_own / jnp.maximum(jnp.maximum(squares / unit, misses / (WILDEST * usual)), 1)
    base = (weights * is_fresh) @ runs.residuals / (weights * is_fresh).sum()
    roots, p, kinds = jnp.sqrt(scales / unit), len(scales), runs.kinds[:, None]
    intercepts = (kinds == jnp.arange(FULL)[None]) & (kinds != widest)
    features = jnp.hstack([runs.points * roots[None], kinds >= 0, intercepts], dtype=unit.dtype)
    u, s, vt = principal(weights[:, None] * features)
    targets = weights[:, None] * (runs.residuals - base[None])
    trust = weights**2 * (runs.kinds == widest)
    judges = jnp.argsort(trust == 0, stable=True)[:N_ERRORS]
    trust, rows = trust[judges] / trust[judges].sum(), u[judges]

    def left_out(ridge: Array, targets: Array, projected: Array) -> Array:
        """Each judge's weighted error, as all other runs predict it."""
        missed = ridge / (s**2 + ridge)
        if len(u) == len(s):  # So the sums below would only cancel.
            errors, freedom = rows @ (missed[:, None] * projected), rows**2 @ missed
        else:
            errors = targets[judges] - rows @ ((1 - missed)[:, None] * projected)
            freedom = 1 - rows**2 @ (1 - missed)
        return errors / jnp.maximum(freedom, jnp.finfo(s.dtype).eps)[:, None]

    projected = u.T @ targets
    few = targets @ sketch, projected @ sketch
    score = lambda ridge: trust @ jnp.log((left_out(ridge, *few) ** 2).sum(1) + 1e-12)
    ridges = jnp.maximum(RIDGES.astype(s.dtype), 1e3 * jnp.finfo(s.dtype).eps)
    ridge = ridges[jax.vmap(score)(ridges).argmin()]
    gains = s / (s**2 + ridge)
    seen, sizes = s * gains @ vt[:, :p] ** 2, ((few[1].T * gains[None] @ vt[:, :p]) ** 2).sum(0)
    left = projected.T * gains[None]
    return Linearisation(
        base + left @ vt[:, p],
        left,
        vt[:, :p] * roots[None],
        jnp.sqrt(trust)[:, None] * left_out(ridge, targets, projected),
        1 / (trust**2).sum(),
        jnp.sqrt(unit),
        jnp.stack([sizes * seen.sum() / jnp.maximum(sizes.sum(), 1e-30), seen]),
    )


def relearnt(scales: Array, learnt: Array, spectrum: Array, groups: Array) -> Array:
    """MacKay's evidence update of the scales, first for each group and then within it.

    Half an imagined run steadies each ratio. A tenth of the `spectrum` stays, so that no axis is
    lost for good.
    """
    sizes, seen = jax.vmap(lambda x: jax.ops.segment_sum(x, groups, len(groups))[groups])(learnt)
    scales *= (learnt[0] + (sizes + 0.5) / (seen + 0.5) / 2) / (learnt[1] + 0.5)
    return 0.9 * scales / scales.sum() + 0.1 * spectrum
