"""What a run was asked to do, checked before anything is spent."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from .._arguments import Seed, random_key, whole_number
from .._threads import usable_cores
from ..methods.auto import Auto
from ..methods.flow import Flow, check_start
from ..methods.interface import Method, Strategy, WarmStart
from ..mixture import GaussianMixture
from ..model.archive import capacity
from ..model.parameters import read_guesses
from ..model.problem import Problem
from ..model.statement import Statement
from .memory import check_memory
from .warm_start import first_mixture, read_warm_start

# From this many parameters on, the algebra is worth more than one BLAS thread.
MANY_PARAMETERS = 500


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@dataclasses.dataclass
class Plan:
    statement: Statement
    method: Method
    strategy: Strategy
    key: jax.Array
    init: GaussianMixture | None
    budget: int | None
    dtype: np.dtype  # of the model's parameters
    epsilon: float  # of the model's arithmetic
    batch_size: int | None = None  # the most runs in one `ask`
    warm: WarmStart | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method | None,
        seed: Seed,
        init: Any,
        max_evaluations: int | None,
        warm_start: Any = None,
    ) -> "Plan":
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {problem!r:.80}.")
        method, statement = Auto() if method is None else method, problem.statement
        if not isinstance(method, Method):
            raise TypeError(
                f"method must be Auto(), GMKI(), DFGMVI() or GMVI(), not {method!r:.80}."
            )
        method.check_problem(statement)
        if isinstance(init, GaussianMixture):
            check_start(init, statement, "init")
            init = jax.tree.map(lambda leaf: np.array(leaf, float), init)
        elif init is not None:
            init = read_guesses(init, statement.space)
        with jax.enable_x64(True), jax.set_mesh(None):
            key = random_key(seed)
            warm = None if warm_start is None else read_warm_start(warm_start, statement)
        if warm is not None and init is None and isinstance(method, Flow):
            init = first_mixture(warm, statement.space)
        single = statement.is_traceable and not (
            statement.built_with_x64 or jax.config.read("jax_enable_x64")
        )
        dtype = np.dtype("float32" if single else "float64")
        epsilon = max(float(np.finfo(dtype).eps), statement.output_epsilon)
        strategy = method.strategy(statement, epsilon, init)
        budget = (
            None if max_evaluations is None else whole_number(max_evaluations, "max_evaluations")
        )
        plan = cls(statement, method, strategy, key, init, budget, dtype, epsilon, warm=warm)
        check_memory(strategy, statement.space.dim, statement.n_outputs, plan.n_derivatives)
        if budget is not None and budget < strategy.smallest_budget:
            raise ValueError(
                f"max_evaluations={budget} is too few for {type(method).__name__} to take one "
                f"step on this problem: it needs at least {strategy.smallest_budget}."
            )
        return plan

    @property
    def n_derivatives(self) -> int:
        """The numbers that follow a run's outputs: a gradient and a Hessian, or none."""
        dim = self.statement.space.dim
        return dim * (dim + 1) if self.method.needs_derivatives else 0

    def capacity(self, width: int) -> int:
        """The most runs in a round, if each gives so many numbers."""
        return max(capacity(width), self.strategy.smallest_round)

    @contextlib.contextmanager
    def algebra(self) -> Iterator[None]:
        """Float64, on no mesh, and on one BLAS thread unless the matrices are large.

        Idle BLAS threads spin on the model's cores, and their number changes the last bits.
        """
        threads = 1 if self.statement.space.dim < MANY_PARAMETERS else usable_cores()
        with (
            jax.enable_x64(True),
            jax.set_mesh(None),
            _thread_pools().limit(limits=threads, user_api="blas"),
        ):
            yield

    def describe(self) -> dict[str, Any]:
        return {
            "method": self.method.describe(),
            "key": np.asarray(jax.random.key_data(self.key)),
            "key_kind": str(jax.random.key_impl(self.key)),
            "init": self.init,
            "max_evaluations": self.budget,
            "batch_size": self.batch_size,
        }
