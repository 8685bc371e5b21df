"""Running a JAX model: in batches of one compiled shape, on a device or across a mesh."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arguments import Array
from ..model.batching import default_batch_size, even_batch_size
from .interface import Outcome, usable_cores


def batched(function: Callable[[Array], Array], mesh: Mesh | None) -> Any:
    """`function` compiled over a leading axis, which a mesh splits evenly over all of its devices.

    `shard_map` keeps each run on its device. Automatic partitioning would gather the batch at every FFT.
    """
    if mesh is None:
        return jax.jit(jax.vmap(function))
    rows = PartitionSpec(mesh.axis_names)
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False))


class DeviceEvaluator:
    """Evaluates `function` (d,) → (width,) in `dtype`.

    Every batch has one shape, the last padded with repeats. So the model compiles once, and a run's output
    does not depend on the batch, or the device, that it falls in.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        dim: int,
        dtype: np.dtype,
        round_size: int | None,
        largest: int,
        batch_size: int | None,
        mesh: Mesh | None,
    ) -> None:
        self.x64 = dtype == np.float64
        self.sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        devices = 1 if mesh is None else mesh.size
        if batch_size is not None and batch_size < devices:
            raise ValueError(f"batch_size must be at least the mesh's {devices} devices, not {batch_size}.")
        device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]

        def bytes_per_run() -> int:
            usage = batched(function, None).lower(jax.ShapeDtypeStruct((8, dim), dtype)).compile().memory_analysis()
            return 0 if usage is None else (usage.temp_size_in_bytes + usage.output_size_in_bytes) // 8

        with jax.enable_x64(self.x64):
            each = min(default_batch_size(device, bytes_per_run), largest)
            if batch_size is not None:
                each = min(each, batch_size // devices) if device.platform == "cpu" else batch_size // devices
            if device.platform == "cpu":
                each = even_batch_size(round_size or each, each)
            else:
                each = even_batch_size(-(-(round_size or 256) // devices), each)
            if mesh is not None and mesh.is_multi_process:
                from jax.experimental import multihost_utils

                # Free memory differs between processes, but the shape must not.
                each = int(multihost_utils.process_allgather(np.int32(each)).min())
            self.size = each * devices
            traced = batched(function, mesh).trace(
                jax.ShapeDtypeStruct((self.size, dim), dtype, sharding=self.sharding)
            )
            self.compiled = traced.lower().compile()

        # XLA gives one small batch little more than one core, so a CPU takes a batch on each. A model that
        # calls back into Python may not be safe in threads.
        self.threads = 1
        if mesh is None and device.platform == "cpu" and "callback" not in str(traced.jaxpr):
            self.threads = max(1, min(usable_cores(), (batch_size or largest) // self.size))
        self.pool = ThreadPoolExecutor(self.threads)

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        padded = inputs[np.minimum(np.arange(self.size), len(inputs) - 1)]
        with jax.enable_x64(self.x64):
            if self.sharding is None:
                rows = self.compiled(padded)
            else:
                rows = self.compiled(jax.make_array_from_callback(padded.shape, self.sharding, padded.__getitem__))
                if not rows.is_fully_addressable:
                    from jax.experimental import multihost_utils

                    rows = multihost_utils.process_allgather(rows, tiled=True)
            return np.asarray(rows)[: len(inputs)].astype(float)

    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        starts = range(0, len(inputs), self.size)
        # A few batches ahead keep the threads busy, while few enough outputs wait in memory.
        ahead = 16 * self.threads
        for first in range(0, len(starts), ahead):
            chunks = [np.arange(start, min(start + self.size, len(inputs))) for start in starts[first : first + ahead]]
            mapper: Any = self.pool.map if self.threads > 1 and len(chunks) > 1 else map
            for chunk, rows in zip(chunks, mapper(self._run, [inputs[chunk] for chunk in chunks])):
                yield Outcome(chunk, rows, None)

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
