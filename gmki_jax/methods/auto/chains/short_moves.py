"""Short moves for chains that stand where the network is too low.

A long move from there is nearly always rejected, so such a chain would stick. It tries one only as
often as one could be accepted, and otherwise takes a short move, over which the network's error
changes little. The choice depends on the place, so its chances enter the acceptance ratio.
"""

from typing import NamedTuple

import numpy as np

# They begin where the network is further below the posterior than at this share of its
# proposals. Long moves between two such places are all that they cost.
UNAFFECTED = 0.95
# A short move on the network has a pace in this range. The other half ignore the network.
PACES = (0.02, 0.4)


def log_chances(excess: np.ndarray, is_short: np.ndarray) -> np.ndarray:
    """Of choosing each move, where the network's error is so many nats above the threshold."""
    excess = np.maximum(np.nan_to_num(excess, nan=0), 0)
    with np.errstate(divide="ignore"):
        return np.where(is_short, np.log(-np.expm1(-excess)), -excess)


class Choice(NamedTuple):
    """What the chains that drew a move on the network have made of it."""

    is_offered: np.ndarray
    is_short: np.ndarray
    excess: np.ndarray  # where they stand

    @classmethod
    def of(cls, is_offered: np.ndarray, excess: np.ndarray, rng: np.random.Generator) -> "Choice":
        is_short = is_offered & (rng.exponential(size=len(excess)) < excess)
        return cls(is_offered, is_short, excess)

    def paces(self, rng: np.random.Generator) -> np.ndarray:
        low, high = np.log(PACES)
        return np.exp(self.is_short * rng.uniform(low, high, len(self.is_short)))

    def log_bias(self, excess: np.ndarray) -> np.ndarray:
        """From the excess at the proposals."""
        there, here = (log_chances(x, self.is_short) for x in (excess, self.excess))
        return np.where(self.is_offered, there - here, 0)
