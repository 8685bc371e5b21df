"""A simulator that is another program, with a folder for each run. Here awk stands in for it."""

import tempfile
from pathlib import Path

import numpy as np

import gmki_jax as gmki

SCRIPT = '{ printf "%.12g %.12g\\n", $1 * $1, $2 }'

with tempfile.TemporaryDirectory() as folder:  # Yours would hold the model's own files.
    Path(folder, "model.awk").write_text(SCRIPT)
    forward = gmki.Program(
        "awk -f model.awk input.txt > output.txt",
        folder,
        write=lambda theta, run: np.savetxt(run / "input.txt", [theta]),
        read=lambda run: np.loadtxt(run / "output.txt"),
        outputs=["output.txt"],
        workers=2,
        timeout=60,
    )
    problem = gmki.Problem(forward, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0))
    result = gmki.solve(problem, checkpoint="external_program.npz")
print(result)
