"""Rows of cells, from a CSV file as any spreadsheet saves it or from a section of a text file."""

import csv
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from .text import LONGEST_NAME, content_lines, fault, number, shown, words

# A line's number and its cells.
Row = tuple[int, list[str]]
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# What people and programs write for no value.
BLANKS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})
# A title and a few notes may stand above the header. The separator is judged from so many lines.
HEAD_LINES = 20
SEPARATORS = ("\t", ";", ",", "|")

# The mark in 1,234 or 1.234 may be a decimal mark, or may separate thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_COMMA = r"[+-]?\d*+,\d++(?:[eEdD][+-]?\d++)?"


def has_decimal_commas(text: str, separator: str | None) -> bool:
    """Whether some cell is a number whose comma can only be a decimal mark."""
    edge = '"' if separator == "," else r'[\s";|]'
    if "," not in text or (separator == "," and '"' not in text):
        return False
    found = re.finditer(f"(?<={edge}){_WITH_COMMA}(?={edge}|$)", text)
    return any(not _AMBIGUOUS.fullmatch(cell[0]) for cell in found)


def cell_number(path: Path, line: int, cell: str, what: str, commas: bool) -> float:
    """The number in a cell. `commas` says that the file is known to use decimal commas."""
    text = cell.replace("\N{MINUS SIGN}", "-").removeprefix("'")
    if ("." if commas else ",") in text and _AMBIGUOUS.fullmatch(text):
        raise fault(
            path,
            line,
            f"{what} is {shown(cell)}, whose mark may be decimal or may separate thousands. Save "
            "the file with decimal points and no thousands separators.",
        )
    if (value := number(text.replace(",", "."))) is None:
        found = shown(cell) if cell else "empty"
        raise fault(path, line, f"{what} is {found}. Write a plain, finite number, like 1234.5.")
    return value


def plain_numbers(cells: Sequence[str], commas: bool) -> np.ndarray | None:
    """All of the cells at once, or `None` if any needs a closer look."""
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return (
        values if np.isfinite(values).all() and not commas and "_" not in "".join(cells) else None
    )


def cell_name(cell: str) -> str:
    """A name in lower case, without the apostrophe that keeps it from being a formula."""
    return (cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_STARTS else cell).lower()


def split_rows(path: Path, text: str, separator: str | None = None) -> tuple[Iterator[Row], bool]:
    """The rows that are not blank or comments, and whether the file has decimal commas.

    The separator "w" stands for blanks. By default it is found from the first lines.
    """
    lines = ["" if line.lstrip().startswith("#") else line for line in text.split("\n")]
    if hint := re.fullmatch(r'"?sep=([^"\r])"?\W*', lines[0], re.IGNORECASE):  # Excel's first line.
        separator, lines[0] = hint[1], ""
    if separator is None:
        head = itertools.islice(filter(str.strip, lines), HEAD_LINES)
        unquoted = [re.sub(r'"[^"]*"', "", line) for line in head]
        # Decimal commas are not in the header, so the true separator is in the most lines.
        separator = max(
            ("w", *SEPARATORS), key=lambda s: sum(s in x for x in unquoted) * (s != "w")
        )
    commas = has_decimal_commas(text, separator)
    if separator == "w":
        return ((at, words(line)) for at, line in content_lines("\n".join(lines))), commas
    return _csv_rows(path, lines, separator), commas


def _csv_rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    ended = (line.replace("\r", " ").rstrip(" ") + "\n" for line in lines)
    reader, at = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield at, cells
            at = reader.line_num + 1
    except csv.Error as error:
        raise fault(path, at, f"The row is not valid CSV ({error}). Check its quotes.") from None


def fitted_row(path: Path, row: Row, width: int) -> list[str]:
    """Exactly `width` cells. Spreadsheets add and drop empty cells at the end of a row."""
    line, cells = row
    if any(cells[width:]):
        raise fault(
            path,
            line,
            f"The row has more cells than the header's {width}. If it has decimal commas, save the "
            "file with decimal points or with semicolons between the cells.",
        )
    return cells[:width] + [""] * (width - len(cells))


