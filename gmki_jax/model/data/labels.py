"""Arrays with names on their axes and labels along them, and how one is matched to another."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._numbers import Numbers, by_position, named_columns, read_numbers
from ..._units import instance_of

# Two numeric labels are the same if they differ by less than this share of the labels' spacing,
# so that times computed in two ways, or stored in float32, still meet.
LABEL_TOLERANCE = 1e-3
LABELS_SHOWN = 6


@dataclasses.dataclass(frozen=True)
class Axes:
    """For each axis: its length, its name or `None`, and its labels or `None`."""

    shape: tuple[int, ...]
    names: tuple[str | None, ...]
    labels: tuple[np.ndarray | None, ...]
    # xarray's names say what an axis is. Those of pandas are captions, and may differ freely.
    names_bind: bool = False
    # The axes with pandas' default index, 0 to n − 1, which may or may not be meant as labels.
    numbered: frozenset[int] = frozenset()
    owner: str = "observations"  # what has these axes, for messages

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Axes":
        return cls(tuple(shape), (None,) * len(shape), (None,) * len(shape))

    @classmethod
    def of(cls, value: Any) -> "Axes | None":
        """Those of a table or an xarray object."""
        if instance_of(value, "pandas", "Series", "DataFrame"):
            names = tuple(None if index.name is None else str(index.name) for index in value.axes)
            labels = tuple(map(_labels, value.axes))
            numbered = frozenset(i for i, own in enumerate(labels) if own is None)
            return cls(value.shape, names, labels, numbered=numbered)
        if (columns := named_columns(value)) is not None:
            return cls(tuple(value.shape), (None, None), (None, np.array(list(columns), str)))
        if instance_of(value, "xarray", "DataArray"):
            names = tuple(None if d == f"dim_{i}" else str(d) for i, d in enumerate(value.dims))
            indexes = [value.indexes.get(dim) for dim in value.dims]
            labels = tuple(None if index is None else _labels(index) for index in indexes)
            return cls(value.shape, names, labels, names_bind=True)
        return None

    def taken(self, order: list[int]) -> "Axes":
        shape, names, labels = (
            [x[i] for i in order] for x in (self.shape, self.names, self.labels)
        )
        numbered = frozenset(new for new, old in enumerate(order) if old in self.numbered)
        return Axes(tuple(shape), tuple(names), tuple(labels), self.names_bind, numbered)  # type: ignore[arg-type]

    def under(self, count: int, labels: np.ndarray | None = None) -> "Axes":
        """With one more axis in front."""
        shape, names = (count, *self.shape), (None, *self.names)
        numbered = frozenset(axis + 1 for axis in self.numbered)
        return Axes(shape, names, (labels, *self.labels), self.names_bind, numbered)

    def place(self, index: tuple[int, ...]) -> str:
        """An entry, as its owner would look for it."""
        if len(index) != len(self.shape) or not any(x is not None for x in self.labels):
            return by_position(index)
        kinds = ("row", "column") if len(index) <= 2 else ("position",) * len(index)
        return ", ".join(
            f"{name or kind} {i if labels is None else _listed(labels[i : i + 1])}"
            for i, name, kind, labels in zip(index, self.names, kinds, self.labels)
        )


@dataclasses.dataclass(frozen=True)
class Labelled:
    numbers: Numbers
    axes: Axes

    def rearranged(self, order: list[int], picks: list[np.ndarray | None]) -> Numbers:
        """The numbers with their axes in `order`, and then the entries `picks` along each."""

        def move(array: np.ndarray) -> np.ndarray:
            array = array.transpose(order)
            for axis, pick in enumerate(picks):
                array = array if pick is None else array.take(pick, axis)
            return array

        values, mask = self.numbers
        return Numbers(move(values), None if mask is None else move(mask))


def _labels(index: Any) -> np.ndarray | None:
    """A pandas index as numbers, times or text. The default index says nothing, so it is `None`."""
    is_range = instance_of(index, "pandas", "RangeIndex")
    if is_range and index.name is None and (index.start, index.step) == (0, 1):
        return None
    if index.nlevels > 1:
        if None not in index.names:
            index = index.reorder_levels(sorted(index.names, key=str))
        return np.array([joined_label(entry) for entry in index])
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    labels = np.array(index.tolist()) if str(index.dtype) == "category" else index.to_numpy()
    if labels.dtype == object and all(isinstance(x, int | float) for x in labels):
        labels = np.array(labels.tolist())
    return labels.copy() if labels.dtype.kind in "fiumM" else labels.astype(str)


def joined_label(parts: Any) -> str:
    return ", ".join(f"{x:.12g}" if isinstance(x, float) else str(x) for x in parts)


def read_labelled(value: Any, name: str, unit: Any = None, spread: bool = False) -> Labelled:
    """Numbers with their axes. In a list of labelled rows, each row is matched to the first."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, list | tuple) and value and (first := Axes.of(value[0])) is not None:
        rows = [matched(read_labelled(row, name, unit, spread), first, name) for row in value]
        masked = [
            np.ma.array(r.values, mask=r.mask) if r.mask is not None else r.values for r in rows
        ]
        return Labelled(read_numbers(masked, name), first.under(len(rows)))
    axes = Axes.of(value)
    numbers = read_numbers(value, name, unit, spread, by_position if axes is None else axes.place)
    return Labelled(numbers, axes or Axes.plain(numbers.values.shape))


