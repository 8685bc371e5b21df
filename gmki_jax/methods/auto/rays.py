"""Runs far out along each parameter of a mode, for a tail that its draws cannot show.

A model that saturates leaves a plateau, and a wide log-normal parameter has its variance far out.
Either can set a deviation in the user's units, with too little mass for any draw to land there.
"""

import dataclasses
import math

import numpy as np

from ...emulators import Frame, owners
from ...mixture import GaussianMixture
from ..interface import Batch
from .basin import Basin
from .stage import Ground
from .tails import FURTHEST_DEPTH, leverage_of

# In the mode's deviations. Every ray is run at the first, and only heavy ones at the others.
REACHES = np.array([4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0, 22.0, 29.0, 38.0, 50.0])
# A ray is heavy if it bears on a variance there by so many times as much as a Gaussian's would.
HEAVY = 1.5
# The share of a variance that may lie out there.
LARGEST_TAIL_SHARE = 0.15


def usual_runs(count: int) -> int:
    """For one mode of so many parameters, if a tenth of its rays are heavy."""
    return 4 * count


@dataclasses.dataclass
class Rays:
    """Ray j follows parameter j upwards, and ray j + n_forward downwards."""

    origin: np.ndarray  # (d,)
    steps: np.ndarray  # (rays, d): one deviation, with the others where the Gaussian has them
    is_gaussian: bool  # the answer has the mode's Gaussian, tails and all, and no draws
    heavy: np.ndarray | None = None  # the rays that go on; None until the first depth has run
    height: float = np.nan  # Φ_R at the origin
    points: np.ndarray | None = None  # (heavy × REACHES, d); None until they have run
    densities: np.ndarray | None = None  # there: the mass per deviation that the answer lacks

    @classmethod
    def of(cls, basin: Basin) -> "Rays":
        """The directions come from the frame. The draws' are too noisy to follow so far."""
        (centre, factor, _), count = basin.emulator.frame, len(basin.emulator.frame.centre)
        cov, spread = factor @ factor.T, np.linalg.norm(basin.factor[:count], axis=1)
        steps = np.pad(
            cov * (spread / np.diag(cov))[:, None], ((0, 0), (0, len(basin.mean) - count))
        )
        origin = np.r_[centre, basin.mean[count:]]
        return cls(origin, np.vstack([steps, -steps]), basin.trace is None)

    @property
    def is_done(self) -> bool:
        return self.heavy is not None and (self.points is not None or not len(self.heavy))

    def request(self, ground: Ground) -> np.ndarray:
        """Ray by ray. They stop where the prior has next to nothing left."""
        if self.heavy is None:
            offsets = np.vstack([0 * self.origin, REACHES[0] * self.steps])
        else:
            offsets = np.concatenate(REACHES[:, None] * self.steps[self.heavy, None])
        limits = np.where(ground.space.prior.proper, FURTHEST_DEPTH, np.inf)
        limits = np.maximum(limits, abs(self.origin) + FURTHEST_DEPTH / 2)
        return np.clip(self.origin + offsets, -limits, limits)

    def _is_new(self, ground: Ground) -> np.ndarray:
        """(rays, REACHES). Past half a turn, an angle's ray only comes round again."""
        count = ground.space.n_forward
        periods, lengths = ground.space.periods[:count, None], np.diag(self.steps)[:count, None]
        return np.tile((periods == 0) | (2 * REACHES * lengths < periods), (2, 1))

    def absorb(self, ground: Ground, basin: Basin, others: list[Frame], batch: Batch) -> None:
        space, points = ground.space, batch.points
        heights = np.nan_to_num(ground.totals(points, batch.misfits), nan=np.inf)
        if self.heavy is not None:
            gaussian = self.is_gaussian * np.tile(np.exp(-(REACHES**2) / 2), len(self.heavy))
            lacking = np.maximum(np.exp(np.minimum(self.height - heights, 0)) - gaussian, 0)
            is_own = owners([basin.emulator.frame, *others], points) == 0
            is_own &= self._is_new(ground)[self.heavy].ravel()
            self.points, self.densities = points, is_own * lacking / math.sqrt(2 * math.pi)
            return
        if not np.isfinite(heights[0]):
            heights[0] = basin.emulated_total(ground, points[0])
        self.height, spread = float(heights[0]), np.linalg.norm(basin.factor, axis=1)
        leverage = leverage_of(space, points[1:], self.origin, spread, ground.unbounded)
        excess = (
            self.height
            - heights[1:]
            + REACHES[0] ** 2 / 2
            + np.log(leverage / (1 + REACHES[0] ** 2))
        )
        self.heavy = np.flatnonzero((excess > math.log(HEAVY)) & self._is_new(ground)[:, 0])

    def missed(self, ground: Ground, whole: GaussianMixture, mode: int) -> list[int]:
        """The parameters whose deviation over all modes would be too small."""
        if self.heavy is None or self.points is None or self.densities is None:
            return []
        centre, spread = whole.mean, np.sqrt(np.diag(whole.cov))
        leverage = leverage_of(ground.space, self.points, centre, spread, ground.unbounded)
        shares = np.trapezoid((self.densities * leverage).reshape(-1, len(REACHES)), REACHES)
        shares *= float(whole.weights[mode])
        return (self.heavy[shares > LARGEST_TAIL_SHARE] % ground.space.n_forward).tolist()
