"""The observations: one array or a dict of data sets, with some entries masked."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ..._arguments import Array, Same, traced_array
from ..._arrays import is_traced, namespace
from ..._floating import shielded
from ..._numbers import Numbers
from .labels import Axes
from .layout import Layout, Part, checked_key, read_part


@dataclasses.dataclass(frozen=True)
class _Masked:
    table: Any


@shielded
def masked(observations: Any) -> Any:
    """Observations whose blanks and NaNs are left out, and whose labels and units are kept.

    Args:
        observations: an array, a pandas or xarray object, a quantity, or a dict of these.
    """
    if isinstance(observations, Mapping):
        return {key: _Masked(value) for key, value in observations.items()}
    return _Masked(observations)


@dataclasses.dataclass(frozen=True)
class Data:
    layout: Layout
    full: np.ndarray  # (layout.size,): every entry, flattened. JAX may be tracing it.
    indices: np.ndarray  # those that are not masked

    @classmethod
    def read(cls, observations: Any) -> "Data":
        sets: dict[Any, Any] = {None: observations}
        if isinstance(observations, Mapping):
            sets = {checked_key(k, "observations, as a dict,"): x for k, x in observations.items()}
        found = [_read_set(key, value) for key, value in sets.items()]
        used = np.concatenate([[], *(~mask for _, _, mask in found)]).astype(bool)
        if not used.any():
            raise ValueError(
                "observations is empty or wholly masked: give at least one value. If it was read "
                "from a file, check the separator."
            )
        pieces = [values for _, values, _ in found]
        full = namespace(*pieces).concatenate(pieces)
        return cls(Layout(tuple(part for part, _, _ in found)), full, np.flatnonzero(used))

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def values(self) -> np.ndarray:
        return self.select(self.full)

    @property
    def used(self) -> np.ndarray:
        return np.isin(np.arange(len(self.full)), self.indices)

    @property
    def observations(self) -> Any:
        if self.size == len(self.full):
            return self.layout.split(self.full)
        if is_traced(self.full):
            return self.layout.split(namespace(self.full).where(self.used, self.full, np.nan))
        return self.layout.split(np.ma.array(self.full, mask=~self.used))

    def select(self, rows: Same) -> Same:
        """The unmasked entries (..., size) of rows (..., layout.size or more)."""
        return rows if self.size == rows.shape[-1] else cast(Same, rows[..., self.indices])

    def describe(self) -> dict[str, Any]:
        return {"layout": self.layout.describe(), "full": self.full, "indices": self.indices}

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Data":
        return cls(
            Layout.rebuild(description["layout"]), description["full"], description["indices"]
        )


def _read_set(key: Any, value: Any) -> tuple[Part, Array, np.ndarray]:
    """A data set's part of the layout, its flat values and their mask."""
    if isinstance(value, _Masked) and is_traced(value.table):
        raise TypeError(
            "masked must see which observations are missing, but JAX is tracing them. Put any "
            "number in their place, and give those entries a very large noise_std."
        )
    if is_traced(value):
        values = traced_array(value, "observations")
        return Part(key, Axes.plain(values.shape)), values.ravel(), np.zeros(values.size, bool)
    numbers: Numbers
    part, numbers = read_part(
        key, value.table if isinstance(value, _Masked) else value, "observations"
    )
    mask = np.zeros(part.axes.shape, bool) if numbers.mask is None else numbers.mask
    if isinstance(value, _Masked):
        mask = mask | np.isnan(numbers.values)
    missing = ~np.isfinite(numbers.values) & ~mask
    if missing.any():
        where = np.unravel_index(missing.argmax(), missing.shape)
        if np.isinf(numbers.values[where]):
            raise ValueError(
                f"{part.title('observations')} holds infinity at {part.axes.place(where)}. Correct "
                "it, or mask it with numpy.ma.masked_invalid."
            )
        is_table = hasattr(value, "iloc")
        plain = "observations.to_numpy(float, na_value=numpy.nan)" if is_table else "observations"
        raise ValueError(
            f"{part.title('observations')} has a missing value (a blank or NaN) at "
            f"{part.axes.place(where)}, and {missing.sum()} in all. To leave them out, pass "
            "gmki_jax.masked(observations), which keeps labels and units, or "
            f"numpy.ma.masked_invalid({plain})."
        )
    return part, numbers.values.ravel(), mask.ravel()
