"""GMKI, DFGMVI and GMVI from the same starts: error against forward runs and against time."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import gmki_jax as gmki
from gmki_jax.reporting.plots import subplots

from .measuring.report import OUT, Table, spread
from .problems import cases

COMPONENTS = {"four modes": 6, "circle": 10}


def path(method: Any, step: Any, state: Any) -> Iterator[tuple[int, float, gmki.GaussianMixture]]:
    """Forward runs, seconds and the mixture, at a dozen iterations spaced evenly in their
    logarithm.
    """
    marks, elapsed = set(np.geomspace(1, method.n_iterations, 12).round().astype(int)), 0.0
    count, dim = state.mixture.means.shape
    for iteration in range(1, method.n_iterations + 1):
        start = time.perf_counter()
        state = jax.block_until_ready(step(state))
        elapsed += time.perf_counter() - start
        if iteration in marks:
            yield iteration * count * method.group_size(dim), elapsed, jax.device_get(state.mixture)


def compare(
    table: Table,
    axes: Any,
    name: str,
    problem: gmki.Problem,
    methods: list[Any],
    starts: list[gmki.GaussianMixture],
    error: Callable[[gmki.GaussianMixture], float],
) -> None:
    for i, method in enumerate(methods):
        states = [method.init(seed, problem, start) for seed, start in enumerate(starts)]
        step = (
            jax.jit(lambda state, method=method: method.step(state, problem)[0])
            .lower(states[0])
            .compile()
        )
        curves = [
            [(runs, seconds, error(q)) for runs, seconds, q in path(method, step, state)]
            for state in states
        ]
        runs, seconds, errors = np.transpose(curves, (2, 0, 1))
        label = type(method).__name__
        for ax, x in zip(axes, (runs[0], np.median(seconds, 0))):
            ax.loglog(x, np.median(errors, 0), color=f"C{i}", label=label)
            ax.fill_between(x, errors.min(0), errors.max(0), color=f"C{i}", alpha=0.2, lw=0)
        cost = f"{runs[0, -1]:,.0f}" + (" + as many Hessians" if label == "GMVI" else "")
        outcome = {
            "error": spread(errors[:, -1], ".2g"),
            "forward runs": cost,
            "seconds": spread(seconds[:, -1], ".2g"),
        }
        table.add({"problem": name, "method": label} | outcome)
    axes[0].set(title=name, xlabel="forward runs")
    axes[1].set(xlabel="seconds")


def main(seeds: int) -> None:
    table = Table("compare")
    figure, axes = subplots(2, len(cases.PAPER), (2.1, 2.2), sharey=True)
    for column, (name, build) in zip(axes.T, cases.PAPER.items()):
        case, kalman = build(), gmki.GMKI(n_components=COMPONENTS.get(name, 3))
        starts = [kalman.init(seed, case.problem).mixture for seed in range(seeds)]
        compare(
            table,
            column,
            name,
            case.problem,
            [kalman, gmki.DFGMVI(), gmki.GMVI()],
            starts,
            case.grid.l1,
        )
    axes[0, 0].legend()
    figure.supylabel("error")
    figure.savefig(OUT / "compare.png", dpi=70)

    case = cases.padded_four_modes(98, noise=1.0)
    method = gmki.DFGMVI(n_components=40, n_iterations=60)
    errors = [
        case.errors(gmki.solve(case.problem, method, seed=seed, progress=False))["L1"]
        for seed in range(3)
    ]
    table.add(
        {
            "problem": "four modes in 100D",
            "method": "DFGMVI, K = 40",
            "L1 of the 2D marginal": spread(errors, ".2g"),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    main(args.seeds)
