"""Several processes on one mesh. The first decides, and the others only run the model.

Alike GPUs do not promise equal bits, so processes that each chose the points would drift apart.
"""

import builtins
import enum
import io
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ... import storage
from ...reporting.result import Result, describe, rebuild
from ..run import InversionError
from .devices import DeviceEvaluator, over_processes
from .interface import Evaluator, Outcome

# The last message goes in pieces of at most so many bytes.
PIECE = 2**24


class Order(enum.IntEnum):
    RUN = 0
    END = 1


class Team:
    """An evaluator that every process of a mesh has built, and the messages between them."""

    def __init__(self, evaluator: DeviceEvaluator) -> None:
        assert evaluator.mesh is not None
        self.evaluator, self.mesh = evaluator, evaluator.mesh
        self.leads = evaluator.mesh.devices.flat[0].process_index == jax.process_index()

    def _shared(self, array: np.ndarray) -> np.ndarray:
        """The leader's array, bit for bit. The others give one of the same shape and type."""
        data = (array if self.leads else np.zeros_like(array)).view(np.uint8)
        return over_processes(jnp.max, self.mesh, data).view(array.dtype)

    def _order(self, order: Order = Order.END, count: int = 0) -> list[int]:
        return self._shared(np.array([order, count], np.int64)).tolist()

    def _batch(self, inputs: np.ndarray) -> np.ndarray:
        count = len(inputs)
        padded = np.resize(inputs, (self.evaluator.shape_for(count), self.evaluator.dim))
        (outcome,) = self.evaluator(self._shared(padded)[:count])
        return outcome.rows

    def _message(self, data: np.ndarray) -> bytes:
        pieces = np.split(data, range(PIECE, len(data), PIECE))
        return b"".join(self._shared(piece).tobytes() for piece in pieces)

    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        """Batch by batch, so that the others are between orders whenever the leader may stop."""
        size = self.evaluator.size
        for chunk in np.split(np.arange(len(inputs)), range(size, len(inputs), size)):
            self._order(Order.RUN, len(chunk))
            yield Outcome(chunk, self._batch(inputs[chunk]), None)

    def close(self) -> None:
        self.evaluator.close()

    def solve(self, work: Callable[[Evaluator], Result]) -> Result:
        """The leader does the `work`. All return its result, or raise its error."""
        if not self.leads:
            return self._follow()
        try:
            result = work(self)
        except BaseException as error:
            self._end(error.result if isinstance(error, InversionError) else None, error)
            raise
        self._end(result, None)
        return result

    def _end(self, result: Result | None, error: BaseException | None) -> None:
        content = {
            "result": result and describe(result),
            "error": error and [type(error).__name__, str(error)],
        }
        storage.dump(file := io.BytesIO(), "message", content)
        self._order(Order.END, file.tell())
        self._message(np.frombuffer(file.getbuffer(), np.uint8))

    def _follow(self) -> Result:
        while (order := self._order())[0] == Order.RUN:
            self._batch(np.zeros((order[1], self.evaluator.dim)))
        content = storage.from_bytes(self._message(np.zeros(order[1], np.uint8)))
        result = content["result"] and rebuild(storage.FORMAT_VERSION, content["result"])
        if content["error"] is None:
            return result
        kind, message = content["error"]
        if kind in ("ValueError", "TypeError", "KeyboardInterrupt"):
            raise getattr(builtins, kind)(message)
        raise InversionError(
            message if result else f"The first process met {kind}: {message}", result
        )
