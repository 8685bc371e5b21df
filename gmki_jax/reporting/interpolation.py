"""The model's outputs between its runs: by a method's emulators, or from the runs themselves."""

import itertools

import numpy as np

from ..emulators import Frame, KernelEmulator, owners
from ..emulators.local import fit_emulator
from ..emulators.outputs import compress
from ..mixtures.dense import GaussianMixture, weighted_log_densities
from .details import Details

# Runs spread less than this share as far in some direction as in the widest do not show a slope
# there.
LEAST_SPREAD = 1e-6
# An output's error at true runs, as a share of its deviation. Up to this, its predicted mean and
# deviation stay within 0.2 deviations, with room for the noise of the comparison.
LARGEST_ERROR = 0.15
# With an error above this share, much of a line's predicted spread is the error itself.
WILD_ERROR = 0.5
# Errors below this share of an output are float32's rounding.
ROUNDING = 1e-6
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
    """Linear, as the methods without an emulator take the model to be within a component.

    A line through the nearest runs may have to reach far beyond them, which magnifies whatever it
    misses. So the runs double in number until its standard error over the component is small, and
    each output keeps the line with the least.
    """
    (count, dim), order = u.shape, np.argsort((u**2).sum(1), kind="stable")
    assert details.archive.layout is not None
    size = details.archive.layout.size
    lines, errors = np.full((dim + 1, size), np.nan), np.full(size, np.inf)
    is_wild = np.ones(size, bool)
    for taken in np.unique(np.minimum((2 * dim + 1) * 2 ** np.arange(1, 10), count)):
        design = np.column_stack([np.ones(taken), u[order[:taken]]])
        stretches = np.linalg.svd(design, compute_uv=False)
        if taken <= dim + 1 or stretches[-1] <= LEAST_SPREAD * stretches[0]:
            continue
        outputs = details.archive.outputs(runs[order[:taken]])
        found = np.linalg.pinv(design) @ outputs
        # The mean leverage of a standard normal draw. Above 1, the line extrapolates.
        leverage = (stretches**-2.0).sum()
        misses = np.linalg.norm(design @ found - outputs, axis=0) / np.sqrt(taken - dim - 1)
        error = np.nan_to_num(np.maximum(misses - ROUNDING * abs(found[0]), 0) * np.sqrt(leverage))
        spread, is_better = np.linalg.norm(found[1:], axis=0), error < errors
        lines[:, is_better] = found[:, is_better]
        is_wild[is_better] = ((error > WILD_ERROR * spread) & (leverage > 1))[is_better]
        errors[is_better] = np.where(error > LARGEST_ERROR * spread, error, 0)[is_better]
        if not errors.any():
            break
    if is_wild.any():
        raise ValueError(
            "This result's runs do not span its posterior, so they cannot predict the outputs. "
            "Run the model on sample(n), or solve again with more runs."
        )
    return np.column_stack([np.ones(len(wanted)), wanted]) @ lines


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
