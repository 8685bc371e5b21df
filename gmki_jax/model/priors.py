"""Prior distributions, each written as a map from a standard normal."""

import abc
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arguments import Array, cholesky_factor, finite_array, positive_array, whole_number
from .._arrays import full_precision, namespace, special


class Distribution(abc.ABC):
    """A prior on an array of the given `shape`. Its methods see that array flattened, on the last axis."""

    shape: tuple[int, ...]

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build it again."""

    @abc.abstractmethod
    def _from_normal(self, z: Array) -> Array:
        """The values (..., size) whose quantiles are those of the standard normal z (..., size)."""

    def _support(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def _moments(self, means: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's mean and variance (K, size) where z ~ N(meansₖ, factorsₖ factorsₖᵀ)."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(96)
        values = self._from_normal(means + nodes[:, None, None] * np.linalg.norm(factors, axis=-1))
        mean = np.average(values, axis=0, weights=weights)
        return mean, np.average((values - mean) ** 2, axis=0, weights=weights)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8):
            listed = ", ".join(f"{name}={value}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"


def _broadcast(**arrays: np.ndarray) -> list[np.ndarray]:
    try:
        return [a.copy() for a in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        shapes = " and ".join(f"{name} {a.shape}" for name, a in arrays.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast: give equal shapes or a scalar.") from None


def _like(values: np.ndarray, z: Array) -> Array:
    return namespace(z).broadcast_to(values.ravel().astype(z.dtype), z.shape)


class Normal(Distribution):
    """Independent normals. `mean` and `std` broadcast."""

    def __init__(self, mean: Any, std: Any) -> None:
        self.mean, self.std = _broadcast(mean=finite_array(mean, "mean"), std=positive_array(std, "std"))
        self.shape = self.mean.shape

    def _arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}

    def _from_normal(self, z: Array) -> Array:
        return _like(self.mean, z) + _like(self.std, z) * z


class LogNormal(Distribution):
    """Independent positive values whose logarithms are N(mu, sigma²). `mu` and `sigma` broadcast."""

    def __init__(self, mu: Any, sigma: Any) -> None:
        self.mu, self.sigma = _broadcast(mu=finite_array(mu, "mu"), sigma=positive_array(sigma, "sigma"))
        self.shape = self.mu.shape

    def _arguments(self) -> dict[str, Any]:
        return {"mu": self.mu, "sigma": self.sigma}

    def _from_normal(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return namespace(z).exp(_like(self.mu, z) + _like(self.sigma, z) * z)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf


class Uniform(Distribution):
    """Independent values between `low` and `high`, which broadcast."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _broadcast(low=finite_array(low, "low"), high=finite_array(high, "high"))
        if (self.low >= self.high).any():
            raise ValueError("low must be below high. Leave a fixed parameter out of the prior.")
        self.shape = self.low.shape

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    def _from_normal(self, z: Array) -> Array:
        # Measured from the nearer end, so that both tails keep their digits.
        cdf, width = special(z).ndtr, _like(self.high - self.low, z)
        return namespace(z).where(z < 0, _like(self.low, z) + width * cdf(z), _like(self.high, z) - width * cdf(-z))

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high


class MultivariateNormal(Distribution):
    """N(mean, cov), with `mean` (d,) or a scalar and `cov` (d, d)."""

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, self.cov = finite_array(mean, "mean"), np.atleast_2d(finite_array(cov, "cov"))
        self.mean = np.full(len(self.cov), mean) if mean.ndim == 0 else mean
        self.shape = self.mean.shape
        if self.mean.ndim != 1 or self.cov.shape != 2 * self.shape:
            raise ValueError(f"mean and cov must have shapes (d,) and (d, d), not {mean.shape} and {self.cov.shape}.")
        self._factor = cholesky_factor(self.cov, "cov")

    def _arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "cov": self.cov}

    @full_precision
    def _from_normal(self, z: Array) -> Array:
        return _like(self.mean, z) + z @ self._factor.T.astype(z.dtype)

    def _moments(self, means: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._from_normal(means), ((self._factor @ factors) ** 2).sum(-1)


class Flat(Distribution):
    """The improper constant density on `dim` parameters. Starting points come from N(0, I)."""

    def __init__(self, dim: int) -> None:
        self.dim = whole_number(dim, "dim")
        self.shape = (self.dim,)

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim}

    def _from_normal(self, z: Array) -> Array:
        return z


