"""The course of a run."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..history import History
from .canvas import subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHADES = {
    "search": "#f3e9d2",
    "emulate": "#dcebf7",
    "learn": "#ece2f2",
    "sample": "#e3f1df",
    "refit": "#e3f1df",
}
SMALLEST_ERROR = 1e-4


def convergence(history: History) -> "Figure":
    return _stages(history) if set(history.stages) & set(SHADES) else _components(history)


def _components(history: History) -> "Figure":
    figure, axes = subplots(1, 3, (3.6, 3))
    panels = {
        r"misfit $\Phi_R$": history.misfits,
        "covariance norm": history.covariance_norms,
        "weight": history.weights,
    }
    # Where components come and go, joining a column into a line would mean nothing.
    style = "-" if (history.weights > 0).all() else "."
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


def _stages(history: History) -> "Figure":
    from matplotlib import ticker

    figure, axes = subplots(3, 1, (7, 1.9), sharex=True)
    (fit, modes, check), runs = axes[:, 0], history.n_evaluations
    best = np.fmin.accumulate(np.where(history.weights > 0, history.misfits, np.inf).min(1))
    fit.step(runs, best - best[-1], where="post", color="k")
    fit.set_yscale("symlog", linthresh=1)
    fit.set(ylabel="best misfit,\nabove the last", ylim=(-0.2, max(3 * (best[0] - best[-1]), 2)))
    modes.step(runs, history.n_modes, where="post", color="k")
    modes.set(ylabel="modes found", ylim=(0, history.n_modes.max() + 1))
    modes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    # Rounds between two checks carry the last error along.
    checked = np.isfinite(history.errors) & (np.diff(history.errors, prepend=np.nan) != 0)
    errors = np.maximum(history.errors[checked], SMALLEST_ERROR)
    check.plot(runs[checked], errors, "o-", color="k", ms=4)
    check.set(
        xlabel="forward runs",
        ylabel="L1 error\nin the check",
        yscale="log",
        xlim=(0, 1.02 * runs[-1]),
    )
    check.set_ylim(errors.min(initial=0.02) / 2, 3)
    start, handles = 0, {}
    for stage, entries in itertools.groupby(zip(history.stages, runs), key=lambda entry: entry[0]):
        end = max(n for _, n in entries)
        for ax in axes[:, 0]:
            handles[stage] = ax.axvspan(start, end, color=SHADES.get(stage, "0.93"), lw=0, zorder=0)
        start = end
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=len(handles), frameon=False
    )
    return figure
