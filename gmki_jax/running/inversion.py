"""`Inversion`: a run turned inside out, for users who execute the model themselves."""

import contextlib
from typing import Any

import jax
import numpy as np

from .._arguments import FilePath, Seed, whole_number
from .._floating import shielded
from .._gpu_memory import leave_gpu_to_the_model
from .._threads import withdraw_xla_cap
from ..methods.auto import Auto
from ..methods.dfgmvi import DFGMVI
from ..methods.ensemble import EnsembleGMKI
from ..methods.gmki import GMKI
from ..methods.interface import Caps, Method
from ..model.problem import Problem
from ..reporting.result import Result
from ..storage import as_path
from .checkpoints import journal, snapshot
from .checkpoints.checkpoint import Checkpoint
from .plan import Plan, read_caps
from .run import Run

METHODS = {"Auto": Auto, "EnsembleGMKI": EnsembleGMKI, "GMKI": GMKI, "DFGMVI": DFGMVI}


@shielded
class Inversion:
    """Ask for parameters, run the model anywhere, tell the outputs; repeat until `done`.

    The result is that of `solve`.

    Args:
        problem: a `Problem`. Its forward model is never called, and may be `None`.
        method: `Auto()`, the default, or `EnsembleGMKI()`, `GMKI()` or `DFGMVI()`.
        seed: an int or a JAX key.
        init: guesses or a starting mixture, as for `solve`.
        max_evaluations: a cap on the new forward runs.
        max_rounds: a cap on the rounds. A round is one `ask`, unless `batch_size` splits it.
        batch_size: a cap on the runs that one `ask` gives.
        reuse: earlier runs, as for `solve`. The first `ask` repeats a few of them.
        warm_start: a similar model's result, as for `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        seed: Seed = 0,
        init: Any = None,
        max_evaluations: int | None = None,
        max_rounds: int | None = None,
        batch_size: int | None = None,
        reuse: Any = None,
        warm_start: Any = None,
    ) -> None:
        leave_gpu_to_the_model()
        caps = read_caps(max_evaluations, max_rounds)
        self._run = Run.start(
            _plan(problem, method, seed, init, caps, batch_size, warm_start), reuse
        )

    def _batch(self) -> np.ndarray:
        return self._run.pending()[: self._run.plan.batch_size]

    def _open_batch(self) -> np.ndarray:
        runs = self._batch()
        if not len(runs):
            raise RuntimeError("The inversion is done and needs no more runs: call result().")
        return runs

    @property
    def done(self) -> bool:
        """Whether the inversion has finished, and needs no more runs."""
        return not len(self._batch())

    def ask(self) -> Any:
        """The parameters at which to run the model: a row for each run, or a dict of such arrays.

        It returns the same parameters until `tell` has answered them.
        """
        return self._run.space.argument(self._run.inputs(self._open_batch()))

    def tell(self, outputs: Any) -> None:
        """Give the model's outputs for the parameters of the last `ask`.

        Args:
            outputs: a list with an entry for each run, or arrays or a table with an axis of runs,
                in the order of `ask`. NaN or `None` marks a run that failed.
        """
        runs = self._open_batch()
        self._run.record(runs, self._run.read(outputs, len(runs), "outputs"))
        self._run.advance()

    def result(self) -> Result:
        """The result so far."""
        return self._run.result(
            None if self.done else "The inversion is not done: go on with ask and tell."
        )

    def save(self, path: FilePath) -> None:
        """Write the whole state atomically. You may do so between `ask` and `tell`.

        Args:
            path: the file to write, for `Inversion.load`.
        """
        with contextlib.closing(Checkpoint(as_path(path, "path"))) as held:
            snapshot.save(self._run, held.path, None if self.done else snapshot.UNFINISHED)
            held.journal.clear()

    @classmethod
    def load(
        cls,
        path: FilePath,
        problem: Problem,
        *,
        max_evaluations: int | None = None,
        max_rounds: int | None = None,
    ) -> "Inversion":
        """Continue a saved inversion.

        Args:
            path: a file from `save`, or a checkpoint of `solve`.
            problem: the problem with which that file was made.
            max_evaluations: a cap on the runs that replaces the saved one.
            max_rounds: a cap on the rounds that replaces the saved one.
        """
        leave_gpu_to_the_model()
        path = as_path(path, "path")
        content = snapshot.read(path)
        saved = content.content["settings"]
        settings = dict(saved["method"])
        name = settings.pop("name")
        if name not in METHODS:
            raise ValueError(f"{path} is a checkpoint of {name}, which only solve can resume.")
        if isinstance(steps := settings.get("dt"), np.ndarray):
            settings["dt"] = lambda iteration: steps[iteration]
        seed = jax.random.wrap_key_data(saved["key"], impl=saved["key_kind"])
        caps = read_caps(
            saved["max_evaluations"] if max_evaluations is None else max_evaluations,
            saved.get("max_rounds") if max_rounds is None else max_rounds,
        )
        plan = _plan(
            problem, METHODS[name](**settings), seed, saved["init"], caps, saved["batch_size"]
        )
        inversion = cls.__new__(cls)
        inversion._run = snapshot.restore(plan, path, content, journal.entries(path))
        inversion._run.advance()
        return inversion


def _plan(
    problem: Problem,
    method: Method | None,
    seed: Seed,
    init: Any,
    caps: Caps,
    batch_size: int | None,
    warm_start: Any = None,
) -> Plan:
    if isinstance(method, Method) and method.needs_derivatives:
        raise TypeError(
            f"{type(method).__name__} needs derivatives, which tell cannot take. Use "
            "EnsembleGMKI, Auto, GMKI or DFGMVI."
        )
    plan = Plan.of(problem, method, seed, init, caps, warm_start)
    withdraw_xla_cap()
    plan.batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
    return plan
