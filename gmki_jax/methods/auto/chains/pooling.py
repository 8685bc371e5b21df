"""The answer that the regions' draws and masses give together."""

import dataclasses

import numpy as np
from scipy.special import softmax

from ...._arrays import wrapped
from ....mixtures.dense import Draws, GaussianMixture, joined, log_density
from ...interface import TrueDraws
from .. import limits
from ..minima import LOWEST_LOG_WEIGHT
from ..stage import Estimate, StageInputs
from . import density
from .records import Chains, Trace
from .region import Region

# The first rounds of a sample, and then a tenth of all, let the chains forget the lenient ones.
BURN_IN = 4
# Draws are thinned to so many numbers in a region.
MOST_NUMBERS = 2**22
# A mixture is the posterior if their log ratio varies by less than this.
EXACT_MATCH = 0.01


def counted(region: Region) -> Trace:
    """The draws of its sample that count."""
    rounds, numbers = len(region.trace.runs), region.chains.points.size
    first = min(max(BURN_IN + 1, rounds // 10), rounds // 2)
    return region.trace.part(slice(first, None, -(-(rounds - first) * numbers // MOST_NUMBERS)))


def masses(regions: list[Region]) -> np.ndarray:
    log_masses = np.array([region.log_mass for region in regions])
    return np.asarray(softmax(np.maximum(log_masses, log_masses.max() + LOWEST_LOG_WEIGHT)))


def _log_ratios(inputs: StageInputs, mixture: GaussianMixture, draws: Chains) -> np.ndarray:
    """Of the posterior to a mixture."""
    heights = inputs.space.heights(draws.points, draws.misfits)
    return heights - log_density(mixture, draws.points, inputs.space.periods)


def _is_level(log_ratios: np.ndarray) -> bool:
    return bool(log_ratios.min() > log_ratios.max() - EXACT_MATCH)


def _mixture_of(inputs: StageInputs, region: Region, trace: Trace) -> GaussianMixture:
    # While it learns, its own mixture has just been fitted to these draws.
    if region.is_learning or _is_level(_log_ratios(inputs, region.mixture, trace.draws(inputs))):
        return region.mixture
    return density.fitted(region.mixture, trace.points(inputs), inputs.space.periods, True)


def estimate_of(inputs: StageInputs, regions: list[Region], traces: list[Trace]) -> Estimate:
    """From each region's draws and mass. Repeated draws become one."""
    mixtures = [_mixture_of(inputs, *pair) for pair in zip(regions, traces)]
    points, _, runs = map(np.concatenate, zip(*(trace.draws(inputs) for trace in traces)))
    sizes = [trace.runs.size for trace in traces]
    key = np.column_stack([runs, points[:, inputs.space.n_forward :]])
    _, first, places = np.unique(key, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places.ravel(), np.repeat(masses(regions) / sizes, sizes))
    return Estimate(
        joined(mixtures, np.log(masses(regions))),
        Draws(wrapped(points[first], inputs.space.periods), weights),
        true_draws=TrueDraws(runs[first], weights),
    )


def without_noise(inputs: StageInputs, regions: list[Region], estimate: Estimate) -> Estimate:
    """A mixture that matches every run of the sample is the posterior, as for a linear model. Its
    moments and its evidence are then exact, where those of the draws have noise."""
    fresh, space = np.concatenate([region.fresh for region in regions]), inputs.space
    # Only draws that are true runs predict an output that no data judge.
    needs_draws = space.has_angles or space.is_joint or not inputs.likelihood.used.all()
    if needs_draws or not estimate.true_draws or len(fresh) < limits.FEWEST_CHAIN_DRAWS:
        return estimate
    runs = Chains.in_archive(inputs, np.r_[estimate.true_draws.runs, fresh[fresh >= 0]])
    if not _is_level(ratios := _log_ratios(inputs, estimate.mixture, runs)):
        return estimate
    value, error = float(ratios.mean()), float(ratios.std())
    return dataclasses.replace(estimate, draws=None, log_evidence=value, log_evidence_error=error)
