"""Fitting an emulator to each part of the posterior, from the runs around it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...._arrays import wrapped
from ....emulators import Frame, KernelEmulator, kernel, owners
from ....emulators.local import RUNS_PER_TERM, Fitted, fit_emulator
from ....emulators.outputs import compress
from ....mixtures.dense import GaussianMixture, from_factors, normalised, subset
from ....model.likelihoods.likelihood import Likelihood
from ...stencil import is_apart
from ..checks.failures import failures_are_a_region
from ..stage import BELIEVED_FALL, StageInputs
from .surrogate import KrigingRegion

# Components closer than this, in squared joint deviations, share an emulator.
LINKED = 30.0
# Runs are used out to this many of the frame's deviations beyond its typical radius.
REACH = 7.0
# A run this close to another, as a share of that radius, adds nothing.
CLOSEST = 0.01
STENCIL_STEP = 0.15
# A log likelihood plunges. This many times below the bulk's edge it is enough to know that it is
# low.
PLUNGE = 4.0
# A fit costs the cube of this.
MOST_RUNS = 1024
# Each point's error is judged by the left-out errors of so many runs around it.
ERROR_NEIGHBOURS = 6
LARGEST_ERROR = 1e6
# How far beyond its runs an emulator is sampled, in the frame's deviations. One whose left-out
# errors are those of rounding is sampled as far out as runs are used.
TRUSTED, ROUNDING_LOSS = 2.0, 1e-8


def edge_depth(dim: int) -> float:
    """How far below its peak, in Φ, the posterior's bulk ends."""
    return 5.0 + dim


def fewest_runs(likelihood: Likelihood) -> int:
    """What an emulator needs to start. One of a log likelihood says nothing until it can bend."""
    count = likelihood.space.n_forward
    return (
        3 * count + 8 + (int(RUNS_PER_TERM * kernel.n_terms(count)) if likelihood.is_linear else 0)
    )


class Learnt(NamedTuple):
    """A region, with what it takes to say how unsure it is."""

    region: KrigingRegion
    fitted: Fitted
    ratios: np.ndarray  # at each of region.ran: the left-out error in Φ over its expected size
    best: float  # the lowest Φ seen

    def expected_errors(
        self, inputs: StageInputs, points: np.ndarray, misfits: np.ndarray
    ) -> np.ndarray:
        """The likely size of the error in Φ at each point, where the emulator gives `misfits`."""
        from scipy.spatial import KDTree

        u = self.region.emulator.frame.whiten(points)
        around = KDTree(self.region.ran).query(u, ERROR_NEIGHBOURS)[1]
        ratios = np.sqrt((self.ratios[around] ** 2).mean(1))
        unsureness = self.fitted.unsureness(inputs.space, points)
        return ratios * unsureness * _leverage(inputs, misfits - self.best)


def _leverage(inputs: StageInputs, depths: np.ndarray) -> np.ndarray:
    """An error in the outputs changes Φ in proportion to the residual."""
    depths = np.nan_to_num(depths, nan=0, posinf=0)
    return 1 + np.sqrt(2 * np.maximum(depths, 0))


def frames_of(mixture: GaussianMixture, periods: np.ndarray, count: int) -> list[Frame]:
    """One for each linked group of components, in `count` parameters."""
    covariances = mixture.covariances[:, :count, :count]

    def is_linked(k: int) -> np.ndarray:
        gaps = wrapped(mixture.means[k] - mixture.means, periods)[:, :count, None]
        joint = covariances[k] + covariances
        ridge = np.finfo(float).eps * 10 * joint * np.eye(count)
        return np.asarray((gaps * np.linalg.solve(joint + ridge, gaps)).sum((1, 2)) < LINKED)

    total, labels = connected_components(np.array([is_linked(k) for k in range(len(covariances))]))
    # With flatter weights a frame reaches the light components, which may set a variance.
    even = from_factors(normalised(mixture.log_weights / 2), mixture.means, mixture.factors)
    groups = [subset(even, np.flatnonzero(labels == i)) for i in range(total)]
    return [Frame.around(group, periods).leading(count) for group in groups]


