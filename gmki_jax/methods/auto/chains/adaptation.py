"""Between rounds whose draws do not count: refit a region's mixture and network, and its moves."""

import dataclasses
import math

import numpy as np

from ...._arrays import wrapped
from ....mixtures.dense import log_density
from ..checks.diagnostics import open_edge
from ..limits import LEAST_MASS
from ..stage import StageInputs
from . import density, guide
from .boost import LEAST_IN_THE_BULK
from .guide import Guide
from .hamiltonian import NEARBY
from .moves import Move
from .records import Tally, Trace
from .region import Region

# An epoch adds this share to a region's runs, in at least so many rounds.
GROWTH, FEWEST_ROUNDS = 0.3, 4
# Chains are slow if a draw takes more runs than this. They then get little beyond what the
# proposals know, so an epoch has at most so many rounds.
SLOW, ROUNDS_IF_SLOW = 6.0, 32
# Every other chain samples the density's square root, so that the runs reach past the posterior: a
# network walls off what it has not seen. With more parameters than this, less reaches as far.
FLATNESS, FLATTEST_UP_TO = 0.5, 32
# Whatever their gain, these shares of the moves stay: the network's while it learns, and always
# those that ignore it.
LEAST_SHARES, NETWORK_WHILE_LEARNING = np.array([0.0, 0.02, 0.02, 0.02]), 0.5
# Each move has places where it sticks, which averages hide. So each keeps this share, times its
# gain over the best.
VARIETY = 0.3
# Where jumps are accepted this often, no network is needed.
GOOD_JUMPS = 0.6
# A network needs so many runs for each parameter to beat the mixture, and is not trained sooner.
RUNS_TO_TRAIN = 15
# It is set aside after so many epochs with under this share of the best move's gain, until
# the runs have grown by this factor.
PATIENCE, POOR_GAIN, SECOND_CHANCE = 3, 0.5, 3
# A temperature adds few runs. So a network whose errors cost under this share of its proposals is
# trained again only when they have grown by `GROWTH`.
HARMLESS_MISFIRE = 0.15
# A chain restarts from another if it lies this many of a Gaussian's deviations in height too low.
STRAGGLING = 5.0
# The effective draws that a heavy region is expected to need.
USUAL_DRAWS = 900
# A region learns until it has spent so many times what perfect proposals would save its sample:
# with a network, which goes on improving, and without.
WORTH_OF_A_NETWORK, WORTH_OF_A_MIXTURE = 3.0, 0.8
# The metric is measured at so many draws, and HMC is tuned in so many calls: at first, and later.
METRIC_POINTS, FIRST_CALLS, CALLS = 1024, 6, 2
# A sample's chains start no lower than this quantile of the draws so far.
LOWEST_START = 0.02


@dataclasses.dataclass
class Adaptation:
    """How far a region's learning has come."""

    rounds_left: int = 0
    n_epochs: int = 0
    is_ready: bool = False
    has_failed: bool = False  # a sample has been too slow, whatever its acceptance said
    n_poor: int = 0  # epochs in a row in which the network lost
    next_try: int = 0  # the region's runs before which it gets no network
    trained_at: int = 0  # its runs when the network last learnt
    guided: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, int))
    # A rough log evidence, how far off it may be, and how much it rose in the last epoch.
    log_mass: float = 0.0
    doubt: float = np.inf
    rise: float = np.inf


def flatness(dim: int) -> float:
    return 1 - (1 - FLATNESS) * min(1, (FLATTEST_UP_TO / dim) ** 0.5)


