"""The check: two weightings of the same fresh true runs, the answer's and the posterior's.

Their difference is the answer's error, and its noise shrinks with that error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from . import limits
from .limits import LARGEST_DISTANCE, LARGEST_MOMENT_ERROR
from .proposal import effective_size
from .stage import Fault, Kind, above, below
from .tails import moment_statistics

LOST_DISTANCE = 1.5  # nearly no overlap with the posterior is left
UNKNOWN_DISTANCE = 2.0  # with no runs to show otherwise, an answer is as far off as can be
# The largest of 2d noisy figures is about √(2 ln 2d) standard errors out. So many come free.
USUAL_EXTREME = 1.5
# Weights that all stay below this many times their mean have no tail to speak of.
FLAT_WEIGHTS = 3.0
FEWEST_FOR_A_TAIL = 8
EQUAL_WEIGHTS = 1e-9  # the largest weights differ only by rounding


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
    allowance = max(0.0, math.sqrt(2 * math.log(2 * dim)) - USUAL_EXTREME)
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
    whitened = (
        centred
        @ axes
        / np.sqrt(np.maximum(squares, np.finfo(float).eps * squares[-1]) + np.finfo(float).tiny)
    )
    return math.sqrt(max(((excess @ whitened) ** 2).sum() - excess**2 @ (whitened**2).sum(1), 0))


def tail_index(log_ratios: np.ndarray) -> float:
    """Pareto k of importance weights, or zero if they are nearly equal."""
    return (
        pareto_smoothed(log_ratios)[1]
        if softmax(log_ratios).max() * len(log_ratios) > FLAT_WEIGHTS
        else 0.0
    )


def tail_faults(pareto_k: float, count: int) -> list[Fault]:
    """So few draws cannot tell a tail index of 0.7 from one of 1."""
    return above(
        Kind.PARETO_K, pareto_k, min(limits.LARGEST_PARETO_K, 1 - 1 / math.log10(max(count, 100)))
    )


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Log weights whose largest follow a generalised Pareto fit, and that fit's shape k.

    The smoothing is Vehtari, Simpson, Gelman, Yao and Gabry's; the fit is Zhang and Stephens's.
    """
    log_weights = log_ratios - log_ratios.max()
    n = int(np.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)))
    order = np.argsort(log_weights)
    threshold = np.exp(log_weights[order[-n - 1]])
    excess = np.exp(log_weights[order[-n:]]) - threshold
    if excess[-1] < EQUAL_WEIGHTS:
        return log_weights, 0.0
    # A quartile at the threshold means that a few draws carry all the weight; the floor keeps k
    # finite.
    excess = np.maximum(excess, 1e-100)
    m = 30 + int(n**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (
        3 * excess[max(0, int(n / 4 + 0.5) - 1)]
    )
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    k = (n * shape + 5) / (n + 10)
    with np.errstate(over="ignore"):
        quantiles = -shape / rate * np.expm1(-k * np.log1p(-(np.arange(n) + 0.5) / n)) / k
    log_weights[order[-n:]] = np.minimum(np.log(threshold + quantiles), 0)
    return log_weights, float(k)
