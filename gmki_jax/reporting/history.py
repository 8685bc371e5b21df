"""The course of a run."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..methods.interface import Progress
from ..model.space import Space


@dataclasses.dataclass(frozen=True)
class History:
    """One entry for each of n iterations.

    Where the number of components varies, the spare columns repeat the last component with weight
    zero.
    """

    n_evaluations: np.ndarray  # (n,): forward runs so far
    weights: np.ndarray  # (n, K)
    misfits: np.ndarray  # (n, K): Φ_R; infinite where the component's runs failed
    covariance_norms: np.ndarray  # (n, K): Frobenius norms, in the coordinates of `Result.mixture`
    means: Any  # (n, K, d) in the user's units, or a dict by name
    stages: np.ndarray  # (n,): Auto's "search", "emulate", "learn" or "sample"; else "iterate"
    n_modes: np.ndarray  # (n,): the modes that Auto had found, or EnsembleGMKI's components
    errors: np.ndarray  # (n,): the L1 distance from the posterior that a check measured, or NaN

    def __len__(self) -> int:
        return len(self.n_evaluations)


class Course(NamedTuple):
    """A history in the form in which it grows and is saved."""

    rows: np.ndarray  # for each iteration and component: runs so far, weight, Φ_R, norm, values
    stages: np.ndarray
    n_modes: np.ndarray
    errors: np.ndarray

    @classmethod
    def empty(cls, space: Space) -> "Course":
        return cls(np.empty((0, 4 + space.dim)), np.empty(0, "U8"), np.empty(0, int), np.empty(0))

    def extended(self, space: Space, n_evaluations: int, progress: Progress) -> "Course":
        """With one more iteration. If that cost no run, it takes the place of the last."""
        mixture, earlier = progress.mixture, self.rows[:, 0] < n_evaluations
        with np.errstate(over="ignore"):
            norms = mixture.covariance_norms()
        columns = [
            np.full(len(norms), n_evaluations),
            mixture.weights,
            progress.misfits,
            norms,
            space.values(mixture.means),
        ]
        kept = len(self.stages) - (not earlier.all())
        notes = (
            np.append(self.stages[:kept], progress.stage),
            np.append(self.n_modes[:kept], progress.n_modes),
            np.append(self.errors[:kept], progress.error),
        )
        return Course(np.vstack([self.rows[earlier], np.column_stack(columns)]), *notes)

    def history(self, space: Space) -> History:
        runs, starts, counts = np.unique(self.rows[:, 0], return_index=True, return_counts=True)
        columns = np.arange(counts.max(initial=0))
        table = self.rows[starts[:, None] + np.minimum(columns, counts[:, None] - 1)]
        weights = table[..., 1] * (columns < counts[:, None])
        return History(
            runs.astype(int),
            weights,
            table[..., 2],
            table[..., 3],
            space.named(table[..., 4:]),
            *self[1:],
        )
