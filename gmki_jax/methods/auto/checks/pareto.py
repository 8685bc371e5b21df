"""Pareto k: whether importance weights have so long a tail that their averages mean nothing."""

import math

import numpy as np
from scipy.special import softmax

from .. import limits
from ..stage import Fault, Kind, above

FEWEST_FOR_A_TAIL = 8
EQUAL_WEIGHTS = 1e-9  # the largest weights differ only by rounding


def tail_index(log_ratios: np.ndarray) -> float:
    """Pareto k of importance weights, or zero if they are nearly equal."""
    return (
        pareto_smoothed(log_ratios)[1]
        if softmax(log_ratios).max() * len(log_ratios) > limits.FLAT_WEIGHTS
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
