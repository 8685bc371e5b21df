"""The two views of the unknowns: the methods' coordinates, and the user's names and units."""

import functools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from .._arguments import Array, Same, finite_array
from .._arrays import full_precision, namespace, solve_lower, wrapped
from ..mixture import GaussianMixture, from_factors
from . import priors
from .scipy_priors import Frozen, Tabulated, from_scipy

VECTOR_NAME = "theta"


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

    def to_standard(self, x: Same) -> Same:
        return cast(Same, self.standardise(x - _across(self.mean, x)))

    @full_precision
    def from_standard(self, z: Same) -> Same:
        offsets = z @ self.scale.T if self.scale.ndim == 2 else z * _across(self.scale, z)
        return cast(Same, _across(self.mean, z) + offsets)

    @full_precision
    def mixture_from_standard(self, mixture: GaussianMixture) -> GaussianMixture:
        factors = (
            self.scale @ mixture.factors
            if self.scale.ndim == 2
            else self.scale[None, :, None] * mixture.factors
        )
        return from_factors(mixture.log_weights, self.from_standard(mixture.means), factors)

    def astype(self, dtype: np.dtype) -> "GaussianPrior":
        return GaussianPrior(*(part.astype(dtype) for part in self))


def _across(vector: Array, rows: Array) -> Array:
    """`vector` at the rank of `rows`, so that nothing relies on rank promotion."""
    return vector.reshape((1,) * (rows.ndim - 1) + vector.shape)


def is_prior(value: Any) -> bool:
    """Whether this is meant as a distribution, valid or not, and not as numbers."""
    return isinstance(value, priors.Distribution) or hasattr(value, "cdf")


def as_distribution(prior: Any, name: str) -> priors.Distribution:
    found = prior if isinstance(prior, priors.Distribution) else from_scipy(prior, name)
    if found is None:
        raise TypeError(
            f"{name} must be one of gmki_jax's Normal, LogNormal, Uniform, Periodic, "
            "MultivariateNormal and Flat, or a continuous scipy.stats distribution of one variable "
            f"with its arguments, such as scipy.stats.beta(2, 5), not {prior!r:.80}."
        )
    return found


def is_fixed(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array | list | tuple)


def _fixed_value(entry: Any, name: str) -> Any:
    """In its own type, so that a count stays whole, if a file can hold that type; else in float."""
    numbers, value = finite_array(entry, name), np.array(entry)
    if value.dtype.kind in "OT":
        value = np.array(value.tolist())
    if value.dtype.kind not in "fiubU" or value.dtype.char == np.dtype(np.longdouble).char:
        value = numbers
    return value if value.ndim else value.item()


