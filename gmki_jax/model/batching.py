"""How many forward runs of a JAX model go into one `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._arguments import Array, whole_number
from .tracing import computed_arrays

# Small batches stay in a CPU's cache.
CPU_BATCH = 16
# XLA splits an operation on more bytes than this over the cores, which slows a batch on each core.
ONE_CORE_BYTES = 2**17
# For an accelerator that does not report its memory, and inside traced code, which cannot ask.
ACCELERATOR_BATCH = 1024
LARGEST_BATCH = 4096


def default_batch_size(device: Any, bytes_per_run: Callable[[], int]) -> int:
    """A cache's worth of runs on a CPU; on an accelerator, what half its free memory holds."""
    if device.platform == "cpu":
        return CPU_BATCH
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return ACCELERATOR_BATCH
    free = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return max(1, min(LARGEST_BATCH, free // (2 * max(bytes_per_run(), 1))))


def threaded_batch_size(traced: Any) -> int:
    """For a CPU that runs a batch of this traced model on each core.

    A batch shares the model's constants, so it is worth as many bytes as those.
    """
    shared = sum(constant.nbytes for constant in traced.consts)
    sizes = (array.size * array.dtype.itemsize for array in computed_arrays(traced.jaxpr))
    return max(1, max(ONE_CORE_BYTES, shared) // max([1, *sizes]))


def even_batch_size(count: int, limit: int) -> int:
    """The size, at most `limit`, that cuts `count` runs into the fewest equal batches."""
    return -(-count // -(-count // limit))


def map_in_chunks(
    function: Callable[..., jax.Array], x: Array, batch_size: int | None
) -> jax.Array:
    """`vmap(function)(x)`, at most `batch_size` rows at a time, and traced only once."""
    if batch_size is None:
        batch_size = CPU_BATCH if jax.default_backend() == "cpu" else ACCELERATOR_BATCH
    size = even_batch_size(len(x), whole_number(batch_size, "batch_size"))
    if size == len(x):
        return jax.vmap(function)(x)
    padded = jnp.pad(x, ((0, -len(x) % size), (0, 0)), mode="edge")
    rows = jax.lax.map(jax.vmap(function), padded.reshape(-1, size, x.shape[1]))
    return rows.reshape(len(padded), -1)[: len(x)]
