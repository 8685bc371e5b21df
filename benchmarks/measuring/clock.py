"""The time that solves spend in their model."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from gmki_jax.running.evaluators.black_box import BlackBoxEvaluator
from gmki_jax.running.evaluators.devices import DeviceEvaluator


@contextlib.contextmanager
def model_clock() -> Iterator[list[float]]:
    """A list that gains the seconds of each batch of runs."""
    seconds: list[float] = []

    def clocked(call: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
        def timed(self: Any, inputs: np.ndarray) -> Iterator[Any]:
            start = time.perf_counter()
            outcomes = list(call(self, inputs))
            seconds.append(time.perf_counter() - start)
            yield from outcomes

        return timed

    with contextlib.ExitStack() as stack:
        for kind in (BlackBoxEvaluator, DeviceEvaluator):
            stack.enter_context(mock.patch.object(kind, "__call__", clocked(kind.__call__)))
        yield seconds
