"""Runs that are made again, to tell accidents from failing regions and mix-ups from hard models."""

import dataclasses

import numpy as np

from ...interface import Batch
from .. import limits
from ..stage import Fault, Kind, StageInputs, above
from .failures import failures_are_a_region

# So many runs that failed are repeated, and so many that succeeded. If one run in twenty goes
# wrong, the latter miss that once in 700 times.
FAILURES, SUCCESSES = 16, 64
# The stages leave at most this share of the budget for them.
BUDGET_SHARE = 0.02


@dataclasses.dataclass
class Repeats:
    runs: np.ndarray | None = None  # the earlier runs whose repeats are out
    n_failed: int = 0  # in the archive, after the latest repeats
    is_due: bool = False  # a stage has made runs since then
    has_accidents: bool = False  # a run that had failed has succeeded
    cut_out: float = 0.0  # the share of the latest runs that failed and were taken for a region
    recovered: float = 0.0  # the share of those that succeeded when they were repeated
    change: float = 0.0  # the largest in any run's outputs, in noise deviations

    def runs_to_keep(self, budget: int) -> int:
        return self.is_due * min(FAILURES + SUCCESSES, int(BUDGET_SHARE * budget))

    def on_the_way(self, inputs: StageInputs, left: int) -> np.ndarray | None:
        """The latest failures, each time that their number has doubled, until one succeeds."""
        if self.has_accidents or inputs.archive.failed.sum() <= 2 * self.n_failed:
            return None
        return self._request(inputs, left, True, False)

    def at_the_end(self, inputs: StageInputs, left: int, with_successes: bool) -> np.ndarray | None:
        return self._request(inputs, left, False, with_successes) if self.is_due else None

    def _request(
        self, inputs: StageInputs, left: int, is_on_the_way: bool, with_successes: bool
    ) -> np.ndarray | None:
        archive, is_region = inputs.archive, failures_are_a_region(inputs)
        new = np.arange(max(archive.first_kept, archive.n_reused), len(archive))
        failed = new[archive.failed[new]][-FAILURES:] if is_region or is_on_the_way else new[:0]
        is_cut = is_region and len(failed) > 0
        self.cut_out = float(archive.failed[failed[0] :].mean()) if is_cut else 0.0
        # Far from the data, rounding alone can move the outputs by many noise deviations.
        latest = new[np.isfinite(archive.misfits[new])][-2 * SUCCESSES :]
        closest = latest[np.argsort(archive.misfits[latest])][: SUCCESSES * with_successes]
        runs = np.r_[failed, closest][: max(min(left, inputs.capacity), 0)]
        self.runs = runs if len(runs) else None
        return archive.points[runs] if len(runs) else None

    def absorb(self, inputs: StageInputs, batch: Batch) -> None:
        archive, runs = inputs.archive, self.runs
        assert runs is not None and batch.outputs is not None
        self.runs, self.n_failed, self.is_due = None, int(archive.failed.sum()), False
        recovered = ~batch.failed[archive.failed[runs]]
        self.has_accidents |= bool(recovered.any())
        self.recovered = float(recovered.mean()) if len(recovered) else 0.0
        both = ~archive.failed[runs] & np.isfinite(batch.misfits) & (runs >= archive.first_kept)
        before = inputs.likelihood.cleaned(archive.outputs(runs[both]))
        sizes = [
            inputs.likelihood.sizes((new - old)[None], old, point)[0]
            for old, new, point in zip(before, batch.outputs[both], batch.points[both])
            if (new != old).any()
        ]
        self.change = float(np.nanmax([0.0, *sizes]))

    def faults(self, model_noise: float, has_passed: bool) -> list[Fault]:
        """An answer that has passed is not faulted for the jitter that the search has measured."""
        allowed = limits.LARGEST_CHANGE + limits.USUAL_JITTER * model_noise * has_passed
        return [
            *above(Kind.ACCIDENTS, self.cut_out * self.recovered, limits.LARGEST_ACCIDENTS),
            *above(Kind.UNREPEATABLE, self.change, allowed),
        ]
