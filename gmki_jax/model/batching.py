"""How many forward runs of a JAX model go into one `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._arguments import Array, whole_number

# Small batches stay in a CPU's cache.
CPU_BATCH = 16
# For an accelerator that does not report its memory, and inside traced code, which cannot ask.
ACCELERATOR_BATCH = 1024
LARGEST_BATCH = 4096


def default_batch_size(device: Any, bytes_per_run: Callable[[], int]) -> int:
    """A cache's worth of runs on a CPU; on an accelerator, as many as fit in half of its free
    memory.
    """
    if device.platform == "cpu":
        return CPU_BATCH
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return ACCELERATOR_BATCH
    free = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return max(1, min(LARGEST_BATCH, free // (2 * max(bytes_per_run(), 1))))


def even_batch_size(count: int, limit: int) -> int:
    """The size, at most `limit`, that cuts `count` runs into the fewest equal batches."""
    return -(-count // -(-count // limit))


def map_in_chunks(
    function: Callable[..., jax.Array], x: Array, batch_size: int | None
) -> jax.Array:
    """`vmap(function)(x)`, at most `batch_size` rows at a time. `function` is traced and compiled
    once.
    """
    if batch_size is None:
        batch_size = CPU_BATCH if jax.default_backend() == "cpu" else ACCELERATOR_BATCH
    size = even_batch_size(len(x), whole_number(batch_size, "batch_size"))
    if size == len(x):
        return jax.vmap(function)(x)
    padded = jnp.pad(x, ((0, -len(x) % size), (0, 0)), mode="edge")
    rows = jax.lax.map(jax.vmap(function), padded.reshape(-1, size, x.shape[1]))
    return rows.reshape(len(padded), -1)[: len(x)]
