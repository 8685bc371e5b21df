"""The search for modes: waves of starts, advanced together until no new mode appears."""

import dataclasses
import enum

import numpy as np

from ....mixtures.dense import GaussianMixture
from ....model.likelihoods.likelihood import Likelihood
from ....model.space import Space
from ...interface import Batch, Landmarks
from ..checks import moments
from ..gauss_newton import Site, sites_of
from ..limits import OUT_OF_REACH
from ..stage import StageInputs, Status
from . import starts
from .basins import Basins
from .close_fit import CloseFit
from .hill_valley import HillValleyTests
from .model_noise import NoiseProbes
from .starts import SURVEYED_PER_START, WAVE
from .stopping import is_thorough
from .trust_region import Move


class Task(enum.StrEnum):
    REVISIT = "revisit"
    SURVEY = "survey"
    PROBE = "probe"
    STEP = "step"
    HILL_VALLEY = "hill-valley"
    TAILS = "tails"
    CLOSE_FIT = "close fit"


@dataclasses.dataclass
class Search:
    basins: Basins
    guesses: np.ndarray  # (n, d): the user's starts, not yet tried
    sobol_seed: int
    known: Landmarks | None  # not yet visited
    task: Task = Task.SURVEY
    # The runs that each moving descent asked for.
    sizes: list[int] = dataclasses.field(default_factory=list)
    spent: int = 0
    noise_probes: NoiseProbes = dataclasses.field(default_factory=NoiseProbes)
    hill_valley: HillValleyTests = dataclasses.field(default_factory=HillValleyTests)
    tried_tails_from: float = np.inf  # the misfit of the minimum from which they were tried
    n_guesses_out: int = 0
    status: Status = Status.RUNNING
    allowance: int = 0  # the runs that it may have spent before a later stage goes on
    close_fit: CloseFit | None = None

    @property
    def activity(self) -> str:
        return "search"

    def hits(self, inputs: StageInputs) -> list[int]:
        """Of each mode that matters."""
        return self.basins.tally(inputs.space, inputs.shape)[0]

    def has_enough_hits(self, inputs: StageInputs) -> bool:
        return self.basins.tally(inputs.space, inputs.shape)[1]

    def is_settled(self, inputs: StageInputs) -> bool:
        is_waiting = len(self.guesses) > 0 or self.basins.descents_matter(inputs.space)
        is_walking = self.close_fit is not None and len(self.close_fit.points) > 0
        return not (is_waiting or is_walking) and self.has_enough_hits(inputs)

    def landmarks(self) -> Landmarks | None:
        return self.basins.landmarks() or self.known

    def _is_over(self, space: Space, shape: GaussianMixture | None) -> bool:
        hits, saturated = self.basins.tally(space, shape)
        is_costly = starts.are_costly(space) and self.spent > starts.RUNS_A_WAVE / 2
        is_enough = is_thorough(hits) and not starts.could_afford_more(space, self.spent)
        # With no survey of its own, its hits are those of a search that was over.
        return saturated and (is_enough or is_costly or not self.basins.n_surveyed)

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        points = self._next(inputs, left, rng)
        if points is not None:
            self.status = Status.RUNNING
        else:
            self.status = Status.PASSED if self.is_settled(inputs) else Status.OUT_OF_RUNS
        return points

    def _next(self, inputs: StageInputs, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """Within its allowance. Hill-valley tests, which are cheap and tell how many modes there
        are, may use all runs that are `left`. Half of the capacity is left to the Jacobians.
        """
        basins, space, capacity, shape = self.basins, inputs.space, inputs.capacity, inputs.shape
        room = min(left, self.allowance - self.spent)
        count = space.n_forward
        size = (2 if basins.model_noise.is_rough else 1) * count + 1
        if self.known is not None and room > 0:
            self.task = Task.REVISIT
            return self.known.points[: min(room, capacity)]
        best = basins.minima[0].fit if basins.minima else None
        points = self.noise_probes.request(basins.all_fits(), best, count, min(room, capacity), rng)
        if points is not None:
            self.task = Task.PROBE
            return points
        if starts.are_costly(space):
            places, most = basins.places(), min(left, capacity)
            if len(points := self.hill_valley.request(places, basins.minima, space.periods, most)):
                self.task = Task.HILL_VALLEY
                return points

        cost = starts.cost(space, size, self.spent, len(basins.joined) - len(basins.descents))
        affordable = min(room // (cost + SURVEYED_PER_START), max(1, capacity // (2 * size)))
        # A costly wave waits for the stragglers, as their hits may make it needless.
        few = 0 if starts.are_costly(space) else min(WAVE, affordable) // 4
        stragglers_only = len(basins.descents) <= few and bool(basins.minima)
        idle = not basins.descents or (stragglers_only and basins.n_surveyed > 0)
        if idle and (len(self.guesses) or not self._is_over(space, shape)):
            # Runs that pay for no whole start are still worth one, if they pay for two stencils.
            least = int(not basins.descents and room > (2 * size if basins.minima else size))
            wave = starts.next_wave(space, basins.n_by_chance, cost)
            if (wave := max(least, min(wave, affordable - len(basins.descents)))) > 0:
                most = max(1, min(room - size, capacity))
                return self._survey(space, wave, most, self._is_over(space, shape))
        if not basins.descents:
            points = self._try_tails(space, min(room, capacity))
            return self._fit_closely(inputs, min(room, capacity)) if points is None else points

        # When runs are short, the descents that have got furthest go first.
        basins.descents.sort(key=lambda descent: descent.site.misfit)
        moving = basins.descents[: max(1, room // cost)]
        # Workers that would be idle measure the slope at each trial too, which saves rounds.
        for descent in moving if len(moving) < inputs.full_round else ():
            descent.move = Move.STEP if descent.move == Move.TRY else descent.move
        asked = [descent.points(basins.model_noise, count) for descent in moving]
        asked = asked[: (np.cumsum(list(map(len, asked))) <= min(room, capacity)).sum()]
        self.task, self.sizes = Task.STEP, list(map(len, asked))
        return np.concatenate(asked) if asked else None

    def _survey(self, space: Space, wave: int, most: int, is_over: bool) -> np.ndarray:
        """At most so many points: the next guesses, and beside them a whole wave's own."""
        wanted = 0 if is_over else SURVEYED_PER_START * wave
        # Guesses in a known bowl cost one run each, so later waves can take many.
        guesses = self.guesses[: wave * (SURVEYED_PER_START if self.basins.minima else 1)]
        guesses = guesses[: max(most - wanted, -(-most // 2))]
        self.task, self.n_guesses_out = Task.SURVEY, len(guesses)
        if not (count := min(wanted, most - len(guesses))):
            return guesses
        return np.vstack(
            [guesses, starts.surveyed(space, self.sobol_seed, self.basins.n_surveyed, count)]
        )

    def _try_tails(self, space: Space, room: int) -> np.ndarray | None:
        moved, depths = moments.tail_depths(space)
        if (
            not self.basins.minima
            or not 0 < len(moved) <= room
            or self.tried_tails_from < self.basins.minima[0].fit.misfit + 1
        ):
            return None
        best = self.basins.minima[0]
        self.task, self.tried_tails_from = Task.TAILS, best.fit.misfit
        # Noise parameters are tried on the minimum's own outputs, so this may ask for no run at
        # all.
        return moments.tail_points(space, best.fit.point)[moved < space.n_forward]

    def _fit_closely(self, inputs: StageInputs, room: int) -> np.ndarray | None:
        if not self.basins.minima:
            return None
        best, walk = self.basins.minima[0], self.close_fit
        if walk is None or best.fit.misfit < walk.lowest - 1:
            walk = self.close_fit = CloseFit.start(inputs.likelihood, best)
        self.task = Task.CLOSE_FIT
        return walk.points if 0 < len(walk.points) <= room else None

    def absorb(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        self.spent += len(batch.points)
        if (likelihood := inputs.known_likelihood) is None:
            self._pass_over(len(batch.points))
            return
        if batch.outputs is None:
            return  # The first outputs were far larger than expected; the next request will fit.
        if self.task == Task.STEP:
            self._step(likelihood, batch.points, batch.outputs)
        elif self.task == Task.PROBE:
            if (measured := self.noise_probes.absorb(likelihood, batch.outputs)) is not None:
                self.basins.take_noise(likelihood, measured)
        elif self.task == Task.TAILS:
            self._follow_tails(likelihood, batch.outputs)
        elif self.task == Task.CLOSE_FIT and (walk := self.close_fit) is not None:
            walk.absorb(likelihood, self.basins.model_noise, batch.outputs)
            if walk.n_steps and not len(walk.points):
                self.basins.follow(likelihood, walk.site, 0)
        elif self.task == Task.HILL_VALLEY:
            self.basins.join(
                self.hill_valley.absorb(sites_of(likelihood, batch.points, batch.outputs))
            )
        elif self.task == Task.REVISIT and self.known is not None:
            self._revisit(likelihood, self.known, sites_of(likelihood, batch.points, batch.outputs))
        else:
            self._launch(likelihood, sites_of(likelihood, batch.points, batch.outputs))

    def _pass_over(self, count: int) -> None:
        """A survey of so many points is back."""
        guessed = min(self.n_guesses_out, count)
        self.guesses = self.guesses[guessed:]
        self.basins.n_surveyed += count - guessed

    def _launch(self, likelihood: Likelihood, sites: list[Site | None]) -> None:
        """Start from the first points, whatever their misfit, and from the best of the rest.

        A guess shows where a mode is, but nothing of how hard it is to find, so is worth no hit.
        """
        self._pass_over(len(sites))
        guessed, surveyed = sites[: self.n_guesses_out], sites[self.n_guesses_out :]
        for site in guessed:
            if site is not None and not self.basins.is_in_a_bowl(site, likelihood.space):
                self.basins.follow(likelihood, site, 0)
        ran = [site for site in surveyed if site is not None]
        wave = -(-len(surveyed) // SURVEYED_PER_START)
        first = wave // 2
        for site in ran[:first] + sorted(ran[first:], key=lambda s: s.misfit)[: wave - first]:
            self.basins.follow(likelihood, site)

    def _revisit(self, likelihood: Likelihood, known: Landmarks, sites: list[Site | None]) -> None:
        for site, hits in zip(sites, known.hits):
            if site is not None:
                self.basins.follow(likelihood, site, int(hits))
        self.known = None

    def _follow_tails(self, likelihood: Likelihood, outputs: np.ndarray) -> None:
        """Note which moments do not exist, and descend from any tail high enough to matter."""
        basins = self.basins
        space, best = likelihood.space, basins.minima[0]
        moved, depths = moments.tail_depths(space)
        points = moments.tail_points(space, best.fit.point)
        rows = np.vstack([outputs, np.tile(best.row, (len(moved) - len(outputs), 1))])
        misfits = space.totals(points, likelihood.misfits(rows, points))
        spread = np.linalg.norm(best.fit.root, axis=1)

        def log_shares() -> np.ndarray:
            leverage = basins.units(space).leverage(points, best.fit.point, spread)
            return np.nan_to_num(
                best.fit.misfit - misfits + np.log(leverage / spread[moved]), nan=-np.inf
            )

        basins.finite_moments = np.minimum(
            basins.finite_moments, moments.finite_moments(space, log_shares())
        )
        leads = (log_shares() > -OUT_OF_REACH / 2) & (
            abs(depths - best.fit.point[moved]) > 3 * spread[moved]
        )
        for site in sites_of(likelihood, points[leads], rows[leads]) if leads.any() else []:
            if site is not None:
                basins.follow(likelihood, site, 0)

    def _step(self, likelihood: Likelihood, points: np.ndarray, outputs: np.ndarray) -> None:
        moving, firsts = self.basins.descents[: len(self.sizes)], np.cumsum([0, *self.sizes[:-1]])
        trials = [first for first, descent in zip(firsts, moving) if descent.move != Move.MEASURE]
        sites = sites_of(likelihood, points[trials], outputs[trials]) if trials else []
        reached = dict(zip(trials, sites))
        for descent, first, rows in zip(moving, firsts, np.split(outputs, firsts[1:])):
            descent.advance(likelihood, self.basins.model_noise, reached.get(first), rows)
        is_late = starts.are_costly(likelihood.space) and self._is_over(likelihood.space, None)
        self.basins.retire(len(moving), likelihood, is_late)
