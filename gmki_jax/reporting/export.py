"""A result in ArviZ's container, whichever the installed version has."""

import re
import warnings
from typing import Any

import numpy as np

from .._arguments import Seed
from .._extras import require
from ..model.data.layout import Layout
from ..model.data.observations import Data
from .details import Details
from .posterior import Posterior
from .prediction import gaussian_terms, outputs_at, with_noise

EXPORTED_CHAINS, SAMPLE_DIMS = 4, ("chain", "draw")
# Predictions take at most so many numbers. Beyond that, only each chain's first draws get them.
EXPORTED_NUMBERS = 2**24
DEFAULT_DRAWS = 4000
# A saved result keeps at most so many terms of the user's likelihood.
SAVED_TERMS = 2**22


def _free(name: str, taken: set[str]) -> str:
    """The name without slashes, and with underscores added until it is no dimension's."""
    name = re.sub("/", "_", name)
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _arrays(layout: Layout, rows: np.ndarray, leading: tuple[str, ...]) -> dict[str, Any]:
    xarray, found = require("xarray", "arviz"), {}
    taken = {*SAMPLE_DIMS}
    names = [_free("y" if part.key is None else str(part.key), taken) for part in layout.parts]
    for name, part, where in zip(names, layout.parts, layout.slices):
        # Data sets need not share their labels, so each has dimensions of its own.
        prefix = "" if layout.is_single else f"{name}_"
        dims = [
            _free(f"{prefix}{dim}" if dim else f"{name}_dim_{i}", taken)
            for i, dim in enumerate(part.axes.names)
        ]
        coords = {dim: labels for dim, labels in zip(dims, part.axes.labels) if labels is not None}
        found[name] = xarray.DataArray(
            rows[..., where].reshape(rows.shape[:-1] + part.axes.shape), coords, [*leading, *dims]
        )
    return found


def _unmasked(data: Data, rows: np.ndarray, leading: tuple[str, ...]) -> dict[str, Any]:
    """ArviZ takes no NaN, so a data set with masked entries is flattened to the others.

    They are indexed by their flat positions, and keep their labels as further coordinates.
    """
    xarray, arrays = require("xarray", "arviz"), _arrays(data.layout, rows, leading)
    taken = {*arrays, *(dim for array in arrays.values() for dim in array.dims)}
    for (name, array), where in zip(list(arrays.items()), data.layout.slices):
        if (used := data.used[where]).all():
            continue
        dim, kept = _free(f"{name}_observed", taken), np.flatnonzero(used)
        coords: dict[str, Any] = {dim: kept}
        axes, shape = array.dims[len(leading) :], array.shape[len(leading) :]
        for axis, places in zip(axes, np.argwhere(used.reshape(shape)).T):
            if axis in array.coords:
                coords[axis] = (dim, array[axis].values[places])
        arrays[name] = xarray.DataArray(rows[..., where][..., used], coords, [*leading, dim])
    return {name: array for name, array in arrays.items() if array.size}


