"""Fitting the mixture closely to the posterior's values at a sample, by L-BFGS. It costs no run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from ...._arguments import Array
from ...._arrays import full_precision, pad_rows, padded_size, solve_lower, wrapped
from ....mixture import (
    GaussianMixture,
    from_factors,
    lower_factor,
    normalised,
    subset,
    weighted_log_densities,
)
from ..proposal import Components, Sample, components_of, effective_size, times, whitened
from .importance_sampling import tempered

FEWEST_ITERATIONS, MOST_ITERATIONS = 50, 150
MEMORY = 15  # the steps that L-BFGS remembers
WORK = 1e8  # iterations times the numbers that each handles
DRAWS_PER_PARAMETER = 2.5
# A component may narrow freely, but not move, shear or widen out of the draws' sight.
FURTHEST_MOVE, MOST_WIDENING = 2.0, 0.6
# Draws with less than this share of the average weight are left out.
NEGLIGIBLE = 1e-7
LARGEST_EMPHASIS = 50


def parameters_per_component(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def refit(
    mixture: GaussianMixture,
    sample: Sample,
    leverage: np.ndarray,
    peaks: np.ndarray,
    periods: np.ndarray,
    most: int,
) -> GaussianMixture:
    """Split components as far as the draws can support, up to `most`, and fit them all."""
    per_component = parameters_per_component(len(periods))
    a, own = tempered(sample, max(2 * per_component * len(mixture.means), 50)), sample.own_weights
    size, mismatch = effective_size(a), np.abs(a - own)
    supported = min(most, int(size / (DRAWS_PER_PARAMETER * per_component)))
    keep = np.maximum(a, own) > NEGLIGIBLE / len(a)
    points = sample.points[keep]
    # An error far out spoils the moments, however little mass it holds.
    harm = (mismatch * np.minimum(leverage, LARGEST_EMPHASIS))[keep]
    while len(mixture.means) < supported:
        mixture = _split(mixture, points, harm, periods, supported - len(mixture.means))
    # The worse the match, the noisier the weights, and the more the start is worth.
    restraint = np.clip(10 * mismatch.sum() ** 2, 0.05, 3) / size
    offsets = sample.log_proposal[keep] + logsumexp(sample.log_own - sample.log_proposal)
    a = a[keep] / a[keep].sum()
    return _pruned(
        _fitted(mixture, points, a, offsets, restraint, periods), points, a, peaks, periods
    )


def _split(
    mixture: GaussianMixture,
    points: np.ndarray,
    mismatch: np.ndarray,
    periods: np.ndarray,
    most: int,
) -> GaussianMixture:
    """Halve the worst-fitting components along their errors, keeping their moments."""
    blame = softmax(weighted_log_densities(mixture, points, periods), axis=0) * mismatch
    totals = blame.sum(1)
    log_weights, means, factors = (
        list(mixture.log_weights),
        list(mixture.means),
        list(mixture.factors),
    )
    for k in np.argsort(-totals)[: min(most, int((totals >= totals.max() / 2).sum()))]:
        z = solve_lower(factors[k], wrapped(points - means[k], periods))
        direction = np.linalg.eigh((z.T * blame[k]) @ z)[1][:, -1]
        shift = 0.5 * factors[k] @ direction
        factors[k] = lower_factor(factors[k] - 2 * (1 - 0.75**0.5) * np.outer(shift, direction))
        log_weights[k] -= np.log(2)
        log_weights.append(log_weights[k])
        factors.append(factors[k])
        means.append(means[k] + shift)
        means[k] = means[k] - shift
    return from_factors(np.array(log_weights), np.array(means), np.array(factors))


class Change(NamedTuple):
    """For each component: of its log weight, and of its whitened coordinates, y = U z − u."""

    log_weights: Array  # (K,)
    maps: Array  # (K, d, d): U is its lower triangle, with the diagonal in logs
    shifts: Array  # (K, d)


class Fitting(NamedTuple):
    components: Components
    log_weights: Array  # −inf for padding
    points: Array
    a: Array
    offsets: Array  # inf for padding
    restraint: Array


def _applied(change: Change, fitting: Fitting) -> tuple[Change, jax.Array]:
    """The new log weights, U and u, and the squared size of the change."""
    # The variables are scaled so that light components are as easy to move as heavy ones.
    count = jnp.isfinite(fitting.log_weights).sum()
    scale = jax.lax.rsqrt(jnp.exp(fitting.log_weights) + 0.05 / count)
    weights, maps, shifts = (x * scale.reshape(-1, *[1] * (x.ndim - 1)) for x in change)

    def bounded(x: Array, limit: float) -> jax.Array:
        return limit * jnp.tanh(x / limit)

    logs = jnp.diagonal(maps, axis1=1, axis2=2)
    diagonal = jnp.exp(jnp.where(logs < 0, bounded(logs, MOST_WIDENING), bounded(logs, 8.0)))
    lower = (
        jnp.tril(bounded(maps, FURTHEST_MOVE), -1)
        + diagonal[:, :, None] * jnp.eye(maps.shape[1])[None]
    )
    log_weights = jax.nn.log_softmax(
        jnp.maximum(fitting.log_weights, -1e4) + bounded(weights, 12.0)
    )
    size = (weights**2).sum() + (maps**2).sum() + (shifts**2).sum()
    return Change(log_weights, lower, bounded(shifts, FURTHEST_MOVE)), size


def objective(change: Change, fitting: Fitting) -> tuple[jax.Array, Change]:
    """Σᵢ aᵢ (logsumexp(b) − bᵢ) + ½ logsumexp(b)² + ½ restraint ‖change‖², with bᵢ = log q(xᵢ) −
    offsetᵢ.

    The first term is least exactly where q is proportional to the posterior at the points,
    whichever were drawn; that is why it needs far fewer than maximum likelihood. The second keeps
    q's mass among them. The changed components come with it.
    """
    new, size = _applied(change, fitting)
    y = times(new.maps, whitened(fitting.components, fitting.points)) - new.shifts[:, :, None]
    log_dets = jnp.log(jnp.diagonal(new.maps, axis1=1, axis2=2)).sum(1)
    heights = new.log_weights + fitting.components.log_norms + log_dets
    log_q = jax.nn.logsumexp(heights[:, None] - (y**2).sum(1) / 2, 0)
    log_mass = jax.nn.logsumexp(log_q - fitting.offsets)
    return log_mass - fitting.a @ log_q + log_mass**2 / 2 + fitting.restraint * size / 2, new


@jax.jit
@full_precision
def _evaluated(x: Array, fitting: Fitting) -> tuple[tuple[jax.Array, Change], jax.Array]:
    """For a flat change: the objective, what it makes of the components, and the gradient."""
    count, dim = fitting.components.means.shape

    def flat_objective(x: Array) -> tuple[jax.Array, Change]:
        log_weights, maps, shifts = jnp.split(x, [count, count * (1 + dim**2)])
        change = Change(log_weights, maps.reshape(count, dim, dim), shifts.reshape(count, dim))
        return objective(change, fitting)

    return jax.value_and_grad(flat_objective, has_aux=True)(x)


def _minimise(fitting: Fitting, iterations: int) -> Change:
    """The solver runs on the host, since compiling it would take longer than all of its steps."""
    from scipy.optimize import minimize

    (count, dim), fitting = fitting.components.means.shape, jax.device_put(fitting)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = _evaluated(x, fitting)
        return float(value), np.asarray(gradient)

    start = np.zeros(count * (1 + dim + dim**2))
    options = {"maxiter": iterations, "maxcor": MEMORY, "gtol": 0}
    found = minimize(value_and_gradient, start, method="L-BFGS-B", jac=True, options=options)
    return _evaluated(found.x if np.isfinite(found.fun) else start, fitting)[0][1]


def _fitted(
    start: GaussianMixture,
    points: np.ndarray,
    a: np.ndarray,
    offsets: np.ndarray,
    restraint: float,
    periods: np.ndarray,
) -> GaussianMixture:
    components, count = components_of(start.means, start.factors, periods), len(start.means)
    slots, rows = len(components.means), padded_size(len(points), 512)
    fitting = Fitting(
        components,
        pad_rows(start.log_weights, slots, -np.inf),
        pad_rows(points, rows),
        pad_rows(a, rows),
        pad_rows(offsets, rows, np.inf),
        np.array(restraint, float),
    )
    # Large fits come late, and start close to their optimum.
    iterations = int(
        np.clip(WORK / (slots * rows * (len(periods) + 1)), FEWEST_ITERATIONS, MOST_ITERATIONS)
    )
    log_weights, maps, shifts = (
        np.asarray(part)[:count] for part in _minimise(fitting, iterations)
    )
    factors = np.tril(start.factors @ np.linalg.inv(maps))
    return from_factors(
        normalised(log_weights), start.means + np.einsum("kij,kj->ki", factors, shifts), factors
    )


def _pruned(
    mixture: GaussianMixture,
    points: np.ndarray,
    a: np.ndarray,
    peaks: np.ndarray,
    periods: np.ndarray,
) -> GaussianMixture:
    """Without the components that no draws bear out, unless one is a peak's best."""
    claims = softmax(weighted_log_densities(mixture, points, periods), axis=0) * a
    masses = claims.sum(1)
    is_claimed, by_several = (
        masses > np.maximum(0.2 * mixture.weights, 1e-5),
        masses**2 > 2 * (claims**2).sum(1),
    )
    borne_out = is_claimed & by_several
    borne_out[weighted_log_densities(mixture, peaks, periods).argmax(0)] = True
    return subset(mixture, np.flatnonzero(borne_out))
