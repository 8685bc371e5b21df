"""The order of Auto's stages, and how they share the budget."""

import dataclasses
import math

import jax
import numpy as np

from ... import emulators
from ...mixture import Draws, GaussianMixture, weighted_log_densities
from ...model.statement import Statement
from ...storage import Record
from ..flow_driver import FlowStrategy
from ..interface import Batch, Context, Landmarks, Method, Progress, TrueDraws, Verdict
from . import advice, check, expand, migrations, rations
from .chart import Chart
from .chords import Chord
from .emulate import FEW_PARAMETERS, Emulation
from .expand import Expansion
from .frontier import Outposts
from .inspection import Inspection
from .linearisation import Fit, Site
from .minima import Minimum, laplace_mixture, notable
from .proposal import Components, Proposal
from .refine import Pool, Refinement
from .roughness import Roughness
from .search import Search
from .stage import FEWEST_DRAWS, Answer, Ground
from .starts import MOST_FOR_A_KERNEL
from .surrogate import Patch
from .trails import Trails
from .walker import Stride, Walker

USUAL_BUDGET, BUDGET_PER_PARAMETER = 20_000, 300
# The search first gets this share of the budget, or this where no emulator is affordable anyway.
SEARCH_SHARE, SEARCH_SHARE_ALONE = 0.6, 0.9
# It pauses earlier, after this many runs for each parameter, in case an emulator shows that the
# minima it keeps finding are one ridge.
RUNS_BEFORE_A_PAUSE = 1000

