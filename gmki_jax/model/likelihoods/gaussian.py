"""Gaussian likelihoods: with known noise, and with unknown levels."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..._arguments import Array, Same
from ..._arrays import namespace, pad_rows, solve_lower, upper_factor
from ..data.layout import Layout
from ..data.observations import Data
from ..space import Space
from .likelihood import Curvature, Likelihood, Restricted
from .noise import KNOWN, Noise

# Beyond this many noise deviations from the data, sums of squares overflow.
FURTHEST = {"float64": 1e100, "float32": 1e15}


class Gaussian(Likelihood):
    def __init__(self, data: Data, noise: Noise, layout: Layout, space: Space) -> None:
        """The `layout` is that of the data, and of any extra outputs."""
        super().__init__(layout, space, np.isin(np.arange(layout.size), data.indices))
        self.data, self.noise, self.log_normaliser = data, noise, noise.log_normaliser

    def _reach(self, dtype: np.dtype) -> Array:
        """How far (1, unmasked) an output may lie from its observation."""
        std = self.noise.std.astype(dtype)
        return namespace(std).minimum(FURTHEST[dtype.type.__name__] * std, np.finfo(dtype).max)[
            None
        ]

    def _offsets(self, rows: Array) -> tuple[Array, Array]:
        """G − y for rows (n, size), and which of those entries are too far or not finite."""
        with np.errstate(over="ignore"):
            offsets = self.data.select(rows) - self.data.values.astype(rows.dtype, copy=False)[None]
            return offsets, ~(abs(offsets) < self._reach(rows.dtype))

    def bad_entries(self, rows: np.ndarray) -> np.ndarray:
        bad = np.zeros(rows.shape, bool)
        bad[:, self.data.indices] = self._offsets(rows)[1]
        return bad

    def failed(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._offsets(rows)[1].any(1))

    def whiten(self, selected: Same) -> Same:
        """Σ^(-1/2) times each row (n, unmasked), for the part of the noise that is known."""
        if self.noise.factor is None:
            return cast(Same, selected / self.noise.std.astype(selected.dtype)[None])
        return solve_lower(self.noise.factor.astype(selected.dtype), selected)

    def residuals(self, rows: Same) -> Same:
        """The whitened G − y for rows (n, size); a row of NaN for a failed run."""
        offsets, too_far = self._offsets(rows)
        return self.whiten(namespace(rows).where(too_far.any(1, keepdims=True), np.nan, offsets))

    def _affine(self, offset: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The matrix (unmasked, r + 1) that takes (coefficients, 1) to the residuals."""
        return np.vstack([self.whiten(self.data.select(basis)), self.residuals(offset[None])]).T


def _compressed(matrix: np.ndarray) -> np.ndarray:
    """A square matrix that gives every vector the same norm as `matrix` does."""
    return pad_rows(upper_factor(matrix), matrix.shape[1])


def _squared_norms(matrices: Array, coefficients: Array) -> Array:
    """‖M (coefficients, 1)‖² (..., g), for each of the matrices (g, m, r + 1)."""
    flat = matrices.reshape(-1, matrices.shape[2])
    products = coefficients @ flat[:, :-1].T
    products += flat[:, -1].reshape((1,) * (products.ndim - 1) + (-1,))
    return (products**2).reshape(*products.shape[:-1], *matrices.shape[:2]).sum(-1)


def _half_squared_norm(matrix: Array, coefficients: Array, z: Array) -> Array:
    return _squared_norms(matrix[None], coefficients)[..., 0] / 2


