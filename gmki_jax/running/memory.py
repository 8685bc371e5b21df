"""Refusing, before it starts, a problem that cannot fit in the memory that this job may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from .._threads import control_groups
from ..methods.interface import Strategy
from ..model.archive import KEPT_NUMBERS, bytes_per_run
from ..model.space import Space

# Copies of a round's points and of its outputs that are alive at once.
POINT_COPIES, OUTPUT_COPIES = 8, 6


def _cgroup_limits(root: Path) -> Iterator[int]:
    for group in control_groups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            # "max" is no limit, and a container may not see the groups above its own.
            with contextlib.suppress(OSError, ValueError):
                yield int((group / name).read_text())


def _process_limits() -> Iterator[int]:
    with contextlib.suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield soft


def memory_limit(root: Path = Path("/")) -> tuple[int, str]:
    """The bytes that this process may use, and what sets that."""
    return min(
        [(psutil.virtual_memory().total, "this machine has")]
        + [(limit, "this job's control group allows") for limit in _cgroup_limits(root)]
        + [(limit, "this process's resource limit (ulimit) allows") for limit in _process_limits()]
    )


def check_memory(
    strategy: Strategy, space: Space, n_outputs: int, n_derivatives: int, is_dense: bool
) -> None:
    """The method's algebra, a round's points and outputs, and the archive must all fit."""
    group, width = strategy.smallest_round, n_outputs + n_derivatives
    runs, entries = strategy.planned_runs or 100 * group, space.shown_slices[-1].stop
    outputs = OUTPUT_COPIES * group * width + 3 * min(KEPT_NUMBERS, runs * width)
    points = POINT_COPIES * (strategy.round_size or group) * space.dim
    archive = (strategy.planned_runs or 0) * bytes_per_run(space)
    needed = strategy.memory(n_outputs) + 8 * (outputs + points + entries) + archive
    available, source = memory_limit()
    if needed > available:
        remedy = (
            "Use a coarser grid, a lower max_evaluations, fewer members or fewer observations."
            if not is_dense
            else "With Gaussian noise use EnsembleGMKI, which keeps no d × d matrix. Or use fewer "
            "parameters, components or observations."
        )
        raise ValueError(
            f"{space.dim:,} parameters and {n_outputs:,} observations would need about "
            f"{needed / 1e9:,.0f} GB of memory, and {source} {available / 1e9:,.1f} GB. {remedy}"
        )
