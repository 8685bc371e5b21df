"""How the caps on runs and rounds are divided into members, components and iterations."""

from typing import NamedTuple

import numpy as np

from ..interface import Caps

FEWEST_MEMBERS, USUAL_MEMBERS, MOST_MEMBERS = 16, 128, 512
MOST_ROUNDS, REALISING_ROUNDS = 32, 4
# A component needs so many members, two of which may be probes, and does well with so many.
FEWEST_EACH, USUAL_EACH, MOST_COMPONENTS = 6, 32, 8
# A regression takes a component's latest runs: so many for each parameter, within these limits.
# Older ones lie off its centre and bias the evidence, and the time grows as the cube.
RUNS_EACH, SMALLEST_WINDOW, WINDOW = 4, 512, 1536
# With fewer runs or rounds than these, Auto's search gives the better answer.
FEWEST_RUNS, FEWEST_ROUNDS = 200, 4


def realising_rounds(rounds: int) -> int:
    """Of so many rounds in all."""
    return min(REALISING_ROUNDS, (rounds + 1) // 3)


class Sizes(NamedTuple):
    n_components: int
    n_members: int
    n_iterations: int
    n_rounds: int  # with those of the realisations
    full_course: int  # the iterations that it would take with no cap
    window: int

    @classmethod
    def of(
        cls,
        components: int | None,
        members: int | None,
        iterations: int | None,
        dim: int,
        caps: Caps,
    ) -> "Sizes":
        """From what the user has set. A small budget is spread over 16 rounds, and a larger one
        over up to 32. Under a cap on rounds, a round has a run for each worker if it can."""
        full = iterations or MOST_ROUNDS - REALISING_ROUNDS
        rounds, runs = min(full + REALISING_ROUNDS, caps.rounds or np.inf), caps.runs or np.inf
        least = FEWEST_EACH * (components or 1)
        if members is None:
            usual = rounds if iterations else min(rounds, max(runs / 90, MOST_ROUNDS / 2))
            size = min(runs / int(usual), MOST_MEMBERS) if caps.runs else USUAL_MEMBERS
            size = max(size, least, min(FEWEST_MEMBERS, runs / 2))
            if caps.rounds is not None:
                whole_turns = np.ceil(size / caps.workers) * caps.workers
                size = max(size, min(caps.workers, runs / 8) if caps.runs else whole_turns)
            members = int(size)
        rounds = int(max(min(rounds, runs / members), 1))
        iterations = min(full, rounds - realising_rounds(rounds))
        if components is None:
            pairs = np.clip(round(members / min(USUAL_EACH, dim + 10) / 2), 1, MOST_COMPONENTS // 2)
            components = 2 * int(pairs) if members >= 4 * FEWEST_EACH and iterations > 4 else 1
        window = min(max(RUNS_EACH * dim, SMALLEST_WINDOW), WINDOW, members * iterations)
        return cls(components, members, iterations, rounds, full, window)

    @property
    def most_guesses(self) -> int:
        """Each needs a component, and that needs its share of the members."""
        return max(self.n_components, self.n_members // (2 * FEWEST_EACH))

    @property
    def capacity(self) -> int:
        """The runs that are remembered, over all components."""
        return min(self.n_members * self.n_iterations, max(3 * WINDOW, self.n_members))
