"""The bookkeeping of a run, whoever executes the model: `solve` or an `Inversion`'s user."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..methods.interface import Batch, Context, Landmarks, Method
from ..model.archive import Archive
from ..model.likelihoods.likelihood import Likelihood
from ..model.tracing import first_line
from ..reporting.history import Course
from ..reporting.result import Result
from .assembly import assemble, salvage
from .clock import Clock
from .failures import ERRORS_TO_GIVE_UP, MISSES_TO_GIVE_UP, N_WITNESSES, always_nan, describe_nan
from .ledger import Ledger, Purpose, Round
from .plan import Plan
from .precision import rounding_effect
from .reuse import check_repeats, reused


class InversionError(RuntimeError):
    """Raised when a solve cannot go on.

    Args:
        message: the text that names the cause.
        result: what was reached, with the runs so far. It is kept as the attribute `result`.
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class Run:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.ledger, self.space = plan, ledger, plan.statement.space
        self._is_over = ledger.final is not None
        self._breakdown: InversionError | None = None
        self.clock = Clock(plan.caps.seconds, ledger.n_evaluations)

    @classmethod
    def start(cls, plan: Plan, reuse: Any = None) -> "Run":
        space, layout = plan.statement.space, plan.statement.layout
        with plan.algebra():
            earlier = None if reuse is None else reused(reuse, plan.statement)
            known = earlier and earlier.landmarks
            state = plan.strategy.start(plan.key, plan.init, known, plan.warm)
        archive = earlier.archive if earlier else Archive(space, layout)
        run = cls(plan, Ledger(state, archive, Course.empty(space)))
        if earlier:
            runs = earlier.repeats[: plan.budget]
            run.ledger.round = Round.again(Purpose.REPEAT, archive, runs, space, run.width)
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
        most = self.plan.capacity(self.width or self.plan.statement.n_outputs)
        ledger, cap = self.ledger, self.plan.caps.rounds
        limits = (None if cap is None else max(cap - ledger.n_rounds, 0), self.clock.rounds_left())
        left = min((limit for limit in limits if limit is not None), default=None)
        spent = ledger.n_evaluations
        return Context(ledger.archive, self.likelihood, spent, self.plan.budget, most, left)

    def hand_over(self, chosen: Method, landmarks: Landmarks | None) -> None:
        """This method starts afresh, and finds the runs so far in the archive."""
        plan, ledger = self.plan, self.ledger
        plan.use(chosen)
        with plan.algebra():
            ledger.state = plan.strategy.start(plan.key, plan.init, landmarks, plan.warm)
        ledger.archive.n_reused, ledger.queue, ledger.gathered = len(ledger.archive), None, []
        if ledger.round is not None and ledger.round.purpose == Purpose.METHOD:
            ledger.round.purpose = Purpose.ARCHIVE
        vars(self).pop("_earlier_runs", None)

    def _mind_the_time(self) -> None:
        """A first round shows how many runs the time pays for, which may ask for another method."""
        plan, spent = self.plan, self.ledger.n_evaluations
        if self.clock.n_rounds != 1 or (more := self.clock.runs_left(spent)) is None:
            return
        caps = plan.caps._replace(runs=min(spent + more, plan.budget or spent + more))
        chosen = plan.method.chosen(plan.statement, caps)
        if plan.chosen is plan.method and chosen is not plan.method:
            self.hand_over(chosen, None)

    @property
    def has_succeeded(self) -> bool:
        return self.ledger.n_evaluations > self.ledger.failures.count

    @contextlib.contextmanager
    def _algebra(self) -> Iterator[None]:
        """For the method's own work. An error in it must not cost the runs so far."""
        if self._breakdown is not None:
            raise self._breakdown
        try:
            with self.plan.algebra():
                yield
        except InversionError:
            raise
        except Exception as error:
            reason = (
                f"The method's own algebra broke down ({first_line(error)}). Pass this error's "
                "result as reuse=, with another seed, to keep the runs so far. Outputs or log "
                "likelihoods of extreme size are a likely cause: return NaN for such a run."
            )
            with self.plan.algebra():
                result = salvage(self.plan, self.ledger, self.context, reason)
            self._breakdown = InversionError(reason, result)
            raise self._breakdown from error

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
        if self.plan.caps.rounds is not None and ledger.n_rounds >= self.plan.caps.rounds:
            ledger.cut_off_by = "max_rounds"
        elif self.clock.has_run_out():
            ledger.cut_off_by = "max_seconds"
        if ledger.cut_off_by is not None:
            return runs[:0]
        # A run resumed with a smaller budget may not afford the round that it had opened.
        return (
            runs[:0] if budget is not None and ledger.n_evaluations + len(runs) > budget else runs
        )

    def _open_round(self) -> None:
        self._mind_the_time()
        ledger, context = self.ledger, self.context
        ledger.archive.reserve(ledger.archive.n_reused + (self.plan.strategy.planned_runs or 0))
        if ledger.failures.may_be_dead and len(runs := self._witnesses()):
            ledger.round = Round.again(Purpose.PULSE, ledger.archive, runs, self.space, self.width)
            return
        with self._algebra():
            points = (
                self.plan.strategy.request(ledger.state, context)
                if ledger.queue is None
                else ledger.queue
            )
            if points is None:
                self._is_over = True
                return
            points, ledger.queue = (
                ledger.archive.rounded(points[: context.capacity]),
                points[context.capacity :] if len(points) > context.capacity else None,
            )
            values = self.space.values(points[:, : self.space.n_forward], self.plan.dtype).astype(
                float, copy=False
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

    def _witnesses(self) -> np.ndarray:
        """The latest runs that succeeded, as far as the budget pays for them."""
        archive, budget = self.ledger.archive, self.plan.budget
        left = N_WITNESSES if budget is None else max(budget - self.ledger.n_evaluations, 0)
        runs = np.flatnonzero(~archive.failed & np.isfinite(archive.points).all(1))
        return runs[::-1][: min(N_WITNESSES, left)]

    @functools.cached_property
    def _earlier_runs(self) -> dict[tuple[int, bytes], int]:
        """The reused runs, by their values and by their coordinates."""
        archive = self.ledger.archive
        # Random draws of so many coordinates never come twice.
        runs = np.flatnonzero(~archive.failed[: archive.n_reused * (not archive.is_lean)])
        points = self.space.prior.from_standard(archive.points[runs])[:, : self.space.n_forward]
        tables = enumerate((archive.values(runs), points))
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
        layout, outputs = statement.read_layout(archive.layout, outputs, count, name)
        if layout is None:
            return np.empty((count, 0))
        # A method that has used a run holds outputs of the old width.
        if layout is not archive.layout and np.isfinite(archive.misfits[archive.n_reused :]).any():
            raise ValueError(
                f"{name} has the keys {list(dict(layout.shapes))}, some of which earlier runs "
                "lacked. Return the same extra outputs from the start, with NaN where unknown."
            )
        rows = layout.rows(outputs, count, name)
        if layout is not archive.layout:
            statement.likelihood(layout)  # This refuses a likelihood that cannot take such outputs.
            archive.layout, more = layout, layout.size - self._round.outputs.shape[1]
            self._round.outputs = np.pad(
                self._round.outputs, ((0, 0), (0, more)), constant_values=np.nan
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
            cause = error or describe_nan(
                self.likelihood, rows[failed][0], self.plan.n_derivatives > 0
            )
            description = f"At {self._place(runs[failed][0])}:\n{cause}"
        self.ledger.failures.note(failed, description, raised=error is not None)
        self._round.outputs[runs, : rows.shape[1]], self._round.finished[runs] = rows, True
        self.ledger.n_evaluations += len(runs)

    def _place(self, run: int) -> str:
        with np.printoptions(threshold=20, legacy="1.25"):
            return str(self.space.named(self.space.values(self._round.points[run])))

    def advance(self) -> None:
        """Hand a complete round to the method. Raises if the model has stopped giving answers."""
        if self.ledger.round is None:
            return
        ledger, current, failures = self.ledger, self._round, self.ledger.failures
        self._check_start()
        if not current.finished.all():
            return
        failed, fresh = self._failed(current.outputs), current.fresh
        failures.close_round(failed[fresh])
        if current.purpose == Purpose.PULSE and failed.all():
            raise self._give_up(
                f"The last {failures.barren_runs} forward runs all failed, some of which had "
                "succeeded before."
            )
        if current.purpose == Purpose.REPEAT:
            self._check_repeats()
        elif current.purpose != Purpose.PULSE:
            with self._algebra():
                batch = self._archived(failed, fresh)
                if current.purpose == Purpose.METHOD:
                    self._absorb(batch)
        ledger.n_rounds += bool(fresh.any() and ledger.queue is None)
        self.clock.close_round()
        ledger.round = None
        if failures.n_undefined and self._is_hopeless(np.isnan(ledger.archive.misfits)):
            reason = (
                "log_likelihood is NaN for every run so far, though the model's outputs are "
                f"finite. The first is at {failures.first_undefined}."
            )
            raise InversionError(reason, self._start_again(reason))

    def _is_hopeless(self, useless: np.ndarray) -> bool:
        """Whether all runs so far were `useless`, and no more are worth a try."""
        plan = self.plan
        # No method starts a round with fewer runs left than its smallest.
        left = np.inf if plan.budget is None else plan.budget - self.ledger.n_evaluations
        may_go_on = plan.strategy.searches_the_prior and left > plan.strategy.smallest_round
        return bool(useless.all()) and not (may_go_on and len(useless) < MISSES_TO_GIVE_UP)

    def _check_start(self) -> None:
        """Give up on a model that has never answered, once it has had its chance."""
        ledger, current = self.ledger, self._round
        tried = int((current.finished & current.fresh).sum())
        if self.has_succeeded or tried < min(ERRORS_TO_GIVE_UP, max(current.fresh.sum(), 1)):
            return
        is_broken = ledger.failures.n_raised == ledger.failures.count or ledger.archive.n_reused
        if is_broken or self._is_hopeless(np.ones(len(ledger.archive) + tried, bool)):
            culprits = always_nan(self.likelihood, current.outputs[current.finished])
            error = self._give_up(
                f"All of the first {ledger.n_evaluations} forward runs failed.{culprits}"
            )
            if len(ledger.archive) and not ledger.archive.n_reused:
                self._start_again("")
            raise error

    def _start_again(self, reason: str) -> Result:
        """The result so far. Its runs are dropped, or a repaired model would be held to them."""
        result, ledger, plan = self.result(reason), self.ledger, self.plan
        ledger.archive = Archive(self.space, ledger.archive.layout)
        ledger.round, ledger.queue, ledger.gathered = None, None, []
        with plan.algebra():
            ledger.state = plan.strategy.start(plan.key, plan.init, None, plan.warm)
        return result

    def _check_repeats(self) -> None:
        likelihood, current = self.likelihood, self._round
        assert likelihood is not None
        outputs = current.outputs[:, : likelihood.layout.size]
        try:
            with self.plan.algebra():
                check_repeats(likelihood, self.ledger.archive, current.known, outputs)
        except ValueError:
            current.reopen()
            raise

    def _archived(self, failed: np.ndarray, fresh: np.ndarray) -> Batch:
        """There is no likelihood yet if every run so far has failed without showing a shape."""
        ledger, current, likelihood = self.ledger, self._round, self.likelihood
        points, outputs = self.space.prior.to_standard(current.points), current.outputs
        misfits = np.full(len(points), np.nan)
        outputs = outputs[:, : self.width - self.plan.n_derivatives]
        if likelihood is not None and len(points):
            misfits = np.where(failed, np.nan, likelihood.misfits(outputs, points))
        undefined = np.isnan(misfits) & ~failed
        if undefined.any():
            place = self._place(int(undefined.argmax()))
            ledger.failures.n_undefined += int((undefined & fresh).sum())
            ledger.failures.first_undefined = ledger.failures.first_undefined or place
        ledger.lowest_misfit = float(np.fmin.reduce(misfits, initial=ledger.lowest_misfit))
        columns = (points, current.values, misfits, failed, np.ascontiguousarray(outputs))
        runs = np.where(fresh, len(ledger.archive) + np.cumsum(fresh) - 1, current.known)
        ledger.archive.add(*(column if fresh.all() else column[fresh] for column in columns))
        outputs = current.outputs if likelihood is None else likelihood.cleaned(current.outputs)
        return Batch(points, misfits, failed, outputs, runs)

    def _absorb(self, batch: Batch) -> None:
        ledger = self.ledger
        if ledger.gathered or ledger.queue is not None:
            ledger.gathered.append([batch.points, batch.misfits, batch.failed, batch.runs])
            if ledger.queue is not None:
                return
            points, misfits, failed, runs = map(np.concatenate, zip(*ledger.gathered))
            batch, ledger.gathered = Batch(points, misfits, failed, None, runs), []
        if (progress := self.plan.strategy.absorb(ledger.state, self.context, batch)) is not None:
            ledger.course = ledger.course.extended(self.space, ledger.n_evaluations, progress)

    def _give_up(self, reason: str) -> InversionError:
        """The error to raise. The round reopens, so that a repaired model can take it up again."""
        failures = self.ledger.failures
        error = InversionError(
            f"{reason} The first of them:\n{failures.latest or failures.first}", self.result(reason)
        )
        self._round.reopen()
        failures.forgive()
        return error

    def measure_rounding(self) -> None:
        """At the end: how far a JAX model's precision moves the answer."""
        plan, likelihood = self.plan, self.likelihood
        if plan.statement.is_traceable and likelihood is not None:
            self.ledger.rounding = rounding_effect(
                plan.statement, likelihood, self.ledger.archive, plan.dtype
            )

    def result(self, stopped: str | None = None) -> Result:
        """The result so far. `stopped` says why the run has not reached its end."""
        if self._breakdown is not None and self._breakdown.result is not None:
            return self._breakdown.result
        with self._algebra():
            return self.ledger.final or assemble(self.plan, self.ledger, self.context, stopped)
