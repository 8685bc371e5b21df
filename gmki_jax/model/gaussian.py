"""Gaussian likelihoods: with known noise, and with unknown levels."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._arguments import Array, Same
from .._arrays import namespace, pad_rows, solve_lower, upper_factor
from .data import Data
from .layout import Layout
from .likelihood import Curvature, Likelihood, Restricted
from .noise import KNOWN, Noise
from .space import Space

# Beyond this many noise deviations from the data, sums of squares overflow.
FURTHEST = {"float64": 1e100, "float32": 1e15}


class Gaussian(Likelihood):
    def __init__(self, data: Data, noise: Noise, layout: Layout, space: Space) -> None:
        """The `layout` is that of the data, and of any extra outputs."""
        super().__init__(layout, space, np.isin(np.arange(layout.size), data.indices))
        self.data, self.noise, self.log_normaliser = data, noise, noise.log_normaliser

    def _too_far(self, selected: Array) -> Array:
        dtype = selected.dtype
        with np.errstate(over="ignore"):
            reach = np.minimum(FURTHEST[dtype.name] * self.noise.std, np.finfo(dtype).max)
            return ~(
                abs(selected - self.data.values.astype(dtype)[None]) < reach.astype(dtype)[None]
            )

    def bad_entries(self, rows: np.ndarray) -> np.ndarray:
        bad = np.zeros(rows.shape, bool)
        bad[:, self.data.indices] = self._too_far(self.data.select(rows))
        return bad

    def whiten(self, selected: Same) -> Same:
        """Σ^(-1/2) times each row (n, unmasked), for the part of the noise that is known."""
        if self.noise.factor is None:
            return cast(Same, selected / self.noise.std.astype(selected.dtype)[None])
        return solve_lower(self.noise.factor.astype(selected.dtype), selected)

    def residuals(self, rows: Same) -> Same:
        """The whitened G − y for rows (n, size); a row of NaN for a failed run."""
        selected = self.data.select(rows)
        offsets = selected - self.data.values.astype(rows.dtype)[None]
        return self.whiten(
            namespace(rows).where(self._too_far(selected).any(1, keepdims=True), np.nan, offsets)
        )

    def _affine(self, offset: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The matrix (unmasked, r + 1) that takes (coefficients, 1) to the residuals."""
        return np.vstack([self.whiten(self.data.select(basis)), self.residuals(offset[None])]).T


def _compressed(matrix: np.ndarray) -> np.ndarray:
    """A square matrix that gives every vector the same norm as `matrix` does."""
    return pad_rows(upper_factor(matrix), matrix.shape[1])


def _half_squared_norm(matrix: jax.Array, coefficients: jax.Array, z: jax.Array) -> jax.Array:
    return ((matrix[:, :-1] @ coefficients + matrix[:, -1]) ** 2).sum() / 2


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
        return Restricted(Partial(_half_squared_norm, jnp.asarray(matrix)), len(matrix))


class UnknownLevels(Gaussian):
    """Independent noise, some or all of whose deviations are parameters."""

    separable = True

    @functools.cached_property
    def _groups(self) -> np.ndarray:
        """Each observation's level, counted from 1. Group 0 has the known deviations."""
        return self.noise.levels - KNOWN

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self._groups, minlength=1 + self.space.dim - self.space.n_forward)

    def _from_squares(self, squares: jax.Array, values: jax.Array) -> jax.Array:
        levels = jnp.concatenate([jnp.ones(1, values.dtype), values[self.space.n_forward :]])
        return (
            squares / levels / levels / 2 + self._counts.astype(values.dtype) * jnp.log(levels)
        ).sum()

    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        squares = self.residuals(row[None])[0] ** 2
        return self._from_squares(
            jax.ops.segment_sum(squares, self._groups, len(self._counts)), values
        )

    @functools.cached_property
    def _by_group(self) -> Callable[..., jax.Array]:
        def misfit(matrices: jax.Array, coefficients: jax.Array, z: jax.Array) -> jax.Array:
            squares = ((matrices[..., :-1] @ coefficients + matrices[..., -1]) ** 2).sum(1)
            return self._from_squares(squares, self.space.standard_values(z))

        return misfit

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        """Only each group's sum of squares matters, so many observations cost no more than few."""
        cost = len(self._counts) * (len(basis) + 1)
        if cost > self.data.size:
            return super().restricted(offset, basis)
        matrix = self._affine(offset, basis)
        matrices = np.stack(
            [_compressed(matrix[self._groups == g]) for g in range(len(self._counts))]
        )
        return Restricted(Partial(self._by_group, jnp.asarray(matrices)), cost)
