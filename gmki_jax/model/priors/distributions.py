"""Prior distributions, each written as a map from a standard normal."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import (
    Array,
    cholesky_factor,
    finite_array,
    positive_array,
    real_array,
    traced_array,
    whole_number,
)
from ..._arrays import across, is_traced, namespace, solve_lower, special
from ..._floating import shielded
from ..data.labels import Axes, aligned, read_labelled, square_matrix
from .roots import DenseRoot, Root, Spectrum, thin_factor

# An angle's coordinate has this period, over which a uniform variable has deviation one.
PERIOD = math.sqrt(12)
ROOT_TWO_PI = math.sqrt(2 * math.pi)
# No prior's map is known further out than this many deviations.
DEEPEST = 37.0
# A vague prior's quantiles overflow. They stop here, where their slopes are still finite.
LARGEST_VALUE = 1e300
# Pairs of depths between which a tail is measured: the deepest that the map resolves.
TAIL_DEPTHS = ((23.0, 24.0), (7.0, 7.5), (5.0, 5.5))
# The part of a spectrum that independent normals share evenly, whatever their deviations.
EVEN_SHARE = 0.01


class Distribution(abc.ABC):
    """A prior on an array of this `shape`. Its methods see the array flat, on the last axis."""

    shape: tuple[int, ...]
    # The keys and shapes of its parts, if it gives a dict.
    parts: dict[str, tuple[int, ...]] | None = None
    tail_depths: tuple[tuple[float, float], ...] = TAIL_DEPTHS

    @abc.abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build it again."""

    @abc.abstractmethod
    def from_normal(self, z: Array) -> Array:
        """The values (..., size) whose quantiles are those of the standard normal z (..., size)."""

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return -np.inf, np.inf

    @property
    def is_traced(self) -> bool:
        """Whether it was built from values that JAX is tracing."""
        return is_traced([x for x in vars(self).values() if isinstance(x, jax.Array)])

    def spectra(self) -> list[Spectrum]:
        """Where a model is likely to be sensitive, as far as the prior tells."""
        return [Spectrum(np.ones(math.prod(self.shape)))]

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `from_normal`, by bisection. NaN outside the prior's reach."""
        low, high = np.full(values.shape, -DEEPEST), np.full(values.shape, DEEPEST)
        inside = (self.quick.from_normal(low) < values) & (values < self.quick.from_normal(high))
        for _ in range(np.finfo(float).nmant + 8):
            middle = (low + high) / 2
            above = self.quick.from_normal(middle) > values
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(inside, low, np.nan)

    @property
    def quick(self) -> "Distribution":
        """A stand-in that is cheap enough to map many thousands of draws."""
        return self

    def tail_indices(self) -> np.ndarray:
        """α (2, size) for the lower and the upper tail, where P(|value| > x) falls as x^(−α)."""
        size, sides = math.prod(self.shape), np.array([[-1.0], [1.0]])
        centre, indices = self.quick.from_normal(np.zeros((1, size))), np.full((2, size), np.inf)
        for depths in self.tail_depths[::-1]:
            near, far = (
                np.abs(self.quick.from_normal(sides * np.full(size, z)) - centre) for z in depths
            )
            fall = np.subtract(*special(near).log_ndtr(-np.array(depths)))
            with np.errstate(divide="ignore", invalid="ignore"):
                indices = np.where(far > near * (1 + 1e-6), fall / np.log(far / near), indices)
        # A tail that has overflowed at the shallowest depth has no moment at all.
        shallowest = self.quick.from_normal(sides * np.full(size, TAIL_DEPTHS[-1][1]))
        indices = np.where(np.abs(shallowest) > LARGEST_VALUE / 2, 0, indices)
        bounds = np.stack([np.broadcast_to(end, self.shape).ravel() for end in self.support()])
        return np.where(np.isfinite(bounds), np.inf, indices)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8):
            listed = ", ".join(f"{name}={value}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({listed})"


class Joint(Distribution):
    """A prior in which an entry may depend on other coordinates than its own, and on earlier ones.

    It has a coordinate for each entry, and leaves those idle that it does not need.
    """

    is_traceable = True
    reads_earlier = False

    def given(self, z: Array, earlier: Array) -> Array:
        """`from_normal`, where the prior's earlier entries have these values (..., m)."""
        return self.from_normal(z)


def _broadcast(**given: tuple[Any, Callable[[Any, str], np.ndarray]]) -> list[Any]:
    """Each argument through its check. Labelled ones are matched by label.

    Those that JAX traces cannot be refused, so they become NaN where they are not valid.
    """
    values = [value for value, _ in given.values()]
    if is_traced(values):
        traced = [(jnp.asarray(value, float), check) for value, check in given.values()]
        return jnp.broadcast_arrays(
            *(
                jnp.where(x >= 0, x, jnp.nan) if check is positive_array else x
                for x, check in traced
            )
        )
    read = aligned(**dict(zip(given, values)))
    arrays = {name: check(read[name], name) for name, (_, check) in given.items()}
    try:
        return [a.copy() for a in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        shapes = " and ".join(f"{name} {a.shape}" for name, a in arrays.items())
        raise ValueError(
            f"The shapes of {shapes} do not broadcast: give equal shapes or a scalar."
        ) from None


def like(values: Array, z: Array) -> Array:
    """At the type and the rank of z."""
    return across(values.astype(z.dtype).ravel(), z)


@shielded
class Normal(Distribution):
    """Independent normal distributions.

    The arguments broadcast against each other. Inside a dict prior they may have any shape.

    Args:
        mean: the mean, as a number or an array.
        std: the standard deviation, which must be positive.
    """

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.mean, self.std = _broadcast(mean=(mean, finite_array), std=(std, positive_array))
        self.shape = self.mean.shape

    def arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}

    def from_normal(self, z: Array) -> Array:
        return like(self.mean, z) + like(self.std, z) * z

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean.ravel()) / self.std.ravel()

    def spectra(self) -> list[Spectrum]:
        """Unequal deviations may be an expansion's, or only show different units. So a small one
        keeps a share."""
        shares = (self.std.ravel() / self.std.max()) ** 2
        return [Spectrum(shares + EVEN_SHARE * shares.mean())]


