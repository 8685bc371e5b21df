"""Importance sampling of far tails: chains sample the posterior times a boost, which weights undo.

In the user's units a thousandth of the mass can set a deviation. Chains on the posterior itself
would go there too seldom, and neither the network nor the mixture would learn the way.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from ...._arguments import Array, Same
from ...._arrays import CACHED_NUMBERS, in_blocks, namespace
from ....mixtures.dense import Draws
from ....model.space import Space
from ..checks.moments import FURTHEST_DEPTH, lacks_variance
from ..units import LARGEST_LEVERAGE

# The boost is 1 within so many deviations, where a normal keeps all but 0.1% of its variance.
# Beyond, it grows with the squared distance at this rate: a tail that holds a whole variance then
# gets this many chains for each one in the bulk.
REACH, RATE = 4.0, 0.25
# With many such tails the rate falls, so that together they get at most this many.
MOST_IN_TAILS = 1.0
# Beyond the outermost draw it grows by at most this factor. A plateau out there may hold far more
# than the deviation so far suggests, and would take every chain from the bulk.
UNSEEN = 30.0
# With less than this share of the chains in the bulk, it rests on deviations that are too small.
LEAST_IN_THE_BULK = 0.35
# It is tabulated at so many knots, this far apart in the arsinh of a coordinate's score.
KNOTS, SPACING = 129, 0.125
LAST_KNOT = math.sinh(KNOTS // 2 * SPACING)
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Boost(NamedTuple):
    centre: Array  # (d,)
    spread: Array  # (d,)
    table: Array  # (d, KNOTS): its logarithm along each coordinate. The largest counts

    @classmethod
    def flat(cls, dim: int) -> "Boost":
        return cls(np.zeros(dim), np.ones(dim), np.zeros((dim, KNOTS)))

    @classmethod
    def of(cls, space: Space, draws: Draws) -> "Boost":
        """From weighted draws of the posterior.

        Where the prior has no variance the posterior may have none, so the coordinate stands in for
        the parameter, as it does for one that depends on others. An angle has no tails, and a flat
        prior may leave them no end.
        """
        points, weights = draws
        centre = weights @ points
        spread = np.sqrt(weights @ (points - centre) ** 2) + np.finfo(float).eps
        knots = centre + np.outer(np.sinh(SPACING * (np.arange(KNOTS) - KNOTS // 2)), spread)
        furthest = FURTHEST_DEPTH + abs(centre)
        both = np.vstack([points, np.clip(knots, -furthest, furthest)])
        is_plain = space.linear | space.coupled | lacks_variance(space)
        values = np.where(is_plain, both, space.standard_values(both))
        values = np.clip(values, -(LARGEST_LEVERAGE**4), LARGEST_LEVERAGE**4)
        squares = (values - weights @ values[: len(points)]) ** 2
        variances = weights @ squares[: len(points)]
        with np.errstate(all="ignore"):
            excess = np.clip(squares / variances - REACH**2, 0, LARGEST_LEVERAGE)
        excess = np.where((variances > 0) & (space.prior.proper > 0), excess, 0)
        in_tails = weights @ excess[: len(points)].max(1)
        rate = MOST_IN_TAILS / max(in_tails, MOST_IN_TAILS / RATE)
        seen, table = np.split(np.log1p(rate * excess), [len(points)])
        table = np.minimum(table, seen[weights > 0].max(0) + np.log(UNSEEN))
        return cls(centre, spread, np.ascontiguousarray(table.T))

    def log_factor(self, z: Same) -> Same:
        """At points (..., d)."""
        if z.ndim > 1 and z.size and namespace(z, self.table) is np:
            return cast(
                Same, in_blocks(self._log_factor, CACHED_NUMBERS // z[0].size, np.asarray(z))
            )
        return self._log_factor(z)

    def _log_factor(self, z: Same) -> Same:
        xp = namespace(z, self.table)
        scores = xp.clip(xp.nan_to_num(z - self.centre) / self.spread, -LAST_KNOT, LAST_KNOT)
        # In JAX it only shapes proposals, and in float64 would take a third of their time.
        table, scores = (x if xp is np else x.astype(np.float32) for x in (self.table, scores))
        arsinh = xp.sign(scores) * xp.log(abs(scores) + xp.sqrt(scores**2 + 1))
        places = xp.clip(arsinh / SPACING + KNOTS // 2, 0, KNOTS - 1)
        below = xp.minimum(places.astype(np.int32), KNOTS - 2)
        cells = below + KNOTS * np.arange(len(table), dtype=np.int32).reshape(
            (1,) * (z.ndim - 1) + (-1,)
        )
        low, high = (xp.take(table.ravel(), cells + i, mode="clip") for i in (0, 1))
        return cast(Same, (low + (places - below.astype(places.dtype)) * (high - low)).max(-1))


def thinned(runs: np.ndarray, log_factors: Array) -> np.ndarray:
    """Which of the runs to keep, evenly and the same each time, to undo such factors."""
    return np.asarray(runs * GOLDEN_RATIO % 1 < np.exp(-log_factors))
