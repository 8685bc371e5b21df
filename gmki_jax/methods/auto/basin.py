"""One mode of a problem with many parameters: its quadratic emulator, and draws from it."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.special import softmax

from ..._arrays import log_determinants, solve_lower
from ...emulators import Frame, QuadraticEmulator, owners
from ...emulators.correction import bending_of, corrected
from ...emulators.quadratic import Quadratic, in_single_precision, nearest_line
from ...mixture import lower_factor
from ...model.likelihood import Likelihood
from . import anneal, evidence
from .anneal import Chains
from .landscape import POSTERIOR, WIDENED, Blend, Landscape
from .linearisation import Site, fit_at
from .minima import Minimum
from .proposal import effective_size, systematic
from .stage import Ground
from .surrogate import misfits_of
from .tails import standard_scores
from .umbrella import Umbrella

CHAINS, DRAWS_A_CALL = 128, 4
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
# At a fold the nearest line is flat, and its posterior leaves the mode. That shows as a width of so
# many times the mode's own.
WIDEST_LINE = 3.0
# How fast annealing goes when only draws are wanted, and when the evidence is.
HASTY_PACE, PACE = 0.2, 0.03
# Annealing is repeated until the log evidence has this standard error, but only so often.
AIMED_ERROR, MOST_ANNEALINGS = 0.04, 4


class Reference(NamedTuple):
    """The Gaussian from which a basin is annealed, and in whose coordinates its chains move."""

    mean: np.ndarray
    factor: np.ndarray
    line: Quadratic
    fits_line: bool  # it is the Laplace approximation of the line's posterior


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
        factor = self.emulator.frame.factor
        rows = self._umbrella.wide_axes.T @ solve_lower(factor, np.eye(len(factor))).T
        return np.pad(rows, ((0, 0), (0, len(self.mean) - len(factor))))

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
        sums = by_chain @ np.hstack([scores, (scores**2 - 1) / 2])
        return float(np.linalg.norm(sums, axis=0).max())

    def misfits(
        self, likelihood: Likelihood, coefficients: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        restricted = likelihood.restricted(self.emulator.offset, self.emulator.basis)
        return misfits_of(restricted, coefficients, z)

    def _in_frame(self, mean: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Gaussian's mean and root, in the emulator's inputs."""
        frame = self.emulator.frame
        return frame.whiten(mean[None])[0], solve_lower(
            frame.factor, factor[: len(frame.factor)].T
        ).T

    def _choose_reference(self, likelihood: Likelihood) -> Reference:
        """Annealing is several times shorter if it bends the model than if it tempers the data."""
        frame, quadratic, offset, basis = self.emulator
        shift, turn = self._in_frame(self.mean, self.factor)
        line = nearest_line(quadratic, shift, turn @ turn.T)
        row = offset + (line.constant + shift @ line.slopes) @ basis
        slopes = scipy.linalg.solve_triangular(frame.factor.T, line.slopes)
        fit, is_curved = fit_at(likelihood, Site(self.mean, row, 0.0), (slopes @ basis).T)
        if fit is not None and is_curved:
            step = -fit.root @ fit.slope if likelihood.is_least_squares else 0
            stretch = np.linalg.norm(solve_lower(self.factor, fit.root.T), 2)
            if stretch <= WIDEST_LINE:
                return Reference(self.mean + step, lower_factor(fit.root), line, True)
        return Reference(self.mean, self.factor, line, False)

    def _landscape(self, likelihood: Likelihood) -> Landscape:
        assert self.reference is not None
        (mean, factor, line, _), (_, quadratic, offset, basis) = self.reference, self.emulator
        space, misfit = likelihood.space, likelihood.restricted(offset, basis).misfit
        parts = (mean, factor, *self._in_frame(mean, factor), space.prior.proper, space.periods)
        found = Landscape(in_single_precision(quadratic), line, self._umbrella, misfit, *parts)
        return jax.tree.map(jnp.asarray, found)

    def _placed(self, v: np.ndarray, others: list[Frame]) -> np.ndarray:
        """The points (n, d) at the chains' coordinates, or NaN where another mode is nearer."""
        assert self.reference is not None
        points = self.reference.mean + v @ self.reference.factor.T
        points[owners([self.emulator.frame, *others], points) > 0] = np.nan
        return points

    def _anneal(
        self,
        landscape: Landscape,
        v: np.ndarray,
        way: list[Blend],
        pace: float,
        rng: np.random.Generator,
    ) -> tuple[Chains, np.ndarray]:
        """From draws `v` of the first blend to the last, with each chain's log weight."""
        chains, log_weights = anneal.retarget(landscape, anneal.from_reference(v), way[0]), 0.0
        for start, end in itertools.pairwise(way):
            found = anneal.anneal(landscape, chains, start, end, pace, _key(rng))
            chains, gains = jax.device_get(found)
            log_weights += gains
        return chains, np.asarray(log_weights)

    def _way(self, lifting: float) -> list[Blend]:
        """From the reference to the posterior: through the line's, if the reference fits that."""
        assert self.reference is not None
        stops = [(0.0, 0.0), (1.0, 0.0)] if self.reference.fits_line else [(0.0, 1.0)]
        return [Blend(*stop, lifting) for stop in (*stops, (1.0, 1.0))]

    def _unless_strayed(
        self, chains: Chains, log_weights: np.ndarray, others: list[Frame]
    ) -> np.ndarray:
        strayed = np.isnan(self._placed(np.asarray(chains.positions), others)[:, 0])
        return np.where(strayed, -np.inf, log_weights)

    def weigh(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        """Measure the evidence with care. Sampling has left only a rough figure."""
        self.is_weighed, self.log_evidence_error = True, np.inf
        if (draws := self.draws) is None or self.reference is None:
            return
        (mean, factor, *_), way = self.reference, self._way(0.0)
        landscape, weights = self._landscape(likelihood), softmax(self.log_weights(draws))
        forward, backward = np.empty(0), np.empty(0)
        for _ in range(MOST_ANNEALINGS):
            there = self._anneal(
                landscape, rng.standard_normal((CHAINS, len(mean))), way, PACE, rng
            )
            forward = np.append(forward, self._unless_strayed(*there, others))
            v = solve_lower(factor, draws[rng.choice(len(draws), CHAINS, p=weights)] - mean)
            backward = np.append(backward, self._anneal(landscape, v, way[::-1], PACE, rng)[1])
            if np.isfinite(forward).any() and np.isfinite(backward).any():
                value, self.log_evidence_error = evidence.both_ways(forward, backward)
                self.log_evidence = value + _log_volume(factor)
            if self.log_evidence_error <= AIMED_ERROR:
                break

    def _start(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        """Anneal in haste, and under the umbrella all the way: chains are slow to spread later."""
        mean, factor, *_ = self.reference = self._choose_reference(likelihood)
        if self.emulator.quadratic.bends is not None and not self.is_lost:
            shift, turn = self._in_frame(self.mean, self.factor)
            bending = bending_of(self.emulator.quadratic, self.probed)
            self.umbrella = Umbrella.over(shift, turn @ turn.T, bending)
        landscape, v = self._landscape(likelihood), rng.standard_normal((CANDIDATES, len(mean)))
        if self.umbrella is None:
            plain = anneal.from_reference(v[:CHAINS])
            ratios = np.asarray(
                anneal.retarget(landscape, plain, POSTERIOR).heights - plain.heights
            )
            if np.isfinite(ratios).all() and ratios.std() < EXACT:
                self.log_evidence = evidence.log_mean(ratios).value + _log_volume(factor)
                self.mean, self.factor, self.is_weighed = mean, factor, True
                return
        lifts = self._log_lifts(mean + v @ factor.T)
        v = v[systematic(softmax(lifts), CHAINS, rng)]
        chains, log_weights = self._anneal(landscape, v, self._way(1.0), HASTY_PACE, rng)
        log_weights -= self._log_lifts(mean + np.asarray(chains.positions) @ factor.T)
        log_weights = self._unless_strayed(chains, log_weights, others)
        if not np.isfinite(log_weights).any():
            self.log_evidence_error = np.inf
            return
        value, self.log_evidence_error = evidence.log_mean(log_weights)
        self.log_evidence = value + evidence.log_mean(lifts).value + _log_volume(factor)
        # Only stragglers are replaced. Copies of a few lucky chains would start too narrow.
        usual = np.median(log_weights[np.isfinite(log_weights)])
        chosen = systematic(softmax(np.minimum(log_weights, usual - STRAGGLING)), CHAINS, rng)
        positions, heights, slopes = (part[chosen] for part in chains[:3])
        chains = Chains(positions, heights, slopes, chains.step_size)
        self._warm_up(likelihood, chains, rng)

    def _warm_up(self, likelihood: Likelihood, chains: Chains, rng: np.random.Generator) -> None:
        """Where the posterior is far wider than its Gaussian, the umbrella carries the chains off.

        It is then made smaller.
        """
        assert self.reference is not None
        landscape = self._landscape(likelihood)
        for halvings_left in range(MOST_HALVINGS, -1, -1):
            for _ in range(WARM_UP_CALLS):
                chains, v = anneal.sample_chains(landscape, chains, _key(rng), DRAWS_A_CALL)
            lifts = self._log_lifts(self._placed(np.concatenate(v), []))
            if not halvings_left or effective_size(softmax(-lifts)) > FEWEST_EFFECTIVE * len(lifts):
                break
            self.umbrella = self._umbrella.halved()
            landscape = self._landscape(likelihood)
            chains = anneal.retarget(landscape, chains, WIDENED)
        self.chains = jax.device_get(chains)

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
        landscape, chains = self._landscape(likelihood), self.chains
        for _ in range(-(-lacking // (CHAINS * DRAWS_A_CALL))):
            chains, v = anneal.sample_chains(landscape, chains, _key(rng), DRAWS_A_CALL)
            parts.append(self._placed(np.asarray(v).reshape(-1, dim), others).reshape(v.shape))
        self.chains, self.trace = jax.device_get(chains), np.concatenate(parts)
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


def _log_volume(factor: np.ndarray) -> float:
    return float(log_determinants(factor)) + len(factor) / 2 * math.log(2 * math.pi)


def _key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))
