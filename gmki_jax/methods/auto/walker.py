"""One start of the search, on its way downhill."""

import dataclasses

import numpy as np

from .linearisation import Fit

# A walker is judged by its progress over this many steps.
PATIENCE = 5


@dataclasses.dataclass
class Walker:
    point: np.ndarray  # where it evaluates next
    misfit: float  # the lowest that it has accepted
    radius: float
    bends: np.ndarray  # (n, d): curvature that the last step showed beyond Gauss-Newton's
    fit: Fit | None = None  # at the last accepted point
    promised: float = 0.0
    on_detour: bool = False
    trail: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def at(cls, point: np.ndarray, misfit: float) -> "Walker":
        return cls(point, misfit, 0.5 * len(point) ** 0.5, np.empty((0, len(point))))

    @property
    def progress(self) -> float:
        return self.trail[0] - self.trail[-1] if len(self.trail) > PATIENCE else np.inf

    def advance(self, new: Fit | None, noise: float, smooth: bool) -> None:
        """Accept or reject the point, whose fit is `new`, and choose the next. `noise` is that of Φ_R."""
        if self.fit is None:
            self.fit = new
        else:
            length = float(np.linalg.norm(self.point - self.fit.point))
            fall = -np.inf if new is None else self.fit.misfit - new.misfit
            if new is not None and fall < -max(1, noise) and not self.on_detour:
                # In a curved valley a good step climbs the wall. One more, from there, comes down further on.
                step, promised = new.step(length / 2)
                if promised > -fall:
                    self.point, self.on_detour = new.point + step, True
                    return
            self.bends = self.bends[:0]
            if new is not None and smooth and abs(fall) < 3:
                self.bends = _extra_curvature(self.fit, new)
            self.on_detour = False
            if fall > -noise:
                self.fit = new
            if fall > 0.5 * self.promised:
                if length > 0.9 * self.radius:
                    # A good step that only the radius held back is no sign of a stall.
                    self.trail = self.trail[-PATIENCE:-1]
                self.radius = max(self.radius, 2.5 * length)
            elif fall < 0.15 * self.promised:
                self.radius = max(1e-12, min(self.radius, length) * (0.5 if fall > -noise else 0.3))
        if self.fit is not None:
            self.misfit = self.fit.misfit
            self.trail = [*self.trail[-PATIENCE:], self.misfit]
            step, self.promised = self.fit.stiffened(self.bends).step(self.radius)
            self.point = self.fit.point + step

    def laplace(self) -> Fit:
        """Its fit, narrowed where the Gauss-Newton width is far too large, as at a fold of the model."""
        assert self.fit is not None
        return self.fit.stiffened(self.bends[((self.bends @ self.fit.root) ** 2).sum(1) > 3])


def _extra_curvature(old: Fit, new: Fit) -> np.ndarray:
    """The secant update (0 or 1, d) for the Hessian's term in the residual, where that term is positive."""
    step = new.point - old.point
    explained = sum(fit.axes @ (fit.stiffness**2 * (step @ fit.axes)) for fit in (old, new)) / 2
    excess = new.gradient - old.gradient - explained
    if excess @ step <= 0.2 * explained @ step:
        return np.empty((0, len(step)))
    return excess[None] / np.sqrt(excess @ step)
