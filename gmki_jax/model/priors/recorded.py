"""A joint prior as a result keeps it: its values at the points that the result needs.

So a result holds no function of the user's, and gives the same numbers before and after saving.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import Array
from .distributions import Joint

# So many draws of the prior come first. They show it in plots, and tell it from any other.
PRIOR_DRAWS = 2048
# Beside a large field there are fewer draws: as many as have so many numbers, but at least so many.
TABLE_NUMBERS, FEWEST_DRAWS = 2**23, 128
# Two maps agree to this share of a value's size and spread, which allows for float32.
AGREEMENT = 1e-5


def affordable(count: int, dim: int) -> int:
    """So many draws, or fewer if they have very many coordinates."""
    return min(count, max(TABLE_NUMBERS // dim, FEWEST_DRAWS))


def tolerances(values: np.ndarray) -> np.ndarray:
    """Within which other values agree with these, of draws (n, d) of a prior."""
    return np.asarray(
        AGREEMENT * (abs(values) + np.subtract(*np.quantile(values, [0.75, 0.25], 0)))
    )


class Recorded(Joint):
    """Stands in the place of any `Joint`. The space's `Table` has its values."""

    def __init__(self, shape: list[int], parts: Any, low: np.ndarray, high: np.ndarray) -> None:
        self.shape, self.low, self.high = tuple(shape), low, high
        self.parts = parts and {key: tuple(shape) for key, shape in parts}

    @classmethod
    def of(cls, block: Joint) -> "Recorded":
        parts = block.parts and list(block.parts.items())
        low, high = (np.asarray(end, float) for end in block.support())
        return cls(list(block.shape), parts, low, high)

    def arguments(self) -> dict[str, Any]:
        parts = self.parts and [[key, list(shape)] for key, shape in self.parts.items()]
        return {"shape": list(self.shape), "parts": parts, "low": self.low, "high": self.high}

    def from_normal(self, z: Array) -> Array:
        raise TypeError("A recorded prior is known only at its table's points.")

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


class Table:
    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        self.points, self.values = points, values
        self.n_prior_draws = affordable(PRIOR_DRAWS, points.shape[1])
        self._trees: dict[int, Any] = {}

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values of the nearest point to each of x (..., the first few coordinates)."""
        from scipy.spatial import KDTree

        count = x.shape[-1]
        if count not in self._trees:
            self._trees[count] = KDTree(self.points[:, :count])
        return self.values[self._trees[count].query(x)[1], :count]

    def agrees_with(self, values: np.ndarray) -> bool:
        """Whether another prior, which has these values at the first points, is the same."""
        own = self.values[: self.n_prior_draws]
        return bool((abs(values - own) <= tolerances(own)).all())
