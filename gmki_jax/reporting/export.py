"""A result in ArviZ's container, whichever the installed version has."""

import re
import warnings
from typing import Any

import numpy as np

from .._arguments import Seed
from .._extras import require
from ..model.data import Data
from ..model.layout import Layout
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


def _unmasked(data: Data, terms: np.ndarray) -> dict[str, Any]:
    """ArviZ takes no NaN, so a data set with masked entries is flattened to the others."""
    xarray, arrays = require("xarray", "arviz"), _arrays(data.layout, terms, SAMPLE_DIMS)
    for name, where in zip(list(arrays), data.layout.slices):
        if not (used := data.used[where]).all():
            dims, own = [*SAMPLE_DIMS, f"{name}_observed"], terms[..., where][..., used]
            arrays[name] = xarray.DataArray(own, {dims[-1]: np.flatnonzero(used)}, dims)
    return {name: array for name, array in arrays.items() if array.size}


def _points(posterior: Posterior, n: int, seed: Seed) -> np.ndarray:
    """(chains, draws, d)."""
    each = min(
        -(-n // EXPORTED_CHAINS), posterior.worth_drawing(n + EXPORTED_CHAINS) // EXPORTED_CHAINS
    )
    points = posterior.points(EXPORTED_CHAINS * max(each, 1), seed)
    return points.reshape(EXPORTED_CHAINS, -1, posterior.space.dim)


def _predicted(
    posterior: Posterior, details: Details, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The outputs and the parameters at each chain's first draws."""
    if (layout := details.archive.layout) is None:
        return None
    count = max(1, EXPORTED_NUMBERS // (EXPORTED_CHAINS * layout.size))
    points = np.concatenate(points[:, :count])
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
    by_chain = lambda rows: rows.reshape(EXPORTED_CHAINS, -1, rows.shape[1])
    groups = {"predictions": _arrays(layout, by_chain(found[0]), SAMPLE_DIMS)}
    if data is None:
        return groups
    noisy = with_noise(details, *found, np.random.default_rng(points[0, 0].view(np.uint64)))
    if noisy is not None:
        groups["posterior_predictive"] = _arrays(data.layout, by_chain(noisy), SAMPLE_DIMS)
    terms = (
        details.pointwise.terms(*found) if details.pointwise else gaussian_terms(details, *found)
    )
    if terms is None and np.array_equal(points, _points(posterior, DEFAULT_DRAWS, 0)):
        terms = details.default_terms
    return groups | ({} if terms is None else {"log_likelihood": _unmasked(data, by_chain(terms))})


def to_arviz(
    posterior: Posterior, details: Details, attrs: dict[str, Any], n: int, seed: Seed
) -> Any:
    arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    data, points = details.data, _points(posterior, n, seed)
    named = details.space.by_name(posterior.values(points))
    taken = {*SAMPLE_DIMS, *(name for name in named if "/" not in name)}
    groups: dict[str, dict[str, Any]] = {"posterior": {}}
    for name, array in named.items():
        name = _free(name, taken) if name in SAMPLE_DIMS or "/" in name else name
        dims = [_free(f"{name}_dim_{i}", taken) for i in range(array.ndim - 2)]
        groups["posterior"][name] = xarray.DataArray(array, dims=[*SAMPLE_DIMS, *dims])
    if data is not None and details.archive.layout is not None:
        groups["observed_data"] = _arrays(data.layout, np.where(data.used, data.full, np.nan), ())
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
