"""Hamiltonian Monte Carlo on the network's posterior, as pure JAX. It costs no run.

Its chain is reversible for that posterior, so one true run can accept or reject its end.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._arguments import Array
from ...._compiling import compiled, compiled_loop
from ...._extras import blackjax
from ....emulators.network import Network, evaluate, scaled
from ....model.priors.gaussian import GaussianPrior
from ..proposal import Proposal, log_proposal
from . import moves

CHAINS = 64  # of a region, and in one compiled call
# Each move draws its step from a range of multiples, evenly in their logarithm. The short steps
# get into a funnel's neck, and varied ones keep a chain from circling back to its start.
STEP_RANGE = (0.25, 1.25)
ANNEALING_LEAPFROGS = 4
# A network learns little beyond this mean square of its inputs.
NEARBY = 4.0


class Landscape(NamedTuple):
    """The network's posterior, and a metric for it."""

    network: Network
    misfit: Callable[..., jax.Array]  # Φ, of the outputs' coefficients and z
    lowest: Array | float  # no Φ below this is believed
    prior: GaussianPrior
    beta: Array | float  # the likelihood's power
    metric: Array  # (d, d): a unit step in v moves z by metric·v
    rise: Array | float = 0.0  # of `lowest`, with the inputs' mean square beyond `NEARBY`


class Trajectory(NamedTuple):
    """How far the chains go between two true runs."""

    step_size: Array | float
    n_leapfrogs: int
    n_moves: int
    shortest: float = STEP_RANGE[0]


class Info(NamedTuple):
    acceptance: Array  # (C,): the mean chance of a move, on the network
    start: Array  # (C,): the network's log density there
    end: Array


def log_density(landscape: Landscape, z: Array) -> jax.Array:
    beyond = jnp.maximum((scaled(landscape.network.scaling, z) ** 2).mean() - NEARBY, 0)
    lowest = landscape.lowest + landscape.rise * beyond
    misfit = jnp.maximum(landscape.misfit(evaluate(landscape.network, z), z), lowest)
    value = -landscape.beta * misfit - landscape.prior.misfit(z)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _move(
    density: Callable[[Array], Array], state: Any, trajectory: Trajectory, key: jax.Array
) -> tuple[Any, jax.Array]:
    (for_size, for_move), v, low = jax.random.split(key), state.position, trajectory.shortest
    share = jax.random.uniform(for_size, (), v.dtype)
    size = trajectory.step_size * low * (STEP_RANGE[1] / low) ** share
    kernel = blackjax().mcmc.hmc.build_kernel()
    state, info = kernel(for_move, state, density, size, jnp.ones_like(v), trajectory.n_leapfrogs)
    return state, jnp.nan_to_num(info.acceptance_rate)


class State(NamedTuple):
    """Chains on the network."""

    points: Array  # (C, d)
    heights: Array  # (C,)
    slopes: Array  # (C, d), in the metric's units


@compiled
def state_at(landscape: Landscape, z: Array) -> State:
    heights, slopes = jax.vmap(jax.value_and_grad(functools.partial(log_density, landscape)))(z)
    return State(z, heights, slopes @ landscape.metric)


@compiled_loop
def hmc_move(
    landscape: Landscape, trajectory: Trajectory, key: jax.Array, state: State, powers: Array
) -> tuple[State, jax.Array]:
    """One move of each chain, and the move's chance."""

    def one(key: jax.Array, state: State, power: Array) -> tuple[State, jax.Array]:
        z, metric = state.points, landscape.metric
        density = lambda v: power * log_density(landscape, z + metric @ v)
        start = (jnp.zeros_like(z), power * state.heights, power * state.slopes)
        end, chance = _move(density, blackjax().mcmc.hmc.HMCState(*start), trajectory, key)
        slopes = end.logdensity_grad / power
        return State(z + metric @ end.position, end.logdensity / power, slopes), chance

    return jax.vmap(one)(jax.random.split(key, len(powers)), state, powers)


@compiled
def _jumped(key: jax.Array, here: State, there: State, log_bias: Array, powers: Array) -> State:
    rises = powers * (there.heights - here.heights)
    taken = moves.accept(key, rises, log_bias, 1.0)[0]
    return jax.tree.map(lambda new, old: jnp.where(taken, new.T, old.T).T, there, here)


def propose(
    landscape: Landscape,
    proposal: Proposal,
    trajectory: Trajectory,
    key: jax.Array,
    z: Array,
    powers: Array,
) -> tuple[Array, Info]:
    """Where each chain (C, d) gets to, on the network's posterior raised to the chain's power.

    A jump of the `proposal` lies between each two moves, so the order reads the same backwards.
    The parts are compiled apart, since the proposal changes its shape and HMC compiles slowly.
    """
    z, powers, whole, sent = jax.device_put((z, powers, np.ones(len(z)), trajectory))
    first = state = state_at(landscape, z)
    chances = []
    for i in range(int(trajectory.n_moves)):
        key, for_jump, for_rule, for_glide = jax.random.split(key, 4)
        if i:
            points, log_bias = moves.crank_nicolson(proposal, for_jump, state.points, whole)
            state = _jumped(for_rule, state, state_at(landscape, points), log_bias, powers)
        state, chance = hmc_move(landscape, sent, for_glide, state, powers)
        chances.append(chance)
    acceptance = functools.reduce(jnp.add, chances) / sent.n_moves
    return state.points, Info(acceptance, first.heights, state.heights)


@compiled_loop
def anneal(
    landscape: Landscape,
    proposal: Proposal,
    trajectory: Trajectory,
    key: jax.Array,
    z: Array,
    is_forward: Array,
) -> tuple[jax.Array, ...]:
    """From draws of the proposal to the network's posterior, or back, a step for each move.

    Returns the ends, each path's log weight of the posterior over the proposal, and the network's
    log density at the path's posterior end. The way back takes the same moves in reverse order.
    """
    state = state_at(landscape, z)

    def one(key: jax.Array, start: State, is_forward: Array) -> tuple[jax.Array, ...]:
        place = lambda v: start.points + landscape.metric @ v
        own = jax.value_and_grad(lambda v: log_proposal(proposal, place(v)))

        def share(i: Array | int) -> jax.Array:
            # Slow at both ends: each density has places where the other is far lower.
            gone = i / (trajectory.n_moves + 1)
            gone = jnp.where(is_forward, gone, 1 - gone)
            return gone**2 * (3 - 2 * gone)

        def step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            """It carries the value and slope of the proposal, and of the posterior over that."""
            (v, base, ratio, log_weight), beta = carry, share(i)

            def density(v: Array) -> jax.Array:
                point = place(v)
                return (1 - beta) * log_proposal(proposal, point) + beta * log_density(
                    landscape, point
                )

            state = blackjax().mcmc.hmc.HMCState(v, *(a + beta * b for a, b in zip(base, ratio)))
            v, *mixed = _move(density, state, trajectory, jax.random.fold_in(key, i))[0]
            base = own(v)
            ratio = tuple((a - b) / beta for a, b in zip(mixed, base))
            return v, base, ratio, log_weight + abs(share(i + 1) - beta) * ratio[0]

        base = own(zero := jnp.zeros_like(start.points))
        ratio = (start.heights - base[0], start.slopes - base[1])
        first = (zero, base, ratio, abs(share(1) - share(0)) * ratio[0])
        v, base, ratio, log_weight = jax.lax.fori_loop(1, trajectory.n_moves + 1, step, first)
        return place(v), log_weight, jnp.where(is_forward, base[0] + ratio[0], start.heights)

    return jax.vmap(one)(jax.random.split(key, len(is_forward)), state, is_forward)
