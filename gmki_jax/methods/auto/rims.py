"""Whether a basin's outermost draws are where its posterior ends, or only where they stop.

Draws agree with true runs wherever they are. They can still stop short along a ridge: where the
emulator loses the model, or where the ridge has turned too far for the chains' steps.
"""

import functools
import math

import numpy as np

from .basin import Basin
from .linearisation import Fit, Site, fit_at
from .stage import Ground

# A coordinate's rim is this share of the draws at either end. If a quarter of its gaps are further
# than this from the usual, the emulator has lost the model there.
RIM_SHARE, LOST_GAP = 0.02, 2.5
# Whatever happens so many deviations out is harmless.
FAR_ENOUGH = 2.5
# The marginal density must be this many nats below the centre's, so many deviations past the last
# draw: right at the end of a ridge that doubles back it is high.
LEAST_FALL, PAST = 2.5, 0.1
# So many of the nearest ends are tried, each by so many Gauss-Newton steps.
MOST_ENDS, PROFILE_STEPS = 6, 8
# An angle whose draws span this share of a turn has no end.
WHOLE_TURN = 0.9


def is_frayed(scores: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether the emulator loses the model at a near rim, from standard scores (n, k).

    Runs of zero likelihood mark a true edge, so do not count.
    """
    scores, gaps = scores[np.isfinite(gaps)], gaps[np.isfinite(gaps)]
    size = math.ceil(RIM_SHARE * len(gaps))
    rims = np.argpartition(-scores, size, axis=0)[:size]
    is_off = np.quantile(abs(gaps - np.median(gaps))[rims], 0.75, axis=0) > LOST_GAP
    return bool((is_off & (np.take_along_axis(scores, rims, 0).mean(0) < FAR_ENOUGH)).any())


def _emulated_fit(ground: Ground, basin: Basin, z: np.ndarray) -> Fit | None:
    if not np.isfinite(total := basin.emulated_total(ground, z)):
        return None
    row, jacobian = basin.emulator.linearised(z)
    return fit_at(ground.likelihood, Site(z, row, total), jacobian)[0]


def _log_marginal(
    ground: Ground, basin: Basin, direction: np.ndarray, z: np.ndarray, further: float
) -> float:
    """At direction·z + further, on the emulator: by Laplace's method, up to a constant."""
    if (fit := _emulated_fit(ground, basin, z)) is not None and further:
        along = direction @ fit.root
        fit = _emulated_fit(ground, basin, z + further * fit.root @ along / (along @ along))
    if fit is None:
        return -np.inf
    share = 1.0
    for _ in range(PROFILE_STEPS):
        along = direction @ fit.root
        step = fit.root @ (along * (along @ fit.slope) / (along @ along) - fit.slope)
        new = _emulated_fit(ground, basin, fit.point + share * step)
        fit, share = (new, share) if new and new.misfit < fit.misfit else (fit, share / 2)
    return fit.log_mass - math.log(np.linalg.norm(direction @ fit.root))


def is_open(
    ground: Ground, basin: Basin, points: np.ndarray, weights: np.ndarray, gaps: np.ndarray
) -> bool:
    """Along any coordinate or wide axis, for draws with these true weights and gaps."""
    frame, periods = basin.emulator.frame, ground.space.periods
    points = np.hstack([frame.place(frame.whiten(points)), points[:, len(frame.centre) :]])
    has_ends = (periods == 0) | (np.ptp(points, axis=0) < WHOLE_TURN * periods)
    directions = np.vstack([np.eye(len(periods))[has_ends], basin.wide_axes])
    directions = np.vstack([directions, -directions])
    scores = (points - weights @ points) @ directions.T
    deviations = np.maximum(np.sqrt(weights @ scores**2), np.finfo(float).tiny)
    scores /= deviations
    if is_frayed(scores, gaps):
        return True
    reach = scores.max(0)
    for j in np.argsort(reach)[:MOST_ENDS]:
        if reach[j] < FAR_ENOUGH and basin.umbrella is not None:
            marginal = functools.partial(_log_marginal, ground, basin, directions[j])
            past = marginal(points[scores[:, j].argmax()], PAST * deviations[j])
            if past > marginal(points[abs(scores[:, j]).argmin()], 0.0) - LEAST_FALL:
                return True
    return False
