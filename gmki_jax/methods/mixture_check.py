"""A pure check of a mixture against the true posterior, by importance sampling.

The draws come from a defensive proposal (Hesterberg, 1995, Technometrics 37(2)): the mixture, the
same with wider components, and the prior. Pilot runs first adapt that mixture. The weights are
Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry, 2024, JMLR 25(72)).
"""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array, Seed, random_key, whole_number
from .._arrays import full_precision, log_determinants, solve_lower, wrapped
from .._extras import blackjax
from .._floating import shielded
from ..mixtures.dense import GaussianMixture, Mixture, from_factors
from ..model.batching import map_in_chunks
from ..model.problem import Problem
from ..model.space import Space
from .auto import limits
from .interface import check_start

# The shares of the draws that come from the prior, and from components of this times their width.
PRIOR_SHARE, WIDE_SHARE, WIDENING = 0.05, 0.3, 2.0
# This share of the other draws is spread evenly over the components, so that a mode whose weight
# is far too low is still measured.
EVEN_SHARE = 0.2
# This share of the runs adapts a dense mixture to the posterior, in so many rounds. The old fit
# counts as so many effective draws for each parameter.
PILOT_SHARE, PILOT_ROUNDS, INERTIA = 0.5, 6, 1.0
# With so many effective draws, no mass has a larger standard error than its limit.
FEWEST_EFFECTIVE_DRAWS = round(0.25 / limits.LARGEST_MASS_NOISE**2)
# Fewer draws leave no tail to which the Pareto distribution could be fitted.
FEWEST_DRAWS = 25


class MixtureCheck(NamedTuple):
    """What `check_mixture` found. Under `vmap` every array has the batch's axis in front.

    Attributes:
        passed: whether the corrected figures can be trusted. It cannot rule out a narrow mode far
            from every component, and does not say whether the model fits the data.
        mean: the corrected means, in your units and in the form of `Result.mean`.
        std: the corrected standard deviations, likewise.
        masses: (K,), the posterior mass that belongs to each component.
        log_evidence: log p(y), with all constants.
        log_evidence_error: its standard error.
        effective_draws: the effective sample size. A pass needs 900.
        pareto_k: the tail index of the weights. A pass needs at most 0.7.
        points: (n, d), the draws in the mixture's coordinates. See `Problem.parameters`.
        weights: (n,), their importance weights, which sum to one.
        n_failed: the draws at which the model or the likelihood gave no value. They get no weight.
    """

    passed: Array
    mean: Any
    std: Any
    masses: Array
    log_evidence: Array
    log_evidence_error: Array
    effective_draws: Array
    pareto_k: Array
    points: Array
    weights: Array
    n_failed: Array


class _Runs(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n, d): the parameters there
    log_density: Array  # of the proposal
    ratios: Array  # the logarithms of the importance weights
    failed: Array


@shielded
def check_mixture(
    key: Seed,
    problem: Problem,
    mixture: Mixture,
    n_draws: int = 16_384,
    *,
    batch_size: int | None = None,
) -> MixtureCheck:
    """Check a mixture on true runs, and correct its moments and masses by importance sampling.

    It is a pure function, for `jit` and `vmap`. It works up to a few dozen parameters, or more if
    the posterior is nearly Gaussian.

    Args:
        key: a JAX key or an int.
        problem: a problem with a JAX model and any likelihood. Close over it to compile.
        mixture: a method's `state.mixture`, or `Result.mixture`.
        n_draws: the number of model runs. For a `GaussianMixture`, half of them adapt the
            proposal, and the others are the draws. Fewer than 900 draws can never pass.
        batch_size: a cap on the runs in memory at once.
    """
    statement, space = problem.statement, problem.statement.space
    if not statement.is_traceable or statement.layout is None:
        raise TypeError("check_mixture needs a JAX forward model. Give a BlackBox to solve.")
    space.check_traceable("check_mixture")
    check_start(mixture, statement, "mixture")
    n_draws, mixture = (
        whole_number(n_draws, "n_draws", FEWEST_DRAWS),
        jax.tree.map(jnp.asarray, mixture),
    )
    likelihood = statement.likelihood(statement.layout)
    for_pilot, for_draws = jax.random.split(random_key(key, "key"))

    def run(key: jax.Array, proposal: Mixture, n: int) -> _Runs:
        points, log_density = _propose(key, proposal, space, n)
        values = full_precision(space.values)(points)
        rows = map_in_chunks(statement.predict, values, batch_size).astype(values.dtype)
        misfits = full_precision(jax.vmap(likelihood.traced))(rows, values)
        log_likelihoods = (likelihood.log_normaliser - misfits).astype(values.dtype)
        failed = ~(log_likelihoods < jnp.inf)
        ratios = log_likelihoods + _log_densities(space, points)[0] - log_density
        ratios = jnp.where(failed | jnp.isnan(ratios), -jnp.inf, ratios)
        return _Runs(points, values, log_density, ratios, failed)

    proposal = mixture
    if isinstance(mixture, GaussianMixture):
        n_pilot = max(int(PILOT_SHARE / PILOT_ROUNDS * n_draws), 1)
        refit = lambda old, key: (_refitted(old, run(key, old, n_pilot), space), None)
        proposal = jax.lax.scan(refit, mixture, jax.random.split(for_pilot, PILOT_ROUNDS))[0]
        n_draws -= PILOT_ROUNDS * n_pilot
    return _weigh(run(for_draws, proposal, n_draws), mixture, space)


