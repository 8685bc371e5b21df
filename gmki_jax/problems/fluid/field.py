"""The Karhunen-Loève expansion of a Gaussian field with covariance (−Δ)⁻² on [0, 2π]²."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._arguments import Array, whole_number
from ..._arrays import full_precision, namespace


class RandomField:
    """ω(x) = Σₗ θₗ ψₗ(x) / (√2 π |l|²) over the first `n_modes` wavevectors l ≠ 0.

    `wavevectors` (n_modes, 2) are sorted by |l|², then l₁, then l₂. ψₗ is sin(l·x) where l₂ > 0, or
    l₂ = 0 and l₁ > 0, and cos(l·x) elsewhere.
    """

    def __init__(self, n_modes: int = 128) -> None:
        self.n_modes = whole_number(n_modes, "n_modes")
        span = range(-math.isqrt(n_modes) - 1, math.isqrt(n_modes) + 2)
        lattice = sorted((a * a + b * b, a, b) for a in span for b in span)[1 : n_modes + 1]
        self.wavevectors = np.array(lattice)[:, 1:]
        l1, l2 = self.wavevectors.T
        self._is_sine = (l2 > 0) | ((l2 == 0) & (l1 > 0))
        self._amplitudes = 1 / (math.sqrt(2) * math.pi * (l1**2 + l2**2))

    def _checked(self, theta: Any) -> Array:
        theta = namespace(theta).asarray(theta) * 1.0
        if theta.shape[-1:] != (self.n_modes,):
            raise ValueError(f"theta must have shape (..., {self.n_modes}), not {theta.shape}.")
        return theta

    @full_precision
    def vorticity(self, theta: Any, resolution: int) -> Array:
        """The fields (..., n, n) of the coefficients (..., n_modes), on a grid of n =
        `resolution`.
        """
        theta = self._checked(theta)
        x = 2 * np.pi * np.arange(whole_number(resolution, "resolution")) / resolution
        l1, l2 = self.wavevectors.T[:, :, None, None]
        phase = l1 * x[:, None] + l2 * x[None, :]
        basis = np.where(self._is_sine[:, None, None], np.sin(phase), np.cos(phase))
        return namespace(theta).tensordot(
            theta, (self._amplitudes[:, None, None] * basis).astype(theta.dtype), 1
        )

    def mirror(self, theta: Any) -> Array:
        """The coefficients of −ω(2π − x₁, x₂). Terms are lost where `n_modes` cuts a shell of equal
        |l|.
        """
        theta = self._checked(theta)
        position = {(a, b): i for i, (a, b) in enumerate(self.wavevectors.tolist())}
        source, sign = np.zeros(self.n_modes, int), np.zeros(self.n_modes)
        for (a, b), i in position.items():
            image = (-a, b) if b else (a, b)
            if image in position:
                source[i], sign[i] = position[image], 1 if b == 0 and a > 0 else -1
        return theta[..., source] * np.broadcast_to(sign.astype(theta.dtype), theta.shape)

    def relative_error(self, theta: Any, reference: Any) -> Array:
        """‖ω(θ) − ω(reference)‖ / ‖ω(reference)‖ in L², for each row of `theta`."""
        theta, reference = np.asarray(self._checked(theta)), np.asarray(self._checked(reference))
        size = np.linalg.norm(reference * self._amplitudes)
        return np.linalg.norm((theta - reference) * self._amplitudes, axis=-1) / size

    def _spectrum(self, theta: Array, cutoff: int) -> Array:
        """The solver's spectrum of one field."""
        theta = self._checked(theta)
        dtype = jnp.result_type(theta.dtype, 1j)
        coefficients = theta * (self._amplitudes * np.where(self._is_sine, -0.5j, 0.5)).astype(
            dtype
        )
        rows, columns = self.wavevectors.T + cutoff
        half = (
            jnp.zeros((2 * cutoff + 1,) * 2, dtype)
            .at[rows, columns]
            .set(coefficients, unique_indices=True)
        )
        return half + jnp.conj(half[::-1, ::-1])
