"""Pictures of a result. matplotlib is imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import require
from ..mixture import subset, weighted_log_densities

if TYPE_CHECKING:
    from .result import Result

MOST_POINTS = 2000


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A figure and its 2D array of axes, each of about `size` inches."""
    pyplot = require("matplotlib.pyplot", "plot")
    inches = (size[0] * columns, size[1] * rows)
    return pyplot.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained", **options)


def _chosen(labels: list[str], parameters: Any) -> list[int]:
    if parameters is None:
        return list(range(min(len(labels), 6)))
    chosen = []
    for wanted in [parameters] if isinstance(parameters, str | int) else parameters:
        found = [i for i, label in enumerate(labels) if wanted in (i, label, label.partition("[")[0])]
        if not found:
            raise ValueError(f"parameters holds {wanted!r}, which is neither an index nor one of {labels[:12]}.")
        chosen += found
    return chosen


def corner(result: "Result", parameters: Any) -> Any:
    labels = result._space.labels
    chosen = _chosen(labels, parameters)
    n = len(chosen)
    figure, axes = subplots(n, n, (5.5, 3.5) if n == 1 else (1.6 + 2.4 / n,) * 2, sharex="col")
    modes = [mode for mode in result.modes if mode.mass >= 1e-3] or result.modes[:1]
    count = max(500, 40_000 // len(modes))
    draws = np.stack(
        [
            result._space.values(subset(result.mixture, mode.components).sample(i, count))[:, chosen]
            for i, mode in enumerate(modes)
        ]
    )
    low, high = np.quantile(draws, 0.001, axis=1).min(0), np.quantile(draws, 0.999, axis=1).max(0)
    for row, column in np.ndindex(n, n):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        for i, (mode, x) in enumerate(zip(modes, draws)):
            if row == column:
                counts, edges = np.histogram(x[:, row], 50, np.quantile(x[:, row], [0.001, 0.999]))
                density = mode.mass * counts / count / np.diff(edges)
                ax.stairs(
                    density,
                    edges,
                    fill=True,
                    alpha=0.6,
                    color=f"C{i}",
                    label=f"mode {i + 1}: {mode.mass:.3g}",
                )
                ax.set_yticks([])
            else:
                shown = x[: 20 + int(MOST_POINTS * mode.mass)]
                ax.plot(shown[:, column], shown[:, row], ".", ms=2, alpha=0.4, color=f"C{i}", rasterized=True)
                ax.set_ylim(low[row], high[row])
        ax.set_xlim(low[column], high[column])
        ax.set_xlabel(labels[chosen[column]] if row == n - 1 else "")
        ax.set_ylabel(labels[chosen[row]] if column == 0 and row else "")
        ax.tick_params(labelleft=column == 0)
    handles, names = axes[0, 0].get_legend_handles_labels()
    axes[0, -1].legend(handles[:8], names[:8], title="mass", loc="best" if n == 1 else "upper right")
    return figure


def convergence(result: "Result") -> Any:
    history = result.history
    figure, axes = subplots(1, 3, (3.6, 3))
    panels = {
        r"misfit $\Phi_R$": history.misfits,
        "covariance norm": history.covariance_norms,
        "weight": history.weights,
    }
    # Auto's components come and go, so joining a column into a line would mean nothing.
    style = "." if result.method == "Auto" else "-"
    for ax, (label, values) in zip(axes[0], panels.items()):
        shown = np.where((history.weights > 0) & np.isfinite(values), values, np.nan)
        if shown.size:
            ax.plot(history.n_evaluations, shown, style, ms=4)
        ax.set(
            xlabel="forward runs",
            ylabel=label,
            yscale="log" if label != "weight" and (shown > 0).any() else "linear",
        )
    return figure


def fit(result: "Result") -> Any:
    stride = slice(None, None, -(-result._observed.shape[1] // MOST_POINTS))
    index, values, std = result._observed[:, stride]
    figure, axes = subplots(2, 1, (7, 2.4), sharex=True, height_ratios=[2, 1])
    top, bottom = axes[:, 0]
    top.errorbar(index, values, std, fmt=".", color="k", ms=4, elinewidth=0.6, label="data")
    if (kept := result._predictions) is not None:
        owners = weighted_log_densities(result.mixture, kept.points).argmax(0)
        for i, mode in enumerate(result.modes[:8]):
            runs = np.flatnonzero(np.isin(owners, mode.components))
            if len(runs):
                best = kept.outputs[runs[kept.misfits[runs].argmin()], stride]
                top.plot(
                    index,
                    best,
                    marker="x" if len(index) < 30 else None,
                    lw=1,
                    color=f"C{i}",
                    label=f"mode {i + 1}",
                )
                bottom.plot(index, (values - best) / std, ".", ms=4, color=f"C{i}")
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
    bottom.set(xlabel="observation", ylabel="residual / noise")
    top.legend()
    return figure
