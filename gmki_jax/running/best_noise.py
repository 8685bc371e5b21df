"""Each run's best noise parameters, for the result. They cost no runs, so each is found once."""

import numpy as np

from ..model.archive import Archive
from ..model.likelihoods.likelihood import Likelihood

# The coordinates that are in memory at once.
CHUNK_NUMBERS = 2**23


class BestNoise:
    def __init__(self) -> None:
        self.archive: Archive | None = None
        self.rows = np.empty((0, 0))

    def of(self, likelihood: Likelihood, archive: Archive) -> np.ndarray:
        """For each run that has its outputs: Φ, and then those parameters in the user's units."""
        space, count = likelihood.space, likelihood.space.n_forward
        if archive is not self.archive:
            self.archive, self.rows = archive, np.empty((0, 1 + space.dim - count))
        done, new = (
            len(self.rows),
            np.full((len(archive) - len(self.rows), self.rows.shape[1]), np.nan),
        )
        runs = np.arange(max(done, archive.first_kept), len(archive))
        runs = runs[~archive.failed[runs] & np.isfinite(archive.points[runs]).all(1)]
        for some in (
            np.array_split(runs, 1 + len(runs) * space.dim // CHUNK_NUMBERS) if len(runs) else ()
        ):
            points, misfits = likelihood.with_best_noise(
                archive.outputs(some), archive.points[some].astype(float)
            )
            new[some - done] = np.column_stack([misfits, space.standard_values(points)[:, count:]])
        self.rows = np.vstack([self.rows, new])
        return self.rows[archive.first_kept :]
