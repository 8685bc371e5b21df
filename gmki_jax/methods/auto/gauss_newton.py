"""A local quadratic model of Φ_R around one run."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..._arrays import pad_rows
from ...model.likelihoods.likelihood import Likelihood
from ..stencil import differences

# A direction this much softer than the stiffest is lost in rounding.
UNCONSTRAINED = 1e-12
# A last step that promises less than this is taken without a run.
TRUSTED_GAIN = 0.05
DAMPING_STEPS, RADIUS_SLACK = 30, 1.05


@dataclasses.dataclass
class Fit:
    """Φ_R(point + axes·y) ≈ misfit + ½‖stiffness∘y + slope‖² − ½‖slope‖²."""

    point: np.ndarray
    misfit: float
    axes: np.ndarray  # (d, d), orthonormal columns
    stiffness: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, point: np.ndarray, misfit: float, rows: np.ndarray, gradient: np.ndarray) -> "Fit":
        """From the gradient, and rows (d or more, d) with rowsᵀ rows the Hessian."""
        _, stiffness, axes = np.linalg.svd(rows, full_matrices=False)
        # Only a flat prior leaves a direction unconstrained. It gets the width of the starting
        # points.
        free = (stiffness <= UNCONSTRAINED * stiffness[0]) & (stiffness < 1)
        stiffness = np.where(free, 1.0, stiffness)
        return cls(
            point, misfit, axes.T, stiffness, np.where(free, 0.0, axes @ gradient / stiffness)
        )

    @property
    def rows(self) -> np.ndarray:
        return (self.axes * self.stiffness).T

    @property
    def gain(self) -> float:
        """The fall in Φ_R that a full step promises."""
        return float(self.slope @ self.slope / 2)

    @property
    def gradient(self) -> np.ndarray:
        return self.axes @ (self.stiffness * self.slope)

    @functools.cached_property
    def log_mass(self) -> float:
        """The Laplace estimate, up to a constant."""
        return float(-self.misfit - np.log(self.stiffness).sum())

    @property
    def root(self) -> np.ndarray:
        """S with S Sᵀ the Laplace covariance."""
        return self.axes / self.stiffness

    @property
    def centre(self) -> np.ndarray:
        """The minimum, if the last step is short enough to trust unrun; else the point."""
        return self.point - self.root @ self.slope if self.gain < TRUSTED_GAIN else self.point

    def stiffened(self, rows: np.ndarray) -> "Fit":
        """The same gradient, with rowsᵀ rows added to the Hessian."""
        if not len(rows):
            return self
        return Fit.of(self.point, self.misfit, np.vstack([self.rows, rows]), self.gradient)

    def across(self, direction: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        """The `step` that goes no further along `direction`."""
        unit = direction / np.linalg.norm(direction)
        return self.stiffened(self.stiffness[0] * unit[None]).step(radius)

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """The Levenberg-Marquardt step within about `radius`, and the fall that it promises.

        It is the Kalman update of a Gaussian around the point, whose width serves as the trust
        region.
        """
        damping, pull, curvature = 0.0, self.stiffness * self.slope, self.stiffness**2
        for _ in range(DAMPING_STEPS):
            y = -pull / (curvature + damping)
            with np.errstate(over="ignore"):  # A length that overflows leads to a step of zero.
                length = np.sqrt(y @ y)
            if length <= RADIUS_SLACK * radius:
                break
            damping += (length / radius - 1) / ((y / length) ** 2 / (curvature + damping)).sum()
        return self.axes @ y, float(-pull @ y - curvature @ y**2 / 2)


class Site(NamedTuple):
    """A point that has been run, with its noise parameters at their best."""

    point: np.ndarray  # (d,)
    row: np.ndarray  # (size,): the outputs
    misfit: float  # Φ_R


def sites_of(likelihood: Likelihood, points: np.ndarray, rows: np.ndarray) -> list[Site | None]:
    """`None` stands for a run that failed, or has no likelihood."""
    points, misfits = likelihood.with_best_noise(rows, points)
    totals = likelihood.space.totals(points, misfits)
    return [
        Site(point, row.copy(), float(total)) if np.isfinite(total) else None
        for point, row, total in zip(points, rows, totals)
    ]


def site_at(likelihood: Likelihood, point: np.ndarray, row: np.ndarray) -> Site:
    """With its noise parameters as they are."""
    misfits = likelihood.misfits(row[None], point[None])
    return Site(point, row, float(likelihood.space.totals(point[None], misfits)[0]))


class Slopes(NamedTuple):
    """What a stencil shows of the outputs."""

    jacobian: np.ndarray  # (size, n_forward)
    bends: np.ndarray  # (n_forward, size): second differences, or zeros if the stencil is one-sided
    blind: np.ndarray  # (k, n_forward): unit directions along which every run failed


def slopes_of(
    likelihood: Likelihood, site: Site, offsets: np.ndarray, rows: np.ndarray
) -> Slopes | None:
    """From the runs at the site plus, and perhaps minus, the orthogonal columns of `offsets`."""
    count = len(offsets)
    rows = np.where(likelihood.used, np.vstack([site.row, rows]), 0)
    rows[likelihood.failed(rows)] = np.nan
    seen = differences(pad_rows(rows, 2 * count + 1, np.nan))
    if seen.blind.all():
        return None
    lengths = np.linalg.norm(offsets, axis=0)
    directions = (offsets / lengths).T
    return Slopes(
        seen.odd.T / lengths @ directions, 2 * np.asarray(seen.even), directions[seen.blind]
    )


def fit_at(likelihood: Likelihood, site: Site, jacobian: np.ndarray) -> tuple[Fit | None, bool]:
    """The Gauss-Newton model, and whether the likelihood gave it any curvature in the model's
    parameters. A log likelihood that is itself the model's output gives none.
    """
    space, seen = likelihood.space, likelihood.curvature(site.row, jacobian, site.point)
    if seen is None or not np.isfinite(seen.rows).all():
        return None, True
    # An angle has no prior to pull it, but cannot be wider than its circle.
    stiffness = space.prior.stiffness(site.point)
    rows = np.vstack([seen.rows, np.diag(stiffness + space.periodic)])
    gradient = seen.gradient + stiffness * site.point
    is_curved = seen.rows[:, : space.n_forward].any() or (len(seen.rows) and not jacobian.any())
    return Fit.of(site.point, site.misfit, rows, gradient), bool(is_curved)
