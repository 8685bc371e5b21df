"""Where a posterior's draws show a valley, which its mixture may lack or may only seem to have.

The mixture lives in coordinates in which the prior is standard normal, so it cannot see a gap in
the prior. Fitted to the chains' draws in many dimensions, it also has valleys that are noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._arrays import wrapped
from ..mixtures.dense import Draws
from ..mixtures.modes import LIGHT, SHALLOW, SHALLOW_IF_LIGHT
from ..model.priors.distributions import LogNormal, Uniform
from ..model.priors.scipy_stats import KNOT_SPACING, KNOTS, Tabulated
from ..model.space import Space

# Each side of a cut needs so many effective draws and this share of the mass, to have a shape.
FEWEST_DRAWS, LIGHTEST_SIDE = 10, 1e-3
# Each parameter with a gap doubles the cells, so the cutting stops at as many as can be read.
MOST_CELLS = 32
# Principal axes cost the square of the parameters, so are found for at most so many. Along one that
# is thinner than this share of their deviations, as for shares that sum to one, all is rounding.
MOST_AXES, THINNEST_AXIS = 256, 1e-4
# An interval in which none of the prior's draws fell may still have the mass of so many.
UNSEEN_DRAWS = 3
# A prior's table jumps a gap where one step is so many times as long as those a little before and
# after it. Beyond so many deviations its steps may be rounding.
JUMP, JUMP_DEPTH = 4.0, 5.0
# The density between two groups is smoothed over this share of their distance, which leaves any
# valley that `SHALLOW` would count nearly as deep as it is, and is read at so many places.
SMOOTHING, PLACES = 0.1, 21


class Cell(NamedTuple):
    """The values x with normals @ x > offsets."""

    normals: np.ndarray  # (k, d)
    offsets: np.ndarray  # (k,)

    def holds(self, values: np.ndarray) -> np.ndarray:
        used = self.normals.any(0)
        return np.asarray((values[:, used] @ self.normals[:, used].T > self.offsets).all(1))

    def halves(self, normal: np.ndarray, cut: float) -> list["Cell"]:
        return [
            Cell(np.vstack([self.normals, side * normal]), np.append(self.offsets, side * cut))
            for side in (-1, 1)
        ]


class PriorLevels(NamedTuple):
    """The prior's mass on one side of each draw, and how much an interval may have missed."""

    levels: np.ndarray
    unseen: float

    @classmethod
    def among(cls, drawn: np.ndarray, x: np.ndarray) -> "PriorLevels":
        """From the prior's own draws."""
        return cls(np.searchsorted(np.sort(drawn), x) / len(drawn), UNSEEN_DRAWS / len(drawn))


def may_have_gaps(space: Space) -> np.ndarray:
    """The parameters whose prior is not known to have a single peak."""
    sizes = [where.stop - where.start for where in space.block_slices]
    is_plain = np.repeat([isinstance(block, LogNormal | Uniform) for block in space.blocks], sizes)
    return np.flatnonzero(~(is_plain | space.linear))


def _tables(space: Space) -> dict[int, np.ndarray]:
    """By parameter, a SciPy prior's values at the `KNOTS`."""
    found, doubtful = dict[int, np.ndarray](), may_have_gaps(space)
    for block, where in zip(space.blocks, space.block_slices):
        if where.start in doubtful and isinstance(block.quick, Tabulated):
            columns = block.quick.from_normal(np.tile(KNOTS[:, None], where.stop - where.start)).T
            found |= dict(enumerate(columns, where.start))
    return found


def jumps(space: Space) -> dict[int, np.ndarray]:
    """By parameter, the steps of a prior's table that cross a gap, counted from zero.

    The table spreads such a step's mass over the gap, where the prior has next to none.
    """
    found = {}
    for i, knots in _tables(space).items():
        steps = np.diff(knots[abs(KNOTS) <= JUMP_DEPTH])
        is_jump = steps[2:-2] / JUMP > np.maximum(steps[:-4], steps[4:])
        if is_jump.any():
            found[i] = np.flatnonzero(is_jump) - len(is_jump) // 2
    return found


def in_steps(z: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which of a parameter's coordinates lie in these steps of its table."""
    return np.isin(np.floor(z / KNOT_SPACING), steps)


def cells(space: Space, draws: Draws) -> list[Cell]:
    """The values' space, cut wherever both the prior and the draws have a valley."""
    values = space.values(draws.points, quick=True)
    # Beside a jump a table's spline stalls, which would pass for a peak. Straight lines do not.
    for i, knots in _tables(space).items():
        values[:, i] = np.interp(draws.points[:, i], KNOTS, knots)
    done, waiting = list[Cell](), [Cell(np.empty((0, space.dim)), np.empty(0))]
    while waiting and len(done) + len(waiting) < MOST_CELLS:
        cell = waiting.pop(0)
        mine = cell.holds(values) & (draws.weights > 0)
        weights = draws.weights[mine]
        for normal, x, prior in _views(space, draws.points[mine], values[mine], weights):
            if (cut := _cut(x, prior, weights)) is not None:
                waiting += cell.halves(normal, cut)
                break
        else:
            done.append(cell)
    return done + waiting


def _views(
    space: Space, points: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, PriorLevels]]:
    """Directions in which to look for a gap, each with the draws' places along it and the prior's
    mass below them: the parameters, and then the principal axes of a joint prior's."""
    table = space.prior_draws
    drawn = values[:0] if table is None else table.values[: table.n_prior_draws]
    for i in may_have_gaps(space):
        z, x = points[:, i], values[:, i]
        steps = np.diff(x[np.argsort(z)])
        is_own = not space.joint[i] or (steps >= 0).all() or (steps <= 0).all()
        prior = PriorLevels(ndtr(z), 0.0) if is_own else PriorLevels.among(drawn[:, i], x)
        yield np.eye(1, space.dim, i)[0], x, prior
    if not (1 < space.joint.sum() <= MOST_AXES and len(values)):
        return
    with np.errstate(all="ignore"):
        offsets = (values - np.average(values, 0, weights)) * np.sqrt(weights)[:, None]
        scales = np.linalg.norm(offsets, axis=0)
    used = space.joint & np.isfinite(scales) & (scales > 0)
    _, spreads, axes = np.linalg.svd(offsets[:, used] / scales[used], full_matrices=False)
    for axis in axes[spreads > THINNEST_AXIS] / scales[used]:
        normal, x = np.zeros(space.dim), values[:, used] @ axis
        normal[used] = axis
        yield normal, x, PriorLevels.among(drawn[:, used] @ axis, x)


