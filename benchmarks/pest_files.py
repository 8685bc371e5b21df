"""PEST's files on real cases: the values read, the time to read, and the time added to a run.

FOLDER holds `instructions/` and `freyberg/` from the benchmarks of the repository usgs/pestpp.
MODFLOW 6.6 must be on the PATH as `mf6`.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gmki_jax.external.pest.case import case_program
from gmki_jax.external.pest.control import read_control
from gmki_jax.external.pest.ensembles import read_ensemble
from gmki_jax.external.pest.formats.instructions import Instructions
from gmki_jax.external.pest.formats.templates import Templates
from gmki_jax.external.program import Program

SIZES = (25_000, 50_000, 100_000, 200_000)
# out1.dat.obf has seven digits.
PRINTED = 1e-6


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def instruction_values(folder: Path) -> None:
    def read(instructions: str, output: str) -> dict[str, float]:
        return dict(Instructions(folder, {instructions: output}).read(folder))

    rows = map(str.split, (folder / "out1.dat.obf").read_text().splitlines())
    expected = {name: float(value) for name, value in rows} | {"dummy_obs": 123456789.987654321}
    for name in ("out1.dat.ins", "out1dum.dat.ins"):
        found = read(name, "out1_copy.dat")
        right = sum(abs(value / expected[key] - 1) < PRINTED for key, value in found.items())
        print(f"{name}: {right} of {len(found)} values are right")
    lines = (folder / "AOC_obs.txt").read_text().replace("%", "").strip().splitlines()
    table = np.loadtxt(lines[1:])[:, 1:12].ravel()
    right = np.sum(table == list(read("AOC_obs.txt.ins", "AOC_obs.txt").values()))
    print(f"AOC_obs.txt.ins: {right} of {len(table)} values are right")


def freyberg(folder: Path, repeats: int) -> None:
    for name in ("freyberg6_run_ies.pst", "freyberg6_run.pst"):
        control = read_control(folder / name)
        parameters = control.parameters
        phi = control.observations.objective(
            case_program(control)(parameters.value[parameters.adjustable])
        )
        reading = seconds(lambda name=name: case_program(read_control(folder / name)), 3)
        print(f"{name}: objective function {phi:.1f}, all files read in {reading:.2f} s")

    # A realisation's values have all their digits, so they take longer to write than initial ones.
    values = read_ensemble(folder / "par_stack.csv.gz", parameters).values[0] * (1 + np.pi * 1e-9)
    templates = Templates(folder, control.templates, parameters.names)
    instructions = Instructions(folder, control.instructions, control.observations.names)
    with tempfile.TemporaryDirectory() as name:
        done = Path(shutil.copytree(folder, Path(name) / "done", copy_function=shutil.copyfile))
        done.chmod(0o700)
        templates.write(parameters.model_values(values), done)
        modflow = lambda: subprocess.run("mf6", cwd=done, capture_output=True, check=True)
        # In place of the model, `cp` supplies its outputs. Its time counts as ours.
        outputs = [str(done / output) for output in instructions.model_files]
        program = Program(
            ["cp", *outputs, "."],
            folder,
            templates=templates,
            instructions=instructions,
            prepare=parameters.model_values,
        )
        # They take turns, so that other work on the machine slows both alike.
        turns = [(seconds(modflow, 1), seconds(lambda: program(values), 1)) for _ in range(repeats)]
    model, own = np.median(turns, axis=0)
    print(f"one run: MODFLOW {model:.3f} s, our own {own:.3f} s, ratio {own / model:.2f}")


def write_case(folder: Path, size: int) -> None:
    """The same case as one.pst in version 1 and two.pst in version 2, with fields 14 wide."""
    rows = [f"p{i} log factor 1.5 0.1 10.0 g 1.0 0.0 1" for i in range(size)]
    header = "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom"
    rest = (
        "* observation data\ny 1 1 g\n* model command line\ncp in out\n"
        "* model input\nin.tpl in\n* model output\nout.ins out\n"
    )
    files = {
        "one.pst": f"pcf\n* control data\nrestart estimation\n{size} 1 1 0 1\n1 1 single point\n"
        + "\n".join(["* parameter data", *rows, rest]),
        "two.pst": f"pcf version=2\n* parameter data external\npar.csv\n{rest}",
        "par.csv": "\n".join([header, *rows]).replace(" ", ","),
        "in.tpl": "ptf ~\n" + "".join(f"~{f'p{i}':12}~\n" for i in range(size)),
        "out.ins": "pif ~\nl1 !y!\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)


def growth(size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_case(folder, size)
        one = seconds(lambda: read_control(folder / "one.pst"), 1)
        two = seconds(lambda: read_control(folder / "two.pst"), 1)
        control = read_control(folder / "two.pst")
        compiling = seconds(lambda: case_program(control), 1)
        program, values = case_program(control), np.random.default_rng(0).lognormal(size=size)
        run = seconds(lambda: program(values), 3)
    print(
        f"{size:,} parameters: version 1 {one:.2f} s, version 2 {two:.2f} s, "
        f"template {compiling:.2f} s, one run {run:.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=21, help="runs of which to take the median")
    arguments = parser.parse_args()
    instruction_values(arguments.folder / "instructions")
    freyberg(arguments.folder / "freyberg", arguments.repeats)
    for size in SIZES:
        growth(size)


if __name__ == "__main__":
    main()
