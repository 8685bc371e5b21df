"""Showing how a run is getting on: a bar on a terminal, and a line now and then in a log."""

import math
import sys
import time

from .run import Run

LINE_EVERY = 30.0  # seconds


class Reporter:
    def __init__(self, run: Run, progress: bool | None) -> None:
        from tqdm.auto import tqdm

        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self.run, self.writes_lines = (
            run,
            progress is None and not watched and sys.stderr is not None,
        )
        self.start = self.last = time.monotonic()
        limits = [
            limit
            for limit in (run.plan.strategy.planned_runs, run.plan.budget)
            if limit is not None
        ]
        self.bar = tqdm(
            total=min(limits, default=None),
            initial=run.ledger.n_evaluations,
            desc=self._title(),
            unit=" runs",
            disable=not (watched if progress is None else progress),
        )

    def _title(self) -> str:
        plan, ledger = self.run.plan, self.run.ledger
        title = f"{plan.name}, {plan.strategy.activity(ledger.state)}"
        count = ledger.course.n_modes[-1] if len(ledger.course.n_modes) else 0
        return title + (f", {count} mode{'s' * int(count != 1)}" if count else "")

    def _best_fit(self) -> str:
        """With known noise the misfit is half of a sum of squares, which users know by that."""
        lowest = self.run.ledger.lowest_misfit
        is_known = self.run.plan.statement.known_noise is not None and math.isfinite(lowest)
        return f"lowest objective function {2 * lowest:.5g}" * is_known

    def new_round(self) -> None:
        self.bar.set_postfix_str(self._best_fit(), refresh=False)
        self.bar.set_description_str(self._title(), refresh=False)

    def update(self, count: int) -> None:
        self.bar.update(count)
        if self.writes_lines and (now := time.monotonic()) - self.last > LINE_EVERY:
            self.last, runs = now, self.run.ledger.n_evaluations
            line = f"{self._title()}: {runs:,} runs in {now - self.start:,.0f} s"
            print(*filter(None, (line, self._best_fit())), sep=", ", file=sys.stderr, flush=True)

    def close(self) -> None:
        self.new_round()
        self.bar.close()
