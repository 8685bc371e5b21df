"""A stationary Gaussian random field as a prior."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import finite_array, positive_array, real_array, whole_number
from ..._floating import shielded
from ..data.labels import aligned
from .distributions import Correlated
from .matern import LEADING, GridRoot, correlations
from .roots import DenseRoot, symmetric_root

# One run's parameters would take 0.8 GB beyond this, and a round's a hundred times that.
MOST_CELLS = 10**8
# A smoother Matérn kernel differs from the Gaussian one by less than 1e-6.
SMOOTHEST = 1e6


@shielded
class GaussianField(Correlated):
    """A Matérn random field on a grid in one to three dimensions. It holds no dense covariance.

    The model gets an array of the grid's shape, or one value for each of the `points`.

    Args:
        shape: the cells along each axis.
        length: the correlation length, in the unit of `spacing`: one number, or one for each axis.
        std: the standard deviation: a number, or an array that broadcasts to the field's shape.
        mean: the mean, as a number or such an array.
        spacing: the distance between neighbouring cells: one number, or one for each axis.
        smoothness: Matérn's ν. With h the distance in lengths, the correlation is exp(−h) for 0.5,
            (1 + √3 h) exp(−√3 h) for 1.5, and exp(−h²/2) for infinity.
        points: places (n, dimensions) within the grid, whose first cell lies at the origin. Up to
            1,024 of them have exactly this covariance. More take their nearest cell's value.
    """

    is_expansion = True

    def __init__(
        self,
        shape: int | tuple[int, ...],
        length: ArrayLike,
        std: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        spacing: ArrayLike = 1.0,
        smoothness: float = 0.5,
        points: ArrayLike | None = None,
    ) -> None:
        self.grid = _read_grid(shape)
        self.length = _by_axis(length, "length", len(self.grid))
        self.spacing = _by_axis(spacing, "spacing", len(self.grid))
        if (nu := real_array(smoothness, "smoothness")).ndim or not nu > 0:
            raise ValueError(f"smoothness must be one positive number, not {smoothness!r:.80}.")
        self.smoothness = float(nu)
        self.points = None if points is None else _read_points(points, self.grid, self.spacing)
        self.shape = self.grid if self.points is None else (len(self.points),)
        given = aligned(mean=mean, std=std)
        self.mean = _spread(finite_array(given["mean"], "mean"), "mean", self.shape)
        self.std = _spread(positive_array(given["std"], "std"), "std", self.shape)

        kernel = self.smoothness if self.smoothness < SMOOTHEST else math.inf
        if self.points is not None and len(self.points) <= LEADING:
            factor = symmetric_root(correlations(self.points / self.length, kernel))
            self.root = DenseRoot(self.std.reshape(-1, 1) * factor)
            return
        cells = None
        if self.points is not None:
            cells = np.clip(np.rint(self.points / self.spacing), 0, np.subtract(self.grid, 1))
            cells = cells.astype(int)
        self.root = GridRoot(self.grid, self.spacing / self.length, kernel, self.std.ravel(), cells)

    def arguments(self) -> dict[str, Any]:
        return {
            "shape": list(self.grid),
            "length": self.length,
            "std": _compact(self.std),
            "mean": _compact(self.mean),
            "spacing": self.spacing,
            "smoothness": self.smoothness,
            "points": self.points,
        }


def _read_grid(shape: Any) -> tuple[int, ...]:
    sides = [shape] if isinstance(shape, numbers.Number | str) or shape is None else list(shape)
    if not 1 <= len(sides) <= 3:
        raise ValueError(f"shape must have one to three axes, not {len(sides)}.")
    grid = tuple(whole_number(n, "Each entry of shape") for n in sides)
    if math.prod(grid) > MOST_CELLS:
        raise ValueError(
            f"shape has {math.prod(grid):,} cells, and at most {MOST_CELLS:,} fit in memory. Use a "
            "coarser grid."
        )
    return grid


def _by_axis(value: Any, name: str, count: int) -> np.ndarray:
    array = positive_array(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the grid's {count} axes, but has shape "
            f"{array.shape}."
        )
    return np.full(count, array)


def _read_points(points: Any, grid: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    places = finite_array(points, "points")
    places = places[:, None] if places.ndim == 1 == len(grid) else places
    if places.ndim != 2 or places.shape[1] != len(grid):
        raise ValueError(f"points must have the shape (n, {len(grid)}), not {places.shape}.")
    if (outside := ((places < -spacing) | (places > grid * spacing)).any(1)).any():
        raise ValueError(
            f"points holds {places[outside.argmax()]}, outside the grid, which reaches from the "
            f"origin to {grid * spacing}. Subtract the grid's corner, or raise shape or spacing."
        )
    return places


def _spread(values: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} must be a number or broadcast to the field's shape {shape}, but has shape "
            f"{values.shape}."
        ) from None


def _compact(values: Any) -> Any:
    return float(values.flat[0]) if (values == values.flat[0]).all() else np.array(values)
