"""A simulator that is another program, with a folder for each run. Here awk stands in for it."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import gmki_jax as gmki

COMMAND = ["awk", '{ printf "%.12g %.12g\\n", $1 * $1, $2 > "output.txt" }', "input.txt"]


def simulate(theta: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory(prefix="run-") as name:
        folder = Path(name)
        np.savetxt(folder / "input.txt", [theta])
        subprocess.run(
            COMMAND, cwd=folder, check=True
        )  # A crash raises, and counts as a failed run.
        return np.loadtxt(folder / "output.txt")


forward = gmki.BlackBox(simulate, workers=2, timeout=60)
problem = gmki.Problem(forward, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0))
result = gmki.solve(problem, checkpoint="external_program.npz")
print(result)
