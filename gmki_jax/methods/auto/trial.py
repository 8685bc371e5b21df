"""Fresh true runs at one basin's draws, pooled while its emulator stays the same."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..interface import Batch
from . import check, rims
from .basin import Basin
from .evidence import log_ratio_of_sums
from .hazards import failures_cluster
from .proposal import effective_size
from .stage import FEWEST_DRAWS, Ground
from .tails import scores_by, standard_scores
from .tilt import NO_TILT, Tilt, fit_tilt

# Fewer runs than this cannot tilt the draws. Fewer effective ones than this would make the
# emulator's evidence worse, as they have nearly always missed the heavy weights.
FEWEST_TO_TILT, FEWEST_TO_WEIGH = 1000, 20
# Without an umbrella no runs go beyond the draws, so only an emulator this close is believed there.
TRUSTED_BEYOND = 0.4
UNSEEN_TAILS = "the emulator errs too much to rule out tails beyond its draws"
OPEN_RIM = "the draws stop short of where the posterior may go on"
# A correction costs the cube of its runs.
MOST_TO_CORRECT = 4000


class Findings(NamedTuple):
    tilt: Tilt
    comparison: check.Comparison  # of the tilted draws
    pareto_k: float
    # The true evidence over the emulator's, in logarithms, and its standard error.
    log_factor: float
    log_factor_error: float
    faults: list[str]


@dataclasses.dataclass
class Trial:
    points: np.ndarray  # (n, d)
    gaps: np.ndarray  # (n,): the emulator's Φ less the true one
    errors: np.ndarray  # (n, r): the true coefficients less the emulator's; NaN if unknown
    n_drawn: int = 0  # with the runs that failed by accident, which are left out
    known: Findings | None = None  # what `findings` gave for these runs

    @classmethod
    def empty(cls, basin: Basin) -> "Trial":
        rank = len(basin.emulator.basis)
        return cls(np.empty((0, len(basin.mean))), np.empty(0), np.empty((0, rank)))

    def add(self, ground: Ground, basin: Basin, batch: Batch) -> None:
        self.n_drawn += len(batch.points)
        counted = ~batch.failed | failures_cluster(batch.points, batch.failed)
        if not counted.any():
            return
        points = batch.points[counted]
        expected, misfits = basin.emulate(ground.likelihood, points)
        gaps = misfits - batch.misfits[counted]
        errors = np.full(expected.shape, np.nan)
        if batch.outputs is not None:
            errors = basin.emulator.projected(batch.outputs[counted]) - expected
            errors[batch.failed[counted]] = np.nan
        self.points, self.known = np.vstack([self.points, points]), None
        self.gaps = np.append(self.gaps, np.where(np.isfinite(gaps), gaps, -np.inf))
        self.errors = np.vstack([self.errors, errors])

    def findings(self, ground: Ground, basin: Basin) -> Findings | None:
        """`None` until enough runs have succeeded."""
        if self.known is None and np.isfinite(self.gaps).sum() >= FEWEST_DRAWS / 2:
            self.known = self._judged(ground, basin)
        return self.known

    def _judged(self, ground: Ground, basin: Basin) -> Findings:
        own = basin.log_weights(self.points)
        # A mode is judged in its own deviations, which are the narrower.
        scores = standard_scores(ground.space, self.points, softmax(own), ground.unbounded)
        true, suspects, tilt = softmax(own + self.gaps), basin.suspects(self.points), NO_TILT
        if len(true) >= FEWEST_TO_TILT:
            tilt = fit_tilt(scores, suspects, own, true)
        tilted = tilt.weights(scores, suspects, own)
        comparison = check.compare(true, tilted, scores, np.ones((len(true), 1)))
        pareto_k = check.tail_index(own + self.gaps)
        faults = comparison.faults() + check.tail_faults(pareto_k)
        is_loose = basin.is_lost or comparison.distance > TRUSTED_BEYOND
        if not faults and basin.umbrella is None and is_loose:
            faults = [UNSEEN_TAILS]
        if not faults and rims.is_open(ground, basin, self.points, true, self.gaps):
            faults = [OPEN_RIM]
        can_weigh = effective_size(true) >= FEWEST_TO_WEIGH
        factor = log_ratio_of_sums(own + self.gaps, own) if can_weigh else (0.0, 1.0)
        return Findings(tilt, comparison, pareto_k, *factor, faults)

    def faults(self, ground: Ground, basin: Basin) -> list[str]:
        found = self.findings(ground, basin)
        return ["too few of a mode's runs succeeded"] if found is None else found.faults

    def may_pass(self, ground: Ground, basin: Basin) -> bool:
        """Whether more runs might yet pass the emulator as it is."""
        found = self.findings(ground, basin)
        if found is None or {UNSEEN_TAILS, OPEN_RIM} & set(found.faults):
            return False
        return found.comparison.is_undecided()

    def weights_of(self, ground: Ground, basin: Basin, points: np.ndarray) -> np.ndarray:
        """What the answer gives to these draws of the basin."""
        found, own = self.findings(ground, basin), basin.log_weights(points)
        if found is None:
            return softmax(own)
        weights = softmax(basin.log_weights(self.points))
        scores = scores_by(ground.space, self.points, weights, points, ground.unbounded)
        return found.tilt.weights(scores, basin.suspects(points), own)

    def corrected(self, basin: Basin) -> Basin | None:
        rows = np.flatnonzero(np.isfinite(self.errors).all(1))[-MOST_TO_CORRECT:]
        if len(rows) <= FEWEST_DRAWS:
            return None
        is_lost = self.known is None or self.known.comparison.distance > check.LOST_DISTANCE
        return basin.corrected(self.points[rows], self.errors[rows], is_lost)
