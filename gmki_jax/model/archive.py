"""Every forward run so far: what methods learn from, checkpoints hold and results hand on."""

from typing import Any

import numpy as np

from .layout import Layout

# The most output numbers that are kept, and that one round holds: 268 MB. Beyond that the oldest
# runs lose their outputs, and keep the rest.
KEPT_NUMBERS = 2**25


class _Column:
    """An array that grows at its end, in amortised constant time a row."""

    def __init__(self, rows: np.ndarray) -> None:
        self.buffer, self.count = rows, len(rows)

    def append(self, rows: np.ndarray) -> None:
        end = self.count + len(rows)
        if end > len(self.buffer):
            grown = np.empty((end + end // 2, *rows.shape[1:]), rows.dtype)
            grown[: self.count] = self.rows
            self.buffer = grown
        self.buffer[self.count : end], self.count = rows, end

    @property
    def rows(self) -> np.ndarray:
        return self.buffer[: self.count]


class Archive:
    """A row for each run, in the order in which they were asked for.

    Attributes:
        points: (n, d), where the prior is standard normal. NaN outside the prior.
        values: (n, n_forward), the model's parameters in the user's units.
        misfits: Φ at the points: infinite for zero likelihood, NaN if failed or undefined.
        first_kept: the runs from this one on still have their outputs.
        n_reused: the first so many came from earlier work.
    """

    def __init__(self, dim: int, n_forward: int, layout: Layout | None) -> None:
        self.layout, self.first_kept, self.n_reused = layout, 0, 0
        empty = (np.empty((0, dim)), np.empty((0, n_forward)), np.empty(0), np.empty(0, bool))
        self._columns = [_Column(rows) for rows in empty]
        self._blocks: list[np.ndarray] = []

    def __len__(self) -> int:
        return self._columns[0].count

    @property
    def points(self) -> np.ndarray:
        return self._columns[0].rows

    @property
    def values(self) -> np.ndarray:
        return self._columns[1].rows

    @property
    def misfits(self) -> np.ndarray:
        return self._columns[2].rows

    @property
    def failed(self) -> np.ndarray:
        return self._columns[3].rows

    @property
    def kept(self) -> slice:
        """The runs that still have their outputs."""
        return slice(self.first_kept, None)

    def add(
        self,
        points: np.ndarray,
        values: np.ndarray,
        misfits: np.ndarray,
        failed: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        for column, rows in zip(self._columns, (points, values, misfits, failed)):
            column.append(rows)
        self._blocks.append(outputs)
        excess = len(self) - self.first_kept - capacity(outputs.shape[1])
        self.first_kept += max(excess, 0)
        while excess > 0:
            oldest = self._blocks.pop(0)
            if excess < len(oldest):
                self._blocks.insert(0, oldest[excess:].copy())
            excess -= len(oldest)

    def outputs(self, runs: np.ndarray | None = None) -> np.ndarray:
        """The outputs (n, size) of these runs, which must be kept ones, or of all that are kept."""
        runs = np.arange(self.first_kept, len(self)) if runs is None else runs
        found = np.empty((len(runs), 0 if self.layout is None else self.layout.size))
        starts = self.first_kept + np.cumsum([0, *map(len, self._blocks)])
        owners = np.searchsorted(starts, runs, "right") - 1
        order = np.argsort(owners, kind="stable")
        touched, firsts = np.unique(owners[order], return_index=True)
        for i, inside in zip(touched, np.split(order, firsts[1:])):
            # Runs from before any had shown all of the outputs lack those columns.
            block = self._blocks[i]
            found[inside, : block.shape[1]] = block[runs[inside] - starts[i]]
            found[inside, block.shape[1] :] = np.nan
        return found

    def frozen(self) -> "Archive":
        """The runs so far, unchanged by later ones. Nothing is copied."""
        copy = Archive(0, 0, self.layout)
        copy.first_kept, copy.n_reused = self.first_kept, self.n_reused
        copy._columns, copy._blocks = [_Column(c.rows) for c in self._columns], list(self._blocks)
        return copy

    def describe(self) -> dict[str, Any]:
        return {
            "layout": None if self.layout is None else self.layout.describe(),
            "points": self.points,
            "values": self.values,
            "misfits": self.misfits,
            "failed": self.failed,
            "outputs": self.outputs(),
            "n_reused": self.n_reused,
        }

    @classmethod
    def rebuild(cls, saved: dict[str, Any]) -> "Archive":
        archive = cls(0, 0, None if saved["layout"] is None else Layout.rebuild(saved["layout"]))
        archive._columns = [
            _Column(saved[name]) for name in ("points", "values", "misfits", "failed")
        ]
        archive._blocks = [saved["outputs"]] if len(saved["outputs"]) else []
        archive.first_kept, archive.n_reused = (
            len(archive) - len(saved["outputs"]),
            saved["n_reused"],
        )
        return archive


def capacity(width: int) -> int:
    """The runs of so many outputs that fit in `KEPT_NUMBERS`."""
    return max(1, KEPT_NUMBERS // max(width, 1))
