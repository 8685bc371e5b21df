"""The region that an emulator serves, as an ellipsoid, and coordinates in which that is a ball."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arguments import Array
from .._arrays import log_determinants, solve_lower, wrapped
from ..mixtures.dense import GaussianMixture, lower_factor, normalised


class Frame(NamedTuple):
    centre: np.ndarray  # (d,)
    factor: np.ndarray  # (d, d), lower triangular
    periods: np.ndarray  # (d,): zero where a coordinate does not wrap

    @classmethod
    def of(cls, mixture: GaussianMixture, k: int, periods: np.ndarray) -> "Frame":
        return cls(np.asarray(mixture.means[k]), np.asarray(mixture.factors[k]), periods)

    @classmethod
    def around(cls, mixture: GaussianMixture, periods: np.ndarray) -> "Frame":
        """The mixture's moments, with more weight on its light components, which mark its tails."""
        weights, k = np.exp(normalised(mixture.log_weights / 2)), int(mixture.log_weights.argmax())
        frame = cls.of(mixture, k, periods)
        # Along a ridge that winds round a torus, each pass unwinds more of the components.
        for _ in range(3 if periods.any() else 1):
            offsets = frame.whiten(mixture.means) @ frame.factor.T
            shift = weights @ offsets
            roots = np.concatenate([mixture.factors, (offsets - shift)[:, :, None]], axis=2)
            root = np.concatenate(np.sqrt(weights)[:, None, None] * roots, axis=1)
            frame = cls(frame.centre + shift, lower_factor(root), periods)
        return frame

    def leading(self, count: int) -> "Frame":
        """The frame of the first coordinates alone."""
        return Frame(self.centre[:count], self.factor[:count, :count], self.periods[:count])

    def whiten(self, points: Array) -> np.ndarray:
        """Points (n, d or more) in this frame's deviations.

        Each angle takes the turn that lies nearest to where the earlier coordinates lead.
        """
        offsets = np.asarray(points[:, : len(self.centre)]) - self.centre
        if not self.periods.any():
            return solve_lower(self.factor, offsets)
        for j, row in enumerate(self.factor):
            rest = offsets[:, j : j + 1] - offsets[:, :j] @ row[:j, None]
            offsets[:, j] = wrapped(rest, self.periods[j : j + 1])[:, 0] / row[j]
        return offsets

    def gradients(self, slopes: np.ndarray) -> np.ndarray:
        """As rows (k, d) in a point, from columns (d, k) in its whitened coordinates."""
        return scipy.linalg.solve_triangular(self.factor, slopes, trans=1, lower=True).T

    def place(self, whitened: np.ndarray) -> np.ndarray:
        return self.centre + whitened @ self.factor.T


def owners(frames: Sequence[Frame], points: np.ndarray) -> np.ndarray:
    """For each point, the frame whose Gaussian is densest there."""
    if len(frames) == 1:
        return np.zeros(len(points), int)
    found, lowest = np.zeros(len(points), int), np.full(len(points), np.inf)
    for i, frame in enumerate(frames):
        u = frame.whiten(points)
        costs = np.einsum("nd,nd->n", u, u) / 2 + log_determinants(frame.factor)
        found[costs < lowest], lowest = i, np.fmin(lowest, costs)
    return found
