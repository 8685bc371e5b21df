"""Worker processes for a black box, which can die or be killed one at a time."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import cloudpickle
import loky

from .interface import usable_cores

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """One process with its own copy of `task`.

    A loky pool fails all of its calls when one process dies, so each worker is a pool of one. Loky starts a
    fresh interpreter: it neither forks JAX nor imports the user's script again.
    """

    def __init__(self, pickled_task: bytes, n_workers: int) -> None:
        # The functions sent are nested, so they travel by value and the worker imports neither us nor JAX.
        def install(parent: int) -> int:
            def end_with_parent() -> None:
                while os.getppid() == parent:
                    time.sleep(0.1)
                os.killpg(0, signal.SIGKILL)

            if os.name == "posix":
                # In a group of its own it gets no Ctrl-C, and takes the programs it started with it.
                os.setpgid(0, 0)
                threading.Thread(target=end_with_parent, daemon=True).start()
            return os.getpid()

        def load() -> None:
            vars(sys)["_gmki_task"] = cloudpickle.loads(pickled_task)

        # A model that imports JAX would otherwise reserve most of the GPU in each worker.
        defaults = {"JAX_PLATFORMS": "cpu"} | dict.fromkeys(THREAD_VARIABLES, str(max(1, usable_cores() // n_workers)))
        self.pool = loky.ProcessPoolExecutor(1, env={k: v for k, v in defaults.items() if k not in os.environ})
        self.pid = self.pool.submit(install, os.getpid())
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
            f"The BlackBox's fn cannot be sent to another process ({type(error).__name__}: {error}). "
            "Open files, connections and locks inside fn, or drop workers and timeout."
        ) from error
