"""Every forward run so far: what methods learn from, checkpoints hold and results hand on."""

from typing import Any

import numpy as np

from .data.layout import Layout
from .space import Space

# The most output numbers that are kept, and that one round holds: 268 MB. Beyond that the oldest
# runs lose their outputs, and keep the rest.
KEPT_NUMBERS = 2**25
# With more coordinates than this, a run takes 4 bytes for each in place of 16.
LEAN_BEYOND = 8192


class _Column:
    """An array that grows at its end, in amortised constant time a row."""

    def __init__(self, rows: np.ndarray) -> None:
        self.buffer, self.count = rows, len(rows)

    def reserve(self, count: int) -> None:
        if count > len(self.buffer):
            grown = np.empty((count, *self.buffer.shape[1:]), self.buffer.dtype)
            grown[: self.count] = self.rows
            self.buffer = grown

    def append(self, rows: np.ndarray) -> None:
        if (end := self.count + len(rows)) > len(self.buffer):
            self.reserve(end + end // 2)
        self.buffer[self.count : end], self.count = rows, end

    @property
    def rows(self) -> np.ndarray:
        return self.buffer[: self.count]


class Archive:
    """A row for each run, in the order in which they were asked for.

    Attributes:
        points: (n, d), where the prior is standard normal. NaN outside the prior.
        misfits: Φ at the points: infinite for zero likelihood, NaN if failed or undefined.
        first_kept: the runs from this one on still have their outputs.
        n_reused: the first so many came from earlier work.

    A lean archive has its points in float32, and maps them to their values when it is asked.
    """

    def __init__(self, space: Space, layout: Layout | None) -> None:
        self.space, self.layout, self.first_kept, self.n_reused = space, layout, 0, 0
        self.is_lean = _is_lean(space)
        points = np.empty((0, space.dim), np.float32 if self.is_lean else float)
        values = np.empty((0, 0 if self.is_lean else space.n_forward))
        empty = (points, values, np.empty(0), np.empty(0, bool))
        self._columns = [_Column(rows) for rows in empty]
        self._blocks: list[np.ndarray] = []

    def __len__(self) -> int:
        return self._columns[0].count

    @property
    def points(self) -> np.ndarray:
        return self._columns[0].rows

    def values(self, runs: np.ndarray | slice) -> np.ndarray:
        """The model's values (n, n_forward) at these runs."""
        if not self.is_lean:
            return self._columns[1].rows[runs].copy()
        return self.space.standard_values(self.points[runs].astype(float))[
            :, : self.space.n_forward
        ]

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Points in the coordinates of `Result.mixture`, moved to where this archive keeps them."""
        if not self.is_lean:
            return points
        prior = self.space.prior
        return prior.from_standard(prior.to_standard(points).astype(np.float32).astype(float))

    def reserve(self, count: int) -> None:
        """Room for so many runs in all, which takes no memory until they come."""
        self._columns[0].reserve(count * self.is_lean)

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
        values = values[:, : 0 if self.is_lean else None]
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

    def frozen(self, space: Space) -> "Archive":
        """The runs so far, unchanged by later ones, with another form of their `space`. Nothing is
        copied."""
        copy = Archive(space, self.layout)
        copy.is_lean = self.is_lean
        copy.first_kept, copy.n_reused = self.first_kept, self.n_reused
        copy._columns, copy._blocks = [_Column(c.rows) for c in self._columns], list(self._blocks)
        return copy

    def describe(self) -> dict[str, Any]:
        return {
            "layout": None if self.layout is None else self.layout.describe(),
            "points": self.points,
            "values": self._columns[1].rows,
            "misfits": self.misfits,
            "failed": self.failed,
            "outputs": self.outputs(),
            "n_reused": self.n_reused,
        }

    @classmethod
    def rebuild(cls, saved: dict[str, Any], space: Space) -> "Archive":
        archive = cls(space, None if saved["layout"] is None else Layout.rebuild(saved["layout"]))
        archive._columns = [
            _Column(saved[name]) for name in ("points", "values", "misfits", "failed")
        ]
        archive.is_lean = not saved["values"].shape[1]
        archive._blocks = [saved["outputs"]] if len(saved["outputs"]) else []
        archive.first_kept, archive.n_reused = (
            len(archive) - len(saved["outputs"]),
            saved["n_reused"],
        )
        return archive


def _is_lean(space: Space) -> bool:
    """A result does not keep a joint prior's map, and so needs its values."""
    return space.dim > LEAN_BEYOND and not space.is_joint


def bytes_per_run(space: Space) -> int:
    """Without its outputs."""
    return (4 if _is_lean(space) else 16) * space.dim


def capacity(width: int) -> int:
    """The runs of so many outputs that fit in `KEPT_NUMBERS`."""
    return max(1, KEPT_NUMBERS // max(width, 1))
