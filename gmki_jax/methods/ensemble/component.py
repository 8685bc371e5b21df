"""One component's part of an iteration: linearise the model over its runs, and update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Array
from ..._arrays import wrapped
from .kalman import error_rank, kalman_update
from .regression import Linearisation, linearise
from .state import NOBODY, Component, Ensemble, Runs
from .subspace import Subspace

# Components draw at this width until the search is over. Wider draws can straddle two modes for
# good, and narrower ones fall into local minima.
SEARCH_WIDTH = 0.5
# A component has arrived once its step is below this share of the radius of full draws, or after
# this share of the iterations.
ARRIVED, PATIENCE = 0.3, 0.4
# A component that is held back stays twice as wide as the way that is left, up to this share of the
# prior's width. With precise data it would otherwise narrow first, and then crawl.
WIDEST_HELD = 0.3
# So many random sums of the residuals stand in for all of them, where only sizes matter.
SKETCH = 32


class Fit(NamedTuple):
    component: Component
    learnt: Array  # (2, p), for the scales
    error_rank: Array  # (2,): times the number of errors that show it, and that number
    noise: Array  # (m,): the deviations of the noise
    tolerance: Array  # (m,): those of the noise and the linear model's error together
    misfit: Array  # Φ_R, with the median of its draws for the data's part
    broke_down: Array


def _signs(count: int, dtype: Any) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], (SKETCH, count)).astype(dtype)


def started(means: Array, widths: Array, subspace: Subspace, rank: int) -> Component:
    """Components (K, ...) with the prior's covariance, which draw at these `widths`."""
    (count, size), dtype = means.shape, means.dtype
    each = lambda x, dtype=dtype: jnp.broadcast_to(jnp.asarray(x, dtype), (count, *np.shape(x)))
    return Component(
        mean=means,
        directions=jnp.zeros((count, rank, size), dtype),
        gains=each(np.zeros(rank)),
        levels=each(np.outer([0, 1], np.ones(len(subspace.log_levels)))),
        sketch=each(_signs(len(subspace.level_of), dtype).T),
        log_evidence=each(0),
        starts=each(1, jnp.int32),
        age=each(0, jnp.int32),
        width=widths,
        has_arrived=each(False, bool),
        move=each(np.inf),
        curvature=each(0),
        unexplained=each(1),
    )


def linear_model(ensemble: Ensemble, k: Array, runs: Runs) -> tuple[Linearisation, Array]:
    """About component k's mean, in units of the prior's widths; and which runs are its latest."""
    old, is_own = ensemble.component(k), runs.owners == k
    is_fresh = is_own & (runs.iterations == ensemble.iteration)
    offsets = runs._replace(points=wrapped(runs.points - old.mean[None], ensemble.subspace.periods))
    model = linearise(offsets, is_own, is_fresh, ensemble.scales, old.sketch)
    return model._replace(right=model.right * ensemble.widths[None]), is_fresh


def refit(ensemble: Ensemble, k: Array, runs: Runs, horizon: Array | int) -> Fit:
    """Component k's Kalman update. Its mean goes no further than full draws would reach.

    If too few of its runs succeeded, it retreats halfway to the nearest run that did.
    """
    old, subspace = ensemble.component(k), ensemble.subspace
    (model, is_fresh), noise = linear_model(ensemble, k, runs), subspace.noise(old.levels[0])
    signs = _signs(len(noise), noise.dtype)
    # A flat prior's stand-in is centred on the mean, so that it pulls nowhere.
    pull = old.mean * subspace.proper
    residual = model.value - model.left @ (model.right @ pull)
    new = kalman_update(model, residual, ensemble.error_rank, old.levels[0], signs, subspace)
    step = new.shift * ensemble.widths - pull
    reach = jnp.sqrt(step**2 @ ensemble.scales) / model.radius * old.width
    errors = (model.errors**2).sum(0) / noise**2
    signal = ((signs / noise[None] @ model.left @ model.right) ** 2).sum() / SKETCH
    rank = len(new.gains)
    updated = old._replace(
        mean=old.mean + step / jnp.maximum(reach, 1),
        directions=jnp.zeros_like(old.directions).at[:rank].set(new.directions),
        gains=jnp.zeros_like(old.gains).at[:rank].set(new.gains),
        levels=new.levels,
        sketch=new.whiten.transposed(signs).T,
        log_evidence=new.log_evidence,
        age=old.age + 1,
        width=jnp.maximum(old.width, SEARCH_WIDTH),
        has_arrived=old.has_arrived | (reach < ARRIVED) | (old.age + 1 >= PATIENCE * horizon),
        curvature=jnp.sqrt(errors.mean()),
        unexplained=errors.sum() / (errors.sum() + signal + len(noise)),
    )
    move = jnp.sqrt((step / ensemble.widths) ** 2 / updated.variances() @ subspace.spectrum)
    left = jnp.maximum(reach - 1, 0) * model.radius / old.width
    norms = ensemble.widths**2 * ensemble.scales
    wanted = jnp.minimum((2 * left) ** 2, WIDEST_HELD**2 * norms.sum())
    widening = jnp.maximum(wanted / (updated.variances() @ norms), 1)
    updated = updated._replace(gains=updated.gains / widening)
    is_sound = (is_fresh.sum() > 2) & jnp.isfinite(move + new.log_evidence + new.levels.sum())

    ran, distances = runs.owners != NOBODY, (runs.points - old.mean[None]) ** 2 @ ensemble.scales
    haven = runs.points[jnp.where(ran, distances, jnp.inf).argmin()] * ran.any()
    retreated = old._replace(mean=(old.mean + haven) / 2, move=jnp.full_like(move, jnp.inf))
    choose = lambda a, b: jnp.where(is_sound, a, b)
    misfits = jnp.where(is_fresh, ((runs.residuals / noise[None]) ** 2).sum(1), jnp.nan)
    return Fit(
        jax.tree.map(choose, updated._replace(move=move), retreated),
        choose(model.learnt, 0),
        choose(model.n_errors * jnp.append(error_rank(model.errors), 1), 0),
        noise,
        noise * jnp.sqrt(1 + choose(errors, 0)),
        choose(jnp.nanmedian(misfits) + pull @ pull, jnp.inf) / 2,
        ~is_sound,
    )
