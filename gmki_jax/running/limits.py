"""Refusing, before it starts, a problem that cannot fit in memory."""

import psutil

from ..methods.interface import Strategy


def check_memory(strategy: Strategy, dim: int, n_observations: int, n_derivatives: int) -> None:
    """Dense d × d matrices for each component, one group of outputs, and a round's residuals must all fit."""
    group = (strategy.round_size or 2 * dim + 1) // (strategy.n_components if strategy.round_size else 1)
    matrices = 40 * strategy.n_components * dim**2
    outputs = 6 * group * (n_observations + n_derivatives)
    residuals = 3 * strategy.n_components * group * (min(group, n_observations) + n_derivatives)
    needed, available = 8 * (matrices + outputs + residuals), psutil.virtual_memory().total
    if needed > available:
        raise ValueError(
            f"{dim:,} parameters and {n_observations:,} observations would need about {needed / 1e9:,.0f} GB of "
            f"memory, and this machine has {available / 1e9:,.0f} GB. Use fewer parameters (a truncated expansion "
            "of a field, say), fewer components, or fewer observations."
        )
