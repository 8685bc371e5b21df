"""A pseudo-spectral solver for the two-dimensional Navier-Stokes equations on [0, 2π]².

Conventions: a field is indexed [x₁, x₂]. A spectrum, named `_hat`, holds the Fourier coefficients
of the modes that the 2/3 rule retains and no others: k ∈ [−c, c]², at index k + c, where c is the
`cutoff`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array, finite_array, positive_number, whole_number


def kolmogorov_forcing(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    """The curl of the force (0, cos 4x₁)."""
    return -4 * np.sin(4 * x1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NavierStokes:
    """∂ω/∂t + (v + background)·∇ω = viscosity Δω + forcing, where v is the velocity whose curl is
    ω.

    Calling it maps initial vorticities (..., n, n) to the vorticities (..., len(times), n, n), in
    the precision of its argument. It works under `jit`, `vmap` and `grad`.

    Args:
        resolution: n, the grid points a side, at xᵢ = 2πi/n.
        viscosity: the kinematic viscosity.
        background: a constant velocity.
        forcing: the curl of the force, as a NumPy function of the grids (x₁, x₂), or `None`.
        times: the increasing times at which to report.
        time_step: the longest step. The default shrinks with the grid spacing.
        tolerance: a run whose estimated time-stepping error passes this share of the vorticity's
            root mean square comes back as NaN. Lower `time_step` to resolve it.
    """

    resolution: int = 64
    viscosity: float = 0.01
    background: tuple[float, float] = (0.0, 2 * math.pi)
    forcing: Callable[[np.ndarray, np.ndarray], Any] | None = kolmogorov_forcing
    times: Sequence[float] = (0.25, 0.5)
    time_step: float | None = None
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        whole_number(self.resolution, "resolution", 4)
        if finite_array(self.viscosity, "viscosity").ndim or self.viscosity < 0:
            raise ValueError(f"viscosity must be one number, zero or more, not {self.viscosity}.")
        background = finite_array(self.background, "background")
        if background.shape != (2,):
            raise ValueError(f"background must be a velocity (v₁, v₂), not {self.background}.")
        times = np.atleast_1d(finite_array(self.times, "times"))
        if times.ndim != 1 or times[0] < 0 or times[-1] <= 0 or (np.diff(times) <= 0).any():
            raise ValueError(
                f"times must increase, from zero or later to a positive time, not {self.times}."
            )
        if self.forcing is not None and not callable(self.forcing):
            raise TypeError("forcing must be a function of the grids (x1, x2), or None.")
        if self.time_step is not None:
            positive_number(self.time_step, "time_step")
        positive_number(self.tolerance, "tolerance")
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "background", tuple(background.tolist()))

    @property
    def cutoff(self) -> int:
        """The largest wavenumber retained."""
        return (self.resolution - 1) // 3

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """x₁ and x₂ at every point, each (n, n)."""
        x = 2 * np.pi * np.arange(self.resolution) / self.resolution
        x1, x2 = np.meshgrid(x, x, indexing="ij")
        return x1, x2

    def __call__(self, vorticity: Any) -> Array:
        vorticity, n = jnp.asarray(vorticity) * 1.0, self.resolution
        if vorticity.shape[-2:] != (n, n):
            raise ValueError(f"vorticity must have shape (..., {n}, {n}), not {vorticity.shape}.")
        fields = _evolve_fields(self, vorticity.reshape(-1, n, n))
        return fields.reshape(*vorticity.shape[:-2], len(self.times), n, n)

    def _to_spectrum(self, field: Array, xp: Any = jnp) -> Array:
        kept = np.arange(-self.cutoff, self.cutoff + 1) % self.resolution
        return xp.fft.fft2(field, norm="forward")[kept][:, kept]

    def _to_field(self, omega_hat: Array) -> Array:
        n, c = self.resolution, self.cutoff
        half = jnp.pad(omega_hat[:, c:], ((0, n - 2 * c - 1), (0, 0)))
        return jnp.fft.irfft2(jnp.roll(half, -c, axis=0), s=(n, n), norm="forward")

    def _segments(self) -> tuple[np.ndarray, int, np.ndarray]:
        """Cut time into segments with equally many steps, so that one compiled loop serves any
        `times`.

        Returns each segment's step size, the steps in a segment, and how many segments precede each
        time.
        """
        longest = self.time_step or 1 / max(40, 0.75 * self.resolution)
        spans = np.diff(self.times, prepend=0.0)
        needed = np.ceil(spans / longest * (1 - 1e-9)).astype(int)
        steps = int(needed[needed > 0].min())
        counts = -(-needed // steps)
        return np.repeat(spans / np.maximum(counts * steps, 1), counts), steps, np.cumsum(counts)

    def _tendency(self, dtype: Any) -> Callable[[Array], Array]:
        """The spectrum of forcing − v·∇ω, at the cost of two complex transforms.

        With z = v₁ + iv₂, v·∇ω = ½ Im (∂₁ − i∂₂)² z². Padding the spectrum at its end, not in its
        middle, multiplies z by exp(ic(x₁ + x₂)), which only moves the modes of z² to the indices c
        to 3c.
        """
        n, c = self.resolution, self.cutoff
        k1, k2 = self._wavenumbers()
        to_velocity = ((k1 + 1j * k2) / np.maximum(k1**2 + k2**2, 1)).astype(dtype)
        to_tendency = (-0.25j * (k1 - 1j * k2) ** 2 * n**2).astype(dtype)
        forcing = 0.0 if self.forcing is None else finite_array(self.forcing(*self.grid), "forcing")
        forcing_hat = self._to_spectrum(np.broadcast_to(forcing, (n, n)), np).astype(dtype)

        def tendency(omega_hat: Array) -> Array:
            z = jnp.fft.ifft2(to_velocity * omega_hat, s=(n, n))
            half = to_tendency * jnp.fft.fft2(z * z)[c : 3 * c + 1, c : 3 * c + 1]
            return half + jnp.conj(half[::-1, ::-1]) + forcing_hat

        return tendency

    def _wavenumbers(self) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(-self.cutoff, self.cutoff + 1)
        return k[:, None], k[None, :]

    def _evolve(self, omega_hat: Array) -> Array:
        """The spectra at `times`, by Runge-Kutta 4 with viscosity and background in an integrating
        factor.

        The steps are fixed, so the result is smooth in the initial condition. The next step's first
        stage gives an embedded third-order error estimate for free; it catches an instability while
        still finite.
        """
        k1, k2 = self._wavenumbers()
        linear = -self.viscosity * (k1**2 + k2**2) - 1j * (
            self.background[0] * k1 + self.background[1] * k2
        )
        linear, tendency = linear.astype(omega_hat.dtype), self._tendency(omega_hat.dtype)
        step_sizes, steps, ends = self._segments()

        def norm(x_hat: Array) -> Array:
            x_hat = jax.lax.stop_gradient(x_hat)
            return jnp.sqrt((x_hat.real**2 + x_hat.imag**2).sum())

        def segment(carry: Any, h: Array) -> tuple[Any, Array]:
            half = jnp.exp(linear * (h / 2))

            def step(carry: Any, _: None) -> tuple[Any, None]:
                w, a, error = carry
                w, a = half * w, half * a
                b = tendency(w + h / 2 * a)
                c = tendency(w + h / 2 * b)
                d = tendency(half * (w + h * c))
                w = half * (w + h / 6 * (a + 2 * (b + c))) + h / 6 * d
                a = tendency(w)
                return (w, a, error + h / 6 * norm(d - a)), None

            carry, _ = jax.lax.scan(step, carry, length=steps)
            return carry, carry[0]

        zero = jnp.zeros((), omega_hat.real.dtype)
        start = (omega_hat, tendency(omega_hat), zero)
        (*_, error), later = jax.lax.scan(segment, start, step_sizes.astype(zero.dtype))
        spectra = jnp.concatenate([omega_hat[None], later])
        resolved = jnp.isfinite(error) & (error <= self.tolerance * jax.vmap(norm)(spectra).max())
        # A product, not a selection, so that derivatives of an unresolved run are NaN too.
        return spectra[ends] * jnp.where(resolved, 1, zero + jnp.nan)


@jax.jit(static_argnums=0)
def _evolve_fields(solver: NavierStokes, fields: Array) -> Array:
    return jax.vmap(
        lambda field: jax.vmap(solver._to_field)(solver._evolve(solver._to_spectrum(field)))
    )(fields)
