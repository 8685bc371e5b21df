"""The Navier-Stokes inversion over several truths: are both modes found, and at what cost?"""

import argparse
import time
from collections.abc import Callable

import jax
import numpy as np

import gmki_jax as gmki
from gmki_jax.problems.fluid.inverse import NOISE_STD, PRIOR_STD, paper_start
from gmki_jax.problems.fluid.report import field_errors

from .report import OUT, Table, peak_memory

METHODS = {
    "gmki": gmki.GMKI(n_iterations=50),
    "auto": gmki.Auto(),
    "dfgmvi": gmki.DFGMVI(n_iterations=50),
    "gmvi": gmki.GMVI(n_iterations=50, dt=0.5, hessian="gauss-newton"),
}


def misfit(problem: gmki.Problem, theta: np.ndarray) -> float:
    residual = (jax.jit(problem.forward)(theta) - problem.observations) / NOISE_STD
    return float(residual @ residual + theta @ theta / PRIOR_STD**2) / 2


def invert(name: str, seed: int, table: Table) -> None:
    start = time.perf_counter()
    problem = gmki.problems.navier_stokes(seed)
    result = gmki.solve(
        problem, METHODS[name], init=None if name == "auto" else paper_start(seed), progress=False
    )
    elapsed = time.perf_counter() - start
    result.save(OUT / f"navier-stokes-{name}-{seed}.npz")
    # A mode is found if it fits as well as the truth itself. It belongs to the nearer of truth and
    # mirror.
    modes = [
        mode for mode in result.modes if misfit(problem, mode.mean) < misfit(problem, problem.truth)
    ]
    sides = [
        [mode for mode in modes if field_errors(problem, mode.mean).argmin() == side]
        for side in (0, 1)
    ]

    def by_side(value: Callable[[list], float], digits: str) -> str:
        return ", ".join(f"{value(side):{digits}}" if side else "none" for side in sides)

    table.add(
        {
            "method": name,
            "truth": seed,
            "both modes": "yes" if all(sides) else "no",
            "Φ_R": by_side(lambda side: misfit(problem, side[0].mean), ".1f"),
            "field errors": by_side(lambda side: field_errors(problem, side[0].mean).min(), ".2f"),
            "masses": by_side(lambda side: sum(mode.mass for mode in side), ".2f"),
            "reliable": "yes" if result.reliable else "no",
            "runs": result.n_evaluations,
            "seconds": round(elapsed),
            "peak GB": round(peak_memory(), 2),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["gmki", "auto"])
    parser.add_argument("--truths", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = Table("navier-stokes-" + "-".join(args.methods))
    for method in args.methods:
        for truth in range(args.truths):
            invert(method, truth, results)
