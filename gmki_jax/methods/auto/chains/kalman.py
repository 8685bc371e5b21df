"""GMKI on the modes. It averages the model over each, where the search saw only the peak."""

import dataclasses

import jax
import numpy as np

from ...._compiling import compiled
from ....mixtures.dense import GaussianMixture
from ....model.likelihoods.gaussian import KnownNoise
from ....model.priors.gaussian import GaussianPrior
from ...flow_driver import rotated
from ...flow_state import Setting, State
from ...gmki import GMKI
from ...interface import Batch
from ..stage import StageInputs

ITERATIONS = 2
_propose, _update = compiled(GMKI().propose), compiled(GMKI().update)


@dataclasses.dataclass
class KalmanStart:
    state: State
    points: np.ndarray | None = None

    @classmethod
    def start(
        cls, inputs: StageInputs, mixture: GaussianMixture, room: int
    ) -> "KalmanStart | None":
        """`None` if GMKI cannot take this likelihood, or would take more than `room` runs."""
        size = len(mixture.means) * (2 * inputs.space.dim + 1)
        if not isinstance(inputs.likelihood, KnownNoise) or size > min(
            inputs.capacity, room / ITERATIONS
        ):
            return None
        return cls(jax.device_get(GMKI().start(jax.random.key(0), _setting(inputs).prior, mixture)))

    def request(self, inputs: StageInputs, left: int) -> np.ndarray | None:
        size = len(self.state.mixture.means) * (2 * inputs.space.dim + 1)
        if self.state.iteration >= ITERATIONS or left < size:
            return None
        self.state, points = jax.device_get(_propose(self.state, _setting(inputs)))
        self.points = points
        return np.concatenate(points)

    def absorb(self, inputs: StageInputs, batch: Batch) -> None:
        assert isinstance(inputs.likelihood, KnownNoise) and batch.outputs is not None
        assert self.points is not None
        groups = np.split(batch.outputs, len(self.points))
        residuals = np.stack([rotated(inputs.likelihood.residuals(rows)) for rows in groups])
        found = _update(self.state, self.points, residuals, _setting(inputs))
        self.state = jax.device_get(found[0])


def _setting(inputs: StageInputs) -> Setting:
    dim, prior = inputs.space.dim, inputs.space.prior
    return Setting(
        GaussianPrior(np.zeros(dim), np.ones(dim), prior.proper, prior.sides),
        float(np.finfo(float).eps),
    )
