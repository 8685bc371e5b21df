"""A forward model that is another program, which reads and writes files."""

import contextlib
import dataclasses
import os
import platform
import re
import secrets
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import IO, Any

from .._arguments import FilePath
from ..model.black_box import BlackBox
from .folders import copy_folder, model_file
from .pest.formats.instructions import Instructions
from .pest.formats.templates import Templates
from .pest.formats.text import Pairs
from .processes import Command, Stopped, prepared

# The file in a run's folder that gets the command's standard output and standard error.
LOG = "gmki-command.log"
# How much of it a message shows: enough for a short traceback, and less than a screen.
TAIL_LINES, TAIL_BYTES = 15, 2000
# Seconds that an interrupted solve waits for its runs to stop. They need a tenth of a second,
# unless one is copying a large folder.
STOPPING_TIME = 5.0


class RunFailed(RuntimeError):
    """One run of a `Program` failed. The last line of the message is the cause."""


class Program(BlackBox):
    """Another program as a forward model.

    Each run gets a fresh copy of `folder`, has its inputs written, runs `command` there, and has
    its outputs read. It fails on a non-zero exit status, a timeout, or a missing or unreadable
    output. The folder of the first failed run is kept, and the error says where.

    Args:
        command: a line for the shell, or a list of a program and its arguments.
        folder: the files that the program needs. It is never changed.
        write: a function of (parameters, the run's folder) that writes the input files.
        read: a function of the run's folder that returns the outputs.
        outputs: the files that `read` opens. Old copies of them in `folder` are not copied.
        templates: instead of `write`, a dict or pairs from PEST template files to input files.
        instructions: instead of `read`, a dict or pairs from PEST instruction files to output
            files.
        parameter_names: the templates' name for each entry of a parameter vector. A dict of
            parameters needs none.
        observation_names: the instructions' names, in the order of the vector to return. By
            default a dict of all of them is returned.
        prepare: a function that turns the parameters into those to be written.
        exclude: patterns, such as "*.npz", for paths in `folder` that are not copied.
        scratch: where the runs' folders are made. By default it is the temporary folder.
        workers: make this many runs at once, each from a process of its own.
        executor: make the runs on this `concurrent.futures.Executor`. Its workers must see
            `folder` at the same path.
        timeout: seconds after which the command is killed and the run counts as failed.
    """

    fn: "_Runner"

    def __init__(
        self,
        command: str | Sequence[FilePath],
        folder: FilePath,
        *,
        write: Callable[[Any, Path], object] | None = None,
        read: Callable[[Path], Any] | None = None,
        outputs: FilePath | Sequence[FilePath] = (),
        templates: Pairs | Templates | None = None,
        instructions: Pairs | Instructions | None = None,
        parameter_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        prepare: Callable[[Any], Any] | None = None,
        exclude: str | Sequence[str] = (),
        scratch: FilePath | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> None:
        words = command.strip() if isinstance(command, str) else tuple(_several(command))
        if not words:
            raise ValueError("command is empty. Give the line that runs the program.")
        source = _existing_folder(folder, "folder")
        place = None if scratch is None else _existing_folder(scratch, "scratch")
        if (place or Path(tempfile.gettempdir()).resolve()).is_relative_to(source):
            raise ValueError(
                f"The runs' folders would be made inside {source}, which each run copies. Give the "
                "model a folder of its own, or give a scratch folder outside it."
            )
        for name, function in {"write": write, "read": read, "prepare": prepare}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r:.80}.")
        if (write is None) == (templates is None):
            raise ValueError("Give exactly one of write and templates.")
        if (read is None) == (instructions is None):
            raise ValueError("Give exactly one of read and instructions.")
        if parameter_names is not None and (write or isinstance(templates, Templates)):
            raise ValueError("parameter_names is only for template files. Leave it out.")
        if observation_names is not None and (read or isinstance(instructions, Instructions)):
            raise ValueError("observation_names is only for instruction files. Leave it out.")
        results = [model_file(source, name) for name in _several(outputs)]
        if templates is not None:
            if not isinstance(templates, Templates):
                templates = Templates(source, templates, parameter_names)
            write = templates.write
        if instructions is not None:
            if not isinstance(instructions, Instructions):
                instructions = Instructions(source, instructions, observation_names)
            read, results = instructions.read, results + instructions.model_files
        if not results:
            raise ValueError(
                "Name the files that read opens, as in outputs=['heads.csv'], so that an old copy "
                "is never read as a new result."
            )
        assert write is not None and read is not None
        runner = _Runner(
            words, source, write, read, prepare, results, _several(exclude), place, timeout
        )
        super().__init__(runner, workers=workers, executor=executor, timeout=timeout)

    def __repr__(self) -> str:
        return f"Program({self.fn.command!r}, {str(self.fn.source)!r})"

    @contextlib.contextmanager
    def opened(self) -> Iterator[BlackBox]:
        """Each solve keeps its own first failed folder, and stops its own unfinished runs."""
        runner = dataclasses.replace(self.fn)
        try:
            # The runner applies the timeout itself, so that it can show the program's output.
            yield BlackBox(runner, workers=self.workers, executor=self.executor)
        finally:
            runner.stop(more_may_start=self.executor is not None)