def _spread_out(u: np.ndarray, priorities: np.ndarray, most: int) -> np.ndarray:
    """Indices of points that keep apart, by taking the furthest from those so far, in turn."""
    squared, chosen = np.full(len(u), np.inf), [int(priorities.argmax())]
    lengths = (u**2).sum(1)
    while len(chosen) < most:
        squared = np.minimum(squared, lengths - 2 * u @ u[chosen[-1]] + lengths[chosen[-1]])
        scores = np.where(squared > CLOSEST**2 * u.shape[1], squared * priorities, 0)
        if not scores.any():
            break
        chosen.append(int(scores.argmax()))
    return np.sort(chosen)


def dead_runs(inputs: StageInputs) -> np.ndarray:
    """Which runs mark a region of zero posterior that no emulator of the outputs can show."""
    archive = inputs.archive
    inside = np.isfinite(archive.points).all(1)
    dead = (archive.misfits == np.inf) & inputs.likelihood.is_linear
    if failures_are_a_region(inputs):
        dead |= archive.failed
    return dead & inside


def learn(
    inputs: StageInputs,
    frame: Frame,
    dead: np.ndarray,
    earlier: list[KernelEmulator],
    turn: int = 0,
) -> Learnt | None:
    """The emulator for a frame, or `None` if too few runs lie in it."""
    archive, space, likelihood = inputs.archive, inputs.space, inputs.likelihood
    count, edge = space.n_forward, edge_depth(space.dim)
    u = frame.whiten(archive.points)
    radii = np.linalg.norm(u, axis=1)
    near = radii < np.sqrt(count) + REACH
    usable = near & ~archive.failed & ~dead & (np.arange(len(archive)) >= archive.first_kept)
    # A stencil's runs follow one another. They would vouch for each other when one is left out.
    usable[1:] &= ~usable[:-1] | is_apart(u, STENCIL_STEP)[1:]
    runs = np.flatnonzero(usable)
    if not np.isfinite(archive.misfits[runs]).any():
        return None
    best = float(np.nanmin(archive.misfits[runs]))
    totals = space.totals(archive.points[runs], archive.misfits[runs])
    lowest = float(np.nanmin(totals)) - BELIEVED_FALL
    if likelihood.is_linear:
        dead = dead | (archive.misfits > best + PLUNGE * edge)
        runs = runs[~dead[runs]]
    # Where the likelihood is zero or undefined the outputs still hold, and place that region's
    # edge.
    depths = np.minimum(np.nan_to_num((archive.misfits[runs] - best) / edge, nan=1, posinf=1), 1e12)
    # Nor need it do well far outside its frame.
    depths = depths + np.maximum(radii[runs] - np.sqrt(count) - 2, 0) / 2
    priorities = 1 / (1 + np.sqrt(depths)) / (1 + radii[runs] ** 2 / count)
    chosen = _spread_out(u[runs], priorities, MOST_RUNS)
    if len(chosen) < fewest_runs(likelihood):
        return None
    runs, depths, points = runs[chosen], depths[chosen], archive.points[runs[chosen]]
    outputs = archive.outputs(runs)
    scales, is_extra = likelihood.output_scales(), likelihood.layout.is_extra
    compressed = compress(outputs, 1 / (1 + depths**2), scales, is_extra=is_extra)
    frames = [emulator.frame for emulator in earlier]
    start = earlier[owners(frames, frame.centre[None])[0]].settings if earlier else None
    fitted = fit_emulator(space, frame, points, compressed, depths, start, turn)
    if fitted.loss == np.inf:
        return None
    restricted = likelihood.restricted(compressed.offset, compressed.basis)
    true = archive.misfits[runs]
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(
            abs(restricted.misfits(fitted.left_out, points) - true), nan=0, posinf=0
        )
    ratios = np.minimum(errors, LARGEST_ERROR) / (
        fitted.deviations * _leverage(inputs, true - best)
    )
    reach = REACH if fitted.loss < ROUNDING_LOSS else TRUSTED
    region = KrigingRegion(fitted.emulator, u[runs], u[near & dead], reach, lowest)
    return Learnt(region, fitted, ratios, best)
