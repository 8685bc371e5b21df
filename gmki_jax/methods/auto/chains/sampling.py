"""The last phase: with every proposal held fixed, sample, weigh, probe and judge.

A sample is judged once. If it fails, the chains learn from it and draw a new one, or go on with it
if the runs would not pay for that.
"""

import dataclasses
import enum
import functools

import numpy as np
from scipy.special import softmax

from ...._threads import side_by_side
from ...interface import Batch
from .. import limits
from ..checks.tail_probes import TailProbes
from ..limits import LEAST_MASS
from ..stage import Fault, Kind, StageInputs, Status
from . import adaptation, planning, pooling, verdict
from .boost import Boost
from .evidence import Bridge
from .learning import Learning, reserve
from .planning import BURN_IN, PILOT_ROUNDS, SamplePlan, counted
from .population import Population
from .records import Chains, Tally
from .region import Region
from .regroup import regroup

# A sample's length is planned so many times, and grows by at most this factor each time.
MOST_PLANS, LARGEST_GROWTH = 4, 4.0
# If it would cost more than most of what is left, or so many times the learning and a perfect
# sample, the chains first learn more. Unless a draw takes under so many runs.
MOST_OF, TOO_LONG, QUICK_DRAW = 0.75, 2.0, 3.0
# After that, or after a failed sample, they learn until their runs have grown by this factor.
RELEARNING = 1.6
# A sample is given up only if the runs left pay for one that is so many times as long. Else it goes
# on, if it can grow by this share.
LONGER, LEAST_GROWTH = 1.2, 0.15
# This share of the chains go on from a far tail that the probes have found. Chains that have come
# back so often will not stay there.
FOLLOWING, MOST_FOLLOWED = 0.25, 2


class Step(enum.StrEnum):
    SAMPLE = "sample"
    WEIGH = "weigh"
    PLAN = "plan"
    PROBE = "probe"
    JUDGED = "judged"


