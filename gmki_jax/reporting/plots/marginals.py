"""The corner plot: marginals, and credible regions in pairs."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import real_array
from ..._arrays import in_blocks
from ...mixtures.low_rank import LowRankMixture
from ...model.moments import block_marginals
from ...model.priors.blocks import VECTOR_NAME
from ...model.space import Space
from ..posterior import Posterior
from .canvas import literal, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ALL_UP_TO, FIRST_OF_MANY, MOST_CHOSEN = 8, 6, 128
# A mode's draws take at most so many numbers, in chunks of so many, unless that leaves too few.
DRAWN_NUMBERS, CHUNK_NUMBERS, FEWEST_DRAWS = 2**26, 2**23, 1000
LIGHTEST_SHOWN, MOST_IN_LEGEND = 1e-3, 8
N_DRAWS, BINS, SMOOTHING = 60_000, 60, 2.0
REGIONS = (0.95, 0.68)
TAIL, MARGIN = 0.002, 0.12
# A positive parameter whose middle 80% spans more than this factor gets a log axis.
DECADES = 50.0
# Above this correlation, draws are binned along their line.
RIDGE = 0.8
# A mode narrower than this share of a panel is also marked, so that it cannot be overlooked.
NARROW = 0.03


@dataclasses.dataclass
class Axis:
    """One parameter's scale. On a log axis all work is done on logarithms."""

    label: str
    is_log: bool
    low: float
    high: float

    @classmethod
    def of(cls, label: str, by_mode: list[np.ndarray], truth: float) -> "Axis":
        inner = np.array([np.quantile(x, [0.1, 0.9]) for x in by_mode])
        is_log = bool(min(x.min() for x in by_mode) > 0 and inner.max() > DECADES * inner.min())
        axis = cls(label, is_log, 0, 0)
        ends = np.concatenate(
            [*(_extent(axis.scaled(x)) for x in by_mode), axis.scaled(np.array([truth]))]
        )
        low, high = np.nanmin(ends), np.nanmax(ends)
        margin = MARGIN * (high - low) or 1.0
        return cls(label, is_log, low - margin, high + margin)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log10(np.where(values > 0, values, np.nan)) if self.is_log else values

    def shown(self, scaled: np.ndarray) -> np.ndarray:
        return 10.0**scaled if self.is_log else scaled

    def apply(self, ax: "Axes", which: str, labelled: bool) -> None:
        from matplotlib import ticker

        ax.set(**{f"{which}scale": "log" if self.is_log else "linear"})
        ax.set(**{f"{which}lim": self.shown(np.array([self.low, self.high]))})
        axis = getattr(ax, f"{which}axis")
        axis.set_major_locator(
            ticker.LogLocator(numticks=4)
            if self.is_log
            else ticker.MaxNLocator(4, steps=[1, 2, 4, 5, 10])
        )
        axis.set_minor_locator(ticker.NullLocator())
        if not self.is_log:
            axis.set_major_formatter(ticker.FuncFormatter(self._tick))
        axis.set_label_text(literal(self.label) if labelled else "")
        axis.set_tick_params(label1On=labelled, labelsize=8, labelrotation=40 * (which == "x"))

    def _tick(self, value: float, _: Any) -> str:
        """In full, since an offset in a corner would run into the next panel."""
        digits = 2 + np.ceil(np.log10(max(abs(self.low), abs(self.high)) / (self.high - self.low)))
        value = 0.0 if abs(value) < 1e-9 * (self.high - self.low) else value
        return f"{value:.{max(int(digits), 4)}g}".replace("-", "−")


def _extent(x: np.ndarray) -> np.ndarray:
    """Nearly all of the draws, but no more of a heavy tail than leaves the bulk visible."""
    low, left, right, high = np.quantile(x, [TAIL, 0.1, 0.9, 1 - TAIL])
    return np.array([max(low, left - 2 * (right - left)), min(high, right + 2 * (right - left))])


def _chosen(space: Space, parameters: Any) -> list[int]:
    """Indices of shown entries."""
    count = space.shown_slices[-1].stop
    if parameters is None:
        return list(range(count if count <= ALL_UP_TO else FIRST_OF_MANY))
    labels = list(map(space.label, range(count)))
    chosen = []
    for wanted in [parameters] if isinstance(parameters, str | numbers.Integral) else parameters:
        found = [
            i
            for i, label in enumerate(labels)
            if wanted in (i, label, label.rpartition("[")[0]) or label.startswith(f"{wanted}.")
        ]
        if not found:
            raise ValueError(
                f"parameters holds {wanted!r}, which is neither an index nor one of {labels[:12]}."
            )
        chosen += found
    if len(chosen) > MOST_CHOSEN:
        raise ValueError(
            f"parameters names {len(chosen):,} numbers, and at most {MOST_CHOSEN} fit in one "
            f"figure. Name single entries, such as {labels[chosen[0]]!r}, or use plot_field."
        )
    return chosen


