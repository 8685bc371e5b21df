"""A reference for one mode: Hamiltonian Monte Carlo with the model's true gradients.

It shares no code with the library, and takes only a starting point from it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

LEAPFROGS, WARM_UP, NEWTON_STEPS = 10, 12, 8


def hamiltonian_draws(
    residual: Callable[[jax.Array], jax.Array], start: np.ndarray, chains: int, steps: int
) -> np.ndarray:
    """(steps, chains, d) from exp(−½‖residual‖²), in the metric of its Gauss-Newton Hessian."""
    from blackjax.mcmc import hmc

    def linearised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(values(x)), np.column_stack([slope(x, e) for e in np.eye(len(x))])

    values, slope = jax.jit(residual), jax.jit(lambda x, e: jax.jvp(residual, (x,), (e,))[1])
    for _ in range(NEWTON_STEPS):
        r, jacobian = linearised(start)
        start = start - np.linalg.lstsq(jacobian, r)[0] / 2
    root = np.linalg.inv(np.linalg.qr(jacobian, mode="r"))
    log_density = lambda v: -jnp.nan_to_num((residual(start + root @ v) ** 2).sum(), nan=np.inf) / 2

    @jax.jit
    def move(key: jax.Array, states: hmc.HMCState, size: float) -> tuple[hmc.HMCState, jax.Array]:
        def one(key: jax.Array, state: hmc.HMCState) -> tuple[hmc.HMCState, jax.Array]:
            first, second = jax.random.split(key)
            step, metric = size * jax.random.uniform(first, minval=0.5), jnp.ones(len(start))
            new, info = hmc.build_kernel()(second, state, log_density, step, metric, LEAPFROGS)
            return new, info.acceptance_rate

        return jax.lax.map(lambda pair: one(*pair), (jax.random.split(key, chains), states))

    first = np.random.default_rng(0).standard_normal((chains, len(start)))
    states, size, draws = jax.lax.map(lambda v: hmc.init(v, log_density), first), 0.15, []
    for i in range(WARM_UP + steps):
        states, accepted = move(jax.random.key(i), states, size)
        if i < WARM_UP:
            size *= float(np.exp(np.nan_to_num(accepted).mean() - 0.8))
        else:
            draws.append(start + np.asarray(states.position) @ root.T)
    return np.array(draws)


def distances(mean: np.ndarray, std: np.ndarray, draws: np.ndarray) -> dict[str, float]:
    """From the moments of reference `draws` (steps, chains, d), in their deviations."""
    gaps, ratios = (mean - draws.mean((0, 1))) / draws.std((0, 1)), std / draws.std((0, 1))
    return {
        "means, root mean square": float(np.sqrt((gaps**2).mean())),
        "worst mean": float(abs(gaps).max()),
        "worst deviation": float(abs(ratios - 1).max()),
    }


def own_noise(draws: np.ndarray) -> float:
    """The root mean square of the reference means' standard errors, in deviations."""
    return float(
        np.sqrt((draws.mean(0).var(0, ddof=1) / draws.var((0, 1))).mean() / draws.shape[1])
    )
