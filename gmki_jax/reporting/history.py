"""The course of a run."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..methods.interface import Progress
from ..model.space import Space


@dataclasses.dataclass(frozen=True)
class History:
    """The course of a solve, with one entry for each of n iterations.

    Where the number of components varies, the spare columns repeat the last component with weight
    zero.

    Attributes:
        n_evaluations: (n,), the forward runs so far.
        weights: (n, K), the weights of the components.
        misfits: (n, K), each component's Φ_R, the negative log posterior apart from a constant. It
            is infinite where the component's runs failed.
        covariance_norms: (n, K), the covariances' Frobenius norms, in the coordinates of
            `Result.mixture`.
        means: (n, K, d), the components' means in the user's units, or a dict by name.
        stages: (n,), "search", "emulate", "learn" or "sample" for `Auto`, and otherwise "iterate".
        n_modes: (n,), the modes that `Auto` had found, or the components of `EnsembleGMKI`.
        errors: (n,), the L1 distance from the posterior that a check measured, or NaN.
    """

    n_evaluations: np.ndarray
    weights: np.ndarray
    misfits: np.ndarray
    covariance_norms: np.ndarray
    means: Any
    stages: np.ndarray
    n_modes: np.ndarray
    errors: np.ndarray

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
