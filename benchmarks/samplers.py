"""Auto beside dynesty, nautilus, emcee and blackjax's tempered SMC: error against forward runs, and wall time."""

import argparse
import time
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri, softmax

import gmki_jax as gmki

from . import cases
from .report import Table, spread

# Points, their weights, the log evidence or None, and the forward runs.
Answer = tuple[np.ndarray, np.ndarray, float | None, int]


class Likelihood:
    """A problem's log likelihood of standardised parameters, counting its runs."""

    def __init__(self, problem: gmki.Problem) -> None:
        data, self.prior, self.runs = problem._data, problem.prior, 0
        self.dim = len(self.prior.mean)

        def one(z: jax.Array) -> jax.Array:
            residual = (problem.forward(self.parameters(z)) - data.values) / data.std
            return data.log_normaliser - residual @ residual / 2

        self.one, self.many = one, jax.jit(jax.vmap(one))

    def parameters(self, z: Any) -> Any:
        return self.prior.mean + self.prior.std * z

    def __call__(self, z: np.ndarray) -> np.ndarray:
        self.runs += len(z)
        return np.asarray(self.many(z))


def auto(problem: gmki.Problem, seed: int) -> Answer:
    result = gmki.solve(problem, seed=seed, progress=False)
    return result.sample(10**6), np.full(10**6, 1e-6), result.log_evidence, result.n_evaluations


def dynesty(problem: gmki.Problem, seed: int) -> Answer:
    from dynesty import NestedSampler

    like = Likelihood(problem)
    sampler = NestedSampler(lambda z: like(z[None])[0], ndtri, like.dim, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return like.parameters(found.samples), softmax(found.logwt), found.logz[-1], like.runs


def nautilus(problem: gmki.Problem, seed: int) -> Answer:
    from nautilus import Sampler

    like = Likelihood(problem)
    sampler = Sampler(ndtri, like, n_dim=like.dim, vectorized=True, seed=seed)
    sampler.run()
    z, log_weights, _ = sampler.posterior()
    return like.parameters(z), softmax(log_weights), sampler.log_z, like.runs


def emcee(problem: gmki.Problem, seed: int) -> Answer:
    """64 walkers from the prior for 1,000 steps, the first third discarded."""
    from emcee import EnsembleSampler, State

    like, rng = Likelihood(problem), np.random.RandomState(seed)
    sampler = EnsembleSampler(64, like.dim, lambda z: like(z) - (z**2).sum(1) / 2, vectorize=True)
    sampler.run_mcmc(State(rng.standard_normal((64, like.dim)), random_state=rng.get_state()), 1000)
    z = sampler.get_chain(discard=333, flat=True)
    return like.parameters(z), np.full(len(z), 1 / len(z)), None, like.runs


def smc(problem: gmki.Problem, seed: int, particles: int = 1000, moves: int = 10) -> Answer:
    """Adaptive tempering, with random-walk moves scaled to the particles' spread."""
    import blackjax

    like, walk = Likelihood(problem), blackjax.additive_step_random_walk

    def move(key: jax.Array, state: Any, log_density: Any, scale: jax.Array) -> Any:
        return walk.build_kernel()(key, state, log_density, blackjax.mcmc.random_walk.normal(scale))

    def algorithm(z: jax.Array) -> Any:
        scale = {"scale": z.std(0)[None] / like.dim**0.5}
        resample = blackjax.smc.resampling.systematic
        return blackjax.adaptive_tempered_smc(
            lambda z: -z @ z / 2, like.one, move, walk.init, scale, resample, 0.5, num_mcmc_steps=moves
        )

    step = jax.jit(lambda key, state: algorithm(state.particles).step(key, state))
    key = jax.random.key(seed)
    z = jax.random.normal(key, (particles, like.dim))
    state, log_evidence, stages = algorithm(z).init(z), 0.0, 0
    while state.tempering_param < 1:
        stages += 1
        state, info = step(jax.random.fold_in(key, stages), state)
        log_evidence += float(info.log_likelihood_increment)
    # Only the proposals count: a careful implementation would remember the rest.
    runs = particles * (1 + stages * moves)
    return np.asarray(like.parameters(state.particles)), np.asarray(state.weights), log_evidence, runs


SAMPLERS = {sampler.__name__: sampler for sampler in (auto, dynesty, nautilus, emcee, smc)}
CASES = {
    "four modes": cases.PAPER["four modes"],
    "four modes in 20D": lambda: cases.padded_four_modes(18),
    **{name: cases.HARD[name] for name in ("banana, noise 0.1", "50 modes")},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table("samplers")
    for name in args.cases:
        case = CASES[name]()
        for sampler in args.samplers:
            rows = []
            for seed in range(args.seeds):
                start = time.perf_counter()
                points, weights, log_evidence, runs = SAMPLERS[sampler](case.problem, seed)
                evidence_error = np.nan if log_evidence is None else abs(log_evidence - case.log_evidence)
                rows.append(
                    (
                        runs,
                        case.mass_error(points[:, :2], weights),
                        evidence_error,
                        time.perf_counter() - start,
                    )
                )
            runs, masses, evidences, times = np.transpose(rows)
            table.add(
                {
                    "problem": name,
                    "sampler": sampler,
                    "forward runs": spread(runs, ",.0f"),
                    "mass error": spread(masses, ".2g"),
                    "evidence error": "none" if np.isnan(evidences).all() else spread(evidences, ".2g"),
                    "seconds": f"{np.median(times):.1f}",
                }
            )
