"""Which regions there are: those that chains pass between merge, and those with no mass go."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from ....mixtures.dense import joined, subset
from ..limits import NEGLIGIBLE_MASS
from ..proposal import systematic
from ..stage import StageInputs
from .hamiltonian import CHAINS
from .records import Chains
from .region import MOST_PEAKS, Region, owners_among

# Two regions merge if this share of the moves of one would have led into the other.
BUSY_BORDER = 0.05
# The merged keep at least this share of the chains between them, so that they can still disagree.
LEAST_SHARE = 0.15
# A region's mass may yet rise by so many times as much as it did in the last epoch, or without two
# epochs by 1 for each parameter.
FURTHER_RISES = 5
# A chain restarts from another if it lies this many of a Gaussian's deviations in height too low.
STRAGGLING = 5.0


def stakes(inputs: StageInputs, regions: list[Region]) -> np.ndarray:
    """The log of the largest share that each region may hold, of the mass or of a variance."""
    log_masses, doubts, rises = np.array([(r.log_mass, r.doubt, r.rise) for r in regions]).T
    best = regions[int((log_masses - doubts).argmax())]
    centre, spread = best.mixture.means[best.mixture.log_weights.argmax()], best.deviations(inputs)
    leverages = [inputs.units.leverage(r.chains.points, centre, spread).mean() for r in regions]
    hopes = doubts + np.minimum(FURTHER_RISES * rises, inputs.space.dim)
    return log_masses + hopes + np.log(leverages) - (log_masses - doubts).max()


def regroup(inputs: StageInputs, regions: list[Region], rng: np.random.Generator) -> list[Region]:
    """Afterwards every chain stands inside its region."""
    crossings = np.array([np.bincount(r.crossings, minlength=len(regions)) for r in regions])
    # The tally counts every other chain.
    moves = 2 * np.array([region.tally.accepted.sum() for region in regions]) + crossings.sum(1)
    kept = np.flatnonzero(stakes(inputs, regions) > np.log(NEGLIGIBLE_MASS))
    links = (crossings > BUSY_BORDER * moves[:, None] + 2)[np.ix_(kept, kept)]
    regions = [regions[i] for i in kept]
    while True:
        owned = [owners_among(inputs, regions, region.chains.points) for region in regions]
        count, labels = connected_components(links | _reached(owned, regions), directed=False)
        if count == len(regions):
            break
        groups = [[r for r, own in zip(regions, labels) if own == label] for label in range(count)]
        regions = [_merged(inputs, group, rng) for group in groups]
        links = np.zeros((count, count), bool)
    for i, (region, own) in enumerate(zip(regions, owned)):
        _restart_stragglers(inputs, region, own == i, rng)
        region.crossings = []
    return regions


def _reached(owned: list[np.ndarray], regions: list[Region]) -> np.ndarray:
    """From the region that owns each chain: most of a region's chains stand in another, or chains
    from the prior, which knew no border, have come there in numbers."""
    shares = np.array([np.bincount(own, minlength=len(owned)) / len(own) for own in owned])
    is_new = np.array([r.is_from_prior and not r.tally.tries.any() for r in regions])
    return (shares == shares.max(1, keepdims=True)) | (is_new[:, None] & (shares > BUSY_BORDER))


def _merged(inputs: StageInputs, regions: list[Region], rng: np.random.Generator) -> Region:
    if len(regions) == 1:
        return regions[0]
    regions = sorted(regions, key=lambda region: -region.log_mass)
    log_masses = np.array([region.log_mass for region in regions])
    shares = np.maximum(softmax(log_masses), LEAST_SHARE / len(regions))
    counts = [len(region.chains.runs) for region in regions]
    chosen = systematic(np.repeat(shares / counts, counts), CHAINS, rng)
    chains = Chains(*map(np.concatenate, zip(*(region.chains for region in regions)))).taken(chosen)
    peaks = [region.peaks for region in regions if region.peaks is not None]
    whole = joined(peaks, np.zeros(len(peaks))) if peaks else None
    whole = whole and subset(whole, np.argsort(-whole.log_weights)[:MOST_PEAKS])
    new = Region.at(inputs, joined([r.mixture for r in regions], np.log(shares)), whole, chains)
    new.flatness, new.step_size = regions[0].flatness, regions[0].step_size
    new.guide = next((region.guide for region in regions if region.guide), None)
    new.is_from_prior = any(region.is_from_prior for region in regions)
    new.spent, new.doubt = sum(r.spent for r in regions), max(r.doubt for r in regions)
    new.log_mass = float(np.logaddexp.reduce(log_masses))
    new.n_epochs = min(1, *(region.n_epochs for region in regions))
    return new


def _restart_stragglers(
    inputs: StageInputs, region: Region, is_inside: np.ndarray, rng: np.random.Generator
) -> None:
    """Chains far below the rest, or outside the region, restart from others."""
    heights, powers, dim = region.heights(inputs), region.powers, inputs.space.dim
    low, high = np.quantile(heights[powers == 1], [0.25, 0.75])
    allowed = max(STRAGGLING * (dim / 2) ** 0.5, 3 * (high - low)) + dim * (1 - powers)
    sound = is_inside & (heights > low - allowed / powers)
    twins = np.flatnonzero(sound & (powers == 1))
    twins = twins if len(twins) else np.flatnonzero(is_inside)
    region.move(~sound, region.chains.taken(rng.choice(twins, len(sound))))
