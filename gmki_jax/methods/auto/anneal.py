"""Sampling one mode of an emulated posterior by Hamiltonian Monte Carlo, with its evidence by
annealing.

All chains move together under `vmap`, in coordinates v in which a reference Gaussian is N(0, I).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ..._arrays import full_precision
from ...emulators.quadratic import Quadratic, evaluate

ANNEALING_LEAPFROGS, SAMPLING_LEAPFROGS = 4, 10
FIRST_STEP, LARGEST_STEP, AIMED_ACCEPTANCE = 0.3, 0.6, 0.7
# Varied steps keep a chain from circling back to its start.
STEP_JITTER = (0.6, 1.2)
# The share of the way that annealing takes first, and how fast its strides may grow.
FIRST_STRIDE, STRIDE_GROWTH = 1e-4, 4.0
# Past this many temperatures the strides grow by this factor at least, so that it ends.
MOST_TEMPERATURES, HASTE = 1500, 1.1


class Landscape(NamedTuple):
    """The emulated posterior at z = mean + factor v. The emulator's input is shift + turn v."""

    quadratic: Quadratic
    line: Quadratic  # the linear function that is nearest to it over the mode
    misfit: Callable[..., jax.Array]  # Φ, of the outputs' coefficients and z
    mean: Array
    factor: Array
    shift: Array
    turn: Array
    proper: Array
    periods: Array


class Blend(NamedTuple):
    """A density between the reference and the emulated posterior."""

    power: float | jax.Array  # 0 is the reference, 1 a posterior
    bending: float | jax.Array  # 0 takes the outputs from the line, 1 from the quadratic


POSTERIOR = Blend(1.0, 1.0)


def log_density(landscape: Landscape, blend: Blend, v: jax.Array) -> jax.Array:
    """−Φ_R at `POSTERIOR`, and −½‖v‖² at the power 0."""
    offset, u = landscape.factor @ v, landscape.shift + landscape.turn @ v
    z, straight = landscape.mean + offset, evaluate(landscape.line, u)
    outputs = straight + blend.bending * (evaluate(landscape.quadratic, u) - straight)
    total = landscape.misfit(outputs, z) + landscape.proper @ z**2 / 2
    within_a_turn = ((landscape.periods == 0) | (2 * jnp.abs(offset) < landscape.periods)).all()
    value = -blend.power * total - (1 - blend.power) * v @ v / 2
    return jnp.where(within_a_turn & ~jnp.isnan(value), value, -jnp.inf)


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
    landscape: Landscape, chains: Chains, blend: Blend, key: jax.Array, leapfrogs: int
) -> Chains:
    """One transition that keeps the blend's density, and a step size for the next."""
    from blackjax.mcmc import hmc

    density = functools.partial(log_density, landscape, blend)

    def one(key: jax.Array, state: hmc.HMCState) -> tuple[hmc.HMCState, jax.Array]:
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
    n_steps: jax.Array


@jax.jit
@full_precision
def anneal(
    landscape: Landscape, chains: Chains, start: Blend, end: Blend, pace: float, key: jax.Array
) -> tuple[Chains, jax.Array]:
    """From draws of one blend to another, with each chain's log importance weight.

    Each temperature adds a deviation of about `pace` to the log weights.
    """

    def step(now: _Annealing) -> _Annealing:
        share = jnp.minimum(now.share + now.stride, 1)
        blend = jax.tree.map(lambda a, b: a + share * (b - a), start, end)
        chains = retarget(landscape, now.chains, blend)
        gains = jnp.nan_to_num(chains.heights - now.chains.heights, nan=-jnp.inf, neginf=-jnp.inf)
        spread = jnp.nan_to_num(jnp.std(gains, where=jnp.isfinite(gains)))
        least = jnp.where(now.n_steps > MOST_TEMPERATURES, HASTE, 0)
        growth = jnp.clip(pace / spread, least, STRIDE_GROWTH)
        key_now = jax.random.fold_in(key, now.n_steps)
        chains = _move(landscape, chains, blend, key_now, ANNEALING_LEAPFROGS)
        stride = jnp.maximum(now.stride * growth, jnp.finfo(share.dtype).eps)
        return _Annealing(chains, now.log_weights + gains, share, stride, now.n_steps + 1)

    zero = jnp.zeros((), chains.heights.dtype)
    first = _Annealing(
        chains, jnp.zeros_like(chains.heights), zero, zero + FIRST_STRIDE, jnp.zeros((), int)
    )
    last = jax.lax.while_loop(lambda now: now.share < 1, step, first)
    return last.chains, last.log_weights


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def sample_chains(
    landscape: Landscape, chains: Chains, key: jax.Array, count: int
) -> tuple[Chains, jax.Array]:
    """`count` more draws (count, C, d) from each chain."""

    def step(chains: Chains, key: jax.Array) -> tuple[Chains, jax.Array]:
        chains = _move(landscape, chains, POSTERIOR, key, SAMPLING_LEAPFROGS)
        return chains, jnp.asarray(chains.positions)

    return jax.lax.scan(step, chains, jax.random.split(key, count))
