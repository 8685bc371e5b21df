"""Which regions there are: those that chains pass between merge, and those with no mass go."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from ....mixtures.dense import joined, subset
from ..proposal import systematic
from ..stage import StageInputs
from .adaptation import Adaptation, without_stragglers
from .population import Population
from .records import Chains
from .region import CHAINS, MOST_PEAKS, Region

# Two regions merge if this share of the moves of one would have led into the other.
BUSY_BORDER = 0.05
# Each of the merged keeps at least this share of the chains, so that they can still disagree.
LEAST_SHARE = 0.15
# A region goes if, at best, it holds less than this of the mass and of every variance. Its mass may
# yet rise by so many times as much as it did in the last epoch, or without two epochs by 1 for each
# parameter.
NEGLIGIBLE, FURTHER_RISES = 1e-4, 5


def stakes(inputs: StageInputs, regions: list[Region], adaptations: list[Adaptation]) -> np.ndarray:
    """The log of the largest share that each region may hold, of the mass or of a variance."""
    log_masses, doubts, rises = np.array([(s.log_mass, s.doubt, s.rise) for s in adaptations]).T
    best = regions[int((log_masses - doubts).argmax())]
    centre, spread = best.mixture.means[best.mixture.log_weights.argmax()], best.deviations(inputs)
    leverages = [
        inputs.units.leverage(region.chains.points, centre, spread).mean() for region in regions
    ]
    hopes = doubts + np.minimum(FURTHER_RISES * rises, inputs.space.dim)
    return log_masses + hopes + np.log(leverages) - (log_masses - doubts).max()


def regroup(
    inputs: StageInputs,
    population: Population,
    crossings: np.ndarray | None,
    rng: np.random.Generator,
) -> None:
    """`crossings` count the moves that the borders held back. Afterwards every chain stands inside
    its region."""
    regions, adaptations = population.regions, population.adaptations
    crossings = np.zeros((len(regions),) * 2) if crossings is None else crossings
    kept = np.flatnonzero(stakes(inputs, regions, adaptations) > np.log(NEGLIGIBLE))
    regions, adaptations = [regions[i] for i in kept], [adaptations[i] for i in kept]
    links = _busy_borders(crossings[np.ix_(kept, kept)], regions)
    while True:
        population.regions, population.adaptations = regions, adaptations
        owned = [population.owners(inputs, region.chains.points) for region in regions]
        if len(groups := _groups_of(links | _reached(owned, regions))) == len(regions):
            break
        pairs = [
            _merged(inputs, [regions[i] for i in group], [adaptations[i] for i in group], rng)
            for group in groups
        ]
        regions, adaptations = [r for r, _ in pairs], [a for _, a in pairs]
        links = np.zeros((len(pairs),) * 2, bool)
    for i, (region, own) in enumerate(zip(regions, owned)):
        without_stragglers(inputs, region, own == i, rng)


def _busy_borders(crossings: np.ndarray, regions: list[Region]) -> np.ndarray:
    """From the moves that each region's border held back, on their way into each other region."""
    # The tally counts every other chain.
    moves = 2 * np.array([region.tally.accepted.sum() for region in regions]) + crossings.sum(1)
    return np.asarray(crossings > BUSY_BORDER * moves[:, None] + 2)


def _reached(owned: list[np.ndarray], regions: list[Region]) -> np.ndarray:
    """From the region that owns each chain: most of a region's chains stand in another, or chains
    from the prior, which knew no border, have come there in numbers."""
    shares = np.array([np.bincount(own, minlength=len(owned)) / len(own) for own in owned])
    is_new = np.array([r.is_from_prior and not r.tally.tries.any() for r in regions])
    return (shares == shares.max(1, keepdims=True)) | (is_new[:, None] & (shares > BUSY_BORDER))


def _groups_of(links: np.ndarray) -> list[np.ndarray]:
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _merged(
    inputs: StageInputs,
    regions: list[Region],
    adaptations: list[Adaptation],
    rng: np.random.Generator,
) -> tuple[Region, Adaptation]:
    if len(regions) == 1:
        return regions[0], adaptations[0]
    log_masses = np.array([adaptation.log_mass for adaptation in adaptations])
    shares = np.maximum(softmax(log_masses), LEAST_SHARE / len(regions))
    counts = [len(region.chains.runs) for region in regions]
    chosen = systematic(np.repeat(shares / counts, counts), CHAINS, rng)
    chains = Chains(*map(np.concatenate, zip(*(region.chains for region in regions)))).taken(chosen)
    peaks = [region.peaks for region in regions if region.peaks is not None]
    whole = joined(peaks, np.zeros(len(peaks))) if peaks else None
    whole = whole and subset(whole, np.argsort(-whole.log_weights)[:MOST_PEAKS])
    mixture = joined([region.mixture for region in regions], np.log(shares))
    region, main = Region.at(inputs, mixture, whole, chains), regions[int(shares.argmax())]
    region.flatness, region.step_size, region.boost = main.flatness, main.step_size, main.boost
    guided = [regions[i] for i in np.argsort(-shares, kind="stable") if regions[i].guide]
    region.guide = guided[0].guide if guided else None
    region.is_from_prior = any(one.is_from_prior for one in regions)
    region.spent = sum(one.spent for one in regions)
    doubt = max(adaptation.doubt for adaptation in adaptations)
    n_epochs = min(1, *(adaptation.n_epochs for adaptation in adaptations))
    log_mass = float(np.logaddexp.reduce(log_masses))
    return region, Adaptation(n_epochs=n_epochs, log_mass=log_mass, doubt=doubt)