class Space:
    """The layout of a prior as one vector of `dim` coordinates.

    The model's own `n_forward` come first, then those that only the likelihood sees.
    """

    def __init__(
        self,
        prior: Any,
        noise: Mapping[str, priors.Distribution] | None = None,
        taken: Iterable[str] = (),
    ) -> None:
        self.takes_vector = not isinstance(prior, Mapping)
        self.fixed: dict[str, Any] = {}
        free = self._read_vector(prior) if self.takes_vector else self._read_dict(prior)
        noise = noise or {}
        if shared := sorted({*free, *self.fixed} & {*noise, *taken}):
            raise ValueError(
                f"{shared[0]!r} names both a parameter of the model and one of the noise. Rename "
                "one: the likelihood sees all parameters."
            )
        self.names = None if self.takes_vector and not noise else [*free, *noise]
        self.blocks, self.n_model_blocks = [*free.values(), *noise.values()], len(free)
        sizes = [math.prod(block.shape) for block in self.blocks]
        self.shapes = [block.shape for block in self.blocks]
        if self.takes_vector:
            self.shapes[0] = (sizes[0],)
        ends = np.cumsum(sizes).tolist()
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.dim: int = ends[-1]
        self.n_forward: int = ends[len(free) - 1]
        self.low, self.high = (
            np.concatenate(
                [np.broadcast_to(b.support()[side], b.shape).ravel() for b in self.blocks]
            )
            * 1.0
            for side in (0, 1)
        )

        def where(kind: Any) -> np.ndarray:
            return np.repeat([isinstance(block, kind) for block in self.blocks], sizes)

        self.periodic = where(priors.Periodic)
        self.has_angles = bool(self.periodic.any())
        # The coordinates that map to the user's values by a straight line.
        self.linear = where(priors.Normal | priors.MultivariateNormal | priors.Flat)
        self.is_identity = self.names is None and bool(self.linear.all())
        first, mean, scale = self.blocks[0], np.zeros(self.dim), np.ones(self.dim)
        if self.is_identity and isinstance(first, priors.Normal):
            mean, scale = first.mean.ravel(), first.std.ravel()
        elif self.is_identity and isinstance(first, priors.MultivariateNormal):
            mean, scale = first.mean, first.factor
        self.prior = GaussianPrior(mean, scale, 1.0 - where(priors.Flat | priors.Periodic))

    def _read_vector(self, prior: Any) -> dict[str, priors.Distribution]:
        block = as_distribution(prior, "prior")
        if len(block.shape) > 1:
            raise ValueError(
                f"prior must be a scalar or a vector, but has shape {block.shape}. "
                "Flatten it, or name it in a dict."
            )
        return {VECTOR_NAME: block}

    def _read_dict(self, prior: Mapping[Any, Any]) -> dict[str, priors.Distribution]:
        free = {}
        for name, entry in prior.items():
            if is_fixed(entry):
                self.fixed[name] = _fixed_value(entry, f"prior[{name!r}]")
            else:
                free[name] = as_distribution(entry, f"prior[{name!r}]")
        if not free or not all(isinstance(name, str) for name in prior):
            raise ValueError(
                "prior, as a dict, needs at least one entry that is a distribution, and strings "
                "for keys."
            )
        return free

    @property
    def periods(self) -> np.ndarray:
        """Each coordinate's period (dim,), or zero."""
        return self.periodic * priors.PERIOD

    def values(self, x: Same, dtype: np.dtype | type | None = None, quick: bool = False) -> Same:
        """The parameters (..., dim) at the coordinates x, strictly inside their bounds in `dtype`.

        x may stop after the model's own coordinates. `quick` maps by tables where SciPy is slow.
        """
        dtype = np.dtype(x.dtype if dtype is None else dtype)
        xp, info, count = namespace(x), np.finfo(dtype), x.shape[-1]
        with np.errstate(over="ignore"):
            if self.is_identity:
                return cast(Same, x.astype(dtype))
            parts = [
                (block.quick if quick else block).from_normal(x[..., where])
                for block, where in zip(self.blocks, self.slices)
                if where.stop <= count
            ]
            # XLA flushes subnormal numbers to zero, so a bound of zero moves in by a normal one.
            low, high = self.low[:count], self.high[:count]
            low = np.where(low == 0, info.tiny, np.nextafter(low.astype(dtype), info.max))
            high = np.where(high == 0, -info.tiny, np.nextafter(high.astype(dtype), info.min))
            values = xp.concatenate(parts, axis=-1).astype(dtype)
            return xp.clip(values, _across(low, x), _across(high, x))

    def standard_values(self, z: Same) -> Same:
        """`values`, quickly, at coordinates in which the prior is standard normal."""
        return self.values(self.prior.from_standard(z) if self.is_identity else z, quick=True)

    def standard_points(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `standard_values` for the model's parameters (n, n_forward), or NaN."""
        blocks = zip(self.blocks[: self.n_model_blocks], self.slices)
        return np.concatenate(
            [block.to_normal(values[:, where]) for block, where in blocks], axis=1
        )

    def named(self, values: Array) -> Any:
        """Values (..., dim), or the model's alone, as results show them: plain, or by name."""
        if self.names is None:
            return values
        return {
            name: values[..., where].reshape(values.shape[:-1] + shape)[()]
            for name, shape, where in zip(self.names, self.shapes, self.slices)
            if where.stop <= values.shape[-1]
        }

    def argument(self, values: Array) -> Any:
        """What `forward` gets for the values (n_forward,) of one run, or (n, n_forward) of many."""
        values = values[..., : self.n_forward]
        if self.takes_vector:
            return values
        runs = values.shape[:-1]
        return self.named(values) | {
            name: np.broadcast_to(value, runs + np.shape(value)).copy()
            if runs or np.ndim(value)
            else value
            for name, value in self.fixed.items()
        }

    def parameters(self, values: Array) -> dict[str, Any]:
        """What a likelihood gets for the values (dim,): every parameter by name."""
        return ({VECTOR_NAME: values} if self.names is None else self.named(values)) | self.fixed

    def flat(self, named: Any) -> np.ndarray:
        """One point's values (dim,), the inverse of `named`."""
        if self.names is None:
            return named
        return np.concatenate([np.ravel(named[name]) for name in self.names])

    def offsets(self, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """values − centre in the user's units, by the shorter way round for an angle."""
        count = values.shape[-1]
        return wrapped(values - centre, np.where(self.periodic, self.high - self.low, 0)[:count])

    @functools.cached_property
    def tail_indices(self) -> np.ndarray:
        """α (2, dim) for each parameter's lower and upper tail: its prior has moments below α."""
        heavy = Frozen | Tabulated
        parts = [
            block.tail_indices()
            if isinstance(block, heavy)
            else np.full((2, math.prod(block.shape)), np.inf)
            for block in self.blocks
        ]
        return np.concatenate(parts, axis=1)

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.names or [VECTOR_NAME], self.shapes)
            for index in np.ndindex(shape)
        ]

    def describe(self) -> dict[str, Any]:
        """Plain data, from which `rebuild` makes the space again."""
        return {
            "names": self.names,
            "blocks": [_describe(block) for block in self.blocks],
            "n_model_blocks": self.n_model_blocks,
            "takes_vector": self.takes_vector,
            "fixed": self.fixed,
        }

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Space":
        blocks = [_BUILDERS[block["kind"]](**block["arguments"]) for block in description["blocks"]]
        named = list(zip(description["names"] or [VECTOR_NAME], blocks))
        count = description["n_model_blocks"]
        prior = (
            blocks[0] if description["takes_vector"] else dict(named[:count]) | description["fixed"]
        )
        return cls(prior, dict(named[count:]))


_BUILDERS: dict[str, Any] = {
    "Normal": priors.Normal,
    "LogNormal": priors.LogNormal,
    "Uniform": priors.Uniform,
    "Periodic": priors.Periodic,
    "MultivariateNormal": priors.MultivariateNormal,
    "Flat": priors.Flat,
    "Tabulated": Tabulated,
    "Frozen": Frozen.named,
}


def _describe(block: priors.Distribution) -> dict[str, Any]:
    if isinstance(block, Frozen) and not block.ships_with_scipy:
        block = block.quick
    kind = next(cls.__name__ for cls in type(block).__mro__ if cls.__name__ in _BUILDERS)
    return {"kind": kind, "arguments": block.arguments()}
