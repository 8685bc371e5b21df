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

    entering, leaving = [in_homo, in_hetero, in_homo], [out_homo, out_hetero, out_homo]

    def formed(a: Any, b: Any, t: Any) -> list:
        rate = 1.25e-7 * phosphorylation * jnp.exp(-decay * t)
        return [rate * a * a, rate * a * b, rate * b * b]

    def freed(made: list, nuclear: list) -> list:
        net = [r * out * n - m for out, n, m in zip(leaving, nuclear, made)]
        return [2 * net[0] + net[1], net[1] + 2 * net[2]]

    def change(x: list) -> list:
        """Of the two monomers, three dimers, three nuclear dimers, and the time."""
        made, imported = formed(x[0], x[1], x[8]), [k * n for k, n in zip(entering, x[2:5])]
        nuclear = [i / r - out * n for i, out, n in zip(imported, leaving, x[5:8])]
        return [*freed(made, x[5:8]), *(m - i for m, i in zip(made, imported)), *nuclear, 1.0]

    def solved(x: list, g: Any, f: list) -> list:
        """(I − gJ)⁻¹f. The dimers follow from the monomers, which leaves two equations."""

        def rest(a: Any, b: Any, f: list) -> tuple[list, list]:
            made = jax.jvp(formed, (x[0], x[1], x[8]), tuple(0 * x[0] + v for v in (a, b, f[8])))[1]
            dimers = [(v + g * m) / (1 + g * k) for v, m, k in zip(f[2:5], made, entering)]
            parts = zip(f[5:8], entering, dimers, leaving)
            nuclear = [(v + g * k * n / r) / (1 + g * out) for v, k, n, out in parts]
            return dimers + nuclear, [v + g * w for v, w in zip(f, freed(made, nuclear))]

        (p, q), (s, t), (u, v) = rest(1, 0, [0] * 9)[1], rest(0, 1, [0] * 9)[1], rest(0, 0, f)[1]
        a, b = (w / (1 - p - t + p * t - s * q) for w in (u - t * u + s * v, v - p * v + q * u))
        return [a, b, *rest(a, b, f)[0], f[8]]

    def step(x: list, h: jax.Array) -> tuple[list, list]:
        first = solved(x, gamma * h, change(x))
        slopes = change([v + h * w for v, w in zip(x, first)])
        second = solved(x, gamma * h, [v - 2 * w for v, w in zip(slopes, first)])
        return ([v + h * (1.5 * one + 0.5 * two) for v, one, two in zip(x, first, second)],) * 2

    start = list(jnp.zeros(9).at[:2].set(207.6 * np.array([0.693, 0.307])))
    later = jax.lax.scan(step, start, np.repeat(np.diff(times) / steps, steps))[1]
    a, b, aa, ab, bb = (jnp.append(x, y[steps - 1 :: steps]) for x, y in zip(start[:5], later))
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