def _cut(x: np.ndarray, prior: PriorLevels, weights: np.ndarray) -> float | None:
    """The bottom of a valley that both the draws x and the prior have.

    A valley is measured against the middle half of the mass on each side, not against the highest
    point, so that the edges of a ring or of a U-shaped density do not pass for peaks.
    """
    order, count = np.argsort(x, kind="stable"), len(x)
    x, weights, ranks, reach = x[order], weights[order], prior.levels[order], int(count**0.5 / 2)
    # A constant may have a few values by rounding.
    if np.count_nonzero(np.diff(x)) < 2 * FEWEST_DRAWS:
        return None
    levels, squares = np.cumsum(weights), np.cumsum(weights**2)
    masses, squares = (np.array([sums, sums[-1] - sums]) for sums in (levels, squares))
    has_shape = (masses**2 > FEWEST_DRAWS * squares) & (masses > LIGHTEST_SIDE * levels[-1])
    at = np.flatnonzero(has_shape.all(0))
    below, above = masses[:, at]
    # For each place, the first and the last draw (3, n) of its surroundings and of both sides.
    quartiles = [below / 4, below + above / 4, 3 * below / 4, below + 3 * above / 4]
    sides = np.searchsorted(levels, quartiles)
    first = np.vstack([np.maximum(at - reach, at // 2), sides[:2]])
    last = np.vstack([np.minimum(at + reach, (at + count) // 2), sides[2:]])
    expected = abs(ranks[last] - ranks[first]) + [[prior.unseen], [0], [0]]
    with np.errstate(all="ignore"):
        densities = np.array([levels[last] - levels[first], expected]) / (x[last] - x[first])
    is_valley = (densities[:, 0] < SHALLOW * densities[:, 1:].min(1)).all(0)
    if not is_valley.any():
        return None
    best = np.where(is_valley, densities[1, 0], np.inf).argmin()
    around = x[first[0, best] : last[0, best] + 1]
    return float(around[np.diff(around).argmax() :][:2].mean())


def joined(
    draws: Draws, labels: np.ndarray, anchored: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """For each label, the one that it goes by once groups with no valley between them are joined.

    Two groups that are `anchored`, each at a peak of its own, stay apart. Any other, lightest
    first, joins the group to which its pass is highest.
    """
    heirs = np.arange(len(anchored))
    for own in np.argsort(np.bincount(labels, draws.weights, len(heirs)), kind="stable"):
        masses = np.bincount(now := heirs[labels], draws.weights, len(heirs))
        others = [other for other in np.flatnonzero(masses) if other != own]
        if anchored[own] or not masses[own] or not others:
            continue
        passes = [_pass(draws, now == own, now == other, periods) for other in others]
        other = others[np.argmax(passes)]
        if max(passes) >= (SHALLOW if masses[[own, other]].min() > LIGHT else SHALLOW_IF_LIGHT):
            heirs[heirs == own] = other
    return heirs


def _pass(draws: Draws, one: np.ndarray, other: np.ndarray, periods: np.ndarray) -> float:
    """The lowest density between two groups of draws, as a share of that at the lower one's mean.

    It is read along Fisher's discriminant, the direction that tells them apart best.
    """
    means, offsets, weights = [], [], []
    for mine in (one, other):
        points, own = draws.points[mine], draws.weights[mine]
        around = wrapped(points - points[own.argmax()], periods)
        means.append(points[own.argmax()] + (shift := own @ around / own.sum()))
        offsets.append(around - shift)
        weights.append(own)
    gap, within, shares = (
        wrapped(means[1] - means[0], periods),
        np.vstack(offsets),
        np.hstack(weights),
    )
    cov = (within.T * shares) @ within
    scales = np.sqrt(np.diag(cov)) + abs(gap) * np.finfo(float).eps + np.finfo(float).tiny ** 0.5
    axis = np.linalg.lstsq(cov / scales / scales[:, None], gap / scales)[0] / scales
    if not gap @ axis > 0:
        return 0.0
    # The two means are at 0 and 1.
    places = within @ axis / (gap @ axis) + np.repeat([0, 1], [one.sum(), other.sum()])
    distances = (np.linspace(0, 1, PLACES)[:, None] - places) / SMOOTHING
    densities = np.exp(-(distances**2) / 2) @ shares
    return float(densities.min() / max(densities[[0, -1]].min(), np.finfo(float).tiny))