@full_precision
def _log_densities(space: Space, x: Array) -> tuple[Array, Array]:
    """Of the prior, whose density is one where it is flat; and of the methods' starts."""
    prior, periods = space.prior.astype(x.dtype), space.periods
    z, scale = prior.to_standard(x), prior.scale
    log_scale = log_determinants(scale) if scale.ndim == 2 else jnp.log(scale).sum()
    squares = (wrapped(z, periods.astype(x.dtype)) ** 2).sum(1)
    return (
        -prior.misfit(z) - log_scale - space.log_volume,
        -squares / 2 - log_scale - space.dim / 2 * math.log(2 * math.pi),
    )


@full_precision
def _propose(key: jax.Array, mixture: Mixture, space: Space, n: int) -> tuple[jax.Array, Array]:
    """Points in equal strata of the proposal, and its log density there.

    That is infinite for an angle more than half a turn from its component. Without those draws the
    density on the circle is exactly that of the nearest image.
    """
    (count, dim), dtype = mixture.means.shape, mixture.means.dtype
    periods, is_used = space.periods.astype(dtype), jnp.isfinite(mixture.log_weights)
    own = (1 - EVEN_SHARE) * mixture.weights + EVEN_SHARE * is_used / is_used.sum(dtype=dtype)
    narrow_share = 1 - WIDE_SHARE - PRIOR_SHARE
    shares = jnp.concatenate(
        [narrow_share * own, WIDE_SHARE * own, jnp.full(1, PRIOR_SHARE, dtype)]
    )
    for_strata, for_noise = jax.random.split(key)
    ranks = (jnp.arange(n, dtype=dtype) + jax.random.uniform(for_strata, (), dtype)) / n
    strata = jnp.searchsorted(jnp.cumsum(shares)[:-1], ranks, method="compare_all")
    owners, is_prior = strata % count, (strata == 2 * count)[:, None]
    z = jax.random.normal(for_noise, (n, dim), dtype)
    # One component at a time, since a factor gathered for each draw would take n·d² numbers.
    fill = lambda k, x: jnp.where((owners == k)[:, None], mixture.offsets(k, z), x)
    offsets = jax.lax.fori_loop(0, count, fill, z)
    offsets = jnp.where((strata < count)[:, None], offsets, WIDENING * offsets)
    points = jnp.where(
        is_prior, space.prior.astype(dtype).from_standard(z), mixture.means[owners] + offsets
    )
    turns = jnp.where(is_prior, z, offsets)[:, space.periodic] / periods[None, space.periodic]

    even = copy.copy(mixture)
    even.log_weights = jnp.zeros_like(mixture.log_weights)
    narrow = even.weighted_log_densities(points, periods)
    peaks = jnp.diagonal(even.weighted_log_densities(mixture.means))[:, None]
    wide = peaks + (narrow - peaks) / WIDENING**2 - dim * math.log(WIDENING)
    terms = jnp.vstack([narrow, wide, _log_densities(space, points)[1][None]])
    log_density = jax.nn.logsumexp(jnp.log(shares)[:, None] + terms, 0)
    return points, jnp.where((abs(turns) <= 0.5).all(1), log_density, jnp.inf)


