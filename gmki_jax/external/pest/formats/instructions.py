"""Instruction files, which say where in a model's output files each observation stands."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...folders import locate, model_file
from .text import (
    Pairs,
    as_pairs,
    decoded,
    delimiter,
    fault,
    number,
    read_bytes,
    read_text,
    shown,
    some,
)

DUMMY = "dum"
_MOVE = re.compile(r"([lt])([0-9]{1,9})|w", re.IGNORECASE)
_FREE = re.compile(r"!([^!]+)!")
_COLUMNS = re.compile(r"(?:\[([^\]]+)\]|\(([^)]+)\))([0-9]{1,9}):([0-9]{1,9})")


class Step(NamedTuple):
    """One instruction.

    `kind` is "l", "t" or "w" as in the file, "search" for a primary marker with the secondary ones
    right after it, "marker" for any other, and "free", "fixed" or "semi" for an observation.
    """

    kind: str
    line: int
    name: str = ""
    first: int = 0  # the count of l or t, or the first column
    last: int = 0
    markers: tuple[str, ...] = ()  # for "free", the marker that follows and may end the number


def parse_instructions(path: Path) -> list[Step]:
    lines = read_text(path).split("\n")
    start, mark = delimiter(path, lines, ("pif", "jif"))
    if mark in "![]():&":
        raise fault(path, start, f"Instructions use {mark}, so it cannot delimit markers. Use ~.")
    steps: list[Step] = []
    for at, line in enumerate(lines[start:], start + 1):
        is_first = True
        for text, is_marker in _items(path, at, line, mark):
            if is_marker and is_first:
                steps.append(Step("search", at, markers=(text,)))
            elif is_marker:
                kind = steps[-1].kind
                if kind in ("search", "free"):
                    steps[-1] = steps[-1]._replace(markers=(*steps[-1].markers, text))
                if kind != "search":
                    steps.append(Step("marker", at, markers=(text,)))
            elif not (text == "&" and is_first and steps):
                steps.append(_step(path, at, text))
                if is_first and steps[-1].kind != "l":
                    raise fault(
                        path, at, "A line must start with a marker, a line advance like l1, or &."
                    )
            is_first = False
    return steps


def _items(path: Path, at: int, line: str, mark: str) -> Iterator[tuple[str, bool]]:
    """The items of a line up to any comment, and whether each is a marker."""
    parts = line.split(mark)
    for i, part in enumerate(parts):
        if i % 2 == 0:
            for word in part.split():
                if word.startswith("#"):
                    return
                yield word, False
        elif i == len(parts) - 1 or not part:
            raise fault(path, at, f"A marker must have some text, and a {mark} at both ends.")
        else:
            yield part, True


def _step(path: Path, at: int, text: str) -> Step:
    if found := _FREE.fullmatch(text):
        return Step("free", at, found[1])
    if (found := _MOVE.fullmatch(text)) and int(found[2] or 1):
        return Step(text[0].lower(), at, first=int(found[2] or 1))
    if (found := _COLUMNS.fullmatch(text)) and 0 < int(found[3]) <= int(found[4]):
        kind = "fixed" if found[1] else "semi"
        return Step(kind, at, found[1] or found[2], int(found[3]), int(found[4]))
    raise fault(
        path,
        at,
        f"{shown(text)} is not an instruction. Use a marker, l1, t9, w, !name!, [name]1:9 or "
        "(name)1:9. Counts start at 1, and the first column comes first.",
    )


class _Miss(Exception):
    """The output lacks what an instruction expects."""


class _Cursor:
    """A place in an output file: the index of a line, and how many of its characters are used."""

    def __init__(self, text: str, delimiters: str) -> None:
        self.lines, self.row, self.column = text.removesuffix("\n").split("\n"), -1, 0
        gaps = r"\s," + re.escape(delimiters)
        self.word, self.gap = re.compile(f"[^{gaps}]+"), re.compile(f"[{gaps}]+")

    def follow(self, step: Step) -> str:
        """Carry out one instruction. For an observation, return the text of its number."""
        if step.kind == "l":
            self.row, self.column = self.row + step.first, 0
            if self.row >= len(self.lines):
                self.row = len(self.lines) - 1
                raise _Miss("The file ends here, but more lines were expected")
        elif step.kind == "search":
            self._search(step.markers)
        elif step.kind == "marker":
            if not self._pass(step.markers[0]):
                raise _Miss(f"The rest of the line lacks the marker {shown(step.markers[0])}")
        elif step.kind == "t":
            self.column = step.first
        elif step.kind == "w":
            if not (gap := self.gap.search(self.lines[self.row], self.column)):
                raise _Miss("The line has too few entries")
            self.column = gap.end()
        else:
            start, self.column = self._span(step, self.lines[self.row])
            return self.lines[self.row][start : self.column]
        return ""

    def _pass(self, marker: str) -> bool:
        at = self.lines[self.row].find(marker, self.column)
        self.column = at + len(marker)
        return at >= 0

    def _search(self, markers: tuple[str, ...]) -> None:
        start = self.row + 1
        for row in range(start, len(self.lines)):
            if markers[0] in self.lines[row]:
                self.row, self.column = row, 0
                if all(map(self._pass, markers)):
                    return
        self.row = min(start, len(self.lines) - 1)
        raise _Miss(f"No line from here to the end of the file has the marker {some(markers)}")

    def _span(self, step: Step, line: str) -> tuple[int, int]:
        if step.kind == "fixed":
            return step.first - 1, step.last
        word = self.word.search(line, self.column if step.kind == "free" else step.first - 1)
        if word is None or (step.kind == "semi" and word.start() >= step.last):
            raise _Miss(f"The line has no entry for {shown(step.name)}")
        start, end = word.span()
        while step.kind == "semi" and start and self.word.match(line, start - 1, start):
            start -= 1
        for marker in step.markers:
            cut = line.find(marker, start + 1, end + len(marker) - 1)
            # A marker such as "-" may also be part of a whole number that stands before it.
            if cut >= 0 and (number(word[0]) is None or line.find(marker, end) < 0):
                end = cut
        return start, end


class Instructions:
    """Instruction files, read once, that read a model's output files.

    Args:
        folder: the model's folder, to which all paths are relative.
        pairs: each instruction file with its output file.
        names: the observations to return, as a vector. By default all are returned in a dict.
        delimiters: characters that separate entries, besides blanks, tabs and commas.

    Attributes:
        names: the observations that are read, spelled as in the instruction files.
        model_files: the output files.
    """

    def __init__(
        self, folder: Path, pairs: Pairs, names: Sequence[str] | None = None, delimiters: str = ""
    ) -> None:
        folder, self._delimiters = folder.resolve(), delimiters
        self.names: list[str] = []
        self.model_files: list[str] = []
        self._files: list[tuple[Path, list[Step]]] = []
        known: dict[str, int] = {}
        for instructions, output in as_pairs(pairs, "instructions"):
            path = locate(folder, instructions)
            self._files.append((path, parse_instructions(path)))
            self.model_files.append(model_file(folder, output))
            for step in filter(_is_kept, self._files[-1][1]):
                if known.setdefault(step.name.lower(), len(self.names)) != len(self.names):
                    message = f"The observation {shown(step.name)} is read twice. Rename one."
                    raise fault(path, step.line, message)
                self.names.append(step.name)
        if missing := [
            name for name in (() if names is None else names) if name.lower() not in known
        ]:
            files = some([path.name for path, _ in self._files])
            raise ValueError(
                f"No instruction in {files} reads the observation {some(missing)}. Check the "
                "spelling, or add an instruction."
            )
        self._order = None if names is None else np.array([known[n.lower()] for n in names], int)

    def read(self, folder: Path) -> np.ndarray | dict[str, float]:
        """The observations in the output files in `folder`."""
        values = []
        for name, (path, steps) in zip(self.model_files, self._files):
            output = locate(folder, name)
            cursor = _Cursor(decoded(read_bytes(output)), self._delimiters)
            try:
                for step in steps:
                    text = cursor.follow(step)
                    if _is_kept(step):
                        if (value := number(text)) is None:
                            what = f"{shown(text)} for {shown(step.name)}"
                            raise _Miss(f"The entry {what} is not a finite number")
                        values.append(value)
            except _Miss as miss:
                message = f"{miss}. The instruction is in {path.name}, line {step.line}."
                raise fault(output, cursor.row + 1, message) from None
        if self._order is None:
            return dict(zip(self.names, values))
        return np.array(values)[self._order]


def _is_kept(step: Step) -> bool:
    return bool(step.name) and step.name.lower() != DUMMY
