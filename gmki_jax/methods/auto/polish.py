"""The last work on a checked emulator: a close mixture if one can be had, and else many draws."""

import dataclasses

import numpy as np

from ...mixture import Draws, GaussianMixture
from ...model.moments import mixture_moments
from . import check
from .proposal import Sample, effective_size
from .refit import parameters_per_component, refit
from .sample import draw_sample, leverages, moved, pass_size
from .stage import Answer, Ground
from .surrogate import Surrogate
from .tails import standard_scores

# Refits stop at this L1 distance, or when one no longer brings it below this share of the last.
CLOSE, SLOWER_THAN, MOST_REFITS = 0.006, 0.8, 5
REFIT_DRAWS, MOST_COMPONENTS = 2048, 30
# A refit pays only if its draws support a mixture of this many components for each that there is.
LEAST_ROOM = 2.5
# The mixture stands for the posterior within this distance and these errors in its moments.
GOOD_DISTANCE, GOOD_MOMENTS = 0.04, 0.015
# Otherwise draws do: enough for this many effective ones, within so many passes' worth.
EFFECTIVE_DRAWS, MOST_PASSES = 20_000, 8
# With fewer effective draws than this, in the mass or in a variance, the moments are too noisy.
FEWEST_EFFECTIVE_DRAWS = 400


def polish(surrogate: Surrogate, answer: Answer, ground: Ground, is_last: bool, rng: np.random.Generator) -> Answer:
    """The same distribution, sampled or fitted more closely. Only the last answer gets refits."""
    space, mixture, size = ground.space, answer.mixture, pass_size(surrogate)
    sample = draw_sample(surrogate, mixture, ground.unbounded, size, rng)
    if is_last:
        mixture, sample = _refitted(surrogate, mixture, sample, ground, rng)
    is_exact = _stands_for(mixture, sample, ground)
    if not is_exact:
        passes = int(np.clip(np.ceil(EFFECTIVE_DRAWS / effective_size(sample.weights)), 1, MOST_PASSES))
        sample = draw_sample(surrogate, mixture, ground.unbounded, (passes if is_last else 2) * size, rng)
    harm = sample.weights * leverages(surrogate, sample, ground.unbounded)
    settled = is_exact or effective_size(harm / harm.sum()) >= FEWEST_EFFECTIVE_DRAWS
    log_evidence, error = sample.log_evidence(space.periodic.any())
    counts = sample.weights > np.finfo(float).eps * sample.weights.max() / np.maximum(harm / np.maximum(sample.weights, np.finfo(float).tiny), 1)
    return dataclasses.replace(
        answer,
        mixture=mixture,
        draws=None if is_exact else Draws(sample.points[counts], sample.weights[counts]),
        faults=[] if settled else ["the sampling of the emulator did not settle"],
        log_evidence=log_evidence,
        log_evidence_error=error,
        pareto_k=min(check.tail_index(sample.log_ratios), answer.pareto_k or 0),
    )


def _refitted(
    surrogate: Surrogate, mixture: GaussianMixture, sample: Sample, ground: Ground, rng: np.random.Generator
) -> tuple[GaussianMixture, Sample]:
    space, peaks = ground.space, np.stack([peak.fit.point for peak in ground.peaks])
    supported = REFIT_DRAWS / (LEAST_ROOM * parameters_per_component(space.dim) * 2)
    for _ in range(MOST_REFITS):
        if sample.distance < CLOSE:
            break
        leverage = leverages(surrogate, sample, ground.unbounded)
        if max(len(mixture.means), 12) <= min(supported, MOST_COMPONENTS):
            part = Sample(*(column[:REFIT_DRAWS] for column in list(vars(sample).values())[:-1]), REFIT_DRAWS)
            most = min(max(len(mixture.means), 7) if sample.distance > GOOD_DISTANCE and len(mixture.means) < 4 else MOST_COMPONENTS, MOST_COMPONENTS)
            new = refit(mixture, part, leverage[:REFIT_DRAWS], peaks, space.periods, most)
        else:
            new = moved(mixture, sample, leverage, space.periods, 3)
        fresh = draw_sample(surrogate, new, ground.unbounded, sample.n_drawn, rng)
        # A closer mixture must not have dropped a tail on the way.
        as_safe = _heaviest(surrogate, fresh, ground) < max(2 * _heaviest(surrogate, sample, ground), 20 / sample.n_drawn)
        is_slow = fresh.distance > SLOWER_THAN * sample.distance
        if fresh.distance < sample.distance and as_safe:
            mixture, sample = new, fresh
        if is_slow:
            break
    return mixture, sample


def _heaviest(surrogate: Surrogate, sample: Sample, ground: Ground) -> float:
    harm = sample.weights * leverages(surrogate, sample, ground.unbounded)
    return float(harm.max() / harm.sum())


def _stands_for(mixture: GaussianMixture, sample: Sample, ground: Ground) -> bool:
    """Whether the mixture has the sample's shape, and its moments in the user's units."""
    space = ground.space
    if sample.distance > GOOD_DISTANCE:
        return False
    scores = standard_scores(space, sample.points, sample.weights, ground.unbounded)
    found = check.compare(sample.weights, sample.own_weights, scores, np.ones((len(scores), 1)))
    return found.moment_error < GOOD_MOMENTS and unseen_variance(mixture, sample, ground) < GOOD_MOMENTS


def unseen_variance(mixture: GaussianMixture, sample: Sample, ground: Ground) -> float:
    """By how many deviations the mixture's exact deviation differs from what its draws show, beyond
    their noise. Neither weighting sees a light component, or a far tail, that no draw came from."""
    space, own = ground.space, sample.own_weights
    mean, std = mixture_moments(space, space.prior.mixture_from_standard(mixture), quick=True)
    judged = ~(space.periodic | ground.unbounded)
    with np.errstate(all="ignore"):
        excess = ((space.standard_values(sample.points) - mean) / std)[:, judged] ** 2 - 1
        unseen = np.abs(own @ excess) - 3 * np.sqrt(own**2 @ (excess - own @ excess) ** 2)
    return float(np.nan_to_num(unseen, nan=np.inf).max(initial=0) / 2)
