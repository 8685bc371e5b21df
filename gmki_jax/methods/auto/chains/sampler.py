"""The chains as a stage: start, learn the proposals in doubling epochs, sample, and judge.

One move of all chains is one round of runs. The draws of an epoch only teach the proposals. In a
sample the proposals stay fixed, so its draws count. A sample that fails goes on, or gives way to
another epoch.
"""

import dataclasses
import enum
import functools

import numpy as np

from ...._threads import side_by_side
from ....mixtures.dense import GaussianMixture
from ...interface import Batch
from .. import limits
from ..stage import Estimate, Kind, StageInputs, Status
from . import learning, pooling, start, tempering, verdict
from .hamiltonian import CHAINS
from .region import Region, inside, owners_among
from .regroup import regroup
from .start import Seed
from .verdict import SamplePlan

# Proposals are good if a draw takes fewer runs than this. No learning would then shorten a sample.
QUICK_DRAW = 3.0


class Step(enum.StrEnum):
    SEED = "seed"  # chains on the search's modes
    TEMPER = "temper"  # more chains from the prior
    LEARN = "learn"
    SAMPLE = "sample"
    WEIGH = "weigh"  # paths for each region's evidence
    PROBE = "probe"  # runs in the far tails


@dataclasses.dataclass
class Sampler:
    estimate: Estimate  # an earlier stage's, until the chains have one
    shape: GaussianMixture | None = None  # kriging's, to start from in place of the search's peaks
    is_settled: bool = True  # the search, when the chains began
    exact_draws: int | None = None  # the user's
    step: Step = Step.SEED
    status: Status = Status.RUNNING
    # They are kept until it is settled whether chains are also to come from the prior.
    seeds: list[Seed] = dataclasses.field(default_factory=list)
    tempered: Region | None = None
    regions: list[Region] = dataclasses.field(default_factory=list)
    plans: list[SamplePlan] = dataclasses.field(default_factory=list)  # one for each region
    counts: list[int] = dataclasses.field(default_factory=list)  # runs out, by region; or −1
    is_from_prior: bool = False  # chains from the prior have reached the heaviest region

    @property
    def activity(self) -> str:
        return "learn" if self.step in (Step.SEED, Step.TEMPER, Step.LEARN) else "sample"

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.status == Status.OUT_OF_RUNS:
            self.status = Status.RUNNING
        while self.status == Status.RUNNING:
            if (points := self._round(inputs, left, rng)) is not None:
                return points
            self._advance(inputs, left, rng)
        return None

    def _advance(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> None:
        """Go on from a step that has all of its runs, or all that the budget pays for."""
        match self.step:
            case Step.TEMPER if not self.regions:
                self.status = Status.GAVE_UP
            case Step.TEMPER | Step.LEARN:
                self._learn_or_sample(inputs, left, rng)
            case Step.SAMPLE if all(map(verdict.has_pilot, self.regions)):
                self.step = Step.WEIGH
            case Step.WEIGH:
                self.step = Step.PROBE
            case Step.PROBE:
                self._judge(inputs, left, rng)
            case _:
                self.status = Status.OUT_OF_RUNS

    def _learn_or_sample(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> None:
        for region in self.regions:
            learning.review(inputs, region)
        regions = self.regions = regroup(inputs, self.regions, rng)
        # A sample's answer stands until the next sample has one.
        if self.step == Step.LEARN and self.estimate.r_hat is None:
            self.estimate = pooling.estimate_of(inputs, regions, [*map(learning.recent, regions)])
        wanting = learning.wanting_more(inputs, regions, has_failed=self.step == Step.PROBE)
        if wanting and learning.can_afford(wanting, left):
            learning.begin_epoch(inputs, regions, wanting, rng)
            self.step, self.plans = Step.LEARN, []
        else:
            begin = functools.partial(SamplePlan.begin, inputs)
            self.plans = side_by_side(begin, regions, rng.spawn(len(regions)))
            self.step = Step.SAMPLE

    def _judge(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> None:
        regions, fewest = self.regions, max(self.exact_draws or 0, limits.FEWEST_CHAIN_DRAWS)
        self.estimate, more = verdict.judged(inputs, regions, self.plans, fewest)
        self.is_from_prior = regions[pooling.masses(regions).argmax()].is_from_prior
        kinds = {fault.kind for fault in self.estimate.faults or []}
        had = verdict.sizes(regions, self.plans)
        is_slow = QUICK_DRAW * (self.estimate.effective_draws or 0) < had[:, 0].sum()
        is_dear = more.sum() > min(2 * sum(region.spent for region in regions), left)
        would_pay = is_slow and is_dear and learning.can_afford(regions, left)
        # No longer sample shows what the proposals cannot reach, but a new one may.
        is_blind = kinds & {Kind.OPEN_EDGE, Kind.LOST_PEAK} and (had + more).sum() < left
        if not kinds:
            self.status = Status.PASSED
            if not self.exact_draws:
                self.estimate = pooling.without_noise(inputs, regions, self.estimate)
        elif kinds <= {Kind.FAR_TAIL, Kind.UNDEFINED}:
            self.status = Status.GAVE_UP
        elif would_pay or is_blind:
            self._learn_or_sample(inputs, left, rng)
        elif left >= CHAINS:
            verdict.lengthen(regions, self.plans, more if more.any() else had, left)
            self.step = Step.SAMPLE
        else:
            self.status = Status.OUT_OF_RUNS

    def _round(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """The step's next runs, if it wants any that the budget pays for."""
        if self.step == Step.SEED:
            self.seeds = start.seeds_of(inputs, self.shape)
            points = start.first_points(inputs, self.seeds, rng)
            return points if len(points) * learning.FIRST_EPOCH <= left else None
        if self.step == Step.TEMPER:
            return self._tempering_round(inputs, left, rng)
        wanted = np.array([self._wanted(inputs, i) for i in range(len(self.regions))])
        chosen = np.flatnonzero((wanted > 0) & (wanted.cumsum() <= left)).tolist()
        ask = functools.partial(self._ask, inputs)
        parts = dict(zip(chosen, side_by_side(ask, chosen, rng.spawn(len(chosen)))))
        self.counts = [len(parts[i]) if i in parts else -1 for i in range(len(self.regions))]
        return np.concatenate(list(parts.values())) if parts else None

    def _tempering_round(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.seeds:
            is_known = self.shape is not None and self.is_settled
            is_wanted = tempering.is_wanted(inputs, self.regions, is_known, self.is_settled, left)
            self.seeds = []
            return tempering.prior_points(inputs, rng) if is_wanted else None
        if (region := self.tempered) is not None and tempering.can_afford(region, left):
            if tempering.goes_on(inputs, region, rng):
                return region.propose(inputs, None, rng)
            self.regions += tempering.arrived(inputs, region, rng)
        self.tempered = None
        return None

    def _wanted(self, inputs: StageInputs, i: int) -> int:
        region = self.regions[i]
        if self.step == Step.WEIGH:
            return self.plans[i].paths_left(region)
        if self.step == Step.PROBE:
            is_heavy = pooling.masses(self.regions)[i] >= limits.LEAST_MASS
            return len(self.plans[i].probe_points(inputs, region)) if is_heavy else 0
        return len(region.chains.runs) * (region.rounds_left > 0)

    def _ask(self, inputs: StageInputs, i: int, rng: np.random.Generator) -> np.ndarray:
        region, is_own = self.regions[i], inside(inputs, self.regions, i)
        if self.step == Step.WEIGH:
            bridge, count = self.plans[i].bridge, self._wanted(inputs, i)
            return bridge.request(inputs, region, pooling.counted(region), is_own, count, rng)
        if self.step == Step.PROBE:
            return self.plans[i].probe_points(inputs, region)
        return region.propose(inputs, is_own if self.step == Step.SAMPLE else None, rng)

    def absorb(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        # With no seeds yet, the runs are those of an earlier release's chains.
        if self.step == Step.SEED and self.seeds:
            self.regions, are_exact = start.begun(inputs, self.seeds, batch, rng)
            self.step, self.seeds = Step.TEMPER, [] if are_exact else self.seeds
        elif self.tempered is not None:
            self.tempered.absorb(inputs, batch, inside(inputs, [self.tempered], 0), rng)
        elif self.step == Step.TEMPER:
            self.tempered = tempering.from_prior(inputs, batch)
        else:
            ends = np.cumsum(np.maximum(self.counts, 0))
            for i in np.flatnonzero(np.array(self.counts) >= 0).tolist():
                self._take(inputs, i, batch.part(slice(ends[i] - self.counts[i], ends[i])), rng)

    def _take(self, inputs: StageInputs, i: int, batch: Batch, rng: np.random.Generator) -> None:
        region, is_own = self.regions[i], inside(inputs, self.regions, i)
        if self.step == Step.WEIGH:
            self.plans[i].bridge.absorb(region, batch)
        elif self.step == Step.PROBE and (probes := self.plans[i].probes):
            probes.absorb(inputs, batch, is_own)
        else:
            held_back = region.absorb(inputs, batch, is_own, rng)
            region.crossings += owners_among(inputs, self.regions, held_back).tolist()
