"""What all phases of the chains share: the regions, their answer so far, and their rounds."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ...._threads import side_by_side
from ...interface import Batch
from ..stage import Estimate, StageInputs, Status
from .adaptation import Adaptation
from .region import Owner, Region, owners


@dataclasses.dataclass
class Population:
    estimate: Estimate
    regions: list[Region] = dataclasses.field(default_factory=list)
    adaptations: list[Adaptation] = dataclasses.field(default_factory=list)
    # The regions' masses, as the latest sample had them.
    masses: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    counts: list[int] = dataclasses.field(default_factory=list)  # runs out, by region; or −1
    spent: int = 0
    least_learning: int = 0  # after a poor sample, the runs to have spent before the next
    n_followed: int = 0  # how often the chains have been sent into far tails

    def owners(self, inputs: StageInputs, points: np.ndarray) -> np.ndarray:
        return owners([region.cover for region in self.regions], inputs.space.periods, points)

    def is_own(self, inputs: StageInputs, i: int) -> Owner:
        return lambda points: self.owners(inputs, points) == i

    def gather(
        self,
        wanted: dict[int, int],
        left: int,
        ask: Callable[[int, np.random.Generator], np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray | None:
        """A round for the first regions, each wanting so many runs, that `left` pays for."""
        wanting = [i for i, count in wanted.items() if count]
        totals = np.cumsum([wanted[i] for i in wanting])
        if not (chosen := [i for i, total in zip(wanting, totals) if total <= left]):
            return None
        parts = dict(zip(chosen, side_by_side(ask, chosen, rng.spawn(len(chosen)))))
        self.counts = [len(parts[i]) if i in parts else -1 for i in range(len(self.regions))]
        return np.concatenate(list(parts.values()))

    def parts(self, batch: Batch) -> Iterator[tuple[int, Batch]]:
        """That round's runs, by region."""
        ends = np.cumsum(np.maximum(self.counts, 0))
        for i in np.flatnonzero(np.array(self.counts) >= 0).tolist():
            yield i, batch.part(slice(ends[i] - self.counts[i], ends[i]))


class Phase(Protocol):
    """A dataclass of plain data, with only what this phase needs."""

    def request(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> "np.ndarray | Phase | Status":
        """Points to run, or the phase to go on with, or why there is neither."""

    def absorb(
        self, inputs: StageInputs, population: Population, batch: Batch, rng: np.random.Generator
    ) -> "Phase":
        """Returns the phase to go on with."""
