"""The search for modes: waves of starts, advanced together until no new mode appears."""

import dataclasses

import numpy as np
import scipy.special

from ...clusters import LIGHT, clusters
from ...mixture import GaussianMixture, from_factors, lower_factor, normalised, subset
from ..stencil import stencil
from .linearisation import PROBE_POSITIONS, Fit, Roughness, linearise, probe_line
from .walker import Walker

WAVE = 32
SURVEYED_PER_START = 4
STEPS_PER_START = 10  # a first guess, for dividing the budget
PROBE_LINES, MOST_PROBES = 3, 6
# The search has settled once the modes that matter were reached this often: each, and all together.
HITS_EACH, HITS_TOTAL = 3, 10
NEGLIGIBLE_MASS = 5e-4
# A slow start is given up this far below the best, in log mass and in misfit alike.
HOPELESS = 12.0


@dataclasses.dataclass
class Minimum:
    fit: Fit
    hits: int


@dataclasses.dataclass
class Search:
    proper: np.ndarray  # (d,): 0 where the prior is flat
    roughness: Roughness
    guesses: np.ndarray  # (n, d): the user's starts, not yet tried
    sobol_seed: int
    walkers: list[Walker] = dataclasses.field(default_factory=list)
    minima: list[Minimum] = dataclasses.field(default_factory=list)
    task: str = "survey"
    spent: int = 0
    n_surveyed: int = 0
    n_starts: int = 0
    n_stencils: int = 0
    n_holed: int = 0  # stencils in which some runs failed, but not all
    n_probes: int = 0
    probed_misfit: float = np.inf
    probed_a_minimum: bool = False
    revision: int = 0  # counts the changes to the set of minima

    @property
    def dim(self) -> int:
        return len(self.proper)

    @property
    def stencil_size(self) -> int:
        central = self.roughness.is_rough or self.n_holed > 0.1 * self.n_stencils + 1
        return (2 if central else 1) * self.dim + 1

    def _all_fits(self) -> list[Fit]:
        return [minimum.fit for minimum in self.minima] + [walker.fit for walker in self.walkers if walker.fit]

    def _modes(self) -> tuple[GaussianMixture, list[tuple[np.ndarray, float, int]]]:
        """The minima's mixture, and each mode's members, mass and hits. Minima along one ridge are one mode."""
        mixture = laplace_mixture([minimum.fit for minimum in self.minima])
        return mixture, [
            (members, mixture.weights[members].sum(), sum(self.minima[i].hits for i in members))
            for members in clusters(mixture)
        ]

    def hits(self) -> list[int]:
        """How many starts reached each mode that matters."""
        return [hits for _, mass, hits in self._modes()[1] if mass > NEGLIGIBLE_MASS] if self.minima else []

    @property
    def saturated(self) -> bool:
        hits = self.hits()
        if sum(hits) < HITS_TOTAL or min(hits) < HITS_EACH:
            return False
        # Light, distant modes can set the deviations. Then one more would change them, so they need hits of their own.
        mixture, modes = self._modes()
        n_heavy = max(1, sum(mass > LIGHT for _, mass, _ in modes))
        heavy = subset(mixture, np.concatenate([members for members, _, _ in modes[:n_heavy]]))
        light_ones_matter = (np.diag(mixture.cov) > 1.2**2 * np.diag(heavy.cov)).any()
        return not light_ones_matter or sum(hits for _, _, hits in modes[n_heavy:]) >= HITS_TOTAL

    @property
    def settled(self) -> bool:
        return self.saturated and all(self._gap(walker.fit) > 0 for walker in self.walkers if walker.fit)

    def fits(self) -> list[Fit]:
        """The modes so far: the minima, and any walker that has got further than they have."""
        fits = [minimum.fit for minimum in self.minima]
        for walker in sorted(self.walkers, key=lambda walker: walker.misfit)[:8]:
            if walker.fit is not None and not any(self._same(fit, walker.fit) for fit in fits):
                nearly_there = walker.fit.gain < 1 and all(walker.fit.log_mass > f.log_mass - 3 for f in fits)
                if nearly_there or all(walker.misfit < fit.misfit for fit in fits):
                    fits.append(walker.laplace())
        floor = max((fit.log_mass for fit in fits), default=0) - HOPELESS
        lowest = min((fit.misfit for fit in fits), default=0)
        return [fit for fit in fits if fit.log_mass > floor or fit.misfit == lowest]

    def request(self, room: int, rng: np.random.Generator) -> np.ndarray | None:
        """The next points, within `room` more runs, or `None` if the search is over."""
        size = self.stencil_size
        fits = sorted(self._all_fits(), key=lambda fit: fit.misfit)
        lines = min(PROBE_LINES, room // (6 * len(PROBE_POSITIONS)))
        if fits and lines and self.n_probes < MOST_PROBES:
            arrived = bool(self.minima) and self.minima[0].fit is fits[0]
            if fits[0].misfit + 1 < self.probed_misfit / 1000 or (arrived and not self.probed_a_minimum):
                self.task, self.probed_misfit, self.probed_a_minimum = "probe", fits[0].misfit + 1, arrived
                return np.stack([probe_line(fits[0 if arrived else i % len(fits)], rng) for i in range(lines)])

        finished = self.n_starts - len(self.walkers)
        steps = max(STEPS_PER_START / 2, self.n_stencils / finished) if finished >= 4 else STEPS_PER_START
        affordable = int(room / (steps * size + SURVEYED_PER_START))
        stragglers_only = len(self.walkers) <= min(WAVE, affordable) // 4 and bool(self.minima)
        if (not self.walkers or stragglers_only) and not self.saturated:
            starts = min(max(WAVE, self.n_starts // 2), affordable - len(self.walkers))
            if starts > 0 or (not fits and not self.walkers and room > size):
                self.task = "survey"
                return self._survey(max(1, min(SURVEYED_PER_START * max(starts, 1), room - size)))[:, None, :]

        if not self.walkers or room < size:
            return None
        # When runs are short, the walkers that have got furthest go first.
        self.walkers.sort(key=lambda walker: walker.misfit)
        moving = self.walkers[: max(1, room // (size * STEPS_PER_START * 3 // 2))]
        self.task = "step"
        offsets = np.stack([self.roughness.offsets(walker.fit, self.dim) for walker in moving])
        return stencil(np.stack([walker.point for walker in moving]), offsets)[:, :size]

    def absorb(self, points: np.ndarray, residuals: np.ndarray) -> None:
        self.spent += points.shape[0] * points.shape[1]
        if self.task == "survey":
            self._launch(points[:, 0], misfits_at(points, residuals, self.proper))
        elif self.task == "probe":
            self._calibrate(Roughness.measure(residuals))
        else:
            self._step(residuals)

    def follow(self, point: np.ndarray, misfit: float) -> None:
        self.walkers.append(Walker.at(point, misfit))
        self.n_starts += 1

    def _survey(self, count: int) -> np.ndarray:
        """The user's guesses, then scrambled Sobol points of the prior, half of them widened."""
        from scipy.stats import qmc

        total = self.n_surveyed + count
        half = qmc.Sobol(self.dim, seed=self.sobol_seed).random_base2(int(np.ceil(np.log2(total + 1))))
        z = scipy.special.ndtri(np.clip(half[self.n_surveyed : total], 1e-9, 1 - 1e-9))
        # Runs of eight are each spread evenly. In many dimensions a little widening already goes far.
        widened = np.arange(self.n_surveyed, total) // 8 % 2 == 1
        z[widened] *= 1 + min(1, 2 / self.dim**0.5)
        return np.vstack([self.guesses, z])[: max(count, 1)]

    def _launch(self, points: np.ndarray, misfits: np.ndarray) -> None:
        """Start from the first points, whatever their misfit, and from as many of the best of the rest."""
        guessed, self.guesses = min(len(self.guesses), len(points)), self.guesses[len(points) :]
        self.n_surveyed += len(points) - guessed
        ran = np.flatnonzero(np.isfinite(misfits))
        starts = -(-len(points) // SURVEYED_PER_START)
        first = max(guessed, starts // 2)
        rest = ran[first:][np.argsort(misfits[ran[first:]])]
        for i in [*ran[:first], *rest[: starts - starts // 2]]:
            self.follow(points[i], float(misfits[i]))

    def _calibrate(self, measured: Roughness | None) -> None:
        self.n_probes += 1
        if measured is None:
            return
        old, self.roughness = self.roughness, measured
        if (old.is_rough or measured.is_rough) and not 0.2 < measured.spread / old.spread < 5:
            # Every fit so far came from the wrong steps: go on from the same places, with new ones.
            unstarted = [walker for walker in self.walkers if walker.fit is None]
            self.walkers = [Walker.at(fit.point, fit.misfit) for fit in self._all_fits()] + unstarted
            self.minima, self.revision = [], self.revision + 1

    def _step(self, residuals: np.ndarray) -> None:
        moving, waiting = self.walkers[: len(residuals)], self.walkers[len(residuals) :]
        ran = np.isfinite(residuals).all(2)
        self.n_stencils += len(moving)
        self.n_holed += int((ran.any(1) & ~ran.all(1)).sum())
        noise = 1e-6 + self.roughness.size * (1 + self.roughness.size) / 2
        for walker, r in zip(moving, residuals):
            offsets = self.roughness.offsets(walker.fit, self.dim)
            walker.advance(
                linearise(walker.point, offsets, r, self.proper, walker.fit),
                noise,
                not self.roughness.is_rough,
            )
        self.walkers = [
            walker for walker in sorted(moving, key=lambda w: w.misfit) if not self._ends(walker, noise)
        ] + waiting

    @property
    def _tolerance(self) -> float:
        """The promised fall in Φ_R below which a walker has arrived."""
        return 0.005 + self.dim * (self.roughness.size / self.roughness.spread) ** 2

    def _gap(self, fit: Fit) -> float:
        """How far a fit is from mattering, both by its misfit and by its mass."""
        best = min(self._all_fits(), key=lambda fit: fit.misfit)
        return max(0.0, min(fit.misfit - best.misfit, best.log_mass - fit.log_mass) - HOPELESS)

    def _same(self, known: Fit, fit: Fit) -> bool:
        blur = 8 * self._tolerance + self.roughness.spread**2 / 4
        return max(known.squared_distance(fit.point), fit.squared_distance(known.point)) < 4 + blur

    def _ends(self, walker: Walker, noise: float) -> bool:
        """Whether the walker stops here. If it has reached a minimum, that is noted."""
        fit = walker.fit
        if fit is None:
            return True
        if walker.on_detour:
            return False
        for minimum in self.minima:
            # Inside a known bowl, and as high up its side as the bowl predicts: the rest of the way is known.
            squared, rise = minimum.fit.squared_distance(fit.point), fit.misfit - minimum.fit.misfit
            heading_in = minimum.fit.squared_distance(walker.point) < squared / 2
            if rise > 0 and (squared < 1 or (squared < 9 + self.dim and squared / 4 < rise < squared and heading_in)):
                minimum.hits += 1
                return True
        gap = self._gap(fit)
        if fit.gain > self._tolerance + 0.01 * gap and walker.progress > 0.02 + noise + 0.05 * gap:
            return False
        if gap == 0:
            self._note(walker.laplace())
        return True

    def _note(self, fit: Fit) -> None:
        known = next((minimum for minimum in self.minima if self._same(minimum.fit, fit)), None)
        if known is None:
            self.minima.append(Minimum(fit, 1))
            self.revision += 1
        else:
            known.fit, known.hits = min(known.fit, fit, key=lambda fit: fit.misfit), known.hits + 1
        self.minima.sort(key=lambda minimum: minimum.fit.misfit)


def misfits_at(points: np.ndarray, residuals: np.ndarray, proper: np.ndarray) -> np.ndarray:
    """Φ_R (n,) of single runs: points (n, 1, d) and residuals (n, 1, m). NaN where a run failed."""
    return ((residuals**2).sum((1, 2)) + (proper * points**2).sum((1, 2))) / 2


def laplace_mixture(fits: list[Fit]) -> GaussianMixture:
    log_weights = normalised(np.array([fit.log_mass for fit in fits]))
    means, roots = np.stack([fit.centre for fit in fits]), np.stack([fit.root for fit in fits])
    return from_factors(normalised(np.maximum(log_weights, -23.0)), means, lower_factor(roots))
