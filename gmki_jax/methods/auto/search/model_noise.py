"""The model's own noise, from rounding, solvers or stairs, and difference steps that suit it."""

import dataclasses

import numpy as np

from ....model.likelihoods.likelihood import Likelihood
from ..gauss_newton import Fit

WIDEST_STEP = 0.5  # in prior deviations
# Shorter steps than these drown in rounding: in posterior deviations, and as a share of the point.
SHORTEST_STEP, SHORTEST_SHARE = 1e-5, 1e-13
# Second differences need longer steps than first ones.
SHORTEST_CURVED_STEP = 0.03
# Above this many noise deviations the steps are so wide that differences must be central.
ROUGH = 3e-3
# Far from the data, rounding grows with the residual, by at most this share of it.
ROUNDING_AT_MOST = 1e-5
# Unevenly spaced, so that no periodic error in the model can hide between them.
PROBE_POSITIONS = np.array(
    [-1.0, -0.87, -0.69, -0.55, -0.34, -0.19, 0.03, 0.16, 0.37, 0.51, 0.72, 0.84, 1.0]
)
PROBE_LINES, MOST_PROBES = 3, 6
# One line that shows less noise than this settles the matter. More may be a kink that it crossed.
# Far from the data, this share of the residual is only float64's rounding.
PLAINLY_SMOOTH, ROUNDING_SHARE = 1e-6, 1e-9
# It is measured again when the residual has shrunk this much, in squares.
REPROBE_FALL = 1000
# If the difference step changes by more than this factor, earlier fits are void.
STEP_CHANGE = 5


@dataclasses.dataclass
class ModelNoise:
    size: float  # in noise deviations, over all outputs together
    share: float  # as a share of the residual, where it was measured

    @classmethod
    def measure(cls, likelihood: Likelihood, fit: Fit, rows: np.ndarray) -> "ModelNoise | None":
        """From the outputs on `probe_line`s: the median of what a polynomial leaves over."""
        found, degree = [], len(PROBE_POSITIONS) // 2
        rows = np.where(likelihood.used, rows, 0)
        for line in rows.reshape(-1, len(PROBE_POSITIONS), rows.shape[1]):
            ran = np.isfinite(likelihood.misfits(line, np.tile(fit.point, (len(line), 1))))
            if (spare := ran.sum() - degree - 1) > 1:
                basis = np.linalg.qr(np.vander(PROBE_POSITIONS[ran], degree + 1))[0]
                errors = line[ran] - basis @ (basis.T @ line[ran])
                sizes = likelihood.sizes(errors, line[ran][ran.sum() // 2], fit.point)
                found.append(np.sqrt((sizes[np.isfinite(sizes)] ** 2).sum() / spare))
        if not found:
            return None
        size = float(sorted(found)[(len(found) - 1) // 2])
        return cls(size, size / (1 + np.sqrt(2 * fit.gain)))

    @property
    def is_rough(self) -> bool:
        return self.size > ROUGH

    @property
    def spread(self) -> float:
        """The difference step, in posterior deviations, that balances noise and curvature."""
        return max(SHORTEST_STEP, self.size**0.5, 10 * self.size)

    @property
    def misfit_noise(self) -> float:
        """How far Φ_R jitters near a minimum."""
        return 1e-6 + self.size * (1 + self.size) / 2

    def voids(self, old: "ModelNoise") -> bool:
        """Whether fits made with the `old` one's steps are of no use."""
        is_near = 1 / STEP_CHANGE < self.spread / old.spread < STEP_CHANGE
        return (old.is_rough or self.is_rough) and not is_near

    def offsets(self, last: Fit | None, count: int, curved: bool = False) -> np.ndarray:
        """A stencil's steps (count, count) in the model's parameters, along the last fit's axes."""
        spread = (
            max(self.spread, SHORTEST_CURVED_STEP, 5 * self.size**0.5) if curved else self.spread
        )
        if last is None:
            return min(spread / (10 if curved else 1), WIDEST_STEP) * np.eye(count)
        spread = max(spread, 100 * min(self.share, ROUNDING_AT_MOST) * np.sqrt(2 * last.gain))
        axes, stiffness = model_axes(last, count)
        lengths = np.minimum(spread / stiffness, WIDEST_STEP)
        return axes * np.maximum(lengths, SHORTEST_SHARE * (1 + np.abs(last.point).max()))


@dataclasses.dataclass
class NoiseProbes:
    """Lines of runs that measure it: at first, closer in, and at the best minimum."""

    n_done: int = 0
    n_lines: int = 1
    fit: Fit | None = None  # where the latest lie
    at_a_minimum: bool = False

    def request(
        self, fits: list[Fit], best: Fit | None, count: int, room: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """At the lowest of all `fits`, which may be that of the `best` minimum."""
        lines = min(self.n_lines, room // (MOST_PROBES * len(PROBE_POSITIONS)))
        if not fits or lines <= 0 or self.n_done >= MOST_PROBES:
            return None
        lowest = min(fits, key=lambda fit: fit.misfit)
        is_closer = self.fit is None or (
            self.n_lines > 1 and lowest.gain + 1 < self.fit.gain / REPROBE_FALL
        )
        if not is_closer and (self.at_a_minimum or lowest is not best):
            return None
        self.fit, self.at_a_minimum = lowest, lowest is best
        return np.concatenate([probe_line(lowest, count, rng) for _ in range(lines)])

    def absorb(self, likelihood: Likelihood, rows: np.ndarray) -> ModelNoise | None:
        """`None` if the lines do not tell. One line that shows noise calls for more."""
        self.n_done += 1
        measured = ModelNoise.measure(likelihood, self.fit, rows) if self.fit else None
        if self.n_lines == 1 and (
            measured is None or (measured.size > PLAINLY_SMOOTH and measured.share > ROUNDING_SHARE)
        ):
            self.n_lines, self.fit, self.at_a_minimum = PROBE_LINES, None, False
            return None
        return measured


def model_axes(fit: Fit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The fit's axes and stiffnesses in the model's own parameters, with the noise held still."""
    if count == len(fit.point):
        return fit.axes, fit.stiffness
    _, stiffness, axes = np.linalg.svd(fit.rows[:, :count], full_matrices=False)
    return axes.T, stiffness


def probe_line(fit: Fit, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points on a random line through the fit, about half a posterior deviation to either side."""
    axes, stiffness = model_axes(fit, count)
    shares = rng.choice([-1, 1], count) * rng.uniform(0.3, 0.7, count) / max(1, count / 4) ** 0.5
    direction = np.pad(axes @ (np.minimum(1 / stiffness, 1) * shares), (0, len(fit.point) - count))
    return fit.point + PROBE_POSITIONS[:, None] * direction