Stage = Emulation | Expansion | Refinement
STAGE_NAMES = {Emulation: "emulate", Expansion: "emulate", Refinement: "refit"}


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default: search for the modes, emulate the model, sample, and check on fresh runs.

    It needs no derivatives and stops by itself: at the latest after `max_evaluations` forward runs,
    or without that cap after max(20,000, 300 d).
    """

    def strategy(
        self, statement: Statement, epsilon: float, init: GaussianMixture | None
    ) -> "AutoStrategy":
        return AutoStrategy(statement, epsilon)


@dataclasses.dataclass
class AutoState:
    seed: np.ndarray
    search: Search
    stage: Stage | None = None
    searching: bool = True  # whose runs are out
    n_requests: int = 0
    revision: int = -1  # of the search, when the stage began
    budget: int = 0  # a resumed run may bring another
    allowance: int = 0  # the runs that the search may have spent before the stage goes on


class AutoStrategy:
    n_components = 8
    round_size: int | None = None
    planned_runs: int | None = None
    searches_the_prior = True
    state_version = 3
    records: tuple[type, ...] = (
        *(AutoState, Search, Chart, Chord, Roughness, Landmarks),
        *(Walker, Stride, Site, Fit, Minimum, Trails),
        *(Answer, Draws, TrueDraws, Emulation, Inspection, Outposts, Patch, *emulators.RECORDS),
        *(Refinement, Pool, Proposal, Components, *expand.RECORDS, *FlowStrategy.records),
    )

    def __init__(self, statement: Statement, epsilon: float) -> None:
        self.space, self.prior, self.epsilon = statement.space, statement.space.prior, epsilon
        self.smallest_budget = self.space.n_forward + 2
        self.smallest_round = 2 * self.space.n_forward + 1

    def start(
        self, key: jax.Array, init: GaussianMixture | None, known: Landmarks | None
    ) -> AutoState:
        seed, dim = np.asarray(jax.random.key_data(key)), self.space.dim
        guesses = (
            np.empty((0, dim)) if init is None else self.prior.to_standard(np.asarray(init.means))
        )
        sobol_seed = int(np.random.default_rng(seed).integers(2**31))
        roughness = Roughness(10 * self.epsilon, self.epsilon)
        chart = Chart(roughness, np.full(dim, 2))
        return AutoState(seed, Search(chart, guesses, sobol_seed, known))

    def upgraded(self, version: int, state: Record) -> Record | None:
        return migrations.upgraded(version, state, self.state_version)

    def _budget(self, context: Context) -> int:
        return context.budget or max(USUAL_BUDGET, BUDGET_PER_PARAMETER * self.space.dim)

    def _ground(self, state: AutoState, context: Context) -> Ground:
        assert context.likelihood is not None
        chart = state.search.chart
        return Ground(
            context.likelihood,
            context.archive,
            chart.peaks(self.space),
            chart.unbounded,
            chart.roughness.size,
            context.capacity,
        )

    def _fits(self, search: Search) -> list[Fit]:
        return [peak.fit for peak in search.chart.peaks(self.space)]

    def _first_allowance(self, search: Search, budget: int) -> int:
        """The search gets what the next stage cannot use."""
        fits = self._fits(search)
        if not fits or (1 - SEARCH_SHARE) * budget < FEWEST_DRAWS:
            return budget
        if self.space.n_forward <= MOST_FOR_A_KERNEL:
            return min(int(SEARCH_SHARE * budget), RUNS_BEFORE_A_PAUSE * (self.space.n_forward + 2))
        n_modes = len(notable(laplace_mixture([m.fit for m in search.chart.minima] or fits)))
        needed = rations.runs_needed(self.space, min(max(n_modes, 2), rations.USUAL_MODES))
        share = min(1 - needed / budget, SEARCH_SHARE)
        return int(budget * (share if share > 1 - SEARCH_SHARE_ALONE else SEARCH_SHARE_ALONE))

    def _shape(self, state: AutoState) -> GaussianMixture | None:
        """A checked mixture, which shows the minima that lie on one ridge."""
        return (
            state.stage.answer.mixture if state.stage and state.stage.answer.faults == [] else None
        )

    def request(self, state: AutoState, context: Context) -> np.ndarray | None:
        rng = np.random.default_rng([*state.seed, state.n_requests + 1])
        points = self._next(state, context, rng)
        state.n_requests += points is not None
        return None if points is None else self.prior.from_standard(points)

    def _next(
        self, state: AutoState, context: Context, rng: np.random.Generator
    ) -> np.ndarray | None:
        search, budget = state.search, self._budget(context)
        left = budget - context.spent

        def searched(allowance: int) -> np.ndarray | None:
            room = min(left, allowance - search.spent)
            points = search.request(
                self.space, room, left, context.capacity, self._shape(state), rng
            )
            state.searching = points is not None
            return points

        if budget != state.budget:
            state.budget, state.searching = budget, True
            state.allowance = self._first_allowance(search, budget)
        if state.searching:
            allowance = state.allowance if state.stage else self._first_allowance(search, budget)
            if (points := searched(allowance)) is not None:
                return points
        if (
            search.chart.peaks(self.space)
            and (points := self._refine(state, context, left, rng)) is not None
        ):
            return points
        if self._is_settled(state):
            return None
        # Modes may be missing, so the search goes on, and leaves enough to take in what it finds.
        reserve = context.spent - search.spent
        state.allowance = search.spent + (left - reserve if left > 2 * reserve else left)
        return searched(state.allowance) if left > 0 else None

    def _refine(
        self, state: AutoState, context: Context, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        ground = self._ground(state, context)
        if state.stage is None or (self._is_outdated(state) and left >= FEWEST_DRAWS):
            if self.space.n_forward > MOST_FOR_A_KERNEL:
                state.stage = Expansion.start(ground)
            else:
                state.stage = Emulation.start(
                    ground, state.stage if isinstance(state.stage, Emulation) else None
                )
            state.revision = state.search.chart.revision
        points = state.stage.request(ground, left, rng)
        if points is None and isinstance(state.stage, Emulation) and state.stage.gave_up:
            answer = state.stage.answer
            if advice.is_too_rough(answer, ground):
                return None
            usable = answer.faults is not None and answer.distance < 1
            # In many dimensions true runs cannot refit as rich a mixture as the emulator's.
            is_small = usable and self.space.dim <= FEW_PARAMETERS
            start = answer.mixture if is_small else ground.laplace()
            state.stage = Refinement.start(answer if usable else Answer(start), start)
            points = state.stage.request(ground, left, rng)
        return points

    def _is_outdated(self, state: AutoState) -> bool:
        """Whether the search has since found a minimum that the stage's answer lacks."""
        if state.stage is None:
            return True
        if state.revision == state.search.chart.revision:
            return False
        fits = self._fits(state.search)
        return not fits or advice.lacks_a_peak(
            state.stage.answer.mixture, fits, self.space, state.search.chart.unbounded
        )

    def _is_settled(self, state: AutoState) -> bool:
        chart = state.search.chart
        is_saturated = chart.tally(self.space, self._shape(state))[1]
        return is_saturated and not (len(state.search.guesses) or chart.walkers_matter(self.space))

    def absorb(self, state: AutoState, context: Context, batch: Batch) -> Progress | None:
        if state.searching or state.stage is None:
            state.search.absorb(context.likelihood, batch)
            fits = self._fits(state.search)
            if not fits or not len(batch.points):
                return None
            mixture = self.prior.mixture_from_standard(laplace_mixture(fits))
            return Progress("search", mixture, np.array([fit.misfit for fit in fits]), len(fits))
        ground = self._ground(state, context)
        state.stage.absorb(ground, batch, np.random.default_rng([*state.seed, state.n_requests, 1]))
        answer, totals = state.stage.answer, ground.totals(batch.points, batch.misfits)
        if not (ran := np.isfinite(totals)).any():
            return None
        # No run was made at the means: each component reports the nearest of this round.
        nearest = weighted_log_densities(
            answer.mixture, batch.points[ran], self.space.periods
        ).argmax(1)
        mixture, name = self.prior.mixture_from_standard(answer.mixture), self.activity(state)
        n_modes = len(state.search.chart.tally(self.space, self._shape(state))[0])
        return Progress(name, mixture, totals[ran][nearest], n_modes, answer.distance)

    def activity(self, state: AutoState) -> str:
        return (
            "search" if state.searching or state.stage is None else STAGE_NAMES[type(state.stage)]
        )

    def verdict(self, state: AutoState, context: Context) -> Verdict:
        search = state.search
        fits, left = self._fits(search), self._budget(context) - context.spent
        if not fits:
            return dataclasses.replace(
                Verdict.of_prior(self.space),
                warnings=[advice.NOTHING_FOUND],
                landmarks=search.landmarks(),
            )
        answer = Answer(laplace_mixture(fits))
        if state.stage is not None and not self._is_outdated(state):
            found = state.stage.answer
            # An answer that its check found this far off is no better than the search's own.
            is_lost = not found.distance < check.LOST_DISTANCE and not isinstance(
                state.stage, Expansion
            )
            answer = (
                dataclasses.replace(found, mixture=answer.mixture, draws=None) if is_lost else found
            )
        settled = self._is_settled(state)
        warnings = advice.on_the_check(answer, self.space, search.chart.roughness.size, left)
        if not settled:
            warnings.append(
                advice.on_the_search(
                    search.chart.tally(self.space, self._shape(state))[0],
                    search.chart.n_by_chance,
                    context.spent,
                    left,
                )
            )
        warnings += advice.on_moments(self.space, search.chart.finite_moments)
        landmarks = search.landmarks()
        if landmarks is not None and not settled:
            landmarks = landmarks._replace(hits=0 * landmarks.hits)
        log_volume = (
            self.prior.proper.sum() / 2 * math.log(2 * math.pi)
            + np.log(self.space.periods[self.space.periodic]).sum()
        )
        is_checked = answer.faults is not None and answer.log_evidence is not None
        return Verdict(
            self.prior.mixture_from_standard(answer.mixture),
            warnings,
            log_evidence=float((answer.log_evidence or 0) - log_volume) if is_checked else None,
            log_evidence_error=answer.log_evidence_error if is_checked else None,
            pareto_k=answer.pareto_k if is_checked else None,
            reliable=not warnings,
            draws=answer.draws
            and answer.draws._replace(points=self.prior.from_standard(answer.draws.points)),
            emulators=answer.emulators,
            sampled_by_runs=isinstance(state.stage, Refinement),
            true_draws=answer.true_draws,
            finite_moments=search.chart.finite_moments,
            landmarks=landmarks,
        )
