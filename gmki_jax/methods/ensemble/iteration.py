"""What the components do together: share a round's runs, and then merge, drop out and explore."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ..._arrays import wrapped
from ...mixtures.low_rank import shrunk
from .component import SEARCH_WIDTH, Fit, started
from .regression import relearnt
from .sizes import WINDOW
from .state import FULL, NARROW, NOBODY, SMOOTH, Component, Ensemble, Runs
from .subspace import Subspace

# One draw in so many is full. Smooth ones keep this many axes for each run that is remembered.
FULL_EVERY, AXES_PER_RUN = 3, 0.5
# Two means are one mode unless Φ_R between them is this much higher than at either.
BARRIER = 1.0
# A component is dropped if its log evidence lies this far below the best.
HOPELESS = 30.0
# A flat prior is stood in for by a Gaussian so many times as wide as the posterior.
FLAT_WIDTH = 8.0


class Schedule(NamedTuple):
    """The sizes that a step is compiled for."""

    n_members: int
    window: int  # the runs that one component's regression takes
    dim: int


def _scattered(ensemble: Ensemble, purpose: int, count: int) -> Array:
    """Starting points. In many dimensions far ones take long to come in, and in a few they are
    needed to reach a mode in the prior's tail."""
    size = len(ensemble.scales)
    return (SEARCH_WIDTH + 1.5 / size**0.5) * ensemble.normals(purpose, (count, size))


def start(
    key: jax.Array, subspace: Subspace, guesses: Array, widths: Array, count: int
) -> Ensemble:
    """Components at the `guesses` (k, d), and then in mirrored pairs up to this `count`."""
    (p,), m, zero = subspace.spectrum.shape, len(subspace.level_of), jnp.zeros((), jnp.int32)
    ensemble = Ensemble(
        None,  # type: ignore[arg-type]
        subspace,
        subspace.spectrum,
        jnp.ones_like(subspace.spectrum),
        error_rank=jnp.full((), m, guesses.dtype),
        restarts=zero + count,
        iteration=zero,
        key=jax.random.bits(key, (2,), jnp.uint32),
    )
    places = (count > 1) * _scattered(ensemble, 0, count)
    pairs = jnp.stack([places, -places], 1).reshape(-1, p)
    means = jnp.vstack([subspace.restrict(guesses), pairs])[:count]
    widths = jnp.pad(widths, (0, count - len(widths)), constant_values=SEARCH_WIDTH)
    return ensemble._replace(components=started(means, widths, subspace, min(m, p, WINDOW)))


class Probes(NamedTuple):
    """Runs at each mean, and halfway to the nearest likelier component, which is its partner."""

    points: Array  # (2K, p)
    is_wanted: Array  # (2K,)
    partners: Array  # (K,)


def _probes(ensemble: Ensemble) -> Probes:
    c, order = ensemble.components, jnp.arange(len(ensemble.components.mean))
    # A moving component's evidence is that of its goal. It must not outrank one that is there.
    ranks = jnp.argsort(jnp.argsort(c.move**2 / 2 - c.log_evidence))
    is_ready = (c.starts > 0) & c.has_arrived
    gaps = wrapped(c.mean[None] - c.mean[:, None], ensemble.subspace.periods)
    may_join = (ranks[None] < ranks[:, None]) & is_ready[None] & is_ready[:, None]
    partners = jnp.where(may_join, gaps**2 @ ensemble.scales, jnp.inf).argmin(1)
    is_wanted = jnp.concatenate([is_ready & may_join.any(), may_join.any(1)])
    return Probes(jnp.vstack([c.mean, c.mean + gaps[order, partners] / 2]), is_wanted, partners)


def _members(ensemble: Ensemble, probes: Probes, schedule: Schedule) -> tuple[Array, Array]:
    """Whose draw each of a round's runs is, and of what kind. The probes come first."""
    c, turns = ensemble.components, jnp.arange(schedule.n_members) - probes.is_wanted.sum()
    laps, seats = jnp.divmod(turns, (c.starts > 0).sum())
    owners = jnp.argsort(c.starts == 0, stable=True)[seats]
    is_full = (laps % FULL_EVERY == 0) | (len(ensemble.scales) <= AXES_PER_RUN * schedule.window)
    kinds = jnp.where(c.width[owners] < 1, NARROW, jnp.where(is_full, FULL, SMOOTH))
    return jnp.where(turns < 0, NOBODY, owners).astype(jnp.int32), kinds.astype(jnp.int32)


def propose(ensemble: Ensemble, schedule: Schedule) -> Array:
    """The round's points (n_members, d): the probes, and an equal share of draws for each."""
    c, subspace, probes = ensemble.components, ensemble.subspace, _probes(ensemble)
    (owners, kinds), members = _members(ensemble, probes, schedule), jnp.arange(schedule.n_members)
    is_draw, noise = (owners != NOBODY)[:, None], ensemble.normals(1, (len(members), schedule.dim))
    is_full = is_draw & (kinds == FULL)[:, None]
    faintest = jnp.sort(ensemble.scales)[-int(AXES_PER_RUN * schedule.window) :][0]
    taper = jnp.where(is_full, 1, jnp.minimum(ensemble.scales / faintest, 1)[None] ** 3)
    own = noise[:, subspace.support] * taper * c.width[owners, None]
    offsets = jax.vmap(lambda c: shrunk(own, c.directions, c.gains, 0.5))(c)[owners, members]
    draws = c.mean[owners] + offsets * ensemble.widths[None]
    tests = probes.points[jnp.argsort(~probes.is_wanted, stable=True)[members % (2 * len(c.mean))]]
    return subspace.embed(jnp.where(is_draw, draws, tests), noise * is_full, c.levels[owners, 0])


