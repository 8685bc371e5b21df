"""One mode of a problem with many parameters: its quadratic emulator, and draws from it."""

import dataclasses
import math

import numpy as np
from scipy.special import softmax

from ..._arrays import solve_lower
from ...emulators import Frame, QuadraticEmulator
from ...emulators.correction import bending_of, corrected
from ...emulators.quadratic import Quadratic
from ...mixture import lower_factor
from ...model.likelihood import Likelihood
from . import anneal, evidence
from .anneal import Chains
from .course import CHAINS, Course, Reference
from .landscape import POSTERIOR, WIDENED
from .minima import Minimum
from .proposal import effective_size, systematic
from .stage import Ground
from .surrogate import misfits_of
from .tails import moment_statistics, standard_scores
from .umbrella import Umbrella

DRAWS_A_CALL = 4
# Calls whose draws are not kept. The slowest axes of a bent ridge take a few moves to forget.
WARM_UP_CALLS = 2
# An umbrella is halved, at most so often, while less than this share of the draws is effective.
MOST_HALVINGS, FEWEST_EFFECTIVE = 3, 0.2
# The chains start at the pick of so many draws of the reference.
CANDIDATES = 4096
# A chain whose log weight is this far below the median has not followed the annealing.
STRAGGLING = 8.0
# If the log ratios to the Gaussian vary by less than this, it is the emulated posterior.
EXACT = 1e-3
# How fast annealing goes when only draws are wanted.
HASTY_PACE = 0.2


