"""A region's network: what it learns from, and how far HMC goes on it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...._arrays import in_chunks
from ....emulators import network
from ....emulators.network import Network, Scaling
from ....emulators.outputs import compress
from ....mixtures.dense import GaussianMixture
from ...stencil import is_apart
from ..stage import Lessons, StageInputs
from . import hamiltonian
from .boost import GOLDEN_RATIO, Boost
from .density import moments
from .hamiltonian import NEARBY, Landscape, Trajectory, Umbrella

CHAINS_A_CALL = 64
# It learns from the latest so many runs: in the first number of passes if its proposals were all
# accepted, and in up to the second as its errors had them rejected.
WINDOW, PASSES = 16_384, (15, 70)
# That takes between so many steps, and at most so many multiplications for a run of each.
FEWEST_STEPS, MOST_STEPS, TRAINING_WORK = 100, 1500, 1.5e8
# With a warm start's runs, the first training stands for so many.
CATCHING_UP = 3
# Its weights are drawn afresh once the chains have moved or shrunk by this factor of its scale.
OUTDATED = 3.0
# Runs below this weight are left out.
NEGLIGIBLE_WEIGHT = 1e-3
# Beyond so many deviations in one input a run counts more, as for a variance, up to a limit.
FAR_OUT, LARGEST_EMPHASIS = 3.0, 10.0
# A run that the network itself proposed shows where it errs, so counts this much however low it is.
# With more, its worst misses would draw it away from the posterior.
OWN_WEIGHT = 0.05
# A run this close to the one before it is part of a stencil, and adds nothing.
STENCIL_STEP = 0.01
# Where runs have not shown it, Φ is believed to fall at most this far below the lowest, plus √d.
BELIEVED_FALL = 3.0
# HMC's own moves are tuned to this acceptance. Longer steps than this are unstable on a Gaussian.
AIMED_ACCEPTANCE, LONGEST_STEP = 0.8, 1.2
# The leapfrogs between two true runs take at most so many multiplications, within these counts.
WORK, FEWEST_LEAPFROGS, MOST_LEAPFROGS = 1.8e7, 60, 300
# While it learns they are raised if a proposal's correlation with its start is above the first of
# these, and lowered below the second, or if true runs accept less than the third.
LINKED, FREE, TOO_BOLD = 0.4, 0.2, 0.3
# Only for that last reason do they fall below this share of the most.
LEAST_WORK = 0.2
# Beyond so many moves between two true runs, their shortest step falls in proportion.
# More than the most would add nothing.
FEW_MOVES, MOST_MOVES = 4, 20
# The metric takes no gradient as longer than this many times the median.
STEEPEST = 6.0
# A network errs most along the axes that bend, and its errors act there as a wall, behind which
# chains stick. So its density is lifted along them: by the share that true runs reject for them,
# up to a limit. An axis gets all of it if its mean square gradient exceeds a Gaussian's by so much.
LARGEST_LIFT, FULLY_BENT = 0.3, 8.0

# How far runs with these points and misfits lie below the lowest chains.
Depth = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclasses.dataclass
class Guide:
    network: Network
    offset: np.ndarray  # the outputs are offset + coefficients·basis
    basis: np.ndarray
    lowest: float
    metric: np.ndarray
    umbrella: Umbrella
    lift: float = 0.0  # the umbrella's, on the most bent axis
    spread: float = 1.0  # the largest deviation of the chains, in the metric's units
    step_size: float = 0.3
    n_leapfrogs: float = 16.0  # between two true runs

    @functools.cached_property
    def _kept(self) -> dict[str, Any]:
        """The parts of its last landscape. They are not saved."""
        return {}

    @functools.cached_property
    def _sent(self) -> dict[str, Any]:
        """Their copies on the device."""
        return {}

    def landscape(self, inputs: StageInputs, beta: float, boost: Boost) -> Landscape:
        """On the device. Only what has changed since the last call is sent there."""
        likelihood, space = inputs.likelihood, inputs.space
        misfit = self._kept.get("misfit") or likelihood.restricted(self.offset, self.basis).misfit
        # A model that is guessed wrong fits badly, but a log likelihood may come out as anything.
        rise = likelihood.is_linear * space.n_forward / 2
        parts = (self.network, misfit, self.lowest, space.prior, beta, self.metric)
        new = Landscape(*parts, self.umbrella, boost, rise)
        for name, part in zip(new._fields, new):
            old = self._kept.get(name)
            if part is not old and not (isinstance(part, float) and part == old):
                self._kept[name], self._sent[name] = part, jax.device_put(part)
        return Landscape(**self._sent)

    @property
    def trajectory(self) -> Trajectory:
        """Each move turns the widest direction by about a quarter of a circle, if it can."""
        whole = math.pi / 2 * self.spread / (self.step_size * np.mean(hamiltonian.STEP_RANGE))
        # With several moves, a rejected one seldom leaves a chain where it was.
        n_moves = max(round(self.n_leapfrogs / max(whole, 1)), 2)
        leapfrogs, n_moves = math.ceil(self.n_leapfrogs / n_moves), min(n_moves, MOST_MOVES)
        shortest = hamiltonian.STEP_RANGE[0] * min(1, FEW_MOVES / n_moves)
        return Trajectory(self.step_size, leapfrogs, n_moves, shortest)

    @property
    def most_leapfrogs(self) -> float:
        return float(np.clip(WORK / network.cost(self.network), FEWEST_LEAPFROGS, MOST_LEAPFROGS))

    def raise_umbrella(self, misfire: float) -> None:
        """It takes effect when the metric is next measured."""
        self.lift = min(misfire, LARGEST_LIFT)

    def fix(self, true_acceptance: float) -> None:
        """For a sample. Its rare stiff or remote places show in no average, and set its errors, so
        a network that is good enough takes all the leapfrogs that it may."""
        if true_acceptance > TOO_BOLD:
            self.n_leapfrogs = self.most_leapfrogs

    def tune(self, own_acceptance: float, true_acceptance: float, correlation: float) -> None:
        self.step_size = min(
            self.step_size * math.exp(own_acceptance - AIMED_ACCEPTANCE), LONGEST_STEP
        )
        fewest = 2 if true_acceptance < TOO_BOLD else LEAST_WORK * self.most_leapfrogs
        is_too_long = true_acceptance < TOO_BOLD or correlation < FREE
        factor = 0.85 if is_too_long else 1.4 if correlation > LINKED else 1.0
        self.n_leapfrogs = float(np.clip(factor * self.n_leapfrogs, fewest, self.most_leapfrogs))

    def measure(
        self,
        inputs: StageInputs,
        landscape: Landscape,
        points: np.ndarray,
        mixture: GaussianMixture,
    ) -> None:
        """The metric, from the mean outer product of the network's gradients at draws (n, d)."""
        found = in_chunks(functools.partial(hamiltonian.state_at, landscape), CHAINS_A_CALL, points)
        factor, dim = moments(mixture, inputs.space.periods)[1], points.shape[1]
        # In the chains' own deviations no direction is softer than 1, whatever few gradients show.
        slopes = np.nan_to_num(found.slopes, posinf=0, neginf=0) @ np.linalg.solve(
            self.metric, factor
        )
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        slopes *= np.minimum(
            1, STEEPEST * np.median(lengths) / np.maximum(lengths, np.finfo(float).tiny)
        )
        squares, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
        stiffness = np.sqrt(np.maximum(squares, 0) + min(1, dim / len(points) + 0.05))
        self.metric, self.spread = factor @ axes / stiffness, float(stiffness.max())
        count, is_angle = len(self.umbrella.lifts), inputs.space.periodic[:, None]
        bends = np.maximum(squares[-count:] - 1, 0)
        bent = np.where(is_angle, 0, np.linalg.solve(factor.T, axes[:, -count:]))
        centre = mixture.weights @ mixture.means
        self.umbrella = Umbrella(centre, bent, self.lift * bends / max(bends[-1], FULLY_BENT))


