"""A mixture's or draws' moments and quantiles, in the user's units. An angle's are circular."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._arguments import Array
from ..mixtures.dense import Mixture
from .priors.distributions import Coefficients, Correlated, Distribution, Flat, Joint
from .space import Space

# A quantile lies within this many deviations of some component's mean, and is found in so many
# halvings.
BRACKET, HALVINGS = 40.0, 64
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(96)
# The numbers that a quadrature holds at once, and that draws of an expansion do. Its quantiles
# come from fewer draws where all would pass that.
QUADRATURE_NUMBERS, DRAWN_NUMBERS, FEWEST_FOR_QUANTILES = 2**22, 2**26, 1000


def _with_angles(
    space: Space, mean: Array, std: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`turns` is the mean of exp(2πi · coordinate / period) for each angle."""
    low, width = space.low[space.periodic], (space.high - space.low)[space.periodic]
    angles = space.spread(space.periodic, False)
    mean[angles] = low + width * ((np.angle(turns) / (2 * np.pi) + 0.5) % 1)
    with np.errstate(divide="ignore"):
        std[angles] = width / (2 * np.pi) * np.sqrt(np.maximum(-2 * np.log(abs(turns)), 0))
    return np.asarray(mean), std


class Marginals(NamedTuple):
    """A block's entries under each component, as an increasing map of normal variables."""

    to_values: Callable[[Array], Array] | None  # None for the identity
    means: Array  # (K, size)
    spreads: np.ndarray

    def moments(self) -> tuple[Array, np.ndarray]:
        """The means and the variances (K, size), by Gauss-Hermite quadrature."""
        if (to_values := self.to_values) is None:
            return self.means, self.spreads**2
        step = max(1, QUADRATURE_NUMBERS // self.means.size)

        def average(function: Callable[[Array], Array]) -> np.ndarray:
            chunks = (slice(i, i + step) for i in range(0, len(NODES), step))
            at = lambda some: to_values(self.means + NODES[some, None, None] * self.spreads)
            total = sum(np.tensordot(WEIGHTS[some], function(at(some)), 1) for some in chunks)
            return np.asarray(total / WEIGHTS.sum())

        mean = average(np.positive)
        return mean, average(lambda values: (values - mean) ** 2)


def block_marginals(space: Space, mixture: Mixture, block: Distribution, where: slice) -> Marginals:
    means = mixture.means[:, where]
    mixing = block.expansion if isinstance(block, Coefficients) else block
    if isinstance(mixing, Correlated) and (mixing.is_expansion or not space.is_identity):
        spreads = np.sqrt(mixture.variances(where, mixing.root))
        return Marginals(mixing.link, mixing.normals(means), spreads)
    to_values = None if space.is_identity else block.from_normal
    return Marginals(to_values, means, np.sqrt(mixture.variances(where)))


def marginals(space: Space, mixture: Mixture, quick: bool = False) -> list[Marginals]:
    """Of each block. `quick` maps by tables where SciPy is slow. A joint block's map has no
    marginals, so its coordinates stand in for its values."""
    found = []
    for block, where in zip(space.blocks, space.block_slices):
        block = Flat(where.stop - where.start) if isinstance(block, Joint) else block
        found.append(block_marginals(space, mixture, block.quick if quick else block, where))
    return found


def mixture_moments(
    space: Space, mixture: Mixture, blocks: list[Marginals]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of each shown entry, from the blocks' `marginals`."""
    with np.errstate(over="ignore", invalid="ignore"):
        means, variances = map(np.hstack, zip(*(block.moments() for block in blocks)))
        mean = mixture.weights @ means
        std = np.sqrt(mixture.weights @ (variances + (means - mean) ** 2))
    are_angles = space.periodic[[where.start for where in space.block_slices]]
    rates = 2 * np.pi / space.periods[space.periodic]
    spreads = np.hstack(
        [b.spreads[:, : b.spreads.shape[1] * is_angle] for b, is_angle in zip(blocks, are_angles)]
    )
    turns = np.exp(1j * rates * mixture.means[:, space.periodic] - (rates * spreads) ** 2 / 2)
    return _with_angles(space, mean, std, mixture.weights @ turns)


def draw_moments(
    space: Space, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, step = space.values(points, quick=True), _draws_at_once(space)
    chunks = [slice(start, start + step) for start in range(0, len(values), step)]
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.asarray(sum(weights[some] @ space.expanded(values[some]) for some in chunks))
        squares = (weights[some] @ (space.expanded(values[some]) - mean) ** 2 for some in chunks)
        std = np.sqrt(sum(squares))
    turns = weights @ np.exp(2j * np.pi * points[:, space.periodic] / space.periods[space.periodic])
    return _with_angles(space, mean, std, turns)


def _draws_at_once(space: Space) -> int:
    return max(FEWEST_FOR_QUANTILES, DRAWN_NUMBERS // space.shown_slices[-1].stop)


def draw_quantiles(
    space: Space, points: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(levels, shown entries). An angle's count from opposite its mean, and may pass its bounds."""
    mean = draw_moments(space, points, weights)[0]
    if space.expansions and len(points) > (count := _draws_at_once(space)):
        ranks = (np.arange(count) + 0.5) / count
        points = points[np.searchsorted(np.cumsum(weights), ranks)]
        weights = np.full(count, 1 / count)
    values, columns = space.around(space.expanded(space.values(points, quick=True)), mean), []
    for column in values.T:
        order = np.argsort(column)
        columns.append(
            np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, column[order])
        )
    return np.column_stack(columns)


def mixture_quantiles(
    space: Space, mixture: Mixture, blocks: list[Marginals], levels: np.ndarray
) -> np.ndarray:
    """As `draw_quantiles` has them, from the blocks' `marginals`."""
    columns = []
    if space.has_angles:
        centre, shown = np.zeros(space.dim), mixture_moments(space, mixture, blocks)[0]
        centre[space.periodic] = shown[space.spread(space.periodic, False)]
    for block, where, (to_values, means, spreads) in zip(space.blocks, space.block_slices, blocks):
        if space.periodic[where.start]:
            # Each component with its nearest turns, on the circle cut open opposite the mean.
            period, origin = space.periods[where], block.to_normal(centre[where])
            offsets = (means - origin + period / 2) % period - period / 2
            images = np.concatenate([offsets + turn * period for turn in range(-3, 4)])
            weights, spreads = np.tile(mixture.weights, 7), np.tile(spreads, (7, 1))
            start = weights @ ndtr((-period / 2 - images) / spreads)
            found = _inverse(weights, images, spreads, levels[:, None] + start)
            columns.append(
                centre[where] + np.clip(found / period, -0.5, 0.5) * (space.high - space.low)[where]
            )
        else:
            found = _inverse(mixture.weights, means, spreads, levels[:, None])
            if to_values is not None:
                found = np.asarray(to_values(found))
                # An entry that is tied in a negative ratio falls as its source rises.
                falls = to_values(means[0] + spreads[0]) < to_values(means[0] - spreads[0])
                if falls.any():
                    mirrored = _inverse(mixture.weights, means, spreads, 1 - levels[:, None])
                    found = np.where(falls, to_values(mirrored), found)
            columns.append(found)
    return np.concatenate(columns, axis=1)


def _inverse(weights: Array, means: Array, spreads: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where Σ wₖ Φ((x − meansₖ) / spreadsₖ) reaches `levels`, for each column."""
    if len(means) == 1:
        return np.asarray(means + spreads * np.clip(ndtri(levels), -BRACKET, BRACKET))
    # A constant entry is a step.
    spreads = np.maximum(spreads, np.finfo(float).tiny ** 0.5)
    zeros = np.zeros((len(levels), means.shape[1]))
    low, high = (
        zeros + (means - BRACKET * spreads).min(0),
        zeros + (means + BRACKET * spreads).max(0),
    )
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        above = weights @ ndtr((middle[:, None] - means) / spreads) > levels
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
