"""`Inversion`: a run turned inside out, for users who execute the model themselves."""

from typing import Any

import jax
import numpy as np

from .._arguments import real_array, whole_number
from ..methods.auto import Auto
from ..methods.dfgmvi import DFGMVI
from ..methods.gmki import GMKI
from ..methods.gmvi import GMVI
from ..methods.interface import Method
from ..mixture import GaussianMixture
from ..model.problem import Problem
from ..reporting.result import Result
from ..storage import as_path
from . import checkpoint
from .run import Run

METHODS = {"Auto": Auto, "GMKI": GMKI, "DFGMVI": DFGMVI}


class Inversion:
    """Ask for parameters, run the model anywhere, tell the outputs; repeat until `done`.

    The arguments are those of `solve`, and so is the result. `problem.forward` is never called and may be
    `None`. `batch_size` caps the runs that one `ask` gives.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        seed: Any = 0,
        init: GaussianMixture | None = None,
        max_evaluations: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        if isinstance(method, GMVI):
            raise TypeError("GMVI needs derivatives, which tell cannot take. Use Auto, GMKI or DFGMVI.")
        self._run = Run(problem, method, seed, init, max_evaluations)
        if batch_size is not None:
            self._run.largest_batch = whole_number(batch_size, "batch_size")

    def _batch(self) -> np.ndarray:
        return self._run.pending()[: self._run.largest_batch]

    def _open_batch(self) -> np.ndarray:
        runs = self._batch()
        if not len(runs):
            raise RuntimeError("The inversion is done and needs no more runs: call result().")
        return runs

    @property
    def done(self) -> bool:
        return not len(self._batch())

    def ask(self) -> Any:
        """The parameters to run, one row each, or a dict of such arrays. The same until `tell` answers them."""
        return self._run.space.named(self._run.inputs(self._open_batch()).astype(float))

    def tell(self, outputs: Any) -> None:
        """The outputs for the rows of `ask`, in their order. Give NaN or `None` for a run that failed."""
        runs, data = self._open_batch(), self._run.data
        if isinstance(outputs, list | tuple):
            given = next((np.shape(output) for output in outputs if output is not None), data.shape)
            outputs = [
                np.full(given, np.nan) if output is None else real_array(output, "outputs") for output in outputs
            ]
            for output in outputs:
                data.check_shape(output.shape, "Each of the outputs")
        self._run.record(runs, data.rows(real_array(outputs, "outputs"), len(runs), "outputs"))
        self._run.advance()

    def result(self) -> Result:
        """The result so far."""
        return self._run.result(None if self.done else "The inversion is not done: go on with ask and tell.")

    def save(self, path: Any) -> None:
        """Write the whole state atomically, at any point between `ask` and `tell` too."""
        checkpoint.save(self._run, as_path(path, "path"))

    @classmethod
    def load(cls, path: Any, problem: Problem, *, max_evaluations: int | None = None) -> "Inversion":
        """Go on from `save`, or from a checkpoint of `solve`. `max_evaluations` replaces the saved cap."""
        path = as_path(path, "path")
        content = checkpoint.read(path)
        saved = content["settings"]
        settings = dict(saved["method"])
        name = settings.pop("name")
        if name not in METHODS:
            raise ValueError(f"{path} is a checkpoint of {name}, which only solve can resume.")
        if isinstance(steps := settings.get("dt"), np.ndarray):
            settings["dt"] = lambda iteration: steps[iteration]
        inversion = cls(
            problem,
            METHODS[name](**settings),
            seed=jax.random.wrap_key_data(saved["key"], impl=saved["key_kind"]),
            init=saved["init"],
            max_evaluations=saved["max_evaluations"] if max_evaluations is None else max_evaluations,
            batch_size=saved["batch_size"],
        )
        run = inversion._run
        checkpoint.restore(run, path, content)
        if run.ledger.round is not None:
            run.advance()
        return inversion
