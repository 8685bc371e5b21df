"""The model's parameters as a user hands them over, for earlier runs or as guesses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments import finite_array
from .._numbers import named_columns
from ..mixtures.low_rank import LowRankMixture
from .data.layout import by_key
from .priors.blocks import VECTOR_NAME
from .priors.distributions import Coefficients, Correlated
from .priors.recorded import affordable
from .space import Space

# A guess starts a component of this width, in the prior's deviations.
GUESS_WIDTH = 0.1
# A guess on a bound is moved this share of the way to the middle of the prior.
INWARDS = 1e-6
# Two priors are nearly the same if out to so many deviations, where a search's own starts and
# probes end, one is shifted by at most this against the other.
PRIOR_REACH, LARGEST_SHIFT, N_PROBES = 5.0, 0.25, 256
# An expansion gives a run's parameters if it comes within this share of the range of so many draws.
LARGEST_MISS, N_SPREAD = 3e-4, 8


def read_values(parameters: Any, space: Space, title: str, may_be_one: bool = False) -> np.ndarray:
    """(n, n_forward), from an array, a dict, a table or a list of dicts. Noise is passed over."""
    if isinstance(parameters, list | tuple) and parameters and isinstance(parameters[0], Mapping):
        return np.vstack([read_values(row, space, title, True) for row in parameters])
    if space.has_names:
        parameters = by_key(parameters) if may_be_one else named_columns(parameters) or parameters
    entries = zip(space.names or [VECTOR_NAME], space.shapes, space.slices)
    shapes = {name: shape for name, shape, where in entries if where.stop <= space.n_forward}
    given = (
        space.unnested(parameters) if isinstance(parameters, Mapping) else {VECTOR_NAME: parameters}
    )
    if set(given) - {*shapes, *space.fixed, *(space.names or [])} or set(shapes) - set(given):
        has = f"the parameters {list(given)}" if isinstance(parameters, Mapping) else "no names"
        raise ValueError(
            f"{title} has {has}, but this problem's model takes {list(shapes)}. "
            "Give a value for each of those names."
        )
    for name in set(given) & set(space.fixed):
        if (np.asarray(given[name]) != space.fixed[name]).any():
            raise ValueError(
                f"{title} has other values of {name!r}, which is fixed here. "
                "Leave it out, or give it the fixed value."
            )
    columns: list[np.ndarray] = []
    for name, shape in shapes.items():
        column = finite_array(given[name], f"{title}'s parameters[{name!r}]")
        if may_be_one and (column.shape == shape or (not column.ndim and shape == (1,))):
            column = column[None]
        fits = column.shape[1:] == shape or (column.ndim == 1 and shape == (1,))
        if not column.ndim or not fits or (columns and len(column) != len(columns[0])):
            raise ValueError(
                f"{title}'s {name} must have a row of shape {shape} for each "
                f"{'guess' if may_be_one else 'run'}, not the shape {np.shape(given[name])}."
            )
        columns.append(column.reshape(len(column), -1))
    rows, blocks = np.hstack(columns), []
    for block, own, shown in zip(space.blocks, space.block_slices, space.shown_block_slices):
        if isinstance(block, Coefficients):
            blocks.append(_coefficients(block.expansion, rows[:, shown], not may_be_one))
        elif own.stop <= space.n_forward:
            blocks.append(rows[:, shown])
    return np.hstack(blocks)


def _coefficients(expansion: Correlated, entries: np.ndarray, must_fit: bool) -> np.ndarray:
    """A guess that the expansion cannot give is moved to one that it can. A run gets NaN."""
    found = expansion.to_normal(entries)
    draws = np.random.default_rng(0).standard_normal((N_SPREAD, expansion.root.rank))
    ranges = np.ptp(expansion.from_normal(draws), axis=0)
    allowed = LARGEST_MISS * ranges + np.finfo(np.float32).eps * abs(entries)
    found[must_fit & (abs(expansion.from_normal(found) - entries) > allowed).any(1)] = np.nan
    return found


def carried(values: np.ndarray, old: Space, new: Space, title: str) -> np.ndarray:
    """The model's values (n, n_forward) under the `old` prior, as the `new` one holds them."""
    if new.expansions and new.has_expansions_of(old):
        return values
    return read_values(old.named(values), new, title)


def read_guesses(guesses: Any, space: Space) -> LowRankMixture:
    """A component at each, in the coordinates of `Result.mixture`."""
    values = read_values(guesses, space, "init", may_be_one=True)
    points = space.standard_points(values)
    if (outside := ~np.isfinite(points).all(1)).any():
        middle = space.standard_values(np.zeros(space.dim))[: space.n_forward]
        moved = values[outside] + INWARDS * (middle - values[outside])
        points[outside] = space.standard_points(moved)
    if (outside := ~np.isfinite(points).all(1)).any():
        with np.printoptions(threshold=8, legacy="1.25"):
            raise ValueError(
                f"init has the guess {space.named(values[outside.argmax()])}, which lies outside "
                "the prior. Move it within the prior's bounds, or widen those."
            )
    return narrow_mixture(space, np.pad(points, ((0, 0), (0, space.dim - space.n_forward))))


def narrow_mixture(space: Space, points: np.ndarray) -> LowRankMixture:
    """Around points (n, d) at which the prior is standard normal."""
    return LowRankMixture.around(space.prior.from_standard(points), GUESS_WIDTH * space.prior.scale)


def nearly_same_prior(old: Space, new: Space) -> bool:
    """Whether a search of the `old`, which is a result's, has covered the new."""
    if old.is_joint or new.is_joint:
        return new.has_prior_of(old)
    if not old.has_entries_of(new) or (old.prior.proper != new.prior.proper).any():
        return False
    z = np.random.default_rng(0).uniform(
        -PRIOR_REACH, PRIOR_REACH, (affordable(N_PROBES, new.dim), new.dim)
    )
    shift, values = LARGEST_SHIFT * np.ones(new.dim), new.expanded(new.standard_values(z))
    with np.errstate(invalid="ignore", over="ignore"):
        before, shifted = (old.expanded(old.standard_values(x)) for x in (z, z + shift))
        is_near = abs(values - before) <= abs(shifted - before)
    return bool(is_near.all() and np.array_equal([old.low, old.high], [new.low, new.high]))
