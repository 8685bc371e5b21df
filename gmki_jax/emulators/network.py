"""A small network of a model's outputs: gated residual blocks beside a linear map.

The gates' products give a quadratic's cross terms without its d²/2 runs. The blocks work in
float32. The linear map, which carries the stiff directions, keeps the precision of its inputs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array
from .._arrays import full_precision, in_chunks, namespace

DEPTH = 3
# The blocks' width, up to each number of inputs. Beyond the last it is twice the last.
WIDTHS = ((48, 64), (256, 128))
# Training steps in one compiled call, and the runs in each.
STEPS_A_CALL, BATCH = 20, 256
LEARNING_RATE, WARM_UP_STEPS = 1.5e-2, 10
# Muon's orthogonalisation costs more than the gradient, and need not be exact.
NEWTON_SCHULZ_STEPS = 3
AT_ONCE = 512
# The ridges that are tried on the last layer, as shares of a feature's own square.
RIDGES = np.geomspace(1e-6, 10, 15)
# A linear map that misses by less than this, in the outputs' units, leaves nothing to learn.
EXACT = 1e-3


class Block(NamedTuple):
    into: Array  # (width + n, 2 width)
    bias: Array
    out: Array  # (width, width)


class Layers(NamedTuple):
    first: Array  # (n, width)
    blocks: list[Block]


class Scaling(NamedTuple):
    """From a point to the network's n inputs. An angle enters by its sine and its cosine."""

    centre: Array  # (n_forward,)
    angles: Array  # their indices
    rates: Array  # their radians for each unit
    whitening: Array  # (n, n)


class Network(NamedTuple):
    scaling: Scaling
    layers: Layers
    readout: Array  # (width, r)
    linear: Array  # (n + 2, r), on `_terms`


def scaled(scaling: Scaling, z: Array) -> Array:
    """The inputs (..., n) at points (..., n_forward or more)."""
    xp, (centre, angles, rates, whitening) = namespace(z, *scaling), scaling
    offsets = z[..., : len(centre)] - centre
    if len(angles):
        turns = offsets[..., angles] * rates
        places = xp.eye(len(centre), dtype=offsets.dtype)[angles]
        offsets += (xp.sin(turns) / rates - offsets[..., angles]) @ places
        offsets = xp.concatenate([offsets, (1 - xp.cos(turns)) / rates], -1)
    return offsets @ whitening


def _terms(x: Array) -> Array:
    """x, its mean square and 1. The square lets a log likelihood fall off from the start."""
    xp = namespace(x)
    return xp.concatenate([x, (x**2).mean(-1, keepdims=True), xp.ones_like(x[..., :1])], -1)


def _hidden(layers: Layers, x: Array) -> Array:
    h = x @ layers.first
    for block in layers.blocks:
        values, gates = jnp.split(jnp.concatenate([h, x], -1) @ block.into + block.bias, 2, -1)
        h += (values * jnp.tanh(gates / 2)) @ block.out
    return h


_features = jax.jit(full_precision(_hidden))


@full_precision
def evaluate(network: Network, z: Array) -> Array:
    """The outputs' coefficients (..., r) at points (..., d)."""
    x = scaled(network.scaling, z)
    bends = _hidden(network.layers, x.astype(np.float32)) @ network.readout
    return _terms(x) @ network.linear + bends


