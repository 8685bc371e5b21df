"""The first phase: chains on the modes that are known."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ....mixtures.dense import GaussianMixture, draw, joined, log_density, subset
from ....mixtures.modes import clusters
from ...interface import Batch
from ..budget import MOST_FOR_A_KERNEL
from ..minima import modes_of
from ..proposal import systematic
from ..stage import StageInputs, Status
from .adaptation import FEWEST_ROUNDS, Adaptation
from .kalman import KalmanStart
from .population import Population
from .records import Chains
from .region import MOST_PEAKS, Region, covering, n_chains, owners
from .tempering import Tempering, can_temper

# The lightest modes share the last of so many regions.
MOST_REGIONS = 6
# A start whose log ratios vary by less than this is the posterior already.
EXACT = 0.7
# Where kriging was not tried, GMKI first averages the model over each mode, with at most this
# share of the runs left.
KALMAN_SHARE = 0.15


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
    owner, order = (
        owners(mixtures, periods, np.asarray(laplace.means)),
        np.argsort(-laplace.weights),
    )
    peaks = [order[owner[order] == i][:MOST_PEAKS] for i in range(len(groups))]
    return [
        Seed(one, subset(laplace, own) if len(own) else None) for one, own in zip(mixtures, peaks)
    ]


def first_points(inputs: StageInputs, seeds: list[Seed], rng: np.random.Generator) -> np.ndarray:
    """As many for each seed: its best peak, in case every draw fails, and then draws."""
    parts, count = [], 2 * n_chains(inputs, len(seeds)) - 1
    for mixture, peaks in seeds:
        chosen = systematic(np.asarray(mixture.weights), count, rng)
        parts += [(peaks or mixture).means[:1], draw(mixture, np.bincount(chosen), rng)]
    return np.concatenate(parts)


class Begun(NamedTuple):
    regions: list[Region]
    is_exact: bool  # every seed is the posterior of its region already
    is_near: bool  # the best seed's draws lie about as deep as a Gaussian's would


def begun(inputs: StageInputs, seeds: list[Seed], batch: Batch, rng: np.random.Generator) -> Begun:
    """Regions whose chains stand at the better half of their `first_points`."""
    periods, heights = inputs.space.periods, inputs.space.heights(batch.points, batch.misfits)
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
            chosen = part[rng.permutation(np.resize(best, n_chains(inputs, len(seeds))))]
            regions.append(Region.at(inputs, *seed, Chains.of(batch).taken(chosen)))
            regions[-1].spent = len(part)
    depth = -inputs.peaks[0].fit.misfit - np.median(heights[parts[0]])
    return Begun(regions, max(spreads) < EXACT, bool(depth < 2 * inputs.space.dim))


@dataclasses.dataclass
class Seeding:
    shape: GaussianMixture | None = None  # kriging's, to start from in place of the search's peaks
    is_settled: bool = True  # the search, when the chains began
    seeds: list[Seed] = dataclasses.field(default_factory=list)
    kalman_start: KalmanStart | None = None

    def request(
        self, inputs: StageInputs, population: Population, left: int, rng: np.random.Generator
    ) -> np.ndarray | Status:
        if not self.seeds:
            self._seed(inputs, left)
        if self.kalman_start is not None:
            if (points := self.kalman_start.request(inputs, left)) is not None:
                return points
            found, self.kalman_start = self.kalman_start.state.mixture, None
            self.seeds = [
                seed._replace(mixture=subset(found, np.array([k])))
                for k, seed in enumerate(self.seeds)
            ]
        points = first_points(inputs, self.seeds, rng)
        return points if len(points) * FEWEST_ROUNDS <= left else Status.OUT_OF_RUNS

    def _seed(self, inputs: StageInputs, left: int) -> None:
        self.seeds = seeds_of(inputs, self.shape)
        if self.shape is None and inputs.space.n_forward > MOST_FOR_A_KERNEL:
            heads = [subset(q, np.array([q.log_weights.argmax()])) for q, _ in self.seeds]
            mixture = joined(heads, np.zeros(len(heads)))
            self.kalman_start = KalmanStart.start(inputs, mixture, int(KALMAN_SHARE * left))

    def absorb(
        self, inputs: StageInputs, population: Population, batch: Batch, rng: np.random.Generator
    ) -> "Seeding | Tempering":
        if self.kalman_start is not None:
            self.kalman_start.absorb(inputs, batch)
        # With no seeds yet, the runs are those of an earlier release's stage.
        if self.kalman_start is not None or not self.seeds:
            return self
        first = begun(inputs, self.seeds, batch, rng)
        population.regions = regions = first.regions
        # An exact start gets one epoch to show it, before any network is trained.
        population.adaptations = [
            Adaptation(next_try=first.is_exact * (region.spent + 1)) for region in regions
        ]
        # Kriging's mixture has been held against true runs, so it is where the mass is.
        is_known = first.is_exact or (self.shape is not None and self.is_settled)
        return Tempering(
            may_start=not (regions and is_known) and can_temper(inputs),
            is_placed=bool(regions) and first.is_near and self.is_settled,
            is_shaped=self.shape is not None,
        )
