"""Keeping a round's mixture over all of the posterior: its minima, its runs and its ridges."""

import math

import numpy as np

from ....emulators import Frame, owners
from ....mixtures.dense import (
    GaussianMixture,
    from_factors,
    normalised,
    responsibilities,
    weighted_log_densities,
)
from ..checks import comparison
from ..expectation import extended
from ..limits import HEAVIEST_DRAW, LARGEST_DOUBT, OUT_OF_REACH
from ..proposal import Proposal
from ..stage import StageInputs
from . import acquisition, regions, ridges
from .importance_sampling import FEW_PASSES, SEEDS_A_PASS, Adapted, adapt
from .surrogate import Surrogate

# A first design flattens the weights by this root, and is picked from so many times the draws.
EVENING = 8
# A run is uncovered if the posterior there exceeds the mixture by this much, in nats.
UNCOVERED = 5.0


def covering(mixture: GaussianMixture, inputs: StageInputs) -> GaussianMixture:
    """With a component at each minimum, and at some of the other runs, that it fails to cover."""
    space, archive = inputs.space, inputs.archive
    laplace = inputs.laplace()
    totals = -space.heights(archive.points, archive.misfits)
    runs = np.flatnonzero(totals < totals.min() + 2 * OUT_OF_REACH + space.dim)
    points = np.vstack([laplace.means, archive.points[runs]])
    heights = -np.append([peak.fit.misfit for peak in inputs.peaks], totals[runs])
    log_own, shares = responsibilities(weighted_log_densities(mixture, points, space.periods))
    parents = shares.argmax(0)
    # Measured against the runs that the mixture covers best, so that no evidence is needed.
    covered = log_own >= np.quantile(log_own, 0.9)
    log_evidence = float(np.median((heights - log_own)[covered]))
    excess = heights - log_evidence - log_own
    k = mixture.log_weights.argmax()
    leverage = inputs.units.leverage(points, mixture.means[k], np.sqrt(np.diag(mixture.cov)))
    factors = np.concatenate([laplace.factors, mixture.factors[parents[len(laplace.means) :]]])
    volumes = np.log(np.diagonal(factors, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(1)
    log_masses = np.minimum(heights - log_evidence + volumes, 0)
    stakes, is_peak = log_masses + np.log(leverage), np.arange(len(points)) < len(laplace.means)
    peaks = np.flatnonzero(is_peak & (excess > UNCOVERED))
    is_needed = (excess > UNCOVERED + space.dim / 2) & (stakes > -OUT_OF_REACH / 2 - 1)
    others = np.flatnonzero(is_needed & ~is_peak)
    new = np.r_[peaks, others[np.argsort(-stakes[others])][:SEEDS_A_PASS]]
    return extended(mixture, log_masses[new], points[new], factors[new])


def first_runs(
    inputs: StageInputs,
    mixture: GaussianMixture,
    frames: list[Frame],
    bare: list[bool],
    rng: np.random.Generator,
) -> np.ndarray:
    """Enough for each `bare` frame to get its emulator, however light its components."""
    each = 2 * regions.fewest_runs(inputs.likelihood)
    even = from_factors(normalised(mixture.log_weights / EVENING), mixture.means, mixture.factors)
    proposal = Proposal.around(even, inputs.units, acquisition.WIDE)
    points = proposal.draw(EVENING * each * len(frames), rng)
    return points[np.array(bare)[owners(frames, points)]][: each * sum(bare)]


def surveyed(
    inputs: StageInputs,
    surrogate: Surrogate,
    learnt: list[regions.Learnt],
    adapted: Adapted,
    rng: np.random.Generator,
) -> tuple[Adapted, acquisition.Acquisition]:
    """The sampling, adapted again if it has missed a ridge, and the candidates beyond it."""
    seen = acquisition.survey(inputs, surrogate, learnt, adapted.mixture, adapted.sample, rng)
    # Ridges are not followed on emulators that could not pass.
    if seen.core_error > comparison.largest_distance(inputs.space.dim):
        return adapted._replace(settled=False), seen
    found = ridges.follow(surrogate, adapted.mixture, adapted.sample)
    if not found:
        return adapted, seen
    near = [ridge for ridge in found if ridge.is_trusted]
    if sum(math.exp(ridge.log_weight) for ridge in near) > ridges.FAINT:
        longer = ridges.joined(adapted.mixture, near)
        again = adapt(surrogate, longer, FEW_PASSES, rng) or adapted
        (before, _), (after, error) = (a.sample.log_evidence(True) for a in (adapted, again))
        # Where this much was missed, more may be.
        is_whole = after - before < LARGEST_DOUBT + 2 * error
        is_seen = ridges.unseen_mass(surrogate, again, near) < HEAVIEST_DRAW
        adapted = again._replace(settled=again.settled and is_whole and is_seen)
    reach = ridges.joined(adapted.mixture, [ridge for ridge in found if not ridge.is_trusted])
    return adapted, acquisition.survey(inputs, surrogate, learnt, reach, adapted.sample, rng)
