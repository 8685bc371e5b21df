"""Hamiltonian Monte Carlo on one mode of an emulated posterior, and annealing for its evidence.

All chains move together under `vmap`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ..._arrays import full_precision
from ..._extras import blackjax
from .landscape import WIDENED, Blend, Escort, Landscape, log_density

ANNEALING_LEAPFROGS = 4
# The moves between two draws. The long one crosses the slow axes. If it is rejected, the short ones
# keep the draw from repeating: that would waste a true run, and the check would count it as fresh.
SAMPLING_LEAPFROGS = (16, 4, 4)
FIRST_STEP, LARGEST_STEP, AIMED_ACCEPTANCE = 0.3, 0.6, 0.7
# Varied steps keep a chain from circling back to its start, and from sticking where it is narrow.
STEP_JITTER = (0.4, 1.3)
# The share of the way that annealing takes first, and how fast its strides may grow.
FIRST_STRIDE, STRIDE_GROWTH = 1e-4, 4.0
# Past this many temperatures the strides grow by this factor at least, so that it ends.
MOST_TEMPERATURES, HASTE = 1500, 1.1
# A chain whose log weight is this far below the best no longer sets the pace.
LEFT_BEHIND = 15.0
# The second term in an escort's change of volume stays below this share of the pace, so that the
# third is negligible. How far the escort is followed adapts at this rate.
SECOND_TERM, TRUST_RATE = 0.2, 0.3


class Chains(NamedTuple):
    positions: Array  # (C, d)
    heights: Array  # (C,): `log_density` there
    slopes: Array  # (C, d): its gradient
    step_size: Array


def from_reference(draws: Array) -> Chains:
    """Chains at standard normal draws (C, d)."""
    return Chains(draws, -(draws**2).sum(1) / 2, -draws, jnp.asarray(FIRST_STEP, draws.dtype))


@jax.jit
@full_precision
def retarget(landscape: Landscape, chains: Chains, blend: Blend) -> Chains:
    """The same positions, under another density."""
    density = jax.value_and_grad(functools.partial(log_density, landscape, blend))
    heights, slopes = jax.vmap(density)(chains.positions)
    return chains._replace(heights=heights, slopes=jnp.nan_to_num(slopes))


def _move(
    landscape: Landscape, chains: Chains, blend: Blend, key: jax.Array, leapfrogs: int | jax.Array
) -> Chains:
    """One transition that keeps the blend's density, and a step size for the next."""
    hmc = blackjax().mcmc.hmc
    density = functools.partial(log_density, landscape, blend)

    def one(key: jax.Array, state: Any) -> tuple[Any, jax.Array]:
        (for_size, for_move), v = jax.random.split(key), jnp.asarray(state.position)
        size = chains.step_size * jax.random.uniform(for_size, (), v.dtype, *STEP_JITTER)
        new, info = hmc.build_kernel()(for_move, state, density, size, jnp.ones_like(v), leapfrogs)
        return new, info.acceptance_rate

    keys = jax.random.split(key, len(chains.heights))
    (positions, heights, slopes), accepted = jax.vmap(one)(keys, hmc.HMCState(*chains[:3]))
    size = chains.step_size * jnp.exp((jnp.nan_to_num(accepted).mean() - AIMED_ACCEPTANCE) / 2)
    return Chains(positions, heights, slopes, jnp.minimum(size, LARGEST_STEP))


class _Annealing(NamedTuple):
    chains: Chains
    log_weights: jax.Array
    share: jax.Array  # of the way so far
    stride: jax.Array
    trust: jax.Array  # the share of the escort's velocity that the chains take
    n_steps: jax.Array


