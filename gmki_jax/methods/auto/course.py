"""The course that a basin's chains take: from a Gaussian to the emulated posterior, and back."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import log_determinants, solve_lower
from ...emulators import Frame, QuadraticEmulator, owners
from ...emulators.correction import with_room_for_a_cubic
from ...emulators.quadratic import Quadratic, in_single_precision, nearest_line
from ...mixture import lower_factor
from ...model.likelihood import Likelihood
from . import anneal, evidence
from .anneal import Chains
from .evidence import Estimate
from .landscape import Blend, Landscape
from .linearisation import Site, fit_at
from .umbrella import Umbrella

CHAINS = 128
# At a fold the nearest line is flat, and its posterior leaves the mode. That shows as a width of so
# many times the mode's own.
WIDEST_LINE = 3.0
# How fast annealing goes when the evidence is wanted.
PACE = 0.03
# Annealing is repeated until the log evidence has this standard error, but only so often.
AIMED_ERROR, MOST_ANNEALINGS = 0.04, 4


class Reference(NamedTuple):
    """The Gaussian from which a basin is annealed, and in whose coordinates its chains move."""

    mean: np.ndarray
    factor: np.ndarray
    line: Quadratic
    fits_line: bool  # it is the Laplace approximation of the line's posterior

    @classmethod
    def near(
        cls,
        mean: np.ndarray,
        factor: np.ndarray,
        emulator: QuadraticEmulator,
        likelihood: Likelihood,
    ) -> "Reference":
        """Annealing is several times shorter if it bends the model than if it tempers the data."""
        shift, turn = emulator.frame.whiten_gaussian(mean, factor)
        line = nearest_line(emulator.quadratic, shift, turn @ turn.T)
        row, jacobian = emulator._replace(quadratic=line).linearised(mean)
        fit, is_curved = fit_at(likelihood, Site(mean, row, 0.0), jacobian)
        if fit is not None and is_curved:
            step = -fit.root @ fit.slope if likelihood.is_least_squares else 0
            if np.linalg.norm(solve_lower(factor, fit.root.T), 2) <= WIDEST_LINE:
                return cls(mean + step, lower_factor(fit.root), line, True)
        return cls(mean, factor, line, False)

    @property
    def log_volume(self) -> float:
        return float(log_determinants(self.factor)) + len(self.mean) / 2 * math.log(2 * math.pi)

    def place(self, v: np.ndarray) -> np.ndarray:
        return self.mean + np.asarray(v) @ self.factor.T

    def way(self, lifting: float) -> list[Blend]:
        """To the posterior: through the line's, if this Gaussian fits that."""
        stops = [(0.0, 0.0), (1.0, 0.0)] if self.fits_line else [(0.0, 1.0)]
        return [Blend(*stop, lifting) for stop in (*stops, (1.0, 1.0))]


class Course(NamedTuple):
    reference: Reference
    landscape: Landscape
    frames: list[Frame]  # the basin's own, then the other modes'

    @classmethod
    def over(
        cls,
        reference: Reference,
        emulator: QuadraticEmulator,
        umbrella: Umbrella,
        likelihood: Likelihood,
        others: list[Frame],
    ) -> "Course":
        (mean, factor, line, _), (frame, quadratic, offset, basis) = reference, emulator
        space, misfit = likelihood.space, likelihood.restricted(offset, basis).misfit
        terms = in_single_precision(with_room_for_a_cubic(quadratic))
        parts = (mean, factor, *frame.whiten_gaussian(mean, factor))
        found = Landscape(terms, line, umbrella, misfit, *parts, space.prior.proper, space.periods)
        return cls(reference, jax.tree.map(jnp.asarray, found), [frame, *others])

    def _own_points(self, v: np.ndarray) -> np.ndarray:
        """The points (n, d) at the chains' coordinates, or NaN where another mode is nearer."""
        points = self.reference.place(v)
        points[owners(self.frames, points) > 0] = np.nan
        return points

    def _follow(
        self, v: np.ndarray, way: list[Blend], pace: float, rng: np.random.Generator
    ) -> tuple[Chains, np.ndarray]:
        """From draws `v` of the first blend to the last, with each chain's log weight."""
        chains = anneal.retarget(self.landscape, anneal.from_reference(v), way[0])
        log_weights = np.zeros(len(v))
        for start, end in itertools.pairwise(way):
            found = anneal.anneal(self.landscape, chains, start, end, pace, _key(rng))
            chains, gains = jax.device_get(found)
            log_weights += gains
        return chains, log_weights

    def forwards(
        self, v: np.ndarray, lifting: float, pace: float, rng: np.random.Generator
    ) -> tuple[Chains, np.ndarray]:
        """From draws of the reference. A chain that ends in another mode has no weight."""
        chains, log_weights = self._follow(v, self.reference.way(lifting), pace, rng)
        strayed = np.isnan(self._own_points(np.asarray(chains.positions))[:, 0])
        return chains, np.where(strayed, -np.inf, log_weights)

    def sample(
        self, chains: Chains, count: int, rng: np.random.Generator
    ) -> tuple[Chains, np.ndarray]:
        """So many more points (count, CHAINS, d) of each chain; NaN where it is in another mode."""
        chains, v = jax.device_get(anneal.sample_chains(self.landscape, chains, _key(rng), count))
        return chains, self._own_points(np.concatenate(v)).reshape(v.shape)

    def log_evidence(
        self, draws: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> Estimate | None:
        """With weighted draws of the posterior to start the way back. `None` if all chains fail."""
        (mean, factor, *_), back = self.reference, self.reference.way(0.0)[::-1]
        forward, backward, found = np.empty(0), np.empty(0), None
        for _ in range(MOST_ANNEALINGS):
            v = rng.standard_normal((CHAINS, len(mean)))
            forward = np.append(forward, self.forwards(v, 0.0, PACE, rng)[1])
            v = solve_lower(factor, draws[rng.choice(len(draws), CHAINS, p=weights)] - mean)
            backward = np.append(backward, self._follow(v, back, PACE, rng)[1])
            if np.isfinite(forward).any() and np.isfinite(backward).any():
                found = evidence.both_ways(forward, backward)
                if found.error <= AIMED_ERROR:
                    break
        return found and found._replace(value=found.value + self.reference.log_volume)


def _key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))
