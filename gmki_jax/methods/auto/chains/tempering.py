"""The second phase: more chains from the prior, along ρ ∝ prior^(1−β) posterior^β.

In a hierarchy the minimum holds no mass, and only this start finds it.
"""

import dataclasses

import numpy as np
from scipy.special import softmax

from ....mixtures.dense import from_factors, subset
from ....mixtures.modes import clusters
from ...interface import Batch
from ..proposal import effective_size, systematic
from ..stage import StageInputs, Status
from . import density
from .adaptation import Adaptation, prepare, weigh_roughly
from .learning import Learning
from .population import Population
from .records import Chains
from .region import FEWER_CHAINS, Region, n_chains, owners
from .regroup import regroup

# The draws of the prior that are run, the chains, and the largest share of the runs left for them.
PRIOR_POINTS, TEMPERED_CHAINS, TEMPERING_SHARE = 256, 128, 0.45
# Each temperature leaves this share of the chains effective. Its moves end when they have carried
# the chains this far, in mean squared deviations, within these numbers of rounds.
KEPT_SHARE, FAR_ENOUGH, FEWEST_ROUNDS, MOST_ROUNDS = 0.35, 1.0, 2, 5
# Beyond so many temperatures, chains from the prior cost more than all the rest.
MOST_TEMPERATURES, FEWEST_TEMPERATURES = 25, 6
# Where the peaks are a good start, a second one may take this share of the runs left.
SECOND_START_SHARE, RUNS_A_TEMPERATURE = 0.25, 300


@dataclasses.dataclass
class Tempering:
    may_start: bool  # the chains on the modes are not known to be enough, and the prior has draws
    is_placed: bool  # the search's peaks are where the mass is, as far as can be told
    is_shaped: bool  # kriging's answer was near enough to start from
    region: Region | None = None
    adaptation: Adaptation = dataclasses.field(default_factory=Adaptation)

    def request(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> np.ndarray | Learning | Status:
        if self.may_start:
            is_wanted = not self.is_placed or is_way_short(inputs, left)
            if is_wanted and TEMPERING_SHARE * left >= PRIOR_POINTS * FEWEST_TEMPERATURES:
                return prior_points(inputs, rng)
        region = self.region
        if region is not None and region.spent < (room := TEMPERING_SHARE * (left + region.spent)):
            if self._goes_on(inputs, region, region.spent > room / 2, rng):
                return region.propose(inputs, None, rng)
            found = arrived(inputs, region, rng)
            population.regions += found
            population.adaptations += [Adaptation() for _ in found]
        if not population.regions:
            return Status.GAVE_UP
        for pair in zip(population.regions, population.adaptations):
            weigh_roughly(inputs, *pair)
        regroup(inputs, population, None, rng)
        draws = population.estimate.draws if self.is_shaped else None
        return Learning.epoch(inputs, population, draws, rng)

    def _goes_on(
        self, inputs: StageInputs, region: Region, is_in_haste: bool, rng: np.random.Generator
    ) -> bool:
        """At this temperature or, once its chains have mixed, at the next."""
        if region.beta and not has_mixed(region, is_in_haste):
            return True
        draws = region.trace.points(inputs)
        region.fit(inputs, density.fitted(region.mixture, draws, inputs.space.periods))
        if region.beta == 1:
            return False
        cool(region, rng)
        region.restart(inputs)
        region.is_learning = True
        prepare(inputs, region, self.adaptation, True, rng)
        return True

    def absorb(
        self, inputs: StageInputs, population: Population, batch: Batch, rng: np.random.Generator
    ) -> "Tempering":
        if self.region is None:
            self.region, self.may_start = from_prior(inputs, batch), False
        else:
            self.region.absorb(inputs, batch, lambda points: np.ones(len(points), bool), rng)
        return self


def can_temper(inputs: StageInputs) -> bool:
    """A flat prior has no draws."""
    return bool((inputs.space.prior.proper + inputs.space.periodic).all())


def is_way_short(inputs: StageInputs, left: int) -> bool:
    """By its thermodynamic length from the prior, if the posterior were its best Gaussian."""
    log_betas, stiffness = np.linspace(-40, 0, 161), inputs.peaks[0].fit.stiffness
    pulls = np.exp(log_betas)[:, None] * np.maximum(stiffness**2 - 1, 0)
    length = np.trapezoid(np.linalg.norm(pulls / (1 + pulls), axis=1) / 2**0.5, log_betas)
    return bool(length < min(MOST_TEMPERATURES, SECOND_START_SHARE * left / RUNS_A_TEMPERATURE))


def prior_points(inputs: StageInputs, rng: np.random.Generator) -> np.ndarray:
    shape, periods = (PRIOR_POINTS, inputs.space.dim), inputs.space.periods
    return np.where(
        periods > 0, periods * rng.uniform(-0.5, 0.5, shape), rng.standard_normal(shape)
    )


def from_prior(inputs: StageInputs, batch: Batch) -> Region | None:
    """`None` if too few of the `prior_points` have any likelihood."""
    alive, dim = np.flatnonzero(np.isfinite(batch.misfits)), inputs.space.dim
    if len(alive) < FEWER_CHAINS / 2:
        return None
    prior = from_factors(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None])
    region = Region.at(inputs, prior, None, Chains.of(batch).taken(alive))
    region.beta, region.is_from_prior, region.spent = 0.0, True, len(batch.points)
    return region


def cool(region: Region, rng: np.random.Generator) -> None:
    """One step along the paper's flow, prior^(1−β) posterior^β, by resampling."""
    misfits = region.chains.misfits - region.chains.misfits.min()
    wanted = KEPT_SHARE * min(len(misfits), TEMPERED_CHAINS)
    steps = (1 - region.beta) * 0.9 ** np.arange(2000)
    step = next((s for s in steps if effective_size(softmax(-s * misfits)) >= wanted), steps[-1])
    chosen = np.sort(systematic(softmax(-step * misfits), TEMPERED_CHAINS, rng))
    region.beta = 1.0 if step == steps[0] else float(region.beta + step)
    region.chains = region.chains.taken(chosen)


def has_mixed(region: Region, is_in_haste: bool) -> bool:
    """Whether the moves at this temperature have done enough."""
    rounds = len(region.trace.runs) - 1
    moved = np.median(region.tally.jumps.sum(0)) / max(region.tally.tries.sum(), 1) * rounds
    return rounds >= FEWEST_ROUNDS and (is_in_haste or moved > FAR_ENOUGH or rounds >= MOST_ROUNDS)


def arrived(inputs: StageInputs, tempered: Region, rng: np.random.Generator) -> list[Region]:
    """A region for each mode that chains from the prior have reached."""
    periods, regions = inputs.space.periods, []
    mixtures = [
        subset(tempered.mixture, members) for members in clusters(tempered.mixture, periods)
    ]
    owner = owners(mixtures, periods, tempered.chains.points)
    for i in np.unique(owner):
        mine = rng.permutation(np.flatnonzero(owner == i))
        chains = tempered.chains.taken(np.sort(np.resize(mine, n_chains(inputs, len(mixtures)))))
        region = Region.at(inputs, mixtures[i], None, chains)
        region.is_from_prior, region.spent = True, int(tempered.spent * (owner == i).mean())
        region.guide = tempered.guide and dataclasses.replace(tempered.guide)
        regions.append(region)
    return regions
