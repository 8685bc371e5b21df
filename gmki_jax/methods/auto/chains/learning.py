"""An epoch of moves whose draws do not count: it refits a region's mixture, network and moves."""

import numpy as np

from ...._threads import side_by_side
from ....mixtures.dense import log_density
from ..checks.diagnostics import open_edge
from ..limits import LEAST_MASS
from ..stage import StageInputs
from . import density, guide
from .hamiltonian import CHAINS
from .moves import Move
from .records import Tally, Trace
from .region import Region
from .regroup import stakes

# The first epoch has so many rounds, and each later one so many times as many as the last.
FIRST_EPOCH, GROWTH = 4, 2.0
# No epoch begins that would take more than this share of the runs left.
LARGEST_EPOCH = 0.3
# Every other chain samples the density's square root, so that the runs reach past the posterior: a
# network walls off what it has not seen. With more parameters than this, less reaches as far.
FLATTEST_UP_TO = 32
# Where jumps are accepted this often, no network is needed.
GOOD_JUMPS = 0.6
# A network needs so many runs for each parameter to beat the mixture, and is not trained sooner.
RUNS_TO_TRAIN = 15
# A temperature adds few runs. So a network is trained again there only if its errors cost more
# than this share of its proposals.
HARMLESS_MISFIRE = 0.15
# A heavy region learns until it has spent what perfect proposals would save on so many draws. That
# is a few samples' worth, as a network goes on improving.
DRAWS_TO_SAVE = 2000
# The metric is measured at so many draws, and HMC is tuned in so many calls on the network alone.
METRIC_POINTS, TUNING_CALLS = 1024, 3


def recent(region: Region) -> Trace:
    """The later half of the rounds, of the chains at the true density."""
    return region.trace.part(slice(len(region.trace.runs) // 2, None), region.powers == 1)


def review(inputs: StageInputs, region: Region) -> None:
    """Refit its mixture, and weigh it roughly by how far the posterior stands above that."""
    trace, periods = recent(region), inputs.space.periods
    if region.tally.tries.any():
        region.fit(inputs, density.fitted(region.mixture, trace.points(inputs), periods))
    draws = trace.draws(inputs)
    ratios = region.heights(inputs, draws) - log_density(region.mixture, draws.points, periods)
    low, middle, high = np.quantile(ratios, [0.16, 0.5, 0.84])
    spread = (high - low) / 2
    log_mass = float(middle - min(spread**2 / 2, 2 * spread))
    if region.n_epochs > 1:
        region.rise = max(log_mass - region.log_mass, 0)
    region.log_mass, region.doubt = log_mass, float(1 + 2 * spread)


def wanting_more(inputs: StageInputs, regions: list[Region], has_failed: bool) -> list[Region]:
    """Those in which another epoch would save more runs than it costs. If a sample `has_failed`,
    so do all that matter."""
    shares = np.exp(np.minimum(stakes(inputs, regions), 0))
    masses = shares / max(shares.sum() / 2, 1)

    def wants_more(region: Region, mass: float) -> bool:
        tally = region.tally
        if has_failed or tally.acceptance[Move.JUMP] > GOOD_JUMPS:
            return has_failed and mass > LEAST_MASS
        if not tally.tries.any() or region.rise > region.doubt:
            return True
        saving = DRAWS_TO_SAVE * min(2 * mass, 1) * (tally.runs_for_a_draw - 1)
        edges = open_edge(inputs, recent(region).draws(inputs).points, tally.guided, tally.gaps)
        return region.spent < saving or bool(mass > LEAST_MASS and edges)

    return [region for region, mass in zip(regions, masses) if wants_more(region, mass)]


def _rounds(region: Region) -> int:
    return round(FIRST_EPOCH * GROWTH**region.n_epochs)


def can_afford(regions: list[Region], left: int) -> bool:
    return sum(_rounds(r) * len(r.chains.runs) for r in regions) <= LARGEST_EPOCH * left


def begin_epoch(
    inputs: StageInputs, regions: list[Region], chosen: list[Region], rng: np.random.Generator
) -> None:
    """For the `chosen` among the regions. Light ones make do with their mixtures."""
    matters = dict(zip(map(id, regions), stakes(inputs, regions) > np.log(LEAST_MASS)))

    def begin(region: Region, rng: np.random.Generator) -> None:
        known = region.spent + inputs.archive.n_reused
        is_due = region.n_epochs > 0 and known >= RUNS_TO_TRAIN * inputs.space.n_forward
        region.flatness = 1 - min(1, (FLATTEST_UP_TO / inputs.space.dim) ** 0.5) / 2
        teach(inputs, region, matters[id(region)] and (is_due or region.guide is not None), rng)
        region.rounds_left, region.n_epochs = _rounds(region), region.n_epochs + 1

    for region in regions:
        region.rounds_left = 0
    side_by_side(begin, chosen, rng.spawn(len(chosen)))


def teach(
    inputs: StageInputs, region: Region, wants_network: bool, rng: np.random.Generator
) -> None:
    """Train the network, and share out the next moves. It makes half of them or more, to learn."""
    if wants_network:
        train(inputs, region, rng)
    tally = region.tally
    shares = tally.best_shares if tally.tries.any() else region.shares.copy()
    least = 1 if tally.tries[Move.NETWORK] else 4
    others = shares.sum() - shares[Move.NETWORK]
    shares[Move.NETWORK] = (region.guide is not None) * max(shares[Move.NETWORK], least * others)
    region.shares, region.tally = shares / shares.sum(), Tally.empty(inputs.space.dim)
    region.is_learning = True


def train(inputs: StageInputs, region: Region, rng: np.random.Generator) -> None:
    """On the runs so far. Then moves on the network alone tune its step and its metric."""
    tally, found = region.tally, region.guide
    if found is None or region.beta == 1 or tally.misfire > HARMLESS_MISFIRE:
        floor = float(np.quantile(region.heights(inputs), 0.05))
        depth_of = lambda points, misfits: floor - region.target(inputs, points, misfits)
        known = region.spent + inputs.archive.n_reused
        found = guide.learnt(inputs, found, region.mixture, depth_of, tally, known, rng) or found
    if found is None:
        return
    # The flatter chains have met the stiff places that the others are yet to enter.
    points = region.trace.part(slice(len(region.trace.runs) // 2, None)).draws(inputs).points
    z = region.chains.points[:CHAINS]
    for _ in range(TUNING_CALLS * (1 + (region.guide is None))):
        found.measure(inputs, region.beta, points[-METRIC_POINTS:], region.mixture)
        z, info = region.hmc_move(inputs, found, z, np.ones(len(z)), rng)
        found.tune_step(float(info.acceptance.mean()))
        points = np.vstack([points, z])
    region.guide = found
