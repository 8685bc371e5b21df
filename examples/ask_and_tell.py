"""Ask and tell across processes, as under a batch scheduler.

`python ask_and_tell.py FOLDER` takes one turn: it tells FOLDER/outputs.txt if that exists, then
writes the next parameters to FOLDER/parameters.txt, a row for each run. Between turns, your jobs
write outputs.txt, a row for each of those, with nan for a run that failed. When done, it writes
FOLDER/result.npz instead.
"""

import sys
from pathlib import Path

import numpy as np

import gmki_jax as gmki

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
state, parameters, outputs = (
    folder / name for name in ("state.npz", "parameters.txt", "outputs.txt")
)

problem = gmki.Problem(None, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0))
inversion = gmki.Inversion.load(state, problem) if state.exists() else gmki.Inversion(problem)
if outputs.exists():
    inversion.tell(np.loadtxt(outputs, ndmin=2))
    # Moved aside before the save, so that a crash here can never tell the same outputs twice.
    outputs.replace(folder / "told.txt")

if inversion.done:
    inversion.result().save(folder / "result.npz")
    print(inversion.result())
else:
    np.savetxt(parameters, inversion.ask())
inversion.save(state)
