"""Keeping JAX from reserving most of a GPU in a process that has to share it."""

import os

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# A user who has set one of these has decided how much JAX reserves.
MEMORY_VARIABLES = (PREALLOCATE, "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def on_demand() -> dict[str, str]:
    """The variables under which JAX takes a GPU's memory only as it needs it."""
    return {} if any(os.environ.get(name) for name in MEMORY_VARIABLES) else {PREALLOCATE: "false"}


def leave_gpu_to_the_model() -> None:
    """For a process whose model runs outside its JAX. JAX reads the setting once, as it starts."""
    os.environ.update(on_demand())
