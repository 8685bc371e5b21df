"""Symmetric points about a mean, and the differences of the residual across them."""

from typing import NamedTuple

import numpy as np

from .._arguments import Array
from .._arrays import namespace


def stencil(means: Array, offsets: Array) -> Array:
    """m, then m + each column of `offsets` (K, d, d), then m − each: (K, 2d + 1, d)."""
    centre = means[:, None, :]
    return namespace(means).concatenate([centre, centre + offsets.mT, centre - offsets.mT], axis=1)


def is_apart(points: np.ndarray, step: float) -> np.ndarray:
    """Which runs (n, d) lie further than `step` from the one before, as a stencil's do not."""
    return np.asarray(np.linalg.norm(np.diff(points, axis=0, prepend=np.inf), axis=1) > step)


class Differences(NamedTuple):
    """The residual around one mean: r(m ± offsetⱼ) = centre ± oddⱼ + evenⱼ."""

    centre: Array  # (m,)
    odd: Array  # (d, m)
    even: Array  # (d, m)
    blind: Array  # (d,): both runs along this direction failed
    lost: Array  # (): so many runs failed that not even the centre can be estimated


def differences(residuals: Array) -> Differences:
    """Differences over one stencil's residuals (2d + 1, m), in which a failed run is a row of NaN.

    A failed centre becomes the midpoint of the complete pairs; a failed point, its partner's
    reflection.
    """
    xp, d = namespace(residuals), len(residuals) // 2
    ran = xp.isfinite(residuals).all(-1, keepdims=True)
    r = xp.where(ran, residuals, 0)
    plus, minus, has_plus, has_minus = r[1 : d + 1], r[d + 1 :], ran[1 : d + 1], ran[d + 1 :]
    pairs = has_plus & has_minus
    midpoint = xp.where(pairs, plus + minus, 0).sum(0) / xp.maximum(2 * pairs.sum(), 1).astype(
        r.dtype
    )
    centre = xp.where(ran[0], r[0], midpoint)
    up, down = (
        xp.where(has_plus, plus - centre[None], 0),
        xp.where(has_minus, minus - centre[None], 0),
    )
    return Differences(
        centre=centre,
        odd=xp.where(pairs, (up - down) / 2, up - down),
        even=xp.where(pairs, (up + down) / 2, 0),
        blind=~(has_plus | has_minus)[:, 0],
        lost=~ran[0, 0] & ~pairs.any(),
    )
