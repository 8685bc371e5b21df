"""What Auto's stages read, and how they say where they stand.

A stage is a dataclass of plain data, so that it can be saved between any two calls. Its `request`
gives at most so many points, or `None` with a status that says why. Its `absorb` takes their runs.
"""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from ...emulators import Emulator
from ...mixtures.dense import Draws, GaussianMixture
from ...model.archive import Archive
from ...model.likelihoods.likelihood import Likelihood
from ...model.space import Space
from ..interface import TrueDraws
from .minima import Minimum, laplace_mixture
from .units import Units

# Fewer fresh runs than this check nothing.
FEWEST_DRAWS = 30
# Where runs have not shown it, an emulator's Φ is believed to fall this far below the lowest seen.
BELIEVED_FALL = 3.0


class StageInputs(NamedTuple):
    units: Units
    known_likelihood: Likelihood | None  # None until a run has shown the shape of the outputs
    archive: Archive
    peaks: list[Minimum]
    model_noise: float  # of the model, in noise deviations
    capacity: int
    # The mixture of an answer that has passed, which shows the minima that lie on one ridge.
    shape: GaussianMixture | None = None
    full_round: int = 0  # the runs that keep the workers busy, if rounds are capped
    has_accidents: bool = False  # a run that had failed succeeded when it was repeated

    @property
    def space(self) -> Space:
        return self.units.space

    @property
    def likelihood(self) -> Likelihood:
        assert self.known_likelihood is not None
        return self.known_likelihood

    def laplace(self) -> GaussianMixture:
        """A Gaussian at each peak."""
        return laplace_mixture([peak.fit for peak in self.peaks])

    def log_masses(self) -> np.ndarray:
        """Of those Gaussians, in the units of `Estimate.log_evidence`."""
        log_volume = self.space.dim / 2 * np.log(2 * np.pi)
        return np.array([peak.fit.log_mass for peak in self.peaks]) + log_volume


class Status(enum.StrEnum):
    RUNNING = "running"
    PASSED = "passed"
    GAVE_UP = "gave up"  # more runs would not help this stage
    OUT_OF_RUNS = "out of runs"  # it goes on if it is offered more


class Kind(enum.StrEnum):
    """What a check can find. `messages.py` has a sentence for each."""

    FEW_DRAWS = "few draws"
    DISTANCE = "distance"
    MOMENT = "moment"
    SHIFT = "shift"
    MASS = "mass"
    PARETO_K = "pareto k"
    UNSETTLED = "unsettled"
    UNSEEN_MASS = "unseen mass"
    UNDEFINED = "undefined"
    MOMENT_NOISE = "moment noise"
    HEAVY_TAIL = "heavy tail"
    MASS_NOISE = "mass noise"
    EVIDENCE_NOISE = "evidence noise"
    R_HAT = "r-hat"
    DRIFT = "drift"
    LOST_PEAK = "lost peak"
    OPEN_EDGE = "open edge"
    FAR_TAIL = "far tail"
    UNPROBED = "unprobed"
    ROUGH = "rough"
    ACCIDENTS = "accidents"
    UNREPEATABLE = "unrepeatable"
    EARLIER = "earlier"  # from the checkpoint of a release whose faults were text


class Fault(NamedTuple):
    kind: Kind
    value: float = np.nan
    limit: float = np.nan
    subject: str = ""  # the parameters that it is about


def above(kind: Kind, value: float, limit: float, subject: str = "") -> list[Fault]:
    """The fault, unless the value is known to be within its limit."""
    return [] if value <= limit else [Fault(kind, float(value), limit, subject)]


def below(kind: Kind, value: float, limit: float) -> list[Fault]:
    return [] if value >= limit else [Fault(kind, float(value), limit)]


@dataclasses.dataclass
class Estimate:
    """A posterior, and what a check on true runs said of it."""

    mixture: GaussianMixture
    draws: Draws | None = None  # if they are closer to the posterior than the mixture is
    emulators: list[Emulator] = dataclasses.field(default_factory=list)
    faults: list[Fault] | None = None  # None until it is checked
    distance: float = np.nan  # L1, from the true posterior
    log_evidence: float | None = None  # log ∫ exp(−Φ_R)
    log_evidence_error: float | None = None
    pareto_k: float | None = None
    true_draws: TrueDraws | None = None  # the runs of that check, or those of the `draws`
    effective_draws: float | None = None
    r_hat: float | None = None
    runs_needed: int | None = None  # more of them, where noise is all that is at fault
