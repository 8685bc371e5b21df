"""SciPy's distributions as priors, and the tables that stand in for them where SciPy cannot go."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ..._arguments import Array, positive_array
from ..._arrays import namespace
from ..data.labels import Axes, aligned
from .distributions import LARGEST_VALUE, Distribution, Joint, MultivariateNormal

KNOT_SPACING = 1 / 128
TABLE_DEPTH = 24.0
# Some families lose their far tails to NaN or infinity: the last of these depths that works holds.
DEPTHS = (TABLE_DEPTH, 8.0, 6.0)
# Integrating a density: cells are halved until none spans more deviations than this.
WIDEST_CELL = 1 / 64
MOST_HALVINGS = 60
NEGLIGIBLE_TAIL = 1e-40
# Where values grow by more than this factor from knot to knot, a spline through them would ring.
STEEPEST_GROWTH, STEEP_STEPS = 2.0, 4


def _knots(count: int) -> np.ndarray:
    return (np.arange(count) - count // 2) * KNOT_SPACING


KNOTS = _knots(2 * int(TABLE_DEPTH / KNOT_SPACING) + 1)


class Tabulated(Distribution):
    """A cubic spline through a quantile map's `values` (knots, *shape), centred on zero."""

    def __init__(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline

        self.values, self.low, self.high, self.shape = values, low, high, values.shape[1:]
        columns, bound = values.reshape(len(values), -1), np.broadcast_to(low, self.shape).ravel()
        self._origin = np.where(np.isfinite(bound), bound, 0)
        sizes = np.clip(abs(columns - self._origin), np.finfo(float).tiny, None)
        # One steep step is a jump, as at a histogram's empty bin. Several in a row are growth.
        is_steep = sizes[1:] / STEEPEST_GROWTH > sizes[:-1]
        grows = sliding_window_view(is_steep, STEEP_STEPS, axis=0).all(2).any(0)
        self._in_logs = grows & np.isfinite(bound)
        columns = np.where(self._in_logs, np.log(sizes), columns)
        spline = CubicSpline(_knots(len(values)), columns).c
        self._coefficients = np.ascontiguousarray(np.concatenate([spline, columns[None, 1:]]))

    def arguments(self) -> dict[str, Any]:
        return {"values": self.values, "low": self.low, "high": self.high}

    def from_normal(self, z: Array) -> Array:
        xp, count = namespace(z), len(self.values)
        depth = count // 2 * KNOT_SPACING
        z = xp.clip(z, -depth, depth)
        cell = xp.minimum(xp.nan_to_num((z + depth) / KNOT_SPACING).astype(np.int32), count - 2)
        offset = z - (KNOT_SPACING * cell.astype(z.dtype) - depth)
        column = np.arange(z.shape[-1]).reshape((1,) * (z.ndim - 1) + (-1,))
        with np.errstate(over="ignore"):
            table = xp.asarray(self._coefficients, z.dtype)
        if xp is np:  # One index is quicker than two.
            a, b, c, start, end = table.reshape(len(table), -1).take(cell * z.shape[-1] + column, 1)
        else:
            a, b, c, start, end = table[:, cell, column]
        # A spline overshoots beside a jump, as at an empty bin of a histogram.
        value = ((a * offset + b) * offset + c) * offset + start
        value = xp.where(value < start, start, xp.where(value > end, end, value))
        if not self._in_logs.any():
            return value
        in_logs, origin = self._in_logs[column], self._origin[column].astype(z.dtype)
        return xp.where(in_logs, origin + xp.exp(xp.where(in_logs, value, 0)), value)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


def _quantiles(below: Callable[..., Any], above: Callable[..., Any], z: Array) -> np.ndarray:
    """The values at the normal's z, by the inverse distribution and survival functions."""
    values = np.full(z.shape, np.nan)
    for depth in DEPTHS:
        tail = ndtr(-np.minimum(np.abs(z), depth))
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            found = np.where(z < 0, _or_nan(below, tail, depth), _or_nan(above, tail, depth))
        values = np.where(np.isfinite(values), values, found)
        if np.isfinite(values).all():
            break
    return np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)


def _or_nan(inverse: Callable[..., Any], tail: np.ndarray, depth: float) -> Any:
    """Some families raise an error where others give NaN. At the last depth it is passed on."""
    try:
        return inverse(tail)
    except (ArithmeticError, RuntimeError, ValueError):
        if depth == DEPTHS[-1]:
            raise
        return np.nan


def _exactly(
    below: Callable[..., Any], above: Callable[..., Any], shape: tuple[int, ...], z: Array
) -> np.ndarray:
    """The `_quantiles` at flat coordinates (..., size), of a distribution of this shape."""
    return _quantiles(below, above, z.reshape(z.shape[:-1] + shape)).reshape(z.shape)