def cost(network: Network) -> int:
    """The multiplications for one point."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(network))


def new_layers(n: int, rng: np.random.Generator) -> Layers:
    width = next((width for most, width in WIDTHS if n <= most), 2 * WIDTHS[-1][1])

    def dense(rows: int, columns: int, size: float) -> np.ndarray:
        return (size / rows**0.5 * rng.standard_normal((rows, columns))).astype(np.float32)

    blocks = [
        Block(dense(width + n, 2 * width, 1), np.zeros(2 * width, "f4"), dense(width, width, 0.3))
        for _ in range(DEPTH)
    ]
    return Layers(dense(n, width, 0.5), blocks)


class Trained(NamedTuple):
    """What the optimiser moves. `last` acts on the hidden features and then on `_terms`."""

    layers: Layers
    last: Array


class TrainingState(NamedTuple):
    trained: Trained
    optimiser: Any


@functools.cache
def _optimiser() -> Any:
    import optax.contrib

    return optax.contrib.muon(1.0, ns_steps=NEWTON_SCHULZ_STEPS)


@jax.jit
def start_training(trained: Trained) -> TrainingState:
    return TrainingState(trained, _optimiser().init(trained))


@jax.jit
@full_precision
def train(
    state: TrainingState, x: Array, targets: Array, rates: Array, usual: Array
) -> tuple[TrainingState, jax.Array]:
    """A step at each rate, on batches (steps, BATCH, ...), and each step's loss.

    The loss grows only linearly in errors whose square is beyond the `usual`.
    """

    def loss(trained: Trained, x: Array, targets: Array) -> jax.Array:
        features = jnp.concatenate([_hidden(trained.layers, x), _terms(x)], -1)
        return jnp.sqrt(1 + ((features @ trained.last - targets) ** 2).sum(-1) / usual).mean()

    def step(state: TrainingState, batch: tuple[Array, ...]) -> tuple[TrainingState, jax.Array]:
        x, targets, rate = batch
        value, gradient = jax.value_and_grad(loss)(state.trained, x, targets)
        updates, optimiser = _optimiser().update(gradient, state.optimiser, state.trained)
        trained = jax.tree.map(lambda a, b: a + rate * b.astype(a.dtype), state.trained, updates)
        return TrainingState(trained, optimiser), value

    return jax.lax.scan(step, state, (x, targets, rates))


class _Solution(NamedTuple):
    readout: np.ndarray
    linear: np.ndarray
    misses: np.ndarray  # (n,): each run's squared error


def _least_squares(
    hidden: np.ndarray, terms: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> _Solution:
    """With a ridge on the hidden features alone, chosen by generalised cross-validation."""
    features, count = np.hstack([terms, hidden, y]), terms.shape[1]
    weighted = features * np.sqrt(weights)[:, None]
    gram, width = weighted.T @ weighted, hidden.shape[1]
    explained = np.linalg.pinv(gram[:count, :count], 1e-13, hermitian=True) @ gram[:count, count:]
    rest = gram[count:, count:] - gram[count:, :count] @ explained
    sizes = np.sqrt(np.diag(gram)[count:][:width]) + np.finfo(float).tiny
    squares, axes = np.linalg.eigh(rest[:width, :width] / sizes / sizes[:, None])
    squares, pulls = np.maximum(squares, 0), axes.T @ (rest[:width, width:] / sizes[:, None])
    shrunk = 1 / (squares + RIDGES[:, None])
    left = np.trace(rest[width:, width:]) - (2 * shrunk - squares * shrunk**2) @ (pulls**2).sum(1)
    spare = np.maximum(weights.sum() ** 2 / (weights @ weights) - count - shrunk @ squares, 1e-3)
    readout = axes @ (shrunk[(left / spare**2).argmin(), :, None] * pulls) / sizes[:, None]
    linear = explained[:, width:] - explained[:, :width] @ readout
    return _Solution(readout, linear, ((terms @ linear + hidden @ readout - y) ** 2).sum(1))


def _typical(squares: np.ndarray, weights: np.ndarray) -> float:
    median = np.quantile(squares, 0.5, weights=weights, method="inverted_cdf")
    return float(median) + EXACT**2 / 4


def _last_layer(layers: Layers, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> _Solution:
    """Reweighted, for the same robust loss as in training."""
    at = functools.partial(_features, jax.device_put(layers))
    hidden, misses = in_chunks(at, AT_ONCE, x.astype(np.float32)).astype(float), (y**2).sum(1)
    for _ in range(3):
        robust = weights / np.sqrt(1 + misses / _typical(misses, weights))
        misses = (solution := _least_squares(hidden, np.asarray(_terms(x)), y, robust)).misses
    return solution


def fit(
    scaling: Scaling,
    layers: Layers,
    points: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    n_steps: int,
    rng: np.random.Generator,
) -> Network:
    """Trained on from these `layers`, to coefficients y (n, r). Least squares set the last."""
    x = np.asarray(scaled(scaling, points))
    readout, linear, misses = _last_layer(layers, x, y, weights)
    if misses @ weights > EXACT**2 * weights.sum():
        targets = y - _terms(x) @ linear
        unit = np.sqrt(_typical((targets**2).sum(1), weights) / y.shape[1])
        last = np.vstack([readout / unit, 0 * linear]).astype(np.float32)
        columns = [np.clip(a, -1e15, 1e15).astype(np.float32) for a in (x, targets / unit)]
        usual = np.float32(_typical(misses, weights) / unit**2)
        steps = np.arange(-(-n_steps // STEPS_A_CALL) * STEPS_A_CALL)
        rates = (
            LEARNING_RATE * np.minimum((steps + 1) / WARM_UP_STEPS, 1) * (1 - steps / len(steps))
        )
        rows = rng.choice(len(x), (len(steps), BATCH), p=weights / weights.sum())
        with jax.enable_x64(False):
            state = start_training(Trained(layers, last))
            for some in steps.reshape(-1, STEPS_A_CALL):
                batches = (column[rows[some]] for column in columns)
                state, _ = train(state, *batches, rates[some].astype(np.float32), usual)
        trained = jax.device_get(state.trained.layers)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trained)):
            layers = trained
            readout, linear, _ = _last_layer(layers, x, y, weights)
    return Network(scaling, layers, readout.astype(np.float32), linear)
