"""BDLS-KL, the birth-death Langevin sampler of Lu, Slepčev and Wang, as the GMKI paper sets it
up.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial.distance import pdist, squareform


def bdls(
    potential: Callable[[jax.Array], jax.Array],
    particles: np.ndarray,
    rng: np.random.Generator,
    dt: float = 0.01,
    n_steps: int = 1000,
) -> np.ndarray:
    """Langevin steps, each followed by births and deaths at the rate at which the smoothed KL
    falls.

    The kernel is exp(−‖x − x'‖²/h), with h the squared median distance over log J.
    """
    evaluate, count = jax.jit(jax.vmap(jax.value_and_grad(potential))), len(particles)
    for _ in range(n_steps):
        drift = np.asarray(evaluate(particles)[1])
        particles = particles - dt * drift + np.sqrt(2 * dt) * rng.standard_normal(particles.shape)
        squared = pdist(particles, "sqeuclidean")
        kernel = squareform(np.exp(-squared * np.log(count) / np.median(squared))) + np.eye(count)
        density = kernel.sum(1)
        rate = np.log(density) + np.asarray(evaluate(particles)[0]) + kernel @ (1 / density)
        rate -= rate.mean()
        for i in np.flatnonzero(rng.random(count) < -np.expm1(-dt * np.abs(rate))):
            other = rng.integers(count)
            dead, copied = (i, other) if rate[i] > 0 else (other, i)
            particles[dead] = particles[copied]
    return particles
