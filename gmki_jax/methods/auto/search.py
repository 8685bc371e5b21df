"""The search for modes: waves of starts, advanced together until no new mode appears."""

import dataclasses
import enum

import numpy as np

from ...clusters import LIGHT
from ...mixture import GaussianMixture
from ...model.likelihood import Likelihood
from ...model.space import Space
from ..interface import Batch, Landmarks
from . import chords, starts, tails
from .linearisation import Fit, Site, sites_of
from .minima import NEGLIGIBLE_MASS, OUT_OF_REACH, Minimum, is_thorough, modes_of, shortfall, tally
from .roughness import PROBE_POSITIONS, Roughness, probe_line
from .starts import SURVEYED_PER_START, WAVE
from .trails import Trails
from .walker import Move, Walker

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
# A walker has arrived when a step promises less than this, and stalled when five brought less.
ARRIVED, STALLED = 0.005, 0.02
# A posterior of many parameters lies far above its peak, so each further one allows this more.
ARRIVED_EACH = 0.002
# These limits loosen by this share of its shortfall for a walker that does not matter.
ARRIVED_IF_LOST, STALLED_IF_LOST = 0.01, 0.05
# Squared distances in a minimum's deviations: the same place; and the rim of its bowl, less d.
SAME_PLACE, BOWL = 4, 9
# A walker still under way counts as a mode if it promises less than 1, and has this log mass.
NEARLY_AS_HEAVY = 3
MOST_UNFINISHED = 8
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
    roughness: Roughness
    guesses: np.ndarray  # (n, d): the user's starts, not yet tried
    sobol_seed: int
    known: Landmarks | None  # not yet visited
    finite_moments: np.ndarray
    walkers: list[Walker] = dataclasses.field(default_factory=list)
    minima: list[Minimum] = dataclasses.field(default_factory=list)
    lost: list[np.ndarray] = dataclasses.field(
        default_factory=list
    )  # where starts ended too high to matter
    lost_starts: list[int] = dataclasses.field(default_factory=list)
    trails: Trails | None = None
    joined: list[int] = dataclasses.field(
        default_factory=list
    )  # for each start: whom it joined, or itself
    worth: list[int] = dataclasses.field(
        default_factory=list
    )  # for each start: the hits that it counts for
    task: Task = Task.SURVEY
    sizes: list[int] = dataclasses.field(
        default_factory=list
    )  # the runs that each moving walker asked for
    spent: int = 0
    n_surveyed: int = 0
    n_stencils: int = 0
    n_holed: int = 0  # stencils in which some runs failed, but not all
    n_probes: int = 0
    probed: Fit | None = None
    probe_lines: int = 1
    probed_a_minimum: bool = False
    tried_tails_from: float = np.inf  # the misfit of the minimum from which they were tried
    revision: int = 0  # counts the changes to the set of minima
    # (higher start, lower start, the higher one's misfit): the chords that have run, and are out.
    chords_run: list[tuple[int, int, float]] = dataclasses.field(default_factory=list)
    n_chords_out: int = 0

    def _root(self, start: int) -> int:
        while self.joined[start] != start:
            start = self.joined[start]
        return start

    def _hits(self, ends: list[int]) -> np.ndarray:
        roots = [self._root(start) for start in range(len(self.joined))]
        return np.bincount(roots, self.worth, len(roots)).astype(int)[ends]

    def _all_fits(self) -> list[Fit]:
        return [minimum.fit for minimum in self.minima] + [w.fit for w in self.walkers if w.fit]

    @property
    def unbounded(self) -> np.ndarray:
        return self.finite_moments < 2

    def _shortfall(self, fit: Fit, space: Space) -> float:
        best = min([fit, *self._all_fits()], key=lambda fit: fit.misfit)
        return shortfall(fit, best, space, self.unbounded)

    def tally(self, space: Space, shape: GaussianMixture | None = None) -> tuple[list[int], bool]:
        """How many starts reached each mode that matters, and whether that is enough."""
        if not self.minima:
            return [], False
        fits = [minimum.fit for minimum in self.minima]
        hits = self._hits([minimum.start for minimum in self.minima])
        # Where starts cost so much, no budget would reach every faint side mode several times.
        lightest = LIGHT if starts.are_costly(space) else NEGLIGIBLE_MASS
        counts, saturated = tally(fits, hits, modes_of(fits, space.periods, shape), lightest)
        return counts, saturated and not starts.are_too_few(space, self.n_surveyed)

    def walkers_matter(self, space: Space) -> bool:
        return any(self._shortfall(walker.fit, space) == 0 for walker in self.walkers if walker.fit)

    def peaks(self, space: Space) -> list[Minimum]:
        """The modes so far: the minima, and any walker that has got further than they have."""
        peaks = list(self.minima)
        for walker in sorted(self.walkers, key=lambda w: w.site.misfit)[:MOST_UNFINISHED]:
            fit, fits = walker.fit, [peak.fit for peak in peaks]
            if (
                fit is None
                or walker.jacobian is None
                or any(self._same(f, fit, space) for f in fits)
            ):
                continue
            nearly_there = fit.gain < 1 and all(
                fit.log_mass > f.log_mass - NEARLY_AS_HEAVY for f in fits
            )
            if nearly_there or all(fit.misfit < f.misfit for f in fits):
                peaks.append(
                    Minimum(walker.laplace(), walker.start, walker.site.row, walker.jacobian)
                )
        if not peaks:
            return []
        best = min((peak.fit for peak in peaks), key=lambda fit: fit.misfit)
        return [peak for peak in peaks if shortfall(peak.fit, best, space, self.unbounded) == 0]

    def landmarks(self) -> Landmarks | None:
        points = [minimum.fit.point for minimum in self.minima] + self.lost
        ends = [minimum.start for minimum in self.minima] + self.lost_starts
        return Landmarks(np.array(points), self._hits(ends)) if points else self.known

    def _is_over(self, space: Space, shape: GaussianMixture | None) -> bool:
        hits, saturated = self.tally(space, shape)
        is_costly = starts.are_costly(space) and self.spent > starts.RUNS_A_WAVE / 2
        return saturated and (is_thorough(hits) or is_costly)

    def _is_central(self) -> bool:
        return self.roughness.is_rough or self.n_holed > HOLED_SHARE * self.n_stencils + 1

    def request(
        self,
        space: Space,
        room: int,
        left: int,
        capacity: int,
        shape: GaussianMixture | None,
        rng: np.random.Generator,
    ) -> np.ndarray | None:
        """The next points, within `room` more runs, or `None` if the search is over.

        Chords, which are cheap and tell how many modes there are, may use all runs that are `left`.
        The outputs of `capacity` runs fit in memory, and half of that is left to the walkers'
        Jacobians.
        """
        count = space.n_forward
        size = (2 if self._is_central() else 1) * count + 1
        if self.known is not None and room > 0:
            self.task = Task.REVISIT
            return self.known.points[: min(room, capacity)]
        if (points := self._probe(count, min(room, capacity), rng)) is not None:
            return points
        if (points := self._chords(space, min(left, capacity))) is not None:
            return points

        cost = starts.cost(space, size, self.spent, len(self.joined) - len(self.walkers))
        affordable = min(room // (cost + SURVEYED_PER_START), max(1, capacity // (2 * size)))
        stragglers_only = len(self.walkers) <= min(WAVE, affordable) // 4 and bool(self.minima)
        idle = not self.walkers or (stragglers_only and self.n_surveyed > 0)
        if idle and (len(self.guesses) or not self._is_over(space, shape)):
            # Runs that pay for no whole start are still worth one, if they pay for two stencils.
            least = int(not self.walkers and room > (2 * size if self.minima else size))
            wave = starts.next_wave(space, len(self.joined), cost)
            if (wave := max(least, min(wave, affordable - len(self.walkers)))) > 0:
                self.task = Task.SURVEY
                wanted = max(1, min(SURVEYED_PER_START * wave, room - size, capacity))
                points = starts.surveyed(space, self.sobol_seed, self.n_surveyed, wanted)
                return np.vstack([self.guesses, points])[:wanted]
        if not self.walkers:
            return self._try_tails(space, min(room, capacity))

        # When runs are short, the walkers that have got furthest go first.
        self.walkers.sort(key=lambda walker: walker.site.misfit)
        moving = self.walkers[: max(1, room // cost)]
        asked = [walker.points(self.roughness, count, self._is_central()) for walker in moving]
        asked = asked[
            : np.searchsorted(np.cumsum(list(map(len, asked))), min(room, capacity), "right")
        ]
        self.task, self.sizes = Task.STEP, list(map(len, asked))
        return np.concatenate(asked) if asked else None

    def _probe(self, count: int, room: int, rng: np.random.Generator) -> np.ndarray | None:
        """Lines on which to measure the model's roughness: at first, closer in, and at the best
        minimum.
        """
        lines = min(self.probe_lines, room // (MOST_PROBES * len(PROBE_POSITIONS)))
        fits = sorted(self._all_fits(), key=lambda fit: fit.misfit)
        if not fits or not lines or self.n_probes >= MOST_PROBES:
            return None
        arrived = bool(self.minima) and self.minima[0].fit is fits[0]
        closer = self.probed is None or (
            self.probe_lines > 1 and fits[0].gain + 1 < self.probed.gain / REPROBE_FALL
        )
        if not closer and (self.probed_a_minimum or not arrived):
            return None
        self.task, self.probed, self.probed_a_minimum = Task.PROBE, fits[0], arrived
        return np.concatenate([probe_line(fits[0], count, rng) for _ in range(lines)])

    def _places(self) -> dict[int, Fit]:
        """By start: the minima, and the walkers that are nearly at one."""
        ready = {
            w.start: w.fit
            for w in self.walkers
            if w.fit and w.is_measured and w.fit.gain < chords.READY
        }
        return ready | {minimum.start: minimum.fit for minimum in self.minima}

    def _chords(self, space: Space, room: int) -> np.ndarray | None:
        """Lines from those places to the lower minima, where a stencil costs far more."""
        if not starts.are_costly(space):
            return None
        places = self._places()
        new = [
            (start, low.start, fit.misfit)
            for start, fit in places.items()
            for low in self.minima[: chords.MOST_MINIMA]
            if low.fit.misfit < fit.misfit and (start, low.start, fit.misfit) not in self.chords_run
        ][: max(room, 0) // len(chords.STOPS)]
        if not new:
            return None
        self.task, self.chords_run, self.n_chords_out = Task.CHORDS, self.chords_run + new, len(new)
        ends = [(places[high].point, places[low].point) for high, low, _ in new]
        return np.concatenate([chords.points_between(*pair, space.periods) for pair in ends])

    def _join_by_chords(self, sites: list[Site | None]) -> None:
        size, n_minima = len(chords.STOPS), len(self.minima)
        for i, (high, low, misfit) in enumerate(self.chords_run[-self.n_chords_out :]):
            if self.joined[high] == high and chords.is_clear(misfit, sites[i * size :][:size]):
                self.joined[high] = self._root(low)
        self.walkers = [w for w in self.walkers if self.joined[w.start] == w.start]
        self.minima = [m for m in self.minima if self.joined[m.start] == m.start]
        self.revision += len(self.minima) < n_minima

    def _try_tails(self, space: Space, room: int) -> np.ndarray | None:
        moved, depths = tails.tail_trials(space)
        if (
            not self.minima
            or not 0 < len(moved) <= room
            or self.tried_tails_from < self.minima[0].fit.misfit + 1
        ):
            return None
        best = self.minima[0]
        self.task, self.tried_tails_from = Task.TAILS, best.fit.misfit
        # Noise parameters are tried on the minimum's own outputs, so this may ask for no run at
        # all.
        return tails.trial_points(space, best.fit.point)[moved < space.n_forward]

    def absorb(self, likelihood: Likelihood, batch: Batch) -> None:
        self.spent += len(batch.points)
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

    def follow(self, likelihood: Likelihood, site: Site, worth: int = 1) -> None:
        """Start a walker. It is `worth` no hit unless it was placed by chance."""
        start = len(self.joined)
        self.joined.append(start)
        self.worth.append(worth)
        self.walkers.append(
            Walker.at(start, site, likelihood.space.n_forward, likelihood.is_linear)
        )

    def _launch(self, likelihood: Likelihood, sites: list[Site | None]) -> None:
        """Start from the first points, whatever their misfit, and from as many of the best of the
        rest.
        """
        guessed, self.guesses = min(len(self.guesses), len(sites)), self.guesses[len(sites) :]
        self.n_surveyed += len(sites) - guessed
        ran = [site for site in sites if site is not None]
        wave = -(-len(sites) // SURVEYED_PER_START)
        first = max(guessed, wave // 2)
        for site in ran[:first] + sorted(ran[first:], key=lambda s: s.misfit)[: wave - wave // 2]:
            self.follow(likelihood, site)

    def _revisit(self, likelihood: Likelihood, sites: list[Site | None]) -> None:
        assert self.known is not None
        lowest = min((site.misfit for site in sites if site is not None), default=0)
        for site, hits in zip(sites, self.known.hits):
            if site is not None and site.misfit < lowest + WORTH_A_VISIT:
                self.follow(likelihood, site, int(hits))
        self.known = None

    def _follow_tails(self, likelihood: Likelihood, batch: Batch) -> None:
        """Note which moments do not exist, and walk on from any tail that is high enough to
        matter.
        """
        assert batch.outputs is not None
        space, best = likelihood.space, self.minima[0]
        moved, depths = tails.tail_trials(space)
        points = tails.trial_points(space, best.fit.point)
        rows = np.vstack([batch.outputs, np.tile(best.row, (len(moved) - len(batch.outputs), 1))])
        misfits = likelihood.misfits(rows, points) + points**2 @ space.prior.proper / 2
        spread = np.linalg.norm(best.fit.root, axis=1)

        def log_shares() -> np.ndarray:
            leverage = tails.leverage_of(space, points, best.fit.point, spread, self.unbounded)
            return np.nan_to_num(
                best.fit.misfit - misfits + np.log(leverage / spread[moved]), nan=-np.inf
            )

        self.finite_moments = np.minimum(
            self.finite_moments, tails.finite_moments(space, log_shares())
        )
        leads = (log_shares() > -OUT_OF_REACH / 2) & (
            abs(depths - best.fit.point[moved]) > 3 * spread[moved]
        )
        for site in sites_of(likelihood, points[leads], rows[leads]) if leads.any() else []:
            if site is not None:
                self.follow(likelihood, site, 0)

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
        old, self.roughness = self.roughness, measured
        if (
            old.is_rough or measured.is_rough
        ) and not 1 / STEP_CHANGE < measured.spread / old.spread < STEP_CHANGE:
            # Every fit so far came from the wrong steps: go on from the same places, with new ones.
            places = [(w.start, w.site) for w in self.walkers]
            places += [(m.start, Site(m.fit.point, m.row, m.fit.misfit)) for m in self.minima]
            self.walkers = [
                Walker.at(*place, likelihood.space.n_forward, likelihood.is_linear)
                for place in places
            ]
            self.minima, self.trails, self.revision = [], None, self.revision + 1

    def _step(self, likelihood: Likelihood, points: np.ndarray, outputs: np.ndarray) -> None:
        moving, firsts = self.walkers[: len(self.sizes)], np.cumsum([0, *self.sizes[:-1]])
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
            walker.advance(likelihood, self.roughness, reached.get(first), rows)
        self.trails = Trails.of(moving, self.trails)
        space = likelihood.space
        is_late = starts.are_costly(space) and self._is_over(space, None)
        ordered = sorted(moving, key=lambda walker: walker.site.misfit)
        self.walkers = [
            w for w in ordered if not self._ends(w, likelihood, is_late)
        ] + self.walkers[len(moving) :]

    @property
    def _tolerance(self) -> float:
        """The promised fall in Φ_R below which a walker has arrived."""
        return (
            ARRIVED + len(self.finite_moments) * (self.roughness.size / self.roughness.spread) ** 2
        )

    def _same(self, known: Fit, fit: Fit, space: Space) -> bool:
        blur = 8 * self._tolerance + self.roughness.spread**2 / 4
        apart = max(
            a.squared_distance(b.point, space.periods) for a, b in ((known, fit), (fit, known))
        )
        return apart < SAME_PLACE + blur

    def _ends(self, walker: Walker, likelihood: Likelihood, is_late: bool) -> bool:
        """Whether the walker stops here. If it has reached a minimum, that is noted.

        Once a costly search has enough hits it `is_late`, and walkers out of reach end early.
        """
        space, fit = likelihood.space, walker.fit
        if fit is None:
            return True
        if walker.on_detour:
            return False
        other = next((m.start for m in self.minima if _slides_into(m.fit, walker, space)), None)
        if other is None and self.trails is not None and not self.roughness.is_rough:
            own = np.array(
                [self._root(start) == walker.start for start in self.trails.starts], bool
            )
            other = self.trails.met_by(walker, likelihood, own)
        if other is not None:
            self.joined[walker.start] = self._root(other)
            return True
        lost = self._shortfall(fit, space)
        slack = ARRIVED_EACH * max(space.n_forward - starts.COSTLY_ABOVE, 0)
        arrived = fit.gain <= self._tolerance + slack + (ARRIVED_IF_LOST + slack + is_late) * lost
        stalled = walker.progress <= STALLED + self.roughness.misfit_noise + STALLED_IF_LOST * lost
        if not (arrived and walker.is_measured) and not stalled:
            return False
        if lost:
            self.lost.append(fit.point)
            self.lost_starts.append(walker.start)
        else:
            self._note(walker, space)
        return True

    def _note(self, walker: Walker, space: Space) -> None:
        assert walker.jacobian is not None
        new = Minimum(walker.laplace(), walker.start, walker.site.row, walker.jacobian)
        for i, known in enumerate(self.minima):
            if self._same(known.fit, new.fit, space):
                self.joined[walker.start] = new.start = known.start
                self.minima[i] = min(known, new, key=lambda minimum: minimum.fit.misfit)
                break
        else:
            self.minima.append(new)
            self.revision += 1
        self.minima.sort(key=lambda minimum: minimum.fit.misfit)


def _slides_into(bowl: Fit, walker: Walker, space: Space) -> bool:
    """Whether a walker is in a known bowl and as high up its side as the bowl predicts, so that the
    rest of its way is known."""
    squared = bowl.squared_distance(walker.site.point, space.periods)
    rise = walker.site.misfit - bowl.misfit
    at_the_bottom = squared < 1 and rise > 0
    on_the_side = squared < BOWL + space.dim and squared / 4 < rise < squared
    heading_in = bowl.squared_distance(walker.trial, space.periods) < squared / 2
    return at_the_bottom or (on_the_side and heading_in)
