"""A sample with every proposal held fixed: how long it must be, and the answer that it gives."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp, softmax

from ...._arrays import wrapped
from ....clusters import clusters
from ....mixture import Draws, GaussianMixture, joined, log_density, weighted_log_densities
from ...interface import TrueDraws
from .. import limits
from ..minima import LOWEST_LOG_WEIGHT
from ..stage import Answer, Fault, Ground, Kind, above
from . import density, diagnostics
from .diagnostics import Assessment, Stratum
from .evidence import Bridge, Estimate
from .moves import Move
from .probes import Rays
from .records import Trace
from .region import AIMED_ACCEPTANCE, STEP_RANGE, Region

# The first rounds, and then this share of all, let the chains forget the lenient ones.
BURN_IN, BURN_IN_SHARE = 4, 0.1
# The rounds after those, and the paths for the evidence, from which the rest is planned.
PILOT_ROUNDS, PILOT_PATHS = 10, 64
# The plan aims at this share of the limits' squares, so that noise seldom fails the sample. It
# grows by at most this factor before it is made again.
AIM, LARGEST_GROWTH = 0.75, 4.0
# A failed sample goes on only if it can grow by this share.
LEAST_GROWTH = 0.15
# Faults that more draws mend. How many can be told once R-hat is below this.
ONLY_NOISE = {
    Kind.FEW_DRAWS,
    Kind.MOMENT_NOISE,
    Kind.MASS_NOISE,
    Kind.EVIDENCE_NOISE,
    Kind.R_HAT,
    Kind.UNPROBED,
}
PREDICTABLE = 1.2
DRAWS_FOR_QUANTILES = 1000
# Proposals fall beyond an edge about so many times as often as the mass there would have it.
STRAYING = 5
# Steps this short are rejected by no smooth model.
SHORT_STEP = 10 * STEP_RANGE[0]
# Draws are thinned to so many numbers in a region.
MOST_NUMBERS = 2**22
# A mixture is the posterior if their log ratio varies by less than this.
EXACT_MATCH = 0.01
# Above this mean weight, the boost makes no difference to a mixture.
UNBOOSTED = 0.98


@dataclasses.dataclass
class Sampling:
    """One region's part."""

    bridge: Bridge
    n_rounds: int = BURN_IN + PILOT_ROUNDS  # wanted
    n_paths: int = PILOT_PATHS
    rays: Rays | None = None

    def rounds_left(self, region: Region) -> int:
        return max(self.n_rounds + 1 - len(region.trace.runs), 0)

    def paths_left(self, region: Region) -> int:
        return max(self.n_paths - self.bridge.n_paths(region), 0)


