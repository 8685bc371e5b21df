"""What the pictures share."""

from typing import Any

from ..._extras import require


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A figure and its 2D array of axes, each of about `size` inches."""
    pyplot = require("matplotlib.pyplot", "plot")
    inches = (size[0] * columns, size[1] * rows)
    return pyplot.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **options
    )


def literal(name: object) -> str:
    """A user's name as text, which matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")
