"""`solve`: a run from start to finish."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._arguments import FilePath, Seed, whole_number
from .._floating import shielded
from .._threads import withdraw_xla_cap
from ..methods.interface import Method
from ..model.black_box import BlackBox
from ..model.problem import Problem
from ..reporting.result import Result
from ..storage import as_path
from .checkpoints.checkpoint import Checkpoint
from .evaluators.black_box import BlackBoxEvaluator, ExecutorLost
from .evaluators.devices import evaluator_for
from .evaluators.interface import Evaluator
from .evaluators.processes import Team
from .failures import ERRORS_TO_GIVE_UP
from .plan import Plan, read_caps
from .progress import Reporter
from .run import InversionError, Run


@shielded
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: Seed = 0,
    init: Any = None,
    max_evaluations: int | None = None,
    max_rounds: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    reuse: Any = None,
    warm_start: Any = None,
) -> Result:
    """Approximate the posterior of `problem`.

    Args:
        problem: a `Problem` with a forward model.
        method: `Auto()`, the default, or `EnsembleGMKI()`, `GMKI()`, `DFGMVI()` or `GMVI()`.
        seed: an int or a JAX key.
        init: one guess or many, in the user's units and the form that `forward` takes; or a mixture
            in the coordinates of `Result.mixture`. `Auto` starts searches from them, and the other
            methods a component from each.
        max_evaluations: a cap on the new forward runs, never exceeded.
        max_rounds: a cap on the rounds, which are the batches of runs that wait for one another.
        max_seconds: no run is waited for once this call has taken so long, beyond the next to
            finish. Runs that are under way then are given up.
        checkpoint: a file that keeps every finished run. The same call resumes from it.
        progress: whether to show a bar. By default there is one on a terminal or in a
            notebook, and elsewhere a line on standard error every half minute.
        batch_size: a cap on the forward runs in memory at once.
        mesh: a `jax.sharding.Mesh` over whose devices the runs of a JAX model are spread.
        reuse: earlier runs of the same model: a `Result`, the path of a saved result or checkpoint,
            or a pair (parameters, outputs). A few are repeated first, and a model that now answers
            otherwise is refused.
        warm_start: a `Result`, or its file, of a similar model: a coarser grid or a looser
            tolerance. Its modes are starting points, and none of its runs counts as a run of this
            model.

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
    caps = read_caps(max_evaluations, max_rounds, max_seconds)
    plan = Plan.of(problem, method, seed, init, caps, warm_start)
    withdraw_xla_cap()
    if problem.forward is None:
        raise TypeError(
            "solve needs a problem with a forward model. To run the model yourself, use Inversion."
        )
    if mesh is not None and not plan.statement.is_traceable:
        raise ValueError(
            "mesh spreads a JAX model. Give a BlackBox workers or an executor instead."
        )
    path = None if checkpoint is None else as_path(checkpoint, "checkpoint")

    def work(evaluator: Evaluator | None) -> Result:
        with jax.set_mesh(None), contextlib.ExitStack() as stack:
            keeper = None if path is None else Checkpoint(path)
            if keeper:
                stack.callback(keeper.close)
            run = (keeper and keeper.resumed(plan)) or Run.start(plan, reuse)
            if evaluator is None:
                assert isinstance(problem.forward, BlackBox)
                evaluator = BlackBoxEvaluator(problem.forward, run.space, run.read, batch_size)
                stack.callback(evaluator.close)
            return run.ledger.final or _finish(run, evaluator, keeper, progress)

    if not plan.statement.is_traceable:
        return work(None)
    with contextlib.closing(evaluator_for(plan, batch_size, mesh)) as devices:
        is_shared = devices.mesh is not None and devices.mesh.is_multi_process
        return Team(devices).solve(work) if is_shared else work(devices)


def _finish(
    run: Run, evaluate: Evaluator, keeper: Checkpoint | None, progress: bool | None
) -> Result:
    try:
        with contextlib.closing(Reporter(run, progress)) as reporter:
            _drive(run, evaluate, keeper, reporter)
    except ExecutorLost as error:
        raise InversionError(str(error), run.result(str(error))) from error
    except InversionError as error:
        # An error with a cause has left the disk, or the method's state, unfit for a snapshot.
        if keeper and error.__cause__ is None:
            keeper.snapshot(run, str(error).partition("\n")[0])
        raise
    run.measure_rounding()
    if keeper:
        keeper.snapshot(run, None)
    return run.result()


def _drive(run: Run, evaluate: Evaluator, keeper: Checkpoint | None, reporter: Reporter) -> None:
    run.advance()
    while len(runs := run.pending()):
        reporter.new_round()
        if keeper:
            keeper.refresh(run)
        is_untried = not run.has_succeeded and not run.plan.statement.is_traceable
        if is_untried and run.plan.caps.rounds is None:
            # Try the model on a few runs from all over the round before paying for the rest. That
            # is one more wait, with idle workers, which a cap on rounds does not allow.
            runs = runs[
                np.unique(np.linspace(0, len(runs) - 1, ERRORS_TO_GIVE_UP).round().astype(int))
            ]
        for positions, rows, error in evaluate(run.inputs(runs)):
            run.record(runs[positions], rows, error)
            if keeper:
                keeper.log(run, runs[positions], rows, error)
            reporter.update(len(positions))
            if run.clock.has_run_out():
                break
        run.advance()
