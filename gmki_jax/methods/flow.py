"""What GMKI, GMVI and DFGMVI share: a mixture stepped by propose, evaluate and update."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .._arguments import Array, Seed, random_key, real_array, whole_number
from .._arrays import namespace
from .._floating import shielded
from ..mixtures.dense import GaussianMixture, Mixture, from_factors, normalised
from ..model.batching import map_in_chunks
from ..model.priors.gaussian import GaussianPrior
from ..model.problem import Problem
from ..model.statement import Statement
from .flow_driver import FlowStrategy
from .flow_state import Info, Setting, State
from .interface import Caps, Method, check_start, check_steppable

if TYPE_CHECKING:
    import optax

LOG_WEIGHT_FLOOR = math.log(1e-10)


@shielded
@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(Method):
    n_components: int
    n_iterations: int
    dt: "optax.ScalarOrSchedule"

    def __post_init__(self) -> None:
        whole_number(self.n_components, "n_components")
        whole_number(self.n_iterations, "n_iterations")
        steps = self.time_steps()
        if steps.ndim != 1 or not ((steps > 0) & (steps < 1)).all():
            raise ValueError(
                "dt must be a number strictly between 0 and 1, or a schedule that stays there "
                f"for all n_iterations; it ranges from {steps.min():g} to {steps.max():g}."
            )
        if not callable(self.dt):
            object.__setattr__(self, "dt", float(steps[0]))

    def init(self, key: Seed, problem: Problem, mixture: Mixture | None = None) -> State:
        """The first state, from which `step` starts.

        Args:
            key: a JAX key or an int.
            problem: the problem to be solved.
            mixture: the starting mixture, which also sets the dtype. By default the means are drawn
                from the prior, and each component has the prior's covariance.
        """
        self.check_problem(problem.statement)
        if mixture is not None:
            check_start(mixture, problem.statement, "mixture")
        prior = problem.statement.space.prior
        return self.start(
            random_key(key, "key"), prior, None if mixture is None else mixture.dense()
        )

    def step(
        self, state: State, problem: Problem, *, batch_size: int | None = None
    ) -> tuple[State, Info]:
        """One iteration, as a pure function. It returns the next state and an `Info`.

        Args:
            state: the state from `init`, or from the last step.
            problem: a problem with a JAX model. Close over it to compile the step.
            batch_size: a cap on the forward runs in memory at once.
        """
        check_steppable(self, state.mixture, problem.statement)
        dtype = state.mixture.means.dtype
        setting = Setting(problem.statement.space.prior.astype(dtype), float(jnp.finfo(dtype).eps))
        state, points = self.propose(state, setting)
        flat = points.reshape(-1, points.shape[-1])
        rows = map_in_chunks(self.oracle(problem.statement), flat, batch_size).astype(dtype)
        with jax.default_matmul_precision("highest"):
            seen = self.observe(problem.statement, flat, rows)
        return self.update(state, points, seen.reshape(*points.shape[:2], -1), setting)

    def observe(self, statement: Statement, points: Array, rows: Array) -> Array:
        """What `update` takes (n, m), from the `oracle`'s rows: here their whitened residuals."""
        assert statement.known_noise is not None
        return statement.known_noise.residuals(rows)

    @abc.abstractmethod
    def propose(self, state: State, setting: Setting) -> tuple[State, Array]:
        """The half-advanced state, and the points (K, size, d) at which it needs the model."""

    @abc.abstractmethod
    def update(
        self, state: State, points: Array, residuals: Array, setting: Setting
    ) -> tuple[State, Info]:
        """Finish the step from the whitened residuals (K, size, m)."""

    def group_size(self, dim: int) -> int:
        return 2 * dim + 1

    def _randomness(self, key: jax.Array, dim: int, dtype: DTypeLike) -> Array | None:
        return None

    def start(self, key: jax.Array, prior: GaussianPrior, mixture: GaussianMixture | None) -> State:
        for_means, for_method = jax.random.split(key)
        dim = len(prior.mean)
        if mixture is None:
            k, z = self.n_components, jax.random.normal(for_means, (self.n_components, dim))
            identities = jnp.broadcast_to(jnp.eye(dim, dtype=z.dtype), (k, dim, dim))
            standard = from_factors(jnp.full(k, -math.log(k), z.dtype), z, identities)
            mixture = prior.astype(z.dtype).mixture_from_standard(standard)
        dtype = jnp.result_type(mixture.means)
        log_weights, means, factors = (
            jnp.asarray(leaf).astype(dtype) for leaf in jax.tree.leaves(mixture)
        )
        mixture = from_factors(floored(log_weights), means, factors)
        return State(mixture, jnp.zeros((), jnp.int32), self._randomness(for_method, dim, dtype))

    def _time_step(self, state: State) -> Array:
        dt = (
            self.dt(namespace(state.iteration).int32(state.iteration))
            if callable(self.dt)
            else self.dt
        )
        return namespace(dt).asarray(dt, state.mixture.means.dtype)

    def time_steps(self) -> np.ndarray:
        if not callable(self.dt):
            return real_array([self.dt], "dt")
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return real_array(
                [self.dt(i) for i in np.arange(self.n_iterations, dtype=np.int32)], "dt"
            )

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"dt": self.time_steps() if callable(self.dt) else self.dt}

    def strategy(
        self, statement: Statement, epsilon: float, init: Mixture | None, caps: Caps
    ) -> FlowStrategy:
        return FlowStrategy(
            self, statement, epsilon, self.n_components if init is None else len(init.means)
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
    norms: Array,
    dt: Array,
) -> tuple[State, Info]:
    """Weigh `updated` by exp(−dt Φ_R), and keep every component finite.

    A component that overflowed, or `lost` too many runs, narrows, loses weight and retreats: to its
    best point that ran, or else halfway to the best sound component. `norms` (K, size) rank the
    points, and are NaN where a run failed.
    """
    old = state.mixture
    ran = jnp.isfinite(norms)
    sound = ~lost & jnp.isfinite(misfits) & jnp.isfinite(updated.log_weights)
    sound &= jnp.isfinite(updated.means).all(1) & jnp.isfinite(
        (updated.factors**2).sum((1, 2)) * 1e3
    )
    sound &= (jnp.diagonal(updated.factors, axis1=1, axis2=2) > 0).all(1)

    scores = jnp.where(sound, misfits, jnp.inf)
    survivors = points[jnp.arange(len(points)), jnp.where(ran, norms, jnp.inf).argmin(1)]
    haven = jnp.where(sound.any(), old.means[scores.argmin()], old.mean)
    retreat = jnp.where(ran.any(1)[:, None], survivors, (old.means + haven[None]) / 2)
    means = jnp.where(sound[:, None], updated.means, retreat)
    factors = jnp.where(sound[:, None, None], updated.factors, old.factors * jnp.sqrt(1 - dt))

    log_weights = normalised(
        jnp.where(sound, updated.log_weights - dt * (misfits - scores.min()), -jnp.inf)
    )
    log_weights = jnp.where(sound, log_weights, old.log_weights - 2 * dt)
    info = Info(
        misfits=jnp.where(jnp.isfinite(misfits) & ~lost, misfits, jnp.inf),
        curvatures=jnp.where(sound, curvatures, 0),
        broke_down=~sound,
        n_failed=(~ran).sum(dtype=jnp.int32),
    )
    return State(
        from_factors(floored(log_weights), means, factors), state.iteration + 1, state.randomness
    ), info


def blind_ridge(blind: Array, dt: Array) -> Array:
    """Extra precision where both runs failed, so that those directions shrink slowly, not grow."""
    return jnp.where(blind, 4 / (3 * (1 - dt)) - 1, 0)
