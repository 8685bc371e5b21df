"""Running a `BlackBox`: in this process, in workers, or on the user's executor."""

import collections
import concurrent.futures as futures
import math
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from .._arguments import real_array
from ..model.black_box import BlackBox
from ..model.problem import Problem
from .interface import Outcome
from .workers import Worker, pickled

# The output, or else the traceback.
Reply = tuple[Any, str | None]


class ExecutorLost(Exception):
    """Nothing is left to run the model on."""


def _guarded(fn: Callable[[Any], Any], abandon_after: float | None = None) -> Callable[[Any], Reply]:
    """`fn`, with its exceptions as text and its output copied before `fn` can write to it again."""

    def call(parameters: Any) -> Reply:
        try:
            output = fn(parameters)
        except Exception:
            return None, traceback.format_exc()
        return (output.copy() if isinstance(output, np.ndarray | list) else output), None

    # An executor's task cannot be killed from outside, so the task itself stops waiting.
    def call_in_thread(parameters: Any) -> Reply:
        replies: list[Reply] = []
        thread = threading.Thread(target=lambda: replies.append(call(parameters)), daemon=True)
        thread.start()
        thread.join(abandon_after)
        return replies[0] if replies else (None, f"TimeoutError: no answer within timeout={abandon_after} s.")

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
    def __init__(self, problem: Problem, batch_size: int | None) -> None:
        self.box: BlackBox = problem.forward
        self.data, self.space, self.batch_size = problem._data, problem._space, batch_size
        self.workers: list[Worker] = []
        self.submitted: dict[futures.Future[Reply], np.ndarray] = {}
        if self.box.executor is None and (self.box.workers or self.box.timeout):
            self.payload = pickled(_guarded(self.box.fn))

    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        size = 1
        if self.box.batched:
            shares = self.box.workers or (8 if self.box.executor else 1)
            size = min(math.ceil(len(inputs) / shares), self.batch_size or len(inputs))
        calls = [np.arange(start, min(start + size, len(inputs))) for start in range(0, len(inputs), size)]

        def argument(call: np.ndarray) -> Any:
            return self.space.named(inputs[call] if self.box.batched else inputs[call][0])

        if self.box.executor is not None:
            replies = self._on_executor(self.box.executor, calls, argument)
        elif self.box.workers or self.box.timeout:
            replies = self._in_workers(calls, argument)
        else:
            task = _guarded(self.box.fn)
            replies = ((call, task(argument(call))) for call in calls)
        for call, (output, error) in replies:
            yield Outcome(call, self._rows(output, len(call), error), error)

    def _rows(self, output: Any, count: int, error: str | None) -> np.ndarray:
        if error is not None:
            return np.full((count, self.data.size), np.nan)
        outputs = real_array(output, "The output of forward")
        if not self.box.batched:
            outputs = outputs[None]
        return self.data.rows(outputs, count, "The output of forward")

    def _on_executor(
        self, executor: futures.Executor, calls: list[np.ndarray], argument: Callable[[np.ndarray], Any]
    ) -> Iterator[tuple[np.ndarray, Reply]]:
        task = _Portable(_guarded(self.box.fn, self.box.timeout))
        try:
            self.submitted = {executor.submit(task, argument(call)): call for call in calls}
        except RuntimeError as error:
            raise ExecutorLost(f"The executor takes no more work: {error!r}.") from error
        for future in futures.as_completed(list(self.submitted)):
            call = self.submitted.pop(future)
            if future.cancelled() or isinstance(future.exception(), futures.BrokenExecutor):
                raise ExecutorLost(
                    "The executor broke or cancelled a run. With workers= instead, a dead worker is replaced."
                )
            yield call, _reply(future)

    def _in_workers(
        self, calls: list[np.ndarray], argument: Callable[[np.ndarray], Any]
    ) -> Iterator[tuple[np.ndarray, Reply]]:
        count, timeout = self.box.workers or 1, self.box.timeout or math.inf
        queue = collections.deque(calls)
        busy: dict[Worker, tuple[futures.Future[Reply], np.ndarray, float]] = {}
        while queue or busy:
            while len(self.workers) < count:
                self.workers.append(Worker(self.payload, count))
            # A run's clock starts only once its worker has loaded the model.
            for worker in self.workers[:]:
                if queue and worker not in busy and worker.ready.done():
                    if (error := worker.ready.exception()) is not None:
                        raise ExecutorLost(f"A worker could not load the model: {error!r}.") from error
                    try:
                        future = worker.submit(argument(queue[0]))
                    except futures.BrokenExecutor:
                        self._retire(worker)
                    else:
                        busy[worker] = future, queue.popleft(), time.monotonic() + timeout
            awaited: list[futures.Future[Any]] = [future for future, _, _ in busy.values()]
            awaited += [worker.ready for worker in self.workers if queue and worker not in busy]
            deadline = min([time.monotonic() + 1, *(end for _, _, end in busy.values())])
            futures.wait(awaited, max(0, deadline - time.monotonic()), futures.FIRST_COMPLETED)
            for worker, (future, call, end) in list(busy.items()):
                if future.done():
                    reply = _reply(future)
                elif time.monotonic() >= end:
                    reply = (
                        None,
                        f"TimeoutError: no answer within timeout={timeout} s. The worker was killed.",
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
        for worker in self.workers[:]:
            self._retire(worker)


def _reply(future: futures.Future[Reply]) -> Reply:
    error = future.exception()
    return future.result() if error is None else (None, "".join(traceback.format_exception_only(error)))
