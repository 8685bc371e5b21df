"""The check: two weightings of the same fresh true runs, the answer's and the posterior's.

Their difference is the answer's error, and its noise shrinks with that error.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import limits
from ..limits import LARGEST_DISTANCE, LARGEST_MOMENT_ERROR
from ..proposal import effective_size
from ..stage import Fault, Kind, above, below
from ..units import moment_statistics


class Comparison(NamedTuple):
    distance: float  # L1
    size: float  # effective draws
    moment_error: float  # less what the noise of many coordinates explains
    shift: float  # of the mean along the worst sum of parameters, likewise
    noise: float  # the largest standard error of a moment's error
    mass_error: float
    dim: int

    def faults(self) -> list[Fault]:
        too_few = below(Kind.FEW_DRAWS, self.size, limits.FEWEST_EFFECTIVE_DRAWS)
        return [
            *too_few,
            *above(Kind.DISTANCE, self.distance, largest_distance(self.dim)),
            *above(Kind.MOMENT, self.moment_error, LARGEST_MOMENT_ERROR),
            *above(Kind.SHIFT, self.shift, limits.LARGEST_SHIFT),
            *above(Kind.MOMENT_NOISE, 0 if too_few else self.noise, limits.LARGEST_NOISE),
            *above(Kind.MASS, self.mass_error, limits.LARGEST_MASS_ERROR),
        ]


def largest_distance(dim: int) -> float:
    """An error of `LARGEST_MOMENT_ERROR` in every coordinate makes about this L1 distance."""
    return min(max(LARGEST_DISTANCE, LARGEST_MOMENT_ERROR * math.sqrt(dim)), 1.0)


def compare(
    true: np.ndarray, own: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> Comparison:
    """From weights (n,) that sum to one, the draws' standard `scores` (n, d) in the user's units,
    and their `shares` (n, modes) in each mode."""
    excess, dim = true - own, scores.shape[1]
    statistics = moment_statistics(scores)
    statistics = statistics - own @ statistics
    errors, noises = abs(excess @ statistics), np.sqrt(excess**2 @ statistics**2)
    allowance = max(0.0, math.sqrt(2 * math.log(2 * dim)) - limits.USUAL_EXTREME)
    return Comparison(
        distance=float(abs(excess).sum()),
        size=effective_size(true),
        moment_error=float((errors - allowance * noises).max()),
        shift=_shift(excess, own, statistics[:, :dim]),
        noise=float(noises.max()),
        mass_error=float(abs(excess @ shares).max()),
        dim=dim,
    )


def _shift(excess: np.ndarray, own: np.ndarray, centred: np.ndarray) -> float:
    """The length of the mean's error in the draws' own covariance, less what its noise adds."""
    squares, axes = np.linalg.eigh(centred.T * own @ centred)
    squares = np.maximum(squares, np.finfo(float).eps * squares[-1]) + np.finfo(float).tiny
    whitened = centred @ axes / np.sqrt(squares)
    return math.sqrt(max(((excess @ whitened) ** 2).sum() - excess**2 @ (whitened**2).sum(1), 0))
