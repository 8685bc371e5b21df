"""The sections of a control file, and their tables, whether inline or in external files."""

import re
from pathlib import Path
from typing import NamedTuple

from ...folders import locate
from ..observations import REFUSED_COLUMNS
from ..options import Setting, plus_plus_settings
from .tables import Row, Table, has_decimal_commas
from .text import Line, content_lines, fault, read_text, shown, words


class Layout(NamedTuple):
    """The columns of a table. Tuples of names are written as one string, with blanks between."""

    inline: str  # in their order in a control file
    n_needed: int  # how many of those a line must have
    required: str  # in an external file
    optional: str = ""  # likewise. "alias=name" gives a column another name.


_FILES = Layout("pest_file model_file", 2, "pest_file model_file")
LAYOUTS = {
    "parameter data": Layout(
        "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom",
        9,
        "parnme partrans parval1 parlbnd parubnd pargp",
        "scale offset dercom partied standard_deviation name=parnme transform=partrans "
        "value=parval1 lower_bound=parlbnd upper_bound=parubnd group=pargp",
    ),
    "observation data": Layout(
        "obsnme obsval weight obgnme",
        4,
        "obsnme obsval weight obgnme",
        "standard_deviation lower_bound upper_bound name=obsnme value=obsval group=obgnme "
        + " ".join(REFUSED_COLUMNS),
    ),
    "model input": _FILES,
    "model output": _FILES,
    "model input/output": _FILES,
}
# These only tune PEST's own algorithms.
TUNING_SECTIONS = (
    *("singular value decomposition", "lsqr", "svd assist", "automatic user intervention"),
    *("sensitivity reuse", "derivatives command line", "predictive analysis", "pareto"),
    *("regularization", "regularisation"),
)
KNOWN_SECTIONS = (
    *LAYOUTS,
    *TUNING_SECTIONS,
    *("control data", "control data keyword", "parameter groups", "observation groups"),
    *("model command line", "prior information"),
)


class Sections:
    """A control file, cut into its sections.

    Attributes:
        lines: the lines of each section, by its title in lower case.
        settings: the options, from "++" lines and from the section "control data keyword".
    """

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_text(path)
        self.commas = has_decimal_commas(text, None)
        self.lines: dict[str, list[Line]] = {}
        self.settings: list[Setting] = []
        (at, first), *rest = content_lines(text) or [(1, "")]
        if not re.match(r"pcf\b", first, re.IGNORECASE):
            raise fault(path, at, f"A control file must start with pcf, not {shown(first)}.")
        self.end, title = rest[-1][0] if rest else at, None
        for at, line in rest:
            if line.startswith("++"):
                self.settings += plus_plus_settings(path, at, line)
            elif line.startswith("*"):
                title = " ".join(line[1:].lower().split())
                title = re.sub("input ?/? ?output", "input/output", title)
                if title.removesuffix(" external") not in KNOWN_SECTIONS:
                    message = f"The section {shown(line)} is unknown. Correct or remove it."
                    raise fault(path, at, message)
                self.lines.setdefault(title, [])
            elif title is None:
                raise fault(path, at, "This line must follow a heading, like '* control data'.")
            elif title == "control data keyword":
                name, *value = line.split(None, 1)
                self.settings.append((at, name.lower(), "".join(value)))
            else:
                self.lines[title].append((at, line))

    def missing(self, title: str) -> ValueError:
        message = f"The file ends without any entry in the section '* {title}'. Add it."
        return fault(self.path, self.end, message)

    def rows(self, title: str) -> list[Row]:
        return [(at, words(line)) for at, line in self.lines.get(title, [])]

    def table(self, title: str, rows: list[Row] | None = None) -> Table:
        """The section's own lines, or else `rows`, followed by the rows of its external files."""
        layout, table = LAYOUTS[title], Table()
        header, rows = layout.inline.split(), self.rows(title) if rows is None else rows
        for at, cells in rows:
            if len(cells) < layout.n_needed or (layout is _FILES and len(cells) > len(header)):
                raise fault(
                    self.path,
                    at,
                    f"The line has {len(cells)} entries, but must have these {layout.n_needed}: "
                    f"{' '.join(header[: layout.n_needed])}. Put quotes around a file name that "
                    "has blanks.",
                )
            cells += [""] * (len(header) - len(cells))
        table.add(self.path, header, rows, self.commas)
        columns = f"{layout.required} {layout.optional}".split()
        names = {column.split("=")[0]: column.split("=")[-1] for column in columns}
        for at, (name, *rest) in self.rows(f"{title} external"):
            options = self._file_options(at, rest)
            path = locate(self.path.parent, name)
            try:
                text = read_text(path)
            except ValueError as error:
                raise fault(self.path, at, str(error)) from None
            table.add_file(path, text, names, layout.required.split(), *options)
        return table

    def _file_options(self, at: int, given: list[str]) -> tuple[str | None, str | None]:
        """The separator and the mark of a missing value, from "sep w" or "sep=w" and the like."""
        parts = [part for word in given for part in word.lower().split("=", 1) if part]
        options = dict(zip(parts[::2], parts[1::2]))
        separator = options.get("sep", ",").replace("\\t", "\t")
        is_valid = len(separator) == 1 and separator != '"'
        if len(parts) % 2 or set(options) - {"sep", "missing_values"} or not is_valid:
            raise fault(
                self.path,
                at,
                "Only sep with one character, and missing_values with a word, may follow the "
                "file's name. Put quotes around a name that has blanks.",
            )
        # A spreadsheet may have saved a comma-separated file with another separator.
        return None if separator == "," else separator, options.get("missing_values")
