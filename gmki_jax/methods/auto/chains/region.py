"""The chains of one mode, or of several that they move between, and one round of their moves.

Each point belongs to the region whose mixture is densest there, and no chain leaves its own. So
the regions' draws are strata of the posterior, however well they match its modes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...._arrays import in_chunks, wrapped
from ....mixtures.dense import GaussianMixture, from_factors, joined, log_density, normalised
from ...interface import Batch
from ..proposal import MANY_DIMENSIONS, Proposal, Shares
from ..stage import StageInputs
from . import density, hamiltonian, moves
from .guide import Guide
from .hamiltonian import CHAINS
from .moves import Move
from .records import Chains, Tally, Trace

MOST_PEAKS = 64  # that a region keeps
SHARES = Shares((0.87, 0.1, 0.02), prior=0.01)
# In many dimensions a wide copy is never accepted, and each component is dear.
SHARES_FOR_MANY = Shares((0.96, 0.03, 0.01))
# The part of the mixture that stays on the search's peaks, so that jumps can always reach them.
PEAKS_SHARE = 0.1
# Crank-Nicolson steps are tuned to this acceptance, within this range of sizes.
AIMED_ACCEPTANCE, STEP_RANGE = 0.3, (1e-3, 0.95)
# Each step is so many octaves from that size. The short ones free a chain from a narrow tail.
STEP_OCTAVES = (-3, 1)
# While the network learns, the log ratio of its moves is divided by this. Strict acceptance would
# stall the chains where it is still poor, and it would never see beyond them.
LENIENCY = 5.0
NOISE_STEPS = 3

Owner = Callable[[np.ndarray], np.ndarray]


class PendingMoves(NamedTuple):
    """The proposals of a round whose runs are out."""

    kinds: np.ndarray
    points: np.ndarray
    log_bias: np.ndarray
    emulated: np.ndarray  # the network's log density there
    asked: np.ndarray  # which of them are run


@dataclasses.dataclass
class Region:
    mixture: GaussianMixture
    peaks: GaussianMixture | None  # the search's Gaussians
    chains: Chains
    trace: Trace
    tally: Tally
    proposal: Proposal
    shares: np.ndarray  # of each kind of move
    beta: float = 1.0  # the likelihood's power: below 1 on the way from the prior
    is_learning: bool = False  # its moves adapt and are lenient, so no draw counts
    flatness: float = 1.0  # the power of every other chain's density
    is_from_prior: bool = False
    step_size: float = 0.5
    guide: Guide | None = None
    pending: PendingMoves | None = None
    spent: int = 0
    # Its fresh draws of the proposal: their runs, or −1 for one outside the region.
    fresh: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, int))
    rounds_left: int = 0  # of this temperature, epoch or sample
    n_epochs: int = 0
    # For each move that only its border has held back, the region that it would have led into.
    crossings: list[int] = dataclasses.field(default_factory=list)
    # Its log evidence. While it learns: how far off that may be, and its rise in the last epoch.
    log_mass: float = 0.0
    doubt: float = np.inf
    rise: float = np.inf

    @classmethod
    def at(
        cls,
        inputs: StageInputs,
        mixture: GaussianMixture,
        peaks: GaussianMixture | None,
        chains: Chains,
    ) -> "Region":
        trace, shares = Trace.of(chains, inputs.space.n_forward), np.array([0, 0.5, 0.47, 0.03])
        proposal = _proposal(inputs, covering(mixture, peaks))
        return cls(mixture, peaks, chains, trace, Tally.empty(inputs.space.dim), proposal, shares)

    @property
    def cover(self) -> GaussianMixture:
        return covering(self.mixture, self.peaks)

    @property
    def powers(self) -> np.ndarray:
        return np.where(np.arange(len(self.chains.runs)) % 2, self.flatness, 1.0)

    @property
    def is_stalled(self) -> bool:
        """Whether it rejects steps so short that no smooth model would."""
        is_short = self.step_size < 10 * STEP_RANGE[0]
        return bool(is_short and self.tally.acceptance[Move.STEP] < AIMED_ACCEPTANCE)

    def target(self, inputs: StageInputs, points: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """The log density that the chains sample, up to a constant."""
        with np.errstate(invalid="ignore"):
            return inputs.space.heights(points, self.beta * misfits)

    def heights(self, inputs: StageInputs, chains: Chains | None = None) -> np.ndarray:
        return self.target(inputs, *(self.chains if chains is None else chains)[:2])

    def fit(self, inputs: StageInputs, mixture: GaussianMixture) -> None:
        self.mixture = mixture
        self.proposal = _proposal(inputs, self.cover)

    def restart(self, inputs: StageInputs) -> None:
        """Forget the draws so far."""
        self.trace, self.fresh = Trace.of(self.chains, inputs.space.n_forward), self.fresh[:0]

    def _kinds(self, rng: np.random.Generator) -> np.ndarray:
        """Each chain's move. HMC costs the same for one chain as for all, so in a sample the
        network has whole rounds, evenly spaced."""
        shares = self.shares / self.shares.sum()
        if not self.is_learning and shares[Move.NETWORK] > 0:
            is_its_turn = len(self.trace.runs) * shares[Move.NETWORK] % 1 < shares[Move.NETWORK]
            shares = shares * ((np.arange(len(Move)) == Move.NETWORK) == is_its_turn)
        return rng.choice(len(Move), len(self.chains.runs), p=shares / shares.sum())

    def propose(
        self, inputs: StageInputs, is_own: Owner | None, rng: np.random.Generator
    ) -> np.ndarray:
        """The points to run. Those that `is_own` puts outside the region are rejected unrun."""
        z, periods = self.chains.points, inputs.space.periods
        kinds = self._kinds(rng)
        sizes = np.minimum(self.step_size * 2 ** rng.uniform(*STEP_OCTAVES, len(z)), STEP_RANGE[1])
        sizes[kinds == Move.JUMP] = 1
        points, log_bias = keyed(moves.crank_nicolson, [self.proposal.on_device], rng, z, sizes)
        again = keyed(moves.redraw, [periods, inputs.space.n_forward], rng, z)
        redrawn, emulated = kinds == Move.REDRAW, np.full(len(z), np.nan)
        points[redrawn], log_bias[redrawn] = again.points[redrawn], again.log_bias[redrawn]
        if self.guide is not None and (mine := kinds == Move.NETWORK).any():
            ends, info = self.hmc_move(inputs, self.guide, z, self.powers, rng)
            with np.errstate(invalid="ignore"):
                bias = self.powers * (info.start - info.end)
            points[mine], log_bias[mine], emulated[:] = ends[mine], bias[mine], info.end
            if self.is_learning:
                self.guide.tune_step(float(info.acceptance.mean()))
                self.guide.tune_length(self.tally)
        asked = np.isfinite(log_bias) & np.isfinite(points).all(1) & (points != z).any(1)
        points = wrapped(np.where(asked[:, None], points, z), periods)
        asked &= True if is_own is None else is_own(points)
        self.pending = PendingMoves(kinds, points, log_bias, emulated, asked)
        return points[asked]

    def hmc_move(
        self,
        inputs: StageInputs,
        guide: Guide,
        z: np.ndarray,
        powers: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, hamiltonian.Info]:
        """HMC on the network alone."""
        fixed = [guide.landscape(inputs, self.beta), self.proposal.on_device, guide.trajectory]
        return keyed(hamiltonian.propose, fixed, rng, z, powers)

    def deviations(self, inputs: StageInputs) -> np.ndarray:
        return density.deviations(self.mixture, inputs.space.periods)

    def absorb(
        self, inputs: StageInputs, batch: Batch, is_own: Owner, rng: np.random.Generator
    ) -> np.ndarray:
        """Accept or reject the proposals. Returns those that only the region's border held back."""
        assert self.pending is not None
        (kinds, points, log_bias, emulated, asked), self.pending = self.pending, None
        found = Chains(points, np.full(len(points), np.nan), np.full(len(points), -1))
        found.misfits[asked], found.runs[asked] = batch.misfits, batch.runs
        heights, is_guided = self.heights(inputs, found), kinds == Move.NETWORK
        leniency = np.where(is_guided & self.is_learning, LENIENCY, 1.0)
        # Between two densities of zero there is no ratio. Such a move is rejected, and has no gap.
        with np.errstate(invalid="ignore"):
            rises, gaps = self.powers * (heights - self.heights(inputs)), heights - emulated
        taken, chances = keyed(
            moves.accept, [], rng, rises, np.where(asked, log_bias, -np.inf), leniency
        )
        stays = is_own(points)

        tally, counted = self.tally, self.powers == 1
        jumps = wrapped(points - self.chains.points, inputs.space.periods) / self.deviations(inputs)
        tally.add(kinds[counted], (chances * stays)[counted], jumps[counted])
        tally.guided = np.append(tally.guided, found.runs[is_guided & asked])
        tally.gaps = np.append(tally.gaps, np.where(counted, gaps, np.nan)[is_guided & asked])
        tally.n_undefined += int((np.isnan(batch.misfits) & ~batch.failed).sum())
        if self.is_learning and (stepped := counted & (kinds == Move.STEP)).any():
            change = (chances[stepped] - AIMED_ACCEPTANCE).sum() / (stepped.sum() + 4)
            self.step_size = float(np.clip(self.step_size * np.exp(2 * change), *STEP_RANGE))

        self.move(taken & stays, found)
        self._move_noise(inputs, is_own, rng)
        self.trace = self.trace.extended(self.chains, inputs.space.n_forward)
        self.fresh = np.append(self.fresh, found.runs[kinds == Move.JUMP])
        self.spent, self.rounds_left = self.spent + len(batch.points), self.rounds_left - 1
        return points[taken & ~stays]

    def move(self, taken: np.ndarray, to: Chains) -> None:
        count = len(taken)
        both = Chains(*map(np.concatenate, zip(self.chains, to)))
        self.chains = both.taken(np.arange(count) + count * taken)

    def _move_noise(self, inputs: StageInputs, is_own: Owner, rng: np.random.Generator) -> None:
        """Random-walk steps of the noise parameters, on the outputs that the chains have."""
        count, runs = inputs.space.n_forward, self.chains.runs
        if count == inputs.space.dim or runs.min() < inputs.archive.first_kept:
            return
        rows, widths = inputs.archive.outputs(runs), self.deviations(inputs)[count:]
        for _ in range(NOISE_STEPS):
            sizes = 2 * 4 ** rng.uniform(-1, 0, (len(runs), 1)) / len(widths) ** 0.5
            points = self.chains.points.copy()
            points[:, count:] += sizes * widths * rng.standard_normal((len(runs), len(widths)))
            points = wrapped(points, inputs.space.periods)
            found = Chains(points, inputs.likelihood.misfits(rows, points), runs)
            rises = self.powers * (self.heights(inputs, found) - self.heights(inputs))
            taken, _ = keyed(moves.accept, [], rng, rises, np.zeros(len(runs)), np.ones(len(runs)))
            self.move(taken & is_own(points), found)


