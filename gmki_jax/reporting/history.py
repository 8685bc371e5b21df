"""The course of a run."""

import dataclasses
from typing import Any

import numpy as np

from ..mixture import GaussianMixture
from ..model.space import Space


@dataclasses.dataclass(frozen=True)
class History:
    """One entry for each of n iterations.

    Where the number of components varies, the spare columns repeat the last component with weight zero.
    """

    n_evaluations: np.ndarray  # (n,): forward runs so far
    weights: np.ndarray  # (n, K)
    misfits: np.ndarray  # (n, K): Φ_R; infinite where the component's runs failed
    covariance_norms: np.ndarray  # (n, K): Frobenius norms, in the coordinates of `Result.mixture`
    means: Any  # (n, K, d) in the user's units, or a dict by name

    def __len__(self) -> int:
        return len(self.n_evaluations)

    @classmethod
    def from_rows(cls, rows: np.ndarray, space: Space) -> "History":
        runs, starts, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
        columns = np.arange(counts.max(initial=0))
        table = rows[starts[:, None] + np.minimum(columns, counts[:, None] - 1)]
        weights = table[..., 1] * (columns < counts[:, None])
        return cls(runs.astype(int), weights, table[..., 2], table[..., 3], space.named(table[..., 4:]))


def empty_rows(space: Space) -> np.ndarray:
    return np.empty((0, 4 + space.dim))


def history_rows(space: Space, n_evaluations: int, mixture: GaussianMixture, misfits: np.ndarray) -> np.ndarray:
    """One iteration as a row for each component, the form in which a history grows and is saved."""
    with np.errstate(over="ignore"):
        norms = np.linalg.norm(mixture.covariances, axis=(1, 2))
    runs = np.full(len(misfits), n_evaluations)
    return np.column_stack([runs, mixture.weights, misfits, norms, space.values(mixture.means)])
