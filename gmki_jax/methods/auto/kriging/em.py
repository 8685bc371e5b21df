"""Moving a mixture towards the posterior, by EM on an importance sample."""

import numpy as np
from scipy.special import softmax

from ....mixtures.dense import (
    GaussianMixture,
    from_factors,
    normalised,
    responsibilities,
    subset,
    weighted_log_densities,
)
from ..expectation import EM_STEPS, Sums, claimed_sums
from ..proposal import effective_size
from .sample import Sample

MOST_COMPONENTS = 240
# A component needs so many effective draws for each number that describes it.
DRAWS_PER_PARAMETER = 2.5
# Fewer effective draws than this for each parameter are too few to be taken as they are.
FEW_EFFECTIVE = 10
# In one step a component's weight changes by at most this factor.
WEIGHT_CHANGE = 20.0
# A component goes if its share of the mass and of every variance is below this.
NEGLIGIBLE_PART = 1e-6


def tempered(sample: Sample, wanted: float) -> np.ndarray:
    """Weights of posteriorᵝ q^(1−β), with β ≤ 1 as large as leaves `wanted` effective draws."""
    own = sample.log_own - sample.log_proposal
    wanted = min(wanted, 0.3 * effective_size(softmax(own[np.isfinite(sample.log_target)])))
    for beta in 0.8 ** np.arange(120):
        weights = softmax(beta * sample.log_ratios + (1 - beta) * own)
        if effective_size(weights) >= wanted:
            break
    return weights


def moved(
    mixture: GaussianMixture, sample: Sample, leverage: np.ndarray, periods: np.ndarray
) -> GaussianMixture:
    """EM steps in which each component moves by the difference between its moments under the
    posterior's weights and under the mixture's own, so that the noise falls with the error."""
    dim, a = len(periods), sample.weights
    if effective_size(a) < FEW_EFFECTIVE * dim:
        # A handful of draws must not carry the whole mixture off.
        a = tempered(sample, FEW_EFFECTIVE * dim)
    for _ in range(EM_STEPS):
        log_own, claims = responsibilities(weighted_log_densities(mixture, sample.points, periods))
        both = np.stack([a, softmax(log_own - sample.log_proposal)])
        target, own = claimed_sums(mixture, sample.points, claims, both, periods)
        mixture = _step(mixture, target, own)
    stakes, own_stakes = (both * leverage) @ claims.T
    matters = (stakes > NEGLIGIBLE_PART) | (
        mixture.weights * own_stakes > NEGLIGIBLE_PART * own.mass
    )
    order = np.argsort(-stakes * matters, kind="stable")
    return subset(mixture, np.sort(order[: min(matters.sum(), MOST_COMPONENTS)]))


def reweighted(mixture: GaussianMixture, sample: Sample, periods: np.ndarray) -> GaussianMixture:
    """With the mass of its draws for each component, however roughly it fits them."""
    claims = responsibilities(weighted_log_densities(mixture, sample.points, periods))[1]
    return from_factors(np.log(claims @ sample.weights), mixture.means, mixture.factors)


def _step(mixture: GaussianMixture, target: Sums, own: Sums) -> GaussianMixture:
    dim, tiny = mixture.means.shape[1], np.finfo(float).tiny ** 0.25
    size = np.min([s.mass**2 / np.maximum(s.squared_mass, tiny**2) for s in (target, own)], axis=0)
    trust = (size / (size + dim + 2))[:, None]

    def moments(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        mean = trust * sums.first / np.maximum(sums.mass, tiny)[:, None]
        second = trust[..., None] * sums.second / np.maximum(sums.mass, tiny)[:, None, None]
        cov = second + (1 - trust[..., None]) * np.eye(dim) - mean[:, :, None] * mean[:, None]
        return mean, np.linalg.cholesky(cov)

    (mean, root), (own_mean, own_root) = moments(target), moments(own)
    change = np.clip((target.mass + tiny) / (own.mass + tiny), 1 / WEIGHT_CHANGE, WEIGHT_CHANGE)
    return from_factors(
        normalised(mixture.log_weights + np.log(change)),
        mixture.means + np.einsum("kij,kj->ki", mixture.factors, mean - own_mean),
        np.tril(mixture.factors @ root @ np.linalg.inv(own_root)),
    )
