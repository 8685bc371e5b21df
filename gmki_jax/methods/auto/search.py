"""The search for modes: waves of starts, advanced together until no new mode appears."""

import dataclasses
import enum
import itertools

import numpy as np

from ...mixture import GaussianMixture
from ...model.likelihood import Likelihood
from ...model.space import Space
from ..interface import Batch, Landmarks
from . import chords, starts, tails
from .chart import Chart
from .chords import Chord
from .linearisation import Fit, Site, sites_of
from .minima import OUT_OF_REACH, is_thorough
from .roughness import PROBE_POSITIONS, Roughness, probe_line
from .stage import Answer, Ground, Status
from .starts import SURVEYED_PER_START, WAVE
from .walker import Move

PROBE_LINES, MOST_PROBES = 3, 6
# One line that shows less roughness than this settles the matter. More may be a kink that it
# crossed.
# Far from the data, this share of the residual is only float64's rounding.
PLAINLY_SMOOTH, ROUNDING_SHARE = 1e-6, 1e-9
# Roughness is measured again when the residual has shrunk this much, in squares.
REPROBE_FALL = 1000
# If the difference step changes by more than this factor, earlier fits are void.
STEP_CHANGE = 5
# With holes in more than this share of the stencils, central differences are safer.
HOLED_SHARE = 0.1
# An earlier search's minima are visited again if they now lie within this of the best.
WORTH_A_VISIT = 3 * OUT_OF_REACH


class Task(enum.StrEnum):
    REVISIT = "revisit"
    SURVEY = "survey"
    PROBE = "probe"
    STEP = "step"
    CHORDS = "chords"
    TAILS = "tails"


