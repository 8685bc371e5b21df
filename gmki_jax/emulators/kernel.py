"""Kriging with a Gaussian kernel and a polynomial trend, as pure functions of NumPy or JAX arrays.

One kernel serves all outputs. Inputs are whitened. A CPU takes NumPy, which is done before JAX
would have compiled. On an accelerator a fit is compiled and stays there. Rows beyond its runs are
then padding, marked by an infinite nugget, so that a few shapes serve any number of runs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .._arrays import (
    CACHED_NUMBERS,
    default_device,
    full_precision,
    in_blocks,
    in_chunks,
    inverse_cholesky,
    namespace,
    pad_rows,
    padded_size,
    solve_lower,
    times_lower,
)
from .._compiling import compiled
from ..mixtures.dense import LOG_NEGLIGIBLE

# Keeps the trend's least-squares problem regular where the runs do not determine a term.
TREND_RIDGE = 1e-9
# A difference below this share of its terms is rounding.
ROUNDING = 1e-15
# Compiled code has so many rows or a doubling of it, and takes so many points at once.
FEWEST_ROWS, AT_ONCE = 128, 1024


class Interpolant(NamedTuple):
    centres: Array  # (N, d)
    metric: Array  # (d, d): the kernel is exp(−½‖(u − u′)·metric‖²)
    weights: Array  # (N, r)
    trend: Array  # (terms, r)


class Factors(NamedTuple):
    """What the variance needs of a fit."""

    inverse: Array  # (N, N): L⁻¹, where L Lᵀ is the kernel matrix with its nuggets
    trend_basis: Array  # (N, terms): Q, where Q R = L⁻¹ F
    trend_factor: Array  # (terms, terms): R
    active: Array  # (terms,): which terms the trend has


class LeftOut(NamedTuple):
    """Each run as predicted from all the others."""

    errors: Array  # (N, r)
    deviations: Array  # (N,): in the units of `deviations`


def n_terms(dim: int, degree: int = 2) -> int:
    return dim + 1 if degree == 1 else (dim + 1) * (dim + 2) // 2


@functools.cache
def _pairs(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim)


def _terms(u: Array) -> Array:
    xp, (i, j) = namespace(u), _pairs(u.shape[1])
    return xp.concatenate([xp.ones_like(u[:, :1]), u, u[:, i] * u[:, j] / u.shape[1]], axis=1)


def _closeness(a: Array, b: Array) -> Array:
    """−½‖aᵢ − bⱼ‖², in one product."""
    xp = namespace(a, b)
    halves = [-(x * x).sum(1, keepdims=True) / 2 for x in (a, b)]
    left = xp.concatenate([a, halves[0], xp.ones_like(halves[0])], axis=1)
    return left @ xp.concatenate([b, xp.ones_like(halves[1]), halves[1]], axis=1).T


def _kernel(a: Array, b: Array, metric: Array) -> Array:
    logs = _closeness(a @ metric, b @ metric)
    if isinstance(logs, np.ndarray):
        return np.exp(logs.clip(LOG_NEGLIGIBLE, 0, out=logs), out=logs)
    return namespace(logs).exp(logs.clip(LOG_NEGLIGIBLE, 0))


@full_precision
def solve(
    centres: Array, outputs: Array, metric: Array, nuggets: Array, active: Array
) -> tuple[Interpolant, Factors, LeftOut]:
    """The interpolant of outputs (N, r) at centres (N, d).

    With B = (I − Q Qᵀ) L⁻¹, the weights are Bᵀ B y, and leaving run i out errs by its weight over
    ‖Bᵢ‖², so every such error comes with the one factorisation.
    """
    xp, matrix = namespace(centres), _kernel(centres, centres, metric)
    real, terms = xp.isfinite(nuggets), _terms(centres) * active[None]
    if isinstance(matrix, np.ndarray):
        matrix[np.diag_indices(len(matrix))] += nuggets
        inverse = inverse_cholesky(matrix)
    else:
        matrix = matrix * (real[:, None] & real[None]) + xp.diag(xp.where(real, nuggets, 1))
        inverse = inverse_cholesky(matrix) * real[None]
    ridge = xp.diag(xp.where(active, TREND_RIDGE, 1))
    basis, factor = xp.linalg.qr(xp.vstack([times_lower(inverse, terms.T).T, ridge]))
    basis = basis[: len(centres)]
    explained = inverse.T @ basis
    # R with its rows and columns reversed is lower triangular.
    trend = solve_lower(factor[::-1, ::-1], (outputs.T @ explained)[:, ::-1]).T[::-1]
    trend = trend * active[:, None]
    rest = times_lower(inverse, (outputs - terms @ trend).T).T
    weights = inverse.T @ (rest - basis @ (basis.T @ rest))
    whole = xp.einsum("ij,ij->j", inverse, inverse)
    precisions = xp.maximum(whole - (explained**2).sum(1), ROUNDING * whole)
    precisions = xp.where(real, precisions, 1)
    return (
        Interpolant(centres, metric, weights, trend),
        Factors(inverse, basis, factor, active),
        LeftOut(weights / precisions[:, None], precisions**-0.5),
    )


@full_precision
def predict(interpolant: Interpolant, u: Array) -> Array:
    similarities = _kernel(u, interpolant.centres, interpolant.metric)
    return similarities @ interpolant.weights + _terms(u) @ interpolant.trend


@full_precision
def deviations(interpolant: Interpolant, factors: Factors, u: Array) -> Array:
    """How unsure the prediction is (n,), up to a factor that the left-out errors give."""
    xp = namespace(u)
    explained = times_lower(factors.inverse, _kernel(u, interpolant.centres, interpolant.metric))
    terms = solve_lower(factors.trend_factor.T, _terms(u) * factors.active[None])
    of_trend = ((terms - explained @ factors.trend_basis) ** 2).sum(1)
    return xp.sqrt(xp.maximum(1 - xp.einsum("ij,ij->i", explained, explained), 0) + of_trend)


_compiled = functools.cache(compiled)


def is_compiled() -> bool:
    return bool(default_device().platform != "cpu")


def fit(
    centres: np.ndarray,
    outputs: np.ndarray,
    metric: np.ndarray,
    nuggets: np.ndarray,
    active: np.ndarray,
) -> tuple[Interpolant, Factors, LeftOut]:
    """`solve`, where it is quickest. If the kernel matrix is singular, all is NaN."""
    if not is_compiled():
        with np.errstate(all="ignore"):
            return solve(centres, outputs, metric, nuggets, active)
    count, rows = len(centres), padded_size(len(centres), FEWEST_ROWS)
    padded = (pad_rows(centres, rows), pad_rows(outputs, rows))
    *found, left_out = _compiled(solve)(*padded, metric, pad_rows(nuggets, rows, np.inf), active)
    return found[0], found[1], LeftOut(*(np.asarray(part)[:count] for part in left_out))


def _at(function: Callable[..., Array], u: np.ndarray, size: int, *fitted: Any) -> np.ndarray:
    """function(*fitted, u), where the fit is. The host takes so many points at once."""
    if isinstance(fitted[0].weights, np.ndarray):
        with np.errstate(all="ignore"):
            return in_blocks(functools.partial(function, *fitted), size, u)
    return in_chunks(functools.partial(_compiled(function), *fitted), AT_ONCE, u)


def outputs_at(interpolant: Interpolant, u: np.ndarray) -> np.ndarray:
    """The outputs (n, r) at u (n, d)."""
    return _at(predict, u, 2 * CACHED_NUMBERS // len(interpolant.centres), interpolant)


def deviations_at(interpolant: Interpolant, factors: Factors, u: np.ndarray) -> np.ndarray:
    return _at(deviations, u, AT_ONCE, interpolant, factors)


def nearest(sites: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The distance from each of u (n, d) to the nearest of sites (N, d)."""
    closest = in_blocks(lambda u: _closeness(u, sites).max(1), 2 * CACHED_NUMBERS // len(sites), u)
    return np.sqrt(np.maximum(-2 * closest, 0))
