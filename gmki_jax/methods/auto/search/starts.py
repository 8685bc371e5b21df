"""Where the search's starts come from, how many go in a wave, and what each is taken to cost."""

import numpy as np
import scipy.special

from ....model.space import Space
from ..budget import MOST_FOR_A_KERNEL
from ..limits import THINNEST_SURVEY

WAVE, SURVEYED_PER_START = 32, 4
# With so few parameters a start costs few runs, and more of them find smaller basins.
CHEAP_WAVE, CHEAP_UP_TO = 48, 2
# Beyond this many parameters a start takes more stencils, about as their square root.
COSTLY_ABOVE = 32
# A wave then has fewer starts, down to this many and later these, to stay within so many runs.
COSTLY_WAVE, LATER_COSTLY_WAVE, RUNS_A_WAVE = 16, 5, 16_000
# The chains cost thousands of runs and look nowhere beyond the modes, so before them the search
# takes so many.
FEWEST_RUNS_FOR_MANY = 4000
# Stencils that a start is taken to cost, until some have finished.
STENCILS_PER_START = 7
# Sobol points in runs of this length are each spread evenly. Every other run is widened.
EVEN_RUN = 8
# With many parameters half are narrowed by this. A prior draw is then far out in so many
# directions that its descent is slow, and often ends in a dip high above the modes.
NARROWED = 0.5


def are_costly(space: Space) -> bool:
    return space.n_forward > COSTLY_ABOVE


def are_too_few(space: Space, n_surveyed: int) -> bool:
    return space.n_forward <= CHEAP_UP_TO and 0 < n_surveyed < THINNEST_SURVEY


def could_afford_more(space: Space, spent: int) -> bool:
    return space.n_forward > MOST_FOR_A_KERNEL and spent < FEWEST_RUNS_FOR_MANY


def cost(space: Space, stencil: int, spent: int, n_finished: int) -> int:
    """The runs of one start, from those of a stencil and what the search has seen so far."""
    if n_finished >= SURVEYED_PER_START:
        return max(stencil, spent // n_finished)
    return int(STENCILS_PER_START * stencil * max(1, space.n_forward / COSTLY_ABOVE) ** 0.5)


def next_wave(space: Space, n_started: int, each: int) -> int:
    """Its starts, where `each` takes so many runs."""
    if are_costly(space) and WAVE * each > RUNS_A_WAVE:
        return LATER_COSTLY_WAVE if n_started else max(RUNS_A_WAVE // each, COSTLY_WAVE)
    return max(CHEAP_WAVE if space.n_forward <= CHEAP_UP_TO else WAVE, n_started // 2)


def surveyed(space: Space, seed: int, first: int, count: int) -> np.ndarray:
    """Scrambled Sobol points of the prior from the `first` on, some widened or narrowed."""
    from scipy.stats import qmc

    end = first + count
    cube = qmc.Sobol(space.dim, seed=seed).random_base2(int(np.ceil(np.log2(end + 1))))
    cube = np.clip(cube[first:end], 1e-9, 1 - 1e-9)
    # In many dimensions a little widening already goes far.
    scales = [1, 1 + min(1, 2 / space.dim**0.5), *[NARROWED] * (2 * are_costly(space))]
    factors = np.take(scales, np.arange(first, end) // EVEN_RUN, mode="wrap")
    z = scipy.special.ndtri(cube) * factors[:, None]
    return np.where(space.periodic, (cube - 0.5) * space.periods, z)
