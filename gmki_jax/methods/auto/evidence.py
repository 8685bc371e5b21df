"""A mode's evidence from the log weights of annealed chains."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

# A chain is lost if its log weight is this far below that of the best tenth.
LOST, BEST_SHARE = 6.0, 0.1


class Estimate(NamedTuple):
    value: float
    error: float  # a standard error


def log_ratio_of_sums(above: np.ndarray, below: np.ndarray) -> Estimate:
    """log(Σ exp(above) / Σ exp(below)) over the same draws."""
    error = np.linalg.norm(softmax(above) - softmax(below))
    return Estimate(float(logsumexp(above) - logsumexp(below)), float(error))


def log_mean(log_weights: np.ndarray) -> Estimate:
    return log_ratio_of_sums(log_weights, np.zeros(len(log_weights)))


def _log_kept(log_weights: np.ndarray) -> Estimate:
    """The log of the share of chains that are not lost."""
    best = np.quantile(log_weights[np.isfinite(log_weights)], 1 - BEST_SHARE)
    return log_mean(np.where(log_weights > best - LOST, 0.0, -np.inf))


def both_ways(forward: np.ndarray, backward: np.ndarray) -> Estimate:
    """From chains annealed to the posterior, and from its draws back to the reference.

    Where a part of the mass appears behind a barrier on the way, as a fold's second root does, one
    direction misses it without a sign. The other loses that share of its chains, which corrects
    the first. What they then still disagree by is in the error.
    """
    (there, noise), (back, back_noise) = log_mean(forward), log_mean(backward)
    kept, back_kept = _log_kept(forward), _log_kept(backward)
    values = np.array([there - back_kept.value, kept.value - back])
    error = np.linalg.norm([noise, back_noise, kept.error, back_kept.error]) / 2
    # Noise alone makes them differ by twice the error.
    unexplained = max(np.ptp(values) / 2 - error, 0)
    return Estimate(float(values.mean()), float(np.hypot(error, unexplained)))
