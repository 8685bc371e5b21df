"""A quadratic emulator, for more parameters than a kernel can fill with runs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array
from .._arrays import full_precision, in_chunks
from ..model.space import Space
from .frame import Frame

CHUNK = 128
# What a correction may explain, as a multiple of what nothing does.
EXPLAINED = (0.01, 0.2, 1.0, 5.0, 100.0, 1e4)
# A correction takes every direction to bend by at least this share of the mean.
LEAST_BEND = 1e-4


class Quadratic(NamedTuple):
    """u ↦ constant + u·slopes + ½ u·bends·u."""

    constant: Array  # (r,)
    slopes: Array  # (d, r)
    bends: Array | None  # (d, d, r), symmetric in its first two axes


@jax.custom_jvp
@full_precision
def evaluate(quadratic: Quadratic, u: Array) -> Array:
    """The outputs (r,) at u (d,). It is differentiable in u alone."""
    return _value_and_slopes(quadratic, u)[0]


def _value_and_slopes(quadratic: Quadratic, u: Array) -> tuple[Array, Array]:
    constant, slopes, bends = quadratic
    if bends is None:
        return constant + u @ slopes, slopes
    # This product is nearly all of the work, and gives the derivative too.
    turn = (u.astype(bends.dtype) @ bends.reshape(len(u), -1)).reshape(slopes.shape)
    bent = u.astype(bends.dtype) @ turn
    return constant + u @ slopes + bent / 2, turn


@evaluate.defjvp
@full_precision
def _evaluate_jvp(
    primals: tuple[Quadratic, jax.Array], tangents: tuple[Quadratic, jax.Array]
) -> tuple[Array, Array]:
    (quadratic, u), du = primals, tangents[1]
    value, turn = _value_and_slopes(quadratic, u)
    change = du @ quadratic.slopes
    if quadratic.bends is not None:
        change += du.astype(turn.dtype) @ turn
    return value, change


predict = jax.jit(jax.vmap(evaluate, (None, 0)))


class QuadraticEmulator(NamedTuple):
    frame: Frame
    quadratic: Quadratic
    offset: np.ndarray
    basis: np.ndarray

    def coefficients(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The outputs at points (n, d) are offset + coefficients·basis."""
        at = functools.partial(predict, jax.tree.map(jnp.asarray, self.quadratic))
        return in_chunks(at, CHUNK, self.frame.whiten(points))

    def projected(self, outputs: np.ndarray) -> np.ndarray:
        """The coefficients nearest to outputs (n, size), each measured by its part in the basis."""
        whole = np.isfinite(self.offset)
        basis = np.nan_to_num(self.basis[:, whole])
        scales = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        offsets = np.nan_to_num(outputs[:, whole] - self.offset[whole], posinf=0, neginf=0)
        return np.where(basis.any(0), offsets, 0) / scales @ np.linalg.pinv(basis / scales)


def nearest_line(quadratic: Quadratic, mean: np.ndarray, cov: np.ndarray) -> Quadratic:
    """The linear function that errs least, in squares, under this Gaussian."""
    constant, slopes, bends = quadratic
    if bends is None:
        return quadratic
    lift = np.tensordot(cov - np.outer(mean, mean), bends) / 2
    return Quadratic(constant + lift, slopes + np.tensordot(mean, bends, 1), None)


def turned(quadratic: Quadratic, axes: np.ndarray) -> Quadratic:
    """The same function of u, where it was one of axesᵀu."""
    constant, slopes, bends = quadratic
    assert bends is not None
    return Quadratic(constant, axes @ slopes, axes @ np.tensordot(axes, bends, 1))


def from_axes(centre: np.ndarray, plus: np.ndarray, minus: np.ndarray, step: float) -> Quadratic:
    """From the outputs (r,) at 0 and (d, r) at ±step·eᵢ: all terms but the mixed ones."""
    bends = np.zeros((len(plus), *plus.shape))
    bends[np.diag_indices(len(plus))] = (plus + minus - 2 * centre) / step**2
    return Quadratic(centre, (plus - minus) / (2 * step), bends)


