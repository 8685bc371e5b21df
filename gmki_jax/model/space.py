"""The two views of the unknowns: the methods' coordinates, and the user's names and units."""

import bisect
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Array, Same
from .._arrays import across, in_blocks, is_traced, namespace, unit_rows, wrapped
from .priors import distributions
from .priors.blocks import UNNAMED, VECTOR_NAME, Blocks, describe_block, rebuild_block
from .priors.distributions import Joint
from .priors.gaussian import GaussianPrior
from .priors.inverse import preimages
from .priors.recorded import PRIOR_DRAWS, Recorded, Table, affordable
from .priors.scipy_stats import Frozen, Tabulated
from .priors.transforms import MANY_ROWS, trial_points
from .trees import merged, tree_of

# Which coordinates a value depends on is tried at so many draws, by steps of so many deviations.
COUPLING_TRIALS, COUPLING_STEP = 4, 0.5
# The map to the values is differenced over this many deviations, which leaves six digits.
DIFFERENCE_STEP = 1e-3
# Beyond so many coordinates, they are moved in so many random ways in place of one at a time.
MOST_MOVED_ALONE, RANDOM_MOVES = 2048, 32


class Space:
    """The layout of a prior as one vector of `dim` coordinates.

    The model's own `n_forward` come first, then those that only the likelihood sees. `names`,
    `shapes` and `slices` are those of the entries that the user sees. A block, which is one
    distribution, may give several entries.

    There is a value for each coordinate. An expansion's values are its coefficients, so what the
    user is shown, with its entries in their place, may be longer or shorter.
    """

    def __init__(
        self,
        prior: Any,
        noise: Mapping[str, Any] | None = None,
        taken: Iterable[str] = (),
        table: Table | None = None,
    ) -> None:
        self._read = read = Blocks(prior, noise or {}, taken)
        self.takes_vector, self.fixed, self.table = read.takes_vector, read.fixed, table
        # A prior's parts have names, even where the model takes them as one vector.
        self.has_names = not self.takes_vector or UNNAMED in read.blocks
        self.names = read.names if self.has_names or noise else None
        self.shapes, self.slices, self.shown_slices = read.shapes, read.slices, read.shown_slices
        self.shown_block_slices = read.shown_block_slices
        self.expansions, self.expanded = read.expansions, read.expanded
        self.blocks, self.block_slices = list(read.blocks.values()), read.block_slices
        self.dim: int = self.slices[-1].stop
        self.n_forward: int = self.block_slices[read.n_model_blocks - 1].stop
        self.is_traced = any(block.is_traced for block in self.blocks)
        self.low, self.high = np.hstack([_bounds(block) for block in self.blocks])

        def where(kind: Any) -> np.ndarray:
            sizes = [math.prod(block.shape) for block in self.blocks]
            return np.repeat([isinstance(block, kind) for block in self.blocks], sizes)

        self.periodic, self.joint = where(distributions.Periodic), where(Joint)
        self.has_angles, self.is_joint = bool(self.periodic.any()), bool(self.joint.any())
        if self.is_joint:
            read.check_concrete("a transform, an ordering or a Dirichlet distribution")
        sides = where(distributions.Flat) * (np.isfinite(self.low) * 1.0 - np.isfinite(self.high))
        # The coordinates that map to the user's values by a straight line.
        self.linear = where(
            distributions.Normal
            | distributions.Correlated
            | distributions.Coefficients
            | distributions.Flat
        )
        self.linear &= sides == 0
        self.is_identity = self.names is None and bool(self.linear.all())
        first: Any = self.blocks[0]
        mean: Array = np.zeros(self.dim)
        scale: Array = np.ones(self.dim)
        if self.is_identity and isinstance(first, distributions.Normal):
            mean, scale = first.mean.ravel(), first.std.ravel()
        elif self.is_identity and isinstance(first, distributions.MultivariateNormal):
            mean, scale = first.mean, first.factor
        proper = 1.0 - where(distributions.Flat | distributions.Periodic)
        self.prior = GaussianPrior(mean, scale, proper, sides if sides.any() else None)
        # This refuses a function that fails at one draw in a thousand.
        self.prior_draws = table or (self._drawn() if self.is_joint else None)

    def _drawn(self) -> Table:
        points = np.random.default_rng(0).standard_normal(
            (affordable(PRIOR_DRAWS, self.dim), self.dim)
        )
        if np.isnan(values := self.values(points)).any():
            label = self.labels[np.isnan(values).any(0).argmax()]
            raise ValueError(
                f"The prior gives NaN for {label} at some draws. It must be finite. If it depends "
                "on other entries, their priors must keep its bounds in order and its standard "
                "deviation positive."
            )
        return Table(points, values)

    @property
    def periods(self) -> np.ndarray:
        """Each coordinate's period (dim,), or zero."""
        return self.periodic * distributions.PERIOD

    @property
    def log_volume(self) -> float:
        """The log prior is minus the sum of this and `prior_misfit`."""
        of_angles = np.log(self.periods[self.periodic]).sum()
        return float(self.prior.proper.sum() / 2 * math.log(2 * math.pi) + of_angles)

    def prior_misfit(self, z: np.ndarray) -> np.ndarray:
        """Φ_R − Φ, at coordinates (..., dim) in which the prior is standard normal."""
        return np.asarray(self.prior.misfit(z))

    def totals(self, z: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """Φ_R from Φ."""
        return misfits + self.prior_misfit(z)

    def heights(self, z: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """The log posterior up to a constant: −Φ_R, and −inf for a run that failed."""
        return -np.fmin(self.totals(z, misfits), np.inf)

    @property
    def untraceable(self) -> list[str]:
        """The blocks whose values JAX cannot compute."""
        return self._read.untraceable

    def check_traceable(self, user: str) -> None:
        if self.untraceable:
            raise TypeError(
                f"{user} needs the values of {self.untraceable[0] or 'the prior'} in JAX, which "
                "cannot trace the function that gives them. Write it with jax.numpy, jax.scipy "
                "and gmki_jax's own priors, in place of NumPy and SciPy."
            )

    def values(self, x: Same, dtype: np.dtype | type | None = None, quick: bool = False) -> Same:
        """The parameters (..., dim) at the coordinates x, strictly inside their bounds in `dtype`.

        x may stop after the model's own coordinates. `quick` maps by tables where SciPy is slow.
        In JAX, the `untraceable` blocks' values are placeholders.
        """
        dtype = np.dtype(x.dtype if dtype is None else dtype)
        xp, info, count = namespace(x), np.finfo(dtype), x.shape[-1]
        with np.errstate(over="ignore"):
            if self.is_identity:
                return cast(Same, x.astype(dtype))
            known = None if self.table is None else self.table.at(np.asarray(x))
            values = self._read.values(x, quick, known).astype(dtype)
            # XLA flushes subnormal numbers to zero, so a bound of zero moves in by a normal one.
            low, high = self.low[:count], self.high[:count]
            low = np.where(low == 0, info.tiny, np.nextafter(low.astype(dtype), info.max))
            high = np.where(high == 0, -info.tiny, np.nextafter(high.astype(dtype), info.min))
            return xp.clip(values, across(low, x), across(high, x))

    def standard_values(self, z: Same) -> Same:
        """`values`, quickly, at coordinates in which the prior is standard normal."""
        return self.values(self.prior.from_standard(z) if self.is_identity else z, quick=True)

    def differences(self, z: np.ndarray, first: int = 0) -> tuple[np.ndarray, ...]:
        """The `standard_values` (n, d), and their first and second derivatives (n, k, d) along each
        of the k coordinates from the `first` on. Autodiff would take seconds to compile."""
        steps = DIFFERENCE_STEP * unit_rows(np.arange(first, self.dim), self.dim)
        points = z[:, None] + np.vstack([0 * steps[:1], steps, -steps])
        values = self.standard_values(np.concatenate(points)).reshape(points.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            up, down = np.split(self.offsets(values[:, 1:], values[:, :1]), 2, axis=1)
            return values[:, 0], (up - down) / DIFFERENCE_STEP / 2, (up + down) / DIFFERENCE_STEP**2

    def standard_points(self, values: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `standard_values` for the model's parameters (n, n_forward), or NaN.

        Points that may be `near` are where the search for a joint prior's begins.
        """
        points, joint = np.zeros(values.shape), self.joint[: self.n_forward]
        for block, where in zip(self.blocks[: self._read.n_model_blocks], self.block_slices):
            if not isinstance(block, Joint):
                points[:, where] = block.to_normal(values[:, where])
            elif near is not None:
                points[:, where] = np.nan_to_num(near[:, where])
        return preimages(self.values, values, points, joint) if joint.any() else points

    @functools.cached_property
    def coupled(self) -> np.ndarray:
        """Which of a joint prior's values are not a function of their own coordinate alone."""
        if not self.is_joint or self.dim > MOST_MOVED_ALONE:
            return self.joint
        z, own = trial_points(self.dim, 0)[-COUPLING_TRIALS:, None], np.eye(self.dim)
        moves = (self.values(z + COUPLING_STEP * own) != self.values(z)).any(0)
        return np.asarray(self.joint & (moves != own).any(0))

    def widths(self, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """How far each value moves if the coordinates vary independently by ± `spread`."""
        if self.dim > MOST_MOVED_ALONE:
            shape = (RANDOM_MOVES * self.is_joint, self.dim)
            moves = np.random.default_rng(0).normal(0, RANDOM_MOVES**-0.5, shape)
        else:
            moves = np.eye(self.dim * bool(self.coupled.any()), self.dim)
        steps = np.vstack([spread, moves * spread])
        with np.errstate(all="ignore"):
            halves = abs(self.values(centre + steps) - self.values(centre - steps)) / 2
            return np.where(self.coupled, np.linalg.norm(halves[1:], axis=0), halves[0])

    def by_name(self, values: Array) -> dict[str, Any]:
        """Values (..., dim), or the model's alone, under their entries' `names`."""
        return self._read.by_name(self.expanded(values))

    def named(self, values: Array) -> Any:
        """The same as results show them: plain, or by name, a transform's dict as it gave it."""
        return self.shown(self.expanded(values))

    def shown(self, entries: Array) -> Any:
        """`named`, for numbers that are `expanded` already, such as deviations or quantiles."""
        if self.names is not None:
            return self._read.nested(entries)
        return entries.reshape(*entries.shape[:-1], *self.shapes[0])

    def spread(self, flags: np.ndarray, fill: Any) -> np.ndarray:
        """From one for each coordinate to one for each shown entry. An expansion's get `fill`."""
        found, expanded = np.full(self._read.shown_size, fill, flags.dtype), self._expanded_starts
        for where, shown in zip(self.block_slices, self.shown_block_slices):
            if where.start not in expanded:
                found[shown] = flags[where]
        return found

    @property
    def _expanded_starts(self) -> set[int]:
        return {where.start for _, where in self.expansions}

    @functools.cached_property
    def watched_entries(self) -> np.ndarray:
        """A shown entry for each coordinate: its own, or one spread evenly over its expansion."""
        return np.concatenate(
            [
                np.linspace(shown.start, shown.stop - 1, where.stop - where.start).round()
                for where, shown in zip(self.block_slices, self.shown_block_slices)
            ]
        ).astype(int)

    @functools.cached_property
    def _watching(self) -> np.ndarray:
        """Those entries at zero (1, dim), and then how each coordinate moves them."""
        entries = self.expanded(np.eye(self.dim + 1, self.dim, -1))[:, self.watched_entries]
        return np.vstack([entries[0], entries[1:] - entries[0]])

    def watched(self, values: np.ndarray) -> np.ndarray:
        """Values (n, dim) with the `watched_entries` in the place of an expansion's coefficients.
        Checks then judge what the user reads."""
        values = values.copy() if self.expansions else values
        if any(expansion.link for expansion, _ in self.expansions):
            return in_blocks(lambda x: self.expanded(x)[:, self.watched_entries], MANY_ROWS, values)
        for _, where in self.expansions:
            moved = values[:, where] @ self._watching[1:][where, where]
            values[:, where] = self._watching[0, where] + moved
        return values

    def unnested(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """From the form of `named` to that of `by_name`."""
        return self._read.unnested(named)

    @property
    def argument_shape(self) -> tuple[int, ...]:
        """Of what `forward` gets, where that is no dict."""
        is_field = len(self.shapes[0]) > 1
        return self.shapes[0] if is_field else (self.shown_block_slices[0].stop,)

    def argument(self, values: Array) -> Any:
        """What `forward` gets for the values (n_forward,) of one run, or (n, n_forward) of many."""
        values = values[..., : self.n_forward]
        if self.takes_vector:
            entries = self.expanded(values)
            return entries.reshape(*entries.shape[:-1], *self.argument_shape)
        runs = values.shape[:-1]
        fixed = {
            name: np.broadcast_to(value, runs + np.shape(value)).copy()
            if runs or np.ndim(value)
            else value
            for name, value in self.fixed.items()
        }
        return merged(self.named(values), self._read.placed(fixed))

    def parameters(self, values: Array) -> dict[str, Any]:
        """What a likelihood gets for the values (dim,): by name, all that JAX can compute."""
        return merged(self._read.traceable(values), self._read.placed(self.fixed))

    @property
    def nested_places(self) -> dict[str, list[str]]:
        """The path of each block and fixed value that stands in a nested dict."""
        return {name: list(path) for name, path in self._read.places.items() if len(path) > 1}

    def offsets(self, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """values − centre in the user's units, by the shorter way round for an angle."""
        count = values.shape[-1]
        return wrapped(values - centre, np.where(self.periodic, self.high - self.low, 0)[:count])

    def around(self, entries: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Shown entries, with each angle in the turn that is nearest to its `centre`."""
        if not self.has_angles:
            return entries
        periods = self.spread(np.where(self.periodic, self.high - self.low, 0), 0)
        return np.where(periods > 0, centre + wrapped(entries - centre, periods), entries)

    @functools.cached_property
    def tail_indices(self) -> np.ndarray:
        """α (2, dim) for each parameter's lower and upper tail: its prior has moments below α."""
        indices = np.full((2, self.dim), np.inf)
        for block, where in zip(self.blocks, self.block_slices):
            if isinstance(block, Frozen | Tabulated | Joint):
                own = _Alone(self, where) if isinstance(block, Joint) else block
                indices[:, where] = own.tail_indices()
        return indices

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate: that of the entry which is `watched` for it."""
        return [self.label(int(i)) for i in self.watched_entries]

    @functools.cached_property
    def _shown_starts(self) -> list[int]:
        return [where.start for where in self.shown_slices]

    def label(self, entry: int) -> str:
        """The name of one shown entry."""
        k = bisect.bisect(self._shown_starts, entry) - 1
        index = np.unravel_index(entry - self._shown_starts[k], self.shapes[k])
        return (self.names or [VECTOR_NAME])[k] + (str(list(map(int, index))) if index else "")

    def has_entries_of(self, other: "Space") -> bool:
        """Whether both have the same names and shapes, on the same coordinates."""
        mine, theirs = ((s.names or [VECTOR_NAME], s.shapes, s.slices) for s in (self, other))
        return mine == theirs

    def has_expansions_of(self, other: "Space") -> bool:
        """Whether the model's values mean the same in both, so that they need no conversion."""
        count = len([where for where in self.slices if where.stop <= self.n_forward])
        mine, theirs = (
            ((s.names or [VECTOR_NAME])[:count], s.shapes[:count], s.slices[:count], s.n_forward)
            for s in (self, other)
        )
        trial = np.random.default_rng(0).standard_normal(self.n_forward)
        return mine == theirs and np.allclose(self.expanded(trial), other.expanded(trial), 1e-9, 0)

    def recorded(self, points: np.ndarray) -> "Space":
        """This space with no function in it. A joint prior is then known only at these points."""
        if self.prior_draws is None:
            return self
        drawn, values = self.prior_draws, self.values(points)
        table = [np.vstack([drawn.points, points]), np.vstack([drawn.values, values])]
        return Space.rebuild(self.describe() | {"table": table})

    def has_prior_of(self, recorded: "Space") -> bool:
        """Where either is joint."""
        table = recorded.prior_draws
        if table is None or not self.is_joint or not self.has_entries_of(recorded):
            return False
        return table.agrees_with(self.values(table.points[: table.n_prior_draws]))

    def describe(self) -> dict[str, Any]:
        """Plain data, from which `rebuild` makes the space again."""
        blocks = [Recorded.of(b) if isinstance(b, Joint) else b for b in self.blocks]
        return {
            "names": None if self.names is None else list(self._read.blocks),
            "blocks": [describe_block(block) for block in blocks],
            "n_model_blocks": self._read.n_model_blocks,
            "takes_vector": self.takes_vector,
            "fixed": self.fixed,
            "places": self.nested_places,
            "table": self.table and [self.table.points, self.table.values],
        }

    def noise_alone(self) -> "Space":
        """The noise parameters, beside one coordinate that stands for all of the model's."""
        noise = list(self._read.blocks.items())[self._read.n_model_blocks :]
        return Space(distributions.Normal(0, 1), dict(noise))

    @classmethod
    def rebuild(cls, description: dict[str, Any]) -> "Space":
        blocks = list(map(rebuild_block, description["blocks"]))
        named = list(zip(description["names"] or [VECTOR_NAME], blocks))
        # Before format 5 there was no table.
        count, table = description["n_model_blocks"], description.get("table")
        places = description.get("places", {})  # Before format 7 no dict was nested.
        tree = lambda pairs: tree_of((tuple(places.get(name, [name])), x) for name, x in pairs)
        prior: Any = tree([*named[:count], *description["fixed"].items()])
        if description["takes_vector"]:
            prior = blocks[0]
        return cls(prior, tree(named[count:]), table=table and Table(*table))


def _bounds(block: distributions.Distribution) -> np.ndarray:
    """(2, size). Those that JAX traces are not known, so they count as infinite."""
    ends = (-np.inf, np.inf) if is_traced(block.support()) else block.support()
    return np.array([np.broadcast_to(end, block.shape).ravel() for end in ends], float)


class _Alone(distributions.Distribution):
    """Each of a joint block's values along its own coordinate, with all others at zero."""

    # The others may carry a value further out, and past the end of a table.
    tail_depths = ((18.0, 19.0), *distributions.TAIL_DEPTHS[1:])

    def __init__(self, space: Space, where: slice) -> None:
        self.space, self.where, self.shape = space, where, (where.stop - where.start,)

    def arguments(self) -> dict[str, Any]:
        return {"where": self.where}

    def from_normal(self, z: Array) -> Array:
        points = np.asarray(z)[..., None] * np.eye(self.space.dim)[self.where]
        return np.diagonal(self.space.standard_values(points)[..., self.where], 0, -2, -1)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.space.low[self.where], self.space.high[self.where]