def read_columns(
    columns: Mapping[Any, Any], like: Axes, name: str, unit: Any, spread: bool
) -> Labelled:
    """A dict from labels to entries, as an array whose last axis has those labels."""
    rows = read_labelled(list(columns.values()), name, unit, spread)
    keys: Any = np.array(list(columns))
    if like.labels[-1] is None:
        # A dict's keys are meant as labels, so the default index counts as labels too.
        pick = positions(keys, np.arange(like.shape[-1]), name)
        rows, keys = (
            Labelled(rows.rearranged([*range(len(rows.axes.shape))], [pick]), rows.axes),
            None,
        )
    axes = dataclasses.replace(rows.axes, labels=(keys, *rows.axes.labels[1:]))
    if like.names_bind:
        axes = dataclasses.replace(axes, names=(like.names[-1], *axes.names[1:]))
    order = [*range(1, len(axes.shape)), 0]
    return Labelled(rows.rearranged(order, []), axes.taken(order))


def matched(given: Labelled, target: Axes, name: str, broadcasts: bool = False) -> Numbers:
    """`given` in the order of `target`. The caller checks the shape.

    If it `broadcasts`, axes that it lacks are added with length one, where its names or labels
    say which they are.
    """
    axes = given.axes
    if not (any(axes.names) or axes.numbered) and all(labels is None for labels in axes.labels):
        return given.numbers
    if len(axes.shape) > len(target.shape) or (
        len(axes.shape) < len(target.shape) and not broadcasts
    ):
        return given.numbers
    places = _places(axes, target, name)
    if places is None:
        return given.numbers
    order = sorted(range(len(places)), key=places.__getitem__)
    for axis, place in enumerate(places):
        warn_if_renumbered(axes, axis, target, place, name)
    picks = [
        None
        if broadcasts and axes.shape[i] == 1 < target.shape[places[i]]
        else positions(axes.labels[i], target.labels[places[i]], name, target.owner)
        for i in order
    ]
    values, mask = given.rearranged(order, picks)
    missing = tuple(axis for axis in range(len(target.shape)) if axis not in places)
    return Numbers(
        np.expand_dims(values, missing), None if mask is None else np.expand_dims(mask, missing)
    )


def warn_if_renumbered(given: Axes, axis: int, target: Axes, place: int, name: str) -> None:
    """Where one side has the default index, and the other such numbers in other places.

    Those may be stations, or only what sorting or filtering a table has left of its row numbers.
    """
    if axis in given.numbered:
        labels, sides = target.labels[place], (target.owner, name)
    elif place in target.numbered:
        labels, sides = given.labels[axis], (name, target.owner)
    else:
        return
    if labels is None:
        return
    found = _lookup(labels, np.arange(len(labels)))
    if ((found >= 0) & (found != np.arange(len(labels)))).any():
        warnings.warn(
            f"{sides[0]} has the labels {_listed(labels)}, and {sides[1]} the default index 0, 1, "
            "..., so they are matched by position. To match them by label, give that index a name, "
            "as .rename_axis('station') does. To go by position, pass a plain array.",
            UserWarning,
            stacklevel=1,
        )


