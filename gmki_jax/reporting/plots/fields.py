"""A field's mean, standard deviation and a few draws, for each mode."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.priors.blocks import VECTOR_NAME
from ...model.priors.field import GaussianField
from ...model.space import Space
from ..posterior import Posterior
from .canvas import literal, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_MODES, N_DRAWS, PANEL_INCHES = 4, 3, 2.3


def _entry(space: Space, name: str | None) -> int:
    names = space.names or [VECTOR_NAME]
    arrays = [key for key, shape in zip(names, space.shapes) if 1 <= len(shape) <= 3]
    if name is None and len(arrays) == 1:
        name = arrays[0]
    if name not in arrays:
        raise ValueError(
            f"name must be one of the prior's arrays of up to three axes, {arrays}, not {name!r}."
        )
    return names.index(name)


def _draw(ax: "Axes", values: np.ndarray, prior: Any, **colours: Any) -> Any:
    """Returns what a colour bar needs, or `None` for a curve. The first axis runs across."""
    is_field = isinstance(prior, GaussianField)
    spacing = prior.spacing if is_field else np.ones(values.ndim)
    places = prior.points if is_field else None
    if places is not None and places.shape[1] > 1:
        ax.set_aspect("equal")
        return ax.scatter(
            places[:, 0], places[:, 1], min(40, 2e4 / len(values)), values, lw=0, **colours
        )
    if values.ndim == 1:
        x = spacing[0] * np.arange(len(values)) if places is None else places[:, 0]
        ax.plot(np.sort(x), values[np.argsort(x)], lw=1)
        margin = 0.05 * (colours["vmax"] - colours["vmin"]) or 1
        ax.set_ylim(colours["vmin"] - margin, colours["vmax"] + margin)
        return None
    if values.ndim == 3:
        axis = 2 - int(np.argmin(values.shape[::-1]))
        values, spacing = values.take(values.shape[axis] // 2, axis), np.delete(spacing, axis)
    extent = np.column_stack([-spacing / 2, spacing * np.subtract(values.shape, 0.5)]).ravel()
    return ax.imshow(values.T, origin="lower", extent=tuple(extent), **colours)


def field(posterior: Posterior, name: str | None) -> "Figure":
    space, modes = posterior.space, posterior.modes[:MOST_MODES]
    k = _entry(space, name)
    prior = {where.start: own for own, where in space.expansions}.get(space.slices[k].start)
    rows = []
    for _, _, own in modes:
        draws = space.expanded(own.values(own.points(N_DRAWS, 0)))
        rows.append(np.vstack([*own.moments, draws])[:, space.shown_slices[k]])
    panels = np.reshape(rows, (len(modes), 2 + N_DRAWS, *space.shapes[k]))
    size = (PANEL_INCHES, PANEL_INCHES + 0.8 / len(modes))
    figure, axes = subplots(len(modes), 2 + N_DRAWS, size, sharex=True)
    kind = "draw" if posterior.realisations is None else "realisation"
    titles = ["mean", "standard deviation", *(f"{kind} {i + 1}" for i in range(N_DRAWS))]
    for columns, colour_map in (
        ([0], "viridis"),
        ([1], "magma"),
        (range(2, len(titles)), "viridis"),
    ):
        # The means and the draws share one scale.
        alike = panels[:, 1] if columns == [1] else np.delete(panels, 1, axis=1)
        colours = {
            "cmap": colour_map,
            "vmin": np.nanmin(alike),
            "vmax": np.nanmax(alike[alike < np.inf]),
        }
        for row in range(len(modes)):
            for column in columns:
                image = _draw(axes[row, column], panels[row, column], prior, **colours)
                axes[row, column].set_title(titles[column] * (row == 0), fontsize=10)
        if image is not None:
            figure.colorbar(image, ax=axes[:, columns], location="bottom", aspect=12 * len(columns))
    for row, (mass, _, _) in enumerate(modes):
        axes[row, 0].set_ylabel(f"mode {row + 1}, mass {mass:.2f}")
    figure.suptitle(literal((space.names or [VECTOR_NAME])[k]))
    return figure
