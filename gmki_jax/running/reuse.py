"""Runs that were paid for earlier, brought into a new problem's archive."""

import os
from typing import Any, NamedTuple

import numpy as np

from .._numbers import Numbers
from ..methods.interface import Landmarks
from ..model.archive import Archive
from ..model.data.labels import Labelled, in_one_row_order, matched
from ..model.data.layout import LOG_LIKELIHOOD, Layout
from ..model.likelihoods.likelihood import Likelihood
from ..model.parameters import carried, nearly_same_prior, read_values
from ..model.space import Space
from ..model.statement import Statement
from ..reporting.details import Details
from ..reporting.result import Result, details_of, load

N_REPEATS = 4
# A repeated run may differ by this many noise deviations in all, beyond this share of each output,
# which is what six printed digits or float32 lose.
LARGEST_CHANGE, ROUNDING = 0.2, 1e-5
# Where that is more than the noise allows, only this share of it counts: float32's last digit.
LAST_DIGIT = 0.01
# An earlier search covers this problem only if that has the same data, nearly the same prior, and
# the old Φ times at most this factor, as twice or half the noise gives. At each old run that must
# hold to so many nats, plus this share of the run's depth.
LARGEST_FACTOR, SLACK, SLACK_SHARE = 4.0, 0.5, 0.05
# The runs within this of the best Φ_R, plus d, show how far an output varies over the posterior.
BULK_DEPTH = 5.0


class Reused(NamedTuple):
    archive: Archive
    landmarks: Landmarks | None
    repeats: np.ndarray  # the runs to make again


