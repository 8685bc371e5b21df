"""Learning the model from its runs, for up to a few dozen parameters.

Each round fits emulators, samples the posterior on them, and spends true runs on draws from it and
on its frontier. Those runs first check the round's answer, and then teach the next.
"""

import dataclasses
import math

import numpy as np

from ...mixture import Draws, GaussianMixture
from ..interface import Batch
from . import check, cover, frontier, limits, patches
from .inspection import Inspection
from .polish import polish
from .proposal import Proposal
from .sample import FEW_PASSES, MOST_PASSES, adapt
from .stage import FEWEST_DRAWS, Answer, Fault, Ground, Kind, Status
from .surrogate import Patch, Surrogate

# A round adds this share to the runs that the emulators have, and at least so many for each
# parameter.
GROWTH, RUNS_PER_PARAMETER, SMALLEST_ROUND, LARGEST_ROUND = 0.35, 6, 12, 400
CHECK_DRAWS, DRAWS_PER_PATCH, FEWEST_OUTPOSTS = 100, 12, 16
# After a check that was too noisy, the next takes this many times the draws, up to a limit.
CARE_GROWTH, MOST_CARE = 1.5, 4.0
# In judging progress, the log of the frontier's doubt counts as this much L1 distance.
DOUBT_AS_ERROR = 0.1
# With more parameters than this, an emulator that beats its own mixture is worth more rounds.
FEW_PARAMETERS = 5
# With the expected L1 distance below this for each √d, one passed check ends the stage. Else it
# takes two.
CLOSE_ENOUGH = 0.015
# The stage gives up when the error has not fallen by this share in so many rounds, or after the
# most.
SLOWEST_GAIN, PATIENCE, MOST_ROUNDS, MOST_SPLITS = 0.15, 3, 40, 2
# It also gives up if full emulators still err by this many times the check's limit.
FAR_OFF = 4.0
# Or if so many rounds in a row have used all their passes and not settled. That is the posterior's
# shape, which no better emulator changes.
MOST_UNSETTLED = 4


