"""How long a sample must be, and which of its draws count."""

import dataclasses
import math

import numpy as np

from ..checks.diagnostics import Assessment
from ..checks.tail_probes import TailProbes
from .evidence import Bridge
from .records import Trace
from .region import Region

# The first rounds, and then this share of all, let the chains forget the lenient ones.
BURN_IN, BURN_IN_SHARE = 4, 0.1
# The rounds after those, and the paths for the evidence, from which the rest is planned.
PILOT_ROUNDS, PILOT_PATHS = 10, 64
# The plan aims at this share of the limits' squares, so that noise seldom fails the sample.
AIM = 0.75
# Draws are thinned to so many numbers in a region.
MOST_NUMBERS = 2**22


@dataclasses.dataclass
class SamplePlan:
    """One region's part."""

    bridge: Bridge
    n_rounds: int = BURN_IN + PILOT_ROUNDS  # wanted
    n_paths: int = PILOT_PATHS
    probes: TailProbes | None = None

    def rounds_left(self, region: Region) -> int:
        return max(self.n_rounds + 1 - len(region.trace.runs), 0)

    def paths_left(self, region: Region) -> int:
        return max(self.n_paths - self.bridge.n_paths(region), 0)


def counted(region: Region) -> Trace:
    """The draws that count."""
    rounds, numbers = len(region.trace.runs), region.chains.points.size
    first = min(max(BURN_IN + 1, int(BURN_IN_SHARE * rounds)), rounds // 2)
    return region.trace.part(slice(first, None, -(-(rounds - first) * numbers // MOST_NUMBERS)))


def needs(regions: list[Region], plans: list[SamplePlan], found: Assessment) -> np.ndarray:
    """(regions, 2): the runs that each sample and each bridge should have had, to meet the aim.

    For each figure, runs go where they take most off its error (Neyman's allocation).
    """
    had = sizes(regions, plans)
    errors = np.stack([found.by_sample, found.by_evidence], axis=1)
    worth = np.sqrt(np.minimum(errors, 1e12) * had[..., None])
    wanted = (worth * worth.sum((0, 1)) / AIM * (errors.sum((0, 1)) > AIM)).max(2)
    wanted[:, 0] = np.maximum(wanted[:, 0], had[:, 0] * np.minimum(found.alone, 1e12) / AIM)
    return np.maximum(wanted, had)


def sizes(regions: list[Region], plans: list[SamplePlan]) -> np.ndarray:
    """(regions, 2): the moves after the first few, and the paths."""
    found = [
        ((len(region.trace.runs) - BURN_IN) * len(region.chains.runs), s.bridge.n_paths(region))
        for region, s in zip(regions, plans)
    ]
    return np.maximum(np.array(found, float), 1)


def lengthen(regions: list[Region], plans: list[SamplePlan], more: np.ndarray, left: int) -> bool:
    """Ask for `more` runs (regions, 2), or for as many as are left. Says whether it asked any."""
    more = more * min(1, max(left, 0) / max(more.sum(), 1))
    for region, plan, (runs, paths) in zip(regions, plans, more):
        plan.n_rounds = (
            len(region.trace.runs) - 1 + math.floor(runs / len(region.chains.runs) + 0.5)
        )
        plan.n_paths = plan.bridge.n_paths(region) + int(paths) * int(paths >= PILOT_PATHS / 4)
    return any(s.rounds_left(r) or s.paths_left(r) for r, s in zip(regions, plans))