def reused(reuse: Any, statement: Statement) -> Reused:
    space, earlier = statement.space, None
    if isinstance(reuse, str | os.PathLike):
        reuse = load(reuse)
    if isinstance(reuse, Result):
        earlier = details_of(reuse)
        _check_fixed(earlier.space.fixed, space.fixed)
        values, outputs, layout = runs_of(earlier, statement, "reuse")
    elif isinstance(reuse, tuple | list) and len(reuse) == 2:
        parameters, given = in_one_row_order(*reuse)
        values, name = read_values(parameters, space, "reuse"), "reuse's outputs"
        found, given = statement.read_layout(statement.layout, given, len(values), name)
        if found is None:
            raise ValueError("Every run in reuse failed. Leave out reuse.")
        layout = statement.layout if statement.is_traceable and statement.layout else found
        outputs = _rearranged(found.rows(given, len(values), name), found, layout, "reuse")
    else:
        raise TypeError(
            "reuse must be a Result, the path of a saved result or checkpoint, or a pair "
            f"(parameters, outputs), not {reuse!r:.80}."
        )

    likelihood = statement.likelihood(layout)
    points = points_of(values, earlier, space)
    same_noise = earlier is not None and _noise_labels(earlier.space) == _noise_labels(space)
    if earlier is not None and same_noise:
        before = earlier.archive.points[earlier.archive.kept]
        points[:, space.n_forward :] = np.nan_to_num(before[:, earlier.space.n_forward :])
        # Under the same prior the old coordinates are exact, and the same requests find their runs.
        if before.shape == points.shape:
            points = np.where(abs(before - points) < ROUNDING, before, points)
    # The model may have been repaired since, so its failures are not carried over.
    ran, inside = ~likelihood.failed(outputs), np.isfinite(points).all(1)
    if not (usable := ran & inside).any():
        raise ValueError(
            "None of the runs in reuse succeeded and lies within the prior. "
            "Leave out reuse, or widen the prior."
        )
    misfits = np.full(len(points), np.nan)
    if same_noise:
        misfits[usable] = likelihood.misfits(outputs[usable], points[usable])
    else:
        points[usable], misfits[usable] = likelihood.with_best_noise(
            outputs[usable], points[usable]
        )
    totals = -space.heights(points, misfits)

    landmarks = (
        Landmarks(points[[totals.argmin()]], np.zeros(1, int)) if totals.min() < np.inf else None
    )
    if earlier is not None and earlier.landmarks is not None and landmarks is not None:
        is_covered = _covers(earlier, statement, misfits)
        landmarks = _carried_over(earlier, points, totals, landmarks, is_covered)
    archive = Archive(space, layout)
    archive.add(points[ran], values[ran], misfits[ran], ~ran[ran], outputs[ran])
    archive.n_reused = len(archive)
    kept = archive.first_kept + np.flatnonzero(inside[ran][archive.first_kept :])
    ranked = kept[np.argsort(totals[ran][kept], kind="stable")]
    return Reused(
        archive, landmarks, np.unique(ranked[np.arange(N_REPEATS) * len(ranked) // (N_REPEATS + 1)])
    )


def _noise_labels(space: Space) -> list[str]:
    return [space.label(i) for i in space.watched_entries[space.n_forward :]]


def runs_of(
    earlier: Details, statement: Statement, title: str
) -> tuple[np.ndarray, np.ndarray, Layout]:
    """The values and outputs of a result's runs as this problem lays them out, and that layout."""
    old, layout = earlier.archive, statement.layout
    if old.layout is None or not len(old):
        raise ValueError(
            f"{title} holds no runs. Files from before format 2 kept none. Solve without it."
        )
    values = carried(old.values(old.kept), earlier.space, statement.space, title)
    if layout is None:
        assert statement.data is not None
        layout = statement.data.layout.with_parts(list(old.layout.parts))
    elif old.layout.n_extra and statement.takes_extras and not statement.is_traceable:
        layout = layout.extended(old.layout.parts[-old.layout.n_extra :])
    return values, _rearranged(old.outputs(), old.layout, layout, title), layout


def points_of(values: np.ndarray, earlier: Details | None, space: Space) -> np.ndarray:
    """Where this problem's prior is standard normal, with any noise parameters at zero."""
    near = None
    if earlier is not None and earlier.space.n_forward == space.n_forward:
        near = earlier.archive.points[earlier.archive.kept]
    return np.pad(space.standard_points(values, near), ((0, 0), (0, space.dim - space.n_forward)))


def _check_fixed(old: dict[str, Any], new: dict[str, Any]) -> None:
    for name in sorted(old.keys() & new.keys()):
        if not np.array_equal(old[name], new[name]):
            raise ValueError(
                f"reuse has runs with another value of {name!r}, which is fixed. That makes "
                "another model, whose runs cannot be reused."
            )


def _rearranged(rows: np.ndarray, old: Layout, new: Layout, title: str) -> np.ndarray:
    """Outputs in the old layout as rows of the new, matched by key and label."""
    pieces = {part.key: (part, rows[:, where]) for part, where in zip(old.parts, old.slices)}
    # A log likelihood has a key only beside extra outputs.
    for one, other in ((None, LOG_LIKELIHOOD), (LOG_LIKELIHOOD, None)):
        if one in pieces and old.source == new.source != "observations":
            pieces.setdefault(other, pieces[one])
    columns: list[np.ndarray] = []
    values: np.ndarray | None
    for part in new.parts:
        if part.key not in pieces and part.key not in dict(new.required.shapes):
            values = np.full((len(rows), *part.axes.shape), np.nan)
        elif part.key not in pieces:
            values = None
        else:
            own, values = pieces[part.key]
            given = Labelled(
                Numbers(values.reshape(-1, *own.axes.shape)), own.axes.under(len(rows))
            )
            values = matched(given, part.axes.under(len(rows)), f"{title}'s outputs").values
        if values is None or not part.fits(values.shape[1:]):
            raise ValueError(
                f"The runs in {title} have outputs of the shapes {dict(old.shapes)}, but this "
                f"problem needs {dict(new.shapes)}. To add data later, let the model give all "
                "outputs from the start, and mask the observations that are still to come."
            )
        columns.append(values.reshape(len(rows), -1))
    return np.hstack(columns)


def _covers(earlier: Details, statement: Statement, misfits: np.ndarray) -> bool:
    """Whether the earlier search would have met every mode of this problem.

    Runs that rank alike do not show that: a new mode lies where there are none. Nor was any ground
    searched on which the model failed, and it may have been repaired since.
    """
    archive, old, new = earlier.archive, earlier.data, statement.data
    same_data = old is None or new is None or np.array_equal(old.values, new.values)
    if (
        not same_data
        or archive.failed.any()
        or not nearly_same_prior(earlier.space, statement.space)
    ):
        return False
    before = archive.misfits[archive.kept]
    both = np.isfinite(before) & np.isfinite(misfits)
    if (both != (np.isfinite(before) | np.isfinite(misfits))).any() or both.sum() < N_REPEATS:
        return False
    best = before[both].argmin()
    depths, now = (x[both] - x[both][best] for x in (before, misfits))
    factor = np.median(now[depths > 0] / depths[depths > 0]) if depths.any() else 1.0
    fits = abs(now - factor * depths) <= SLACK + SLACK_SHARE * factor * depths
    return bool(fits.all() and 1 / LARGEST_FACTOR <= round(factor, 6) <= LARGEST_FACTOR)


def _carried_over(
    earlier: Details, points: np.ndarray, totals: np.ndarray, best: Landmarks, is_covered: bool
) -> Landmarks:
    """The earlier search's ends in the new coordinates, with their hits if they still hold."""
    from scipy.spatial.distance import cdist

    assert earlier.landmarks is not None
    archive, count = earlier.archive, earlier.space.n_forward
    before = archive.points[archive.kept]
    both = np.flatnonzero(np.isfinite(archive.misfits[archive.kept]) & np.isfinite(totals))
    if len(both) < N_REPEATS or before.shape != points.shape:
        return best
    runs = both[cdist(earlier.landmarks.points[:, :count], before[both, :count]).argmin(1)]
    return Landmarks(
        np.vstack([best.points, points[runs]]), np.append(0, earlier.landmarks.hits * is_covered)
    )


def _spreads(likelihood: Likelihood, archive: Archive) -> np.ndarray:
    """How far each output (size,) may move before it matters: its noise, or its own deviation."""
    points, space = archive.points[archive.kept], likelihood.space
    totals = space.totals(points, archive.misfits[archive.kept])
    lowest = np.fmin.reduce(totals, initial=np.inf)
    bulk = archive.first_kept + np.flatnonzero(totals < lowest + BULK_DEPTH + space.dim)
    spreads = np.ma.masked_invalid(archive.outputs(bulk)).std(0).filled(0)
    scales = likelihood.output_scales()
    return spreads if scales is None else np.fmax(spreads, scales)


def check_repeats(
    likelihood: Likelihood, archive: Archive, runs: np.ndarray, outputs: np.ndarray
) -> None:
    """Refuse a model that no longer gives what it gave, also in an output that no data judge."""
    spreads, scales = _spreads(likelihood, archive), likelihood.output_scales()
    for run, old, new in zip(runs, archive.outputs(runs), outputs):
        if likelihood.failed(new[None])[0]:
            continue
        is_unknown = np.isnan(old) & (np.isnan(new) | likelihood.layout.is_extra)
        with np.errstate(invalid="ignore"):
            change = np.where((new == old) | is_unknown, 0, new - old)
        allowed = ROUNDING * np.nan_to_num(abs(old), posinf=0)
        if scales is not None:
            allowed = np.fmin(allowed, np.maximum(scales * LARGEST_CHANGE, LAST_DIGIT * allowed))
        change = np.sign(change) * np.maximum(abs(change) - allowed, 0)
        felt = np.where(likelihood.used, change, 0)
        size = likelihood.sizes(felt[None], old, archive.points[run])[0] if felt.any() else 0
        if not (size <= LARGEST_CHANGE and (abs(change) <= LARGEST_CHANGE * spreads).all()):
            place = likelihood.space.named(archive.values(np.array([run]))[0])
            with np.printoptions(threshold=8, legacy="1.25"):
                raise ValueError(
                    "The model now answers otherwise than in reuse: at "
                    f"{place} it gave {old}, and now {new}. "
                    "Runs of another model cannot be reused."
                )
