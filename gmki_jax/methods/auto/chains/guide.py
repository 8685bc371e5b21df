"""A region's network: what it learns from, and how far HMC goes on it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from ...._arrays import in_chunks
from ....emulators import network
from ....emulators.network import Network, Scaling
from ....emulators.outputs import compress
from ....mixtures.dense import GaussianMixture
from ...stencil import is_apart
from ..stage import BELIEVED_FALL, StageInputs
from . import hamiltonian
from .density import moments
from .hamiltonian import CHAINS, NEARBY, Landscape, Trajectory
from .moves import Move
from .records import Tally

# It learns from the latest so many runs: in the first number of passes if its proposals were all
# accepted, and in up to the second as its errors had them rejected.
WINDOW, PASSES = 16_384, (15, 70)
# That takes at least so many steps, and else at most so many multiplications for a run of each.
FEWEST_STEPS, TRAINING_WORK = 100, 1.2e8
# Its weights are drawn afresh once the chains have moved or shrunk by this factor of its scale.
OUTDATED = 3.0
# Runs below this weight are left out.
NEGLIGIBLE_WEIGHT = 1e-3
# Beyond so many deviations in one input a run counts more, as for a variance, up to twice as far.
FAR_OUT = 3.0
# A run that the network itself proposed shows where it errs, so counts this much however low it is.
# With more, its worst misses would draw it away from the posterior.
OWN_WEIGHT = 0.05
# A run this close to the one before it is part of a stencil, and adds nothing.
STENCIL_STEP = 0.01
# HMC's own moves are tuned to this acceptance.
AIMED_ACCEPTANCE = 0.8
# The leapfrogs between two true runs take so many multiplications, and number at least so many.
WORK, FEWEST_LEAPFROGS = 1.3e7, 60
# They rise to that while true runs accept more than this share, and else fall.
TOO_BOLD = 0.1
# They make at most so many moves. With many, the shortest steps fall in proportion.
MOST_MOVES = 20
# The metric takes no gradient as longer than this many times the median.
STEEPEST = 6.0

# How far runs with these points and misfits lie below the lowest chains.
Depth = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclasses.dataclass
class Guide:
    network: Network
    offset: np.ndarray  # the outputs are offset + coefficients·basis
    basis: np.ndarray
    lowest: float
    metric: np.ndarray
    spread: float = 1.0  # the largest deviation of the chains, in the metric's units
    step_size: float = 0.3
    n_leapfrogs: float = 16.0  # between two true runs

    @functools.cached_property
    def _on_device(self) -> dict[float, Landscape]:
        """Its landscape at the likelihood's latest power. It is not saved."""
        return {}

    def landscape(self, inputs: StageInputs, beta: float) -> Landscape:
        if beta not in self._on_device:
            likelihood, space = inputs.likelihood, inputs.space
            misfit = likelihood.restricted(self.offset, self.basis).misfit
            # A wrong guess of a model fits badly, but a log likelihood may come out as anything.
            rise = likelihood.is_linear * space.n_forward / 2
            new = Landscape(self.network, misfit, self.lowest, space.prior, beta, self.metric, rise)
            self._on_device[beta] = jax.device_put(new)
        return self._on_device[beta]

    @property
    def trajectory(self) -> Trajectory:
        """Each move turns the widest direction by about a quarter of a circle, if it can."""
        whole = math.pi / 2 * self.spread / (self.step_size * np.mean(hamiltonian.STEP_RANGE))
        # With several moves, a rejected one seldom leaves a chain where it was.
        n_moves = max(round(self.n_leapfrogs / max(whole, 1)), 2)
        leapfrogs, n_moves = math.ceil(self.n_leapfrogs / n_moves), min(n_moves, MOST_MOVES)
        shortest = hamiltonian.STEP_RANGE[0] * min(1, 4 / n_moves)
        return Trajectory(self.step_size, leapfrogs, n_moves, shortest)

    def tune_step(self, acceptance: float) -> None:
        """From that of HMC's own moves."""
        self.step_size *= math.exp(acceptance - AIMED_ACCEPTANCE)

    def tune_length(self, tally: Tally) -> None:
        most = max(WORK / network.cost(self.network), FEWEST_LEAPFROGS)
        is_too_bold = tally.accepted[Move.NETWORK] < TOO_BOLD * tally.tries[Move.NETWORK]
        self.n_leapfrogs = float(
            np.clip(self.n_leapfrogs * (0.85 if is_too_bold else 1.4), 2, most)
        )

    def measure(
        self, inputs: StageInputs, beta: float, points: np.ndarray, mixture: GaussianMixture
    ) -> None:
        """The metric, from the mean outer product of the network's gradients at draws (n, d)."""
        at = functools.partial(hamiltonian.state_at, self.landscape(inputs, beta))
        slopes = np.nan_to_num(in_chunks(at, CHAINS, points).slopes, posinf=0, neginf=0)
        factor, dim = moments(mixture, inputs.space.periods)[1], points.shape[1]
        # In the chains' own deviations no direction is softer than 1, whatever few gradients show.
        slopes = slopes @ np.linalg.solve(self.metric, factor)
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True) + np.finfo(float).tiny
        slopes *= np.minimum(1, STEEPEST * np.median(lengths) / lengths)
        squares, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
        stiffness = np.sqrt(np.maximum(squares, 0) + min(1, dim / len(points) + 0.05))
        self.metric, self.spread = factor @ axes / stiffness, float(stiffness.max())
        self._on_device.clear()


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


