"""The answer that the regions' draws and masses give together."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp, softmax

from ...._arrays import wrapped
from ....mixtures.dense import Draws, GaussianMixture, joined, log_density, weighted_log_densities
from ....mixtures.modes import clusters
from ...interface import TrueDraws
from .. import limits
from ..checks import diagnostics
from ..checks.diagnostics import Assessment, Stratum
from ..minima import LOWEST_LOG_WEIGHT
from ..stage import Estimate, StageInputs
from . import density
from .evidence import LogEvidence
from .planning import SamplePlan, counted
from .records import Trace
from .region import Region

# A mixture is the posterior if their log ratio varies by less than this.
EXACT_MATCH = 0.01
# Above this mean weight, the boost makes no difference to a mixture.
UNBOOSTED = 0.98


def pooled(
    inputs: StageInputs, regions: list[Region], traces: list[Trace], log_masses: np.ndarray
) -> tuple[Draws, TrueDraws]:
    """The posterior, from each region's draws and mass. Repeated draws become one."""
    parts = [trace.draws(inputs) for trace in traces]
    points, _, runs = map(np.concatenate, zip(*parts))
    own = [region.weights(part.points) for region, part in zip(regions, parts)]
    shares = np.concatenate([mass * w / w.sum() for mass, w in zip(softmax(log_masses), own)])
    key = np.column_stack([runs, points[:, inputs.space.n_forward :]])
    _, first, places = np.unique(key, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places.ravel(), shares)
    return Draws(wrapped(points[first], inputs.space.periods), weights), TrueDraws(
        runs[first], weights
    )


def _log_ratios(
    inputs: StageInputs, mixture: GaussianMixture, points: np.ndarray, misfits: np.ndarray
) -> np.ndarray:
    """Of the posterior to a mixture."""
    return inputs.space.heights(points, misfits) - log_density(
        mixture, points, inputs.space.periods
    )


def _is_level(log_ratios: np.ndarray) -> bool:
    return bool(log_ratios.min() > log_ratios.max() - EXACT_MATCH)


def _mixture_of(inputs: StageInputs, region: Region, trace: Trace) -> GaussianMixture:
    """For the region's posterior, without its boost."""
    weights = region.weights(points := trace.points(inputs))
    # While it learns, its own mixture has just been fitted to these draws.
    is_fresh = region.is_learning and weights.mean() > UNBOOSTED
    if is_fresh or _is_level(_log_ratios(inputs, region.mixture, *trace.draws(inputs)[:2])):
        return region.mixture
    return density.fitted(region.mixture, points, inputs.space.periods, weights / weights.mean())


def estimate_of(
    inputs: StageInputs, regions: list[Region], traces: list[Trace], log_masses: np.ndarray
) -> Estimate:
    log_masses = np.maximum(log_masses, log_masses.max() + LOWEST_LOG_WEIGHT)
    mixtures = [_mixture_of(inputs, *pair) for pair in zip(regions, traces)]
    draws, true_draws = pooled(inputs, regions, traces, log_masses)
    return Estimate(joined(mixtures, log_masses), draws, true_draws=true_draws)


def concluded(
    inputs: StageInputs,
    regions: list[Region],
    plans: list[SamplePlan],
    fallbacks: list[float],
    fewest_draws: float,
) -> tuple[Estimate, Assessment, np.ndarray]:
    """The answer so far, its errors, and the regions' masses.

    A region that no path has reached keeps the log evidence of its fallback.
    """
    periods, traces = inputs.space.periods, [counted(region) for region in regions]
    points = [trace.points(inputs) for trace in traces]
    weights, estimates = [region.weights(own) for region, own in zip(regions, points)], []
    for region, plan, trace, own, rough in zip(regions, plans, traces, weights, fallbacks):
        found = plan.bridge.estimate(inputs, region, trace)
        found = found._replace(value=found.value + math.log(own.mean()))
        estimates.append(found if np.isfinite(found.value) else LogEvidence(rough, np.inf))
    log_masses, errors, pareto_ks = np.array(estimates).T
    estimate, masses = estimate_of(inputs, regions, traces, log_masses), softmax(log_masses)
    modes = np.empty(len(estimate.mixture.means), int)
    for mode, members in enumerate(clusters(estimate.mixture, periods)):
        modes[members] = mode
    strata = []
    for trace, own, w, mass, error in zip(traces, points, weights, masses, errors):
        nearest = weighted_log_densities(estimate.mixture, np.concatenate(own), periods).argmax(0)
        heights, labels = inputs.space.heights(own, trace.misfits), modes[nearest].reshape(w.shape)
        strata.append(Stratum(own, heights, labels, mass, error, w / w.mean()))
    assessment = diagnostics.assess(inputs, strata, fewest_draws)
    estimate.log_evidence = float(logsumexp(log_masses))
    estimate.log_evidence_error = math.hypot(
        *masses * np.minimum(errors, -LOWEST_LOG_WEIGHT), assessment.weights_noise
    )
    estimate.pareto_k = float(pareto_ks[masses.argmax()])
    estimate.effective_draws, estimate.r_hat = assessment.effective_draws, assessment.r_hat
    return estimate, assessment, masses


def without_noise(inputs: StageInputs, regions: list[Region], estimate: Estimate) -> Estimate:
    """A mixture that matches every run of the sample is the posterior, as for a linear model. Its
    moments and its evidence are then exact, where those of the draws have noise."""
    fresh, archive = np.concatenate([region.fresh for region in regions]), inputs.archive
    if not estimate.true_draws or len(fresh) < limits.FEWEST_CHAIN_DRAWS or inputs.space.has_angles:
        return estimate
    runs = np.r_[estimate.true_draws.runs, fresh[fresh >= 0]]
    ratios = _log_ratios(inputs, estimate.mixture, archive.points[runs], archive.misfits[runs])
    if not _is_level(ratios):
        return estimate
    value, error = float(ratios.mean()), float(ratios.std())
    return dataclasses.replace(estimate, draws=None, log_evidence=value, log_evidence_error=error)