@dataclasses.dataclass
class Sampling:
    plans: list[SamplePlan]
    exact_draws: int | None  # the user's
    learnt: int  # the runs spent when it began, and what a warm start's are worth
    step: Step = Step.SAMPLE
    n_plans: int = 0
    # The latest conclusion's faults and needs, until more draws or paths come in.
    faults: list[Fault] | None = None
    needs: np.ndarray | None = None

    @classmethod
    def start(
        cls,
        inputs: StageInputs,
        population: Population,
        exact_draws: int | None,
        rng: np.random.Generator,
    ) -> "Sampling":
        regions, finish = population.regions, functools.partial(adaptation.finish, inputs)
        side_by_side(finish, regions, population.adaptations, rng.spawn(len(regions)))
        plans = [SamplePlan(Bridge.over(region)) for region in regions]
        for region in regions:
            region.tally = Tally.empty(inputs.space.dim)
        taught = int(sum(adaptation.inherited(inputs, region) for region in regions))
        return cls(plans, exact_draws, population.spent + taught)

    @property
    def _fewest_draws(self) -> int:
        return max(self.exact_draws or 0, limits.FEWEST_CHAIN_DRAWS)

    def request(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        steps = {
            Step.SAMPLE: self._sample,
            Step.WEIGH: self._weigh,
            Step.PLAN: self._plan,
            Step.PROBE: self._probe,
            Step.JUDGED: self._try_again,
        }
        return steps[self.step](inputs, population, left, rng)

    def absorb(
        self, inputs: StageInputs, population: Population, batch: Batch, rng: np.random.Generator
    ) -> "Sampling":
        if self.step != Step.PROBE:
            self.faults = self.needs = None
        for i, part in population.parts(batch):
            region, plan = population.regions[i], self.plans[i]
            if self.step == Step.WEIGH:
                plan.bridge.absorb(region, part)
            elif self.step == Step.PROBE and plan.probes is not None:
                plan.probes.absorb(inputs, part, population.is_own(inputs, i))
            else:
                region.absorb(inputs, part, population.is_own(inputs, i), rng)
                if len(region.trace.runs) == BURN_IN:
                    region.allow_short_moves(inputs)
        return self

    def _then(self, step: Step) -> "Sampling":
        self.step = step
        return self

    def _sample(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        regions = population.regions
        wanted = {
            i: len(region.chains.runs) * (plan.rounds_left(region) > 0)
            for i, (region, plan) in enumerate(zip(regions, self.plans))
        }
        ask = lambda i, rng: regions[i].propose(inputs, population.is_own(inputs, i), rng)
        if (points := population.gather(wanted, left, ask, rng)) is not None:
            return points
        has_pilot = all(len(region.trace.runs) > BURN_IN + PILOT_ROUNDS for region in regions)
        return self._then(Step.WEIGH) if has_pilot else Status.OUT_OF_RUNS

    def _weigh(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        regions = population.regions
        wanted = {i: plan.paths_left(regions[i]) for i, plan in enumerate(self.plans)}

        def ask(i: int, rng: np.random.Generator) -> np.ndarray:
            draws, is_own = counted(regions[i]), population.is_own(inputs, i)
            return self.plans[i].bridge.request(inputs, regions[i], draws, is_own, wanted[i], rng)

        points = population.gather(wanted, left, ask, rng)
        return self._then(Step.PLAN) if points is None else points

    def _probe(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        asked = {}
        for i in _heavy(population):
            region, plan = population.regions[i], self.plans[i]
            if plan.probes is None:
                draws, misfits, _ = region.typical(counted(region).draws(inputs))
                plan.probes = TailProbes.of(inputs, region.mixture, draws, misfits)
            if not plan.probes.is_done:
                asked[i] = plan.probes.request(inputs)
        wanted = {i: len(points) for i, points in asked.items()}
        points = population.gather(wanted, left, lambda i, _: asked[i], rng)
        return self._then(Step.PLAN) if points is None else points

    def _plan(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        """Learn more, probe, lengthen the sample, or else judge it."""
        faults, needs = self._conclude(inputs, population)
        regions, estimate, heavy = population.regions, population.estimate, _heavy(population)
        more = needs - (had := planning.sizes(regions, self.plans))
        usual = self.learnt + adaptation.USUAL_DRAWS * len(heavy)
        is_too_long = more.sum() > min(TOO_LONG * usual, MOST_OF * left)
        is_slow = (estimate.effective_draws or 0) < had[heavy, 0].sum() / QUICK_DRAW
        far = self._far_tails(inputs, population)
        follows = bool(far) and _may_follow(population)
        blind = verdict.blind_spots(inputs, population, self.plans, estimate.log_evidence or 0.0)
        # No longer sample closes an open edge. A network that has seen this one's runs may.
        is_open = any(fault.kind == Kind.OPEN_EDGE for fault in blind)
        if ((is_too_long and is_slow) or follows or is_open) and self._can_learn_more(
            population, left
        ):
            return self._learn_more(inputs, population, follows, rng)
        if any(self.plans[i].probes is None for i in heavy):
            return self._then(Step.PROBE)
        if (
            faults
            and not verdict.is_in_vain(faults, estimate, self._fewest_draws)
            and self.n_plans < MOST_PLANS
            and planning.lengthen(regions, self.plans, np.minimum(more, LARGEST_GROWTH * had), left)
        ):
            self.n_plans += 1
            return self._then(Step.SAMPLE)
        self.step = Step.JUDGED
        return self._judge(inputs, population, faults, far + blind, int(more.sum()))

    def _conclude(
        self, inputs: StageInputs, population: Population
    ) -> tuple[list[Fault], np.ndarray]:
        """The faults that the standard errors show, and the runs that the sample needs in all."""
        if self.faults is None or self.needs is None:
            fallbacks = [one.log_mass for one in population.adaptations]
            population.estimate, found, population.masses = pooling.concluded(
                inputs, population.regions, self.plans, fallbacks, self._fewest_draws
            )
            self.faults = found.faults
            self.needs = planning.needs(population.regions, self.plans, found)
        return self.faults, self.needs

    def _far_tails(self, inputs: StageInputs, population: Population) -> list[Fault]:
        draws = population.estimate.draws
        return verdict.far_tails(inputs, population, self.plans, draws) if draws else []

    def _judge(
        self,
        inputs: StageInputs,
        population: Population,
        noise: list[Fault],
        others: list[Fault],
        runs_needed: int,
    ) -> "Outcome":
        """From the faults that the standard errors show, and the `others`."""
        estimate, heaviest = population.estimate, population.regions[population.masses.argmax()]
        faults = estimate.faults = noise + others
        estimate.runs_needed = None
        if noise and verdict.is_stalled_by_roughness(heaviest):
            faults.append(Fault(Kind.ROUGH, inputs.model_noise))
        if verdict.is_only_noise(faults, estimate):
            estimate.runs_needed = runs_needed + reserve(inputs, population)
        if not faults:
            # Only draws that are true runs predict an output that no data judge.
            needs_draws = self.exact_draws or inputs.space.is_joint
            if inputs.likelihood.used.all() and not needs_draws:
                population.estimate = pooling.without_noise(inputs, population.regions, estimate)
            return Status.PASSED
        kinds = {fault.kind for fault in faults}
        follows = Kind.FAR_TAIL in kinds and _may_follow(population)
        if kinds <= {Kind.FAR_TAIL, Kind.UNDEFINED} and not follows:
            return Status.GAVE_UP
        return Status.GAVE_UP if verdict.is_in_vain(faults, estimate, self._fewest_draws) else self

    def _try_again(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "Outcome":
        if population.estimate.runs_needed is None and self._can_learn_more(population, left):
            follows = _may_follow(population) and bool(self._far_tails(inputs, population))
            return self._learn_more(inputs, population, follows, rng)
        had = planning.sizes(population.regions, self.plans)
        if left <= LEAST_GROWTH * had.sum():
            return Status.OUT_OF_RUNS
        more = np.maximum(self._conclude(inputs, population)[1] - had, had * [0.5, 0])
        if not planning.lengthen(population.regions, self.plans, more, left):
            return Status.OUT_OF_RUNS
        self.n_plans = MOST_PLANS
        # Probes that found no runs get them now.
        for plan in self.plans:
            plan.probes = plan.probes if plan.probes and plan.probes.is_done else None
        return self._then(Step.SAMPLE)

    def _can_learn_more(self, population: Population, left: int) -> bool:
        """Whether the runs have grown since they last did, and pay for a longer sample."""
        had = planning.sizes(population.regions, self.plans).sum()
        return population.spent >= population.least_learning and left > LONGER * had

    def _learn_more(
        self, inputs: StageInputs, population: Population, follows: bool, rng: np.random.Generator
    ) -> Learning:
        """If it `follows`, with some chains in the far tails."""
        population.least_learning = int(RELEARNING * population.spent)
        population.n_followed += follows
        draws, boost = population.estimate.draws, None
        if follows and draws:
            draws = verdict.with_far_tails(inputs, population, self.plans, draws)
            boost = Boost.of(inputs.space, draws)
        for region, one, plan in zip(population.regions, population.adaptations, self.plans):
            one.is_ready, one.has_failed = False, True
            adaptation.review(inputs, region, one)
            if boost is not None and plan.probes is not None:
                region.boost = boost
                follow(inputs, region, plan.probes, rng)
        regroup(inputs, population, None, rng)
        return Learning.epoch(inputs, population, draws, rng)


Outcome = np.ndarray | Sampling | Learning | Status


def _heavy(population: Population) -> list[int]:
    return np.flatnonzero(population.masses >= LEAST_MASS).tolist()


def _may_follow(population: Population) -> bool:
    is_slow = all(adaptation.is_slow(population.regions[i].tally) for i in _heavy(population))
    return population.n_followed < MOST_FOLLOWED and not is_slow


def follow(
    inputs: StageInputs, region: Region, probes: TailProbes, rng: np.random.Generator
) -> None:
    """Move some chains onto the probes in the far tails, as the region's boost weighs them."""
    if probes.runs is None:
        return
    found = Chains.in_archive(inputs, probes.runs)
    found = found.taken(region.boost.log_factor(found.points) > 0)
    if len(found.runs):
        count = len(region.chains.runs)
        chosen = rng.choice(len(found.runs), count, p=softmax(region.heights(inputs, found)))
        region.move(rng.random(count) < FOLLOWING, found.taken(chosen))
