"""Inverse problems for fields whose posterior is known: in closed form, or by HMC on adjoints."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import gmki_jax as gmki

from ..measuring.report import OUT

CHAINS, WARM_UP, KEPT_STEPS, PATH_LENGTH, MOST_LEAPFROGS = 8, 30, 300, 2.0, 50


@dataclasses.dataclass
class FieldCase:
    prior: gmki.GaussianField
    model: Callable[[np.ndarray], np.ndarray]  # from one field to the data
    data: np.ndarray
    noise: Any
    exact: Callable[[], np.ndarray]  # each cell's posterior mean and deviation (2, cells)
    places: Any = None  # (data, n, 2): the cells that each datum sees, for localisation

    @property
    def problem(self) -> gmki.Problem:
        model = gmki.BlackBox(self.model)
        return gmki.Problem(model, self.data, noise_std=self.noise, prior=self.prior)

    def chi_squared(self, outputs: np.ndarray) -> float:
        """The median over the runs, for each datum."""
        return float(np.median((((outputs - self.data) / self.noise) ** 2).mean(1)))


def draw(prior: gmki.GaussianField, rng: np.random.Generator, *count: int) -> np.ndarray:
    z = rng.standard_normal((*count, prior.root.rank))
    return np.reshape(prior.from_normal(z), (*count, *prior.shape))


def covariance_times(prior: gmki.GaussianField, rows: Any) -> np.ndarray:
    """C times each of the sparse rows, by the exponential kernel's formula and a convolution."""
    from scipy.signal import fftconvolve

    lags = np.meshgrid(*(np.arange(1 - n, n) for n in prior.grid), indexing="ij")
    scaled = np.stack(lags, -1) * prior.spacing / prior.length
    kernel = prior.std.flat[0] ** 2 * np.exp(-np.linalg.norm(scaled, axis=-1))
    fields = (rows[[i]].toarray().reshape(prior.grid) for i in range(rows.shape[0]))
    return np.array([fftconvolve(kernel, field, "valid").ravel() for field in fields])


def linear(prior: gmki.GaussianField, matrix: Any, data: np.ndarray, noise: Any) -> FieldCase:
    def exact() -> np.ndarray:
        cross = covariance_times(prior, matrix)
        gain = np.linalg.solve(matrix @ cross.T + np.diag(noise**2 + 0 * data), cross)
        mean = np.ravel(prior.mean) + (data - matrix @ np.ravel(prior.mean)) @ gain
        return np.stack([mean, np.sqrt(prior.std.ravel() ** 2 - (gain * cross).sum(0))])

    return FieldCase(prior, lambda field: matrix @ field.ravel(), data, noise, exact)


def rays(ends: np.ndarray, prior: gmki.GaussianField) -> Any:
    """The length of each straight ray (n, 2, 2) in each cell."""
    count = 4 * max(prior.grid)
    along = ((np.arange(count) + 0.5) / count)[:, None, None]
    cells = ((ends[:, 0] + along * (ends[:, 1] - ends[:, 0])) / prior.spacing).astype(int)
    pieces = np.tile(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / count, count)
    where = (
        np.tile(np.arange(len(ends)), count),
        np.ravel_multi_index(cells.T, prior.grid).T.ravel(),
    )
    return scipy.sparse.csr_array((pieces, where), (len(ends), math.prod(prior.grid)))


def slowness_prior(cell: float) -> gmki.GaussianField:
    """In ns/m, over 7 m by 13 m."""
    shape = (round(7 / cell), round(13 / cell))
    return gmki.GaussianField(shape, 2.0, 0.88, 7.0, np.divide((7, 13), shape))


def radar(folder: Path, cell: float = 0.15) -> FieldCase:
    """Cross-hole radar travel times from Arrenæs: Looms et al. (2010), Geophysics 75(6), J29."""
    table, prior = np.loadtxt(folder / "AM13_data.eas", skiprows=8), slowness_prior(cell)
    ends = table[:, :4].reshape(-1, 2, 2) + [1, 0]
    case = linear(prior, rays(ends, prior), table[:, 4], table[:, 5])
    places = np.linspace(ends[:, 0], ends[:, 1], 12, axis=1) / prior.spacing
    return dataclasses.replace(case, places=places)


def many_rays(count: int) -> FieldCase:
    """The radar's geometry with made-up data, from so many rays between random depths."""
    rng, prior = np.random.default_rng(0), slowness_prior(0.15)
    matrix = rays(np.stack([np.tile([1, 6], (count, 1)), rng.uniform(1, 12, (count, 2))], 2), prior)
    data = matrix @ draw(prior, rng).ravel() + 0.8 * rng.standard_normal(count)
    return linear(prior, matrix, data, 0.8)


