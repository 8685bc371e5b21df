"""The order of Auto's stages: the search, kriging for few parameters, and the chains."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._arguments import whole_number
from ...mixtures.dense import Draws, GaussianMixture, Mixture, weighted_log_densities
from ...model.statement import Statement
from ...storage import Record
from ..ensemble import EnsembleGMKI
from ..flow_driver import FlowStrategy
from ..interface import (
    Batch,
    Caps,
    Context,
    Landmarks,
    Method,
    Progress,
    TrueDraws,
    Verdict,
    WarmStart,
    dense_memory,
)
from . import budget, chains, coverage, kriging, messages, migrations
from .budget import MOST_FOR_A_KERNEL, MOST_PEAKS_TO_CHECK
from .chains.sampler import Sampler
from .checks import comparison
from .checks.repeats import Repeats
from .coverage import FunnelTest
from .kriging.emulation import Emulation
from .proposal import Components, Proposal
from .search import RECORDS as SEARCH_RECORDS
from .search.basins import Basins
from .search.model_noise import ModelNoise
from .search.multistart import Search
from .stage import FEWEST_DRAWS, Estimate, Fault, Lessons, Stage, StageInputs, Status
from .transfer import Transfer

# Kriging's mixture is a better start for the chains than the search's peaks within this distance.
USABLE_DISTANCE = 1.0
# The chains get an entry in the history each time the runs have grown by this factor.
HISTORY_GROWTH = 1.02
# A failed test of the funnels is made again when the search's runs have grown by this factor.
RETEST_GROWTH = 1.25
# The estimate of its memory is for so many components.
USUAL_COMPONENTS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: search for the modes, then emulate the model and check that on fresh runs, or
    sample by Markov chains on true runs.

    It needs no derivatives and stops by itself: at the latest after `max_evaluations` forward runs,
    or without that cap after max(20,000, 300 d) and ten more for each of the `exact_draws`.

    With Gaussian noise it hands the problem to `EnsembleGMKI` past 500 parameters, and where the
    caps allow fewer than 100 runs a parameter, or than 30 rounds (150 past 24 parameters).

    Args:
        exact_draws: a number makes every solve end with the chains, and go on until they have so
            many effective draws. By default they run past 24 parameters, or where no emulator
            passes.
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
    stage: Emulation | Sampler | None = None  # the one after the search
    searching: bool = True  # whose runs are out
    n_requests: int = 0
    revision: int = -1  # of the search, when the stage began
    budget: int = 0  # a resumed run may bring another
    reserve: int = 0  # the runs that the stage must leave to the search
    shown: int = 0  # the runs at the stage's last entry in the history
    transfer: Transfer | None = None  # a warm start's, until its runs are back
    lessons: Lessons | None = None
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
    def active(self) -> Stage:
        if self.transfer is not None:
            return self.transfer
        return self.search if self.searching or self.stage is None else self.stage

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
    records: tuple[type, ...] = (
        *(AutoState, Landmarks, Estimate, Fault, Draws, TrueDraws, Proposal, Components),
        *(Transfer, WarmStart, Lessons, FunnelTest, Repeats),
        *(*SEARCH_RECORDS, *kriging.RECORDS, *chains.RECORDS, *FlowStrategy.records),
    )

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
        guesses = (
            np.empty((0, dim)) if init is None else self.prior.to_standard(np.asarray(init.means))
        )
        sobol_seed = int(np.random.default_rng(seed).integers(2**31))
        model_noise = ModelNoise(10 * self.epsilon, self.epsilon)
        basins = Basins(model_noise, np.full(dim, 2))
        return AutoState(
            seed, Search(basins, guesses, sobol_seed, known), transfer=warm and Transfer(warm)
        )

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
            state.lessons,
            self.full_round,
            state.repeats.has_accidents,
        )

    def _first_allowance(self, search: Search, inputs: StageInputs, whole: int) -> int:
        if not inputs.peaks:
            return whole
        if self.space.n_forward > MOST_FOR_A_KERNEL and search.basins.is_down_a_funnel():
            return search.spent
        return budget.for_the_search(self.space, whole)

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
        if (points := self._compared(state, context, rng)) is not None:
            return points
        whole, inputs = self._budget(context), self._inputs(state, context)
        left, stage, repeats = whole - context.spent, state.stage, state.repeats
        if stage is not None and (points := repeats.on_the_way(inputs, left)) is not None:
            return points
        # Kriging that has passed has shown that the runs repeat. The chains cannot show that.
        is_in_doubt = isinstance(stage, Sampler) or bool(stage and stage.estimate.faults)
        kept = is_in_doubt * repeats.runs_to_keep(whole)
        points = self._of_the_stages(state, context, inputs, max(left - kept, 0), rng)
        return repeats.at_the_end(inputs, left, is_in_doubt) if points is None else points

    def _of_the_stages(
        self,
        state: AutoState,
        context: Context,
        inputs: StageInputs,
        left: int,
        rng: np.random.Generator,
    ) -> np.ndarray | None:
        search, whole = state.search, self._budget(context)
        is_new_budget = whole != state.budget

        def searched() -> np.ndarray | None:
            points = None if self._ends_in_funnels(state) else search.request(inputs, left, rng)
            state.searching = points is not None
            return points

        if is_new_budget:
            state.budget, state.searching = whole, not isinstance(state.stage, Sampler)
        if is_new_budget or state.stage is None:
            search.allowance = self._first_allowance(search, inputs, whole)
        if (points := self._tested_funnels(state, inputs, left)) is not None:
            return points
        if state.searching and (points := searched()) is not None:
            return points
        if not inputs.peaks:
            return None
        if (points := self._staged(state, inputs, left, rng)) is not None:
            return points
        if (points := self._tested_funnels(state, inputs, left)) is not None:
            return points
        reserve, state.reserve, inputs = state.reserve, 0, inputs._replace(shape=state.shape)
        if not self._is_settled(state, inputs) and left > 0:
            more = budget.for_more_search(left, context.spent - search.spent)
            search.allowance = search.spent + more
            if (points := searched()) is not None:
                return points
        return self._staged(state, inputs, left, rng) if reserve else None

    def _compared(
        self, state: AutoState, context: Context, rng: np.random.Generator
    ) -> np.ndarray | None:
        """A warm start's points. Then the search gets its peaks, and the chains its lessons."""
        if (transfer := state.transfer) is None:
            return None
        left = self._budget(context) - context.spent
        if (points := transfer.request(self._inputs(state, context), left, rng)) is not None:
            return points
        state.search.revisit(transfer.warm.peaks)
        state.lessons, state.transfer = transfer.lessons, None
        return None

    def _staged(
        self, state: AutoState, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """The next points of the stage after the search, which may give way to another."""
        if len(inputs.peaks) > MOST_PEAKS_TO_CHECK and self._is_outdated(state, inputs):
            return None
        stage = state.stage
        needed = budget.FEWEST_FOR_CHAINS if isinstance(stage, Sampler) else FEWEST_DRAWS
        if stage is None or (left >= needed and self._is_outdated(state, inputs)):
            state.revision = state.search.basins.revision
            if self.space.n_forward > MOST_FOR_A_KERNEL or isinstance(stage, Sampler):
                stage = self._sampler(state, inputs, state.search.current_estimate(inputs), left)
            else:
                stage = Emulation.start(inputs, stage)
        state.stage, points = stage, stage.request(inputs, left - state.reserve, rng)
        wants_chains = stage.status == Status.GAVE_UP or (
            stage.status == Status.PASSED and self.exact_draws
        )
        if points is None and isinstance(stage, Emulation) and wants_chains:
            state.stage = self._sampler(state, inputs, stage.estimate, left)
            points = state.stage.request(inputs, left - state.reserve, rng)
        return points

    def _sampler(
        self, state: AutoState, inputs: StageInputs, earlier: Estimate, left: int
    ) -> Sampler:
        """The `earlier` answer stands until the chains have one, but no longer counts as passed."""
        is_settled, state.funnel_test = state.search.has_enough_hits(inputs), None
        state.reserve = 0 if is_settled else budget.kept_for_the_search(left)
        shape = earlier.mixture if earlier.distance < USABLE_DISTANCE else None
        return Sampler.start(
            dataclasses.replace(earlier, faults=earlier.faults or None),
            shape,
            is_settled,
            self.exact_draws,
        )

    def _is_outdated(self, state: AutoState, inputs: StageInputs) -> bool:
        """Whether the search has since found a minimum that the stage's answer lacks."""
        if state.stage is None:
            return True
        if state.revision == state.search.basins.revision:
            return False
        return not inputs.peaks or len(coverage.lacking(inputs, state.stage.estimate)) > 0

    def _is_settled(self, state: AutoState, inputs: StageInputs) -> bool:
        return state.search.is_settled(inputs) or self._ends_in_funnels(state)

    def _ends_in_funnels(self, state: AutoState) -> bool:
        return bool(state.funnel_test and state.funnel_test.has_passed)

    def _tested_funnels(
        self, state: AutoState, inputs: StageInputs, left: int
    ) -> np.ndarray | None:
        """The points of a new test, if the search has gone on since the last and may be done."""
        search, stage, test = state.search, state.stage, state.funnel_test
        if not (isinstance(stage, Sampler) and stage.is_from_prior and inputs.peaks):
            return None
        if len(search.guesses) or (test and search.spent < RETEST_GROWTH * test.searched):
            return None
        level = coverage.funnel_level(inputs, search.basins, stage.estimate)
        if level is None or search.is_settled(inputs):
            return None
        points = FunnelTest.points(inputs, search.basins, stage.estimate)
        if len(points) > min(left, inputs.capacity):
            return None
        state.funnel_test = FunnelTest(search.spent, level, len(search.basins.descents))
        return points

    def absorb(self, state: AutoState, context: Context, batch: Batch) -> Progress | None:
        inputs, rng = (
            self._inputs(state, context),
            np.random.default_rng([*state.seed, state.n_requests, 1]),
        )
        if state.order is not None:
            back, state.order = np.argsort(state.order), None
            batch = Batch._make(None if column is None else column[back] for column in batch)
        if state.check is not None:
            state.check.absorb(inputs, batch)
            return None
        state.active.absorb(inputs, batch, rng)
        state.repeats.is_due |= state.active is state.stage
        inputs = inputs._replace(shape=state.shape)
        if state.searching or state.stage is None:
            inputs = self._inputs(state, context)
            if not inputs.peaks or not len(batch.points):
                return None
            mixture = self.prior.mixture_from_standard(
                state.search.current_estimate(inputs).mixture
            )
            misfits = np.array([peak.fit.misfit for peak in inputs.peaks])
            return Progress(self.activity(state), mixture, misfits, len(misfits))
        estimate, totals = (
            state.stage.current_estimate(inputs),
            inputs.space.totals(batch.points, batch.misfits),
        )
        # The chains have thousands of rounds, and their answer changes in few of them.
        is_due = (
            not isinstance(state.stage, Sampler)
            or state.stage.is_concluding
            or context.spent > HISTORY_GROWTH * state.shown
        )
        if not (is_due and (ran := np.isfinite(totals)).any()):
            return None
        state.shown = context.spent
        if state.reserve and self._is_settled(state, inputs):
            state.reserve = 0
        # No run was made at the means: each component reports the nearest of this round.
        nearest = weighted_log_densities(
            estimate.mixture, batch.points[ran], self.space.periods
        ).argmax(1)
        mixture, name = self.prior.mixture_from_standard(estimate.mixture), self.activity(state)
        n_modes = len(state.search.hits(inputs))
        return Progress(name, mixture, totals[ran][nearest], n_modes, estimate.distance)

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
        estimate = search.current_estimate(inputs)
        if state.stage is not None and self._is_outdated(state, inputs):
            estimate = coverage.in_doubt(inputs, state.stage.estimate) or estimate
        elif state.stage is not None:
            found = state.stage.estimate
            # Kriging that its check found this far off is no better than the search's own answer.
            is_lost = found.emulators and not found.distance < comparison.LOST_DISTANCE
            estimate = (
                dataclasses.replace(found, mixture=estimate.mixture, draws=None)
                if is_lost
                else found
            )
        settled = self._is_settled(state, inputs)
        more = state.repeats.faults(inputs.model_noise, estimate.faults == [])
        warnings = messages.on_the_check(estimate, self.space, context.spent, more)
        if estimate.faults is None and len(inputs.peaks) > MOST_PEAKS_TO_CHECK:
            warnings = [messages.on_too_many_peaks(len(inputs.peaks), MOST_PEAKS_TO_CHECK)]
        if not settled and state.funnel_test and state.funnel_test.has_passed is False:
            warnings.append(messages.PARTED_FUNNELS)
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
