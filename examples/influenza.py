"""An SIR model, solved by SciPy, for the 1978 influenza outbreak in an English boarding school.

The counts are from "Influenza in a boarding school", British Medical Journal 1978, 1:587.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.integrate import solve_ivp

import gmki_jax as gmki

BOYS = 763
DAYS = np.arange(1, 15)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def infected(rates: dict[str, float]) -> np.ndarray:
    """The boys in bed on each day, if one was infected on day 0."""

    def change(_: float, state: np.ndarray) -> list[float]:
        susceptible, ill = state
        infections = rates["infection"] * susceptible * ill / BOYS
        return [-infections, infections - rates["recovery"] * ill]

    return solve_ivp(
        change, (0, DAYS[-1]), [BOYS - 1, 1], "LSODA", t_eval=DAYS, rtol=1e-7, atol=1e-7
    ).y[1]


def negative_binomial(counts: jax.Array, expected: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    """Counts that scatter more than Poisson's: the variance is expected + expected² / size."""
    size, expected = p["size"], jnp.maximum(expected, 1e-6)
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    return ways - size * jnp.log1p(expected / size) - counts * jnp.log1p(size / expected)


problem = gmki.Problem(
    gmki.BlackBox(infected),
    IN_BED,
    log_likelihood=negative_binomial,
    noise_prior={"size": gmki.LogNormal(2.0, 1.0)},
    prior={"infection": gmki.LogNormal(0.0, 1.0), "recovery": gmki.LogNormal(-1.0, 1.0)},  # a day
)
result = gmki.solve(problem)
print(result)
draws = result.sample(10_000)
print(
    "R0, 90% interval:", np.quantile(draws["infection"] / draws["recovery"], [0.05, 0.95]).round(2)
)
