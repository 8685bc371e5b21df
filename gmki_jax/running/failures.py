"""Counting failed runs, describing the first, and deciding when a model has stopped answering."""

import dataclasses

import numpy as np

from ..model.likelihoods.likelihood import Likelihood

# Before any success, a run gives up after so many failures if all raised an error.
ERRORS_TO_GIVE_UP = 32
# Else a method that searches the prior goes on to so many. They miss a region that holds 1% of it
# once in 20,000 times.
MISSES_TO_GIVE_UP = 1000
# After so many whole rounds of failures, and `ERRORS_TO_GIVE_UP` runs, a few runs that once
# succeeded are made again. That tells a model that has died from a region in which it fails.
BARREN_ROUNDS, N_WITNESSES = 2, 4


@dataclasses.dataclass
class Failures:
    count: int = 0
    first: str | None = None
    latest: str | None = None  # the first since the last success
    barren_rounds: int = 0  # the latest rounds in which every run failed
    barren_runs: int = 0
    n_raised: int = 0  # failures with an error, and not just a NaN
    n_undefined: int = 0  # runs that succeeded, but for which the likelihood was NaN
    first_undefined: str | None = None

    def note(self, failed: np.ndarray, description: str | None, raised: bool) -> None:
        self.count += int(failed.sum())
        self.n_raised += len(failed) * raised
        if failed.any() and self.latest is None:
            self.latest, self.first = description, self.first or description
        elif not failed.all():
            self.latest = None

    def close_round(self, failed: np.ndarray) -> None:
        if not failed.all():
            self.barren_rounds = self.barren_runs = 0
        elif len(failed):
            self.barren_rounds += 1
            self.barren_runs += len(failed)

    @property
    def may_be_dead(self) -> bool:
        return self.barren_rounds >= BARREN_ROUNDS and self.barren_runs >= ERRORS_TO_GIVE_UP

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


def _some_entries(likelihood: Likelihood | None, rows: np.ndarray) -> str:
    """Names the outputs that spoil each of these runs, if there are others that do not."""
    if likelihood is None or not rows.size:
        return ""
    bad = np.all(likelihood.bad_entries(rows[:, : likelihood.layout.size]), axis=0)
    return likelihood.layout.named_entries(bad) if 0 < bad.sum() < likelihood.used.sum() else ""


def describe_nan(likelihood: Likelihood | None, row: np.ndarray, has_derivatives: bool) -> str:
    """Why a run that raised no error has failed."""
    if likelihood is not None and likelihood.is_linear:
        return "the log likelihood is NaN or +inf."
    what = "outputs or their derivatives" if has_derivatives else "outputs"
    where = _some_entries(likelihood, row[None])
    return f"the {what} are NaN, infinite or too large to square{where and f' at {where}'}."


def always_nan(likelihood: Likelihood | None, rows: np.ndarray) -> str:
    """A sentence on the outputs that spoilt every run, or none."""
    where = _some_entries(likelihood, rows)
    return where and (
        f" In every one the output at {where} was NaN or infinite. If the model cannot give it, "
        "mask that observation."
    )
