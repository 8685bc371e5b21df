"""Running a `BlackBox`: in this process, in workers, or on the user's executor."""

import asyncio
import collections
import concurrent.futures as futures
import contextlib
import copy
import math
import queue
import re
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from ..._floating import as_caller, with_callers_modes
from ...model.black_box import BlackBox
from ...model.space import Space
from ...model.tracing import first_line
from .interface import Outcome
from .workers import Worker, pickled

# The output, or else the traceback.
Reply = tuple[Any, str | None]
# A batched model on an executor, whose size is unknown, gets each round in so many calls.
EXECUTOR_SHARES = 8
# Seconds of silence after which an executor is asked whether it is still there.
HEARTBEAT = 10.0


class ExecutorLost(Exception):
    """Nothing is left to run the model on."""


def _guarded(
    fn: Callable[[Any], Any], abandon_after: float | None = None, shares_memory: bool = False
) -> Callable[[Any], Reply]:
    """`fn`, with its exceptions as text and its output copied before `fn` can write to it again."""

    def call(parameters: Any) -> Reply:
        try:
            output = fn(parameters)
        except (Exception, SystemExit):
            return None, traceback.format_exc()
        if output is None:
            return None, "the model returned None."
        return (output.copy() if type(output) is np.ndarray else _copied(output)), None

    def _copied(output: Any) -> Any:
        try:
            return copy.deepcopy(output) if shares_memory else output
        except TypeError:
            return output

    # An executor's task cannot be killed from outside, so the task itself stops waiting.
    def call_in_thread(parameters: Any) -> Reply:
        replies: list[Reply] = []
        thread = threading.Thread(target=lambda: replies.append(call(parameters)), daemon=True)
        thread.start()
        thread.join(abandon_after)
        return (
            replies[0]
            if replies
            else (None, f"TimeoutError: no answer within timeout={abandon_after} s.")
        )

    return call if abandon_after is None else call_in_thread


