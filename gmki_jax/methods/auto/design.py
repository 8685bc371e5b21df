"""The runs that give every output's quadratic around one mode.

A few probes first show along which axes the model bends. Then come runs on those axes, and on the
pairs of them that bend enough to matter.
"""

import dataclasses
import math

import numpy as np

from ...emulators import Frame, QuadraticEmulator, quadratic
from ...emulators.outputs import compress
from ..interface import Batch
from .stage import Ground

# The step, in deviations. A short one keeps the cubic terms out of the quadratic.
SHORT_STEP, LONG_STEP = 0.5, 2.0
# It is longer where the model's roughness would add up to this many noise deviations at a draw.
ROUGHNESS_AT_A_DRAW = 0.1
# All probes but the last choose the axes. The last shows what they missed.
PROBES = 4
NOT_SHOWN = 1e-8  # of the largest bending
# The pairs that are left out hold this share of the products of their axes' bending. In that sum no
# axis counts above this quantile, or one sharp bend would hide all the others.
LEFT_OUT, CAPPED_AT = 1.5e-3, 0.9
# With fewer parameters, all pairs cost less than a second correction would.
PRUNED_FROM = 48
# If this share of the runs on the axes fails, the centre is in a hole, where the pairs would too.
MOSTLY = 0.5
# What is left of the pairs, as a rule. It only serves to plan the budget.
USUAL_SHARE = 0.55


def _probe_runs(count: int) -> int:
    return (PROBES + 1) * (count + 1)


def usual_runs(count: int) -> int:
    """For one mode of so many parameters."""
    share = USUAL_SHARE if count >= PRUNED_FROM else 1
    return _probe_runs(count) + 2 * count + 1 + int(share * math.comb(count, 2))


def step_for(roughness: float, count: int) -> float:
    """Each of count² terms takes on the roughness over the step's square."""
    return float(np.clip((count * roughness / ROUGHNESS_AT_A_DRAW) ** 0.5, SHORT_STEP, LONG_STEP))


def bending_axes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal axes (d, d), and how much the slopes along each vary over the mode.

    `values` (PROBES + 1, d + 1, r) are the outputs at the centre and at each probe, and a unit step
    from there along each coordinate.
    """
    slopes = values[:, 1:] - values[:, :1]
    *chosen, last = slopes[1:] - slopes[0]
    sizes, axes = np.linalg.eigh(np.mean([change @ change.T for change in chosen], axis=0))
    missed, unseen = ((axes.T @ last) ** 2).sum(1), sizes < NOT_SHOWN * sizes.max()
    # Few outputs show few axes. The others are then arbitrary, and share what was missed.
    missed[unseen] = missed[unseen].sum() / max(unseen.sum(), 1)
    return axes, np.maximum(sizes, missed)


def pairs_that_matter(sizes: np.ndarray) -> np.ndarray:
    """(n, 2), the most bent first."""
    pairs = np.column_stack(np.triu_indices(len(sizes), 1))
    products = sizes[pairs].prod(1)
    order = np.argsort(products, kind="stable")
    total = np.minimum(sizes, np.quantile(sizes, CAPPED_AT))[pairs].prod(1).sum()
    allowed = LEFT_OUT * total if len(sizes) >= PRUNED_FROM else -np.inf
    return pairs[order[np.cumsum(products[order]) > allowed][::-1]]


@dataclasses.dataclass
class Design:
    frame: Frame
    step: float = LONG_STEP
    bending: np.ndarray | None = None  # (d, d) in the frame: what the probes saw, if they ran
    axes: np.ndarray | None = None  # (d, d) in the frame; None until the probes have run
    pairs: np.ndarray | None = None  # (n, 2): those still to run
    draft: QuadraticEmulator | None = None  # its quadratic is in the coordinates of the axes

    def _use(self, axes: np.ndarray, sizes: np.ndarray | None) -> None:
        every = np.column_stack(np.triu_indices(len(axes), 1))
        self.axes, self.pairs = axes, every if sizes is None else pairs_that_matter(sizes)
        self.bending = None if sizes is None else axes * sizes @ axes.T

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """The next points, of the model's parameters, or `None` if no more can be run."""
        count, room = len(self.frame.centre), min(left, ground.capacity)
        units = np.vstack([np.zeros(count), np.eye(count)])
        if self.axes is None and _probe_runs(count) <= room:
            probes = np.vstack([np.zeros(count), rng.standard_normal((PROBES, count))])
            return self.frame.place(np.concatenate(probes[:, None] + units))
        if self.axes is None:
            self._use(np.eye(count), None)
        assert self.axes is not None and self.pairs is not None
        if self.draft is None:
            steps = self.step * np.vstack([units, -units[1:]])
        else:
            steps = quadratic.pair_points(self.pairs[:room], count, self.step)
        return self.frame.place(steps @ self.axes.T) if 0 < len(steps) <= room else None

    def absorb(self, ground: Ground, batch: Batch, linear: QuadraticEmulator) -> None:
        """`linear` stands in for failed runs on the axes."""
        assert batch.outputs is not None
        count, scales = len(self.frame.centre), ground.likelihood.output_scales()
        if self.draft is not None:
            assert self.pairs is not None
            ran, self.pairs = np.split(self.pairs, [len(batch.points)])
            found = self.draft.projected(batch.outputs[~batch.failed])
            quadratic.add_pairs(self.draft.quadratic, ran[~batch.failed], found, self.step)
            return
        outputs, weights = batch.outputs.copy(), np.r_[2.0, np.ones(len(batch.points) - 1)]
        if batch.failed.any():
            guesses = linear.coefficients(ground.space, batch.points[batch.failed])
            outputs[batch.failed] = linear.offset + guesses @ linear.basis
        offset, basis, found, _ = compress(outputs, weights, scales, whole_rank=True)
        if self.axes is not None:
            terms = quadratic.from_axes(
                found[0], found[1 : count + 1], found[count + 1 :], self.step
            )
            self.draft = QuadraticEmulator(self.frame, terms, offset, basis)
            if batch.failed.mean() > MOSTLY:
                self.pairs = np.empty((0, 2), int)
        elif batch.failed.any():
            self._use(np.eye(count), None)
        else:
            self._use(*bending_axes(found.reshape(PROBES + 1, count + 1, -1)))

    def emulator(self) -> QuadraticEmulator | None:
        """With the terms that have been run so far."""
        if self.draft is None or self.axes is None:
            return None
        return self.draft._replace(quadratic=quadratic.turned(self.draft.quadratic, self.axes))
