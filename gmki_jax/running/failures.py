"""Counting failed runs, describing the first, and deciding when a model has stopped answering."""

import dataclasses

import numpy as np

from ..model.layout import Layout

# A run gives up after this many failures without a success: from its start, or over so many whole
# rounds.
FAILURES_TO_GIVE_UP, BARREN_ROUNDS = 32, 3
# A search beside a region that fails can lose several whole stencils there, so a run that has had
# successes also waits for so many failures for each parameter.
BARREN_RUNS_EACH = 8
ENTRIES_NAMED = 3


@dataclasses.dataclass
class Failures:
    count: int = 0
    first: str | None = None
    latest: str | None = None  # the first since the last success
    barren_rounds: int = 0  # the latest rounds in which every run failed
    barren_runs: int = 0
    n_undefined: int = 0  # runs that succeeded, but for which the likelihood was NaN
    first_undefined: str | None = None

    def note(self, failed: np.ndarray, description: str | None) -> None:
        self.count += int(failed.sum())
        if failed.any() and self.latest is None:
            self.latest, self.first = description, self.first or description
        elif not failed.all():
            self.latest = None

    def close_round(self, failed: np.ndarray, n_parameters: int) -> str | None:
        """Why the run cannot go on after a round with these failures, if it cannot."""
        if not failed.all():
            self.barren_rounds = self.barren_runs = 0
        elif len(failed):
            self.barren_rounds, self.barren_runs = (
                self.barren_rounds + 1,
                self.barren_runs + len(failed),
            )
        most = max(FAILURES_TO_GIVE_UP, BARREN_RUNS_EACH * n_parameters)
        gone = self.barren_rounds >= BARREN_ROUNDS and self.barren_runs >= most
        return f"The last {self.barren_runs} forward runs all failed." if gone else None

    def forgive(self) -> None:
        """Start counting afresh, for a model that may be repaired."""
        self.barren_rounds, self.barren_runs, self.latest = 0, 0, None

    def warnings(self, n_evaluations: int) -> list[str]:
        found = []
        if self.count:
            cause = (self.first or "").strip().rpartition("\n")[2]
            found.append(
                f"{self.count} of {n_evaluations} forward runs failed; first_failure has the "
                f"details of the first: {cause}"
            )
        if self.n_undefined:
            found.append(
                f"log_likelihood was NaN for {self.n_undefined} of {n_evaluations} runs, whose "
                "outputs were finite. They count as zero likelihood. The first was at "
                f"{self.first_undefined}."
            )
        return found


def named_entries(layout: Layout, bad: np.ndarray) -> str:
    """Some of the outputs that `bad` (size,) marks, by their labels."""
    names = [
        (f"{part.key!r}, " if part.key is not None else "")
        + part.axes.place(np.unravel_index(i, part.axes.shape))
        for part, where in zip(layout.parts, layout.slices)
        for i in np.flatnonzero(bad[where])[:ENTRIES_NAMED]
    ][:ENTRIES_NAMED]
    return "; ".join(names) + (
        f" and {bad.sum() - len(names)} more" if bad.sum() > len(names) else ""
    )
