"""One mode of a problem with many parameters: its quadratic emulator, and draws from it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.special import logsumexp, softmax

from ..._arrays import log_determinants, solve_lower
from ...emulators import Frame, QuadraticEmulator, owners
from ...emulators.quadratic import Quadratic, nearest_line
from ...mixture import lower_factor
from ...model.likelihood import Likelihood
from . import anneal
from .anneal import POSTERIOR, Blend, Chains, Landscape
from .linearisation import Site, fit_at
from .minima import Minimum
from .proposal import systematic
from .surrogate import misfits_of

CHAINS, DRAWS_A_CALL = 128, 4
# If the log ratios to the Gaussian vary by less than this, it is the emulated posterior.
EXACT = 1e-3
# How fast annealing goes when only draws are wanted, and when the evidence is.
HASTY_PACE, PACE = 0.4, 0.025
# Annealing is repeated until the log evidence has this standard error, but only so often.
AIMED_ERROR, MOST_ANNEALINGS = 0.035, 4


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

    def with_emulator(self, emulator: QuadraticEmulator) -> "Basin":
        return Basin(emulator, self.mean, self.factor, self.log_evidence)

    @property
    def draws(self) -> np.ndarray | None:
        """(n, d), equally weighted, in the order in which they were made."""
        return None if self.trace is None else self.trace[~np.isnan(self.trace[..., 0])]

    @property
    def noise(self) -> float:
        """The largest standard error of a coordinate's mean over the draws, in deviations."""
        if self.trace is None:
            return 0.0
        offsets = self.trace - np.nanmean(self.trace, (0, 1))
        sums = np.nansum(offsets, axis=0)
        errors = np.linalg.norm(sums, axis=0) / np.isfinite(offsets[..., 0]).sum()
        return float((errors / np.nanstd(offsets, (0, 1))).max())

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
            return Reference(self.mean + step, lower_factor(fit.root), line, True)
        return Reference(self.mean, self.factor, line, False)

    def _landscape(self, likelihood: Likelihood) -> Landscape:
        assert self.reference is not None
        (mean, factor, line, _), (_, quadratic, offset, basis) = self.reference, self.emulator
        # Single precision halves the time of the one large product, and errs far below the
        # emulator.
        bends = None if quadratic.bends is None else quadratic.bends.astype(np.float32)
        space, misfit = likelihood.space, likelihood.restricted(offset, basis).misfit
        parts = (mean, factor, *self._in_frame(mean, factor), space.prior.proper, space.periods)
        found = Landscape(quadratic._replace(bends=bends), line, misfit, *parts)
        return jax.tree.map(jnp.asarray, found)

    def _placed(self, v: np.ndarray, others: list[Frame]) -> np.ndarray:
        """The points (n, d) at the chains' coordinates, or NaN where another mode is nearer."""
        assert self.reference is not None
        points = self.reference.mean + v @ self.reference.factor.T
        points[owners([self.emulator.frame, *others], points) > 0] = np.nan
        return points

    def _anneal(
        self, landscape: Landscape, others: list[Frame], pace: float, rng: np.random.Generator
    ) -> tuple[Chains, np.ndarray]:
        assert self.reference is not None
        bending = 0.0 if self.reference.fits_line else 1.0
        way = [Blend(0.0, bending), Blend(1.0, bending), POSTERIOR][: 2 + self.reference.fits_line]
        chains = anneal.from_reference(rng.standard_normal((CHAINS, len(self.mean))))
        log_weights = np.full(CHAINS, _log_volume(self.reference.factor))
        for start, end in zip(way, way[1:]):
            found = anneal.anneal(landscape, chains, start, end, pace, _key(rng))
            chains, gains = jax.device_get(found)
            log_weights += gains
        strayed = np.isnan(self._placed(np.asarray(chains.positions), others)[:, 0])
        return chains, np.where(strayed, -np.inf, log_weights)

    def _take_evidence(self, log_weights: np.ndarray) -> None:
        if np.isfinite(log_weights).any():
            self.log_evidence = float(logsumexp(log_weights)) - math.log(len(log_weights))
            excess = softmax(log_weights) - 1 / len(log_weights)
            self.log_evidence_error = float(np.linalg.norm(excess))
        else:
            self.log_evidence_error = np.inf

    def weigh(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        """Measure the evidence with care. Sampling has left only a rough figure."""
        landscape, log_weights = self._landscape(likelihood), np.empty(0)
        for _ in range(MOST_ANNEALINGS):
            log_weights = np.append(log_weights, self._anneal(landscape, others, PACE, rng)[1])
            self._take_evidence(log_weights)
            if self.log_evidence_error <= AIMED_ERROR:
                break
        self.is_weighed = True

    def _start(self, likelihood: Likelihood, others: list[Frame], rng: np.random.Generator) -> None:
        self.reference = self._choose_reference(likelihood)
        landscape = self._landscape(likelihood)
        plain = anneal.from_reference(rng.standard_normal((CHAINS, len(self.mean))))
        ratios = np.asarray(anneal.retarget(landscape, plain, POSTERIOR).heights) - plain.heights
        if np.isfinite(ratios).all() and ratios.std() < EXACT:
            self._take_evidence(ratios + _log_volume(self.reference.factor))
            self.mean, self.factor, self.is_weighed = *self.reference[:2], True
            return
        chains, log_weights = self._anneal(landscape, others, HASTY_PACE, rng)
        self._take_evidence(log_weights)
        if np.isfinite(log_weights).any():
            chosen = systematic(softmax(log_weights), CHAINS, rng)
            positions, heights, slopes = (part[chosen] for part in chains[:3])
            chains = Chains(positions, heights, slopes, chains.step_size)
            # The copies of one chain drift apart before any draw is kept.
            for _ in range(2):
                chains = anneal.sample_chains(landscape, chains, _key(rng), DRAWS_A_CALL)[0]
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
        v, lean = solve_lower(self.factor, draws - self.mean), dim / (dim + len(draws) / 4)
        cov = (1 - lean) * np.cov(v.T) + lean * np.eye(dim)
        self.mean, self.factor = draws.mean(0), self.factor @ np.linalg.cholesky(cov)

    def some_draws(self, first: int, count: int, rng: np.random.Generator) -> np.ndarray:
        if (draws := self.draws) is None:
            return self.mean + rng.standard_normal((count, len(self.mean))) @ self.factor.T
        return draws[first : first + count]


def _log_volume(factor: np.ndarray) -> float:
    return float(log_determinants(factor)) + len(factor) / 2 * math.log(2 * math.pi)


def _key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))
