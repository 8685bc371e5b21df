"""GMKI on the modes. It averages the model over each, where the search saw only the peak."""

import dataclasses

import jax
import numpy as np

from ....mixture import GaussianMixture
from ....model.gaussian import KnownNoise
from ....model.space import GaussianPrior
from ...flow_driver import rotated
from ...flow_state import Setting, State
from ...gmki import GMKI
from ...interface import Batch
from ..stage import Ground

ITERATIONS = 2


@dataclasses.dataclass
class Averaging:
    state: State
    points: np.ndarray | None = None

    @classmethod
    def start(cls, ground: Ground, mixture: GaussianMixture, room: int) -> "Averaging | None":
        """`None` if GMKI cannot take this likelihood, or would take more than `room` runs."""
        size = len(mixture.means) * (2 * ground.space.dim + 1)
        if not isinstance(ground.likelihood, KnownNoise) or size > min(
            ground.capacity, room / ITERATIONS
        ):
            return None
        return cls(jax.device_get(GMKI().start(jax.random.key(0), _setting(ground).prior, mixture)))

    def request(self, ground: Ground, left: int) -> np.ndarray | None:
        size = len(self.state.mixture.means) * (2 * ground.space.dim + 1)
        if self.state.iteration >= ITERATIONS or left < size:
            return None
        self.state, points = jax.device_get(GMKI().propose(self.state, _setting(ground)))
        self.points = points
        return np.concatenate(points)

    def absorb(self, ground: Ground, batch: Batch) -> None:
        assert isinstance(ground.likelihood, KnownNoise) and batch.outputs is not None
        assert self.points is not None
        groups = np.split(batch.outputs, len(self.points))
        residuals = np.stack([rotated(ground.likelihood.residuals(rows)) for rows in groups])
        found = GMKI().update(self.state, self.points, residuals, _setting(ground))
        self.state = jax.device_get(found[0])


def _setting(ground: Ground) -> Setting:
    dim = ground.space.dim
    return Setting(
        GaussianPrior(np.zeros(dim), np.ones(dim), ground.space.prior.proper),
        float(np.finfo(float).eps),
    )