def _escorted(
    landscape: Landscape, escort: Escort | None, chains: Chains, length: jax.Array, key: jax.Array
) -> tuple[Chains, jax.Array, jax.Array, jax.Array]:
    """Moved so far along the escort, with the two terms of the change in log volume, and the rate
    at which moving changes the log weights.
    """
    v, zeros = jnp.asarray(chains.positions), jnp.zeros_like(chains.heights)
    if escort is None:
        return chains, zeros, zeros, zeros
    signs = jax.random.rademacher(key, v.shape, v.dtype)
    velocity, first, second = jax.vmap(functools.partial(escort.carried, landscape))(v, signs)
    rates = (velocity * chains.slopes).sum(1) + first
    moved = chains._replace(positions=v + length * velocity)
    return moved, length * first, -(length**2) * second / 2, rates


def _regression(y: jax.Array, x: jax.Array) -> jax.Array:
    """The slope over the finite pairs, or zero."""
    finite = jnp.isfinite(x + y)
    x = x - x.mean(where=finite)
    return jnp.nan_to_num((x * y).sum(where=finite) / (x * x).sum(where=finite), posinf=0, neginf=0)


@jax.jit
@full_precision
def anneal(
    landscape: Landscape, chains: Chains, start: Blend, end: Blend, pace: float, key: jax.Array
) -> tuple[Chains, jax.Array]:
    """From draws of one blend to another, with each chain's log importance weight.

    Each temperature adds a deviation of about `pace` to the log weights.
    """
    escort = None if landscape.quadratic.bends is None else Escort.of(landscape)

    def step(now: _Annealing) -> _Annealing:
        share = jnp.minimum(now.share + now.stride, 1)
        blend = jax.tree.map(lambda a, b: a + share * (b - a), start, end)
        for_signs, for_move = jax.random.split(jax.random.fold_in(key, now.n_steps))
        bent = (share - now.share) * (end.bending - start.bending)
        chains, first, second, rates = _escorted(
            landscape, escort, now.chains, now.trust * bent, for_signs
        )
        chains = retarget(landscape, chains, blend)
        gains = chains.heights - now.chains.heights + first + second
        gains = jnp.nan_to_num(gains, nan=-jnp.inf, neginf=-jnp.inf)
        log_weights = now.log_weights + gains
        counts = log_weights > log_weights.max() - LEFT_BEHIND
        trust = jnp.clip(
            now.trust - TRUST_RATE * _regression(jnp.where(counts, gains, jnp.nan), bent * rates),
            0,
            1,
        )
        spread = jnp.nan_to_num(jnp.std(gains, where=counts))
        spread = jnp.maximum(spread, jnp.nan_to_num(abs(second).mean(where=counts)) / SECOND_TERM)
        least = jnp.where(now.n_steps > MOST_TEMPERATURES, HASTE, 0)
        growth = jnp.clip(pace / spread, least, STRIDE_GROWTH)
        chains = _move(landscape, chains, blend, for_move, ANNEALING_LEAPFROGS)
        stride = jnp.maximum(now.stride * growth, jnp.finfo(share.dtype).eps)
        return _Annealing(chains, log_weights, share, stride, trust, now.n_steps + 1)

    zero = jnp.zeros((), chains.heights.dtype)
    weights, count = jnp.zeros_like(chains.heights), jnp.zeros((), int)
    first = _Annealing(chains, weights, zero, zero + FIRST_STRIDE, zero + 1, count)
    last = jax.lax.while_loop(lambda now: now.share < 1, step, first)
    return last.chains, last.log_weights


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def sample_chains(
    landscape: Landscape, chains: Chains, key: jax.Array, count: int
) -> tuple[Chains, jax.Array]:
    """`count` more draws (count, C, d) from each chain, under the umbrella."""

    def move(chains: Chains, plan: tuple[jax.Array, jax.Array]) -> tuple[Chains, None]:
        return _move(landscape, chains, WIDENED, *plan), None

    def step(chains: Chains, key: jax.Array) -> tuple[Chains, jax.Array]:
        lengths = jnp.array(SAMPLING_LEAPFROGS)
        chains, _ = jax.lax.scan(move, chains, (jax.random.split(key, len(lengths)), lengths))
        return chains, jnp.asarray(chains.positions)

    return jax.lax.scan(step, chains, jax.random.split(key, count))
