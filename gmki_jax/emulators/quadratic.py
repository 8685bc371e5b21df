"""The quadratic emulator that results of formats 2 and 3 hold, as far as `predict` needs it."""

from typing import NamedTuple

import numpy as np

from ..model.space import Space
from .frame import Frame


class Cubic(NamedTuple):
    """A few third-order terms: u ↦ Σₚ (sides[0, p]·u) (sides[1, p]·u) (u·slopes[:, p])."""

    sides: np.ndarray  # (2, P, d)
    slopes: np.ndarray  # (d, P, r)


class Quadratic(NamedTuple):
    """u ↦ constant + u·slopes + ½ u·bends·u, plus the `cubic`."""

    constant: np.ndarray  # (r,)
    slopes: np.ndarray  # (d, r)
    bends: np.ndarray | None  # (d, d, r)
    cubic: Cubic | None = None


class QuadraticEmulator(NamedTuple):
    frame: Frame
    quadratic: Quadratic
    offset: np.ndarray
    basis: np.ndarray

    def coefficients(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The outputs at points (n, d) are offset + coefficients·basis."""
        u, (constant, slopes, bends, cubic) = self.frame.whiten(points), self.quadratic
        found = constant + u @ slopes
        products = None if cubic is None else np.prod(u @ cubic.sides.mT, axis=0)
        # One input at a time, since all at once would take n·d·r numbers.
        for i, column in enumerate(u.T):
            if bends is not None:
                found += column[:, None] * (u @ bends[i]) / 2
            if cubic is not None:
                found += column[:, None] * (products @ cubic.slopes[i])
        return found