def _truths(space: Space, truths: Any) -> np.ndarray:
    found = np.full(space.shown_slices[-1].stop, np.nan)
    names = space.names or [VECTOR_NAME]
    if truths is not None and not isinstance(truths, Mapping):
        values = real_array(truths, "truths").ravel()
        if len(values) not in (len(found), len(found) - space.dim + space.n_forward):
            raise ValueError(
                f"truths must have {len(found)} values, or be a dict by name, not {len(values)}."
            )
        found[: len(values)] = values
    for name, value in space.unnested(truths).items() if isinstance(truths, Mapping) else ():
        if name in names:
            found[space.shown_slices[names.index(name)]] = real_array(
                value, f"truths[{name!r}]"
            ).ravel()
        elif name not in space.fixed:
            raise ValueError(f"truths holds {name!r}, which is none of {names}.")
    return found


def _distinct(x: np.ndarray) -> int:
    """Draws that repeat a weighted few are as noisy as those few."""
    return len(np.unique(x))


def _density(x: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.ndimage import gaussian_filter1d

    counts, edges = np.histogram(
        x,
        BINS,
        (
            extent[0],
            max(extent[1], np.nextafter(extent[0], np.inf) + BINS * np.spacing(abs(extent[0]))),
        ),
    )
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(
        counts / len(x) / np.diff(edges), max(1, (30_000 / _distinct(x)) ** 0.2)
    )


def _regions(ax: "Axes", x: np.ndarray, y: np.ndarray, across: Axis, up: Axis, colour: str) -> None:
    """Binned along the line that the draws follow, so that smoothing does not fatten a ridge."""
    from matplotlib.colors import to_rgba
    from scipy.ndimage import gaussian_filter

    correlation = np.nan_to_num(np.corrcoef(x, y)[0, 1]) if x.std() and y.std() else 0.0
    slope = correlation * y.std() / x.std() if abs(correlation) > RIDGE else 0.0
    extents = [_extent(x), _extent(y - slope * x)]
    ranges = [extent + MARGIN * np.ptp(extent) * np.array([-1, 1]) for extent in extents]
    if all(np.ptp(extent) > 0 for extent in extents):
        counts, *edges = np.histogram2d(x, y - slope * x, BINS, ranges)
        density = gaussian_filter(
            counts / len(x),
            SMOOTHING * max(0.7, (10_000 / _distinct(x)) ** (1 / 6)),
            mode="constant",
        )
        grid = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
        ranked = np.sort(density.ravel())[::-1]
        levels = np.unique(
            ranked[np.minimum(np.searchsorted(np.cumsum(ranked), REGIONS), len(ranked) - 1)]
        )
        place = (across.shown(grid[0]), up.shown(grid[1] + slope * grid[0]), density)
        ax.contourf(
            *place, [*levels, 1.0], colors=[to_rgba(colour, alpha) for alpha in (0.25, 0.6)]
        )
        ax.contour(*place, levels, colors=colour, linewidths=0.8)
    if all(np.ptp(_extent(v)) < NARROW * (a.high - a.low) for v, a in ((x, across), (y, up))):
        ax.plot(
            across.shown(np.median(x)), up.shown(np.median(y)), "o", ms=7, mfc="none", color=colour
        )


def _draws(mode: Posterior, chosen: list[int], count: int, seed: int) -> np.ndarray:
    """Of the chosen entries. An angle lies around its mean, so a mode on the seam stays whole."""
    space, mean = mode.space, mode.moments[0]
    size = max(space.dim, len(mean))
    count, step = min(count, max(DRAWN_NUMBERS // size, FEWEST_DRAWS)), -(-CHUNK_NUMBERS // size)
    chunks = (
        mode.independent_points(min(step, count - i), seed + i) for i in range(0, count, step)
    )
    return np.vstack(
        [space.around(space.expanded(mode.values(x)), mean)[:, chosen] for x in chunks]
    )


def corner(
    posterior: Posterior, parameters: Any, mode: int | None, truths: Any, priors: bool
) -> "Figure":
    space, modes = posterior.space, list(enumerate(posterior.modes))
    chosen, marks = _chosen(space, parameters), _truths(space, truths)
    if mode is not None and not (
        isinstance(mode, numbers.Integral) and -len(modes) <= mode < len(modes)
    ):
        raise ValueError(f"mode must be an index into the {len(modes)} modes, not {mode!r}.")
    modes = (
        [modes[mode]]
        if mode is not None
        else [m for m in modes if m[1][0] >= LIGHTEST_SHOWN] or modes[:1]
    )
    draws = [_draws(own, chosen, max(2000, N_DRAWS // len(modes)), i) for i, (_, _, own) in modes]
    marks = space.around(marks, modes[0][1][2].moments[0])
    scales = [
        Axis.of(space.label(j), [x[:, i] for x in draws], marks[j] if mode is None else np.nan)
        for i, j in enumerate(chosen)
    ]
    n = len(chosen)
    figure, axes = subplots(n, n, (5.5, 3.5) if n == 1 else (1.25 + 2.6 / n,) * 2)
    for row, column in np.ndindex(n, n):
        ax, across, up = axes[row, column], scales[column], scales[row]
        if column > row:
            ax.set_axis_off()
            continue
        for (i, (mass, _, _)), values in zip(modes, draws):
            x, y = across.scaled(values[:, column]), up.scaled(values[:, row])
            if row > column:
                _regions(ax, x, y, across, up, f"C{i}")
                continue
            grid, density = _density(x, _extent(x))
            density = density * (mass if mode is None else 1)
            ax.fill_between(across.shown(grid), density, color=f"C{i}", alpha=0.35, lw=0)
            ax.plot(
                across.shown(grid),
                density,
                color=f"C{i}",
                lw=1.2,
                label=f"mode {i + 1}: mass {mass:.3g}",
            )
        _mark(ax, marks[chosen[column]], marks[chosen[row]] if row > column else np.nan)
        across.apply(ax, "x", row == n - 1)
        if row > column:
            up.apply(ax, "y", column == 0)
        else:
            ax.set(yticks=[], ylim=(0, ax.get_ylim()[1]))
            if priors:
                _draw_prior(ax, space, chosen[row], across)
    found = {
        name: handle
        for ax in axes.diagonal()
        for handle, name in zip(*ax.get_legend_handles_labels())
    }
    shown = [
        name for i, name in enumerate(found) if i < MOST_IN_LEGEND or not name.startswith("mode")
    ]
    title = "68% and 95% of each mode" if n > 1 else None
    legend = axes[0, -1].legend(
        [found[name] for name in shown],
        shown,
        title=title,
        loc="best" if n == 1 else "upper right",
        frameon=False,
        fontsize=9,
        title_fontsize=9,
    )
    legend.set_in_layout(False)
    figure.align_labels()
    return figure


def _mark(ax: "Axes", x: float, y: float) -> None:
    if np.isfinite(x):
        ax.axvline(x, color="k", lw=0.8, label="true value")
    if np.isfinite(y):
        ax.axhline(y, color="k", lw=0.8)


def _draw_prior(ax: "Axes", space: Space, entry: int, axis: Axis) -> None:
    k = next(k for k, shown in enumerate(space.shown_block_slices) if entry < shown.stop)
    within, own = entry - space.shown_block_slices[k].start, space.block_slices[k]
    j = min(own.start + within, own.stop - 1)
    if space.periodic[j]:
        ax.axhline(1 / (space.high - space.low)[j], color="0.4", ls="--", lw=1, label="prior")
    elif space.prior_draws is not None and space.joint[j]:
        x = axis.scaled(space.prior_draws.values[: space.prior_draws.n_prior_draws, j])
        grid, density = _density(np.nan_to_num(x, nan=-np.inf), _extent(x[np.isfinite(x)]))
        ax.plot(axis.shown(grid), density, color="0.4", ls="--", lw=1, label="prior")
    elif space.prior.proper[j]:
        prior = LowRankMixture.around(np.asarray(space.prior.mean)[None], space.prior.scale)
        to_values, means, spreads = block_marginals(space, prior, space.blocks[k].quick, own)
        z = np.linspace(-6, 6, 2401)
        mapped = lambda z: (to_values or np.positive)(means + z[:, None] * spreads)[:, within]
        x = axis.scaled(in_blocks(mapped, CHUNK_NUMBERS // means.size, z))
        with np.errstate(divide="ignore", invalid="ignore"):
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / np.gradient(x, z)
        ax.plot(
            axis.shown(x),
            np.where(np.isfinite(density), density, np.nan),
            color="0.4",
            ls="--",
            lw=1,
            label="prior",
        )