def pair_points(pairs: np.ndarray, dim: int, step: float) -> np.ndarray:
    """step·(±eᵢ ± eⱼ) for each row (i, j). The signs vary, so that cubic terms do not add up."""
    points = np.zeros((len(pairs), dim))
    bits = np.random.default_rng(dim).choice([-step, step], (dim, dim))
    for side in (0, 1):
        points[np.arange(len(pairs)), pairs[:, side]] = bits[pairs[:, side], pairs[:, 1 - side]]
    return points


def add_pairs(quadratic: Quadratic, pairs: np.ndarray, outputs: np.ndarray, step: float) -> None:
    """Set the mixed terms, in place, from the outputs (n, r) at `pair_points`."""
    (constant, slopes, bends), (i, j) = quadratic, pairs.T
    assert isinstance(bends, np.ndarray)
    u = pair_points(pairs, len(slopes), step)
    expected = constant + u @ slopes + step**2 * (bends[i, i] + bends[j, j]) / 2
    rows = np.arange(len(pairs))
    bends[i, j] = bends[j, i] = (outputs - expected) / (u[rows, i] * u[rows, j])[:, None]


def _bending(quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """How much the slopes vary along each principal axis, as shares of the mean; and the axes."""
    dim = len(quadratic.slopes)
    if quadratic.bends is None or not quadratic.bends.any():
        return np.ones(dim), np.eye(dim)
    rows = np.reshape(quadratic.bends, (dim, -1))
    sizes, axes = np.linalg.eigh(rows @ rows.T)
    return np.maximum(sizes / sizes.mean(), LEAST_BEND), axes


def corrected(quadratic: Quadratic, u: np.ndarray, errors: np.ndarray) -> Quadratic:
    """With the quadratic added that best explains its `errors` (n, r) at posterior draws u (n, d).

    Across a whole mode the higher terms average to low ones, which runs near the centre cannot see.
    It is ridge regression in its dual form, so it costs n³ however many terms there are. It expects
    the largest terms, and the largest leftovers, along the axes on which the model bends. The share
    of the errors that it explains is chosen on a fifth of the draws.
    """
    import scipy.linalg

    mean, (sizes, axes) = u.mean(0), _bending(quadratic)
    x, variances = u - mean, ((u - mean) @ axes).var(0)
    # Two inner products, each 1 on average. The second leans harder on the axes that bend.
    mild, steep = (axes * s / (s @ variances) @ axes.T for s in (np.sqrt(sizes), sizes))
    a, b = x @ mild, x @ steep
    gram = 1 + (a @ x.T) * (1 + b @ x.T)
    leftovers = (1 + (b * x).sum(1) ** 2) / 2

    def solved(share: float, rows: int) -> np.ndarray:
        system = gram[:rows, :rows] + np.diag(leftovers[:rows] / share)
        lower = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(lower, errors[:rows], check_finite=False)

    @functools.cache
    def held_out(i: int) -> float:
        rows = 4 * len(u) // 5
        misses = gram[rows:, :rows] @ solved(EXPLAINED[i], rows) - errors[rows:]
        return float(np.linalg.norm(misses, axis=1).mean())

    best = EXPLAINED.index(1.0)
    for step in (-1, 1):
        while 0 <= best + step < len(EXPLAINED) and held_out(best + step) < held_out(best):
            best += step
    weights = solved(EXPLAINED[best], len(u))
    # In x the correction is Σ weights + x·linear + ½ x·square·x, which is then written in u.
    linear, square = a.T @ weights, np.stack([(a.T * w) @ b for w in weights.T], axis=2)
    square = square + square.swapaxes(0, 1)
    constant, slopes, bends = quadratic
    turn = np.tensordot(mean, square, 1)
    return Quadratic(
        constant + weights.sum(0) - mean @ linear + mean @ turn / 2,
        slopes + linear - turn,
        square if bends is None else square + bends,
    )
