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


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy: it keeps float64 with x64 off."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def special(x: Array) -> Any:
    return scipy.special if namespace(x) is np else jax.scipy.special


def solve_lower(factor: Array, rows: Same) -> Same:
    """L⁻¹x for each x along the last axis of `rows` (..., n)."""
    columns = rows.reshape(-1, rows.shape[-1]).T
    if namespace(factor, rows) is np:
        solved = scipy.linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
    else:
        solved = jax.scipy.linalg.solve_triangular(factor, columns, lower=True)
    return solved.T.reshape(rows.shape)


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


def padded_size(count: int, least: int, factor: int = 2) -> int:
    """The first of least, least · factor, ... that holds `count`, so that few shapes compile."""
    while least < count:
        least *= factor
    return least


def pad_rows(array: Array, count: int, fill: float = 0.0) -> np.ndarray:
    filler = np.full((count - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, filler])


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
