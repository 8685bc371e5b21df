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
from .._compiling import compiled, compiled_loop

# An exponential gate levels off at this logarithm, either way.
WIDEST_SCALE = 4.0
# The blocks' width, up to each number of inputs. Beyond the last it is twice the last.
WIDTHS = ((48, 64), (256, 128))
# Training steps in one compiled call, and the runs in each.
STEPS_A_CALL, BATCH = 20, 256
# A high rate and weight decay find sharper and sparser features, but a short training has no time
# to settle after them, and a long one keeps losing what it has found. By the number of steps:
LENGTHS = (150, 350, 600, 1500)
LEARNING_RATES, WEIGHT_DECAYS = (0.018, 0.07, 0.07, 0.04), (0.0, 0.25, 0.25, 0.08)
WARM_UP_STEPS = 10
# Muon's orthogonalisation would cost more than the gradient. It need not be exact, and does as well
# on slabs of so many columns.
NEWTON_SCHULZ_STEPS, SLAB = 3, 64
AT_ONCE = 512
# The ridges that are tried on the last layer, as shares of a feature's own square.
RIDGES = np.geomspace(1e-6, 10, 15)
# Training starts from a stiffer fit. A looser one has large terms that cancel, which the first step
# upsets, and the gradients then only chase that.
FIRST_RIDGES = RIDGES[RIDGES > 5e-3]
# A linear map that misses by less than this, in the outputs' units, leaves nothing to learn.
EXACT = 1e-3
# Errors below this cost few proposals. However small most are, the loss stays quadratic up to it,
# so that training turns to the rare places where they are large.
HARMLESS = 1.0
# Outputs so many times further out than three quarters of them need only be put that far out. To
# reach them would take all of the network, and it would do nothing for the chains.
FAR_ENOUGH = 3.0


class Block(NamedTuple):
    into: Array  # (width + n, 2 width)
    bias: Array
    out: Array  # (width, width)


class Layers(NamedTuple):
    first: Array  # (n, width)
    blocks: list[Block]  # one for each of the `GATES`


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


def _exponential(gates: Array) -> Array:
    return jnp.exp(WIDEST_SCALE * jnp.tanh(gates / (2 * WIDEST_SCALE))) - 1


def _level(gates: Array) -> Array:
    return jnp.tanh(gates / 2)


# The last gate levels off, as a model does on a plateau. The others grow, since in a hierarchy a
# scale multiplies other parameters. A network that could only level off would find a good fit at
# large scales, where there is none, and send its proposals there.
GATES = (_exponential, jax.nn.silu, _level)


def _hidden(layers: Layers, x: Array) -> Array:
    h = x @ layers.first
    for block, gate in zip(layers.blocks, GATES):
        values, gates = jnp.split(jnp.concatenate([h, x], -1) @ block.into + block.bias, 2, -1)
        h += (values * gate(gates)) @ block.out
    return h


_features = compiled(_hidden)


@full_precision
def evaluate(network: Network, z: Array) -> Array:
    """The outputs' coefficients (..., r) at points (..., d)."""
    x = scaled(network.scaling, z)
    bends = _hidden(network.layers, x.astype(np.float32)) @ network.readout
    return _terms(x) @ network.linear + bends


