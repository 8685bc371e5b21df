"""The quadratic models of all minima side by side, so that hundreds cost little more than one."""

from typing import NamedTuple

import numpy as np

from ...._arrays import wrapped
from ..gauss_newton import Fit, Site
from .trust_region import Descent

# The squared distance of a bowl's rim, in its minimum's deviations, less d.
RIM = 9


class Bowls(NamedTuple):
    points: np.ndarray  # (K, d)
    rows: np.ndarray  # (K, d, d)
    misfits: np.ndarray  # (K,)
    log_masses: np.ndarray
    periods: np.ndarray  # (d,)

    @classmethod
    def of(cls, fits: list[Fit], periods: np.ndarray) -> "Bowls":
        dim = len(periods)
        return cls(
            np.reshape([fit.point for fit in fits], (-1, dim)),
            np.reshape([fit.rows for fit in fits], (-1, dim, dim)),
            np.array([fit.misfit for fit in fits]),
            np.array([fit.log_mass for fit in fits]),
            periods,
        )

    def extended(self, fit: Fit) -> "Bowls":
        *columns, _ = zip(self, Bowls.of([fit], self.periods))
        points, rows, misfits, log_masses = map(np.concatenate, columns)
        return Bowls(points, rows, misfits, log_masses, self.periods)

    def _squares(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The squared distances (K,) of a point, in each one's deviations or by these `rows`."""
        offsets = wrapped(x - self.points, self.periods)
        y = np.einsum("...ij,...j->...i", self.rows if rows is None else rows, offsets)
        return np.asarray(np.einsum("ki,ki->k", y, y))

    def apart(self, fit: Fit) -> np.ndarray:
        """The squared distances (K,) from a fit, in its deviations or theirs: the larger."""
        return np.maximum(self._squares(fit.point), self._squares(fit.point, fit.rows))

    def hold(self, site: Site) -> np.ndarray:
        """Whether a run is in each, and as high up its side as the bowl predicts."""
        return self._on_the_side(site, self._squares(site.point))

    def _on_the_side(self, site: Site, squares: np.ndarray) -> np.ndarray:
        rises = site.misfit - self.misfits
        return (squares < RIM + len(self.periods)) & (squares / 4 < rises) & (rises < squares)

    def catch(self, descent: Descent) -> np.ndarray:
        """Whether the rest of the descent's way is known to lead to each."""
        squares = self._squares(descent.site.point)
        at_the_bottom = (squares < 1) & (descent.site.misfit > self.misfits)
        if not (sliding := self._on_the_side(descent.site, squares)).any():
            return at_the_bottom
        return at_the_bottom | (sliding & (self._squares(descent.trial) < squares / 2))
