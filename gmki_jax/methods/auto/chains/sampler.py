"""The chains as a stage: start, learn, sample and weigh, probe, and judge.

One move of all chains is one round of runs. A sample is judged once. If it fails, the chains learn
from it and draw a new one, or go on with it if the runs would not pay for that.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable

import numpy as np

from ...._threads import side_by_side
from ....mixture import Draws, GaussianMixture, joined, subset
from ...interface import Batch
from .. import limits
from ..stage import Answer, Fault, Ground, Kind, Status
from . import density, diagnostics, learn, probes, regroup, sample, start
from .boost import Boost
from .evidence import Bridge
from .kalman import Averaging
from .learn import Schooling
from .probes import Rays
from .records import Tally, Trace
from .region import Owner, Region, owners
from .sample import Sampling
from .start import Seed

# Of the runs left, GMKI takes at most the first share, and chains from the prior the second.
AVERAGING_SHARE, TEMPERING_SHARE = 0.15, 0.45
# Learning ends, ready or not, when it has spent this many times what is left.
LONGEST_LEARNING = 1.3
# At most so many regions have a network. The lighter ones make do with their mixtures.
MOST_NETWORKS = 4
# A sample's length is planned so many times. If it would cost more than most of what is left, or
# so many times the learning and a perfect sample, the chains first learn more.
MOST_PLANS, MOST_OF, TOO_LONG = 4, 0.75, 2.0
# Unless a draw takes fewer runs than this. The length is then the posterior's doing.
SLOW = 3.0
# After that, or after a failed sample, they learn until their runs have grown by this factor.
RELEARNING = 1.6
# A sample is given up only if the runs left pay for one that is so many times as long.
LONGER = 1.2
# Chains that have come back so often from a far tail will not stay there.
MOST_FOLLOWED = 2


class Phase(enum.StrEnum):
    NEW = "new"
    AVERAGE = "average"
    BEGIN = "begin"
    PRIOR = "prior"
    TEMPER = "temper"
    LEARN = "learn"
    SAMPLE = "sample"
    WEIGH = "weigh"
    PLAN = "plan"
    PROBE = "probe"
    JUDGED = "judged"


@dataclasses.dataclass
class Sampler:
    answer: Answer
    shape: GaussianMixture | None = None  # kriging's, to start from in place of the search's peaks
    is_settled: bool = True  # the search, when the chains began
    exact_draws: int | None = None  # the user's
    status: Status = Status.RUNNING
    phase: Phase = Phase.NEW
    seeds: list[Seed] = dataclasses.field(default_factory=list)
    averaging: Averaging | None = None
    tempered: Region | None = None
    tempering: Schooling = dataclasses.field(default_factory=Schooling)
    regions: list[Region] = dataclasses.field(default_factory=list)
    schoolings: list[Schooling] = dataclasses.field(default_factory=list)
    samplings: list[Sampling] = dataclasses.field(default_factory=list)
    masses: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    crossings: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 0)))
    counts: list[int] = dataclasses.field(default_factory=list)  # runs out, by region; or −1
    spent: int = 0
    learnt: int = 0  # the runs spent when the present sample began
    least_learning: int = 0
    n_plans: int = 0
    n_followed: int = 0  # how often the chains have been sent into far tails
    is_placed: bool = False  # the search's peaks are where the mass is, as far as can be told

    @property
    def activity(self) -> str:
        return (
            "sample"
            if self.phase in (Phase.SAMPLE, Phase.WEIGH, Phase.PROBE, Phase.JUDGED)
            else "learn"
        )

    @property
    def is_from_prior(self) -> bool:
        """Whether chains from the prior have reached the heaviest region."""
        is_weighed = len(self.masses) == len(self.regions) > 0
        return is_weighed and self.regions[int(self.masses.argmax())].is_from_prior

    def estimate(self, ground: Ground) -> Answer:
        return self.answer

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """Each phase gives points, or passes on to another, or else can do no more."""
        steps = {
            Phase.NEW: self._seed,
            Phase.AVERAGE: self._average,
            Phase.BEGIN: self._begin,
            Phase.PRIOR: self._draw_from_prior,
            Phase.TEMPER: self._temper,
            Phase.LEARN: self._learn,
            Phase.SAMPLE: self._sample,
            Phase.WEIGH: self._weigh,
            Phase.PLAN: self._plan,
            Phase.PROBE: self._probe,
            Phase.JUDGED: self._try_again,
        }
        while self.status in (Status.RUNNING, Status.OUT_OF_RUNS):
            phase, self.status = self.phase, Status.RUNNING
            if (points := steps[phase](ground, left, rng)) is not None:
                return points
            if self.phase == phase and self.status == Status.RUNNING:
                self.status = Status.OUT_OF_RUNS
                break
        return None

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        self.spent += len(batch.points)
        if self.phase == Phase.AVERAGE and self.averaging is not None:
            self.averaging.absorb(ground, batch)
        elif self.phase == Phase.BEGIN:
            self._place_chains(ground, batch, rng)
        elif self.phase == Phase.PRIOR:
            self.tempered, self.phase = start.from_prior(ground, batch), Phase.TEMPER
        elif self.phase == Phase.TEMPER and self.tempered is not None:
            self.tempered.absorb(ground, batch, lambda points: np.ones(len(points), bool), rng)
        elif self.phase != Phase.NEW:
            ends = np.cumsum(np.maximum(self.counts, 0))
            for i in np.flatnonzero(np.array(self.counts) >= 0).tolist():
                self._absorb_part(
                    ground, i, batch.part(slice(ends[i] - self.counts[i], ends[i])), rng
                )

    def _absorb_part(self, ground: Ground, i: int, batch: Batch, rng: np.random.Generator) -> None:
        region, is_own = self.regions[i], self._is_own(ground, i)
        if self.phase == Phase.WEIGH:
            self.samplings[i].bridge.absorb(region, batch)
        elif self.phase == Phase.PROBE and (rays := self.samplings[i].rays) is not None:
            rays.absorb(ground, batch, is_own)
        else:
            held_back = region.absorb(ground, batch, is_own, rng)
            if self.phase == Phase.LEARN:
                np.add.at(self.crossings[i], self._owners(ground, held_back), 1)
                self.schoolings[i].rounds_left -= 1
            elif len(region.trace.runs) == sample.BURN_IN:
                region.allow_short_moves(ground)

    def _owners(self, ground: Ground, points: np.ndarray) -> np.ndarray:
        return owners([region.cover for region in self.regions], ground.space.periods, points)

    def _is_own(self, ground: Ground, i: int) -> Owner:
        return lambda points: self._owners(ground, points) == i

    def _gather(
        self,
        chosen: list[int],
        ask: Callable[[int, np.random.Generator], np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """One round of what each of the chosen regions asks for."""
        parts = dict(zip(chosen, side_by_side(ask, chosen, rng.spawn(len(chosen)))))
        self.counts = [len(parts[i]) if i in parts else -1 for i in range(len(self.regions))]
        return np.concatenate(list(parts.values()))

    def _affordable(self, wanted: dict[int, int], left: int) -> list[int]:
        """The first of the regions, each wanting so many runs, that the runs left pay for."""
        wanting = [i for i, count in wanted.items() if count]
        return [
            i for i, total in zip(wanting, np.cumsum([wanted[i] for i in wanting])) if total <= left
        ]

    def _reserve(self, ground: Ground) -> int:
        """For the probes."""
        return probes.usual_runs(ground.space.n_forward) * min(len(self.regions), MOST_NETWORKS)

    # Start

    def _seed(self, ground: Ground, left: int, rng: np.random.Generator) -> None:
        self.seeds, self.phase = start.seeds_of(ground, self.shape), Phase.AVERAGE
        if self.shape is None and ground.space.n_forward > start.AVERAGED_ABOVE:
            heads = [
                subset(seed.mixture, np.array([seed.mixture.log_weights.argmax()]))
                for seed in self.seeds
            ]
            self.averaging = Averaging.start(
                ground, joined(heads, np.zeros(len(heads))), int(AVERAGING_SHARE * left)
            )

    def _average(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        if self.averaging is not None:
            if (points := self.averaging.request(ground, left)) is not None:
                return points
            found = self.averaging.state.mixture
            self.seeds = [
                seed._replace(mixture=subset(found, np.array([k])))
                for k, seed in enumerate(self.seeds)
            ]
        self.averaging, self.phase = None, Phase.BEGIN
        return None

    def _begin(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        points = start.first_points(self.seeds, ground.space.periods, rng)
        return points if len(points) * learn.FEWEST_ROUNDS <= left else None

    def _place_chains(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        first = start.begun(ground, self.seeds, batch, rng)
        # Kriging's mixture has been held against true runs, so it is where the mass is.
        is_known = first.is_exact or (self.shape is not None and self.is_settled)
        self.regions, self.seeds = first.regions, []
        # An exact start gets one epoch to show it, before any network is trained.
        self.schoolings = [Schooling(next_try=first.is_exact * (r.spent + 1)) for r in self.regions]
        self.is_placed = bool(self.regions) and first.is_near and self.is_settled
        wants_more = not (self.regions and is_known) and start.can_temper(ground)
        self.phase = Phase.PRIOR if wants_more else Phase.TEMPER

    def _draw_from_prior(
        self, ground: Ground, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        points = start.prior_points(ground, rng)
        is_wanted = not self.is_placed or start.is_way_short(ground, left)
        if is_wanted and len(points) * start.FEWEST_TEMPERATURES <= TEMPERING_SHARE * left:
            return points
        self.phase = Phase.TEMPER
        return None

    def _temper(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        region = self.tempered
        if region is not None and region.spent < (room := TEMPERING_SHARE * (left + region.spent)):
            if region.beta and not start.has_mixed(region, region.spent > room / 2):
                return region.propose(ground, None, rng)
            region.fit(
                ground,
                density.fitted(region.mixture, region.trace.points(ground), ground.space.periods),
            )
            if region.beta < 1:
                start.cool(region, rng)
                region.restart(ground)
                region.is_learning = True
                learn.prepare(ground, region, self.tempering, True, rng)
                return region.propose(ground, None, rng)
            arrived = start.arrived(ground, region, rng)
            self.regions += arrived
            self.schoolings += [Schooling() for _ in arrived]
        self.tempered, self.phase = None, Phase.LEARN
        if not self.regions:
            self.status = Status.GAVE_UP
            return None
        for region, schooling in zip(self.regions, self.schoolings):
            learn.weigh_roughly(ground, region, schooling)
        self._regroup(ground, np.zeros((len(self.regions),) * 2), rng)
        self._start_epoch(ground, self.answer.draws if self.shape else None, rng)
        self.shape = None
        return None

    # Learn

    def _learn(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        wanted = {
            i: len(r.chains.runs) * (s.rounds_left > 0)
            for i, (r, s) in enumerate(zip(self.regions, self.schoolings))
        }
        is_late = self.spent > LONGEST_LEARNING * (left - self._reserve(ground))
        if not (any(wanted.values()) and not is_late):
            is_ready = self._end_epoch(ground, rng)
            if is_late or is_ready:
                self._start_sample(ground, rng)
                return None
            self._start_epoch(ground, sample.pooled(ground, self.regions, *self._so_far())[0], rng)
            return self._learn(ground, left, rng)
        ask = lambda i, rng: self.regions[i].propose(ground, None, rng)
        return (
            self._gather(chosen, ask, rng) if (chosen := self._affordable(wanted, left)) else None
        )

    def _start_epoch(self, ground: Ground, draws: Draws | None, rng: np.random.Generator) -> None:
        """`draws` are the best that there are of the posterior."""
        flat = Boost.flat(ground.space.dim)
        boost = flat if draws is None else Boost.of(ground.space, draws)
        order = np.argsort([-schooling.log_mass for schooling in self.schoolings], kind="stable")
        stakes = regroup.stakes(ground, self.regions, self.schoolings)
        guided = [i for i in order[:MOST_NETWORKS] if stakes[i] > np.log(diagnostics.LEAST_MASS)]

        def prepare(i: int, rng: np.random.Generator) -> None:
            region = self.regions[i]
            region.flatness, region.is_learning = learn.flatness(ground.space.dim), True
            region.threshold = None
            # Slow chains know their deviations too poorly, and would not come back from a tail.
            region.boost = flat if learn.is_slow(region.tally) else boost
            learn.prepare(ground, region, self.schoolings[i], i in guided, rng)

        chosen = [i for i, schooling in enumerate(self.schoolings) if not schooling.is_ready]
        side_by_side(prepare, chosen, rng.spawn(len(chosen)))
        self.phase, self.crossings = Phase.LEARN, np.zeros((len(self.regions),) * 2)

    def _end_epoch(self, ground: Ground, rng: np.random.Generator) -> bool:
        """Whether all regions are ready to sample."""
        for region, schooling in zip(self.regions, self.schoolings):
            if not schooling.is_ready and region.tally.tries.any():
                learn.review(ground, region, schooling)
        self._regroup(ground, self.crossings, rng)
        stakes = np.exp(np.minimum(regroup.stakes(ground, self.regions, self.schoolings), 0))
        for region, schooling, stake in zip(self.regions, self.schoolings, stakes):
            may_stop = self.spent >= self.least_learning or stake < diagnostics.LEAST_MASS
            schooling.is_ready = schooling.is_ready or (
                may_stop
                and learn.is_ready(ground, region, schooling, stake / max(stakes.sum() / 2, 1))
            )
        if self.answer.faults is None or self.answer.r_hat is None:
            self.answer = sample.answer_of(ground, self.regions, *self._so_far())
        return all(schooling.is_ready for schooling in self.schoolings)

    def _so_far(self) -> tuple[list[Trace], np.ndarray]:
        """Each region's recent draws and rough log mass."""
        traces = [learn.recent(region) for region in self.regions]
        return traces, np.array([schooling.log_mass for schooling in self.schoolings])

    def _regroup(self, ground: Ground, crossings: np.ndarray, rng: np.random.Generator) -> None:
        """Afterwards every chain stands inside its region."""
        kept = np.flatnonzero(
            regroup.stakes(ground, self.regions, self.schoolings) > np.log(regroup.NEGLIGIBLE)
        )
        self.regions = [self.regions[i] for i in kept]
        self.schoolings = [self.schoolings[i] for i in kept]
        links = regroup.busy_borders(crossings[np.ix_(kept, kept)], self.regions)
        while True:
            owned = [self._owners(ground, region.chains.points) for region in self.regions]
            links |= regroup.reached(owned, self.regions)
            if len(groups := regroup.groups_of(links)) == len(self.regions):
                break
            pairs = [
                regroup.merged(
                    ground,
                    [self.regions[i] for i in group],
                    [self.schoolings[i] for i in group],
                    rng,
                )
                for group in groups
            ]
            self.regions, self.schoolings = [r for r, _ in pairs], [s for _, s in pairs]
            links = np.zeros((len(pairs),) * 2, bool)
        for i, (region, own) in enumerate(zip(self.regions, owned)):
            learn.without_stragglers(ground, region, own == i, rng)

    # Sample, weigh, probe and judge

    def _start_sample(self, ground: Ground, rng: np.random.Generator) -> None:
        side_by_side(
            functools.partial(learn.finish, ground),
            self.regions,
            self.schoolings,
            rng.spawn(len(self.regions)),
        )
        self.samplings = [Sampling(Bridge.over(region)) for region in self.regions]
        for region in self.regions:
            region.tally = Tally.empty(ground.space.dim)
        self.phase, self.learnt, self.n_plans = Phase.SAMPLE, self.spent, 0

    def _sample(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        wanted = {
            i: len(r.chains.runs) * (s.rounds_left(r) > 0)
            for i, (r, s) in enumerate(zip(self.regions, self.samplings))
        }
        if chosen := self._affordable(wanted, left):
            return self._gather(
                chosen,
                lambda i, rng: self.regions[i].propose(ground, self._is_own(ground, i), rng),
                rng,
            )
        if all(
            len(region.trace.runs) > sample.BURN_IN + sample.PILOT_ROUNDS for region in self.regions
        ):
            self.phase = Phase.WEIGH
        return None

    def _weigh(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        wanted = {i: s.paths_left(r) for i, (r, s) in enumerate(zip(self.regions, self.samplings))}

        def ask(i: int, rng: np.random.Generator) -> np.ndarray:
            region = self.regions[i]
            return self.samplings[i].bridge.request(
                ground, region, sample.counted(region), self._is_own(ground, i), wanted[i], rng
            )

        if chosen := self._affordable(wanted, left):
            return self._gather(chosen, ask, rng)
        self.phase = Phase.PLAN
        return None

    def _plan(self, ground: Ground, left: int, rng: np.random.Generator) -> None:
        """Learn more, probe, lengthen the sample, or else judge it."""
        faults, needs = self._conclude(ground)
        more = needs - (had := sample.sizes(self.regions, self.samplings))
        is_too_long = more.sum() > min(
            TOO_LONG * (self.learnt + learn.USUAL_DRAWS * len(self._heavy)), MOST_OF * left
        )
        is_slow = (self.answer.effective_draws or 0) < had[self._heavy, 0].sum() / SLOW
        is_poor = (is_too_long and is_slow) or self._would_follow(ground)
        if is_poor and self._can_learn_more(left):
            self._learn_more(ground, rng)
        elif any(self.samplings[i].rays is None for i in self._heavy):
            self.phase = Phase.PROBE
        elif (
            faults
            and not sample.is_in_vain(faults, self.answer, self._fewest_draws)
            and self.n_plans < MOST_PLANS
            and sample.plan(
                self.regions, self.samplings, np.minimum(more, sample.LARGEST_GROWTH * had), left
            )
        ):
            self.phase, self.n_plans = Phase.SAMPLE, self.n_plans + 1
        else:
            self._judge(ground, faults, int(more.sum()))

    @property
    def _fewest_draws(self) -> int:
        return max(self.exact_draws or 0, limits.FEWEST_CHAIN_DRAWS)

    @property
    def _heavy(self) -> list[int]:
        return np.flatnonzero(self.masses >= diagnostics.LEAST_MASS).tolist()

    def _would_follow(self, ground: Ground) -> bool:
        is_slow = all(learn.is_slow(self.regions[i].tally) for i in self._heavy)
        return (
            self.n_followed < MOST_FOLLOWED
            and not is_slow
            and bool(
                sample.far_tails(ground, self.regions, self.samplings, self.answer, self.masses)
            )
        )

    def _conclude(self, ground: Ground) -> tuple[list[Fault], np.ndarray]:
        """The faults that the standard errors show, and the runs that the sample needs in all."""
        fallbacks = [schooling.log_mass for schooling in self.schoolings]
        self.answer, found, self.masses = sample.concluded(
            ground, self.regions, self.samplings, fallbacks, self._fewest_draws
        )
        return found.faults, sample.needs(self.regions, self.samplings, found)

    def _can_learn_more(self, left: int) -> bool:
        """Whether the runs have grown since they last did, and pay for a longer sample."""
        had = sample.sizes(self.regions, self.samplings).sum()
        return self.spent >= self.least_learning and left > LONGER * had

    def _learn_more(self, ground: Ground, rng: np.random.Generator) -> None:
        self.least_learning = int(RELEARNING * self.spent)
        assert self.answer.draws is not None
        follows = self._would_follow(ground)
        boost = Boost.of(ground.space, self.answer.draws) if follows else None
        self.n_followed += follows
        for region, schooling, sampling in zip(self.regions, self.schoolings, self.samplings):
            schooling.is_ready, schooling.has_failed = False, True
            learn.review(ground, region, schooling)
            if boost is not None and sampling.rays is not None:
                region.boost = boost
                probes.follow(ground, region, sampling.rays, rng)
        self._regroup(ground, np.zeros((len(self.regions),) * 2), rng)
        self._start_epoch(ground, self.answer.draws, rng)

    def _probe(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        asked = {}
        for i in self._heavy:
            region, sampling = self.regions[i], self.samplings[i]
            if sampling.rays is None:
                sampling.rays = Rays.of(ground, region, sample.counted(region).draws(ground))
            if not sampling.rays.is_done:
                asked[i] = sampling.rays.request(ground)
        if chosen := self._affordable({i: len(points) for i, points in asked.items()}, left):
            return self._gather(chosen, lambda i, _: asked[i], rng)
        self.phase = Phase.PLAN
        return None

    def _judge(self, ground: Ground, faults: list[Fault], runs_needed: int) -> None:
        others = sample.other_faults(ground, self.regions, self.samplings, self.answer, self.masses)
        if faults and sample.is_stalled_by_roughness(self.regions[int(self.masses.argmax())]):
            others.append(Fault(Kind.ROUGH, ground.roughness))
        faults = self.answer.faults = faults + others
        kinds, self.phase = {fault.kind for fault in faults}, Phase.JUDGED
        if (
            kinds
            and kinds <= sample.ONLY_NOISE
            and (self.answer.r_hat or np.inf) < sample.PREDICTABLE
        ):
            self.answer.runs_needed = runs_needed + self._reserve(ground)
        if not kinds:
            self.status = Status.PASSED
            # Only draws that are true runs predict an output that no data judge.
            if self.exact_draws is None and ground.likelihood.used.all():
                self.answer = sample.without_noise(ground, self.regions, self.answer)
        elif sample.is_in_vain(faults, self.answer, self._fewest_draws) or (
            kinds <= {Kind.FAR_TAIL, Kind.UNDEFINED} and not self._would_follow(ground)
        ):
            self.status = Status.GAVE_UP

    def _try_again(self, ground: Ground, left: int, rng: np.random.Generator) -> None:
        had = sample.sizes(self.regions, self.samplings)
        if self.answer.runs_needed is None and self._can_learn_more(left):
            self._learn_more(ground, rng)
        elif left > sample.LEAST_GROWTH * had.sum():
            more = np.maximum(self._conclude(ground)[1] - had, had * [0.5, 0])
            if sample.plan(self.regions, self.samplings, more, left):
                self.phase, self.n_plans = Phase.SAMPLE, MOST_PLANS
                # Probes that found no runs get them now.
                for sampling in self.samplings:
                    sampling.rays = (
                        sampling.rays if sampling.rays and sampling.rays.is_done else None
                    )
