"""The check of quadratic emulators: true runs at each basin's own draws, pooled while its emulator
stays the same.
"""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp, softmax

from ..._arrays import wrapped
from ...emulators import QuadraticEmulator, quadratic
from ...mixture import Draws, from_factors, normalised
from ..interface import Batch
from . import check
from .basin import Basin
from .hazards import failures_cluster
from .minima import LOWEST_LOG_WEIGHT
from .proposal import effective_size
from .stage import FEWEST_DRAWS, Answer, Ground
from .tails import standard_scores
from .tilt import fit_tilt

# The standard errors that sampling may leave: in a mean, in deviations; in a mass; in the evidence.
LARGEST_CHAIN_NOISE, LARGEST_MASS_NOISE, LARGEST_EVIDENCE_NOISE = 0.05, 0.025, 0.1
FEWEST_KEPT, MOST_KEPT = 4096, 8192  # draws of a mode, in a checked answer
# Fewer runs than this cannot tilt the draws. Fewer effective ones than this would make the
# emulator's evidence worse, as they have nearly always missed the heavy weights.
FEWEST_TO_TILT, FEWEST_TO_WEIGH = 1000, 20
# No runs go beyond the draws, so only a close emulator is believed there. At an L1 distance of 0.6
# one passed every other test, yet lacked a tail that adds a third to a deviation.
TRUSTED_BEYOND = 0.4
UNSEEN_TAILS = (
    "Use the modes, masses and means, but expect a few deviations to be too small: the emulator "
    "passes at its own draws, yet errs too much to rule out tails beyond them."
)
# A correction costs the cube of its runs.
MOST_TO_CORRECT = 4000


@dataclasses.dataclass
class Trial:
    """Fresh true runs beside one basin's emulator."""

    points: np.ndarray  # (n, d)
    gaps: np.ndarray  # (n,): the emulator's Φ less the true one
    errors: np.ndarray  # (n, r): the true coefficients less the emulator's; NaN if unknown
    n_drawn: int = 0  # with the runs that failed by accident, which are left out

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
        expected = basin.emulator.coefficients(ground.space, points)
        gaps = basin.misfits(ground.likelihood, expected, points) - batch.misfits[counted]
        errors = np.full(expected.shape, np.nan)
        if batch.outputs is not None:
            errors = basin.emulator.projected(batch.outputs[counted]) - expected
            errors[batch.failed[counted]] = np.nan
        self.points = np.vstack([self.points, points])
        self.gaps = np.append(self.gaps, np.where(np.isfinite(gaps), gaps, -np.inf))
        self.errors = np.vstack([self.errors, errors])

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.gaps).sum() >= FEWEST_DRAWS / 2)

    def _scores(self, ground: Ground, points: np.ndarray) -> np.ndarray:
        """A mode is judged in its own deviations, which are the narrower."""
        weights = np.pad(np.full(len(self.gaps), 1 / len(self.gaps)), (0, len(points)))
        both = np.vstack([self.points, points])
        return standard_scores(ground.space, both, weights, ground.unbounded)[len(self.gaps) :]

    def weights_of(self, ground: Ground, points: np.ndarray) -> np.ndarray:
        """What the answer gives to these draws of the basin."""
        if len(self.gaps) < FEWEST_TO_TILT or not self.is_usable:
            return np.full(len(points), 1 / len(points))
        tilt = fit_tilt(self._scores(ground, self.points), softmax(self.gaps))
        return tilt.weights(self._scores(ground, points))

    def compared(self, ground: Ground) -> check.Comparison:
        own, scores = self.weights_of(ground, self.points), self._scores(ground, self.points)
        return check.compare(softmax(self.gaps), own, scores, np.ones((len(own), 1)))

    def faults(self, ground: Ground) -> list[str]:
        if not self.is_usable:
            return ["too few of a mode's runs succeeded"]
        return self.compared(ground).faults() + check.tail_faults(check.tail_index(self.gaps))

    def log_mean_weight(self) -> tuple[float, float]:
        """The true evidence over the emulator's, in logarithms, and its standard error."""
        if not self.is_usable or effective_size(softmax(self.gaps)) < FEWEST_TO_WEIGH:
            return 0.0, 1.0
        excess = softmax(self.gaps) - 1 / len(self.gaps)
        return float(logsumexp(self.gaps)) - math.log(len(self.gaps)), float(np.linalg.norm(excess))

    def corrected(self, emulator: QuadraticEmulator) -> QuadraticEmulator | None:
        rows = np.flatnonzero(np.isfinite(self.errors).all(1))[-MOST_TO_CORRECT:]
        if len(rows) <= FEWEST_DRAWS:
            return None
        u = emulator.frame.whiten(self.points[rows])
        better = quadratic.corrected(emulator.quadratic, u, self.errors[rows])
        return emulator._replace(quadratic=better)


