"""Stand-ins for the model, fitted to its runs where the prior is standard normal."""

from typing import Any

from .frame import Frame, owners
from .inputs import Inputs
from .kernel import Interpolant
from .local import KernelEmulator, Settings
from .quadratic import Cubic, Quadratic, QuadraticEmulator

Emulator = KernelEmulator | QuadraticEmulator

__all__ = [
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
        *terms, _ = emulator.quadratic
        cubic = emulator.quadratic.cubic
        return common | {"quadratic": terms, "cubic": cubic and list(cubic)}
    *mapping, whitening = emulator.inputs
    return common | {
        "inputs": mapping,
        "whitening": list(whitening),
        "interpolant": list(emulator.interpolant),
    }


def rebuild(saved: dict[str, Any]) -> Emulator:
    frame, outputs = Frame(*saved["frame"]), (saved["offset"], saved["basis"])
    if "quadratic" in saved:
        # Format 2 had no cubic terms.
        cubic = Cubic(*saved["cubic"]) if saved.get("cubic") else None
        constant, slopes, bends = saved["quadratic"]
        return QuadraticEmulator(frame, Quadratic(constant, slopes, bends, cubic), *outputs)
    in_values, origin, links, wide = saved["inputs"]
    inputs = Inputs(in_values, origin, links, wide, Frame(*saved["whitening"]))
    return KernelEmulator(frame, inputs, Settings(), Interpolant(*saved["interpolant"]), *outputs)
