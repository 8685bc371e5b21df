"""More chains from the prior, along ρ ∝ prior^(1−β) posterior^β.

In a hierarchy the minimum holds no mass, and only this start finds it.
"""

import dataclasses

import numpy as np
from scipy.special import softmax

from ....mixtures.dense import from_factors, subset
from ....mixtures.modes import clusters
from ...interface import Batch
from ..budget import FEWEST_FOR_CHAINS
from ..proposal import effective_size, systematic
from ..stage import StageInputs
from . import density, learning
from .hamiltonian import CHAINS
from .records import Chains
from .region import Region, n_chains, owners

# So many chains make so many moves at each temperature, which leaves this share of them effective.
TEMPERED_CHAINS, ROUNDS, KEPT_SHARE = 2 * CHAINS, 3, 0.35
# They take at most this share of the runs left, and half of it where the peaks are a good start.
TEMPERING_SHARE = 0.45
# Beyond so many temperatures, chains from the prior cost more than all the rest.
MOST_TEMPERATURES = 25


def is_wanted(
    inputs: StageInputs, regions: list[Region], is_known: bool, is_settled: bool, left: int
) -> bool:
    """Beside the `regions` on the modes. It `is_known` if kriging has found the mass there."""
    space, room = inputs.space, TEMPERING_SHARE * left
    # A flat prior has no draws.
    if not (space.prior.proper + space.periodic).all() or room < FEWEST_FOR_CHAINS:
        return False
    if not regions:
        return True
    depth = -inputs.peaks[0].fit.misfit - np.median(regions[0].heights(inputs))
    affordable = min(MOST_TEMPERATURES, room / 2 / (ROUNDS * TEMPERED_CHAINS))
    is_in_doubt = not is_settled or depth > 2 * space.dim
    return not is_known and (is_in_doubt or _length(inputs) < affordable)


def _length(inputs: StageInputs) -> float:
    """The thermodynamic length from the prior, if the posterior were its best Gaussian."""
    log_betas, stiffness = np.linspace(-40, 0, 161), inputs.peaks[0].fit.stiffness
    pulls = np.exp(log_betas)[:, None] * np.maximum(stiffness**2 - 1, 0)
    return float(np.trapezoid(np.linalg.norm(pulls / (1 + pulls), axis=1) / 2**0.5, log_betas))


def can_afford(region: Region, left: int) -> bool:
    return region.spent < TEMPERING_SHARE * (left + region.spent)


def prior_points(inputs: StageInputs, rng: np.random.Generator) -> np.ndarray:
    shape, periods = (2 * TEMPERED_CHAINS, inputs.space.dim), inputs.space.periods
    angles = periods * rng.uniform(-0.5, 0.5, shape)
    return np.where(periods > 0, angles, rng.standard_normal(shape))


def from_prior(inputs: StageInputs, batch: Batch) -> Region | None:
    """`None` if too few of the `prior_points` have any likelihood."""
    alive, dim = np.flatnonzero(np.isfinite(batch.misfits)), inputs.space.dim
    if len(alive) < CHAINS / 4:
        return None
    prior = from_factors(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None])
    region = Region.at(inputs, prior, None, Chains.of(batch).taken(alive))
    region.beta, region.is_from_prior, region.spent = 0.0, True, len(batch.points)
    return region


def goes_on(inputs: StageInputs, region: Region, rng: np.random.Generator) -> bool:
    """At this temperature or, once it has had its rounds, at the next."""
    if region.rounds_left:
        return True
    draws = region.trace.points(inputs)
    region.fit(inputs, density.fitted(region.mixture, draws, inputs.space.periods))
    if region.beta == 1:
        return False
    _cool(region, rng)
    region.restart(inputs)
    learning.teach(inputs, region, True, rng)
    region.rounds_left = ROUNDS
    return True


def _cool(region: Region, rng: np.random.Generator) -> None:
    """One step along the paper's flow, prior^(1−β) posterior^β, by resampling."""
    misfits = region.chains.misfits - region.chains.misfits.min()
    wanted = KEPT_SHARE * min(len(misfits), TEMPERED_CHAINS)
    steps = (1 - region.beta) * 0.9 ** np.arange(2000)
    step = next((s for s in steps if effective_size(softmax(-s * misfits)) >= wanted), steps[-1])
    chosen = np.sort(systematic(softmax(-step * misfits), TEMPERED_CHAINS, rng))
    region.beta = 1.0 if step == steps[0] else float(region.beta + step)
    region.chains = region.chains.taken(chosen)


def arrived(inputs: StageInputs, tempered: Region, rng: np.random.Generator) -> list[Region]:
    """A region for each mode that chains from the prior have reached."""
    periods, whole, regions = inputs.space.periods, tempered.mixture, []
    mixtures = [subset(whole, members) for members in clusters(whole, periods)]
    owner = owners(mixtures, periods, tempered.chains.points)
    for i in np.unique(owner):
        mine = rng.permutation(np.flatnonzero(owner == i))
        chains = tempered.chains.taken(np.sort(np.resize(mine, n_chains(len(mixtures)))))
        region = Region.at(inputs, mixtures[i], None, chains)
        region.is_from_prior, region.spent = True, int(tempered.spent * (owner == i).mean())
        region.guide = tempered.guide and dataclasses.replace(tempered.guide)
        regions.append(region)
    return regions
