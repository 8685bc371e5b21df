"""The Freyberg aquifer on MODFLOW 6, through `gmki-jax run`, beside ES-MDA at equal runs.

The model is that of White et al. (2020), USGS Techniques and Methods 7-C26. FOLDER is its PEST
case from the benchmarks of the repository usgs/pestpp, and `mf6` must be on the PATH. Use version
6.6, as 6.8 refuses two of the case's keywords. The prior is the one that the control file's bounds
give.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import gmki_jax as gmki
from gmki_jax.external.pest.problem import PestProblem

from .measuring.report import OUT, Table
from .peers.smoothers import smoothed

RUNS, ROUNDS, WORKERS = 1500, 16, 2
CASES = {"version 1": "freyberg6_run_ies.pst", "version 2": "freyberg6_run.pst"}
# Two exchanges between stream and aquifer, and a head, that White et al. forecast.
FORECASTS = ("headwater_20171130", "tailwater_20161130", "trgw_0_9_1_20161130")


def _row(name: str, problem: PestProblem, outputs: np.ndarray, runs: int) -> dict[str, Any]:
    phi = problem.control.observations.objective(outputs)
    columns = {key: outputs[:, problem.observation_names.index(key)] for key in FORECASTS}
    row = {"method": name, "runs": runs, "median objective function": float(np.median(phi))}
    return row | {key: f"{x.mean():.4g} ± {x.std(ddof=1):.2g}" for key, x in columns.items()}


def ours(table: Table, folder: Path, label: str) -> None:
    case = folder / CASES[label]
    saved, start = OUT / case.with_suffix(".npz").name, time.perf_counter()
    saved.with_suffix(".checkpoint.npz").unlink(missing_ok=True)
    options = f"--no-ensemble --workers {WORKERS} --max-evaluations {RUNS} --max-rounds {ROUNDS}"
    command = [sys.executable, "-m", "gmki_jax", "run", str(case), "--save", str(saved)]
    subprocess.run([*command, *options.split()], check=True, stdout=sys.stderr)
    result, problem = gmki.load(saved), gmki.read_pest(case, ensemble=False)
    row = _row(label, problem, result.predict(result.n_realisations), result.n_evaluations)
    table.add(row | {"seconds": round(time.perf_counter() - start)})


def smoother(table: Table, folder: Path, members: int, localisation: str) -> None:
    """Its last round runs the final members, for their forecasts."""
    problem, start = (
        gmki.read_pest(folder / CASES["version 2"], ensemble=False),
        time.perf_counter(),
    )
    seen, prior = problem.control.observations, problem.prior

    def outputs(rows: np.ndarray) -> np.ndarray:
        with ThreadPoolExecutor(WORKERS) as pool:
            return np.array(list(pool.map(problem.forward, prior.from_normal(rows))))

    first, used = (
        np.random.default_rng(0).standard_normal((members, prior.root.rank)),
        seen.weight > 0,
    )
    model, rounds = lambda rows: outputs(rows)[:, used], RUNS // members - 1
    last = smoothed(model, first, seen.value[used], seen.std[used], rounds, localisation, 0)
    row = _row(f"ES-MDA, {members} members, {localisation}", problem, outputs(last), RUNS)
    table.add(row | {"seconds": round(time.perf_counter() - start)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    args, results = parser.parse_args(), Table("freyberg")
    for name in CASES:
        ours(results, args.folder, name)
    smoother(results, args.folder, 150, "plain")
