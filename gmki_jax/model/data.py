"""The observations with their noise, and the whitened residual that they define."""

import math
from typing import Any

import numpy as np

from .._arguments import Array, cholesky_factor, finite_array, positive_array, real_array
from .._arrays import log_determinants, namespace, solve_lower


class Data:
    """Observations of any `shape`. `values` and `std` (size,) are the unmasked ones, flattened."""

    def __init__(self, observations: Any, noise_std: Any, noise_cov: Any) -> None:
        masked = np.ma.isMaskedArray(observations)
        full = real_array(observations.data if masked else observations, "observations")
        used = ~np.ma.getmaskarray(observations) if masked else np.ones(full.shape, bool)
        if not used.any():
            raise ValueError("observations is empty or wholly masked: give at least one value.")
        if not np.isfinite(full[used]).all():
            raise ValueError(
                "observations holds NaN or infinity. To leave missing values out, mask them: "
                "numpy.ma.masked_invalid(observations)."
            )
        if (noise_std is None) == (noise_cov is None):
            raise ValueError("Give exactly one of noise_std and noise_cov.")
        self.observations = np.ma.array(full, mask=~used) if masked else full
        self.shape, self.indices, self.values = full.shape, np.flatnonzero(used), full[used]
        self.size = len(self.values)
        self._factor = None
        if noise_cov is None:
            std = real_array(noise_std, "noise_std")
            if std.ndim and not self.matches(std.shape):
                raise ValueError(
                    f"noise_std must be a scalar or have the observations' shape {self.shape}, not {std.shape}. "
                    "For a covariance matrix use noise_cov."
                )
            std = np.broadcast_to(std.ravel(), full.size)[self.indices]
            self.noise = self.std = positive_array(std, "noise_std")
        else:
            cov = real_array(noise_cov, "noise_cov")
            if cov.shape != (full.size, full.size) and not cov.size == full.size == 1:
                raise ValueError(
                    f"noise_cov must have shape {(full.size, full.size)}, a row for each observation, "
                    f"not {cov.shape}. For independent noise use noise_std."
                )
            cov = cov.reshape(full.size, full.size)[np.ix_(self.indices, self.indices)]
            self.noise = finite_array(cov, "noise_cov")
            self._factor = cholesky_factor(self.noise, "noise_cov")
            self.std = np.sqrt(np.diag(self.noise))

    def matches(self, shape: tuple[int, ...]) -> bool:
        """Whether this is the observations' shape. One number may come as a scalar or as a vector."""
        return shape == self.shape or {shape, self.shape} == {(), (1,)}

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if not self.matches(shape):
            raise ValueError(
                f"{name} has shape {shape}, but observations has shape {self.shape}. "
                "Reshape one of them: shapes are never broadcast."
            )

    def rows(self, outputs: np.ndarray, count: int, name: str) -> np.ndarray:
        """`select`, for outputs from outside that should hold `count` runs."""
        if outputs.shape[:1] != (count,):
            raise ValueError(f"{name} must have shape {(count, *self.shape)}, a row for each run, not {outputs.shape}.")
        self.check_shape(outputs.shape[1:], f"{name}, for one run,")
        return self.select(outputs)

    def select(self, outputs: Array) -> Array:
        """Outputs (n, *shape) as rows (n, size) of their unmasked entries."""
        rows = outputs.reshape(len(outputs), math.prod(self.shape))
        return rows if rows.shape[1] == self.size else rows[:, self.indices]

    def failed(self, rows: Array) -> Array:
        """Which rows (n, size) are NaN, infinite, or so far from the data that sums of squares overflow."""
        limit = 1e100 if rows.dtype == np.float64 else 1e15
        with np.errstate(over="ignore"):
            reach = np.minimum(limit * self.std, np.finfo(rows.dtype).max).astype(rows.dtype)
        return ~(abs(rows - self.values.astype(rows.dtype)[None]) < reach[None]).all(-1)

    def residuals(self, rows: Array) -> Array:
        """Σ_η^(-1/2) (G − y) for rows (n, size); a row of NaN for a failed run."""
        xp = namespace(rows)
        offsets = xp.where(self.failed(rows)[:, None], np.nan, rows - self.values.astype(rows.dtype)[None])
        if self._factor is None:
            return offsets / self.std.astype(rows.dtype)[None]
        return solve_lower(self._factor.astype(rows.dtype), offsets)

    @property
    def log_normaliser(self) -> float:
        """The log likelihood of a perfect fit."""
        log_det = np.log(self.std).sum() if self._factor is None else log_determinants(self._factor)
        return float(-log_det - self.size / 2 * math.log(2 * math.pi))
