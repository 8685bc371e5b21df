"""In many dimensions a mode is a curved sheet, with shallow dips that all hold the same mass.

Walking to the lowest takes many stencils. A few runs on the straight line from a place to a lower
minimum show that no barrier parts them.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import wrapped
from .linearisation import Site

STOPS = np.array([0.05, 0.12, 0.25, 0.4, 0.6, 0.8])  # of the way from the higher end
# A walker is ready once a step promises less than this. Any earlier, the fall that is left in some
# directions could hide a barrier in another.
READY = 3.0
# A lower barrier than this, in nats above the higher end, parts no modes.
BARRIER = 1.5
MOST_MINIMA = 8  # the lowest, to which lines are drawn


class Chord(NamedTuple):
    high: int  # the start whose place is the higher end
    low: int
    misfit: float  # at the higher end


def points_between(high: np.ndarray, low: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return high + STOPS[:, None] * wrapped(low - high, periods)


def is_clear(misfit: float, sites: list[Site | None]) -> bool:
    """From Φ_R at the higher end, and the runs at `points_between`."""
    return all(site is not None and site.misfit < misfit + BARRIER for site in sites)
