"""Runs far out along each parameter of a region, for a tail that its draws cannot show.

A model that saturates leaves a plateau, and a wide log-normal parameter has its variance far out.
Either can set a deviation in the user's units, with too little mass for any chain to get there.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ...._arrays import wrapped
from ....mixtures.dense import GaussianMixture, weighted_log_densities
from ...interface import Batch
from ..limits import HEAVY_RAY
from ..stage import StageInputs
from .moments import FURTHEST_DEPTH

# In the region's deviations. Every ray is run at the first, and only heavy ones at the others.
REACHES = np.array([4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0, 22.0, 29.0, 38.0, 50.0])


@dataclasses.dataclass
class TailProbes:
    """Ray j follows parameter j upwards, and ray j + n_forward downwards."""

    origin: np.ndarray  # (d,)
    steps: np.ndarray  # (rays, d): one deviation, with the others where a Gaussian has them
    height: float  # of the log posterior at the origin
    heavy: np.ndarray | None = None  # the rays that go on; None until the first reach has run
    points: np.ndarray | None = None  # (heavy × REACHES, d); None until they have run
    densities: np.ndarray | None = None  # there: the mass per deviation

    @classmethod
    def of(
        cls, inputs: StageInputs, mixture: GaussianMixture, draws: np.ndarray, misfits: np.ndarray
    ) -> "TailProbes":
        """From the region's peak, as the directions that draws give are too noisy to follow so far.

        Where the peak is no typical place, as in a funnel's neck, they start from a central draw.
        """
        space, count = inputs.space, inputs.space.n_forward
        offsets = wrapped(draws - draws[0], space.periods)
        heights = inputs.space.heights(draws, misfits)
        centre, spread = draws[0] + offsets.mean(0), offsets.std(0) + np.finfo(float).eps
        distance = lambda x: abs(wrapped(x - centre, space.periods) / spread).max(-1)
        fit = min((peak.fit for peak in inputs.peaks), key=lambda fit: distance(fit.point))
        usual = np.median(heights)
        if distance(fit.point) < 1.5 and usual < -fit.misfit < usual + space.dim + 3:
            origin, height, root = fit.point, -fit.misfit, fit.root
        else:
            best = int(np.where(heights >= usual, distance(draws), np.inf).argmin())
            k = weighted_log_densities(mixture, draws[best][None], space.periods).argmax()
            origin, height, root = draws[best], heights[best], np.asarray(mixture.factors[k])
        cov = root[:count] @ root.T
        steps = cov * (spread[:count] / np.diag(cov))[:, None]
        return cls(origin, np.vstack([steps, -steps]), float(height))

    @property
    def is_done(self) -> bool:
        return self.heavy is not None and (self.points is not None or not len(self.heavy))

    def request(self, inputs: StageInputs) -> np.ndarray:
        """Ray by ray. They stop where the prior has next to nothing left."""
        if self.is_done:
            return self.steps[:0]
        if self.heavy is None:
            offsets = REACHES[0] * self.steps
        else:
            offsets = np.concatenate(REACHES[:, None] * self.steps[self.heavy, None])
        limits = np.where(inputs.space.prior.proper, FURTHEST_DEPTH, np.inf)
        limits = np.maximum(limits, abs(self.origin) + FURTHEST_DEPTH / 2)
        return np.clip(self.origin + offsets, -limits, limits)

    def _is_new(self, inputs: StageInputs) -> np.ndarray:
        """(rays, REACHES). Past half a turn, an angle's ray only comes round again."""
        count = inputs.space.n_forward
        periods, lengths = inputs.space.periods[:count, None], np.diag(self.steps)[:count, None]
        return np.tile((periods == 0) | (2 * REACHES * lengths < periods), (2, 1))

    def absorb(
        self, inputs: StageInputs, batch: Batch, is_own: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        falls = self.height - inputs.space.heights(batch.points, batch.misfits)
        is_new = self._is_new(inputs)
        if self.heavy is not None:
            counts = is_new[self.heavy].ravel() & is_own(batch.points)
            self.points = batch.points
            self.densities = counts * np.exp(-np.maximum(falls, 0)) / math.sqrt(2 * math.pi)
            return
        count = inputs.space.n_forward
        spread = np.r_[np.diag(self.steps)[:count], np.full(len(self.origin) - count, np.inf)]
        points = np.where(np.isinf(spread), self.origin, batch.points)
        leverage = inputs.units.leverage(points, self.origin, np.minimum(spread, 1e3))
        excess = REACHES[0] ** 2 / 2 - falls + np.log(leverage / (1 + REACHES[0] ** 2))
        self.heavy = np.flatnonzero((excess > math.log(HEAVY_RAY)) & is_new[:, 0])

    def shares(
        self, inputs: StageInputs, own: np.ndarray, draws: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Of each parameter's variance over all draws, what lies beyond the region's `own` ones,
        for each unit of its mass."""
        space, count = inputs.space, inputs.space.n_forward
        if self.heavy is None or self.points is None or self.densities is None:
            return np.zeros(count)
        reached = wrapped(own - self.origin, space.periods)[:, :count] / np.diag(self.steps)[:count]
        is_beyond = np.r_[reached.max(0), -reached.min(0)][self.heavy, None] < REACHES
        # Each probe stands for a stretch of its ray, by the trapezoid rule.
        spans = np.trapezoid(np.eye(len(REACHES)), REACHES)
        masses = self.densities * (is_beyond * spans).ravel()
        scores = inputs.units.scores_by(draws, weights, self.points)[:, :count]
        shares = (masses[:, None] * scores**2).reshape(len(self.heavy), -1, count).sum(1)
        own = (shares * (self.heavy[:, None] % count == np.arange(count))).sum(0)
        # Any ray may move a value that depends on others, and several may find the same tail.
        return np.where(space.coupled[:count], np.maximum(own, shares.max(0)), own)
