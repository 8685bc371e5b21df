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

EVALUATIONS_AT_ONCE = 128


class Cubic(NamedTuple):
    """A few third-order terms: u ↦ Σₚ (sides[0, p]·u) (sides[1, p]·u) (u·slopes[:, p])."""

    sides: Array  # (2, P, d)
    slopes: Array  # (d, P, r)


class Quadratic(NamedTuple):
    """u ↦ constant + u·slopes + ½ u·bends·u, plus the `cubic` that a correction has added."""

    constant: Array  # (r,)
    slopes: Array  # (d, r)
    bends: Array | None  # (d, d, r), symmetric in its first two axes
    cubic: Cubic | None = None


@jax.custom_jvp
@full_precision
def _bent(bends: Array, u: Array) -> Array:
    """½ u·bends·u. It is differentiable in u alone."""
    return u @ jnp.tensordot(u, bends, 1) / 2


@_bent.defjvp
@full_precision
def _bent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    bends, u = primals
    # This product is nearly all of the work, and gives the derivative too.
    turn = (u @ bends.reshape(len(u), -1)).reshape(bends.shape[1:])
    return u @ turn / 2, tangents[1] @ turn


@full_precision
def evaluate(quadratic: Quadratic, u: Array) -> Array:
    """The outputs (r,) at u (d,). The higher terms are computed in their own precision."""
    constant, slopes, bends, cubic = quadratic
    outputs = constant + u @ slopes
    if bends is not None:
        outputs += _bent(bends, u.astype(bends.dtype))
    if cubic is not None:
        (left, right), dtype = cubic.sides @ u, cubic.slopes.dtype
        terms = jnp.outer(u.astype(dtype), (left * right).astype(dtype)).ravel()
        outputs += terms @ cubic.slopes.reshape(len(terms), -1)
    return outputs


def in_single_precision(quadratic: Quadratic) -> Quadratic:
    """Its higher terms take half the time, and their rounding is far below an emulator's error."""
    _, _, bends, cubic = quadratic
    return quadratic._replace(
        bends=None if bends is None else bends.astype(np.float32),
        cubic=cubic and cubic._replace(slopes=cubic.slopes.astype(np.float32)),
    )


predict = jax.jit(jax.vmap(evaluate, (None, 0)))
_tangent = jax.jit(jax.jacrev(lambda u, terms: (evaluate(terms, u),) * 2, has_aux=True))


class QuadraticEmulator(NamedTuple):
    frame: Frame
    quadratic: Quadratic
    offset: np.ndarray
    basis: np.ndarray

    def coefficients(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The outputs at points (n, d) are offset + coefficients·basis."""
        at = functools.partial(predict, jax.tree.map(jnp.asarray, self.quadratic))
        return in_chunks(at, EVALUATIONS_AT_ONCE, self.frame.whiten(points))

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs (size,) at a point, and their Jacobian in the model's parameters."""
        slopes, values = jax.device_get(_tangent(self.frame.whiten(point[None])[0], self.quadratic))
        return self.offset + values @ self.basis, self.basis.T @ self.frame.gradients(slopes.T)

    def projected(self, outputs: np.ndarray) -> np.ndarray:
        """The coefficients nearest to outputs (n, size), each measured by its part in the basis."""
        whole = np.isfinite(self.offset)
        basis = np.nan_to_num(self.basis[:, whole])
        scales = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        offsets = np.nan_to_num(outputs[:, whole] - self.offset[whole], posinf=0, neginf=0)
        return np.where(basis.any(0), offsets, 0) / scales @ np.linalg.pinv(basis / scales)


def nearest_line(quadratic: Quadratic, mean: np.ndarray, cov: np.ndarray) -> Quadratic:
    """The linear function that errs least, in squares, under this Gaussian, but for the cubic."""
    constant, slopes, bends, _ = quadratic
    if bends is None:
        return quadratic
    lift = np.tensordot(cov - np.outer(mean, mean), bends) / 2
    return Quadratic(constant + lift, slopes + np.tensordot(mean, bends, 1), None)


def turned(quadratic: Quadratic, axes: np.ndarray) -> Quadratic:
    """The same function of u, where it was one of axesᵀu."""
    constant, slopes, bends, cubic = quadratic
    assert bends is not None and cubic is None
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
    (constant, slopes, bends, _), (i, j) = quadratic, pairs.T
    assert isinstance(bends, np.ndarray)
    u = pair_points(pairs, len(slopes), step)
    expected = constant + u @ slopes + step**2 * (bends[i, i] + bends[j, j]) / 2
    rows = np.arange(len(pairs))
    bends[i, j] = bends[j, i] = (outputs - expected) / (u[rows, i] * u[rows, j])[:, None]
