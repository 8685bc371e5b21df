"""The Gaussian mixture that every method updates."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._arguments import (
    Array,
    Same,
    Seed,
    cholesky_factor,
    finite_array,
    random_key,
    real_array,
    whole_number,
)
from .._arrays import (
    CACHED_NUMBERS,
    full_precision,
    invert_lower,
    is_traced,
    log_determinants,
    namespace,
    solve_lower,
    special,
    wrapped,
)
from .._floating import shielded

# Beside 1, a term this small is lost to rounding.
LOG_NEGLIGIBLE = -60.0


class LinearMap(Protocol):
    """A matrix L, of which a mixture needs only products and the rows' squared lengths."""

    def __call__(self, z: Array) -> Array: ...
    @property
    def variances(self) -> np.ndarray: ...


@shielded
class Mixture(abc.ABC):
    """What the dense and the low-rank mixture share. Reports read a mixture through this alone.

    `vmap` gives a batch of mixtures, whose arrays have leading axes. The public methods then work
    on each member, and their results have the same leading axes.
    """

    log_weights: Array
    means: Array
    factors: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a mixture that came out of `vmap`. It is empty for one mixture."""
        return tuple(self.log_weights.shape[:-1])

    def _for_each(self, function: Callable[..., Any], *own: Any) -> Any:
        """The `function` of each member along the first axis, and of its entry in each of `own`."""
        if namespace(*jax.tree.leaves(self)) is jnp or is_traced(own):
            return jax.vmap(function)(self, *own)
        # JAX would round NumPy's float64 while x64 is off.
        member = lambda i: jax.tree.map(lambda leaf: leaf[i], (self, *own))
        found = [function(*member(i)) for i in range(self.batch_shape[0])]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    @property
    def weights(self) -> Array:
        """The components' weights (K,), which sum to one."""
        return namespace(self.log_weights).exp(self.log_weights)

    @property
    @full_precision
    def covariances(self) -> Array:
        """The components' covariances (K, d, d)."""
        return self.factors @ self.factors.mT

    @property
    def mean(self) -> Array:
        """The mean (d,) of the whole mixture."""
        return (self.weights[..., None] * self.means).sum(-2)

    @property
    def cov(self) -> Array:
        """The covariance (d, d) of the whole mixture."""
        offsets = self.means - self.mean[..., None, :]
        second_moments = self.covariances + offsets[..., :, None] * offsets[..., None, :]
        return (self.weights[..., None, None] * second_moments).sum(-3)

    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the mixture's density.

        Every member of a batch is evaluated at all of x (d,) or (n, d). With more axes, x must
        start with the batch's shape, as `sample`'s draws do, and each member takes its own points.

        Args:
            x: one point (d,), or many (..., d). In one dimension, (n,) is n points.
        """
        xp = namespace(self.means, *jax.tree.leaves(x))
        x = real_array(x, "x") if xp is np else jnp.asarray(x)
        dim = self.means.shape[-1]
        if dim == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape ({dim},) or (n, {dim}), not {x.shape}.")
        if (batch := self.batch_shape) and x.ndim <= 2:
            return self._for_each(lambda member: member.log_prob(x))
        if batch and x.shape[:-2][: len(batch)] != batch:
            raise ValueError(
                f"For this batch of mixtures, x must have shape ({dim},), (n, {dim}) or "
                f"({', '.join(map(str, batch))}, n, {dim}), not {x.shape}."
            )
        if batch:
            return self._for_each(type(self).log_prob, x)
        return log_total(self.weighted_log_densities(x.reshape(-1, dim))).reshape(x.shape[:-1])[()]

    def marginal(self, indices: ArrayLike | slice) -> "GaussianMixture":
        """The mixture of some of the coordinates.

        Args:
            indices: the coordinates to keep, as an int, a sequence of ints or a slice.
        """
        dim = self.means.shape[-1]
        try:
            kept = np.atleast_1d(
                np.arange(dim)[indices if isinstance(indices, slice) else np.array(indices)]
            )
        except IndexError:
            raise ValueError(f"indices must be integers below {dim}, not {indices!r}.") from None
        if kept.ndim != 1 or not 0 < len(kept) == len(set(kept)):
            raise ValueError(f"indices must name each coordinate at most once, not {indices!r}.")
        if self.batch_shape:
            return self._for_each(lambda member: member.marginal(kept))
        return self._marginal(kept)

    def sample(self, key: Seed, n: int) -> Array:
        """Random draws (n, d). The members of a batch draw independently.

        Args:
            key: a JAX key or an int.
            n: the number of draws.
        """
        key, n = random_key(key, "key"), whole_number(n, "n", 0)
        if self.batch_shape:
            keys = jax.random.split(key, self.batch_shape[0])
            return self._for_each(lambda member, own: member.sample(own, n), keys)
        return self._sample(key, n)

    @abc.abstractmethod
    def _marginal(self, kept: np.ndarray) -> "GaussianMixture": ...

    @abc.abstractmethod
    def _sample(self, key: jax.Array, n: int) -> Array: ...

    @abc.abstractmethod
    def offsets(self, k: Array | int, z: Array) -> Array:
        """Component k's draws less its mean, from standard normal rows (n, d)."""

    @abc.abstractmethod
    def subset(self, members: Array) -> "Mixture":
        """Some of the components, reweighted to sum to one."""

    @abc.abstractmethod
    def dense(self) -> "GaussianMixture":
        """The same distribution, with a d × d factor for each component."""

    @abc.abstractmethod
    def weighted_log_densities(self, x: Array, periods: Array | None = None) -> Array:
        """log wₖ N(xᵢ; mₖ, Cₖ), (K, n), at the points (n, d), or at their images nearest to mₖ."""

    @abc.abstractmethod
    def variances(self, where: slice = slice(None), root: LinearMap | None = None) -> np.ndarray:
        """Each component's (K, size), of these coordinates or of the `root` times them.

        A root's coordinates have a standard normal prior.
        """

    @abc.abstractmethod
    def covariance_norms(self) -> np.ndarray:
        """The Frobenius norms (K,)."""


