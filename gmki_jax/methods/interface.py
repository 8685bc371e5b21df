"""What a run needs from a method: ask for points, absorb their runs, say where things stand."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from ..emulators import Emulator
from ..mixtures.dense import Draws, GaussianMixture, Mixture
from ..mixtures.low_rank import LowRankMixture
from ..model.archive import Archive
from ..model.likelihoods.likelihood import Likelihood
from ..model.space import Space
from ..model.statement import Statement
from ..storage import Record

# Copies of each d × d matrix of a component that are alive at once.
MATRIX_COPIES = 40


class Caps(NamedTuple):
    """What the user lets a run spend. `None` is no limit."""

    runs: int | None = None
    rounds: int | None = None
    seconds: float | None = None  # of one call
    workers: int = 1  # the runs that can be made at once, if that is known


class Context(NamedTuple):
    """What a method may read of its run."""

    archive: Archive
    likelihood: Likelihood | None  # None until a first output has shown its shape
    spent: int
    budget: int | None
    capacity: int  # a larger request comes back without its outputs
    rounds_left: int | None = None  # by the cap on rounds, or at the pace so far by that on time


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
    """A similar model's result. It only shows where to start."""

    peaks: np.ndarray  # (k, d): where its search ended, or else the middle of each mode
    mixture: GaussianMixture | None  # its answer, if that is dense and in these coordinates


class TrueDraws(NamedTuple):
    """Runs that are weighted draws of the posterior, and that no saved emulator was fitted to."""

    runs: np.ndarray  # (n,): in the archive
    weights: np.ndarray  # (n,), summing to one


class Approximation(NamedTuple):
    """What comes with a mixture that is all of the answer, and has a component for each mode."""

    has_converged: bool
    mass_errors: np.ndarray  # (K,): standard errors, NaN until they are measured
    chi_squared: float  # the realisations' median, for each datum
    # The realisations: where the archive has them, their components and their outputs.
    runs: np.ndarray
    components: np.ndarray
    outputs: np.ndarray


class Progress(NamedTuple):
    """One entry of the history."""

    stage: str
    mixture: Mixture
    misfits: np.ndarray  # each component's Φ_R
    n_modes: int = 0  # if they were counted
    error: float = np.nan  # the L1 distance that a check measured


@dataclasses.dataclass
class Verdict:
    """A method's answer so far. `log_evidence` leaves out the likelihood's `log_normaliser`."""

    mixture: Mixture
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
    approximation: Approximation | None = None

    @classmethod
    def of_prior(cls, space: Space, is_dense: bool = True) -> "Verdict":
        mixture = LowRankMixture.around(np.asarray(space.prior.mean)[None], space.prior.scale)
        return cls(mixture.dense() if is_dense else mixture, [], is_prior=True)


class Strategy(Protocol):
    """A method at work on the host. It changes its state in place, and that state is plain data,
    so a run can be saved between any two calls. Points are in the coordinates of `Result.mixture`.
    """

    smallest_budget: int  # fewer forward runs than this achieve nothing
    smallest_round: int  # the outputs of so many runs must be in memory together
    round_size: int | None  # forward runs a round, if constant
    planned_runs: int | None  # forward runs in all, if known beforehand
    searches_the_prior: bool  # so it may yet find the small part of it in which a model works
    state_version: int  # raised with any change to the state's records
    records: tuple[type, ...]  # the dataclasses and named tuples in the state

    def memory(self, n_outputs: int) -> int:
        """About the most bytes that its state and its algebra take."""

    def start(
        self,
        key: jax.Array,
        init: Mixture | None,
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


def dense_memory(n_components: int, dim: int, n_outputs: int, n_derivatives: int = 0) -> int:
    """Of a method that keeps d × d matrices, and each component's runs at 2d + 1 points."""
    group = 1 if n_derivatives else 2 * dim + 1
    residuals = 3 * group * (min(group, n_outputs) + n_derivatives)
    return 8 * n_components * (MATRIX_COPIES * dim**2 + residuals)


class Method(abc.ABC):
    """Frozen settings for `solve`."""

    needs_known_noise: ClassVar[bool] = False
    needs_derivatives: ClassVar[bool] = False
    is_dense: ClassVar[bool] = True  # its mixture has a d × d factor for each component

    def chosen(self, statement: Statement, caps: Caps) -> "Method":
        """The method that is to run: itself, unless it hands the problem over."""
        return self

    @abc.abstractmethod
    def strategy(
        self, statement: Statement, epsilon: float, init: Mixture | None, caps: Caps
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
                "For a black box use a derivative-free method: EnsembleGMKI, Auto, GMKI or "
                "DFGMVI."
            )


def check_start(mixture: Any, statement: Statement, name: str) -> None:
    if not isinstance(mixture, Mixture):
        raise TypeError(f"{name} must be a GaussianMixture, not {type(mixture).__name__}.")
    if mixture.batch_shape:
        raise ValueError(
            f"{name} is a batch of mixtures, of shape {mixture.batch_shape}. Map over it with "
            "jax.vmap, or pick member i with jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    if mixture.means.shape[1:] != (statement.space.dim,):
        raise ValueError(
            f"{name} has means of shape {mixture.means.shape}, but the prior has "
            f"{statement.space.dim} parameters."
        )


def check_steppable(method: Method, mixture: Any, statement: Statement) -> None:
    """For a method's pure `step`."""
    if not statement.is_traceable:
        raise TypeError("step needs a JAX forward model. Run a BlackBox with solve or Inversion.")
    method.check_problem(statement)
    statement.space.check_traceable("step")
    check_start(mixture, statement, "state.mixture")
