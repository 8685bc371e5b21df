"""A result as text and as a notebook table."""

import html as markup
import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .result import Result

MOST_MODES, MOST_PARAMETERS = 4, 12


def _estimate(mean: float, std: float) -> str:
    """mean ± std, with as many digits of the mean as the deviation makes meaningful."""
    ratio = abs(mean) / std if std > 0 else math.inf
    if ratio < 0.1:
        return f"{round(mean, 1 - math.floor(math.log10(std))) + 0.0 if math.isfinite(std) else mean:.2g} ± {std:.2g}"
    digits = min(15, 3 + int(math.log10(ratio))) if math.isfinite(ratio) else 6
    return f"{mean:.{digits}g} ± {std:.2g}"


def _table(result: "Result") -> list[list[str]]:
    modes, space = result.modes[:MOST_MODES], result._space
    columns = [(space.flat(mode.mean), space.flat(mode.std)) for mode in modes]
    rows = [
        ["", *(f"mode {i + 1}" for i in range(len(modes)))],
        ["mass", *(f"{mode.mass:.3g}" for mode in modes)],
    ]
    for i, label in enumerate(space.labels[:MOST_PARAMETERS]):
        rows.append([label, *(_estimate(float(mean[i]), float(std[i])) for mean, std in columns)])
    return rows


def _headline(result: "Result") -> str:
    count = len(result.modes)
    line = f"{result.method}: {count} mode{'s' * (count != 1)} from {result.n_evaluations:,} forward runs"
    if result.n_hessians:
        line += f", {result.n_gradients:,} gradients and {result.n_hessians:,} Hessians"
    return line + (f" ({result.n_failed:,} failed)" if result.n_failed else "")


def _notes(result: "Result") -> list[str]:
    notes = []
    if (hidden := result._space.dim - MOST_PARAMETERS) > 0:
        notes.append(f"... and {hidden} more parameters")
    if rest := result.modes[MOST_MODES:]:
        notes.append(f"... and {len(rest)} more modes, of mass {sum(mode.mass for mode in rest):.3g}")
    if result.log_evidence is not None and result.pareto_k is not None:
        notes.append(f"log evidence {result.log_evidence:.3f}, Pareto k {result.pareto_k:.2f}")
    if result.reliable:
        notes.append("reliable: yes, the check passed")
    else:
        notes.append("reliable: no" if result.method == "Auto" else "reliable: not checked (Auto runs the check)")
    return notes + [f"warning: {warning}" for warning in result.warnings]


def text(result: "Result") -> str:
    rows = _table(result)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in _notes(result)]
    return "\n".join([_headline(result), *lines, *notes])


def html(result: "Result") -> str:
    def tagged(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{markup.escape(cell)}</{tag}>" for cell in cells)

    head, *body = _table(result)
    rows = f"<tr>{tagged('th', head)}</tr>" + "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
    return f"<div>{tagged('b', [_headline(result)])}<table>{rows}</table>{tagged('p', _notes(result))}</div>"
