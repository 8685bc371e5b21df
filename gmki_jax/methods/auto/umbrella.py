"""The frontier of many parameters: draws that reach further out where the model bends.

An emulator errs most at the ends of its bent axes, and its errors there act as a wall. Runs at its
own draws would stop at that wall. So the chains sample the posterior times a lift that grows along
those axes, and each draw counts by the inverse of its lift.
"""

from typing import NamedTuple

import numpy as np

from ..._arguments import Array
from ..._arrays import namespace

# The root sum of squares, over the axes, of the share of its precision that each one loses. About
# half of a Gaussian's draws stay effective, however many axes bend.
WIDENING = 1.25
# Beyond about this t the lift grows only as a power, so that no tail's mass becomes infinite.
KNEE = 16
# An axis is wide if it loses this share of its precision.
WIDE_SHARE = 0.4


class Umbrella(NamedTuple):
    """In the emulator's inputs u. The lift grows about as exp(t/2), t = ‖(u − centre)·root‖²."""

    centre: Array  # (d,)
    root: Array  # (d, d): a column for each axis
    shares: Array  # (d,): of each axis's precision, what it loses

    @classmethod
    def flat(cls, dim: int) -> "Umbrella":
        return cls(np.zeros(dim), np.zeros((dim, dim)), np.zeros(dim))

    @classmethod
    def over(cls, mean: np.ndarray, cov: np.ndarray, bending: np.ndarray) -> "Umbrella":
        """Widens each axis of this Gaussian in proportion to its part in the `bending` (d, d)."""
        factor = np.linalg.cholesky(cov)
        sizes, axes = np.linalg.eigh(factor.T @ bending @ factor)
        shares = WIDENING * np.maximum(sizes, 0) / np.linalg.norm(sizes)
        return cls(mean, np.linalg.solve(factor.T, axes * np.sqrt(shares)), shares)

    def halved(self) -> "Umbrella":
        return Umbrella(self.centre, self.root / 2**0.5, self.shares / 2)

    def log_lift(self, u: Array) -> Array:
        """At u (d,) or (n, d)."""
        squares = (((u - self.centre) @ self.root) ** 2).sum(-1)
        return (KNEE + self.shares.sum()) / 2 * namespace(u).log1p(squares / KNEE)

    @property
    def wide_axes(self) -> np.ndarray:
        """Columns (d, k) that take a draw to the order of 1."""
        return np.asarray(self.root)[:, self.shares >= WIDE_SHARE]

    def suspects(self, u: np.ndarray) -> np.ndarray:
        """Statistics (n, k) in which a wall shows: the lift, and the wide axes' two moments."""
        along = (u - self.centre) @ self.wide_axes
        # The last is about half the square, but grows only linearly far out.
        return np.column_stack([self.log_lift(u), along, np.sqrt(KNEE * (KNEE + along**2))])
