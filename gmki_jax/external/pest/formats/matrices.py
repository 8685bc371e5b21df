"""Matrices with named rows and columns, in PEST's text format and in both binary layouts."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .tables import cell_number, has_decimal_commas, plain_numbers
from .text import (
    LONGEST_NAME,
    Line,
    content_lines,
    count,
    decoded,
    fault,
    is_binary,
    read_bytes,
    read_text,
    shown,
)

_HEADER = struct.Struct("<3i")
# For each layout: one entry, and the widths of a column's name and a row's name.
_JCO = np.dtype([("index", "<i4"), ("value", "<f8")]), 12, 20
_JCB = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")]), LONGEST_NAME, LONGEST_NAME


class Matrix(NamedTuple):
    """The names are in lower case. A text file may have none."""

    values: sparse.csr_array
    rows: list[str]
    columns: list[str]


def read_matrix(path: Path, data: bytes | None = None) -> Matrix:
    """The content decides the format, not the extension. Pass `data` if it has been read."""
    data = read_bytes(path) if data is None else data
    matrix = _binary(path, data) if is_binary(data) else _text(path, read_text(path, data))
    check_unique(path, matrix.rows)
    check_unique(path, matrix.columns)
    return matrix


def check_unique(path: Path, names: list[str], line: int | None = None) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise fault(path, line, f"The name {shown(name)} is used twice. Rename one.")
        seen.add(name)


def _binary(path: Path, data: bytes) -> Matrix:
    first, second, n_entries = _HEADER.unpack(data[: _HEADER.size].ljust(_HEADER.size, b"\0"))
    entry, column_width, row_width = _JCO if first < 0 else _JCB
    n_columns, n_rows = abs(first), abs(second)
    if not n_columns or not n_rows or n_entries < 0:
        raise fault(
            path, None, "The file is neither text in UTF-8 nor a JCO or JCB matrix. Save it as one."
        )
    columns_at = _HEADER.size + n_entries * entry.itemsize
    rows_at = columns_at + n_columns * column_width
    if (size := rows_at + n_rows * row_width) != len(data):
        raise fault(
            path,
            None,
            f"The binary header claims {n_rows:,} rows, {n_columns:,} columns and {n_entries:,} "
            f"entries, which take {size:,} bytes, but the file has {len(data):,}. It is damaged, "
            "or is not a JCO or JCB matrix.",
        )
    entries = np.frombuffer(data, entry, n_entries, _HEADER.size)
    if first < 0:
        column, row = np.divmod(entries["index"].astype(np.int64) - 1, n_rows)
    else:
        column, row = entries["column"], entries["row"]
    outside = (row < 0) | (row >= n_rows) | (column < 0) | (column >= n_columns)
    if (wrong := outside | ~np.isfinite(entries["value"])).any():
        message = f"Entry {wrong.argmax() + 1} lies outside the matrix, or is not a finite number."
        raise fault(path, None, f"{message} Write the file again.")
    values = sparse.csr_array((entries["value"], (row, column)), shape=(n_rows, n_columns))
    if values.nnz != n_entries:
        raise fault(path, None, "Two entries have the same row and column. Write the file again.")

    def names(start: int, end: int, width: int) -> list[str]:
        fields = (data[at : at + width].partition(b"\0")[0] for at in range(start, end, width))
        return [decoded(field).strip().lower() for field in fields]

    return Matrix(values, names(rows_at, size, row_width), names(columns_at, rows_at, column_width))


def _text(path: Path, text: str) -> Matrix:
    (at, first), *lines = content_lines(text) or [(1, "")]
    *sizes, code = first.split() or [""]
    shape = [count(size) or 0 for size in sizes]
    if len(shape) != 2 or not all(shape) or code not in ("1", "2", "-1"):
        raise fault(
            path,
            at,
            "A matrix file must start with its numbers of rows and columns and the code 1, 2 or "
            f"-1, not with {shown(first)}.",
        )
    if code != "2" and shape[0] != shape[1]:
        raise fault(path, at, f"A matrix with the code {code} must be square.")
    end = next((i for i, (_, line) in enumerate(lines) if line.startswith("*")), len(lines))
    commas = has_decimal_commas(text, None)
    values = np.concatenate([[], *(_numbers(path, line, commas) for line in lines[:end])])
    if len(values) != (stated := shape[0] if code == "-1" else shape[0] * shape[1]):
        message = f"This line announces {stated:,} numbers, but {len(values):,} follow. Correct it."
        raise fault(path, at, message)
    matrix = sparse.diags_array(values) if code == "-1" else values.reshape(shape)
    return Matrix(sparse.csr_array(matrix), *_names(path, lines[end:], shape))


def _numbers(path: Path, line: Line, commas: bool) -> np.ndarray:
    cells = line[1].split()
    if (values := plain_numbers(cells, commas)) is not None:
        return values
    return np.array([cell_number(path, line[0], cell, "An entry", commas) for cell in cells])


def _names(path: Path, lines: list[Line], shape: list[int]) -> tuple[list[str], list[str]]:
    found: tuple[list[str], list[str]] = [], []
    for _, line in lines:
        if line.startswith("*"):
            lists = [names for names, word in zip(found, ("row", "col")) if word in line.lower()]
        else:
            for names in lists:
                names += line.lower().split()
    if lines and list(map(len, found)) != shape:
        raise fault(
            path,
            lines[0][0],
            f"The matrix is {shape[0]} by {shape[1]}, but {len(found[0])} row names and "
            f"{len(found[1])} column names follow. List them under '* row and column names', or "
            "under '* row names' and '* column names'.",
        )
    return found
