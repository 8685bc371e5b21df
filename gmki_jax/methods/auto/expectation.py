"""EM's expectation step: the moments of the points that each component of a mixture claims."""

from typing import NamedTuple

import numpy as np

from ..._arrays import invert_lower
from ...mixtures.dense import GaussianMixture, scores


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
    faintest: float,
) -> list[Sums]:
    """Under each of the `weightings` (m, n), from the components' responsibilities (K, n).

    A component leaves out the points that it claims less firmly than the `faintest` share of its
    surest. They are most of the work.
    """
    parts = []
    for mean, inverse, claim in zip(mixture.means, invert_lower(mixture.factors), claims):
        own = np.flatnonzero(claim >= faintest * claim.max())
        y = scores(mean[None], inverse[None], points.take(own, 0).T, periods)[0]
        w = weightings.take(own, 1) * claim[own]
        parts.append((w.sum(1), (w * w).sum(1), w @ y.T, w[:, None] * y @ y.T))
    return [Sums(*sums) for sums in zip(*(np.stack(column, 1) for column in zip(*parts)))]
