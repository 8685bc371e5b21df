"""Many data sets of a bimodal ODE in one call, beside a loop over `solve` and tempered SMC.

The recipe is that of examples/many_data_sets.py. The reference shares only the model with it: it is
sequential Monte Carlo in NumPy, followed by importance sampling from the particles' clusters.
"""

import argparse
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

import gmki_jax as gmki
from examples import many_data_sets as example

from .measuring.report import OUT, Table

# A fit is wrong if it is off by more than these: in deviations, as a ratio, in nats, and in mass.
MEAN_ERROR, STD_ERROR, EVIDENCE_ERROR, MASS_ERROR = 0.2, 0.2, 0.2, 0.05
PARTICLES, MOVES, CLUSTERS, DRAWS = 3000, 12, 16, 40_000
# The slower methods get only the first so many data sets.
DIM, FEWER_SETS = 6, 40
FIGURES = ("mean", "std", "log_evidence", "mass")


class Case(NamedTuple):
    problem_of: Callable[[Any], gmki.Problem]
    data: Callable[[int], np.ndarray]
    noise: float
    side: Callable[[dict], Any]  # which of the two modes some parameters lie in


def _oscillator(p: dict) -> jax.Array:
    """A forced Duffing oscillator, of which a sensor sees the squared displacement."""

    def advance(y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        def change(y: jax.Array, t: jax.Array) -> jax.Array:
            spring = p["stiffness"] * y[0] + p["hardening"] * y[0] ** 3
            return jnp.array([y[1], p["force"] * jnp.cos(t) - p["damping"] * y[1] - spring])

        a = change(y, t)
        b = change(y + 0.05 * a, t + 0.05)
        c = change(y + 0.05 * b, t + 0.05)
        y = y + 0.1 / 6 * (a + 2 * b + 2 * c + change(y + 0.1 * c, t + 0.1))
        return y, y[0] ** 2

    return jax.lax.scan(advance, jnp.array([p["start"], p["speed"]]), 0.1 * jnp.arange(48))[1][2::3]


def _oscillator_problem(observations: Any) -> gmki.Problem:
    prior = {
        "stiffness": gmki.LogNormal(1, 0.25),
        "hardening": gmki.LogNormal(-1.5, 0.5),
        "damping": gmki.Uniform(0.05, 0.6),
        "force": gmki.Normal(0, 0.5),
        "start": gmki.Normal(0.3, 1),
        "speed": gmki.Normal(0, 0.7),
    }
    return gmki.Problem(_oscillator, observations, noise_std=0.05, prior=prior)


def _oscillations(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    truths = _oscillator_problem(np.zeros(16)).parameters(rng.standard_normal((count, DIM)))
    truths["start"] = rng.choice([-1, 1], count) * rng.uniform(0.7, 1.5, count)
    return np.asarray(jax.vmap(_oscillator)(truths)) + rng.normal(0, 0.05, (count, 16))


CASES = {
    "drug": Case(
        example.problem_of,
        example.patients,
        example.NOISE,
        lambda p: p["rates"]["absorption"] < p["rates"]["clearance"],
    ),
    "oscillator": Case(_oscillator_problem, _oscillations, 0.05, lambda p: p["start"] > 0),
}


def _figures(case: Case, parameters: dict, weights: Any, log_evidence: Any) -> dict[str, Any]:
    values = jnp.stack(jax.tree.leaves(parameters), -1)
    mean = weights @ values
    std = jnp.sqrt(weights @ (values - mean) ** 2)
    return dict(zip(FIGURES, (mean, std, log_evidence, weights @ case.side(parameters))))


def _log_likelihood(case: Case, problem: gmki.Problem, y: Any, z: Any) -> jax.Array:
    outputs = problem.forward(problem.parameters(z))
    return jnp.nan_to_num(jax.scipy.stats.norm.logpdf(y, outputs, case.noise).sum(), nan=-1e30)


def _reference(likelihood: Callable[[np.ndarray], np.ndarray], seed: int) -> tuple[np.ndarray, ...]:
    """Weighted points at which the prior is standard normal, and the log evidence."""
    rng, beta = np.random.default_rng(seed), 0.0
    z = rng.standard_normal((PARTICLES, DIM))
    heights, log_prior = likelihood(z), lambda z: -(z**2).sum(1) / 2 - DIM / 2 * np.log(2 * np.pi)
    while beta < 1:
        surplus = lambda step, h=heights: 1 / (softmax(step * h) ** 2).sum() - PARTICLES / 2
        step = 1 - beta if surplus(1 - beta) > 0 else brentq(surplus, 0, 1 - beta, xtol=1e-14)
        kept = rng.choice(PARTICLES, PARTICLES, p=softmax(step * heights))
        z, heights, beta = z[kept], heights[kept], min(beta + step, 1)
        for _ in range(MOVES):  # Differential evolution, at many scales.
            scales = np.exp(rng.uniform(np.log(0.03), 0, (PARTICLES, 1)))
            trial = z + scales * (rng.permutation(z) - rng.permutation(z))
            found = likelihood(trial)
            gain = beta * (found - heights) + log_prior(trial) - log_prior(z)
            moves = -rng.exponential(size=PARTICLES) < gain
            z[moves], heights[moves] = trial[moves], found[moves]
    labels = kmeans2(z, CLUSTERS, minit="++", seed=seed)[1]
    groups = [z[labels == k] for k in range(CLUSTERS) if (labels == k).sum() > 3 * DIM]
    parts = [multivariate_t(g.mean(0), 1.3 * np.cov(g.T), 5, seed=rng) for g in groups]
    z = np.vstack([part.rvs(DRAWS // len(parts)) for part in parts])
    proposal = logsumexp([part.logpdf(z) for part in parts], 0) - np.log(len(parts))
    heights = np.concatenate(
        [likelihood(z[i : i + PARTICLES]) for i in range(0, len(z), PARTICLES)]
    )
    ratios = heights + log_prior(z) - proposal
    return z, softmax(ratios), logsumexp(ratios) - np.log(len(z))


def references(name: str, data: np.ndarray) -> dict[str, np.ndarray]:
    """They are kept in out/, since they take minutes."""
    case, path = CASES[name], OUT / f"batches-{name}-{len(data)}.pickle"
    if not path.exists():
        problem, rows = case.problem_of(data[0]), []
        with jax.enable_x64(True):
            many = jax.jit(jax.vmap(lambda y, z: _log_likelihood(case, problem, y, z), (None, 0)))
            for seed, y in enumerate(data):
                padded = lambda z, y=y: np.array(many(y, np.resize(z, (PARTICLES, DIM))))[: len(z)]
                z, weights, log_evidence = _reference(padded, seed)
                row = _figures(case, problem.parameters(z), weights, log_evidence)
                rows.append(jax.device_get(row) | {"effective": 1 / (weights @ weights)})
        path.write_bytes(pickle.dumps(_stacked(rows)))
    return pickle.loads(path.read_bytes())


def _stacked(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def are_right(found: dict[str, Any], true: dict[str, np.ndarray]) -> np.ndarray:
    mean, std, log_evidence, mass = (true[key][: len(found[key])] for key in FIGURES)
    return (
        (abs(found["mean"] - mean) <= MEAN_ERROR * std).all(1)
        & (abs(found["std"] / std - 1) <= STD_ERROR).all(1)
        & (abs(found["log_evidence"] - log_evidence) <= EVIDENCE_ERROR)
        & (abs(found["mass"] - mass) <= MASS_ERROR)
    )


def batched(fit: Callable[..., Any], data: np.ndarray) -> tuple[dict[str, Any], float, int]:
    """The results, the seconds with compiling, and how often the whole was traced."""
    traces, start = [], time.perf_counter()

    @jax.jit
    def fit_all(keys: jax.Array, data: jax.Array) -> Any:
        traces.append(None)
        return jax.lax.map(lambda one: fit(*one), (keys, data), batch_size=example.AT_ONCE)

    found = fit_all(jax.random.split(jax.random.key(0), len(data)), data)
    return jax.tree.map(np.array, found), time.perf_counter() - start, len(traces)


def recipe(case: Case, key: jax.Array, y: jax.Array) -> dict[str, Any]:
    problem = case.problem_of(y)
    check = example.checked_fit(key, problem)
    figures = _figures(case, problem.parameters(check.points), check.weights, check.log_evidence)
    return figures | {"passed": check.passed}


def solved(case: Case, y: np.ndarray) -> dict[str, Any]:
    result = gmki.solve(case.problem_of(y), progress=False)
    mean, std = (np.array(jax.tree.leaves(x)) for x in (result.mean, result.std))
    figures = mean, std, result.log_evidence or np.nan, case.side(result.sample(10_000)).mean()
    return dict(zip(FIGURES, figures)) | {"passed": result.reliable}


def tempered_smc(case: Case, particles: int, key: jax.Array, y: jax.Array) -> dict[str, Any]:
    """blackjax's adaptive tempered SMC. Each temperature has 20 random-walk moves, which are scaled
    by the particles' covariance."""
    import blackjax

    problem, (for_start, key) = case.problem_of(y), jax.random.split(key)
    walk = blackjax.additive_step_random_walk.build_kernel()

    def move(key: jax.Array, state: Any, density: Callable[..., Any], factor: jax.Array) -> Any:
        def jump(key: jax.Array, z: jax.Array) -> jax.Array:
            size, direction = jax.random.split(key)
            return 0.03 ** jax.random.uniform(size) * factor @ jax.random.normal(direction, z.shape)

        return walk(key, state, density, jump)

    def sampler(z: jax.Array) -> Any:
        return blackjax.adaptive_tempered_smc(
            lambda z: -z @ z / 2,
            lambda z: _log_likelihood(case, problem, y, z),
            move,
            blackjax.additive_step_random_walk.init,
            {"factor": jnp.linalg.cholesky(jnp.cov(z.T))[None]},
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=20,
        )

    def advance(carry: tuple) -> tuple:
        state, log_evidence, count = carry
        state, info = sampler(state.particles).step(jax.random.fold_in(key, count), state)
        return state, log_evidence + info.log_likelihood_increment, count + 1

    z = jax.random.normal(for_start, (particles, DIM))
    goes_on = lambda carry: (carry[0].tempering_param < 1) & (carry[2] < 100)
    state, log_evidence, _ = jax.lax.while_loop(goes_on, advance, (sampler(z).init(z), 0.0, 0))
    return _figures(case, problem.parameters(state.particles), state.weights, log_evidence)


def compare(table: Table, name: str, count: int, peers: bool) -> None:
    case = CASES[name]
    data = case.data(count)
    true = references(name, data)
    both = ((true["mass"] > 0.01) & (true["mass"] < 0.99)).sum()
    least = true["effective"].min()
    print(f"{name}: {both} have two modes; the reference has at least {least:.0f} effective draws")

    def add(method: str, found: dict[str, Any], seconds: float) -> None:
        right, passed = are_right(found, true), found.get("passed")
        table.add(
            {"problem": name, "method": method, "right": f"{right.sum()} of {len(right)}"}
            | {"passed": "no check" if passed is None else passed.sum()}
            | {"passed and wrong": "" if passed is None else (passed & ~right).sum()}
            | {"seconds for each": seconds / len(right)}
        )

    found, seconds, traces = batched(lambda *one: recipe(case, *one), data)
    add(f"one call, traced {traces} time(s)", found, seconds)
    start = time.perf_counter()
    for i in np.flatnonzero(~found["passed"]):
        for key, value in solved(case, data[i]).items():
            found[key][i] = value
    add("that, and solve for the others", found, seconds + time.perf_counter() - start)
    if peers:
        start = time.perf_counter()
        found = _stacked([solved(case, y) for y in data[:FEWER_SETS]])
        add("a loop over solve", found, time.perf_counter() - start)
        for n in (1000, 4000):
            found, seconds, _ = batched(
                lambda *one, n=n: tempered_smc(case, n, *one), data[:FEWER_SETS]
            )
            add(f"blackjax's tempered SMC, {n} particles", found, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--count", type=int, default=200, help="data sets for each problem")
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    args, results = parser.parse_args(), Table("batches")
    for case_name in args.only:
        compare(results, case_name, args.count, args.peers)