def keyed(
    function: Callable[..., Any], fixed: list[Any], rng: np.random.Generator, *rows: np.ndarray
) -> Any:
    """function(*fixed, key, *rows), in calls of a region's size and each with a key of its own."""
    at = functools.partial(function, *fixed)
    size = CHAINS // 2 if len(rows[0]) == CHAINS // 2 else CHAINS
    return in_chunks(lambda *some: at(jax.random.key(rng.integers(2**62)), *some), size, *rows)


def n_chains(n_regions: int) -> int:
    """R-hat asks for long chains, however many there are. So many regions have fewer each."""
    return CHAINS if n_regions <= 2 else CHAINS // 2


def covering(mixture: GaussianMixture, peaks: GaussianMixture | None) -> GaussianMixture:
    if peaks is None or len(peaks.means) == 1 or peaks.means.shape[1] > MANY_DIMENSIONS:
        return mixture
    evened = from_factors(normalised(peaks.log_weights / 2), peaks.means, peaks.factors)
    return joined([mixture, evened], np.log([1 - PEAKS_SHARE, PEAKS_SHARE]))


def _proposal(inputs: StageInputs, cover: GaussianMixture) -> Proposal:
    shares = SHARES if inputs.space.dim <= MANY_DIMENSIONS else SHARES_FOR_MANY
    return Proposal.around(cover, inputs.units, shares)


def owners(covers: list[GaussianMixture], periods: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The region of each point, from the regions' covers."""
    if len(covers) == 1 or not len(points):
        return np.zeros(len(points), int)
    return np.argmax([log_density(cover, points, periods) for cover in covers], axis=0)


def owners_among(inputs: StageInputs, regions: list[Region], points: np.ndarray) -> np.ndarray:
    return owners([region.cover for region in regions], inputs.space.periods, points)


def inside(inputs: StageInputs, regions: list[Region], i: int) -> Owner:
    return lambda points: owners_among(inputs, regions, points) == i
