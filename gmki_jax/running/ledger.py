"""All that changes as a run goes on."""

import dataclasses
import enum
from typing import Any

import numpy as np

from ..mixture import GaussianMixture
from ..model.archive import Archive
from ..reporting.history import Course
from ..reporting.result import Result
from .failures import Failures


class Purpose(enum.StrEnum):
    METHOD = "method"
    REPEAT = "repeat"  # earlier runs again, to see that the model still gives the same
    ARCHIVE = "archive"  # asked for by a method whose state is gone


@dataclasses.dataclass
class Round:
    """Runs that are out. They return in any order, and are used only when all have."""

    purpose: Purpose
    points: np.ndarray  # (n, d), in the coordinates of `Result.mixture`
    values: np.ndarray  # (n, n_forward), in the user's units
    known: np.ndarray  # (n,): the archive's run at the same place, or −1
    finished: np.ndarray
    outputs: np.ndarray  # (n, width); no columns until a first output has shown its shape

    def reopen(self) -> None:
        self.finished = (self.known >= 0) & (self.purpose != Purpose.REPEAT)


@dataclasses.dataclass
class Ledger:
    state: Any  # the method's
    archive: Archive
    course: Course
    failures: Failures = dataclasses.field(default_factory=Failures)
    round: Round | None = None
    # A request too large for memory goes out in several rounds: its points still to run, and the
    # points, misfits and failures of those that have.
    queue: np.ndarray | None = None
    gathered: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    n_evaluations: int = 0
    n_rounds: int = 0
    lowest_misfit: float = np.inf
    rounding: float | None = None  # how far float32 moves the answer, once that is measured
    inherited: GaussianMixture | None = None  # from a lost state, until the method has its own
    final: Result | None = None  # of a finished run whose method's state is gone
