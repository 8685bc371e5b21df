"""The runs finished since a checkpoint's snapshot, and the lock against a second writer."""

import contextlib
import errno
import io
import itertools
import os
import struct
import sys
import time
import warnings
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

# An entry starts with its length and its CRC-32.
ENTRY_HEADER = struct.Struct("<QI")
# Seconds between syncs. A written entry outlives a killed process; a synced one a dead machine.
SYNC_EVERY = 1.0
# How a lock says that another process has it. File systems without locks have many other answers.
HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)


class Entry(NamedTuple):
    token: str  # ties it to a snapshot and a round
    runs: np.ndarray
    rows: np.ndarray
    error: str


def journal_of(path: Path) -> Path:
    """Beside the file itself, so that every link to it leads to one journal and one lock."""
    return Path(os.path.realpath(path) + ".journal")


def _in_use(checkpoint: Path) -> ValueError:
    return ValueError(
        f"The checkpoint {checkpoint} is in use by another process that is still running. Wait "
        "for it, stop it, or choose another path."
    )


def beside_a_link(checkpoint: Path) -> Iterator[Entry]:
    """Up to format 6, a checkpoint that was named by a symbolic link had its journal there."""
    old = Path(f"{checkpoint}.journal")
    return _parsed(old.read_bytes() if checkpoint.is_symlink() and old.is_file() else b"")


def entries(checkpoint: Path) -> Iterator[Entry]:
    """Those of a checkpoint that this process does not hold."""
    try:
        return itertools.chain(
            beside_a_link(checkpoint), _parsed(journal_of(checkpoint).read_bytes())
        )
    except FileNotFoundError:
        return beside_a_link(checkpoint)
    except PermissionError as error:
        # Where locks are mandatory, they bar reading too.
        raise (
            _in_use(checkpoint) if os.access(journal_of(checkpoint), os.R_OK) else error
        ) from None


def _parsed(data: bytes) -> Iterator[Entry]:
    """Up to the first entry that a crash cut short. Any later runs are made again."""
    stream = io.BytesIO(data)
    while len(header := stream.read(ENTRY_HEADER.size)) == ENTRY_HEADER.size:
        length, checksum = ENTRY_HEADER.unpack(header)
        body = stream.read(min(length, 2**62))
        if not body or zlib.crc32(body) != checksum:
            return
        parts = io.BytesIO(body)
        token, runs, rows, error = (np.load(parts, allow_pickle=False) for _ in Entry._fields)
        yield Entry(str(token), runs, rows, str(error))


def _lock(file: io.FileIO) -> None:
    """The system drops this lock when its holder dies, however that happens."""
    if sys.platform == "win32":
        import msvcrt

        # Far beyond the end, since a lock here also bars reading.
        file.seek(2**30)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Journal:
    """Open for appending, by one process at a time."""

    def __init__(self, checkpoint: Path) -> None:
        self.path, self.synced = journal_of(checkpoint), time.monotonic()
        while True:
            self.file = io.FileIO(self.path, "a+b")
            try:
                _lock(self.file)
            except OSError as error:
                if error.errno in HELD:
                    self.file.close()
                    raise _in_use(checkpoint) from None
                warnings.warn(
                    f"{checkpoint} is on a file system without locks: run one process on it.",
                    stacklevel=1,
                )
            # Its last holder may have removed the file between our opening and our locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self.file.fileno()), self.path.stat()):
                    break
            self.file.close()
        _OPEN.add(self.file)

    @property
    def size(self) -> int:
        return os.fstat(self.file.fileno()).st_size

    def entries(self) -> Iterator[Entry]:
        """Read through the descriptor that has the lock: a mandatory one bars every other."""
        self.file.seek(0)
        return _parsed(self.file.readall())

    def append(self, entry: Entry) -> None:
        parts = io.BytesIO()
        for part in entry:
            np.save(parts, part, allow_pickle=False)
        body = parts.getvalue()
        rest = memoryview(ENTRY_HEADER.pack(len(body), zlib.crc32(body)) + body)
        while rest:
            rest = rest[self.file.write(rest) :]
        if time.monotonic() - self.synced > SYNC_EVERY:
            os.fsync(self.file.fileno())
            self.synced = time.monotonic()

    def clear(self) -> None:
        self.file.truncate(0)

    def close(self) -> None:
        if not self.size:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self.file.close()


# A model's forked children would otherwise hold the lock after this process has died.
_OPEN: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def _close_inherited() -> None:
    for file in _OPEN:
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
