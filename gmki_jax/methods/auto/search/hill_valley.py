"""The hill-valley test: whether a barrier parts a place from a lower minimum.

In many dimensions a mode is a curved sheet, with shallow dips that all hold the same mass. Going on
to the lowest takes many stencils, and this test a few runs on the straight line between them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...._arrays import wrapped
from ..gauss_newton import Fit, Site
from ..limits import BARRIER
from ..minima import Minimum

STOPS = np.array([0.05, 0.12, 0.25, 0.4, 0.6, 0.8])  # of the way from the higher end
# A descent is ready once a step promises less than this. Any earlier, the fall that is left in some
# directions could hide a barrier in another.
READY = 3.0
MOST_MINIMA = 8  # the lowest, to which lines are drawn


class Segment(NamedTuple):
    high: int  # the start whose place is the higher end
    low: int
    misfit: float  # at the higher end


@dataclasses.dataclass
class HillValleyTests:
    segments: list[Segment] = dataclasses.field(default_factory=list)  # all so far
    n_out: int = 0  # the latest so many are being run

    def request(
        self, places: dict[int, Fit], minima: list[Minimum], periods: np.ndarray, room: int
    ) -> np.ndarray:
        """Along each segment not yet tried, from the starts' `places` to the lower minima."""
        new = [
            Segment(start, low.start, fit.misfit)
            for start, fit in places.items()
            for low in minima[:MOST_MINIMA]
            if low.fit.misfit < fit.misfit and (start, low.start, fit.misfit) not in self.segments
        ][: max(room, 0) // len(STOPS)]
        self.segments, self.n_out = self.segments + new, len(new)
        ends = [(places[high].point, places[low].point) for high, low, _ in new]
        lines = [high + STOPS[:, None] * wrapped(low - high, periods) for high, low in ends]
        return np.reshape(lines, (-1, len(periods)))

    def absorb(self, sites: list[Site | None]) -> list[tuple[int, int]]:
        """The pairs of starts, higher and lower, that no barrier parts."""
        misfits = np.array([np.inf if site is None else site.misfit for site in sites])
        highest = misfits.reshape(-1, len(STOPS)).max(1)
        tried = zip(self.segments[-self.n_out :], highest)
        return [(one.high, one.low) for one, top in tried if top < one.misfit + BARRIER]
