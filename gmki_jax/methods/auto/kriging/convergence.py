"""Whether kriging still gains: if not, it halves its regions, and then hands over to the chains."""

import dataclasses
import math

import numpy as np

from ..checks.comparison import UNKNOWN_DISTANCE, largest_distance
from ..stage import StageInputs

# The log of the doubt about mass beyond the draws counts as this much L1 distance.
DOUBT_AS_ERROR = 0.1
# It has stalled if the error has not fallen by this share in so many rounds.
SLOWEST_GAIN, PATIENCE = 0.15, 3
MOST_ROUNDS, MOST_SPLITS = 40, 2
# With more parameters than this, an emulator that beats its own mixture is worth more rounds.
FEW_PARAMETERS = 5
# Emulators that have all the runs they can take must not err by this many times the check's limit.
FAR_OFF = 4.0
# So many rounds in a row may use all their passes and not settle. More are the posterior's shape,
# which no better emulator changes.
MOST_UNSETTLED = 4


@dataclasses.dataclass
class Convergence:
    errors: list[float] = dataclasses.field(default_factory=list)  # each round's, of all faults
    n_rounds: int = 0
    n_full_rounds: int = 0  # in which an emulator had all the runs that it can take
    n_splits: int = 0  # how often each frame is halved
    n_misses: int = 0  # checks in a row that found the answer mostly elsewhere
    n_unsettled: int = 0  # rounds in a row
    own_distance: float = 0.0  # the mixture's from the surrogate

    @property
    def is_overdue(self) -> bool:
        return self.n_rounds > MOST_ROUNDS

    def expect(self, distance: float, doubt: float, own_distance: float) -> None:
        """A round's error, by the emulators' own judgement. Its runs can only raise that."""
        self.errors.append(distance + DOUBT_AS_ERROR * math.log1p(doubt))
        self.own_distance = own_distance

    def measure(self, distance: float, doubt: float) -> None:
        self.errors[-1] = max(self.errors[-1], distance + DOUBT_AS_ERROR * math.log1p(doubt))
        self.n_misses = self.n_misses + 1 if distance > 1 else 0

    def miss(self) -> None:
        """The round's runs were too few to measure anything."""
        self.errors[-1] = max(self.errors[-1], UNKNOWN_DISTANCE)

    def gives_up(self, inputs: StageInputs) -> bool:
        """After a failed check. A first stall halves the frames instead."""
        recent, before = self.errors[-PATIENCE:], self.errors[:-PATIENCE]
        # One number a run teaches little. If that goes badly at first, more rounds do not mend it.
        is_futile = inputs.likelihood.is_linear and self.n_misses >= 2
        is_far = min(recent) > FAR_OFF * largest_distance(inputs.space.dim)
        is_spent = self.n_rounds >= MOST_ROUNDS or (is_far and self.n_full_rounds >= PATIENCE)
        if is_spent or is_futile or self.n_unsettled >= MOST_UNSETTLED:
            return True
        if min(recent) <= (1 - SLOWEST_GAIN) * min(before, default=np.inf):
            return False
        is_ahead = inputs.space.dim > FEW_PARAMETERS and min(recent) < self.own_distance
        is_last = self.n_splits > 0 and not is_ahead
        self.n_splits, self.errors = min(self.n_splits + 1, MOST_SPLITS), self.errors[-1:]
        return is_last
