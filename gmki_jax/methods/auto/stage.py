"""What the stages after the search share: what they read, and the answer that they work on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...emulators import Emulator
from ...mixture import Draws, GaussianMixture
from ...model.archive import Archive
from ...model.likelihood import Likelihood
from ...model.space import Space
from ..interface import TrueDraws
from .minima import Minimum, laplace_mixture

# Fewer fresh runs than this check nothing.
FEWEST_DRAWS = 30


class Ground(NamedTuple):
    likelihood: Likelihood
    archive: Archive
    peaks: list[Minimum]
    unbounded: np.ndarray  # the parameters that have no variance
    roughness: float  # of the model, in noise deviations
    capacity: int

    @property
    def space(self) -> Space:
        return self.likelihood.space

    def laplace(self) -> GaussianMixture:
        """A Gaussian at each peak."""
        return laplace_mixture([peak.fit for peak in self.peaks])

    def totals(self, points: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """Φ_R from Φ."""
        return misfits + points**2 @ self.space.prior.proper / 2


@dataclasses.dataclass
class Answer:
    """A posterior, and what a check on fresh true runs said of it."""

    mixture: GaussianMixture
    draws: Draws | None = None  # if they are closer to the posterior than the mixture is
    emulators: list[Emulator] = dataclasses.field(default_factory=list)
    faults: list[str] | None = None  # None until it is checked
    distance: float = np.nan  # L1, from the true posterior
    log_evidence: float | None = None  # log ∫ exp(−Φ_R)
    log_evidence_error: float | None = None
    pareto_k: float | None = None
    advice: str = ""  # what would help, where the stage knows better than the usual
    true_draws: TrueDraws | None = None  # the runs of that check