@full_precision
def _refitted(mixture: GaussianMixture, runs: _Runs, space: Space) -> GaussianMixture:
    """One step of expectation maximisation on the weighted runs (Cappé, Douc, Guillin, Marin and
    Robert, 2008, Statistics and Computing 18). A component with few effective draws moves little.
    """
    periods = space.periods.astype(runs.points.dtype)
    owners = jax.nn.softmax(mixture.weighted_log_densities(runs.points, periods), 0)
    shares = jnp.nan_to_num(owners * jax.nn.softmax(runs.ratios)[None])
    masses = shares.sum(1) + jnp.finfo(shares.dtype).tiny

    def moved(mean: Array, factor: Array, weights: Array) -> tuple[Array, Array]:
        effective = weights.sum() / jnp.maximum(weights @ weights, jnp.finfo(weights.dtype).eps)
        trust = effective / (effective + INERTIA * space.dim)
        scores = solve_lower(factor, wrapped(runs.points - mean[None], periods))
        shift = trust * weights @ scores
        spread = trust * scores.T * weights[None] @ scores - jnp.outer(shift, shift)
        spread += (1 - trust) * jnp.eye(space.dim, dtype=spread.dtype)
        return mean + factor @ shift, factor @ jnp.linalg.cholesky(spread)

    means, factors = jax.vmap(moved)(mixture.means, mixture.factors, shares / masses[:, None])
    return from_factors(jnp.log(masses / masses.sum()), means, factors)


@full_precision
def _weigh(runs: _Runs, mixture: Mixture, space: Space) -> MixtureCheck:
    n, (points, values, log_density, ratios, failed) = len(runs.points), runs
    terms = mixture.weighted_log_densities(points, space.periods.astype(points.dtype))
    # These weights make the runs draws of the mixture itself.
    own = jax.nn.softmax(jax.nn.logsumexp(terms, 0) - log_density)
    log_weights, pareto_k = blackjax().diagnostics.psis_weights(ratios)
    weights = jnp.exp(log_weights).astype(values.dtype)
    # Smoothing lowers the largest weights, so the raw ones judge.
    raw = jax.nn.softmax(ratios)
    effective = jnp.nan_to_num(1 / (raw @ raw))
    mean, std, noise = _moments(space, jnp.where((weights > 0)[:, None], values, 0), weights)
    passed = (
        (effective >= FEWEST_EFFECTIVE_DRAWS)
        & (pareto_k <= limits.LARGEST_PARETO_K)
        & (noise <= limits.LARGEST_MOMENT_NOISE)
        & (jnp.where(failed, own, 0).sum() <= limits.LARGEST_UNDEFINED)
    )
    return MixtureCheck(
        passed,
        space.shown(mean),
        space.shown(std),
        jnp.nan_to_num(jax.nn.softmax(terms, 0)) @ weights,
        jax.nn.logsumexp(ratios) - math.log(n),
        jnp.sqrt(jnp.maximum(1 / effective - 1 / n, 0)),
        effective,
        pareto_k.astype(values.dtype),
        points,
        weights,
        failed.sum(dtype=jnp.int32),
    )


def _moments(space: Space, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each entry's mean and deviation, circular for an angle; and the largest standard error of
    any of those, in deviations."""
    entries = space.expanded(values)
    mean = jnp.asarray(weights @ entries)
    offsets = entries - mean[None]
    std = jnp.sqrt(weights @ offsets**2)
    scores = offsets / jnp.where(std > 0, std, jnp.inf)[None]
    if space.has_angles:
        angles, periods = (
            space.spread(space.periodic, False),
            (space.high - space.low)[space.periodic],
        )
        low, rates = (
            x.astype(mean.dtype) for x in (space.low[space.periodic], 2 * np.pi / periods)
        )
        phases = (entries[:, angles] - low[None]) * rates[None]
        cos, sin = weights @ jnp.cos(phases), weights @ jnp.sin(phases)
        mean = mean.at[angles].set(low + jnp.arctan2(sin, cos) % (2 * np.pi) / rates)
        std = std.at[angles].set(jnp.sqrt(jnp.maximum(-jnp.log(cos**2 + sin**2), 0)) / rates)
        scores = scores.at[:, angles].set(0)
    influences = jnp.hstack([scores, (scores**2 - 1) / 2])
    return mean, std, jnp.sqrt(((weights[:, None] * influences) ** 2).sum(0).max())
