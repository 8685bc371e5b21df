"""One round of forward runs, collected in any order and boiled down as they arrive."""

import dataclasses

import numpy as np

from ..model.data import Data

# Raw outputs wait in blocks of about this many numbers.
BLOCK_SIZE = 2**22
# Outputs kept for the fit-to-data plot: at most so many runs, and so many numbers.
KEPT_RUNS, KEPT_SIZE = 48, 2**21


@dataclasses.dataclass
class Round:
    """The runs at `points` (groups, size, d), numbered in C order.

    Outputs wait until their block of whole groups is complete, and are then whitened and compressed together.
    The blocks are fixed, so the result does not depend, by one bit, on the order or the batches of arrival.
    """

    points: np.ndarray
    finished: np.ndarray  # (groups · size,)
    residuals: np.ndarray  # (groups, size, m), and after them GMVI's derivatives
    leaders: np.ndarray  # the outputs of the first run in each of the first groups
    waiting: dict[str, np.ndarray]  # raw outputs by block

    @classmethod
    def of(cls, points: np.ndarray, data: Data, n_derivatives: int) -> "Round":
        groups, size, _ = points.shape
        kept = min(groups, KEPT_RUNS, max(4, KEPT_SIZE // data.size))
        residuals = np.full((groups, size, min(size, data.size) + n_derivatives), np.nan)
        return cls(points, np.zeros(groups * size, bool), residuals, np.full((kept, data.size), np.nan), {})

    def record(self, runs: np.ndarray, rows: np.ndarray, data: Data) -> None:
        """Take the outputs (n, width) of these runs."""
        size = self.points.shape[1]
        span = size * max(1, BLOCK_SIZE // (size * rows.shape[1]))
        leading = (runs % size == 0) & (runs // size < len(self.leaders))
        self.leaders[runs[leading] // size] = rows[leading, : data.size]
        self.finished[runs] = True
        for block in np.unique(runs // span):
            start, stop = block * span, min((block + 1) * span, len(self.finished))
            if str(block) not in self.waiting:
                self.waiting[str(block)] = np.zeros((stop - start, rows.shape[1]))
            inside = runs // span == block
            self.waiting[str(block)][runs[inside] - start] = rows[inside]
            if self.finished[start:stop].all():
                self.residuals[start // size : stop // size] = _reduce(self.waiting.pop(str(block)), size, data)


def _reduce(rows: np.ndarray, size: int, data: Data) -> np.ndarray:
    """Whitened residuals, each group's rotated into at most `size` columns."""
    residuals = data.residuals(rows[:, : data.size]).reshape(-1, size, data.size)
    if data.size > size:
        failed = np.isnan(residuals).any(-1)
        residuals[failed] = 0
        residuals = np.asarray(np.linalg.qr(residuals.mT, mode="r")).mT
        residuals[failed] = np.nan
    return np.concatenate([residuals, rows[:, data.size :].reshape(len(residuals), size, -1)], axis=-1)
