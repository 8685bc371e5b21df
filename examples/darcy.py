"""Steady flow through a porous layer: its permeability, as 40 unknowns, from 24 pressures."""

import jax
import jax.numpy as jnp
import numpy as np

import gmki_jax as gmki

jax.config.update("jax_enable_x64", True)
CELLS, UNKNOWNS, NOISE = 200, 40, 0.01
X = (np.arange(CELLS) + 0.5) / CELLS
WAVES = np.arange(1, UNKNOWNS + 1)[:, None]
BASIS = 0.7 * np.sqrt(2) * np.cos(np.pi * WAVES * X) / WAVES
SENSORS = np.arange(7, CELLS - 1, 8)


def pressures(theta: jax.Array) -> jax.Array:
    """−(k p′)′ = 10x with p(0) = 0 and p(1) = 1, where log k = θ·BASIS."""
    resistance, recharge = jnp.exp(-theta @ BASIS) / CELLS, 5 * X**2
    inflow = (1 + resistance @ recharge) / resistance.sum()
    return jnp.cumsum((inflow - recharge) * resistance)[SENSORS]


rng = np.random.default_rng(0)
truth = rng.standard_normal(UNKNOWNS)
data = pressures(truth) + NOISE * rng.standard_normal(len(SENSORS))
problem = gmki.Problem(pressures, data, noise_std=NOISE, prior=gmki.Normal(np.zeros(UNKNOWNS), 1))

if __name__ == "__main__":
    result = gmki.solve(problem)
    print(result)
    low, high = np.quantile(result.sample(4000) @ BASIS, [0.05, 0.95], axis=0)
    inside = (low < truth @ BASIS) & (truth @ BASIS < high)
    print(f"The true permeability is inside its 90% band in {inside.mean():.0%} of the layer.")
