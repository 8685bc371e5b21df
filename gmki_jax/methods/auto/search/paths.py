"""Where descents have been. One that is about to step where another stood joins it, at no cost."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...._arrays import wrapped
from ....model.likelihoods.likelihood import Likelihood
from .trust_region import GOOD, Descent

# The iterates' Jacobians take at most so many numbers; the highest iterates go first.
PATH_NUMBERS, MOST_ITERATES = 2**20, 400
# An iterate stands in for a trial point if it is within this share of the step from it.
NEAR_ENOUGH = 0.35
# The model must map every direction at least this far the same way at both places.
SAME_SIDE = 0.2


@dataclasses.dataclass
class Paths:
    points: np.ndarray  # (n, d)
    misfits: np.ndarray
    starts: np.ndarray  # whose each iterate is
    jacobians: np.ndarray  # (n, size, n_forward)

    @classmethod
    def of(cls, descents: list[Descent], earlier: "Paths | None") -> "Paths | None":
        """The earlier iterates, and the places of these descents."""
        known = earlier and set(zip(earlier.starts.tolist(), earlier.misfits.tolist()))
        new = [
            (w.site.point, w.site.misfit, w.start, w.jacobian)
            for w in descents
            if w.jacobian is not None
            and w.jacobian.size < PATH_NUMBERS
            and (w.start, w.site.misfit) not in (known or ())
        ]
        if not new:
            return earlier
        columns = [np.array(column) for column in zip(*new)]
        if earlier is not None:
            columns = [np.concatenate(pair) for pair in zip(vars(earlier).values(), columns)]
        kept = np.argsort(columns[1], kind="stable")[
            : min(MOST_ITERATES, PATH_NUMBERS // columns[3][0].size)
        ]
        return cls(*(column[kept] for column in columns))

    def met_by(
        self, descent: Descent, likelihood: Likelihood, root: Callable[[int], int]
    ) -> int | None:
        """The start whose iterate would be a good step for the descent, unless its `root`, which
        it has joined, is that descent."""
        space, count = likelihood.space, likelihood.space.n_forward
        length = np.linalg.norm((descent.trial - descent.site.point)[:count])
        gaps = np.linalg.norm(
            wrapped(self.points - descent.trial, space.periods)[:, :count], axis=1
        )
        lower = self.misfits < descent.site.misfit - GOOD * descent.promised
        near = np.flatnonzero(lower & (gaps < NEAR_ENOUGH * length))
        others = [i for i in near if root(self.starts[i]) != descent.start]
        for i in sorted(others, key=gaps.__getitem__)[:2]:
            if self._same_side(descent, likelihood, int(i)):
                return int(self.starts[i])
        return None

    def _same_side(self, descent: Descent, likelihood: Likelihood, i: int) -> bool:
        """Whether no fold of the model lies between the descent and an iterate.

        Mirror modes can lie closer together than a step is long. Across the fold between them,
        J⁺J′ has a negative eigenvalue. The noise parameters must agree too.
        """
        if descent.jacobian is None or descent.fit is None:
            return False
        count, site = likelihood.space.n_forward, descent.site
        if np.abs(self.points[i] - descent.trial)[count:].max(initial=0) > 1:
            return False
        if descent.learns_curvature:
            # With no Jacobian to compare, it must be close along each axis of the descent's own.
            gap = (
                wrapped(self.points[i] - descent.trial, likelihood.space.periods) @ descent.fit.axes
            )
            step = (descent.trial - site.point) @ descent.fit.axes
            return bool((abs(gap) < NEAR_ENOUGH * abs(step) + 1 / descent.fit.stiffness).all())
        scales = likelihood.output_scales()
        if scales is None:
            level = np.linalg.norm(descent.jacobian) / np.linalg.norm(descent.fit.rows[:, :count])
            scales = np.full(len(site.row), level or 1.0)
        own, other = (
            np.vstack([(jacobian / scales[:, None])[likelihood.used], np.eye(count)])
            for jacobian in (descent.jacobian, self.jacobians[i])
        )
        return bool(np.linalg.eigvals(np.linalg.lstsq(own, other)[0]).real.min() > SAME_SIDE)
