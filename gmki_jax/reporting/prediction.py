"""The model's outputs at posterior draws, without the model."""

import jax
import numpy as np

from ..emulators import Frame, owners
from ..mixture import GaussianMixture, weighted_log_densities
from ..model.noise import KNOWN
from .details import Details

# Runs spread less than this share as far in some direction as in the widest do not show a slope
# there.
LEAST_SPREAD = 1e-6
LATEST_RUNS = 4000


def outputs_at(details: Details, mixture: GaussianMixture, points: np.ndarray) -> np.ndarray:
    """Rows (n, size): by the emulators, or else from the runs around each component."""
    space, archive = details.space, details.archive
    z = space.prior.to_standard(points)
    if archive.layout is None or not (details.emulators or len(archive)):
        raise ValueError(
            "This result holds no runs to predict from. Files from before format 2 kept none."
        )
    rows = np.empty((len(z), archive.layout.size))
    if details.emulators:
        owner = owners([emulator.frame for emulator in details.emulators], z)
        with jax.enable_x64(True):
            for i in np.unique(owner):
                emulator = details.emulators[i]
                rows[owner == i] = (
                    emulator.offset + emulator.coefficients(space, z[owner == i]) @ emulator.basis
                )
        return rows

    runs = np.arange(
        max(archive.first_kept, len(archive) - LATEST_RUNS * len(mixture.means)), len(archive)
    )
    runs, count = (
        runs[~archive.failed[runs] & np.isfinite(archive.points[runs]).all(1)],
        space.n_forward,
    )
    ran, owner = (
        space.prior.from_standard(archive.points[runs]),
        np.argmax(weighted_log_densities(mixture, points, space.periods), axis=0),
    )
    for k in np.unique(owner):
        frame = Frame.of(mixture, k, space.periods).leading(count)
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


def deviations(details: Details, values: np.ndarray) -> np.ndarray | None:
    """Each observation's deviation (n, size) at these parameters, if the noise is Gaussian."""
    noise, data = details.noise, details.data
    if noise is None or data is None:
        return None
    levels = np.column_stack([np.ones(len(values)), values[:, details.space.n_forward :]])
    found = np.full((len(values), data.layout.size), np.nan)
    found[:, data.indices] = noise.std * levels[:, noise.levels - KNOWN]
    return found


def with_noise(
    details: Details, rows: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Data as they might have been, if the noise is Gaussian. NaN where they are masked."""
    noise, data, spread = details.noise, details.data, deviations(details, values)
    if noise is None or data is None or spread is None:
        return None
    normal = rng.standard_normal((len(rows), data.size))
    spread[:, data.indices] = (
        spread[:, data.indices] * normal if noise.factor is None else normal @ noise.factor.T
    )
    return rows + spread