def weighed(basins: list[Basin], trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's log evidence, the emulator's times the mean true weight, and its error."""
    factors, errors = np.transpose([trial.log_mean_weight() for trial in trials])
    own, own_errors = np.transpose([[b.log_evidence, b.log_evidence_error] for b in basins])
    return own + factors, np.hypot(own_errors, errors)


def _draws(
    ground: Ground, basins: list[Basin], trials: list[Trial], masses: np.ndarray
) -> Draws | None:
    if all(basin.trace is None for basin in basins):
        return None
    rng = np.random.default_rng(0)
    parts = [basin.some_draws(0, MOST_KEPT, rng) for basin in basins]
    weights = [m * trial.weights_of(ground, part) for m, trial, part in zip(masses, trials, parts)]
    return Draws(wrapped(np.concatenate(parts), ground.space.periods), np.concatenate(weights))


def conclude(ground: Ground, basins: list[Basin], trials: list[Trial], heavy: list[int]) -> Answer:
    """Only the `heavy` basins must pass. The rest may hold little mass."""
    log_masses, errors = weighed(basins, trials)
    masses = softmax(log_masses)
    mixture = from_factors(
        normalised(np.maximum(log_masses, log_masses.max() + LOWEST_LOG_WEIGHT)),
        np.stack([basin.mean for basin in basins]),
        np.stack([basin.factor for basin in basins]),
    )
    left_out = np.delete(masses, heavy).sum()
    faults = next(filter(None, (trials[i].faults(ground) for i in heavy)), [])
    errors = np.minimum(errors, -LOWEST_LOG_WEIGHT)
    error = float(np.linalg.norm(masses * errors))
    mass_noise = (masses * np.sqrt(((np.eye(len(masses)) - masses) ** 2) @ errors**2)).max()
    noise = max((basins[i].noise for i in heavy), default=0)
    findings = [
        (noise <= LARGEST_CHAIN_NOISE, "the sampling of the emulator did not settle"),
        (mass_noise <= LARGEST_MASS_NOISE, f"a mode's mass is known only to {mass_noise:.2f}"),
        (error <= LARGEST_EVIDENCE_NOISE, f"the log evidence is known only to {error:.2f}"),
        (left_out <= check.LARGEST_MASS_ERROR, f"modes of mass {left_out:.2f} have no emulator"),
    ]
    # With no runs to show otherwise, a mode is as far from the posterior as can be.
    distances = [t.compared(ground).distance if t.is_usable else 2.0 for t in trials]
    shapes = [check.tail_index(trials[i].gaps) for i in heavy if trials[i].is_usable]
    faults += [fault for passed, fault in findings if not passed]
    distance = float(masses @ distances)
    is_loose = not faults and distance > TRUSTED_BEYOND
    return Answer(
        mixture,
        _draws(ground, basins, trials, masses),
        [basin.emulator for basin in basins],
        faults,
        distance,
        float(logsumexp(log_masses)),
        error,
        max(shapes, default=None),
        caveat=UNSEEN_TAILS if is_loose else "",
    )
