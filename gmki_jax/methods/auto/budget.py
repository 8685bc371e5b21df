"""Which of Auto's stages may spend how many runs."""

from ...model.space import Space
from ..interface import Caps
from .stage import FEWEST_DRAWS

# With more parameters than this, a kernel cannot fill a mode with runs, and the chains take over.
MOST_FOR_A_KERNEL = 24
# The later stages' time and memory grow as the square of the peaks. Beyond so many, none begins.
MOST_PEAKS_TO_CHECK = 1024
USUAL_BUDGET, BUDGET_PER_PARAMETER, BUDGET_PER_DRAW = 30_000, 300, 10
# The search's first share: before kriging; and before the chains, which need more.
BEFORE_KRIGING, BEFORE_CHAINS = 0.6, 0.4
# It pauses earlier, after this many runs for each parameter, in case an emulator shows that the
# minima it keeps finding are one ridge.
RUNS_BEFORE_A_PAUSE = 1000
# With fewer runs than this the chains give no checked answer.
FEWEST_FOR_CHAINS = 2000
# Its usual course takes so many runs for each parameter, and so many rounds with kriging and with
# the chains. Past so many parameters its own time is hours.
USUAL_RUNS_EACH, ROUNDS_WITH_KRIGING, ROUNDS_WITH_CHAINS, MOST_PARAMETERS = 100, 30, 150, 500
# Whoever caps the rounds is taken to have at least so many.
USUAL_WORKERS = 32


def is_beyond_reach(space: Space, caps: Caps) -> bool:
    """Whether the problem is too large for the stages, or the caps too small."""
    count = space.n_forward
    rounds = ROUNDS_WITH_KRIGING if count <= MOST_FOR_A_KERNEL else ROUNDS_WITH_CHAINS
    return (
        count > MOST_PARAMETERS
        or (caps.runs is not None and caps.runs < USUAL_RUNS_EACH * count)
        or (caps.rounds is not None and caps.rounds < rounds)
    )


def full_round(caps: Caps) -> int:
    """The runs that a round should have, where rounds are capped."""
    return 0 if caps.rounds is None else max(caps.workers, USUAL_WORKERS)


def default(space: Space, exact_draws: int | None) -> int:
    usual = max(USUAL_BUDGET, BUDGET_PER_PARAMETER * space.dim)
    return usual + BUDGET_PER_DRAW * (exact_draws or 0)


def for_the_search(space: Space, budget: int) -> int:
    """Once it has found a peak."""
    if space.n_forward > MOST_FOR_A_KERNEL:
        return int(budget * BEFORE_CHAINS)
    if (1 - BEFORE_KRIGING) * budget < FEWEST_DRAWS:
        return budget
    return min(int(BEFORE_KRIGING * budget), RUNS_BEFORE_A_PAUSE * (space.n_forward + 2))


def for_more_search(left: int, spent_by_others: int) -> int:
    """It leaves enough to take in what it finds."""
    return left - spent_by_others if left > 2 * spent_by_others else left