def _places(axes: Axes, target: Axes, name: str) -> list[int] | None:
    """Which axis of `target` each of `axes` is: by name, else by its labels, else by position."""
    rank = len(target.shape)
    places = {i: target.names.index(n) for i, n in enumerate(axes.names) if n and n in target.names}
    strays = [n for n in axes.names if n and n not in target.names]
    if axes.names_bind and target.names_bind and strays and all(target.names):
        if places:
            raise ValueError(
                f"{name} has the dimensions {axes.names}, but {target.owner} has {target.names}. "
                f"Rename {', '.join(strays)}."
            )
        _warn(f"{name} has the dimensions {axes.names} and {target.owner} {target.names}")
    # An axis stays where it is if its labels fit there, so that a square table is not turned over.
    for moving in (False, True):
        for i, labels in enumerate(axes.labels):
            others = range(rank) if moving else [rank - len(axes.shape) + i]
            for j in others:
                if (
                    i not in places
                    and j not in places.values()
                    and _overlap(labels, target.labels[j])
                ):
                    places[i] = j
    free = [j for j in range(rank) if j not in places.values()]
    unplaced = [i for i in range(len(axes.shape)) if i not in places]
    if len(free) != len(unplaced) and unplaced:
        return None
    places |= dict(zip(unplaced, free))
    return [places[i] for i in range(len(axes.shape))]


def _overlap(given: np.ndarray | None, wanted: np.ndarray | None) -> bool:
    if given is None or wanted is None:
        return False
    return np.array_equal(given, wanted) or bool((_lookup(given, wanted) >= 0).any())


