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
# What a degree of the correction may explain, as a multiple of what nothing does.
SHARES = (0.1, 1.0, 10.0)


class Quadratic(NamedTuple):
    """u ↦ constant + u·slopes + ½ u·bends·u."""

    constant: Array  # (r,)
    slopes: Array  # (d, r)
    bends: Array | None  # (d, d, r), symmetric in its first two axes


@jax.custom_jvp
@full_precision
def evaluate(quadratic: Quadratic, u: jax.Array) -> jax.Array:
    """The outputs (r,) at u (d,). It is differentiable in u alone."""
    return _value_and_slopes(quadratic, u)[0]


def _value_and_slopes(quadratic: Quadratic, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    constant, slopes, bends = quadratic
    if bends is None:
        return constant + u @ slopes, slopes
    # This product is nearly all of the work, and gives the derivative too.
    turn = (u.astype(bends.dtype) @ bends.reshape(len(u), -1)).reshape(slopes.shape)
    bent = (u.astype(bends.dtype)[:, None] * turn).sum(0)
    return constant + u @ slopes + bent / 2, turn


@evaluate.defjvp
@full_precision
def _evaluate_jvp(
    primals: tuple[Quadratic, jax.Array], tangents: tuple[Quadratic, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (quadratic, u), du = primals, tangents[1]
    value, turn = _value_and_slopes(quadratic, u)
    change = du @ quadratic.slopes
    if quadratic.bends is not None:
        change += (du.astype(turn.dtype)[:, None] * turn).sum(0)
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


def corrected(quadratic: Quadratic, u: np.ndarray, errors: np.ndarray) -> Quadratic:
    """With the quadratic added that best explains its `errors` (n, r) at posterior draws u (n, d).

    Across a whole mode the higher terms average to low ones, which a stencil at the centre cannot
    see. It is ridge regression in its dual form, so it costs n³ however many terms there are. The
    share of the errors that each degree explains is chosen on a fifth of the draws.
    """
    import scipy.linalg

    (count, dim), mean = u.shape, u.mean(0)
    lean = dim / (dim + count / 4)
    whiten = np.linalg.inv(np.linalg.cholesky((1 - lean) * np.cov(u.T) + lean * np.eye(dim)))
    v = (u - mean) @ whiten.T
    inner, lengths = v @ v.T, (v**2).sum(1)
    second = (inner**2 - lengths - lengths[:, None] + dim) / (dim * (dim + 1))

    def solved(linear: float, bent: float, rows: int) -> tuple[np.ndarray, np.ndarray]:
        gram = 1 + linear / dim * inner[:, :rows] + bent * second[:, :rows]
        lower = scipy.linalg.cho_factor(gram[:rows] + np.eye(rows), lower=True, check_finite=False)
        return gram, scipy.linalg.cho_solve(lower, errors[:rows], check_finite=False)

    def held_out(shares: tuple[float, float]) -> float:
        rows = 4 * count // 5
        gram, weights = solved(*shares, rows)
        return float(np.linalg.norm(gram[rows:] @ weights - errors[rows:], axis=1).mean())

    linear = min(SHARES, key=lambda share: held_out((share, 0.0)))
    bent = min((0.0, *SHARES), key=lambda share: held_out((linear, share)))
    weights, scale = solved(linear, bent, count)[1], bent / (dim * (dim + 1))
    # In v the correction is a + v·b + v·c·v, which is then written in u.
    c = np.stack([scale * ((v.T * w) @ v - w.sum() * np.eye(dim)) for w in weights.T])
    a, b = (
        weights.sum(0) + scale * (dim - lengths) @ weights,
        whiten.T @ (linear / dim * v.T @ weights),
    )
    c = whiten.T @ c @ whiten
    constant, slopes, bends = quadratic
    return Quadratic(
        constant + a - mean @ b + c @ mean @ mean,
        slopes + b - 2 * (c @ mean).T,
        np.ascontiguousarray(2 * c.transpose(1, 2, 0) + (0 if bends is None else bends)),
    )
