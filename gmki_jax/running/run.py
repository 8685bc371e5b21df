"""The bookkeeping of a run, whoever executes the model: `solve` or an `Inversion`'s user."""

import functools
from typing import Any

import numpy as np

from ..methods.interface import Batch, Context
from ..model.archive import Archive, capacity
from ..model.likelihood import Likelihood
from ..reporting.history import Course
from ..reporting.result import Result
from .assembly import assemble
from .failures import FAILURES_TO_GIVE_UP, named_entries
from .ledger import Ledger, Purpose, Round
from .plan import Plan
from .reuse import check_repeats, layout_of, reused


class InversionError(RuntimeError):
    """A run cannot go on. The `message` names the cause, and `result` holds what was reached."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class Run:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.ledger, self.space = plan, ledger, plan.statement.space
        self._is_over = ledger.final is not None

    @classmethod
    def start(cls, plan: Plan, reuse: Any = None) -> "Run":
        space, layout = plan.statement.space, plan.statement.layout
        with plan.algebra():
            earlier = None if reuse is None else reused(reuse, plan.statement)
            state = plan.strategy.start(plan.key, plan.init, earlier and earlier.landmarks)
        archive = earlier.archive if earlier else Archive(space.dim, space.n_forward, layout)
        run = cls(plan, Ledger(state, archive, Course.empty(space)))
        if earlier:
            runs = earlier.repeats[: plan.budget]
            outputs = np.full((len(runs), run.width), np.nan)
            points = space.prior.from_standard(archive.points[runs])
            run.ledger.round = Round(
                Purpose.REPEAT, points, archive.values[runs], runs, runs < 0, outputs
            )
        return run

    @property
    def likelihood(self) -> Likelihood | None:
        layout = self.ledger.archive.layout
        return None if layout is None else self.plan.statement.likelihood(layout)

    @property
    def width(self) -> int:
        """The numbers that one run gives, or zero until a first output has shown its shape."""
        layout = self.ledger.archive.layout
        return 0 if layout is None else layout.size + self.plan.n_derivatives

    @property
    def context(self) -> Context:
        most = max(
            capacity(self.width or self.plan.statement.n_outputs), self.plan.strategy.smallest_round
        )
        return Context(
            self.ledger.archive, self.likelihood, self.ledger.n_evaluations, self.plan.budget, most
        )

    @property
    def has_succeeded(self) -> bool:
        return self.ledger.n_evaluations > self.ledger.failures.count

    def pending(self) -> np.ndarray:
        """The runs to do next, opening a round if none is open. Empty once the run is over."""
        ledger, budget = self.ledger, self.plan.budget
        while not self._is_over and (ledger.round is None or ledger.round.finished.all()):
            if ledger.round is None:
                self._open_round()
            else:
                self.advance()
        if ledger.round is None:
            return np.arange(0)
        runs = np.flatnonzero(~ledger.round.finished)
        # A run resumed with a smaller budget may not afford the round that it had opened.
        return (
            runs[:0] if budget is not None and ledger.n_evaluations + len(runs) > budget else runs
        )

    def _open_round(self) -> None:
        ledger, context = self.ledger, self.context
        with self.plan.algebra():
            points = (
                self.plan.strategy.request(ledger.state, context)
                if ledger.queue is None
                else ledger.queue
            )
            if points is None:
                self._is_over = True
                return
            points, ledger.queue = (
                points[: context.capacity],
                points[context.capacity :] if len(points) > context.capacity else None,
            )
            values = self.space.values(points[:, : self.space.n_forward], self.plan.dtype).astype(
                float
            )
        known, outputs = np.full(len(points), -1), np.full((len(points), self.width), np.nan)
        if self._earlier_runs and not self.plan.n_derivatives:
            for i, pair in enumerate(zip(values, points[:, : self.space.n_forward])):
                known[i] = max(
                    self._earlier_runs.get((side, row.tobytes()), -1)
                    for side, row in enumerate(pair)
                )
            known[known < ledger.archive.first_kept] = -1
            outputs[known >= 0] = ledger.archive.outputs(known[known >= 0])
        ledger.round = Round(Purpose.METHOD, points, values, known, known >= 0, outputs)

    @functools.cached_property
    def _earlier_runs(self) -> dict[tuple[int, bytes], int]:
        """The reused runs, by their values and by their coordinates."""
        archive = self.ledger.archive
        runs = np.flatnonzero(~archive.failed[: archive.n_reused])
        points = self.space.prior.from_standard(archive.points[runs])[:, : self.space.n_forward]
        tables = enumerate((archive.values[runs], points))
        return {
            (side, row.tobytes()): int(run)
            for side, table in tables
            for run, row in zip(runs, table)
        }

    @property
    def _round(self) -> Round:
        assert self.ledger.round is not None
        return self.ledger.round

    def inputs(self, runs: np.ndarray) -> np.ndarray:
        """What the model gets: its parameters' values or, to be differentiated, all coordinates."""
        return (self._round.points if self.plan.n_derivatives else self._round.values)[runs]

    def read(self, outputs: Any, count: int, name: str = "The output of forward") -> np.ndarray:
        """The rows for what a black box returned, or `tell` was given, for so many runs."""
        archive, statement = self.ledger.archive, self.plan.statement
        layout = archive.layout or layout_of(statement, outputs, name)
        if layout is None:
            return np.empty((count, 0))
        rows = layout.rows(outputs, count, name)
        if archive.layout is None:
            statement.likelihood(layout)  # This refuses a likelihood that cannot take such outputs.
            archive.layout, self._round.outputs = (
                layout,
                np.full((len(self._round.points), layout.size), np.nan),
            )
        return rows

    def _failed(self, rows: np.ndarray) -> np.ndarray:
        likelihood = self.likelihood
        if likelihood is None or not rows.shape[1]:
            return np.ones(len(rows), bool)
        size = likelihood.layout.size
        return likelihood.failed(rows[:, :size]) | ~np.isfinite(rows[:, size:]).all(1)

    def record(self, runs: np.ndarray, rows: np.ndarray, error: str | None = None) -> None:
        """Take the outputs (n, width) of pending runs. `error` says why they failed, if known."""
        failed, description = self._failed(rows), None
        if failed.any() and self.ledger.failures.latest is None:
            description = (
                f"At {self._place(runs[failed][0])}:\n{error or self._fault(rows[failed][0])}"
            )
        self.ledger.failures.note(failed, description)
        self._round.outputs[runs, : rows.shape[1]], self._round.finished[runs] = rows, True
        self.ledger.n_evaluations += len(runs)

    def _place(self, run: int) -> str:
        with np.printoptions(threshold=20, legacy="1.25"):
            return str(self.space.named(self.space.values(self._round.points[run])))

    def _fault(self, row: np.ndarray) -> str:
        likelihood = self.likelihood
        if likelihood is not None and likelihood.is_linear:
            return "the log likelihood is NaN or +inf."
        what = "outputs or their derivatives" if self.plan.n_derivatives else "outputs"
        where = ""
        if likelihood is not None and len(row):
            bad = likelihood.bad_entries(row[None, : likelihood.layout.size])[0]
            where = (
                f" at {named_entries(likelihood.layout, bad)}"
                if 0 < bad.sum() < likelihood.used.sum()
                else ""
            )
        return f"the {what} are NaN, infinite or too large to square{where}."

    def advance(self) -> None:
        """Hand a complete round to the method. Raises if the model has stopped giving answers."""
        ledger, current = self.ledger, self._round
        complete, fresh = (
            current.finished.all(),
            (current.known < 0) | (current.purpose == Purpose.REPEAT),
        )
        tried = (current.finished & fresh).sum()
        if not self.has_succeeded and tried and (complete or tried >= FAILURES_TO_GIVE_UP):
            raise self._give_up(
                f"All of the first {ledger.n_evaluations} forward runs failed.{self._always_bad()}"
            )
        if not complete:
            return
        failed, likelihood = self._failed(current.outputs), self.likelihood
        if (reason := ledger.failures.close_round(failed[fresh], self.space.n_forward)) is not None:
            raise self._give_up(reason)
        assert likelihood is not None
        with self.plan.algebra():
            if current.purpose == Purpose.REPEAT:
                self._check_repeats(likelihood)
            else:
                batch = self._archived(likelihood, failed, fresh)
                if current.purpose == Purpose.METHOD:
                    self._absorb(batch)
        ledger.n_rounds += bool(fresh.any() and ledger.queue is None)
        ledger.round = None

    def _check_repeats(self, likelihood: Likelihood) -> None:
        try:
            check_repeats(
                likelihood,
                self.ledger.archive,
                self._round.known,
                self._round.outputs[:, : likelihood.layout.size],
            )
        except ValueError:
            self._round.reopen()
            raise

    def _archived(self, likelihood: Likelihood, failed: np.ndarray, fresh: np.ndarray) -> Batch:
        ledger, current = self.ledger, self._round
        points, outputs = (
            self.space.prior.to_standard(current.points),
            current.outputs[:, : likelihood.layout.size],
        )
        misfits = (
            np.where(failed, np.nan, likelihood.misfits(outputs, points))
            if len(points)
            else np.empty(0)
        )
        undefined = np.isnan(misfits) & ~failed
        if undefined.any():
            place = self._place(int(undefined.argmax()))
            if np.isnan(misfits).all() and np.isnan(ledger.archive.misfits).all():
                reason = (
                    "log_likelihood is NaN for every run so far, though the model's outputs are "
                    f"finite. The first is at {place}."
                )
                raise InversionError(reason, self.result(reason))
            ledger.failures.n_undefined += int((undefined & fresh).sum())
            ledger.failures.first_undefined = ledger.failures.first_undefined or place
        ledger.lowest_misfit = float(np.fmin.reduce(misfits, initial=ledger.lowest_misfit))
        columns = (points, current.values, misfits, failed, np.ascontiguousarray(outputs))
        ledger.archive.add(*(column if fresh.all() else column[fresh] for column in columns))
        return Batch(points, misfits, failed, current.outputs)

    def _absorb(self, batch: Batch) -> None:
        ledger = self.ledger
        if ledger.gathered or ledger.queue is not None:
            ledger.gathered.append([batch.points, batch.misfits, batch.failed])
            if ledger.queue is not None:
                return
            points, misfits, failed = map(np.concatenate, zip(*ledger.gathered))
            batch, ledger.gathered = Batch(points, misfits, failed, None), []
        if (progress := self.plan.strategy.absorb(ledger.state, self.context, batch)) is not None:
            ledger.course = ledger.course.extended(self.space, ledger.n_evaluations, progress)

    def _always_bad(self) -> str:
        """Names the outputs that spoilt every run, if there are others that did not."""
        likelihood, current = self.likelihood, self._round
        if likelihood is None:
            return ""
        bad = likelihood.bad_entries(
            current.outputs[current.finished, : likelihood.layout.size]
        ).all(0)
        if not 0 < bad.sum() < likelihood.used.sum():
            return ""
        return (
            f" In every one the output at {named_entries(likelihood.layout, np.asarray(bad))} was "
            "NaN or infinite. If the model cannot give it, mask that observation."
        )

    def _give_up(self, reason: str) -> InversionError:
        """The error to raise. The round reopens, so that a repaired model can take it up again."""
        failures = self.ledger.failures
        error = InversionError(
            f"{reason} The first of them:\n{failures.latest or failures.first}", self.result(reason)
        )
        self._round.reopen()
        failures.forgive()
        return error

    def result(self, stopped: str | None = None) -> Result:
        """The result so far. `stopped` says why the run has not reached its end."""
        with self.plan.algebra():
            return self.ledger.final or assemble(self.plan, self.ledger, self.context, stopped)
