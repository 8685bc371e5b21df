"""What both uses of EM share: the expectation step, and ways to add components to a mixture."""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import invert_lower
from ...mixtures.dense import GaussianMixture, from_factors, lower_factor, normalised, scores

EM_STEPS = 4
# A component leaves out the points that it claims less firmly than this share of its surest. They
# are most of the work.
FAINT_CLAIM = 0.003


class Sums(NamedTuple):
    """For each component, in its own deviations."""

    mass: np.ndarray  # (K,)
    squared_mass: np.ndarray
    first: np.ndarray  # (K, d)
    second: np.ndarray  # (K, d, d)


def claimed_sums(
    mixture: GaussianMixture,
    points: np.ndarray,
    claims: np.ndarray,
    weightings: np.ndarray,
    periods: np.ndarray,
) -> list[Sums]:
    """Under each of the `weightings` (m, n), from the components' responsibilities (K, n)."""
    parts = []
    for mean, inverse, claim in zip(mixture.means, invert_lower(mixture.factors), claims):
        own = np.flatnonzero(claim >= FAINT_CLAIM * claim.max())
        y = scores(mean[None], inverse[None], points.take(own, 0).T, periods)[0]
        w = weightings.take(own, 1) * claim[own]
        parts.append((w.sum(1), (w * w).sum(1), w @ y.T, w[:, None] * y @ y.T))
    return [Sums(*sums) for sums in zip(*(np.stack(column, 1) for column in zip(*parts)))]


def halved(mixture: GaussianMixture, axes: dict[int, np.ndarray], reach: float) -> GaussianMixture:
    """With some components in two, at ± `reach` along a whitened unit axis. The moments stay."""
    parts = list(zip(mixture.log_weights, mixture.means, mixture.factors))
    for k, axis in axes.items():
        log_weight, mean, factor = parts[k]
        narrow = lower_factor(factor - (1 - (1 - reach**2) ** 0.5) * np.outer(factor @ axis, axis))
        one, other = (mean + x * factor @ axis for x in (-reach, reach))
        parts[k] = (log_weight - np.log(2), one, narrow)
        parts.append((log_weight - np.log(2), other, narrow))
    return from_factors(*map(np.array, zip(*parts)))


def extended(
    mixture: GaussianMixture, log_weights: Any, means: Any, factors: Any
) -> GaussianMixture:
    """With more components, whose weights are shares of its own mass."""
    old, new = (mixture.log_weights, mixture.means, mixture.factors), (log_weights, means, factors)
    log_weights, means, factors = (np.array([*a, *b]) for a, b in zip(old, new))
    return from_factors(normalised(log_weights), means, factors)
