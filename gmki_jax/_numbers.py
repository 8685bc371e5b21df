"""Whatever holds numbers, as float64: masks kept, units converted, text and times refused."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._units import instance_of, magnitude, own_unit

Place = Callable[[tuple[int, ...]], str]
# A sparse matrix is made dense, up to 2 GB.
MOST_DENSE_NUMBERS = 2**28


class Numbers(NamedTuple):
    values: np.ndarray
    mask: np.ndarray | None = None

    def filled(self) -> np.ndarray:
        """With NaN for whatever is masked."""
        return self.values if self.mask is None else np.where(self.mask, np.nan, self.values)


def by_position(index: tuple[int, ...]) -> str:
    return f"index {list(map(int, index))}"


def first_unit(value: Any) -> Any:
    """The unit of a quantity, or of the first one inside a list or a table."""
    if (unit := own_unit(value)) is not None:
        return unit
    value = _unwrapped(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        units = (first_unit(item) for item in value if not isinstance(item, float | int))
        return next((unit for unit in units if unit is not None), None)
    return own_unit(value)


def read_numbers(
    value: Any, name: str, unit: Any = None, spread: bool = False, place: Place = by_position
) -> Numbers:
    """A copy of `value`, in `unit`. Plain numbers are taken to be in it already."""
    if value is None or isinstance(value, str | bytes | dict):
        raise _not_real(name, f"not {value!r:.80}")

    def read(item: Any, at: tuple[int, ...]) -> Numbers:
        item = _unwrapped(item)
        if own_unit(item) is not None:
            return read(magnitude(item, unit, name, spread), at)
        if isinstance(item, list | tuple):
            if all(isinstance(entry, float | int) for entry in item):
                return Numbers(np.array(item, float))
            return _stacked([read(entry, (*at, i)) for i, entry in enumerate(item)], name)
        if instance_of(item, "astropy.utils.masked", "Masked"):
            item = np.ma.array(item.unmasked, mask=item.mask)
        if instance_of(item, "scipy.sparse", "sparray", "spmatrix"):
            if np.prod(item.shape, dtype=float) > MOST_DENSE_NUMBERS:
                raise ValueError(
                    f"{name} is a sparse matrix of shape {item.shape}, too large to be made dense. "
                    "Give a field's prior as a GaussianField, and independent numbers by their "
                    "standard deviations."
                )
            item = item.toarray()
        if np.ma.isMaskedArray(item):
            mask, data = np.ma.getmaskarray(item).copy(), np.asarray(item.data)
            # What lies under the mask need not be a number.
            hidden = np.where(mask, np.array(None), data) if data.dtype.kind in "OUS" else data
            return Numbers(read(hidden, at).values, mask)
        array = np.asarray(item)
        if array.dtype.kind in "fiub" or array.dtype.name == "bfloat16":
            return Numbers(array.astype(float))
        if array.dtype.kind in "mM":
            raise _is_time(name, array.dtype)
        if array.dtype.kind not in "OUS":
            raise _not_real(name, f"not of type {array.dtype}")
        if array.ndim:
            return read(array.tolist(), at) if array.size else Numbers(np.empty(array.shape))
        cell = array.item()
        if cell is not item and (own_unit(cell) is not None or np.ma.isMaskedArray(cell)):
            return read(cell, at)
        return Numbers(np.array(_number(cell, name, lambda: place(at) if at else "")))

    return read(value, ())


def named_columns(table: Any) -> dict[Any, Any] | None:
    """Those of a pandas, polars or Arrow table; `None` for anything else."""
    if instance_of(table, "pandas", "DataFrame"):
        return dict(table.items())
    if instance_of(table, "polars", "DataFrame"):
        return {name: table[name] for name in table.columns}
    if instance_of(table, "pyarrow", "Table", "RecordBatch"):
        return {name: table[name] for name in table.column_names}
    return None


def _unwrapped(value: Any) -> Any:
    """The array inside a table or an xarray object."""
    if instance_of(value, "xarray", "DataArray", "Variable"):
        return value.data
    if instance_of(value, "pandas", "DataFrame", "Series", "Index"):
        dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
            return value.to_numpy(float)
        return value.astype(object).to_numpy()
    if columns := named_columns(value):
        # Column by column, since a table's own conversion turns dates into ticks.
        arrays = [np.asarray(column) for column in columns.values()]
        if times := [array for array in arrays if array.dtype.kind in "mM"]:
            return times[0]
        are_numbers = all(array.dtype.kind in "fiub" for array in arrays)
        return np.column_stack([array.astype(float if are_numbers else object) for array in arrays])
    return value


def _stacked(parts: list[Numbers], name: str) -> Numbers:
    if len(shapes := {part.values.shape for part in parts}) > 1:
        raise _not_real(name, f"but its rows have the shapes {sorted(shapes)}")
    values = np.stack([part.values for part in parts])
    if all(part.mask is None for part in parts):
        return Numbers(values)
    masks = [np.broadcast_to(False if p.mask is None else p.mask, values.shape[1:]) for p in parts]
    return Numbers(values, np.stack(masks))


def _number(cell: Any, name: str, place: Callable[[], str]) -> float:
    if cell is None or instance_of(cell, "pandas.api.typing", "NAType"):
        return np.nan
    if (
        isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
        or instance_of(cell, "pandas", "Period", "DateOffset")
        or instance_of(cell, "astropy.time", "Time", "TimeDelta")
    ):
        raise _is_time(name, f"{cell!r:.60}")
    try:
        return float(cell)
    except (TypeError, ValueError):
        if not (where := place()):
            raise _not_real(name, f"not {cell!r:.80}") from None
        raise _not_real(
            name,
            f"but holds {cell!r:.60} at {where}. Correct that cell or, if it marks a missing "
            "value, say so when reading the table (na_values= in pandas)",
        ) from None


def _not_real(name: str, detail: str) -> TypeError:
    return TypeError(f"{name} must be real numbers (a scalar, a list or an array), {detail}.")


def _is_time(name: str, what: object) -> TypeError:
    return TypeError(
        f"{name} holds times or durations ({what}), which are no numbers until they have a unit. "
        'Divide by one, after subtracting a start: (times - start) / numpy.timedelta64(1, "D").'
    )