class _Portable:
    """A function that survives plain pickle, lambda or not, and is serialised only once."""

    def __init__(self, function: Callable[[Any], Reply]) -> None:
        self.function, self.payload = function, b""

    def __call__(self, parameters: Any) -> Reply:
        return self.function(parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        self.payload = self.payload or pickled(self.function)
        return cloudpickle.loads, (self.payload,)


class BlackBoxEvaluator:
    def __init__(
        self,
        box: BlackBox,
        space: Space,
        read: Callable[[Any, int], np.ndarray],
        batch_size: int | None,
    ) -> None:
        """`read` turns the outputs of so many runs into rows."""
        self.cleanup = contextlib.ExitStack()
        self.box = self.cleanup.enter_context(box.opened())
        self.space, self.read, self.batch_size = space, read, batch_size
        self.workers: list[Worker] = []
        self.submitted: dict[futures.Future[Reply], np.ndarray] = {}
        if self.box.executor is None and (self.box.workers or self.box.timeout):
            self.payload = pickled(_guarded(with_callers_modes(self.box.fn)))

    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        size = 1
        if self.box.batched:
            shares = self.box.workers or (EXECUTOR_SHARES if self.box.executor else 1)
            size = min(math.ceil(len(inputs) / shares), self.batch_size or len(inputs))
        calls = [
            np.arange(start, min(start + size, len(inputs)))
            for start in range(0, len(inputs), size)
        ]

        def argument(call: np.ndarray) -> Any:
            return self.space.argument(inputs[call] if self.box.batched else inputs[call][0])

        if self.box.executor is not None:
            replies = self._on_executor(self.box.executor, calls, argument)
        elif self.box.workers or self.box.timeout:
            replies = self._in_workers(calls, argument)
        else:
            task = _guarded(self.box.fn)
            replies = ((call, as_caller(task, argument(call))) for call in calls)
        for call, (output, error) in replies:
            whole = output if self.box.batched and error is None else [output] * len(call)
            yield Outcome(call, self.read(whole, len(call)), error)

    def _on_executor(
        self,
        executor: futures.Executor,
        calls: list[np.ndarray],
        argument: Callable[[np.ndarray], Any],
    ) -> Iterator[tuple[np.ndarray, Reply]]:
        model = with_callers_modes(self.box.fn)
        task = _Portable(_guarded(model, self.box.timeout, shares_memory=True))
        self.submitted = {_submit(executor, task, argument(call)): call for call in calls}
        finished: queue.SimpleQueue[futures.Future[Reply]] = queue.SimpleQueue()
        for future in self.submitted:
            future.add_done_callback(finished.put)
        while self.submitted:
            try:
                future = finished.get(timeout=HEARTBEAT)
            except queue.Empty:
                # A cluster that has gone may never settle its futures, but it refuses new work.
                _submit(executor, int).cancel()
                continue
            yield self.submitted.pop(future), _executor_reply(future)

    def _in_workers(
        self, calls: list[np.ndarray], argument: Callable[[np.ndarray], Any]
    ) -> Iterator[tuple[np.ndarray, Reply]]:
        count, timeout = self.box.workers or 1, self.box.timeout or math.inf
        waiting = collections.deque(calls)
        busy: dict[Worker, tuple[futures.Future[Reply], np.ndarray, float]] = {}
        while waiting or busy:
            while len(self.workers) < count:
                self.workers.append(Worker(self.payload, count))
            # A run's clock starts only once its worker has loaded the model.
            for worker in self.workers[:]:
                if waiting and worker not in busy and worker.ready.done():
                    if (error := worker.ready.exception()) is not None:
                        raise ExecutorLost(
                            f"A worker could not load the model: {error!r}. "
                            "Make sure that the workers can import every module that it uses."
                        ) from error
                    try:
                        future = worker.submit(argument(waiting[0]))
                    except futures.BrokenExecutor:
                        self._retire(worker)
                    else:
                        busy[worker] = future, waiting.popleft(), time.monotonic() + timeout
            awaited: list[futures.Future[Any]] = [future for future, _, _ in busy.values()]
            awaited += [worker.ready for worker in self.workers if waiting and worker not in busy]
            deadline = min([time.monotonic() + 1, *(end for _, _, end in busy.values())])
            futures.wait(awaited, max(0, deadline - time.monotonic()), futures.FIRST_COMPLETED)
            for worker, (future, call, end) in list(busy.items()):
                if future.done():
                    reply = _worker_reply(future)
                elif time.monotonic() >= end:
                    reply = (
                        None,
                        f"TimeoutError: no answer within timeout={timeout} s. The worker was "
                        "killed.",
                    )
                else:
                    continue
                del busy[worker]
                if not future.done() or isinstance(future.exception(), futures.BrokenExecutor):
                    self._retire(worker)
                yield call, reply

    def _retire(self, worker: Worker) -> None:
        worker.kill()
        self.workers.remove(worker)

    def close(self) -> None:
        for future in self.submitted:
            future.cancel()
        try:
            self.cleanup.close()  # The model stops its own work while its workers still live.
        finally:
            for worker in self.workers[:]:
                self._retire(worker)


def _submit(executor: futures.Executor, *call: Any) -> futures.Future[Any]:
    try:
        return executor.submit(*call)
    except (TypeError, ValueError):
        raise
    except (Exception, asyncio.CancelledError) as error:
        raise ExecutorLost(
            f"The executor takes no more work, so its cluster may be gone: {error!r}. "
            "Start it again and resume."
        ) from error


def _executor_reply(future: futures.Future[Reply]) -> Reply:
    """The task catches the model's own errors, so any other is the executor's."""
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if isinstance(
        error, futures.BrokenExecutor | futures.CancelledError | asyncio.CancelledError | OSError
    ):
        raise ExecutorLost(
            f"The executor broke, lost its cluster or cancelled a run: {first_line(error)}. Start "
            "it again and resume. With workers= instead, a dead worker is replaced."
        ) from error
    return None, "".join(traceback.format_exception_only(error))


def _worker_reply(future: futures.Future[Reply]) -> Reply:
    error = future.exception()
    if error is None:
        return future.result()
    if not isinstance(error, futures.BrokenExecutor):
        return None, "".join(traceback.format_exception_only(error))
    codes = re.findall(r"exit codes of the workers are \{(.*?)\}", str(error))
    return None, (
        f"{type(error).__name__}: the worker process died{f', with {codes[0]}' if codes else ''}. "
        "The model crashed or exited, or the system killed it for lack of memory."
    )
