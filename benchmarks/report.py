"""What every benchmark prints: the machine, and a table that is also saved as JSON."""

import importlib.metadata
import json
import os
import platform
import resource
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

OUT = Path("out")


def machine() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("gmki-jax", "jax", "numpy", "scipy")}
    device = jax.devices()[0]
    return {
        "device": f"{device.device_kind} ({device.platform}, {platform.machine()})",
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | versions


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if platform.system() == "Darwin" else 1024) / 1e9


def spread(values: Iterable[float], digits: str = ".3g") -> str:
    """The median and the range."""
    low, middle, high = np.quantile(list(values), [0, 0.5, 1])
    return f"{middle:{digits}}" + ("" if low == high else f" ({low:{digits}} to {high:{digits}})")


class Table:
    """Prints Markdown rows as they come, and keeps out/NAME.json up to date."""

    def __init__(self, name: str) -> None:
        self.path, self.rows = OUT / f"{name}.json", []
        OUT.mkdir(exist_ok=True)
        print(f"\n{name}: " + ", ".join(f"{key} {value}" for key, value in machine().items()) + "\n")

    def add(self, row: dict[str, Any]) -> None:
        if not self.rows or row.keys() != self.rows[-1].keys():
            print("\n" * bool(self.rows) + "| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
        self.rows.append(row)
        self.path.write_text(json.dumps({"machine": machine(), "rows": self.rows}, indent=1, default=float))
