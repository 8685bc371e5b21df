"""A run on disk: a snapshot replaced at each round, and a journal of the runs finished since."""

import io
import os
import struct
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import storage
from ..methods.auto import RECORDS as AUTO_RECORDS
from ..methods.flow import FlowProgress, Info, State
from ..reporting.result import Predictions
from .round import Round
from .run import Ledger, Run

RECORDS = (Ledger, Round, Predictions, FlowProgress, State, Info, *AUTO_RECORDS)
# A journal entry starts with its length and its CRC-32.
ENTRY_HEADER = struct.Struct("<QI")
# A longer journal is folded into the snapshot, which holds finished runs in compressed form.
LONGEST_JOURNAL = 2**27


def save(run: Run, path: Path) -> str:
    """Write the snapshot. Returns the token that ties journal entries to it."""
    token = os.urandom(8).hex()
    settings = {
        "method": run.method._describe(),
        "key": np.asarray(jax.random.key_data(run.key)),
        "key_kind": str(jax.random.key_impl(run.key)),
        "init": run.init,
        "max_evaluations": run.budget,
        "batch_size": run.largest_batch,
    }
    content = {"identity": run.identity, "settings": settings, "ledger": run.ledger, "token": token}
    # The result so far goes in too, so that `load` opens a checkpoint without its problem.
    storage.write(path, "checkpoint", content | {"result": run.result()._content()})
    return token


def read(path: Path) -> dict[str, Any]:
    kind, content = storage.read(path, RECORDS)
    if kind != "checkpoint":
        raise ValueError(f"{path} is a saved {kind}, not a checkpoint. Open it with gmki_jax.load.")
    return content


def restore(run: Run, path: Path, content: dict[str, Any]) -> None:
    """Bring a new run to where the saved one had got."""
    for part, expected in run.identity.items():
        if content["identity"][part] != expected:
            detail = " (its observations, noise or prior differ)" if part == "problem" else ""
            raise ValueError(
                f"The checkpoint {path} belongs to a run with another {part}{detail}. It was left untouched: "
                "repeat the call that made it, or choose another path."
            )
    run.ledger = content["ledger"]
    for entry in _entries(_journal_of(path)):
        if entry["token"] == content["token"]:
            run.record(entry["runs"], entry["rows"], str(entry["error"]) or None)


def _journal_of(path: Path) -> Path:
    return path.with_name(path.name + ".journal")


def _entries(journal: Path) -> Iterator[dict[str, np.ndarray]]:
    """The journal's entries, up to the first that a crash cut short."""
    stream = io.BytesIO(journal.read_bytes() if journal.exists() else b"")
    while len(header := stream.read(ENTRY_HEADER.size)) == ENTRY_HEADER.size:
        length, checksum = ENTRY_HEADER.unpack(header)
        body = stream.read(min(length, 2**62))
        if not body or zlib.crc32(body) != checksum:
            return
        parts = io.BytesIO(body)
        yield {name: np.load(parts, allow_pickle=False) for name in ("token", "runs", "rows", "error")}


class Checkpoint:
    """Keeps the file at `path` abreast of a run."""

    def __init__(self, run: Run, path: Path) -> None:
        self.run, self.path, self.journal = run, path, _journal_of(path)
        self.token, self.synced = "", time.monotonic()

    def snapshot(self) -> None:
        try:
            self.token = save(self.run, self.path)
        except OSError as error:
            if self.token:
                raise
            raise ValueError(
                f"checkpoint cannot be written at {self.path}: {error.strerror}. Choose another path."
            ) from error
        self.journal.unlink(missing_ok=True)

    def log(self, runs: np.ndarray, rows: np.ndarray, error: str | None) -> None:
        """Note runs that `run` has just recorded."""
        parts = io.BytesIO()
        for part in (self.token, runs, rows, error or ""):
            np.save(parts, part, allow_pickle=False)
        body = parts.getvalue()
        with open(self.journal, "ab") as file:
            file.write(ENTRY_HEADER.pack(len(body), zlib.crc32(body)) + body)
            length = file.tell()
            # Closing the file outlives a killed process. Syncing outlives a dead machine, but is slow.
            if time.monotonic() - self.synced > 1:
                file.flush()
                os.fsync(file.fileno())
                self.synced = time.monotonic()
        if length > LONGEST_JOURNAL:
            self.snapshot()
