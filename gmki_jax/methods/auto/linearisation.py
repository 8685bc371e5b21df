"""A local quadratic model of Φ_R from finite differences, with steps that suit the model's own noise."""

import dataclasses

import numpy as np

from ..stencil import differences

WIDEST_STEP = 0.5  # in prior deviations
# Unevenly spaced, so that no periodic error in the model can hide between them.
PROBE_POSITIONS = np.array([-1.0, -0.87, -0.69, -0.55, -0.34, -0.19, 0.03, 0.16, 0.37, 0.51, 0.72, 0.84, 1.0])
PROBE_DEGREE = 6


@dataclasses.dataclass
class Fit:
    """Φ_R(point + axes·y) ≈ misfit + ½‖stiffness∘y + slope‖² − ½‖slope‖²."""

    point: np.ndarray
    misfit: float
    axes: np.ndarray  # (d, d), orthonormal columns
    stiffness: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, point: np.ndarray, misfit: float, jacobian: np.ndarray, residual: np.ndarray) -> "Fit":
        left, stiffness, axes = np.linalg.svd(jacobian, full_matrices=False)
        # Only a flat prior leaves a direction unconstrained. It gets the width of the starting points.
        free = (stiffness <= 1e-12 * stiffness[0]) & (stiffness < 1)
        return cls(point, misfit, axes.T, np.where(free, 1.0, stiffness), np.where(free, 0.0, residual @ left))

    @property
    def gain(self) -> float:
        """The fall in Φ_R that a full step promises."""
        return float(self.slope @ self.slope / 2)

    @property
    def gradient(self) -> np.ndarray:
        return self.axes @ (self.stiffness * self.slope)

    @property
    def log_mass(self) -> float:
        """The Laplace estimate, up to a constant."""
        return float(-self.misfit - np.log(self.stiffness).sum())

    @property
    def root(self) -> np.ndarray:
        """S with S Sᵀ the Laplace covariance."""
        return self.axes / self.stiffness

    @property
    def centre(self) -> np.ndarray:
        """The minimum, where it is close enough to trust the last step without a run; else the point."""
        return self.point - self.root @ self.slope if self.gain < 0.05 else self.point

    def squared_distance(self, x: np.ndarray) -> float:
        return float((((x - self.point) @ self.axes * self.stiffness) ** 2).sum())

    def stiffened(self, rows: np.ndarray) -> "Fit":
        """The same gradient, with rowsᵀ rows added to the Hessian."""
        if not len(rows):
            return self
        jacobian = np.vstack([(self.axes * self.stiffness).T, rows])
        return Fit.of(self.point, self.misfit, jacobian, np.pad(self.slope, (0, len(rows))))

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """The Levenberg-Marquardt step no longer than about `radius`, and the fall that it promises.

        It is the Kalman update of a Gaussian around the point, whose width serves as the trust region.
        """
        damping, pull, curvature = 0.0, self.stiffness * self.slope, self.stiffness**2
        for _ in range(30):
            y = -pull / (curvature + damping)
            length = np.linalg.norm(y)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) / ((y / length) ** 2 / (curvature + damping)).sum()
        return self.axes @ y, float(-pull @ y - curvature @ y**2 / 2)


def linearise(
    point: np.ndarray, offsets: np.ndarray, residuals: np.ndarray, proper: np.ndarray, last: Fit | None
) -> Fit | None:
    """The fit from a stencil along the orthogonal columns of `offsets`, or `None` if too much of it failed.

    `residuals` are those of a whole stencil, or of its centre and forward half.
    """
    d = len(point)
    seen = differences(np.vstack([residuals, np.full((2 * d + 1 - len(residuals), residuals.shape[1]), np.nan)]))
    if seen.lost or seen.blind.all():
        return None
    lengths = np.linalg.norm(offsets, axis=0)
    directions = offsets / lengths
    columns = np.vstack([seen.odd.T / lengths, proper[:, None] * directions])
    # A direction whose runs failed keeps its last stiffness and has no slope, so the step leaves it alone.
    columns[:, seen.blind] = 0
    held = np.diag(np.ones(d) if last is None else last.stiffness)[seen.blind]
    residual = np.concatenate([seen.centre, proper * point, np.zeros(len(held))])
    return Fit.of(point, float(residual @ residual / 2), np.vstack([columns, held]) @ directions.T, residual)


@dataclasses.dataclass
class Roughness:
    """The part of the whitened residual that is not smooth: rounding, solver noise or stairs."""

    size: float  # its norm
    share: float  # as a share of the residual's norm, where it was measured

    @classmethod
    def measure(cls, residuals: np.ndarray) -> "Roughness | None":
        """From lines (n, positions, m) of `probe_line`: the median of what a polynomial leaves unexplained."""
        found = []
        for line in residuals:
            ran = np.isfinite(line).all(1)
            if (spare := ran.sum() - PROBE_DEGREE - 1) >= 2:
                basis = np.linalg.qr(np.vander(PROBE_POSITIONS[ran], PROBE_DEGREE + 1))[0]
                size = np.linalg.norm(line[ran] - basis @ (basis.T @ line[ran])) / np.sqrt(spare)
                found.append((size, size / (1 + np.linalg.norm(line[ran], axis=1).min())))
        return cls(*map(float, sorted(found)[(len(found) - 1) // 2])) if found else None

    @property
    def is_rough(self) -> bool:
        """Whether the steps are so wide that differences must be central."""
        return self.size > 3e-3

    @property
    def spread(self) -> float:
        """The difference step, in posterior deviations, that balances the noise against the curvature."""
        return max(1e-5, self.size**0.5, 10 * self.size)

    def offsets(self, last: Fit | None, dim: int) -> np.ndarray:
        """The stencil's steps (d, d): along the last fit's axes, and longer far from the data, where rounding grows."""
        if last is None:
            return min(self.spread, WIDEST_STEP) * np.eye(dim)
        spread = max(self.spread, 100 * min(self.share, 1e-5) * np.sqrt(2 * last.misfit))
        lengths = np.minimum(spread / last.stiffness, WIDEST_STEP)
        return last.axes * np.maximum(lengths, 1e-13 * (1 + np.abs(last.point).max()))


def probe_line(fit: Fit, rng: np.random.Generator) -> np.ndarray:
    """Points on a random line through the fit, about half a posterior deviation to either side."""
    d = len(fit.point)
    lengths = (
        np.minimum(1 / fit.stiffness, 1) * rng.choice([-1, 1], d) * rng.uniform(0.3, 0.7, d) / max(1, d / 4) ** 0.5
    )
    return fit.point + PROBE_POSITIONS[:, None] * (fit.axes @ lengths)
