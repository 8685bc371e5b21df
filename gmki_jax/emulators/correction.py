"""Correcting a quadratic by true runs across its mode, where the terms that it lacks show."""

import functools

import numpy as np
import scipy.linalg

from .quadratic import Cubic, Quadratic

# What a correction may explain, as a multiple of what nothing does.
EXPLAINED = (0.01, 0.2, 1.0, 5.0, 100.0, 1e4)
# Every direction is taken to bend by at least this share of the mean.
LEAST_BEND = 1e-4
# There is a product of two axes in the cubic terms for so many parameters.
PARAMETERS_PER_PRODUCT = 8
# A cubic term comes in three orders of its factors, and all of them fall on the one product.
ORDERS = 3


def bending_of(quadratic: Quadratic, probed: np.ndarray | None) -> np.ndarray:
    """How much the slopes vary along each direction, as a matrix (d, d) of mean eigenvalue 1.

    Half comes from the quadratic. Half is what wide probes saw, which is all that shows of a bend
    that is odd about the centre.
    """
    dim = len(quadratic.slopes)
    rows = np.zeros((dim, 1)) if quadratic.bends is None else np.reshape(quadratic.bends, (dim, -1))
    parts = [m / m.trace() for m in (rows @ rows.T, probed) if m is not None and m.trace() > 0]
    return dim * np.mean(parts, axis=0) + LEAST_BEND * np.eye(dim) if parts else np.eye(dim)


def _first_cubic(sizes: np.ndarray, axes: np.ndarray, rank: int) -> Cubic:
    """Zeros, on the products of the axes that bend most."""
    pairs = np.column_stack(np.triu_indices(len(sizes)))
    order = np.argsort(-sizes[pairs].prod(1), kind="stable")
    sides = axes.T[pairs[order[: -(-len(sizes) // PARAMETERS_PER_PRODUCT)]].T]
    return Cubic(sides, np.zeros((len(sizes), sides.shape[1], rank)))


def with_room_for_a_cubic(quadratic: Quadratic) -> Quadratic:
    """The same function in the shapes that a correction leaves, so that both compile as one."""
    if quadratic.bends is None or quadratic.cubic is not None:
        return quadratic
    dim, rank = quadratic.slopes.shape
    return quadratic._replace(cubic=_first_cubic(np.ones(dim), np.eye(dim), rank))


def corrected(
    quadratic: Quadratic, bending: np.ndarray, u: np.ndarray, errors: np.ndarray
) -> Quadratic:
    """With the terms added that best explain its `errors` (n, r) at draws u (n, d).

    Across a whole mode the higher terms average to low ones, which runs near the centre cannot see.
    It is ridge regression in its dual form, so it costs n³ however many terms there are. It expects
    the largest terms, and the largest leftovers, along the axes of most `bending`. The share of the
    errors that it explains is chosen on a fifth of the draws.
    """
    mean, (sizes, axes) = u.mean(0), np.linalg.eigh(bending)
    x, variances = u - mean, ((u - mean) @ axes).var(0)
    # Two inner products, each 1 on average. The second leans harder on the axes that bend.
    mild, steep = (axes * s / (s @ variances) @ axes.T for s in (np.sqrt(sizes), sizes))
    a, b = x @ mild, x @ steep
    cubic = quadratic.cubic or _first_cubic(sizes, axes, errors.shape[1])
    products = np.prod(u @ cubic.sides.mT, axis=0)
    # Each product's part in the square of the steep inner product.
    parts = ORDERS * 2 * np.prod((cubic.sides @ steep * cubic.sides).sum(2), axis=0)
    c = (products - products.mean(0)) * parts
    gram = 1 + (a @ x.T) * (1 + np.hstack([b, c]) @ np.hstack([x, products - products.mean(0)]).T)
    leftovers = (1 + (b * x).sum(1) ** 2) / 2

    def solved(share: float, rows: int) -> np.ndarray:
        system = gram[:rows, :rows].copy()
        system[np.diag_indices(rows)] += leftovers[:rows] / share
        lower = scipy.linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)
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
    square, third = (np.stack([(a.T * w) @ y for w in weights.T], axis=2) for y in (b, c))
    linear = a.T @ weights - np.tensordot(third, products.mean(0), (1, 0))
    return _added(quadratic, cubic, mean, weights.sum(0), linear, square, third)


def _added(
    quadratic: Quadratic,
    cubic: Cubic,
    mean: np.ndarray,
    constant: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    third: np.ndarray,
) -> Quadratic:
    """Plus constant + x·linear + x·square·x + x·third·products(u), where x = u − mean."""
    square = square + square.swapaxes(0, 1)
    turn = np.tensordot(mean, square, 1)
    left, right = cubic.sides
    lowered = np.tensordot(left.T[:, None] * right.T, np.tensordot(mean, third, 1), 1)
    bends = square - lowered - lowered.swapaxes(0, 1)
    return Quadratic(
        quadratic.constant + constant - mean @ linear + mean @ turn / 2,
        quadratic.slopes + linear - turn,
        bends if quadratic.bends is None else bends + quadratic.bends,
        cubic._replace(slopes=cubic.slopes + third),
    )