@shielded
@jax.tree_util.register_pytree_node_class
class GaussianMixture(Mixture):
    """A weighted sum of K Gaussians in d dimensions.

    It is a pytree of the public attributes `log_weights`, `means` and `factors` (the covariances'
    lower Cholesky factors). Built from JAX arrays it holds JAX arrays. Built from anything else it
    holds NumPy arrays, and so keeps float64 while x64 is off.

    A mixture that comes out of `vmap` has the batch's axes in front, and so has everything that its
    methods return. `EnsembleGMKI` gives a low-rank mixture with the same attributes and methods,
    which forms d × d arrays only for `cov`, `covariances`, `factors` and `dense`.

    Args:
        weights: (K,), the components' weights. They are normalised to sum to one.
        means: (K, d), the components' means.
        covariances: (K, d, d), the components' covariances.
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        given = jax.tree.leaves((weights, means, covariances))
        xp = namespace(*given)
        if is_traced(given):
            means = jnp.asarray(means) * 1.0
            weights, means, covariances = _shaped(
                jnp.asarray(weights, means.dtype), means, jnp.asarray(covariances, means.dtype)
            )
            self.log_weights = jnp.log(weights / weights.sum())
            self.means, self.factors = means, jnp.linalg.cholesky(covariances)
            return
        dtype = np.float32 if getattr(means, "dtype", None) == np.float32 else float
        weights, means, covariances = _shaped(
            finite_array(weights, "weights"),
            finite_array(means, "means"),
            finite_array(covariances, "covariances"),
        )
        if (weights < 0).any() or not weights.any():
            raise ValueError("weights must not be negative, and at least one must be positive.")
        with np.errstate(divide="ignore"):
            self.log_weights = xp.asarray(np.log(weights / weights.sum()), dtype)
        self.means = xp.asarray(means, dtype)
        factors = cholesky_factor(np.asarray(covariances), "Each of the covariances")
        self.factors = xp.asarray(factors, dtype)

    def tree_flatten(self) -> tuple[tuple[Array, Array, Array], None]:
        return (self.log_weights, self.means, self.factors), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, Array, Array]) -> "GaussianMixture":
        mixture = object.__new__(cls)
        mixture.log_weights, mixture.means, mixture.factors = leaves
        return mixture

    @full_precision
    def _sample(self, key: jax.Array, n: int) -> Array:
        if namespace(self.means) is np and not is_traced(key):
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            weights = np.asarray(self.weights, float)
            draws = draw(self, rng.multinomial(n, weights / weights.sum()), rng)
            return rng.permutation(draws).astype(self.means.dtype)
        pick, noise = jax.random.split(key)
        means = jnp.asarray(self.means)
        chosen = jax.random.categorical(pick, jnp.asarray(self.log_weights), shape=(n,))
        z = jax.random.normal(noise, (n, means.shape[-1]), means.dtype)

        # One component at a time, since a factor gathered for each draw would take n·d² numbers.
        own = jax.tree.map(jnp.asarray, self)
        fill = lambda k, x: jnp.where((chosen == k)[:, None], own.offsets(k, z), x)
        return means[chosen] + jax.lax.fori_loop(0, len(means), fill, z)

    @full_precision
    def offsets(self, k: Array | int, z: Array) -> Array:
        return z @ self.factors[k].T

    def _marginal(self, kept: np.ndarray) -> "GaussianMixture":
        return from_factors(
            self.log_weights, self.means[:, kept], lower_factor(self.factors[:, kept, :])
        )

    def subset(self, members: Array) -> "GaussianMixture":
        return subset(self, members)

    def dense(self) -> "GaussianMixture":
        """The same distribution as a `GaussianMixture`, which this one already is."""
        return self

    def weighted_log_densities(self, x: Array, periods: Array | None = None) -> Array:
        return weighted_log_densities(self, x, periods)

    def variances(self, where: slice = slice(None), root: LinearMap | None = None) -> np.ndarray:
        if root is None:
            return np.asarray((self.factors[:, where] ** 2).sum(-1))
        return np.asarray((root(self.factors[:, where].mT) ** 2).sum(1))

    def covariance_norms(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.covariances, axis=(1, 2)))

    def __repr__(self) -> str:
        return f"GaussianMixture(weights={self.weights!r}, means={self.means!r}, covariances=...)"


class Draws(NamedTuple):
    """Weighted points, for a distribution that no small mixture follows."""

    points: np.ndarray  # (n, d)
    weights: np.ndarray  # (n,), summing to one


def _shaped(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array, Array]:
    if means.ndim == 1 and means.shape == covariances.shape == weights.shape:
        means, covariances = means[:, None], covariances[:, None, None]
    if (
        means.ndim != 2
        or weights.shape != means.shape[:1]
        or covariances.shape != means.shape + means.shape[1:]
    ):
        raise ValueError(
            "weights, means and covariances must have shapes (K,), (K, d) and (K, d, d), "
            f"not {weights.shape}, {means.shape} and {covariances.shape}."
        )
    return weights, means, covariances


def from_factors(log_weights: Array, means: Array, factors: Array) -> GaussianMixture:
    """A mixture from its stored form, unchecked."""
    return GaussianMixture.tree_unflatten(None, (log_weights, means, factors))


def normalised(log_weights: Array) -> Array:
    shifted = log_weights - log_weights.max()
    xp = namespace(shifted)
    return shifted - xp.log(xp.exp(shifted).sum())


def subset(mixture: GaussianMixture, members: Array) -> GaussianMixture:
    """Some of the components, reweighted to sum to one."""
    return from_factors(
        normalised(mixture.log_weights[members]), mixture.means[members], mixture.factors[members]
    )


def joined(mixtures: list[GaussianMixture], log_weights: np.ndarray) -> GaussianMixture:
    """All of their components, each mixture's with this share."""
    weights = [mixture.log_weights + share for mixture, share in zip(mixtures, log_weights)]
    return from_factors(
        normalised(np.concatenate(weights)),
        np.concatenate([mixture.means for mixture in mixtures]),
        np.concatenate([mixture.factors for mixture in mixtures]),
    )


