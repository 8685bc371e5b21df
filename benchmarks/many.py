"""Tens of parameters: Darcy flow against HMC, a membrane far from Gaussian, and how costs grow."""

import argparse
import functools
import runpy
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gmki_jax as gmki

from .measuring.report import Table, in_parallel, peak_memory
from .problems.real import aristoff_bangerth
from .references.hamiltonian import distances, hamiltonian_draws, own_noise

DARCY = str(Path(__file__).parent.parent / "examples" / "darcy.py")
SIZES = [(64, 100), (64, 1000), (128, 100), (256, 100)]  # parameters, observations


def _cost(result: gmki.Result) -> dict[str, Any]:
    return {"reliable": result.reliable, "runs": result.n_evaluations, "rounds": result.n_rounds}


def darcy(seed: int) -> dict[str, Any]:
    example = runpy.run_path(DARCY)
    problem = example["problem"]
    result = gmki.solve(problem, seed=seed, progress=False)
    data = lambda t: (problem.forward(t) - problem.observations) / example["NOISE"]
    residual = lambda t: jax.numpy.concatenate([data(t), t])
    draws = hamiltonian_draws(residual, result.mean, 32, 600)[100:]
    errors = distances(result.mean, result.std, draws)
    return {"seed": seed} | _cost(result) | errors | {"HMC's own noise in a mean": own_noise(draws)}


def exact(seed: int) -> dict[str, Any]:
    """Darcy flow by the chains alone, and after `EnsembleGMKI`, whose runs they reuse."""
    problem, method = runpy.run_path(DARCY)["problem"], gmki.Auto(exact_draws=400)
    solve = functools.partial(gmki.solve, problem, seed=seed, progress=False)
    alone, quick = solve(method), solve(gmki.EnsembleGMKI(), max_evaluations=1500)
    after = solve(method, reuse=quick)
    return {
        "seed": seed,
        "the chains alone": alone.n_evaluations,
        "EnsembleGMKI": quick.n_evaluations,
        "the chains after it": after.n_evaluations,
        "both reliable": alone.reliable and after.reliable,
    }


def membrane(folder: Path, seed: int) -> dict[str, Any]:
    study = aristoff_bangerth(folder)
    result = gmki.solve(study.problem, seed=seed, progress=False)
    return {"seed": seed} | _cost(result) | study.errors(result)


def growth(dim: int, size: int) -> dict[str, Any]:
    """A whole solve of a gently bent model that costs next to nothing."""
    rng = np.random.default_rng(0)
    straight, bent = rng.standard_normal((2, dim, size)) / dim**0.5
    model = lambda t: t @ straight + 0.15 * (t @ bent) ** 2
    # The noise grows with the outputs, so that the data say as much at any size.
    noise = 0.5 * (size / dim) ** 0.5
    y = model(rng.standard_normal(dim)) + noise * rng.standard_normal(size)
    forward, prior = gmki.BlackBox(model, batched=True), gmki.Normal(np.zeros(dim), 1)
    start = time.perf_counter()
    result = gmki.solve(gmki.Problem(forward, y, noise_std=noise, prior=prior), progress=False)
    cost = {"seconds": round(time.perf_counter() - start), "peak GB": peak_memory()}
    return {"d": dim, "observations": size} | _cost(result) | cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["darcy", "exact", "membrane", "growth"])
    parser.add_argument("folder", nargs="?", type=Path, help="for membrane: the outside problems'")
    args = parser.parse_args()
    if (args.part == "membrane") != (args.folder is not None):
        parser.error("membrane, and only it, takes a folder.")
    table = Table(f"many-{args.part}")
    if args.part == "growth":
        # Each in a process of its own, for its peak memory.
        rows = (row for sizes in SIZES for row in in_parallel(growth, [sizes]))
    elif args.part in ("darcy", "exact"):
        rows = in_parallel(
            {"darcy": darcy, "exact": exact}[args.part], [(seed,) for seed in range(4)]
        )
    else:
        rows = in_parallel(membrane, [(args.folder, seed) for seed in range(2)])
    for found in rows:
        table.add(found)
