"""What the search knows: its walkers, the minima that they ended in, and who reached which."""

import dataclasses

import numpy as np

from ...clusters import LIGHT
from ...mixture import GaussianMixture
from ...model.likelihood import Likelihood
from ...model.space import Space
from ..interface import Landmarks
from . import chords, starts
from .limits import HITS_TOTAL, NEGLIGIBLE_MASS
from .linearisation import Fit, Site
from .minima import OUT_OF_REACH, Minimum, modes_of, shortfall, tally
from .roughness import Roughness
from .trails import Trails
from .walker import Walker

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


@dataclasses.dataclass
class Chart:
    roughness: Roughness
    finite_moments: np.ndarray
    walkers: list[Walker] = dataclasses.field(default_factory=list)
    minima: list[Minimum] = dataclasses.field(default_factory=list)
    # Where starts ended too high to matter, and which starts those were.
    lost: list[np.ndarray] = dataclasses.field(default_factory=list)
    lost_starts: list[int] = dataclasses.field(default_factory=list)
    trails: Trails | None = None
    # For each start: whom it joined, or itself; and the hits that it counts for.
    joined: list[int] = dataclasses.field(default_factory=list)
    worth: list[int] = dataclasses.field(default_factory=list)
    n_surveyed: int = 0
    revision: int = 0  # counts the changes to the set of minima

    def _root(self, start: int) -> int:
        while self.joined[start] != start:
            start = self.joined[start]
        return start

    def _hits(self, ends: list[int]) -> np.ndarray:
        roots = [self._root(start) for start in range(len(self.joined))]
        return np.bincount(roots, self.worth, len(roots)).astype(int)[ends]

    @property
    def n_by_chance(self) -> int:
        """The starts that count for hits."""
        return sum(worth > 0 for worth in self.worth)

    def n_below(self, misfit: float) -> int:
        """The hits of the starts that have got at least this low, ended or not."""
        ends = [m.start for m in self.minima if m.fit.misfit < misfit]
        return int(
            self._hits(ends + [w.start for w in self.walkers if w.site.misfit < misfit]).sum()
        )

    def is_down_a_funnel(self) -> bool:
        """Whether enough starts have gone past the mass, and the lowest has none and goes on."""
        fits = self.all_fits()
        lowest, heaviest = min(fits, key=lambda f: f.misfit), max(fits, key=lambda f: f.log_mass)
        return (
            not self.minima
            and lowest.log_mass < heaviest.log_mass - OUT_OF_REACH
            and self.n_below(heaviest.misfit + len(heaviest.point) / 2) >= HITS_TOTAL
        )

    def is_in_a_bowl(self, site: Site, space: Space) -> bool:
        return any(_on_the_side(minimum.fit, site, space) for minimum in self.minima)

    def all_fits(self) -> list[Fit]:
        return [minimum.fit for minimum in self.minima] + [w.fit for w in self.walkers if w.fit]

    @property
    def unbounded(self) -> np.ndarray:
        return self.finite_moments < 2

    def _shortfall(self, fit: Fit, space: Space) -> float:
        best = min([fit, *self.all_fits()], key=lambda fit: fit.misfit)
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
        return Landmarks(np.array(points), self._hits(ends)) if points else None

    def places(self) -> dict[int, Fit]:
        """By start: the minima, and the walkers that are nearly at one."""
        ready = {
            w.start: w.fit
            for w in self.walkers
            if w.fit and w.is_measured and w.fit.gain < chords.READY
        }
        return ready | {minimum.start: minimum.fit for minimum in self.minima}

    def follow(self, likelihood: Likelihood, site: Site, worth: int = 1) -> None:
        """Start a walker. It is `worth` no hit unless it was placed by chance."""
        start = len(self.joined)
        self.joined.append(start)
        self.worth.append(worth)
        self.walkers.append(
            Walker.at(start, site, likelihood.space.n_forward, likelihood.is_linear)
        )

    def join(self, pairs: list[tuple[int, int]]) -> None:
        """The first start of each pair is known to lead where the second did."""
        n_minima = len(self.minima)
        for high, low in pairs:
            if self.joined[high] == high:
                self.joined[high] = self._root(low)
        self.walkers = [w for w in self.walkers if self.joined[w.start] == w.start]
        self.minima = [m for m in self.minima if self.joined[m.start] == m.start]
        self.revision += len(self.minima) < n_minima

    def start_again(self, likelihood: Likelihood) -> None:
        """From the same places, but with no fit."""
        places = [(w.start, w.site) for w in self.walkers]
        places += [(m.start, Site(m.fit.point, m.row, m.fit.misfit)) for m in self.minima]
        count = likelihood.space.n_forward
        self.walkers = [Walker.at(*place, count, likelihood.is_linear) for place in places]
        self.minima, self.trails, self.revision = [], None, self.revision + 1

    def retire(self, n_moved: int, likelihood: Likelihood, is_late: bool) -> None:
        """End those of the first so many walkers that have got somewhere."""
        moved, waiting = self.walkers[:n_moved], self.walkers[n_moved:]
        self.trails = Trails.of(moved, self.trails)
        moved.sort(key=lambda walker: walker.site.misfit)
        self.walkers = [w for w in moved if not self._ends(w, likelihood, is_late)] + waiting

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


def _on_the_side(bowl: Fit, site: Site, space: Space) -> bool:
    """Whether a run is in a known bowl, and as high up its side as the bowl predicts."""
    squared = bowl.squared_distance(site.point, space.periods)
    return squared < BOWL + space.dim and squared / 4 < site.misfit - bowl.misfit < squared


def _slides_into(bowl: Fit, walker: Walker, space: Space) -> bool:
    """Whether the rest of a walker's way is known."""
    squared = bowl.squared_distance(walker.site.point, space.periods)
    at_the_bottom = squared < 1 and walker.site.misfit > bowl.misfit
    heading_in = bowl.squared_distance(walker.trial, space.periods) < squared / 2
    return at_the_bottom or (heading_in and _on_the_side(bowl, walker.site, space))