def lower_factor(root: Same) -> Same:
    """The Cholesky factor of S Sᵀ for S (..., d, n), without squaring the condition number."""
    xp = namespace(root)
    lower = xp.linalg.qr(root.mT, mode="r").mT
    signs = xp.sign(xp.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]
    # In one piece, as after loading: the order in memory changes the last bits of products.
    return cast(Same, (lower * signs).copy())


def weighted_log_densities(
    mixture: GaussianMixture, x: Array, periods: Array | None = None
) -> Array:
    """log wₖ N(xᵢ; mₖ, Cₖ), (K, n), at the points x (n, d), or at their images nearest to mₖ."""

    if namespace(mixture.means, x) is np:
        squared = squared_scores(mixture.means, invert_lower(mixture.factors), x, periods)
    else:
        offsets = x[None] - mixture.means[:, None]
        offsets = offsets if periods is None else wrapped(offsets, periods)
        squared = (jax.vmap(solve_lower)(mixture.factors, offsets) ** 2).sum(-1)
    return log_peaks(mixture)[:, None] - squared / 2


def scores(means: Array, inverses: Array, columns: np.ndarray, periods: Array | None) -> np.ndarray:
    """Points (d, n) in the deviations of each of K Gaussians, (K, d, n), from the `inverses` of
    their factors. An angle takes its nearest turn."""
    offsets = columns - np.asarray(means)[:, :, None]
    if periods is not None:
        for j in np.flatnonzero(periods):
            offsets[:, j] -= periods[j] * np.rint(offsets[:, j] / periods[j])
    return np.asarray(inverses) @ offsets


