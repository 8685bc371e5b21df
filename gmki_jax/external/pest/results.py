"""The CSV files in which PESTPP-IES leaves its results, and which pyemu reads."""

import csv
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import FilePath
from .control import Control
from .formats.tables import FORMULA_STARTS

_BEFORE_FORMULA = re.compile(
    r'(?<![^;\t\r\n])(?=[ "]*[' + re.escape("".join(FORMULA_STARTS)) + "])"
)


class Iteration(NamedTuple):
    """An ensemble at one stage of a calibration, which is the N of case.N.par.csv.

    Attributes:
        number: N. The prior ensemble has 0.
        total_runs: how many model runs had been made by then.
        parameters: (n, n adjustable), as values and not logarithms.
        outputs: (n, n observations).
    """

    number: int
    total_runs: int
    parameters: ArrayLike
    outputs: ArrayLike


def write_results(stem: FilePath, control: Control, iterations: Sequence[Iteration]) -> list[Path]:
    """Write STEM.N.par.csv and STEM.N.obs.csv for each iteration, and STEM.phi.actual.csv.

    The realisations are named 0, 1 and so on. Returns the files' paths.
    """
    tables, history, most = {}, [], 0
    for number, total_runs, parameters, outputs in iterations:
        values = control.parameters.all_values(parameters)
        phi = control.observations.objective(outputs)
        if values.ndim != 2 or phi.shape != values.shape[:1] or not phi.size:
            raise ValueError("parameters and outputs must each have one row for every realisation.")
        tables[f"{number}.par"] = control.parameters.names, values
        tables[f"{number}.obs"] = control.observations.names, np.asarray(outputs, float)
        known = phi[np.isfinite(phi)] if np.isfinite(phi).any() else np.array([np.nan])
        summary = known.mean(), known.std(ddof=int(len(known) > 1)), known.min(), known.max()
        history.append([number, total_runs, *map(float, summary), *phi.tolist()])
        most = max(most, len(phi))
    paths = []
    for kind, (names, table) in tables.items():
        rows = ([at, *row.tolist()] for at, row in enumerate(table))
        paths.append(_write(f"{os.fspath(stem)}.{kind}.csv", ["real_name", *names], rows))
    header = ["iteration", "total_runs", "mean", "standard_deviation", "min", "max"]
    header += map(str, range(most))
    padded = (row + [""] * (len(header) - len(row)) for row in history)
    return [*paths, _write(f"{os.fspath(stem)}.phi.actual.csv", header, padded)]


def _write(name: str, header: list[str], rows: Iterable[Sequence[object]]) -> Path:
    """Replace the file in one step, so that a reader never sees half of it."""
    path, partial = Path(name), Path(f"{name}.{os.getpid()}.partial")
    try:
        with open(partial, "w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(_as_text, header))
            writer.writerows(rows)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def _as_text(name: str) -> str:
    """A spreadsheet may also cut a name at a semicolon or a tab, so each part is guarded."""
    return _BEFORE_FORMULA.sub("'", name)
