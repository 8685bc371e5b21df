"""Priors that a user's function states: a transform of the unit cube, or a conditional prior.

Such a function is written for one draw, and the methods map hundreds of thousands. So each way of
calling it for many at once is tried, and the first that agrees with single calls is kept.
"""

import abc
import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array, whole_number
from ..._arrays import in_chunks, is_traced, namespace, special
from ..._compiling import compiled
from ..tracing import first_line
from ..trees import merged
from .distributions import (
    LARGEST_VALUE,
    Distribution,
    FactoredLogNormal,
    FactoredNormal,
    Flat,
    Joint,
    Periodic,
    Tied,
)
from .entries import DISCRETE, as_distribution, is_fixed
from .field import GaussianField
from .recorded import tolerances
from .roots import Spectrum

# A function is tried at so many draws, and at two corners so many deviations out.
N_TRIALS, CORNER = 61, 4.0
# Beyond the first depth the cube's coordinate would round to 1. Beyond the second, where the prior
# has no mass to speak of, a function may give NaN, and is then held at that depth.
DEEPEST_IN_THE_CUBE, DEPENDABLE = 8.0, 5.0
# A coordinate is discrete if a step of so many deviations changes nothing at this share of trials.
NUDGE, MOSTLY = 1e-3, 0.9
# The rows of a compiled call, for few draws and for many; and the batches that are remembered.
FEW_ROWS, MANY_ROWS, REMEMBERED = 64, 2048, 4

# A transform keeps at most so many idle coordinates if it is a straight map of normals, to this
# share of each entry's deviation, at draws that are so many times as wide as the prior's.
MOST_IDLE, STRAIGHT, FAR_TRIALS = 500, 1e-5, 3.0

Batched = Callable[[np.ndarray, np.ndarray], Array]


@dataclasses.dataclass(frozen=True)
class PriorTransform:
    """A prior as a nested sampler has it: a map from the unit cube.

    Args:
        fn: takes `dim` numbers between 0 and 1, and returns an array or a dict with at least as
            many. It may use NumPy and SciPy, unless JAX must see the values: in a `log_likelihood`
            that reads them, in `GMVI`, or in a method's `step`.
        dim: the cube's dimension.
    """

    fn: Callable[[Any], Any]
    dim: int

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function, not {self.fn!r:.80}.")
        whole_number(self.dim, "dim")


def is_function(entry: Any) -> bool:
    """Classes and SciPy's families can be called too, but are priors that lack their arguments."""
    return callable(entry) and not (isinstance(entry, type) or hasattr(entry, "rvs"))


def trial_points(size: int, seed: int) -> np.ndarray:
    """The centre, two corners, and draws of the standard normal."""
    draws = np.random.default_rng(seed).standard_normal((N_TRIALS, size))
    return np.vstack([np.outer([0, -CORNER, CORNER], np.ones(size)), draws])


class Earlier(NamedTuple):
    """The entries before a conditional one."""

    named: Callable[[Array], dict[str, Any]]  # their free values (..., m) by name
    fixed: dict[str, Any]
    trials: np.ndarray  # (trials, m): those values at `trial_points`
    later: list[str]


