"""Driving GMKI, GMVI or DFGMVI from the host, by the same propose and update as their `step`."""

import dataclasses
from typing import Protocol

import jax
import numpy as np

from .._arguments import Array
from .._arrays import namespace, upper_factor
from ..mixtures.dense import GaussianMixture, Mixture, from_factors
from ..model.priors.gaussian import GaussianPrior
from ..model.statement import Statement
from ..storage import Record
from .flow_state import Info, Setting, State
from .interface import Batch, Context, Landmarks, Progress, Verdict, WarmStart, dense_memory

# Lighter components do not spoil a result.
LIGHTEST = 1e-3
# A model that bends by more noise deviations than this across a component is far from linear there.
WILDEST_BEND = 30


class Stepped(Protocol):
    """The parts of a `Flow` that the driver calls."""

    @property
    def n_iterations(self) -> int: ...
    @property
    def needs_derivatives(self) -> bool: ...
    def start(
        self, key: jax.Array, prior: GaussianPrior, mixture: GaussianMixture | None
    ) -> State: ...
    def propose(self, state: State, setting: Setting) -> tuple[State, Array]: ...
    def observe(self, statement: Statement, points: Array, rows: Array) -> Array: ...
    def update(
        self, state: State, points: Array, residuals: Array, setting: Setting
    ) -> tuple[State, Info]: ...
    def group_size(self, dim: int) -> int: ...
    def time_steps(self) -> np.ndarray: ...


@dataclasses.dataclass
class Iteration:
    """A step under way. With very many outputs, its components run a few at a time."""

    proposed: State
    points: np.ndarray  # (K, size, d)
    seen: list[np.ndarray | None]  # for each component: what `update` takes (size, m)
    asked: list[int]  # the components whose runs are out


@dataclasses.dataclass
class FlowProgress:
    state: State  # after the last whole iteration
    iteration: Iteration | None = None
    info: Info | None = None
    previous: GaussianMixture | None = None


def rotated(residuals: np.ndarray) -> np.ndarray:
    """One component's residuals (size, m) in at most `size` columns, with the same inner products.

    That keeps the number of observations out of the update.
    """
    if residuals.shape[1] <= len(residuals):
        return residuals
    failed = np.isnan(residuals).any(1, keepdims=True)
    return np.where(failed, np.nan, upper_factor(np.where(failed, 0, residuals).T).T)


def on_one_turn(mixture: GaussianMixture, periods: np.ndarray) -> GaussianMixture:
    """The same distribution of the angles, with each circle cut in the widest gap between means.

    Components share a mode's mass only if they overlap. A whole turn apart they do not, and each
    would get all of it.
    """
    if not periods.any():
        return mixture
    xp, means = namespace(mixture.means), mixture.means
    turn = xp.asarray(np.where(periods > 0, periods, 1), means.dtype)[None]
    places = xp.sort(means % turn, axis=0)
    gaps = xp.diff(places, axis=0, append=places[:1] + turn)
    cut = xp.take_along_axis(places + gaps / 2, gaps.argmax(0)[None], axis=0)
    turns = xp.floor((means - cut) / turn)
    shifts = xp.where(periods[None] > 0, (turns - turns[:1]) * turn, 0)
    return from_factors(mixture.log_weights, means - shifts, mixture.factors)