@dataclasses.dataclass(eq=False)
class _Runner:
    """Makes one run. Its copies in other processes share `label`, and meet in the scratch folder.

    There, LABEL-run-* is a run in progress, LABEL-failed is the first failed run, and the file
    LABEL-stop tells all runs to end.
    """

    command: Command
    source: Path
    write: Callable[[Any, Path], object]
    read: Callable[[Path], Any]
    prepare: Callable[[Any], Any] | None
    outputs: list[str]
    exclude: list[str]
    scratch: Path | None
    timeout: float | None

    def __post_init__(self) -> None:
        self.label = f"gmki-{secrets.token_hex(6)}"
        self.host, self.owner = platform.node(), os.getpid()

    def _path(self, kind: str) -> Path:
        return (self.scratch or Path(tempfile.gettempdir()).resolve()) / f"{self.label}-{kind}"

    def __call__(self, parameters: Any) -> Any:
        if self._path("stop").exists():
            raise Stopped("The run was not started, because its solve has ended.")
        folder = self._path(f"run-{secrets.token_hex(6)}")
        folder.mkdir(mode=0o700)
        owner = self.owner if platform.node() == self.host else os.getpid()
        try:
            with (
                open(folder / LOG, "w+b") as log,
                prepared(self.command, folder, log, self.timeout, owner, self._path("stop")) as run,
            ):
                copy_folder(self.source, folder, {LOG, *map(str.lower, self.outputs)}, self.exclude)
                outcome = "was not started, because its inputs could not be written."
                try:
                    self.write(self._prepared(parameters), folder)
                    outcome = "failed. {tail}"
                    if (cause := run()) is not None:
                        raise RunFailed(cause)
                    outcome = "ended without an error, but its results could not be read. {tail}"
                    return self._results(folder)
                except Stopped:
                    raise
                except Exception as error:
                    failure, outcome = error, outcome.format(tail=_tail(log))
            raise self._failure(failure, folder, outcome)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _prepared(self, parameters: Any) -> Any:
        return parameters if self.prepare is None else self.prepare(parameters)

    def _results(self, folder: Path) -> Any:
        for name in self.outputs:
            if not (folder / model_file(folder, name)).exists():
                raise RunFailed(f"The command ended without writing its output file {name}.")
        return self.read(folder)

    def _failure(self, error: Exception, folder: Path, outcome: str) -> RunFailed:
        """Keep the folder if it is the first to fail, and describe the failure."""
        kept = self._path("failed")
        # Renaming is atomic, and fails if the target holds files, so only one process succeeds.
        with contextlib.suppress(OSError):
            folder.rename(kept)
        line = self.command if isinstance(self.command, str) else shlex.join(self.command)
        plain = isinstance(error, RunFailed | ValueError)
        cause = str(error) if plain else f"{type(error).__name__}: {error}"
        failure = RunFailed(
            f"A run of `{line}` {outcome}\n"
            f"The folder of the first failed run is kept on {platform.node()} at {kept}\n"
            + cause.replace(f"{folder}{os.sep}", "")
        )
        failure.__cause__ = None if isinstance(error, RunFailed) else error
        return failure

    def stop(self, more_may_start: bool) -> None:
        """End the runs in progress. An executor may start queued ones, so its stop file stays."""
        stop_file, deadline = self._path("stop"), time.monotonic() + STOPPING_TIME
        running = lambda: list(stop_file.parent.glob(f"{self.label}-run-*"))
        if not running():
            return
        with contextlib.suppress(OSError):  # The disk may be full.
            stop_file.touch()
        while running() and time.monotonic() < deadline:
            time.sleep(STOPPING_TIME / 250)
        for folder in running():
            shutil.rmtree(folder, ignore_errors=True)
        if not more_may_start:
            stop_file.unlink(missing_ok=True)


def _existing_folder(path: FilePath, name: str) -> Path:
    if not Path(path).is_dir():
        raise ValueError(f"{name} must be an existing folder, but {os.fspath(path)!r} is not one.")
    return Path(path).resolve()


def _several(names: FilePath | Sequence[FilePath]) -> list[str]:
    listed = [names] if isinstance(names, str | os.PathLike) else names
    return [os.fspath(name) for name in listed]


def _tail(log: IO[bytes]) -> str:
    """The end of the program's output, without the characters that would control a terminal."""
    log.seek(max(0, log.seek(0, os.SEEK_END) - TAIL_BYTES))
    lines = [line for line in log.read().decode(errors="replace").splitlines() if line.strip()]
    text = "".join(f"\n    {line.rstrip()}" for line in lines[-TAIL_LINES:])
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)
    return f"The last that it printed was:{text}" if text else "It printed nothing."
