"""The third phase: epochs of moves whose draws do not count, and which teach the proposals."""

import dataclasses

import numpy as np

from ...._threads import side_by_side
from ....mixtures.dense import Draws
from ...interface import Batch
from ..checks import tail_probes
from ..limits import LEAST_MASS
from ..stage import StageInputs, Status
from . import adaptation, pooling
from .boost import Boost
from .population import Population
from .records import Trace
from .regroup import regroup, stakes

# Learning ends, ready or not, when it has spent this many times what is left.
LONGEST_LEARNING = 1.3
# At most so many regions have a network. The lighter ones make do with their mixtures.
MOST_NETWORKS = 4


def reserve(inputs: StageInputs, population: Population) -> int:
    """The runs to keep for the tail probes."""
    count = min(len(population.regions), MOST_NETWORKS)
    return tail_probes.usual_runs(inputs.space.n_forward) * count


@dataclasses.dataclass
class Learning:
    """One epoch. Its status is `PASSED` when no other need follow."""

    crossings: np.ndarray  # (regions, regions): the moves that a border held back

    @classmethod
    def epoch(
        cls,
        inputs: StageInputs,
        population: Population,
        draws: Draws | None,
        rng: np.random.Generator,
    ) -> "Learning":
        """`draws` are the best that there are of the posterior."""
        regions, adaptations = population.regions, population.adaptations
        flat = Boost.flat(inputs.space.dim)
        boost = flat if draws is None else Boost.of(inputs.space, draws)
        order = np.argsort([-one.log_mass for one in adaptations], kind="stable")
        matters = stakes(inputs, regions, adaptations) > np.log(LEAST_MASS)
        guided = [i for i in order[:MOST_NETWORKS] if matters[i]]

        def prepare(i: int, rng: np.random.Generator) -> None:
            region = regions[i]
            region.flatness, region.is_learning = adaptation.flatness(inputs.space.dim), True
            region.threshold = None
            # Slow chains know their deviations too poorly, and would not come back from a tail.
            region.boost = flat if adaptation.is_slow(region.tally) else boost
            adaptation.prepare(inputs, region, adaptations[i], i in guided, rng)

        chosen = [i for i, one in enumerate(adaptations) if not one.is_ready]
        side_by_side(prepare, chosen, rng.spawn(len(chosen)))
        return cls(np.zeros((len(regions),) * 2))

    def request(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "np.ndarray | Learning | Status":
        regions = population.regions
        wanted = {
            i: len(region.chains.runs) * (one.rounds_left > 0)
            for i, (region, one) in enumerate(zip(regions, population.adaptations))
        }
        is_late = population.spent > LONGEST_LEARNING * (left - reserve(inputs, population))
        if any(wanted.values()) and not is_late:
            ask = lambda i, rng: regions[i].propose(inputs, None, rng)
            points = population.gather(wanted, left, ask, rng)
            return Status.OUT_OF_RUNS if points is None else points
        if self._review(inputs, population, rng) or is_late:
            return Status.PASSED
        draws = pooling.pooled(inputs, population.regions, *_so_far(population))[0]
        return Learning.epoch(inputs, population, draws, rng)

    def absorb(
        self, inputs: StageInputs, population: Population, batch: Batch, rng: np.random.Generator
    ) -> "Learning":
        for i, part in population.parts(batch):
            held_back = population.regions[i].absorb(
                inputs, part, population.is_own(inputs, i), rng
            )
            np.add.at(self.crossings[i], population.owners(inputs, held_back), 1)
            population.adaptations[i].rounds_left -= 1
        return self

    def _review(
        self, inputs: StageInputs, population: Population, rng: np.random.Generator
    ) -> bool:
        """Whether all regions are ready to sample."""
        for region, one in zip(population.regions, population.adaptations):
            if not one.is_ready and region.tally.tries.any():
                adaptation.review(inputs, region, one)
        regroup(inputs, population, self.crossings, rng)
        regions, adaptations = population.regions, population.adaptations
        shares = np.exp(np.minimum(stakes(inputs, regions, adaptations), 0))
        for region, one, share in zip(regions, adaptations, shares):
            may_stop = population.spent >= population.least_learning or share < LEAST_MASS
            mass = share / max(shares.sum() / 2, 1)
            one.is_ready = one.is_ready or (
                may_stop and adaptation.is_ready(inputs, region, one, mass)
            )
        if population.estimate.faults is None or population.estimate.r_hat is None:
            population.estimate = pooling.estimate_of(inputs, regions, *_so_far(population))
        return all(one.is_ready for one in adaptations)


def _so_far(population: Population) -> tuple[list[Trace], np.ndarray]:
    """Each region's recent draws and rough log mass."""
    traces = [adaptation.recent(region) for region in population.regions]
    return traces, np.array([one.log_mass for one in population.adaptations])
