"""Template files: a model's input files, with a named field wherever a parameter goes."""

import decimal
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...folders import locate, model_file
from .text import Pairs, as_pairs, delimiter, fault, positions, read_text, shown

# So many significant digits tell any two float64 values apart.
ALL_DIGITS = 17
# From here up, a number without an exponent has at least as many digits as one with it.
SMALLEST_PLAIN = 1e-4


def fitted(value: float, width: int, exponents: bool = True) -> str | None:
    """A finite `value` in at most `width` characters with as many digits as fit, or `None`.

    It always has a decimal point, without which Fortran's formats would move the digits.
    """
    text = repr(value)
    if not exponents and "e" in text:
        text = f"{decimal.Decimal(text):f}"
    if "." not in text:
        text = text.replace("e", ".0e") if "e" in text else text + ".0"
    if len(text) <= width:
        return text
    sign, size = "-" * (value < 0), abs(value)
    room = width - len(sign)
    if size >= SMALLEST_PLAIN or not size or not exponents:
        places = room - 1 - (len(str(int(size))) if size >= 1 else 0)
        for decimals in (places, places - 1):  # Rounding up may add a digit in front.
            text = f"{size:#.{decimals}f}".lstrip("0") if decimals >= 0 else ""
            if 1 < len(text) <= room and (float(text) or not size):
                return sign + text
    for n_digits in range(min(ALL_DIGITS, room - 3) if exponents else 0, 0, -1):
        mantissa, _, power = f"{size:.{n_digits - 1}e}".partition("e")
        digits = mantissa.replace(".", "")
        for point in (1, 0 if size < 1 else n_digits):  # Moving it may shorten the exponent.
            text = f"{digits[:point]}.{digits[point:]}e{int(power) + 1 - point}"
            if len(text) <= room and math.isfinite(float(text)):
                return sign + text
    return None


class Templates:
    """Template files, read once, that write a model's input files.

    Args:
        folder: the model's folder, to which all paths are relative.
        pairs: each template file with its input file.
        names: the name of each entry, if the parameters come as a vector.
        exponents: whether a number may be written with an exponent.

    Attributes:
        names: the parameters that have a field, in lower case.
        model_files: the input files.
    """

    def __init__(
        self, folder: Path, pairs: Pairs, names: Sequence[str] | None = None, exponents: bool = True
    ) -> None:
        folder, self._exponents = folder.resolve(), exponents
        self.model_files: list[str] = []
        self._paths: list[Path] = []
        self._forms: list[tuple[str, np.ndarray]] = []
        # For each parameter: its position, and the width, file and line of its narrowest field.
        fields: dict[str, tuple[int, int, int, int]] = {}
        for template, target in as_pairs(pairs, "templates"):
            self._paths.append(locate(folder, template))
            self.model_files.append(model_file(folder, target))
            self._forms.append(self._compile(fields))
        positions(self.model_files, "The list of the model's input files")
        self.names = list(fields)
        self._fields = np.array(list(fields.values()), np.int32).reshape(-1, 4)[:, 1:]
        self._order = None if names is None else self._find(names, "the parameter names")
        self._size = 0 if names is None else len(names)

    def _compile(self, fields: dict[str, tuple[int, int, int, int]]) -> tuple[str, np.ndarray]:
        """The latest template as a format string, with the parameter of each of its fields."""
        path, file = self._paths[-1], len(self._paths) - 1
        lines = read_text(path, keep_bytes=True).split("\n")
        start, mark = delimiter(path, lines, ("ptf", "jtf"))
        form, used = [], []
        for at, line in enumerate(lines[start:], start + 1):
            parts = line.split(mark)
            if len(parts) % 2 == 0:
                raise fault(path, at, f"A field is not closed. Each needs a {mark} at both ends.")
            parts[::2] = [part.replace("%", "%%") for part in parts[::2]]
            for i in range(1, len(parts), 2):
                name, width = parts[i].strip().lower(), len(parts[i]) + 2
                if len(name.split()) != 1:
                    raise fault(path, at, f"A field must hold one name, not {shown(parts[i])}.")
                known = fields.setdefault(name, (len(fields), width, file, at))
                if width < known[1]:
                    fields[name] = known[0], width, file, at
                parts[i] = f"%{width}s"
                used.append(known[0])
            form.append("".join(parts))
        return "\n".join(form), np.array(used, np.int32)

    def _fault(self, parameter: int, message: str) -> ValueError:
        _, file, line = self._fields[parameter]
        name = shown(self.names[parameter])
        return fault(self._paths[file], line, f"The parameter {name} {message}")

    def _find(self, given: Sequence[str], what: str) -> np.ndarray:
        known = positions(given, "The list of parameters")
        order = np.array([known.get(name, -1) for name in self.names], np.int32)
        if (order < 0).any():
            raise self._fault(order.argmin().item(), f"is not among {what}. Check its spelling.")
        return order

    def _values(self, parameters: Any) -> np.ndarray:
        if isinstance(parameters, Mapping):
            given = list(parameters.values())
            chosen = [given[at] for at in self._find(list(parameters), "the parameters given")]
            for at, value in enumerate(chosen):
                if not isinstance(value, float) and np.ndim(value):
                    raise self._fault(at, "is an array, but a field takes one number.")
            return np.array(chosen, float)
        if self._order is None:
            raise ValueError("The templates got a vector. Give parameter_names, or a dict prior.")
        values = np.asarray(parameters, float).ravel()
        if len(values) != self._size:
            raise ValueError(f"There are {self._size} parameter names, but {len(values)} values.")
        return values[self._order]

    def write(self, parameters: Any, folder: Path) -> None:
        """Write the input files into `folder`, from a vector or from a dict by name."""
        values, widths = self._values(parameters), self._fields[:, 0].tolist()
        if not (finite := np.isfinite(values)).all():
            at = int(finite.argmin())
            raise self._fault(at, f"is {values[at]}, which cannot be given to the model.")
        numbers = values.tolist()
        # Most numbers fit as Python prints them, and a call for each would double the time.
        texts = [
            text if len(text) <= width and "e" not in text else fitted(x, width, self._exponents)
            for x, text, width in zip(numbers, map(repr, numbers), widths)
        ]
        if None in texts:
            at = texts.index(None)
            raise self._fault(
                at, f"is {values[at]:g}, which does not fit in {widths[at]} characters. Widen it."
            )
        folder = folder.resolve()
        for name, (form, used) in zip(self.model_files, self._forms):
            path = folder / model_file(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            text = form % tuple(map(texts.__getitem__, used.tolist()))
            path.write_text(text, "utf-8", "surrogateescape")
