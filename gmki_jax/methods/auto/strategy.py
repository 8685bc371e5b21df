"""The order of Auto's stages: the search, kriging for few parameters, and the chains."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._arguments import whole_number
from ...mixtures.dense import GaussianMixture, Mixture, weighted_log_densities
from ...model.statement import Statement
from ...storage import Record, records_of
from ..ensemble import EnsembleGMKI
from ..interface import (
    Batch,
    Caps,
    Context,
    Landmarks,
    Method,
    Progress,
    Verdict,
    WarmStart,
    dense_memory,
)
from . import budget, coverage, messages, migrations
from .budget import MOST_FOR_A_KERNEL, MOST_PEAKS_TO_CHECK
from .chains.sampler import Sampler
from .checks.repeats import Repeats
from .coverage import FunnelTest
from .kriging.emulation import Emulation
from .search.basins import Basins
from .search.model_noise import ModelNoise
from .search.multistart import Search
from .stage import FEWEST_DRAWS, Estimate, StageInputs, Status

# Within this L1 distance, kriging's mixture is a better answer than the search's peaks.
USABLE_DISTANCE = 1.0
# The chains get an entry in the history each time the runs have grown by this factor.
HISTORY_GROWTH = 1.02
# A failed test of the funnels is made again when the search's runs have grown by this factor.
RETEST_GROWTH = 1.25
# The estimate of its memory is for so many components.
USUAL_COMPONENTS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: search for the modes, then fit a surrogate of the model and check it on fresh
    runs, or sample by Markov chains on true runs.

    It needs no derivatives and stops by itself: at the latest after `max_evaluations` runs, or by
    default after max(30,000, 300 d) for d parameters, and ten more for each of the `exact_draws`.

    With Gaussian noise and no `exact_draws`, it hands the problem to `EnsembleGMKI` past 500
    parameters, and where the caps allow fewer than 100 runs a parameter or 30 rounds of parallel
    runs (150 past 24 parameters). It keeps a problem with fewer than 200 runs or 4 rounds.

    Args:
        exact_draws: a number makes every solve end with the chains, which go on until they have so
            many effective draws. By default they run past 24 parameters, or if no surrogate passes.
    """

    exact_draws: int | None = None

    def __post_init__(self) -> None:
        if self.exact_draws is not None:
            object.__setattr__(self, "exact_draws", whole_number(self.exact_draws, "exact_draws"))

    def describe(self) -> dict[str, Any]:
        """Checkpoints from before `exact_draws` are of the same method."""
        return {name: value for name, value in super().describe().items() if value is not None}

    def chosen(self, statement: Statement, caps: Caps) -> Method:
        is_beyond = self.exact_draws is None and budget.is_beyond_reach(statement.space, caps)
        return EnsembleGMKI() if is_beyond and EnsembleGMKI().can_take(statement, caps) else self

    def strategy(
        self, statement: Statement, epsilon: float, init: Mixture | None, caps: Caps
    ) -> "AutoStrategy":
        return AutoStrategy(statement, epsilon, self.exact_draws, budget.full_round(caps))


@dataclasses.dataclass
class AutoState:
    seed: np.ndarray
    search: Search
    kriging: Emulation | None = None
    chains: Sampler | None = None  # they take kriging's place
    searching: bool = True  # whose runs are out
    n_requests: int = 0
    revision: int = -1  # of the search, when the stage began
    budget: int = 0  # a resumed run may bring another
    shown: int = 0  # the runs at the stage's last entry in the history
    funnel_test: FunnelTest | None = None
    repeats: Repeats = dataclasses.field(default_factory=Repeats)
    order: np.ndarray | None = None  # of the runs that are out, if they were shuffled

    @property
    def check(self) -> FunnelTest | Repeats | None:
        """The one whose runs are out, between those of the stages."""
        if self.funnel_test is not None and self.funnel_test.has_passed is None:
            return self.funnel_test
        return None if self.repeats.runs is None else self.repeats

    @property
    def stage(self) -> Emulation | Sampler | None:
        """The one after the search."""
        return self.chains or self.kriging

    @property
    def active(self) -> Search | Emulation | Sampler:
        return self.search if self.searching or self.stage is None else self.stage

    @property
    def ends_in_funnels(self) -> bool:
        return bool(self.funnel_test and self.funnel_test.has_passed)

    def is_settled(self, inputs: StageInputs) -> bool:
        return self.search.is_settled(inputs) or self.ends_in_funnels

    def is_outdated(self, inputs: StageInputs) -> bool:
        """Whether the search has since found a minimum that the stage's answer lacks."""
        if self.stage is None or self.revision == self.search.basins.revision:
            return self.stage is None
        return not inputs.peaks or len(coverage.lacking(inputs, self.stage.estimate)) > 0

    @property
    def shape(self) -> GaussianMixture | None:
        """The later stage's mixture, if its answer has passed."""
        is_passed = self.stage is not None and self.stage.estimate.faults == []
        return self.stage.estimate.mixture if self.stage and is_passed else None


