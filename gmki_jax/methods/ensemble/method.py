"""`EnsembleGMKI`: its settings, and its pure `init` and `step`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import Seed, random_key, whole_number
from ..._arrays import full_precision
from ..._floating import shielded
from ...mixtures.dense import Mixture
from ...model.batching import map_in_chunks
from ...model.likelihoods.noise import Noise
from ...model.problem import Problem
from ...model.statement import Statement
from ..flow_state import Info
from ..interface import Caps, Method, check_start, check_steppable
from . import iteration
from .component import refit
from .sizes import FEWEST_EACH, FEWEST_ROUNDS, FEWEST_RUNS, Sizes
from .state import NOBODY, Runs, State
from .strategy import EnsembleStrategy, guesses_of
from .subspace import subspace_of


@shielded
@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleGMKI(Method):
    """GMKI for many parameters and few runs. The runs of a round do not depend on the dimension.

    Each component draws its sigma points, regresses the residuals on all of its runs so far, and
    takes a Kalman update. Components that reach one mode are merged. In its last four rounds
    `solve` moves draws onto the data, and those realisations are the result's samples.

    Args:
        n_components: K, the starts that run side by side. By default one for every 32 members, from
            2 to 8.
        n_members: the runs of one round, over all components. By default 128, or what the caps of
            `solve` allow.
        n_iterations: the rounds before the realisations. By default it stops when it has
            converged, and after 28 at the latest.
    """

    is_dense = False

    n_components: int | None = None
    n_members: int | None = None
    n_iterations: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                least = FEWEST_EACH * (self.n_components or 1) if name == "n_members" else 1
                object.__setattr__(self, name, whole_number(value, name, least))

    def check_problem(self, statement: Statement) -> None:
        if not isinstance(statement.noise, Noise):
            raise TypeError(
                "EnsembleGMKI needs the model's outputs with Gaussian noise: give noise_cov, or "
                "noise_std as numbers or as a prior. For another likelihood use Auto, the default."
            )
        if statement.space.joint[statement.space.n_forward :].any():
            raise TypeError(
                "EnsembleGMKI needs independent priors on the noise levels. For others use Auto, "
                "the default."
            )
        if statement.space.prior.sides is not None:
            raise TypeError(
                "EnsembleGMKI cannot take a flat prior on a half line. Give a wide proper one, "
                "such as a LogNormal, or use Auto, the default."
            )

    def can_take(self, statement: Statement, caps: Caps) -> bool:
        """Whether it takes this problem, and the caps leave it enough for a useful answer."""
        try:
            self.check_problem(statement)
        except TypeError:
            return False
        return (caps.runs or np.inf) >= FEWEST_RUNS and (caps.rounds or np.inf) >= FEWEST_ROUNDS

    def _sizes(self, statement: Statement, caps: Caps) -> Sizes:
        given = self.n_components, self.n_members, self.n_iterations
        return Sizes.of(*given, statement.space.n_forward, caps)

    def strategy(
        self, statement: Statement, epsilon: float, init: Mixture | None, caps: Caps
    ) -> EnsembleStrategy:
        sizes = self._sizes(statement, caps)
        return EnsembleStrategy(statement, sizes, stops_early=self.n_iterations is None)

    @full_precision
    def init(self, key: Seed, problem: Problem, mixture: Mixture | None = None) -> State:
        """The first state, from which `step` starts.

        Args:
            key: a JAX key or an int.
            problem: the problem to be solved.
            mixture: it gives the components' starting means, and the dtype. By default the means
                are random.
        """
        statement, space = problem.statement, problem.statement.space
        self.check_problem(statement)
        assert isinstance(statement.noise, Noise)
        if mixture is not None:
            check_start(mixture, statement, "mixture")
        dtype = jnp.result_type(float if mixture is None else mixture.means)
        typed = lambda x: jnp.asarray(x, dtype if x.dtype.kind == "f" else None)
        subspace = jax.tree.map(typed, subspace_of(space, statement.noise))
        guesses, widths = map(typed, guesses_of(mixture, space.prior))
        sizes = self._sizes(statement, Caps())
        if (count := len(guesses) or sizes.n_components) * FEWEST_EACH > sizes.n_members:
            raise ValueError(f"n_members must be at least {count * FEWEST_EACH} for this mixture.")
        ensemble = iteration.start(random_key(key, "key"), subspace, guesses, widths, count)
        tables = (
            jnp.zeros((sizes.capacity, len(x)), dtype) for x in (subspace.proper, subspace.level_of)
        )
        runs = Runs(*tables, *jnp.full((3, sizes.capacity), NOBODY, jnp.int32))
        return State(
            ensemble.mixture(space.prior.astype(dtype)), ensemble.iteration, ensemble, runs
        )

    def step(
        self, state: State, problem: Problem, *, batch_size: int | None = None
    ) -> tuple[State, Info]:
        """One iteration, as a pure function. It returns the next state and an `Info`.

        Args:
            state: the state from `init`, or from the last step.
            problem: a problem with a JAX model. Close over it to compile the step.
            batch_size: a cap on the forward runs in memory at once.
        """
        statement, ensemble, dtype = problem.statement, state.ensemble, state.mixture.means.dtype
        check_steppable(self, state.mixture, statement)
        sizes, prior = self._sizes(statement, Caps()), statement.space.prior.astype(dtype)
        schedule = iteration.Schedule(sizes.n_members, sizes.window, statement.space.dim)
        with jax.default_matmul_precision("highest"):
            points = iteration.propose(ensemble, schedule)
        rows = map_in_chunks(self.oracle(statement), prior.from_standard(points), batch_size)
        with jax.default_matmul_precision("highest"):
            residuals = statement.gaussian_noise.residuals(rows.astype(dtype))
            new, probed, widths = iteration.observe(ensemble, points, residuals, schedule)
            ensemble, runs = ensemble._replace(widths=widths), state.runs.after(new, sizes.capacity)
            fit = lambda k: refit(ensemble, k, runs.window(k, sizes.window), sizes.n_iterations)
            fits = jax.vmap(fit)(jnp.arange(len(state.mixture.means)))
            after, heirs = iteration.conclude(ensemble, fits, probed, sizes.n_iterations)
            mixture = after.mixture(prior)
        broke_down = fits.broke_down & (ensemble.components.starts > 0)
        n_failed = (~jnp.isfinite(residuals).all(1)).sum(dtype=jnp.int32)
        return (
            State(mixture, after.iteration, after, runs._replace(owners=heirs[runs.owners])),
            Info(fits.misfit, fits.component.curvature, broke_down, n_failed),
        )
