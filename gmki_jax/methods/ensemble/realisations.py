"""Draws that fit the data, by randomised maximum likelihood (Oliver, He and Reynolds, 1996).

Each realisation minimises ‖x − centre‖² + ‖residual(x) + noise‖², with a centre drawn from the
prior and noise of its own. Its steps take its component's slope, and true runs accept them.
"""

import dataclasses

import numpy as np

from ..._arguments import Array
from ...mixtures.low_rank import shrunk
from .component import linear_model
from .kalman import slope_axes
from .state import Ensemble, Runs

# A step goes this share of the way, and after one that failed a third as far.
FIRST_STEP = 0.8


def slope(ensemble: Ensemble, k: Array, runs: Runs) -> list[Array]:
    """The SVD of component k's slope, in deviations of the noise; and those deviations."""
    model = linear_model(ensemble, k, runs)[0]
    noise = ensemble.subspace.noise(ensemble.component(k).levels[0])
    return [*slope_axes(model.left / noise[:, None], model.right), noise]


def placed(ensemble: Ensemble, owners: Array, offsets: Array, dim: int) -> Array:
    """The points (n, d) at these offsets from their means. Each keeps its other coordinates."""
    c, rest = ensemble.components, ensemble.normals(3, (len(owners), dim))
    levels = c.levels[owners, 0] + c.levels[owners, 1] * rest[:, dim - c.levels.shape[2] :]
    return ensemble.subspace.embed(c.mean[owners] + offsets * ensemble.widths[None], rest, levels)


@dataclasses.dataclass
class Realising:
    """A row for each realisation. Places are offsets from the mean, in the prior's widths."""

    slopes: dict[str, list[np.ndarray]]  # by component
    owners: np.ndarray
    centres: np.ndarray
    noises: np.ndarray
    trials: np.ndarray  # where the next runs go
    steps: np.ndarray
    # Of its best run so far.
    places: np.ndarray
    costs: np.ndarray
    residuals: np.ndarray  # in deviations of the noise
    outputs: np.ndarray
    runs: np.ndarray  # where the archive has it
    n_rounds: int = 0

    @classmethod
    def start(
        cls, ensemble: Ensemble, slopes: dict[str, list[np.ndarray]], owners: np.ndarray
    ) -> "Realising":
        """From the Gaussian draw that has the same centre."""
        rng, subspace, n = np.random.default_rng(ensemble.key), ensemble.subspace, len(owners)
        centres = rng.standard_normal((n, len(subspace.proper)))
        noises, trials = rng.standard_normal((n, len(subspace.level_of))), centres.copy()
        for k in np.unique(owners):
            c, own = ensemble.component(k), owners == k
            trials[own] = shrunk(centres[own], c.directions, c.gains, 0.5)
            centres[own] -= c.mean * subspace.proper
        best = trials, np.full(n, np.inf), 0 * noises, np.empty((n, 0)), np.zeros(n, int)
        return cls(slopes, owners, centres, noises, trials, np.full(n, FIRST_STEP), *best)

    def absorb(self, residuals: np.ndarray, outputs: np.ndarray, runs: np.ndarray) -> None:
        """Keep each trial that lowered its cost, and take a Gauss-Newton step from the best."""
        residuals = residuals / [self.slopes[str(k)][3] for k in self.owners]
        costs = ((self.trials - self.centres) ** 2).sum(1) + ((residuals + self.noises) ** 2).sum(1)
        is_better = costs < self.costs
        # A black box shows how many outputs it has only when it runs.
        more = outputs.shape[1] - self.outputs.shape[1]
        self.outputs = np.pad(self.outputs, ((0, 0), (0, more)), constant_values=np.nan)
        new = {
            "places": self.trials,
            "costs": costs,
            "residuals": residuals,
            "outputs": outputs,
            "runs": runs,
        }
        for name, values in new.items():
            setattr(self, name, np.where(is_better, values.T, getattr(self, name).T).T)
        self.steps = np.where(is_better, self.steps, self.steps / 3)
        self.trials, self.n_rounds = self.places.copy(), self.n_rounds + 1
        for k, (u, s, vt, _) in self.slopes.items():
            own = self.owners == int(k)
            gaps = self.places[own] - self.centres[own]
            pulls = (self.residuals + self.noises)[own] @ u - gaps @ vt.T * s
            self.trials[own] -= self.steps[own, None] * (gaps + pulls * s / (1 + s**2) @ vt)
        # One that has never run tries again, a little nearer to its mean.
        self.trials[~self.has_run] = self.places[~self.has_run] * FIRST_STEP**self.n_rounds

    @property
    def has_run(self) -> np.ndarray:
        return np.isfinite(self.costs)
