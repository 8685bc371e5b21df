"""The two views of the unknowns: the coordinates that methods work in, and the user's names and units."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .._arrays import full_precision, namespace, solve_lower
from ..mixture import GaussianMixture, from_factors
from . import priors


class GaussianPrior(NamedTuple):
    """The prior in the methods' coordinates, where it is always Gaussian or flat."""

    mean: Array  # (d,)
    scale: Array  # deviations (d,), or a lower factor (d, d)
    proper: Array  # (d,): 0 where the prior is flat, else 1

    def standardise(self, offsets: Array) -> Array:
        """Offsets (..., d) in units of the prior's deviations."""
        if self.scale.ndim == 2:
            return solve_lower(self.scale, offsets)
        return offsets / _across(self.scale, offsets)

    def whiten(self, offsets: Array) -> Array:
        """How the prior's residual changes over `offsets` (..., d)."""
        return self.standardise(offsets) * _across(self.proper, offsets)

    def residual(self, x: Array) -> Array:
        """Σ₀^(-1/2) (x − r₀), (..., d)."""
        return self.whiten(x - _across(self.mean, x))

    def to_standard(self, x: Array) -> Array:
        return self.standardise(x - _across(self.mean, x))

    @full_precision
    def from_standard(self, z: Array) -> Array:
        return _across(self.mean, z) + (z @ self.scale.T if self.scale.ndim == 2 else z * _across(self.scale, z))

    @full_precision
    def mixture_from_standard(self, mixture: GaussianMixture) -> GaussianMixture:
        factors = self.scale @ mixture.factors if self.scale.ndim == 2 else self.scale[None, :, None] * mixture.factors
        return from_factors(mixture.log_weights, self.from_standard(mixture.means), factors)

    def astype(self, dtype: Any) -> "GaussianPrior":
        return GaussianPrior(*(part.astype(dtype) for part in self))


def _across(vector: Array, rows: Array) -> Array:
    """`vector` at the rank of `rows`, so that nothing relies on rank promotion."""
    return vector.reshape((1,) * (rows.ndim - 1) + vector.shape)


class Space:
    """The layout of a prior as one vector of `dim` coordinates."""

    def __init__(self, prior: Any) -> None:
        self.names: list[str] | None = None
        if isinstance(prior, Mapping):
            if not prior or not all(isinstance(name, str) for name in prior):
                raise ValueError("prior, as a dict, needs at least one entry, and strings for keys.")
            self.names = list(prior)
            self.blocks = [priors.as_distribution(entry, f"prior[{name!r}]") for name, entry in prior.items()]
        else:
            self.blocks = [priors.as_distribution(prior, "prior")]
            if len(self.blocks[0].shape) > 1:
                raise ValueError(
                    f"prior must be a scalar or a vector, but has shape {self.blocks[0].shape}. "
                    "Flatten it, or name it in a dict."
                )
        ends = np.cumsum([math.prod(block.shape) for block in self.blocks]).tolist()
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.dim: int = ends[-1]
        self.low, self.high = (
            np.concatenate([np.broadcast_to(b._support()[side], b.shape).ravel() for b in self.blocks]) * 1.0
            for side in (0, 1)
        )

        first = self.blocks[0]
        mean, scale = np.zeros(self.dim), np.ones(self.dim)
        gaussian = priors.Normal | priors.MultivariateNormal | priors.Flat
        self.is_identity = self.names is None and isinstance(first, gaussian)
        if self.is_identity and isinstance(first, priors.Normal):
            mean, scale = first.mean.ravel(), first.std.ravel()
        elif self.is_identity and isinstance(first, priors.MultivariateNormal):
            mean, scale = first.mean, first._factor
        proper = [np.full(math.prod(b.shape), float(not isinstance(b, priors.Flat))) for b in self.blocks]
        self.prior = GaussianPrior(mean, scale, np.concatenate(proper))

    def values(self, x: Array, dtype: Any = None) -> Array:
        """The parameters (..., dim) at the coordinates x, strictly inside their bounds in `dtype`."""
        dtype = np.dtype(x.dtype if dtype is None else dtype)
        xp, info = namespace(x), np.finfo(dtype)
        with np.errstate(over="ignore"):
            if self.is_identity:
                return x.astype(dtype)
            parts = [block._from_normal(x[..., where]) for block, where in zip(self.blocks, self.slices)]
            # XLA flushes subnormal numbers to zero, so a bound of zero moves in by a normal one.
            low = np.where(self.low == 0, info.tiny, np.nextafter(self.low.astype(dtype), info.max))
            high = np.where(self.high == 0, -info.tiny, np.nextafter(self.high.astype(dtype), info.min))
            return xp.clip(xp.concatenate(parts, axis=-1).astype(dtype), _across(low, x), _across(high, x))

    def named(self, values: Array) -> Any:
        """Values (..., dim) as the user sees them: as they are, or a dict by name."""
        if self.names is None:
            return values
        return {
            name: values[..., where].reshape(values.shape[:-1] + block.shape)[()]
            for name, block, where in zip(self.names, self.blocks, self.slices)
        }

    def flat(self, named: Any) -> np.ndarray:
        """One point's values (dim,), the inverse of `named`."""
        return named if self.names is None else np.concatenate([np.ravel(named[name]) for name in self.names])

    def moments(self, mixture: GaussianMixture) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation (dim,) of the parameters under a mixture on the coordinates."""
        if self.is_identity:
            means, variances = mixture.means, (mixture.factors**2).sum(-1)
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                parts = [
                    block._moments(mixture.means[:, where], mixture.factors[:, where])
                    for block, where in zip(self.blocks, self.slices)
                ]
            means, variances = (np.concatenate(part, axis=-1) for part in zip(*parts))
        mean = mixture.weights @ means
        return mean, np.sqrt(mixture.weights @ (variances + (means - mean) ** 2))

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate."""
        if self.names is None:
            return [f"theta[{i}]" for i in range(self.dim)]
        return [
            name + (str(list(index)) if index else "")
            for name, block in zip(self.names, self.blocks)
            for index in np.ndindex(block.shape)
        ]

    def describe(self) -> dict[str, Any]:
        return {"names": self.names, "blocks": [priors.describe(block) for block in self.blocks]}

    def identity(self) -> list[Any]:
        """What the user gave, with nothing computed from it, and so the same on every machine."""
        return [self.names, *([type(block).__name__, block._arguments()] for block in self.blocks)]

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Space":
        blocks = [priors.rebuild(block) for block in description["blocks"]]
        return cls(blocks[0] if description["names"] is None else dict(zip(description["names"], blocks)))