def boreholes() -> FieldCase:
    """The field itself at 60 cells, with little noise, so each datum sees the finest scales."""
    rng, prior = np.random.default_rng(0), gmki.GaussianField((60, 60), 0.15, spacing=1 / 60)
    cells = rng.choice(3600, 60, replace=False)
    data = draw(prior, rng).ravel()[cells] + 0.1 * rng.standard_normal(60)
    case = linear(prior, scipy.sparse.eye_array(3600, format="csr")[cells], data, 0.1)
    return dataclasses.replace(case, places=np.column_stack(np.divmod(cells, 60))[:, None])


class Signless:
    """Forty local averages of a field, and the square of one more. That one is N(0.4, 1) given the
    others, so a quadrature gives the `mass` of the mode in which it is positive."""

    def __init__(self) -> None:
        rng, x = np.random.default_rng(0), (np.arange(100) + 0.5) / 100
        self.prior = gmki.GaussianField((100, 100), 0.15, spacing=0.01)
        centres = np.vstack([rng.uniform([0.06, 0.1], [0.54, 0.9], (40, 2)), [0.85, 0.5]])
        widths = np.append(np.full(40, 0.005), 0.01)
        bumps = np.exp(-((x - centres[..., None]) ** 2) / widths[:, None, None])
        self.rows = (bumps[:, 0, :, None] * bumps[:, 1, None]).reshape(41, -1)
        self.rows /= self.rows.sum(1, keepdims=True)
        data = self.rows[:40] @ draw(self.prior, rng).ravel() + 0.05 * rng.standard_normal(40)
        cov = self.rows @ covariance_times(self.prior, scipy.sparse.csr_array(self.rows)).T
        gain = np.linalg.solve(cov[:40, :40] + 0.05**2 * np.eye(40), cov[:40, 40])
        self.mean, self.std = gain @ data, math.sqrt(cov[40, 40] - gain @ cov[:40, 40])
        s = np.linspace(-4, 4, 8001)
        density = np.exp(-((s - 0.4) ** 2) / 2 - ((s**2 - 1.5) / 0.1) ** 2 / 2)
        self.mass = density[s > 0].sum() / density.sum()
        self.problem = gmki.Problem(
            gmki.BlackBox(lambda u: np.append(self.rows[:40] @ u.ravel(), self.signed(u) ** 2)),
            np.append(data, 1.5),
            noise_std=np.append(np.full(40, 0.05), 0.1),
            prior=self.prior,
        )

    def signed(self, field: np.ndarray) -> float:
        return float((self.rows[40] @ field.ravel() - self.mean) / self.std + 0.4)


