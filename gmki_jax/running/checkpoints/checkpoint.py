"""A run on disk: a snapshot that is replaced from time to time, and a journal of the runs since."""

import itertools
import os
import time
from pathlib import Path

import numpy as np

from ..ledger import Purpose, Round
from ..plan import Plan
from ..run import InversionError, Run
from .journal import Entry, Journal, beside_a_link
from .snapshot import UNFINISHED, read, restore, round_tag, save

# Snapshots take at most about this share of the time. In between, the journal keeps every run.
SNAPSHOT_SHARE = 0.1
LONGEST_JOURNAL = 2**28


class Checkpoint:
    """Holds the file at `path` against other processes, and keeps it abreast of a run."""

    def __init__(self, path: Path) -> None:
        # A link may be pointed elsewhere during the run, and the lock would not follow it.
        self.given, path = path, Path(os.path.realpath(path))
        self.path, self.token, self.width, self.due = path, "", 0, 0.0
        self.saved_round: Round | None = None
        self.tagged: tuple[Round | None, str] = (None, "")
        try:
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            self.journal = Journal(path)
        except OSError as error:
            raise self._unwritable(error) from error

    def resumed(self, plan: Plan) -> Run | None:
        """The run that the file holds, if there is one."""
        if not self.path.is_file():
            return None
        entries = itertools.chain(beside_a_link(self.given), self.journal.entries())
        return restore(plan, self.path, read(self.path), entries)

    def _unwritable(self, error: OSError) -> ValueError:
        return ValueError(
            f"checkpoint cannot be written at {self.path}: {error.strerror}. Choose another path."
        )

    def _lost(self, run: Run, error: OSError) -> InversionError:
        reason = (
            f"The checkpoint {self.path} cannot be written: {error.strerror or error}. Its disk "
            "may be full. The last snapshot is whole: make room and resume, or pass this error's "
            "result as reuse=."
        )
        return InversionError(reason, run.result(reason))

    def snapshot(self, run: Run, stopped: str | None = UNFINISHED) -> None:
        # Reused runs that may yet be refused must not get into the file.
        if run.ledger.round is not None and run.ledger.round.purpose == Purpose.REPEAT:
            return
        start = time.monotonic()
        try:
            self.token = save(run, self.path, stopped)
            self.journal.clear()
        except OSError as error:
            raise (
                self._lost(run, error)
                if self.token or run.ledger.n_evaluations
                else self._unwritable(error)
            ) from error
        self.due = start + (time.monotonic() - start) / SNAPSHOT_SHARE
        self.saved_round, self.width, self.tagged = run.ledger.round, run.width, (None, "")

    def refresh(self, run: Run) -> None:
        """Take a snapshot if one is needed, or if the round is new and one is due."""
        # A round that was planned by the clock would not open the same way again.
        is_timed = run.plan.caps.seconds is not None and not run.plan.chosen.is_dense
        is_due = run.ledger.round is not self.saved_round and (
            is_timed or time.monotonic() > self.due
        )
        if (
            is_due
            or not self.token
            or run.width != self.width
            or self.journal.size > LONGEST_JOURNAL
        ):
            self.snapshot(run)

    def log(self, run: Run, runs: np.ndarray, rows: np.ndarray, error: str | None) -> None:
        """Note runs that `run` has just recorded."""
        if self.token and run.width == self.width:
            if self.tagged[0] is not run.ledger.round:
                self.tagged = (run.ledger.round, round_tag(self.token, run))
            try:
                self.journal.append(Entry(self.tagged[1], runs, rows, error or ""))
            except OSError as failure:
                raise self._lost(run, failure) from failure
        self.refresh(run)

    def close(self) -> None:
        self.journal.close()
