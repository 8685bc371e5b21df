"""The coordinates at which a joint prior has given values, by Gauss-Newton steps on its map."""

from collections.abc import Callable

import numpy as np

from ..._arrays import unit_rows

MOST_STEPS, DIFFERENCE_STEP = 100, 1e-5
# In the prior's deviations: the longest step, where steps stop, and the error that is left to a
# point that counts as reached.
LONGEST_STEP, CONVERGED, REACHED = 1.0, 1e-11, 1e-5
# Keeps a coordinate that no value depends on where it is.
DAMPING = 1e-10
JACOBIAN_NUMBERS = 2**21


def preimages(
    to_values: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Points (n, d) that differ from `start` in the `free` coordinates. NaN where there is none."""
    size = max(1, JACOBIAN_NUMBERS // (free.sum() * len(free)))
    parts = [
        _solved(to_values, values[i : i + size], start[i : i + size].copy(), np.flatnonzero(free))
        for i in range(0, len(values), size)
    ]
    return np.concatenate([start[:0], *parts])


def _solved(
    to_values: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    z: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    errors, radii = np.full(len(z), np.inf), np.full(len(z), LONGEST_STEP)
    last, nudges = np.zeros((len(z), len(free))), DIFFERENCE_STEP * unit_rows(free, z.shape[1])
    active = np.flatnonzero(np.isfinite(z).all(1))
    for _ in range(MOST_STEPS):
        here = to_values(z[active])[:, free]
        gaps = values[active][:, free] - here
        is_exact = (abs(gaps) <= CONVERGED * abs(here)).all(1)
        errors[active[is_exact]] = 0
        active, here, gaps = active[~is_exact], here[~is_exact], gaps[~is_exact]
        if not len(active):
            break
        with np.errstate(all="ignore"):
            slopes = (to_values(z[active, None] + nudges)[..., free] - here[:, None]).mT
            # Each value's error is measured by the step that would mend it alone.
            scales = np.linalg.norm(slopes, axis=2) + np.finfo(float).tiny ** 0.5
            slopes = np.nan_to_num(slopes / scales[..., None])
            gaps = np.clip(np.nan_to_num(DIFFERENCE_STEP * gaps / scales, nan=np.inf), -1e9, 1e9)
        errors[active] = abs(gaps).max(1)
        normal = slopes.mT @ slopes + DAMPING * np.eye(len(free))
        steps = np.linalg.solve(normal, slopes.mT @ gaps[..., None])[..., 0]
        radii[active] /= np.where((steps * last[active]).sum(1) < 0, 2, 1)
        steps = np.clip(steps, -radii[active, None], radii[active, None])
        z[active[:, None], free] += steps
        last[active], active = steps, active[abs(steps).max(1) > CONVERGED]
    return np.where((errors < REACHED)[:, None], z, np.nan)
