"""What a run was asked to do, checked before anything is spent."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from .._arguments import Seed, positive_number, random_key, whole_number
from .._arrays import is_traced
from .._threads import usable_cores
from ..methods.auto import Auto
from ..methods.flow import Flow
from ..methods.interface import Caps, Method, Strategy, WarmStart, check_start
from ..mixtures.dense import Mixture
from ..model.archive import capacity
from ..model.black_box import BlackBox
from ..model.parameters import read_guesses
from ..model.problem import Problem
from ..model.statement import Statement
from .memory import check_memory
from .warm_start import first_mixture, read_warm_start

# From this many parameters on, dense algebra is worth more than one BLAS thread.
MANY_PARAMETERS = 500


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def read_caps(max_evaluations: Any, max_rounds: Any, max_seconds: Any = None) -> Caps:
    return Caps(
        None if max_evaluations is None else whole_number(max_evaluations, "max_evaluations"),
        None if max_rounds is None else whole_number(max_rounds, "max_rounds"),
        None if max_seconds is None else positive_number(max_seconds, "max_seconds"),
    )


@dataclasses.dataclass
class Plan:
    statement: Statement
    method: Method  # as the user gave it
    key: jax.Array
    init: Mixture | None
    caps: Caps
    dtype: np.dtype  # of the model's parameters
    epsilon: float  # of the model's arithmetic
    batch_size: int | None = None  # the most runs in one `ask`
    warm: WarmStart | None = None
    chosen: Method = dataclasses.field(init=False)  # the one that runs
    strategy: Strategy = dataclasses.field(init=False)

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method | None,
        seed: Seed,
        init: Any,
        caps: Caps,
        warm_start: Any = None,
    ) -> "Plan":
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {problem!r:.80}.")
        method, statement = Auto() if method is None else method, problem.statement
        if not isinstance(method, Method):
            raise TypeError(
                "method must be Auto(), EnsembleGMKI(), GMKI(), DFGMVI() or GMVI(), not "
                f"{method!r:.80}."
            )
        if statement.is_traced or is_traced(seed):
            raise TypeError(
                "JAX is tracing this problem or its seed, under jit, vmap or the like. solve and "
                "Inversion run on the host, so call them outside, for one data set at a time. "
                "Inside, use a method's init and step, and check_mixture."
            )
        method.check_problem(statement)
        if isinstance(init, Mixture):
            check_start(init, statement, "init")
            init = jax.tree.map(lambda x: np.array(x, int if x.dtype.kind == "i" else float), init)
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
        if isinstance(statement.forward, BlackBox):
            caps = caps._replace(workers=statement.forward.workers or 1)
        plan = cls(statement, method, key, init, caps, dtype, epsilon, warm=warm)
        plan.use(method.chosen(statement, caps))
        strategy, is_dense = plan.strategy, plan.chosen.is_dense
        check_memory(strategy, statement.space, statement.n_outputs, plan.n_derivatives, is_dense)
        if caps.runs is not None and caps.runs < strategy.smallest_budget:
            raise ValueError(
                f"max_evaluations={caps.runs} is too few for {plan.name} to take one "
                f"step on this problem: it needs at least {strategy.smallest_budget}."
            )
        return plan

    def use(self, chosen: Method) -> None:
        self.chosen = chosen
        self.strategy = chosen.strategy(self.statement, self.epsilon, self.init, self.caps)

    @property
    def name(self) -> str:
        """Of the method that runs."""
        return type(self.chosen).__name__

    @property
    def budget(self) -> int | None:
        return self.caps.runs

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
        is_large = self.chosen.is_dense and self.statement.space.dim >= MANY_PARAMETERS
        threads = usable_cores() if is_large else 1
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
            "max_rounds": self.caps.rounds,
            "workers": self.caps.workers,
            "batch_size": self.batch_size,
        }
