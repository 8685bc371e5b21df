"""What lets one formula serve NumPy on the host and JAX in compiled code."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.special

from ._arguments import Array, Same

P = ParamSpec("P")
T = TypeVar("T")
# NumPy passes over its arrays many times. With so many numbers in each, they stay in a CPU's cache.
CACHED_NUMBERS = 2**16
# Triangular matrices up to this size come in large batches, one for each component and data set.
FEW_ROWS = 32


def default_device() -> Any:
    """What `jax.default_device` has set, which may be a platform's name, or else the first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen or jax.local_devices()[0]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy: it keeps float64 with x64 off."""
    for array in arrays:
        # The first test takes a tenth of the second's time.
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def across(vector: Array, rows: Array) -> Array:
    """`vector` at the rank of `rows`, so that nothing relies on rank promotion."""
    return vector.reshape((1,) * (rows.ndim - 1) + vector.shape)


def special(x: Array) -> Any:
    return scipy.special if namespace(x) is np else jax.scipy.special


def solve_lower(factor: Array, rows: Same) -> Same:
    """L⁻¹x for each x along the last axis of `rows` (..., n)."""
    columns = rows.reshape(-1, rows.shape[-1]).T
    if namespace(factor, rows) is np:
        solved = scipy.linalg.get_blas_funcs("trsm", (factor, rows))(1, factor, columns, lower=True)
    elif len(factor) <= FEW_ROWS:
        solved = jnp.matmul(_substituted(jnp.asarray(factor)), columns, precision="highest")
    else:
        solved = jax.scipy.linalg.solve_triangular(factor, columns, lower=True)
    return solved.T.reshape(rows.shape)


def _substituted(factor: jax.Array) -> jax.Array:
    """L⁻¹ by forward substitution, without LAPACK.

    On a CPU, jaxlib spreads a batch of LAPACK calls over its threads and waits for them. With two
    cores, two such calls at once can wait for each other for ever.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)

    def next_row(i: jax.Array, inverse: jax.Array) -> jax.Array:
        return inverse.at[i].set(
            (identity[i] - (factor[i][:, None] * inverse).sum(0)) / factor[i, i]
        )

    return jax.lax.fori_loop(0, len(factor), next_row, 0 * identity)


def invert_lower(factors: Array) -> np.ndarray:
    """L⁻¹ of each of the triangular factors (K, d, d)."""
    return np.array([scipy.linalg.lapack.dtrtri(factor, lower=True)[0] for factor in factors])


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ is the symmetric `matrix`, which it may overwrite. NaN if there is none."""
    if namespace(matrix) is not np:
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)).T
    lower, failure = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failure:
        return np.full(matrix.shape, np.nan)
    return scipy.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


def times_lower(factor: Array, rows: Array) -> Array:
    """Lx for each of the rows (n, m). On the host it skips the zeros."""
    if namespace(factor, rows) is np:
        return scipy.linalg.blas.dtrmm(1, factor, rows.T, lower=True).T
    return rows @ factor.T


def log_determinants(factors: Array) -> Array:
    """log det L of triangular factors (..., d, d): half the log determinant of the covariance."""
    xp = namespace(factors)
    return xp.log(xp.diagonal(factors, axis1=-2, axis2=-1)).sum(-1)


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def wrapped(offsets: Same, periods: Array) -> Same:
    """Offsets (..., d) brought within half a period of zero, where `periods` (d,) is not zero."""
    xp = namespace(offsets, periods)
    if xp is np and not periods.any():
        return offsets
    periods = periods.reshape((1,) * (offsets.ndim - 1) + periods.shape)
    return offsets - periods * xp.round(offsets / xp.where(periods > 0, periods, np.inf))


def unit_rows(indices: np.ndarray, size: int) -> np.ndarray:
    """These rows of the identity matrix, without the others."""
    return np.asarray(indices[:, None] == np.arange(size), float)


def padded_size(count: int, least: int, factor: int = 2) -> int:
    """The first of least, least · factor, ... that holds `count`, so that few shapes compile."""
    while least < count:
        least *= factor
    return least


def pad_rows(array: Array, count: int, fill: float = 0.0) -> np.ndarray:
    filler = np.full((count - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, filler])


def in_blocks(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """A NumPy `function` on at most `size` rows of the arrays at a time."""
    if len(arrays[0]) <= (size := max(size, 1)):
        return function(*arrays)
    blocks = [
        function(*(array[start : start + size] for array in arrays))
        for start in range(0, len(arrays[0]), size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def in_chunks(compiled: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """`compiled` on `size` rows of the arrays at a time, the last chunk padded with repeats."""
    count = len(arrays[0])
    chunks = [
        compiled(
            *(array[np.minimum(np.arange(start, start + size), count - 1)] for array in arrays)
        )
        for start in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep float32 products out of TF32, which recent NVIDIA cards use by default."""

    @functools.wraps(function)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return pinned
