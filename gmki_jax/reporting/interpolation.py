"""The model's outputs between its runs: by a method's emulators, or from the runs themselves."""

import itertools

import numpy as np

from ..emulators import Frame, KernelEmulator, owners
from ..emulators.local import fit_emulator
from ..emulators.outputs import compress
from ..mixture import GaussianMixture, weighted_log_densities
from .details import Details

# Runs spread less than this share as far in some direction as in the widest do not show a slope
# there.
LEAST_SPREAD = 1e-6
LATEST_RUNS = 4000
# Outputs are refitted in at most so many groups, so that a ragged one seldom spoils a smooth one.
MOST_GROUPS = 8


def latest_runs(details: Details, mixture: GaussianMixture) -> np.ndarray:
    archive = details.archive
    first = max(archive.first_kept, len(archive) - LATEST_RUNS * len(mixture.means))
    runs = np.arange(first, len(archive))
    return runs[~archive.failed[runs] & np.isfinite(archive.points[runs]).all(1)]


def emulated(details: Details, mixture: GaussianMixture, points: np.ndarray) -> np.ndarray:
    """By the emulators, or else from the runs around each component."""
    space, archive = details.space, details.archive
    assert archive.layout is not None
    z, rows = space.prior.to_standard(points), np.empty((len(points), archive.layout.size))
    if details.emulators:
        owner = owners([emulator.frame for emulator in details.emulators], z)
        for i in np.unique(owner):
            emulator = details.emulators[i]
            rows[owner == i] = (
                emulator.offset + emulator.coefficients(space, z[owner == i]) @ emulator.basis
            )
        return rows

    runs = latest_runs(details, mixture)
    ran = space.prior.from_standard(archive.points[runs])
    owner = np.argmax(weighted_log_densities(mixture, points, space.periods), axis=0)
    for k in np.unique(owner):
        frame = Frame.of(mixture, k, space.periods).leading(space.n_forward)
        u, wanted = frame.whiten(ran), frame.whiten(points[owner == k])
        rows[owner == k] = (
            _by_nearest(details, runs, u, wanted)
            if details.sampled_by_runs
            else _by_line(details, runs, u, wanted)
        )
    return rows


def _by_nearest(
    details: Details, runs: np.ndarray, u: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """No emulator passed, so nothing is interpolated."""
    from scipy.spatial import KDTree

    return details.archive.outputs(runs[KDTree(u).query(wanted)[1]])


def _by_line(details: Details, runs: np.ndarray, u: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Linear, as the methods without an emulator take the model to be within a component."""
    count, order = u.shape[1], np.argsort((u**2).sum(1), kind="stable")
    for size in (2 * count + 1) * 2 ** np.arange(1, 10):
        near = order[:size]
        design = np.column_stack([np.ones(len(near)), u[near]])
        stretches = np.linalg.svd(design, compute_uv=False)
        if len(near) > count and stretches[-1] > LEAST_SPREAD * stretches[0]:
            return (
                np.column_stack([np.ones(len(wanted)), wanted])
                @ np.linalg.pinv(design)
                @ details.archive.outputs(runs[near])
            )
    raise ValueError(
        "This result's runs do not span its posterior, so they predict nothing. Run the model on "
        "sample(n)."
    )


def refitted(
    details: Details, runs: np.ndarray, true: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some outputs (n, k), by kriging on their `true` values at these runs alone.

    Returns them at the points, and at each run as the other runs predict it; NaN where there are
    too few. The method's own emulators needed only the outputs that the data judge, and had not
    yet seen these runs.
    """
    space, sites = details.space, details.archive.points[runs]
    found, left_out = (np.full((len(x), true.shape[1]), np.nan) for x in (points, runs))
    frames = [one.frame for one in details.emulators if isinstance(one, KernelEmulator)]
    if not frames:
        return found, left_out
    z = space.prior.to_standard(points)
    of_points, of_runs = owners(frames, z), owners(frames, sites)
    groups = np.array_split(np.arange(true.shape[1]), min(true.shape[1], MOST_GROUPS))
    for (i, frame), group in itertools.product(enumerate(frames), groups):
        mine, wanted = of_runs == i, of_points == i
        if mine.sum() <= 2 * (space.n_forward + 1):
            continue
        outputs = compress(true[np.ix_(mine, group)], np.ones(mine.sum()), None)
        fitted = fit_emulator(space, frame, sites[mine], outputs, np.zeros(mine.sum()), None)
        coefficients = fitted.emulator.coefficients(space, z[wanted])
        found[np.ix_(wanted, group)] = outputs.offset + coefficients @ outputs.basis
        left_out[np.ix_(mine, group)] = outputs.offset + fitted.left_out @ outputs.basis
    return found, left_out
