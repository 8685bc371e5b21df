"""The Navier-Stokes inversion: both modes on several truths, and errors against HMC.

`truths` saves the results that the other parts read, so it comes first.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

import gmki_jax as gmki
from gmki_jax.mixtures.modes import LIGHT
from gmki_jax.problems.fluid.inverse import NOISE_STD, PRIOR_STD, paper_start
from gmki_jax.problems.fluid.report import field_errors
from gmki_jax.reporting.plots import subplots

from .compare import path
from .measuring.report import OUT, Table, in_parallel, peak_memory
from .references.hamiltonian import distances, hamiltonian_draws, own_noise

BUDGET, CHAINS, STEPS, ITERATIONS = 80_000, 16, 150, 20
MIRROR = gmki.problems.RandomField().mirror
FLOWS = [
    gmki.GMKI(n_iterations=ITERATIONS),
    gmki.DFGMVI(n_iterations=ITERATIONS),
    gmki.GMVI(n_iterations=ITERATIONS, dt=0.5, hessian="gauss-newton"),
]


def residual(problem: gmki.Problem, theta: Any) -> jax.Array:
    data = (problem.forward(theta) - problem.observations) / NOISE_STD
    return jax.numpy.concatenate([data, theta / PRIOR_STD])


def misfit(problem: gmki.Problem, theta: np.ndarray) -> float:
    return float((residual(problem, theta) ** 2).sum() / 2)


def _saved(name: str, budget: int, truth: int) -> Path:
    return OUT / f"navier-stokes-{name}-{budget}-{truth}.npz"


def invert(name: str, budget: int, truth: int) -> dict[str, Any]:
    start, problem = time.perf_counter(), gmki.problems.navier_stokes(truth)
    paper = {"method": gmki.GMKI(n_iterations=50), "init": paper_start(truth)}
    options = paper if name == "gmki" else {}
    result = gmki.solve(problem, max_evaluations=budget, progress=False, **options)
    elapsed = time.perf_counter() - start
    result.save(_saved(name, budget, truth))
    # A mode is found if its mean fits as well as the truth itself. It belongs to the nearer of
    # truth and mirror.
    level = misfit(problem, problem.truth)
    modes = [mode for mode in result.modes if misfit(problem, mode.mean) < level]
    sides = [[m for m in modes if field_errors(problem, m.mean).argmin() == i] for i in (0, 1)]

    def by_side(value: Callable[[list], float]) -> str:
        return ", ".join(f"{value(side):.2f}" if side else "none" for side in sides)

    return {
        "truth": truth,
        "both modes": "yes" if all(sum(m.mass for m in side) > LIGHT for side in sides) else "no",
        "field errors": by_side(lambda side: field_errors(problem, side[0].mean).min()),
        "masses": by_side(lambda side: sum(mode.mass for mode in side)),
        "reliable": "yes" if result.reliable else "no",
        "runs": f"{result.n_evaluations:,}",
        "rounds": result.n_rounds,
        "seconds": round(elapsed),
        "peak GB": round(peak_memory(), 2),
    }


def reference(truth: int) -> np.ndarray:
    """Draws of one mode. Their mirror images are the other's. They are kept, as they take long."""
    cache, problem = OUT / f"navier-stokes-hmc-{truth}.npy", gmki.problems.navier_stokes(truth)
    if not cache.exists():
        residuals = lambda t: residual(problem, t)
        np.save(cache, hamiltonian_draws(residuals, problem.truth, CHAINS, STEPS))
    return np.load(cache)


def worse_side(means: Any, stds: Any, draws: np.ndarray) -> dict[str, float]:
    """Each true mode against the nearest of these Gaussians; the larger error of the two."""
    sides = [
        min((distances(*pair, side) for pair in zip(means, stds)), key=lambda d: [*d.values()])
        for side in (draws, MIRROR(draws))
    ]
    return {key: max(side[key] for side in sides) for key in sides[0]}


def of_modes(result: gmki.Result, draws: np.ndarray) -> dict[str, float]:
    return worse_side(*zip(*((mode.mean, mode.std) for mode in result.modes[:2])), draws)


def against_hmc(table: Table, truths: int) -> None:
    for truth, draws in enumerate(in_parallel(reference, [(t,) for t in range(truths)])):
        errors = of_modes(gmki.load(_saved("auto", BUDGET, truth)), draws)
        table.add({"truth": truth} | errors | {"HMC's own noise in a mean": own_noise(draws)})


def uneven(truth: int) -> dict[str, Any]:
    """With the prior's mean moved towards one mode, until HMC's draws give it three quarters."""
    draws, even = np.concatenate(reference(truth)), gmki.problems.navier_stokes(truth)
    towards = draws.mean(0) - MIRROR(draws.mean(0))
    pull = lambda size, side: logsumexp(size * side @ towards / PRIOR_STD**2)
    size = brentq(lambda s: pull(s, draws) - pull(s, MIRROR(draws)) - np.log(3), 0, 1)
    prior = gmki.Normal(size * towards, PRIOR_STD)
    problem = gmki.Problem(even.forward, even.observations, noise_std=NOISE_STD, prior=prior)
    result = gmki.solve(problem, max_evaluations=BUDGET, progress=False)
    return {
        "truth": truth,
        "mass, where 0.75 is right": sum(m.mass for m in result.modes if m.mean @ towards > 0),
        "reliable": "yes" if result.reliable else "no",
        "runs": f"{result.n_evaluations:,}",
    }


