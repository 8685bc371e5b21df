"""Sampling the surrogate: a mixture grows and moves until it is a good proposal for it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from ...._arguments import Array
from ...._arrays import full_precision, log_determinants, pad_rows, solve_lower, wrapped
from ....emulators.kernel import n_terms
from ....mixture import GaussianMixture, from_factors, lower_factor, normalised, subset
from ..proposal import (
    DENSITIES_AT_ONCE,
    Components,
    Proposal,
    Sample,
    Shares,
    components_of,
    effective_size,
    whitened,
)
from .surrogate import Surrogate

SHARES = Shares((0.72, 0.22, 0.06))
# Draws in a pass, for few parameters and for more; and the numbers that their likelihoods may take.
FEW_DRAWS, MORE_DRAWS, LIKELIHOOD_NUMBERS = 4096, 8192, 2**29
MOST_PASSES, FEW_PASSES, EM_STEPS, SEEDS_A_PASS = 25, 8, 3, 8
# Seeding stops at this many components. Those that follow a ridge may bring them to the most.
MOST_SEEDED, MOST_COMPONENTS = 120, 240
# The mixture is a good proposal once it is this close, or has stopped getting closer, and no draw
# counts for more than this many average ones, in the mass or in any variance.
CLOSE, SLOWER_THAN, HEAVIEST_IN_DRAWS = 0.25, 0.9, 30
# Each component needs this many effective draws for each parameter.
DRAWS_FOR_EM = 2
# Fewer effective draws than this for each parameter are too few to be taken as they are.
FEW_EFFECTIVE = 10
# In one step a component's weight changes by at most this factor.
WEIGHT_CHANGE = 20.0
# A component goes if its share of the mass and of every variance is below this.
NEGLIGIBLE_PART = 1e-6
# A new component's widths are tried at these multiples, 1.5 deviations out, where a Gaussian has
# fallen by 1.125. The widest at which the posterior has fallen by less than `STEEPEST` is kept.
MULTIPLES, STEEPEST = 0.5 ** np.arange(-1, 9), 2.0


class Adapted(NamedTuple):
    mixture: GaussianMixture
    sample: Sample
    settled: bool


def pass_size(surrogate: Surrogate) -> int:
    wanted = FEW_DRAWS if surrogate.space.dim <= 2 else MORE_DRAWS
    return int(np.clip(LIKELIHOOD_NUMBERS // surrogate.cost, 2 * DENSITIES_AT_ONCE, wanted))


def draw_sample(
    surrogate: Surrogate,
    mixture: GaussianMixture,
    count: int,
    rng: np.random.Generator,
) -> Sample:
    proposal = Proposal.around(mixture, surrogate.units, SHARES)
    points = proposal.draw(count, rng)
    log_own, log_proposal, _ = proposal.densities(points)
    return Sample(points, surrogate.log_target(points), log_proposal, log_own, count)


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
    supported = effective_size(sample.weights) / (DRAWS_FOR_EM * n_terms(surrogate.space.dim))
    room = min(MOST_SEEDED, max(int(supported), 4 * SEEDS_A_PASS + n_regions)) - count
    seeds = min(SEEDS_A_PASS + n_regions // 4, max(room, 1), 2 + count)
    return moved(
        _seeded(surrogate, mixture, sample, leverage, seeds),
        sample,
        leverage,
        surrogate.space.periods,
    )


def _seeded(
    surrogate: Surrogate, mixture: GaussianMixture, sample: Sample, leverage: np.ndarray, count: int
) -> GaussianMixture:
    """With new components at the draws that the mixture covers worst."""
    periods, dim = surrogate.space.periods, surrogate.space.dim
    excess = np.maximum(sample.weights - 1.5 * sample.own_weights, 0)
    log_evidence = sample.log_evidence(True)[0]
    log_weights, means, factors = (
        list(mixture.log_weights),
        list(mixture.means),
        list(mixture.factors),
    )
    for _ in range(count):
        i = (excess * leverage).argmax()
        if excess[i] == 0:
            break
        factor = local_shape(surrogate, mixture, sample.points[i])
        squared = (
            solve_lower(factor, wrapped(sample.points - sample.points[i], periods)) ** 2
        ).sum(1)
        near = squared < 2 * dim + 2
        # No taller than the posterior is at a draw, which in many dimensions lies well below its
        # peak.
        height = (
            sample.log_target[i]
            - log_evidence
            + log_determinants(factor)
            + dim / 2 * math.log(2 * math.pi)
        )
        log_weights.append(min(math.log(excess[near].sum()), height + dim / 4))
        means.append(sample.points[i])
        factors.append(factor)
        excess[near] = 0
    return from_factors(normalised(np.array(log_weights)), np.array(means), np.array(factors))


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


class _Sums(NamedTuple):
    """For each component, over the draws that it is responsible for, in its own deviations."""

    mass: Array  # (K,)
    squared_mass: Array
    first: Array  # (K, d)
    second: Array  # (K, d, d)
    leverage: Array


@jax.jit
@full_precision
def _sums(
    components: Components,
    log_weights: Array,
    x: Array,
    a: Array,
    log_proposal: Array,
    leverage: Array,
) -> tuple[_Sums, _Sums]:
    """Under the posterior's weights a, and under the mixture's own."""
    y = whitened(components, x)
    terms = (log_weights + components.log_norms)[:, None] - (y**2).sum(1) / 2
    log_own = jax.nn.logsumexp(terms, 0)
    responsibilities = jnp.exp(terms - log_own[None])

    def sums(weights: Array) -> _Sums:
        w = responsibilities * weights[None]
        weighted = y * w[:, None]
        return _Sums(w.sum(1), (w**2).sum(1), weighted.sum(2), weighted @ y.mT, w @ leverage)

    return sums(a), sums(jnp.exp(log_own - log_proposal))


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
    dim, rows = len(periods), -(-len(sample.points) // DENSITIES_AT_ONCE) * DENSITIES_AT_ONCE
    a = sample.weights
    if effective_size(a) < FEW_EFFECTIVE * dim:
        # A handful of draws must not carry the whole mixture off: level the heaviest, or temper
        # all.
        a = np.minimum(a, np.sort(a)[-dim - 2])
        is_spread = a.any() and effective_size(a / a.sum()) > 2 * dim
        a = a / a.sum() if is_spread else tempered(sample, FEW_EFFECTIVE * dim)
    columns = (
        pad_rows(sample.points, rows),
        pad_rows(a, rows),
        pad_rows(sample.log_proposal, rows, np.inf),
        pad_rows(leverage, rows),
    )
    for _ in range(EM_STEPS):
        count = len(mixture.means)
        components = components_of(mixture.means, mixture.factors, periods)
        at = functools.partial(
            _sums,
            *jax.device_put(
                (components, pad_rows(mixture.log_weights, len(components.means), -np.inf))
            ),
        )
        chunks = [
            at(*(column[i : i + DENSITIES_AT_ONCE] for column in columns))
            for i in range(0, rows, DENSITIES_AT_ONCE)
        ]
        target, own = jax.tree.map(lambda *parts, count=count: np.sum(parts, 0)[:count], *chunks)
        mixture = _em_step(mixture, target, own)
    matters = (target.leverage > NEGLIGIBLE_PART) | (
        mixture.weights * own.leverage > NEGLIGIBLE_PART * own.mass
    )
    return subset(
        mixture,
        np.sort(
            np.argsort(-target.leverage * matters, kind="stable")[
                : min(matters.sum(), MOST_COMPONENTS)
            ]
        ),
    )


def _em_step(mixture: GaussianMixture, target: _Sums, own: _Sums) -> GaussianMixture:
    dim, tiny = mixture.means.shape[1], np.finfo(float).tiny ** 0.25
    size = np.min([s.mass**2 / np.maximum(s.squared_mass, tiny**2) for s in (target, own)], axis=0)
    trust = (size / (size + dim + 2))[:, None]

    def moments(sums: _Sums) -> tuple[np.ndarray, np.ndarray]:
        mean = trust * sums.first / np.maximum(sums.mass, tiny)[:, None]
        second = trust[..., None] * sums.second / np.maximum(sums.mass, tiny)[:, None, None]
        cov = second + (1 - trust[..., None]) * np.eye(dim) - mean[:, :, None] * mean[:, None]
        return mean, np.linalg.cholesky(cov)

    (mean, root), (own_mean, own_root) = moments(target), moments(own)
    change = np.clip(
        (target.mass + tiny) / (own.mass / own.mass.sum() + tiny),
        1 / WEIGHT_CHANGE,
        WEIGHT_CHANGE,
    )
    return from_factors(
        normalised(mixture.log_weights + np.log(change)),
        mixture.means + np.einsum("kij,kj->ki", mixture.factors, mean - own_mean),
        np.tril(mixture.factors @ root @ np.linalg.inv(own_root)),
    )
