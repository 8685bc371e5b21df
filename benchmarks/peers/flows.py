"""Other ways to compute the Navier-Stokes observations, to time ours against."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmki_jax.problems import RandomField


def reference() -> tuple[np.ndarray, np.ndarray]:
    content = json.loads(
        (Path(__file__).parents[2] / "tests/data/navier_stokes_reference.json").read_text()
    )
    return np.array(content["theta"]), np.array(content["observations"])


def _observe(fields: Any) -> Any:
    n = fields.shape[-1]
    rows = n // 16 * np.arange(1, 8)
    return (fields[:, rows, :: n // 8] - fields[:, n - rows, :: n // 8]).ravel()


def exponax_model(field: RandomField, n: int, steps: int) -> Callable[[jax.Array], jax.Array]:
    """exponax's fourth-order stepper, kept in Fourier space between outputs.

    It forces along its second axis, with the opposite sign of vorticity, so it gets ωᵀ. It takes no
    background velocity; since the forcing does not vary along that velocity, shifting its output is
    exact.
    """
    import exponax

    stepper = exponax.stepper.KolmogorovFlowVorticity(
        2,
        2 * np.pi,
        n,
        0.5 / steps,
        diffusivity=0.01,
        drag=0.0,
        injection_mode=4,
        injection_scale=1.0,
        order=4,
    )
    # Its forcing is −4 cos 4y, and ours is −4 sin 4y = −4 cos 4(y − π/8).
    offset = n // 16

    def model(theta: jax.Array) -> jax.Array:
        def quarter(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            state = jax.lax.fori_loop(0, steps // 2, lambda _, u: stepper.step_fourier(u), state)
            return state, jnp.roll(jnp.fft.irfft2(state[0], s=(n, n)).T, offset, 0)

        start = jnp.roll(field.vorticity(theta, n), -offset, 0).T
        first, second = jax.lax.scan(quarter, jnp.fft.rfft2(start)[None], length=2)[1]
        return _observe(jnp.stack([jnp.roll(first, n // 4, 1), jnp.roll(second, n // 2, 1)]))

    return model


def bare_transforms(n: int, pairs: int) -> Callable[[jax.Array], jax.Array]:
    """As many complex transforms as a run of our solver makes, and nothing else."""

    def model(theta: jax.Array) -> jax.Array:
        start = jnp.resize(theta, (n, n)) * (1 + 1j)
        return jax.lax.fori_loop(0, pairs, lambda _, z: jnp.fft.fft2(jnp.fft.ifft2(z)), start)[
            0
        ].real

    return model


def first_order_model(
    field: RandomField, theta: np.ndarray, n: int = 128, steps: int = 2500
) -> np.ndarray:
    """The scheme of the paper's authors: explicit advection and Crank-Nicolson viscosity, on
    complex FFTs.
    """
    k = np.fft.fftfreq(n, 1 / n)
    d1, d2, h = 1j * k[:, None], 1j * k[None, :], 0.5 / steps
    laplacian = (d1**2 + d2**2).real
    inverse, kept = -1 / np.minimum(laplacian, -1), (abs(d1) < n / 3) & (abs(d2) < n / 3)
    forcing = np.fft.fft2(np.outer(-4 * np.sin(8 * np.pi * np.arange(n) / n), np.ones(n)))
    before, after = 1 + h * 0.005 * laplacian, kept / (1 - h * 0.005 * laplacian)
    omega, fields = np.fft.fft2(field.vorticity(theta, n)), []
    for step in range(1, steps + 1):
        psi = inverse * omega
        u, v, w1, w2 = (np.fft.ifft2(x).real for x in (d2 * psi, -d1 * psi, d1 * omega, d2 * omega))
        omega = after * (
            before * omega + h * (forcing - np.fft.fft2(u * w1 + (v + 2 * np.pi) * w2))
        )
        if step % (steps // 2) == 0:
            fields.append(np.fft.ifft2(omega).real)
    return _observe(np.array(fields))
