"""A Navier-Stokes result beside the truth and its mirror image, in numbers and in pictures."""

from typing import TYPE_CHECKING

import numpy as np

from ...reporting.plots import subplots
from ...reporting.result import Result
from .inverse import NavierStokesProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def field_errors(problem: NavierStokesProblem, theta: np.ndarray) -> np.ndarray:
    """The initial vorticity's relative errors (..., 2), against the truth and its mirror."""
    field = problem.forward.field
    targets = (problem.truth, field.mirror(problem.truth))
    return np.stack([field.relative_error(theta, target) for target in targets], axis=-1)


def error_table(problem: NavierStokesProblem, result: Result) -> str:
    lines = [
        "relative error of the initial vorticity",
        "mode  mass   against the truth  against its mirror image",
    ]
    for i, mode in enumerate(result.modes):
        to_truth, to_mirror = field_errors(problem, mode.mean)
        lines.append(f"{i + 1:<6}{mode.mass:<7.3f}{to_truth:<19.3f}{to_mirror:.3f}")
    return "\n".join(lines)


def draw_fields(fields: dict[str, np.ndarray]) -> "Figure":
    """A row of titled vorticity fields on one colour scale."""
    figure, axes = subplots(1, len(fields), (2.6, 3.0), sharey=True)
    limit = max(np.abs(field).max() for field in fields.values())
    for ax, (title, field) in zip(axes[0], fields.items()):
        extent = (0, 2 * np.pi) * 2
        image = ax.imshow(field.T, "RdBu_r", origin="lower", extent=extent, vmin=-limit, vmax=limit)
        ax.set(title=title, xlabel="$x_1$")
    axes[0, 0].set_ylabel("$x_2$")
    figure.colorbar(image, ax=axes[0], shrink=0.7, label="vorticity")
    return figure


def draw_modes(problem: NavierStokesProblem, result: Result) -> "Figure":
    """The true initial vorticity, its mirror image, and the heaviest modes."""
    field = problem.forward.field
    thetas = {"truth": problem.truth, "its mirror image": field.mirror(problem.truth)}
    thetas |= {
        f"mode {i + 1}, mass {mode.mass:.2f}": mode.mean for i, mode in enumerate(result.modes[:3])
    }
    return draw_fields({title: field.vorticity(theta, 96) for title, theta in thetas.items()})
