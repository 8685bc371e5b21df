"""Learning the model from its runs, for up to a few dozen parameters.

Each round fits emulators, samples the posterior on them, and spends true runs on draws from it and
on candidates beyond them. Those runs first check the round's answer, and then teach the next.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ....mixtures.dense import Draws, GaussianMixture
from ...interface import Batch
from .. import limits
from ..checks import comparison, pareto
from ..proposal import Proposal
from ..stage import FEWEST_DRAWS, Estimate, Fault, Kind, StageInputs, Status
from . import acquisition, design, regions
from .importance_sampling import FEW_PASSES, MOST_PASSES, adapt
from .polish import polish
from .surrogate import KrigingRegion, Surrogate
from .validation import Validation

# A round adds this share to the runs that the emulators have, and at least so many for each
# parameter.
GROWTH, RUNS_PER_PARAMETER, LARGEST_ROUND = 0.35, 6, 400
CHECK_DRAWS, DRAWS_PER_REGION, FEWEST_CANDIDATES = 100, 12, 16
# After a check that was too noisy, the next takes twice the draws, up to so many times the usual.
MOST_CARE = 4.0
# The log of the doubt about mass beyond the draws counts as this much L1 distance.
DOUBT_AS_ERROR = 0.1
# It gives up if the error has not fallen by this share in so many rounds, or after the most.
SLOWEST_GAIN, PATIENCE, MOST_ROUNDS = 0.15, 4, 40


@dataclasses.dataclass
class Emulation:
    estimate: Estimate
    mixture: GaussianMixture  # the proposal, which also sets the frames
    regions: list[KrigingRegion] = dataclasses.field(default_factory=list)
    validation: Validation | None = None
    errors: list[float] = dataclasses.field(default_factory=list)  # each round's, of all faults
    n_rounds: int = 0
    other_doubt: float = 0.0  # at the candidates that were not run
    care: float = 1.0  # how many times the usual draws a check needs here
    n_passed: int = 0  # checks in a row
    status: Status = Status.RUNNING

    @classmethod
    def start(cls, inputs: StageInputs, earlier: "Emulation | None" = None) -> "Emulation":
        """From an `earlier` attempt's work, or from the peaks."""
        mixture = inputs.laplace()
        if earlier is None:
            return cls(Estimate(mixture), mixture)
        return cls(Estimate(mixture), earlier.mixture, earlier.regions)

    @property
    def activity(self) -> str:
        return "emulate"

    @contextlib.contextmanager
    def _giving_up_on_error(self, inputs: StageInputs) -> Iterator[None]:
        """A posterior that breaks kriging's algebra is left to the chains, which need none."""
        try:
            with np.errstate(invalid="ignore"):
                yield
        except (ArithmeticError, ValueError):  # NumPy's LinAlgError is a ValueError.
            self.estimate, self.status = Estimate(inputs.laplace()), Status.GAVE_UP
            self.mixture, self.regions, self.validation = self.estimate.mixture, [], None

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.status in (Status.RUNNING, Status.OUT_OF_RUNS):
            self.status = Status.RUNNING if left >= FEWEST_DRAWS else Status.OUT_OF_RUNS
        if self.status == Status.RUNNING:
            with self._giving_up_on_error(inputs):
                return self._round(inputs, left, rng)
        return None

    def _round(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> np.ndarray | None:
        space, self.validation, self.n_rounds = inputs.space, None, self.n_rounds + 1
        self.mixture = design.covering(self.mixture, inputs)
        frames = regions.frames_of(self.mixture, space.periods, space.n_forward)
        dead, earlier = regions.dead_runs(inputs), [region.emulator for region in self.regions]
        found = [regions.learn(inputs, frame, dead, earlier, self.n_rounds) for frame in frames]
        learnt = [one for one in found if one is not None]
        if len(learnt) < len(frames):
            bare = [one is None for one in found]
            points = design.first_runs(inputs, self.mixture, frames, bare, rng)
            # A bare frame that no draw belongs to is served by the others.
            if len(points) or not learnt:
                return self._unchecked(points[:left])

        self.regions = [one.region for one in learnt]
        surrogate = Surrogate(inputs, self.regions)
        # While the emulators are poor, close sampling of them is wasted.
        passes = FEW_PASSES if not self.errors or self.errors[-1] > 1 else MOST_PASSES
        adapted = adapt(surrogate, self.mixture, passes, rng)
        if adapted is None:
            self.mixture = inputs.laplace()
            proposal = Proposal.around(self.mixture, inputs.units, acquisition.WIDE)
            return self._unchecked(proposal.draw(min(self._round_size(inputs), left), rng))
        adapted, seen = design.surveyed(inputs, surrogate, learnt, adapted, rng)
        self.mixture, sample = adapted.mixture, adapted.sample
        n_draws, n_candidates = self._wanted(inputs, seen, adapted.settled, len(frames), left)
        candidates = seen.choose(surrogate, min(n_candidates, max(left // 4, left - n_draws)))
        self.errors.append(_error(seen.core_error, seen.doubt))
        self.other_doubt = seen.doubt - candidates.doubts.sum()
        n_draws = min(n_draws, left - len(candidates.points))
        faults = [] if adapted.settled else [Fault(Kind.UNSETTLED)]
        self.validation = Validation.of(inputs, surrogate, sample, n_draws, candidates, faults, rng)
        log_evidence, error = sample.log_evidence(space.has_angles)
        self.estimate = Estimate(
            self.mixture,
            Draws(sample.points, sample.weights),
            [region.emulator.on_the_host() for region in self.regions],
            log_evidence=log_evidence,
            log_evidence_error=error,
            pareto_k=pareto.tail_index(sample.log_ratios),
        )
        return np.vstack([self.validation.points, candidates.points])

    def _round_size(self, inputs: StageInputs) -> int:
        # Reused runs show nothing of how hard the problem is, so only new ones set the pace.
        n_new = len(inputs.archive) - inputs.archive.n_reused
        size = int(GROWTH * min(sum(len(region.ran) for region in self.regions), n_new))
        least = RUNS_PER_PARAMETER * inputs.space.n_forward + FEWEST_CANDIDATES
        return min(max(size, least), LARGEST_ROUND)

    def _wanted(
        self,
        inputs: StageInputs,
        seen: acquisition.Acquisition,
        is_settled: bool,
        n_frames: int,
        left: int,
    ) -> tuple[int, int]:
        """How many draws and candidates to run. A full check is worth it only if it might pass."""
        size, limit = self._round_size(inputs), comparison.largest_distance(inputs.space.dim)
        posts = max(FEWEST_CANDIDATES, min(size // 2, int(2 * seen.doubt / limits.LARGEST_DOUBT)))
        may_close = seen.doubt < 2 * posts * limits.LARGEST_DOUBT
        if is_settled and seen.core_error < limit and may_close:
            usual = max(CHECK_DRAWS, DRAWS_PER_REGION * n_frames)
            return int(usual * (1 + 2 * (seen.core_error / limit) ** 2) * self.care), posts
        if left < size + CHECK_DRAWS:
            return 3 * left // 4, left - 3 * left // 4
        return size // 2, size - size // 2

    def _unchecked(self, points: np.ndarray) -> np.ndarray | None:
        if self.n_rounds <= MOST_ROUNDS and len(points):
            return points
        self.status = Status.GAVE_UP
        return None

    def absorb(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        with self._giving_up_on_error(inputs):
            self._check(inputs, batch, rng)

    def _check(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        validation, estimate, space = self.validation, self.estimate, inputs.space
        if validation is None:
            return
        self.validation = None
        report = validation.report(inputs, batch, estimate.mixture, self.other_doubt)
        if report is None:
            self.errors[-1] = np.inf
            self._judge_progress()
            return
        found = report.found
        estimate.faults, estimate.distance = report.faults, found.distance
        estimate.true_draws = report.true_draws
        self.errors[-1] = max(self.errors[-1], _error(found.distance, report.surprise))
        # Accidents can leave too few draws of a check that would have passed.
        is_thin = [fault.kind for fault in report.faults] == [Kind.FEW_DRAWS]
        is_noisy = is_thin or found.noise > limits.LARGEST_NOISE
        if is_noisy and len(validation.points) >= CHECK_DRAWS:
            self.care = min(2 * self.care, MOST_CARE)
        self.n_passed = 0 if estimate.faults else self.n_passed + 1
        is_last = self.n_passed > (found.distance > limits.CLOSE_ENOUGH * math.sqrt(space.dim))
        if not estimate.faults:
            surrogate = Surrogate(inputs, self.regions)
            self.estimate = estimate = polish(surrogate, estimate, inputs, is_last, rng)
            self.mixture = estimate.mixture
            self.status = Status.PASSED if is_last and not estimate.faults else Status.RUNNING
        if estimate.faults:
            self._judge_progress()
        assert estimate.log_evidence is not None and estimate.log_evidence_error is not None
        estimate.log_evidence += report.log_factor
        estimate.log_evidence_error = math.hypot(
            estimate.log_evidence_error, report.log_factor_error
        )
        estimate.pareto_k = max(estimate.pareto_k or 0, report.pareto_k)

    def _judge_progress(self) -> None:
        recent, before = self.errors[-PATIENCE:], self.errors[:-PATIENCE]
        has_stalled = min(recent) > (1 - SLOWEST_GAIN) * min(before, default=np.inf)
        if has_stalled or self.n_rounds >= MOST_ROUNDS:
            self.status = Status.GAVE_UP


def _error(distance: float, doubt: float) -> float:
    return distance + DOUBT_AS_ERROR * math.log1p(doubt)
