"""A mixture's or draws' moments and quantiles, in the user's units. An angle's are circular."""

import numpy as np
from scipy.special import ndtr

from .._arguments import Array
from ..mixture import GaussianMixture
from .space import Space

# A quantile lies within this many deviations of some component's mean, and is found in so many
# halvings.
BRACKET, HALVINGS = 40.0, 64


def _with_angles(
    space: Space, mean: Array, std: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`turns` is the mean of exp(2πi · coordinate / period) for each angle."""
    angles = space.periodic
    low, width = space.low[angles], (space.high - space.low)[angles]
    mean[angles] = low + width * ((np.angle(turns) / (2 * np.pi) + 0.5) % 1)
    with np.errstate(divide="ignore"):
        std[angles] = width / (2 * np.pi) * np.sqrt(np.maximum(-2 * np.log(abs(turns)), 0))
    return np.asarray(mean), std


def mixture_moments(
    space: Space, mixture: GaussianMixture, quick: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation (dim,). `quick` maps by tables where SciPy is slow."""
    spreads = (mixture.factors**2).sum(-1)
    means, variances = mixture.means, spreads
    with np.errstate(over="ignore", invalid="ignore"):
        if not space.is_identity:
            parts = [
                (block.quick if quick else block).moments(
                    mixture.means[:, where], mixture.factors[:, where]
                )
                for block, where in zip(space.blocks, space.block_slices)
            ]
            means, variances = (np.concatenate(part, axis=-1) for part in zip(*parts))
        mean = mixture.weights @ means
        std = np.sqrt(mixture.weights @ (variances + (means - mean) ** 2))
    rates = 2 * np.pi / space.periods[space.periodic]
    turns = np.exp(
        1j * rates * mixture.means[:, space.periodic] - rates**2 * spreads[:, space.periodic] / 2
    )
    return _with_angles(space, mean, std, mixture.weights @ turns)


def draw_moments(
    space: Space, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = space.values(points, quick=True)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = weights @ values
        std = np.sqrt(weights @ (values - mean) ** 2)
    turns = weights @ np.exp(2j * np.pi * points[:, space.periodic] / space.periods[space.periodic])
    return _with_angles(space, mean, std, turns)


def draw_quantiles(
    space: Space, points: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(levels, dim). An angle's count from opposite its mean, and may pass its bounds."""
    values, mean = space.values(points, quick=True), draw_moments(space, points, weights)[0]
    values = np.where(space.periodic, mean + space.offsets(values, mean), values)
    columns = []
    for column in values.T:
        order = np.argsort(column)
        columns.append(
            np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, column[order])
        )
    return np.column_stack(columns)


def mixture_quantiles(space: Space, mixture: GaussianMixture, levels: np.ndarray) -> np.ndarray:
    """(levels, dim), as `draw_quantiles` has them."""
    centre, columns = mixture_moments(space, mixture, quick=True)[0], []
    for block, where in zip(space.blocks, space.block_slices):
        means, factors = mixture.means[:, where], mixture.factors[:, where]
        to_values, means, spreads = block.marginals(means, factors)
        if space.is_identity:
            to_values, means, spreads = np.positive, mixture.means, np.linalg.norm(factors, axis=-1)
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
            columns.append(to_values(_inverse(mixture.weights, means, spreads, levels[:, None])))
    return np.concatenate(columns, axis=1)


def _inverse(weights: Array, means: Array, spreads: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where Σ wₖ Φ((x − meansₖ) / spreadsₖ) reaches `levels`, for each column."""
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
