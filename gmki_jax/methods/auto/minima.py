"""The minima that the search has found, as a mixture and as modes."""

import dataclasses

import numpy as np

from ...mixtures.dense import (
    GaussianMixture,
    from_factors,
    lower_factor,
    nearest_components,
    normalised,
)
from ...mixtures.modes import clusters, labels_of
from .gauss_newton import Fit
from .limits import OUT_OF_REACH

LOWEST_LOG_WEIGHT = -60.0


@dataclasses.dataclass
class Minimum:
    fit: Fit
    start: int  # the first that reached it
    row: np.ndarray  # its outputs
    jacobian: np.ndarray


def laplace_mixture(fits: list[Fit]) -> GaussianMixture:
    log_weights = normalised(np.array([fit.log_mass for fit in fits]))
    means, roots = np.stack([fit.centre for fit in fits]), np.stack([fit.root for fit in fits])
    floored = normalised(np.maximum(log_weights, LOWEST_LOG_WEIGHT))
    return from_factors(floored, means, lower_factor(roots))


def modes_of(
    fits: list[Fit], periods: np.ndarray, shape: GaussianMixture | None
) -> list[np.ndarray]:
    """The fits by mode, heaviest first. Minima along one ridge are one mode.

    Their own Gaussians can miss a bent ridge between them, which a fitted `shape` shows.
    """
    mixture = laplace_mixture(fits)
    labels = labels_of(clusters(mixture, periods))
    if shape is not None:
        owners, radii = nearest_components(shape, mixture.means, periods)
        inside = radii**2 / 2 < OUT_OF_REACH
        for members in clusters(shape, periods):
            joined = np.isin(labels, labels[inside & np.isin(owners, members)])
            labels[joined] = labels[joined].min(initial=len(fits))
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    weights = mixture.weights
    return sorted(groups, key=lambda members: -weights[members].sum())