def _scaling(inputs: StageInputs, mixture: GaussianMixture) -> Scaling:
    """A model bends with the size of a step, so each input is only scaled. A log likelihood bends
    in the posterior's own deviations, so its inputs are whitened."""
    count, periods = inputs.space.n_forward, inputs.space.periods
    centre, factor = moments(mixture, periods)
    centre, factor, angles = centre[:count], factor[:count, :count], np.flatnonzero(periods[:count])
    deviations = np.linalg.norm(factor, axis=1)
    whitening = np.diag(1 / np.r_[deviations, deviations[angles]])
    if inputs.likelihood.is_linear:
        whitening[:count, :count] = np.linalg.inv(factor).T
    return Scaling(centre, angles, 2 * np.pi / periods[angles], whitening)


def _is_outdated(old: Scaling, new: Scaling) -> bool:
    stretches = np.linalg.norm(np.linalg.solve(new.whitening, old.whitening), axis=0)
    shift = network.scaled(old, new.centre)
    return bool(abs(np.log(stretches)).max() > np.log(OUTDATED) or np.abs(shift).max() > OUTDATED)


def _lessons(
    inputs: StageInputs, scaling: Scaling, depth_of: Depth, own: np.ndarray
) -> tuple[Lessons, int]:
    """The runs to learn from, which count less far from the chains or far below them; and how many
    of them are a warm start's."""
    archive, dim = inputs.archive, inputs.space.dim
    runs = np.arange(max(archive.first_kept, len(archive) - 8 * WINDOW), len(archive))
    old = inputs.lessons or Lessons(
        archive.points[:0], archive.outputs(runs[:0]), *np.empty((2, 0))
    )
    points, misfits = (
        np.vstack([old.points, archive.points[runs]]),
        np.r_[old.misfits, archive.misfits[runs]],
    )
    runs = np.r_[np.full(len(old.points), -1), runs]
    x = np.nan_to_num(network.scaled(scaling, points), nan=np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        depths = np.maximum(depth_of(points, misfits), 0) / (2 + dim**0.5 / 2)
        weights = np.maximum((1 + depths**2) ** -2, OWN_WEIGHT * np.isin(runs, own))
        weights /= (1 + np.maximum((x**2).mean(1) - NEARBY, 0) ** 2) ** 2
        weights *= 1 + np.minimum(abs(x).max(1) / FAR_OUT, LARGEST_EMPHASIS**0.25) ** 4
        is_new = is_apart(x, STENCIL_STEP)
        weights[runs < 0] *= old.weights * ((x[runs < 0] ** 2).mean(1) < NEARBY)
    # Where a model's likelihood is zero its outputs still hold. A log likelihood has none there.
    has_run = (runs < 0) | ~archive.failed[runs]
    has_outputs = np.isfinite(misfits) if inputs.likelihood.is_linear else has_run
    kept = np.flatnonzero(has_outputs & is_new & (weights > NEGLIGIBLE_WEIGHT))
    # A warm start's come mode by mode, so the latest could all be another mode's. They go evenly.
    turns = np.where(runs[kept] < 0, kept * GOLDEN_RATIO % 1, 1)
    kept = np.sort(kept[np.argsort(turns, kind="stable")][-WINDOW:])
    is_old = runs[kept] < 0
    outputs = np.vstack([old.outputs[kept[is_old]], archive.outputs(runs[kept[~is_old]])])
    return Lessons(points[kept], outputs, misfits[kept], weights[kept]), int(is_old.sum())


def learnt(
    inputs: StageInputs,
    earlier: Guide | None,
    mixture: GaussianMixture,
    depth_of: Depth,
    own: np.ndarray,
    misfire: float,
    n_own: int,
    rng: np.random.Generator,
) -> Guide | None:
    """Trained on the archive around chains with this `mixture`, which have made `n_own` runs.

    `None` if there are too few runs for even a linear map.
    """
    scaling, likelihood = _scaling(inputs, mixture), inputs.likelihood
    if earlier is None or _is_outdated(earlier.network.scaling, scaling):
        layers = network.new_layers(len(scaling.whitening), rng)
    else:
        scaling, layers = earlier.network.scaling, earlier.network.layers
    (points, outputs, _, weights), n_old = _lessons(inputs, scaling, depth_of, own)
    if len(points) < len(scaling.whitening) + 16:
        return None
    # An output that no data judge may be anything, and `predict` takes it from the true runs.
    outputs[:, ~likelihood.used] = np.nan
    offset, basis, y, _ = compress(outputs, weights, likelihood.output_scales(), whole_rank=True)
    # The search's runs, however many, lie on few paths.
    size = min(np.minimum(weights, 1).sum(), 2 * n_own + n_old)
    wanted = np.interp(misfire, (0, 0.5), PASSES) * size / network.BATCH
    n_steps = int(max(min(wanted, MOST_STEPS, TRAINING_WORK / network.cost(layers)), FEWEST_STEPS))
    n_steps *= CATCHING_UP if earlier is None and n_old else 1
    fitted = network.fit(scaling, layers, points, y, weights, n_steps, rng)
    lowest = np.fmin.reduce(inputs.archive.misfits) - BELIEVED_FALL - inputs.space.dim**0.5
    if earlier is None:
        return Guide(
            fitted,
            offset,
            basis,
            float(lowest),
            np.eye(inputs.space.dim),
            Umbrella.flat(inputs.space.dim),
        )
    return dataclasses.replace(
        earlier, network=fitted, offset=offset, basis=basis, lowest=float(lowest)
    )