def _lookup(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted label stands among the given, or −1."""
    if not len(given) or not len(wanted):
        return np.full(len(wanted), -1)
    try:
        # A file's headers are text, even where they spell numbers or dates.
        if given.dtype.kind == "U" != wanted.dtype.kind:
            given = given.astype(float if wanted.dtype.kind in "iu" else wanted.dtype)
        elif wanted.dtype.kind == "U" != given.dtype.kind:
            wanted = wanted.astype(float if given.dtype.kind in "iu" else given.dtype)
    except ValueError:
        return np.full(len(wanted), -1)
    kinds = {given.dtype.kind, wanted.dtype.kind}
    if len(kinds) > 1 and not kinds <= set("fiu"):
        return np.full(len(wanted), -1)
    order, slack = np.argsort(given), 0.0
    if "f" in kinds:
        spacings = [
            np.diff(np.unique(np.append(x, 0) if len(x) == 1 else x)) for x in (wanted, given)
        ]
        gaps = np.concatenate(spacings)
        slack = LABEL_TOLERANCE * gaps.min() if len(gaps) else 0.0
    lowest = wanted - slack if slack else wanted
    found = order[np.minimum(np.searchsorted(given[order], lowest), len(given) - 1)]
    hit = np.abs(given[found] - wanted) <= slack if slack else given[found] == wanted
    return np.where(hit, found, -1)


def positions(
    given: np.ndarray | None, wanted: np.ndarray | None, name: str, owner: str = "observations"
) -> np.ndarray | None:
    """What picks the labels `wanted`, which are the `owner`'s, from an axis labelled `given`.

    `None` leaves the axis as it is. Labels that are not wanted are left out.
    """
    if given is None or wanted is None or np.array_equal(given, wanted):
        return None
    found = _lookup(given, wanted)
    if (found < 0).all():
        if len(given) == len(wanted):
            _warn(f"{name} has the labels {_listed(given)} and {owner} {_listed(wanted)}")
        return None
    if (found < 0).any():
        extra = given[_lookup(wanted, given) < 0]
        raise ValueError(
            f"The labels of {name[0].lower() + name[1:]} match those of {owner} only in part: it "
            f"lacks {_listed(wanted[found < 0])}"
            + (f" and has the extra {_listed(extra)}" if len(extra) else "")
            + ". Give it every label, or pass a plain array to go by position."
        )
    own = _lookup(given, given)
    if np.array_equal(found, own):
        return None
    if (is_repeated := np.bincount(own)[own[found]] > 1).any():
        raise ValueError(
            f"{name} cannot be matched to {owner}, as the labels "
            f"{_listed(np.unique(wanted[is_repeated]))} occur more than once, in another order. "
            "Make them unique, or put both in one order."
        )
    return found


def aligned(**arguments: Any) -> dict[str, Any]:
    """Arguments that broadcast together, with each labelled one in the order of the first of those
    that have the most axes."""
    labelled = {name: axes for name, x in arguments.items() if (axes := Axes.of(x)) is not None}
    if len(labelled) < 2:
        return arguments
    first = max(labelled, key=lambda name: len(labelled[name].shape))
    target = dataclasses.replace(labelled.pop(first), owner=first)
    read = lambda name: matched(read_labelled(arguments[name], name), target, name, broadcasts=True)
    return arguments | {name: read(name).filled() for name in labelled}


def in_one_row_order(*tables: Any) -> list[Any]:
    """Tables, or dicts of them, with a row for each run. Where several have the same row labels,
    they get the order of the first, and lose those labels."""

    def each(function: Callable[[Any], Any], x: Any) -> Any:
        is_dict = isinstance(x, Mapping)
        return {key: each(function, own) for key, own in x.items()} if is_dict else function(x)

    def row_labels(table: Any) -> np.ndarray | None:
        return axes.labels[0] if (axes := Axes.of(table)) and axes.shape else None

    def ordered(table: Any) -> Any:
        own = row_labels(table)
        if own is None or not np.array_equal(np.sort(own), np.sort(known[0])):
            return table
        order = positions(own, known[0], "A table of runs", "the first")
        rows = slice(None) if order is None else order
        if instance_of(table, "pandas", "Series", "DataFrame"):
            return table.iloc[rows].reset_index(drop=True)
        return table[rows].drop_vars(table.dims[0])

    found: list[Any] = []
    each(found.append, dict(enumerate(tables)))
    known = [own for own in map(row_labels, found) if own is not None]
    return [each(ordered, table) if len(known) > 1 else table for table in tables]


def square_matrix(given: Labelled, target: Axes, name: str) -> np.ndarray:
    """A covariance with its rows and its columns in the order of `target`'s flattened entries."""
    matrix, (rows, columns) = given.numbers.filled(), given.axes.labels
    # A matrix labelled on one side, as one read from a file is, has the same order on the other.
    sides = (columns if rows is None else rows, rows if columns is None else columns)
    for axis, labels in enumerate(sides):
        if len(target.shape) == 1:
            warn_if_renumbered(given.axes, axis, target, 0, name)
        if labels is None:
            continue
        orders = itertools.permutations(range(len(target.shape)))
        candidates = [flat_labels(target, list(order)) for order in orders]
        wanted = max(candidates, key=lambda x: 0 if x is None else len(set(x) & set(labels)))
        if (pick := positions(labels, wanted, name, target.owner)) is not None:
            matrix = matrix.take(pick, axis)
    return matrix


def flat_labels(axes: Axes, order: list[int] | None = None) -> np.ndarray | None:
    """A label for each entry. In a table it joins the row's and the column's, as `stack` does."""
    if len(axes.shape) == 1:
        return axes.labels[0]
    if all(labels is None for labels in axes.labels):
        return None
    lists = [range(n) if own is None else own.tolist() for n, own in zip(axes.shape, axes.labels)]
    order = order or list(range(len(lists)))
    return np.array(
        [joined_label([entry[i] for i in order]) for entry in itertools.product(*lists)]
    )


def _listed(labels: np.ndarray) -> str:
    shown = [repr(str(x)) if labels.dtype.kind == "U" else str(x) for x in labels[:LABELS_SHOWN]]
    return ", ".join(shown) + (", ..." if len(labels) > LABELS_SHOWN else "")


def _warn(difference: str) -> None:
    message = f"{difference}. As they have nothing in common, they are matched by position."
    warnings.warn(message, UserWarning, stacklevel=1)
