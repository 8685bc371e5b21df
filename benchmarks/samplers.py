"""Auto beside dynesty, nautilus, emcee, blackjax's tempered SMC and PyVBMC: error against forward
runs.

Each has its defaults and one core. At the cap on time a peer gives the answer that it has reached.
"""

import argparse
import contextlib
import io
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri, softmax

import gmki_jax as gmki
from gmki_jax.reporting.plots import subplots

from . import cases, real
from .report import OUT, Table, in_parallel, spread

N_DRAWS = 50_000


class Answer(NamedTuple):
    points: np.ndarray  # where the prior is standard normal, angles included
    weights: np.ndarray | None
    log_evidence: float | None
    runs: int
    finished: bool


class Target:
    """A problem's log likelihood where its prior is standard normal, counting the runs."""

    def __init__(self, problem: gmki.Problem) -> None:
        self.statement, self.space, self.runs = problem.statement, problem.statement.space, 0
        self.dim, self.many = self.space.dim, jax.jit(jax.vmap(self.one))

    def values(self, z: Any) -> Any:
        angles = (jax.scipy.special.ndtr(z) - 0.5) * self.space.periods
        return self.space.standard_values(jax.numpy.where(self.space.periodic, angles, z))

    def one(self, z: jax.Array) -> jax.Array:
        likelihood, values = self.statement.likelihood(self.statement.layout), self.values(z)
        found = likelihood.log_normaliser - likelihood.traced(
            self.statement.predict(values), values
        )
        return jax.numpy.where(found > -1e30, found, -1e30)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        self.runs += len(z)
        return np.asarray(self.many(z))


def dynesty(target: Target, seed: int, deadline: float) -> Answer:
    from dynesty import NestedSampler

    sampler = NestedSampler(
        lambda z: target(z[None])[0], ndtri, target.dim, rstate=np.random.default_rng(seed)
    )
    # This is the stopping rule of its own run_nested.
    finished = all(
        time.monotonic() < deadline for _ in sampler.sample(dlogz=1e-3 * (sampler.nlive - 1) + 0.01)
    )
    sampler.add_final_live(print_progress=False)
    found = sampler.results
    return Answer(found.samples, softmax(found.logwt), found.logz[-1], target.runs, finished)


def nautilus(target: Target, seed: int, deadline: float) -> Answer:
    from nautilus import Sampler

    sampler = Sampler(ndtri, target, n_dim=target.dim, vectorized=True, seed=seed)
    finished = sampler.run(timeout=deadline - time.monotonic())
    z, log_weights, _ = sampler.posterior()
    return Answer(z, softmax(log_weights), sampler.log_z, target.runs, finished)