def cost(network: Network | Layers) -> int:
    """The multiplications for one point."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(network))


def new_layers(n: int, rng: np.random.Generator) -> Layers:
    width = next((width for most, width in WIDTHS if n <= most), 2 * WIDTHS[-1][1])

    def dense(rows: int, columns: int, size: float) -> np.ndarray:
        return (size / rows**0.5 * rng.standard_normal((rows, columns))).astype(np.float32)

    blocks = [
        Block(dense(width + n, 2 * width, 1), np.zeros(2 * width, "f4"), dense(width, width, 0.3))
        for _ in GATES
    ]
    return Layers(dense(n, width, 0.5), blocks)


class Targets(NamedTuple):
    """For each run, anything from `near` to `near + slack` is right."""

    near: Array  # (n, r)
    slack: Array

    @classmethod
    def of(cls, y: np.ndarray, weights: np.ndarray) -> "Targets":
        quantile = functools.partial(np.quantile, axis=0, weights=weights, method="inverted_cdf")
        offsets = y - quantile(y, 0.5)
        radii = np.linalg.norm(offsets, axis=1)
        excess = np.maximum(radii - FAR_ENOUGH * quantile(radii, 0.75), 0)
        slack = offsets * (excess / np.maximum(radii, EXACT))[:, None]
        return cls(y - slack, slack)

    def nearest(self, outputs: Array) -> Array:
        along, squares = (((outputs - self.near) * self.slack).sum(-1), (self.slack**2).sum(-1))
        return self.near + self.slack * (along / (squares + EXACT**2)).clip(0, 1)[..., None]


class Trained(NamedTuple):
    """What the optimiser moves. `last` acts on the hidden features and then on `_terms`."""

    layers: Layers
    last: Array
    # A log gain on each row and each column of each of the layers' arrays. Muon's steps are even
    # in all directions, so without them it would be slow to sharpen one gate or to mute one input.
    gains: list[tuple[Array, Array]]

    @classmethod
    def of(cls, layers: Layers, last: Array) -> "Trained":
        ends = [(len(a), a.shape[-1]) for a in jax.tree.leaves(layers)]
        return cls(layers, last, [(np.zeros(m, "f4"), np.zeros(n, "f4")) for m, n in ends])

    def gained(self) -> Layers:
        leaves, tree = jax.tree.flatten(self.layers)
        gained = [
            a * namespace(a).exp(rows[:, None] + columns[None]) if a.ndim == 2 else a
            for a, (rows, columns) in zip(leaves, self.gains)
        ]
        return jax.tree.unflatten(tree, gained)


class TrainingState(NamedTuple):
    trained: Trained
    optimiser: Any


@functools.cache
def _optimiser() -> Any:
    import optax.contrib

    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=0, output_axis=2)
    of_matrices = lambda tree: jax.tree.map(lambda a: axes if a.ndim == 3 else None, tree)
    return optax.contrib.muon(
        1.0,
        ns_steps=NEWTON_SCHULZ_STEPS,
        muon_weight_dimension_numbers=of_matrices,
    )


def _in_slabs(trained: Trained) -> Trained:
    """Each matrix as (rows, slabs, columns)."""

    def cut(a: Array) -> Array:
        return a.reshape(len(a), 1 if a.shape[1] % SLAB else a.shape[1] // SLAB, -1)

    return jax.tree.map(lambda a: cut(a) if a.ndim == 2 else a, trained)


@compiled
def start_training(trained: Trained) -> TrainingState:
    return TrainingState(trained, _optimiser().init(_in_slabs(trained)))


@compiled_loop
def train(
    state: TrainingState,
    x: Array,
    targets: Targets,
    rates: Array,
    usual: Array | np.floating,
    decay: Array | float = 0.0,
) -> tuple[TrainingState, jax.Array]:
    """A step at each rate, on batches (steps, BATCH, ...), and each step's loss.

    The loss grows only linearly in errors whose square is beyond the `usual`.
    """

    def loss(trained: Trained, x: Array, targets: Targets) -> jax.Array:
        features = jnp.concatenate([_hidden(trained.gained(), x), _terms(x)], -1)
        outputs = features @ trained.last
        errors = outputs - jax.lax.stop_gradient(targets.nearest(outputs))
        return jnp.sqrt(1 + (errors**2).sum(-1) / usual).mean()

    def step(state: TrainingState, batch: tuple[Any, ...]) -> tuple[TrainingState, jax.Array]:
        x, targets, rate = batch
        value, gradient = jax.value_and_grad(loss)(state.trained, x, targets)
        updates, optimiser = _optimiser().update(
            _in_slabs(gradient), state.optimiser, _in_slabs(state.trained)
        )
        moved = lambda a, b: (
            a + rate * (b.astype(a.dtype).reshape(a.shape) - (a.ndim == 2) * decay * a)
        )
        return TrainingState(jax.tree.map(moved, state.trained, updates), optimiser), value

    return jax.lax.scan(step, state, (x, targets, rates))


class _Solution(NamedTuple):
    readout: np.ndarray
    linear: np.ndarray
    misses: np.ndarray  # (n,): each run's squared error


def _least_squares(
    hidden: np.ndarray, terms: np.ndarray, y: np.ndarray, weights: np.ndarray, ridges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With a ridge on the hidden features alone, chosen by generalised cross-validation."""
    features, count = np.hstack([terms, hidden, y]), terms.shape[1]
    weighted = features * np.sqrt(weights)[:, None]
    gram, width = weighted.T @ weighted, hidden.shape[1]
    explained = np.linalg.pinv(gram[:count, :count], 1e-13, hermitian=True) @ gram[:count, count:]
    rest = gram[count:, count:] - gram[count:, :count] @ explained
    sizes = np.sqrt(np.diag(gram)[count:][:width]) + np.finfo(float).tiny
    squares, axes = np.linalg.eigh(rest[:width, :width] / sizes / sizes[:, None])
    squares, pulls = np.maximum(squares, 0), axes.T @ (rest[:width, width:] / sizes[:, None])
    shrunk = 1 / (squares + ridges[:, None])
    left = np.trace(rest[width:, width:]) - (2 * shrunk - squares * shrunk**2) @ (pulls**2).sum(1)
    spare = np.maximum(weights.sum() ** 2 / (weights @ weights) - count - shrunk @ squares, 1e-3)
    readout = axes @ (shrunk[(left / spare**2).argmin(), :, None] * pulls) / sizes[:, None]
    return readout, explained[:, width:] - explained[:, :width] @ readout


