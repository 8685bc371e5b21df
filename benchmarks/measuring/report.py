"""What every benchmark prints: the machine, and a table that is also saved as JSON."""

import importlib.metadata
import json
import os
import platform
import resource
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

OUT = Path("out")


def machine() -> dict[str, Any]:
    versions = {
        name: importlib.metadata.version(name) for name in ("gmki-jax", "jax", "numpy", "scipy")
    }
    device = jax.devices()[0]
    return {
        "device": f"{device.device_kind} ({device.platform}, {platform.machine()})",
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | versions


def _on_one_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple]) -> Iterator[Any]:
    """`function(*job)` for each job, in order, in float64, by a process on each core."""
    import loky

    context = loky.backend.get_context()
    cores, free = sorted(psutil.Process().cpu_affinity()), context.Queue()
    for core in cores:
        free.put(core)
    env = {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
    with loky.ProcessPoolExecutor(
        len(cores), initializer=_on_one_core, initargs=(free,), env=env
    ) as pool:
        yield from (future.result() for future in [pool.submit(function, *job) for job in jobs])


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if platform.system() == "Darwin" else 1024)
        / 1e9
    )


def spread(values: Iterable[float], digits: str = ".3g") -> str:
    """The median and the range."""
    low, middle, high = np.quantile(list(values), [0, 0.5, 1])
    return f"{middle:{digits}}" + ("" if low == high else f" ({low:{digits}} to {high:{digits}})")


class Table:
    """Prints Markdown rows as they come, and keeps out/NAME.json up to date."""

    def __init__(self, name: str) -> None:
        self.path, self.rows = OUT / f"{name}.json", []
        OUT.mkdir(exist_ok=True)
        print(
            f"\n{name}: " + ", ".join(f"{key} {value}" for key, value in machine().items()) + "\n"
        )

    @staticmethod
    def read(name: str) -> list[dict[str, Any]]:
        """The rows of an earlier run."""
        return json.loads((OUT / f"{name}.json").read_text())["rows"]

    def add(self, row: dict[str, Any]) -> None:
        if not self.rows or row.keys() != self.rows[-1].keys():
            print(
                "\n" * bool(self.rows) + "| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|"
            )
        cells = (
            f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()
        )
        print("| " + " | ".join(cells) + " |", flush=True)
        self.rows.append(row)
        self.path.write_text(
            json.dumps({"machine": machine(), "rows": self.rows}, indent=1, default=float)
        )
