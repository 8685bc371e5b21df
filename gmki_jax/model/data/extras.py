"""Outputs with no data: further keys of a model's dict, or what comes with a log likelihood."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._arguments import traced_array
from ..._arrays import is_traced
from .layout import LOG_LIKELIHOOD, Layout, Part, by_key, checked_key, read_part

# The key of extra outputs that come as no dict.
UNNAMED = "extras"


def with_value(output: Any) -> Any:
    """A log likelihood's (value, extras) as one dict, or as the value if the extras are empty."""
    if not isinstance(output, tuple) or len(output) < 2:
        return output
    value, extras = output[0], output[1] if len(output) == 2 else output[1:]
    if not (extras := dict(_arrays(extras, None))):
        return value
    if LOG_LIKELIHOOD in extras:
        raise ValueError(
            f"An extra output is called {LOG_LIKELIHOOD!r}, as the value is. Rename it."
        )
    return {LOG_LIKELIHOOD: value, **extras}


def _arrays(blob: Any, key: Any) -> Iterator[tuple[Any, Any]]:
    """A blob's numbers as arrays by key. Whatever is no number, such as text, is left out."""
    if fields := getattr(getattr(blob, "dtype", None), "names", None):
        blob = {field: blob[field] for field in fields}
    if isinstance(blob, Mapping):
        for own, part in blob.items():
            yield from _arrays(part, own if key is None else f"{key}.{own}")
    elif blob is None:
        return
    elif _is_array(blob):
        yield UNNAMED if key is None else key, blob
    elif isinstance(blob, tuple | list):
        for i, part in enumerate(blob):
            yield from _arrays(part, f"{UNNAMED if key is None else key}_{i}")
    else:
        warnings.warn(
            f"The log likelihood returns a {type(blob).__name__} beside its value. Only real "
            "numbers can be kept, so that blob is left out.",
            UserWarning,
            stacklevel=1,
        )


def _is_array(blob: Any) -> bool:
    if isinstance(blob, float):
        return True
    try:
        traced_array(blob, UNNAMED) if is_traced(blob) else read_part(None, blob, UNNAMED)
    except (TypeError, ValueError):
        return False
    return True


def with_values(outputs: Any, count: int) -> Any:
    """Likewise for so many runs: a sequence of their outputs, or one pair with an axis of runs."""
    if isinstance(outputs, tuple) and len(outputs) > 1 and _has_rows(outputs[0], count):
        if len(outputs) == 2 and not isinstance(outputs[1], list):
            return with_value(outputs)
        outputs = list(zip(*outputs, strict=True))
    return list(map(with_value, outputs)) if isinstance(outputs, list | tuple) else outputs


def _has_rows(values: Any, count: int) -> bool:
    return not isinstance(values, tuple | Mapping) and np.shape(values)[:1] == (count,)


def shown_by(layout: Layout, outputs: Any, name: str) -> list[Part]:
    """A part for each key that these runs' outputs have beside all that the layout requires."""
    keys = {LOG_LIKELIHOOD} if layout.is_single else {key for key, _ in layout.required.shapes}
    is_batch, known, parts = (
        not isinstance(outputs, list | tuple),
        keys | {*dict(layout.shapes)},
        [],
    )
    for output in map(by_key, [outputs] if is_batch else outputs):
        if not (isinstance(output, Mapping) and keys <= set(output)):
            continue
        for key in [key for key in output if key not in known and output[key] is not None]:
            part = read_part(checked_key(key, name), output[key], name)[0]
            axes = part.axes.taken(list(range(is_batch, len(part.axes.shape))))
            parts.append(dataclasses.replace(part, axes=axes))
            known.add(key)
    return parts
