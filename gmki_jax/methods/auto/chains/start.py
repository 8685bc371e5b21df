"""Where chains start: on the modes that are known, and on the prior, from which they are tempered.

In a hierarchy the minimum holds no mass, and only the start from the prior finds it.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from ....clusters import clusters
from ....mixture import GaussianMixture, draw, from_factors, log_density, subset
from ...interface import Batch
from ..minima import modes_of
from ..proposal import effective_size, systematic
from ..stage import Ground
from ..tails import leverage_of
from .records import Chains
from .region import Region, covering, owners

# A region's chains, and those of each of more than two regions. The lightest modes share the last.
CHAINS, FEWER_CHAINS, MOST_REGIONS, MOST_PEAKS = 64, 32, 6, 64
# Chains from the prior. Twice as many draws are run for any start.
TEMPERED_CHAINS = 128
# Each temperature leaves this share of the chains effective. Its moves end when they have carried
# the chains this far, in mean squared deviations, within these numbers of rounds.
KEPT_SHARE, FAR_ENOUGH, FEWEST_ROUNDS, MOST_ROUNDS = 0.35, 1.0, 2, 5
# A start whose log ratios vary by less than this is the posterior already.
EXACT = 0.7
# Beyond so many temperatures, chains from the prior cost more than all the rest.
MOST_TEMPERATURES, FEWEST_TEMPERATURES = 25, 6
# Where the peaks are a good start, a second one may take this share of the runs left.
SECOND_START_SHARE, RUNS_A_TEMPERATURE = 0.25, 300
# With more parameters than this, GMKI first averages the model over each mode.
AVERAGED_ABOVE = 24


class Seed(NamedTuple):
    """A region before it has chains."""

    mixture: GaussianMixture
    peaks: GaussianMixture | None


def seeds_of(ground: Ground, shape: GaussianMixture | None) -> list[Seed]:
    """One for each of the search's modes, or of a `shape` that kriging has fitted to them."""
    laplace, periods = ground.laplace(), ground.space.periods
    # Laid out as after loading, since the layout changes the last bits of their products.
    laplace, whole = jax.tree.map(np.ascontiguousarray, (laplace, shape or laplace))
    fits = [peak.fit for peak in ground.peaks]
    groups = modes_of(fits, periods, None) if shape is None else clusters(shape, periods)
    k = whole.log_weights.argmax()
    spread = np.linalg.norm(whole.factors[k], axis=1)
    stakes = whole.weights * leverage_of(
        ground.space, whole.means, whole.means[k], spread, ground.unbounded
    )
    groups.sort(key=lambda members: -stakes[members].sum() * whole.weights[members].sum())
    if len(groups) > MOST_REGIONS:
        groups[MOST_REGIONS - 1 :] = [np.concatenate(groups[MOST_REGIONS - 1 :])]
    mixtures = [subset(whole, members) for members in groups]
    owner, order = (
        owners(mixtures, periods, np.asarray(laplace.means)),
        np.argsort(-laplace.weights),
    )
    peaks = [order[owner[order] == i][:MOST_PEAKS] for i in range(len(groups))]
    return [
        Seed(one, subset(laplace, own) if len(own) else None) for one, own in zip(mixtures, peaks)
    ]


def n_chains(n_regions: int) -> int:
    return CHAINS if n_regions <= 2 else FEWER_CHAINS