def _training_runs(
    inputs: StageInputs, scaling: Scaling, depth_of: Depth, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The runs to learn from, and their weights: less far from the chains or far below them."""
    archive, dim = inputs.archive, inputs.space.dim
    runs = np.arange(max(archive.first_kept, len(archive) - 8 * WINDOW), len(archive))
    points, misfits = archive.points[runs], archive.misfits[runs]
    x = np.nan_to_num(network.scaled(scaling, points), nan=np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        depths = np.maximum(depth_of(points, misfits), 0) / (2 + dim**0.5 / 2)
        weights = np.maximum((1 + depths**2) ** -2, OWN_WEIGHT * np.isin(runs, own))
        weights /= (1 + np.maximum((x**2).mean(1) - NEARBY, 0) ** 2) ** 2
        weights *= 1 + np.minimum(abs(x).max(1) / FAR_OUT, 2) ** 4
        is_new = is_apart(x, STENCIL_STEP)
    # Where a model's likelihood is zero its outputs still hold. A log likelihood has none there.
    has_outputs = np.isfinite(misfits) if inputs.likelihood.is_linear else ~archive.failed[runs]
    kept = np.flatnonzero(has_outputs & is_new & (weights > NEGLIGIBLE_WEIGHT))[-WINDOW:]
    return runs[kept], weights[kept]


def learnt(
    inputs: StageInputs,
    earlier: Guide | None,
    mixture: GaussianMixture,
    depth_of: Depth,
    tally: Tally,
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
    runs, weights = _training_runs(inputs, scaling, depth_of, tally.guided)
    points, outputs = inputs.archive.points[runs], inputs.archive.outputs(runs)
    if len(points) < len(scaling.whitening) + 16:
        return None
    # An output that no data judge may be anything, and `predict` takes it from the true runs.
    outputs[:, ~likelihood.used] = np.nan
    offset, basis, y, _ = compress(outputs, weights, likelihood.output_scales(), whole_rank=True)
    # The search's runs, however many, lie on few paths.
    size = min(np.minimum(weights, 1).sum(), 2 * n_own)
    wanted = np.interp(tally.misfire, (0, 0.5), PASSES) * size / network.BATCH
    n_steps = int(max(min(wanted, TRAINING_WORK / network.cost(layers)), FEWEST_STEPS))
    fitted = network.fit(scaling, layers, points, y, weights, n_steps, rng)
    lowest = np.fmin.reduce(inputs.archive.misfits) - BELIEVED_FALL - inputs.space.dim**0.5
    if earlier is None:
        return Guide(fitted, offset, basis, float(lowest), np.eye(inputs.space.dim))
    return dataclasses.replace(
        earlier, network=fitted, offset=offset, basis=basis, lowest=float(lowest)
    )
