"""The Fourier modes that the 2/3 rule keeps on an n × n grid.

A field is indexed [x₁, x₂]. Its *square* holds the coefficients of k ∈ [−c, c]² at index k + c,
where c is the cutoff. A real field's coefficient of −k is the conjugate of that of k, so its
*spectrum*, named `_hat`, is only the flattened square from its centre k = 0 on.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array
from ..._arrays import namespace


def cutoff(resolution: int) -> int:
    return (resolution - 1) // 3


def wavenumbers(resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """k₁ and k₂ over the square."""
    k = np.arange(-cutoff(resolution), cutoff(resolution) + 1)
    k1, k2 = np.meshgrid(k, k, indexing="ij")
    return k1, k2


def halved(square: Array) -> Array:
    return square.ravel()[square.size // 2 :]


def mirrored(square: Array) -> Array:
    """Its entry at −k, for each k of the spectrum."""
    return square.ravel()[square.size // 2 :: -1]


def plus_conjugate(square: jax.Array) -> jax.Array:
    """The spectrum of twice the real part of the complex field that has this square."""
    return jnp.add(halved(square), jnp.conj(mirrored(square)))


def to_square(x_hat: jax.Array) -> jax.Array:
    side = math.isqrt(2 * len(x_hat) - 1)
    return jnp.concatenate([jnp.conj(x_hat[:0:-1]), x_hat]).reshape(side, side)


def from_field(field: Array) -> Array:
    k1, k2 = map(halved, wavenumbers(len(field)))
    return namespace(field).fft.fft2(field, norm="forward")[k1, k2]


def to_field(x_hat: jax.Array, resolution: int) -> jax.Array:
    n, c = resolution, cutoff(resolution)
    half = jnp.pad(to_square(x_hat)[:, c:], ((0, n - 2 * c - 1), (0, 0)))
    return jnp.fft.irfft2(jnp.roll(half, -c, axis=0), s=(n, n), norm="forward")


def root_mean_square(x_hat: jax.Array) -> jax.Array:
    """Of the field. It only guards the steps, so it is not differentiated."""
    x_hat = jax.lax.stop_gradient(x_hat)
    squares = x_hat.real**2 + x_hat.imag**2
    return jnp.sqrt(2 * squares.sum() - squares[0])
