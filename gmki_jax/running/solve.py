"""`solve`: a run from start to finish."""

import contextlib
import sys
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._arguments import whole_number
from ..methods.gmvi import GMVI
from ..methods.interface import Method
from ..mixture import GaussianMixture
from ..model.problem import Problem
from ..reporting.result import Result
from ..storage import as_path
from . import checkpoint as checkpoints
from .black_box import BlackBoxEvaluator, ExecutorLost
from .devices import DeviceEvaluator
from .interface import Evaluator
from .run import HOPELESS, InversionError, Run


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: Any = 0,
    init: GaussianMixture | None = None,
    max_evaluations: int | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Approximate the posterior of `problem`.

    Args:
        method: `Auto()`, the default, or `GMKI()`, `DFGMVI()` or `GMVI()`.
        seed: an int or a JAX key.
        init: the starting mixture, in the coordinates of `Result.mixture`. It sets the number of components;
            `Auto` starts searches from its means.
        max_evaluations: a cap on the forward runs, never exceeded.
        checkpoint: a file that keeps every finished run. The same call resumes from it.
        progress: whether to show a bar. By default, on a terminal or in a notebook.
        batch_size: a cap on the forward runs in memory at once.
        mesh: a `jax.sharding.Mesh` over whose devices the runs of a JAX model are spread.

    Raises:
        InversionError: the run cannot go on. Its `result` holds what was reached.
    """
    if batch_size is not None:
        whole_number(batch_size, "batch_size")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('runs',)), not {mesh!r:.80}.")
    run = Run(problem, method, seed, init, max_evaluations)
    if problem.forward is None:
        raise TypeError("solve needs a problem with a forward model. To run the model yourself, use Inversion.")
    if mesh is not None and not problem._is_traceable:
        raise ValueError("mesh spreads a JAX model. Give a BlackBox workers or an executor instead.")

    shared = mesh is not None and mesh.is_multi_process
    leads = mesh is None or mesh.devices.flat[0].process_index == jax.process_index()
    keeper = None
    if checkpoint is not None:
        path = as_path(checkpoint, "checkpoint")
        if path.is_file():
            checkpoints.restore(run, path, checkpoints.read(path))
        if shared:
            from jax.experimental import multihost_utils

            # This also holds back the first write until every process has read.
            multihost_utils.assert_equal(np.int32(run.ledger.n_evaluations), f"All processes must see {path}.")
        if leads:
            keeper = checkpoints.Checkpoint(run, path)
            keeper.snapshot()

    with (
        contextlib.closing(_evaluator(run, batch_size, mesh)) as evaluate,
        _bar(run, progress if leads else False) as bar,
    ):
        try:
            _drive(run, evaluate, keeper, bar)
        except ExecutorLost as error:
            raise InversionError(str(error), run.result(str(error))) from error
        except InversionError:
            if keeper:
                keeper.snapshot()
            raise
    return run.result()


def _drive(run: Run, evaluate: Evaluator, keeper: checkpoints.Checkpoint | None, bar: Any) -> None:
    if run.ledger.round is not None:
        run.advance()
    while True:
        runs = run.pending()
        if keeper:
            keeper.snapshot()
        if not len(runs):
            return
        if not run.has_succeeded and not run.problem._is_traceable:
            # Try the model on a few runs from all over the round before paying for the rest.
            runs = runs[np.unique(np.linspace(0, len(runs) - 1, HOPELESS).round().astype(int))]
        for start in range(0, len(runs), run.largest_batch):
            batch = runs[start : start + run.largest_batch]
            for positions, rows, error in evaluate(run.inputs(batch)):
                run.record(batch[positions], rows, error)
                if keeper:
                    keeper.log(batch[positions], rows, error)
                bar.update(len(positions))
        run.advance()


def _evaluator(run: Run, batch_size: int | None, mesh: Mesh | None) -> Evaluator:
    problem, dim, round_size = run.problem, run.space.dim, run.strategy.round_size
    if not problem._is_traceable:
        return BlackBoxEvaluator(problem, batch_size)
    if not isinstance(run.method, GMVI):
        return DeviceEvaluator(problem._predict, dim, run.dtype, round_size, run.largest_batch, batch_size, mesh)
    oracle = jax.jit(run.method._oracle(problem))
    try:
        with jax.enable_x64(run.dtype == np.float64):
            jax.eval_shape(oracle, jax.ShapeDtypeStruct((dim,), run.dtype))
    except Exception as error:
        raise TypeError(
            f"JAX cannot differentiate forward as GMVI needs ({error}). "
            'Try hessian="gauss-newton", or a derivative-free method: Auto, GMKI or DFGMVI.'
        ) from error
    # A Hessian takes the memory of many runs, so large ones go one at a time.
    return DeviceEvaluator(
        oracle, dim, run.dtype, round_size, min(run.largest_batch, max(1, 256 // dim)), batch_size, mesh
    )


def _bar(run: Run, progress: bool | None) -> Any:
    from tqdm.auto import tqdm

    if progress is None:
        progress = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    limits = [limit for limit in (run.strategy.planned_runs, run.budget) if limit is not None]
    return tqdm(
        total=min(limits, default=None),
        initial=run.ledger.n_evaluations,
        desc=type(run.method).__name__,
        unit=" runs",
        disable=not progress,
    )
