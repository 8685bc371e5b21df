"""A square root of a Matérn correlation on a grid, with no matrix over the cells.

Along each axis the grid has an orthonormal basis that nearly diagonalises the correlation. In the
product of those bases, the covariance of the smoothest functions is kept whole, and of the others
only the diagonal. What that leaves out lies at the grid's edges, so the grid is padded a little.
A Matérn kernel is a mixture of Gaussian ones, each a product over the axes, so all of this is
computed one axis at a time.
"""

import functools
import math
from typing import Any

import jax.scipy.fft
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

from ..._arguments import Array
from ..._arrays import full_precision, in_blocks, namespace
from .roots import Root, Spectrum, symmetric_root

# So many basis functions keep their whole covariance. A grid with no more cells is exact.
LEADING = 1024
# The correlation's errors reach about this share of a side into the grid, or two lengths.
EDGE_SHARE, EDGE_LENGTHS = 1 / 16, 2.0
# A longer axis takes the cosine transform in place of a matrix.
LONGEST_DENSE_AXIS = 1280
# The mixture of Gaussian kernels leaves out this much weight at either end.
NEGLECTED_WEIGHT = 1e-12
# The numbers that are transformed at once, where many fields are.
CHUNK_NUMBERS = 2**22


def gaussian_mixture(smoothness: float, nearest: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights w and rates a with ρ(h) = Σ w exp(−a h²), for h = 0 and from the `nearest` on.

    ρ(h) is the mean of exp(−ν h² / 2g), with g drawn from Gamma(ν). The trapezoidal rule in log g
    converges exponentially.
    """
    if math.isinf(smoothness):
        return np.ones(1), np.full(1, 0.5)
    low = scipy.special.gammaincinv(smoothness, NEGLECTED_WEIGHT)
    high = scipy.special.gammainccinv(smoothness, NEGLECTED_WEIGHT)
    low = max(low, min(smoothness * nearest**2, high) / (-2 * math.log(NEGLECTED_WEIGHT)))
    step = 0.4 / math.sqrt(max(smoothness, 1))
    logs = np.arange(math.log(high), math.log(low) - 2 * step, -step)
    weights = step * np.exp(smoothness * logs - np.exp(logs) - math.lgamma(smoothness))
    # All narrower kernels are white noise at these distances, as the last one is.
    weights[-1] = max(1 - weights[:-1].sum(), 0)
    return weights, smoothness / 2 * np.exp(-logs)


def correlations(points: np.ndarray, smoothness: float) -> np.ndarray:
    """The dense matrix, for a few points (n, D) in units of the lengths."""
    squares = ((points[:, None] - points) ** 2).sum(-1)
    nearest = math.sqrt(squares[squares > 0].min(initial=1))
    terms = (w * np.exp(-a * squares) for w, a in zip(*gaussian_mixture(smoothness, nearest)))
    return np.asarray(sum(terms))


class _Axis:
    """The eigenvectors of the exponential kernel on n cells, the smoothest first."""

    def __init__(self, n: int, step: float) -> None:
        # That kernel's inverse is tridiagonal.
        ends = np.bincount([0, n - 1], np.full(2, math.exp(-step)), n)
        basis = scipy.linalg.eigh_tridiagonal(-ends, -np.ones(n - 1))[1]
        self.n, self.basis = n, basis * np.sign(basis[:1])

    def synthesise(self, x: Array) -> Array:
        """From the first coefficients (..., r) to the cells (..., n)."""
        return x @ self.basis[:, : x.shape[-1]].T.astype(x.dtype, copy=False)

    def analyse(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x @ self.basis)

    def spread(self, variances: np.ndarray) -> np.ndarray:
        """The cells' variances (..., n), from those of independent coefficients."""
        return np.asarray(variances @ self.basis.T**2)

    def diagonal(self, kernels: np.ndarray) -> np.ndarray:
        """Each coefficient's variance (s, n), for stationary kernels (s, n) by their lag."""
        spectra = abs(scipy.fft.rfft(self.basis, 2 * self.n, axis=0)) ** 2
        overlaps = scipy.fft.irfft(spectra, axis=0)[: self.n]
        return np.asarray(2 * kernels @ overlaps - kernels[:, :1])

    def leading(self, kernel: np.ndarray, count: int) -> np.ndarray:
        """The covariance of the first so many coefficients."""
        basis = self.basis[:, :count]
        return np.asarray(basis.T @ scipy.linalg.toeplitz(kernel) @ basis)


class _LongAxis(_Axis):
    """The same by cosines, whose products have closed forms."""

    def __init__(self, n: int, step: float) -> None:
        self.n, self.angles = n, np.pi / n * np.arange(n)
        self.norms = np.sqrt(np.where(self.angles > 0, 2, 1) / n)

    def synthesise(self, x: Array) -> Array:
        fft = scipy.fft if namespace(x) is np else jax.scipy.fft
        missing = [(0, 0)] * (x.ndim - 1) + [(0, self.n - x.shape[-1])]
        return fft.idct(namespace(x).pad(x, missing), norm="ortho")

    def analyse(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.fft.dct(x, norm="ortho"))

    def spread(self, variances: np.ndarray) -> np.ndarray:
        halves = variances * self.norms**2 / 2
        doubled = scipy.fft.fft(halves * np.exp(-1j * self.angles)).real
        return np.asarray(halves.sum(-1, keepdims=True) + doubled)

    def _sums(self, kernels: np.ndarray) -> np.ndarray:
        """Σ kernel(lag) exp(−i angle lag), at each angle."""
        return np.asarray(scipy.fft.rfft(kernels, 2 * self.n)[..., : self.n])

    def diagonal(self, kernels: np.ndarray) -> np.ndarray:
        inner = 2 * self._sums(kernels * (1 - self.angles / np.pi)).real - kernels[..., :1]
        edges = self._sums(kernels).imag[..., 1:] / np.sin(self.angles[1:])
        return np.concatenate([inner[..., :1], inner[..., 1:] + 2 * edges / self.n], axis=-1)

    def leading(self, kernel: np.ndarray, count: int) -> np.ndarray:
        angles, norms, k = self.angles[:count], self.norms[:count], np.arange(count)
        sines, halves = self._sums(kernel).imag[:count] * np.sin(angles / 2), np.cos(angles / 2)
        gaps = np.sin((angles[:, None] + angles) / 2) * np.sin((angles[:, None] - angles) / 2)
        cross = (np.outer(sines, halves) - np.outer(halves, sines)) / (gaps + np.eye(count))
        cross *= np.outer(norms, norms) * ((k[:, None] + k) % 2 == 0)
        return np.asarray(cross + np.diag(self.diagonal(kernel)[:count]))


def _leading_box(shape: tuple[int, ...], steps: np.ndarray) -> tuple[int, ...]:
    """How many of each axis's functions lead, so that all axes resolve about the same length."""
    box = [1] * len(shape)
    while open_axes := [
        i
        for i, n in enumerate(shape)
        if box[i] < n and math.prod(box) // box[i] * (box[i] + 1) <= LEADING
    ]:
        box[min(open_axes, key=lambda i: box[i] / (shape[i] * steps[i]))] += 1
    return tuple(box)


class GridRoot(Root):
    """Of the field on a grid of this `shape`, or at some of its `cells` (n, D), times `std`.

    `steps` is the spacing in units of the lengths.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        steps: np.ndarray,
        smoothness: float,
        std: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> None:
        unresolved = np.subtract(shape, _leading_box(shape, steps))
        pads = np.minimum(np.floor(EDGE_SHARE * unresolved), np.ceil(EDGE_LENGTHS / steps))
        self.shape, self.pads, self.cells, self.std = shape, pads.astype(int), cells, std
        self.padded = tuple(int(n) for n in shape + 2 * self.pads)
        self.rank, self.box = math.prod(self.padded), _leading_box(self.padded, steps)
        self.axes = [
            (_Axis if n <= LONGEST_DENSE_AXIS else _LongAxis)(n, step)
            for n, step in zip(self.padded, steps)
        ]
        weights, rates = gaussian_mixture(smoothness, steps.min())
        kernels = [
            np.exp(-np.outer(rates, (step * np.arange(n)) ** 2))
            for n, step in zip(self.padded, steps)
        ]
        operands = [(a.diagonal(k), [0, i + 1]) for i, (a, k) in enumerate(zip(self.axes, kernels))]
        grid = np.einsum(weights, [0], *sum(operands, ()), range(1, len(shape) + 1), optimize=True)
        self.powers = np.maximum(grid, np.finfo(float).eps * grid.max())
        self.is_leading = np.zeros(self.padded, bool)
        self.is_leading[tuple(map(slice, self.box))] = True
        block = np.zeros((math.prod(self.box),) * 2)
        for weight, *own in zip(weights, *kernels):
            parts = (axis.leading(k, count) for axis, k, count in zip(self.axes, own, self.box))
            block += functools.reduce(np.kron, parts, weight)
        self.block = symmetric_root(block)
        self.amplitudes = np.where(self.is_leading, 0, np.sqrt(self.powers))
        # Each cell gets exactly its variance.
        self.scale = std / np.sqrt(self._selected(self._padded_variances()))

    def _along_axes(self, name: str, x: Array) -> Array:
        """Each axis's method of that name, on the last D axes of x."""
        for axis in self.axes:
            x = getattr(axis, name)(namespace(x).moveaxis(x, -len(self.axes), -1))
        return x

    def _padded_variances(self) -> np.ndarray:
        variances, columns = self._along_axes("spread", self.amplitudes**2), self.block.T
        for some in np.array_split(columns, -(-len(columns) * self.rank // CHUNK_NUMBERS)):
            variances += (self._along_axes("synthesise", some.reshape(-1, *self.box)) ** 2).sum(0)
        return np.asarray(variances)

    def _selected(self, padded: Array) -> Array:
        """The entries (..., size) of fields on the padded grid."""
        if self.cells is not None:
            return padded[(..., *(self.cells + self.pads).T)]
        box: Any = (..., *map(slice, self.pads, self.pads + self.shape))
        inner = padded[box]
        return inner.reshape(*padded.shape[: -len(self.shape)], math.prod(self.shape))

    @full_precision
    def _field(self, z: Array) -> Array:
        xp, box = namespace(z), (slice(None), *map(slice, self.box))
        grid = z.reshape(len(z), *self.padded)
        leading = grid[box].reshape(len(z), len(self.block)) @ self.block.astype(
            z.dtype, copy=False
        )
        missing = [(0, 0), *((0, n - r) for n, r in zip(self.padded, self.box))]
        grid = grid * self.amplitudes.astype(z.dtype, copy=False)[None]
        grid += xp.pad(leading.reshape(len(z), *self.box), missing)
        field = self._selected(self._along_axes("synthesise", grid))
        return field * self.scale.astype(z.dtype, copy=False)[None]

    def __call__(self, z: Array) -> Array:
        rows = z.reshape(-1, self.rank)
        if isinstance(rows, np.ndarray):
            fields = in_blocks(self._field, CHUNK_NUMBERS // self.rank, rows)
        else:
            fields = self._field(rows)
        return fields.reshape(*z.shape[:-1], len(self.scale))

    def solve(self, offsets: np.ndarray) -> np.ndarray:
        """Cells without a value of their own take the nearest one's."""
        from scipy.ndimage import distance_transform_edt

        owners = np.full(self.rank, -1)
        owners[self._selected(np.arange(self.rank).reshape(self.padded))] = range(len(self.scale))
        owners = owners.reshape(self.padded)
        owners = owners[tuple(distance_transform_edt(owners < 0, return_indices=True)[1])]
        terms = np.asarray(self._along_axes("analyse", (offsets / self.scale)[:, owners]))
        z = terms / np.sqrt(self.powers)
        z[:, self.is_leading] = np.linalg.lstsq(self.block, terms[:, self.is_leading].T)[0].T
        return z.reshape(len(z), self.rank)

    @property
    def variances(self) -> np.ndarray:
        return self.std**2

    def spectra(self) -> list[Spectrum]:
        return [Spectrum(self.powers.ravel())]
