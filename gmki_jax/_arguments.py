"""Checks that turn what a user typed into arrays and numbers, or name what is wrong with it."""

import numbers
import os
from typing import Any, TypeVar

import jax
import numpy as np

from ._numbers import read_numbers

# A NumPy array on the host, a JAX array or tracer in compiled code.
Array = np.ndarray | jax.Array
# Either of those, where a result is of the same kind as an argument.
Same = TypeVar("Same", bound=Array)
# An int, or a JAX key.
Seed = int | np.integer | Array
FilePath = str | os.PathLike[str]
# Of a correlation. Printed digits and float32 stay below it, and a factor lies far above.
LARGEST_ASYMMETRY = 1e-5


def real_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy of a scalar, list, array or pandas column, with NaN for what is masked."""
    return read_numbers(value, name).filled()


def traced_array(value: Any, name: str) -> jax.Array:
    """As real numbers, a value that JAX is tracing. Only its shape and type can be checked."""
    array = jax.numpy.asarray(value)
    if jax.numpy.iscomplexobj(array):
        raise TypeError(f"{name} holds complex numbers: stack their real and imaginary parts.")
    return array if jax.numpy.issubdtype(array.dtype, jax.numpy.floating) else array.astype(float)


def finite_array(value: Any, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.size == 0:
        raise ValueError(f"{name} is empty: give at least one value.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity: every value must be finite.")
    return array


def positive_array(value: Any, name: str) -> np.ndarray:
    array = finite_array(value, name)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but holds {array.min():g}.")
    return array


def positive_number(value: Any, name: str) -> float:
    array = positive_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r:.80}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def cholesky_factor(cov: np.ndarray, name: str) -> np.ndarray:
    """The lower factors of finite covariances (..., n, n), judged whatever their units."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    problem = f"{name} must be symmetric positive definite, but"
    if (variances <= 0).any():
        raise ValueError(f"{problem} has {variances.min():g} on its diagonal.")
    scale = np.sqrt(variances)[..., None]
    correlation = cov / scale / scale.mT
    if np.abs(correlation - correlation.mT).max() > LARGEST_ASYMMETRY:
        raise ValueError(f"{problem} is not symmetric. Pass the covariance, not a factor of it.")
    try:
        factor = np.linalg.cholesky((correlation + correlation.mT) / 2)
        # Rounding lets some singular matrices through, with a pivot at the level of round-off.
        if np.diagonal(factor, axis1=-2, axis2=-1).min() ** 2 > 4 * np.finfo(float).eps:
            return scale * factor
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"{problem} is singular or indefinite. Check it, or add a little to its diagonal."
    )


def random_key(seed: Any, name: str = "seed") -> jax.Array:
    """A typed key from an int, a typed key or a `jax.random.PRNGKey`."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and seed.shape == ():
        return seed
    if dtype == np.uint32 and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    if dtype is not None and seed.shape == () and jax.dtypes.issubdtype(dtype, np.integer):
        return jax.random.key(seed)
    if isinstance(seed, int) and not isinstance(seed, bool) and abs(seed) < 2**63:
        return jax.random.key(seed)
    raise TypeError(
        f"{name} must be an integer of at most 63 bits or one JAX key, not {seed!r:.80}."
    )


def counted(count: int, noun: str) -> str:
    """For a message: "1 mode", or "2 modes"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