@dataclasses.dataclass
class Emulation:
    answer: Answer
    mixture: GaussianMixture  # the proposal, which also sets the frames
    patches: list[Patch] = dataclasses.field(default_factory=list)
    inspection: Inspection | None = None
    errors: list[float] = dataclasses.field(default_factory=list)  # each round's, of all faults
    n_rounds: int = 0
    n_full_rounds: int = 0  # in which an emulator had all the runs that it can take
    n_splits: int = 0  # how often each frame is halved
    other_doubt: float = 0.0  # at the candidates that were not run
    own_distance: float = 0.0  # the mixture's from the surrogate
    care: float = 1.0  # how many times the usual draws a check needs here
    n_misses: int = 0  # checks in a row that found the answer mostly elsewhere
    n_passed: int = 0  # checks in a row
    n_unsettled: int = 0  # rounds in a row
    status: Status = Status.RUNNING

    @classmethod
    def start(cls, ground: Ground, earlier: "Emulation | None" = None) -> "Emulation":
        mixture = ground.laplace()
        if earlier is None:
            return cls(Answer(mixture), mixture)
        return cls(Answer(mixture), earlier.mixture, earlier.patches)

    @property
    def activity(self) -> str:
        return "emulate"

    def estimate(self, ground: Ground) -> Answer:
        return self.answer

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        if self.status in (Status.RUNNING, Status.OUT_OF_RUNS):
            self.status = Status.RUNNING if left >= FEWEST_DRAWS else Status.OUT_OF_RUNS
        if self.status != Status.RUNNING:
            return None
        space, self.inspection = ground.space, None
        self.n_rounds += 1
        self.mixture = cover.covering(self.mixture, ground)
        frames = patches.frames_of(self.mixture, space.periods, space.n_forward, self.n_splits)
        dead, earlier = patches.dead_runs(ground), [patch.emulator for patch in self.patches]
        found = [patches.learn(ground, frame, dead, earlier) for frame in frames]
        learnt = [one for one in found if one is not None]
        if len(learnt) < len(frames):
            bare = [one is None for one in found]
            points = cover.first_runs(ground, self.mixture, frames, bare, rng)
            # A bare frame that no draw belongs to is served by the others.
            if len(points) or not learnt:
                return self._unchecked(points[:left])

        self.patches = [one.patch for one in learnt]
        self.n_full_rounds += any(len(patch.ran) == patches.MOST_RUNS for patch in self.patches)
        surrogate = Surrogate(ground.likelihood, self.patches)
        # While the emulators are poor, close sampling of them is wasted.
        passes = FEW_PASSES if not self.errors or self.errors[-1] > 1 else MOST_PASSES
        adapted = adapt(surrogate, self.mixture, ground.unbounded, passes, rng)
        if adapted is None:
            self.mixture = ground.laplace()
            proposal = Proposal.around(self.mixture, space, ground.unbounded, cover.FIRST_DESIGN)
            return self._unchecked(proposal.draw(min(self._round_size(ground), left), rng))
        self.n_unsettled = 0 if adapted.settled else self.n_unsettled + (passes == MOST_PASSES)
        adapted, seen = cover.surveyed(ground, surrogate, learnt, adapted, rng)
        self.mixture, sample = adapted.mixture, adapted.sample
        n_draws, n_outposts = self._wanted(ground, seen, adapted.settled, len(frames), left)
        outposts = seen.choose(surrogate, min(n_outposts, max(left // 4, left - n_draws)))
        self.errors.append(seen.core_error + DOUBT_AS_ERROR * math.log1p(seen.doubt))
        self.other_doubt, self.own_distance = seen.doubt - outposts.doubts.sum(), sample.distance
        n_draws = min(n_draws, left - len(outposts.points))
        faults = [] if adapted.settled else [Fault(Kind.UNSETTLED)]
        self.inspection = Inspection.of(ground, surrogate, sample, n_draws, outposts, faults, rng)
        log_evidence, error = sample.log_evidence(space.has_angles)
        self.answer = Answer(
            self.mixture,
            Draws(sample.points, sample.weights),
            [patch.emulator for patch in self.patches],
            log_evidence=log_evidence,
            log_evidence_error=error,
            pareto_k=check.tail_index(sample.log_ratios),
        )
        return np.vstack([self.inspection.points, outposts.points])

    def _round_size(self, ground: Ground) -> int:
        # Reused runs show nothing of how hard the problem is, so only new ones set the pace.
        n_new = len(ground.archive) - ground.archive.n_reused
        size = int(GROWTH * min(sum(len(patch.ran) for patch in self.patches), n_new))
        least = RUNS_PER_PARAMETER * ground.space.n_forward + SMALLEST_ROUND
        return min(max(size, least), LARGEST_ROUND)

    def _wanted(
        self, ground: Ground, seen: frontier.Frontier, is_settled: bool, n_frames: int, left: int
    ) -> tuple[int, int]:
        """How many draws and outposts to run. A full check is worth it only if it might pass."""
        size, limit = self._round_size(ground), check.largest_distance(ground.space.dim)
        posts = max(FEWEST_OUTPOSTS, min(size // 2, int(2 * seen.doubt / limits.LARGEST_DOUBT)))
        may_close = seen.doubt < 2 * posts * limits.LARGEST_DOUBT
        if is_settled and seen.core_error < limit and may_close:
            usual = max(CHECK_DRAWS, DRAWS_PER_PATCH * n_frames)
            return int(usual * (1 + 2 * (seen.core_error / limit) ** 2) * self.care), posts
        if left < size + CHECK_DRAWS:
            return 3 * left // 4, left - 3 * left // 4
        return size // 2, size - size // 2

    def _unchecked(self, points: np.ndarray) -> np.ndarray | None:
        if self.n_rounds <= MOST_ROUNDS and len(points):
            return points
        self.status = Status.GAVE_UP
        return None

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        inspection, answer, space = self.inspection, self.answer, ground.space
        if inspection is None:
            return
        self.inspection = None
        report = inspection.report(ground, batch, answer.mixture, self.other_doubt)
        if report is None:
            self.errors[-1] = max(self.errors[-1], check.UNKNOWN_DISTANCE)
            self._judge_progress(ground)
            return
        found = report.comparison
        answer.faults, answer.distance = report.faults, found.distance
        answer.true_draws = report.true_draws
        error = found.distance + DOUBT_AS_ERROR * math.log1p(report.surprise)
        self.errors[-1] = max(self.errors[-1], error)
        if len(inspection.points) >= CHECK_DRAWS and found.noise > limits.LARGEST_NOISE:
            self.care = min(CARE_GROWTH * self.care, MOST_CARE)
        self.n_misses = self.n_misses + 1 if found.distance > 1 else 0
        self.n_passed = 0 if answer.faults else self.n_passed + 1
        is_last = self.n_passed > (found.distance > CLOSE_ENOUGH * math.sqrt(space.dim))
        if not answer.faults:
            surrogate = Surrogate(ground.likelihood, self.patches)
            self.answer = answer = polish(surrogate, answer, ground, is_last, rng)
            self.mixture = answer.mixture
            self.status = Status.PASSED if is_last and not answer.faults else Status.RUNNING
        if answer.faults:
            self._judge_progress(ground)
        assert answer.log_evidence is not None and answer.log_evidence_error is not None
        answer.log_evidence += report.log_factor
        answer.log_evidence_error = math.hypot(answer.log_evidence_error, report.log_factor_error)
        answer.pareto_k = max(answer.pareto_k or 0, report.pareto_k)

    def _judge_progress(self, ground: Ground) -> None:
        """When the error stalls, use more and smaller emulators, and in the end give up."""
        recent, before = self.errors[-PATIENCE:], self.errors[:-PATIENCE]
        # One number a run teaches little. If that goes badly at first, more rounds do not mend it.
        is_futile = ground.likelihood.is_linear and self.n_misses >= 2
        # The model's own noise puts a floor under the distance, which no emulator can lower.
        at_noise_floor = (
            1.5 * limits.LARGEST_DISTANCE < self.answer.distance < 1.5 * ground.roughness
        )
        is_far = min(recent) > FAR_OFF * check.largest_distance(ground.space.dim)
        is_spent = self.n_rounds >= MOST_ROUNDS or (is_far and self.n_full_rounds >= PATIENCE)
        is_stuck = self.n_unsettled >= MOST_UNSETTLED or (
            at_noise_floor and self.n_rounds >= PATIENCE
        )
        if is_spent or is_futile or is_stuck:
            self.status = Status.GAVE_UP
        elif min(recent) > (1 - SLOWEST_GAIN) * min(before, default=np.inf):
            is_ahead = ground.space.dim > FEW_PARAMETERS and min(recent) < self.own_distance
            self.status = Status.GAVE_UP if self.n_splits and not is_ahead else Status.RUNNING
            self.n_splits, self.errors = min(self.n_splits + 1, MOST_SPLITS), self.errors[-1:]
