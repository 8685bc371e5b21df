"""A region's evidence, by Bennett's ratio between its draws and paths from its mixture.

A path is one draw of the mixture where that overlaps the posterior. Elsewhere it is annealed on the
network, and ends in one true run. The network's errors then widen the ratio's, but do not bias it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ...._arrays import wrapped
from ....emulators import network
from ...interface import Batch
from ..checks.failures import failures_are_a_region
from ..checks.pareto import tail_index
from ..stage import StageInputs
from . import hamiltonian
from .guide import Guide
from .moves import Move
from .records import Trace
from .region import Owner, Region, keyed

# The mixture overlaps the posterior well enough only where jumps are accepted this often.
OVERLAPPING = 0.25
# Annealing takes so many steps at first, and more until its paths lose only so many nats, within
# so many multiplications a path.
FIRST_STEPS, AIMED_LOSS, WORK = 60, 0.5, 4e8
# Beyond this error the two kinds of path do not overlap, and the evidence is not known.
UNKNOWN = 1.0


class LogEvidence(NamedTuple):
    value: float  # log ∫ exp(−Φ_R) over the region
    error: float
    pareto_k: float = 0.0  # of the paths' terms in it


def bennett(forward: np.ndarray, backward: np.ndarray, chains: np.ndarray) -> LogEvidence:
    """From the log weights of paths that began at the mixture, and at draws of these `chains`."""
    finite = np.concatenate([x[np.isfinite(x)] for x in (forward, backward)])
    if not (np.isfinite(forward).any() and np.isfinite(backward).any()):
        return LogEvidence(float(np.median(finite)) if len(finite) else -np.inf, np.inf)
    terms = lambda c: (expit(forward - c), expit(c - backward))
    gap = lambda c: np.subtract(*(x.mean() for x in terms(c)))
    # A lost path's weight can be of any size, and bisection must get across it.
    value = brentq(gap, finite.min() - 50, finite.max() + 50, maxiter=5000)
    ahead, back = (x / max(x.sum(), np.finfo(float).tiny) for x in terms(value))
    by_chain = np.bincount(chains, back - 1 / len(back))
    error = math.hypot(np.linalg.norm(ahead - 1 / len(ahead)), np.linalg.norm(by_chain))
    # Paths that all lie apart look alike, so their scatter shows nothing. Their overlap does.
    overlap = max(terms(value)[0].mean(), np.finfo(float).eps)
    error = max(error, math.sqrt(max(0.5 / overlap - 1, 0) * (1 / len(ahead) + 1 / len(back))))
    if error > UNKNOWN / 2:
        error = max(abs(np.median(backward) - forward.max()) / 2, UNKNOWN)
    pareto_k = tail_index(np.log(ahead[ahead > 0])) if (ahead > 0).sum() > 30 else 0.0
    return LogEvidence(float(value), error, pareto_k)


@dataclasses.dataclass
class Bridge:
    n_steps: int  # of annealing. With none, the paths are the region's `fresh` draws
    # For each path to the posterior: its run or −1, and what its log weight adds to that run's.
    runs: np.ndarray
    offsets: np.ndarray
    # For each path back: its log weight, and the chain from which it set out.
    backward: np.ndarray
    chains: np.ndarray
    asked: np.ndarray  # which of the latest paths have a run out

    @classmethod
    def over(cls, region: Region) -> "Bridge":
        """Annealed, unless the mixture is closer to the posterior than the network is."""
        tally = region.tally
        is_close = tally.acceptance[Move.JUMP] > max(OVERLAPPING, 1 - 2 * tally.misfire)
        is_direct = region.guide is None or is_close
        numbers, indices = np.empty(0), np.empty(0, int)
        return cls(0 if is_direct else FIRST_STEPS, indices, numbers, numbers, indices, indices > 0)

    def n_paths(self, region: Region) -> int:
        return len(self.runs if self.n_steps else region.fresh)

    def request(
        self,
        inputs: StageInputs,
        region: Region,
        draws: Trace,
        is_own: Owner,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        points = region.proposal.draw(count, rng)
        if self.n_steps and region.guide is not None:
            points, offsets = self._annealed(inputs, region, region.guide, draws, points, rng)
            self.offsets = np.concatenate([self.offsets, offsets, np.zeros(count - len(points))])
        inside = is_own(points) & np.isfinite(points).all(1)
        self.asked = np.pad(inside, (0, count - len(points)))
        return points[inside]

    def _annealed(
        self,
        inputs: StageInputs,
        region: Region,
        guide: Guide,
        draws: Trace,
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of paths from the points, and their offsets. As many are annealed back."""
        landscape = guide.landscape(inputs, region.beta)
        trajectory = hamiltonian.Trajectory(
            guide.step_size, hamiltonian.ANNEALING_LEAPFROGS, self.n_steps
        )
        rounds = rng.integers(len(draws.runs), size=len(points))
        chains = np.arange(len(points)) % draws.runs.shape[1]
        starts = draws.points(inputs)[rounds, chains]
        is_forward = np.repeat([True, False], len(points))
        fixed = [landscape, region.proposal.on_device, trajectory]
        both = np.vstack([points, starts])
        ends, weights, emulated = keyed(hamiltonian.anneal, fixed, rng, both, is_forward)
        with np.errstate(invalid="ignore"):
            offsets = weights - emulated
        true = region.target(inputs, starts, draws.misfits[rounds, chains])
        # The network gives a true draw no density, so no path could have reached it.
        self.backward = np.append(
            self.backward, np.nan_to_num(true + offsets[~is_forward], nan=np.inf, posinf=np.inf)
        )
        self.chains = np.append(self.chains, chains)
        loss = (np.median(weights[~is_forward]) - np.median(weights[is_forward])) / 2
        most = WORK / network.cost(guide.network) / (hamiltonian.ANNEALING_LEAPFROGS + 2)
        wanted = self.n_steps * np.clip(np.nan_to_num(loss / AIMED_LOSS, nan=1), 1, 8)
        self.n_steps = int(np.clip(wanted, self.n_steps, max(min(most, 1500), self.n_steps)))
        offsets = np.nan_to_num(offsets[is_forward], nan=-np.inf, neginf=-np.inf)
        return wrapped(ends[is_forward], inputs.space.periods), offsets

    def absorb(self, region: Region, batch: Batch) -> None:
        runs = np.full(len(self.asked), -1)
        runs[self.asked] = batch.runs
        if self.n_steps:
            self.runs = np.append(self.runs, runs)
        else:
            region.fresh = np.append(region.fresh, runs)

    def estimate(self, inputs: StageInputs, region: Region, draws: Trace) -> LogEvidence:
        archive, runs = inputs.archive, self.runs if self.n_steps else region.fresh
        ran = runs[runs >= 0]
        if not len(ran):
            return LogEvidence(-np.inf, np.inf)
        if self.n_steps:
            offsets, backward, chains = self.offsets[runs >= 0], self.backward, self.chains
        else:
            offsets = -region.proposal.densities(archive.points[ran])[1]
            starts = draws.draws(inputs)
            backward = region.heights(inputs, starts) - region.proposal.densities(starts.points)[1]
            chains = np.arange(len(backward)) % draws.runs.shape[1]
        forward = region.target(inputs, archive.points[ran], archive.misfits[ran]) + offsets
        if archive.failed[ran].any() and not failures_are_a_region(inputs):
            forward = forward[~archive.failed[ran]]
        n_outside = round((len(runs) - len(ran)) * len(forward) / len(ran))
        return bennett(np.pad(forward, (0, n_outside), constant_values=-np.inf), backward, chains)