class UserMap(Joint):
    def __init__(self, name: str, earlier: np.ndarray) -> None:
        """Tries the function where the `earlier` entries have these values, and refuses a faulty
        one. A subclass has set its shape."""
        self.name = name
        z = trial_points(math.prod(self.shape), earlier.shape[1])
        with _quietly():
            expected = self._one_by_one(z, earlier)
            if not np.array_equal(self._one_by_one(z, earlier), expected, equal_nan=True):
                raise ValueError(
                    f"{name} is random: two calls with one argument differ. Take all randomness "
                    "from the argument."
                )
            self._refuse_nan(z, earlier, np.where(np.isinf(expected), np.nan, expected))
            self.is_traceable = _agrees(self._compiled, z, earlier, expected)
            others = (way for way in self._ways() if _agrees(way, z, earlier, expected))
            self._many = self._compiled if self.is_traceable else next(others, self._one_by_one)
        self._recall = functools.lru_cache(REMEMBERED)(self._from_bytes)

    @abc.abstractmethod
    def _one(self, z: Array, earlier: Array) -> Array:
        """One draw's values (size,)."""

    @abc.abstractmethod
    def _ways(self) -> list[Batched]:
        """Calls in NumPy for all draws at once, which the function may or may not bear."""

    def arguments(self) -> dict[str, Any]:
        return {"size": math.prod(self.shape)}

    def _one_by_one(self, z: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return np.array([self._one(*pair) for pair in zip(z, earlier)], float)

    @functools.cached_property
    def _traced(self) -> Callable[[Array, Array], Array]:
        return compiled(jax.vmap(self._one))

    def _compiled(self, z: np.ndarray, earlier: np.ndarray) -> Array:
        return in_chunks(
            self._traced, FEW_ROWS if len(z) < MANY_ROWS / 2 else MANY_ROWS, z, earlier
        )

    def from_normal(self, z: Array) -> Array:
        return self.given(z, z[..., :0])

    def given(self, z: Array, earlier: Array) -> Array:
        count, earlier = math.prod(z.shape[:-1]), earlier if self.reads_earlier else z[..., :0]
        rows = [x.reshape(count, x.shape[-1]) for x in (z, earlier)]
        if is_traced(z):
            return self._traced(*rows).astype(z.dtype).reshape(z.shape)
        if not count:
            return z
        # A sample's values are asked for several times.
        found = self._recall(count, *(np.asarray(x, float).tobytes() for x in rows))
        return found.reshape(z.shape).copy()

    def _from_bytes(self, count: int, *raw: bytes) -> np.ndarray:
        z, earlier = (np.frombuffer(x).reshape(count, len(x) // (8 * count)) for x in raw)
        with _quietly():
            values = self._or_nan(z, earlier)
            if (lost := np.isnan(values).any(1) & np.isfinite(z).all(1)).any():
                nearer = np.clip(z[lost], -DEPENDABLE, DEPENDABLE)
                values[lost] = self._or_nan(nearer, earlier[lost])
                if not self.reads_earlier:
                    self._refuse_nan(nearer, earlier[lost], values[lost])
        return np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)

    def _or_nan(self, z: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Far out, earlier entries may overflow and so make a conditional prior invalid."""
        try:
            return np.array(self._many(z, earlier), float)
        except ValueError:
            if not self.reads_earlier:
                raise
        if len(z) == 1:
            return np.full(z.shape, np.nan)
        return np.vstack(list(map(self._or_nan, np.array_split(z, 2), np.array_split(earlier, 2))))

    def _refuse_nan(self, z: np.ndarray, earlier: np.ndarray, values: np.ndarray) -> None:
        if (lost := np.isnan(values).any(1)).any():
            i = lost.argmax()
            with np.printoptions(threshold=12, precision=4):
                place = f"the quantiles {special(z).ndtr(z[i])}"
                place += f", after the values {earlier[i]}" * self.reads_earlier
            raise ValueError(
                f"{self.name} gives NaN or infinity at {place}. It must be finite for every draw."
            )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """In float64, and with no warning from far tails or from a way of calling that fails.

    It gives numbers also while JAX is tracing the code that builds the problem.
    """
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _agrees(way: Batched, z: np.ndarray, earlier: np.ndarray, expected: np.ndarray) -> bool:
    """For all trials, and for one, since an array of one number may be taken for that number."""
    allowed = tolerances(expected)
    for some in (slice(None), slice(-1, None)):
        try:
            found = np.asarray(way(z[some], earlier[some]), float)
        except Exception:  # The function was not written for this, so it may fail in any way.
            return False
        if found.shape != z[some].shape or not (abs(found - expected[some]) <= allowed[some]).all():
            return False
    return True


class Transformed(UserMap):
    """A `PriorTransform` that has been tried."""

    def __init__(self, transform: PriorTransform, name: str) -> None:
        self.fn, self.dim, self.name = transform.fn, transform.dim, name
        with _quietly():
            first = self._call(np.zeros(self.dim))
        self.shapes = {key: np.shape(piece) for key, piece in first.items()}
        size = sum(math.prod(shape) for shape in self.shapes.values())
        if None in first:
            self.shape = self.shapes[None]
        elif all(isinstance(key, str) for key in first):
            self.shape, self.parts = (size,), {str(k): shape for k, shape in self.shapes.items()}
        else:
            raise TypeError(f"{name} returns a dict, which needs strings for keys.")
        if size < self.dim:
            raise ValueError(
                f"{name} has dim={self.dim}, but returns only {size} numbers. Lower dim, or return "
                "a number for each of the cube's coordinates."
            )
        super().__init__(name, np.empty((len(trial_points(1, 0)), 0)))
        self._refuse_discrete()

    def spectra(self) -> list[Spectrum]:
        return [Spectrum(1.0 * (np.arange(math.prod(self.shape)) < self.dim))]

    def simplified(self) -> Distribution:
        """Itself; or, if it is a truncated expansion of a large Gaussian or log-normal field, that
        expansion, which has a coordinate for each term and not for each cell."""
        size, count = math.prod(self.shape), self.dim
        if self.parts or size - count <= MOST_IDLE:
            return self
        trials = np.clip(FAR_TRIALS * trial_points(count, 0), -DEPENDABLE, DEPENDABLE)
        z = np.vstack([np.eye(count + 1, count, -1), trials])
        values = self.from_normal(np.pad(z, ((0, 0), (0, size - count))))
        for kind, normals in ((FactoredNormal, np.positive), (FactoredLogNormal, np.log)):
            with np.errstate(all="ignore"):
                mean, *rows = normals(values)
                factor = np.transpose(rows[:count] - mean)
                errors = abs(rows[count:] - mean - trials @ factor.T)
                if (errors <= STRAIGHT * np.linalg.norm(factor, axis=1)).all():
                    return kind(mean.reshape(self.shape), factor)
        return self

    def _refuse_discrete(self) -> None:
        """Refuse a coordinate that matters only through steps. A derived value may have steps."""
        z = trial_points(math.prod(self.shape), 0)
        values = self.from_normal(z)
        is_level = (self.from_normal(z + NUDGE) == values).mean(0) > MOSTLY
        if not (is_level & (np.ptp(values, axis=0) > 0)).any():
            return
        for j in range(self.dim):
            is_moved = np.arange(z.shape[1]) == j
            stays = (self.from_normal(z + NUDGE * is_moved) == values).all(1).mean() > MOSTLY
            if stays and (self.from_normal(np.where(is_moved, -z, z)) != values).any():
                raise TypeError(DISCRETE.format(name=f"An entry of {self.name}"))

    def _call(self, z: Array) -> dict[str | None, Array]:
        xp = namespace(z)
        u = special(z).ndtr(xp.clip(z, -DEEPEST_IN_THE_CUBE, DEEPEST_IN_THE_CUBE))
        try:
            found = self.fn(u)
            pieces = found if isinstance(found, Mapping) else {None: found}
            if found is None:
                raise TypeError("it returns None")
            return {key: xp.asarray(piece, z.dtype) for key, piece in pieces.items()}
        except Exception as error:
            raise ValueError(
                f"{self.name} must give numbers for any {self.dim} between 0 and 1, but fails: "
                f"{first_line(error)}"
            ) from error

    def _one(self, z: Array, earlier: Array) -> Array:
        pieces = self._call(z[: self.dim])
        if (shapes := {key: piece.shape for key, piece in pieces.items()}) != self.shapes:
            now, before = (x.get(None, x) for x in (shapes, self.shapes))
            raise ValueError(
                f"{self.name} changes its shape, from {before} to {now}. "
                "Return the same shape for every draw."
            )
        return namespace(z).concatenate([pieces[key].ravel() for key in self.shapes])

    def _ways(self) -> list[Batched]:
        def by_columns(z: np.ndarray, earlier: np.ndarray) -> np.ndarray:
            pieces = self._call(z[:, : self.dim].T)
            return np.vstack([pieces[key].reshape(-1, len(z)) for key in self.shapes]).T

        def by_rows(z: np.ndarray, earlier: np.ndarray) -> np.ndarray:
            pieces = self._call(z[:, : self.dim])
            return np.hstack([pieces[key].reshape(len(z), -1) for key in self.shapes])

        return [by_columns, by_rows]


class Conditional(UserMap):
    """A function of the earlier entries that returns a prior, or numbers that are tied to them.

    Its coordinates are that prior's, so a hierarchy is non-centred.
    """

    reads_earlier = True

    def __init__(self, fn: Callable[[dict[str, Any]], Any], name: str, earlier: Earlier) -> None:
        self.fn, self.name, self.earlier = fn, name, earlier
        with _quietly():
            self.shape = self._prior(earlier.named(earlier.trials[0].copy())).shape
        super().__init__(name, earlier.trials)

    def _prior(self, free: dict[str, Any]) -> Distribution:
        known = merged(free, self.earlier.fixed)
        try:
            found = self.fn(known)
        except Exception as error:
            key = error.args[0] if isinstance(error, KeyError) and error.args else None
            reason = f"fails: {first_line(error)}"
            if isinstance(key, str) and key in self.earlier.later:
                reason = (
                    f"reads {key!r}, which does not come earlier. Reorder the dict, and look a "
                    "nested entry up by its whole path."
                )
            raise ValueError(
                f"{self.name} gets the entries before it, {list(known)}, and {reason}"
            ) from error
        title = f"What {self.name} returns"
        prior = Tied(found, title) if is_fixed(found) else as_distribution(found, title, True)
        if isinstance(prior, Flat | Periodic):
            raise TypeError(
                f"{self.name} returns {type(prior).__name__}, which cannot depend. "
                "Give that prior as an entry of its own, and shift or scale it in the "
                "model."
            )
        if isinstance(prior, GaussianField):
            raise TypeError(
                f"{self.name} returns a GaussianField, which cannot depend on other entries. Give "
                "it as an entry with mean 0 and std 1, and shift and scale it in the model."
            )
        return prior

    def _one(self, z: Array, earlier: Array) -> Array:
        prior = self._prior(self.earlier.named(earlier.copy()))
        if prior.shape != self.shape:
            raise ValueError(
                f"{self.name} changes its shape, from {self.shape} to {prior.shape}. "
                "Return a prior of the same shape for every draw."
            )
        values = prior.from_normal(z)
        return jnp.asarray(values) if is_traced(z) else np.asarray(values)

    def _ways(self) -> list[Batched]:
        def by_rows(z: np.ndarray, earlier: np.ndarray) -> Array:
            def aligned(x: np.ndarray) -> np.ndarray:
                return x.reshape(len(x), *[1] * (len(self.shape) + 1 - x.ndim), *x.shape[1:])

            prior = self._prior(jax.tree.map(aligned, self.earlier.named(earlier.copy())))
            return prior.from_normal(z.ravel()).reshape(z.shape)

        def by_columns(z: np.ndarray, earlier: np.ndarray) -> Array:
            free = self.earlier.named(earlier.copy())
            prior = self._prior(jax.tree.map(lambda x: np.moveaxis(x, 0, -1), free))
            return prior.from_normal(z.T.ravel()).reshape(-1, len(z)).T

        return [by_rows, by_columns]
