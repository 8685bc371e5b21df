"""How an array, or a dict of them, lies in one flat row: observations, or a model's outputs."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array
from ..._numbers import Numbers, first_unit, named_columns
from ..._units import instance_of, unit_name
from .labels import Axes, Labelled, matched, read_columns, read_labelled

Key = str | int | None
ENTRIES_NAMED = 3
# The key of a log likelihood that comes with extra outputs.
LOG_LIKELIHOOD = "log_likelihood"


@dataclasses.dataclass(frozen=True)
class Part:
    """One array. Its `key` is `None` if it is the only one, and not in a dict."""

    key: Key
    axes: Axes
    unit: Any = None
    unit_text: str | None = None  # xarray's attrs["units"], which nothing can convert

    @property
    def size(self) -> int:
        return math.prod(self.axes.shape)

    @property
    def column_labels(self) -> np.ndarray | None:
        """The keys of a dict that stands for this array: the labels of its last axis."""
        if len(self.axes.shape) - 1 in self.axes.numbered:
            return np.arange(self.axes.shape[-1])
        return self.axes.labels[-1] if self.axes.shape else None

    def title(self, name: str) -> str:
        return name if self.key is None else f"{name}[{self.key!r}]"

    def read(self, value: Any, name: str, spread: bool = False) -> Labelled:
        """`value` in this part's unit, with its own axes."""
        text = _unit_text(value)
        if text and self.unit_text and text != self.unit_text:
            raise ValueError(
                f"{name} has the units {text!r} in its attrs, but observations has "
                f"{self.unit_text!r}. Convert it, and set its attrs to the same."
            )
        if isinstance(value, Mapping) and self.column_labels is not None:
            return read_columns(value, self.axes, name, self.unit, spread)
        if isinstance(value, dict) and self.key is None:
            raise TypeError(_on_keys_for_an_array(value, name))
        return read_labelled(value, name, self.unit, spread)

    def fits(self, shape: tuple[int, ...]) -> bool:
        """One number may come as a scalar or as a vector."""
        return shape == self.axes.shape or {shape, self.axes.shape} == {(), (1,)}


def _unit_text(value: Any) -> str | None:
    return value.attrs.get("units") if instance_of(value, "xarray", "DataArray") else None


