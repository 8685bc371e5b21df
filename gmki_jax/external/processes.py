"""Running one command, so that no process that it starts is left behind."""

import contextlib
import math
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import psutil

# Imported from its folder, it is compiled only once, and loads neither this package nor JAX.
SUPERVISOR = "import sys; sys.path += sys.argv[1:2]; import supervisor as s; s.main(*sys.argv[2:])"
# A string is a line for the shell. A tuple is a program and its arguments, which no shell sees.
Command = str | tuple[str, ...]


class Stopped(RuntimeError):
    """The run was ended from outside, so its folder shows no fault of the model."""


@contextlib.contextmanager
def prepared(
    command: Command,
    folder: Path,
    log: IO[bytes],
    timeout: float | None,
    owner: int,
    stop_file: Path,
) -> Iterator[Callable[[], str | None]]:
    """A function that runs `command` in `folder` once, and says why it failed, or gives `None`.

    The supervisor starts at once, so that it is ready by the time that the folder is. The command
    is stopped early when the process `owner` ends, or when `stop_file` appears.
    """
    if os.name != "posix":
        yield lambda: _cause(run_unsupervised(command, folder, log, timeout), command, timeout)
        return
    words = ("/bin/sh", "-c", command) if isinstance(command, str) else command
    settings = (Path(__file__).parent, folder, os.getpid(), owner, timeout or math.inf, stop_file)
    # As on Windows, a program in the run's folder is found by its name alone.
    path = os.environ.get("PATH", os.defpath) + os.pathsep + os.curdir
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", SUPERVISOR, *map(str, settings), *words],
        cwd=folder,
        env=os.environ | {"PATH": path, "PWD": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        text=True,
        start_new_session=True,
    ) as supervisor:
        try:
            yield lambda: _cause(_report(supervisor), command, timeout)
        finally:
            supervisor.terminate()
            supervisor.wait()


def _cause(report: str, command: Command, timeout: float | None) -> str | None:
    match report.split(" ", 1):
        case ["exit", "0"]:
            return None
        case ["exit", code] if int(code) < 0:
            return f"The command was ended by signal {code[1:]} ({signal.strsignal(-int(code))})."
        case ["exit", code]:
            return f"The command exited with status {code}."
        case ["timeout"]:
            return f"The command did not finish within timeout={timeout:g} s, and was killed."
        case ["error", reason]:
            return f"The program {command[0]!r} could not be started: {reason}."
    raise Stopped("The command was stopped from outside before it finished.")


def _report(supervisor: subprocess.Popen[str]) -> str:
    """Let the supervisor start the command, and wait for its last line."""
    lines = supervisor.communicate("\n")[0].splitlines()
    if lines and not lines[-1].isdigit():
        return lines[-1]
    if lines:  # The supervisor itself was killed.
        with contextlib.suppress(OSError):
            os.killpg(int(lines[0]), signal.SIGKILL)
    return f"exit {supervisor.returncode}"


def run_unsupervised(command: Command, folder: Path, log: IO[bytes], timeout: float | None) -> str:
    """The supervisor's report, for Windows. Only descendants of a living command can be found."""
    try:
        process = psutil.Popen(
            command,
            shell=isinstance(command, str),
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    except OSError as error:
        return f"error {error.strerror}"
    try:
        return f"exit {int(process.wait(timeout))}"
    except psutil.TimeoutExpired:
        return "timeout"
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()