def _tabulate(
    below: Callable[..., Any], above: Callable[..., Any], shape: tuple[int, ...], support: Any
) -> Tabulated:
    z = np.broadcast_to(KNOTS.reshape(-1, *[1] * len(shape)), (len(KNOTS), *shape))
    values, middle = _quantiles(below, above, z), len(KNOTS) // 2
    # Where a far tail was lost, the map stays at its last value.
    values[middle:] = np.fmax.accumulate(values[middle:])
    values[middle::-1] = np.fmin.accumulate(values[middle::-1])
    return Tabulated(values, *map(np.asarray, support))


def _quantiles_from_density(frozen: Any, low: float, high: float) -> np.ndarray:
    """The values at `KNOTS`, by integrating the density over ever finer cells.

    That takes a few vectorised calls, where SciPy's general inverse searches for each value in
    turn.
    """
    from scipy.interpolate import CubicHermiteSpline

    def density(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(frozen.pdf(x), posinf=0.0)

    inner = frozen.ppf([0.01, 0.25, 0.5, 0.75, 0.99])
    steps = (inner[3] - inner[1]) * 2.0 ** np.arange(200)
    sides = []
    for bound, outward in ((low, inner[0] - steps), (high, inner[-1] + steps)):
        outward = outward[(low < outward) & (outward < high)]
        reach = np.argmax(
            np.append(density(outward) * steps[: len(outward)] < NEGLIGIBLE_TAIL, True)
        )
        sides.append(np.append(outward[: reach + 1], [bound] if np.isfinite(bound) else []))
    edges = np.unique(np.concatenate([inner, *sides]))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    for _ in range(MOST_HALVINGS):
        centres, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        masses = density(centres[:, None] + halves[:, None] * nodes) @ weights * halves
        below = np.append(0, np.cumsum(masses)) / masses.sum()
        above = np.append(np.cumsum(masses[::-1])[::-1], 0) / masses.sum()
        z = np.where(below < above, ndtri(np.minimum(below, 1)), -ndtri(np.minimum(above, 1)))
        coarse = np.diff(np.clip(z, ndtri(NEGLIGIBLE_TAIL), -ndtri(NEGLIGIBLE_TAIL))) > WIDEST_CELL
        finer = np.union1d(edges, centres[coarse])
        if len(finer) == len(edges):
            break
        edges = finer
    usable = np.flatnonzero(np.isfinite(z[: len(edges)]) & (density(edges[: len(z)]) > 0))
    z, first = np.unique(z[usable], return_index=True)
    x = np.append(centres - halves, centres[-1] + halves[-1])[usable[first]]
    slopes = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / np.maximum(density(x), 1e-300)
    # No steeper than keeps each cubic increasing.
    secants = np.diff(x) / np.diff(z)
    limit = 3 * np.minimum(np.append(secants, np.inf), np.append(np.inf, secants))
    return CubicHermiteSpline(z, x, np.minimum(slopes, limit))(np.clip(KNOTS, z[0], z[-1]))


def _given(frozen: Any) -> dict[str, Any]:
    """All of its arguments, by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args)) | frozen.kwds
    return {name: given[name] for name in names}


class Frozen(Distribution):
    """A frozen continuous `scipy.stats` distribution."""

    def __init__(self, frozen: Any, name: str = "prior") -> None:
        import scipy.stats

        if sum(Axes.of(x) is not None for x in (*frozen.args, *frozen.kwds.values())) > 1:
            frozen = frozen.dist(**aligned(**_given(frozen)))
        with np.errstate(all="ignore"):
            median = frozen.median()
        if np.isnan(median).any():
            raise ValueError(
                f"{name} has invalid arguments for scipy.stats.{frozen.dist.name}. "
                "Check its shape parameters, and that its scale is positive."
            )
        self.frozen, self.shape, family = frozen, np.shape(median), type(frozen.dist)
        self.ships_with_scipy = type(getattr(scipy.stats, frozen.dist.name, None)) is family
        # `_ppf` is the hook that SciPy documents for subclasses.
        bases = family.__mro__[: family.__mro__.index(scipy.stats.rv_continuous)]
        self.has_inverse = any("_ppf" in vars(base) for base in bases)

    @classmethod
    def named(cls, name: str, **arguments: Any) -> "Frozen":
        import scipy.stats

        family = getattr(scipy.stats, name, None)
        if not isinstance(family, scipy.stats.rv_continuous):
            raise ValueError(f"This SciPy has no distribution {name!r}: install a newer one.")
        return cls(family(**arguments))

    @functools.cached_property
    def quick(self) -> Tabulated:
        if self.has_inverse:
            return _tabulate(self.frozen.ppf, self.frozen.isf, self.shape, self.support())
        given = self.arguments()
        del given["name"]
        table = np.stack(np.broadcast_arrays(*self.support(), *given.values()), axis=-1)
        distinct, which = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
        columns = [
            _quantiles_from_density(self.frozen.dist(**dict(zip(given, row[2:]))), *row[:2])
            for row in distinct
        ]
        values = np.stack(columns, axis=1)[:, which.ravel()].reshape(-1, *self.shape)
        return Tabulated(values, *map(np.asarray, self.support()))

    def arguments(self) -> dict[str, Any]:
        given = {name: np.asarray(value, float) for name, value in _given(self.frozen).items()}
        return {"name": self.frozen.dist.name} | given

    def from_normal(self, z: Array) -> Array:
        if namespace(z) is not np or not self.has_inverse:
            return self.quick.from_normal(z)
        return _exactly(self.frozen.ppf, self.frozen.isf, self.shape, z)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        if self.frozen.dist.name != "vonmises":
            return self.frozen.support()
        # SciPy repeats this density along the whole line, but its quantiles lie within one turn.
        given = self.arguments()
        return given["loc"] - np.pi * given["scale"], given["loc"] + np.pi * given["scale"]


class NewStyle(Distribution):
    """A continuous distribution in SciPy's new style."""

    def __init__(self, prior: Any, name: str) -> None:
        median = prior.median()
        if not np.isfinite(median).all():
            raise ValueError(
                f"{name} has invalid arguments for {type(prior).__name__}. "
                "Check them against SciPy's documentation."
            )
        self.prior, self.shape = prior, np.shape(median)

    @functools.cached_property
    def quick(self) -> Tabulated:
        return _tabulate(self.prior.icdf, self.prior.iccdf, self.shape, self.support())

    def arguments(self) -> dict[str, Any]:
        return self.quick.arguments()

    def from_normal(self, z: Array) -> Array:
        if namespace(z) is not np:
            return self.quick.from_normal(z)
        return _exactly(self.prior.icdf, self.prior.iccdf, self.shape, z)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.prior.support()


class Dirichlet(Joint):
    """By stick-breaking. The last share is what is left, so its coordinate is idle."""

    def __init__(self, alpha: np.ndarray) -> None:
        from scipy.stats import beta

        self.alpha, self.shape, rest = alpha, alpha.shape, np.cumsum(alpha[::-1])[-2::-1]
        # What each break takes and what it leaves, so that both keep their digits.
        self.taken: Distribution = Frozen(beta(alpha[:-1], rest))
        self.left: Distribution = Frozen(beta(rest, alpha[:-1]))

    def arguments(self) -> dict[str, Any]:
        return {"alpha": self.alpha}

    @functools.cached_property
    def quick(self) -> "Dirichlet":
        tabulated = copy.copy(self)
        tabulated.taken, tabulated.left = self.taken.quick, self.left.quick
        return tabulated

    def from_normal(self, z: Array) -> Array:
        xp, one = namespace(z), namespace(z).ones_like(z[..., :1])
        lengths = xp.concatenate([one, xp.cumprod(self.left.from_normal(-z[..., :-1]), -1)], -1)
        shares = lengths * xp.concatenate([self.taken.from_normal(z[..., :-1]), one], -1)
        return shares / shares.sum(-1, keepdims=True)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0


def is_discrete(prior: Any) -> bool:
    import scipy.stats

    kinds = {"DiscreteDistribution", "multinomial_frozen", "dirichlet_multinomial_frozen"}
    is_old_style = isinstance(getattr(prior, "dist", prior), scipy.stats.rv_discrete)
    return is_old_style or bool(_ancestors(prior) & kinds)


def _ancestors(prior: Any) -> set[str]:
    """By name, since SciPy exports none of these classes."""
    return {base.__name__ for base in type(prior).__mro__}


def from_scipy(prior: Any, name: str) -> Distribution | None:
    """A continuous distribution of SciPy's, in the old style or the new, or else `None`."""
    import scipy.stats

    if isinstance(getattr(prior, "dist", None), scipy.stats.rv_continuous):
        return Frozen(prior, name)
    if isinstance(prior, scipy.stats.rv_continuous) and prior.numargs == 0:
        return Frozen(prior(), name)
    ancestors = _ancestors(prior)
    if "multivariate_normal_frozen" in ancestors:
        return MultivariateNormal(prior.mean, prior.cov)
    if "dirichlet_frozen" in ancestors:
        if len(alpha := positive_array(prior.alpha, f"The alpha of {name}")) < 2:
            raise ValueError(f"{name} needs at least two shares.")
        return Dirichlet(alpha)
    is_new_style = ancestors & {"ContinuousDistribution", "Mixture"} and hasattr(prior, "iccdf")
    return NewStyle(prior, name) if is_new_style else None
