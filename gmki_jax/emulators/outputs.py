"""A model's outputs as a few coefficients, so that their number costs an emulator nothing."""

from typing import NamedTuple

import numpy as np

from .._arrays import padded_size

# So few outputs are emulated one by one.
FEW_OUTPUTS = 32
MOST_COEFFICIENTS, MOST_BASIS_NUMBERS = 128, 2**23
# Directions in which the runs vary by less than this share of the largest hold only rounding.
NEGLIGIBLE_SHARE = 1e-7
# Extra outputs count so many times less than others.
FAINT = 1e4
# A run is wild if its outputs lie this many times further out than most.
WILD = 100.0


class Compressed(NamedTuple):
    """outputs ≈ offset + coefficients·basis. An output that some run lacks is NaN in `offset`."""

    offset: np.ndarray  # (size,)
    basis: np.ndarray  # (r, size)
    coefficients: np.ndarray  # (n, r), in units that matter about equally
    is_wild: np.ndarray  # (n,): the runs that were too far out, and were drawn in


def compress(
    outputs: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray | None,
    whole_rank: bool = False,
    is_extra: np.ndarray | bool = False,
) -> Compressed:
    """Principal components of outputs (n, size), which it overwrites.

    `weights` say how much each run matters. `scales` are the outputs' noise deviations; without
    them, each output is measured by its own spread. With `whole_rank`, later runs may vary in ways
    that these do not, so nothing is dropped that need not be. An output that `is_extra` is carried
    along, and has no say in the emulator's settings.
    """
    whole = np.isfinite(outputs).all(0)
    outputs[:, ~whole] = 0
    offset = outputs[weights.argmax()].copy()
    outputs -= offset
    spreads = (
        np.minimum(
            weights @ abs(outputs) / weights.sum(), WILD * np.quantile(abs(outputs), 0.75, axis=0)
        )
        if scales is None or np.isnan(scales).any()
        else scales.copy()
    )
    spreads[spreads == 0] = 1
    scales = spreads if scales is None else np.where(np.isfinite(scales), scales, spreads)
    scales = scales * np.where(is_extra, FAINT, 1)
    outputs /= scales
    offset[~whole] = np.nan
    # A wild run keeps its direction, but must not drown the others.
    lengths = np.sqrt(np.einsum("ij,ij->i", outputs, outputs))
    longest = (
        np.inf if whole_rank else WILD * np.quantile(lengths, 0.75) + np.finfo(float).tiny ** 0.5
    )
    is_wild = lengths > longest
    outputs[is_wild] *= (longest / lengths[is_wild])[:, None]
    if len(offset) <= (2 * MOST_COEFFICIENTS if whole_rank else FEW_OUTPUTS):
        return Compressed(offset, np.diag(scales)[whole], outputs[:, whole], is_wild)
    lengths = np.minimum(lengths, longest)
    shrink = 1 / np.maximum(
        lengths, max(weights @ lengths / weights.sum(), np.finfo(float).tiny ** 0.5)
    )
    if len(offset) <= len(outputs):
        _, stretches, axes = np.linalg.svd(outputs * shrink[:, None], full_matrices=False)
    else:
        squares, mixes = np.linalg.eigh(outputs @ outputs.T * shrink * shrink[:, None])
        stretches, axes = np.sqrt(abs(squares[::-1])), mixes.T[::-1] * shrink
    most = min(
        MOST_COEFFICIENTS * (1 + whole_rank),
        max(1, MOST_BASIS_NUMBERS // len(offset)),
        len(stretches),
    )
    rank = min(most, padded_size(int((stretches > NEGLIGIBLE_SHARE * stretches[0]).sum()), 8))
    axes = (
        axes[:rank] if len(offset) <= len(outputs) else np.linalg.qr((axes[:rank] @ outputs).T)[0].T
    )
    return Compressed(offset, axes * scales, outputs @ axes.T, is_wild)