@dataclasses.dataclass
class Basin:
    emulator: QuadraticEmulator
    mean: np.ndarray  # (d,): with `factor`, the nearest Gaussian
    factor: np.ndarray
    log_evidence: float  # log ∫ exp(−Φ_R), on the emulator
    probed: np.ndarray | None = None  # how the design's probes saw the model bend
    is_lost: bool = False  # its last emulator was too far off for its tails to matter yet
    umbrella: Umbrella | None = None  # over its chains; None if it is lost, or its emulator linear
    log_evidence_error: float = 0.0
    is_weighed: bool = False  # the evidence is as precise as it will get
    reference: Reference | None = None  # None until this emulator is sampled
    chains: Chains | None = None  # None if the Gaussian is exact
    trace: np.ndarray | None = None  # (n, CHAINS, d); NaN where a chain was in another basin

    @classmethod
    def at(cls, peak: Minimum, likelihood: Likelihood) -> "Basin":
        """With the linear emulator that the search leaves."""
        fit, space = peak.fit, likelihood.space
        factor, count = lower_factor(fit.root), space.n_forward
        frame = Frame(fit.point, factor, space.periods).leading(count)
        slopes = (peak.jacobian @ frame.factor).T
        rank = min(slopes.shape)
        basis, identity = (slopes, np.eye(count)) if rank == count else (np.eye(rank), slopes)
        emulator = QuadraticEmulator(
            frame, Quadratic(np.zeros(rank), identity, None), peak.row, basis
        )
        log_evidence = fit.log_mass + space.dim / 2 * math.log(2 * math.pi)
        return cls(emulator, fit.centre, factor, log_evidence)

    def with_emulator(self, emulator: QuadraticEmulator, probed: np.ndarray | None) -> "Basin":
        return Basin(emulator, self.mean, self.factor, self.log_evidence, probed)

    def corrected(self, points: np.ndarray, errors: np.ndarray, is_lost: bool) -> "Basin":
        """By the true coefficients less the emulator's (n, r) at these points."""
        frame, quadratic, *_ = self.emulator
        bending = bending_of(quadratic, self.probed)
        better = corrected(quadratic, bending, frame.whiten(points), errors)
        basin = self.with_emulator(self.emulator._replace(quadratic=better), self.probed)
        return dataclasses.replace(basin, is_lost=is_lost)

    @property
    def draws(self) -> np.ndarray | None:
        """(n, d), in the order in which they were made. They count by `log_weights`."""
        return None if self.trace is None else self.trace[~np.isnan(self.trace[..., 0])]

    def log_weights(self, points: np.ndarray) -> np.ndarray:
        """What turns its draws into the emulated posterior's, up to a constant."""
        if self.umbrella is None or self.trace is None:
            return np.zeros(len(points))
        return -self._log_lifts(points)

    @property
    def _umbrella(self) -> Umbrella:
        return self.umbrella or Umbrella.flat(len(self.emulator.frame.centre))

    def _log_lifts(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._umbrella.log_lift(self.emulator.frame.whiten(points)))

    @property
    def wide_axes(self) -> np.ndarray:
        """The umbrella's, as rows (k, d) that multiply a point."""
        rows = self.emulator.frame.gradients(self._umbrella.wide_axes)
        return np.pad(rows, ((0, 0), (0, len(self.mean) - rows.shape[1])))

    def suspects(self, points: np.ndarray) -> np.ndarray:
        """Statistics (n, k) of its draws that the emulator is likely to have wrong."""
        if self.umbrella is None:
            return np.empty((len(points), 0))
        return self.umbrella.suspects(self.emulator.frame.whiten(points))

    def noise(self, ground: Ground) -> float:
        """The largest standard error of a parameter's mean or deviation, in deviations."""
        if self.trace is None or (draws := self.draws) is None:
            return 0.0
        weights = softmax(self.log_weights(draws))
        scores = standard_scores(ground.space, draws, weights, ground.unbounded)
        by_chain = np.eye(CHAINS)[:, np.nonzero(~np.isnan(self.trace[..., 0]))[1]] * weights
        sums = by_chain @ moment_statistics(scores)
        return float(np.linalg.norm(sums, axis=0).max())

    def emulate(self, likelihood: Likelihood, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The emulator's coefficients (n, r) at these points, and their Φ (n,)."""
        coefficients = self.emulator.coefficients(likelihood.space, z)
        restricted = likelihood.restricted(self.emulator.offset, self.emulator.basis)
        return coefficients, misfits_of(restricted, coefficients, z)

    def emulated_total(self, ground: Ground, z: np.ndarray) -> float:
        """Φ_R at one point."""
        return float(ground.totals(z[None], self.emulate(ground.likelihood, z[None])[1])[0])

    def _course(self, likelihood: Likelihood, others: list[Frame]) -> Course:
        assert self.reference is not None
        return Course.over(self.reference, self.emulator, self._umbrella, likelihood, others)

    def weigh(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        """Measure the evidence with care. Sampling has left only a rough figure."""
        self.is_weighed, self.log_evidence_error = True, np.inf
        if (draws := self.draws) is None or self.reference is None:
            return
        weights = softmax(self.log_weights(draws))
        if found := self._course(likelihood, others).log_evidence(draws, weights, rng):
            self.log_evidence, self.log_evidence_error = found

    def _start(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        """Anneal in haste, and under the umbrella all the way: chains are slow to spread later."""
        reference = Reference.near(self.mean, self.factor, self.emulator, likelihood)
        self.reference = reference
        if self.emulator.quadratic.bends is not None and not self.is_lost:
            shift, turn = self.emulator.frame.whiten_gaussian(self.mean, self.factor)
            bending = bending_of(self.emulator.quadratic, self.probed)
            self.umbrella = Umbrella.over(shift, turn @ turn.T, bending)
        course = self._course(likelihood, others)
        v = rng.standard_normal((CANDIDATES, len(self.mean)))
        if self.umbrella is None:
            plain = anneal.from_reference(v[:CHAINS])
            heights = anneal.retarget(course.landscape, plain, POSTERIOR).heights
            ratios = np.asarray(heights) - plain.heights
            if np.isfinite(ratios).all() and ratios.std() < EXACT:
                self.log_evidence = evidence.log_mean(ratios).value + reference.log_volume
                self.mean, self.factor, self.is_weighed = reference.mean, reference.factor, True
                return
        lifts = self._log_lifts(reference.place(v))
        v = v[systematic(softmax(lifts), CHAINS, rng)]
        chains, log_weights = course.forwards(v, 1.0, HASTY_PACE, rng)
        log_weights -= self._log_lifts(reference.place(np.asarray(chains.positions)))
        if not np.isfinite(log_weights).any():
            self.log_evidence_error = np.inf
            return
        value, self.log_evidence_error = evidence.log_mean(log_weights)
        self.log_evidence = value + evidence.log_mean(lifts).value + reference.log_volume
        # Only stragglers are replaced. Copies of a few lucky chains would start too narrow.
        usual = np.median(log_weights[np.isfinite(log_weights)])
        chosen = systematic(softmax(np.minimum(log_weights, usual - STRAGGLING)), CHAINS, rng)
        positions, heights, slopes = (part[chosen] for part in chains[:3])
        self._warm_up(likelihood, Chains(positions, heights, slopes, chains.step_size), rng)

    def _warm_up(self, likelihood: Likelihood, chains: Chains, rng: np.random.Generator) -> None:
        """Where the posterior is far wider than its Gaussian, the umbrella carries the chains off.

        It is then made smaller.
        """
        course = self._course(likelihood, [])
        for halvings_left in range(MOST_HALVINGS, -1, -1):
            for _ in range(WARM_UP_CALLS):
                chains, points = course.sample(chains, DRAWS_A_CALL, rng)
            lifts = self._log_lifts(np.concatenate(points))
            if not halvings_left or effective_size(softmax(-lifts)) > FEWEST_EFFECTIVE * len(lifts):
                break
            self.umbrella = self._umbrella.halved()
            course = self._course(likelihood, [])
            chains = anneal.retarget(course.landscape, chains, WIDENED)
        self.chains = chains

    def sample(
        self, likelihood: Likelihood, others: list[Frame], count: int, rng: np.random.Generator
    ) -> None:
        """Go on until there are about `count` draws, and move the Gaussian to them.

        Where modes are close, it keeps only the draws that are nearer to it than to the `others`.
        """
        if self.reference is None:
            self._start(likelihood, others, rng)
        dim, parts = len(self.mean), [] if self.trace is None else [self.trace]
        lacking = count - CHAINS * sum(map(len, parts))
        if self.chains is None or lacking <= 0:
            return
        course = self._course(likelihood, others)
        for _ in range(-(-lacking // (CHAINS * DRAWS_A_CALL))):
            self.chains, points = course.sample(self.chains, DRAWS_A_CALL, rng)
            parts.append(points)
        self.trace = np.concatenate(parts)
        if (draws := self.draws) is None or len(draws) <= dim:
            self.chains, self.trace, self.log_evidence_error = None, None, np.inf
            return
        # Few draws in many dimensions give a poor covariance, so it leans on the last.
        weights, lean = softmax(self.log_weights(draws)), dim / (dim + len(draws) / 4)
        v = solve_lower(self.factor, draws - self.mean)
        cov = (1 - lean) * np.cov(v.T, aweights=weights) + lean * np.eye(dim)
        self.mean, self.factor = weights @ draws, self.factor @ np.linalg.cholesky(cov)

    def some_draws(self, first: int, count: int, rng: np.random.Generator) -> np.ndarray:
        if (draws := self.draws) is None:
            return self.mean + rng.standard_normal((count, len(self.mean))) @ self.factor.T
        return draws[first : first + count]