def squared_scores(means: Array, inverses: Array, x: Array, periods: Array | None) -> Array:
    """The squared lengths (K, n) of the `scores` of the points x (n, d)."""
    squared = np.empty((len(means), len(x)), np.result_type(means, x))
    for rows in _slices(len(x), CACHED_NUMBERS // x.shape[1]):
        # With each coordinate in one piece, a few dimensions take a fraction of the time.
        columns = np.ascontiguousarray(x[rows].T)
        for some in _slices(len(means), CACHED_NUMBERS // columns.size):
            y = scores(means[some], inverses[some], columns, periods)
            squared[some, rows] = np.einsum("kdn,kdn->kn", y, y)
    return squared


def _slices(count: int, size: int) -> list[slice]:
    return [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]


def log_density(mixture: GaussianMixture, x: Array, periods: Array | None = None) -> Array:
    """The log of the sum of `weighted_log_densities`, (n,)."""
    return log_total(weighted_log_densities(mixture, x, periods))


def log_total(terms: Array) -> Array:
    """The log of the sum at each point, from the log `terms` (K, n)."""
    if namespace(terms) is not np:
        return jax.nn.logsumexp(terms, 0)
    top, relative = relative_densities(terms)
    return top + np.log(relative.sum(0))


def relative_densities(terms: Array, lowest: float = LOG_NEGLIGIBLE) -> tuple[Array, np.ndarray]:
    """The highest of the log `terms` (K, n) at each point, and each term over that.

    Most would underflow, which is several times slower than to stop them at the `lowest`.
    """
    top = terms.max(0)
    shifted = np.asarray(terms - np.where(np.isfinite(top), top, 0))
    return top, np.exp(np.maximum(shifted, lowest, out=shifted), out=shifted)


def responsibilities(terms: Array) -> tuple[Array, np.ndarray]:
    """From weighted log densities (K, n): the mixture's, and each component's share of it."""
    top, relative = relative_densities(terms)
    total = relative.sum(0)
    return top + np.log(total), np.divide(relative, total, out=relative)


def log_peaks(mixture: GaussianMixture) -> Array:
    """log wₖ N(mₖ; mₖ, Cₖ), (K,)."""
    dim = mixture.means.shape[-1]
    return mixture.log_weights - log_determinants(mixture.factors) - dim / 2 * math.log(2 * math.pi)


def nearest_components(
    mixture: GaussianMixture, x: Array, periods: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The densest component at each point, and the point's distance from it in its deviations."""
    terms = weighted_log_densities(mixture, x, periods)
    owners = np.asarray(terms.argmax(0))
    return owners, np.sqrt(2 * np.maximum(log_peaks(mixture)[owners] - terms.max(0), 0))


def draw(mixture: GaussianMixture, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """counts[k] draws from each component k, in the order of the components."""
    return np.concatenate(
        [
            mean + rng.standard_normal((count, len(mean))) @ factor.T
            for count, mean, factor in zip(counts, mixture.means, mixture.factors)
        ]
    )


def even_draws(mixture: GaussianMixture, count: int) -> Draws:
    """About so many weighted Sobol points, at least one from each component."""
    from scipy.stats import qmc

    weights = np.asarray(mixture.weights)
    counts = np.maximum(np.round(count * weights).astype(int), 1)
    cube = qmc.Sobol(mixture.means.shape[1], seed=0).random_base2(math.ceil(math.log2(count)))
    normal = special(cube).ndtri(np.maximum(cube, np.finfo(float).eps))
    parts = [m + normal[:n] @ f.T for n, m, f in zip(counts, mixture.means, mixture.factors)]
    return Draws(np.concatenate(parts), np.repeat(weights / counts, counts))
