"""Other samplers, behind one signature. `effort` scales their particles or steps, and 1 is each
one's default."""

import contextlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import norm

import gmki_jax as gmki

N_DRAWS = 50_000
# Fewer particles than this for each parameter give no covariance.
PARTICLES_PER_PARAMETER = 4
# Here its default draws evenly from ellipsoids, which it warns of as too large, and stalls.
WALKED_BY_DYNESTY = range(3, 10)


class OutOfRuns(Exception):
    pass


class Answer(NamedTuple):
    points: np.ndarray  # where the prior is standard normal, angles included
    weights: np.ndarray | None
    log_evidence: float | None


class Target:
    """A problem's log likelihood where its prior is standard normal, for at most `cap` runs."""

    def __init__(self, problem: gmki.Problem, cap: int) -> None:
        self.statement, self.space = problem.statement, problem.statement.space
        self.dim, self.many = self.space.dim, jax.jit(jax.vmap(self.one))
        self.runs, self.cap = 0, cap

    def values(self, z: Any) -> Any:
        angles = (jax.scipy.special.ndtr(z) - 0.5) * self.space.periods
        return self.space.standard_values(jax.numpy.where(self.space.periodic, angles, z))

    def one(self, z: jax.Array) -> jax.Array:
        likelihood, values = self.statement.likelihood(self.statement.layout), self.values(z)
        found = likelihood.log_normaliser - likelihood.traced(
            self.statement.predict(values), values
        )
        return jax.numpy.where(found > -1e30, found, -1e30)

    def spend(self, runs: int) -> None:
        self.runs += runs
        if self.runs > self.cap:
            raise OutOfRuns

    def __call__(self, z: np.ndarray) -> np.ndarray:
        self.spend(len(z))
        return np.array(self.many(z))

    def particles(self, wanted: float) -> int:
        return max(int(wanted), PARTICLES_PER_PARAMETER * self.dim)


def dynesty(target: Target, seed: int, effort: float) -> Answer:
    from dynesty import NestedSampler

    sampler = NestedSampler(
        lambda z: target(z[None])[0],
        ndtri,
        target.dim,
        nlive=target.particles(500 * effort),
        sample="rwalk" if target.dim in WALKED_BY_DYNESTY else "auto",
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return Answer(found.samples, softmax(found.logwt), found.logz[-1])


def nautilus(target: Target, seed: int, effort: float) -> Answer:
    from nautilus import Sampler

    n_live = target.particles(2000 * effort)
    sampler = Sampler(ndtri, target, n_dim=target.dim, n_live=n_live, vectorized=True, seed=seed)
    sampler.run(n_eff=10_000 * effort)
    z, log_weights, _ = sampler.posterior()
    return Answer(z, softmax(log_weights), sampler.log_z)


def pocomc(target: Target, seed: int, effort: float) -> Answer:
    from pocomc import Prior, Sampler

    active, total = target.particles(256 * effort), int(4096 * effort)
    sampler = Sampler(
        Prior([norm()] * target.dim),
        target,
        n_effective=2 * active,
        n_active=active,
        vectorize=True,
        random_state=seed,
    )
    sampler.run(n_total=total, n_evidence=total, progress=False)
    z, weights, *_ = sampler.posterior()
    return Answer(z, weights, sampler.evidence()[0])


def emcee(target: Target, seed: int, effort: float) -> Answer:
    """3,000 steps from the prior, with the first half discarded."""
    from emcee import EnsembleSampler, State

    rng, walkers, steps = np.random.RandomState(seed), target.particles(64), int(3000 * effort)
    if walkers * steps > target.cap:
        raise OutOfRuns
    sampler = EnsembleSampler(
        walkers, target.dim, lambda z: target(z) - (z**2).sum(1) / 2, vectorize=True
    )
    start = State(rng.standard_normal((walkers, target.dim)), random_state=rng.get_state())
    sampler.run_mcmc(start, steps)
    return Answer(sampler.get_chain(discard=steps // 2, flat=True), None, None)


def smc(target: Target, seed: int, effort: float, moves: int = 10) -> Answer:
    """Adaptive tempering of 1,000 particles, with random-walk moves shaped by their covariance."""
    import blackjax

    walk, particles = blackjax.additive_step_random_walk, target.particles(1000 * effort)

    def move(key: jax.Array, state: Any, log_density: Any, scale: jax.Array) -> Any:
        return walk.build_kernel()(key, state, log_density, blackjax.mcmc.random_walk.normal(scale))

    def algorithm(z: jax.Array) -> Any:
        scale = {"scale": jax.numpy.linalg.cholesky(jax.numpy.cov(z.T) / target.dim)[None]}
        resample = blackjax.smc.resampling.systematic
        return blackjax.adaptive_tempered_smc(
            lambda z: -z @ z / 2,
            target.one,
            move,
            walk.init,
            scale,
            resample,
            0.5,
            num_mcmc_steps=moves,
        )

    step = jax.jit(lambda key, state: algorithm(state.particles).step(key, state))
    z = jax.random.normal(key := jax.random.key(seed), (particles, target.dim))
    state, log_evidence = algorithm(z).init(z), 0.0
    target.spend(particles)
    while state.tempering_param < 1:
        # Only the proposals count: a careful implementation would remember the rest.
        target.spend(particles * moves)
        state, info = step(jax.random.fold_in(key, target.runs), state)
        log_evidence += float(info.log_likelihood_increment)
    return Answer(np.asarray(state.particles), np.asarray(state.weights), log_evidence)


def pyvbmc(target: Target, seed: int, effort: float) -> Answer:
    """From a draw of the prior, with the prior's one-deviation box as its plausible bounds."""
    from pyvbmc import VBMC

    def log_joint(z: np.ndarray) -> float:
        log_prior = norm.logpdf(z).sum()
        return float(max(target(np.atleast_2d(z))[0], -1e6) + log_prior)

    np.random.seed(seed)
    ones, start = np.ones((1, target.dim)), np.random.uniform(-1, 1, (1, target.dim))
    options = {"display": "off", "max_fun_evals": int(50 * (target.dim + 2) * effort)}
    with contextlib.redirect_stdout(io.StringIO()):
        fit = VBMC(log_joint, start, -np.inf * ones, np.inf * ones, -ones, ones, options=options)
        posterior, found = fit.optimize()
    return Answer(posterior.sample(N_DRAWS)[0], None, found["elbo"])


PEERS: dict[str, Callable[[Target, int, float], Answer]] = {
    peer.__name__: peer for peer in (dynesty, nautilus, pocomc, emcee, smc, pyvbmc)
}