def first_points(seeds: list[Seed], periods: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As many for each seed: its best peak, in case every draw fails, and then draws."""
    parts, count = [], 2 * n_chains(len(seeds)) - 1
    for mixture, peaks in seeds:
        chosen = systematic(np.asarray(mixture.weights), count, rng)
        parts += [(peaks or mixture).means[:1], draw(mixture, np.bincount(chosen), rng)]
    return np.concatenate(parts)


class Begun(NamedTuple):
    regions: list[Region]
    is_exact: bool  # every seed is the posterior of its region already
    is_near: bool  # the best seed's draws lie about as deep as a Gaussian's would


def begun(ground: Ground, seeds: list[Seed], batch: Batch, rng: np.random.Generator) -> Begun:
    """Regions whose chains stand at the better half of their `first_points`."""
    periods, heights = ground.space.periods, ground.heights(batch.points, batch.misfits)
    owner = owners([covering(*seed) for seed in seeds], periods, batch.points)
    regions, spreads = [], []
    parts = np.split(np.arange(len(heights)), len(seeds))
    for i, (seed, part) in enumerate(zip(seeds, parts)):
        ratios = heights[part] - log_density(seed.mixture, batch.points[part], periods)
        spreads.append(ratios[1:].std() if np.isfinite(ratios).all() else np.inf)
        usable = np.flatnonzero(np.isfinite(ratios) & (owner[part] == i))
        usable = usable[usable > 0] if usable.any() else usable
        if len(usable):
            best = usable[np.argsort(-ratios[usable], kind="stable")]
            chosen = part[rng.permutation(np.resize(best, n_chains(len(seeds))))]
            regions.append(Region.at(ground, *seed, _chains(batch).taken(chosen)))
            regions[-1].spent = len(part)
    depth = -ground.peaks[0].fit.misfit - np.median(heights[parts[0]])
    return Begun(regions, max(spreads) < EXACT, bool(depth < 2 * ground.space.dim))


def _chains(batch: Batch) -> Chains:
    return Chains(batch.points, batch.misfits, batch.runs)


def can_temper(ground: Ground) -> bool:
    """A flat prior has no draws."""
    return bool((ground.space.prior.proper + ground.space.periodic).all())


def is_way_short(ground: Ground, left: int) -> bool:
    """By its thermodynamic length from the prior, if the posterior were its best Gaussian."""
    log_betas, stiffness = np.linspace(-40, 0, 161), ground.peaks[0].fit.stiffness
    pulls = np.exp(log_betas)[:, None] * np.maximum(stiffness**2 - 1, 0)
    length = np.trapezoid(np.linalg.norm(pulls / (1 + pulls), axis=1) / 2**0.5, log_betas)
    return bool(length < min(MOST_TEMPERATURES, SECOND_START_SHARE * left / RUNS_A_TEMPERATURE))


def prior_points(ground: Ground, rng: np.random.Generator) -> np.ndarray:
    shape, periods = (2 * TEMPERED_CHAINS, ground.space.dim), ground.space.periods
    return np.where(
        periods > 0, periods * rng.uniform(-0.5, 0.5, shape), rng.standard_normal(shape)
    )


def from_prior(ground: Ground, batch: Batch) -> Region | None:
    """`None` if too few of the `prior_points` have any likelihood."""
    alive, dim = np.flatnonzero(np.isfinite(batch.misfits)), ground.space.dim
    if len(alive) < FEWER_CHAINS / 2:
        return None
    prior = from_factors(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None])
    region = Region.at(ground, prior, None, _chains(batch).taken(alive))
    region.beta, region.is_from_prior, region.spent = 0.0, True, len(batch.points)
    return region


def cool(region: Region, rng: np.random.Generator) -> None:
    """One step along the paper's flow, prior^(1−β) posterior^β, by resampling."""
    misfits = region.chains.misfits - region.chains.misfits.min()
    wanted = KEPT_SHARE * min(len(misfits), TEMPERED_CHAINS)
    steps = (1 - region.beta) * 0.9 ** np.arange(2000)
    step = next((s for s in steps if effective_size(softmax(-s * misfits)) >= wanted), steps[-1])
    chosen = np.sort(systematic(softmax(-step * misfits), TEMPERED_CHAINS, rng))
    region.beta = 1.0 if step == steps[0] else float(region.beta + step)
    region.chains = region.chains.taken(chosen)


def has_mixed(region: Region, is_in_haste: bool) -> bool:
    """Whether the moves at this temperature have done enough."""
    rounds = len(region.trace.runs) - 1
    moved = np.median(region.tally.jumps.sum(0)) / max(region.tally.tries.sum(), 1) * rounds
    return rounds >= FEWEST_ROUNDS and (is_in_haste or moved > FAR_ENOUGH or rounds >= MOST_ROUNDS)


def arrived(ground: Ground, tempered: Region, rng: np.random.Generator) -> list[Region]:
    """A region for each mode that chains from the prior have reached."""
    periods, regions = ground.space.periods, []
    mixtures = [
        subset(tempered.mixture, members) for members in clusters(tempered.mixture, periods)
    ]
    owner = owners(mixtures, periods, tempered.chains.points)
    for i in np.unique(owner):
        mine = rng.permutation(np.flatnonzero(owner == i))
        chains = tempered.chains.taken(np.sort(np.resize(mine, n_chains(len(mixtures)))))
        region = Region.at(ground, mixtures[i], None, chains)
        region.is_from_prior, region.spent = True, int(tempered.spent * (owner == i).mean())
        region.guide = tempered.guide and dataclasses.replace(tempered.guide)
        regions.append(region)
    return regions