@dataclasses.dataclass
class Table:
    """Columns of text by name. Each row remembers its file and line, for messages."""

    columns: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    # For each row: the file, the line, and whether the file has decimal commas.
    places: list[tuple[Path, int, bool]] = dataclasses.field(default_factory=list)

    def add(self, path: Path, header: Sequence[str], rows: Sequence[Row], commas: bool) -> None:
        """Append rows, each of which has a cell for every name in `header`."""
        for at, name in enumerate(header):
            if name:
                self.columns[name] = self.cells(name) + [cells[at] for _, cells in rows]
        self.places += [(path, line, commas) for line, _ in rows]

    def add_file(
        self,
        path: Path,
        text: str,
        names: Mapping[str, str],
        required: Sequence[str],
        separator: str | None,
        missing: str | None,
    ) -> None:
        """Append a file with a header. `names` maps each header that is wanted to its column."""
        rows, commas = split_rows(path, text, separator)
        best, lacking = 1, list(required)
        for line, cells in itertools.islice(rows, HEAD_LINES):
            header = [names.get(re.sub(r"[\s-]+", "_", cell.lower()), "") for cell in cells]
            # A column under its formal name wins over one under its alias.
            formal = {cell.lower() for cell in cells}
            header = [n * (n == c.lower() or n not in formal) for n, c in zip(header, cells)]
            if len(absent := [name for name in required if name not in header]) < len(lacking):
                best, lacking = line, absent
            if not lacking:
                break
        else:
            raise fault(path, best, f"The header lacks the column {', '.join(lacking)}. Add it.")
        if twice := [name for name in set(header) if name and header.count(name) > 1]:
            raise fault(path, best, f"The header has the column {min(twice)} twice. Remove one.")
        width = max(at for at, cell in enumerate(cells) if cell) + 1
        body = [(row[0], fitted_row(path, row, width)) for row in rows]
        if not body:
            raise fault(path, best, "The file has a header, but no rows. Add them.")
        if missing is not None:
            body = [(at, [c * (c.lower() != missing.lower()) for c in row]) for at, row in body]
        self.add(path, header[:width], body, commas)

    def cells(self, column: str) -> list[str]:
        found = self.columns.get(column, [])
        return found + [""] * (len(self.places) - len(found))

    def fault(self, row: int, message: str) -> ValueError:
        return fault(*self.places[row][:2], message)

    def refuse(self, wrong: np.ndarray, names: Sequence[str], message: str) -> None:
        """Raise for the first row that is `wrong`, with its name at the {} of the message."""
        if wrong.any():
            row = int(wrong.argmax())
            raise self.fault(row, message.format(shown(names[row])))

    def names(self, column: str, unique: bool = False) -> list[str]:
        names, seen = list(map(cell_name, self.cells(column))), set()
        for row, name in enumerate(names):
            if not 0 < len(name) <= LONGEST_NAME:
                found = f"longer than {LONGEST_NAME} characters" if name else "empty"
                raise self.fault(row, f"{column} is {found}. Correct it, or remove the row.")
            if unique and name in seen:
                raise self.fault(row, f"The name {shown(name)} is used twice. Rename one.")
            seen.add(name)
        return names

    def numbers(
        self, column: str, optional: np.ndarray | bool = False, default: float = math.nan
    ) -> np.ndarray:
        """The column's values, with `default` for a blank in a row that is `optional`."""
        cells = self.cells(column)
        values = plain_numbers(cells, any(commas for _, _, commas in self.places))
        if values is not None:
            return values
        rows = zip(cells, np.broadcast_to(optional, len(cells)).tolist(), self.places)
        return np.array(
            [
                default
                if may_lack and cell.lower() in BLANKS
                else cell_number(path, line, cell, column, commas)
                for cell, may_lack, (path, line, commas) in rows
            ]
        )