def entries(value: Any) -> dict[Key, Any]:
    """The arrays in `value` by key: those of a dict, or of a tuple whose shapes differ."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and len({np.shape(item) for item in value}) > 1:
        return dict(enumerate(value))
    return {None: value}


def by_key(value: Any) -> Any:
    """A table or a pandas series as a dict. Anything else stays as it is."""
    if instance_of(value, "pandas", "Series"):
        return dict(value.items())
    return named_columns(value) or value


def read_part(key: Key, value: Any, name: str) -> tuple[Part, Numbers]:
    unit = first_unit(value)
    found = read_labelled(value, name if key is None else f"{name}[{key!r}]", unit)
    return Part(key, found.axes, unit, _unit_text(value)), found.numbers


@dataclasses.dataclass(frozen=True)
class Layout:
    parts: tuple[Part, ...]
    source: str = "observations"  # what set the shapes, for messages
    n_extra: int = 0  # the last so many parts have no data, and a run may leave them out

    @property
    def required(self) -> "Layout":
        """Without the extra parts."""
        return Layout(self.parts[: len(self.parts) - self.n_extra], self.source)

    @property
    def is_extra(self) -> np.ndarray:
        """(size,)."""
        return np.arange(self.size) >= self.required.size

    def extended(self, parts: Iterable[Part]) -> "Layout":
        """With those of the parts that it lacks as extra ones. A lone part is a log likelihood."""
        own = (Part(LOG_LIKELIHOOD, self.parts[0].axes),) if self.is_single else self.parts
        new = [part for part in parts if part.key not in [known.key for known in own]]
        return Layout((*own, *new), self.source, self.n_extra + len(new)) if new else self

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([part.size for part in self.parts]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends)]

    @property
    def shapes(self) -> tuple[tuple[Key, tuple[int, ...]], ...]:
        return tuple((part.key, part.axes.shape) for part in self.parts)

    @property
    def is_single(self) -> bool:
        return self.parts[0].key is None

    def split(self, rows: Array) -> Any:
        """Rows (..., size) as the user holds them: an array (..., *shape), or a dict of such."""
        arrays = {
            part.key: rows[..., where].reshape(rows.shape[:-1] + part.axes.shape)
            for part, where in zip(self.parts, self.slices)
        }
        if self.is_single:
            return arrays[None]
        return tuple(arrays.values()) if self.source != "observations" and 0 in arrays else arrays

    def named_entries(self, marked: np.ndarray) -> str:
        """Some of the entries that are `marked` (size,), by their labels."""
        names = [
            (f"{part.key!r}, " if part.key is not None else "")
            + part.axes.place(np.unravel_index(i, part.axes.shape))
            for part, where in zip(self.parts, self.slices)
            for i in np.flatnonzero(marked[where])[:ENTRIES_NAMED]
        ][:ENTRIES_NAMED]
        more = marked.sum() - len(names)
        return "; ".join(names) + (f" and {more} more" if more else "")

    def by_part(self, value: Any, name: str) -> list[Any]:
        """The piece of `value` for each part, or `None` for an extra one that it lacks."""
        if self.is_single:
            return [value]
        keys, required = ([part.key for part in x.parts] for x in (self, self.required))
        if self.n_extra and required == [LOG_LIKELIHOOD] and not isinstance(value, Mapping):
            value = {LOG_LIKELIHOOD: value}
        elif isinstance(value, tuple) and keys[0] == 0:
            value = dict(enumerate(value))
        value = by_key(value)
        if not isinstance(value, Mapping):
            raise TypeError(f"{name} must be a dict with the keys {keys}, not {value!r:.80}.")
        if not set(required) <= set(value) <= set(keys):
            raise ValueError(f"{name} has the keys {list(value)}, but {self.source} has {keys}.")
        return [value.get(key) for key in keys]

    def check_shape(self, part: Part, shape: tuple[int, ...], name: str) -> None:
        if not part.fits(shape):
            raise ValueError(
                f"{name} has shape {shape}, but {part.title(self.source)} has shape "
                f"{part.axes.shape}. Reshape one of them: shapes are never broadcast."
            )

    def traced_row(self, output: Any, name: str) -> jax.Array:
        """What a JAX function returned, as a row (size,)."""
        pieces = []
        for part, piece in zip(self.parts, self.by_part(output, name)):
            if isinstance(piece, Mapping):
                piece = _traced_columns(piece, part, name)
            pieces.append(jnp.asarray(piece))
            self.check_shape(part, pieces[-1].shape, part.title(name))
        return jnp.concatenate([piece.ravel() for piece in pieces])

    def row(self, output: Any, name: str) -> np.ndarray:
        """One run's output as a row (size,), with NaN for what it masked."""
        if output is None:
            return np.full(self.size, np.nan)
        pieces = []
        for part, piece in zip(self.parts, self.by_part(output, name)):
            title = part.title(name)
            if piece is None and part.key not in dict(self.required.shapes):
                piece = np.full(part.axes.shape, np.nan)
            values = matched(part.read(piece, title), part.axes, title).filled()
            self.check_shape(part, values.shape, title)
            pieces.append(values.ravel())
        return np.concatenate(pieces)

    def rows(self, outputs: Any, count: int, name: str) -> np.ndarray:
        """The outputs of `count` runs as rows, from a list or from arrays with an axis of runs."""
        if isinstance(outputs, list) or (isinstance(outputs, tuple) and self.parts[0].key != 0):
            if len(outputs) != count:
                raise ValueError(f"{name} must have {count} rows, one a run, not {len(outputs)}.")
            rows = [
                self.row(None if is_failure(output) else output, f"{name}, for one run,")
                for output in outputs
            ]
            return np.stack(rows)
        pieces = []
        for part, piece in zip(self.parts, self.by_part(outputs, name)):
            title = part.title(name)
            if piece is None and part.key not in dict(self.required.shapes):
                piece = np.full((count, *part.axes.shape), np.nan)
            given = _runs_first(part.read(piece, title), part.axes, count)
            values = matched(given, part.axes.under(count), title).filled()
            if values.shape[:1] != (count,):
                raise ValueError(
                    f"{title} must have shape {(count, *part.axes.shape)}, a row for each run, "
                    f"not {values.shape}."
                )
            self.check_shape(part, values.shape[1:], f"{title}, for one run,")
            pieces.append(values.reshape(count, -1))
        return np.concatenate(pieces, axis=1)

    def like(self, output: Any, name: str, batched: bool = False) -> "Layout":
        """The layout of outputs that may have any shape: this one, if `output` has its shapes."""
        mine, parts = {part.key: part for part in self.parts}, []
        found = entries(output)
        if self.is_single and isinstance(output, Mapping):
            labels = self.parts[0].column_labels
            if labels is not None and set(labels.tolist()) == set(output):
                return self
        for key, piece in found.items():
            known = mine.get(key, Part(key, Axes.plain(())))
            axes = known.read(piece, known.title(name)).axes
            if batched:
                axes = axes.taken(list(range(1, len(axes.shape))))
            is_labelled = any(axes.names) or any(x is not None for x in axes.labels)
            turned = is_labelled and sorted(axes.shape) == sorted(known.axes.shape)
            same = key in mine and (known.fits(axes.shape) or turned)
            parts.append(known if same else dataclasses.replace(known, axes=axes))
        return self.with_parts(parts)

    def with_parts(self, parts: list[Part]) -> "Layout":
        """This layout if the parts are its own in any order, else one of a model's first output."""
        if {(part.key, part.axes.shape) for part in parts} == set(self.shapes):
            return self
        return Layout(tuple(parts), "the first output")

    def describe(self) -> dict[str, Any]:
        """Plain data, from which `rebuild` makes it again. Units are kept as text."""
        parts = [
            {
                "key": part.key,
                "shape": list(part.axes.shape),
                "names": list(part.axes.names),
                "labels": list(part.axes.labels),
                "names_bind": part.axes.names_bind,
                "unit": part.unit_text if part.unit is None else unit_name(part.unit),
            }
            for part in self.parts
        ]
        return {"parts": parts, "source": self.source, "n_extra": self.n_extra}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Layout":
        def part(saved: dict[str, Any]) -> Part:
            shape, names, labels = (tuple(saved[name]) for name in ("shape", "names", "labels"))
            return Part(
                saved["key"], Axes(shape, names, labels, saved["names_bind"]), None, saved["unit"]
            )

        # Before format 5 no part was extra.
        parts, n_extra = tuple(map(part, description["parts"])), description.get("n_extra", 0)
        return cls(parts, description["source"], n_extra)

    @classmethod
    def plain(cls, shape: tuple[int, ...], source: str = "observations") -> "Layout":
        return cls((Part(None, Axes.plain(shape)),), source)


