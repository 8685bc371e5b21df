"""Following a thin ridge on the emulators, past the last component that covers it.

Where a ridge bends away within a few of its own widths, no draw from a Gaussian lands on it,
however wide that is. Neither the sampling nor the acquisition would then see that it goes on.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import log_determinants, solve_lower, wrapped
from ....mixtures.dense import GaussianMixture, log_density
from ..expectation import extended
from ..limits import LACKING
from ..proposal import Proposal
from .importance_sampling import SHARES, Adapted, local_shape
from .sample import Sample
from .surrogate import Surrogate

# A walk leaves a component this many deviations out, along each of so many of its longest axes.
FIRST_STEPS, AXES = np.array([2.5, 5.0]), 2
# Later steps, in the deviations of the last new component.
LATER_STEP = 2.0
# The climb back onto the ridge takes at most so many steps, and ends with one that promises less
# than this, in nats.
CLIMBING_STEPS, ON_THE_RIDGE = 4, 1.0
# A walk ends with a component that holds less than this share of the mass and of every variance.
FAINT = 1e-4
MOST_NEW = 100


class RidgePoint(NamedTuple):
    """A new component. Its weight is a share of the mass that is known."""

    log_weight: float
    mean: np.ndarray
    factor: np.ndarray
    is_trusted: bool


def _loose_ends(surrogate: Surrogate, mixture: GaussianMixture) -> tuple[np.ndarray, np.ndarray]:
    """The components' means and first steps, where those steps fall off a ridge."""
    axes, widths, _ = np.linalg.svd(mixture.factors)
    units = (axes * widths[:, None]).mT[:, :AXES]
    units = np.concatenate([units, -units], axis=1)
    origins, units = np.repeat(mixture.means, units.shape[1], axis=0), np.concatenate(units)
    points = origins + np.append(0, FIRST_STEPS)[:, None, None] * units
    start, *ends = surrogate.heights(np.concatenate(points)).reshape(len(points), -1)
    falls_off = ends < start - FIRST_STEPS[:, None] ** 2 / 2 - LACKING
    loose = falls_off.any(0)
    return origins[loose], (FIRST_STEPS[falls_off.argmax(0), None] * units)[loose]


def _climbed(surrogate: Surrogate, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each point moved back onto the ridge, across its step."""
    heights, radii = surrogate.heights(points), np.linalg.norm(steps, axis=1)
    points, active = points.copy(), np.arange(len(points))
    for _ in range(CLIMBING_STEPS):
        planned = [
            (0 * steps[i], 0.0) if fit is None else fit.across(steps[i], radii[i])
            for fit, i in zip(surrogate.fits_at(points[active]), active)
        ]
        moves, promised = map(np.array, zip(*planned))
        found = surrogate.heights(trials := points[active] + moves)
        better = found > heights[active]
        points[active[better]], heights[active[better]] = trials[better], found[better]
        radii[active[~better]] = np.linalg.norm(moves[~better], axis=1) / 4 + np.finfo(float).tiny
        if not len(active := active[promised > ON_THE_RIDGE]):
            break
    return points


def follow(surrogate: Surrogate, mixture: GaussianMixture, sample: Sample) -> list[RidgePoint]:
    """Components along every ridge that the `sample`, drawn from around `mixture`, cannot see."""
    space, found = surrogate.space, list[RidgePoint]()
    if surrogate.likelihood.is_linear:
        return found
    centre, spread = mixture.means[mixture.log_weights.argmax()], np.sqrt(np.diag(mixture.cov))
    (origins, steps), log_evidence = _loose_ends(surrogate, mixture), sample.log_evidence(True)[0]
    while len(origins) and len(found) < MOST_NEW:
        points = _climbed(surrogate, origins + steps, steps)
        values = surrogate.values(points)
        heights = surrogate.unmasked(points, values) - log_evidence
        covered = log_density(mixture, points, space.periods)
        is_unseen = values.alive & (heights > covered + LACKING)
        leverages, onward = surrogate.units.leverage(points, centre, spread), []
        for i in sorted(np.flatnonzero(is_unseen), key=lambda i: -heights[i]):
            if len(found) >= MOST_NEW or _is_taken(points[i], found, space.periods):
                continue
            factor = local_shape(surrogate, mixture, points[i])
            log_weight = heights[i] + log_determinants(factor) + space.dim / 2 * math.log(math.tau)
            found.append(RidgePoint(min(log_weight, 0), points[i], factor, values.trusted[i]))
            if log_weight + math.log(leverages[i]) > math.log(FAINT):
                along = factor.T @ (points[i] - origins[i])
                onward.append((points[i], LATER_STEP * factor @ along / np.linalg.norm(along)))
        origins, steps = np.reshape(onward, (-1, 2, space.dim)).transpose(1, 0, 2)
    return found


def _is_taken(point: np.ndarray, ridges: list[RidgePoint], periods: np.ndarray) -> bool:
    offsets = (solve_lower(c.factor, wrapped(point - c.mean, periods)) for c in ridges)
    return any(offset @ offset < (LATER_STEP / 2) ** 2 for offset in offsets)


def unseen_mass(surrogate: Surrogate, adapted: Adapted, ridges: list[RidgePoint]) -> float:
    """The share of the mass on those ridges that the sampling's draws still miss."""
    log_weights, means = (np.array(column) for column in list(zip(*ridges))[:2])
    proposal = Proposal.around(adapted.mixture, surrogate.units, SHARES)
    heights = surrogate.heights(means) - adapted.sample.log_evidence(True)[0]
    return float(np.exp(log_weights) @ (heights > proposal.densities(means)[1] + LACKING))


def joined(mixture: GaussianMixture, ridges: list[RidgePoint]) -> GaussianMixture:
    return extended(mixture, *list(zip(*ridges))[:3]) if ridges else mixture
