"""Auto's own time, beside that of an earlier commit: a solve's seconds, less those in the model.

Each commit's package runs today's problems in processes of its own. It needs a git checkout.
"""

import argparse
import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gmki_jax as gmki

from . import auto
from .measuring.clock import model_clock
from .measuring.report import Table, in_parallel

BASELINE = "905b5fc"
ROOT = Path(__file__).parent.parent
# The rows of `real` that the baseline's table lacked.
NEWER = ("brownian", "bball_drive", "one_comp", "conditional", "ordered")
COLD_STARTS = 5
SMALL_BUDGET = 20_000


def own_times(jobs: list[tuple[gmki.Problem, dict[str, Any]]]) -> Iterator[tuple[float, int]]:
    """The own seconds and the runs of each solve."""
    for problem, options in jobs:
        with model_clock() as in_model:
            start = time.perf_counter()
            result = gmki.solve(problem, progress=False, **options)
        yield time.perf_counter() - start - sum(in_model), result.n_evaluations


def _print_own_times(part: str, seeds: str, *folder: str) -> None:
    """Every row has the default budget, as in the baseline's tables."""
    rows = auto.PARTS[part](*map(Path, folder))
    rows = [row for row in rows if not row.name.endswith(NEWER)]
    problems = [row.build(*row.arguments).problem for row in rows]
    jobs = [(problem, {"seed": seed}) for problem in problems for seed in range(int(seeds))]
    seconds = np.reshape([seconds for seconds, _ in own_times(jobs)], (len(rows), -1))
    print(json.dumps({row.name: own for row, own in zip(rows, seconds.sum(1))}))


@contextlib.contextmanager
def packages(commit: str) -> Iterator[tuple[Path, Path]]:
    """The folders from which that commit's package and today's are imported. Both get their
    bytecode, as on installing."""
    archive = subprocess.check_output(["git", "archive", commit, "gmki_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for root in (both := (Path(folder), ROOT)):
            compileall.compile_dir(root / "gmki_jax", quiet=1)
        yield both


def _python(package: Path, *arguments: str) -> tuple[str, float, float]:
    """What it prints with that `package`, its seconds, and its peak memory in GB."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    start, command = time.perf_counter(), [sys.executable, "-P", *arguments]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command, printed)
    return printed, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def _ratio(name: str, before: float, now: float) -> dict[str, Any]:
    seconds = {"seconds before": f"{before:.1f}", "now": f"{now:.1f}"}
    return {"measure": name} | seconds | {"ratio": f"{now / before:.2f}"}


def tables(table: Table, both: tuple[Path, Path], data: Path, seeds: int) -> None:
    parts = {"real": [data / "real"], "nist": [data / "nist"], "targets": []}
    code = "import sys, benchmarks.overhead as o; o._print_own_times(*sys.argv[1:])"
    jobs = [
        (package, "-c", code, part, str(seeds), *map(str, folder))
        for part, folder in parts.items()
        for package in both
    ]
    found, sums = in_parallel(_python, jobs), {}
    for part in parts:
        before, now = (json.loads(next(found)[0].splitlines()[-1]) for _ in both)
        for name in now:
            table.add(_ratio(name, before[name], now[name]))
        sums[part] = sum(before.values()), sum(now.values())
    for part, pair in (sums | {"all three": np.sum(list(sums.values()), axis=0)}).items():
        table.add(_ratio(f"sum of {part}", *pair))


def cold(table: Table, both: tuple[Path, Path]) -> None:
    """A new process solves four modes, imports included. The two commits take turns."""
    command = ("-m", "gmki_jax", "four-modes", "--no-plot")
    seconds = [[_python(package, *command)[1] for package in both] for _ in range(COLD_STARTS)]
    table.add(_ratio("four modes from a cold start", *np.median(seconds, axis=0)))


def demo(table: Table, both: tuple[Path, Path]) -> None:
    """With the model's time, on all cores."""
    before, now = (_python(p, "-m", "gmki_jax", "navier-stokes", "--no-plot") for p in both)
    peaks = {"peak GB before": before[2], "peak GB now": now[2]}
    table.add(_ratio("the demo", before[1], now[1]) | peaks)


def _endless_chains() -> tuple[gmki.Problem, gmki.Auto]:
    """A winding ridge that is asked for more draws than either budget pays for."""
    problem = auto.crowded("winding ridge", np.random.default_rng(0)).problem
    return problem, gmki.Auto(exact_draws=100 * SMALL_BUDGET)


def _endless_search() -> tuple[gmki.Problem, gmki.Auto]:
    """Four sine waves, with more modes than either budget finds."""
    model, prior = gmki.BlackBox(lambda t: np.sin(6 * t), batched=True), gmki.Normal(np.zeros(4), 1)
    return gmki.Problem(model, np.full(4, 0.3), noise_std=0.05, prior=prior), gmki.Auto()


ENDLESS = {"the chains": _endless_chains, "the search": _endless_search}


def tenfold(name: str) -> dict[str, Any]:
    problem, method = ENDLESS[name]()
    jobs = [(problem, {"method": method, "max_evaluations": k * SMALL_BUDGET}) for k in (1, 1, 10)]
    _compiling, small, large = own_times(jobs)
    return _ratio(f"{name}, at {large[1]:,} runs over {small[1]:,}", small[0], large[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "cold", "demo", "budgets"])
    parser.add_argument("data", nargs="?", type=Path, help="for tables: it holds real/ and nist/")
    parser.add_argument("--seeds", type=int, default=1, help="for tables")
    parser.add_argument("--commit", default=BASELINE)
    args = parser.parse_args()
    if (args.part == "tables") != (args.data is not None):
        parser.error("tables, and only that, takes a folder.")
    results = Table(f"overhead-{args.part}")
    if args.part == "budgets":
        for row in in_parallel(tenfold, [(name,) for name in ENDLESS]):
            results.add(row)
    else:
        with packages(args.commit) as folders:
            if args.part == "tables":
                tables(results, folders, args.data, args.seeds)
            else:
                {"cold": cold, "demo": demo}[args.part](results, folders)
