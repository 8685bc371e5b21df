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
# However far the reference is from the posterior, annealing takes at most about this many steps.
MOST_TEMPERATURES = 1000


class Landscape(NamedTuple):
    """The emulated posterior at z = mean + factor v, where the emulator's input is shift + turn
    v.
    """

    quadratic: Quadratic
    misfit: Callable[[jax.Array, jax.Array], jax.Array]
    mean: Array
    factor: Array
    shift: Array
    turn: Array
    proper: Array
    periods: Array


def log_ratio(landscape: Landscape, v: jax.Array) -> jax.Array:
    """−Φ_R + ½‖v‖²: the posterior over the reference, up to the reference's constant."""
    offset = landscape.factor @ v
    z = landscape.mean + offset
    misfit = landscape.misfit(
        evaluate(landscape.quadratic, landscape.shift + landscape.turn @ v), z
    )
    within_a_turn = ((landscape.periods == 0) | (2 * abs(offset) < landscape.periods)).all()
    value = (v @ v - landscape.proper @ z**2) / 2 - misfit
    return jnp.where(within_a_turn & ~jnp.isnan(value), value, -jnp.inf)


class Chains(NamedTuple):
    positions: jax.Array  # (C, d)
    ratios: jax.Array  # (C,): `log_ratio` there
    slopes: jax.Array  # (C, d): its gradient
    step_size: jax.Array


@jax.jit
@full_precision
def start_chains(landscape: Landscape, positions: Array) -> Chains:
    ratios, slopes = jax.vmap(jax.value_and_grad(log_ratio, 1), (None, 0))(landscape, positions)
    return Chains(
        positions, ratios, jnp.nan_to_num(slopes), jnp.asarray(FIRST_STEP, positions.dtype)
    )


def _move(
    landscape: Landscape, chains: Chains, beta: jax.Array, key: jax.Array, leapfrogs: int
) -> Chains:
    """One transition that keeps reference^(1−β) posterior^β, and a step size for the next."""
    from blackjax.mcmc import hmc

    def log_density(v: jax.Array) -> jax.Array:
        return beta * log_ratio(landscape, v) - v @ v / 2

    def one(
        key: jax.Array, v: jax.Array, ratio: jax.Array, slope: jax.Array
    ) -> tuple[jax.Array, ...]:
        for_size, for_move = jax.random.split(key)
        # Varied steps keep a chain from circling back to its start.
        size = chains.step_size * jax.random.uniform(for_size, (), v.dtype, 0.6, 1.2)
        state = hmc.HMCState(v, beta * ratio - v @ v / 2, beta * slope - v)
        new, info = hmc.build_kernel()(
            for_move, state, log_density, size, jnp.ones_like(v), leapfrogs
        )
        v = new.position
        return (
            v,
            (new.logdensity + v @ v / 2) / beta,
            (new.logdensity_grad + v) / beta,
            info.acceptance_rate,
        )

    positions, ratios, slopes, accepted = jax.vmap(one)(
        jax.random.split(key, len(chains.ratios)), *chains[:3]
    )
    size = chains.step_size * jnp.exp((jnp.nan_to_num(accepted).mean() - AIMED_ACCEPTANCE) / 2)
    return Chains(positions, ratios, slopes, jnp.minimum(size, LARGEST_STEP))


@jax.jit
@full_precision
def anneal(
    landscape: Landscape, chains: Chains, pace: float, key: jax.Array
) -> tuple[Chains, jax.Array]:
    """From draws of the reference to the posterior, with each chain's log importance weight.

    Each temperature adds a deviation of about `pace` to the log weights.
    """

    def step(carry: tuple) -> tuple:
        chains, log_weights, beta, count = carry
        finite = jnp.isfinite(chains.ratios)
        spread = jnp.nan_to_num(jnp.std(chains.ratios, where=finite))
        least = (beta + 1e-6) * 20 / MOST_TEMPERATURES
        rise = jnp.minimum(
            jnp.maximum(pace / (spread + 1e-9), least * (count > MOST_TEMPERATURES // 2) + 1e-9),
            1 - beta,
        )
        log_weights, beta = (
            log_weights + rise * chains.ratios,
            jnp.where(rise < 1 - beta, beta + rise, 1),
        )
        chains = _move(landscape, chains, beta, jax.random.fold_in(key, count), ANNEALING_LEAPFROGS)
        return chains, log_weights, beta, count + 1

    zero = jnp.zeros((), chains.ratios.dtype)
    return jax.lax.while_loop(
        lambda carry: carry[2] < 1, step, (chains, jnp.zeros_like(chains.ratios), zero, 0)
    )[:2]


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def sample_chains(
    landscape: Landscape, chains: Chains, key: jax.Array, count: int
) -> tuple[Chains, jax.Array]:
    """`count` more draws (count, C, d) from each chain."""

    def step(chains: Chains, key: jax.Array) -> tuple[Chains, jax.Array]:
        chains = _move(
            landscape, chains, jnp.ones((), chains.ratios.dtype), key, SAMPLING_LEAPFROGS
        )
        return chains, chains.positions

    return jax.lax.scan(step, chains, jax.random.split(key, count))
