"""Covariances, from a matrix file or from an uncertainty file of several blocks."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._arguments import LARGEST_ASYMMETRY, FilePath
from ..folders import locate
from .formats.matrices import Matrix, read_matrix
from .formats.tables import Row, cell_number, has_decimal_commas
from .formats.text import (
    content_lines,
    fault,
    is_binary,
    positions,
    read_bytes,
    read_text,
    shown,
    words,
)

MATRIX_KEYWORDS = (
    *("file", "variance_multiplier", "parameter_list_file", "first_parameter", "last_parameter"),
)
# The line at which a block is named, its names, and its covariance.
Block = tuple[int | None, list[str], sparse.csr_array]


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """A symmetric matrix over the names that were asked for. It may not be positive definite.

    Attributes:
        matrix: (n, n), with only the entries that are not zero.
        covered: (n,), whether the file has the name. If not, its row and column are empty.
    """

    matrix: sparse.csr_array
    covered: np.ndarray

    def blocks(self) -> list[np.ndarray]:
        """The indices of each set of two or more entries that are correlated with no others."""
        _, labels = connected_components(self.matrix, directed=False)
        linked = np.flatnonzero(np.bincount(labels)[labels] > 1)
        linked = linked[np.argsort(labels[linked], kind="stable")]
        return np.split(linked, np.flatnonzero(np.diff(labels[linked])) + 1) if linked.size else []


def read_covariance(path: FilePath, names: Sequence[str]) -> Covariance:
    """The covariance of `names`, in their order. Other names in the file are left out.

    The file is a text matrix, a binary matrix or an uncertainty file, whatever its extension.
    """
    path, index = Path(path), positions(names, "The list of names")
    data = read_bytes(path)
    text = "" if is_binary(data) else read_text(path, data)
    lines = content_lines(text)
    if lines and lines[0][1].lower().startswith("start"):
        rows = [(at, words(line)) for at, line in lines]
        blocks = list(_uncertainty_blocks(path, rows, index, has_decimal_commas(text, None)))
    else:
        blocks = [(None, *_square(path, read_matrix(path, data), None))]
    found: dict[str, int] = {}
    for at, members, _ in blocks:
        for name in members:
            if name in found:
                raise fault(path, at, f"The uncertainty of {shown(name)} is given twice.")
            found[name] = len(found)
    covered = np.array([name in found for name in index], bool)
    if not covered.any():
        raise fault(
            path, None, "The file has none of the case's names. Check that it belongs here."
        )
    source = [found[name] for name in index if name in found]
    choice = sparse.csr_array(
        (np.ones(len(source)), (np.flatnonzero(covered), source)), shape=(len(index), len(found))
    )
    whole = sparse.block_diag([matrix for *_, matrix in blocks], format="csr")
    matrix = sparse.csr_array(choice @ whole @ choice.T)
    _check(path, matrix, covered, names)
    return Covariance(sparse.csr_array(matrix / 2 + matrix.T / 2), covered)


def _check(path: Path, matrix: sparse.csr_array, covered: np.ndarray, names: Sequence[str]) -> None:
    variances = np.where(covered, matrix.diagonal(), 1.0)
    if (wrong := ~np.isfinite(variances) | (variances <= 0)).any():
        name = shown(names[int(wrong.argmax())])
        raise fault(path, None, f"The variance of {name} must be positive and finite.")
    gaps, std = sparse.coo_array(matrix - matrix.T), np.sqrt(variances)
    if (wrong := ~(np.abs(gaps.data) <= LARGEST_ASYMMETRY * std[gaps.row] * std[gaps.col])).any():
        pair = " and ".join(shown(names[side[wrong.argmax()]]) for side in (gaps.row, gaps.col))
        raise fault(path, None, f"The matrix must be symmetric, but is not for {pair}.")


def _square(
    path: Path, matrix: Matrix, names: list[str] | None
) -> tuple[list[str], sparse.csr_array]:
    """The names and values, with the columns in the rows' order. `names` replace the file's."""
    if names is not None:
        if matrix.values.shape != (len(names), len(names)):
            message = (
                f"The matrix has shape {matrix.values.shape}, but is given {len(names)} names."
            )
            raise fault(path, None, message)
        return names, matrix.values
    if not matrix.rows or set(matrix.rows) != set(matrix.columns):
        raise fault(path, None, "A covariance must have the same names for its rows and columns.")
    column = positions(matrix.columns, str(path))
    return matrix.rows, matrix.values[:, [column[name] for name in matrix.rows]]


def _uncertainty_blocks(
    path: Path, rows: list[Row], index: dict[str, int], commas: bool
) -> Iterator[Block]:
    start, kind = 0, ""
    body: list[Row] = []
    for at, cells in rows:
        if len(cells) != 2:
            message = "The line must have two entries. Put quotes around a name that has blanks."
            raise fault(path, at, message)
        key, value = cells[0].lower(), cells[1].lower()
        if not kind:
            if key != "start" or value not in ("standard_deviation", "covariance_matrix"):
                message = "A block must open with START STANDARD_DEVIATION or COVARIANCE_MATRIX."
                raise fault(path, at, message)
            start, kind, body = at, value, []
        elif (key, value) != ("end", kind):
            body.append((at, [key, cells[1]]))
        elif kind == "standard_deviation":
            kind = ""
            yield start, *_deviations(path, body, commas)
        else:
            kind = ""
            yield start, *_matrix_block(path, start, body, index, commas)
    if kind:
        raise fault(path, start, f"The block is not closed. Add END {kind.upper()}.")


def _positive(path: Path, row: Row, commas: bool) -> float:
    at, (name, cell) = row
    if (value := cell_number(path, at, cell, f"The value of {shown(name)}", commas)) <= 0:
        raise fault(path, at, f"The value of {shown(name)} must be positive.")
    return value


def _deviations(path: Path, body: list[Row], commas: bool) -> tuple[list[str], sparse.csr_array]:
    names, variances, factor = [], [], 1.0
    for row in body:
        name, value = row[1][0], _positive(path, row, commas)
        if name != "std_multiplier":
            names.append(name)
            variances.append((factor * value) * (factor * value))
        elif names:
            raise fault(path, row[0], "std_multiplier must come first in its block. Move it up.")
        else:
            factor = value
    diagonal = np.arange(len(names))
    return names, sparse.csr_array((variances, (diagonal, diagonal)), shape=(len(names),) * 2)


def _matrix_block(
    path: Path, start: int, body: list[Row], index: dict[str, int], commas: bool
) -> tuple[list[str], sparse.csr_array]:
    given: dict[str, str] = {}
    factor, names = 1.0, None
    for row in body:
        at, (key, value) = row
        if key not in MATRIX_KEYWORDS or key in given:
            raise fault(path, at, f"The block may have each of {', '.join(MATRIX_KEYWORDS)} once.")
        given[key] = value
        factor = _positive(path, row, commas) if key == "variance_multiplier" else factor
    if "file" not in given:
        raise fault(path, start, "The block must name its matrix, as in 'file prior.cov'.")
    if "first_parameter" in given or "last_parameter" in given:
        first, last = (index.get(given.get(key, "").lower(), -1) for key in MATRIX_KEYWORDS[-2:])
        if not 0 <= first <= last:
            message = (
                "first_parameter and last_parameter must be two of the case's names, in order."
            )
            raise fault(path, start, message)
        names = list(index)[first : last + 1]
    try:
        if "parameter_list_file" in given:
            listed = content_lines(read_text(locate(path.parent, given["parameter_list_file"])))
            names = [line.lower() for _, line in listed]
        file = locate(path.parent, given["file"])
        names, values = _square(file, read_matrix(file), names)
    except ValueError as error:
        raise fault(path, start, str(error)) from None
    with np.errstate(over="ignore"):
        return names, factor * values