def _typical(squares: np.ndarray, weights: np.ndarray) -> float:
    median = np.quantile(squares, 0.5, weights=weights, method="inverted_cdf")
    return float(median) + EXACT**2 / 4


def _usual(misses: np.ndarray, weights: np.ndarray) -> float:
    """The squared error up to which the loss is quadratic."""
    return max(_typical(misses, weights), HARMLESS**2)


def _last_layer(
    layers: Layers, x: np.ndarray, targets: Targets, weights: np.ndarray, ridges: np.ndarray
) -> _Solution:
    """Reweighted, for the same robust loss as in training."""
    at, terms = functools.partial(_features, jax.device_put(layers)), np.asarray(_terms(x))
    hidden = in_chunks(at, AT_ONCE, x.astype(np.float32)).astype(float)
    y = np.asarray(targets.near + targets.slack)
    misses = (y**2).sum(1)
    for _ in range(3):
        robust = weights / np.sqrt(1 + misses / _usual(misses, weights))
        readout, linear = _least_squares(hidden, terms, y, robust, ridges)
        y = np.asarray(targets.nearest(outputs := terms @ linear + hidden @ readout))
        misses = ((outputs - y) ** 2).sum(1)
    return _Solution(readout, linear, misses)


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
    x, targets = np.asarray(scaled(scaling, points)), Targets.of(y, weights)
    readout, linear, misses = _last_layer(layers, x, targets, weights, FIRST_RIDGES)
    if misses @ weights > EXACT**2 * weights.sum():
        rest = np.asarray(targets.near - _terms(x) @ linear)
        unit = np.sqrt(_typical((rest**2).sum(1), weights) / y.shape[1])
        last = np.vstack([readout / unit, 0 * linear]).astype(np.float32)
        columns = [
            np.clip(a, -1e15, 1e15).astype(np.float32)
            for a in (x, rest / unit, targets.slack / unit)
        ]
        usual = np.float32(_usual(misses, weights) / unit**2)
        peak, decay = (np.interp(n_steps, LENGTHS, x) for x in (LEARNING_RATES, WEIGHT_DECAYS))
        steps = np.arange(-(-n_steps // STEPS_A_CALL) * STEPS_A_CALL)
        rates = peak * np.minimum((steps + 1) / WARM_UP_STEPS, 1) * (1 - steps / len(steps))
        rows = rng.choice(len(x), (len(steps), BATCH), p=weights / weights.sum())
        with jax.enable_x64(False):
            state = start_training(Trained.of(layers, last))
            for some in steps.reshape(-1, STEPS_A_CALL):
                inputs, *wanted = (column[rows[some]] for column in columns)
                # Else all calls would queue up at once, each holding its batches.
                jax.block_until_ready(state)
                state, _ = train(
                    state,
                    inputs,
                    Targets(*wanted),
                    rates[some].astype(np.float32),
                    usual,
                    float(decay),
                )
        trained = jax.device_get(state.trained).gained()
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trained)):
            layers = trained
            readout, linear, _ = _last_layer(layers, x, targets, weights, RIDGES)
    return Network(scaling, layers, readout.astype(np.float32), linear)
