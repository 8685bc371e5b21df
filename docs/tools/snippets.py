"""Finding the code in the manual's pages, running it, and comparing its output with theirs.

A `python` block is followed by a `text` block with what it prints, or by none if it prints nothing.
In a `console` block each command starts with "$ " and is followed by what it prints. The blocks of
a page run in order, and share their variables and their working folder.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from gmki_jax import cli

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]

PYTHON = re.compile(r"^```python\n(.*?)^```\n((?:\n```text\n(.*?)^```\n)?)", re.M | re.S)
CONSOLE = re.compile(r"^```console\n(.*?)^```\n", re.M | re.S)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)

# Counts of runs and rounds, and seconds, differ from one processor to the next.
COST = re.compile(r"[\d,.]+(?= (?:forward runs?|rounds?|s)\b)|(?<=\.)\d+(?=\.(?:par|obs)\.csv)")
NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)"
FIGURE = re.compile(rf"({NUMBER})(?: \[({NUMBER}), ({NUMBER})\]| ± ({NUMBER}))?")
# A plain number may differ by this share of itself, and an interval by this share of its width.
RELATIVE, OF_THE_WIDTH = 0.05, 0.15
# A number with a standard error may differ by so many of those, or by this much.
STANDARD_ERRORS, LEAST_SLACK = 4, 0.03


class Snippet(NamedTuple):
    code: str
    is_python: bool  # or else one command
    shown: str  # the output that the page shows
    place: slice  # of that output in the page, with its fences if it has its own


def snippets(text: str) -> list[Snippet]:
    found = [Snippet(m[1], True, m[3] or "", slice(*m.span(2))) for m in PYTHON.finditer(text)]
    for block in CONSOLE.finditer(text):
        commands = COMMAND.finditer(text, *block.span(1))
        found += [Snippet(m[1], False, m[2], slice(*m.span(2))) for m in commands]
    return sorted(found, key=lambda snippet: snippet.place.start)


def pictures(page: Path) -> list[Path]:
    """The pictures that a tutorial shows. Its own code must draw them."""
    links = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    return [page.parent / link for link in links if page.parent.name == "tutorials"]


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line)
    if program == "cd":
        os.chdir(*arguments)
    elif program == "gmki-jax":
        if status := cli.main(arguments):
            raise RuntimeError(f"`{line}` ended with status {status}.")
    else:
        print(subprocess.check_output([program, *arguments], text=True), end="")


def run(page: Path, folder: Path) -> Iterator[tuple[Snippet, str]]:
    """Each snippet with what it prints. As for a reader, JAX starts in float32, and the working
    `folder` has the examples."""
    (folder / "examples").symlink_to(ROOT / "examples")
    variables: dict[str, Any] = {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)
    with contextlib.chdir(folder):
        for snippet in snippets(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if snippet.is_python:
                    exec(compile(snippet.code, page.name, "exec"), variables)
                else:
                    _run_command(snippet.code)
            yield snippet, printed.getvalue()


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _rounding(number: str) -> float:
    """One and a half units of the last digit. A whole number may be a count, and gets none."""
    digits, _, exponent = number.partition("e")
    decimals = len(digits.partition(".")[2])
    return 1.5 * 10.0 ** (int(exponent or 0) - decimals) if decimals or exponent else 0.0


def _is_close(shown: tuple[str, ...], printed: tuple[str, ...]) -> bool:
    """Each is a number, the two ends of its interval, and its standard error; "" where absent."""
    middle, low, high, error = shown
    if list(map(bool, shown)) != list(map(bool, printed)):
        return False
    if error:
        slack = max(STANDARD_ERRORS * _value(error), LEAST_SLACK)
    elif low:
        slack = OF_THE_WIDTH * (_value(high) - _value(low))
    else:
        slack = RELATIVE * abs(_value(middle))
    pairs = [(a, b) for a, b in zip(shown[:3], printed[:3]) if a]
    return all(abs(_value(a) - _value(b)) <= slack + _rounding(a) for a, b in pairs)


def agrees(shown: str, printed: str) -> bool:
    """Whether the words are the same, and the numbers as close as those of another seed."""
    texts = [" ".join(COST.sub("N", text).split()) for text in (shown, printed)]
    words = [FIGURE.sub(" # ", text).split() for text in texts]
    return words[0] == words[1] and all(map(_is_close, *map(FIGURE.findall, texts)))
