"""All that changes as a run goes on."""

import dataclasses
import enum
from typing import Any

import numpy as np

from ..mixtures.dense import Mixture
from ..model.archive import Archive
from ..model.space import Space
from ..reporting.history import Course
from ..reporting.result import Result
from .best_noise import BestNoise
from .failures import Failures


class Purpose(enum.StrEnum):
    METHOD = "method"
    REPEAT = "repeat"  # earlier runs again, to see that the model still gives the same
    PULSE = "pulse"  # earlier runs again, to see that the model still answers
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

    @classmethod
    def again(
        cls, purpose: Purpose, archive: Archive, runs: np.ndarray, space: Space, width: int
    ) -> "Round":
        points, outputs = (
            space.prior.from_standard(archive.points[runs].astype(float)),
            np.full((len(runs), width), np.nan),
        )
        return cls(purpose, points, archive.values(runs), runs, runs < 0, outputs)

    @property
    def fresh(self) -> np.ndarray:
        """The runs that the model has to make."""
        return (self.known < 0) | (self.purpose in (Purpose.REPEAT, Purpose.PULSE))

    def reopen(self) -> None:
        self.finished = ~self.fresh


@dataclasses.dataclass
class Ledger:
    state: Any  # the method's
    archive: Archive
    course: Course
    failures: Failures = dataclasses.field(default_factory=Failures)
    round: Round | None = None
    # A request too large for memory goes out in several rounds: its points still to run, and the
    # points, misfits, failures and places in the archive of those that have.
    queue: np.ndarray | None = None
    gathered: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    n_evaluations: int = 0
    n_rounds: int = 0
    lowest_misfit: float = np.inf
    rounding: float | None = None  # how far float32 moves the answer, once that is measured
    inherited: Mixture | None = None  # from a lost state, until the method has its own
    best_noise: BestNoise = dataclasses.field(default_factory=BestNoise)  # not saved
    cut_off_by: str | None = None  # the cap on rounds or time that has stopped this call; not saved
    final: Result | None = None  # of a finished run whose method's state is gone
