"""Square roots of a covariance: linear maps from standard normal coefficients to a Gaussian."""

import abc
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._arguments import LARGEST_ASYMMETRY, Array
from ..._arrays import full_precision

# A singular covariance's factor leaves out less than this share of any variance.
SMALLEST_PIVOT = 1e-10


class Spectrum(NamedTuple):
    """The variance that each of a prior's principal axes carries, up to a common factor."""

    variances: np.ndarray  # (rank,)
    axes: np.ndarray | None = None  # (rank, rank), a row each; None if they are the coordinates


class Root(abc.ABC):
    """A matrix L (size, rank) with the covariance L Lᵀ. It need not be held as one."""

    rank: int

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array:
        """L z (..., size), for NumPy or JAX coefficients (..., rank)."""

    @abc.abstractmethod
    def solve(self, offsets: np.ndarray) -> np.ndarray:
        """Coefficients (n, rank) that give the `offsets` (n, size), or come close to them."""

    @property
    @abc.abstractmethod
    def variances(self) -> np.ndarray:
        """The diagonal (size,) of L Lᵀ."""

    @abc.abstractmethod
    def spectra(self) -> list[Spectrum]:
        """One for each run of coordinates that has a scale of its own."""


class DenseRoot(Root):
    def __init__(self, factor: Array) -> None:
        self.factor, self.rank = factor, factor.shape[1]

    @full_precision
    def __call__(self, z: Array) -> Array:
        return z @ self.factor.T.astype(z.dtype, copy=False)

    @functools.cached_property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.factor, self.factor)

    @property
    def _units(self) -> np.ndarray:
        """Each row is measured in its own deviation, so that the user's units do not matter."""
        return np.sqrt(np.where(self.variances > 0, self.variances, 1))[:, None]

    def solve(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.factor / self._units, offsets.T / self._units)[0].T

    def spectra(self) -> list[Spectrum]:
        rows = np.asarray(self.factor) / self._units
        variances, axes = scipy.linalg.eigh(rows.T @ rows, driver="evd")
        return [Spectrum(np.maximum(variances, 0), axes.T)]


def thin_factor(cov: np.ndarray, name: str) -> np.ndarray:
    """L (d, rank) with L Lᵀ = cov, which may be singular, by Cholesky's method with pivots."""
    variances, problem = np.diag(cov), f"{name} must be symmetric positive semidefinite, but"
    if variances.min() < 0 or not variances.any():
        raise ValueError(f"{problem} has {variances.min():g} on its diagonal.")
    units = np.sqrt(np.where(variances > 0, variances, variances[variances > 0].min()))[:, None]
    correlation = cov / units / units.T
    if abs(correlation - correlation.T).max() > LARGEST_ASYMMETRY:
        raise ValueError(f"{problem} is not symmetric. Pass the covariance, not a factor of it.")
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(correlation, SMALLEST_PIVOT, lower=True)
    factor = np.tril(lower[:, :rank])[np.argsort(order)]
    if abs(factor @ factor.T - correlation).max() > LARGEST_ASYMMETRY:
        # Pivots at the level of the matrix's own rounding magnify that. Eigenvectors do not.
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -LARGEST_ASYMMETRY * values[-1]:
            raise ValueError(f"{problem} is indefinite. Check it, or add to its diagonal.")
        kept = values > max(-values[0], SMALLEST_PIVOT)
        factor = vectors[:, kept] * np.sqrt(values[kept])
    return np.asarray(factor * np.sqrt(variances)[:, None])


def symmetric_root(cov: np.ndarray) -> np.ndarray:
    """The one symmetric L with L Lᵀ = cov. Unlike eigenvectors it is the same on every machine."""
    values, vectors = scipy.linalg.eigh(cov, driver="evd")
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