def _points(posterior: Posterior, n: int, seed: Seed) -> np.ndarray:
    """(chains, draws, d)."""
    each = min(
        -(-n // EXPORTED_CHAINS), posterior.worth_drawing(n + EXPORTED_CHAINS) // EXPORTED_CHAINS
    )
    points = posterior.points(EXPORTED_CHAINS * max(each, 1), seed)
    return points.reshape(EXPORTED_CHAINS, -1, posterior.space.dim)


def _as_chains(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """An order for the flattened draws (chains, draws, d) in which repeats follow one another.

    Draws from a weighted sample repeat. ArviZ sees that only as autocorrelation, as in a Metropolis
    chain. Without it, it would fit a Pareto tail to a handful of distinct draws.
    """
    flat = points.reshape(-1, points.shape[-1])
    if posterior.draws is None or not len(flat):
        return np.arange(len(flat))
    distinct, kinds = np.unique(flat, axis=0, return_inverse=True)
    if len(distinct) == len(flat):
        return np.arange(len(flat))
    ranks = np.random.default_rng(flat[-1].view(np.uint64)).permutation(len(distinct))
    return np.argsort(ranks[kinds.ravel()], kind="stable")


def _n_predicted(details: Details) -> int:
    """The most draws of each chain that get predictions."""
    layout = details.archive.layout
    return max(1, EXPORTED_NUMBERS // (EXPORTED_CHAINS * (1 if layout is None else layout.size)))


def _predicted(
    posterior: Posterior, details: Details, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The outputs and the parameters at each chain's first draws."""
    if details.archive.layout is None:
        return None
    points = np.concatenate(points[:, : _n_predicted(details)])
    try:
        return outputs_at(details, posterior.mixture, points), posterior.values(points)
    except ValueError:
        return None  # Such a result has no runs to predict from.


def default_terms(posterior: Posterior, details: Details) -> np.ndarray | None:
    """Those of the user's likelihood, for a file, which cannot hold the function."""
    if details.pointwise is None or details.data is None:
        return details.default_terms
    if DEFAULT_DRAWS * details.data.layout.size > SAVED_TERMS:
        return None
    # `to_arviz` itself warns of poor predictions.
    with warnings.catch_warnings(action="ignore"):
        found = _predicted(posterior, details, _points(posterior, DEFAULT_DRAWS, 0))
    return found and details.pointwise.terms(*found)


def _of_outputs(
    posterior: Posterior, details: Details, points: np.ndarray
) -> dict[str, dict[str, Any]]:
    """The groups that rest on the model's outputs."""
    data, layout = details.data, details.archive.layout
    if layout is None or (data is None and not layout.n_extra):
        return {}
    if (found := _predicted(posterior, details, points)) is None:
        return {}
    order = _as_chains(posterior, points[:, : _n_predicted(details)])
    by_chain = lambda rows: rows[order].reshape(EXPORTED_CHAINS, -1, rows.shape[1])
    groups = {"predictions": _arrays(layout, by_chain(found[0]), SAMPLE_DIMS)}
    if data is None:
        return groups
    noisy = with_noise(details, *found, np.random.default_rng(points[0, 0].view(np.uint64)))
    if noisy is not None:
        groups["posterior_predictive"] = _unmasked(data, by_chain(noisy), SAMPLE_DIMS)
    terms = (
        details.pointwise.terms(*found) if details.pointwise else gaussian_terms(details, *found)
    )
    if terms is None and np.array_equal(points, _points(posterior, DEFAULT_DRAWS, 0)):
        terms = details.default_terms
    if terms is not None:
        groups["log_likelihood"] = _unmasked(data, by_chain(terms), SAMPLE_DIMS)
    return groups


def to_arviz(
    posterior: Posterior, details: Details, attrs: dict[str, Any], n: int, seed: Seed
) -> Any:
    arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    data, points = details.data, _points(posterior, n, seed)
    # The draws that get predictions are ordered among themselves, and so stay the first.
    ordered = [
        np.concatenate(part)[_as_chains(posterior, part)].reshape(part.shape)
        for part in np.split(points, [_n_predicted(details)], axis=1)
    ]
    named = details.space.by_name(posterior.values(np.concatenate(ordered, axis=1)))
    taken = {*SAMPLE_DIMS, *(name for name in named if "/" not in name)}
    groups: dict[str, dict[str, Any]] = {"posterior": {}}
    for name, array in named.items():
        name = _free(name, taken) if name in SAMPLE_DIMS or "/" in name else name
        dims = [_free(f"{name}_dim_{i}", taken) for i in range(array.ndim - 2)]
        groups["posterior"][name] = xarray.DataArray(array, dims=[*SAMPLE_DIMS, *dims])
    if data is not None and details.archive.layout is not None:
        groups["observed_data"] = _unmasked(data, data.full, ())
    groups |= _of_outputs(posterior, details, points)
    datasets = {}
    for group, arrays in groups.items():
        dataset = xarray.Dataset(arrays, attrs=attrs)
        datasets[group] = dataset.assign_coords(
            {
                dim: np.arange(size)
                for dim, size in dataset.sizes.items()
                if dim not in dataset.coords
            }
        )
    container = (
        arviz.InferenceData(**datasets)
        if arviz.__version__.startswith("0.")
        else xarray.DataTree.from_dict(datasets)
    )
    container.attrs = attrs
    return container