def _course(method: Any, truth: int) -> tuple[np.ndarray, gmki.GaussianMixture]:
    """Runs, seconds and errors on the way from a start on each side, and where it ends."""
    problem, draws = gmki.problems.navier_stokes(truth), reference(truth)
    means = np.stack([problem.truth, MIRROR(problem.truth)])
    start = gmki.GaussianMixture([1, 1], means, np.tile(np.eye(len(problem.truth)), (2, 1, 1)))
    state = method.init(0, problem, start)
    step = jax.jit(lambda state: method.step(state, problem)[0]).lower(state).compile()
    runs, seconds, mixtures = zip(*path(method, step, state))
    errors = [worse_side(q.means, np.linalg.norm(q.factors, axis=2), draws) for q in mixtures]
    return np.column_stack([runs, seconds, [[*e.values()] for e in errors]]), mixtures[-1]


def _ensemble(truth: int) -> np.ndarray:
    """Runs, seconds and errors, as `_course` has them. It has to find the modes by itself."""
    problem, draws, start = (
        gmki.problems.navier_stokes(truth),
        reference(truth),
        time.perf_counter(),
    )
    result = gmki.solve(problem, gmki.EnsembleGMKI(), max_evaluations=8000, progress=False)
    seconds, errors = time.perf_counter() - start, of_modes(result, draws)
    return np.array([[result.n_evaluations, seconds, *errors.values()]])


def methods(table: Table, truth: int) -> None:
    figure, ((by_runs, by_time),) = subplots(1, 2, (3.8, 3.0), sharey=True)
    courses = list(in_parallel(_course, [(method, truth) for method in FLOWS[::-1]]))[::-1]
    draws, result = reference(truth), gmki.load(_saved("auto", BUDGET, truth))
    errors = of_modes(result, draws)
    seconds = Table.read(f"navier-stokes-auto-{BUDGET}")[truth]["seconds"]
    curves = {type(method).__name__: course[0] for method, course in zip(FLOWS, courses)}
    (curves["EnsembleGMKI"],) = in_parallel(_ensemble, [(truth,)])
    curves["Auto"] = np.array([[result.n_evaluations, seconds, *errors.values()]])
    for name, curve in curves.items():
        for ax, x in ((by_runs, curve[:, 0]), (by_time, curve[:, 1])):
            ax.loglog(x, curve[:, 2], "o-", ms=3 if len(x) > 1 else 7, label=name)
        runs, seconds, *last = curve[-1]
        cost = {
            "runs": f"{runs:,.0f}" + " + Hessians" * (name == "GMVI"),
            "seconds": round(seconds),
        }
        table.add({"method": name} | cost | dict(zip(errors, last)))
    by_runs.set(xlabel="forward runs", ylabel="means' error, in deviations")
    by_time.set(xlabel="seconds on one core")
    by_time.legend(frameon=False)
    figure.savefig(OUT / "flow-methods.png", dpi=90)
    _draw_marginals(np.concatenate(draws), courses[0][1], result)


def _draw_marginals(draws: np.ndarray, kalman: gmki.GaussianMixture, result: gmki.Result) -> None:
    """The first four coefficients, and the four whose means GMKI misses most."""
    both = np.vstack([draws, MIRROR(draws)])
    samples = {"GMKI": np.asarray(kalman.sample(jax.random.key(0), 50_000))}
    samples["Auto"] = result.sample(50_000)
    missed = (abs(kalman.means[:, None] - draws.mean(0)) / draws.std(0))[:, 0]
    worst = [j for j in np.argsort(-missed[missed.sum(1).argmin()]) if j >= 4][:4]
    figure, axes = subplots(2, 4, (2.4, 1.9))
    for ax, j in zip(axes.flat, [0, 1, 2, 3, *worst]):
        edges = np.linspace(*np.quantile(both[:, j], [0, 1]) + np.array([-0.1, 0.1]), 36)
        ax.hist(both[:, j], edges, density=True, color="0.8", label="HMC")
        for (name, x), colour in zip(samples.items(), ("C0", "C3")):
            density = np.histogram(x[:, j], edges)[0] / len(x) / np.diff(edges)
            ax.plot((edges[1:] + edges[:-1]) / 2, density, color=colour, label=name)
        ax.set(xlabel=f"theta[{j}]", yticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(OUT / "flow-against-hmc.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["truths", "hmc", "masses", "methods"])
    parser.add_argument("--method", choices=["auto", "gmki"], default="auto", help="for truths")
    parser.add_argument("--budget", type=int, default=BUDGET, help="for truths")
    parser.add_argument("--truth", type=int, default=0, choices=range(5), help="for methods")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    label = f"{args.method}-{args.budget}" if args.part == "truths" else args.part
    results = Table(f"navier-stokes-{label}")
    if args.part == "hmc":
        against_hmc(results, 2)
    elif args.part == "methods":
        methods(results, args.truth)
    else:
        jobs = [(args.method, args.budget, truth) for truth in range(5)]
        rows = (
            in_parallel(uneven, [(0,), (1,)])
            if args.part == "masses"
            else in_parallel(invert, jobs)
        )
        for row in rows:
            results.add(row)
