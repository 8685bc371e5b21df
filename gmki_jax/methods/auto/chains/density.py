"""A Gaussian mixture for the chains' draws, by EM. Chains that it has not seen choose its size."""

import numpy as np

from ...._arrays import solve_lower, wrapped
from ....mixtures.dense import (
    Draws,
    GaussianMixture,
    from_factors,
    log_density,
    lower_factor,
    nearest_components,
    normalised,
    responsibilities,
    subset,
    weighted_log_densities,
)
from ....mixtures.modes import LIGHT
from ..expectation import EM_STEPS, Sums, claimed_sums, halved
from ..proposal import MANY_DIMENSIONS

MOST_COMPONENTS, MOST_POINTS = 48, 4096
# A component is split only if each half gets so many distinct points for each parameter.
POINTS_TO_SPLIT = 3
# Successive draws of a chain are alike, so each counts for this share of an independent one.
INDEPENDENT_SHARE = 0.5
# A change must gain this much log density on unseen chains, for each draw.
WORTHWHILE = 0.02
# No variance falls by more than this factor at once: copies of one chain have none.
STEEPEST_FALL = 1e-4
# A component is one chain's if fewer than so many have drawn from it. It lies in another if it is
# within so many deviations of that one's typical radius.
FEWEST_CHAINS, INSIDE = 2.0, 4.0