class FlowStrategy:
    searches_the_prior = False
    state_version = 1
    records: tuple[type, ...] = (FlowProgress, Iteration, State, Info)

    def __init__(
        self, method: Stepped, statement: Statement, epsilon: float, n_components: int
    ) -> None:
        self.method, self.statement, self.n_components = method, statement, n_components
        self.setting = Setting(statement.space.prior, epsilon)
        self.smallest_round = method.group_size(statement.space.dim)
        self.smallest_budget = n_components * self.smallest_round
        self.round_size: int | None = self.smallest_budget
        self.planned_runs: int | None = self.smallest_budget * method.n_iterations

    def memory(self, n_outputs: int) -> int:
        dim = self.statement.space.dim
        derivatives = dim * (dim + 1) * self.method.needs_derivatives
        return dense_memory(self.n_components, dim, n_outputs, derivatives)

    def start(
        self,
        key: jax.Array,
        init: Mixture | None,
        known: Landmarks | None,
        warm: WarmStart | None = None,
    ) -> FlowProgress:
        """A `warm` start has become the `init`, since that sets the number of components."""
        first = self.method.start(key, self.setting.prior, None if init is None else init.dense())
        return FlowProgress(jax.device_get(first))

    def upgraded(self, version: int, state: Record) -> None:
        """There is no earlier version."""

    def request(self, state: FlowProgress, context: Context) -> np.ndarray | None:
        if state.iteration is None:
            left = np.inf if context.budget is None else context.budget - context.spent
            if left < self.smallest_budget or state.state.iteration >= self.method.n_iterations:
                return None
            mixture = on_one_turn(state.state.mixture, self.statement.space.periods)
            start = state.state._replace(mixture=mixture)
            proposed, points = jax.device_get(self.method.propose(start, self.setting))
            state.iteration = Iteration(proposed, points, [None] * len(points), [])
        step = state.iteration
        waiting = [k for k, seen in enumerate(step.seen) if seen is None]
        step.asked = waiting[: context.capacity // self.smallest_round]
        return np.concatenate(step.points[step.asked])

    def absorb(self, state: FlowProgress, context: Context, batch: Batch) -> Progress | None:
        step = state.iteration
        assert step is not None and batch.outputs is not None
        for k, rows in zip(step.asked, np.split(batch.outputs, len(step.asked))):
            seen = np.asarray(self.method.observe(self.statement, step.points[k], rows))
            step.seen[k] = seen if self.method.needs_derivatives else rotated(seen)
        finished = [seen for seen in step.seen if seen is not None]
        if len(finished) < len(step.seen):
            return None
        outcome = self.method.update(step.proposed, step.points, np.stack(finished), self.setting)
        new, info = jax.device_get(outcome)
        state.previous, state.state, state.info, state.iteration = (
            state.state.mixture,
            new,
            info,
            None,
        )
        return Progress("iterate", new.mixture, info.misfits)

    def activity(self, state: FlowProgress) -> str:
        return f"iteration {min(state.state.iteration + 1, self.method.n_iterations)}"

    def verdict(self, state: FlowProgress, context: Context) -> Verdict:
        mixture, done, name = (
            state.state.mixture,
            int(state.state.iteration),
            type(self.method).__name__,
        )
        warnings = []
        if done < self.method.n_iterations:
            warnings.append(
                f"Raise max_evaluations to {self.planned_runs:,}. The run stopped after {done} of "
                f"{self.method.n_iterations} iterations, and all of them need that many runs."
            )
        if state.info is None or state.previous is None:
            return Verdict(mixture, warnings)
        if (state.info.broke_down & (state.previous.weights > LIGHTEST)).any():
            warnings.append(
                f"The update broke down for {state.info.broke_down.sum()} of {self.n_components} "
                "components in the last iteration, because their runs failed or their numbers "
                "overflowed. They were narrowed, not fitted. Start from another seed or init, or "
                "lower dt."
            )
        # On the way down a component may still be as wide as the prior, however the model bends.
        heavy = (mixture.weights > LIGHTEST) & (done >= self.method.n_iterations)
        spreads = [np.linalg.norm(m.factors, 2, axis=(1, 2)) for m in (state.previous, mixture)]
        free_growth = (1 - float(self.method.time_steps()[:done][-1])) ** -0.25
        growing = (spreads[1] > free_growth * spreads[0]) & (not self.setting.prior.proper.all())
        if (heavy & (growing | (state.info.curvatures > WILDEST_BEND))).any():
            warnings.append(
                "A covariance has grown far along a direction in which the model is flat at the "
                "component's centre. The posterior is degenerate there: it lies on a curved "
                f"ridge or manifold, such as a circle, or is not constrained at all. {name} "
                "cannot represent that. Use Auto, or DFGMVI with many components and a proper "
                "prior."
            )
        return Verdict(mixture, warnings)
