"""What a run needs from a method: ask for points, absorb their runs, say where things stand."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from ..emulators import Emulator
from ..mixture import Draws, GaussianMixture, from_factors
from ..model.archive import Archive
from ..model.likelihood import Likelihood
from ..model.space import Space
from ..model.statement import Statement
from ..storage import Record


class Context(NamedTuple):
    """What a method may read of its run."""

    archive: Archive
    likelihood: Likelihood | None  # None until a first output has shown its shape
    spent: int
    budget: int | None
    capacity: int  # a larger request comes back without its outputs


class Batch(NamedTuple):
    """The runs of one request, in its order."""

    points: np.ndarray  # (n, d), where the prior is standard normal
    misfits: np.ndarray  # Φ: infinite for zero likelihood, NaN if failed or undefined
    failed: np.ndarray
    outputs: np.ndarray | None  # (n, size), and after them whatever else `Method.oracle` gives
    runs: np.ndarray  # (n,): where the archive has them

    def part(self, some: slice) -> "Batch":
        outputs = None if self.outputs is None else self.outputs[some]
        return Batch(
            self.points[some], self.misfits[some], self.failed[some], outputs, self.runs[some]
        )


class Landmarks(NamedTuple):
    """Where an earlier search ended, so that a new one need not walk there again."""

    points: np.ndarray  # (n, d), where the prior is standard normal
    hits: np.ndarray  # the starts that reached each; zeros if they no longer vouch for it


class WarmStart(NamedTuple):
    """A similar model's result. It guides a run, and none of its runs counts as true."""

    points: np.ndarray  # (n, d): its runs, where this problem's prior is standard normal
    outputs: np.ndarray  # (n, size): plus any change in the data, so that residuals are the old
    misfits: np.ndarray  # (n,): its own Φ, NaN where it failed
    peaks: np.ndarray  # (k, d): where its search ended, or else the middle of each mode
    hits: np.ndarray | None  # the starts that reached each, if it had settled under this prior
    mixture: GaussianMixture | None  # its answer, if that is in these coordinates


class TrueDraws(NamedTuple):
    """Runs that are weighted draws of the posterior, and that no saved emulator was fitted to."""

    runs: np.ndarray  # (n,): in the archive
    weights: np.ndarray  # (n,), summing to one


class Progress(NamedTuple):
    """One entry of the history."""

    stage: str
    mixture: GaussianMixture
    misfits: np.ndarray  # each component's Φ_R
    n_modes: int = 0  # if they were counted
    error: float = np.nan  # the L1 distance that a check measured


@dataclasses.dataclass
class Verdict:
    """A method's answer so far. `log_evidence` leaves out the likelihood's `log_normaliser`."""

    mixture: GaussianMixture
    warnings: list[str]
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    pareto_k: float | None = None
    reliable: bool = False
    draws: Draws | None = None  # if they are closer to the posterior than the mixture is
    emulators: list[Emulator] = dataclasses.field(default_factory=list)
    finite_moments: np.ndarray | None = None  # (d,): 2, or 1 if a variance is infinite, or 0
    landmarks: Landmarks | None = None
    is_prior: bool = False  # the method has nothing better to show yet
    true_draws: TrueDraws | None = None  # with no emulators, those of the `draws`
    effective_draws: float | None = None
    r_hat: float | None = None

    @classmethod
    def of_prior(cls, space: Space) -> "Verdict":
        standard = from_factors(np.zeros(1), np.zeros((1, space.dim)), np.eye(space.dim)[None])
        return cls(space.prior.mixture_from_standard(standard), [], is_prior=True)


class Strategy(Protocol):
    """A method at work on the host. It changes its state in place, and that state is plain data,
    so a run can be saved between any two calls. Points are in the coordinates of `Result.mixture`.
    """

    n_components: int  # at the least, for estimates of memory
    smallest_budget: int  # fewer forward runs than this achieve nothing
    smallest_round: int  # the outputs of so many runs must be in memory together
    round_size: int | None  # forward runs a round, if constant
    planned_runs: int | None  # forward runs in all, if known beforehand
    searches_the_prior: bool  # so it may yet find the small part of it in which a model works
    state_version: int  # raised with any change to the state's records
    records: tuple[type, ...]  # the dataclasses and named tuples in the state

    def start(
        self,
        key: jax.Array,
        init: GaussianMixture | None,
        known: Landmarks | None,
        warm: WarmStart | None = None,
    ) -> Any: ...

    def upgraded(self, version: int, state: Record) -> Record | None:
        """A saved state of an earlier `state_version` in today's records, if that can be done."""

    def request(self, state: Any, context: Context) -> np.ndarray | None:
        """The next points (n, d), or `None` if the method has finished or can afford no more."""

    def absorb(self, state: Any, context: Context, batch: Batch) -> Progress | None: ...

    def activity(self, state: Any) -> str:
        """What the runs that are out are for, in a word or two."""

    def verdict(self, state: Any, context: Context) -> Verdict: ...


class Method(abc.ABC):
    """Frozen settings for `solve`."""

    needs_known_noise: ClassVar[bool] = False
    needs_derivatives: ClassVar[bool] = False

    @abc.abstractmethod
    def strategy(
        self, statement: Statement, epsilon: float, init: GaussianMixture | None
    ) -> Strategy:
        """`epsilon` is the machine epsilon of the forward model's arithmetic."""

    def describe(self) -> dict[str, Any]:
        """Plain data that tell these settings from any others."""
        return {"name": type(self).__name__} | vars(self)

    def oracle(self, statement: Statement) -> Callable[[jax.Array], jax.Array]:
        """What to compute of a JAX model at a point: its outputs, and any derivatives."""
        return lambda x: statement.predict(statement.space.values(x))

    def check_problem(self, statement: Statement) -> None:
        name = type(self).__name__
        if self.needs_known_noise and statement.known_noise is None:
            raise TypeError(
                f"{name} needs Gaussian noise of known size, as noise_std or noise_cov. For "
                "unknown noise or another likelihood use Auto, the default."
            )
        if self.needs_derivatives:
            statement.space.check_traceable(name)
        if self.needs_derivatives and not statement.is_traceable:
            raise TypeError(
                f"{name} differentiates the model, so forward must be a JAX function. "
                "For a black box use a derivative-free method: Auto, GMKI or DFGMVI."
            )
