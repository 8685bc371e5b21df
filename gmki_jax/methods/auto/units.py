"""Points in the user's units, where a little mass far out can set a deviation."""

import numpy as np

from ..._arguments import Array
from ..._arrays import wrapped
from ...model.space import Space

LARGEST_LEVERAGE = 1e30


def in_user_units(
    space: Space, points: np.ndarray, centre: Array, unbounded: np.ndarray
) -> np.ndarray:
    """The parameters whose moments users read (n, d).

    An angle is its offset from `centre`. An `unbounded` one has no moments, and stays as it is.
    """
    offsets = wrapped(points - centre, space.periods)
    if space.is_identity and space.prior.scale.ndim == 2:
        return offsets @ space.prior.scale.T
    if space.is_identity or (space.periodic | unbounded).all():
        return offsets
    values: np.ndarray = space.standard_values(points)
    return np.where(space.periodic | unbounded, offsets, values)


def leverage_of(
    space: Space, points: Array, centre: Array, spread: np.ndarray, unbounded: np.ndarray
) -> np.ndarray:
    """1 + the largest squared distance of each point from `centre` along any parameter, in the
    user's units and relative to the width of centre ± spread."""
    if space.is_identity:
        scores = (points - centre) / spread
    else:
        values = in_user_units(
            space, np.vstack([centre + np.outer([-1, 0, 1], spread), points]), centre, unbounded
        )
        with np.errstate(all="ignore"):
            scores = (values[3:] - values[1]) / np.maximum(
                abs(values[2] - values[0]) / 2, np.finfo(float).tiny
            )
        if space.coupled.any():
            # Such a value's width ignores the coordinates' correlations, so they count as well.
            widths = np.maximum(space.widths(np.asarray(centre), spread), np.finfo(float).tiny)
            with np.errstate(all="ignore"):
                own = np.fmax(abs(values[3:] - values[1]) / widths, abs(points - centre) / spread)
            scores = np.where(space.coupled & ~unbounded, own, scores)
    return 1 + np.minimum(abs(scores).max(1), LARGEST_LEVERAGE**0.5) ** 2


def standard_scores(
    space: Space, points: np.ndarray, weights: np.ndarray, unbounded: np.ndarray
) -> np.ndarray:
    """The points (n, d) in the user's units, less their weighted mean, over their deviation."""
    centre = points[weights.argmax()].copy()
    if space.periodic.any():
        turns = np.exp(2j * np.pi * points[:, space.periodic] / space.periods[space.periodic])
        centre[space.periodic] = (
            np.angle(weights @ turns) / (2 * np.pi) * space.periods[space.periodic]
        )
    values = np.clip(
        in_user_units(space, points, centre, unbounded), -(LARGEST_LEVERAGE**4), LARGEST_LEVERAGE**4
    )
    values = values - weights @ values
    deviations = np.maximum(np.sqrt(weights @ values**2), LARGEST_LEVERAGE**-4)
    return np.clip(values / deviations, -(LARGEST_LEVERAGE**0.5), LARGEST_LEVERAGE**0.5)


def moment_statistics(scores: np.ndarray) -> np.ndarray:
    """Columns (n, 2d) whose means are the errors of each mean and each deviation, in deviations."""
    return np.hstack([scores, (scores**2 - 1) / 2])


def scores_by(
    space: Space, draws: np.ndarray, weights: np.ndarray, points: np.ndarray, unbounded: np.ndarray
) -> np.ndarray:
    """The `standard_scores` of other points, by the moments of these weighted draws."""
    both, padded = np.vstack([draws, points]), np.pad(weights, (0, len(points)))
    return standard_scores(space, both, padded, unbounded)[len(draws) :]
