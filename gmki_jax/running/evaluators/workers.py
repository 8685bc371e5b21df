"""Worker processes for a black box, which can die or be killed one at a time."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import cloudpickle
import loky

from ..._gpu_memory import on_demand
from ..._threads import usable_cores, xla_threads

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Ends a worker's group when the worker or its parent is gone. It is a process, since compiled code
# that holds the GIL would keep a thread from ever running.
GUARDIAN = """
import os, signal, sys, time
import psutil
parent, worker = map(int, sys.argv[1:])
try:
    while os.getppid() == worker and psutil.Process(worker).ppid() == parent:
        time.sleep(0.2)
finally:
    os.killpg(worker, signal.SIGKILL)
"""


class Worker:
    """One process with its own copy of `task`.

    A loky pool fails all of its calls when one process dies, so each worker is a pool of one. Loky
    starts a fresh interpreter: it neither forks JAX nor imports the user's script again.
    """

    def __init__(self, pickled_task: bytes, n_workers: int) -> None:
        # The functions sent are nested, so they travel by value and the worker imports neither us
        # nor JAX.
        def install(parent: int, guardian: str) -> None:
            if os.name != "posix":
                return
            # In a group of its own it gets no Ctrl-C, and takes the programs it started with it.
            # The terminal would stop such a group as soon as one of them touched it.
            os.setpgid(0, 0)
            for number in (signal.SIGTTOU, signal.SIGTTIN):
                signal.signal(number, signal.SIG_IGN)
            command = [sys.executable, "-P", "-c", guardian, str(parent), str(os.getpid())]
            vars(sys)["_gmki_guardian"] = subprocess.Popen(command, stdin=subprocess.DEVNULL)

        def load() -> None:
            vars(sys)["_gmki_task"] = cloudpickle.loads(pickled_task)

        # JAX in a model would otherwise take every core and most of the GPU in each worker.
        threads = max(1, usable_cores() // n_workers)
        defaults = {"JAX_PLATFORMS": "cpu"} | dict.fromkeys(THREAD_VARIABLES, str(threads))
        env = {k: v for k, v in defaults.items() if k not in os.environ}
        env |= xla_threads(threads) | on_demand()
        # Loky takes a worker that grows by 300 MB for a leak, and would replace it, model and all.
        env["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"
        self.pool = loky.ProcessPoolExecutor(
            1, initializer=install, initargs=(os.getpid(), GUARDIAN), env=env
        )
        self.pid = self.pool.submit(os.getpid)
        self.ready: Future[None] = self.pool.submit(load)

    def submit(self, parameters: Any) -> Future[Any]:
        return self.pool.submit(lambda parameters: vars(sys)["_gmki_task"](parameters), parameters)

    def kill(self) -> None:
        started = self.pid.done() and self.pid.exception() is None
        self.pool.shutdown(wait=True, kill_workers=True)
        if started and os.name == "posix":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid.result(), signal.SIGKILL)


def pickled(task: Callable[..., Any]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise TypeError(
            f"The BlackBox's fn cannot be sent to another process ({type(error).__name__}: "
            f"{error}). Open files, connections and locks inside fn, or drop workers and timeout."
        ) from error
