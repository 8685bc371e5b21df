"""The Karhunen-Loève expansion of a Gaussian field with covariance (−Δ)⁻² on [0, 2π]²."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import Array, whole_number
from ..._arrays import full_precision, namespace
from ..._floating import shielded
from .spectrum import plus_conjugate


@shielded
class RandomField:
    """The initial vorticity ω(x) = Σₗ θₗ ψₗ(x) / (√2 π |l|²), a sum over wavevectors l ≠ 0.

    ψₗ is sin(l·x) where l₂ > 0, or l₂ = 0 and l₁ > 0, and cos(l·x) elsewhere.

    Args:
        n_modes: the number of wavevectors, and so of coefficients θ.

    Attributes:
        wavevectors: (n_modes, 2), sorted by |l|², then l₁, then l₂.
    """

    def __init__(self, n_modes: int = 128) -> None:
        self.n_modes = whole_number(n_modes, "n_modes")
        span = range(-math.isqrt(n_modes) - 1, math.isqrt(n_modes) + 2)
        lattice = sorted((a * a + b * b, a, b) for a in span for b in span)[1 : n_modes + 1]
        self.wavevectors = np.array(lattice)[:, 1:]

    @full_precision
    def vorticity(self, theta: ArrayLike, resolution: int) -> Array:
        """The vorticity fields (..., n, n) on a grid.

        Args:
            theta: the coefficients (..., n_modes).
            resolution: n, the number of grid points along a side.
        """
        theta = _checked(self, theta)
        x = 2 * np.pi * np.arange(whole_number(resolution, "resolution")) / resolution
        l1, l2 = self.wavevectors.T[:, :, None, None]
        phase = l1 * x[:, None] + l2 * x[None, :]
        basis = np.where(_is_sine(self)[:, None, None], np.sin(phase), np.cos(phase))
        return namespace(theta).tensordot(
            theta, (_amplitudes(self)[:, None, None] * basis).astype(theta.dtype), 1
        )

    def mirror(self, theta: ArrayLike) -> Array:
        """The coefficients of the mirror image −ω(2π − x₁, x₂).

        Terms are lost if `n_modes` includes only some of the wavevectors of one length.

        Args:
            theta: the coefficients (..., n_modes) of ω.
        """
        theta = _checked(self, theta)
        position = {(a, b): i for i, (a, b) in enumerate(self.wavevectors.tolist())}
        source, sign = np.zeros(self.n_modes, int), np.zeros(self.n_modes)
        for (a, b), i in position.items():
            image = (-a, b) if b else (a, b)
            if image in position:
                source[i], sign[i] = position[image], 1 if b == 0 and a > 0 else -1
        return theta[..., source] * np.broadcast_to(sign.astype(theta.dtype), theta.shape)

    def relative_error(self, theta: ArrayLike, reference: ArrayLike) -> Array:
        """‖ω(θ) − ω(reference)‖ / ‖ω(reference)‖, in the L² norm.

        Args:
            theta: the coefficients of one field, or of several in rows.
            reference: the coefficients of the field with which to compare.
        """
        theta, reference = np.asarray(_checked(self, theta)), np.asarray(_checked(self, reference))
        size = np.linalg.norm(reference * _amplitudes(self))
        return np.linalg.norm((theta - reference) * _amplitudes(self), axis=-1) / size


def _is_sine(field: RandomField) -> np.ndarray:
    l1, l2 = field.wavevectors.T
    return (l2 > 0) | ((l2 == 0) & (l1 > 0))


def _amplitudes(field: RandomField) -> np.ndarray:
    return 1 / (math.sqrt(2) * math.pi * (field.wavevectors**2).sum(1))


def _checked(field: RandomField, theta: ArrayLike) -> Array:
    theta = namespace(theta).asarray(theta) * 1.0
    if theta.shape[-1:] != (field.n_modes,):
        raise ValueError(f"theta must have shape (..., {field.n_modes}), not {theta.shape}.")
    return theta


def spectrum_of(field: RandomField, theta: jax.Array, cutoff: int) -> jax.Array:
    """The solver's spectrum of one field."""
    coefficients = _checked(field, theta)
    dtype = jnp.result_type(coefficients.dtype, 1j)
    scales = (_amplitudes(field) * np.where(_is_sine(field), -0.5j, 0.5)).astype(dtype)
    rows, columns = field.wavevectors.T + cutoff
    square = jnp.zeros((2 * cutoff + 1,) * 2, dtype).at[rows, columns]
    return plus_conjugate(square.set(coefficients * scales, unique_indices=True))