def recent(region: Region) -> Trace:
    """The later half of the rounds, of the chains at the true density."""
    return region.trace.part(slice(len(region.trace.runs) // 2, None), region.powers == 1)


def weigh_roughly(inputs: StageInputs, region: Region, adaptation: Adaptation) -> None:
    """By how far the posterior stands above the mixture at the chains' draws."""
    draws, periods = recent(region).draws(inputs), inputs.space.periods
    ratios = region.heights(inputs, draws) - log_density(region.mixture, draws.points, periods)
    low, middle, high = np.quantile(ratios, [0.16, 0.5, 0.84])
    spread = (high - low) / 2
    log_mass = middle - min(spread**2 / 2, 2 * spread) + np.log(region.weights(draws.points).mean())
    if adaptation.n_epochs:
        adaptation.rise = float(max(log_mass - adaptation.log_mass, 0))
    adaptation.log_mass, adaptation.doubt = float(log_mass), float(1 + 2 * spread)


def review(inputs: StageInputs, region: Region, adaptation: Adaptation) -> None:
    """At the end of an epoch."""
    region.fit(
        inputs, density.fitted(region.mixture, recent(region).points(inputs), inputs.space.periods)
    )
    weigh_roughly(inputs, region, adaptation)
    adaptation.n_epochs += 1


def best_shares(tally: Tally) -> np.ndarray:
    """Those that make the sum of the parameters' autocorrelation times least."""
    gains, shares = tally.gains + np.finfo(float).eps, (tally.tries > 0) + np.finfo(float).eps
    for _ in range(20):
        shares = shares * (gains @ (shares @ gains) ** -2)
        shares /= shares.sum()
    return np.maximum(
        shares, np.maximum(LEAST_SHARES, VARIETY * gains.mean(1) / gains.mean(1).max())
    )


def runs_for_a_draw(tally: Tally) -> float:
    """The autocorrelation time of the slowest few parameters, if only the last move counts."""
    shares = best_shares(tally)
    jumps = shares / shares.sum() @ tally.gains
    slowest = np.quantile(jumps, min(0.1, 4 / len(jumps)))
    # Even with perfect proposals the very slowest are noise.
    return max(4 / max((slowest + np.median(jumps)) / 2, 1e-6) - 1, 1)


def is_slow(tally: Tally) -> bool:
    return bool(tally.tries.any()) and runs_for_a_draw(tally) > SLOW


def _jumps_will_do(tally: Tally, adaptation: Adaptation) -> bool:
    return tally.acceptance[Move.JUMP] > GOOD_JUMPS and not adaptation.has_failed


def inherited(inputs: StageInputs, region: Region) -> float:
    """What the runs of a warm start that lie in it are worth."""
    if inputs.lessons is None:
        return 0.0
    points, periods = inputs.lessons.points, inputs.space.periods
    offsets = wrapped(points - density.moments(region.mixture, periods)[0], periods)
    is_near = ((offsets / region.deviations(inputs)) ** 2).mean(1) < NEARBY
    return float(inputs.lessons.weights @ is_near)


def is_ready(inputs: StageInputs, region: Region, adaptation: Adaptation, mass: float) -> bool:
    """Whether more learning would cost more than it saves in a region that may hold this mass."""
    need = USUAL_DRAWS * min(2 * mass, 1) * (runs_for_a_draw(region.tally) - 1)
    draws = recent(region).draws(inputs)
    typical = region.typical(draws).points
    if len(typical) < LEAST_IN_THE_BULK * len(draws.points):
        return False
    if _jumps_will_do(region.tally, adaptation):
        return True
    if adaptation.n_epochs < 2 or adaptation.rise > adaptation.doubt:
        return False
    if region.guide is None:
        return region.spent > WORTH_OF_A_MIXTURE * need
    is_open = mass > LEAST_MASS and open_edge(
        inputs, typical, region.tally.guided, region.tally.gaps
    )
    return region.spent + inherited(inputs, region) > WORTH_OF_A_NETWORK * need and not is_open


def without_stragglers(
    inputs: StageInputs, region: Region, is_inside: np.ndarray, rng: np.random.Generator
) -> None:
    """Chains far below the rest, or outside the region, restart from others."""
    heights, powers, dim = region.heights(inputs), region.powers, inputs.space.dim
    low, high = np.quantile(heights[powers == 1], [0.25, 0.75])
    allowed = max(STRAGGLING * (dim / 2) ** 0.5, 3 * (high - low)) + dim * (1 - powers)
    sound = is_inside & (heights > low - allowed / powers)
    twins = np.flatnonzero(sound & (powers == 1))
    twins = twins if len(twins) else np.flatnonzero(is_inside)
    region.chains = region.chains.taken(
        np.where(sound, np.arange(len(sound)), rng.choice(twins, len(sound)))
    )


def prepare(
    inputs: StageInputs,
    region: Region,
    adaptation: Adaptation,
    wants_network: bool,
    rng: np.random.Generator,
) -> None:
    """Train the network if it is worth it, and share out the moves of the next epoch."""
    tally, totals = region.tally, region.tally.gains.mean(1)
    if region.guide is not None and tally.tries[Move.NETWORK]:
        adaptation.n_poor = (adaptation.n_poor + 1) * bool(
            totals[Move.NETWORK] < POOR_GAIN * totals.max()
        )
        if adaptation.n_poor >= PATIENCE:
            region.guide, adaptation.n_poor, adaptation.next_try = (
                None,
                0,
                SECOND_CHANCE * region.spent,
            )
    adaptation.guided = np.append(adaptation.guided, tally.guided)[-guide.WINDOW :]
    is_needless = region.guide is None and _jumps_will_do(tally, adaptation) and region.beta == 1
    is_early = (
        region.guide is None
        and region.beta == 1
        and region.spent + inherited(inputs, region) < RUNS_TO_TRAIN * inputs.space.n_forward
    )
    if wants_network and region.spent >= adaptation.next_try and not (is_needless or is_early):
        is_recent = region.beta < 1 and region.spent < (1 + GROWTH) * adaptation.trained_at
        if region.guide is not None and is_recent and tally.misfire < HARMLESS_MISFIRE:
            _calibrate(inputs, region, region.guide, rng)
        else:
            _train(inputs, region, adaptation.guided, rng)
            adaptation.trained_at = region.spent
    shares = best_shares(tally) if tally.tries.any() else region.shares.copy()
    shares[Move.NETWORK] = (region.guide is not None) * max(
        shares[Move.NETWORK], NETWORK_WHILE_LEARNING
    )
    if region.guide is not None and not tally.tries[Move.NETWORK]:
        shares[Move.NETWORK] = 4 * shares[1:].sum()
    region.shares, region.tally = shares / shares.sum(), Tally.empty(inputs.space.dim)
    rounds = max(FEWEST_ROUNDS, math.ceil(GROWTH * region.spent / len(region.chains.runs)))
    adaptation.rounds_left = min(rounds, ROUNDS_IF_SLOW) if is_slow(tally) else rounds


def finish(
    inputs: StageInputs, region: Region, adaptation: Adaptation, rng: np.random.Generator
) -> None:
    """Train once more, and then hold the proposals fixed."""
    if region.tally.tries.any():
        region.shares = best_shares(region.tally)
    elif region.guide is not None:
        region.shares[Move.NETWORK] = 1
    if region.guide is None or region.shares[Move.NETWORK] < VARIETY * POOR_GAIN:
        region.shares[Move.NETWORK] = 0
    else:
        _train(inputs, region, np.append(adaptation.guided, region.tally.guided), rng)
        region.guide.fix(region.tally.acceptance[Move.NETWORK])
    _replace_the_lowest(inputs, region, rng)
    region.flatness, region.is_learning, region.threshold = 1.0, False, None
    region.restart(inputs)


def _replace_the_lowest(inputs: StageInputs, region: Region, rng: np.random.Generator) -> None:
    """Flatter chains that stand below the others' draws restart from those. Down there the network
    errs most, and where it errs low it would hold them for the whole sample."""
    draws, count = recent(region).draws(inputs), len(region.chains.runs)
    heights = region.heights(inputs, draws)
    floor = np.quantile(heights, LOWEST_START)
    is_low = (region.powers < 1) & (region.heights(inputs) < floor)
    region.move(is_low, draws.taken(rng.choice(np.flatnonzero(heights >= floor), count)))


def _train(inputs: StageInputs, region: Region, own: np.ndarray, rng: np.random.Generator) -> None:
    floor = float(np.quantile(region.heights(inputs), 0.05))
    depth_of = lambda points, misfits: floor - region.target(inputs, points, misfits)
    own, misfire = own[len(own) // 3 :], region.tally.misfire
    found = guide.learnt(
        inputs, region.guide, region.mixture, depth_of, own, misfire, region.spent, rng
    )
    if found is None:
        return
    n_calls, region.guide = CALLS if region.guide is not None else FIRST_CALLS, found
    if region.tally.tries[Move.NETWORK]:
        found.raise_umbrella(misfire)
    _calibrate(inputs, region, found, rng, n_calls)


def _calibrate(
    inputs: StageInputs,
    region: Region,
    found: Guide,
    rng: np.random.Generator,
    n_calls: int = CALLS,
) -> None:
    """Moves on the network alone tune the step and add gradients to the metric, for no runs."""
    # The flatter chains have met the stiff places that the others are yet to enter.
    points = np.concatenate(
        region.trace.part(slice(len(region.trace.runs) // 2, None)).points(inputs)
    )
    z = region.chains.points[: guide.CHAINS_A_CALL]
    points = np.vstack([points if region.beta == 1 else points[:0], region.chains.points])
    for _ in range(n_calls):
        found.measure(
            inputs, region.landscape(inputs, found), points[-METRIC_POINTS:], region.mixture
        )
        z, info = region.hmc_move(inputs, found, z, np.ones(len(z)), np.ones(len(z)), rng)
        found.tune(float(info.acceptance.mean()), 1.0, guide.LINKED)
        points = np.vstack([points, z])