def observe(
    ensemble: Ensemble, points: Array, residuals: Array, schedule: Schedule
) -> tuple[Runs, Array, Array]:
    """The round as `Runs`, the probes' residuals (2K, m), and the prior's widths for the update.

    A run that failed has NaN for its residuals. A flat prior's stand-in widens where the data bear
    on it or the model is linear. Elsewhere wider draws would only make the model's error larger.
    """
    c, subspace, probes = ensemble.components, ensemble.subspace, _probes(ensemble)
    (owners, kinds), ran = _members(ensemble, probes, schedule), jnp.isfinite(residuals).all(1)
    runs = Runs(
        subspace.restrict(points),
        jnp.where(ran[:, None], residuals, 0),
        jnp.where(ran, owners, NOBODY),
        kinds,
        jnp.full_like(kinds, ensemble.iteration),
    )
    probed = residuals[jnp.cumsum(probes.is_wanted) - 1]
    spreads = jnp.sqrt(jax.vmap(Component.variances)(c))
    may_widen = ((c.starts > 0) & (c.age > 0))[:, None] & (
        (spreads < 0.5) | (c.curvature[:, None] < 1)
    )
    factors = jnp.maximum(FLAT_WIDTH * spreads * may_widen, 1).max(0)
    widths = jnp.where(subspace.proper + subspace.periods > 0, 1, ensemble.widths * factors)
    return runs, jnp.where(probes.is_wanted[:, None], probed, jnp.nan), jnp.minimum(widths, 1e12)


def _compared(ensemble: Ensemble, fits: Fit, probed: Array) -> tuple[Array, Array, Array]:
    """Each component's partner, whether no barrier parts them, and whether the model is linear
    between them to within the errors of both."""
    (points, _, partners), order = _probes(ensemble), jnp.arange(len(fits.noise))
    line = jnp.stack([order, len(order) + order, partners])
    squares = ((probed[line] / fits.noise[None]) ** 2).sum(2)
    own, middle, other = (squares + points[line] ** 2 @ ensemble.subspace.proper) / 2
    bends = probed[line[1]] - (probed[line[0]] + probed[line[2]]) / 2
    is_straight = (abs(bends) < jnp.minimum(fits.tolerance, fits.tolerance[partners])).all(1)
    return partners, middle < jnp.maximum(own, other) + BARRIER, is_straight


def conclude(
    ensemble: Ensemble, fits: Fit, probed: Array, horizon: Array | int
) -> tuple[Ensemble, Array]:
    """The next ensemble, and the heir of each component's runs, with a last entry for NOBODY's.

    In the first half a component joins its partner only across a linear model, since one that is
    on its way to another mode may still be lower than the pass. It starts again opposite its heir.
    Once the search is over, components draw at full width.
    """
    old, c, subspace = ensemble.components, fits.component, ensemble.subspace
    partners, is_open, is_straight = _compared(ensemble, fits, probed)
    order, is_late = jnp.arange(len(partners)), 2 * (ensemble.iteration + 1) >= horizon
    joins = is_open & (is_straight | is_late)
    heirs = jnp.where(joins, partners, order)
    for _ in range(len(order).bit_length()):
        heirs = heirs[heirs]
    starts = jax.ops.segment_sum(old.starts, heirs, len(order))
    is_judged = (starts > 0) & old.has_arrived
    best = jnp.where(is_judged, c.log_evidence, -jnp.inf).max()
    is_hopeless = is_judged & (c.log_evidence < best - HOPELESS) & (is_late | (c.move < 0.5))
    starts = jnp.where(is_hopeless, 0, starts)
    legacy = jnp.where((starts[heirs] == 0) | (joins & ~is_straight), NOBODY, heirs)

    is_free = (starts == 0) & (2 * (ensemble.iteration + 2) < horizon)
    restarts = is_free & (jnp.cumsum(is_free) <= ensemble.restarts)
    places = _scattered(ensemble, 2, len(order)) - c.mean[heirs]
    anew = started(places, jnp.full_like(c.width, SEARCH_WIDTH), subspace, c.gains.shape[1])
    is_over = is_late | ((starts == old.starts) & (is_judged | (starts == 0)) & ~restarts).all()
    c = c._replace(starts=starts, width=jnp.where(c.has_arrived & is_over, 1, c.width))
    pooled = lambda x: jnp.tensordot((old.starts > 0).astype(x.dtype), x, 1)
    ranks, n_errors = pooled(fits.error_rank)
    return ensemble._replace(
        components=jax.tree.map(lambda a, b: jax.vmap(jnp.where)(restarts, a, b), anew, c),
        scales=relearnt(ensemble.scales, pooled(fits.learnt), subspace.spectrum, subspace.groups),
        error_rank=(ranks + ensemble.error_rank) / (n_errors + 1),
        restarts=ensemble.restarts - restarts.sum(dtype=jnp.int32),
        iteration=ensemble.iteration + 1,
    ), jnp.append(legacy, NOBODY).astype(jnp.int32)
