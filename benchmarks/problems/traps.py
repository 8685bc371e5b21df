"""Problems made to fool the check. Each seed also draws the problem's constants, and a grid gives
the truth.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import norm

import gmki_jax as gmki

from ..references.grids import Grid
from .cases import moment_errors


@dataclasses.dataclass
class Trap:
    """`forward` maps two rows of parameters to a list of outputs. The prior is N(0, I), or with
    `log_width` that of (exp(log_width · z₀), z₁)."""

    forward: Callable[[Any], list]
    y: Any
    noise: Any
    log_width: float = 0.0
    budget: int | None = None
    reach: float = 6.0
    direct: bool = False  # the model returns only its log likelihood

    def outputs(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.stack(self.forward(values.T), 1)

    @property
    def prior(self) -> dict[str, Any]:
        first = gmki.LogNormal(0, self.log_width) if self.log_width else gmki.Normal(0, 1)
        return {"a": first, "b": gmki.Normal(0, 1)}

    @property
    def problem(self) -> gmki.Problem:
        prior = self.prior
        model = lambda p: self.outputs(np.column_stack([p["a"], p["b"]]))
        if self.direct:
            log_likelihood = lambda p: norm.logpdf(self.y, model(p), self.noise).sum(1)
            return gmki.Problem.from_log_likelihood(
                gmki.BlackBox(log_likelihood, batched=True), prior
            )
        return gmki.Problem(
            gmki.BlackBox(model, batched=True), self.y, noise_std=self.noise, prior=prior
        )

    def values(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack([np.exp(self.log_width * z[:, 0]), z[:, 1]]) if self.log_width else z

    def grid(self, n: int = 1200) -> Grid:
        def log_density(z: np.ndarray) -> np.ndarray:
            misfits = (((self.outputs(self.values(z)) - self.y) / self.noise) ** 2).sum(1) / 2
            constant = norm.logpdf(np.zeros(len(self.y)), 0, self.noise).sum() - np.log(2 * np.pi)
            return constant - np.nan_to_num(misfits, nan=np.inf) - (z**2).sum(1) / 2

        return Grid(log_density, [(-self.reach, self.reach), (-6, 6)], n)

    def errors(self, result: gmki.Result, rest: float = 0.0) -> dict[str, float]:
        grid = self.grid()
        return _errors(result, self.values(grid.points), grid, rest)


@dataclasses.dataclass(kw_only=True)
class Ridge(Trap):
    """No grid resolves it, but its mass lies on b = curve(a), where a line of points does."""

    curve: Callable[[np.ndarray], np.ndarray]

    def errors(self, result: gmki.Result, rest: float = 0.0) -> dict[str, float]:
        line = Grid(lambda a: (norm.logpdf(a) + norm.logpdf(self.curve(a)))[:, 0], [(-6, 6)])
        return _errors(result, np.hstack([line.points, self.curve(line.points)]), line, rest)


@dataclasses.dataclass
class Crowded:
    """A trap among so many parameters that they go to the chains. Each of the others is observed
    through a gentle bend of its own.
    """

    trap: Trap
    count: int = 26
    budget: None = None

    @property
    def problem(self) -> gmki.Problem:
        def model(p: dict[str, np.ndarray]) -> np.ndarray:
            own = self.trap.outputs(np.column_stack([p["a"], p["b"]]))
            return np.hstack([own, self._bent(p["others"])])

        y, noise = np.broadcast_arrays(self.trap.y, self.trap.noise)
        return gmki.Problem(
            gmki.BlackBox(model, batched=True),
            np.r_[y, np.zeros(self.count)],
            noise_std=np.r_[noise, np.ones(self.count)],
            prior=self.trap.prior | {"others": gmki.Normal(np.zeros(self.count), 1)},
        )

    @staticmethod
    def _bent(t: np.ndarray) -> np.ndarray:
        return 4 * np.expm1(t / 2)

    def errors(self, result: gmki.Result) -> dict[str, float]:
        one = Grid(lambda t: (norm.logpdf(t) + norm.logpdf(self._bent(t)))[:, 0], [(-6, 6)])
        others = moment_errors(result.mean["others"], result.std["others"], one.mean, one.std)
        errors = self.trap.errors(result, self.count * one.log_evidence)
        return errors | {name: max(error, errors[name]) for name, error in others.items()}


def _errors(result: gmki.Result, values: np.ndarray, grid: Grid, rest: float) -> dict[str, float]:
    """Of the first two parameters. `rest` is the log evidence of any others."""
    mean, evidence = grid.masses @ values, result.log_evidence
    found = (np.array([moment["a"], moment["b"]]) for moment in (result.mean, result.std))
    errors = moment_errors(*found, mean, np.sqrt(grid.masses @ (values - mean) ** 2))
    missed = np.inf if evidence is None else abs(evidence - grid.log_evidence - rest)
    return errors | {"evidence": missed}


def winding_ridge(rng: np.random.Generator) -> Trap:
    rate, phase = rng.uniform(1.5, 3), rng.uniform(0, np.pi)
    return Trap(lambda t: [t[1] - np.sin(rate * t[0] + phase)], [0], 0.05)


def late_bend(rng: np.random.Generator, knees: tuple[float, float] = (0.8, 1.6)) -> Trap:
    """Straight where the first runs fall, and turning sharply further out."""
    knee, slope = rng.uniform(*knees), rng.uniform(1, 3)
    return Trap(lambda t: [t[1] - slope * np.logaddexp(0, 8 * (t[0] - knee)) / 8 + 1], [0], 0.04)


def hairline(rng: np.random.Generator) -> Trap:
    """A ridge so thin that it has bent away before any Gaussian on it has fallen off."""
    rate, phase, noise = rng.uniform(0.5, 1.5), rng.uniform(0, np.pi), 10 ** rng.uniform(-3.5, -2)
    curve = lambda a: np.sin(rate * a + phase)
    return Ridge(lambda t: [t[1] - curve(t[0])], [0], noise, curve=curve)


def narrow_beside_wide(rng: np.random.Generator) -> Trap:
    place, width = rng.uniform(1, 1.6), rng.uniform(0.08, 0.2)
    return Trap(
        lambda t: [t[0] * (1 - np.exp(-(((t[0] - place) / width) ** 2))), t[1] - t[0] / 2],
        [0, 0],
        [0.25, 0.5],
    )


def kink(rng: np.random.Generator) -> Trap:
    place, turn = rng.uniform(-0.2, 0.2), rng.uniform(1, 4)
    return Trap(
        lambda t: [t[0] + turn * np.maximum(t[0] - place, 0), t[1] + abs(t[0])], [0, 0], [0.4, 0.2]
    )


def jump(rng: np.random.Generator) -> Trap:
    place, height = rng.uniform(-0.3, 0.5), rng.uniform(-1, 1)
    return Trap(lambda t: [t[0] + height * (t[0] + t[1] / 2 > place), t[1]], [0, 0], 0.35)


def failing_region(rng: np.random.Generator) -> Trap:
    centre, radius = rng.normal(0, 0.4, 2), rng.uniform(0.2, 0.6)
    inside = lambda t: np.hypot(t[0] - centre[0], t[1] - centre[1]) < radius
    return Trap(lambda t: [np.where(inside(t), np.nan, t[0]), t[1] + t[0] ** 2], [0, 0], 0.4)


def far_tail(rng: np.random.Generator) -> Trap:
    """The model saturates a few noise deviations from the data, so the prior's tail sets a
    deviation.
    """
    gap = rng.uniform(3, 6)
    return Trap(
        lambda t: [t[0] / (1 + t[0]), t[1]],
        [0.5, 0],
        [0.5 / gap, 0.5],
        rng.uniform(1, 2.2),
        reach=10,
    )


def short_budget(rng: np.random.Generator) -> Trap:
    family = (winding_ridge, narrow_beside_wide, jump, far_tail)[rng.integers(4)]
    return dataclasses.replace(family(rng), budget=int(rng.integers(250, 700)))


def log_likelihood_alone(rng: np.random.Generator) -> Trap:
    family = (hairline, winding_ridge, late_bend, far_tail)[rng.integers(4)]
    return dataclasses.replace(family(rng), direct=True)


def faint_tail(rng: np.random.Generator) -> Trap:
    """A bend so late that a hundredth of the mass or so lies beyond it, and sets a deviation."""
    return dataclasses.replace(late_bend(rng, (1.7, 2.4)), direct=True)


def crowded(name: str, rng: np.random.Generator) -> Crowded:
    return Crowded(TRAPS[name](rng))


TRAPS = {
    family.__name__.replace("_", " "): family
    for family in (
        winding_ridge,
        late_bend,
        hairline,
        narrow_beside_wide,
        kink,
        jump,
        failing_region,
        far_tail,
        short_budget,
        log_likelihood_alone,
        faint_tail,
    )
}
