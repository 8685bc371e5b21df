"""Refusing, before it starts, a problem that cannot fit in the memory that this job may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..methods.interface import Strategy
from ..model.archive import KEPT_NUMBERS

# Copies of each d × d matrix of a component, and of a round's outputs, that are alive at once.
MATRIX_COPIES, OUTPUT_COPIES = 40, 6


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control groups and of all above them, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder, name = (
                ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            )
            for group in (Path(place), *Path(place).parents):
                # "max" is no limit, and a container may not see the groups above its own.
                with contextlib.suppress(OSError, ValueError):
                    yield int(
                        (
                            root / "sys/fs/cgroup" / folder / group.relative_to("/") / name
                        ).read_text()
                    )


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


def check_memory(strategy: Strategy, dim: int, n_outputs: int, n_derivatives: int) -> None:
    """Dense d × d matrices for each component, a round's outputs and the archive must all fit."""
    group, width = strategy.smallest_round, n_outputs + n_derivatives
    matrices = MATRIX_COPIES * strategy.n_components * dim**2
    outputs = OUTPUT_COPIES * group * width + 3 * min(
        KEPT_NUMBERS, (strategy.planned_runs or 100 * group) * width
    )
    residuals = 3 * strategy.n_components * group * (min(group, n_outputs) + n_derivatives)
    needed, (available, source) = 8 * (matrices + outputs + residuals), memory_limit()
    if needed > available:
        raise ValueError(
            f"{dim:,} parameters and {n_outputs:,} observations would need about "
            f"{needed / 1e9:,.0f} GB of memory, and {source} {available / 1e9:,.1f} GB. Use fewer "
            "parameters (a truncated expansion of a field, say), fewer components, or fewer "
            "observations."
        )
