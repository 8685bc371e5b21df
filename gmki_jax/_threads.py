"""How many cores this process may use, and work on each of them."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import loky

T = TypeVar("T")
# Where Slurm, PBS, Grid Engine and LSF state a job's cores. They do not always enforce them.
SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")


def usable_cores() -> int:
    """The cores that affinity, cgroups and batch schedulers leave to this process."""
    counts = [int(loky.cpu_count())]
    for name in SCHEDULER_VARIABLES:
        with contextlib.suppress(KeyError, ValueError):
            counts.append(int(os.environ[name]))
    return max(1, min(counts))


def side_by_side(work: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """`map`, in threads: XLA fills the cores better with a small job on each."""
    if len(arguments[0]) <= 1:
        return list(map(work, *arguments))
    x64, device = (getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_device"))

    def run(*own: Any) -> T:
        # JAX's settings are each thread's own.
        with jax.enable_x64(x64), jax.default_device(device), jax.set_mesh(None):
            return work(*own)

    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(run, *arguments))