class Tabulated(Distribution):
    """A cubic spline through a quantile map's `values` (knots, *shape) at `KNOTS`.

    It stands in for a SciPy distribution where SciPy cannot go: in traced code, and in a saved file if the
    distribution is the user's own class.
    """

    KNOTS = np.linspace(-8.0, 8.0, 2049)

    def __init__(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline

        self.values, self.low, self.high, self.shape = values, low, high, values.shape[1:]
        self._coefficients = CubicSpline(self.KNOTS, values.reshape(len(values), -1)).c

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values, "low": self.low, "high": self.high}

    def _from_normal(self, z: Array) -> Array:
        xp, first, spacing = namespace(z), float(self.KNOTS[0]), float(self.KNOTS[1] - self.KNOTS[0])
        z = xp.clip(z, first, -first)
        cell = xp.minimum(((z - first) / spacing).astype(np.int32), len(self.KNOTS) - 2)
        offset = z - (first + spacing * cell.astype(z.dtype))
        column = np.broadcast_to(np.arange(z.shape[-1]), z.shape)
        a, b, c, d = xp.asarray(self._coefficients, z.dtype)[:, cell, column]
        return ((a * offset + b) * offset + c) * offset + d

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high


class Frozen(Distribution):
    """A frozen continuous `scipy.stats` distribution."""

    def __init__(self, frozen: Any, name: str = "prior") -> None:
        median = frozen.median()
        if not np.isfinite(median).all():
            raise ValueError(f"{name} has invalid arguments for scipy.stats.{frozen.dist.name}.")
        self.frozen, self.shape = frozen, np.shape(median)

    @classmethod
    def named(cls, name: str, **arguments: Any) -> "Frozen":
        import scipy.stats

        family = getattr(scipy.stats, name, None)
        if not isinstance(family, scipy.stats.rv_continuous):
            raise ValueError(f"This SciPy has no distribution {name!r}: install a newer one.")
        return cls(family(**arguments))

    @property
    def ships_with_scipy(self) -> bool:
        import scipy.stats

        return type(getattr(scipy.stats, self.frozen.dist.name, None)) is type(self.frozen.dist)

    @functools.cached_property
    def table(self) -> Tabulated:
        size = int(np.prod(self.shape))
        values = self._from_normal(np.repeat(Tabulated.KNOTS[:, None], size, axis=1))
        return Tabulated(values.reshape(-1, *self.shape), *map(np.asarray, self._support()))

    def _arguments(self) -> dict[str, Any]:
        family = self.frozen.dist
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, self.frozen.args)) | self.frozen.kwds
        return {"name": family.name} | {name: np.asarray(given[name], float) for name in names}

    def _from_normal(self, z: Array) -> Array:
        if namespace(z) is jnp:
            return self.table._from_normal(z)
        shaped = z.reshape(*z.shape[:-1], *self.shape)
        values = np.full(shaped.shape, np.nan)
        # Some families lose their far tails to NaN or infinity: fall back to the last depth that works.
        for depth in (37.0, 8.0, 6.0):
            tail = special(z).ndtr(-np.minimum(np.abs(shaped), depth))
            with np.errstate(all="ignore"):
                quantiles = np.where(shaped < 0, self.frozen.ppf(tail), self.frozen.isf(tail))
            values = np.where(np.isfinite(values), values, quantiles)
            if np.isfinite(values).all():
                break
        return values.reshape(z.shape)

    def _support(self) -> tuple[Any, Any]:
        return self.frozen.support()


def as_distribution(prior: Any, name: str) -> Distribution:
    if isinstance(prior, Distribution):
        return prior
    import scipy.stats

    if isinstance(getattr(prior, "dist", None), scipy.stats.rv_continuous):
        return Frozen(prior, name)
    if isinstance(prior, scipy.stats.rv_continuous) and prior.numargs == 0:
        return Frozen(prior(), name)
    raise TypeError(
        f"{name} must be Normal, LogNormal, Uniform, MultivariateNormal, Flat or a frozen continuous "
        f"scipy.stats distribution of one variable, such as scipy.stats.beta(2, 5), not {prior!r:.80}."
    )


_BUILDERS: dict[str, Any] = {
    "Normal": Normal,
    "LogNormal": LogNormal,
    "Uniform": Uniform,
    "MultivariateNormal": MultivariateNormal,
    "Flat": Flat,
    "Tabulated": Tabulated,
    "Frozen": Frozen.named,
}


def describe(distribution: Distribution) -> dict[str, Any]:
    """Plain data from which `rebuild` makes the distribution again."""
    if isinstance(distribution, Frozen) and not distribution.ships_with_scipy:
        distribution = distribution.table
    kind = next(cls.__name__ for cls in type(distribution).__mro__ if cls.__name__ in _BUILDERS)
    return {"kind": kind, "arguments": distribution._arguments()}


def rebuild(description: dict[str, Any]) -> Distribution:
    return _BUILDERS[description["kind"]](**description["arguments"])
