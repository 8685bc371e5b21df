"""A JAX model through diffrax: a damped oscillator, seen only through its squared position."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gmki_jax as gmki

jax.config.update("jax_enable_x64", True)
TIMES = np.linspace(0.25, 4.0, 16)


def squared_position(p: dict[str, jax.Array]) -> jax.Array:
    term = diffrax.ODETerm(
        lambda t, y, _: jnp.stack([y[1], -p["stiffness"] * y[0] - p["damping"] * y[1]])
    )
    start, save = jnp.stack([p["start"], 0.0]), diffrax.SaveAt(ts=TIMES)
    # With throw=False a solve that fails gives infinities, and so counts as one failed run.
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 4.0, 0.05, start, saveat=save, throw=False
    )
    return solution.ys[:, 0] ** 2


truth = {"stiffness": 2.0, "damping": 0.3, "start": 1.0}
data = squared_position(truth) + 0.02 * np.random.default_rng(0).standard_normal(len(TIMES))
prior = {
    "stiffness": gmki.LogNormal(0.5, 0.5),
    "damping": gmki.Uniform(0.0, 1.0),
    "start": gmki.Normal(0.0, 1.0),
}
result = gmki.solve(gmki.Problem(squared_position, data, noise_std=0.02, prior=prior))
print(result)  # Two modes: the data cannot tell the sign of the start.
