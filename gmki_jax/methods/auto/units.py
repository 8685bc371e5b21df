"""Points in the user's units, where a little mass far out can set a deviation."""

from typing import NamedTuple

import numpy as np

from ..._arguments import Array
from ..._arrays import wrapped
from ...model.space import Space

# Scores and values are clipped to powers of this, so that their squares and sums stay finite.
LARGEST_LEVERAGE = 1e30


class Units(NamedTuple):
    space: Space
    unbounded: np.ndarray  # the parameters that have no variance, and so stay coordinates

    def values(self, points: np.ndarray, centre: Array) -> np.ndarray:
        """The parameters whose moments users read (n, d). An angle is its offset from `centre`."""
        space, is_offset = self.space, self.space.periodic | self.unbounded
        offsets = wrapped(points - centre, space.periods)
        if space.is_identity and space.prior.scale.ndim == 2:
            return offsets @ space.prior.scale.T
        if space.is_identity or is_offset.all():
            return offsets
        return np.where(is_offset, offsets, space.standard_values(points))

    def leverage(self, points: Array, centre: Array, spread: np.ndarray) -> np.ndarray:
        """1 + the largest squared distance of each point from `centre` along any parameter,
        relative to the width of centre ± spread."""
        space, tiny = self.space, np.finfo(float).tiny
        with np.errstate(all="ignore"):
            scores = plain = (points - centre) / spread
            if not space.is_identity:
                ends = centre + np.outer([-1, 0, 1], spread)
                values = self.values(np.vstack([ends, points]), centre)
                offsets = values[3:] - values[1]
                scores = offsets / np.maximum(abs(values[2] - values[0]) / 2, tiny)
            if space.coupled.any():
                # Such a value's width ignores the coordinates' correlations, so they count as well.
                widths = np.maximum(space.widths(np.asarray(centre), spread), tiny)
                own = np.fmax(abs(offsets) / widths, abs(plain))
                scores = np.where(space.coupled & ~self.unbounded, own, scores)
        return 1 + np.minimum(abs(scores).max(1), LARGEST_LEVERAGE**0.5) ** 2

    def scores(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The points' values (n, d), less their weighted mean, over their deviation."""
        centre, angles = points[weights.argmax()].copy(), self.space.periodic
        if angles.any():
            periods = self.space.periods[angles]
            turns = np.exp(2j * np.pi * points[:, angles] / periods)
            centre[angles] = np.angle(weights @ turns) / (2 * np.pi) * periods
        values = self.space.watched(self.values(points, centre))
        values = np.clip(values, -(LARGEST_LEVERAGE**4), LARGEST_LEVERAGE**4)
        values = values - weights @ values
        deviations = np.maximum(np.sqrt(weights @ values**2), LARGEST_LEVERAGE**-4)
        return np.clip(values / deviations, -(LARGEST_LEVERAGE**0.5), LARGEST_LEVERAGE**0.5)

    def scores_by(self, draws: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The `scores` of other points, by the moments of these weighted draws."""
        both, padded = np.vstack([draws, points]), np.pad(weights, (0, len(points)))
        return self.scores(both, padded)[len(draws) :]


def moment_statistics(scores: np.ndarray) -> np.ndarray:
    """Columns (n, 2d) whose means are the errors of each mean and each deviation, in deviations."""
    return np.hstack([scores, (scores**2 - 1) / 2])