def is_failure(output: Any) -> bool:
    """Whether a run's whole output is `None` or one NaN."""
    return output is None or (isinstance(output, float) and math.isnan(output))


def _runs_first(given: Labelled, target: Axes, count: int) -> Labelled:
    """With the axis of runs in front, and in order if its labels are the runs' numbers."""
    axes = given.axes
    if not axes.shape:
        return given
    strangers = [i for i, name in enumerate(axes.names) if name not in target.names]
    first = strangers[0] if axes.names_bind and len(strangers) == 1 else 0
    order = [first, *(i for i in range(len(axes.shape)) if i != first)]
    labels = axes.labels[first]
    numbered = labels is not None and labels.dtype.kind in "iu"
    if labels is not None and numbered and np.array_equal(np.sort(labels), np.arange(count)):
        numbers = given.rearranged(order, [np.argsort(labels)])
    else:
        numbers = given.rearranged(order, [])
    return Labelled(numbers, axes.taken(order[1:]).under(axes.shape[first]))


def _traced_columns(columns: Mapping[Any, Any], part: Part, name: str) -> jax.Array:
    """A dict by label, which is how a JAX function can name the columns of a table."""
    labels = part.column_labels
    if labels is None:
        raise ValueError(_on_keys_for_an_array(columns, name))
    if not set(labels.tolist()) <= set(columns):
        raise ValueError(
            f"{name} has the keys {list(columns)}, but observations has the labels "
            f"{labels.tolist()}."
        )
    return jnp.stack([jnp.asarray(columns[label]) for label in labels.tolist()], axis=-1)


def _on_keys_for_an_array(value: Mapping[Any, Any], name: str) -> str:
    return (
        f"{name} has the keys {list(value)}, but observations has no such labels. Make both "
        "arrays, or give the observations as a dict with those keys."
    )


def checked_key(key: Any, name: str) -> str | int:
    if not isinstance(key, str | int):
        raise TypeError(f"{name} needs strings or integers for keys, not {key!r}.")
    return key
