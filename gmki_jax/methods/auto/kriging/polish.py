"""The last work on a checked emulator: a close mixture if one can be had, and else many draws."""

import dataclasses
import math

import numpy as np

from ....mixtures.dense import Draws, GaussianMixture
from ....model.moments import marginals, mixture_moments
from ..checks import comparison, pareto
from ..limits import HEAVIEST_DRAW, LARGEST_MOVE
from ..stage import Estimate, Fault, Kind, StageInputs
from .em import moved, reweighted
from .importance_sampling import SLOWER_THAN, draw_sample, harms, improved, leverages, pass_size
from .mixture_fit import refit
from .sample import Sample
from .surrogate import Surrogate

# Refits stop at this L1 distance, or when they have become slow.
POLISHED = 0.006
# A refit uses so many draws and components. With more parameters than this, EM takes its place.
REFIT_DRAWS, MOST_POLISHED, MOST_PARAMETERS = 2048, 30, 6
# The mixture stands for the posterior within this distance and these errors in its moments.
GOOD_DISTANCE, GOOD_MOMENTS = 0.04, 0.015
# Nor may more of it than this lie where the posterior is zero.
LARGEST_LEAK = 1e-4
# Otherwise the draws of so many passes do. A close mixture meets them too, as they may find a tail.
FINAL_PASSES = 8


def polish(
    surrogate: Surrogate,
    estimate: Estimate,
    inputs: StageInputs,
    is_last: bool,
    rng: np.random.Generator,
) -> Estimate:
    """The same distribution, sampled or fitted more closely. Only the last answer gets refits."""
    space, mixture, size = inputs.space, estimate.mixture, pass_size(surrogate)
    sample = draw_sample(surrogate, mixture, size, rng)
    if is_last:
        mixture, sample = _refitted(surrogate, mixture, sample, inputs, rng)
        sample = draw_sample(surrogate, mixture, FINAL_PASSES * size, rng)
    leverage = leverages(surrogate, sample)
    harm = harms(sample, leverage)
    settled, is_exact = harm.max() < HEAVIEST_DRAW, _stands_for(mixture, sample, inputs)
    settled = settled and not (estimate.draws and _has_moved(estimate.draws, sample, inputs))
    if not settled:
        mixture, is_exact = improved(surrogate, mixture, sample, leverage), False
    elif not is_exact:
        mixture = reweighted(mixture, sample, space.periods)
    log_evidence, error = sample.log_evidence(space.has_angles)
    counts = harm > np.finfo(float).eps / len(harm)
    return dataclasses.replace(
        estimate,
        mixture=mixture,
        draws=None if is_exact else Draws(sample.points[counts], sample.weights[counts]),
        faults=[] if settled else [Fault(Kind.UNSETTLED)],
        log_evidence=log_evidence,
        # About one draw's share of the mass lies where none fell.
        log_evidence_error=math.hypot(error, 1 / sample.n_drawn),
        pareto_k=min(pareto.tail_index(sample.log_ratios), estimate.pareto_k or 0),
    )


def _refitted(
    surrogate: Surrogate,
    mixture: GaussianMixture,
    sample: Sample,
    inputs: StageInputs,
    rng: np.random.Generator,
) -> tuple[GaussianMixture, Sample]:
    space, peaks = inputs.space, np.stack([peak.fit.point for peak in inputs.peaks])
    is_slow = False
    while sample.distance > POLISHED and not is_slow:
        leverage = leverages(surrogate, sample)
        if len(mixture.means) <= MOST_POLISHED and space.dim <= MOST_PARAMETERS:
            part = draw_sample(surrogate, mixture, REFIT_DRAWS, rng)
            most = min(3 * len(mixture.means), MOST_POLISHED)
            new = refit(mixture, part, leverages(surrogate, part), peaks, space.periods, most)
        else:
            new = moved(mixture, sample, leverage, space.periods)
        fresh = draw_sample(surrogate, new, sample.n_drawn, rng)
        # A closer mixture must not have dropped a tail on the way.
        as_safe = harms(fresh, leverages(surrogate, fresh)).max() < max(
            2 * harms(sample, leverage).max(), HEAVIEST_DRAW / 3
        )
        is_slow = not (fresh.distance < SLOWER_THAN * sample.distance and as_safe)
        if fresh.distance < sample.distance and as_safe:
            mixture, sample = new, fresh
    return mixture, sample


def _has_moved(earlier: Draws, sample: Sample, inputs: StageInputs) -> bool:
    """Whether more draws have found mass on the emulator that the checked ones did not hold."""
    points, count = np.vstack([earlier.points, sample.points]), len(sample.points)
    checked = np.pad(earlier.weights, (0, count))
    new = np.pad(sample.weights, (len(points) - count, 0))
    scores = inputs.units.scores(points, new)
    errors = abs((new - checked) @ np.hstack([scores, scores**2 / 2]))
    return bool(errors.max() > LARGEST_MOVE)


def _stands_for(mixture: GaussianMixture, sample: Sample, inputs: StageInputs) -> bool:
    """Whether the mixture has the sample's shape, and its moments in the user's units.

    Under a joint prior only draws can give those.
    """
    space = inputs.space
    if (
        space.is_joint
        or sample.distance > GOOD_DISTANCE
        or sample.own_weights @ np.isinf(sample.log_target) > LARGEST_LEAK
    ):
        return False
    scores = inputs.units.scores(sample.points, sample.weights)
    found = comparison.compare(
        sample.weights, sample.own_weights, scores, np.ones((len(scores), 1))
    )
    return max(found.moment_error, _unseen_variance(mixture, sample, inputs)) < GOOD_MOMENTS


def _unseen_variance(mixture: GaussianMixture, sample: Sample, inputs: StageInputs) -> float:
    """By how many deviations the mixture's exact deviation differs from what its draws show, beyond
    their noise. Neither weighting sees a light component, or a far tail, that no draw came from."""
    space, own = inputs.space, sample.own_weights
    mixture = space.prior.mixture_from_standard(mixture)
    shown = mixture_moments(space, mixture, marginals(space, mixture, quick=True))
    mean, std = (x[space.watched_entries] for x in shown)
    judged = ~(space.periodic | inputs.units.unbounded)
    with np.errstate(all="ignore"):
        values = space.watched(space.standard_values(sample.points))
        excess = ((values - mean) / std)[:, judged] ** 2 - 1
        unseen = np.abs(own @ excess) - 3 * np.sqrt(own**2 @ (excess - own @ excess) ** 2)
    return float(np.nan_to_num(unseen, nan=np.inf).max(initial=0) / 2)
