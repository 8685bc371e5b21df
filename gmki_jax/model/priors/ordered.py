"""The order statistics of one distribution, as a map from the standard normal."""

import copy
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import Array, whole_number
from ..._arrays import namespace, special
from ..._floating import shielded
from .distributions import Distribution, Flat, Joint, Periodic
from .entries import as_distribution


@shielded
class Ordered(Joint):
    """Independent draws of one distribution, sorted into increasing order.

    Its density is n! times theirs, so the evidence stays normalised.

    Args:
        distribution: the distribution of one number, from this library or from SciPy.
        n: the number of draws.
    """

    def __init__(self, distribution: Any, n: int) -> None:
        self.distribution: Distribution = as_distribution(distribution, "distribution", True)
        self.shape = (whole_number(n, "n"),)
        if math.prod(self.distribution.shape) != 1:
            raise ValueError(
                f"distribution must be of one number, not of shape {self.distribution.shape}."
            )
        if isinstance(self.distribution, Flat | Periodic | Joint):
            kind = type(self.distribution).__name__
            raise TypeError(
                f"{kind} has no quantiles, so its draws cannot be ordered. "
                "Give a proper prior, such as Uniform or Normal."
            )

    def arguments(self) -> dict[str, Any]:
        return {"distribution": self.distribution, "n": self.shape[0]}

    @functools.cached_property
    def quick(self) -> "Ordered":
        tabulated = copy.copy(self)
        tabulated.distribution = self.distribution.quick
        return tabulated

    def from_normal(self, z: Array) -> Array:
        """Each is the least of those that are still to come, given that all lie above the last."""
        xp, to_come = namespace(z), np.arange(self.shape[0], 0, -1, dtype=z.dtype)
        log_above = xp.cumsum(special(z).log_ndtr(-z) / np.broadcast_to(to_come, z.shape), -1)
        below, above = -xp.expm1(log_above), xp.exp(log_above)
        # From the nearer end, so that both tails keep their digits.
        nearer = xp.maximum(xp.minimum(below, above), np.finfo(z.dtype).tiny)
        scores = xp.where(below < above, 1, -1).astype(z.dtype) * special(z).ndtri(nearer)
        return self.distribution.from_normal(scores[..., None])[..., 0]

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.distribution.support()