class Aquifer:
    """Steady flow by finite volumes, with the head held at zero on two opposite sides.

    The field is the log conductivity. Three pumping tests are observed at 36 wells, and a fourth,
    at three other wells, is to be forecast.
    """

    def __init__(self, n: int = 40) -> None:
        self.n, cells = n, np.arange(n * n).reshape(n, n)
        at = lambda *places: [cells[int(n * x), int(n * y)] for x, y in places]
        lines = np.linspace(0.12, 0.88, 6)
        self.wells = at(*((x, y) for x in lines for y in lines))
        self.pumps = np.eye(n * n)[:, at((0.2, 0.35), (0.5, 0.65), (0.8, 0.35), (0.65, 0.5))]
        self.future_wells = at((0.35, 0.5), (0.65, 0.8), (0.95, 0.5))
        # Each face joins two cells. A boundary face joins a cell to itself, over half the distance.
        sides = cells[:, [0, -1]].ravel()
        self.left = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel(), sides])
        self.right = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel(), sides])
        self.is_inner, unit = self.left != self.right, scipy.sparse.eye_array(n * n, format="csr")
        self.ends = unit[self.left], unit[self.right]
        self.drops = (self.ends[0] - self.ends[1].multiply(self.is_inner[:, None])).tocsr()
        self.touches = abs(self.drops).T.tocsr()

    def _system(self, field: np.ndarray) -> tuple[Callable[..., np.ndarray], np.ndarray, Any]:
        """A solver, each face's transmissivity, and its left cell's share of the resistance."""
        resistances = np.exp(-field.ravel())
        sums = resistances[self.left] + resistances[self.right]
        faces, inner = np.where(self.is_inner, 2, 4) / sums, self.is_inner
        bands = np.zeros((self.n + 1, self.n**2))
        bands[0] = self.touches @ faces
        bands[(self.right - self.left)[inner], self.left[inner]] = -faces[inner]
        factor = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False), True
        solve = functools.partial(scipy.linalg.cho_solve_banded, factor, check_finite=False)
        return solve, faces, resistances[self.left] / sums

    def __call__(self, field: np.ndarray) -> dict[str, np.ndarray]:
        heads = self._system(field)[0](self.pumps)
        return {"heads": heads[self.wells, :3].ravel(), "forecast": heads[self.future_wells, 3]}

    def linearised(self, field: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
        """The observed heads, and the product of their Jacobian's transpose with a vector."""
        solve, faces, shares = self._system(field)
        heads = solve(self.pumps[:, :3])

        def pulled_back(vector: np.ndarray) -> np.ndarray:
            sources = np.zeros_like(heads)
            sources[self.wells] = vector.reshape(-1, 3)
            pulls = -faces * ((self.drops @ heads) * (self.drops @ solve(sources))).sum(1)
            by_cell = lambda cells, values: np.bincount(cells, values, self.n**2)
            return by_cell(self.left, pulls * shares) + by_cell(self.right, pulls * (1 - shares))

        return heads[self.wells].ravel(), pulled_back


def aquifer_prior(std: float = 1.0) -> gmki.GaussianField:
    return gmki.GaussianField((40, 40), 0.2, std, spacing=1 / 40)


def aquifer(name: str, std: float, noise: float, truth: int) -> FieldCase:
    rng, flow, prior = np.random.default_rng(truth), Aquifer(), aquifer_prior(std)
    data = flow(draw(prior, rng))["heads"] + noise * rng.standard_normal(108)

    def exact() -> np.ndarray:
        """The reference is kept, as it takes minutes. Its third row is the mean's own error."""
        if not (cache := OUT / f"{name}-hmc.npy").exists():
            OUT.mkdir(exist_ok=True)
            draws = _hamiltonian_draws(flow, prior, data, noise)
            own = draws.mean(0).std(0, ddof=1) / math.sqrt(CHAINS)
            np.save(cache, [draws.mean((0, 1)), draws.std((0, 1)), own])
        return np.load(cache)[:2]

    places = np.repeat(np.column_stack(np.divmod(flow.wells, 40)), 3, axis=0)[:, None]
    return FieldCase(prior, lambda field: flow(field)["heads"], data, noise, exact, places)


def _hamiltonian_draws(
    flow: Aquifer, prior: gmki.GaussianField, data: np.ndarray, noise: float
) -> np.ndarray:
    """Fields (steps, chains, cells), in the metric of the Gauss-Newton Hessian's mean over the
    chains. The prior's covariance comes from its formula."""
    rng, size = np.random.default_rng(0), math.prod(prior.grid)
    root = np.linalg.cholesky(covariance_times(prior, scipy.sparse.eye_array(size, format="csr")))

    def jacobian(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heads, pulled_back = flow.linearised(root @ z)
        return (heads - data) / noise, np.array([*map(pulled_back, np.eye(108) / noise)]) @ root

    def misfit(field: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            heads, pulled_back = flow.linearised(field)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(size)
        return ((heads - data) ** 2).sum() / 2 / noise**2, pulled_back((heads - data) / noise**2)

    def randomised_optimum(centre: np.ndarray) -> np.ndarray:
        z = np.zeros(size)
        for _ in range(20):
            r, slope = jacobian(z)
            gap = np.linalg.solve(slope @ slope.T + np.eye(108), slope @ (z - centre) - r)
            z += 0.4 * (centre + gap @ slope - z)
        return z

    def run(z: np.ndarray, steps: int, step: float, adapts: bool) -> tuple[np.ndarray, float]:
        slopes = np.vstack([jacobian(x)[1] for x in z]) / math.sqrt(len(z))
        factor = np.linalg.cholesky(np.eye(size) + slopes.T @ slopes)
        to_z = scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
        to_field, inner = to_z @ root.T, to_z @ to_z.T

        def energy(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = map(np.array, zip(*map(misfit, x @ to_field)))
            pull = x @ inner
            return values + (x * pull).sum(1) / 2, gradients @ to_field.T + pull

        x, path = z @ factor, []
        here, force = energy(x)
        for _ in range(steps):
            p, h = rng.standard_normal(x.shape), step * rng.uniform(0.7, 1.3, (CHAINS, 1))
            y, g, before = x, force, here + (p**2).sum(1) / 2
            for _ in range(min(MOST_LEAPFROGS, math.ceil(PATH_LENGTH / step))):
                p = p - h / 2 * g
                there, g = energy(y := y + h * p)
                p = p - h / 2 * g
            chances = np.nan_to_num(np.exp(np.minimum(before - there - (p**2).sum(1) / 2, 0)))
            moved = rng.random(CHAINS) < chances
            x[moved], here[moved], force[moved] = y[moved], there[moved], g[moved]
            step *= math.exp(adapts * (chances.mean() - 0.8))
            path.append(x @ to_z)
        return np.array(path), step

    z, step = np.array([*map(randomised_optimum, 0.7 * rng.standard_normal((CHAINS, size)))]), 0.05
    with np.errstate(all="ignore"):
        for _ in range(2):
            path, step = run(z, WARM_UP, step, adapts=True)
            z = path[-1]
        return run(z, KEPT_STEPS, step, adapts=False)[0] @ root.T


def field_cases(radar_folder: Path) -> dict[str, Callable[[], FieldCase]]:
    return {
        "radar": functools.partial(radar, radar_folder),
        "aquifer": functools.partial(aquifer, "aquifer", 1.0, 0.005, 0),
        "boreholes": boreholes,
        "steep": functools.partial(aquifer, "steep", 1.6, 0.003, 1),
    }
