"""Where walkers have been. One that is about to step where another stood joins it, at no cost."""

import dataclasses

import numpy as np

from ..._arrays import wrapped
from ...model.likelihood import Likelihood
from .walker import GOOD, Walker

# The footprints' Jacobians take at most so many numbers; the highest footprints go first.
TRAIL_NUMBERS, MOST_FOOTPRINTS = 2**20, 400
# A footprint stands in for a trial point if it is within this share of the step from it.
NEAR_ENOUGH = 0.35
# The model must map every direction at least this far the same way at both places.
SAME_SIDE = 0.2


@dataclasses.dataclass
class Trails:
    points: np.ndarray  # (n, d)
    misfits: np.ndarray
    starts: np.ndarray  # whose each footprint is
    jacobians: np.ndarray  # (n, size, n_forward)

    @classmethod
    def of(cls, walkers: list[Walker], earlier: "Trails | None") -> "Trails | None":
        """The earlier footprints, and the places of these walkers."""
        known = set() if earlier is None else set(zip(earlier.starts, earlier.misfits))
        new = [
            (w.site.point, w.site.misfit, w.start, w.jacobian)
            for w in walkers
            if w.jacobian is not None
            and w.jacobian.size < TRAIL_NUMBERS
            and (w.start, w.site.misfit) not in known
        ]
        if not new:
            return earlier
        columns = [np.array(column) for column in zip(*new)]
        if earlier is not None:
            columns = [np.concatenate(pair) for pair in zip(vars(earlier).values(), columns)]
        kept = np.argsort(columns[1], kind="stable")[
            : min(MOST_FOOTPRINTS, TRAIL_NUMBERS // columns[3][0].size)
        ]
        return cls(*(column[kept] for column in columns))

    def met_by(self, walker: Walker, likelihood: Likelihood, own: np.ndarray) -> int | None:
        """The start, not among its `own`, whose footprint would be a good step for the walker."""
        space, count = likelihood.space, likelihood.space.n_forward
        length = np.linalg.norm((walker.trial - walker.site.point)[:count])
        gaps = np.linalg.norm(wrapped(self.points - walker.trial, space.periods)[:, :count], axis=1)
        lower = self.misfits < walker.site.misfit - GOOD * walker.promised
        for i in sorted(
            np.flatnonzero(lower & ~own & (gaps < NEAR_ENOUGH * length)), key=gaps.__getitem__
        )[:2]:
            if self._same_side(walker, likelihood, int(i)):
                return int(self.starts[i])
        return None

    def _same_side(self, walker: Walker, likelihood: Likelihood, i: int) -> bool:
        """Whether no fold of the model lies between the walker and a footprint.

        Mirror modes can lie closer together than a step is long. Across the fold between them,
        J⁺J′ has a negative eigenvalue. The noise parameters must agree too.
        """
        assert walker.jacobian is not None and walker.fit is not None
        count, site = likelihood.space.n_forward, walker.site
        if np.abs(self.points[i] - walker.trial)[count:].max(initial=0) > 1:
            return False
        if walker.learns_curvature:
            # With no Jacobian to compare, it must be close along each axis of the walker's own.
            gap = wrapped(self.points[i] - walker.trial, likelihood.space.periods) @ walker.fit.axes
            step = (walker.trial - site.point) @ walker.fit.axes
            return bool((abs(gap) < NEAR_ENOUGH * abs(step) + 1 / walker.fit.stiffness).all())
        scales = likelihood.output_scales()
        if scales is None:
            level = np.linalg.norm(walker.jacobian) / np.linalg.norm(walker.fit.rows[:, :count])
            scales = np.full(len(site.row), level or 1.0)
        own, other = (
            np.vstack([(jacobian / scales[:, None])[likelihood.used], np.eye(count)])
            for jacobian in (walker.jacobian, self.jacobians[i])
        )
        return bool(np.linalg.eigvals(np.linalg.lstsq(own, other)[0]).real.min() > SAME_SIDE)
