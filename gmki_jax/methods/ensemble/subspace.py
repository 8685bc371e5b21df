"""The directions along which the model's slope is learnt.

A few thousand runs cannot teach the slope along a field's finest scales. Those coordinates keep
their prior, and their effect counts as the regression's error. So a step costs the same however
fine the grid is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._arguments import Array
from ..._arrays import namespace
from ...model.likelihoods.noise import KNOWN, Noise
from ...model.priors.distributions import Distribution
from ...model.priors.roots import Spectrum
from ...model.space import Space

# An axis is learnt if it is among its prior's first so many, or has at least this share of the
# variance of the last of those. No more than the most are.
FEWEST_AXES, LEAST_SHARE, MOST_AXES = 4096, 0.9, 16384
# The coordinates at which each noise level is tabulated, in its prior's deviations.
LEVEL_GRID = np.linspace(-8, 8, 4097)


class Subspace(NamedTuple):
    support: Array  # (p,): the coordinates that it spans
    rotation: Array  # (q, q): the first q axes, as rows over the first q of those
    spectrum: Array  # (p,): the slopes' variances as the prior suggests them, summing to 1
    groups: Array  # (p,): axes of one prior and of similar variance have the same index
    proper: Array  # (p,): 0 where the prior is flat
    periods: Array  # (p,)
    log_levels: Array  # (g, grid): the logarithm of each noise level, over LEVEL_GRID
    level_of: Array  # (m,): each datum's level, or g if its noise is known

    def restrict(self, z: Array) -> Array:
        """Points (..., d) along the axes (..., p)."""
        own, q = z[..., self.support], len(self.rotation)
        return namespace(z).concatenate([own[..., :q] @ self.rotation.T, own[..., q:]], axis=-1)

    def unrotated(self, x: Array) -> Array:
        """Vectors (..., p) along the axes, in the coordinates of the `support`."""
        q = len(self.rotation)
        return jnp.concatenate([x[..., :q] @ self.rotation, x[..., q:]], axis=-1)

    def embed(self, x: Array, rest: Array, levels: Array) -> Array:
        """The points (n, d) with x (n, p) along the axes, these noise levels, and the `rest`."""
        points = jnp.asarray(rest).at[:, self.support].set(self.unrotated(x), unique_indices=True)
        return points.at[:, points.shape[1] - levels.shape[1] :].set(levels)

    def noise(self, levels: Array) -> Array:
        """Each datum's deviation (m,), at these coordinates (g,) of the levels."""
        return jnp.exp(jnp.pad(self.log_levels_at(levels), (0, 1)))[self.level_of]

    def log_levels_at(self, levels: Array) -> Array:
        grid = LEVEL_GRID.astype(levels.dtype)
        return jax.vmap(lambda at, table: jnp.interp(at, grid, table))(levels, self.log_levels)


def _spectra(block: Distribution) -> list[Spectrum]:
    """A prior that JAX is tracing tells nothing about its axes."""
    return Distribution.spectra(block) if block.is_traced else block.spectra()


def subspace_of(space: Space, noise: Noise) -> Subspace:
    """Each of the prior's entries starts with the same share, however many numbers it has."""
    blocks = [b for b, own in zip(space.blocks, space.block_slices) if own.stop <= space.n_forward]
    spectra = [spectrum for block in blocks for spectrum in _spectra(block)]
    parts = [own.variances / own.variances.sum() for own in spectra]
    shares, sizes = np.concatenate(parts), list(map(len, parts))
    is_rotated = np.repeat([own.axes is not None for own in spectra], sizes)
    least = np.repeat([LEAST_SHARE * np.sort(own)[-FEWEST_AXES:][0] for own in parts], sizes)
    ranked = np.argsort(-shares, kind="stable")
    chosen = ranked[(shares >= least)[ranked]][:MOST_AXES]
    chosen = np.union1d(chosen, np.flatnonzero(space.prior.proper[: space.n_forward] == 0))
    support = np.append(np.flatnonzero(is_rotated), chosen[~is_rotated[chosen]])
    spectrum = np.maximum(shares[support], np.finfo(np.float32).eps / len(support))
    kinds = np.repeat(np.arange(len(sizes)), sizes)[support], np.floor(np.log(spectrum))
    count = space.dim - space.n_forward
    levels = space.noise_alone()
    xp = jnp if levels.is_traced else np
    grid = xp.tile(LEVEL_GRID[:, None], 1 + count)
    return Subspace(
        support.astype(np.int32),
        scipy.linalg.block_diag(np.eye(0), *(s.axes for s in spectra if s.axes is not None)),
        spectrum / spectrum.sum(),
        np.unique(np.column_stack(kinds), axis=0, return_inverse=True)[1].astype(np.int32),
        space.prior.proper[support],
        space.periods[support],
        xp.log(levels.standard_values(grid)[:, 1:].T),
        np.where(noise.levels == KNOWN, count, noise.levels).astype(np.int32),
    )
