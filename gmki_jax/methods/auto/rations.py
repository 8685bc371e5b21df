"""How many true runs a mode of many parameters gets, to check its emulator and to correct it."""

from ...model.space import Space
from . import design, rays
from .kalman import KalmanStage
from .stage import FEWEST_DRAWS

USUAL_MODES = 4  # the most that the search leaves runs for
# True runs at a mode's draws: for a linear emulator at first and at most, and for a quadratic.
FIRST_LINEAR, MOST_LINEAR, FIRST_DRAWS, MOST_DRAWS = 100, 800, 1000, 12_000
# A check that is only too noisy gets this share more runs. So many serve as a rule.
MORE_DRAWS_SHARE, USUAL_CHECK = 0.3, 3500
# For each parameter, the runs that correct a new quadratic. Each later correction gets twice as
# many, so that the error falls as the budget grows.
DRAWS_TO_CORRECT = 15


def runs_needed(space: Space, n_modes: int) -> int:
    """As a rule: for GMKI, the designs, one correction and the check."""
    count = space.n_forward
    to_fit = KalmanStage.runs(count) + design.usual_runs(count) + DRAWS_TO_CORRECT * count
    return n_modes * (FIRST_LINEAR + to_fit + USUAL_CHECK + rays.usual_runs(count))


def next_draws(
    count: int, n_drawn: int, n_corrections: int, may_pass: bool, room: int
) -> tuple[int, bool]:
    """The next runs of a failing quadratic of `count` inputs, and whether to correct it first."""
    due = min(DRAWS_TO_CORRECT * count * 2 ** min(n_corrections, 10), MOST_DRAWS)
    if n_drawn == 0:
        return DRAWS_TO_CORRECT * count, False
    # A correction removes most of a new quadratic's bias, so it is always worth its runs.
    if (may_pass and n_corrections > 0 and n_drawn < MOST_DRAWS) or room < FIRST_DRAWS:
        return max(FIRST_DRAWS, int(MORE_DRAWS_SHARE * n_drawn)), False
    if n_drawn < due / 2:
        return max(min(due - n_drawn, room - FIRST_DRAWS), FEWEST_DRAWS), False
    return max(FIRST_DRAWS, due), True
