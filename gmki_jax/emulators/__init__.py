"""Stand-ins for the forward model, fitted to its runs. Points are where the prior is standard
normal.
"""

from typing import Any

from .frame import Frame, owners
from .inputs import Inputs
from .kernel import Interpolant
from .local import KernelEmulator, Settings
from .quadratic import Quadratic, QuadraticEmulator

Emulator = KernelEmulator | QuadraticEmulator
RECORDS = (Frame, Inputs, Interpolant, KernelEmulator, Settings, Quadratic, QuadraticEmulator)

__all__ = [
    "RECORDS",
    "Emulator",
    "Frame",
    "KernelEmulator",
    "QuadraticEmulator",
    "describe",
    "owners",
    "rebuild",
]


def describe(emulator: Emulator) -> dict[str, Any]:
    """Plain data for a saved result, which no class's name or fields enter."""
    common = {"frame": list(emulator.frame), "offset": emulator.offset, "basis": emulator.basis}
    if isinstance(emulator, QuadraticEmulator):
        return common | {"quadratic": list(emulator.quadratic)}
    *mapping, whitening = emulator.inputs
    return common | {
        "inputs": mapping,
        "whitening": list(whitening),
        "interpolant": list(emulator.interpolant),
    }


def rebuild(saved: dict[str, Any]) -> Emulator:
    frame, outputs = Frame(*saved["frame"]), (saved["offset"], saved["basis"])
    if "quadratic" in saved:
        return QuadraticEmulator(frame, Quadratic(*saved["quadratic"]), *outputs)
    in_values, origin, links, wide = saved["inputs"]
    inputs = Inputs(in_values, origin, links, wide, Frame(*saved["whitening"]))
    return KernelEmulator(frame, inputs, Settings(), Interpolant(*saved["interpolant"]), *outputs)
