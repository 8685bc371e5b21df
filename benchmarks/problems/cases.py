"""Problems with an independent truth, and how far a result is from it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import gmki_jax as gmki

from ..references import grids


@dataclasses.dataclass
class Case:
    """A problem whose first coordinates have the marginal `grid`. `region` labels the points by
    mode.
    """

    problem: gmki.Problem
    grid: grids.Grid
    region: Callable[[np.ndarray], np.ndarray] = lambda x: (x[:, 0] > 0).astype(int)
    log_evidence_of_rest: float = 0.0

    @property
    def log_evidence(self) -> float:
        return self.grid.log_evidence + self.log_evidence_of_rest

    def mass_error(self, points: np.ndarray, masses: np.ndarray) -> float:
        labels = self.region(self.grid.points)
        found = np.bincount(self.region(points), masses, minlength=labels.max() + 1)
        return float(
            np.abs(found - np.bincount(labels, self.grid.masses, minlength=len(found))).max()
        )

    def errors(self, result: gmki.Result) -> dict[str, float]:
        grid, dim = self.grid, len(self.grid.axes)
        marginal = result.mixture.marginal(range(dim))
        masses = grid.masses_of(marginal)
        return {
            "L1": grid.l1_of_masses(masses),
            "mass": self.mass_error(grid.points, masses),
            "evidence": np.inf
            if result.log_evidence is None
            else abs(result.log_evidence - self.log_evidence),
        } | moment_errors(result.mean[:dim], result.std[:dim], grid.mean, grid.std)


def moment_errors(
    mean: np.ndarray, std: np.ndarray, true_mean: np.ndarray, true_std: np.ndarray
) -> dict[str, float]:
    return {
        "mean": float(np.abs((mean - true_mean) / true_std).max()),
        "std": float(np.abs(std / true_std - 1).max()),
    }


def is_wrong(errors: dict[str, float]) -> bool:
    """What a result that says `reliable` must never be."""
    limits = {"L1": 0.3, "mass": 0.05, "evidence": 0.2, "mean": 0.2, "std": 0.2}
    return any(not errors[name] <= limit for name, limit in limits.items() if name in errors)


def paper_case(name: str, *case: str) -> Case:
    problem, grid = getattr(gmki.problems, name)(*case), getattr(grids, name)(*case)
    if name == "square_map":
        return Case(problem, grid)
    return Case(
        problem,
        grid,
        (lambda x: (x[:, 0] > x[:, 1]).astype(int)) if name == "bimodal" else grids.quadrant,
    )


def padded_four_modes(extra: int, noise: float = 0.3) -> Case:
    """Four modes, with more coordinates that are each observed as 0."""
    base = gmki.problems.four_modes()
    problem = gmki.Problem(
        lambda t: jnp.concatenate([base.forward(t[:2]), t[2:]]),
        np.append(base.observations, np.zeros(extra)),
        noise_std=np.append([1, 1], np.full(extra, noise)),
        prior=gmki.Normal(np.append(0.5, np.zeros(extra + 1)), 1),
    )
    return Case(
        problem, grids.four_modes(), grids.quadrant, extra * norm.logpdf(0, 0, np.hypot(1, noise))
    )


def planar(
    forward: Callable[[Any], Any],
    y: Any,
    noise: Any,
    mean: Any,
    std: Any,
    bounds: Any,
    n: int = 400,
) -> Case:
    """A two-parameter problem. `forward` maps (2, ...) to a list of outputs."""
    problem = gmki.Problem(
        lambda t: jnp.stack(forward(t)), y, noise_std=noise, prior=gmki.Normal(mean, std)
    )

    def log_density(x: np.ndarray) -> np.ndarray:
        return norm.logpdf(y, np.stack(forward(x.T), 1), noise).sum(1) + norm.logpdf(
            x, mean, std
        ).sum(1)

    return Case(problem, grids.Grid(log_density, bounds, n))


def banana(noise: float) -> Case:
    return planar(
        lambda t: [t[1] - t[0] ** 2], [0], noise, [0, 0], [1, 5], [(-4.5, 4.5), (-3, 18)], 900
    )


def funnel(std: float) -> Case:
    """v ~ N(0, std²) and x ~ N(0, eᵛ), cut off by a prior N(0, 10²) on x. The shifted mean supplies
    e^(−v/2).
    """
    forward = lambda t: [t[1] * jnp.exp(-t[0] / 2)]
    return planar(
        forward,
        [0],
        1,
        [-(std**2) / 2, 0],
        [std, 10],
        [(-4.5 * std, 4.5 * std), (-12 * std, 12 * std)],
        900,
    )


def many_modes() -> Case:
    """A lattice of peaks, about fifty of which carry more than 0.2% of the mass."""
    case = planar(
        lambda t: list(jnp.sin(np.pi * t)), [0, 0], 0.15, [0.3, 0.1], 1.6, [(-7.5, 7.5)] * 2, 600
    )
    case.region = lambda x: (np.clip(np.round(x), -8, 8).astype(int) + 8) @ [17, 1]
    return case


def square_and_identity(t: np.ndarray) -> np.ndarray:
    return np.array([t[0] * t[0], t[1]])


def base_problem(
    fn: Callable[[Any], Any] | None = square_and_identity, **options: Any
) -> gmki.Problem:
    """(t₀², t₁) = (1, 0) with noise 0.1, as a black box: two modes of mass one half, near (±1,
    0).
    """
    forward = None if fn is None else gmki.BlackBox(fn, **options)
    return gmki.Problem(forward, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0))


def two_modes(distort: Callable[[Any, Any], Any] = lambda g, t: g) -> Case:
    """The base problem, whose outputs `distort` may spoil. The truth stays the clean one."""
    case = planar(lambda t: [t[0] ** 2, t[1]], [1, 0], 0.1, [0, 0], 1, [(-1.5, 1.5), (-0.6, 0.6)])
    case.problem = base_problem(lambda t: distort(square_and_identity(t), t))
    return case


def jitter(t: np.ndarray, size: int) -> np.ndarray:
    """Standard normal noise that is a function of the parameters, as a solver's is."""
    return np.random.default_rng(t.view(np.uint32)).standard_normal(size)


PAPER: dict[str, Callable[[], Case]] = {
    **{f"1D {case}": functools.partial(paper_case, "square_map", case) for case in "ABCD"},
    **{f"2D {case}": functools.partial(paper_case, "bimodal", case) for case in "AB"},
    "four modes": functools.partial(paper_case, "four_modes"),
    "circle": functools.partial(paper_case, "circle"),
}
HARD: dict[str, Callable[[], Case]] = {
    "banana, noise 0.5": functools.partial(banana, 0.5),
    "banana, noise 0.1": functools.partial(banana, 0.1),
    "funnel, deviation 1": functools.partial(funnel, 1.0),
    "funnel, deviation 3": functools.partial(funnel, 3.0),
    "50 modes": many_modes,
}
ROUGH: dict[str, Callable[[], Case]] = {
    "float32": lambda: two_modes(lambda g, t: g.astype(np.float32)),
    "six digits": lambda: two_modes(lambda g, t: [float(f"{value:.6g}") for value in g]),
    "solver noise": lambda: two_modes(lambda g, t: g + 0.01 * jitter(t, 2)),
    "staircase": lambda: two_modes(lambda g, t: np.round(g / 0.04) * 0.04),
}
