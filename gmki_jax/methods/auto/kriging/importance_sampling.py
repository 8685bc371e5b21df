"""Sampling the surrogate: a mixture grows and moves until it is a good proposal for it."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import log_determinants, solve_lower, wrapped
from ....emulators.kernel import n_terms
from ....mixtures.dense import GaussianMixture, lower_factor
from ..expectation import extended
from ..proposal import Proposal, Shares, effective_size
from .em import DRAWS_PER_PARAMETER, MOST_COMPONENTS, moved
from .sample import Sample
from .surrogate import Surrogate

SHARES = Shares((0.72, 0.22, 0.06))
# Draws in a pass. They are halved if their likelihoods would take more than so many numbers.
DRAWS, LIKELIHOOD_NUMBERS = 4096, 2**29
MOST_PASSES, FEW_PASSES, SEEDS_A_PASS = 25, 8, 8
# The mixture is a good proposal once it is this close, or has stopped getting closer, and no draw
# counts for more than this many average ones, in the mass or in any variance.
CLOSE, SLOWER_THAN, HEAVIEST_IN_DRAWS = 0.25, 0.85, 30
# A new component's widths are tried at these multiples, 1.5 deviations out, where a Gaussian has
# fallen by 1.125. The widest at which the posterior has fallen by less than `STEEPEST` is kept.
MULTIPLES, STEEPEST = 0.5 ** np.arange(-1, 9), 2.0


class Adapted(NamedTuple):
    mixture: GaussianMixture
    sample: Sample
    settled: bool


def pass_size(surrogate: Surrogate) -> int:
    return DRAWS // 2 if DRAWS * surrogate.cost > LIKELIHOOD_NUMBERS else DRAWS


def draw_sample(
    surrogate: Surrogate,
    mixture: GaussianMixture,
    count: int,
    rng: np.random.Generator,
) -> Sample:
    proposal = Proposal.around(mixture, surrogate.units, SHARES)
    points = proposal.draw(count, rng)
    log_own, log_proposal = proposal.densities(points)
    values = surrogate.values(points)
    return Sample(
        points, values, surrogate.log_target(points, values), log_proposal, log_own, count
    )


def harms(sample: Sample, leverage: np.ndarray) -> np.ndarray:
    """Each draw's share of the weights, when they count by their `leverages`."""
    return sample.weights * leverage / (sample.weights @ leverage)


def leverages(surrogate: Surrogate, sample: Sample) -> np.ndarray:
    """How much each draw's weight counts, for the mass and for the variance it bears on most."""
    return 1 + (surrogate.units.scores(sample.points, sample.weights) ** 2).max(1) / 2


def adapt(
    surrogate: Surrogate,
    mixture: GaussianMixture,
    passes: int,
    rng: np.random.Generator,
) -> Adapted | None:
    """At most `passes` of drawing, seeding components where mass is uncovered, and EM steps.

    Returns `None` if no draw has any density.
    """
    count, distances = pass_size(surrogate), [np.inf, np.inf]
    for remaining in range(passes - 1, -1, -1):
        sample = draw_sample(surrogate, mixture, count, rng)
        if not np.isfinite(sample.log_target).any():
            return None
        leverage = leverages(surrogate, sample)
        harm = harms(sample, leverage)
        is_close = sample.distance < CLOSE or sample.distance > SLOWER_THAN * distances[-2]
        settled = is_close and harm.max() * count < HEAVIEST_IN_DRAWS
        if settled or not remaining:
            break
        distances.append(sample.distance)
        mixture = improved(surrogate, mixture, sample, leverage)
    return Adapted(mixture, sample, settled)


def improved(
    surrogate: Surrogate, mixture: GaussianMixture, sample: Sample, leverage: np.ndarray
) -> GaussianMixture:
    """With as many new components as the draws can support, and then moved by EM."""
    count, n_regions = len(mixture.means), len(surrogate.regions)
    supported = effective_size(sample.weights) / (
        DRAWS_PER_PARAMETER * n_terms(surrogate.space.dim)
    )
    room = min(MOST_COMPONENTS // 2, max(int(supported), 4 * SEEDS_A_PASS + n_regions)) - count
    seeds = min(SEEDS_A_PASS + n_regions // 4, max(room, 1), 2 + count)
    seeded = _seeded(surrogate, mixture, sample, leverage, seeds)
    return moved(seeded, sample, leverage, surrogate.space.periods)


def _seeded(
    surrogate: Surrogate, mixture: GaussianMixture, sample: Sample, leverage: np.ndarray, count: int
) -> GaussianMixture:
    """With new components at the draws that the mixture covers worst."""
    periods, dim = surrogate.space.periods, surrogate.space.dim
    excess = np.maximum(sample.weights - 1.5 * sample.own_weights, 0)
    log_evidence = sample.log_evidence(True)[0]
    log_weights, means, factors = [], [], []
    for _ in range(count):
        i = (excess * leverage).argmax()
        if excess[i] == 0:
            break
        factor = local_shape(surrogate, mixture, sample.points[i])
        offsets = solve_lower(factor, wrapped(sample.points - sample.points[i], periods))
        near = (offsets**2).sum(1) < 2 * dim + 2
        # No taller than the posterior at a draw, which in many dimensions lies well below its peak.
        log_volume = log_determinants(factor) + dim / 2 * math.log(2 * math.pi)
        height = sample.log_target[i] - log_evidence + log_volume
        log_weights.append(min(math.log(excess[near].sum()), height + dim / 4))
        means.append(sample.points[i])
        factors.append(factor)
        excess[near] = 0
    return extended(mixture, log_weights, means, factors)


def local_shape(surrogate: Surrogate, mixture: GaussianMixture, point: np.ndarray) -> np.ndarray:
    """The factor of a Gaussian that follows the posterior around a point."""
    fit = surrogate.fits_at(point[None])[0]
    if fit is None:
        offsets = wrapped(point - mixture.means, surrogate.space.periods)
        squared = (np.linalg.solve(mixture.factors, offsets[:, :, None]) ** 2).sum((1, 2))
        axes, widths, _ = np.linalg.svd(mixture.factors[squared.argmin()])
    else:
        axes, widths = fit.axes, 1 / fit.stiffness
    steps = (1.5 * MULTIPLES[:, None, None] * (axes * widths).T).reshape(-1, len(point))
    probes = np.vstack([point, point + steps, point - steps])
    heights = surrogate.heights(probes)
    with np.errstate(invalid="ignore"):
        falls = heights[0] - heights[1:].reshape(2, len(MULTIPLES), -1).mean(0)
    fitting = np.vstack([abs(falls) < STEEPEST, np.ones(len(point), bool)]).argmax(0)
    return lower_factor(axes * widths * MULTIPLES[np.minimum(fitting, len(MULTIPLES) - 1)])