def counted(region: Region) -> Trace:
    """The draws that count."""
    rounds, numbers = len(region.trace.runs), region.chains.points.size
    first = min(max(BURN_IN + 1, int(BURN_IN_SHARE * rounds)), rounds // 2)
    return region.trace.part(slice(first, None, -(-(rounds - first) * numbers // MOST_NUMBERS)))


def pooled(
    ground: Ground, regions: list[Region], traces: list[Trace], log_masses: np.ndarray
) -> tuple[Draws, TrueDraws]:
    """The posterior, from each region's draws and mass. Repeated draws become one."""
    parts = [trace.draws(ground) for trace in traces]
    points, _, runs = map(np.concatenate, zip(*parts))
    own = [region.weights(part.points) for region, part in zip(regions, parts)]
    shares = np.concatenate([mass * w / w.sum() for mass, w in zip(softmax(log_masses), own)])
    key = np.column_stack([runs, points[:, ground.space.n_forward :]])
    _, first, places = np.unique(key, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places.ravel(), shares)
    return Draws(wrapped(points[first], ground.space.periods), weights), TrueDraws(
        runs[first], weights
    )


def _log_ratios(
    ground: Ground, mixture: GaussianMixture, points: np.ndarray, misfits: np.ndarray
) -> np.ndarray:
    """Of the posterior to a mixture."""
    return ground.heights(points, misfits) - log_density(mixture, points, ground.space.periods)


def _is_level(log_ratios: np.ndarray) -> bool:
    return bool(log_ratios.min() > log_ratios.max() - EXACT_MATCH)


def _mixture_of(ground: Ground, region: Region, trace: Trace) -> GaussianMixture:
    """For the region's posterior, without its boost."""
    weights = region.weights(points := trace.points(ground))
    # While it learns, its own mixture has just been fitted to these draws.
    is_fresh = region.is_learning and weights.mean() > UNBOOSTED
    if is_fresh or _is_level(_log_ratios(ground, region.mixture, *trace.draws(ground)[:2])):
        return region.mixture
    return density.fitted(region.mixture, points, ground.space.periods, weights / weights.mean())


def answer_of(
    ground: Ground, regions: list[Region], traces: list[Trace], log_masses: np.ndarray
) -> Answer:
    log_masses = np.maximum(log_masses, log_masses.max() + LOWEST_LOG_WEIGHT)
    mixtures = [_mixture_of(ground, *pair) for pair in zip(regions, traces)]
    draws, true_draws = pooled(ground, regions, traces, log_masses)
    return Answer(joined(mixtures, log_masses), draws, true_draws=true_draws)


def concluded(
    ground: Ground,
    regions: list[Region],
    samplings: list[Sampling],
    fallbacks: list[float],
    fewest_draws: float,
) -> tuple[Answer, Assessment, np.ndarray]:
    """The answer so far, its errors, and the regions' masses.

    A region that no path has reached keeps the log evidence of its fallback.
    """
    periods, traces = ground.space.periods, [counted(region) for region in regions]
    points = [trace.points(ground) for trace in traces]
    weights, estimates = [region.weights(own) for region, own in zip(regions, points)], []
    for region, sampling, trace, own, rough in zip(regions, samplings, traces, weights, fallbacks):
        found = sampling.bridge.estimate(ground, region, trace)
        found = found._replace(value=found.value + math.log(own.mean()))
        estimates.append(found if np.isfinite(found.value) else Estimate(rough, np.inf))
    log_masses, errors, pareto_ks = np.array(estimates).T
    answer, masses = answer_of(ground, regions, traces, log_masses), softmax(log_masses)
    modes = np.empty(len(answer.mixture.means), int)
    for mode, members in enumerate(clusters(answer.mixture, periods)):
        modes[members] = mode
    strata = []
    for trace, own, w, mass, error in zip(traces, points, weights, masses, errors):
        nearest = weighted_log_densities(answer.mixture, np.concatenate(own), periods).argmax(0)
        heights, labels = ground.heights(own, trace.misfits), modes[nearest].reshape(w.shape)
        strata.append(Stratum(own, heights, labels, mass, error, w / w.mean()))
    assessment = diagnostics.assess(ground, strata, fewest_draws)
    answer.log_evidence = float(logsumexp(log_masses))
    answer.log_evidence_error = math.hypot(
        *masses * np.minimum(errors, -LOWEST_LOG_WEIGHT), assessment.weights_noise
    )
    answer.pareto_k = float(pareto_ks[masses.argmax()])
    answer.effective_draws, answer.r_hat = assessment.effective_draws, assessment.r_hat
    return answer, assessment, masses


def needs(regions: list[Region], samplings: list[Sampling], found: Assessment) -> np.ndarray:
    """(regions, 2): the runs that each sample and each bridge should have had, to meet the aim.

    For each figure, runs go where they take most off its error (Neyman's allocation).
    """
    had = sizes(regions, samplings)
    errors = np.stack([found.by_sample, found.by_evidence], axis=1)
    worth = np.sqrt(np.minimum(errors, 1e12) * had[..., None])
    wanted = (worth * worth.sum((0, 1)) / AIM * (errors.sum((0, 1)) > AIM)).max(2)
    wanted[:, 0] = np.maximum(wanted[:, 0], had[:, 0] * np.minimum(found.alone, 1e12) / AIM)
    return np.maximum(wanted, had)


def sizes(regions: list[Region], samplings: list[Sampling]) -> np.ndarray:
    """(regions, 2): the moves after the first few, and the paths."""
    found = [
        ((len(region.trace.runs) - BURN_IN) * len(region.chains.runs), s.bridge.n_paths(region))
        for region, s in zip(regions, samplings)
    ]
    return np.maximum(np.array(found, float), 1)


def plan(regions: list[Region], samplings: list[Sampling], more: np.ndarray, left: int) -> bool:
    """Ask for `more` runs (regions, 2), or for as many as are left. Says whether it asked any."""
    more = more * min(1, max(left, 0) / max(more.sum(), 1))
    for region, sampling, (runs, paths) in zip(regions, samplings, more):
        sampling.n_rounds = (
            len(region.trace.runs) - 1 + math.floor(runs / len(region.chains.runs) + 0.5)
        )
        sampling.n_paths = sampling.bridge.n_paths(region) + int(paths) * int(
            paths >= PILOT_PATHS / 4
        )
    return any(s.rounds_left(r) or s.paths_left(r) for r, s in zip(regions, samplings))


def far_tails(
    ground: Ground,
    regions: list[Region],
    samplings: list[Sampling],
    answer: Answer,
    masses: np.ndarray,
) -> list[Fault]:
    """What the probes have found beyond the draws."""
    assert answer.draws is not None
    shares = np.zeros(ground.space.n_forward)
    for region, sampling, mass in zip(regions, samplings, masses):
        if sampling.rays is not None:
            own = counted(region).draws(ground).points
            shares += mass * sampling.rays.shares(ground, own, *answer.draws)
    far = diagnostics.named(ground, np.flatnonzero(shares > limits.LARGEST_TAIL_SHARE))
    return above(Kind.FAR_TAIL, shares.max(), limits.LARGEST_TAIL_SHARE, far)


def other_faults(
    ground: Ground,
    regions: list[Region],
    samplings: list[Sampling],
    answer: Answer,
    masses: np.ndarray,
) -> list[Fault]:
    """What the standard errors cannot show."""
    assert answer.log_evidence is not None
    faults = far_tails(ground, regions, samplings, answer, masses)
    for region, sampling, mass in zip(regions, samplings, masses):
        tally, rays, draws = region.tally, sampling.rays, counted(region).draws(ground)
        faults += diagnostics.lost_peaks(ground, region.peaks, draws.points, answer.log_evidence)
        if mass < diagnostics.LEAST_MASS:
            continue
        faults += diagnostics.open_edge(ground, region.typical(draws).points, tally)
        undefined = tally.n_undefined / tally.tries.sum() / STRAYING
        faults += above(Kind.UNDEFINED, undefined, limits.LARGEST_UNDEFINED)
        if rays is None or not rays.is_done:
            faults.append(Fault(Kind.UNPROBED))
    return list({fault.kind: fault for fault in faults}.values())


def without_noise(ground: Ground, regions: list[Region], answer: Answer) -> Answer:
    """A mixture that matches every run of the sample is the posterior, as for a linear model. Its
    moments and its evidence are then exact, where those of the draws have noise."""
    assert answer.true_draws is not None
    fresh, archive = np.concatenate([region.fresh for region in regions]), ground.archive
    if len(fresh) < limits.FEWEST_CHAIN_DRAWS or ground.space.has_angles:
        return answer
    runs = np.r_[answer.true_draws.runs, fresh[fresh >= 0]]
    ratios = _log_ratios(ground, answer.mixture, archive.points[runs], archive.misfits[runs])
    if not _is_level(ratios):
        return answer
    value, error = float(ratios.mean()), float(ratios.std())
    return dataclasses.replace(answer, draws=None, log_evidence=value, log_evidence_error=error)


def is_in_vain(faults: list[Fault], answer: Answer, fewest_draws: float) -> bool:
    """Whether the quantiles are well known, and no more draws would settle the deviations."""
    kinds, enough = {fault.kind for fault in faults}, max(fewest_draws, DRAWS_FOR_QUANTILES)
    return (
        kinds - {Kind.HEAVY_TAIL, Kind.FAR_TAIL} == {Kind.ENDLESS_TAIL}
        and (answer.effective_draws or 0) > enough
    )


def is_stalled_by_roughness(region: Region) -> bool:
    return region.step_size < SHORT_STEP and region.tally.acceptance[Move.STEP] < AIMED_ACCEPTANCE
