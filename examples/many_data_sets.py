"""Fit a thousand patients in one compiled call, and hand those that fail the check to `solve`.

A drug is absorbed from the gut into the blood, exchanged with the tissue, and cleared. The blood's
concentration looks the same if absorption is fast and clearance slow, or the other way round, so
most posteriors have two modes. The data are synthetic.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmki_jax as gmki

DOSE, NOISE = 100.0, 0.1
STEP, N_STEPS, SAMPLED = 0.25, 48, np.array([0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 39, 47])
PRIOR = {
    "rates": {
        "absorption": gmki.LogNormal(np.log(0.7), 0.7),
        "clearance": gmki.LogNormal(np.log(0.5), 0.7),
        "to_tissue": gmki.LogNormal(np.log(0.1), 0.4),
        "from_tissue": gmki.LogNormal(np.log(0.1), 0.4),
    },
    "volume": gmki.LogNormal(np.log(10), 1),
    "baseline": gmki.Normal(0.5, 0.2),
}
METHOD = gmki.DFGMVI(n_components=20, n_iterations=60)
AT_ONCE = 10


def concentration(p: dict) -> jax.Array:
    """In the blood, at twelve times over twelve hours, by the classical Runge-Kutta method."""
    k = p["rates"]

    def change(amounts: jax.Array) -> jax.Array:
        gut, blood, tissue = amounts
        absorbed, stored = k["absorption"] * gut, k["to_tissue"] * blood - k["from_tissue"] * tissue
        return jnp.array([-absorbed, absorbed - k["clearance"] * blood - stored, stored])

    def advance(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        a = change(y)
        b = change(y + STEP / 2 * a)
        c = change(y + STEP / 2 * b)
        y = y + STEP / 6 * (a + 2 * b + 2 * c + change(y + STEP * c))
        return y, y[1]

    blood = jax.lax.scan(advance, jnp.array([DOSE, 0, 0]), length=N_STEPS)[1]
    return p["baseline"] + blood[SAMPLED] / p["volume"]


def problem_of(observations: jax.Array) -> gmki.Problem:
    return gmki.Problem(concentration, observations, noise_std=NOISE, prior=PRIOR)


def checked_fit(key: jax.Array, problem: gmki.Problem) -> gmki.MixtureCheck:
    for_fit, for_check = jax.random.split(key)
    step = lambda state, _: METHOD.step(state, problem)
    state, _ = jax.lax.scan(step, METHOD.init(for_fit, problem), length=METHOD.n_iterations)
    return gmki.check_mixture(for_check, problem, state.mixture)


def fit(key: jax.Array, observations: jax.Array) -> dict:
    """One patient's fit, reduced to what is to be kept."""
    problem = problem_of(observations)
    check = checked_fit(key, problem)
    rates = problem.parameters(check.points)["rates"]
    return {
        "passed": check.passed,
        "mean": check.mean,
        "std": check.std,
        "log_evidence": check.log_evidence,
        "slow_absorption": check.weights @ (rates["absorption"] < rates["clearance"]),
    }


@jax.jit
def fit_all(keys: jax.Array, data: jax.Array) -> dict:
    """`vmap` over some patients at a time, so that the memory does not grow with their number."""
    return jax.lax.map(lambda one: fit(*one), (keys, data), batch_size=AT_ONCE)


def solved(observations: np.ndarray) -> dict:
    """The same figures from `solve`, which searches and samples until its own check passes."""
    result = gmki.solve(problem_of(observations), progress=False)
    rates = result.sample(10_000)["rates"]
    return {
        "passed": result.reliable,
        "mean": result.mean,
        "std": result.std,
        "log_evidence": result.log_evidence or np.nan,
        "slow_absorption": np.mean(rates["absorption"] < rates["clearance"]),
    }


def mended(fits: dict, data: np.ndarray) -> dict:
    """The fits, with `solve`'s answer in the place of each that failed its check."""
    fits = jax.tree.map(np.array, fits)
    for i in np.flatnonzero(~fits["passed"]):
        for column, value in zip(jax.tree.leaves(fits), jax.tree.leaves(solved(data[i]))):
            column[i] = value
    return fits


def patients(count: int, seed: int = 0) -> np.ndarray:
    """Measurements (count, 12). These patients absorb about five times faster than they clear."""
    rng = np.random.default_rng(seed)
    truths = problem_of(np.zeros(len(SAMPLED))).parameters(rng.standard_normal((count, 6)))
    truths["rates"]["absorption"] = rng.lognormal(np.log(1.3), 0.15, count)
    truths["rates"]["clearance"] = rng.lognormal(np.log(0.25), 0.15, count)
    truths["volume"] = rng.lognormal(np.log(20), 0.25, count)
    return np.asarray(jax.vmap(concentration)(truths)) + rng.normal(0, NOISE, (count, len(SAMPLED)))


if __name__ == "__main__":
    data = patients(1000)
    fits = fit_all(jax.random.split(jax.random.key(0), len(data)), data)
    print(f"{fits['passed'].sum()} of {len(data)} fits passed the check. solve takes the others.")
    fits = mended(fits, data)
    chance = fits["slow_absorption"]
    print(f"{fits['passed'].sum()} can now be trusted.")
    print(f"For {((chance > 0.05) & (chance < 0.95)).sum()} patients both explanations remain.")
