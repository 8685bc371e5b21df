"""What the search knows: its descents, the minima that they ended in, and who reached which."""

import dataclasses

import numpy as np

from ....mixtures.dense import GaussianMixture
from ....mixtures.modes import LIGHT
from ....model.likelihoods.likelihood import Likelihood
from ....model.space import Space
from ...interface import Landmarks
from ..gauss_newton import Fit, Site
from ..limits import HITS_TOTAL, NEGLIGIBLE_MASS, OUT_OF_REACH
from ..minima import Minimum, modes_of
from ..units import Units
from . import hill_valley, starts
from .bowls import Bowls
from .model_noise import ModelNoise
from .paths import Paths
from .stopping import shortfall, tally
from .trust_region import Descent

# A descent has arrived when a step promises less than this, and stalled when five brought less.
ARRIVED, STALLED = 0.005, 0.02
# A posterior of many parameters lies far above its peak, so each further one allows this more.
ARRIVED_EACH = 0.002
# These limits loosen by this share of its shortfall for a descent that does not matter.
LOOSER_IF_LOST = 0.02
# Within this squared distance, in their deviations, two minima are the same.
SAME_PLACE = 4
# A descent still under way counts as a mode if it promises less than 1, and has this log mass.
NEARLY_AS_HEAVY = 3
MOST_UNFINISHED = 8


@dataclasses.dataclass
class _Derived:
    """What follows from one list of minima. It is not saved."""

    minima: list[Minimum]
    bowls: Bowls
    modes: list[np.ndarray] | None = None
    shape: GaussianMixture | None = None  # in whose light the modes were grouped


