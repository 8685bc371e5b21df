"""A script that runs one command on a POSIX system, and then ends every process that it started.

It is a process in a session of its own, so it still does its work when its caller is killed. It
starts once for each run, so it imports little. It starts the command when it gets a line on its
standard input. It prints the command's process id, and then one of "exit CODE", "timeout",
"stopped" and "error TEXT". The command's output goes to standard error.
"""

import os
import select
import sys
import time

# `signal` wraps this in enums, whose import, like that of contextlib, adds a third to the start.
import _signal as signal  # isort: skip

# Seconds between checks that the run is still wanted. A person does not notice this delay.
POLL = 0.1
# Seconds to wait for killed processes. One that is stuck in the kernel must not hang the run.
PATIENCE = 10.0
# From <linux/prctl.h>: orphaned descendants become this process's children, so none can hide.
PR_SET_CHILD_SUBREAPER = 36


def send(pid: int, number: int) -> bool:
    """Signal a process, or the group -pid. Signal 0 only asks whether it exists."""
    try:
        os.kill(pid, number)
    except OSError:
        return False
    return True


def is_child(pid: str) -> bool:
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return int(file.read().rpartition(b")")[2].split()[1]) == os.getpid()
    except (OSError, IndexError):
        return False


def adopt_orphans() -> bool:
    try:
        import ctypes
    except ImportError:
        return False
    return ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0


def end_all(group: int, adopts: bool) -> None:
    """Kill the command's process group, and then the adopted processes that left it."""
    send(-group, signal.SIGKILL)
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        try:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
        except ChildProcessError:
            return
        for pid in os.listdir("/proc") if adopts else []:
            if pid.isdigit() and is_child(pid):
                send(int(pid), signal.SIGKILL)
        time.sleep(POLL / 100)


def supervise(caller: int, owner: int, timeout: float, stop_file: str, command: list[str]) -> str:
    """`caller` is the parent process, and `owner` the one that wants the result."""
    folder = os.getcwd()
    adopts = sys.platform == "linux" and adopt_orphans()
    if not os.read(0, 1):
        return "stopped"
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    owner = owner if send(owner, 0) else caller  # A container may hide the owner.
    try:
        child = os.posix_spawnp(
            command[0],
            command,
            os.environ,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_DUP2, 2, 1),
            ],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # Python ignores these.
        )
    except OSError as error:
        return f"error {error.strerror}"
    try:
        print(child, flush=True)
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            woken = select.select([signals], [], [], min(POLL, left))[0]
            told_to_stop = woken and set(os.read(signals, 4096)) != {signal.SIGCHLD}
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == child:
                    return f"exit {os.waitstatus_to_exitcode(ended[1])}"
            abandoned = os.getppid() != caller or not send(owner, 0) or os.path.exists(stop_file)
            if told_to_stop or abandoned or not os.path.exists(folder):
                return "stopped"
        return "timeout"
    finally:
        end_all(child, adopts)


def main(folder: str, caller: str, owner: str, timeout: str, stop_file: str, *command: str) -> None:
    try:
        print(supervise(int(caller), int(owner), float(timeout), stop_file, [*command]), flush=True)
    finally:
        if os.getppid() != int(caller):
            import shutil

            shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)  # The interpreter's own tidying would add a sixth to this script's time.
