"""The prior as the methods see it."""

from typing import NamedTuple, cast

import jax
import numpy as np

from ..._arguments import Array, Same
from ..._arrays import across, full_precision, namespace, solve_lower
from ...mixtures.dense import GaussianMixture, from_factors

# With more coordinates than this, a copy of a round's points takes noticeable time.
COSTLY_TO_COPY = 8192


class GaussianPrior(NamedTuple):
    """The prior in the methods' coordinates, where it is always Gaussian or flat.

    The coordinate of a flat prior on a half line is both: Gaussian between zero and the bound,
    which lies at infinity, and flat on the other side of zero.
    """

    mean: Array  # (d,)
    scale: Array  # deviations (d,), or a lower factor (d, d)
    proper: Array  # (d,): 0 where the prior is flat on either side, else 1
    sides: Array | None = None  # (d,): of each half line 1 if it runs upwards, or −1; else 0

    def stiffness(self, x: Array) -> Array:
        """1 where the prior is Gaussian at the points x (..., d), and 0 where it is flat."""
        proper = across(self.proper, x)
        return proper if self.sides is None else proper + (across(self.sides, x) * x < 0)

    def misfit(self, z: Array) -> Array:
        """Minus the log density, up to a constant, where the Gaussian part is standard normal."""
        return (
            z**2 @ self.proper / 2 if self.sides is None else (z**2 * self.stiffness(z)).sum(-1) / 2
        )

    def standardise(self, offsets: Array) -> Array:
        """Offsets (..., d) in units of the prior's deviations."""
        if self.scale.ndim == 2:
            return solve_lower(self.scale, offsets)
        return offsets / across(self.scale, offsets)

    def residual(self, x: Array) -> Array:
        """Σ₀^(-1/2) (x − r₀), (..., d)."""
        return self.standardise(x - across(self.mean, x)) * self.stiffness(x)

    def slopes(self, x: Array, offsets: Array) -> Array:
        """How the residual at x (..., d) changes along each of the `offsets` (..., n, d)."""
        return self.standardise(offsets) * self.stiffness(x)[..., None, :]

    def _leaves_alone(self, x: Array) -> bool:
        """Whether x is costly to copy, and this prior is the standard normal."""
        is_large = (
            namespace(x, *self) is np and len(self.mean) > COSTLY_TO_COPY and x.dtype == float
        )
        return is_large and not self.mean.any() and bool((self.scale == 1).all())

    def to_standard(self, x: Same) -> Same:
        if self._leaves_alone(x):
            return x
        return cast(Same, self.standardise(x - across(self.mean, x)))

    @full_precision
    def from_standard(self, z: Same) -> Same:
        if self._leaves_alone(z):
            return z
        offsets = z @ self.scale.T if self.scale.ndim == 2 else z * across(self.scale, z)
        return cast(Same, across(self.mean, z) + offsets)

    def widened(self, widths: Array) -> Array:
        """The `scale`, times these widths (d,) along the coordinates of the standard normal."""
        return self.scale * across(widths, self.scale)

    @full_precision
    def mixture_from_standard(self, mixture: GaussianMixture) -> GaussianMixture:
        factors = (
            self.scale @ mixture.factors
            if self.scale.ndim == 2
            else self.scale[None, :, None] * mixture.factors
        )
        return from_factors(mixture.log_weights, self.from_standard(mixture.means), factors)

    def astype(self, dtype: np.dtype) -> "GaussianPrior":
        return cast(GaussianPrior, jax.tree.map(lambda part: part.astype(dtype), self))
