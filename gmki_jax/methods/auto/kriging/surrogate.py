"""The posterior with emulators in the model's place. Evaluating it costs no run."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ....emulators import KernelEmulator, kernel, owners
from ..gauss_newton import Fit, Site, fit_at
from ..stage import StageInputs

# A point is near the edge of a failing region if a good run is at most this much further than a
# failed one.
NEAR_THE_EDGE = 2.0
DIFFERENCE_STEP = 1e-3  # in the frame's deviations


@dataclasses.dataclass
class KrigingRegion:
    """An emulator, and the places of the runs around it in its frame."""

    emulator: KernelEmulator
    ran: np.ndarray  # (n, n_forward)
    dead: np.ndarray  # (k, n_forward): where the posterior is zero because the model fails
    reach: float  # it is sampled no further from a run than this, plus the frame's typical radius
    lowest: float  # no Φ_R below this is believed

    def flags(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each is trusted, alive and doubtful, as `Values` has it."""
        u = self.emulator.frame.whiten(points)
        radius = self.reach + np.sqrt(u.shape[1])
        if len(self.dead):
            to_run, to_dead = kernel.nearest(self.ran, u), kernel.nearest(self.dead, u)
            doubtful = (to_run < NEAR_THE_EDGE * to_dead) & (to_dead < NEAR_THE_EDGE * to_run)
            return np.minimum(to_run, to_dead) < radius, to_run <= to_dead, doubtful
        return kernel.nearest(self.ran, u) < radius, np.ones(len(u), bool), np.zeros(len(u), bool)


class Values(NamedTuple):
    misfits: np.ndarray  # Φ: infinite for zero likelihood, NaN where it is undefined
    trusted: np.ndarray
    alive: np.ndarray  # the nearest run did not fail
    doubtful: np.ndarray  # it may be on either side of a failing region's edge


class Surrogate:
    def __init__(self, inputs: StageInputs, regions: list[KrigingRegion]) -> None:
        likelihood, self.units = inputs.likelihood, inputs.units
        self.likelihood, self.space, self.regions = likelihood, likelihood.space, regions
        self.restricted = [
            likelihood.restricted(p.emulator.offset, p.emulator.basis) for p in regions
        ]
        self.cost = max(restricted.cost for restricted in self.restricted)

    def owners(self, points: np.ndarray) -> np.ndarray:
        return owners([region.emulator.frame for region in self.regions], points)

    def values(self, points: np.ndarray) -> Values:
        found = Values(np.empty(len(points)), *np.ones((3, len(points)), bool))
        owner = self.owners(points)
        for i in np.unique(owner):
            region, mine = self.regions[i], owner == i
            coefficients = region.emulator.coefficients(self.space, points[mine])
            misfits = self.restricted[i].misfits(coefficients, points[mine])
            found.misfits[mine] = np.maximum(
                misfits, region.lowest - self.space.prior_misfit(points[mine])
            )
            found.trusted[mine], found.alive[mine], found.doubtful[mine] = region.flags(
                points[mine]
            )
        return found

    def unmasked(self, points: np.ndarray, values: Values) -> np.ndarray:
        """−Φ_R, as if the emulators held everywhere and the model never failed."""
        return self.space.heights(points, values.misfits)

    def log_target(self, points: np.ndarray, values: Values) -> np.ndarray:
        return np.where(values.trusted & values.alive, self.unmasked(points, values), -np.inf)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.unmasked(points, self.values(points))

    def fits_at(self, points: np.ndarray) -> list[Fit | None]:
        """The Gauss-Newton model at each point, if the likelihood gives one."""
        fits: list[Fit | None] = [None] * len(points)
        owner = self.owners(points)
        for k in () if self.likelihood.is_linear else np.unique(owner):
            emulator, mine = self.regions[k].emulator, np.flatnonzero(owner == k)
            steps = DIFFERENCE_STEP * emulator.frame.factor.T
            stencils = points[mine, None, : len(steps)] + np.vstack([0 * steps[0], steps, -steps])
            found = emulator.coefficients(self.space, np.concatenate(stencils))
            for i, rows in zip(mine, np.split(found, len(mine))):
                slopes = np.linalg.solve(steps, np.subtract(*np.split(rows[1:], 2)) / 2)
                site = Site(points[i], emulator.offset + rows[0] @ emulator.basis, 0.0)
                fit, is_curved = fit_at(self.likelihood, site, (slopes @ emulator.basis).T)
                fits[i] = fit if is_curved else None
        return fits
