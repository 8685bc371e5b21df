"""The time that one call has left, and how much more that pays for at the pace so far."""

from time import monotonic

# A round is planned to take this many times as long as the last, since the algebra grows.
MARGIN = 1.25


class Clock:
    """With no limit on the `seconds`, it never runs out and foresees nothing."""

    def __init__(self, seconds: float | None, spent: int) -> None:
        self.seconds, self.spent_before = seconds, spent
        self.start = self.round_end = monotonic()
        self.n_rounds, self.last_round = 0, 0.0

    def close_round(self) -> None:
        now = monotonic()
        self.last_round, self.round_end = now - self.round_end, now
        self.n_rounds += 1

    def has_run_out(self) -> bool:
        return self.seconds is not None and monotonic() > self.start + self.seconds

    def _affordable(self, cost: float) -> int | None:
        if self.seconds is None or not self.n_rounds:
            return None
        return int(max(self.start + self.seconds - self.round_end, 0) / max(MARGIN * cost, 1e-9))

    def rounds_left(self) -> int | None:
        """One round that a compilation has slowed does not set the pace."""
        mean = (self.round_end - self.start) / max(self.n_rounds, 1)
        return self._affordable(min(self.last_round, 2 * mean))

    def runs_left(self, spent: int) -> int | None:
        return self._affordable((self.round_end - self.start) / max(spent - self.spent_before, 1))
