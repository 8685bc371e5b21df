"""The first chains, on the modes that are known."""

from typing import NamedTuple

import numpy as np

from ....mixtures.dense import GaussianMixture, draw, log_density, subset
from ....mixtures.modes import clusters
from ...interface import Batch
from ..minima import modes_of
from ..proposal import systematic
from ..stage import StageInputs
from .records import Chains
from .region import MOST_PEAKS, Region, covering, n_chains, owners

# The lightest modes share the last of so many regions.
MOST_REGIONS = 6
# Draws whose log ratios to their mixture vary by less than this are on the posterior already.
EXACT = 0.75


class Seed(NamedTuple):
    """A region before it has chains."""

    mixture: GaussianMixture
    peaks: GaussianMixture | None


def seeds_of(inputs: StageInputs, shape: GaussianMixture | None) -> list[Seed]:
    """One for each of the search's modes, or of a `shape` that kriging has fitted to them."""
    laplace, periods = inputs.laplace(), inputs.space.periods
    whole = shape or laplace
    fits = [peak.fit for peak in inputs.peaks]
    groups = modes_of(fits, periods, None) if shape is None else clusters(shape, periods)
    k = whole.log_weights.argmax()
    spread = np.linalg.norm(whole.factors[k], axis=1)
    stakes = whole.weights * inputs.units.leverage(whole.means, whole.means[k], spread)
    groups.sort(key=lambda members: -stakes[members].sum() * whole.weights[members].sum())
    if len(groups) > MOST_REGIONS:
        groups[MOST_REGIONS - 1 :] = [np.concatenate(groups[MOST_REGIONS - 1 :])]
    mixtures = [subset(whole, members) for members in groups]
    owner = owners(mixtures, periods, np.asarray(laplace.means))
    order = np.argsort(-laplace.weights)
    peaks = [order[owner[order] == i][:MOST_PEAKS] for i in range(len(groups))]
    return [
        Seed(one, subset(laplace, own) if len(own) else None) for one, own in zip(mixtures, peaks)
    ]


def first_points(inputs: StageInputs, seeds: list[Seed], rng: np.random.Generator) -> np.ndarray:
    """As many for each seed: its best peak, in case every draw fails, and then draws."""
    parts, count = [], 2 * n_chains(len(seeds)) - 1
    for mixture, peaks in seeds:
        chosen = systematic(np.asarray(mixture.weights), count, rng)
        parts += [(peaks or mixture).means[:1], draw(mixture, np.bincount(chosen), rng)]
    return np.concatenate(parts)


def begun(
    inputs: StageInputs, seeds: list[Seed], batch: Batch, rng: np.random.Generator
) -> tuple[list[Region], bool]:
    """Regions whose chains stand at the better half of their `first_points`, and whether the seeds
    are exact. All points judge that: only a few fall off a ridge that bends away from a Gaussian.
    """
    periods, heights = inputs.space.periods, inputs.space.heights(batch.points, batch.misfits)
    owner = owners([covering(*seed) for seed in seeds], periods, batch.points)
    regions, are_exact = [], True
    for i, (seed, part) in enumerate(zip(seeds, np.split(np.arange(len(heights)), len(seeds)))):
        ratios = heights[part] - log_density(seed.mixture, batch.points[part], periods)
        usable = np.flatnonzero(np.isfinite(ratios) & (owner[part] == i))
        are_exact &= bool(2 * len(usable) > len(part) and ratios[usable].std() < EXACT)
        usable = usable[usable > 0] if usable.any() else usable
        if len(usable):
            best = usable[np.argsort(-ratios[usable], kind="stable")]
            chosen = part[rng.permutation(np.resize(best, n_chains(len(seeds))))]
            regions.append(Region.at(inputs, *seed, Chains.of(batch).taken(chosen)))
            regions[-1].spent = len(part)
    return regions, are_exact
