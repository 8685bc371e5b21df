"""What GMKI, GMVI and DFGMVI share: a mixture of fixed size, stepped by propose, evaluate, update."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array, random_key, real_array, whole_number
from .._arrays import namespace
from ..mixture import GaussianMixture, from_factors, normalised
from ..model.batching import map_in_chunks
from ..model.problem import Problem
from ..model.space import GaussianPrior
from .interface import Method, Setting, Verdict

if TYPE_CHECKING:
    import optax

LOG_WEIGHT_FLOOR = math.log(1e-10)


class State(NamedTuple):
    """What the next step needs."""

    mixture: GaussianMixture
    iteration: Array
    randomness: Array | None  # whatever the method keeps for its Monte Carlo integrals


class Info(NamedTuple):
    """What one step saw. All but `n_failed` have an entry for each component."""

    misfits: Array  # Φ_R where the step evaluated the model
    curvatures: Array  # how far the model bends across the component, in noise deviations; 0 if unmeasured
    broke_down: Array  # failed runs or overflow kept the component from its update
    n_failed: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(Method):
    n_components: int
    n_iterations: int
    dt: "optax.ScalarOrSchedule"

    def __post_init__(self) -> None:
        whole_number(self.n_components, "n_components")
        whole_number(self.n_iterations, "n_iterations")
        steps = self._time_steps()
        if steps.ndim != 1 or not ((steps > 0) & (steps < 1)).all():
            raise ValueError(
                "dt must be a number strictly between 0 and 1, or a schedule that stays there for all "
                f"n_iterations; it ranges from {steps.min():g} to {steps.max():g}."
            )
        if not callable(self.dt):
            object.__setattr__(self, "dt", float(steps[0]))

    def init(self, key: Any, problem: Problem, mixture: GaussianMixture | None = None) -> State:
        """The first state, in the dtype of `mixture`.

        Without one, the means are drawn from the prior and each component has the prior's covariance.
        """
        if mixture is not None:
            check_start(mixture, problem, "mixture")
        return self._start(random_key(key, "key"), problem._space.prior, mixture)

    def step(self, state: State, problem: Problem, *, batch_size: int | None = None) -> tuple[State, Info]:
        """One iteration, as a pure function. `batch_size` caps the forward runs in memory at once."""
        if not problem._is_traceable:
            raise TypeError("step needs a JAX forward model. Run a BlackBox with solve or Inversion.")
        check_start(state.mixture, problem, "state.mixture")
        dtype = state.mixture.means.dtype
        setting = Setting(problem._space.prior.astype(dtype), float(jnp.finfo(dtype).eps))
        state, points = self._propose(state, setting)
        rows = map_in_chunks(self._oracle(problem), points.reshape(-1, points.shape[-1]), batch_size)
        rows, size = rows.astype(dtype), problem._data.size
        with jax.default_matmul_precision("highest"):
            rows = jnp.concatenate([problem._data.residuals(rows[:, :size]), rows[:, size:]], axis=1)
        return self._update(state, points, rows.reshape(*points.shape[:2], -1), setting)

    @abc.abstractmethod
    def _propose(self, state: State, setting: Setting) -> tuple[State, Array]:
        """The half-advanced state, and the points (K, size, d) at which it needs the model."""

    @abc.abstractmethod
    def _update(self, state: State, points: Array, residuals: Array, setting: Setting) -> tuple[State, Info]:
        """Finish the step from the whitened residuals (K, size, m)."""

    def _group_size(self, dim: int) -> int:
        return 2 * dim + 1

    def _oracle(self, problem: Problem) -> Any:
        """What to compute at each point."""
        return lambda x: problem._predict(problem._space.values(x))

    def _randomness(self, key: jax.Array, dim: int, dtype: Any) -> Array | None:
        return None

    def _start(self, key: jax.Array, prior: GaussianPrior, mixture: GaussianMixture | None) -> State:
        for_means, for_method = jax.random.split(key)
        dim = len(prior.mean)
        if mixture is None:
            k, z = self.n_components, jax.random.normal(for_means, (self.n_components, dim))
            identities = jnp.broadcast_to(jnp.eye(dim, dtype=z.dtype), (k, dim, dim))
            standard = from_factors(jnp.full(k, -math.log(k), z.dtype), z, identities)
            mixture = prior.astype(z.dtype).mixture_from_standard(standard)
        dtype = jnp.result_type(mixture.means)
        log_weights, means, factors = (jnp.asarray(leaf).astype(dtype) for leaf in jax.tree.leaves(mixture))
        mixture = from_factors(floored(log_weights), means, factors)
        return State(mixture, jnp.zeros((), jnp.int32), self._randomness(for_method, dim, dtype))

    def _time_step(self, state: State) -> Array:
        dt = self.dt(namespace(state.iteration).int32(state.iteration)) if callable(self.dt) else self.dt
        return namespace(dt).asarray(dt, state.mixture.means.dtype)

    def _time_steps(self) -> np.ndarray:
        if not callable(self.dt):
            return real_array([self.dt], "dt")
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return real_array([self.dt(i) for i in np.arange(self.n_iterations, dtype=np.int32)], "dt")

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"dt": self._time_steps() if callable(self.dt) else self.dt}

    def _strategy(self, setting: Setting, init: GaussianMixture | None) -> "FlowStrategy":
        return FlowStrategy(self, setting, self.n_components if init is None else len(init.means))


def check_start(mixture: Any, problem: Problem, name: str) -> None:
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(f"{name} must be a GaussianMixture, not {type(mixture).__name__}.")
    if mixture.means.shape[1:] != (problem._space.dim,):
        raise ValueError(
            f"{name} has means of shape {mixture.means.shape}, but the prior has {problem._space.dim} parameters."
        )


def floored(log_weights: Array) -> Array:
    """Normalised, with no weight so small that its component could never come back."""
    return normalised(jnp.maximum(normalised(log_weights), LOG_WEIGHT_FLOOR))


def conclude(
    state: State,
    updated: GaussianMixture,
    misfits: Array,
    curvatures: Array,
    lost: Array,
    points: Array,
    residuals: Array,
    dt: Array,
) -> tuple[State, Info]:
    """Weigh `updated` by exp(−dt Φ_R), and keep every component finite.

    A component that overflowed, or `lost` too many runs, narrows, loses weight and retreats: to its best
    point that ran, or else halfway to the best sound component.
    """
    old = state.mixture
    norms = (residuals**2).sum(-1)
    ran = jnp.isfinite(norms)
    sound = ~lost & jnp.isfinite(misfits) & jnp.isfinite(updated.log_weights)
    sound &= jnp.isfinite(updated.means).all(1) & jnp.isfinite((updated.factors**2).sum((1, 2)) * 1e3)
    sound &= (jnp.diagonal(updated.factors, axis1=1, axis2=2) > 0).all(1)

    scores = jnp.where(sound, misfits, jnp.inf)
    survivors = points[jnp.arange(len(points)), jnp.where(ran, norms, jnp.inf).argmin(1)]
    haven = jnp.where(sound.any(), old.means[scores.argmin()], old.mean)
    retreat = jnp.where(ran.any(1)[:, None], survivors, (old.means + haven[None]) / 2)
    means = jnp.where(sound[:, None], updated.means, retreat)
    factors = jnp.where(sound[:, None, None], updated.factors, old.factors * jnp.sqrt(1 - dt))

    log_weights = normalised(jnp.where(sound, updated.log_weights - dt * (misfits - scores.min()), -jnp.inf))
    log_weights = jnp.where(sound, log_weights, old.log_weights - 2 * dt)
    info = Info(
        misfits=jnp.where(jnp.isfinite(misfits) & ~lost, misfits, jnp.inf),
        curvatures=jnp.where(sound, curvatures, 0),
        broke_down=~sound,
        n_failed=(~ran).sum(dtype=jnp.int32),
    )
    return State(from_factors(floored(log_weights), means, factors), state.iteration + 1, state.randomness), info


def blind_ridge(blind: Array, dt: Array) -> Array:
    """Extra precision along directions in which both runs failed. It turns their growth into slow shrinking."""
    return jnp.where(blind, 4 / (3 * (1 - dt)) - 1, 0)


@dataclasses.dataclass
class FlowProgress:
    state: State  # after the last whole iteration
    proposed: State | None = None  # halfway through the next
    info: Info | None = None
    previous: GaussianMixture | None = None


class FlowStrategy:
    """Drives a `Flow` from the host, through the same propose and update as its `step`."""

    def __init__(self, method: Flow, setting: Setting, n_components: int) -> None:
        self.method, self.setting, self.n_components = method, setting, n_components
        self.smallest_budget = n_components * method._group_size(len(setting.prior.mean))
        self.round_size: int | None = self.smallest_budget
        self.planned_runs: int | None = self.smallest_budget * method.n_iterations

    def start(self, key: jax.Array, init: GaussianMixture | None) -> FlowProgress:
        return FlowProgress(jax.device_get(self.method._start(key, self.setting.prior, init)))

    def request(self, state: FlowProgress, spent: int, budget: int | None) -> tuple[FlowProgress, np.ndarray | None]:
        out_of_runs = budget is not None and spent + self.smallest_budget > budget
        if out_of_runs or state.state.iteration >= self.method.n_iterations:
            return state, None
        proposed, points = jax.device_get(self.method._propose(state.state, self.setting))
        return dataclasses.replace(state, proposed=proposed), points

    def absorb(self, state: FlowProgress, points: np.ndarray, residuals: np.ndarray) -> FlowProgress:
        assert state.proposed is not None
        new, info = jax.device_get(self.method._update(state.proposed, points, residuals, self.setting))
        return FlowProgress(new, None, info, state.state.mixture)

    def snapshot(self, state: FlowProgress) -> tuple[GaussianMixture, np.ndarray] | None:
        return None if state.info is None else (state.state.mixture, state.info.misfits)

    def verdict(self, state: FlowProgress) -> Verdict:
        mixture, done, name = state.state.mixture, int(state.state.iteration), type(self.method).__name__
        warnings = []
        if done < self.method.n_iterations:
            warnings.append(
                f"The run stopped after {done} of {self.method.n_iterations} iterations. "
                f"All of them need max_evaluations={self.planned_runs}."
            )
        if state.info is None or state.previous is None:
            return Verdict(mixture, warnings)
        if (state.info.broke_down & (state.previous.weights > 1e-3)).any():
            warnings.append(
                f"The update broke down for {state.info.broke_down.sum()} of {self.n_components} components in the "
                "last iteration, because their runs failed or their numbers overflowed. They were narrowed, not "
                "fitted. Start from another seed or init, or lower dt."
            )
        heavy = mixture.weights > 1e-3
        spreads = [np.linalg.norm(m.factors, 2, axis=(1, 2)) for m in (state.previous, mixture)]
        free_growth = (1 - float(self.method._time_steps()[:done][-1])) ** -0.25
        growing = (spreads[1] > free_growth * spreads[0]) & (not self.setting.prior.proper.all())
        if (heavy & (growing | (state.info.curvatures > 30))).any():
            warnings.append(
                "A covariance has grown far along a direction in which the model is flat at the component's centre. "
                "The posterior is degenerate there: it lies on a curved ridge or manifold, such as a circle, or is "
                f"not constrained at all. {name} cannot represent that. Use Auto, or DFGMVI with many components "
                "and a proper prior."
            )
        return Verdict(mixture, warnings)