@dataclasses.dataclass
class Search:
    chart: Chart
    guesses: np.ndarray  # (n, d): the user's starts, not yet tried
    sobol_seed: int
    known: Landmarks | None  # not yet visited
    task: Task = Task.SURVEY
    # The runs that each moving walker asked for.
    sizes: list[int] = dataclasses.field(default_factory=list)
    spent: int = 0
    n_stencils: int = 0
    n_holed: int = 0  # stencils in which some runs failed, but not all
    n_probes: int = 0
    probed: Fit | None = None
    probe_lines: int = 1
    probed_a_minimum: bool = False
    tried_tails_from: float = np.inf  # the misfit of the minimum from which they were tried
    chords_run: list[Chord] = dataclasses.field(default_factory=list)  # with those that are out
    n_chords_out: int = 0
    n_guesses_out: int = 0
    status: Status = Status.RUNNING
    allowance: int = 0  # the runs that it may have spent before a later stage goes on
    # A later stage's checked mixture, which shows the minima that lie on one ridge.
    shape: GaussianMixture | None = None

    @property
    def activity(self) -> str:
        return "search"

    def estimate(self, ground: Ground) -> Answer:
        return Answer(ground.laplace())

    def hits(self, space: Space) -> list[int]:
        """Of each mode that matters."""
        return self.chart.tally(space, self.shape)[0]

    def has_enough_hits(self, space: Space) -> bool:
        return self.chart.tally(space, self.shape)[1]

    def is_settled(self, space: Space) -> bool:
        is_waiting = len(self.guesses) > 0 or self.chart.walkers_matter(space)
        return not is_waiting and self.has_enough_hits(space)

    def landmarks(self) -> Landmarks | None:
        return self.chart.landmarks() or self.known

    def _is_over(self, space: Space, shape: GaussianMixture | None) -> bool:
        hits, saturated = self.chart.tally(space, shape)
        is_costly = starts.are_costly(space) and self.spent > starts.RUNS_A_WAVE / 2
        is_enough = is_thorough(hits) and not starts.could_afford_more(space, self.spent)
        return saturated and (is_enough or is_costly)

    def _is_central(self) -> bool:
        return self.chart.roughness.is_rough or self.n_holed > HOLED_SHARE * self.n_stencils + 1

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        points = self._next(ground, left, rng)
        if points is not None:
            self.status = Status.RUNNING
        else:
            self.status = Status.PASSED if self.is_settled(ground.space) else Status.OUT_OF_RUNS
        return points

    def _next(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """Within its allowance. Chords, which are cheap and tell how many modes there are, may use
        all runs that are `left`. Half of the memory's capacity is left to the walkers' Jacobians.
        """
        chart, space, capacity, shape = self.chart, ground.space, ground.capacity, self.shape
        room = min(left, self.allowance - self.spent)
        count = space.n_forward
        size = (2 if self._is_central() else 1) * count + 1
        if self.known is not None and room > 0:
            self.task = Task.REVISIT
            return self.known.points[: min(room, capacity)]
        if (points := self._probe(count, min(room, capacity), rng)) is not None:
            return points
        if (points := self._chords(space, min(left, capacity))) is not None:
            return points

        cost = starts.cost(space, size, self.spent, len(chart.joined) - len(chart.walkers))
        affordable = min(room // (cost + SURVEYED_PER_START), max(1, capacity // (2 * size)))
        # A costly wave waits for the stragglers, as their hits may make it needless.
        few = 0 if starts.are_costly(space) else min(WAVE, affordable) // 4
        stragglers_only = len(chart.walkers) <= few and bool(chart.minima)
        idle = not chart.walkers or (stragglers_only and chart.n_surveyed > 0)
        if idle and (len(self.guesses) or not self._is_over(space, shape)):
            # Runs that pay for no whole start are still worth one, if they pay for two stencils.
            least = int(not chart.walkers and room > (2 * size if chart.minima else size))
            wave = starts.next_wave(space, chart.n_by_chance, cost)
            if (wave := max(least, min(wave, affordable - len(chart.walkers)))) > 0:
                most = max(1, min(room - size, capacity))
                return self._survey(space, wave, most, self._is_over(space, shape))
        if not chart.walkers:
            return self._try_tails(space, min(room, capacity))

        # When runs are short, the walkers that have got furthest go first.
        chart.walkers.sort(key=lambda walker: walker.site.misfit)
        moving = chart.walkers[: max(1, room // cost)]
        asked = [walker.points(chart.roughness, count, self._is_central()) for walker in moving]
        asked = asked[
            : np.searchsorted(np.cumsum(list(map(len, asked))), min(room, capacity), "right")
        ]
        self.task, self.sizes = Task.STEP, list(map(len, asked))
        return np.concatenate(asked) if asked else None

    def _survey(self, space: Space, wave: int, most: int, is_over: bool) -> np.ndarray:
        """At most so many points: the next guesses, and beside them a whole wave's own."""
        wanted = 0 if is_over else SURVEYED_PER_START * wave
        # Guesses in a known bowl cost one run each, so later waves can take many.
        guesses = self.guesses[: wave * (SURVEYED_PER_START if self.chart.minima else 1)]
        guesses = guesses[: max(most - wanted, -(-most // 2))]
        self.task, self.n_guesses_out = Task.SURVEY, len(guesses)
        if not (count := min(wanted, most - len(guesses))):
            return guesses
        return np.vstack(
            [guesses, starts.surveyed(space, self.sobol_seed, self.chart.n_surveyed, count)]
        )

    def _probe(self, count: int, room: int, rng: np.random.Generator) -> np.ndarray | None:
        """Lines to measure the model's roughness: at first, closer in, and at the minimum."""
        lines = min(self.probe_lines, room // (MOST_PROBES * len(PROBE_POSITIONS)))
        fits = sorted(self.chart.all_fits(), key=lambda fit: fit.misfit)
        if not fits or not lines or self.n_probes >= MOST_PROBES:
            return None
        arrived = bool(self.chart.minima) and self.chart.minima[0].fit is fits[0]
        closer = self.probed is None or (
            self.probe_lines > 1 and fits[0].gain + 1 < self.probed.gain / REPROBE_FALL
        )
        if not closer and (self.probed_a_minimum or not arrived):
            return None
        self.task, self.probed, self.probed_a_minimum = Task.PROBE, fits[0], arrived
        return np.concatenate([probe_line(fits[0], count, rng) for _ in range(lines)])

    def _chords(self, space: Space, room: int) -> np.ndarray | None:
        """Lines from those places to the lower minima, where a stencil costs far more."""
        if not starts.are_costly(space):
            return None
        places = self.chart.places()
        new = [
            Chord(start, low.start, fit.misfit)
            for start, fit in places.items()
            for low in self.chart.minima[: chords.MOST_MINIMA]
            if low.fit.misfit < fit.misfit and (start, low.start, fit.misfit) not in self.chords_run
        ][: max(room, 0) // len(chords.STOPS)]
        if not new:
            return None
        self.task, self.chords_run, self.n_chords_out = Task.CHORDS, self.chords_run + new, len(new)
        ends = [(places[high].point, places[low].point) for high, low, _ in new]
        return np.concatenate([chords.points_between(*pair, space.periods) for pair in ends])

    def _join_by_chords(self, sites: list[Site | None]) -> None:
        size, run = len(chords.STOPS), self.chords_run[-self.n_chords_out :]
        clear = [
            chords.is_clear(chord.misfit, sites[i * size :][:size]) for i, chord in enumerate(run)
        ]
        self.chart.join([(high, low) for high, low, _ in itertools.compress(run, clear)])

    def _try_tails(self, space: Space, room: int) -> np.ndarray | None:
        moved, depths = tails.tail_trials(space)
        if (
            not self.chart.minima
            or not 0 < len(moved) <= room
            or self.tried_tails_from < self.chart.minima[0].fit.misfit + 1
        ):
            return None
        best = self.chart.minima[0]
        self.task, self.tried_tails_from = Task.TAILS, best.fit.misfit
        # Noise parameters are tried on the minimum's own outputs, so this may ask for no run at
        # all.
        return tails.trial_points(space, best.fit.point)[moved < space.n_forward]

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        self.spent += len(batch.points)
        if (likelihood := ground.known_likelihood) is None:
            self._pass_over(len(batch.points))
            return
        if batch.outputs is None:
            return  # The first outputs were far larger than expected; the next request will fit.
        if self.task == Task.STEP:
            self._step(likelihood, batch.points, batch.outputs)
        elif self.task == Task.PROBE:
            self._calibrate(likelihood, batch.outputs)
        elif self.task == Task.TAILS:
            self._follow_tails(likelihood, batch)
        elif self.task == Task.CHORDS:
            self._join_by_chords(sites_of(likelihood, batch.points, batch.outputs))
        elif self.task == Task.REVISIT:
            self._revisit(likelihood, sites_of(likelihood, batch.points, batch.outputs))
        else:
            self._launch(likelihood, sites_of(likelihood, batch.points, batch.outputs))

    def _pass_over(self, count: int) -> None:
        """A survey of so many points is back."""
        guessed = min(self.n_guesses_out, count)
        self.guesses = self.guesses[guessed:]
        self.chart.n_surveyed += count - guessed

    def _launch(self, likelihood: Likelihood, sites: list[Site | None]) -> None:
        """Start from the first points, whatever their misfit, and from the best of the rest.

        A guess shows where a mode is, but nothing of how hard it is to find, so is worth no hit.
        """
        self._pass_over(len(sites))
        guessed, surveyed = sites[: self.n_guesses_out], sites[self.n_guesses_out :]
        for site in guessed:
            if site is not None and not self.chart.is_in_a_bowl(site, likelihood.space):
                self.chart.follow(likelihood, site, 0)
        ran = [site for site in surveyed if site is not None]
        wave = -(-len(surveyed) // SURVEYED_PER_START)
        first = wave // 2
        for site in ran[:first] + sorted(ran[first:], key=lambda s: s.misfit)[: wave - first]:
            self.chart.follow(likelihood, site)

    def _revisit(self, likelihood: Likelihood, sites: list[Site | None]) -> None:
        assert self.known is not None
        lowest = min((site.misfit for site in sites if site is not None), default=0)
        for site, hits in zip(sites, self.known.hits):
            if site is not None and site.misfit < lowest + WORTH_A_VISIT:
                self.chart.follow(likelihood, site, int(hits))
        self.known = None

    def _follow_tails(self, likelihood: Likelihood, batch: Batch) -> None:
        """Note which moments do not exist, and walk on from any tail high enough to matter."""
        chart = self.chart
        assert batch.outputs is not None
        space, best = likelihood.space, chart.minima[0]
        moved, depths = tails.tail_trials(space)
        points = tails.trial_points(space, best.fit.point)
        rows = np.vstack([batch.outputs, np.tile(best.row, (len(moved) - len(batch.outputs), 1))])
        misfits = likelihood.misfits(rows, points) + points**2 @ space.prior.proper / 2
        spread = np.linalg.norm(best.fit.root, axis=1)

        def log_shares() -> np.ndarray:
            leverage = tails.leverage_of(space, points, best.fit.point, spread, chart.unbounded)
            return np.nan_to_num(
                best.fit.misfit - misfits + np.log(leverage / spread[moved]), nan=-np.inf
            )

        chart.finite_moments = np.minimum(
            chart.finite_moments, tails.finite_moments(space, log_shares())
        )
        leads = (log_shares() > -OUT_OF_REACH / 2) & (
            abs(depths - best.fit.point[moved]) > 3 * spread[moved]
        )
        for site in sites_of(likelihood, points[leads], rows[leads]) if leads.any() else []:
            if site is not None:
                chart.follow(likelihood, site, 0)

    def _calibrate(self, likelihood: Likelihood, rows: np.ndarray) -> None:
        assert self.probed is not None
        self.n_probes += 1
        measured = Roughness.measure(likelihood, self.probed, rows)
        if self.probe_lines == 1 and (
            measured is None or (measured.size > PLAINLY_SMOOTH and measured.share > ROUNDING_SHARE)
        ):
            self.probe_lines, self.probed, self.probed_a_minimum = PROBE_LINES, None, False
            return
        if measured is None:
            return
        old, self.chart.roughness = self.chart.roughness, measured
        if (
            old.is_rough or measured.is_rough
        ) and not 1 / STEP_CHANGE < measured.spread / old.spread < STEP_CHANGE:
            # Every fit so far came from the wrong steps: go on from the same places, with new ones.
            self.chart.start_again(likelihood)

    def _step(self, likelihood: Likelihood, points: np.ndarray, outputs: np.ndarray) -> None:
        moving, firsts = self.chart.walkers[: len(self.sizes)], np.cumsum([0, *self.sizes[:-1]])
        trials = [first for first, walker in zip(firsts, moving) if walker.move != Move.MEASURE]
        reached = (
            dict(zip(trials, sites_of(likelihood, points[trials], outputs[trials])))
            if trials
            else {}
        )
        for walker, first, rows in zip(moving, firsts, np.split(outputs, firsts[1:])):
            if walker.move != Move.TRY:
                failed = likelihood.failed(rows)
                self.n_stencils += 1
                self.n_holed += bool(failed.any() and not failed.all())
            walker.advance(likelihood, self.chart.roughness, reached.get(first), rows)
        is_late = starts.are_costly(likelihood.space) and self._is_over(likelihood.space, None)
        self.chart.retire(len(moving), likelihood, is_late)
