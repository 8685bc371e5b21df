"""Ensembles of parameters, from CSV files and from binary matrices."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arguments import FilePath
from .formats import text
from .formats.matrices import check_unique, read_matrix
from .formats.tables import (
    HEAD_LINES,
    cell_name,
    cell_number,
    fitted_row,
    plain_numbers,
    split_rows,
)
from .formats.text import fault, is_binary, number, read_bytes, read_text, shown, some
from .parameters import Parameters

# PEST++ writes six digits, so a fixed value in its files may differ from the exact one by so much.
ROUNDING = 1e-5
# What people call the rows that they add in a spreadsheet. As realisations they would skew a prior.
SUMMARIES = frozenset({"total", "sum", "mean", "average", "std", "stdev", "min", "max"})


class Ensemble(NamedTuple):
    """The realisations' names, and their values (n realisations, n adjustable parameters)."""

    realisations: list[str]
    values: np.ndarray


def read_ensemble(path: FilePath, parameters: Parameters) -> Ensemble:
    """The adjustable parameters in the control file's order, as values and not logarithms.

    The file is CSV or a binary matrix, and may be compressed with gzip. Its realisations may be
    rows or columns. Values outside the bounds are returned as they are.
    """
    path, wanted = Path(path), parameters.adjustable_names
    data, known = read_bytes(path), set(parameters.names)
    values, rows, columns = _binary(path, data) if is_binary(data) else _csv(path, data, known)
    if len(known.intersection(rows)) > len(known.intersection(columns)):
        values, rows, columns = values.T, columns, rows
    index = {name: at for at, name in enumerate(columns)}
    if missing := [name for name in wanted if name not in index]:
        message = f"The ensemble lacks the adjustable parameter {some(missing)}. Add it, or fix it."
        raise fault(path, None, message)
    for at in np.flatnonzero(parameters.transform == "fixed"):
        name, value = parameters.names[at], parameters.value[at]
        if name in index and (abs(values[:, index[name]] - value) > ROUNDING * abs(value)).any():
            raise fault(
                path,
                None,
                f"The fixed parameter {shown(name)} differs from its value in the control file, "
                "which is not supported. Make it adjustable, or remove it from the ensemble.",
            )
    values = values[:, [index[name] for name in wanted]]
    if (wrong := (values <= 0) & (parameters.transform[parameters.adjustable] == "log")).any():
        row, column = np.argwhere(wrong)[0]
        raise fault(
            path,
            None,
            f"The log parameter {shown(wanted[column])} must be positive, but is "
            f"{values[row, column]:g} in the realisation {shown(rows[row])}. Give the values, not "
            "their logarithms.",
        )
    return Ensemble(rows, values)


def _binary(path: Path, data: bytes) -> tuple[np.ndarray, list[str], list[str]]:
    values, rows, columns = read_matrix(path, data)
    if len(rows) * len(columns) * values.dtype.itemsize > text.LARGEST_FILE:
        raise fault(
            path,
            None,
            f"The ensemble is {len(rows):,} by {len(columns):,}, which is over the limit of "
            f"{text.LARGEST_FILE:,} bytes in memory. Use fewer realisations.",
        )
    return values.toarray(), rows, columns


def _csv(path: Path, data: bytes, known: set[str]) -> tuple[np.ndarray, list[str], list[str]]:
    rows, commas = split_rows(path, read_text(path, data))
    head = list(itertools.islice(rows, HEAD_LINES))
    named = (i for i, (_, cells) in enumerate(head) if known.intersection(map(cell_name, cells)))
    if (start := next(named, None)) is None:
        message = "The header names none of the parameters. Check that the file belongs here."
        raise fault(path, head[0][0] if head else 1, message)
    # A parameter's name followed by numbers is a row of values, so the header stands above it.
    rest = [cell_name(cell).replace(",", ".") for cell in head[start][1][1:]]
    by_rows = not start or bool(known.intersection(rest)) or all(number(c) is None for c in rest)
    at, header = head[start - (not by_rows)]
    header = [cell_name(cell) for cell in header[: max(i for i, c in enumerate(header) if c) + 1]]
    used = [i for i, name in enumerate(header) if (name in known if by_rows else i)]
    label = min(set(range(len(header))).difference(used), default=None)
    columns = [header[i] for i in used]
    check_unique(path, columns, at)
    names: list[str] = []
    values = []
    for line, given in itertools.chain(head[start + by_rows :], rows):
        cells = fitted_row(path, (line, given), len(header))
        names.append(str(len(names)) if label is None else cell_name(cells[label]))
        cells = [cells[i] for i in used]
        if (numbers := plain_numbers(cells, commas)) is None:
            pairs = zip(cells, columns)
            numbers = np.array([cell_number(path, line, c, shown(n), commas) for c, n in pairs])
        if summaries := SUMMARIES.intersection(names[-1:] if by_rows else columns):
            message = f"{shown(min(summaries))} is a summary, and not a realisation. Remove it."
            raise fault(path, line if by_rows else at, message)
        values.append(numbers)
    if not values:
        raise fault(path, at, "The file has a header, but no rows of values.")
    check_unique(path, [name for name in names if name in known])
    return np.array(values), names, columns
