"""A pseudo-spectral solver for the two-dimensional Navier-Stokes equations on [0, 2π]²."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._arguments import finite_array, positive_number, whole_number
from ..._floating import shielded
from . import spectrum

# The default step is the inverse of this many times the resolution, which is stable for draws of
# the paper's prior; and on coarse grids no longer than the inverse of this, for accuracy.
STEPS_PER_POINT, FEWEST_STEPS = 0.75, 40


def kolmogorov_forcing(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    """The curl of the force (0, cos 4x₁)."""
    return -4 * np.sin(4 * x1)


@shielded
@dataclasses.dataclass(frozen=True, kw_only=True)
class NavierStokes:
    """∂ω/∂t + (v + background)·∇ω = viscosity Δω + forcing, for the velocity v of curl ω.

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
    forcing: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = kolmogorov_forcing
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
        return spectrum.cutoff(self.resolution)

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """x₁ and x₂ at every point, each (n, n)."""
        x = 2 * np.pi * np.arange(self.resolution) / self.resolution
        x1, x2 = np.meshgrid(x, x, indexing="ij")
        return x1, x2

    def __call__(self, vorticity: ArrayLike) -> jax.Array:
        vorticity, n = jnp.asarray(vorticity) * 1.0, self.resolution
        if vorticity.shape[-2:] != (n, n):
            raise ValueError(f"vorticity must have shape (..., {n}, {n}), not {vorticity.shape}.")
        fields = _evolve_fields(self, vorticity.reshape(-1, n, n))
        return fields.reshape(*vorticity.shape[:-2], len(self.times), n, n)


def _segments(solver: NavierStokes) -> tuple[np.ndarray, int, np.ndarray]:
    """Cut time into segments with equally many steps, so that one compiled loop serves any `times`.

    Returns each segment's step size, the steps in a segment, and how many segments precede each
    time.
    """
    longest = solver.time_step or 1 / max(FEWEST_STEPS, STEPS_PER_POINT * solver.resolution)
    spans = np.diff(solver.times, prepend=0.0)
    needed = np.ceil(spans / longest * (1 - 1e-9)).astype(int)
    steps = int(needed[needed > 0].min())
    counts = -(-needed // steps)
    return np.repeat(spans / np.maximum(counts * steps, 1), counts), steps, np.cumsum(counts)


def _tendency(solver: NavierStokes, dtype: np.dtype) -> Callable[[jax.Array], jax.Array]:
    """The spectrum of forcing − v·∇ω, at the cost of two complex transforms.

    With z = v₁ + iv₂, v·∇ω = ½ Im (∂₁ − i∂₂)² z². Padding the square at its end, not in its middle,
    multiplies z by exp(ic(x₁ + x₂)), which only moves the modes of z² to the indices c to 3c.
    """
    n, c = solver.resolution, solver.cutoff
    k1, k2 = spectrum.wavenumbers(n)
    to_velocity = ((k1 + 1j * k2) / np.maximum(k1**2 + k2**2, 1)).astype(dtype)
    to_tendency = (-0.25j * (k1 - 1j * k2) ** 2 * n**2).astype(dtype)
    forcing = finite_array(0 if solver.forcing is None else solver.forcing(*solver.grid), "forcing")
    forcing_hat = spectrum.from_field(np.broadcast_to(forcing, (n, n))).astype(dtype)
    # Where the transform of z² has each mode. On a CPU, slices of it take a tenth more of a run.
    places = ((k1 + 2 * c) * n + k2 + 2 * c).astype(np.int32)

    def tendency(omega_hat: jax.Array) -> jax.Array:
        z = jnp.fft.ifft2(to_velocity * spectrum.to_square(omega_hat), s=(n, n))
        squared = jnp.fft.fft2(z * z).ravel()
        ahead, behind = (
            squared.at[side(places)].get(mode="promise_in_bounds", wrap_negative_indices=False)
            * side(to_tendency)
            for side in (spectrum.halved, spectrum.mirrored)
        )
        return ahead + jnp.conj(behind) + forcing_hat

    return tendency


def evolve(solver: NavierStokes, omega_hat: jax.Array) -> jax.Array:
    """The spectra at the solver's `times`, by Runge-Kutta 4 with viscosity and background in an
    integrating factor.

    The steps are fixed, so the result is smooth in the initial condition. The next step's first
    stage gives an embedded third-order error estimate for free; it catches an instability while
    still finite.
    """
    k1, k2 = map(spectrum.halved, spectrum.wavenumbers(solver.resolution))
    drift = solver.background[0] * k1 + solver.background[1] * k2
    linear = (-solver.viscosity * (k1**2 + k2**2) - 1j * drift).astype(omega_hat.dtype)
    tendency, norm = _tendency(solver, omega_hat.dtype), spectrum.root_mean_square
    step_sizes, steps, ends = _segments(solver)

    def segment(carry: tuple, h: jax.Array) -> tuple[tuple, jax.Array]:
        half = jnp.exp(linear * (h / 2))

        def step(carry: tuple, _: None) -> tuple[tuple, None]:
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
    (*_, error), later = jax.lax.scan(segment, start, jnp.asarray(step_sizes, zero.dtype))
    spectra = jnp.concatenate([omega_hat[None], later])
    resolved = jnp.isfinite(error) & (error <= solver.tolerance * jax.vmap(norm)(spectra).max())
    # A product, not a selection, so that derivatives of an unresolved run are NaN too.
    return spectra[ends] * jnp.where(resolved, 1, zero + jnp.nan)


@jax.jit(static_argnums=0)
def _evolve_fields(solver: NavierStokes, fields: jax.Array) -> jax.Array:
    to_fields = jax.vmap(lambda x_hat: spectrum.to_field(x_hat, solver.resolution))
    spectra = jnp.asarray(jax.vmap(spectrum.from_field)(fields))
    return jax.vmap(lambda omega_hat: to_fields(evolve(solver, omega_hat)))(spectra)
