"""What passes between the steps of `EnsembleGMKI`.

Everything is where the prior is N(0, I), along the p axes of a `Subspace`. The m residuals are
whitened by the known part of the noise, which may have g unknown levels besides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ..._arrays import namespace
from ...mixtures.low_rank import LowRankMixture
from ...model.priors.gaussian import GaussianPrior
from .subspace import Subspace

NOBODY = -1
# The kinds of draws. A smooth one leaves out the axes that the runs are too few to learn, so that
# those do not blur the others' slopes. A narrow one is smooth, and lies nearer to the mean.
NARROW, SMOOTH, FULL = range(3)


class Component(NamedTuple):
    """N(mean, (I + Vᵀ diag(gains) V)⁻¹), where V holds the `directions`."""

    mean: Array  # (p,)
    directions: Array  # (r, p): orthonormal, or zero
    gains: Array  # (r,)
    levels: Array  # (2, g): the mean and the deviation of each noise level's coordinate
    sketch: Array  # (m, s): a few random sums of the residuals, whitened by noise and error
    log_evidence: Array
    starts: Array  # how many starts have reached it; zero while it is not in use
    age: Array  # iterations since its start
    width: Array  # of its draws, in its own deviations
    has_arrived: Array  # near a mode, so that it may be merged or dropped
    move: Array  # its mean's last step, in its own deviations
    curvature: Array  # its linear model's error, in noise deviations for each datum
    unexplained: Array  # that error's share of the data's variance under the prior

    def variances(self) -> Array:
        """Along each axis (p,)."""
        lost = self.gains / (1 + self.gains) @ self.directions**2
        return jnp.maximum(1 - lost, 1 / (1 + self.gains.max()))


class Runs(NamedTuple):
    """The runs that are remembered, the latest first."""

    points: Array  # (N, p)
    residuals: Array  # (N, m)
    owners: Array  # (N,): a component's index, or NOBODY
    kinds: Array  # (N,)
    iterations: Array  # (N,): the one that made each

    def after(self, new: "Runs", capacity: int) -> "Runs":
        return Runs(*(namespace(a, b).concatenate([a, b])[:capacity] for a, b in zip(new, self)))

    def window(self, k: Array | int, size: int) -> "Runs":
        """Component k's latest runs, and after them as many others as give this size."""
        xp, places = namespace(self.owners, k), range(size)
        rows = xp.argsort(self.owners != k, stable=True).take(xp.array(places), mode="wrap")
        found = Runs(*(column[rows] for column in self))
        return found._replace(
            owners=xp.where(xp.array(places) < len(self.owners), found.owners, NOBODY)
        )


class Ensemble(NamedTuple):
    components: Component  # with a leading axis of K
    subspace: Subspace
    scales: Array  # (p,): the prior variance of the model's slope along each axis
    widths: Array  # (p,): the prior's deviations: 1, unless it is flat
    # Of the linear models' errors. All components share it, or its noise would enter the masses.
    error_rank: Array
    restarts: Array  # how many are left
    iteration: Array
    key: Array  # its raw bits

    def component(self, k: Array | int) -> Component:
        return Component(*(part[k] for part in self.components))

    def normals(self, purpose: int, shape: tuple[int, ...]) -> Array:
        """This iteration's standard normal numbers. They are the same in float32 and float64."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32")
        key = jax.random.fold_in(jax.random.fold_in(key, self.iteration), purpose)
        return jax.random.normal(key, shape, jnp.float32).astype(self.scales.dtype)

    def mixture(self, prior: GaussianPrior) -> LowRankMixture:
        """In the coordinates of `Result.mixture`. A new start has no weight beside older ones."""
        c, subspace, g = self.components, self.subspace, self.components.levels.shape[-1]
        (count, rank), dim, dtype = c.gains.shape, len(prior.mean), c.mean.dtype
        counts = (c.starts > 0) & ((c.age > 0) | (c.age == 0).all())
        means = subspace.embed(c.mean, jnp.zeros((count, dim), dtype), c.levels[:, 0])
        widths = jnp.ones(dim, dtype).at[subspace.support].set(self.widths)
        # Each noise level has a direction of its own.
        directions = jnp.pad(subspace.unrotated(c.directions), ((0, 0), (0, g), (0, g)))
        return LowRankMixture(
            jax.nn.log_softmax(jnp.where(counts, c.log_evidence, -jnp.inf)),
            prior.from_standard(means),
            prior.widened(widths),
            jnp.append(subspace.support, jnp.arange(dim - g, dim, dtype=subspace.support.dtype)),
            directions.at[:, rank:, len(self.scales) :].set(jnp.eye(g, dtype=dtype)[None]),
            jnp.hstack([c.gains, jnp.maximum(c.levels[:, 1] ** -2 - 1, 0)]),
        )


class State(NamedTuple):
    """What the next step needs."""

    mixture: LowRankMixture
    iteration: Array
    ensemble: Ensemble
    runs: Runs
