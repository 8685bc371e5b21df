"""A result and its modes as text, and as a notebook's tables."""

import html as markup
import math
import textwrap
from typing import Protocol

from .._arguments import counted
from ..methods.interface import Approximation
from ..model.space import Space
from .posterior import Posterior

MOST_MODES, MOST_ROWS, FEW_ROWS, WIDTH = 4, 12, 3, 100
LEVELS = (0.05, 0.5, 0.95)
CAPTION = "median [90% interval]"
# Numbers outside this range of sizes are written with an exponent.
PLAIN = (1e-3, 1e6)
MOST_DIGITS = 15

Table = list[list[str]]


class Outcome(Protocol):
    """What a summary reads of a result."""

    @property
    def method(self) -> str: ...
    @property
    def log_evidence(self) -> float | None: ...
    @property
    def log_evidence_error(self) -> float | None: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def n_evaluations(self) -> int: ...
    @property
    def n_rounds(self) -> int: ...
    @property
    def n_failed(self) -> int: ...
    @property
    def n_hessians(self) -> int: ...


def _number(value: float, step: float) -> str:
    """With digits down to the second of `step`, and two at least unless it rounds to zero."""
    if not (math.isfinite(value) and math.isfinite(step) and step > 0) or value == 0:
        return f"{value:.3g}"
    decimals = 1 - math.floor(math.log10(step))
    size = max(abs(value), step)
    if PLAIN[0] <= size < PLAIN[1]:
        return f"{round(value, decimals) + 0.0:.{min(max(decimals, 0), MOST_DIGITS)}f}"
    return f"{value:.{min(max(decimals + math.floor(math.log10(abs(value))), 1), MOST_DIGITS)}e}"


def _estimate(low: float, middle: float, high: float) -> str:
    step = min(middle - low, high - middle)
    # An end near zero keeps its own digits, or a positive parameter would seem to reach zero.
    steps = [min(step, abs(x)) if low * high > 0 else step for x in (middle, low)]
    return (
        f"{_number(middle, steps[0])} [{_number(low, steps[1])}, "
        f"{_number(high, max(step, (high - middle) / 10))}]"
    )


def _mass(mass: float, error: float | None) -> str:
    return f"{mass:.2f} ± {max(error, 0.01):.2f}" if error else f"{mass:.3g}"


def _listed(space: Space) -> list[int]:
    """The entries that get a row. A large array gets few, so that it hides no later name.

    So does a lone grid, whose first cells say little of the rest.
    """
    places = [range(where.start, where.stop) for where in space.shown_slices]
    each = MOST_ROWS if len(places) == 1 and len(space.shapes[0]) < 2 else FEW_ROWS
    firsts = (own[: each if len(own) > MOST_ROWS else None] for own in places[:MOST_ROWS])
    return [i for own in firsts for i in own][:MOST_ROWS]


def table(
    modes: list[tuple[float, Posterior]], errors: list[float | None]
) -> tuple[Table, list[str]]:
    """A column for each mode, given with its mass and that one's error; and notes on what was left
    out."""
    shown, space = modes[:MOST_MODES], modes[0][1].space
    columns = [posterior.quantiles(LEVELS).T for _, posterior in shown]
    rows = [
        ["", *(f"mode {i + 1}" for i in range(len(shown)))],
        ["mass", *(_mass(mass, error) for (mass, _), error in zip(shown, errors))],
    ]
    rows += [
        [space.label(i), *(_estimate(*column[i].tolist()) for column in columns)]
        for i in _listed(space)
    ]
    notes = []
    if (hidden := len(columns[0]) - len(rows[2:])) > 0:
        notes.append(f"... and {counted(hidden, 'more parameter')}")
    if rest := modes[MOST_MODES:]:
        notes.append(
            f"... and {counted(len(rest), 'more mode')}, of mass "
            f"{sum(mass for mass, _ in rest):.3g}"
        )
    return rows, notes


def headline(result: Outcome, n_modes: int) -> str:
    line = (
        f"{result.method}: {counted(n_modes, 'mode')} from "
        f"{counted(result.n_evaluations, 'forward run')}"
    )
    if result.n_hessians:
        line += f", {result.n_hessians:,} gradients and {result.n_hessians:,} Hessians"
    line += f" in {counted(result.n_rounds, 'round')}"
    return line + (f" ({result.n_failed:,} failed)" if result.n_failed else "")


def _on_the_approximation(own: Approximation) -> list[str]:
    fit = f"{counted(len(own.runs), 'realisation')}"
    if len(own.runs):
        fit += f", with a median chi-squared of {own.chi_squared:.2f} for each datum"
    return [
        f"converged: {'yes' if own.has_converged else 'no'}; {fit}",
        "reliable: not checked, as each mode is a Gaussian approximation",
    ]


def verdict(result: Outcome, approximation: Approximation | None) -> list[str]:
    notes = []
    if result.log_evidence is not None:
        error = result.log_evidence_error
        notes.append(
            f"log evidence {result.log_evidence:.3f}"
            + ("" if error is None else f" ± {max(error, 1e-3):.3f}")
        )
    if result.reliable:
        notes.append("reliable: yes, the check passed")
    elif approximation is not None:
        notes += _on_the_approximation(approximation)
    else:
        notes.append(
            "reliable: no"
            if result.method == "Auto"
            else "reliable: not checked (Auto runs the check)"
        )
    return notes + [f"warning: {warning}" for warning in result.warnings]


def text(title: str | None, rows: Table, notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows
    ]
    wrapped = [textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join([*[title] * bool(title), f"{lines[0]}  ({CAPTION})", *lines[1:], *wrapped])  # type: ignore[list-item]


def html(title: str | None, rows: Table, notes: list[str]) -> str:
    def tagged(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{markup.escape(cell)}</{tag}>" for cell in cells)

    body = f"<tr>{tagged('th', [CAPTION, *rows[0][1:]])}</tr>" + "".join(
        f"<tr>{tagged('td', row)}</tr>" for row in rows[1:]
    )
    heading = tagged("b", [title] if title else [])
    return f"<div>{heading}<table>{body}</table>{tagged('p', notes)}</div>"