@dataclasses.dataclass
class Basins:
    model_noise: ModelNoise
    finite_moments: np.ndarray
    descents: list[Descent] = dataclasses.field(default_factory=list)
    # Lowest first. A change makes a new list.
    minima: list[Minimum] = dataclasses.field(default_factory=list)
    # Where starts ended too high to matter, and which starts those were.
    lost: list[np.ndarray] = dataclasses.field(default_factory=list)
    lost_starts: list[int] = dataclasses.field(default_factory=list)
    paths: Paths | None = None
    # For each start: whom it joined, or itself; and the hits that it counts for.
    joined: list[int] = dataclasses.field(default_factory=list)
    worth: list[int] = dataclasses.field(default_factory=list)
    n_surveyed: int = 0
    revision: int = 0  # counts the changes to the set of minima

    def __post_init__(self) -> None:
        self._kept: _Derived | None = None

    def _derived(self, space: Space) -> _Derived:
        if self._kept is None or self._kept.minima is not self.minima:
            bowls = Bowls.of([m.fit for m in self.minima], space.periods)
            self._kept = _Derived(self.minima, bowls)
        return self._kept

    def _modes(self, space: Space, shape: GaussianMixture | None) -> list[np.ndarray]:
        kept = self._derived(space)
        if kept.modes is None or kept.shape is not shape:
            kept.modes = modes_of([m.fit for m in self.minima], space.periods, shape)
            kept.shape = shape
        return kept.modes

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
            self._hits(ends + [w.start for w in self.descents if w.site.misfit < misfit]).sum()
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
        return bool(self._derived(space).bowls.hold(site).any())

    def all_fits(self) -> list[Fit]:
        return [minimum.fit for minimum in self.minima] + [w.fit for w in self.descents if w.fit]

    def units(self, space: Space) -> Units:
        return Units(space, self.finite_moments < 2)

    def _lowest_under_way(self) -> list[Fit]:
        """One fit, if any descent has one."""
        return sorted((w.fit for w in self.descents if w.fit), key=lambda fit: fit.misfit)[:1]

    def _shortfall(self, fit: Fit, under_way: list[Fit], space: Space) -> float:
        best = min([fit, *(m.fit for m in self.minima[:1]), *under_way], key=lambda f: f.misfit)
        return shortfall(fit, best, self.units(space))

    def tally(self, space: Space, shape: GaussianMixture | None = None) -> tuple[list[int], bool]:
        """How many starts reached each mode that matters, and whether that is enough."""
        if not self.minima:
            return [], False
        fits = [minimum.fit for minimum in self.minima]
        hits = self._hits([minimum.start for minimum in self.minima])
        # Where starts cost so much, no budget would reach every faint side mode several times.
        lightest = LIGHT if starts.are_costly(space) else NEGLIGIBLE_MASS
        counts, saturated = tally(fits, hits, self._modes(space, shape), lightest)
        return counts, saturated and not starts.are_too_few(space, self.n_surveyed)

    def descents_matter(self, space: Space) -> bool:
        lowest = self._lowest_under_way()
        return any(self._shortfall(w.fit, lowest, space) == 0 for w in self.descents if w.fit)

    def peaks(self, space: Space) -> list[Minimum]:
        """The modes so far: the minima, and any descent that has got further than they have."""
        peaks, bowls = list(self.minima), self._derived(space).bowls
        for descent in sorted(self.descents, key=lambda w: w.site.misfit)[:MOST_UNFINISHED]:
            if (fit := descent.fit) is None:
                continue
            is_heavy = (fit.log_mass > bowls.log_masses - NEARLY_AS_HEAVY).all()
            counts = (fit.gain < 1 and is_heavy) or (fit.misfit < bowls.misfits).all()
            if counts and not self._same(bowls, fit).any() and (new := descent.as_minimum()):
                peaks, bowls = [*peaks, new], bowls.extended(new.fit)
        if not peaks:
            return []
        best, units = min((p.fit for p in peaks), key=lambda fit: fit.misfit), self.units(space)
        return [peak for peak in peaks if shortfall(peak.fit, best, units) == 0]

    def landmarks(self) -> Landmarks | None:
        points = [minimum.fit.point for minimum in self.minima] + self.lost
        ends = [minimum.start for minimum in self.minima] + self.lost_starts
        return Landmarks(np.array(points), self._hits(ends)) if points else None

    def places(self) -> dict[int, Fit]:
        """By start: the minima, and the descents that are nearly at one."""
        ready = {
            w.start: w.fit
            for w in self.descents
            if w.fit and w.is_measured and w.fit.gain < hill_valley.READY
        }
        return ready | {minimum.start: minimum.fit for minimum in self.minima}

    def follow(self, likelihood: Likelihood, site: Site, worth: int = 1) -> None:
        """Start a descent. It is `worth` no hit unless it was placed by chance."""
        start = len(self.joined)
        self.joined.append(start)
        self.worth.append(worth)
        self.descents.append(
            Descent.at(start, site, likelihood.space.n_forward, likelihood.is_linear)
        )

    def join(self, pairs: list[tuple[int, int]]) -> None:
        """The first start of each pair is known to lead where the second did."""
        n_minima = len(self.minima)
        for high, low in pairs:
            if self.joined[high] == high:
                self.joined[high] = self._root(low)
        self.descents = [w for w in self.descents if self.joined[w.start] == w.start]
        self.minima = [m for m in self.minima if self.joined[m.start] == m.start]
        self.revision += len(self.minima) < n_minima

    def take_noise(self, likelihood: Likelihood, measured: ModelNoise) -> None:
        """If every fit so far came from the wrong steps, go on from the same places with none."""
        old, self.model_noise = self.model_noise, measured
        if not measured.voids(old):
            return
        places = [(w.start, w.site) for w in self.descents]
        places += [(m.start, Site(m.fit.point, m.row, m.fit.misfit)) for m in self.minima]
        count = likelihood.space.n_forward
        self.descents = [Descent.at(*place, count, likelihood.is_linear) for place in places]
        self.minima, self.paths, self.revision = [], None, self.revision + 1

    def retire(self, n_moved: int, likelihood: Likelihood, is_late: bool) -> None:
        """End those of the first so many descents that have got somewhere."""
        moved, waiting = self.descents[:n_moved], self.descents[n_moved:]
        self.paths = Paths.of(moved, self.paths)
        moved.sort(key=lambda descent: descent.site.misfit)
        lowest = self._lowest_under_way()
        moved = [w for w in moved if not self._ends(w, lowest, likelihood, is_late)]
        self.descents = moved + waiting

    @property
    def _tolerance(self) -> float:
        """The promised fall in Φ_R below which a descent has arrived."""
        noise = self.model_noise.size / self.model_noise.spread
        return ARRIVED + len(self.finite_moments) * noise**2

    def _same(self, known: Bowls, fit: Fit) -> np.ndarray:
        return known.apart(fit) < SAME_PLACE + 8 * self._tolerance + self.model_noise.spread**2 / 4

    def _ends(
        self, descent: Descent, under_way: list[Fit], likelihood: Likelihood, is_late: bool
    ) -> bool:
        """Whether the descent stops here. If it has reached a minimum, that is noted.

        Once a costly search has enough hits it `is_late`, and descents out of reach end early.
        """
        space, fit = likelihood.space, descent.fit
        if fit is None:
            return True
        if descent.on_detour:
            return False
        caught = np.flatnonzero(self._derived(space).bowls.catch(descent))
        other = self.minima[caught[0]].start if len(caught) else None
        if other is None and self.paths is not None and not self.model_noise.is_rough:
            other = self.paths.met_by(descent, likelihood, self._root)
        if other is not None:
            self.joined[descent.start] = self._root(other)
            return True
        lost = self._shortfall(fit, under_way, space)
        slack = ARRIVED_EACH * max(space.n_forward - starts.COSTLY_ABOVE, 0)
        arrived = fit.gain <= self._tolerance + slack + (LOOSER_IF_LOST + slack + is_late) * lost
        stalled = (
            descent.progress <= STALLED + self.model_noise.misfit_noise + LOOSER_IF_LOST * lost
        )
        if not (arrived and descent.is_measured) and not stalled:
            return False
        if lost:
            self.lost.append(fit.point)
            self.lost_starts.append(descent.start)
        elif minimum := descent.as_minimum():
            self._note(minimum, space)
        return True

    def _note(self, new: Minimum, space: Space) -> None:
        minima, bowls = [*self.minima, new], self._derived(space).bowls
        same = np.flatnonzero(self._same(bowls, new.fit))
        if len(same):
            known = minima[same[0]]
            self.joined[new.start], new.start = known.start, known.start
            del minima[same[0] if new.fit.misfit < known.fit.misfit else -1]
        self.minima = sorted(minima, key=lambda minimum: minimum.fit.misfit)
        self.revision += not len(same)
