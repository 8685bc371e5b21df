"""How many cores this process may use, and work on each of them."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import loky

T = TypeVar("T")
# Where Slurm, PBS, Grid Engine and LSF state a job's cores. They do not always enforce them.
SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
# XLA sizes its thread pools by the first of these that is set, and otherwise by affinity alone.
XLA_VARIABLES = ("PJRT_NPROC", "NPROC")


def control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups and of all above them, in version 1 or 2."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            # Version 1 mounts a controller under its own name, or under that of its whole set.
            for mount in {controllers, controllers and controller}:
                for group in (Path(place), *Path(place).parents):
                    yield root / "sys/fs/cgroup" / mount / group.relative_to("/")


def _quotas(root: Path) -> Iterator[int]:
    """The CPU quotas of the control groups, in cores."""
    for group in control_groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # "max" and -1 are no quota, and a container may not see the groups above its own.
            with contextlib.suppress(OSError, ValueError):
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that affinity, cgroups and batch schedulers leave to this process."""
    counts = [int(loky.cpu_count()), *_quotas(root)]
    for name in SCHEDULER_VARIABLES:
        with contextlib.suppress(KeyError, ValueError):
            counts.append(int(os.environ[name]))
    return max(1, min(counts))


def xla_threads(count: int) -> dict[str, str]:
    """The variables that give XLA so many threads, unless the user has chosen a number."""
    return {} if any(name in os.environ for name in XLA_VARIABLES) else {"PJRT_NPROC": str(count)}


def _cap_xla() -> None:
    """Hold XLA to the job's cores. It reads its cap once, when JAX first computes.

    The cap stays out of `os.environ`, which therefore shows only what the user has set.
    """
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (cores := usable_cores()) != seen:
        for name, value in xla_threads(cores).items():
            os.putenv(name, value)


def withdraw_xla_cap() -> None:
    """Once JAX has started. A job that this process submits may have other cores."""
    for name in xla_threads(1):
        os.unsetenv(name)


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


# On import, since a script may compute with JAX before it calls the library.
_cap_xla()
