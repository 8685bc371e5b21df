"""What a region's chains leave behind: their draws, and how well each kind of move has done."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...interface import Batch
from ..stage import StageInputs
from .moves import Move

# A jump counts for at most this square, in a parameter's deviations. A fresh draw's is 2.
LONGEST_JUMP = 9.0
# Each move has places where it sticks, which averages hide. So each keeps this share, times its
# gain over the best. Whatever their gain, those that ignore the network keep the second share.
VARIETY, LEAST_SHARE = 0.3, 0.02


class Chains(NamedTuple):
    """Where they stand. A chain's run gave its outputs, and its noise parameters may move on."""

    points: np.ndarray  # (C, d)
    misfits: np.ndarray  # (C,): Φ
    runs: np.ndarray  # (C,): in the archive

    @classmethod
    def of(cls, batch: Batch) -> "Chains":
        return cls(batch.points, batch.misfits, batch.runs)

    @classmethod
    def in_archive(cls, inputs: StageInputs, runs: np.ndarray) -> "Chains":
        return cls(inputs.archive.points[runs], inputs.archive.misfits[runs], runs)

    def taken(self, chosen: np.ndarray) -> "Chains":
        return Chains(*(column[chosen] for column in self))


class Trace(NamedTuple):
    """The chains after each round. The archive has the model's parameters."""

    runs: np.ndarray  # (n, C)
    misfits: np.ndarray  # (n, C)
    noise: np.ndarray  # (n, C, d − n_forward)

    @classmethod
    def of(cls, chains: Chains, n_forward: int) -> "Trace":
        return cls(chains.runs[None], chains.misfits[None], chains.points[None, :, n_forward:])

    def extended(self, chains: Chains, n_forward: int) -> "Trace":
        return Trace(*map(np.concatenate, zip(self, Trace.of(chains, n_forward))))

    def part(self, rounds: slice, chains: slice | np.ndarray = slice(None)) -> "Trace":
        return Trace(*(column[rounds][:, chains] for column in self))

    def points(self, inputs: StageInputs) -> np.ndarray:
        """(n, C, d)."""
        own = inputs.archive.points[self.runs, : inputs.space.n_forward]
        return np.concatenate([own, self.noise], axis=2)

    def draws(self, inputs: StageInputs) -> Chains:
        """All rounds, one after another."""
        return Chains(np.concatenate(self.points(inputs)), self.misfits.ravel(), self.runs.ravel())


@dataclasses.dataclass
class Tally:
    """For each kind of move, since the proposals last changed."""

    tries: np.ndarray  # (kinds,)
    accepted: np.ndarray  # (kinds,): the sum of their exact chances
    jumps: np.ndarray  # (kinds, d): of their chances times their squared jumps
    # The network's proposals, and the true log density less the network's at each: NaN for
    # one that only a flatter density would make.
    guided: np.ndarray
    gaps: np.ndarray
    n_undefined: int = 0  # proposals at which the likelihood was NaN

    @classmethod
    def empty(cls, dim: int) -> "Tally":
        zeros = np.zeros((2, len(Move)))
        return cls(zeros[0], zeros[1], np.zeros((len(Move), dim)), np.empty(0, int), np.empty(0))

    def add(self, kinds: np.ndarray, chances: np.ndarray, jumps: np.ndarray) -> None:
        members = np.eye(len(Move))[kinds].T
        self.tries, self.accepted = self.tries + members.sum(1), self.accepted + members @ chances
        self.jumps = self.jumps + members * chances @ np.minimum(jumps**2, LONGEST_JUMP)

    @property
    def acceptance(self) -> np.ndarray:
        return self.accepted / np.maximum(self.tries, 1)

    @property
    def misfire(self) -> float:
        """The share of the network's proposals that its errors alone would have rejected:
        at most a half, and that much before there are any."""
        gaps = np.nan_to_num(self.gaps[~np.isnan(self.gaps)], neginf=-1e9, posinf=1e9)
        return float(np.mean(1 - np.exp(-abs(np.diff(gaps))))) / 2 if len(gaps) > 1 else 0.5

    @property
    def gains(self) -> np.ndarray:
        """(kinds, d): the mean squared jump for each try."""
        return self.jumps / np.maximum(self.tries, 1)[:, None]

    @property
    def best_shares(self) -> np.ndarray:
        """Of the moves: those that make the sum of the parameters' autocorrelation times least."""
        gains, shares = self.gains + np.finfo(float).eps, (self.tries > 0) + np.finfo(float).eps
        for _ in range(20):
            shares = shares * (gains @ (shares @ gains) ** -2)
            shares /= shares.sum()
        least = LEAST_SHARE * (np.arange(len(Move)) != Move.NETWORK)
        shares = np.max([shares, least, VARIETY * gains.mean(1) / gains.mean(1).max()], axis=0)
        return np.asarray(shares / shares.sum())

    @property
    def runs_for_a_draw(self) -> float:
        """The autocorrelation time of the slowest few parameters, if only the last move counts."""
        jumps = self.best_shares @ self.gains
        # Even with perfect proposals the very slowest are noise.
        slowest = np.quantile(jumps, min(0.1, 4 / len(jumps)))
        return max(4 / max((slowest + np.median(jumps)) / 2, 1e-6) - 1, 1)
