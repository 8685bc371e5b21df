"""The bookkeeping of a run, whoever executes the model: `solve` and `Inversion` both drive a `Run`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from .._arguments import random_key, whole_number
from ..methods.auto import Auto
from ..methods.flow import check_start
from ..methods.gmvi import GMVI
from ..methods.interface import Method, Setting
from ..mixture import GaussianMixture
from ..model.problem import Problem
from ..reporting.diagnosis import failure_warning, misfit_warning, precision_warning
from ..reporting.history import empty_rows, history_rows
from ..reporting.result import Predictions, Result
from ..storage import fingerprint
from .limits import check_memory
from .round import Round

# A run gives up after this many failures without a success: from its start, or over three whole rounds.
HOPELESS = 32
# Outputs handed out or taken in at once, in numbers.
BATCH_NUMBERS = 2**24


class InversionError(RuntimeError):
    """A run cannot go on. `result` holds what was reached."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


@dataclasses.dataclass
class Ledger:
    """All that changes as a run goes on."""

    state: Any  # the method's
    history: np.ndarray
    round: Round | None = None
    predictions: Predictions | None = None
    n_evaluations: int = 0
    n_failed: int = 0
    first_failure: str | None = None
    barren_rounds: int = 0  # the latest rounds in which every run failed
    barren_runs: int = 0
    best_data_misfit: float = np.inf


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class Run:
    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        seed: Any,
        init: GaussianMixture | None,
        max_evaluations: int | None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {problem!r:.80}.")
        method = Auto() if method is None else method
        if not isinstance(method, Method):
            raise TypeError(f"method must be Auto(), GMKI(), DFGMVI() or GMVI(), not {method!r:.80}.")
        self.problem, self.method, self.data, self.space = problem, method, problem._data, problem._space
        self.needs_derivatives = isinstance(method, GMVI)
        if self.needs_derivatives and not problem._is_traceable:
            raise TypeError(
                "GMVI differentiates the model, so forward must be a JAX function. "
                "For a black box use a derivative-free method: Auto, GMKI or DFGMVI."
            )
        if init is not None:
            check_start(init, problem, "init")
            init = jax.tree.map(lambda leaf: np.array(leaf, float), init)
        self.init = init
        with jax.enable_x64(True):
            self.key = random_key(seed)
        single = problem._is_traceable and not (problem._built_with_x64 or jax.config.read("jax_enable_x64"))
        self.dtype: np.dtype[Any] = np.dtype("float32" if single else "float64")  # of the model's parameters
        self.epsilon = max(float(np.finfo(self.dtype).eps), problem._output_epsilon)
        self.n_derivatives = self.space.dim * (self.space.dim + 1) if self.needs_derivatives else 0
        self.width = self.data.size + self.n_derivatives
        self.largest_batch = max(1, BATCH_NUMBERS // self.width)

        self.strategy = method._strategy(Setting(self.space.prior, self.epsilon), init)
        check_memory(self.strategy, self.space.dim, self.data.size, self.n_derivatives)
        self.budget = None if max_evaluations is None else whole_number(max_evaluations, "max_evaluations")
        if self.budget is not None and self.budget < self.strategy.smallest_budget:
            raise ValueError(
                f"max_evaluations={self.budget} is too few for {type(method).__name__} to take one step on this "
                f"problem: it needs at least {self.strategy.smallest_budget}."
            )
        with self._algebra():
            self.ledger = Ledger(self.strategy.start(self.key, init), empty_rows(self.space))
        self._fresh_failure: str | None = None  # the first since the last success
        self._values: tuple[Round, np.ndarray] | None = None

    @contextlib.contextmanager
    def _algebra(self) -> Iterator[None]:
        """Float64, on one BLAS thread unless the matrices are large: idle BLAS threads spin on the model's cores."""
        threads = 1 if self.space.dim < 500 else None
        with jax.enable_x64(True), _thread_pools().limit(limits=threads, user_api="blas"):
            yield

    @functools.cached_property
    def identity(self) -> dict[str, str]:
        """Fingerprints of what must stay the same if a saved run is to go on."""
        parts = {
            "problem": [
                list(self.data.shape),
                self.data.indices,
                self.data.values,
                self.data.noise,
                self.space.identity(),
            ],
            "method": self.method._describe(),
            "seed": np.asarray(jax.random.key_data(self.key)),
            "init": None if self.init is None else self.init.means,
        }
        return {name: fingerprint(part) for name, part in parts.items()}

    def pending(self) -> np.ndarray:
        """The runs to do next, opening a round if none is open. Empty once the run is over."""
        ledger = self.ledger
        if ledger.round is None:
            with self._algebra():
                ledger.state, points = self.strategy.request(ledger.state, ledger.n_evaluations, self.budget)
            if points is None:
                return np.arange(0)
            ledger.round = Round.of(points, self.data, self.n_derivatives)
        runs = np.flatnonzero(~ledger.round.finished)
        # A run resumed with a smaller budget may not afford the round that it had opened.
        return runs[:0] if self.budget is not None and ledger.n_evaluations + len(runs) > self.budget else runs

    def inputs(self, runs: np.ndarray) -> np.ndarray:
        """What the model gets (n, d): the parameters' values or, to be differentiated, their coordinates."""
        current = self.ledger.round
        assert current is not None
        if self._values is None or self._values[0] is not current:
            x = current.points.reshape(-1, self.space.dim)
            self._values = (
                current,
                x.astype(self.dtype) if self.needs_derivatives else self.space.values(x, self.dtype),
            )
        return self._values[1][runs]

    def record(self, runs: np.ndarray, rows: np.ndarray, error: str | None = None) -> None:
        """Take the outputs (n, width) of pending runs. `error` says why they failed, if that is known."""
        ledger = self.ledger
        assert ledger.round is not None
        failed = self.data.failed(rows[:, : self.data.size]) | ~np.isfinite(rows).all(1)
        if failed.any() and self._fresh_failure is None:
            self._fresh_failure = self._describe_failure(runs[failed][0], error)
            ledger.first_failure = ledger.first_failure or self._fresh_failure
        elif not failed.all():
            self._fresh_failure = None
        with self._algebra() if len(runs) > 1 or self.data.noise.ndim == 2 else contextlib.nullcontext():
            ledger.round.record(runs, rows, self.data)
        ledger.n_evaluations += len(runs)
        ledger.n_failed += int(failed.sum())

    def _describe_failure(self, run: int, error: str | None) -> str:
        assert self.ledger.round is not None
        values = self.space.values(self.ledger.round.points.reshape(-1, self.space.dim)[run])
        what = "outputs or their derivatives" if self.needs_derivatives else "outputs"
        with np.printoptions(threshold=20, legacy="1.25"):
            return f"At {self.space.named(values)}:\n{error or f'the {what} are NaN, infinite or too large to square.'}"

    @property
    def has_succeeded(self) -> bool:
        return self.ledger.n_evaluations > self.ledger.n_failed

    def advance(self) -> None:
        """Hand a complete round to the method. Raises if the model has stopped giving answers."""
        ledger, current = self.ledger, self.ledger.round
        assert current is not None
        complete = current.finished.all()
        if not self.has_succeeded and (complete or current.finished.sum() >= HOPELESS):
            raise self._give_up(f"All of the first {ledger.n_evaluations} forward runs failed.")
        if not complete:
            return
        misfits = (current.residuals[..., : current.residuals.shape[-1] - self.n_derivatives] ** 2).sum(-1) / 2
        if np.isnan(misfits).all():
            ledger.barren_rounds, ledger.barren_runs = (
                ledger.barren_rounds + 1,
                ledger.barren_runs + misfits.size,
            )
            if ledger.barren_rounds >= 3 and ledger.barren_runs >= HOPELESS:
                raise self._give_up(f"The last {ledger.barren_runs} forward runs all failed.")
        else:
            ledger.barren_rounds = ledger.barren_runs = 0
            ledger.best_data_misfit = min(ledger.best_data_misfit, float(np.nanmin(misfits)))
            ran = np.flatnonzero(np.isfinite(misfits[: len(current.leaders), 0]))
            if len(ran):
                ledger.predictions = Predictions(current.points[ran, 0], current.leaders[ran], misfits[ran, 0])
        with self._algebra():
            ledger.state = self.strategy.absorb(ledger.state, current.points, current.residuals)
            snapshot = self.strategy.snapshot(ledger.state)
        if snapshot is not None:
            ledger.history = np.vstack([ledger.history, history_rows(self.space, ledger.n_evaluations, *snapshot)])
        ledger.round = None

    def _give_up(self, reason: str) -> InversionError:
        """The error to raise. The round reopens, so that a repaired model can take it up again."""
        ledger = self.ledger
        assert ledger.round is not None
        cause = self._fresh_failure or ledger.first_failure
        error = InversionError(f"{reason} The first of them:\n{cause}", self.result(reason))
        ledger.round = Round.of(ledger.round.points, self.data, self.n_derivatives)
        ledger.barren_rounds = ledger.barren_runs = 0
        self._fresh_failure = None
        return error

    def result(self, stopped: str | None = None) -> Result:
        ledger = self.ledger
        with self._algebra():
            verdict = self.strategy.verdict(ledger.state)
        doubts = [] if stopped is None else [stopped]
        doubts += misfit_warning(self.data, ledger.best_data_misfit)
        doubts += precision_warning(self.data, self.space, verdict.mixture, self.epsilon, self.dtype)
        derivatives = ledger.n_evaluations if self.needs_derivatives else 0
        return Result(
            method=type(self.method).__name__,
            mixture=verdict.mixture,
            log_evidence=None if verdict.log_evidence is None else verdict.log_evidence + self.data.log_normaliser,
            pareto_k=verdict.pareto_k,
            reliable=verdict.reliable and not doubts,
            warnings=doubts
            + verdict.warnings
            + failure_warning(ledger.n_failed, ledger.n_evaluations, ledger.first_failure),
            n_evaluations=ledger.n_evaluations,
            n_failed=ledger.n_failed,
            n_gradients=derivatives,
            n_hessians=derivatives,
            first_failure=ledger.first_failure,
            _history=ledger.history,
            _space=self.space,
            _observed=np.stack([self.data.indices, self.data.values, self.data.std]),
            _predictions=ledger.predictions,
        )