def emcee(
    target: Target, seed: int, deadline: float, walkers: int = 64, steps: int = 3000
) -> Answer:
    """From the prior, with the first half discarded."""
    from emcee import EnsembleSampler, State

    rng = np.random.RandomState(seed)
    sampler = EnsembleSampler(
        walkers, target.dim, lambda z: target(z) - (z**2).sum(1) / 2, vectorize=True
    )
    start = State(rng.standard_normal((walkers, target.dim)), random_state=rng.get_state())
    finished = all(time.monotonic() < deadline for _ in sampler.sample(start, iterations=steps))
    return Answer(
        sampler.get_chain(discard=sampler.iteration // 2, flat=True),
        None,
        None,
        target.runs,
        finished,
    )


def smc(
    target: Target, seed: int, deadline: float, particles: int = 1000, moves: int = 10
) -> Answer:
    """Adaptive tempering, with random-walk moves shaped by the particles' covariance."""
    import blackjax

    walk = blackjax.additive_step_random_walk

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

    step, key = (
        jax.jit(lambda key, state: algorithm(state.particles).step(key, state)),
        jax.random.key(seed),
    )
    z = jax.random.normal(key, (particles, target.dim))
    state, log_evidence, stages = algorithm(z).init(z), 0.0, 0
    while state.tempering_param < 1 and time.monotonic() < deadline:
        stages += 1
        state, info = step(jax.random.fold_in(key, stages), state)
        log_evidence += float(info.log_likelihood_increment)
    # Only the proposals count: a careful implementation would remember the rest.
    runs = particles * (1 + stages * moves)
    return Answer(
        np.asarray(state.particles),
        np.asarray(state.weights),
        log_evidence,
        runs,
        bool(state.tempering_param >= 1),
    )


def pyvbmc(target: Target, seed: int, deadline: float) -> Answer:
    """From a draw of the prior, with the prior's one-deviation box as its plausible bounds."""
    from pyvbmc import VBMC

    def log_joint(z: np.ndarray) -> float:
        # It has no cap on time, but ends with the iteration in which its count of runs is reached.
        if time.monotonic() > deadline:
            fit.options.__setitem__("max_fun_evals", 0, force=True)
        return float(
            max(target(np.atleast_2d(z))[0], -1e6)
            - (np.sum(z**2) + target.dim * np.log(2 * np.pi)) / 2
        )

    np.random.seed(seed)
    ones, start = np.ones((1, target.dim)), np.random.uniform(-1, 1, (1, target.dim))
    with contextlib.redirect_stdout(io.StringIO()):
        fit = VBMC(
            log_joint, start, -np.inf * ones, np.inf * ones, -ones, ones, options={"display": "off"}
        )
        posterior, found = fit.optimize()
    return Answer(
        posterior.sample(N_DRAWS)[0],
        None,
        found["elbo"],
        target.runs,
        fit.options.get("max_fun_evals") > 0,
    )


PEERS = {peer.__name__: peer for peer in (dynesty, nautilus, emcee, smc, pyvbmc)}
PROBLEMS = ("four modes", "banana, noise 0.1", "lotka_volterra", "one planet")


def study(name: str, folder: Path) -> real.Study:
    if name in real.STUDIES:
        return real.STUDIES[name](folder)
    case = (cases.PAPER | cases.HARD)[name]()
    return real.Study(
        case.problem,
        lambda draws: [draws],
        {"mean": case.grid.mean, "std": case.grid.std},
        case.log_evidence,
    )


def trial(name: str, folder: Path, sampler: str, seed: int, cap: float) -> dict[str, float]:
    known, start = study(name, folder), time.monotonic()
    if sampler == "auto":
        result = gmki.solve(known.problem, seed=seed, progress=False)
        draws, evidence, runs, finished = (
            result.sample(N_DRAWS),
            result.log_evidence,
            result.n_evaluations,
            True,
        )
    else:
        target = Target(known.problem)
        points, weights, evidence, runs, finished = PEERS[sampler](target, seed, start + cap)
        chosen = np.random.default_rng(0).choice(
            points, N_DRAWS, p=None if weights is None else weights / weights.sum()
        )
        draws = target.space.named(np.asarray(target.values(chosen)))
    return {
        "runs": runs,
        "moments": max(known.moment_errors(draws).values()),
        "evidence": np.nan if evidence is None else abs(evidence - known.log_evidence),
        "seconds": time.monotonic() - start,
        "finished": finished,
    }


def main(folder: Path, names: list[str], samplers: list[str], seeds: int, cap: float) -> None:
    table, (figure, axes) = (
        Table("samplers"),
        subplots(1, len(names), (2.8, 3.0), sharex=True, sharey=True),
    )
    found = in_parallel(
        trial, [(n, folder, s, seed, cap) for n in names for s in samplers for seed in range(seeds)]
    )
    for name, ax in zip(names, axes[0]):
        for i, sampler in enumerate(samplers):
            trials = [next(found) for _ in range(seeds)]
            runs, moments, evidence, seconds, finished = np.array(
                [list(t.values()) for t in trials]
            ).T
            faces = [f"C{i}" if ended else "none" for ended in finished]
            ax.scatter(
                runs,
                moments,
                28,
                marker="os^vDP"[i],
                facecolors=faces,
                edgecolors=f"C{i}",
                label=sampler,
            )
            table.add(
                {
                    "problem": name,
                    "sampler": sampler,
                    "ended by itself": f"{finished.sum():.0f} of {seeds}",
                    "forward runs": spread(runs, ",.0f"),
                    "moment error": spread(moments, ".2g"),
                    "evidence error": "none"
                    if np.isnan(evidence).all()
                    else spread(evidence, ".2g"),
                    "seconds": round(np.median(seconds)),
                }
            )
        ax.axhline(0.2, color="0.6", lw=0.8)
        ax.set(title=name, xlabel="forward runs", xscale="log", yscale="log")
    axes[0, 0].set_ylabel("worst error of a mean or deviation")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(OUT / "samplers.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the outside problems")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, default=60, help="seconds for each run of a peer")
    parser.add_argument("--samplers", nargs="+", choices=["auto", *PEERS], default=["auto", *PEERS])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    args = parser.parse_args()
    main(args.folder, args.problems, args.samplers, args.seeds, args.cap)
