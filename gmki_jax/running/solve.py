"""`solve`: a run from start to finish."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._arguments import FilePath, Seed, whole_number
from ..methods.interface import Method
from ..mixture import GaussianMixture
from ..model.black_box import BlackBox
from ..model.problem import Problem
from ..reporting.result import Result
from ..storage import as_path
from . import checkpoint as checkpoints
from .black_box import BlackBoxEvaluator, ExecutorLost
from .devices import DeviceEvaluator
from .failures import FAILURES_TO_GIVE_UP
from .interface import Evaluator
from .plan import Plan
from .precision import rounding_effect
from .progress import Reporter
from .run import InversionError, Run

# A Hessian takes the memory of d runs, and a batch may take that of so many.
RUNS_FOR_HESSIANS = 256


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: Seed = 0,
    init: GaussianMixture | None = None,
    max_evaluations: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    reuse: Any = None,
) -> Result:
    """Approximate the posterior of `problem`.

    Args:
        problem: a `Problem` with a forward model.
        method: `Auto()`, the default, or `GMKI()`, `DFGMVI()` or `GMVI()`.
        seed: an int or a JAX key.
        init: the starting mixture, in the coordinates of `Result.mixture`. It sets the number of
            components; `Auto` starts searches from its means.
        max_evaluations: a cap on the new forward runs, never exceeded.
        checkpoint: a file that keeps every finished run. The same call resumes from it.
        progress: whether to show a bar. By default there is one on a terminal or in a
            notebook, and elsewhere a line on standard error every half minute.
        batch_size: a cap on the forward runs in memory at once.
        mesh: a `jax.sharding.Mesh` over whose devices the runs of a JAX model are spread.
        reuse: earlier runs of the same model: a `Result`, the path of a saved result or checkpoint,
            or a pair (parameters, outputs). A few are repeated first, and a model that now answers
            otherwise is refused.

    Raises:
        InversionError: the run cannot go on. Its `result` holds what was reached.
    """
    if batch_size is not None:
        whole_number(batch_size, "batch_size")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ('runs',)), not "
            f"{mesh!r:.80}."
        )
    plan = Plan.of(problem, method, seed, init, max_evaluations)
    if problem.forward is None:
        raise TypeError(
            "solve needs a problem with a forward model. To run the model yourself, use Inversion."
        )
    if mesh is not None and not plan.statement.is_traceable:
        raise ValueError(
            "mesh spreads a JAX model. Give a BlackBox workers or an executor instead."
        )
    leads = mesh is None or mesh.devices.flat[0].process_index == jax.process_index()

    with contextlib.ExitStack() as stack:
        keeper = None
        if checkpoint is None:
            run = Run.start(plan, reuse)
        else:
            run, keeper = _resume(
                plan, as_path(checkpoint, "checkpoint"), reuse, mesh, leads, stack
            )
        if run.ledger.final is not None:
            return run.ledger.final
        evaluate = stack.enter_context(contextlib.closing(_evaluator(run, batch_size, mesh)))
        reporter = stack.enter_context(
            contextlib.closing(Reporter(run, progress if leads else False))
        )
        try:
            _drive(run, evaluate, keeper, reporter)
        except ExecutorLost as error:
            raise InversionError(str(error), run.result(str(error))) from error
        except InversionError as error:
            if keeper and not isinstance(error.__cause__, OSError):
                keeper.snapshot(run, str(error).partition("\n")[0])
            raise
        if plan.statement.is_traceable and run.likelihood is not None:
            run.ledger.rounding = rounding_effect(
                plan.statement, run.likelihood, run.ledger.archive, plan.dtype
            )
        if keeper:
            keeper.snapshot(run, None)
    return run.result()


def _resume(
    plan: Plan, path: Path, reuse: Any, mesh: Mesh | None, leads: bool, stack: contextlib.ExitStack
) -> tuple[Run, checkpoints.Checkpoint | None]:
    """The run at `path`, or a new one, and the leading process's hold on that file."""
    spent = -1
    try:
        keeper = (
            stack.enter_context(contextlib.closing(checkpoints.Checkpoint(path))) if leads else None
        )
        run = (
            checkpoints.restore(plan, path, checkpoints.read(path))
            if path.is_file()
            else Run.start(plan, reuse)
        )
        spent = run.ledger.n_evaluations
    finally:
        if mesh is not None and mesh.is_multi_process:
            from jax.experimental import multihost_utils

            # This holds back the first write until every process has read, and ends all if one was
            # refused.
            seen = multihost_utils.process_allgather(np.int32(spent))
            if spent >= 0 and (seen != spent).any():
                raise ValueError(
                    f"All processes must see the same {path}, and the first must be free to write "
                    "it."
                )
    return run, keeper


def _drive(
    run: Run, evaluate: Evaluator, keeper: checkpoints.Checkpoint | None, reporter: Reporter
) -> None:
    if run.ledger.round is not None:
        run.advance()
    while len(runs := run.pending()):
        reporter.new_round()
        if keeper:
            keeper.refresh(run)
        if not run.has_succeeded and not run.plan.statement.is_traceable:
            # Try the model on a few runs from all over the round before paying for the rest.
            runs = runs[
                np.unique(np.linspace(0, len(runs) - 1, FAILURES_TO_GIVE_UP).round().astype(int))
            ]
        for positions, rows, error in evaluate(run.inputs(runs)):
            run.record(runs[positions], rows, error)
            if keeper:
                keeper.log(run, runs[positions], rows, error)
            reporter.update(len(positions))
        run.advance()


def _evaluator(run: Run, batch_size: int | None, mesh: Mesh | None) -> Evaluator:
    plan, space = run.plan, run.space
    statement, round_size, largest = plan.statement, plan.strategy.round_size, run.context.capacity
    if isinstance(statement.forward, BlackBox):
        return BlackBoxEvaluator(statement.forward, space, run.read, batch_size)
    if not plan.method.needs_derivatives:
        return DeviceEvaluator(
            statement.predict, space.n_forward, plan.dtype, round_size, largest, batch_size, mesh
        )
    oracle = jax.jit(plan.method.oracle(statement))
    try:
        with jax.enable_x64(plan.dtype == np.float64):
            jax.eval_shape(oracle, jax.ShapeDtypeStruct((space.dim,), plan.dtype))
    except Exception as error:
        raise TypeError(
            f"JAX cannot differentiate forward as GMVI needs ({error}). "
            'Try hessian="gauss-newton", or a derivative-free method: Auto, GMKI or DFGMVI.'
        ) from error
    largest = min(largest, max(1, RUNS_FOR_HESSIANS // space.dim))
    return DeviceEvaluator(oracle, space.dim, plan.dtype, round_size, largest, batch_size, mesh)
