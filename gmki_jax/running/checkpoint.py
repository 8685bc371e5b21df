"""A run on disk: a snapshot that is replaced from time to time, and a journal of the runs since."""

import os
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import storage
from ..reporting.result import Result, describe, details_of, rebuild
from . import format1, identity
from .failures import Failures
from .journal import Entry, Journal
from .ledger import Ledger, Purpose, Round
from .plan import Plan
from .run import InversionError, Run

UNFINISHED = "The run is not finished: this is its result so far. Resume it, or wait for it to end."
# Snapshots take at most about this share of the time. In between, the journal keeps every run.
SNAPSHOT_SHARE = 0.1
LONGEST_JOURNAL = 2**28
# The saved misfits of so many runs are computed again, and must agree to this share.
LIKELIHOOD_PROBES, LIKELIHOOD_TOLERANCE = 16, 1e-6
ROUND_FIELDS = ("purpose", "points", "values", "known", "finished", "outputs")
FAILURE_FIELDS = (
    "count",
    "first",
    "latest",
    "barren_rounds",
    "barren_runs",
    "n_raised",
    "n_undefined",
    "first_undefined",
)
LEDGER_FIELDS = (
    "queue",
    "gathered",
    "n_evaluations",
    "n_rounds",
    "lowest_misfit",
    "rounding",
    "inherited",
)


def save(run: Run, path: Path, stopped: str | None) -> str:
    """Write the snapshot. Returns the token that ties journal entries to it."""
    plan, ledger, token = run.plan, run.ledger, os.urandom(8).hex()
    content = {
        "identity": identity.identity_of(plan),
        "settings": plan.describe(),
        # The result holds the archive of runs, and lets `load` open a checkpoint without its
        # problem.
        "result": describe(run.result(stopped)),
        "is_final": ledger.final is not None,
        "round": ledger.round and _fields(ledger.round, ROUND_FIELDS),
        "failures": _fields(ledger.failures, FAILURE_FIELDS),
        "counts": _fields(ledger, LEDGER_FIELDS),
        "state": {"version": plan.strategy.state_version, "content": ledger.state},
        "token": token,
    }
    storage.write(path, "checkpoint", content)
    return token


def _fields(record: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def read(path: Path) -> storage.Saved:
    saved = storage.read(path)
    if saved.kind != "checkpoint":
        raise ValueError(
            f"{path} is a saved {saved.kind}, not a checkpoint. Open it with gmki_jax.load."
        )
    return saved


def restore(plan: Plan, path: Path, saved: storage.Saved, journal: Iterable[Entry]) -> Run:
    """The run, brought to where the saved one had got."""
    content = saved.content
    result = rebuild(saved.version, content["result"])
    with plan.algebra():
        difference = identity.difference(
            plan, content, details_of(result).space
        ) or _other_likelihood(plan, result)
        if difference is not None:
            raise ValueError(
                f"The checkpoint {path} belongs to a run with another {difference}. It was left "
                "untouched: repeat the call that made it, or choose another path. With reuse= "
                "its runs still serve."
            )
        if saved.version == 1:
            return format1.migrated(plan, content, result, journal)
        run = Run(plan, _ledger(plan, content, result))
    for entry in journal:
        if not entry.token.startswith(content["token"]):
            continue
        # Rounds since the snapshot open again as they did, unless the budget or the machine
        # changed.
        if run.ledger.round is None or run.ledger.round.finished.all():
            run.pending()
        if run.ledger.round is None or entry.token != _tag(content["token"], run):
            break
        run.record(entry.runs, entry.rows, entry.error or None)
    return run


def _other_likelihood(plan: Plan, result: Result) -> str | None:
    archive = details_of(result).archive
    runs = (
        archive.first_kept
        + np.flatnonzero(np.isfinite(archive.misfits[archive.first_kept :]))[-LIKELIHOOD_PROBES:]
    )
    if archive.layout is None or not len(runs):
        return None
    own, saved = plan.statement.layout, archive.layout
    # A black box shows its extra outputs only when it runs. The data's shapes have been compared.
    if own is not None and plan.statement.is_traceable and own.shapes != saved.shapes:
        return "problem (its model's outputs have another shape)"
    found = plan.statement.likelihood(archive.layout).misfits(
        archive.outputs(runs), archive.points[runs]
    )
    same = np.allclose(found, archive.misfits[runs], LIKELIHOOD_TOLERANCE, LIKELIHOOD_TOLERANCE)
    return None if same else "problem (its likelihood differs)"


def _ledger(plan: Plan, content: dict[str, Any], result: Result) -> Ledger:
    details, strategy, state = details_of(result), plan.strategy, content["state"]
    archive = details.archive.frozen()
    # The problem's own layout knows its units, which a file keeps only as text.
    data = plan.statement.data
    if archive.layout is not None and data is not None and archive.layout.n_extra:
        archive.layout = data.layout.extended(archive.layout.parts)
    elif archive.layout is not None and data is not None:
        archive.layout = data.layout.with_parts(list(archive.layout.parts))
    ledger = Ledger(
        None, archive, details.course, Failures(**content["failures"]), **content["counts"]
    )
    ledger.round = content["round"] and Round(**content["round"])
    end = len(archive)
    for part in reversed(ledger.gathered):
        # Before format 4 a part did not list its runs, which are the latest.
        part[3:] = part[3:] or [np.arange(end - len(part[0]), end)]
        end -= len(part[0])
    version, saved = state["version"], state["content"]
    # A finished answer stands, also where the stage that gave it is gone.
    if content["is_final"] or (result.reliable and version != strategy.state_version):
        ledger.final = result
    elif version == strategy.state_version or (saved := strategy.upgraded(version, saved)):
        ledger.state = storage.revive(saved, strategy.records)
    else:
        # Another release's working state. The method starts again, and finds its runs in the
        # archive.
        ledger.state, archive.n_reused = (
            strategy.start(plan.key, plan.init, details.landmarks),
            len(archive),
        )
        ledger.queue, ledger.gathered, ledger.inherited = None, [], result.mixture
        if ledger.round is not None and ledger.round.purpose == Purpose.METHOD:
            ledger.round.purpose = Purpose.ARCHIVE
    return ledger


def _tag(token: str, run: Run) -> str:
    """Names the open round."""
    assert run.ledger.round is not None
    return f"{token} {run.ledger.n_rounds} {zlib.crc32(run.ledger.round.values.tobytes())}"


class Checkpoint:
    """Holds the file at `path` against other processes, and keeps it abreast of a run."""

    def __init__(self, path: Path) -> None:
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
        return restore(plan, self.path, read(self.path), self.journal.entries())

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
        is_due = run.ledger.round is not self.saved_round and time.monotonic() > self.due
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
                self.tagged = (run.ledger.round, _tag(self.token, run))
            try:
                self.journal.append(Entry(self.tagged[1], runs, rows, error or ""))
            except OSError as failure:
                raise self._lost(run, failure) from failure
        self.refresh(run)

    def close(self) -> None:
        self.journal.close()
