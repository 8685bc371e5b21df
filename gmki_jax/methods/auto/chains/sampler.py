"""The chains as a stage: seeding, tempering, learning and sampling, each with a state of its own.

One move of all chains is one round of runs.
"""

import dataclasses

import numpy as np

from ....mixtures.dense import GaussianMixture
from ...interface import Batch
from ..stage import Estimate, StageInputs, Status
from .learning import Learning
from .population import Phase, Population
from .sampling import Sampling, Step
from .start import Seeding


@dataclasses.dataclass
class Sampler:
    population: Population
    phase: Phase
    exact_draws: int | None = None  # the user's
    status: Status = Status.RUNNING

    @classmethod
    def start(
        cls,
        earlier: Estimate,
        shape: GaussianMixture | None = None,
        is_settled: bool = True,
        exact_draws: int | None = None,
    ) -> "Sampler":
        """The `earlier` estimate stands until the chains have one. The rest is `Seeding`'s."""
        return cls(Population(earlier), Seeding(shape, is_settled), exact_draws)

    @property
    def activity(self) -> str:
        return "sample" if isinstance(self.phase, Sampling) else "learn"

    @property
    def estimate(self) -> Estimate:
        return self.population.estimate

    def current_estimate(self, inputs: StageInputs) -> Estimate:
        return self.estimate

    @property
    def is_concluding(self) -> bool:
        """Whether the runs that are out are the last before an answer."""
        return isinstance(self.phase, Sampling) and self.phase.step in (Step.WEIGH, Step.PROBE)

    @property
    def is_from_prior(self) -> bool:
        """Whether chains from the prior have reached the heaviest region."""
        masses, regions = self.population.masses, self.population.regions
        return len(masses) == len(regions) > 0 and regions[int(masses.argmax())].is_from_prior

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.status == Status.OUT_OF_RUNS:
            self.status = Status.RUNNING
        while self.status == Status.RUNNING:
            outcome = self.phase.request(inputs, self.population, left, rng)
            if isinstance(outcome, np.ndarray):
                return outcome
            if not isinstance(outcome, Status):
                self.phase = outcome
            elif outcome == Status.PASSED and isinstance(self.phase, Learning):
                self.phase = Sampling.start(inputs, self.population, self.exact_draws, rng)
            else:
                self.status = outcome
        return None

    def absorb(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        self.population.spent += len(batch.points)
        self.phase = self.phase.absorb(inputs, self.population, batch, rng)