def _offsets(mixture: GaussianMixture, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean, and each component's offset from it. An angle takes its nearest turn."""
    means, weights = np.asarray(mixture.means), np.asarray(mixture.weights)
    offsets = wrapped(means - means[weights.argmax()], periods)
    return means[weights.argmax()] + weights @ offsets, offsets - weights @ offsets


def deviations(mixture: GaussianMixture, periods: np.ndarray) -> np.ndarray:
    squares = _offsets(mixture, periods)[1] ** 2 + (mixture.factors**2).sum(2)
    return np.asarray(np.sqrt(mixture.weights @ squares))


def moments(mixture: GaussianMixture, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the lower factor of the covariance."""
    mean, offsets = _offsets(mixture, periods)
    roots = np.concatenate([mixture.factors, offsets[:, :, None]], axis=2)
    return mean, lower_factor(np.concatenate(np.sqrt(mixture.weights)[:, None, None] * roots, 1))


def fitted(
    start: GaussianMixture, draws: np.ndarray, periods: np.ndarray, is_final: bool = False
) -> GaussianMixture:
    """To draws (n, chains, d). It stays the `start`, which may be exact, unless that is beaten.

    One that `is_final` is for a result, and always takes the draws' moments.
    """
    draws = draws[:: -(-draws[..., 0].size // MOST_POINTS)]
    # Chains that were resampled stand beside their copies, so neighbours stay on one side.
    is_held = np.arange(draws.shape[1]) // 4 % 3 == 1
    seen, held, whole = (_distinct(draws[:, side]) for side in (~is_held, is_held, slice(None)))
    score = lambda mixture: np.average(log_density(mixture, held.points, periods), 0, held.weights)
    best, candidate = start, _em(start, seen, periods)
    for _ in range(3):
        if score(candidate) > score(best) + WORTHWHILE:
            best = candidate
        elif best is not start:
            break
        finer = _split(candidate, seen.points, periods)
        if len(finer.means) == len(candidate.means):
            break
        candidate = _em(finer, seen, periods)
    if best is start and not is_final:
        return start
    best = _em(best, whole, periods)
    if not is_final or not (is_false := _false_modes(best, draws, periods)).any():
        return best
    return _em(subset(best, np.flatnonzero(~is_false)), whole, periods)


def _false_modes(mixture: GaussianMixture, draws: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Which components lie inside another, and would pass for a mode on too little evidence.

    Such a one holds one chain that lingered. Or it is light among many parameters, so has fewer
    draws than those: they fix no covariance, and a narrow Gaussian claims them wherever they lie.
    """
    claims = responsibilities(weighted_log_densities(mixture, np.concatenate(draws), periods))[1]
    by_chain = claims.reshape(-1, *draws.shape[:2]).sum(1)
    is_weak = by_chain.sum(1) ** 2 < FEWEST_CHAINS * (by_chain**2).sum(1)
    is_weak |= (mixture.weights < LIGHT) & (len(periods) > MANY_DIMENSIONS)
    if is_weak.all():
        return ~is_weak
    radii = nearest_components(subset(mixture, np.flatnonzero(~is_weak)), mixture.means, periods)[1]
    return np.asarray(is_weak & (radii < len(periods) ** 0.5 + INSIDE))


def _distinct(draws: np.ndarray) -> Draws:
    return Draws(*np.unique(np.concatenate(draws), axis=0, return_counts=True))


def _em(mixture: GaussianMixture, draws: Draws, periods: np.ndarray) -> GaussianMixture:
    (points, counts), priors = draws, mixture.factors
    for _ in range(EM_STEPS if len(priors) > 1 else 1):
        claims = responsibilities(weighted_log_densities(mixture, points, periods))[1]
        masses = claims @ counts
        kept = np.flatnonzero(masses >= min(2, masses.max()))
        around = from_factors(
            mixture.log_weights[kept], mixture.means[kept], priors := priors[kept]
        )
        (sums,) = claimed_sums(around, points, claims[kept], counts[None], periods)
        shifts, roots = map(np.array, zip(*(_gaussian(Sums(*one)) for one in zip(*sums))))
        means = wrapped(around.means + (priors @ shifts[..., None])[..., 0], periods)
        mixture = from_factors(normalised(np.log(sums.mass)), means, priors @ roots)
    return mixture


def _gaussian(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """One component's mean and lower factor. Correlations that noise explains shrink to none."""
    shift, dim = sums.first / sums.mass, len(sums.first)
    size = INDEPENDENT_SHARE * sums.mass**2 / sums.squared_mass
    cov = sums.second / sums.mass - np.outer(shift, shift)
    variances = (size * np.diag(cov) + np.diag(cov).mean()) / (size + 1)
    widths = np.sqrt(variances + STEEPEST_FALL + 1 / (1 + size) ** 2)
    correlations = cov / widths / widths[:, None] * (1 - np.eye(dim))
    # Ledoit and Wolf's share.
    lean = min(1.0, dim * (dim - 1) / size / max((correlations**2).sum(), np.finfo(float).eps))
    root = np.linalg.cholesky(np.eye(dim) + (1 - max(lean, STEEPEST_FALL)) * correlations)
    return shift, widths[:, None] * root


def _split(mixture: GaussianMixture, points: np.ndarray, periods: np.ndarray) -> GaussianMixture:
    """The heaviest components in two, each across the direction that a Gaussian fits worst."""
    owners = weighted_log_densities(mixture, points, periods).argmax(0)
    counts = np.bincount(owners, minlength=len(mixture.means))
    chosen = np.argsort(-counts, kind="stable")[: max(MOST_COMPONENTS - len(counts), 0)]
    chosen = chosen[counts[chosen] >= 2 * POINTS_TO_SPLIT * (len(periods) + 2)]
    axes = {}
    for k in chosen:
        mean, factor = mixture.means[k], np.asarray(mixture.factors[k])
        axes[k] = _least_normal(
            solve_lower(factor, wrapped(points[owners == k] - mean, periods)), factor
        )
    # The mean of half a normal lies so far out.
    return halved(mixture, axes, 0.8)


def _least_normal(u: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Of the parameters' own axes and the widest, the one along which whitened points u (n, d) are
    most plainly not normal: because they bend or are skewed along it, or fall into two heaps."""
    axes = np.vstack(
        [np.linalg.svd(factor)[2][:2], factor / np.linalg.norm(factor, axis=1)[:, None]]
    )
    x = (u - u.mean(0)) @ axes.T
    x /= np.maximum(x.std(0), np.finfo(float).eps)
    bends = (((x**2 - 1).T @ u / len(u)) ** 2).sum(1)
    return axes[(bends / 2 + (np.minimum((x**4).mean(0), 3) - 3) ** 2 / 4).argmax()]
