"""A result in ArviZ's container, whichever the installed version has."""

import re
from typing import Any

import numpy as np

from .._arguments import Seed
from .._extras import require
from ..model.layout import Layout
from ..model.space import VECTOR_NAME
from .details import Details
from .posterior import Posterior
from .prediction import outputs_at, with_noise

EXPORTED_CHAINS, SAMPLE_DIMS = 4, ("chain", "draw")
# Predictions take at most so many numbers. Beyond that, only each chain's first draws get them.
EXPORTED_NUMBERS = 2**24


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


def to_arviz(
    posterior: Posterior, details: Details, attrs: dict[str, Any], n: int, seed: Seed
) -> Any:
    arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    space, data, layout = details.space, details.data, details.archive.layout
    points = posterior.points(EXPORTED_CHAINS * -(-n // EXPORTED_CHAINS), seed).reshape(
        EXPORTED_CHAINS, -1, space.dim
    )
    values = posterior.values(points)
    named = space.named(values) if space.names else {VECTOR_NAME: values}
    taken = {*SAMPLE_DIMS, *(name for name in named if "/" not in name)}
    groups: dict[str, dict[str, Any]] = {"posterior": {}}
    for name, array in named.items():
        name = _free(name, taken) if name in SAMPLE_DIMS or "/" in name else name
        dims = [_free(f"{name}_dim_{i}", taken) for i in range(array.ndim - 2)]
        groups["posterior"][name] = xarray.DataArray(array, dims=[*SAMPLE_DIMS, *dims])
    if data is not None and layout is not None:
        groups["observed_data"] = _arrays(data.layout, np.where(data.used, data.full, np.nan), ())
        count = max(1, EXPORTED_NUMBERS // (EXPORTED_CHAINS * layout.size))
        try:
            rows = outputs_at(details, posterior.mixture, np.concatenate(points[:, :count]))
        except ValueError:
            pass  # Such a result has no runs to predict from.
        else:
            noisy = with_noise(
                details,
                rows,
                np.concatenate(values[:, :count]),
                np.random.default_rng(points[0, 0].view(np.uint64)),
            )
            for group, found in (("predictions", rows), ("posterior_predictive", noisy)):
                if found is not None:
                    groups[group] = _arrays(
                        layout, found.reshape(EXPORTED_CHAINS, -1, layout.size), SAMPLE_DIMS
                    )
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
