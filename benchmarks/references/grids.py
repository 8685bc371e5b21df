"""Reference posteriors in a few dimensions, by brute force on a grid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


class Grid:
    """A density known up to a constant, tabulated at the midpoints of equal cells."""

    def __init__(
        self,
        log_density: Callable[[np.ndarray], np.ndarray],
        bounds: Sequence[tuple[float, float]],
        n: int = 0,
    ) -> None:
        n = n or (4000 if len(bounds) == 1 else 300)
        self.axes = [low + (high - low) * (np.arange(n) + 0.5) / n for low, high in bounds]
        self.cell = np.prod([(high - low) / n for low, high in bounds])
        self.shape = (n,) * len(bounds)
        self.points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(bounds))
        logs = log_density(self.points)
        self.log_evidence = float(logsumexp(logs) + np.log(self.cell))
        self.masses = np.exp(logs - logsumexp(logs))
        self.mean = self.masses @ self.points
        self.std = np.sqrt(self.masses @ (self.points - self.mean) ** 2)

    def masses_of(self, mixture: Any) -> np.ndarray:
        chunks = np.array_split(self.points, -(-len(self.points) // 20_000))
        return np.exp(np.concatenate([mixture.log_prob(chunk) for chunk in chunks])) * self.cell

    def l1(self, mixture: Any) -> float:
        """∫|q − p|, twice the total variation. The mixture's mass outside the grid counts in
        full.
        """
        return self.l1_of_masses(self.masses_of(mixture))

    def l1_of_masses(self, q: np.ndarray) -> float:
        return float(np.abs(q - self.masses).sum() + max(0, 1 - q.sum()))


def quadrant(x: np.ndarray) -> np.ndarray:
    """Which of the four regions between the diagonals holds each point."""
    return 2 * (x[:, 0] > x[:, 1]) + (x[:, 0] > -x[:, 1])


def square_map(case: str) -> Grid:
    noise = {"A": 0.2, "B": 0.5, "C": 1.0, "D": 1.5}[case]
    return Grid(
        lambda x: norm.logpdf(1, x[:, 0] ** 2, noise) + norm.logpdf(x[:, 0], 3, 2), [(-5, 5)]
    )


def bimodal(case: str) -> Grid:
    mean = [{"A": 0.0, "B": 0.5}[case], 0.0]
    return Grid(
        lambda x: norm.logpdf(4.2297, (x[:, 0] - x[:, 1]) ** 2) + norm.logpdf(x, mean).sum(1),
        [(-5, 5)] * 2,
    )


def four_modes() -> Grid:
    def log_density(x: np.ndarray) -> np.ndarray:
        return norm.logpdf(4.2297, (x @ [[1, 1], [-1, 1]]) ** 2).sum(1) + norm.logpdf(
            x, [0.5, 0]
        ).sum(1)

    return Grid(log_density, [(-4, 4)] * 2)


def circle() -> Grid:
    return Grid(lambda x: norm.logpdf(1, (x**2).sum(1), 0.3), [(-3, 3)] * 2)
