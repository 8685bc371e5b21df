"""A walk from the best minimum to the closest fit of the data, with no regard for the prior.

Unknown noise or a heavy-tailed likelihood can explain a poor fit away. A far better one may then
lie so far out in the prior that no start comes near it, and still hold all the mass.
"""

import dataclasses

import numpy as np

from ....model.likelihoods.likelihood import Likelihood
from ....model.space import Space
from ..gauss_newton import Fit, Site, sites_of, slopes_of
from ..limits import CLOSER_FIT, OUT_OF_REACH
from ..minima import Minimum
from .model_noise import ModelNoise

# Each step tries these lengths at once, in prior deviations, since the model need not be linear.
LENGTHS = 2.0 ** np.arange(8)
# The walk ends at a step that lowers Φ by less than this.
SLOWEST_FALL = 1.0


def _prior_misfit(space: Space, points: np.ndarray) -> np.ndarray:
    """Of the model's parameters, without those of the noise."""
    return np.asarray(space.prior.misfit(points * (np.arange(space.dim) < space.n_forward)))


def _misfit(likelihood: Likelihood, site: Site | None) -> float:
    """Φ without the prior of the model's parameters."""
    if site is None:
        return np.inf
    return float(site.misfit - _prior_misfit(likelihood.space, site.point))


@dataclasses.dataclass
class CloseFit:
    site: Site
    lowest: float  # Φ_R at the minimum from which it set out
    points: np.ndarray  # those to run next; there are none once it has ended
    offsets: np.ndarray | None = None  # if the points are a stencil
    n_steps: int = 0

    @classmethod
    def start(cls, likelihood: Likelihood, best: Minimum) -> "CloseFit":
        """It ends at once, at no cost, unless the minimum's slopes promise a far closer fit."""
        site = Site(best.fit.point, best.row, best.fit.misfit)
        walk = cls(site, site.misfit, site.point[None][:0])
        # With known Gaussian noise the chi-squared test shows a poor fit, and with no more data
        # than parameters every start can fit them.
        if not likelihood.is_least_squares and likelihood.used.sum() > likelihood.space.n_forward:
            walk._plan(likelihood, best.jacobian)
        return walk

    def _plan(self, likelihood: Likelihood, jacobian: np.ndarray) -> None:
        site, space, count = self.site, likelihood.space, likelihood.space.n_forward
        seen = likelihood.curvature(site.row, jacobian, site.point)
        if seen is None or not np.isfinite(seen.rows).all():
            return
        rows = np.vstack([seen.rows[:, :count], np.zeros((count, count))])
        model = Fit.of(site.point[:count], 0.0, rows, seen.gradient[:count])
        steps = np.unique([model.step(length)[0] for length in LENGTHS], axis=0)
        points = site.point + np.pad(steps, ((0, 0), (0, space.dim - count)))
        expected = sites_of(likelihood, points, site.row + steps @ jacobian.T)
        closest = min(_misfit(likelihood, one) for one in expected)
        if _misfit(likelihood, site) - closest > CLOSER_FIT + count:
            totals = _prior_misfit(space, points) + closest
            self.points = points[totals < self.lowest + OUT_OF_REACH]

    def absorb(self, likelihood: Likelihood, model_noise: ModelNoise, rows: np.ndarray) -> None:
        space, points, offsets = likelihood.space, self.points, self.offsets
        self.points, self.offsets = points[:0], None
        if offsets is not None:
            if (slopes := slopes_of(likelihood, self.site, offsets, rows)) is not None:
                self._plan(likelihood, slopes.jacobian)
            return
        best = min(sites_of(likelihood, points, rows), key=lambda one: _misfit(likelihood, one))
        if best and _misfit(likelihood, best) < _misfit(likelihood, self.site) - SLOWEST_FALL:
            self.site, self.n_steps = best, self.n_steps + 1
            self.offsets = model_noise.offsets(None, space.n_forward)
            self.points = best.point + self.offsets.T @ np.eye(space.n_forward, space.dim)
