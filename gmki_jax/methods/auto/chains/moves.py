"""The moves that ignore the network, and the rule that accepts any move, as pure JAX.

A network walls off what it has not seen, so these must be able to do the whole job.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...._arguments import Array
from ...._arrays import wrapped
from ...._compiling import compiled
from ..proposal import Proposal, log_terms


class Move(enum.IntEnum):
    NETWORK = 0  # Hamiltonian Monte Carlo on it
    STEP = 1  # Crank-Nicolson, about one of the mixture's components
    JUMP = 2  # to a fresh draw of the mixture
    REDRAW = 3  # one parameter afresh from its prior, for a plateau that no step would reach


class Proposed(NamedTuple):
    points: Array  # (C, d)
    log_bias: Array  # (C,): log q(there → here) − log q(here → there); −inf if it is void


@compiled
def crank_nicolson(proposal: Proposal, key: jax.Array, z: Array, sizes: Array) -> Proposed:
    """Moves that are reversible for the proposal's density. A size of 1 is a fresh draw of it."""
    (means, factors, _, _, periods), scales = proposal.components, proposal.scales
    for_own, for_new, for_noise = jax.random.split(key, 3)
    terms = log_terms(proposal, z).reshape(-1, len(z))
    own = jax.random.categorical(for_own, terms, axis=0)
    new = jax.random.categorical(for_new, proposal.shares.ravel(), shape=own.shape)
    scale, k = jnp.divmod(jnp.where(sizes < 1, own, new), len(means))
    noise = jax.random.normal(for_noise, z.shape, z.dtype)
    noise = jnp.einsum(
        "kij,nj,nk->ni", factors, noise, jax.nn.one_hot(k, len(means), dtype=z.dtype)
    )
    offsets = jnp.sqrt(1 - sizes**2)[:, None] * wrapped(z - means[k], periods)
    offsets += (sizes * scales[scale])[:, None] * noise
    # A component's density stops half a turn from its mean.
    inside = (wrapped(offsets, periods) == offsets).all(1)
    points = means[k] + offsets
    log_bias = jax.nn.logsumexp(terms, 0) - jax.nn.logsumexp(log_terms(proposal, points), (0, 1))
    return Proposed(points, jnp.where(inside, log_bias, -jnp.inf))


@compiled
def redraw(periods: Array, count: Array, key: jax.Array, z: Array) -> Proposed:
    """One of the first `count` coordinates afresh: standard normal, or an angle all round."""
    for_which, for_value = jax.random.split(key)
    j, rows = jax.random.randint(for_which, z.shape[:1], 0, count), jnp.arange(len(z))
    normal, is_angle = jax.random.normal(for_value, z.shape[:1], z.dtype), periods[j] > 0
    values = jnp.where(is_angle, periods[j] * (jax.scipy.special.ndtr(normal) - 0.5), normal)
    log_bias = jnp.where(is_angle, 0, (normal**2 - z[rows, j] ** 2) / 2)
    return Proposed(jnp.asarray(z).at[rows, j].set(values), log_bias)


@compiled
def accept(
    key: jax.Array, rises: Array, log_bias: Array, leniency: Array | float
) -> tuple[Array, Array]:
    """Metropolis and Hastings' rule, from each move's rise in true log density.

    Returns whether it is taken, and its exact chance. Only a `leniency` of 1 keeps the density.
    """
    log_ratios = jnp.nan_to_num(rises + log_bias, nan=-jnp.inf, neginf=-jnp.inf)
    thresholds = jnp.log(jax.random.uniform(key, log_ratios.shape, log_ratios.dtype))
    return thresholds < log_ratios / leniency, jnp.exp(jnp.minimum(log_ratios, 0))
