"""Pareto k: whether importance weights have so long a tail that their averages mean nothing."""

import math

import numpy as np
from scipy.special import softmax

from .. import limits
from ..stage import Fault, Kind, above

FEWEST_FOR_A_TAIL = 8


def tail_index(log_ratios: np.ndarray) -> float:
    """Pareto k of importance weights, or zero if they are nearly equal."""
    is_flat = softmax(log_ratios).max() * len(log_ratios) <= limits.FLAT_WEIGHTS
    return 0.0 if is_flat else _shape(np.exp(np.sort(log_ratios) - log_ratios.max()))


def tail_faults(pareto_k: float, count: int) -> list[Fault]:
    """So few draws cannot tell a tail index of 0.7 from one of 1."""
    limit = min(limits.LARGEST_PARETO_K, 1 - 1 / math.log10(max(count, 100)))
    return above(Kind.PARETO_K, pareto_k, limit)


def _shape(weights: np.ndarray) -> float:
    """Of a generalised Pareto fit to the largest of sorted weights, by Zhang and Stephens's method,
    as Vehtari, Simpson, Gelman, Yao and Gabry use it."""
    n = int(np.ceil(min(len(weights) / 5, 3 * len(weights) ** 0.5)))
    # A quartile at the threshold means that a few draws carry the weight. The floor keeps k finite.
    excess = np.maximum(weights[-n:] - weights[-n - 1], 1e-100)
    m = 30 + int(n**0.5)
    quartile = excess[max(0, int(n / 4 + 0.5) - 1)]
    rates = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(n * np.log1p(-rate * excess).mean() + 5) / (n + 10)
