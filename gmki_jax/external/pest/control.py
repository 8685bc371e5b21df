"""Control files of versions 1 and 2."""

import dataclasses
from pathlib import Path

from ..._arguments import FilePath
from ..folders import model_file
from .formats.sections import TUNING_SECTIONS, Sections
from .formats.tables import Table
from .formats.text import count, fault, number
from .observations import Observations, read_observations
from .options import Options, read_options
from .parameters import Parameters, read_parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Control:
    """What a control file states.

    Attributes:
        path: the file's absolute path. Its folder is the model's folder.
        parameters: the parameter data.
        observations: the observation data.
        commands: the model's command lines.
        templates: each template file with its input file, relative to the folder.
        instructions: each instruction file with its output file.
        options: the options that are to be honoured.
        ignored: the options, sections and columns that only tune PEST's own algorithms.
        has_prior_information: whether it has prior information, which is not read.
    """

    path: Path
    parameters: Parameters
    observations: Observations
    commands: tuple[str, ...]
    templates: tuple[tuple[str, str], ...]
    instructions: tuple[tuple[str, str], ...]
    options: Options
    ignored: tuple[str, ...]
    has_prior_information: bool


def read_control(path: FilePath) -> Control:
    """Read a control file and its external tables, but no template, instruction or matrix.

    Raises:
        ValueError: a file is missing, faulty or not supported. The message names file and line.
    """
    path = Path(path).absolute()
    path = path.parent.resolve() / path.name
    sections = Sections(path)
    counts = _control_data(sections)
    options, ignored = read_options(path, sections.settings)
    for at, cells in sections.rows("observation groups"):
        if any(number(cell) is None for cell in cells[1:]):
            message = "A covariance file for one group is not supported. Name it in obscov instead."
            raise fault(path, at, message)

    rows, ties = sections.rows("parameter data"), Table()
    ties.add(path, ("parnme", "partied"), [row for row in rows if len(row[1]) == 2], False)
    pairs = sections.rows("model input/output")
    if pairs and "model input" not in counts:
        message = (
            "Without '* control data', list the files in '* model input' and '* model output'."
        )
        raise fault(path, pairs[0][0], message)
    split = counts["model input"][1] if pairs else 0
    inline = {
        "parameter data": [row for row in rows if len(row[1]) != 2],
        "observation data": sections.rows("observation data"),
        "model input": pairs[:split] + sections.rows("model input"),
        "model output": pairs[split:] + sections.rows("model output"),
    }
    parameters, observations, inputs, outputs = (
        _table(sections, title, sections.table(title, rows), counts)
        for title, rows in inline.items()
    )
    ignored += [f"* {title}" for title in TUNING_SECTIONS if title in sections.lines]
    ignored += [name for name in ("lower_bound", "upper_bound") if name in observations.columns]
    return Control(
        path,
        read_parameters(parameters, ties),
        read_observations(observations),
        _commands(sections, parameters),
        _file_pairs(path.parent, inputs),
        _file_pairs(path.parent, outputs),
        options,
        tuple(dict.fromkeys(ignored)),
        any(sections.lines.get(f"prior information{end}") for end in ("", " external")),
    )


def _control_data(sections: Sections) -> dict[str, tuple[int, int]]:
    """The line and the value of version 1's count for each table. The mode becomes a setting."""
    if "control data" not in sections.lines:
        return {}
    rows, counts = sections.rows("control data"), {}
    if len(rows) < 3:
        at = rows[-1][0] if rows else sections.end
        raise fault(sections.path, at, "The section '* control data' needs at least three lines.")
    sections.settings.append((rows[0][0], "pestmode", "".join(rows[0][1][1:2])))
    titles = (("parameter data", "observation data"), ("model input", "model output"))
    for (at, cells), pair in zip(rows[1:], titles):
        for title, cell in zip(pair, [*cells, ""]):
            if (value := count(cell)) is None:
                message = f"The line must start with the sizes of the {pair[0]} and the {pair[1]}."
                raise fault(sections.path, at, message)
            counts[title] = at, value
    return counts


def _table(
    sections: Sections, title: str, table: Table, counts: dict[str, tuple[int, int]]
) -> Table:
    """The table, if it has the size that the control data state."""
    if not (size := len(table.places)):
        raise sections.missing(title)
    at, stated = counts.get(title, (0, size))
    if stated != size:
        message = f"This line counts {stated} entries of {title}, but there are {size}. Correct it."
        raise fault(sections.path, at, message)
    return table


def _commands(sections: Sections, parameters: Table) -> tuple[str, ...]:
    lines = [line for _, line in sections.lines.get("model command line", [])]
    if not lines:
        raise sections.missing("model command line")
    if len(lines) > 1:
        parameters.refuse(
            parameters.numbers("dercom", True, 1.0) > 1,
            parameters.cells("parnme"),
            "{} chooses a command through dercom, which is not supported. Every run makes all of "
            "the commands in order, so list only those and set dercom to 1.",
        )
    return tuple(lines)


def _file_pairs(folder: Path, table: Table) -> tuple[tuple[str, str], ...]:
    pairs = tuple(zip(table.cells("pest_file"), table.cells("model_file")))
    for row, pair in enumerate(pairs):
        if not all(pair):
            raise table.fault(row, "The row must name both PEST's file and the model's file.")
        try:
            model_file(folder, pair[1])
        except ValueError as error:
            raise table.fault(row, str(error)) from None
    return tuple((a.replace("\\", "/"), b.replace("\\", "/")) for a, b in pairs)