class KnownNoise(Gaussian):
    """Φ = ½‖r‖². On the host it needs no compilation."""

    is_least_squares = True

    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        return (self.residuals(row[None]) ** 2).sum() / 2

    def misfits(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        residuals = self.residuals(rows)
        return np.einsum("ij,ij->i", residuals, residuals) / 2

    def output_scales(self) -> np.ndarray:
        scales = np.full(self.layout.size, np.nan)
        scales[self.data.indices] = self.noise.std
        return scales

    def sizes(self, errors: np.ndarray, row: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.whiten(self.data.select(errors)), axis=1)

    def curvature(self, row: np.ndarray, jacobian: np.ndarray, z: np.ndarray) -> Curvature:
        slopes = self.whiten(self.data.select(jacobian.T))
        return Curvature(slopes @ self.residuals(row[None])[0], upper_factor(slopes.T))

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        matrix = _compressed(self._affine(offset, basis))
        return Restricted.of(Partial(_half_squared_norm, matrix), len(matrix))


class UnknownLevels(Gaussian):
    """Independent noise, some or all of whose deviations are parameters.

    On the host it needs no compilation, unless a level's prior depends on other parameters.
    """

    separable = True

    @functools.cached_property
    def _groups(self) -> np.ndarray:
        """Each observation's level, counted from 1. Group 0 has the known deviations."""
        return self.noise.levels - KNOWN

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self._groups, minlength=1 + self.space.dim - self.space.n_forward)

    @functools.cached_property
    def cost(self) -> int:
        return self.layout.size

    def _from_squares(self, squares: Array, values: Array) -> Array:
        """Φ from each group's sum of squares (..., groups), at the values (..., d)."""
        xp, levels = namespace(squares, values), values[..., self.space.n_forward :]
        unknown = (squares[..., 1:] / levels / levels).sum(-1)
        return (squares[..., 0] + unknown) / 2 + xp.log(levels) @ self._counts[1:].astype(
            levels.dtype
        )

    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        squares = self.residuals(row[None])[0] ** 2
        sums = jax.ops.segment_sum(squares, self._groups, len(self._counts))
        return jnp.asarray(self._from_squares(sums, values))

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        """Each group's sum (n, groups)."""
        residuals, count = self.residuals(rows), len(self._counts)
        places = self._groups + count * np.arange(len(rows))[:, None]
        return np.bincount(places.ravel(), residuals.ravel() ** 2, count * len(rows)).reshape(
            -1, count
        )

    def misfits(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(
                self._from_squares(self._squares(rows), self.space.standard_values(z))
            )

    @functools.cached_property
    def _are_levels_coupled(self) -> bool:
        return bool(self.space.coupled[self.space.n_forward :].any())

    def _in_levels(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The levels (n, m), and Φ's first and second derivative in each one's coordinate."""
        count = self.space.n_forward
        values, *derivatives = self.space.differences(z, count)
        levels = values[:, count:]
        with np.errstate(all="ignore"):
            slopes, bends = (np.diagonal(x, count, 1, 2) / levels for x in derivatives)
            squares = self._squares(rows)[:, 1:] / levels / levels
            pulls = self._counts[1:] - squares
            return levels, pulls * slopes, (2 * squares - pulls) * slopes**2 + pulls * bends

    @functools.cached_property
    def _alone(self) -> "UnknownLevels":
        return UnknownLevels(self.data, self.noise, self.layout, self.space.noise_alone())

    def with_best_noise(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's coordinates, which may be very many, play no part in it."""
        if (count := self.space.n_forward) == 1:
            return super().with_best_noise(rows, z)
        found, misfits = self._alone.with_best_noise(rows, z[:, count - 1 :].astype(float))
        return np.hstack([z[:, :count], found[:, 1:]], dtype=z.dtype), misfits

    def noise_derivatives(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._are_levels_coupled:
            return super().noise_derivatives(rows, z)
        _, first, second = self._in_levels(rows, z)
        return first, np.where(np.eye(first.shape[1], dtype=bool), second[:, None], 0)

    def curvature(self, row: np.ndarray, jacobian: np.ndarray, z: np.ndarray) -> Curvature | None:
        if self._are_levels_coupled:
            return super().curvature(row, jacobian, z)
        levels, first, second = (part[0] for part in self._in_levels(row[None], z[None]))
        scales, count = np.append(1, levels)[self._groups], self.space.n_forward
        with np.errstate(all="ignore"):
            slopes = self.whiten(self.data.select(jacobian.T)) / scales
            gradient = np.append(slopes @ (self.residuals(row[None])[0] / scales), first)
        if not np.isfinite(gradient).all():
            return None
        rows = np.diag(np.sqrt(abs(np.append(np.zeros(count), second))))
        rows[: min(count, len(scales)), :count] = upper_factor(slopes.T)
        return Curvature(gradient, rows)

    @functools.cached_property
    def _by_group(self) -> Callable[..., Array]:
        """Kept, so that JAX sees the same function for every emulator."""
        return lambda matrices, coefficients, z: self._from_squares(
            _squared_norms(matrices, coefficients), self.space.standard_values(z)
        )

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        """Only each group's sum of squares matters, so many observations cost no more than few."""
        cost = len(self._counts) * (len(basis) + 1)
        if cost > self.data.size:
            return super().restricted(offset, basis)
        matrix = self._affine(offset, basis)
        matrices = np.stack(
            [_compressed(matrix[self._groups == g]) for g in range(len(self._counts))]
        )
        return Restricted.of(Partial(self._by_group, matrices), cost)
