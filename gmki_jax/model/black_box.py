"""The marker for a forward model that JAX must not trace."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

from .._arguments import positive_number, whole_number
from .._gpu_memory import leave_gpu_to_the_model


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """Any Python function of NumPy float64 parameters, as a forward model.

    Args:
        fn: takes one parameter vector, or a dict for a dict prior, and returns the observations'
            shape.
        workers: run it in this many processes. By default it runs in the caller's.
        executor: run it on this `concurrent.futures.Executor`, such as Dask's
            `client.get_executor()`.
        timeout: seconds after which a call counts as failed.
        batched: `fn` takes and returns many runs at once, on a leading axis.
    """

    fn: Callable[[Any], Any]
    _: dataclasses.KW_ONLY
    workers: int | None = None
    executor: Executor | None = None
    timeout: float | None = None
    batched: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function, not {self.fn!r:.80}.")
        if self.workers is not None:
            whole_number(self.workers, "workers")
        if self.timeout is not None:
            positive_number(self.timeout, "timeout")
        if self.executor is not None and self.workers is not None:
            raise ValueError(
                "Give workers or executor, not both: an executor brings its own workers."
            )
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r:.80}. "
                "For Dask pass client.get_executor()."
            )
        # Here, since stating the problem may already start JAX.
        leave_gpu_to_the_model()

    def __call__(self, parameters: Any) -> Any:
        return self.fn(parameters)

    @contextlib.contextmanager
    def opened(self) -> Iterator["BlackBox"]:
        """The model for one solve. A subclass can use this to clean up when the solve ends."""
        yield self