@shielded
class LogNormal(Distribution):
    """Independent positive values whose logarithms are normal.

    The arguments broadcast against each other. Inside a dict prior they may have any shape.

    Args:
        mu: the mean of the natural logarithm.
        sigma: the standard deviation of the natural logarithm.
    """

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu, self.sigma = _broadcast(mu=(mu, finite_array), sigma=(sigma, positive_array))
        self.shape = self.mu.shape

    def arguments(self) -> dict[str, Any]:
        return {"mu": self.mu, "sigma": self.sigma}

    def from_normal(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return namespace(z).exp(like(self.mu, z) + like(self.sigma, z) * z)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf


@shielded
class Uniform(Distribution):
    """Independent values that are uniform between two bounds.

    The arguments broadcast against each other. Inside a dict prior they may have any shape.

    Args:
        low: the lower bound, as a number or an array.
        high: the upper bound, as a number or an array.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _broadcast(low=(low, finite_array), high=(high, finite_array))
        if is_traced(self.low):
            self.low = jnp.where(self.low <= self.high, self.low, jnp.nan)
        elif (self.low >= self.high).any():
            raise ValueError(
                "low must be below high. In a dict prior, a plain number is a fixed parameter."
            )
        self.shape = self.low.shape

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    def from_normal(self, z: Array) -> Array:
        # Measured from the nearer end, so that both tails keep their digits.
        cdf, width = special(z).ndtr, like(self.high - self.low, z)
        return namespace(z).where(
            z < 0, like(self.low, z) + width * cdf(z), like(self.high, z) - width * cdf(-z)
        )

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


@shielded
class Periodic(Uniform):
    """Independent angles or phases, each uniform over one period.

    A mode that straddles the ends is one mode, and means and standard deviations are circular. The
    arguments broadcast as for `Uniform`.

    Args:
        low: the start of the period.
        high: the end of the period, which is the same point as its start.
    """

    def from_normal(self, z: Array) -> Array:
        """An angle's coordinate is not normal but flat, and wraps with `PERIOD`."""
        return like(self.low, z) + like(self.high - self.low, z) * ((z / PERIOD + 0.5) % 1)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return PERIOD * ((values - self.low.ravel()) / (self.high - self.low).ravel() % 1 - 0.5)


class Correlated(Distribution):
    """The Gaussian `mean` + `root`(z).

    An expansion need not have a coordinate for each entry. A `Space` holds its `Coefficients`.
    """

    mean: Array
    root: Root
    is_expansion = False
    # An increasing map after that, where it has one. It may repeat an entry, in any ratio.
    link: Any = None

    def from_normal(self, z: Array) -> Array:
        """A conditional prior has a coordinate for each entry, and leaves the last ones idle."""
        normals = self.normals(z[..., : self.root.rank])
        return normals if self.link is None else self.link(normals)

    def normals(self, z: Array) -> Array:
        return like(self.mean, z) + self.root(z)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return self.root.solve(values - np.ravel(self.mean))

    def spectra(self) -> list[Spectrum]:
        return self.root.spectra()


class Tied(Distribution):
    """Values that a function in a dict prior has computed. Their coordinates are idle."""

    def __init__(self, values: Any, name: str) -> None:
        self.values: Array = (traced_array if is_traced(values) else real_array)(values, name)
        self.shape = self.values.shape

    def arguments(self) -> dict[str, Any]:
        return {"values": self.values}

    def from_normal(self, z: Array) -> Array:
        return like(self.values, z) + 0 * z


class Coefficients(Distribution):
    """The independent standard normals behind an `expansion`. Methods work on these alone."""

    def __init__(self, expansion: Correlated) -> None:
        self.expansion, self.shape = expansion, (expansion.root.rank,)

    def arguments(self) -> dict[str, Any]:
        return self.expansion.arguments()

    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return values

    def spectra(self) -> list[Spectrum]:
        return self.expansion.spectra()


def _in_order(cov: Any, mean: Any) -> Any:
    """A labelled covariance in the order of a labelled mean, or else in that of its own rows."""
    own, wanted = Axes.of(cov), Axes.of(mean)
    if own is None or len(own.shape) != 2:
        return cov
    if wanted is None or len(wanted.shape) != 1:
        wanted = own.taken([0])
    return square_matrix(
        read_labelled(cov, "cov"), dataclasses.replace(wanted, owner="mean"), "cov"
    )


@shielded
class MultivariateNormal(Correlated):
    """A Gaussian with correlated entries.

    Args:
        mean: the mean (d,), or one number for all entries.
        cov: the covariance (d, d). It may be singular, or a SciPy sparse matrix.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        xp: Any = jnp if is_traced(mean, cov) else np
        read: Any = finite_array if xp is np else lambda value, _: jnp.asarray(value, float)
        centre, self.cov = read(mean, "mean"), xp.atleast_2d(read(_in_order(cov, mean), "cov"))
        self.mean = xp.full(len(self.cov), centre) if centre.ndim == 0 else centre
        self.shape = self.mean.shape
        if self.mean.ndim != 1 or self.cov.shape != 2 * self.shape:
            raise ValueError(
                f"mean and cov must have shapes (d,) and (d, d), not {centre.shape} and "
                f"{self.cov.shape}."
            )
        try:
            self.factor = (
                cholesky_factor(self.cov, "cov") if xp is np else jnp.linalg.cholesky(self.cov)
            )
        except ValueError:
            self.factor, self.is_expansion = thin_factor(self.cov, "cov"), True
        self.root = DenseRoot(self.factor)

    @staticmethod
    def from_samples(rows: ArrayLike) -> "MultivariateNormal":
        """The Gaussian with the mean and the covariance of a prior ensemble.

        With n ≤ d it has n − 1 coordinates, and forms no d × d matrix.

        Args:
            rows: the ensemble (n, d), with one member in each row.
        """
        members = finite_array(rows, "rows")
        if members.ndim != 2 or len(members) < 2 or not np.ptp(members, axis=0).any():
            raise ValueError(
                "rows must be a table with a row for each of at least two different members, but "
                f"has the shape {members.shape}" + " and equal rows" * (members.ndim == 2) + "."
            )
        (count, size), mean = members.shape, members[0] + (members - members[0]).mean(0)
        anomalies = (members - mean) / math.sqrt(count - 1)
        if count > size:
            return MultivariateNormal(mean, anomalies.T @ anomalies)
        # The anomalies sum to zero, so a reflection can move the first one into the others.
        return FactoredNormal(mean, (anomalies[1:] - anomalies[0] / (1 + math.sqrt(count))).T)

    def arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "cov": self.cov}

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        if self.is_expansion:
            return super().to_normal(values)
        return solve_lower(self.factor, values - self.mean)


class FactoredNormal(MultivariateNormal):
    """N(mean, factor factorᵀ), with a `factor` (d, rank)."""

    is_expansion = True

    def __init__(self, mean: np.ndarray, factor: np.ndarray) -> None:
        self.mean, self.factor, self.shape, self.root = mean, factor, mean.shape, DenseRoot(factor)

    @functools.cached_property
    def cov(self) -> Array:  # type: ignore[override]
        return self.factor @ self.factor.T

    def arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "factor": self.factor}


class FactoredLogNormal(FactoredNormal):
    """The exponential of that."""

    def link(self, normals: Array) -> Array:
        with np.errstate(over="ignore"):
            return namespace(normals).exp(normals)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return super().to_normal(np.log(np.maximum(values, np.finfo(float).tiny)))


@shielded
class Flat(Distribution):
    """The improper constant density, on the whole line or on half of it.

    Starting points lie within a few units of zero, or of the bound.

    Args:
        dim: how many parameters there are. By default it is one number, or the bound's shape.
        low: the parameters lie above this.
        high: the parameters lie below this. For two bounds use `Uniform`.
    """

    def __init__(
        self, dim: int | None = None, *, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        if low is not None and high is not None:
            raise ValueError("Flat takes at most one of low and high. Use Uniform(low, high).")
        self.dim = None if dim is None else whole_number(dim, "dim")
        self.shape = () if self.dim is None else (self.dim,)
        self.side = (low is not None) - (high is not None)
        if self.side:
            self._name, bound = ("high", high) if low is None else ("low", low)
            given = {self._name: (bound, finite_array), "dim": (np.zeros(self.shape), finite_array)}
            if is_traced(bound):
                raise TypeError("JAX is tracing the bound of Flat. Give it as plain numbers.")
            self.bound = _broadcast(**given)[0]
            self.shape = self.bound.shape

    def arguments(self) -> dict[str, Any]:
        return {"dim": self.dim} | ({self._name: self.bound} if self.side else {})

    def from_normal(self, z: Array) -> Array:
        """On a half line the map's slope is the density that `GaussianPrior` gives to z, so the
        values have the density one."""
        if not self.side:
            return z
        xp, outward = namespace(z), self.side * z
        distance = ROOT_TWO_PI * special(z).ndtr(xp.minimum(outward, 0))
        distance = xp.where(outward < 0, distance, ROOT_TWO_PI / 2 + outward)
        return like(self.bound, z) + self.side * distance

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        if not self.side:
            return values
        share = self.side * (values - self.bound.ravel()) / ROOT_TWO_PI
        near = special(share).ndtri(np.where(share > 0, np.minimum(share, 0.5), np.nan))
        return np.asarray(self.side * (near + ROOT_TWO_PI * np.maximum(share - 0.5, 0)))

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.bound if self.side > 0 else -np.inf, self.bound if self.side < 0 else np.inf
