"""The data beside what the posterior predicts."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...model.data.layout import Layout
from ...model.priors.recorded import affordable
from ..details import Details
from ..posterior import Posterior
from ..prediction import deviations, outputs_at, with_noise
from .canvas import literal, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS, MOST_COLUMNS, MOST_POINTS, MOST_CURVES = 12, 3, 2000, 4
BAND_DRAWS, PLOTTED_NUMBERS = 2000, 2**23
BAND = (0.05, 0.95)
# Up to this many observations are named one by one, and up to this many get bars instead of a band.
MOST_NAMED, FEW_POINTS = 25, 4


class Series(NamedTuple):
    title: str
    x: np.ndarray
    x_name: str
    entries: np.ndarray  # into a row
    unit: str


def _series(layout: Layout) -> list[Series]:
    """One for each data set, and each column of a table: along time if there is such an axis."""
    found = []
    for part, where in zip(layout.parts, layout.slices):
        axes = part.axes if part.axes.shape else part.axes.under(1)
        ordered = [
            i
            for i, labels in enumerate(axes.labels)
            if labels is not None and labels.dtype.kind != "U"
        ]
        along = max(ordered or range(len(axes.shape)), key=lambda i: axes.shape[i])
        entries = np.moveaxis(np.arange(where.start, where.stop).reshape(axes.shape), along, -1)
        rest, x = axes.taken([i for i in range(len(axes.shape)) if i != along]), axes.labels[along]
        x = np.arange(axes.shape[along]) if x is None else x
        order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x, kind="stable")
        order, unit = order[:: -(-len(x) // MOST_POINTS)], str(part.unit or part.unit_text or "")
        x_name = axes.names[along] or ("observation" if axes.labels[along] is None else "")
        if x.dtype.kind == "m":
            x, x_name = np.divide(x, np.timedelta64(1, "s")), f"{x_name} (s)"
        for index in np.ndindex(rest.shape):
            names = [
                f"{name or 'column'} {i}" if labels is None else str(labels[i])
                for i, name, labels in zip(index, rest.names, rest.labels)
            ]
            title = ", ".join([*[str(part.key)] * (part.key is not None), *names])
            found.append(Series(title, x[order], x_name, entries[index][order], unit))
            if len(found) > MOST_PANELS:
                return found
    return found


def _predictions(
    posterior: Posterior, details: Details, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Points and their outputs, if those are the data's counterparts."""
    layout = details.archive.layout
    if (
        details.data is None
        or layout is None
        or layout.required.shapes != details.data.layout.shapes
    ):
        return None
    points = posterior.points(affordable(posterior.worth_drawing(count), posterior.space.dim), 0)
    try:
        return points, outputs_at(details, posterior.mixture, points)
    except ValueError:
        return details.examples


def fit(posterior: Posterior, details: Details) -> "Figure":
    data = details.data
    if data is None:
        raise ValueError(
            "This problem has only a log likelihood, so there are no data to draw. "
            "Use plot for the parameters."
        )
    series, observed = _series(data.layout), np.where(data.used, data.full, np.nan)
    shown = series[:MOST_PANELS]
    found = _predictions(
        posterior, details, int(np.clip(PLOTTED_NUMBERS // data.layout.size, 20, BAND_DRAWS))
    )
    spread = deviations(details, posterior.quantiles([0.5]))
    columns = min(len(shown), MOST_COLUMNS if len(shown) > 2 * (MOST_COLUMNS - 1) else 2)
    rows = -(-len(shown) // columns)
    figure, grid = subplots(
        2 * rows, columns, (7 if columns == 1 else 4.6, 2.0), height_ratios=[3, 1] * rows
    )
    noisy, medians = None, []
    if found is not None:
        points, outputs = found
        noisy = with_noise(details, outputs, posterior.values(points), np.random.default_rng(0))
        owners = posterior.mixture.weighted_log_densities(points, posterior.space.periods).argmax(0)
        members = [
            np.isin(owners, components) & own.holds(points)
            for _, components, own in posterior.modes[:MOST_CURVES]
        ]
        medians = [(i, mine) for i, mine in enumerate(members) if mine.any()]
    for k in range(rows * columns):
        top, bottom = grid[2 * (k // columns) : 2 * (k // columns) + 2, k % columns]
        if k >= len(shown):
            top.set_axis_off(), bottom.set_axis_off()
            continue
        one = shown[k]
        is_named = one.x.dtype.kind == "U"
        x, apart = (
            np.arange(len(one.x)) if is_named else one.x,
            is_named or len(one.x) <= FEW_POINTS,
        )
        bottom.sharex(top)
        if found is not None:
            for values, shade, label in (
                (noisy, "0.88", "90% with noise"),
                (outputs, "#9ec5e3", "90% of the model"),
            ):
                if values is not None:
                    _band(
                        top,
                        x,
                        np.quantile(values[:, one.entries], BAND, axis=0),
                        apart,
                        color=shade,
                        label=label,
                    )
            for i, mine in medians:
                middle = np.median(outputs[mine][:, one.entries], axis=0)
                top.plot(
                    x,
                    middle,
                    "_" if apart else ("-", "--", "-.", ":")[i],
                    ms=12,
                    lw=1.2,
                    color=f"C{i}",
                    label="median" if len(medians) == 1 else f"mode {i + 1}",
                )
                bottom.plot(
                    x,
                    (observed[one.entries] - middle)
                    / (1 if spread is None else spread[0, one.entries]),
                    ".",
                    ms=4,
                    color=f"C{i}",
                )
        top.plot(
            x,
            observed[one.entries],
            ".",
            color="k",
            ms=5 if len(x) < MOST_POINTS // 10 else 2,
            label="data",
        )
        top.set(title=literal(one.title), ylabel=literal(one.unit))
        top.tick_params(labelbottom=False)
        _label_residuals(bottom, one, spread is not None)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize=9,
    )
    if len(series) > MOST_PANELS:
        figure.supxlabel(f"The first {MOST_PANELS} series are shown.", fontsize=9)
    return figure


def _band(ax: "Axes", x: np.ndarray, ends: np.ndarray, apart: bool, **style: Any) -> None:
    if apart:
        ax.vlines(x, *ends, lw=8, zorder=1, **style)
    else:
        ax.fill_between(x, *ends, lw=0, **style)


def _label_residuals(ax: "Axes", series: Series, in_deviations: bool) -> None:
    from matplotlib import dates, ticker

    ax.axhline(0, color="0.5", lw=0.6)
    if in_deviations:
        ax.axhspan(-2, 2, color="0.93", zorder=0)
    ax.set(
        xlabel=literal(series.x_name), ylabel="residual\n/ noise" if in_deviations else "residual"
    )
    if series.x.dtype.kind == "U":
        ticks = np.arange(0, len(series.x), -(-len(series.x) // MOST_NAMED))
        ax.set_xticks(ticks, [literal(name) for name in series.x[ticks]], rotation=40, ha="right")
    elif series.x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif series.x.dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