class AutoStrategy:
    round_size: int | None = None
    planned_runs: int | None = None
    searches_the_prior = True
    state_version = 7
    records = records_of(AutoState)

    def __init__(
        self,
        statement: Statement,
        epsilon: float,
        exact_draws: int | None = None,
        full_round: int = 0,
    ) -> None:
        self.space, self.prior, self.epsilon = statement.space, statement.space.prior, epsilon
        self.exact_draws, self.full_round = exact_draws, full_round
        self.smallest_budget = self.space.n_forward + 2
        self.smallest_round = 2 * self.space.n_forward + 1

    def memory(self, n_outputs: int) -> int:
        return dense_memory(USUAL_COMPONENTS, self.space.dim, n_outputs)

    def start(
        self,
        key: jax.Array,
        init: Mixture | None,
        known: Landmarks | None,
        warm: WarmStart | None = None,
    ) -> AutoState:
        seed, dim = np.asarray(jax.random.key_data(key)), self.space.dim
        guesses = np.empty((0, dim)) if init is None else self.prior.to_standard(init.means)
        # Another model's peaks are only guesses, since this one may have split them.
        guesses = np.vstack([guesses, *([warm.peaks] if warm else [])])
        sobol_seed = int(np.random.default_rng(seed).integers(2**31))
        basins = Basins(ModelNoise(10 * self.epsilon, self.epsilon), np.full(dim, 2))
        return AutoState(seed, Search(basins, guesses, sobol_seed, known))

    def upgraded(self, version: int, state: Record) -> Record | None:
        return migrations.upgraded(version, state, self.state_version)

    def _budget(self, context: Context) -> int:
        return context.budget or budget.default(self.space, self.exact_draws)

    def _inputs(self, state: AutoState, context: Context) -> StageInputs:
        basins = state.search.basins
        known = (basins.peaks(self.space), basins.model_noise.size)
        return StageInputs(
            basins.units(self.space),
            context.likelihood,
            context.archive,
            *known,
            context.capacity,
            state.shape,
            self.full_round,
            state.repeats.has_accidents,
        )

    def request(self, state: AutoState, context: Context) -> np.ndarray | None:
        rng = np.random.default_rng([*state.seed, state.n_requests + 1])
        points = self._next(state, context, rng)
        state.n_requests += points is not None
        if points is None:
            return None
        # A lost node takes neighbouring rows, which would all be of one mode. The search's rows
        # keep their order, by which its stencils are known.
        if context.archive.failed.any() and (state.check or state.active is state.stage):
            state.order = rng.permutation(len(points))
            points = points[state.order]
        return self.prior.from_standard(points)

    def _next(
        self, state: AutoState, context: Context, rng: np.random.Generator
    ) -> np.ndarray | None:
        """The first points that any step asks for, in the order of the stages."""
        whole, inputs = self._budget(context), self._inputs(state, context)
        if whole != state.budget:
            state.budget, state.searching = whole, state.chains is None
            state.search.allowance = budget.for_the_search(self.space, whole)
        # Kriging that has passed has shown that the runs repeat. The chains cannot show that.
        is_in_doubt = bool(state.chains or (state.kriging and state.kriging.estimate.faults))
        left = whole - context.spent
        spare = max(left - is_in_doubt * state.repeats.runs_to_keep(whole), 0)
        steps = (
            lambda: state.repeats.on_the_way(inputs, left) if state.stage else None,
            lambda: self._funnel_test(state, inputs, spare),
            lambda: self._search(state, inputs, spare, rng),
            lambda: self._kriging(state, inputs, spare, rng),
            lambda: self._chains(state, inputs, spare, rng),
            lambda: self._funnel_test(state, inputs, spare),
            lambda: self._more_search(state, context, spare, rng),
            lambda: state.repeats.at_the_end(inputs, left, is_in_doubt),
        )
        return next((points for step in steps if (points := step()) is not None), None)

    def _search(
        self, state: AutoState, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        search, points = state.search, None
        if state.stage is None:
            is_many = self.space.n_forward > MOST_FOR_A_KERNEL
            search.allowance = budget.for_the_search(self.space, state.budget)
            if not inputs.peaks:
                search.allowance = state.budget
            elif is_many and search.basins.is_down_a_funnel():
                search.allowance = search.spent
        if state.searching and not state.ends_in_funnels:
            points = search.request(inputs, left, rng)
        state.searching = points is not None
        return points

    def _kriging(
        self, state: AutoState, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if state.chains or self.space.n_forward > MOST_FOR_A_KERNEL or _is_idle(state, inputs):
            return None
        if state.kriging is None or (left >= FEWEST_DRAWS and state.is_outdated(inputs)):
            state.revision = state.search.basins.revision
            state.kriging = Emulation.start(inputs, state.kriging)
        return state.kriging.request(inputs, left, rng)

    def _chains(
        self, state: AutoState, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Where kriging cannot be used or has given up, or after it for `exact_draws`."""
        if _is_idle(state, inputs):
            return None
        if (kriging := state.kriging) is not None:
            is_wanted = kriging.status == Status.PASSED and self.exact_draws
            if not is_wanted and kriging.status != Status.GAVE_UP:
                return None
            state.chains = self._new_chains(state, inputs, kriging.estimate)
        elif not state.chains or (left >= budget.FEWEST_FOR_CHAINS and state.is_outdated(inputs)):
            state.revision = state.search.basins.revision
            state.chains = self._new_chains(state, inputs, Estimate(inputs.laplace()))
        return state.chains.request(inputs, left, rng)

    def _new_chains(self, state: AutoState, inputs: StageInputs, earlier: Estimate) -> Sampler:
        """The `earlier` answer stands until they have one, but no longer counts as passed."""
        state.kriging = state.funnel_test = None
        shape = earlier.mixture if earlier.distance < USABLE_DISTANCE else None
        earlier = dataclasses.replace(earlier, faults=earlier.faults or None)
        return Sampler(earlier, shape, state.search.has_enough_hits(inputs), self.exact_draws)

    def _funnel_test(self, state: AutoState, inputs: StageInputs, left: int) -> np.ndarray | None:
        """The points of a new test, if the search has gone on since the last and may be done."""
        search, chains, test = state.search, state.chains, state.funnel_test
        if not (chains and chains.is_from_prior and inputs.peaks) or len(search.guesses):
            return None
        if test and search.spent < RETEST_GROWTH * test.searched:
            return None
        level = coverage.funnel_level(inputs, search.basins, chains.estimate)
        if level is None or search.is_settled(inputs):
            return None
        points = FunnelTest.points(inputs, search.basins, chains.estimate)
        if len(points) > min(left, inputs.capacity):
            return None
        state.funnel_test = FunnelTest(search.spent, level, len(search.basins.descents))
        return points

    def _more_search(
        self, state: AutoState, context: Context, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """With the runs that the later stage has left, if modes may still be missing."""
        search, inputs = state.search, self._inputs(state, context)
        if not inputs.peaks or state.is_settled(inputs) or left <= 0:
            return None
        search.allowance = search.spent + budget.for_more_search(left, context.spent - search.spent)
        points = search.request(inputs, left, rng)
        state.searching = points is not None
        return points

    def absorb(self, state: AutoState, context: Context, batch: Batch) -> Progress | None:
        inputs = self._inputs(state, context)
        rng = np.random.default_rng([*state.seed, state.n_requests, 1])
        if state.order is not None:
            back, state.order = np.argsort(state.order), None
            batch = Batch._make(None if column is None else column[back] for column in batch)
        if state.check is not None:
            state.check.absorb(inputs, batch)
            return None
        state.active.absorb(inputs, batch, rng)
        state.repeats.is_due |= state.active is state.stage
        return self._progress(state, context, batch)

    def _progress(self, state: AutoState, context: Context, batch: Batch) -> Progress | None:
        inputs, name = self._inputs(state, context), self.activity(state)
        if state.searching or state.stage is None:
            if not inputs.peaks or not len(batch.points):
                return None
            mixture = self.prior.mixture_from_standard(inputs.laplace())
            misfits = np.array([peak.fit.misfit for peak in inputs.peaks])
            return Progress(name, mixture, misfits, len(misfits))
        estimate, totals = state.stage.estimate, self.space.totals(batch.points, batch.misfits)
        # The chains have thousands of rounds, and their answer changes in few of them.
        is_due = not state.chains or context.spent > HISTORY_GROWTH * state.shown
        if not (is_due and (ran := np.isfinite(totals)).any()):
            return None
        state.shown = context.spent
        # No run was made at the means: each component reports the nearest of this round.
        terms = weighted_log_densities(estimate.mixture, batch.points[ran], self.space.periods)
        mixture = self.prior.mixture_from_standard(estimate.mixture)
        n_modes = len(state.search.hits(inputs))
        return Progress(name, mixture, totals[ran][terms.argmax(1)], n_modes, estimate.distance)

    def activity(self, state: AutoState) -> str:
        return "check" if state.check else state.active.activity

    def verdict(self, state: AutoState, context: Context) -> Verdict:
        search, inputs = state.search, self._inputs(state, context)
        if not inputs.peaks:
            return dataclasses.replace(
                Verdict.of_prior(self.space),
                warnings=[messages.on_nothing_found(context.archive)],
                landmarks=search.landmarks(),
            )
        estimate, settled = Estimate(inputs.laplace()), state.is_settled(inputs)
        if state.stage is not None and state.is_outdated(inputs):
            estimate = coverage.in_doubt(inputs, state.stage.estimate) or estimate
        elif state.stage is not None:
            found = state.stage.estimate
            is_lost = found.emulators and not found.distance < USABLE_DISTANCE
            peaks = dataclasses.replace(found, mixture=estimate.mixture, draws=None)
            estimate = peaks if is_lost else found
        more = state.repeats.faults(inputs.model_noise, estimate.faults == [])
        warnings = messages.on_the_check(estimate, self.space, context.spent, more)
        if estimate.faults is None and len(inputs.peaks) > MOST_PEAKS_TO_CHECK:
            warnings = [messages.on_too_many_peaks(len(inputs.peaks), MOST_PEAKS_TO_CHECK)]
        if not settled and state.funnel_test and state.funnel_test.has_passed is False:
            warnings.append(messages.on_parted_funnels())
        elif not settled:
            hits, left = search.hits(inputs), self._budget(context) - context.spent
            warnings.append(
                messages.on_the_search(hits, search.basins.n_by_chance, context.spent, left)
            )
        warnings += messages.on_constant_outputs(inputs)
        warnings += messages.on_moments(self.space, search.basins.finite_moments)
        landmarks = search.landmarks()
        if landmarks is not None and not settled:
            landmarks = landmarks._replace(hits=0 * landmarks.hits)
        is_checked = estimate.faults is not None and estimate.log_evidence is not None
        log_evidence = float((estimate.log_evidence or 0) - self.space.log_volume)
        return Verdict(
            self.prior.mixture_from_standard(estimate.mixture),
            warnings,
            log_evidence=log_evidence if is_checked else None,
            log_evidence_error=estimate.log_evidence_error if is_checked else None,
            pareto_k=estimate.pareto_k if is_checked else None,
            reliable=not warnings,
            draws=estimate.draws
            and estimate.draws._replace(points=self.prior.from_standard(estimate.draws.points)),
            emulators=estimate.emulators,
            true_draws=estimate.true_draws,
            effective_draws=estimate.effective_draws,
            r_hat=estimate.r_hat,
            finite_moments=search.basins.finite_moments,
            landmarks=landmarks,
        )


def _is_idle(state: AutoState, inputs: StageInputs) -> bool:
    """Whether the search has found too few peaks for a later stage, or too many."""
    is_crowded = len(inputs.peaks) > MOST_PEAKS_TO_CHECK and state.is_outdated(inputs)
    return not inputs.peaks or is_crowded
