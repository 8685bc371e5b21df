"""A last correction of an emulator's draws, by the few moments that true runs show to be off.

Small errors in many outputs can add up along one soft direction. True weights measure that well,
but reweighting every moment by them would add more noise than it removes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

MOST_MOMENTS, MATCHING_STEPS = 8, 12
# Beyond this many deviations a draw's score no longer adds to its tilt.
LARGEST_SCORE = 5.0
# A tilt that leaves less than this share of the draws effective is no small correction.
LEAST_EFFECTIVE = 0.7


class Tilt(NamedTuple):
    """Weights exp(Σ strengths · the chosen moments' statistics)."""

    chosen: np.ndarray
    strengths: np.ndarray

    def weights(self, scores: np.ndarray) -> np.ndarray:
        return softmax(_statistics(scores)[:, self.chosen] @ self.strengths)


def _statistics(scores: np.ndarray) -> np.ndarray:
    scores = np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)
    return np.hstack([scores, (scores**2 - 1) / 2])


def _matched(statistics: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The strengths at which the statistics' weighted means are `target`."""
    strengths = np.zeros(len(target))
    for _ in range(MATCHING_STEPS):
        weights = softmax(statistics @ strengths)
        mean = weights @ statistics
        step = np.linalg.lstsq((statistics - mean).T * weights @ statistics, target - mean)[0]
        strengths += step / max(1, 2 * np.linalg.norm(step))
    return strengths


def fit_tilt(scores: np.ndarray, true: np.ndarray) -> Tilt:
    """From standard `scores` (n, d) of equally weighted draws, and their true weights."""
    statistics, tilt = _statistics(scores), Tilt(np.empty(0, int), np.empty(0))
    # Noise alone takes the largest of so many errors about this far.
    significant = math.sqrt(2 * math.log(statistics.shape[1]))
    for _ in range(MOST_MOMENTS):
        own = tilt.weights(scores)
        excess, centred = true - own, statistics - own @ statistics
        noises = np.maximum(np.sqrt(excess**2 @ centred**2), np.finfo(float).eps)
        sizes = abs(excess @ centred) / noises
        if sizes.max() < significant:
            break
        chosen = np.append(tilt.chosen, sizes.argmax())
        new = Tilt(chosen, _matched(statistics[:, chosen], true @ statistics[:, chosen]))
        if (new.weights(scores) ** 2).sum() * len(scores) > 1 / LEAST_EFFECTIVE:
            break
        tilt = new
    return tilt
