"""Auto with its defaults against independent truths, and a count of runs that say `reliable` and are wrong."""

import argparse
import dataclasses
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import gmki_jax as gmki

from . import cases
from .nist import Regression
from .report import Table, peak_memory, spread

Errors = dict[str, float]


def measure(
    table: Table,
    name: str,
    problem: gmki.Problem,
    errors_of: Callable[[gmki.Result], Errors],
    seeds: int,
    target: Errors,
    budget: int | None = None,
) -> None:
    """`target` bounds some of the errors, and "runs"."""
    results = [gmki.solve(problem, seed=seed, max_evaluations=budget, progress=False) for seed in range(seeds)]
    errors = [errors_of(result) | {"runs": result.n_evaluations} for result in results]
    met = sum(all(found[key] <= limit for key, limit in target.items()) for found in errors)
    shown = [key for key in errors[0] if key in target and key != "runs"] or [next(iter(errors[0]))]
    table.add(
        {
            "problem": name,
            "on target": f"{met} of {seeds}" if target else f"({seeds} seeds)",
            "median and worst error": "; ".join(
                f"{key} {np.median([e[key] for e in errors]):.2g}, {max(e[key] for e in errors):.2g}" for key in shown
            ),
            "forward runs": spread((result.n_evaluations for result in results), ",.0f"),
            "reliable": sum(result.reliable for result in results),
            "reliable and wrong": sum(r.reliable and cases.is_wrong(e) for r, e in zip(results, errors)),
        }
    )


def targets(table: Table) -> None:
    special = {"four modes": {"L1": 0.06, "mass": 0.01, "runs": 2000}, "circle": {"L1": 0.12, "runs": 4000}}
    for name, build in cases.PAPER.items():
        case, target = build(), special.get(name, {"L1": 0.02, "evidence": 0.03, "runs": 2000})
        measure(table, name, case.problem, case.errors, 10 if name == "circle" else 20, target)
    case = cases.padded_four_modes(18)
    measure(table, "four modes in 20D", case.problem, case.errors, 10, {"mass": 0.03, "runs": 20_000})


def stress(table: Table) -> None:
    for name, build in (cases.ROUGH | cases.HARD).items():
        case = build()
        measure(table, name, case.problem, case.errors, 10 if name in cases.ROUGH else 5, {})
    for name in ("1D A", "four modes", "banana, noise 0.5"):
        case = (cases.PAPER | cases.HARD)[name]()
        for budget in (100, 400, 1000):
            measure(table, f"{name}, at most {budget:,} runs", case.problem, case.errors, 10, {}, budget)


def nist(table: Table, folder: Path) -> None:
    for path in sorted(folder.glob("*.dat")):
        regression = Regression.read(path)
        best, mean, std = regression.reference(table.path.parent / f"{path.stem}-reference.npy")

        def errors_of(result: gmki.Result, truth: tuple = (best, mean, std)) -> Errors:
            offset = min(np.abs((mode.mean - truth[0]) / mode.std).max() for mode in result.modes)
            return {"mode's offset": offset} | cases.moment_errors(result.mean, result.std, *truth[1:])

        measure(table, path.stem, regression.problem(), errors_of, 3, {"mode's offset": 0.5, "runs": 20_000})

    wide = {"mean": np.array([0, 0, 450.0]), "std": np.array([5, 5, 30.0])}
    problem = dataclasses.replace(Regression.read(folder / "Eckerle4.dat"), **wide).problem()
    mass = lambda result: {"mass": abs(sum(mode.mass for mode in result.modes if mode.mean[0] > 0) - 0.5)}
    measure(table, "Eckerle4, mirror modes", problem, mass, 10, {"mass": 0.03, "runs": 5000})


def resources(table: Table) -> None:
    """A cold start, and the memory for 200,000 observations through the check, the plots and a checkpoint."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gmki_jax", "four-modes", "--no-plot"], check=True, capture_output=True)
    table.add({"measure": "four modes from a cold start, s", "value": time.perf_counter() - start})

    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200_000, 20))
    y = matrix @ rng.standard_normal(20) + rng.standard_normal(len(matrix))
    problem = gmki.Problem(gmki.BlackBox(matrix.dot), y, noise_std=1, prior=gmki.Normal(np.zeros(20), 1))
    for method in (gmki.Auto(), gmki.GMKI(n_iterations=2), gmki.DFGMVI(n_iterations=2)):
        with tempfile.TemporaryDirectory() as folder:
            result = gmki.solve(problem, method, checkpoint=Path(folder, "run.npz"), progress=False)
            for figure in (result.plot(), result.plot_fit(), result.plot_convergence()):
                figure.savefig(Path(folder, "figure.png"))
        table.add({"measure": f"200,000 observations, peak GB after {result.method}", "value": peak_memory()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["targets", "stress", "nist", "resources"])
    parser.add_argument("folder", nargs="?", type=Path, help="for nist: the folder of NIST's .dat files")
    args = parser.parse_args()
    if (args.part == "nist") != (args.folder is not None):
        parser.error("nist, and only nist, takes a folder.")
    jax.config.update("jax_enable_x64", True)
    results = Table(f"auto-{args.part}")
    if args.folder:
        nist(results, args.folder)
    else:
        {"targets": targets, "stress": stress, "resources": resources}[args.part](results)
