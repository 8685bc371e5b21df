"""A last correction of an emulator's draws, by the few moments that true runs show to be off.

Small errors in many outputs can add up along one soft direction. True weights measure that well,
but reweighting every moment by them would add more noise than it removes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .proposal import effective_size
from .tails import moment_statistics

MOST_MOMENTS, MATCHING_STEPS = 8, 12
# Beyond this many deviations a draw's score no longer adds to its tilt.
LARGEST_SCORE = 5.0
# A tilt that leaves less than this share of the draws effective is no small correction.
LEAST_EFFECTIVE = 0.7


class Tilt(NamedTuple):
    """A factor exp(Σ strengths · the chosen statistics) on the draws' own weights."""

    chosen: np.ndarray
    strengths: np.ndarray

    def weights(
        self, scores: np.ndarray, suspects: np.ndarray, log_weights: np.ndarray
    ) -> np.ndarray:
        return softmax(log_weights + _statistics(scores, suspects)[:, self.chosen] @ self.strengths)


NO_TILT = Tilt(np.empty(0, int), np.empty(0))


def _statistics(scores: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    return np.hstack([suspects, moment_statistics(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE))])


def _matched(statistics: np.ndarray, log_weights: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The strengths at which the statistics' weighted means are `target`."""
    strengths = np.zeros(len(target))
    for _ in range(MATCHING_STEPS):
        weights = softmax(log_weights + statistics @ strengths)
        mean = weights @ statistics
        step = np.linalg.lstsq((statistics - mean).T * weights @ statistics, target - mean)[0]
        strengths += step / max(1, 2 * np.linalg.norm(step))
    return strengths


def fit_tilt(
    scores: np.ndarray, suspects: np.ndarray, log_weights: np.ndarray, true: np.ndarray
) -> Tilt:
    """From the draws' standard `scores` (n, d), their own `log_weights`, and their true weights.

    The `suspects` (n, k) are statistics known beforehand to be off, so they need no test.
    """
    statistics, tilt, own = _statistics(scores, suspects), NO_TILT, softmax(log_weights)
    # Noise alone takes the largest of so many errors about this far.
    significant, fewest = math.sqrt(2 * math.log(statistics.shape[1])), effective_size(own)
    for _ in range(MOST_MOMENTS):
        if len(tilt.chosen) < suspects.shape[1]:
            chosen = np.arange(suspects.shape[1])
        else:
            excess, centred = true - own, statistics - own @ statistics
            noises = np.maximum(np.sqrt(excess**2 @ centred**2), np.finfo(float).eps)
            sizes = abs(excess @ centred) / noises
            if sizes.max() < significant:
                break
            chosen = np.append(tilt.chosen, sizes.argmax())
        picked = statistics[:, chosen]
        new = Tilt(chosen, _matched(picked, log_weights, true @ picked))
        own = new.weights(scores, suspects, log_weights)
        if effective_size(own) < LEAST_EFFECTIVE * fewest:
            break
        tilt = new
    return tilt
