"""Forward models for the outside problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse


def predator_prey(rates: Any, start: Any, years: int = 20, steps: int = 20) -> jax.Array:
    """The logarithms of hares and lynx (years + 1, 2), by Runge-Kutta 4."""

    def change(logs: jax.Array) -> jax.Array:
        prey, predators = jnp.exp(logs)
        return jnp.array([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    def step(_: int, logs: jax.Array) -> jax.Array:
        a = change(logs) / steps
        b = change(logs + a / 2) / steps
        c = change(logs + b / 2) / steps
        return logs + (a + 2 * b + 2 * c + change(logs + c) / steps) / 6

    def year(logs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return jax.lax.fori_loop(0, steps, step, logs), logs

    return jax.lax.scan(year, jnp.log(start), length=years + 1)[1]


def concentration(
    k: float, half: float, top: float, times: np.ndarray, dose: float, volume: float
) -> np.ndarray:
    """Of a drug that is absorbed at the rate k, and eliminated by Michaelis and Menten's law."""
    change = lambda c, t: (dose * k * np.exp(-k * t) - top * c / (half + abs(c))) / volume
    course = scipy.integrate.odeint(change, 0.0, np.r_[0, times], rtol=1e-9, atol=1e-9, mxstep=5000)
    return np.maximum(course[1:, 0], 1e-12)


def radial_velocity(
    t: np.ndarray, period: Any, amplitude: Any, e: Any, w: Any, mean_anomaly: Any
) -> jax.Array:
    """One planet's pull on its star, with Kepler's equation solved by Newton's method."""
    mean = (mean_anomaly + 2 * np.pi * (t - 300) / period) % (2 * np.pi)

    def newton(_: int, anomaly: jax.Array) -> jax.Array:
        return anomaly - (anomaly - e * jnp.sin(anomaly) - mean) / (1 - e * jnp.cos(anomaly))

    anomaly = jax.lax.fori_loop(0, 12, newton, jnp.full(len(t), np.pi))
    true = 2 * jnp.arctan2(
        jnp.sqrt(1 + e) * jnp.sin(anomaly / 2), jnp.sqrt(1 - e) * jnp.cos(anomaly / 2)
    )
    return amplitude * (jnp.cos(w + true) + e * jnp.cos(w))


def stat5(k: Any, times: np.ndarray, steps: int = 12) -> jax.Array:
    """Boehm's three observables (3, times), by an L-stable Rosenbrock method of second order."""
    decay, out_hetero, out_homo, in_hetero, in_homo, phosphorylation = k
    r, c, gamma = 0.45 / 1.4, 0.107, 1 - 0.5**0.5

    def change(x: jax.Array) -> jax.Array:
        a, b, t = x[0], x[1], x[8]
        formed = 1.25e-7 * phosphorylation * jnp.exp(-decay * t) * jnp.array([a * a, a * b, b * b])
        imported = jnp.array([in_homo, in_hetero, in_homo]) * x[2:5]
        exported = jnp.array([out_homo, out_hetero, out_homo]) * x[5:8]
        freed = np.array([[2, 1, 0], [0, 1, 2]]) @ (r * exported - formed)
        return jnp.concatenate([freed, formed - imported, imported / r - exported, jnp.ones(1)])

    def step(x: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        factors = jax.scipy.linalg.lu_factor(jnp.eye(9) - gamma * h * jax.jacfwd(change)(x))
        first = jax.scipy.linalg.lu_solve(factors, change(x))
        second = jax.scipy.linalg.lu_solve(factors, change(x + h * first) - 2 * first)
        return (x + h * (1.5 * first + 0.5 * second),) * 2

    start = jnp.zeros(9).at[:2].set(207.6 * np.array([0.693, 0.307]))
    later = jax.lax.scan(step, start, np.repeat(np.diff(times) / steps, steps))[1]
    a, b, aa, ab, bb = jnp.vstack([start, later[steps - 1 :: steps]]).T[:5]
    first, second = ab + c * (a + 2 * aa), ab + (1 - c) * (b + 2 * bb)
    return 100 * jnp.stack(
        [(ab + 2 * c * aa) / first, (ab + 2 * (1 - c) * bb) / second, first / (first + second)]
    )


def membrane(cells: int = 32) -> Callable[[np.ndarray], np.ndarray]:
    """Aristoff and Bangerth's map from 64 stiffnesses to 169 deflections, by bilinear elements."""
    inner = cells - 1
    element = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
    numbers = np.pad(np.arange(inner**2).reshape(inner, inner), 1, constant_values=-1)
    entries = []
    for i, j in np.ndindex(cells, cells):
        corners = numbers[i : i + 2, j : j + 2].ravel()
        entries += [
            (
                element[p, q],
                (corners[p] - corners[q]) * inner**2 + corners[q],
                8 * i // cells + 8 * (8 * j // cells),
            )
            for p, q in np.ndindex(4, 4)
            if corners[p] >= corners[q] >= 0
        ]
    values, places, owners = zip(*entries)
    to_bands = scipy.sparse.csr_array((values, (places, owners)), ((inner + 2) * inner**2, 64))
    hats = np.maximum(1 - abs(np.arange(1, 14)[:, None] / 14 * cells - np.arange(1, cells)), 0)
    load = np.full(inner**2, 10 / cells**2)

    def deflections(stiffness: np.ndarray) -> np.ndarray:
        bands = (to_bands @ stiffness).reshape(inner + 2, -1)
        u = scipy.linalg.solveh_banded(bands, load, lower=True, check_finite=False)
        return (hats @ u.reshape(inner, inner) @ hats.T).ravel()

    return deflections
